"""Vector files in every format that GDAL reads, tables of coordinates, and GeoParquet."""

import logging
import os
import posixpath
import re
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio
import shapely
from pyogrio.errors import DataLayerError, DataSourceError

from wholescene.errors import InputError
from wholescene.io.grid import Grid
from wholescene.io.locations import existing_file, is_virtual
from wholescene.io.spectra.workbooks import read_sheets
from wholescene.io.text import LARGEST_TEXT, check_unpacked, decode, read_text, split_table, too_large
from wholescene.io.vectors import formats
from wholescene.io.vectors.attributes import as_texts, read_features, redecode_attributes
from wholescene.io.vectors.bulk import bounds_in, is_line_delimited, lines_near, read_parquet
from wholescene.io.vectors.formats import suffix_of, without_warnings
from wholescene.io.vectors.points import NoCoordinates, parse_points
from wholescene.io.vectors.roi import is_roi, parse_roi
from wholescene.kernels.jit import Array
from wholescene.redaction import redact
from wholescene.stores import storage

log = logging.getLogger(__name__)

_MANY_FEATURES = 20_000
"""A file with more covers far more than one scene."""
_SINGLE_FILES = (".gpkg", ".geojson", ".fgb", ".gml", ".mif", ".sqlite")
_INDEXED = (".gpkg", ".shp", ".fgb", ".gdb", ".sqlite", ".zip")
"""GDAL can fetch any of their features by its number."""
_JOINED = (".kml", ".kmz", ".gpx")
"""Formats whose layers are only folders or kinds of geometry, and so are read together."""


def read_vectors(source: Any, grid: Grid, *, only_near: bool = False) -> gpd.GeoDataFrame:
    """Read a vector file, or one layer of it as FILE#LAYER. `grid` places points given as columns and rows.

    With `only_near`, a file for a whole city or country gives only what lies about the grid, and says so in
    `attrs["is_part"]`.
    """
    if isinstance(source, gpd.GeoSeries):
        return gpd.GeoDataFrame(geometry=source).reset_index(drop=True)
    if isinstance(source, gpd.GeoDataFrame):
        return source.reset_index(drop=True)
    if isinstance(source, pd.DataFrame):
        points = parse_points(
            [list(map(str, source.columns)), *as_texts(source).to_numpy().tolist()], "The table", grid
        )
        own = [name for name in points.columns.drop("geometry") if name in source and len(points) == len(source)]
        return points.assign(**{name: source[name].array for name in own if source.columns.is_unique})
    location, layer = formats.split_layer(os.fspath(source))
    if what := formats.UNREADABLE.get(suffix_of(location)):
        raise InputError(f"{redact(location)} is {what}.")
    try:
        with without_warnings():
            features = _read(location, layer, grid, grid if only_near else None)
    except (DataSourceError, DataLayerError, zipfile.BadZipFile, UnicodeDecodeError) as error:
        if "SHAPE_RESTORE_SHX" in str(error):
            raise InputError(f"{redact(location)} has no .shx beside it. Copy all of the Shapefile's files.") from None
        raise InputError(
            redact(f"{location} cannot be read as a vector file ({str(error)[:150]}). Export it as a GeoPackage.")
        ) from None
    if suffix_of(location) in formats.DRAWINGS:
        features = _with_edges_joined(features)
        features = features.set_geometry(rings_as_polygons(features.geometry.to_numpy()), crs=features.crs)
    # GeoJSON that names no CRS is taken for degrees, which its coordinates may well not be.
    if features.crs and features.crs.is_geographic and np.abs(features.total_bounds).max() > 720:
        return features.set_crs(None, allow_override=True)
    return features


def scan_vectors(source: Any, grid: Grid) -> Iterator[gpd.GeoDataFrame]:
    """Yield in batches what lies about the grid, of a file with very many features. Any other source yields nothing."""
    if not isinstance(source, str | os.PathLike):
        return
    location, layer = formats.split_layer(os.fspath(source))
    if (suffix := suffix_of(location)) not in _INDEXED:
        return
    with without_warnings(), suppress(DataSourceError, DataLayerError):  # `read_vectors` explains those
        path = _readable(location, suffix)
        if layer is None and sum(bool(kind) for _, kind in pyogrio.list_layers(path)) > 1:
            return
        if (stated := pyogrio.read_info(path, layer=layer, force_feature_count=True))["features"] <= _MANY_FEATURES:
            return
        numbers = np.sort(pyogrio.read_bounds(path, layer=layer, bbox=bounds_in(grid, stated["crs"]))[0])
        for start in range(0, len(numbers), _MANY_FEATURES):
            batch = numbers[start : start + _MANY_FEATURES]
            features = read_features(path, layer=layer, fids=batch)
            yield redecode_attributes(features, redact(location)) if _lacks_code_page(location, suffix) else features


def _read(location: str, layer: str | None, grid: Grid, near: Grid | None) -> gpd.GeoDataFrame:
    name, suffix = redact(location), suffix_of(location)
    if formats.is_parquet(location):
        return _as_part(read_parquet(location, near))
    if parts := formats.listed_parts(location):
        return _as_part(pd.concat([_read(part, None, grid, near) for part in parts], ignore_index=True))
    if suffix == ".gz" and suffix_of(location[:-3]) == ".gpkg" and not is_virtual(location):
        return _read_layers(f"/vsigzip/{existing_file(location, 'file').absolute()}", layer, name, near)
    if suffix in (".gz", *formats.JSON_LINES) or (suffix == ".csv" and is_line_delimited(location)):
        content, is_json = lines_near(location, near)
        if is_json:
            return _as_part(_read_layers(content, None, name, None))
        return _as_part(parse_points(split_table(decode(content, name), name), name, grid))
    if suffix in formats.TABLES:
        text = read_text(location)
        return parse_roi(text, name, grid) if is_roi(text) else parse_points(split_table(text, name), name, grid)
    if suffix in formats.SHEETS:
        return _read_sheets(location, layer, grid)
    features = _read_layers(_readable(location, suffix), layer, name, near)
    return redecode_attributes(features, name) if _lacks_code_page(location, suffix) else features


def _read_sheets(location: str, layer: str | None, grid: Grid) -> gpd.GeoDataFrame:
    """Read the first sheet that holds features. Others may be notes or pivot tables."""
    sheets = read_sheets(location) if suffix_of(location) == ".xlsx" else _open_sheets(_readable(location, ".ods"))
    if layer not in (None, *sheets):
        raise InputError(f"{redact(location)} has the sheets {list(sheets)}. Choose one of them.")
    for title in [layer] if layer else sheets:
        with suppress(NoCoordinates):
            return parse_points(sheets[title], redact(location), grid)
    raise NoCoordinates.of(redact(location))


def _open_sheets(source: str | bytes) -> dict[str, list[list[str]]]:
    sheets = {}
    for title in pyogrio.list_layers(source)[:, 0]:
        sheet = pyogrio.read_dataframe(source, layer=title, read_geometry=False, HEADERS="FORCE", FIELD_TYPES="STRING")
        header = [re.sub(r"^Field\d+$", "", name) for name in sheet]
        sheets[title] = [header, *as_texts(sheet).to_numpy().tolist()]
    return sheets


def _as_part(features: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    features.attrs["is_part"] = True
    return features


def _with_edges_joined(features: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    """Join the lines of one CAD layer that form a ring into one feature. An exploded outline has a line per edge."""
    shapes = shapely.force_2d(features.geometry.to_numpy())
    is_open = (shapely.get_type_id(shapes) == shapely.GeometryType.LINESTRING) & ~shapely.is_closed(shapes)
    is_kept = np.ones(len(shapes), bool)
    layers = features["Layer"].to_numpy() if "Layer" in features else np.zeros(len(shapes))
    for layer in set(layers[is_open]):
        edges = np.flatnonzero(is_open & (layers == layer))
        tree, lines = shapely.STRtree(shapes[edges]), shapely.line_merge(shapely.multilinestrings(shapes[edges]))
        for ring in filter(shapely.is_ring, shapely.get_parts(lines)):
            members = edges[np.sort(tree.query(ring, predicate="covers"))]
            shapes[members[0]], is_kept[members[1:]] = ring, False
    return features.set_geometry(shapes, crs=features.crs)[is_kept].reset_index(drop=True)


def rings_as_polygons(shapes: Array) -> Array:
    """Turn closed lines into polygons. CAD, and the files exported from it, draw areas as closed lines."""
    shapes = np.array(shapes, object)
    for index in np.flatnonzero(np.isin(shapely.get_type_id(shapes), (1, 2, 5))):
        lines = shapely.get_parts(shapely.force_2d(shapes[index]))
        if not shapely.is_closed(lines).all():
            lines = shapely.get_parts(shapely.line_merge(shapely.multilinestrings(lines)))
        if len(lines) and (shapely.is_closed(lines) & (shapely.get_num_points(lines) > 3)).all():
            polygons = shapely.make_valid([shapely.Polygon(line.coords) for line in lines])
            shapes[index] = polygons[0] if len(lines) == 1 else shapely.build_area(shapely.union_all(lines))
    return shapes


def _lacks_code_page(location: str, suffix: str) -> bool:
    if suffix == ".zip" and not is_virtual(location):
        with zipfile.ZipFile(os.path.expanduser(location)) as archive:
            suffixes = set(map(suffix_of, archive.namelist()))
        return ".shp" in suffixes and ".cpg" not in suffixes
    if suffix != ".shp" or location.startswith("/vsi") or "?" in location:
        return False
    return not any(storage.exists(storage.absolute(location)[:-4] + ending) for ending in (".cpg", ".CPG"))


def _readable(location: str, suffix: str) -> str | bytes:
    """Return what GDAL can open: JSON as UTF-8, and a data set in whichever folder of its archive it lies."""
    if suffix in (".geojson", ".json"):
        return read_text(location).encode() or b"{}"
    if is_virtual(location):
        return storage.for_gdal(location)
    path = existing_file(location, "file").absolute()
    if suffix == ".kml" and path.stat().st_size > LARGEST_TEXT:
        raise too_large(location)
    if suffix in (".kmz", ".ods"):
        check_unpacked(path, location)
    if suffix != ".zip":
        return str(path)
    with zipfile.ZipFile(path) as archive:
        names = [name for name in archive.namelist() if "__MACOSX" not in name]
    folders = {posixpath.dirname(name) for name in names if suffix_of(name) in (".shp", ".tab", ".gdbtable")}
    found = sorted(folders or (name for name in names if suffix_of(name) in _SINGLE_FILES))
    if len(found) > 1 and "" not in found:
        raise InputError(f"{location} holds several data sets: {', '.join(found[:6])}. Unpack it, and give one.")
    if not folders and not (found and suffix_of(found[0]) in _INDEXED):
        check_unpacked(path, location)
    return f"/vsizip/{{{path}}}/{found[0] if found else ''}"


def _read_layers(source: str | bytes, layer: str | None, name: str, near: Grid | None) -> gpd.GeoDataFrame:
    layers = [each for each, kind in pyogrio.list_layers(source) if kind]
    if layer is None and layers == ["districts", "by_district"]:  # our own
        layer = layers[0]
    if (
        layer not in (None, *layers)
        or not layers
        or (layer is None and len(layers) > 1 and suffix_of(name) not in _JOINED)
    ):
        remedy = f"Choose one as '{name}#{layers[0]}'" if layers else "Give a file with geometries"
        raise InputError(f"{name} has the layers {layers}. {remedy}.")
    chosen = [layer] if layer else layers
    if len(chosen) > 1:
        parts = [read_features(source, layer=each) for each in chosen if each != "track_points"]
        return pd.concat([each for each in parts if len(each)] or parts[:1], ignore_index=True)
    options = {"layer": None if isinstance(source, bytes) and len(layers) == 1 else chosen[0]}
    if near and (stated := pyogrio.read_info(source, **options, force_feature_count=True))["features"] > _MANY_FEATURES:
        # A file that is wrong about its CRS, or states none, is read whole, so that its place can be worked out.
        features = read_features(source, **options, bbox=bounds_in(near, stated["crs"]))
        if len(features):
            return _as_part(features)
    return read_features(source, **options)
