"""Confident positive and negative examples (seeds) of vegetation and shadow, from the scene alone.

The rules are ratios to the scene's own white and neutral colour. Unlike a split of a histogram, they
find nothing where a class is absent. All quantities are natural logarithms.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from wholescene.kernels.classifying.log_planes import LOG_UNIT, log_planes
from wholescene.kernels.jit import Array
from wholescene.kernels.spatial.boxes import box_mean
from wholescene.kernels.thresholds import otsu

_MIN_SHADOW_DEPTH = 1.1
"""Shade lies at least this far under white: a third of its brightness."""
_SHADOW_MARGIN = 0.1
"""Pixels this near the threshold are left unlabelled."""
_MAX_WATER_DEVIATION = 0.05
"""The standard deviation of brightness under which a surface is homogeneous."""
_SHORE_METRES = 18.0
"""Similar pixels this near to homogeneous ones are water too."""
_SHADE_DEPTHS = (0.7, 0.6)
"""Shadows fill the lowest third or so of the way from the darkest pixels to white."""
_BLUENESS_WEIGHT = 0.3
"""The weight of blueness in the shadow index, since only the sky lights a shadow."""
_NIR_WEIGHT = 0.35
"""Leaves stand out about three times as far in NIR as in green."""
_MIN_VALID_SHARE = 0.3
"""The share of the water window that must have data."""
_DARK_WATER = (-0.7, -0.2)
"""Water's highest brightness, and its highest NIR against red."""
_DARK_WATER_WITHOUT_NIR = -1.4
"""Without NIR, green water is told from a lawn only by being far darker."""
_MIN_WATER_SHARE = 0.002
"""The minimum share of homogeneous pixels that counts as open water."""
_WATER_NOISE = 0.02
"""Added to the deviation of its colour, which may be none."""
_WATER_SIGMAS = 4.5
"""The Mahalanobis distance from that colour within which a pixel is similar."""
_MIN_HOMOGENEOUS_SHARE = 0.25
"""A colour that is homogeneous less often is shadow, of which one patch happens to be wide."""
_NEAR_SHORE_SHARE = 0.98
"""If this share of the similar pixels is so near, the rest are taken as well."""
_MAX_NEUTRAL_GREENNESS = 0.06
"""The highest greenness of a bright pixel that may serve as a neutral reference."""
_MIN_NEUTRAL_SHARE = 0.02
"""With a smaller share of such pixels, no cast is taken out."""
_MAX_NIR_CAST = 0.5
"""The largest cast that is taken out of NIR against red."""
_GREEN_CASTS = (-0.02, 0.05)
"""The same for greenness, where more would take out the plants."""
_MAX_HAZE = 0.3
"""The most that haze is taken to lower NIR against red in shade."""
_NIR_THRESHOLDS = (0.5, 0.4, 0.2)
"""Thresholds on NIR against red: for strong vegetation, for a positive seed and for a negative one."""
_GREEN_THRESHOLDS = (0.1, 0.055, 0.02)
"""The same for greenness."""
_POOL = (0.25, -0.7)
"""The minimum blueness and brightness of a pool or of paint, which may be green too."""
_MIN_STRONG_SHARE = 0.03
"""Faint green counts only beside this share of strong green: on its own it is a tinted roof."""


class RuleRadii(NamedTuple):
    """Half-widths, in pixels, of the windows that the rules' inputs are averaged over."""

    near: int
    leaf: int
    crown: int
    water: int


@dataclass(frozen=True)
class Seeds:
    """Masks over a sample of pixels."""

    inside: Array
    outside: Array


def rule_planes(values: Array, dark: Array, white: Array, radii: RuleRadii) -> Array:
    """Return the log planes over the near window, the same over the leaf window, and two more.

    Those are the greenness of the sunlit pixels in the crown window, and the standard deviation of brightness in
    the water window, which is tiny on open water.
    """
    planes, valid = log_planes(values, dark, white)
    near, leaf = ([box_mean(plane, valid, radius) / LOG_UNIT for plane in planes] for radius in radii[:2])
    sunlit = valid * (shadow_index(np.array(near)) > -_MIN_SHADOW_DEPTH)
    sunlit_greenness = box_mean(planes[1] * sunlit, sunlit, radii.crown) / LOG_UNIT
    share, first, second = (
        ndimage.uniform_filter(valid * near[0].astype(float) ** power, 2 * radii.water + 1, mode="constant")
        for power in range(3)
    )
    with np.errstate(invalid="ignore", divide="ignore"):
        deviation = np.where(share > _MIN_VALID_SHARE, np.sqrt(np.maximum(second / share - (first / share) ** 2, 0)), 1)
    return np.where(valid, np.stack([*near, *leaf, sunlit_greenness, deviation]), np.nan).astype(np.float32)


def shadow_index(planes: Array) -> Array:
    """Return an index that is low in shadow: dark, lit by the blue sky, and not dark merely for being foliage."""
    foliage = np.maximum(planes[1], _NIR_WEIGHT * planes[3]) if len(planes) > 3 else planes[1]
    return planes[0] - _BLUENESS_WEIGHT * planes[2] + np.maximum(foliage, 0)


def choose_seeds(planes: Array, positions: Array) -> tuple[dict[str, Seeds], dict[str, float]]:
    """Pick both classes' seeds from `rule_planes` as (plane, pixel), and name the thresholds.

    `positions` are the pixels' positions in metres.
    """
    near, leaf = np.split(planes[:-2], 2)
    water = _open_water(near, planes[-1], positions)
    indices = shadow_index(near)
    threshold = _shadow_threshold(indices[~water])
    shadow = Seeds((indices < threshold - _SHADOW_MARGIN) & ~water, (indices > threshold + _SHADOW_MARGIN) | water)
    vegetation = _vegetation_seeds(leaf, planes[-2], indices < threshold, water)
    return {"vegetation": vegetation, "shadow": shadow}, {"shade_threshold": threshold}


def _open_water(planes: Array, deviation: Array, positions: Array) -> Array:
    """Find wide, homogeneous, dark surfaces, and the pixels of their colour along shores and around ships."""
    if len(planes) > 3:
        dark = (planes[0] < _DARK_WATER[0]) & (planes[3] < _DARK_WATER[1])
    else:
        dark = (planes[0] < _DARK_WATER_WITHOUT_NIR) | ((shadow_index(planes) < -1) & (planes[2] > planes[1]))
    homogeneous = dark & (deviation < _MAX_WATER_DEVIATION)
    if homogeneous.sum() < max(_MIN_WATER_SHARE * len(homogeneous), 20):
        return np.zeros(len(homogeneous), bool)
    offsets = planes - planes[:, homogeneous].mean(axis=1, keepdims=True)
    precision = np.linalg.inv(np.cov(planes[:, homogeneous]) + _WATER_NOISE**2 * np.eye(len(planes)))
    similar = (offsets * (precision @ offsets)).sum(axis=0) < _WATER_SIGMAS**2
    if homogeneous.sum() <= _MIN_HOMOGENEOUS_SHARE * similar.sum():
        return np.zeros(len(homogeneous), bool)
    near_shore = similar & np.isfinite(
        KDTree(positions[homogeneous]).query(positions, distance_upper_bound=_SHORE_METRES)[0]
    )
    return homogeneous | (similar if near_shore.sum() > _NEAR_SHORE_SHARE * similar.sum() else near_shore)


def _shadow_threshold(indices: Array) -> float:
    floor = float(np.percentile(indices, 0.5)) if len(indices) else 0.0
    if floor > -_MIN_SHADOW_DEPTH:
        return -_MIN_SHADOW_DEPTH - 2 * _SHADOW_MARGIN
    return float(np.clip(otsu(indices, 3)[0], _SHADE_DEPTHS[0] * floor, _SHADE_DEPTHS[1] * floor))


def _vegetation_seeds(planes: Array, sunlit_greenness: Array, shaded: Array, water: Array) -> Seeds:
    brightness, greenness, blueness = planes[:3]
    neutral = (brightness >= np.percentile(brightness, 75)) & (greenness < _MAX_NEUTRAL_GREENNESS)
    reference = np.median(planes[:, neutral], axis=1) if neutral.mean() > _MIN_NEUTRAL_SHARE else np.zeros(len(planes))
    if len(planes) > 3:
        index = planes[3] - np.clip(reference[3], -_MAX_NIR_CAST, _MAX_NIR_CAST)
        if shaded.any():
            # Haze lowers the ratio in shade, by as much as it lowers that of the barest shaded ground.
            index = index + shaded * np.clip(-np.percentile(index[shaded], 5), 0, _MAX_HAZE)
        strong, positive, negative = _NIR_THRESHOLDS
    else:
        # Shade hides green, so a shaded pixel takes the greenness of the sunlit ones around it too.
        cast = np.clip(reference[1], *_GREEN_CASTS)
        index = np.where(shaded, np.maximum(greenness, sunlit_greenness), greenness) - cast
        strong, positive, negative = _GREEN_THRESHOLDS
    pool_or_paint = (blueness > _POOL[0]) & (brightness > _POOL[1])
    excluded = water | pool_or_paint
    if np.sum((index > strong) & ~excluded) <= _MIN_STRONG_SHARE * np.sum((index > positive) & ~excluded):
        excluded = np.ones_like(excluded)
    return Seeds((index > positive) & ~excluded, (index < negative) | excluded)
