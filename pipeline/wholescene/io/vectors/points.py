"""Points from a table of coordinates."""

import re
from collections.abc import Sequence

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from wholescene.errors import InputError
from wholescene.io.grid import WGS84, Grid
from wholescene.io.text import is_missing, is_number, number_reader, split_table

_DEGREES = ({"lon", "long", "lng", "longitude"}, {"lat", "latitude"})
_MAP = ({"x", "easting", "east", "xcoord", "pointx", "e"}, {"y", "northing", "north", "ycoord", "pointy", "n"})
_PIXELS = ({"column", "col", "sample"}, {"row", "line"})
_GEOMETRY = {"wkt", "geometry", "geom", "thegeom"}


def parse_points(text: str, name: str, grid: Grid) -> gpd.GeoDataFrame:
    """Read x and y in the scene's CRS, longitude and latitude, column and row from 0, or WKT.

    The other columns become attributes. Lines above the header are passed over.
    """
    rows = split_table(text, name)
    for start, row in enumerate(rows):
        keys = [re.sub(r"\(.*\)|\[.*\]|[^a-z]", "", title.lower()) for title in row]
        for kind in (_DEGREES, _MAP, _PIXELS, (_GEOMETRY,)):
            found = [next((index for index, key in enumerate(keys) if key in names), -1) for names in kind]
            if -1 not in found:
                return _features(_columns(row, rows[start + 1 :], name), found, kind, name, grid)
    raise InputError(
        f"{name} has no header that names coordinates. Call the columns x and y, lon and lat, or column and row."
    )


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


def _features(columns: dict[str, list[str]], found: list[int], kind: object, name: str, grid: Grid) -> gpd.GeoDataFrame:
    cells = [list(columns.values())[index] for index in found]
    attributes = pd.DataFrame(
        {title: _typed(values) for title, values in columns.items() if title.lower() not in _GEOMETRY}
    )
    if len(cells) == 1:
        return gpd.GeoDataFrame(attributes, geometry=shapely.from_wkt(np.array(cells[0], object), on_invalid="ignore"))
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
