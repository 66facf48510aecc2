"""The one reader of a user's classes, for samples and references: from features or a raster, on a scene's grid."""

from collections.abc import Sequence
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from wholescene.chunked.window import CELL
from wholescene.io.classes.features import class_field, class_texts, feature_classes
from wholescene.io.classes.names import ClassMapping
from wholescene.io.classes.rasters import ClassRaster, read_class_raster
from wholescene.io.grid import Grid
from wholescene.io.vectors.features import in_pixels, name_of, read_in_pixels, with_geometry
from wholescene.io.vectors.formats import is_vector
from wholescene.io.vectors.reading import scan_vectors
from wholescene.kernels.hashing import position_hash
from wholescene.kernels.jit import Array

_CELLS_PER_CLASS = 48
"""Of a file too large to hold, only the features in this many cells of each class are kept."""


def read_classes(
    source: Any,
    grid: Grid,
    what: str,
    field: str | None = None,
    classes: ClassMapping = None,
    *,
    unlabelled: Sequence[int] = (0,),
    thinned: bool = False,
) -> ClassRaster:
    """Return the classes of features or of a raster, in which the codes `unlabelled` are none unless they are named.

    Samples may be `thinned` by position, so that a cadastre needs no more memory than a few of its blocks.
    """
    name = name_of(source, what)
    if not is_vector(source):
        return read_class_raster(source, name, classes, grid=grid, unlabelled=unlabelled)
    if thinned and (kept := _thinned(source, grid, field, name)) is not None:
        source = kept
    features, shapes = with_geometry(*read_in_pixels(source, grid, name, areas=True, only_near=True), name)
    return feature_classes(features, shapes, grid, class_field(features, field, name), classes, name)


def _thinned(source: Any, grid: Grid, field: str | None, name: str) -> gpd.GeoDataFrame | None:
    """Choose each class's cells in one pass, and take all that touches them in another. A small file gives None."""
    chosen = None
    for batch in scan_vectors(source, grid):
        left, top, right, bottom = shapely.bounds(_boxes(batch, grid)).T
        is_inside = (right > 0) & (bottom > 0) & (left < grid.shape[1]) & (top < grid.shape[0])
        centres = np.array([top + bottom, left + right])[:, is_inside] / 2
        rows, columns = (centres.clip(0, np.subtract(grid.shape, 1)[:, None]) // CELL).astype(np.int64)
        texts = class_texts(batch[class_field(batch, field, name)]).to_numpy()[is_inside]
        own = pd.DataFrame({"text": texts, "row": rows, "column": columns, "key": position_hash(rows, columns)})
        chosen = pd.concat([chosen, own]).drop_duplicates().sort_values("key").groupby("text").head(_CELLS_PER_CLASS)
    if chosen is None or not len(chosen):
        return None
    top, left = chosen[["row", "column"]].drop_duplicates().to_numpy().T * CELL
    cells = shapely.STRtree(shapely.box(left, top, left + CELL, top + CELL))
    parts = (batch.iloc[np.unique(cells.query(_boxes(batch, grid))[0])] for batch in scan_vectors(source, grid))
    return pd.concat(list(parts), ignore_index=True)


def _boxes(features: gpd.GeoDataFrame, grid: Grid) -> Array:
    return in_pixels(gpd.GeoDataFrame(geometry=features.geometry.envelope), grid)
