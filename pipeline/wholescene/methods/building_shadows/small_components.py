"""Drops the shadows that are too small, or too small for a caster that is so unlike a roof."""

import numpy as np

from wholescene.chunked.raster import Raster, map_windows
from wholescene.chunked.seams.merging import component_totals
from wholescene.chunked.window import CHUNK
from wholescene.io.scene import Scene
from wholescene.kernels.jit import Array
from wholescene.kernels.nodata import MASK_NODATA, as_mask
from wholescene.kernels.regions.components import count_by_label, sum_by_label

_ROOF_DEMAND, _MOST_DEMANDED = 180, 80
"""A shadow's caster must be a roof by this many percent over the root of its m², or by the second number at most.
A car's shadow is small and a tower's large, so a roof that the network does not know still counts where it matters."""


def without_small_components(mask: Raster, scene: Scene, square_metres: float, roofed: Raster | None = None) -> Raster:
    """`roofed` is each pixel's percent of being cast by a roof."""
    if not square_metres and roofed is None:
        return mask
    totals = component_totals(mask, _measure, *([] if roofed is None else [roofed]), cell=CHUNK)
    kept = totals.paint(np.uint8, _is_kept, least=square_metres / scene.pixel_size**2, pixel_size=scene.pixel_size)
    return map_windows(_keep, mask, kept, dtype=np.uint8)


def _measure(labels: Array, count: int, *roofed: Array) -> Array:
    sums = (sum_by_label(labels, each[None], count) for each in roofed)
    return np.column_stack([count_by_label(labels, count), *sums])


def _is_kept(totals: Array, least: float, pixel_size: float) -> Array:
    pixels = totals[:, :1]
    demanded = np.minimum(_ROOF_DEMAND / (np.sqrt(pixels) * pixel_size), _MOST_DEMANDED)
    return (pixels[:, 0] >= least) & (totals[:, 1:] >= demanded * pixels).all(axis=1)


def _keep(mask: Array, large: Array) -> Array:
    return as_mask(large, mask != MASK_NODATA)
