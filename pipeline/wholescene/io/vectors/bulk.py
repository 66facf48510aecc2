"""Footprints as they are published for whole countries, of which only those near a scene are kept."""

import gzip
import json
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from itertools import chain
from typing import IO, Any

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import shapely

from wholescene.errors import InputError
from wholescene.io.grid import WGS84, Grid
from wholescene.io.text import LARGEST_TEXT, MAX_ROWS, too_large
from wholescene.redaction import redact
from wholescene.stores import storage

Box = tuple[float, float, float, float]

_NUMBER = rb"(-?\d+(?:\.\d*)?(?:[eE][-+]?\d+)?)"
_GEOMETRY_START = rb'(?i:(?:point|string|polygon)[ zm]*\([( ]*|coordinates"+ ?:[ \[]+)'
_FIRST_VERTEX = re.compile(rb"%s%s(?: |, ?)%s" % (_GEOMETRY_START, _NUMBER, _NUMBER))
"""Of a geometry in WKT or GeoJSON. Other fields may hold numbers in brackets too."""
_MARGIN_METRES = 1500
"""A footprint is placed by its first vertex, so the margin is about the size of the largest building."""
_FAR_ROWS_KEPT = 3
"""Rows to keep if none is near the scene, to show where the file lies."""
_OPEN_BUILDINGS = b"latitude,longitude,area_in_meters,confidence,geometry,full_plus_code\n"
"""The columns of Google's files, some of which have no header."""


def bounds_in(grid: Grid, crs: Any, metres: float = 0) -> Box:
    """Return a scene's bounds with a margin, in a file's CRS. Across the antimeridian they span all longitudes."""
    margin = metres / (grid.pixel_size() or 0.3) * abs(grid.to_map.determinant) ** 0.5
    west, south, east, north = np.add(grid.bounds(), np.multiply([-1, -1, 1, 1], margin))
    if crs and grid.centre_in_degrees():
        transformer = pyproj.Transformer.from_crs(grid.map_crs, crs, always_xy=True)
        west, south, east, north = transformer.transform_bounds(west, south, east, north)
    return (west, south, east, north) if west <= east else (-180, south, 180, north)


@contextmanager
def _opened(location: str) -> Iterator[IO[bytes]]:
    system, path = storage.filesystem(storage.absolute(location))
    try:
        with system.open(path) as file:
            is_gzipped = file.read(2) == b"\x1f\x8b"
            file.seek(0)
            yield gzip.GzipFile(fileobj=file) if is_gzipped else file  # type: ignore[misc]
    except FileNotFoundError:
        raise InputError(f"{redact(location)}: there is no such file. Check the path.") from None
    except (EOFError, gzip.BadGzipFile):
        raise InputError(f"{redact(location)} is cut short or damaged. Download it again.") from None


def is_line_delimited(location: str) -> bool:
    """Tell whether a file has one footprint to a line: gzipped, as JSON, or with Google's columns."""
    with _opened(location) as file:
        first = file.readline(4096)
        return isinstance(file, gzip.GzipFile) or b"area_in_meters" in first or _is_json(first) or _lacks_header(first)


def _is_json(line: bytes) -> bool:
    return line.lstrip(b"\x1e\xef\xbb\xbf ").startswith(b"{")


def _lacks_header(line: bytes) -> bool:
    return bool(re.match(rb'(-?[\d.]+,){4}"(MULTI)?POLYGON', line))


def lines_near(location: str, grid: Grid | None) -> tuple[bytes, bool]:
    """Return a file's header and the lines near a scene, or all without one; and whether they are JSON."""
    boxes = [bounds_in(grid, crs, _MARGIN_METRES) for crs in (WGS84, None)] if grid else []
    with _opened(location) as file:
        lines = iter(partial(file.readline, LARGEST_TEXT + 1), b"")
        first = next(lines, b"")
        is_json = _is_json(first)
        if is_document := is_json and (b"FeatureCollection" in first[:200] or not first.rstrip().endswith(b"}")):
            boxes = []  # one document, however it is broken into lines
        header = b"" if is_json else _OPEN_BUILDINGS if _lacks_header(first) else first
        near, far, count = bytearray(), list[bytes](), 0
        for line in chain([first] if header is not first else [], lines):
            if boxes and (corner := _FIRST_VERTEX.search(line, max(line.find(b'coordinates"'), 0))):
                x, y = float(corner[1]), float(corner[2])
                if not any(west <= x <= east and south <= y <= north for west, south, east, north in boxes):
                    if len(far) < _FAR_ROWS_KEPT:
                        far.append(line)
                    continue
            near += line
            if len(header) + len(near) > LARGEST_TEXT or (not is_json and (count := count + 1) > MAX_ROWS):
                what = f"What lies about the scene in {redact(location)}" if boxes else f"Unpacked, {redact(location)}"
                raise too_large(what, f"{LARGEST_TEXT // 2**20} MB or {MAX_ROWS:,} rows")
    content = header + (near or b"".join(far))
    return _as_collection(content) if is_json and not is_document and b'"Feature"' in first else content, is_json


def _as_collection(lines: bytes) -> bytes:
    """Join GeoJSON lines into a FeatureCollection, since GDAL's reader of lines always parses date-like text."""
    features = filter(None, (line.strip(b"\x1e\xef\xbb\xbf \t") for line in lines.splitlines()))
    return b'{"type": "FeatureCollection", "features": [%s]}' % b",".join(features)


def read_parquet(location: str, grid: Grid | None) -> gpd.GeoDataFrame:
    """Read GeoParquet batch by batch. Where it has each row's bounds, far parts of it are not even fetched."""
    try:
        import pyarrow as arrow
        import pyarrow.dataset as datasets
    except ImportError:
        raise InputError(
            f"{redact(location)} is GeoParquet, which needs pyarrow. Install wholescene's extra 'parquet', "
            "or convert it to a GeoPackage."
        ) from None
    system, path = storage.filesystem(storage.absolute(location))
    try:
        own = {"filesystem": system.system} if storage.is_remote(location) else {}
        dataset = datasets.dataset(path, format="parquet", exclude_invalid_files=os.path.isdir(location), **own)
        column, crs, encoding = _geometry_column(dataset.schema, redact(location))
        box, near = bounds_in(grid, crs) if grid else None, None
        if (
            box
            and "bbox" in dataset.schema.names
            and {"xmin", "ymin"} <= {each.name for each in dataset.schema.field("bbox").type}
        ):
            west, south, east, north = (datasets.field("bbox", each) for each in ("xmin", "ymin", "xmax", "ymax"))
            near = (west <= box[2]) & (east >= box[0]) & (south <= box[3]) & (north >= box[1])
        parts = [
            _features(batch, column, crs, encoding, box) for batch in dataset.to_batches(filter=near) if len(batch)
        ]
        if not sum(map(len, parts)):
            parts = [_features(dataset.head(_FAR_ROWS_KEPT), column, crs, encoding, None)]
    except FileNotFoundError:
        raise InputError(f"{redact(location)}: there is no such file. Check the path.") from None
    except arrow.ArrowException as error:
        raise InputError(
            redact(f"{location} cannot be read as GeoParquet ({str(error)[:150]}). Download it again.")
        ) from None
    return pd.concat(parts, ignore_index=True)


def _geometry_column(schema: Any, name: str) -> tuple[str, Any, str]:
    stated = json.loads((schema.metadata or {}).get(b"geo", "{}"))
    if (column := stated.get("primary_column", "geometry")) not in schema.names:
        raise InputError(f"{name} is Parquet without a column of geometries. Give GeoParquet, or a GeoPackage.")
    described = stated.get("columns", {}).get(column, {})
    crs = described.get("crs", "OGC:CRS84" if stated else None)
    return column, crs and pyproj.CRS.from_user_input(crs), described.get("encoding", "WKB")


def _features(batch: Any, column: str, crs: Any, encoding: str, box: Box | None) -> gpd.GeoDataFrame:
    import pyarrow as arrow

    if encoding == "WKB":
        stored = batch[column].to_numpy(zero_copy_only=False)
        read = shapely.from_wkt if len(stored) and isinstance(stored[0], str) else shapely.from_wkb
        shapes = read(stored, on_invalid="fix")
    else:
        named = batch.schema.field(column).with_metadata({"ARROW:extension:name": f"geoarrow.{encoding}"})
        shapes = gpd.GeoDataFrame.from_arrow(arrow.table([batch[column]], arrow.schema([named]))).geometry.to_numpy()
    kept = np.flatnonzero(shapely.intersects(shapes, shapely.box(*box))) if box else np.arange(len(shapes))
    table, fields = batch.take(kept), {}
    for field in table.schema:
        if field.name not in (column, "bbox"):
            # A GeoPackage has no lists or structures.
            values = table[field.name]
            if field.type.num_fields:
                nested = (
                    json.dumps(each, default=str, ensure_ascii=False) if each else None for each in values.to_pylist()
                )
                fields[field.name] = pd.Series(nested, dtype=object)
            elif values.null_count and (arrow.types.is_integer(field.type) or arrow.types.is_boolean(field.type)):
                fields[field.name] = pd.array(values.to_pylist(), "boolean" if field.type == "bool" else "Int64")
            else:
                fields[field.name] = values.to_pandas()
    return gpd.GeoDataFrame(fields, geometry=shapes[kept], crs=crs)
