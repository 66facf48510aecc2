"""Tables that go with a result's layers: GeoPackage for those with geometries, CSV for the rest, JSON for a model."""

import errno
import io
import json
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio
import shapely
import xarray as xr
from pyogrio.errors import DataLayerError, DataSourceError

from wholescene.errors import InputError
from wholescene.io.classes.legend import Legend
from wholescene.io.coordinates import grid_of
from wholescene.io.formats.axes import with_y_and_x
from wholescene.io.grid import Grid
from wholescene.io.outputs.attachments import Attachments
from wholescene.io.vectors.attributes import read_features
from wholescene.io.vectors.features import apply_affine
from wholescene.io.vectors.formats import without_warnings
from wholescene.kernels.jit import Array
from wholescene.stores import storage


class Layers(dict[str, gpd.GeoDataFrame]):
    """The tables of one GeoPackage."""


_FORMULA = re.compile(r"[=@\t\r]|[+-](?![\d.,]+\Z)")


def table(result: xr.Dataset, name: str) -> pd.DataFrame:
    """Return one of a result's tables, such as ``"detections"`` or ``"outlines"``, as a (Geo)DataFrame.

    Returns
    -------
    pandas.DataFrame or geopandas.GeoDataFrame
        A copy in memory, with any geometries in the scene's CRS.

    Examples
    --------
    >>> import wholescene as ws
    >>> town = ws.SyntheticTown(size=320)
    >>> ws.table(ws.outline(town.scene(), town.strokes()[:2]), "outlines").status.tolist()
    ['ok', 'ok']
    """
    tables = tables_of(result)
    if name not in tables:
        remedy = ""
        if Attachments.of(result).scene is None:
            remedy = " xarray drops them when it masks, clips or reprojects: take them from what the method returned."
        elif "vectors" in result.attrs.get("settings", ()):
            remedy = " For a layer's polygons, call its method with vectors=True."
        raise InputError(f"The result has no table '{name}'. Its tables are: {', '.join(tables) or 'none'}.{remedy}")
    return pd.concat(list(tables[name]()), ignore_index=True) if callable(tables[name]) else tables[name].copy()


def tables_of(result: xr.Dataset) -> dict[str, Any]:
    """Return a result's tables. Those of a slice keep the features that touch it."""
    if not isinstance(result, xr.Dataset):
        raise InputError("Tables belong to what a method returned. Read a saved run's with geopandas.read_file.")
    result, attached = with_y_and_x(result), Attachments.of(result)
    tables = dict(attached.tables)
    if not (tables and attached.scene) or (result.sizes.get("y"), result.sizes.get("x")) == attached.scene.grid.shape:
        return tables
    grid = grid_of(next(iter(result.data_vars.values())))
    extent = apply_affine(shapely.box(0, 0, *grid.shape[::-1]), grid.to_map)
    return {name: _within(content, extent) for name, content in tables.items()}


def _within(content: Any, extent: shapely.Polygon) -> Any:
    if callable(content):
        return lambda: (_within(batch, extent) for batch in content())
    if isinstance(content, gpd.GeoDataFrame):
        return content[content.intersects(extent) & ~content.touches(extent)].reset_index(drop=True)
    return content


def outdated_polygons(result: xr.Dataset, counts: Mapping[str, Array], grid: Grid) -> list[str]:
    """Name the layers whose polygons no longer cover as many pixels as they have. `counts` are by value or class."""
    extent, tables = apply_affine(shapely.box(0, 0, *grid.shape[::-1]), grid.to_map), tables_of(result)
    pixel_area, traced = abs(grid.to_map.determinant), Attachments.of(result).traced

    def is_current(name: str) -> bool:
        legend = Legend.in_attributes(result[name].attrs)
        counted = pd.Series(counts[name], legend.codes) if legend else pd.Series(counts[name][1], [1])
        for batch in tables[name]():
            pixels = pd.Series(shapely.area(shapely.intersection(batch.geometry.array, extent)) / pixel_area)
            codes = np.broadcast_to(batch.get("code", 1), len(batch))
            counted = counted.sub(pixels.groupby(codes).sum(), fill_value=0)
        return bool(counted.abs().max() < 0.5)

    touched = [name for name in traced if name in counts and getattr(result[name].data, "name", "") != traced[name]]
    return [name for name in touched if not is_current(name)]


def file_name(name: str, content: Any) -> str:
    if type(content) is dict:
        return f"{name}.json"
    return f"{name}.gpkg" if callable(content) or isinstance(content, gpd.GeoDataFrame) else f"{name}.csv"


def on_map(columns: Any, geometries: Array, grid: Grid) -> gpd.GeoDataFrame:
    """Make a table of geometries that are in a grid's pixel coordinates."""
    return gpd.GeoDataFrame(columns, geometry=apply_affine(geometries, grid.to_map), crs=grid.map_crs)


def with_own_columns(features: pd.DataFrame, own: dict[str, Array], prefix: str) -> Any:
    """Add columns to a user's features. Existing columns of the same names get the `prefix`."""
    taken = {str(name).lower() for name in features.columns} | set(own)

    def free(name: str) -> str:
        return free(prefix + name) if name.lower() in taken else name

    return features.rename(columns=lambda name: free(name) if str(name).lower() in own else name).assign(**own)


def read_table(location: str, layer: str | None = None) -> pd.DataFrame:
    """Read what `export_table` wrote, from a disk or a bucket."""
    source: Any = storage.read_bytes(location) if storage.is_remote(location) else location
    if location.endswith(".csv"):
        return pd.read_csv(io.BytesIO(source) if isinstance(source, bytes) else source, encoding="utf-8-sig")
    with without_warnings():
        return read_features(source, layer=layer or 0)


def export_table(content: Any, path: Path) -> None:
    if path.suffix.lower() == ".csv":
        write_csv(content, path)
    elif path.suffix.lower() == ".json":
        path.write_text(json.dumps(content, separators=(",", ":")))
    else:
        try:
            for name, layer in (content if isinstance(content, Layers) else {path.stem: content}).items():
                write_geopackage(layer() if callable(layer) else [layer], path, layer=name)
        except (DataSourceError, DataLayerError) as error:
            if not re.search("full|space|I/O", str(error)):
                raise
            raise OSError(errno.ENOSPC, f"{path.name} could not be written: {error}") from None


def write_geopackage(
    batches: Iterable[gpd.GeoDataFrame],
    path: Path,
    metadata: dict[str, str] | None = None,
    layer: str | None = None,
    *,
    as_multiple: bool = False,
) -> None:
    """Write batches of features as one layer. `as_multiple` is for batches that mix polygons and multipolygons."""
    for number, batch in enumerate(batches):
        # GeoPackage keeps these two names for itself, and knows no letter case.
        taken, renamed = {"fid", "geom"}, {}
        for column in batch.columns.drop(batch.geometry.name):
            renamed[column] = str(column)
            while renamed[column].lower() in taken:
                renamed[column] += "_"
            taken.add(renamed[column].lower())
        with without_warnings():
            pyogrio.write_dataframe(
                batch.rename(columns=renamed),
                path,
                layer=layer or path.stem,
                append=number > 0,
                promote_to_multi=as_multiple or None,
                dataset_options={"VERSION": "1.2"},
                dataset_metadata=metadata,
            )


def write_csv(content: pd.DataFrame, path: Path) -> None:
    """Write UTF-8 that spreadsheets recognise, and in which no text can become a formula."""
    safe = content.rename(columns=_as_text)
    for index in np.flatnonzero([dtype.kind == "O" for dtype in safe.dtypes]):
        safe.isetitem(index, pd.Series(map(_as_text, safe.iloc[:, index]), safe.index, object))
    safe.to_csv(path, index=False, encoding="utf-8-sig")


def _as_text(value: Any) -> Any:
    return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) else value
