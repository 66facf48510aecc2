"""Small linear filters that ignore nodata and leave no fringe around it."""

import numpy as np

from wholescene.kernels.jit import Array, kernel

GRADIENT_HALO = 2


def smoothed(values: Array, passes: int = 1) -> Array:
    """Blur (..., y, x) by [1, 2, 1] both ways, `passes` times. A missing neighbour counts as the pixel itself."""
    planes = np.ascontiguousarray(values, np.float32).reshape(-1, *values.shape[-2:])
    for _ in range(passes):
        planes = _stencil(_stencil(planes, 1, 0, 0.25, 0.25), 0, 1, 0.25, 0.25)
    return planes.reshape(values.shape)


def gradients(values: Array) -> tuple[Array, Array]:
    """Return the central differences, down and across, of the smoothed values."""
    planes = smoothed(values).reshape(-1, *values.shape[-2:])
    down, across = (_stencil(planes, rows, 1 - rows, -0.5, 0.5, 0.0).reshape(values.shape) for rows in (1, 0))
    return down, across


def _stencil(planes: Array, rows: int, columns: int, before: float, after: float, own: float = 0.5) -> Array:
    return _three_taps(planes, rows, columns, np.float32(before), np.float32(own), np.float32(after))


@kernel
def _three_taps(
    planes: Array, rows: int, columns: int, before: np.float32, own: np.float32, after: np.float32
) -> Array:
    count, height, width = planes.shape
    result = np.empty_like(planes)
    first, last = np.empty(width, np.float32), np.empty(width, np.float32)
    for plane in range(count):
        for y in range(height):
            centre, target = planes[plane, y], result[plane, y]
            earlier, later = planes[plane, max(y - rows, 0)], planes[plane, min(y + rows, height - 1), columns:]
            first[0], last[width - 1] = centre[0], centre[width - 1]
            shifted = first[columns:]
            for x in range(width - columns):
                shifted[x] = earlier[x]
            for x in range(width - columns):
                last[x] = later[x]
            for x in range(width):
                a, b = first[x] if first[x] == first[x] else centre[x], last[x] if last[x] == last[x] else centre[x]
                target[x] = before * a + after * b + own * centre[x]
    return result
