"""Pixel counts of a few values, in polygons or in the cells of a scene."""

from collections.abc import Sequence

import numpy as np
import shapely

from wholescene.chunked.persistence.storage import Summary
from wholescene.chunked.raster import Raster
from wholescene.chunked.statistics.reductions import concatenate, reduce_cells
from wholescene.chunked.window import CHUNK, Window, cells
from wholescene.io.vectors.burned import Burned, bounding_window, burn
from wholescene.kernels.jit import Array
from wholescene.kernels.nodata import MASK_NODATA

_FEW_VALUES = 24
"""So many comparisons are faster than one `bincount`."""
_DETAILED = 1000
"""Vertices. A boundary with more is cut to each cell before it is rasterised."""


def count_values(layer: Array, values: int) -> Array:
    """Return how many pixels of a uint8 array hold 0, 1 and so on."""
    if values > _FEW_VALUES:
        return np.bincount(layer.ravel(), minlength=values)[:values]
    return np.array([np.count_nonzero(layer == value) for value in range(values)], np.int64)


def count_in_cells(layer: Raster, values: int) -> Array:
    """Return how many pixels hold 0, 1 and so on, as (cell, value), for cells of `CHUNK`."""
    windows = cells(layer.shape, CHUNK)
    return reduce_cells("Counting", _in_cell, layer, merge=concatenate, windows=windows, values=values)["counts"]


def _in_cell(window: Window, layer: Array, values: int) -> Summary:
    return {"counts": count_values(layer, values)[None]}


def count_in_polygons(layers: Sequence[Raster], polygons: Array, values: int) -> Array:
    """Return such counts as (polygon, layer, value). The polygons are in pixel coordinates, and may overlap."""
    shapes = Burned(layers[0].shape, polygons, np.arange(len(polygons)))
    totals = np.zeros((len(polygons), len(layers), values), np.int64)
    if windows := [cell for cell in cells(shapes.shape, CHUNK) if len(shapes.near(cell))]:
        options = {"merge": concatenate, "windows": windows, "shapes": shapes, "values": values}
        found = reduce_cells("Measuring districts", _in_polygons, *layers, **options)  # type: ignore[arg-type]
        np.add.at(totals, found["numbers"], found["counts"])
    return totals


def _in_polygons(window: Window, *layers: Array, shapes: Burned, values: int) -> Summary:
    numbers = shapes.near(window)
    counts = np.zeros((len(numbers), len(layers), values), np.int64)
    for own, shape in zip(counts, shapes.geometries[numbers], strict=True):
        if (part := bounding_window([shape]).clip(window)).is_empty:
            continue
        if shapely.get_num_coordinates(shape) > _DETAILED:
            shape = shapely.clip_by_rect(shape, part.left - 1, part.top - 1, part.right + 1, part.bottom + 1)
        outside = (burn([shape], [1], part, np.uint8) == 0) * np.uint8(MASK_NODATA)
        for row, layer in zip(own, layers, strict=True):
            inside = layer[part.within(window)] | outside
            row[:] = count_values(inside, values)
    return {"numbers": numbers, "counts": counts}
