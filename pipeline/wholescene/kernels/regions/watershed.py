"""Watershed basins, as links from each pixel to its steepest way down the gradient's magnitude."""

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
    ways = np.full((height + 1, width + 1), _ABSENT, np.uint8)
    links = np.empty((height, width), np.uint8)
    for y in range(height):
        for x in range(width):
            padded[y + 1, x + 1] = relief[y, x]
    for y in range(height):
        for x in range(width):
            lowest = padded[y + 1, x + 1]
            way = _LEVEL if lowest == lowest else _ABSENT
            lowest, way = _lower(lowest, way, padded[y, x + 1], _NORTH)
            lowest, way = _lower(lowest, way, padded[y + 1, x], _WEST)
            lowest, way = _lower(lowest, way, padded[y + 1, x + 2], _EAST)
            ways[y, x] = _lower(lowest, way, padded[y + 2, x + 1], _SOUTH)[1]
    for y in range(height):
        for x in range(width):
            way, beside, below = ways[y, x], ways[y, x + 1], ways[y + 1, x]
            right = (way == _EAST) | (beside == _WEST) | ((way == _LEVEL) & (beside == _LEVEL))
            down = (way == _SOUTH) | (below == _NORTH) | ((way == _LEVEL) & (below == _LEVEL))
            links[y, x] = PRESENT * (way != _ABSENT) | RIGHT * right | DOWN * down
    return links


@inline
def _lower(lowest: float, way: int, other: float, other_way: int) -> tuple[float, int]:
    return (other, other_way) if other < lowest else (lowest, way)
