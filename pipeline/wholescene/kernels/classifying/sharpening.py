"""Upsamples logits on blocks of pixels to a percent probability for each pixel, guided by brightness."""

import numpy as np

from wholescene.kernels.jit import Array, inline, kernel
from wholescene.kernels.nodata import MASK_NODATA

KERNEL_ORDER = ("vegetation", "shadow", "water", "trees", "buildings", "core", "paved", "bare")
_SHADOW_PER_BRIGHTNESS = np.float32(4.0)
"""The increase in a pixel's shadow logit for each unit of brightness by which it is darker than its block."""
_MAX_SHIFT = np.float32(3.0)
"""The limit on that change in logits, so that a small dark object in certain sunlight does not become shadow."""


def fine_percentages(coarse: Array, brightness: Array, top: int, left: int, factor: int) -> Array:
    """Return the percentages of three, six or all classes of the `KERNEL_ORDER`, for the pixels of `brightness`.

    `coarse` holds their logits and then the blocks' brightness. The pixels start at (`top`, `left`) of its
    enlargement, and at least one block inside it. Nodata is NaN in both.
    """
    return _fine_percentages(_fill_nodata(coarse), np.ascontiguousarray(brightness), top, left, factor)


def _fill_nodata(coarse: Array) -> Array:
    """Fill each nodata block from a neighbour that has data."""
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
    blocks, fractions = np.empty(width, np.uint64), np.empty(width, np.float32)
    for x in range(width):
        blocks[x], fractions[x] = _interpolation_step(left + x, factor)
    for y in range(height):
        block, down = _interpolation_step(top + y, factor)
        for row in range(block, block + 2):
            if held[row % 2] != row:
                held[row % 2] = row
                for plane in range(planes):
                    source, following, target = coarse[plane, row], coarse[plane, row, 1:], wide[row % 2, plane]
                    for x in range(width):
                        target[x] = source[blocks[x]] + fractions[x] * (following[blocks[x]] - source[blocks[x]])
        _classify_row(wide[block % 2], wide[1 - block % 2], down, brightness[y], percent, y)
    return percent


@inline
def _interpolation_step(pixel: int, factor: int) -> tuple[int, np.float32]:
    """Return the last block whose centre is at or before a pixel, and the interpolation weight of the next."""
    block, rest = divmod(2 * pixel + 1 - factor, 2 * factor)
    return block, np.float32(rest / (2 * factor))


@kernel
def _classify_row(upper: Array, lower: Array, down: np.float32, brightness: Array, percent: Array, y: int) -> None:
    logits, zero = upper + down * (lower - upper), np.float32(0)
    vegetation_logit, shadow_logit, water_logit, block_brightness = logits[0], logits[1], logits[2], logits[-1]
    for x in range(len(brightness)):
        shadow_logit[x] += min(
            max(_SHADOW_PER_BRIGHTNESS * (block_brightness[x] - brightness[x]), -_MAX_SHIFT), _MAX_SHIFT
        )
    # Water, plants and buildings exclude each other, and water is no shadow: the likelier class is kept.
    building_logit = logits[4] if len(percent) > 3 else np.zeros(len(brightness), np.float32)
    for x in range(len(brightness)):
        plants, water, roof = max(vegetation_logit[x], zero), max(water_logit[x], zero), max(building_logit[x], zero)
        water_logit[x] -= max(plants, shadow_logit[x], roof)
        vegetation_logit[x] -= max(water, roof)
        building_logit[x] -= max(water, plants)
        shadow_logit[x] -= water
    if len(percent) > 3:
        np.minimum(logits[3], vegetation_logit, logits[3])
    if len(percent) > 6:
        paved_logit, bare_logit = logits[6], logits[7]
        for x in range(len(brightness)):
            paved, bare = paved_logit[x], bare_logit[x]
            free = -max(vegetation_logit[x], water_logit[x], building_logit[x])
            paved_logit[x], bare_logit[x] = min(paved - max(bare, zero), free), min(bare - max(paved, zero), free)
    for plane in range(len(percent)):
        source, target = logits[plane], percent[plane, y]
        for x in range(len(brightness)):
            target[x] = _percent(source[x]) if brightness[x] == brightness[x] else np.int32(MASK_NODATA)


@inline
def _percent(logits: np.float32) -> np.int32:
    """The logistic function to about one percent, by a Padé approximant of tanh. Only positive logits reach 50."""
    half = min(max(logits * np.float32(0.5), np.float32(-3)), np.float32(3))
    tanh = half * (np.float32(27) + half * half) / (np.float32(27) + np.float32(9) * half * half)
    value = np.int32(np.float32(50.5) + np.float32(50) * tanh)
    return value if logits > 0 else min(value, np.int32(49))
