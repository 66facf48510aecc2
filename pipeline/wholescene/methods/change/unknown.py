"""Ground whose change cannot be known, since one date is blank there, under snow, or far less detailed."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import ndimage

from wholescene.chunked.persistence.summary_files import Summary
from wholescene.chunked.raster import Raster, map_windows
from wholescene.chunked.statistics.reductions import reduce_cells
from wholescene.chunked.statistics.sampling import sample_patches
from wholescene.chunked.window import Window
from wholescene.io.scene import Scene
from wholescene.kernels.jit import Array
from wholescene.kernels.nodata import MASK_NODATA
from wholescene.kernels.spatial.boxes import box_sum
from wholescene.kernels.spatial.morphology import dilation, opening, square
from wholescene.methods.change.dates import PLANES
from wholescene.methods.classifier.interface import COARSEST_METRES, THRESHOLD_PERCENT, working_colours, working_factor

_BLANK, _BLURRED, _SNOW = 1, 2, 3
_CAUSES = {_BLANK: "is blank, as in a gap", _BLURRED: "is far less detailed", _SNOW: "is under snow, or as white"}
_SIDE_METRES = 30.0
"""The square over which ground is judged. A saturated roof is seldom wider."""
_COARSE_METRES, _MIN_BLUR_RATIO = 2.0, 2
"""A date is blurred where its detail is coarser than these metres, and this many times the other date's."""
_STEPS_PER_METRE = 8
_WHITISH, _DULL_SNOW = 0.7, 0.75
"""Snow candidates exceed this share of white. Snow exceeds this share of their median, which pale roads do not."""
_SNOWY_SHARE, _MIN_LAWN_SHARE = 0.2, 0.02
"""The share of the other date's lawns that is whitish in a snowy scene, and how much of the scene they must be.

Shrubs and shade stay dark. In 124 real pairs without snow, the share was under 0.15.
"""
_NOTED_SHARE = 0.001


def appearance(scene: Scene, snow_level: float) -> Raster:
    """Return for each block whether it is blank, the size of its detail, and whether it is snow."""
    metres = working_factor(scene.pixel_size) * scene.pixel_size
    radius = _radius(metres)
    options: dict[str, Any] = {"radius": radius, "metres": metres, "snow_level": snow_level}
    return map_windows(_appearance, colours_of(scene), dtype=np.uint8, bands=3, halo=2 * radius + 4, **options)


def colours_of(scene: Scene) -> Raster:
    return working_colours(scene, scene.colour_roles[:3] if "blue" in scene.roles else ["red", "green", "green"])


def _radius(metres: float) -> int:
    return max(round(_SIDE_METRES / 2 / metres), 3)


def _appearance(colours: Array, radius: int, metres: float, snow_level: float) -> Array:
    grey = np.log(np.maximum(colours.sum(axis=0), 1e-9))
    valid = np.isfinite(grey)
    is_inner = ndimage.minimum_filter(valid, 3)
    levels = np.rint(np.where(valid, grey, 0) * 4096).astype(np.int32)
    slope, curvature = (
        sum(np.abs(ndimage.correlate1d(levels, weights, axis)) for axis in (0, 1)) * is_inner
        for weights in ([-1, 0, 1], [1, -2, 1])
    )
    is_flat = (is_inner & (curvature + slope == 0)).astype(np.uint8)
    is_blank = dilation(opening(is_flat, square(2 * radius + 1)), square(5))
    # An edge that spreads over more blocks has the same slope in all, and less curvature.
    slopes, curvatures = (box_sum(np.minimum(each, 2**14), radius) for each in (slope, curvature))
    detail = metres * slopes / np.maximum(curvatures, 1)
    if metres <= COARSEST_METRES:  # sharp pixels of that size are what the network learnt from
        detail = np.where(detail < _MIN_BLUR_RATIO * metres, np.minimum(detail, _COARSE_METRES), detail)
    detail = np.minimum(detail * _STEPS_PER_METRE, MASK_NODATA - 1)
    is_snow = _is_whitish(colours, snow_level) if snow_level else np.zeros_like(valid)
    return np.where(valid, np.array([is_blank, detail, is_snow], np.uint8), np.uint8(MASK_NODATA))


def _is_whitish(colours: Array, level: float) -> Array:
    """Mark the pixels that are bright, and grey or blue, as snow is. Dry grass and soil are yellow or red."""
    return np.asarray((colours.min(axis=0) > level) & (colours[2] > 0.95 * colours.max(axis=0)))


def find_snow_level(colours: Raster, other_percent: Raster) -> float:
    """Return the brightness above which this date has snow, or 0 if the other date's lawns show that it has none.

    Without a blue band, nothing tells snow from bright grass.
    """
    both = map_windows(_with_lawns, colours, other_percent, dtype=np.float32, bands=4)
    *pixels, is_lawn = sample_patches("Looking for snow", both, 20_000, side=96, patch_count=25)["values"].T
    if not len(is_lawn) or is_lawn.mean() < _MIN_LAWN_SHARE or np.array_equal(pixels[1], pixels[2]):
        return 0.0
    brightness = np.min(pixels, axis=0)
    is_lawn = is_lawn * (brightness < brightness.max())  # pure white is a gap
    is_snow = _is_whitish(np.array(pixels), _WHITISH * float(np.percentile(brightness, 99.5))) & (is_lawn > 0)
    return _DULL_SNOW * float(np.median(brightness[is_snow])) if is_snow.sum() > _SNOWY_SHARE * is_lawn.sum() else 0.0


def _with_lawns(colours: Array, percent: Array) -> Array:
    vegetation, trees = (percent[PLANES.index(name)] >= THRESHOLD_PERCENT for name in ("vegetation", "trees"))
    return np.where(percent[0] == MASK_NODATA, np.nan, [*colours, vegetation & ~trees]).astype(np.float32)


def unknown_ground(appearances: Sequence[Raster], metres: float) -> Raster:
    """Return the cause for each block, or 0. Both dates' `appearances` lie on one grid."""
    return map_windows(_causes, *appearances, dtype=np.uint8, halo=2 * _radius(metres), radius=_radius(metres))


def _causes(early: Array, late: Array, radius: int) -> Array:
    valid = (early[0] != MASK_NODATA) & (late[0] != MASK_NODATA)
    (_, finer, _), (is_blank, coarser, is_snow) = np.minimum(early, late) * valid, np.maximum(early, late) * valid
    is_blurred = (coarser > _COARSE_METRES * _STEPS_PER_METRE) & (coarser // _MIN_BLUR_RATIO >= finer) & (finer > 0)
    # A square whose border cuts a lone edge seems blurred too. One that really is lies wholly on such ground.
    is_blurred = dilation(opening(is_blurred.astype(np.uint8), square(radius | 1)), square(2 * radius - 3))
    causes = np.select([is_blank > 0, dilation(is_snow, square(3)) > 0, is_blurred > 0], [_BLANK, _SNOW, _BLURRED])
    return np.where(valid, causes, MASK_NODATA).astype(np.uint8)


def doubt_unknown(scene: Scene, causes: Raster) -> None:
    counts = reduce_cells("Measuring unknown ground", _count, causes)["counts"]
    for cause, words in _CAUSES.items():
        if (share := counts[cause] / max(counts[:MASK_NODATA].sum(), 1)) > _NOTED_SHARE:
            scene.doubt(f"On {share:.1%} of the ground one date {words}. Its change is unknown, and is nodata.")


def _count(window: Window, causes: Array) -> Summary:
    return {"counts": np.bincount(causes.ravel(), minlength=MASK_NODATA + 1)}


def without_unknown(percent: Raster, causes: Raster) -> Raster:
    return map_windows(_masked, percent, causes, dtype=np.uint8, bands=percent.bands)


def _masked(percent: Array, causes: Array) -> Array:
    return np.where((causes > 0) & (causes != MASK_NODATA), np.uint8(MASK_NODATA), percent)
