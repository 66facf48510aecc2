"""`sample`: random points for a person to check, stratified by the map's probability."""

from __future__ import annotations

from functools import partial
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
import xarray as xr

from wholescene.chunked.raster import Raster, Reader
from wholescene.chunked.scheduling.tasks import run_tasks
from wholescene.chunked.window import CHUNK, Window, cells
from wholescene.errors import InputError
from wholescene.evaluation.stratified import allocate
from wholescene.io.grid import Grid
from wholescene.io.imagery.warping import between_grids
from wholescene.io.outputs.tables import export_table
from wholescene.kernels.jit import Array
from wholescene.redaction import redact
from wholescene.runs.areas.answers import CLASSES_VERSION, MASK_VERSION, placeholder
from wholescene.runs.areas.maps import SceneMap, map_scenes
from wholescene.runs.areas.opening import open_maps
from wholescene.runs.areas.strata import Stratified, strata_of
from wholescene.stores import storage
from wholescene.typing import Location

MIN_POINTS, _MAX_POINTS = 20, 100_000
_UNITS = 64
"""The integer sampling weight of the smallest pixel, where scenes differ in pixel size."""


def sample(
    result: xr.Dataset | xr.DataArray | Location,
    layer: str | None = None,
    *,
    points: int = 300,
    seed: int = 0,
    date: str | None = None,
) -> gpd.GeoDataFrame:
    """Draw a stratified random sample of a map's pixels, for `estimate`.

    Parameters
    ----------
    result
        What a method returned, a run's or a job's folder, or any raster of classes.
    layer
        A mask such as ``"trees"``, a change such as ``"trees_change"``, a class map or one of its classes.
        In a job it may be ``STEP/LAYER``.
    points
        How many to draw. Four times as many halve the interval.
    seed
        Another seed draws other points.
    date
        Which of a job's dates, if it has several.

    Returns
    -------
    geopandas.GeoDataFrame
        Points in random order. Fill ``reference`` with what is really there: 1 or 0, and for a change 0 for none,
        1 for gain and 2 for loss; for a class map, the class's code or name.
        ``stratum``, ``weight`` (the m² that a point stands for) and the rest are the design.

    Examples
    --------
    >>> import wholescene as ws
    >>> points = ws.sample(ws.cover(ws.SyntheticTown(size=320).scene()), "trees", points=50)
    >>> len(points), round(points.weight.sum())
    (50, 9216)
    """
    if not MIN_POINTS <= points <= _MAX_POINTS or seed < 0:
        raise InputError(f"Give from {MIN_POINTS} to {_MAX_POINTS:,} points, and a seed of 0 or more.")
    maps = open_maps(result)
    if not (found := Stratified.of(maps, layer, date)).areas.any():
        raise InputError(f"{maps.name} has no data in '{found.name}', so there is nothing to sample.")
    if points < 2 * (strata := np.count_nonzero(found.areas)):
        raise InputError(f"'{found.name}' has {strata} classes, so give {2 * strata} points at the least.")
    return draw_points(found, points, seed)


def draw_points(found: Stratified, points: int, seed: int) -> gpd.GeoDataFrame:
    """Draw each point's rank among its stratum's pixels, and then read only the cells that hold one."""
    draw, counts, parts = np.random.default_rng(seed), np.concatenate(found.counts), found.parts
    owners = np.repeat(np.arange(len(parts)), [len(each) for each in found.counts])
    sizes = np.array([part.pixel_size**2 for part in parts])[owners]
    units = np.rint(sizes / sizes.min() * (_UNITS if np.ptp(sizes) else 1)).astype(np.int64)
    shares = allocate(found.areas, np.array(found.scheme.expected), counts.sum(axis=0), points)
    chosen = []
    for stratum in np.flatnonzero(shares):
        ends = np.cumsum(counts[:, stratum] * units)
        ranks = draw.choice(ends[-1], shares[stratum], replace=False)
        cell = np.searchsorted(ends, ranks, "right")
        within = counts[cell, stratum] - 1 - (ends[cell] - 1 - ranks) // units[cell]
        # Each stratum is spread evenly through the file, so that one who stops early has still sampled them all.
        turn = (np.arange(len(cell)) + draw.random(len(cell))) / len(cell)
        own = {"part": owners[cell], "cell": cell - np.searchsorted(owners, owners[cell]), "rank": within}
        chosen.append(pd.DataFrame(own | {"stratum": stratum, "turn": turn}))
    table = pd.concat(chosen).sort_values("turn", ignore_index=True)
    groups, places = dict(list(table.groupby("part"))), np.zeros((len(table), 2))
    items = [(parts[index], found.layer, own) for index, own in groups.items()]
    plane = Grid((1, 1), crs=parts[0].grid.map_crs)
    for (part, _, own), pixels in zip(items, map_scenes("Drawing points", _pixels, items), strict=True):
        places[own.index] = np.column_stack(between_grids(part.grid, plane, *(pixels.T[::-1] + 0.5)))
    strata = table.stratum.to_numpy()
    columns = {
        "point": np.arange(len(table)) + 1,
        "reference": pd.array([None] * len(table), "Int32"),
        "x": places[:, 0],
        "y": places[:, 1],
        "stratum": strata + 1,
        "weight": found.areas[strata] / shares[strata],
        "stratum_n": shares[strata],
        "layer": found.name,
        "date": found.date or None,
        "scene": [parts[index].scene for index in table.part],
        "map_id": f"{found.map_id}-v{CLASSES_VERSION if found.legend else MASK_VERSION}",
    }
    return gpd.GeoDataFrame(columns, geometry=shapely.points(places), crs=plane.crs)


def _pixels(part: SceneMap, layer: str, table: pd.DataFrame) -> Array:
    """Return the row and column of each point in the table."""
    windows = cells(part.grid.shape, CHUNK)
    strata, groups = strata_of(part, layer), list(table.reset_index(drop=True).groupby("cell"))
    items = [(windows[cell], own[["stratum", "rank"]].to_numpy()) for cell, own in groups]
    found = run_tasks("Drawing points", partial(_in_cell, strata), items, [strata], footprint=lambda item: item[0])
    return np.concatenate(found)[np.argsort(np.concatenate([own.index for _, own in groups]))]


def _in_cell(strata: Raster, reader: Reader, item: tuple[Window, Array]) -> Array:
    (window, wanted), places = item, np.zeros(len(item[1]), np.int64)
    values = reader.read(strata, window)
    for stratum in np.unique(wanted[:, 0]):
        own = wanted[:, 0] == stratum
        places[own] = np.flatnonzero(values == stratum)[wanted[own, 1]]
    return np.column_stack(np.divmod(places, window.shape[1])) + window[:2]


def check_points_file(output: Location, *, overwrite: bool) -> str:
    location = storage.absolute(output)
    if not location.lower().endswith((".gpkg", ".csv")):
        raise InputError(f"{redact(output)} must end in .gpkg or .csv.")
    if not overwrite and storage.exists(location):
        raise InputError(f"{redact(output)} exists, and may hold answers. Choose another name, or pass --overwrite.")
    return location


def write_points(points: gpd.GeoDataFrame, location: str) -> None:
    empty = placeholder(of_classes=points.map_id.iloc[0].endswith(f"-v{CLASSES_VERSION}"))
    points = points.assign(reference=points.reference.fillna(empty))
    is_table = location.lower().endswith(".csv")
    with storage.new_file(location, str(Path(location).parent)) as path:
        export_table(points.drop(columns="geometry") if is_table else points, path)
