"""Drops small shadows. The smaller a shadow is, the higher the roof probability that its caster needs."""

import numpy as np

from wholescene.chunked.raster import Raster, map_windows
from wholescene.chunked.seams.merging import component_totals
from wholescene.chunked.window import CHUNK
from wholescene.io.scene import Scene
from wholescene.kernels.jit import Array
from wholescene.kernels.nodata import MASK_NODATA, as_mask
from wholescene.kernels.regions.components import count_by_label, sum_by_label

_ROOF_THRESHOLD_SCALE, _MAX_ROOF_THRESHOLD = 180, 80
"""A caster's roof probability, in percent, must reach min(scale / sqrt(its shadow's m²), maximum).
A car's shadow is small and a tower's large, so a large building is kept even if the network misses its roof."""


def without_small_components(
    mask: Raster, scene: Scene, square_metres: float, roof_probability: Raster | None = None
) -> Raster:
    """Drop shadows under `square_metres`, and those whose roof probability is too low for their size.

    `roof_probability` is each pixel's probability, in percent, of being cast by a roof.
    """
    if not square_metres and roof_probability is None:
        return mask
    totals = component_totals(mask, _measure, *([] if roof_probability is None else [roof_probability]), cell=CHUNK)
    kept = totals.paint(np.uint8, _is_kept, min_pixels=square_metres / scene.pixel_size**2, pixel_size=scene.pixel_size)
    return map_windows(_keep, mask, kept, dtype=np.uint8)


def _measure(labels: Array, count: int, *roof_probability: Array) -> Array:
    sums = (sum_by_label(labels, each[None], count) for each in roof_probability)
    return np.column_stack([count_by_label(labels, count), *sums])


def _is_kept(totals: Array, min_pixels: float, pixel_size: float) -> Array:
    pixels = totals[:, :1]
    threshold = np.minimum(_ROOF_THRESHOLD_SCALE / (np.sqrt(pixels) * pixel_size), _MAX_ROOF_THRESHOLD)
    return (pixels[:, 0] >= min_pixels) & (totals[:, 1:] >= threshold * pixels).all(axis=1)


def _keep(mask: Array, large: Array) -> Array:
    return as_mask(large, mask != MASK_NODATA)
