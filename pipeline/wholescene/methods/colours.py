"""Makes sure that a scene has colours, and that they are what its tags say."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from wholescene.chunked.scheduling.graphs import foreign_arrays
from wholescene.chunked.statistics.sampling import survey
from wholescene.io.imagery.band_checks import inspected
from wholescene.io.imagery.band_roles import COLOUR_INFRARED, WITHOUT_BLUE
from wholescene.io.scene import Scene
from wholescene.kernels.jit import Array

_CRIMSON = 0.25
"""The least log ratio of the first band to the others, for a pixel to look like a leaf in colour infrared."""
_LEAF_BLUE = 0.12
"""The least log ratio of green to blue, for a leaf in true colour."""
_SUSPECT_SHARE, _PLAIN_SHARE = 0.015, 0.03
"""Shares of such pixels. True colour has under 0.01, since tiles and soil are orange and not crimson."""


def in_colour(scene: Scene, needed_by: str, settled: Sequence[str] | None = None) -> Scene:
    """Return a scene that has its `colour_roles`. `settled` are the bands that an earlier fit took it to have."""
    scene.bands(scene.colour_roles, needed_by)
    if foreign_arrays([scene.raw.raster]):
        scene = replace(scene, raw=inspected(scene.raw))
        for note in scene.raw.notes:
            scene.note(note)
    if not scene.raw.roles_assumed or not (tuple(settled) == WITHOUT_BLUE if settled else _is_infrared(scene)):
        return scene
    scene.note(
        "The scene looks like colour infrared, so its bands are taken as nir, red, green. "
        "--bands red,green,blue reads it as true colour."
    )
    return replace(scene, raw=replace(scene.raw, roles=list(COLOUR_INFRARED), roles_assumed=False))


def _is_infrared(scene: Scene) -> bool:
    pixels = survey("Looking at the colours", scene.pixels, 20_000, side=256, patch_count=16)["values"]
    crimson, green = _leaf_shares(pixels.T) if len(pixels) else (0, 0)
    if crimson > max(_PLAIN_SHARE, 3 * green):
        return True
    if crimson > max(_SUSPECT_SHARE, green / 3):
        scene.doubt("The scene may be colour infrared. If its plants look red, pass --bands nir,red,green.")
    return False


def _leaf_shares(pixels: Array) -> tuple[float, float]:
    """Return the shares of pixels that look like leaves in colour infrared, and in true colour."""
    first, second, third = np.log(np.maximum(pixels, 0) + 0.05 * max(np.percentile(pixels, 99), 1e-30))
    crimson = (first - np.maximum(second, third) > _CRIMSON) & (third > second - 0.02)
    # Red roofs and soil are green in colour infrared, but they are bright; and asphalt is only faintly so.
    green = (second - first > 0.03) & (second - third > _LEAF_BLUE) & (second < np.median(second))
    return float(crimson.mean()), float(green.mean())
