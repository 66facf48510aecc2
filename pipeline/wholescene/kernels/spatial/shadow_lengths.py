"""The length of the shadow that best explains what is seen along the rays from a building's walls."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from wholescene.kernels.jit import Array, kernel

ON_GROUND, ON_ROOF, OUT_OF_SIGHT = 0, 1, 2
"""Where a ray's shadow ends. Beyond a roof's wall or the data's edge it may well have gone on."""

_LEAST_FACING = 0.25
"""A cosine. Rays from a wall that runs nearly along them graze it."""
_BLUR = (0.25, 0.06)
"""The deviation of a ray's end on open ground: metres, and a share of its length."""
_CUT_SHORT, _BY_PLANTS = 0.7, 0.15
"""The share of rays that a lower wing, a fence or a car ends early; and what it rises by where they end on plants."""
_RUN_ON, _RUN_ON_METRES = 0.03, 5.0
"""The share of rays that run on in another thing's shadow, and how far."""
_STRAY = 1e-4
"""A density under every ray, so that no single one decides."""
_CANDIDATES = 160
"""Lengths that are tried. They are a few percent apart."""
_NEAR = (0.4, 1.3)
"""Rays from and to these multiples of the length show how ragged the shadow's end is."""
_USUALLY = 0.7
"""The quantile of their distances from it that is taken, so that one tree makes no clean shadow ragged."""


class Rays(NamedTuple):
    """Each ray's `metres` of shadow, where that `ends`, and the share of `plants` beyond it."""

    metres: Array
    ends: Array
    plants: Array


class Fit(NamedTuple):
    """The shadow's length; how many rays end there on the ground; and the metres that most ends lie within."""

    metres: float
    agreeing: int
    raggedness: float


def walls_of(rings: list[Array]) -> Array:
    """Return (start or end, wall, x or y). Outer rings have a positive area, and those of holes a negative one."""
    return np.concatenate([[ring[:-1], ring[1:]] for ring in rings], axis=1)


def ray_starts(walls: Array, away: Array, spacing: float) -> Array:
    """Return (x, y) at even steps across the direction `away` from the sun, on the walls that face that way."""
    first, last = walls
    sideways = np.array([-away[1], away[0]]) / spacing
    low, high = first @ sideways, last @ sideways
    facing = (high - low) * spacing > _LEAST_FACING * np.hypot(*(last - first).T)
    counts = np.where(facing, np.ceil(high) - np.ceil(low), 0).astype(np.intp)
    wall = np.repeat(np.arange(len(counts)), counts)
    steps = np.ceil(low[wall]) + np.arange(len(wall)) - (np.cumsum(counts) - counts)[wall]
    return first[wall] + ((steps - low[wall]) / (high - low)[wall])[:, None] * (last - first)[wall]


@kernel
def follow_rays(classes: Array, roofs: Array, starts: Array, away: Array, lead: float, gap: float) -> Array:
    """Return rows of pixels, ends and plants. `classes` are percent of vegetation and shadow, and more for nodata.

    A shadow begins within `lead` pixels of the wall, and passes over a lit `gap`.
    """
    height, width = roofs.shape
    found = np.zeros((3, len(starts)))
    for ray in range(len(starts)):
        end, at, plants, seen = 0.0, 0.25, 0.0, 0
        while at - end <= (gap if end else lead):
            x, y = starts[ray, 0] + at * away[0], starts[ray, 1] + at * away[1]
            if not (0 <= x < width and 0 <= y < height) or classes[1, int(y), int(x)] > 100:
                found[1, ray] = OUT_OF_SIGHT
                break
            if classes[1, int(y), int(x)] >= 50:
                end, plants, seen, found[1, ray] = at + 0.25, 0.0, 0, ON_GROUND
            else:
                plants, seen = plants + classes[0, int(y), int(x)], seen + 1
                if at > 1 and roofs[int(y), int(x)]:
                    found[1, ray] = ON_ROOF
            at += 0.5
        found[0, ray], found[2, ray] = end, plants / 100 / max(seen, 1)
    return found


def fit_length(rays: Rays, pixel_size: float) -> Fit:
    """Cast shadows of many lengths, and keep the likeliest. Much can shorten a ray, and little can lengthen it."""
    seen, ends, plants = (each[rays.metres > 0, None] for each in rays)
    lengths = np.geomspace(seen.min(), seen.max() * 1.05, _CANDIDATES)
    blur = np.hypot(_BLUR[0] + _BLUR[1] * lengths, pixel_size / 2)
    beyond = (seen - lengths) / blur
    within, short = expit(-1.7 * beyond), _CUT_SHORT + _BY_PLANTS * plants
    matching = (1 - short) * np.exp(-(beyond**2) / 2) / (blur * np.sqrt(2 * np.pi))
    running_on = _RUN_ON * (1 - within) * np.exp(-np.abs(seen - lengths) / _RUN_ON_METRES) / _RUN_ON_METRES
    chances = np.where(ends == ON_GROUND, matching + short * within / lengths + running_on, within + _RUN_ON)
    best = int(np.argmax(np.log(chances + _STRAY).sum(axis=0).round(6)))
    grounded = seen[ends == ON_GROUND]
    agreeing = grounded[np.abs(grounded - lengths[best]) < 2 * blur[best]]
    if not len(agreeing):
        return Fit(float(lengths[best]), 0, 0.0)
    length = float(np.median(agreeing))
    near = grounded[(grounded > _NEAR[0] * length) & (grounded < _NEAR[1] * length + 2 * blur[best])]
    return Fit(length, len(agreeing), float(np.quantile(np.abs(near - length), _USUALLY)))
