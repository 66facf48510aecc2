"""Watershed basins, as links from each pixel to its steepest way down the gradient's magnitude."""

import numpy as np

from wholescene.kernels.jit import Array, kernel
from wholescene.kernels.regions.components import DOWN, PRESENT, RIGHT
from wholescene.kernels.spatial.filters import gradients

WATERSHED_HALO = 5


def watershed_links(values: Array) -> tuple[Array, Array]:
    """Return the values unchanged, and the links of their basins."""
    down, across = gradients(values)
    return values, downhill_links((down**2 + across**2).sum(axis=0))


@kernel
def downhill_links(relief: Array) -> Array:
    """Join each pixel to its lowest lower neighbour, and level neighbours that both have none. NaN is nodata."""
    height, width = relief.shape
    links, level = np.zeros((height, width), np.uint8), np.zeros((height, width), np.bool_)
    for y in range(height):
        for x in range(width):
            lowest, to_y, to_x = relief[y, x], y, x
            if lowest != lowest:
                continue
            links[y, x] |= PRESENT
            for v, u in ((y - 1, x), (y, x - 1), (y, x + 1), (y + 1, x)):
                if 0 <= v < height and 0 <= u < width and relief[v, u] < lowest:
                    lowest, to_y, to_x = relief[v, u], v, u
            if to_y != y or to_x != x:
                links[min(y, to_y), min(x, to_x)] |= DOWN if to_y != y else RIGHT
                continue
            level[y, x] = True
            if x and level[y, x - 1]:
                links[y, x - 1] |= RIGHT
            if y and level[y - 1, x]:
                links[y - 1, x] |= DOWN
    return links
