"""`pansharpen`: a scene at the resolution of its panchromatic band."""

from __future__ import annotations

from typing import Literal

import xarray as xr

from wholescene.io.imagery.opening import scene_array
from wholescene.io.scene import Layer, Scene
from wholescene.methods.pansharpening.fusion import sharpen
from wholescene.methods.pansharpening.settings import PansharpenSettings
from wholescene.methods.results import method_result
from wholescene.typing import SceneLike


def pansharpen(scene: SceneLike, pan: SceneLike, *, method: Literal["detail", "brovey", "ihs"] = "ihs") -> xr.DataArray:
    """Fuse a scene's bands with a finer panchromatic band.

    Parameters
    ----------
    scene
        The multispectral image.
    pan
        The panchromatic band. The two are aligned by their georeferencing.
    method
        ``"detail"`` keeps colours best, and is the command's default. ``"ihs"`` is the paper's.

    Returns
    -------
    xarray.DataArray
        A lazy float32 scene on the part of the pan grid that the bands cover.

    Examples
    --------
    >>> import wholescene as ws
    >>> fine = ws.SyntheticTown(size=128).scene()
    >>> bands, pan = fine.coarsen(x=4, y=4).mean(), fine.mean("band")
    >>> ws.pansharpen(bands, pan, method="detail").shape
    (4, 128, 128)
    """
    chosen = PansharpenSettings.from_arguments(locals())
    fused = sharpen(Scene.of(scene), Scene.of(pan), chosen.method)[0]
    return scene_array(
        fused.raw, max(map(max, fused.chunks)), {"source": fused.name, "pixel_size": fused.stated_pixel_size}
    )


def pansharpened(scene: SceneLike, pan: SceneLike, *, method: str) -> xr.Dataset:
    """Return the command's result, which is stored as the scene is."""
    chosen, opened = PansharpenSettings.from_arguments(locals()), Scene.of(scene)
    fused = sharpen(opened, Scene.of(pan), chosen.method)[0]
    layer = Layer.of_imagery(fused.pixels, "Pansharpened", opened)
    return method_result(fused, "pansharpen", chosen, {"pansharpened": layer}, {})
