"""From each class's logits on a coarse grid to one class for each pixel."""

import numpy as np

from wholescene.kernels.jit import Array, kernel
from wholescene.kernels.nodata import MASK_NODATA

SMOOTHING_STEPS = (1, 2, 4)
_EDGE_CONTRAST = np.float32(0.5)
"""A neighbour whose guide differs by this much has a quarter of the weight."""


def smoothed_probabilities(logits: Array, guide: Array) -> Array:
    """Take the softmax, and average it among neighbours that look alike. NaN in the logits gives zeros."""
    missing = np.isnan(logits[0])
    found = np.exp(logits - logits.max(axis=0))
    found /= sum(found)
    if missing.any():
        found[:, missing], guide = 0, np.where(missing, np.float32(1e3), guide)
    for step in SMOOTHING_STEPS:
        found = _bilateral(found, np.ascontiguousarray(guide), step)
    return found


@kernel
def _bilateral(planes: Array, guide: Array, step: int) -> Array:
    count, height, width = planes.shape
    sums, weights, totals = np.zeros_like(planes), np.empty(width, np.float32), np.empty(width, np.float32)
    one, gain = np.float32(1), np.float32(1) / (_EDGE_CONTRAST * _EDGE_CONTRAST)
    for y in range(height):
        totals[:] = 0
        for row in range(y - step, y + step + 1, step):
            for shift in range(-step, step + 1, step):
                start, length = max(-shift, 0), width - abs(shift)
                if not 0 <= row < height or length <= 0:
                    continue
                weights[:] = 0
                for band in range(len(guide)):
                    own, other = guide[band, y, start:], guide[band, row, start + shift :]
                    for x in range(length):
                        weights[x] += (own[x] - other[x]) * (own[x] - other[x])
                total = totals[start:]
                for x in range(length):
                    weights[x] = one / ((one + gain * weights[x]) * (one + gain * weights[x]))
                    total[x] += weights[x]
                for plane in range(count):
                    target, source = sums[plane, y, start:], planes[plane, row, start + shift :]
                    for x in range(length):
                        target[x] += weights[x] * source[x]
        for plane in range(count):
            target = sums[plane, y]
            for x in range(width):
                target[x] /= totals[x]
    return sums


def interpolation_steps(start: int, stop: int, zoom: float, length: int) -> tuple[Array, Array]:
    """For pixels along an axis, return the last coarse pixel at or before each, and the weight of the next."""
    places = ((np.arange(start, stop) + 0.5) / zoom - 0.5).clip(0, length - 1)
    return places.astype(np.int64), (places % 1).astype(np.float32)


def sharpened_confidence(probabilities: Array, sharpness: float) -> Array:
    """Return, as one plane, the likeliest class's probability after all are raised to a power."""
    powers = np.exp(np.log(np.maximum(probabilities, np.float32(1e-6))) * np.float32(sharpness))
    return (powers.max(axis=0) / np.maximum(sum(powers), np.float32(1e-30)))[None]


@kernel
def likeliest(planes: Array, rows: Array, downs: Array, columns: Array, acrosses: Array, classes: int) -> Array:
    """Interpolate probabilities, and return the likeliest class with its percentage, as uint8 (2, y, x).

    A plane after the `classes` gives the confidence in place of the class's own probability. There is one row and one
    column more than the steps name.
    """
    count, width = len(planes), len(columns)
    found = np.empty((2, len(rows), width), np.uint8)
    wide, held = np.empty((2, count, width), np.float32), np.full(2, -1)
    best, index = np.empty(width, np.float32), np.empty(width, np.int32)
    for y in range(len(rows)):
        for row in range(rows[y], rows[y] + 2):
            if held[row % 2] != row:
                held[row % 2] = row
                for plane in range(count):
                    source, following, target = planes[plane, row], planes[plane, row, 1:], wide[row % 2, plane]
                    for x in range(width):
                        at = np.uint64(columns[x])
                        target[x] = source[at] + acrosses[x] * (following[at] - source[at])
        upper, lower, down = wide[rows[y] % 2], wide[1 - rows[y] % 2], downs[y]
        best[:], index[:] = -1, 0
        for plane in range(classes):
            above, below, number = upper[plane], lower[plane], np.int32(plane)
            for x in range(width):
                value = above[x] + down * (below[x] - above[x])
                index[x] = number if value > best[x] else index[x]
                best[x] = max(value, best[x])
        if count > classes:
            above, below = upper[classes], lower[classes]
            for x in range(width):
                best[x] = above[x] + down * (below[x] - above[x])
        labels, percent = found[0, y], found[1, y]
        for x in range(width):
            labels[x], percent[x] = index[x], np.int32(min(best[x], np.float32(1)) * np.float32(100) + np.float32(0.5))
    return found


def with_nodata(found: Array, values: Array) -> Array:
    if (missing := np.isnan(values[0])).any():
        found[:, missing] = MASK_NODATA
    return found
