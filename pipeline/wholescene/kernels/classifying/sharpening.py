"""From log odds on blocks of pixels to percentages on the pixels themselves."""

import numpy as np

from wholescene.kernels.jit import Array, inline, kernel
from wholescene.kernels.nodata import MASK_NODATA

_SHADOW_PER_BRIGHTNESS = np.float32(4.0)
"""The log odds of shadow that a pixel gains for each unit of brightness by which it is darker than its block."""
_MOST_SHIFT = np.float32(3.0)
"""In log odds, so that a dark speck in sure sunlight stays lit."""


def fine_percentages(coarse: Array, brightness: Array, top: int, left: int, factor: int) -> Array:
    """Return the percentages of vegetation, shadow, water and any further classes, for the pixels of `brightness`.

    The further ones are trees, buildings and their cores.

    `coarse` holds their log odds and then the blocks' brightness. The pixels start at (`top`, `left`) of its
    enlargement, and at least one block inside it. Nodata is NaN in both.
    """
    return _fine_percentages(_extended(coarse), np.ascontiguousarray(brightness), top, left, factor)


def _extended(coarse: Array) -> Array:
    """Let blocks with data stand in for their neighbours without."""
    if not np.isnan(coarse[0]).any():
        return np.ascontiguousarray(coarse)
    for axis in (1, 2):
        known = coarse
        for shift in (1, -1):
            coarse = np.where(np.isnan(coarse), np.roll(known, shift, axis), coarse)
    return coarse


@kernel
def _fine_percentages(coarse: Array, brightness: Array, top: int, left: int, factor: int) -> Array:
    planes, (height, width) = len(coarse), brightness.shape
    percent = np.empty((planes - 1, height, width), np.uint8)
    # Two rows of blocks are kept enlarged along x. Each row of pixels blends them.
    wide, held = np.empty((2, planes, width), np.float32), np.full(2, -1)
    blocks, shares = np.empty(width, np.uint64), np.empty(width, np.float32)
    for x in range(width):
        blocks[x], shares[x] = _between(left + x, factor)
    for y in range(height):
        block, down = _between(top + y, factor)
        for row in range(block, block + 2):
            if held[row % 2] != row:
                held[row % 2] = row
                for plane in range(planes):
                    source, following, target = coarse[plane, row], coarse[plane, row, 1:], wide[row % 2, plane]
                    for x in range(width):
                        target[x] = source[blocks[x]] + shares[x] * (following[blocks[x]] - source[blocks[x]])
        _classify_row(wide[block % 2], wide[1 - block % 2], down, brightness[y], percent, y)
    return percent


@inline
def _between(pixel: int, factor: int) -> tuple[int, np.float32]:
    """Return the last block whose centre a pixel has reached, and how far it is towards the next."""
    block, rest = divmod(2 * pixel + 1 - factor, 2 * factor)
    return block, np.float32(rest / (2 * factor))


@kernel
def _classify_row(upper: Array, lower: Array, down: np.float32, brightness: Array, percent: Array, y: int) -> None:
    odds, zero = upper + down * (lower - upper), np.float32(0)
    green, dark, wet, usual = odds[0], odds[1], odds[2], odds[-1]
    for x in range(len(brightness)):
        dark[x] += min(max(_SHADOW_PER_BRIGHTNESS * (usual[x] - brightness[x]), -_MOST_SHIFT), _MOST_SHIFT)
    # Water, plants and buildings exclude each other, and water is no shadow: where they compete, the likelier wins.
    built = odds[4] if len(percent) > 3 else np.zeros(len(brightness), np.float32)
    for x in range(len(brightness)):
        plants, water, roof = max(green[x], zero), max(wet[x], zero), max(built[x], zero)
        wet[x] -= max(plants, dark[x], roof)
        green[x] -= max(water, roof)
        built[x] -= max(water, plants)
        dark[x] -= water
    if len(percent) > 3:
        np.minimum(odds[3], green, odds[3])
    for plane in range(len(percent)):
        source, target = odds[plane], percent[plane, y]
        for x in range(len(brightness)):
            target[x] = _percent(source[x]) if brightness[x] == brightness[x] else np.int32(MASK_NODATA)


@inline
def _percent(odds: np.float32) -> np.int32:
    """The logistic function to about one percent, by a Padé approximant of tanh. Only positive odds reach 50."""
    half = min(max(odds * np.float32(0.5), np.float32(-3)), np.float32(3))
    tanh = half * (np.float32(27) + half * half) / (np.float32(27) + np.float32(9) * half * half)
    value = np.int32(np.float32(50.5) + np.float32(50) * tanh)
    return value if odds > 0 else min(value, np.int32(49))
