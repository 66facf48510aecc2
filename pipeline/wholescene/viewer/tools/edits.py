"""Tables that are saved as they are changed, each as an ordinary GeoPackage."""

from collections import deque
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio
import shapely

from wholescene.errors import InputError
from wholescene.io.grid import Grid
from wholescene.io.outputs.tables import on_map, write_geopackage
from wholescene.io.vectors.attributes import nullable
from wholescene.io.vectors.features import in_pixels
from wholescene.io.vectors.reading import read_vectors
from wholescene.kernels.jit import Array
from wholescene.stores import storage

_VERSION_KEY, _VERSION = "wholescene_edits_version", "1"
_RUN_KEY = "wholescene_edits_of"
_UNDO_DEPTH = 200


class Edits:
    """In memory, geometries are in the grid's pixels. A table without rows has no file.

    `run` names the result that the rows refer to. `repair(name, table)` fixes rows that were edited in a GIS.
    """

    def __init__(
        self,
        folder: Path,
        grid: Grid,
        columns: Mapping[str, Sequence[str]],
        run: str = "none",
        repair: Callable[[str, gpd.GeoDataFrame], gpd.GeoDataFrame] = lambda name, table: table,
    ):
        self.folder, self.grid, self._columns, self._run, self._repair = folder, grid, columns, run, repair
        self._tables: dict[str, tuple[Any, gpd.GeoDataFrame]] = {}
        self._undo_stack: deque[dict[str, gpd.GeoDataFrame]] = deque(maxlen=_UNDO_DEPTH)

    def path(self, name: str) -> Path:
        return self.folder / f"{name}.gpkg"

    def __getitem__(self, name: str) -> gpd.GeoDataFrame:
        """Return a table. If a GIS or another viewer has changed it, reload it and clear the undo history."""
        if name not in self._tables or self._tables[name][0] != self._stamp(name):
            self._tables[name] = self._stamp(name), self._read(name)
            self._undo_stack.clear()
        return self._tables[name][1]

    @property
    def can_undo(self) -> bool:
        return bool(self._undo_stack)

    def change(self, **tables: gpd.GeoDataFrame) -> None:
        before = {name: self[name] for name in self._columns}
        tables = {name: table for name, table in tables.items() if len(table) or len(before[name])}
        self._write(tables)
        self._undo_stack.append({name: before[name] for name in tables})

    def extend(self, **tables: gpd.GeoDataFrame) -> None:
        """Add rows, without an undo step."""
        added = {name: [self[name], table] for name, table in tables.items() if len(table)}
        self._write({name: pd.concat([part for part in parts if len(part)]) for name, parts in added.items()})

    def undo(self) -> None:
        for name in self._columns:
            self[name]
        if self._undo_stack:
            self._write(self._undo_stack[-1])
            self._undo_stack.pop()

    def export(self, name: str, table: gpd.GeoDataFrame) -> Path:
        """Write a table whose geometries are in pixels. The write is atomic."""
        self._require_closed(name)
        self.folder.mkdir(parents=True, exist_ok=True)
        placed = on_map(pd.DataFrame(table.drop(columns="geometry")), shapes_of(table), self.grid)
        with storage.new_file(str(self.path(name)), str(self.folder)) as path:
            write_geopackage([placed], path, {_VERSION_KEY: _VERSION, _RUN_KEY: self._run})
        return self.path(name)

    def _write(self, tables: Mapping[str, gpd.GeoDataFrame]) -> None:
        for name in tables:
            self._require_closed(name)
        for name, table in tables.items():
            if len(table):
                self.export(name, table)
            else:
                self.path(name).unlink(missing_ok=True)
            self._tables[name] = self._stamp(name), table.reset_index(drop=True)

    def _require_closed(self, name: str) -> None:
        """SQLite would apply the other program's log to the new file."""
        if Path(f"{self.path(name)}-wal").exists():
            raise InputError(f"{self.path(name)} is open in another program. Close it there, and try again.")

    def _stamp(self, name: str) -> list[tuple[int, int]]:
        # A GIS keeps its latest changes in the second file while it has the table open.
        paths = self.path(name), Path(f"{self.path(name)}-wal")
        return [(path.stat().st_mtime_ns, path.stat().st_size) for path in paths if path.exists()]

    def _read(self, name: str) -> gpd.GeoDataFrame:
        path, columns = self.path(name), self._columns[name]
        if not path.exists():
            return gpd.GeoDataFrame(columns=[*columns, "geometry"])
        table = read_vectors(path, self.grid)
        stated = pyogrio.read_info(path)["dataset_metadata"] or {}
        if stated.get(_VERSION_KEY, _VERSION) != _VERSION:
            raise InputError(f"{path} was written by a later release. Upgrade wholescene.")
        if stated.get(_RUN_KEY, self._run) != self._run:
            raise InputError(f"{path} holds the edits of other outlines than these. Choose another --edits folder.")
        if missing := [column for column in columns if column not in table]:
            raise InputError(f"{path} has no field '{missing[0]}', so it is left alone. Choose another --edits folder.")
        return self._repair(name, in_pixel_table(table, self.grid))


def in_pixel_table(table: gpd.GeoDataFrame, grid: Grid) -> gpd.GeoDataFrame:
    return gpd.GeoDataFrame(pd.DataFrame(table.drop(columns=table.geometry.name)), geometry=in_pixels(table, grid))


def shapes_of(table: gpd.GeoDataFrame) -> Array:
    return np.asarray(table.geometry.to_numpy(), object)


def with_row(table: gpd.GeoDataFrame, shape: shapely.Geometry | None, **values: Any) -> gpd.GeoDataFrame:
    row = gpd.GeoDataFrame([values], geometry=gpd.GeoSeries([shape]))
    table = table.assign(**nullable(table.drop(columns=row.columns, errors="ignore")))
    return pd.concat([table, row], ignore_index=True) if len(table) else row
