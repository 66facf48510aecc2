"""Features from a table of coordinates or of geometries."""

import re
from collections.abc import Sequence

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from wholescene.errors import InputError
from wholescene.io.grid import WGS84, Grid
from wholescene.io.text import is_missing, is_number, number_reader

_DEGREES = ({"lon", "long", "lng", "longitude"}, {"lat", "latitude"})
_MAP = ({"x", "easting", "east", "xcoord", "pointx", "e"}, {"y", "northing", "north", "ycoord", "pointy", "n"})
_PIXELS = ({"column", "col", "sample"}, {"row", "line"})
_GEOMETRY = {"wkt", "geometry", "geom", "thegeom"}
_SHAPE = re.compile(
    r"(?i)(SRID=\d+;)?((MULTI)?(POINT|LINESTRING|POLYGON)|GEOMETRYCOLLECTION) ?(ZM?|M)? ?(\(|EMPTY)"
    r"|0[01]([0-9A-F]{2}){20,}$|\{.*coordinates"
)


def parse_points(rows: Sequence[Sequence[str]], name: str, grid: Grid) -> gpd.GeoDataFrame:
    """Read geometries; or else longitude and latitude, x and y in the scene's CRS, or column and row from 0.

    The other columns become attributes. Lines above the header are passed over.
    """
    for start, row in enumerate(rows):
        keys = [re.sub(r"\(.*\)|\[.*\]|[^a-z]", "", title.lower()) for title in row]
        found = {
            index: [next((at for at, key in enumerate(keys) if key in names), -1) for names in kind]
            for index, kind in enumerate((_DEGREES, _MAP, _PIXELS))
        }
        pair = next(((index, own) for index, own in found.items() if -1 not in own), None)
        # A column of shapes is known by what it holds, since portals call it anything.
        below = rows[start + 1 : start + 6] if len(row) > 1 or _GEOMETRY & set(keys) else []
        shaped = [
            at
            for at in range(len(row))
            if not _SHAPE.match(row[at]) and any(at < len(each) and _SHAPE.match(each[at]) for each in below)
        ]
        if shaped and (pair or len(row) >= max(map(len, below))):
            return _shapes(_columns(row, rows[start + 1 :], name), shaped, in_degrees=bool(pair and not pair[0]))
        if pair:
            return _points(
                _columns(row, rows[start + 1 :], name), pair[1], (_DEGREES, _MAP, _PIXELS)[pair[0]], name, grid
            )
    raise InputError(
        f"{name} has no header that names coordinates. Call the columns x and y, lon and lat, or column and row."
    )


def _shapes(columns: dict[str, list[str]], found: list[int], *, in_degrees: bool) -> gpd.GeoDataFrame:
    """Of several columns, such as a centre and an outline, the one of most dimensions counts."""
    titles = [list(columns)[index] for index in found]
    parsed = {title: np.array(list(map(_shape, columns[title])), object) for title in titles}
    title = max(titles, key=lambda each: shapely.get_dimensions(parsed[each]).max())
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


def _typed(cells: list[str]) -> pd.Series:
    """Read a column of plain numbers as numbers. Anything else, such as 007, stays text."""
    plain = all(is_missing(cell) or re.fullmatch(r"-?(0|[1-9][0-9]{0,14})(\.[0-9]+)?", cell) for cell in cells)
    text = pd.Series(cells, dtype=object)
    return pd.to_numeric(text, errors="coerce") if plain and any(map(is_number, cells)) else text
