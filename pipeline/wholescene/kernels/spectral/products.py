"""The large products over a cube's pixels, four bands by four at a time so that they stay in registers.

For about a hundred bands they beat BLAS, which needs the deviations as an array of their own first.
"""

import numpy as np

from wholescene.kernels.jit import Array, fused_kernel, inline, kernel

_LANES = 256


@fused_kernel
def add_scatter(pixels: Array, scatter: Array) -> Array:
    """Return the mean of (band, pixel), and add the deviations' outer products to the lower half of `scatter`.

    Its side is the bands' count rounded up to a multiple of four.
    """
    bands, count = pixels.shape
    # The spare columns avoid cache conflicts between rows whose length is a power of two.
    deviations, means = np.empty((len(scatter), count + 8)), np.empty(bands)
    deviations[bands:] = 0
    for band in range(bands):
        source, target, total = pixels[band], deviations[band], 0.0
        for index in range(count):
            total += np.float64(source[index])
        mean = means[band] = total / count
        for index in range(count):
            target[index] = source[index] - mean
    for i in range(0, len(scatter), 4):
        for j in range(0, i + 1, 4):
            first = second = third = fourth = (0.0, 0.0, 0.0, 0.0)
            for index in range(count):
                column = _four(deviations, j, index)
                first = _plus(first, deviations[i, index], column)
                second = _plus(second, deviations[i + 1, index], column)
                third = _plus(third, deviations[i + 2, index], column)
                fourth = _plus(fourth, deviations[i + 3, index], column)
            for row, sums in enumerate((first, second, third, fourth)):
                for offset in range(4):
                    scatter[i + row, j + offset] += sums[offset]
    return means


@fused_kernel
def whitened_squares(pixels: Array, centre: Array, matrix: Array, filters: Array) -> tuple[Array, Array]:
    """Return `filters`·d and ‖`matrix`·d‖² for the deviations d of (band, pixel), in the matrix's precision.

    The matrix is lower triangular, and padded with zeros to a multiple of four.
    """
    bands, count = pixels.shape
    responses, squares = np.empty((len(filters), count), matrix.dtype), np.empty(count, matrix.dtype)
    deviations, rows = np.zeros((len(matrix), _LANES), matrix.dtype), np.empty(4 * _LANES, matrix.dtype)
    total = np.empty(_LANES, matrix.dtype)
    for start in range(0, count, _LANES):
        used = min(_LANES, count - start)
        for band in range(bands):
            source, target, own = pixels[band, start:], deviations[band], centre[band]
            for lane in range(used):
                target[lane] = source[lane] - own
        responses[:, start : start + used] = np.dot(filters, deviations[:bands])[:, :used]
        total[:] = 0
        for i in range(0, len(matrix), 4):
            rows[:] = 0
            for j in range(0, i + 1, 4):
                a, b = _four(matrix, i, j), _four(matrix, i, j + 1)
                c, d = _four(matrix, i, j + 2), _four(matrix, i, j + 3)
                for lane in range(_LANES):
                    p, q, r, s = _four(deviations, j, lane)
                    sums = rows[lane], rows[lane + _LANES], rows[lane + 2 * _LANES], rows[lane + 3 * _LANES]
                    sums = _plus(_plus(_plus(_plus(sums, p, a), q, b), r, c), s, d)
                    rows[lane], rows[lane + _LANES], rows[lane + 2 * _LANES], rows[lane + 3 * _LANES] = sums
            for lane in range(_LANES):
                for row in range(4):
                    total[lane] += rows[lane + row * _LANES] * rows[lane + row * _LANES]
        for lane in range(used):
            squares[start + lane] = total[lane]
    return responses, squares


def project(filters: Array, pixels: Array) -> Array:
    """Return a few `filters` times (band, pixel), in double precision. BLAS would first copy all the pixels."""
    padded = np.zeros(tuple(map(padded_size, filters.shape)))
    padded[: len(filters), : filters.shape[1]] = filters
    return _project(padded, np.ascontiguousarray(pixels))[: len(filters)]


@fused_kernel
def _project(filters: Array, pixels: Array) -> Array:
    bands, count = pixels.shape
    responses, rows = np.empty((len(filters), count)), np.empty(4 * _LANES)
    for start in range(0, count, _LANES):
        used = min(_LANES, count - start)
        for i in range(0, len(filters), 4):
            rows[:] = 0
            for j in range(0, bands, 4):
                a, b = _four(filters, i, j), _four(filters, i, j + 1)
                c, d = _four(filters, i, j + 2), _four(filters, i, j + 3)
                # Beyond the last band the filters are zero.
                p, q = pixels[j, start:], pixels[min(j + 1, bands - 1), start:]
                r, s = pixels[min(j + 2, bands - 1), start:], pixels[min(j + 3, bands - 1), start:]
                for lane in range(used):
                    sums = rows[lane], rows[lane + _LANES], rows[lane + 2 * _LANES], rows[lane + 3 * _LANES]
                    sums = _plus(_plus(_plus(_plus(sums, p[lane], a), q[lane], b), r[lane], c), s[lane], d)
                    rows[lane], rows[lane + _LANES], rows[lane + 2 * _LANES], rows[lane + 3 * _LANES] = sums
            for row in range(4):
                for lane in range(used):
                    responses[i + row, start + lane] = rows[row * _LANES + lane]
    return responses


@fused_kernel
def summed_squares(pixels: Array) -> Array:
    squares = np.zeros(pixels.shape[1])
    for band in range(len(pixels)):
        for index in range(len(squares)):
            squares[index] += np.float64(pixels[band, index]) * np.float64(pixels[band, index])
    return squares


@kernel
def columns_at(pixels: Array, indices: Array) -> Array:
    """Return the pixels at `indices` of (band, pixel)."""
    chosen = np.empty((len(pixels), len(indices)), pixels.dtype)
    for band in range(len(pixels)):
        source, target = pixels[band], chosen[band]
        for index in range(len(indices)):
            target[index] = source[np.uint64(indices[index])]
    return chosen


def nearest_centres(pixels: Array, centres: Array) -> Array:
    """Return the index of the nearest centre to each of (band, pixel)."""
    halves = 0.5 * np.square(centres).sum(axis=1, dtype=np.float64)
    if len(pixels) > 4:
        return _lowest_rows(halves[:, None] - project(centres, pixels))
    padded = np.zeros((len(centres), 4))
    padded[:, : len(pixels)] = centres
    return _nearest_in_four(np.ascontiguousarray(pixels), padded, halves)


@kernel
def _nearest_in_four(pixels: Array, centres: Array, halves: Array) -> Array:
    # One flat buffer of four bands, the lowest cost and its centre lets the compiler vectorise the loop.
    nearest, rows = np.empty(pixels.shape[1], np.intp), np.zeros(6 * _LANES)
    for start in range(0, len(nearest), _LANES):
        used = min(_LANES, len(nearest) - start)
        for band in range(len(pixels)):
            source, target = pixels[band, start:], rows[band * _LANES :]
            for lane in range(used):
                target[lane] = source[lane]
        for lane in range(_LANES):
            rows[lane + 4 * _LANES], rows[lane + 5 * _LANES] = np.inf, 0.0
        for index in range(len(centres)):
            (a, b, c, d), half, number = _four(centres.T, 0, index), halves[index], np.float64(index)
            for lane in range(_LANES):
                first = a * rows[lane] + b * rows[lane + _LANES]
                cost = half - (first + (c * rows[lane + 2 * _LANES] + d * rows[lane + 3 * _LANES]))
                lowest, best = rows[lane + 4 * _LANES], rows[lane + 5 * _LANES]
                rows[lane + 4 * _LANES] = cost if cost < lowest else lowest
                rows[lane + 5 * _LANES] = number if cost < lowest else best
        found = nearest[start:]
        for lane in range(used):
            found[lane] = np.int32(rows[lane + 5 * _LANES])
    return nearest


@kernel
def _lowest_rows(values: Array) -> Array:
    rows, lowest = np.zeros(values.shape[1], np.intp), values[0].copy()
    for row in range(1, len(values)):
        for index in range(len(rows)):
            rows[index] = row if values[row, index] < lowest[index] else rows[index]
            lowest[index] = min(lowest[index], values[row, index])
    return rows


def padded_size(bands: int) -> int:
    return -(-bands // 4) * 4


@inline
def _four(values: Array, row: int, column: int) -> tuple:
    return values[row, column], values[row + 1, column], values[row + 2, column], values[row + 3, column]


@inline
def _plus(sums: tuple, factor: float, terms: tuple) -> tuple:
    return (
        sums[0] + factor * terms[0],
        sums[1] + factor * terms[1],
        sums[2] + factor * terms[2],
        sums[3] + factor * terms[3],
    )
