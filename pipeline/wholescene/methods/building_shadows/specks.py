"""Drops a mask's smallest components."""

import numpy as np

from wholescene.chunked.raster import Raster, map_windows
from wholescene.chunked.seams.merging import connected_components
from wholescene.io.scene import Scene
from wholescene.kernels.jit import Array
from wholescene.kernels.nodata import MASK_NODATA, as_mask
from wholescene.kernels.regions.components import count_by_label


def without_specks(mask: Raster, scene: Scene, square_metres: float) -> Raster:
    if not square_metres:
        return mask
    least_pixels = square_metres / scene.pixel_size**2
    sizes = connected_components(mask).totals("Measuring components", count_by_label)
    return map_windows(_keep, mask, sizes.paint(np.uint8, _at_least, least=least_pixels), dtype=np.uint8)


def _at_least(sizes: Array, least: float) -> Array:
    return sizes[:, 0] >= least


def _keep(mask: Array, large: Array) -> Array:
    return as_mask(large, mask != MASK_NODATA)
