"""Values between pixels, and over blocks of them. Nodata has no weight."""

from typing import Any

import numpy as np

from wholescene.kernels.jit import Array, inline, kernel
from wholescene.kernels.nodata import MASK_NODATA

_UNDERSHOOT: Any = np.float32(0.1)


@kernel
def bilinear(
    source: Array, source_top: int, source_left: int, affine: Array, top: int, left: int, bottom: int, right: int
) -> Array:
    """Interpolate a window at positions counted from the scene's corner, so that no value depends on the window."""
    values = np.zeros((len(source), bottom - top, right - left), np.float32)
    for y in range(top, bottom):
        for x in range(left, right):
            column = affine[0] * (x + 0.5) + affine[1] * (y + 0.5) + affine[2] - 0.5
            row = affine[3] * (x + 0.5) + affine[4] * (y + 0.5) + affine[5] - 0.5
            down, across = row - np.floor(row), column - np.floor(column)
            v, u = int(np.floor(row)) - source_top, int(np.floor(column)) - source_left
            total = 0.0 if not np.isnan(source[0, v + int(down >= 0.5), u + int(across >= 0.5)]) else np.nan
            for i in range(2):
                for j in range(2):
                    if not np.isnan(source[0, v + i, u + j]):
                        weight = (down if i else 1 - down) * (across if j else 1 - across)
                        total += weight
                        for band in range(len(source)):
                            values[band, y - top, x - left] += weight * source[band, v + i, u + j]
            for band in range(len(source)):
                values[band, y - top, x - left] /= total
    return values


def cubic_taps(positions: Array) -> tuple[Array, Array]:
    """Return the first of four pixels around each position, and their weights by Keys' kernel with a = −0.75."""
    first = np.floor(positions - 0.5).astype(np.intp) - 1
    distances = np.abs((positions - 0.5 - first)[:, None] - np.arange(4))
    near, far = (np.polyval(terms, distances) for terms in ([1.25, -2.25, 0, 1], [-0.75, 3.75, -6, 3]))
    return first, np.where(distances < 1, near, far).astype(np.float32)


@kernel
def cubic(source: Array, rows: Array, row_weights: Array, columns: Array, column_weights: Array) -> Array:
    """Interpolate (band, y, x) along both axes, by their `cubic_taps`."""
    values = np.empty((len(source), len(rows), len(columns)), np.float32)
    wide = np.empty((source.shape[1], len(columns)), np.float32)
    for band in range(len(source)):
        for y in range(source.shape[1]):
            line = source[band, y]
            for x in range(len(columns)):
                u, w = np.uint64(columns[x]), column_weights[x]
                a, b, c, d = line[u], line[u + np.uint64(1)], line[u + np.uint64(2)], line[u + np.uint64(3)]
                wide[y, x] = _blend(a, b, c, d, w[0], w[1], w[2], w[3])
        for y in range(len(rows)):
            first, second, third, fourth = wide[rows[y]], wide[rows[y] + 1], wide[rows[y] + 2], wide[rows[y] + 3]
            (p, q, r, s), target = row_weights[y], values[band, y]
            for x in range(len(columns)):
                target[x] = _blend(first[x], second[x], third[x], fourth[x], p, q, r, s)
    return values


@inline
def _blend(a: float, b: float, c: float, d: float, p: float, q: float, r: float, s: float) -> float:
    """Weigh four pixels, where a missing one counts as the nearest.

    The undershoot is limited, since beside a glint the result would fall below zero.
    """
    own = b if q > r else c
    a, b, c, d = a if a == a else own, b if b == b else own, c if c == c else own, d if d == d else own
    value, least = p * a + q * b + r * c + s * d, min(b, c)
    least -= _UNDERSHOOT * abs(least)
    return least if value < least else value


@kernel
def block_means(values: Array, factor: int) -> Array:
    bands, height, width = values.shape
    means = np.empty((bands, height // factor, width // factor), np.float32)
    totals, counts = np.empty(width), np.empty(width)
    for band in range(bands):
        for y in range(height // factor):
            # Columns are summed first, which is vectorised.
            totals[:], counts[:] = 0, 0
            for v in range(y * factor, (y + 1) * factor):
                row = values[band, v]
                for x in range(width):
                    totals[x] += row[x] if row[x] == row[x] else 0
                    counts[x] += row[x] == row[x]
            for x in range(width // factor):
                total, count = 0.0, 0.0
                for u in range(np.uint64(x * factor), np.uint64((x + 1) * factor)):
                    total, count = total + totals[u], count + counts[u]
                means[band, y, x] = total / count
    return means


@kernel
def block_percentages(percent: Array, factor: int) -> Array:
    """Average uint8 (band, y, x) over blocks, of which the last may be partial. Any nodata makes a block nodata."""
    bands, height, width = percent.shape
    means = np.empty((bands, -(-height // factor), -(-width // factor)), np.uint8)
    sums = np.empty(width, np.int32)
    for band in range(bands):
        for row in range(means.shape[1]):
            lines = percent[band, row * factor : (row + 1) * factor]
            sums[:] = 0
            for line in lines:
                for x in range(width):
                    sums[x] += line[x] if line[x] != MASK_NODATA else 1 << 20
            for column in range(means.shape[2]):
                total, count = 0, min(factor, width - column * factor)
                for x in range(count):
                    total += sums[np.uint64(column * factor + x)]
                mean = np.float32(total) / np.float32(count * len(lines)) + np.float32(0.5)
                means[band, row, column] = np.uint8(mean) if total < 1 << 20 else MASK_NODATA
    return means
