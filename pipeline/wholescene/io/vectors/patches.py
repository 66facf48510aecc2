"""A label raster's patches as polygons."""

import geopandas as gpd
import numpy as np
import pandas as pd

from wholescene.chunked.raster import Raster
from wholescene.chunked.seams.merging import connected_labels
from wholescene.io.grid import Grid
from wholescene.io.vectors.polygons import Polygons
from wholescene.kernels.jit import Array


def label_patches(labels: Raster, grid: Grid) -> gpd.GeoDataFrame:
    """Return a polygon, with its `value`, for each connected patch of one value above zero in (1, y, x)."""
    regions = connected_labels(labels)
    batches = Polygons.of(regions.ids()[0], regions.statistics(labels), grid, _value)()
    return pd.concat(list(batches), ignore_index=True).drop(columns="id")


def _value(rows: Array) -> dict[str, Array]:
    return {"value": np.rint(rows[:, 1] / rows[:, 0]).astype(np.int64)}
