"""Training samples, from polygons or a label raster, as labels on a scene's grid."""

from typing import Any

import numpy as np

from wholescene.chunked.persistence.storage import Summary
from wholescene.chunked.raster import Raster, map_windows
from wholescene.chunked.statistics.reductions import concatenate, reduce_cells
from wholescene.chunked.window import Window, cells
from wholescene.errors import InputError, OutsideScene
from wholescene.io.grid import Grid
from wholescene.io.imagery.layers import layer_on
from wholescene.io.vectors.burned import Burned, bounding_window
from wholescene.io.vectors.features import (
    field_named,
    in_pixels,
    is_vector,
    name_of,
    outside_error,
    read_vectors,
    touching,
)
from wholescene.kernels.jit import Array
from wholescene.kernels.nodata import MASK_NODATA

CLASSES = {"vegetation": 1, "shadow": 2, "other": 3, "water": 4, "trees": 5, "buildings": 6}
_OTHER_SPELLINGS = {"shadows": CLASSES["shadow"], "tree": CLASSES["trees"], "building": CLASSES["buildings"]}
_LEGEND = "1 vegetation, 2 shadow, 3 other, 4 water, 5 trees, 6 buildings, 0 unlabelled"
_NAMES = "vegetation, trees, buildings, water, shadow or other"


def read_samples(samples: Any, grid: Grid) -> tuple[Raster, list[Window]]:
    """Return labels on `grid`, and windows that hold them all and do not overlap."""
    name = name_of(samples, "The samples")
    if is_vector(samples):
        burned = _from_polygons(samples, name, grid)
        return burned, _windows_under(burned)
    labels = map_windows(_as_labels, layer_on(grid, samples, name), dtype=np.uint8, name=name)
    found = reduce_cells("Finding samples", _labelled_cell, labels, merge=concatenate)["cells"]
    if not len(found):
        raise OutsideScene(f"{name} labels no pixel of the scene. Check that it covers the scene and holds {_LEGEND}.")
    return labels, [Window(*cell) for cell in found.tolist()]


def _windows_under(burned: Burned) -> list[Window]:
    """Cut each cell down to its polygons, so that a dab costs little."""
    near = ((cell, burned.geometries[burned.near(cell)]) for cell in cells(burned.shape))
    windows = (bounding_window(shapes).grow(1).clip(cell) for cell, shapes in near if len(shapes))
    return [window for window in windows if not window.is_empty]


def _from_polygons(samples: Any, name: str, grid: Grid) -> Burned:
    features = read_vectors(samples, grid)
    shapes = in_pixels(features, grid)
    if not touching(shapes, grid).any():
        raise outside_error(name, features, grid)
    field = field_named(features, "class") or field_named(features, "name")
    if field is None:
        fields = [column for column in features.columns if column != features.geometry.name]
        raise InputError(f"{name} has no field 'class', only {fields}. Add one that says {_NAMES}.")
    spellings = (
        CLASSES | _OTHER_SPELLINGS | {text: code for code in CLASSES.values() for text in (f"{code}", f"{code}.0")}
    )
    named = [str(value).strip() for value in features[field]]
    if unknown := sorted({value for value in named if value.lower() not in spellings}):
        raise InputError(f"{name} has the classes {unknown[:8]} in its field '{field}'. Rename them to {_NAMES}.")
    return Burned(grid.shape, shapes, np.array([spellings[value.lower()] for value in named]))


def _as_labels(values: Array, name: str) -> Array:
    labels = np.where(np.isnan(values[0]) | (values[0] == MASK_NODATA), 0, values[0])
    if len(unknown := labels[~np.isin(labels, (0, *CLASSES.values()))]):
        raise InputError(
            f"{name} holds the value {unknown[0]:g}, but a label raster holds only {_LEGEND}. Reclassify it."
        )
    return labels


def _labelled_cell(window: Window, labels: Array) -> Summary:
    return {"cells": np.array([window] if labels.any() else [], np.int64).reshape(-1, 4)}
