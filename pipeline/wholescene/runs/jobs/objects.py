"""Each building or patch belongs to one tile, and the job has one table of them all."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from scipy import sparse

from wholescene.chunked.window import Window
from wholescene.io.grid import Grid
from wholescene.io.outputs.tables import read_table, with_own_columns, write_geopackage
from wholescene.io.vectors.features import apply_affine
from wholescene.kernels.jit import Array
from wholescene.runs.areas.maps import Maps
from wholescene.runs.single.folder import HIDDEN
from wholescene.stores import storage

CUT = "cut"
"""The column that marks the pieces of an object that is too large for one tile's margin."""
_TABLES = {"outline": "outlines", "building-shadows": "buildings", "change": "changes"}
_SUMMED, _GROUPED_BY = ("area_m2", "pixels"), ("date", "class", "change", "from", "to")
_AVERAGED = ("confidence", "outline_confidence", "height_m", "length_m")
_NUDGE = 0.0123
"""Pixels. It keeps a point off the edges between tiles, on which many polygons have their middle."""


@dataclass(frozen=True)
class Ownership:
    """Keeps the objects of the tile `own`. `tiles` are windows of `frame`; where they overlap, the later counts.

    A polygon up to `longest` pixels across is seen whole by every tile that it touches, and goes to one of them. Of a
    longer one, each keeps its piece.
    """

    frame: Grid
    tiles: Sequence[Window]
    own: int
    longest: float

    def of_table(self, table: Any) -> Any:
        if callable(table):
            return partial(self._of_batches, table)
        return self._kept(table) if isinstance(table, gpd.GeoDataFrame) else table

    def _of_batches(self, table: Any) -> Iterator[gpd.GeoDataFrame]:
        return map(self._kept, table())

    def _kept(self, table: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
        boxes = shapely.box(*np.array(self.tiles)[:, [1, 0, 3, 2]].T)
        ground, own = shapely.union_all(boxes), boxes[self.own].difference(shapely.union_all(boxes[self.own + 1 :]))
        shapes = apply_affine(table.geometry.to_numpy(), ~self.frame.to_map)
        shapes = shapely.make_valid(shapely.transform(shapes, partial(np.round, decimals=4)))
        points = shapely.point_on_surface(shapely.intersection(shapes, ground))
        is_nowhere = shapely.is_missing(points) | shapely.is_empty(points)
        is_own = shapely.intersects(own, shapely.transform(points, partial(np.add, _NUDGE)))
        left, top, right, bottom = shapely.bounds(shapes).T
        is_long = (np.maximum(right - left, bottom - top) > self.longest) & (shapely.area(shapes) > 0)
        is_cut = is_long & ~shapely.covers(own, shapes)
        pieces, sources = shapely.get_parts(shapely.intersection(shapes[is_cut], own), return_index=True)
        pieces, sources = pieces[has_area := shapely.area(pieces) > 0], np.flatnonzero(is_cut)[sources[has_area]]
        whole = np.flatnonzero(~is_cut & (is_own | is_nowhere))
        share = shapely.area(pieces) / shapely.area(shapes[sources])
        cut = _pieces_of(table.iloc[sources], apply_affine(pieces, self.frame.to_map), share)
        kept = pd.concat([table.iloc[whole], cut] if len(cut) else [table.iloc[whole]], ignore_index=True)
        return with_own_columns(kept, {CUT: np.arange(len(kept)) >= len(whole)}, "own_")


def _pieces_of(rows: gpd.GeoDataFrame, pieces: Array, share: Array) -> gpd.GeoDataFrame:
    """A piece keeps its row's type of geometry, since a GeoPackage's layer has one."""
    is_multiple = shapely.get_type_id(rows.geometry.to_numpy()) == shapely.GeometryType.MULTIPOLYGON
    pieces[is_multiple] = shapely.multipolygons(pieces[is_multiple, None])
    sizes = {
        name: (rows[name] * share).round(0 if name == "pixels" else 6).astype(rows[name].dtype)
        for name in _SUMMED
        if name in rows
    }
    return rows.assign(**sizes, **{rows.geometry.name: gpd.GeoSeries(pieces, rows.index, rows.crs)})


def write_object_tables(output: str, maps: Maps, methods: Mapping[str, str], own: Sequence[str]) -> list[str]:
    """Write one table of each step's objects, and return the files. One that is not the job's `own` is left alone."""
    files, kinds = [], [_TABLES.get(method) for method in methods.values()]
    for step, kind in zip(methods, kinds, strict=True):
        name = f"{kind}.gpkg" if kinds.count(kind) == 1 else f"{step}-{kind}.gpkg"
        parts = [
            (part.scene, part.epoch.date, f"{output}/{part.scene}/{step}/{kind}.gpkg")
            for part in maps.parts
            if kind and part.step == step and part.grid.is_georeferenced
        ]
        parts = [each for each in parts if storage.exists(each[2])]
        if parts and (name in own or not storage.exists(f"{output}/{name}")):
            with storage.new_file(f"{output}/{name}", f"{output}/{HIDDEN}") as path:
                write_geopackage(_joined(parts), path, layer=kind, as_multiple=True)
            files.append(name)
    return files


def _joined(parts: Sequence[tuple[str, str, str]]) -> Iterator[gpd.GeoDataFrame]:
    """Yield the tiles' whole objects, one tile at a time, and then those that are put together from pieces."""
    pieces, first = [], None
    for scene, date, file in parts:
        table: Any = read_table(file)
        table = table[~(table.geometry.isna() | table.is_empty)]
        table = table[table.status != "outside the scene"] if "status" in table else table
        is_cut = table.pop(CUT).to_numpy(bool) if CUT in table else np.zeros(len(table), bool)
        table = with_own_columns(
            table, {"scene": np.full(len(table), scene, object), "date": np.full(len(table), date, object)}, "own_"
        )
        table = table if first is None or not (first.crs and table.crs) else table.to_crs(first.crs)
        table = table if first is None else table.reindex(columns=first.columns)
        first = table[:0] if first is None else first
        pieces.append(table[is_cut])
        if not is_cut.all():
            yield table[~is_cut]
    yield _dissolve(pd.concat([each for each in pieces if len(each)] or pieces[:1], ignore_index=True))


def _dissolve(pieces: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    """Join the pieces of different tiles that meet along an edge. The largest gives its fields."""
    shapes, scenes = pieces.geometry.to_numpy(), pieces.scene.to_numpy()
    kinds = pieces.groupby([name for name in _GROUPED_BY if name in pieces], dropna=False).ngroup().to_numpy()
    first, second = shapely.STRtree(shapes).query(shapes, "intersects")
    is_joined = (scenes[first] != scenes[second]) & (kinds[first] == kinds[second])
    is_joined &= shapely.length(shapely.intersection(shapes[first], shapes[second])) > 0
    links = sparse.coo_array((np.ones(is_joined.sum()), (first[is_joined], second[is_joined])), (len(shapes),) * 2)
    members: dict[int, list[int]] = defaultdict(list)
    for index, label in enumerate(sparse.csgraph.connected_components(links, directed=False)[1]):
        members[label].append(index)
    areas: Array = shapely.area(shapes)
    united = pieces.iloc[[own[areas[own].argmax()] for own in members.values()]].reset_index(drop=True)
    united[pieces.geometry.name] = gpd.GeoSeries(
        [shapely.union_all(shapes[own]) for own in members.values()], crs=pieces.crs
    )
    for name in (each for each in (*_SUMMED, *_AVERAGED) if each in pieces and members):
        values = pieces[name].to_numpy()
        united[name] = [
            values[own].sum() if name in _SUMMED else _mean(values[own], areas[own]) for own in members.values()
        ]
    return united


def _mean(values: Array, weights: Array) -> float:
    known = ~pd.isna(values)
    return round(float(np.average(values[known], weights=weights[known])), 3) if known.any() else np.nan
