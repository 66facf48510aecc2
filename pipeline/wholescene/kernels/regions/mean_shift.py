"""Mean-shift filtering with a flat kernel, and the links between pixels that reach one mode."""

import numpy as np

from wholescene.kernels.jit import Array, fused_kernel
from wholescene.kernels.regions.components import links_of

MAX_STEPS = 10
"""Iterations per pixel. This bounds the halo, and nearly every pixel has converged by then."""
TOLERANCE = 0.02
"""A point stops once its colour moves by less than this share of the range radius, and its pixel not at all."""

SAME_MODE = 0.2
"""Neighbours are joined where their modes differ by less than this share of the range radius."""

_TILE = 64
_NODATA_SENTINEL = np.float32(1e15)


def mean_shift_halo(radius: int) -> int:
    """Return the halo: a point drifts up to two radii, reads one further, and is compared with its neighbour."""
    return 3 * radius + 1


def mean_shift_filter(values: Array, radius: int, range_radius: float) -> Array:
    """Move each pixel of (band, y, x) to its mode in position and colour, and return the mode's colour."""
    reach, side = 3 * radius, 2 * radius + 1
    padded = np.pad(
        np.where(np.isnan(values), _NODATA_SENTINEL, values),
        ((0, 0), (reach, reach + 32), (reach, reach)),
        constant_values=_NODATA_SENTINEL,
    )
    # A window is one run of memory, padded to whole vectors with positions that lie outside its disc.
    down, across = np.divmod(np.arange(-(-side * side // 32) * 32), side)
    down, across = (down - radius).astype(np.float32), (across - radius).astype(np.float32)
    outside = np.where(down**2 + across**2 <= radius**2, 0, np.inf).astype(np.float32)
    modes = np.full_like(values, np.nan, np.float32, order="C")
    _shift(np.ascontiguousarray(padded, np.float32), radius, np.float32(range_radius**2), down, across, outside, modes)
    return modes


@fused_kernel
def _shift(
    padded: Array, radius: int, limit: np.float32, down: Array, across: Array, outside: Array, modes: Array
) -> None:
    bands, height, width = modes.shape
    side, drift, size = 2 * radius + 1, 2 * radius, len(outside)
    rows = _TILE + 2 * (drift + radius) + size // side + 1 - side
    strips = np.empty((_TILE + 2 * drift) * bands * rows * side, np.float32)
    weights, colour = np.empty(size, np.float32), np.empty(bands, np.float32)
    plane, length = np.uint64(rows * side), np.uint64(size)
    for top in range(0, height, _TILE):
        for left in range(0, width, _TILE):
            for column in range(min(_TILE, width - left) + 2 * drift):
                for band in range(bands):
                    for row in range(min(rows, padded.shape[1] - top)):
                        start = np.uint64(((column * bands + band) * rows + row) * side)
                        for offset in range(np.uint64(side)):
                            strips[start + offset] = padded[band, top + row, np.uint64(left + column) + offset]
            for x in range(min(_TILE, width - left)):
                for y in range(min(_TILE, height - top)):
                    for band in range(bands):
                        colour[band] = padded[band, top + y + drift + radius, left + x + drift + radius]
                    if colour[0] == _NODATA_SENTINEL:
                        continue
                    row, column = y + drift, x + drift
                    for _ in range(MAX_STEPS):
                        window = np.uint64((column * bands * rows + row) * side)
                        for band in range(bands):
                            start, own = window + np.uint64(band) * plane, colour[band]
                            if band == 0:
                                for i in range(length):
                                    weights[i] = outside[i] + (strips[start + i] - own) * (strips[start + i] - own)
                            else:
                                for i in range(length):
                                    weights[i] += (strips[start + i] - own) * (strips[start + i] - own)
                        count = row_sum = column_sum = np.float32(0)
                        for i in range(length):
                            weight = weights[i] = np.float32(1) if weights[i] <= limit else np.float32(0)
                            count += weight
                            row_sum += weight * down[i]
                            column_sum += weight * across[i]
                        if count == 0:
                            break
                        moved = np.float32(0)
                        for band in range(bands):
                            start, total = window + np.uint64(band) * plane, np.float32(0)
                            for i in range(length):
                                total += weights[i] * strips[start + i]
                            moved += (total / count - colour[band]) * (total / count - colour[band])
                            colour[band] = total / count
                        next_row = min(max(row + int(np.rint(row_sum / count)), y), y + 2 * drift)
                        next_column = min(max(column + int(np.rint(column_sum / count)), x), x + 2 * drift)
                        if next_row == row and next_column == column and moved < TOLERANCE**2 * limit:
                            break
                        row, column = next_row, next_column
                    for band in range(bands):
                        modes[band, top + y, left + x] = colour[band]


def mean_shift_links(values: Array, radius: int, range_radius: float) -> tuple[Array, Array]:
    """Return the values unchanged, and links between neighbours that reach the same mode."""
    modes = mean_shift_filter(values, radius, range_radius)
    right, down = ((np.diff(modes, axis=axis) ** 2).sum(axis=0) < (SAME_MODE * range_radius) ** 2 for axis in (2, 1))
    return values, links_of(~np.isnan(values[0]), right, down)
