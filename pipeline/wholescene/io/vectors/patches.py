"""A label raster's patches as polygons."""

import geopandas as gpd
import numpy as np
import pandas as pd

from wholescene.chunked.raster import Raster
from wholescene.chunked.seams.merging import find_regions
from wholescene.io.grid import Grid
from wholescene.io.vectors.polygons import Polygons
from wholescene.kernels.jit import Array
from wholescene.kernels.regions.components import links_of
from wholescene.kernels.regions.region_graph import Rule


def label_patches(labels: Raster, grid: Grid) -> gpd.GeoDataFrame:
    """Return a polygon, with its `value`, for each connected patch of one value above zero in (1, y, x)."""
    regions = find_regions("Finding patches", _link_equal, labels, Rule(), halo=1)
    batches = Polygons.of(regions.ids()[0], regions.statistics(labels), grid, _value)()
    return pd.concat(list(batches), ignore_index=True).drop(columns="id")


def _link_equal(labels: Array) -> tuple[Array, Array]:
    plane = labels[0]
    return labels[:0], links_of(plane > 0, plane[:, 1:] == plane[:, :-1], plane[1:] == plane[:-1])


def _value(rows: Array) -> dict[str, Array]:
    return {"value": np.rint(rows[:, 1] / rows[:, 0]).astype(np.int64)}
