"""Makes sure that a scene has colours, and that they are what its tags say."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from wholescene.chunked.scheduling.graphs import foreign_arrays
from wholescene.chunked.statistics.sampling import sample_patches
from wholescene.io.imagery.band_checks import check_against_pixels
from wholescene.io.imagery.band_roles import COLOUR_INFRARED, WITHOUT_BLUE
from wholescene.io.imagery.role_sources import Origin, Roles, Source
from wholescene.io.scene import Scene
from wholescene.kernels.jit import Array

_MIN_CIR_RATIO = 0.25
"""The minimum log ratio of the first band to the others, for a pixel to look like a leaf in colour infrared."""
_MIN_GREEN_TO_BLUE = 0.12
"""The minimum log ratio of green to blue, for a leaf in true colour."""
_SUSPECT_SHARE = 0.015
"""The share of crimson pixels that raises a doubt. True colour has under 0.01, since tiles and soil are orange."""
_CONCLUSIVE_SHARE = 0.03
"""A share that is conclusive, if green leaves are also far fewer."""
_CONCLUSIVE_FACTOR = 3
"""The factor by which one kind of leaf outnumbers the other, for the bands to be beyond doubt."""
_MIN_GREEN_TO_RED = 0.03
"""The minimum log ratio of green to red, for a leaf in true colour. Asphalt's is smaller."""
_ORANGE_TOLERANCE = 0.02
"""The log ratio by which a crimson pixel's third band may lie under its second."""
_LOG_OFFSET = 0.05
"""A share of white, added before the logarithm so that noise in shade has no colour."""
_SAMPLE_PIXELS = 20_000
"""Enough to tell shares of one percent apart."""


def with_colour_roles(scene: Scene, needed_by: str, settled: Sequence[str] | None = None) -> Scene:
    """Require the scene's `colour_roles`, and detect colour infrared, unless an earlier fit has `settled` the roles."""
    scene = scene.grey_as_colour()
    scene.bands(scene.colour_roles, needed_by)
    if foreign_arrays([scene.raw.raster]):
        scene = replace(scene, raw=check_against_pixels(scene.raw))
        for note in scene.raw.notes:
            scene.note(note)
    if not scene.raw.roles_assumed:
        return scene
    is_infrared = tuple(settled) == WITHOUT_BLUE if settled else _is_infrared(scene)
    if not is_infrared:
        return scene
    scene.note(
        "The scene looks like colour infrared, so its bands are taken as nir, red, green. "
        "--bands red,green,blue reads it as true colour."
    )
    return replace(scene, raw=scene.raw.with_roles(Roles(COLOUR_INFRARED, Origin(Source.PIXELS))))


def _is_infrared(scene: Scene) -> bool:
    pixels = sample_patches("Checking the bands", scene.pixels, _SAMPLE_PIXELS, side=256, patch_count=16)["values"]
    crimson, green = _leaf_shares(pixels.T) if len(pixels) else (0, 0)
    if crimson > max(_CONCLUSIVE_SHARE, _CONCLUSIVE_FACTOR * green):
        return True
    if crimson > max(_SUSPECT_SHARE, green / _CONCLUSIVE_FACTOR):
        scene.doubt("The scene may be colour infrared. If its plants look red, pass --bands nir,red,green.")
    return False


def _leaf_shares(pixels: Array) -> tuple[float, float]:
    """Return the shares of pixels that look like leaves in colour infrared, and in true colour."""
    first, second, third = np.log(np.maximum(pixels, 0) + _LOG_OFFSET * max(np.percentile(pixels, 99), 1e-30))
    crimson = (first - np.maximum(second, third) > _MIN_CIR_RATIO) & (third > second - _ORANGE_TOLERANCE)
    # Red roofs and soil are green in colour infrared, but they are bright; and asphalt is only faintly so.
    green = (second - first > _MIN_GREEN_TO_RED) & (second - third > _MIN_GREEN_TO_BLUE) & (second < np.median(second))
    return float(crimson.mean()), float(green.mean())
