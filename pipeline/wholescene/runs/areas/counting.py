"""Pixel counts of a few values, in an array or in the cells of a scene."""

import numpy as np

from wholescene.chunked.persistence.summary_files import Summary
from wholescene.chunked.raster import Raster
from wholescene.chunked.statistics.reductions import concatenate, reduce_cells
from wholescene.chunked.window import CHUNK, Window, cells
from wholescene.kernels.confusion import count_few_values
from wholescene.kernels.jit import Array

_FEW_VALUES = 24
"""Up to this many values, a comparison for each is faster than one `bincount`."""


def count_values(layer: Array, values: int) -> Array:
    """Return how many pixels of a uint8 array hold 0, 1 and so on."""
    if values > _FEW_VALUES:
        return np.bincount(layer.ravel(), minlength=values)[:values]
    return count_few_values(layer.ravel(), values)


def count_in_cells(layer: Raster, values: int) -> Array:
    """Return how many pixels hold 0, 1 and so on, as (cell, value), for cells of `CHUNK`."""
    windows = cells(layer.shape, CHUNK)
    return reduce_cells("Counting", _in_cell, layer, merge=concatenate, windows=windows, values=values)["counts"]


def _in_cell(window: Window, layer: Array, values: int) -> Summary:
    return {"counts": count_values(layer, values)[None]}
