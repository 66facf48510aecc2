"""Vector files in, and their geometries in a scene's pixel coordinates."""

import os
import posixpath
import zipfile
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio
import shapely
from pyogrio.errors import DataLayerError, DataSourceError
from rasterio.crs import CRS

from wholescene.chunked.persistence import storage
from wholescene.errors import InputError, OutsideScene
from wholescene.io.grid import Grid, crs_name, same_crs
from wholescene.io.locations import existing_file, is_virtual
from wholescene.io.text import read_text
from wholescene.io.vectors.code_pages import with_true_text
from wholescene.io.vectors.points import parse_points
from wholescene.io.vectors.roi import is_roi, parse_roi
from wholescene.kernels.jit import Array
from wholescene.redaction import redact

_TABLE_SUFFIXES = (".csv", ".tsv", ".txt")
_VECTOR_SUFFIXES = (
    *_TABLE_SUFFIXES,
    ".gpkg",
    ".geojson",
    ".json",
    ".shp",
    ".zip",
    ".kml",
    ".kmz",
    ".fgb",
    ".gml",
    ".gdb",
)


def is_vector(source: Any) -> bool:
    if isinstance(source, gpd.GeoDataFrame | gpd.GeoSeries):
        return True
    return isinstance(source, str | os.PathLike) and any(
        _suffix(part) in _VECTOR_SUFFIXES for part in (str(source), str(source).rpartition("#")[0])
    )


def name_of(source: Any, otherwise: str) -> str:
    """Name an input in a message."""
    return redact(source) if isinstance(source, str | os.PathLike) else otherwise


def read_vectors(source: Any, grid: Grid) -> gpd.GeoDataFrame:
    """Read a vector file, or one layer of it as FILE#LAYER. `grid` places points given as columns and rows."""
    if isinstance(source, gpd.GeoSeries):
        return gpd.GeoDataFrame(geometry=source).reset_index(drop=True)
    if isinstance(source, gpd.GeoDataFrame):
        return source.reset_index(drop=True)
    location, layer = os.fspath(source), None
    if "#" in location and not os.path.exists(location):
        location, _, layer = location.rpartition("#")
    name, suffix = redact(location), _suffix(location)
    if suffix in _TABLE_SUFFIXES:
        text = read_text(location)
        return (parse_roi if is_roi(text) else parse_points)(text, name, grid)
    try:
        features = _read_layers(_readable(location, suffix), layer, name, all_layers=suffix in (".kml", ".kmz"))
    except (DataSourceError, DataLayerError, zipfile.BadZipFile, UnicodeDecodeError) as error:
        raise InputError(
            redact(f"{location} cannot be read as a vector file ({str(error)[:150]}). Export it again.")
        ) from None
    if _lacks_code_page(location, suffix):
        features = with_true_text(features, name)
    # GeoJSON that names no CRS is taken for degrees, which its coordinates may well not be.
    if features.crs and features.crs.is_geographic and np.abs(features.total_bounds).max() > 720:
        return features.set_crs(None, allow_override=True)
    return features


def _suffix(location: str) -> str:
    return os.path.splitext(location.partition("?")[0] if is_virtual(location) else location)[1].lower()


def _lacks_code_page(location: str, suffix: str) -> bool:
    if suffix == ".zip" and not is_virtual(location):
        with zipfile.ZipFile(os.path.expanduser(location)) as archive:
            suffixes = set(map(_suffix, archive.namelist()))
        return ".shp" in suffixes and ".cpg" not in suffixes
    if suffix != ".shp" or location.startswith("/vsi") or "?" in location:
        return False
    return not any(storage.exists(storage.absolute(location)[:-4] + ending) for ending in (".cpg", ".CPG"))


def _readable(location: str, suffix: str) -> str | bytes:
    """Return what GDAL can open: JSON as UTF-8, and a Shapefile in whichever folder of its archive it lies."""
    if suffix in (".geojson", ".json"):
        return read_text(location).encode() or b"{}"
    if is_virtual(location):
        return location
    path = existing_file(location, "file").absolute()
    if suffix != ".zip":
        return str(path)
    with zipfile.ZipFile(path) as archive:
        folders = {
            posixpath.dirname(name)
            for name in archive.namelist()
            if name.lower().endswith(".shp") and "__MACOSX" not in name
        }
    return f"/vsizip/{{{path}}}/{folders.pop() if len(folders) == 1 else ''}"


def _read_layers(source: str | bytes, layer: str | None, name: str, *, all_layers: bool) -> gpd.GeoDataFrame:
    layers = [each for each, kind in pyogrio.list_layers(source) if kind]
    if layer not in (None, *layers) or not layers or (layer is None and len(layers) > 1 and not all_layers):
        remedy = f"Choose one as '{name}#{layers[0]}'" if layers else "Give a file with geometries"
        raise InputError(f"{name} has the layers {layers}. {remedy}.")
    if len(layers) == 1:
        return pyogrio.read_dataframe(source, layer=None if isinstance(source, bytes) else layers[0], on_invalid="fix")
    parts = [pyogrio.read_dataframe(source, layer=each, on_invalid="fix") for each in ([layer] if layer else layers)]
    return pd.concat(parts, ignore_index=True)


def field_named(features: gpd.GeoDataFrame, wanted: str) -> str | None:
    """Find a field in any letter case."""
    return next((name for name in features.columns if str(name).strip().lower() == wanted.strip().lower()), None)


def in_pixels(features: gpd.GeoDataFrame, grid: Grid) -> Array:
    """Return valid, flat geometries in (column, row). Features without a CRS are taken to be in the scene's."""
    geometries = features.geometry
    if features.crs is not None and not same_crs(CRS.from_user_input(features.crs), grid.map_crs):
        geometries = geometries.to_crs(grid.map_crs)
    flat = shapely.force_2d(geometries.to_numpy())
    # What lies beyond a projection's reach comes back with infinite coordinates.
    flat[~np.isfinite(shapely.bounds(flat)).all(axis=1) & ~shapely.is_empty(flat)] = None
    return shapely.make_valid(apply_affine(flat, ~grid.to_map))


def apply_affine(geometries: Array, transform: Any) -> Array:
    a, b, c, d, e, f = transform[:6]
    with np.errstate(invalid="ignore"):
        return shapely.transform(
            geometries, lambda xy: np.column_stack([a * xy[:, 0] + b * xy[:, 1] + c, d * xy[:, 0] + e * xy[:, 1] + f])
        )


def touching(geometries: Array, grid: Grid) -> Array:
    """Tell which geometries, in pixel coordinates, touch the scene."""
    return shapely.intersects(geometries, shapely.box(0, 0, grid.shape[1], grid.shape[0]))


def outside_error(name: str, features: gpd.GeoDataFrame, grid: Grid) -> InputError:
    """Explain why no feature touches the scene."""
    if not len(features) or shapely.is_empty(features.geometry.dropna().to_numpy()).all():
        return InputError(f"{name} has no geometries. Check that it was saved after editing.")
    swapped = features.set_geometry(features.geometry.transform(lambda xy: xy[:, ::-1]))
    if touching(in_pixels(swapped, grid), grid).any():
        cause = "Its x and y look swapped: put easting or longitude first."
    elif not grid.is_georeferenced:
        cause = "The scene has no georeferencing, so coordinates must be pixels: x the column and y the row."
    elif features.crs is None:
        cause = "It has no CRS, so it was read in the scene's. Use the scene's coordinates, or state its CRS."
    else:
        cause = "Check that its CRS is the true one, and that it is meant for this scene."
    crs = crs_name(features.crs and CRS.from_user_input(features.crs))
    return OutsideScene(
        f"{name} lies outside the scene: it spans {_span(features.total_bounds)} ({crs}) and the scene "
        f"{_span(grid.bounds())} ({crs_name(grid.map_crs)}). {cause}"
    )


def _span(bounds: Any) -> str:
    return ", ".join(f"{value:.8g}" for value in bounds)
