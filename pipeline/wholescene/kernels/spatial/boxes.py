"""Sums over square windows. They are taken in integers, so they do not depend on where a chunk starts."""

import numpy as np

from wholescene.kernels.jit import Array, kernel

LARGEST_RADIUS = 16
"""Keeps a window's sum of squared logarithms inside int32."""
_ROUNDING_UP = 0.45
"""Pixels. Just under a half, so that round sizes do not lie on a rounding boundary."""


def radius_in_pixels(metres: float, pixel_size: float, minimum: int = 0) -> int:
    return int(np.clip(np.floor(metres / pixel_size + _ROUNDING_UP), minimum, LARGEST_RADIUS))


def box_sum(values: Array, radius: int, stride: int = 1) -> Array:
    """Sum integers over the (2·radius + 1)² window around every `stride`-th pixel, with zeros outside."""
    values = values.view(np.uint8) if values.dtype == bool else values
    return _box_sum(np.ascontiguousarray(values, np.uint8 if values.dtype == np.uint8 else np.int32), radius, stride)


@kernel
def _box_sum(values: Array, radius: int, stride: int) -> Array:
    height, width = values.shape
    sums = np.empty((-(-height // stride), -(-width // stride)), np.int32)
    padded, dense = np.zeros(width + 2 * radius + 1, np.int32), np.empty(width, np.int32)
    columns, own, entering = padded[radius + 1 : radius + 1 + width], padded[2:], padded[2 * radius + 1 :]
    before = padded[1:]
    for y in range(-radius, height):
        if y + radius < height:
            for x in range(width):
                columns[x] += values[y + radius, x]
        if y > radius:
            for x in range(width):
                columns[x] -= values[y - radius - 1, x]
        if y < 0 or y % stride:
            continue
        row = sums[y] if stride == 1 else dense
        if radius == 1:
            for x in range(width):
                row[x] = before[x] + own[x] + entering[x]
        else:
            total = 0
            for x in range(2 * radius + 1):
                total += padded[x]
            for x in range(width):
                total += entering[x] - padded[x]
                row[x] = total
        if stride > 1:
            for x in range(sums.shape[1]):
                sums[y // stride, x] = dense[np.uint64(x * stride)]
    return sums


def box_mean(values: Array, valid: Array, radius: int) -> Array:
    """Average integers, which must be zero where not `valid`, over each window's valid pixels."""
    return box_sum(values, radius).astype(np.float32) / np.maximum(box_sum(valid, radius), 1).astype(np.float32)


def tent_mean(percent: Array, valid: Array, radius: int) -> Array:
    """Smooth percentages with two box filters in turn, ignoring pixels that are not `valid`."""
    return _rounded_ratio(*(box_sum(box_sum(each, radius), radius) for each in (percent * valid, valid)))


@kernel
def _rounded_ratio(totals: Array, weights: Array) -> Array:
    ratios = np.empty(totals.shape, np.uint8)
    for y in range(totals.shape[0]):
        for x in range(totals.shape[1]):
            ratios[y, x] = np.int32(np.float32(totals[y, x]) / np.float32(max(weights[y, x], 1)) + np.float32(0.5))
    return ratios
