"""A block's pieces as a graph. A region is a row of the columns below, then each band's sum and sum of squares."""

import numpy as np

from wholescene.kernels.jit import Array, kernel

COUNT, PERIMETER, TOP, LEFT, FIRST, BOTTOM, RIGHT, HETEROGENEITY, SUMS = range(9)


@kernel
def piece_graph(values: Array, pieces: Array, count: int, top: int, left: int) -> tuple[Array, Array]:
    """Return the pieces' statistics, and an edge for each pair of pixels that lie in different pieces."""
    bands, height, width = values.shape
    stats, edges, found = np.zeros((count, SUMS + 2 * bands)), np.empty((2 * height * width, 3), np.int32), 0
    for y in range(height):
        for x in range(width):
            piece = pieces[y, x]
            if piece < 0:
                continue
            if stats[piece, COUNT] == 0:
                stats[piece, TOP], stats[piece, LEFT] = y + top, x + left
                stats[piece, FIRST] = (y + top) * 2.0**26 + x + left
            stats[piece, COUNT] += 1
            stats[piece, PERIMETER] += 4
            stats[piece, LEFT] = min(stats[piece, LEFT], x + left)
            stats[piece, RIGHT] = max(stats[piece, RIGHT], x + left + 1)
            stats[piece, BOTTOM] = y + top + 1
            for band in range(bands):
                value = np.float64(values[band, y, x])
                stats[piece, SUMS + 2 * band] += value
                stats[piece, SUMS + 2 * band + 1] += value * value
            for other in (
                pieces[y, x + 1] if x + 1 < width else np.int32(-1),
                pieces[y + 1, x] if y + 1 < height else np.int32(-1),
            ):
                if other == piece:
                    stats[piece, PERIMETER] -= 2
                elif other >= 0:
                    edges[found, 0], edges[found, 1], edges[found, 2] = min(piece, other), max(piece, other), 1
                    found += 1
    return stats, edges[:found]
