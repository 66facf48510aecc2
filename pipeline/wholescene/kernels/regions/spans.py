"""Regions as spans: rows of (region, row, first column, column after the last), and the pixels under them.

Statistics are held as (region, plane, column), with the columns below. SCATTER is the sum of squared deviations.
"""

import numpy as np

from wholescene.kernels.jit import Array, kernel

COUNT, MEAN, SCATTER, MIN, MAX = range(5)


@kernel
def label_spans(labels: Array) -> Array:
    """Return the runs of each label other than zero."""
    height, width = labels.shape
    count = 0
    for y in range(height):
        for x in range(width):
            count += labels[y, x] != 0 and (x == 0 or labels[y, x] != labels[y, x - 1])
    spans, found = np.empty((count, 4), np.int64), 0
    for y in range(height):
        start = 0
        for x in range(1, width + 1):
            if x == width or labels[y, x] != labels[y, start]:
                if labels[y, start] != 0:
                    spans[found, 0], spans[found, 1], spans[found, 2], spans[found, 3] = labels[y, start], y, start, x
                    found += 1
                start = x
    return spans


def polygon_spans(edges: Array, owners: Array, window: tuple[int, int, int, int]) -> Array:
    """Return the runs of a window's pixels whose centres lie in each polygon, in the polygons' order.

    `edges` are (x, y, x, y) in the scene's pixels, sorted by their `owners`. A centre on the border between two
    polygons belongs to one of them.
    """
    top, left, bottom, right = window
    ys = edges[:, 1::2]
    first, stop = (np.ceil(each - 0.5).clip(top, bottom).astype(np.int64) for each in (ys.min(axis=1), ys.max(axis=1)))
    return _polygon_spans(edges, owners, first, stop, top, left, right)


@kernel
def _polygon_spans(edges: Array, owners: Array, first: Array, stop: Array, top: int, left: int, right: int) -> Array:
    spans, found, begin = np.empty(((stop - first).sum() // 2, 4), np.int64), 0, 0
    while begin < len(edges):
        end, lowest = begin, first[begin]
        while end < len(edges) and owners[end] == owners[begin]:
            lowest, end = min(lowest, first[end]), end + 1
        # Each row's crossings are put side by side, in order.
        starts = np.zeros(stop[begin:end].max() - lowest + 1, np.int64)
        for edge in range(begin, end):
            for row in range(first[edge], stop[edge]):
                starts[row - lowest + 1] += 1
        starts = np.cumsum(starts)
        ends, columns = starts.copy(), np.empty(starts[-1], np.int64)
        for edge in range(begin, end):
            upper = 0 if edges[edge, 1] < edges[edge, 3] else 2
            x0, y0, x1, y1 = edges[edge, upper], edges[edge, upper + 1], edges[edge, 2 - upper], edges[edge, 3 - upper]
            for row in range(first[edge], stop[edge]):
                crossing = np.floor((row + 0.5 - y0) * (x1 - x0) / (y1 - y0) + x0 + 0.5)
                column, place = np.int64(min(max(crossing, left), right)) - left, ends[row - lowest]
                while place > starts[row - lowest] and columns[place - 1] > column:
                    columns[place], place = columns[place - 1], place - 1
                columns[place] = column
                ends[row - lowest] += 1
        for index in range(len(starts) - 1):
            for place in range(starts[index], starts[index + 1], 2):
                if columns[place] < columns[place + 1]:
                    spans[found, 0], spans[found, 1] = owners[begin], lowest + index - top
                    spans[found, 2], spans[found, 3] = columns[place], columns[place + 1]
                    found += 1
        begin = end
    return spans[:found]


@kernel
def span_counts(plane: Array, spans: Array, regions: int) -> Array:
    """Count each value of a uint8 plane, as (region, value)."""
    counts = np.zeros((regions, 256), np.int64)
    for index in range(len(spans)):
        own, line = counts[spans[index, 0]], plane[spans[index, 1], spans[index, 2] : spans[index, 3]]
        value, run = line[0], 0
        for x in range(len(line)):
            if line[x] != value:
                own[value] += run
                value, run = line[x], 0
            run += 1
        own[value] += run
    return counts


@kernel
def span_values(plane: Array, spans: Array) -> Array:
    """Return the values under the spans, but for NaN."""
    values, found = np.empty((spans[:, 3] - spans[:, 2]).sum(), plane.dtype), np.uint64(0)
    for index in range(len(spans)):
        line = plane[spans[index, 1], spans[index, 2] : spans[index, 3]]
        for x in range(len(line)):
            values[found] = line[x]
            found += np.uint64(line[x] == line[x])
    return values[:found]


@kernel
def span_statistics(planes: Array, spans: Array) -> Array:
    """Return the statistics of each span. NaN is left out."""
    statistics = np.empty((len(spans), len(planes), 5))
    for plane in range(len(planes)):
        for index in range(len(spans)):
            line = planes[plane, spans[index, 1], spans[index, 2] : spans[index, 3]]
            count, origin, total, squares, low, high = 0, 0.0, 0.0, 0.0, np.inf, -np.inf
            for x in range(len(line)):
                value = np.float64(line[x])
                if value == value:
                    origin = origin if count else value
                    count, total, squares = count + 1, total + (value - origin), squares + (value - origin) ** 2
                    low, high = value if value < low else low, value if value > high else high
            own, mean = statistics[index, plane], total / max(count, 1)
            own[COUNT], own[MEAN], own[SCATTER] = count, origin + mean, max(squares - mean * total, 0)
            own[MIN], own[MAX] = low, high
    return statistics


def position_statistics(spans: Array, top: int, left: int) -> Array:
    """Return each span's statistics of three planes: its rows, its columns, and their sum, for the covariance."""
    rows, first, last = spans[:, 1] + top, spans[:, 2] + left, spans[:, 3] + left - 1
    count = (last - first + 1).astype(np.float64)
    scatter, middle = count * (count**2 - 1) / 12, (first + last) / 2
    planes = [
        [count, rows, 0 * count, rows, rows],
        [count, middle, scatter, first, last],
        [count, rows + middle, scatter, rows + first, rows + last],
    ]
    return np.ascontiguousarray(np.moveaxis(np.array(planes), -1, 0))


def pooled(regions: Array, statistics: Array) -> tuple[Array, Array]:
    """Pool the statistics of each region's pieces, in their order. Return the sorted regions and their statistics."""
    distinct, places = np.unique(regions, return_inverse=True)
    return distinct, _pooled(places, statistics, len(distinct))


@kernel
def _pooled(places: Array, statistics: Array, count: int) -> Array:
    totals = np.zeros((count, statistics.shape[1], 5))
    totals[:, :, MIN], totals[:, :, MAX] = np.inf, -np.inf
    for index in range(len(places)):
        for plane in range(statistics.shape[1]):
            total, piece = totals[places[index], plane], statistics[index, plane]
            step, share = piece[MEAN] - total[MEAN], piece[COUNT] / max(total[COUNT] + piece[COUNT], 1)
            total[SCATTER] += piece[SCATTER] + total[COUNT] * share * step * step
            total[COUNT], total[MEAN] = total[COUNT] + piece[COUNT], total[MEAN] + share * step
            total[MIN], total[MAX] = min(total[MIN], piece[MIN]), max(total[MAX], piece[MAX])
    return totals


def named_statistics(statistics: Array) -> dict[str, Array]:
    """Return the mean, std, min and max of statistics as (..., column). They are NaN where there is no value."""
    count, mean, scatter, low, high = np.moveaxis(statistics, -1, 0)
    figures = {"mean": mean, "std": np.sqrt(scatter / np.maximum(count, 1)), "min": low, "max": high}
    return {name: np.where(count > 0, each, np.nan) for name, each in figures.items()}
