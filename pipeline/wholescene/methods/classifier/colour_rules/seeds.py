"""Pixels that are surely vegetation or shadow, and surely not, judged from the scene alone.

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

_LEAST_SHADOW_DEPTH = 1.1
"""Shade lies at least this far under white: a third of its brightness."""
_SHADOW_MARGIN = 0.1
"""Pixels this near the threshold are sure of neither side."""
_WATER_SPREAD = 0.05
"""The deviation of brightness under which a surface is calm."""
_SHORE_METRES = 18.0
"""Like pixels this near to calm ones are water too."""
_SHADE_DEPTHS = (0.7, 0.6)
"""Shadows fill the lowest third or so of the way from the darkest pixels to white."""
_SKY_BLUE = 0.3
"""What blueness counts towards shade, which the sky alone lights."""
_NIR_AS_GREEN = 0.35
"""Leaves stand out about three times as far in NIR as in green."""
_LEAST_DATA = 0.3
"""The share of the calm window that must have data."""
_DARK_WATER = (-0.7, -0.2)
"""Water's highest brightness, and its highest NIR against red."""
_DARK_WATER_WITHOUT_NIR = -1.4
"""Without NIR, green water is told from a lawn only by being far darker."""
_LEAST_WATER = 0.002
"""The least share of calm pixels that counts as open water."""
_WATER_NOISE = 0.02
"""Added to the deviation of its colour, which may be none."""
_WATER_SIGMAS = 4.5
"""The distance from that colour within which a pixel is alike."""
_LEAST_CALM = 0.25
"""A colour that is calm less often is shadow, of which one patch happens to be wide."""
_ALL_BESIDE = 0.98
"""If this share of the like pixels is so near, the rest are taken as well."""
_GREY = 0.06
"""The highest greenness of a bright pixel that may stand for neutral."""
_LEAST_GREY = 0.02
"""With a smaller share of such pixels, no cast is taken out."""
_NIR_CAST = 0.5
"""The largest cast that is taken out of NIR against red."""
_GREEN_CASTS = (-0.02, 0.05)
"""The same for greenness, where more would take out the plants."""
_MOST_HAZE = 0.3
"""The most that haze is taken to lower NIR against red in shade."""
_BY_NIR = (0.5, 0.4, 0.2)
"""NIR against red that is vivid, surely vegetation, and surely not."""
_BY_GREEN = (0.1, 0.055, 0.02)
"""The same for greenness."""
_POOL = (0.25, -0.7)
"""The least blueness and brightness of a pool or of paint, which may be green too."""
_LEAST_VIVID = 0.03
"""Faint green counts only beside this share of vivid green: on its own it is a tinted roof."""


class Reach(NamedTuple):
    """Half-widths, in pixels, of the windows that the evidence is taken over."""

    near: int
    leaf: int
    crown: int
    calm: int


@dataclass(frozen=True)
class Seeds:
    """Masks over a sample of pixels."""

    inside: Array
    outside: Array


def evidence_planes(values: Array, dark: Array, white: Array, reach: Reach) -> Array:
    """Return the log planes over the near window, the same over the leaf window, and two more.

    Those are the greenness of the sunlit pixels in the crown window, and the spread of brightness in
    the calm window, which is tiny on open water.
    """
    planes, valid = log_planes(values, dark, white)
    near, leaf = ([box_mean(plane, valid, radius) / LOG_UNIT for plane in planes] for radius in reach[:2])
    sunlit = valid * (shade(np.array(near)) > -_LEAST_SHADOW_DEPTH)
    sunlit_greenness = box_mean(planes[1] * sunlit, sunlit, reach.crown) / LOG_UNIT
    share, first, second = (
        ndimage.uniform_filter(valid * near[0].astype(float) ** power, 2 * reach.calm + 1, mode="constant")
        for power in range(3)
    )
    with np.errstate(invalid="ignore", divide="ignore"):
        spread = np.where(share > _LEAST_DATA, np.sqrt(np.maximum(second / share - (first / share) ** 2, 0)), 1)
    return np.where(valid, np.stack([*near, *leaf, sunlit_greenness, spread]), np.nan).astype(np.float32)


def shade(planes: Array) -> Array:
    """Return what is low in shadow: dark, lit by the blue sky, and not dark merely for being foliage."""
    foliage = np.maximum(planes[1], _NIR_AS_GREEN * planes[3]) if len(planes) > 3 else planes[1]
    return planes[0] - _SKY_BLUE * planes[2] + np.maximum(foliage, 0)


def choose_seeds(evidence: Array, places: Array) -> tuple[dict[str, Seeds], dict[str, float]]:
    """Pick both classes' seeds from `evidence_planes` as (plane, pixel), and name the thresholds.

    `places` are the pixels' positions in metres.
    """
    near, leaf = np.split(evidence[:-2], 2)
    water = _open_water(near, evidence[-1], places)
    shades = shade(near)
    threshold = _shade_threshold(shades[~water])
    shadow = Seeds((shades < threshold - _SHADOW_MARGIN) & ~water, (shades > threshold + _SHADOW_MARGIN) | water)
    vegetation = _vegetation_seeds(leaf, evidence[-2], shades < threshold, water)
    return {"vegetation": vegetation, "shadow": shadow}, {"shade_threshold": threshold}


def _open_water(planes: Array, spread: Array, places: Array) -> Array:
    """Find wide, calm, dark surfaces, and the pixels of their colour along shores and around ships."""
    if len(planes) > 3:
        dark = (planes[0] < _DARK_WATER[0]) & (planes[3] < _DARK_WATER[1])
    else:
        dark = (planes[0] < _DARK_WATER_WITHOUT_NIR) | ((shade(planes) < -1) & (planes[2] > planes[1]))
    calm = dark & (spread < _WATER_SPREAD)
    if calm.sum() < max(_LEAST_WATER * len(calm), 20):
        return np.zeros(len(calm), bool)
    offsets = planes - planes[:, calm].mean(axis=1, keepdims=True)
    precision = np.linalg.inv(np.cov(planes[:, calm]) + _WATER_NOISE**2 * np.eye(len(planes)))
    alike = (offsets * (precision @ offsets)).sum(axis=0) < _WATER_SIGMAS**2
    if calm.sum() <= _LEAST_CALM * alike.sum():
        return np.zeros(len(calm), bool)
    beside = alike & np.isfinite(KDTree(places[calm]).query(places, distance_upper_bound=_SHORE_METRES)[0])
    return calm | (alike if beside.sum() > _ALL_BESIDE * alike.sum() else beside)


def _shade_threshold(shades: Array) -> float:
    floor = float(np.percentile(shades, 0.5)) if len(shades) else 0.0
    if floor > -_LEAST_SHADOW_DEPTH:
        return -_LEAST_SHADOW_DEPTH - 2 * _SHADOW_MARGIN
    return float(np.clip(otsu(shades, 3)[0], _SHADE_DEPTHS[0] * floor, _SHADE_DEPTHS[1] * floor))


def _vegetation_seeds(planes: Array, sunlit_greenness: Array, shaded: Array, water: Array) -> Seeds:
    brightness, greenness, blueness = planes[:3]
    neutral = (brightness >= np.percentile(brightness, 75)) & (greenness < _GREY)
    reference = np.median(planes[:, neutral], axis=1) if neutral.mean() > _LEAST_GREY else np.zeros(len(planes))
    if len(planes) > 3:
        index = planes[3] - np.clip(reference[3], -_NIR_CAST, _NIR_CAST)
        if shaded.any():
            # Haze lowers the ratio in shade, by as much as it lowers that of the barest shaded ground.
            index = index + shaded * np.clip(-np.percentile(index[shaded], 5), 0, _MOST_HAZE)
        vivid, surely, surely_not = _BY_NIR
    else:
        # Shade hides green, so a shaded pixel is judged by the sunlit ones around it too.
        index = np.where(shaded, np.maximum(greenness, sunlit_greenness), greenness) - np.clip(
            reference[1], *_GREEN_CASTS
        )
        vivid, surely, surely_not = _BY_GREEN
    pool_or_paint = (blueness > _POOL[0]) & (brightness > _POOL[1])
    excluded = water | pool_or_paint
    if np.sum((index > vivid) & ~excluded) <= _LEAST_VIVID * np.sum((index > surely) & ~excluded):
        excluded = np.ones_like(excluded)
    return Seeds((index > surely) & ~excluded, (index < surely_not) | excluded)
