"""Pixels that are surely vegetation or shadow, and surely not, judged from the scene alone.

The rules are ratios to the scene's own white and neutral colour. Unlike a split of a histogram, they
find nothing where a class is absent. All quantities are natural logarithms.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from wholescene.kernels.classifying.colour_features import LOG_UNIT, log_planes
from wholescene.kernels.jit import Array
from wholescene.kernels.spatial.boxes import box_mean
from wholescene.kernels.thresholds import otsu

_LEAST_SHADOW_DEPTH = 1.1
_SHADOW_MARGIN = 0.1
_WATER_SPREAD = 0.05
_SHORE_METRES = 18.0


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
        spread = np.where(share > 0.3, np.sqrt(np.maximum(second / share - (first / share) ** 2, 0)), 1)
    return np.where(valid, np.stack([*near, *leaf, sunlit_greenness, spread]), np.nan).astype(np.float32)


def shade(planes: Array) -> Array:
    """Return what is low in shadow: dark, lit by the blue sky, and not dark merely for being foliage."""
    foliage = np.maximum(planes[1], 0.35 * planes[3]) if len(planes) > 3 else planes[1]
    return planes[0] - 0.3 * planes[2] + np.maximum(foliage, 0)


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
        dark = (planes[0] < -0.7) & (planes[3] < -0.2)
    else:
        # Without NIR, green water is told from a lawn only by being far darker.
        dark = (planes[0] < -1.4) | ((shade(planes) < -1) & (planes[2] > planes[1]))
    calm = dark & (spread < _WATER_SPREAD)
    if calm.sum() < max(0.002 * len(calm), 20):
        return np.zeros(len(calm), bool)
    offsets = planes - planes[:, calm].mean(axis=1, keepdims=True)
    precision = np.linalg.inv(np.cov(planes[:, calm]) + 0.02**2 * np.eye(len(planes)))
    alike = (offsets * (precision @ offsets)).sum(axis=0) < 4.5**2
    # A colour that mostly occurs in small patches is shadow, of which one patch happens to be wide.
    if calm.sum() <= 0.25 * alike.sum():
        return np.zeros(len(calm), bool)
    beside = alike & np.isfinite(KDTree(places[calm]).query(places, distance_upper_bound=_SHORE_METRES)[0])
    return calm | (alike if beside.sum() > 0.98 * alike.sum() else beside)


def _shade_threshold(shades: Array) -> float:
    floor = float(np.percentile(shades, 0.5)) if len(shades) else 0.0
    if floor > -_LEAST_SHADOW_DEPTH:
        return -_LEAST_SHADOW_DEPTH - 2 * _SHADOW_MARGIN
    # Shadows fill the lowest third or so of the way from the darkest pixels to white.
    return float(np.clip(otsu(shades, 3)[0], 0.7 * floor, 0.6 * floor))


def _vegetation_seeds(planes: Array, sunlit_greenness: Array, shaded: Array, water: Array) -> Seeds:
    brightness, greenness, blueness = planes[:3]
    neutral = (brightness >= np.percentile(brightness, 75)) & (greenness < 0.06)
    reference = np.median(planes[:, neutral], axis=1) if neutral.mean() > 0.02 else np.zeros(len(planes))
    if len(planes) > 3:
        index = planes[3] - np.clip(reference[3], -0.5, 0.5)
        if shaded.any():
            # Haze lowers the ratio in shade, by as much as it lowers that of the barest shaded ground.
            index = index + shaded * np.clip(-np.percentile(index[shaded], 5), 0, 0.3)
        vivid, surely, surely_not = 0.5, 0.4, 0.2
    else:
        # Shade hides green, so a shaded pixel is judged by the sunlit ones around it too.
        index = np.where(shaded, np.maximum(greenness, sunlit_greenness), greenness) - np.clip(
            reference[1], -0.02, 0.05
        )
        vivid, surely, surely_not = 0.1, 0.055, 0.02
    pool_or_paint = (blueness > 0.25) & (brightness > -0.7)
    excluded = water | pool_or_paint
    # Faint green counts only beside vivid green: on its own it is a tinted roof.
    if np.sum((index > vivid) & ~excluded) <= 0.03 * np.sum((index > surely) & ~excluded):
        excluded = np.ones_like(excluded)
    return Seeds((index > surely) & ~excluded, (index < surely_not) | excluded)
