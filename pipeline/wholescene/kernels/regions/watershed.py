"""Watershed basins, as links from each pixel to its steepest descent on the gradient magnitude."""

import numpy as np

from wholescene.kernels.jit import Array, inline, kernel
from wholescene.kernels.regions.components import DOWN, PRESENT, RIGHT
from wholescene.kernels.spatial.filters import gradients

WATERSHED_HALO = 5
_ABSENT, _LEVEL, _NORTH, _WEST, _EAST, _SOUTH = range(6)


def watershed_links(values: Array) -> tuple[Array, Array]:
    """Return the values unchanged, and the links of their basins."""
    down, across = gradients(values)
    return values, downhill_links((down**2 + across**2).sum(axis=0))


@kernel
def downhill_links(relief: Array) -> Array:
    """Join each pixel to its lowest lower neighbour, and level neighbours that both have none. NaN is nodata."""
    height, width = relief.shape
    padded = np.full((height + 2, width + 2), np.float32(np.nan), relief.dtype)
    directions = np.full((height + 1, width + 1), _ABSENT, np.uint8)
    links = np.empty((height, width), np.uint8)
    for y in range(height):
        for x in range(width):
            padded[y + 1, x + 1] = relief[y, x]
    for y in range(height):
        for x in range(width):
            lowest = padded[y + 1, x + 1]
            direction = _LEVEL if lowest == lowest else _ABSENT
            lowest, direction = _lower(lowest, direction, padded[y, x + 1], _NORTH)
            lowest, direction = _lower(lowest, direction, padded[y + 1, x], _WEST)
            lowest, direction = _lower(lowest, direction, padded[y + 1, x + 2], _EAST)
            directions[y, x] = _lower(lowest, direction, padded[y + 2, x + 1], _SOUTH)[1]
    for y in range(height):
        for x in range(width):
            direction, beside, below = directions[y, x], directions[y, x + 1], directions[y + 1, x]
            right = (direction == _EAST) | (beside == _WEST) | ((direction == _LEVEL) & (beside == _LEVEL))
            down = (direction == _SOUTH) | (below == _NORTH) | ((direction == _LEVEL) & (below == _LEVEL))
            links[y, x] = PRESENT * (direction != _ABSENT) | RIGHT * right | DOWN * down
    return links


@inline
def _lower(lowest: float, direction: int, other: float, other_direction: int) -> tuple[float, int]:
    return (other, other_direction) if other < lowest else (lowest, direction)
