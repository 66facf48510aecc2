"""Cuts a ring of points into straight walls, most of which run along or across the x axis."""

import numpy as np

from wholescene.kernels.jit import Array, kernel

ALONG, ACROSS, SLANTED = 0, 1, 2


@kernel
def best_walls(points: Array, wall_cost: float, slanted_cost: float) -> tuple[Array, Array, float]:
    """Return each wall's first point and kind, and the total cost: squared distances to the walls, and their number.

    The first wall starts at the first point. Two walls in a row are never both ALONG, nor both ACROSS.
    """
    count = len(points)
    sums = np.zeros((count + 1, 5))
    for index in range(count):
        x, y = points[index, 0], points[index, 1]
        sums[index + 1] = sums[index] + np.array([x, y, x * x, y * y, x * y])
    costs, before = np.full((count + 1, 3), np.inf), np.zeros((count + 1, 3, 2), np.int64)
    costs[0] = 0
    for stop in range(2, count + 1):
        for start in range(stop - 1):
            x, y, size = sums[stop, 0] - sums[start, 0], sums[stop, 1] - sums[start, 1], stop - start
            xx, yy = sums[stop, 2] - sums[start, 2] - x * x / size, sums[stop, 3] - sums[start, 3] - y * y / size
            xy = sums[stop, 4] - sums[start, 4] - x * y / size
            off_any_line = (xx + yy) / 2 - np.sqrt((xx - yy) ** 2 / 4 + xy * xy)
            for kind, own in enumerate((yy + wall_cost, xx + wall_cost, off_any_line + slanted_cost)):
                for last in range(3):
                    if (last != kind or kind == SLANTED) and costs[start, last] + own < costs[stop, kind]:
                        costs[stop, kind] = costs[start, last] + own
                        before[stop, kind, 0], before[stop, kind, 1] = start, last
    walls, first = np.zeros((count, 2), np.int64), count
    stop, kind = count, int(np.argmin(costs[count]))
    while stop > 0:
        first -= 1
        walls[first, 0], walls[first, 1] = before[stop, kind, 0], kind
        stop, kind = before[stop, kind, 0], before[stop, kind, 1]
    return walls[first:, 0], walls[first:, 1], costs[count].min()
