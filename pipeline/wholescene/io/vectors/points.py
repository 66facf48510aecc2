"""Features from a table of coordinates or of geometries."""

import logging
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, Self

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from wholescene.errors import InputError
from wholescene.io.grid import WGS84, Grid
from wholescene.io.text import is_missing, is_number, number_reader

log = logging.getLogger(__name__)

_SUMMARY = re.compile(r"(?i)((grand |sub)?totals?|sum(me)?|gesamt|mean|average):?")
_DEGREES = ({"lon", "long", "lng", "longitude"}, {"lat", "latitude"})
_MAP = ({"x", "easting", "east", "xcoord", "pointx", "e"}, {"y", "northing", "north", "ycoord", "pointy", "n"})
_PIXELS = ({"column", "col", "sample"}, {"row", "line"})
_GEOMETRY = {"wkt", "geometry", "geom", "thegeom"}
_SHAPE = re.compile(
    r"(?i)(SRID=\d+;)?((MULTI)?(POINT|LINESTRING|POLYGON)|GEOMETRYCOLLECTION) ?(ZM?|M)? ?(\(|EMPTY)"
    r"|0[01]([0-9A-F]{2}){20,}$|\{.*coordinates"
)


class NoCoordinates(InputError):
    @classmethod
    def of(cls, name: str) -> Self:
        return cls(
            f"{name} has no header that names coordinates. Call the columns x and y, lon and lat, or column and row."
        )


def parse_points(rows: Sequence[Sequence[str]], name: str, grid: Grid) -> gpd.GeoDataFrame:
    """Read geometries; or else longitude and latitude, x and y in the scene's CRS, or column and row from 0.

    The other columns become attributes. Lines above the header are passed over.
    """
    for start, row in enumerate(rows):
        keys = [re.sub(r"\(.*\)|\[.*\]|[^a-z]", "", title.lower()) for title in row]
        kind = next((pair for pair in (_DEGREES, _MAP, _PIXELS) if all(names & set(keys) for names in pair)), None)
        # A column of shapes is known by what it holds, since portals call it anything.
        below = rows[start + 1 : start + 6] if len(row) > 1 or _GEOMETRY & set(keys) else []
        shaped = [
            at
            for at in range(len(row))
            if not _SHAPE.match(row[at]) and any(at < len(each) and _SHAPE.match(each[at]) for each in below)
        ]
        if shaped and (kind or len(row) >= max(map(len, below))):
            return _shapes(_columns(row, rows[start + 1 :], name), shaped, name, in_degrees=kind is _DEGREES)
        if kind:
            found = [next(at for at, key in enumerate(keys) if key in names) for names in kind]
            columns = _columns(row, _data_rows(rows[start + 1 :], found, name), name)
            return _points(columns, found, kind, name, grid)
    raise NoCoordinates.of(name)


def _data_rows(rows: Sequence[Sequence[str]], found: list[int], name: str) -> Sequence[Sequence[str]]:
    """Leave out a row of units under the header, and last rows whose coordinates only sum up the others'."""

    def place(row: Sequence[str]) -> list[str]:
        return [row[at] if at < len(row) else "" for at in found]

    has_units = bool(rows) and not any(is_missing(cell) or re.search(r"\d", cell) for cell in place(rows[0]))
    start, stop = int(has_units), len(rows)
    while stop > start + 1 and any(map(_SUMMARY.fullmatch, rows[stop - 1])):
        stop -= 1
    left, kept = list(rows[:start]), list(rows[start:stop])
    if stop < len(rows):
        read = number_reader([cell for row in kept for cell in place(row)], name)
        above = pd.DataFrame([list(map(read, place(row))) for row in kept])
        for row in rows[stop:]:
            own = [read(cell) for cell in place(row) if is_number(cell)]
            is_summary = len(own) < 2 or any(np.allclose(own, each, rtol=1e-7) for each in (above.sum(), above.mean()))
            (left if is_summary else kept).append(row)
    for row in left:
        log.warning("In %s, the row '%s' holds units or totals, and is no feature.", name, " | ".join(row)[:60])
    return kept


def _shapes(columns: dict[str, list[str]], found: list[int], name: str, *, in_degrees: bool) -> gpd.GeoDataFrame:
    """Parse the geometry columns. Of several, such as a centre and an outline, keep the one of highest dimension."""
    titles = [list(columns)[index] for index in found]
    parsed = {title: np.array(list(map(_shape, columns[title])), object) for title in titles}
    title = max(titles, key=lambda each: shapely.get_dimensions(parsed[each]).max())
    cells = zip(columns[title], parsed[title], strict=True)
    if unread := [cell for cell, shape in cells if shape is None and re.search(r"\( ?-?\d.* -?\d|^\{|^0[01]0", cell)]:
        log.warning(
            "%d of the geometries in %s cannot be read, such as '%s'. They are curved, or were cut short, as a "
            "spreadsheet does to long cells. Export the layer as a GeoPackage.",
            len(unread),
            name,
            unread[0][:40],
        )
    attributes = pd.DataFrame(
        {key: _typed(values) for key, values in columns.items() if key not in titles and key.lower() != "geometry"}
    )
    codes = (int(match[1]) for cell in columns[title] if (match := re.match(r"(?i)SRID=(\d+)", cell)))
    code = next(codes, 0) or int(shapely.get_srid(parsed[title]).max())
    features = gpd.GeoDataFrame(attributes, geometry=parsed[title], crs=code if code > 0 else None)
    return (
        features.set_crs(WGS84) if in_degrees and code <= 0 and np.abs(features.total_bounds).max() <= 360 else features
    )


def _shape(cell: str) -> shapely.Geometry | None:
    """Read WKT, PostGIS's extended or hexadecimal forms, or GeoJSON."""
    if not _SHAPE.match(cell):
        return None
    read = shapely.from_geojson if cell[0] == "{" else shapely.from_wkb if cell[0] == "0" else shapely.from_wkt
    return read(re.sub(r"(?i)^SRID=\d+;", "", cell), on_invalid="ignore")


def _columns(titles: Sequence[str], rows: Sequence[Sequence[str]], name: str) -> dict[str, list[str]]:
    if (long := next((row for row in rows if any(row[len(titles) :])), None)) is not None:
        raise InputError(
            f"In {name}, the row '{' | '.join(long)[:60]}' has more cells than the header. "
            "If it has decimal commas, separate the cells by semicolons."
        )
    columns: dict[str, list[str]] = {}
    for index, title in enumerate(titles):
        unique = title if title and title not in columns else f"{title or 'field'}_{index + 1}"
        while unique in columns:
            unique += "_"
        columns[unique] = [row[index] if index < len(row) else "" for row in rows]
    return columns


def _points(columns: dict[str, list[str]], found: list[int], kind: object, name: str, grid: Grid) -> gpd.GeoDataFrame:
    cells = [list(columns.values())[index] for index in found]
    attributes = pd.DataFrame(
        {title: _typed(values) for title, values in columns.items() if title.lower() not in _GEOMETRY}
    )
    read = number_reader(cells[0] + cells[1], name)
    xs, ys = (np.array(list(map(read, values)), float) for values in cells)
    if kind is _PIXELS:
        xs, ys = grid.as_stored().map_coordinates(ys + 0.5, xs + 0.5)
    points = np.where(np.isfinite(xs + ys), shapely.points(np.nan_to_num(xs), np.nan_to_num(ys)), None)
    return gpd.GeoDataFrame(attributes, geometry=points, crs=WGS84 if kind is _DEGREES else None)


def _typed(cells: list[str]) -> Any:
    """Read a column as numbers only if they would be written as they stand. So 007, 1.10 and NA stay text."""
    for kind, dtype in ((int, "Int64" if "" in cells else "int64"), (float, "float64")):
        with suppress(ValueError, OverflowError):
            if any(cells) and all(is_number(cell) and str(kind(cell)) == cell for cell in cells if cell):
                return pd.Series([kind(cell) if cell else None for cell in cells], dtype=dtype)
    return pd.Series([cell or None for cell in cells], dtype=object)
