"""Sums over square windows. They are taken in integers, so they do not depend on where a chunk starts."""

import numpy as np

from wholescene.kernels.jit import Array, kernel


def box_sum(values: Array, radius: int) -> Array:
    """Sum integers over the (2·radius + 1)² window around each pixel, with zeros outside."""
    values = np.ascontiguousarray(values, dtype=np.int32)
    return _box_sum(values, radius) if radius else values


@kernel
def _box_sum(values: Array, radius: int) -> Array:
    height, width = values.shape
    sums = np.empty((height, width), np.int32)
    padded = np.zeros(width + 2 * radius + 1, np.int32)
    columns = padded[radius + 1 : radius + 1 + width]
    entering = padded[2 * radius + 1 :]
    for y in range(-radius, height):
        if y + radius < height:
            row = values[y + radius]
            for x in range(width):
                columns[x] += row[x]
        if y > radius:
            row = values[y - radius - 1]
            for x in range(width):
                columns[x] -= row[x]
        if y >= 0:
            total = padded[: 2 * radius + 1].sum()
            row = sums[y]
            for x in range(width):
                total += entering[x] - padded[x]
                row[x] = total
    return sums


def box_mean(values: Array, valid: Array, radius: int) -> Array:
    """Average integers, which must be zero where not `valid`, over each window's valid pixels."""
    return box_sum(values, radius).astype(np.float32) / np.maximum(box_sum(valid, radius), 1).astype(np.float32)


def tent_mean(percent: Array, valid: Array, radius: int) -> Array:
    """Smooth percentages with two box filters in turn, ignoring pixels that are not `valid`."""
    total = box_sum(box_sum(percent * valid, radius), radius)
    weight = box_sum(box_sum(valid, radius), radius)
    return np.rint(total.astype(np.float32) / np.maximum(weight, 1).astype(np.float32)).astype(np.uint8)
