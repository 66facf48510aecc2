"""The maximum-likelihood length of a shadow, from rays cast from a building's walls."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from wholescene.kernels.jit import Array, kernel

ON_GROUND, ON_ROOF, OUT_OF_DATA = 0, 1, 2
"""Where a ray's shadow ends. One that ends on a roof or at the data's edge may really be longer."""

_MIN_COSINE = 0.25
"""The least cosine between a wall's normal and the rays. Walls nearly parallel to the rays are skipped."""
_END_SIGMA = (0.25, 0.06)
"""The standard deviation of a ray's end on open ground: metres, and a share of its length."""
_TRUNCATED_SHARE, _TRUNCATED_BY_VEGETATION = 0.7, 0.15
"""The share of rays that a lower wing, a fence or a car ends early; and its increase where they end on vegetation."""
_OVERRUN_SHARE, _OVERRUN_METRES = 0.03, 5.0
"""The share of rays that continue into another object's shadow, and how far."""
_OUTLIER_DENSITY = 1e-4
"""A floor on each ray's likelihood, so that no outlier decides the fit."""
_CANDIDATES = 160
"""How many lengths are tried. They are a few percent apart."""
_DISPERSION_RANGE = (0.4, 1.3)
"""Rays between these multiples of the length give the dispersion of the shadow's end."""
_DISPERSION_QUANTILE = 0.7
"""The quantile of their absolute deviations that is used, so that one tree does not inflate the dispersion."""


class Rays(NamedTuple):
    """Each ray's `metres` of shadow, where that `ends`, and the share of `vegetation` beyond it."""

    metres: Array
    ends: Array
    vegetation: Array


class Fit(NamedTuple):
    """The shadow's length; how many rays end there on the ground; and the dispersion of their ends in metres."""

    metres: float
    inliers: int
    dispersion: float


def walls_of(rings: list[Array]) -> Array:
    """Return (start or end, wall, x or y). Outer rings have a positive area, and those of holes a negative one."""
    return np.concatenate([[ring[:-1], ring[1:]] for ring in rings], axis=1)


def ray_starts(walls: Array, away: Array, spacing: float) -> Array:
    """Return (x, y) at even steps across the direction `away` from the sun, on the walls that face that way."""
    first, last = walls
    sideways = np.array([-away[1], away[0]]) / spacing
    low, high = first @ sideways, last @ sideways
    facing = (high - low) * spacing > _MIN_COSINE * np.hypot(*(last - first).T)
    counts = np.where(facing, np.ceil(high) - np.ceil(low), 0).astype(np.intp)
    wall = np.repeat(np.arange(len(counts)), counts)
    steps = np.ceil(low[wall]) + np.arange(len(wall)) - (np.cumsum(counts) - counts)[wall]
    return first[wall] + ((steps - low[wall]) / (high - low)[wall])[:, None] * (last - first)[wall]


@kernel
def follow_rays(classes: Array, roofs: Array, starts: Array, away: Array, lead: float, gap: float) -> Array:
    """Return three rows: each ray's length in pixels, where it ends, and the share of vegetation beyond it.

    `classes` are the percentages of vegetation and shadow, and over 100 for nodata.
    A shadow begins within `lead` pixels of the wall, and passes over a lit `gap`.
    """
    height, width = roofs.shape
    found = np.zeros((3, len(starts)))
    for ray in range(len(starts)):
        end, at, vegetation, seen = 0.0, 0.25, 0.0, 0
        while at - end <= (gap if end else lead):
            x, y = starts[ray, 0] + at * away[0], starts[ray, 1] + at * away[1]
            if not (0 <= x < width and 0 <= y < height) or classes[1, int(y), int(x)] > 100:
                found[1, ray] = OUT_OF_DATA
                break
            if classes[1, int(y), int(x)] >= 50:
                end, vegetation, seen, found[1, ray] = at + 0.25, 0.0, 0, ON_GROUND
            else:
                vegetation, seen = vegetation + classes[0, int(y), int(x)], seen + 1
                if at > 1 and roofs[int(y), int(x)]:
                    found[1, ray] = ON_ROOF
            at += 0.5
        found[0, ray], found[2, ray] = end, vegetation / 100 / max(seen, 1)
    return found


def fit_length(rays: Rays, pixel_size: float) -> Fit:
    """Return the likeliest of many candidate lengths. Rays are often too short, and seldom too long."""
    seen, ends, vegetation = (each[rays.metres > 0, None] for each in rays)
    lengths = np.geomspace(seen.min(), seen.max() * 1.05, _CANDIDATES)
    sigma = np.hypot(_END_SIGMA[0] + _END_SIGMA[1] * lengths, pixel_size / 2)
    beyond = (seen - lengths) / sigma
    within, short = expit(-1.7 * beyond), _TRUNCATED_SHARE + _TRUNCATED_BY_VEGETATION * vegetation
    matching = (1 - short) * np.exp(-(beyond**2) / 2) / (sigma * np.sqrt(2 * np.pi))
    overrun = _OVERRUN_SHARE * (1 - within) * np.exp(-np.abs(seen - lengths) / _OVERRUN_METRES) / _OVERRUN_METRES
    likelihoods = np.where(ends == ON_GROUND, matching + short * within / lengths + overrun, within + _OVERRUN_SHARE)
    best = int(np.argmax(np.log(likelihoods + _OUTLIER_DENSITY).sum(axis=0).round(6)))
    grounded = seen[ends == ON_GROUND]
    inliers = grounded[np.abs(grounded - lengths[best]) < 2 * sigma[best]]
    if not len(inliers):
        return Fit(float(lengths[best]), 0, 0.0)
    length = float(np.median(inliers))
    near = grounded[
        (grounded > _DISPERSION_RANGE[0] * length) & (grounded < _DISPERSION_RANGE[1] * length + 2 * sigma[best])
    ]
    return Fit(length, len(inliers), float(np.quantile(np.abs(near - length), _DISPERSION_QUANTILE)))
