"""The districts as a choropleth map and a table, for the report's template."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, cast

import numpy as np
import pandas as pd
import shapely

from wholescene.io.grid import Grid
from wholescene.io.vectors.features import apply_affine
from wholescene.kernels.jit import Array
from wholescene.report.map_figure import WIDTH, MapFigure
from wholescene.report.numbers import area, percent, round_step

MAX_ROWS = 1000
"""Rows in each table, so that the page of a large archive still opens."""
_MAX_THEMES, _MAX_LABELS, _MAX_VERTICES = 30, 60, 150_000
_MARGIN, _MAX_HEIGHT, _BOTTOM_MARGIN = 25, 760, 70
_BINS = 6
_FONT_SIZES = 19, 34
"""Font sizes in the figure's units: for a page, and for a phone."""
_LETTER_WIDTH, _LONGEST_LABEL, _VALUE_LETTERS = 0.66, 24, 7
_ORDER = ("trees_net", "buildings_net", "vegetation_net", "water_net", "trees", "vegetation", "buildings", "water")
"""Of `cover`'s and `change`'s classes. A user's legend keeps its own order."""
_DARK = {"tree": "#14532d", "vegetation": "#2f6b1e", "building": "#8a2d0c", "water": "#0b4a80", "": "#3b2f80"}
_PALE, _LOST, _GAINED, _UNMAPPED = "#f7f7f0", "#a3245c", "#0a6e7c", "#cccccc"
_CHANGE_TITLES = {"gain": " gained", "loss": " lost", "net": ", net change"}

SeriesKey = tuple[str, str]
"""A class and a date."""
Series = Mapping[SeriesKey, pd.DataFrame]
Kind = Literal["value", "class", "gain", "loss", "net"]


@dataclass(frozen=True)
class Theme:
    """One class on one date. `bins` has a digit for each district, which indexes the `legend`'s (colour, text)."""

    title: str
    column: int
    """Its class's place among the table's columns."""
    bins: str
    legend: list[tuple[str, str]]
    values: list[str]
    poor: list[int]


class Label(NamedTuple):
    """A district's label. Its `text` is its number where its name does not fit."""

    number: int
    x: float
    y: float
    text: str
    has_value: bool


@dataclass(frozen=True)
class DistrictMap:
    """`labels` are for each font size. `filled` are the columns that hold more than zeros."""

    figure: MapFigure
    names: list[str]
    paths: list[str]
    labels: dict[int, list[Label]]
    themes: list[Theme]
    columns: list[str]
    filled: list[int]
    rows: list[dict[str, Any]]
    is_cut: bool
    has_classes: bool

    @property
    def is_numbered(self) -> bool:
        return any(label.text == str(label.number + 1) for own in self.labels.values() for label in own)


def district_map(names: Sequence[Any], shapes: Array, series: Series, grid: Grid, metres: float) -> DistrictMap:
    """Build the choropleth map and the table.

    `shapes` are in the grid's CRS, and `series` holds the rows of each class and date, by district number.
    """
    mapped = np.unique(np.concatenate([rows.index for rows in series.values()] or [[]])).astype(int)
    figure, shapes = _fit_to_figure(_without_far(shapes, mapped), grid, metres)
    names = ["–" if pd.isna(name) else str(name) for name in names]
    latest_first = sorted(series, key=lambda key: key[1], reverse=True)
    present = {name for name, _ in series}
    order = _ORDER if {"vegetation", "shadow"} <= present or present & set(_ORDER[:4]) else ()
    keys = sorted(latest_first, key=lambda key: order.index(key[0]) if key[0] in order else len(order))
    leading = leading_series(series)
    kinds = {key[0]: leading[key] for key in keys if key in leading}
    columns = list(kinds)
    values = {key: _values(series[key].reindex(range(len(names)))) for key in keys}
    by_class = {name: np.concatenate([own for key, own in values.items() if key[0] == name]) for name, _ in keys}
    filled = [at for at, name in enumerate(columns) if np.nan_to_num(by_class[name]).any()]
    keys.sort(key=lambda key: not np.nan_to_num(by_class[key[0]]).any())
    is_labelled, themes = len(names) <= _MAX_LABELS, []
    for name, date in keys[:_MAX_THEMES]:
        kind, rows = kind_of((name, date), series), series[name, date].reindex(range(len(names)))
        column = columns.index(name if (name, date) in leading else f"{name.removesuffix(kind)}net")
        themes.append(_theme(name, date, kind, column, rows, by_class[name], is_labelled=is_labelled))
    labels = {size: list(_labels(names, shapes, size)) for size in _FONT_SIZES} if is_labelled else {}
    lines = _rows(names, series)
    for line in lines:
        line["cells"] = [line["cells"].get(name, ("–", "")) for name in columns]
    paths, has_classes = list(map(_path, shapes)), not all(map(is_continuous, series.values()))
    titles, is_cut = [_title(*each) for each in kinds.items()], len(lines) > MAX_ROWS
    return DistrictMap(figure, names, paths, labels, themes, titles, filled, lines[:MAX_ROWS], is_cut, has_classes)


def _labels(names: Sequence[str], shapes: Array, size: int) -> Iterator[Label]:
    """Place the largest districts' labels first, each where it stays on the map and touches no other."""
    taken, areas = shapely.Polygon(), np.nan_to_num(shapely.area(shapes))
    for number in (each for each in np.argsort(-areas, kind="stable").tolist() if areas[each] > size**2):
        centre, (left, _, right, _) = shapes[number].point_on_surface(), shapes[number].bounds
        name = names[number] if len(names[number]) <= _LONGEST_LABEL else f"{names[number][: _LONGEST_LABEL - 1]}…"
        for text, has_value in ((name, True), (str(number + 1), True), (str(number + 1), False)):
            half = _LETTER_WIDTH * size * (max(len(text), _VALUE_LETTERS) if has_value else len(text)) / 2
            height = size * (1.3 if has_value else 0.7)
            box = shapely.box(centre.x - half, centre.y - height, centre.x + half, centre.y + height)
            is_inside = half <= min(centre.x, WIDTH - centre.x, 0.6 * (right - left))
            if is_inside and not box.intersects(taken):
                taken = taken.union(box)
                yield Label(number, round(centre.x), round(centre.y), text, has_value)
                break


def _values(rows: pd.DataFrame) -> Array:
    return rows["mean"].to_numpy(float) if is_continuous(rows) else 100 * rows.share.to_numpy(float)


def is_continuous(rows: pd.DataFrame) -> bool:
    """Return whether a series summarises a continuous layer, and not a class."""
    return "mean" in rows and bool(rows.area_m2.isna().all())


def kind_of(key: SeriesKey, series: Series) -> Kind:
    """A change has all three of its series. A user's own class may be called forest_loss too."""
    name, date = key
    stem, _, ending = name.rpartition("_")
    if is_continuous(series[key]):
        return "value"
    is_change = ending in _CHANGE_TITLES and all((f"{stem}_{each}", date) in series for each in _CHANGE_TITLES)
    return cast(Kind, ending) if is_change else "class"


def leading_series(series: Series) -> dict[SeriesKey, Kind]:
    """Return the series that get a column: all but a change's gain and loss."""
    return {key: kind for key in series if (kind := kind_of(key, series)) not in ("gain", "loss")}


def headline(kind: Kind, rows: pd.DataFrame, number: int) -> str:
    """Return a district's share of a class, or its mean of a value."""
    return (
        _value(rows["mean"].get(number)) if kind == "value" else percent(rows.share.get(number), signed=kind == "net")
    )


def _value(number: float | None) -> str:
    return "–" if pd.isna(number) else f"{number:.{5 if abs(number or 0) >= 100 else 3}g}".replace("-", "−")


def _title(name: str, kind: Kind) -> str:
    if kind in _CHANGE_TITLES:
        name = name.removesuffix(f"_{kind}") + _CHANGE_TITLES[kind]
    return name.replace("_", " ").capitalize()


def _without_far(shapes: Array, mapped: Array) -> Array:
    """Leave out unmapped districts that lie far from the mapped ones, which they would shrink to specks."""
    if not len(mapped):
        return shapes
    extent = shapely.box(*shapely.total_bounds(shapes[mapped]))
    return np.where(shapely.dwithin(shapes, extent, extent.length / 4), shapes, shapely.Polygon())


def _fit_to_figure(shapes: Array, grid: Grid, metres: float) -> tuple[MapFigure, Array]:
    """Draw north up and true to scale, whatever the CRS."""
    steps = grid.to_ground()
    ground = np.diag([1.0, -1.0]) if steps is None else steps / math.sqrt(abs(np.linalg.det(steps)))
    shapes = apply_affine(
        apply_affine(shapes, ~grid.to_map), np.insert(ground * [[metres], [-metres]], 2, 0, 1).ravel()
    )
    left, top, right, bottom = shapely.total_bounds(shapes)
    zoom = min((WIDTH - 2 * _MARGIN) / max(right - left, 1e-9), _MAX_HEIGHT / max(bottom - top, 1e-9))
    shapes = apply_affine(shapes, (zoom, 0, WIDTH / 2 - zoom * (left + right) / 2, 0, zoom, _MARGIN - zoom * top))
    for tolerance in (0.3, 1, 3):
        simple = shapely.simplify(shapes, tolerance)
        if shapely.get_num_coordinates(simple).sum() < _MAX_VERTICES:
            break
    upright = None if steps is None else np.diag([1.0, -1.0])
    return MapFigure.of((zoom * (bottom - top) + _MARGIN + _BOTTOM_MARGIN, WIDTH), upright, 1 / zoom), simple


def _path(shape: Any) -> str:
    rings = shapely.get_rings(shapely.get_parts(shapely.get_parts(shape)))
    return "".join(
        f"M{' '.join(f'{each:g}' for each in shapely.get_coordinates(ring)[:-1].round(1).flat)}z" for ring in rings
    )


def _blend(dark: str, share: float) -> str:
    ends = np.array([list(bytes.fromhex(each[1:])) for each in (_PALE, dark)], float)
    return "#" + bytes(np.rint(ends[0] + share * (ends[1] - ends[0])).astype(np.uint8)).hex()


def _theme(
    name: str, date: str, kind: Kind, column: int, rows: pd.DataFrame, of_all_dates: Array, *, is_labelled: bool
) -> Theme:
    """Bin one class on one date in equal, round steps over all dates' range, so that dates are comparable."""
    is_value, is_net, values = kind == "value", kind == "net", _values(rows)
    known = of_all_dates[np.isfinite(of_all_dates)] if np.isfinite(of_all_dates).any() else np.zeros(1)
    if is_net:
        step = round_step(max(np.abs(known).max() / 3.5, 0.2))
        edges = (np.arange(8) - 3.5) * step
        colours = [_blend(_LOST if place < 0 else _GAINED, abs(place) / 3.3) for place in range(-3, 4)]
    else:
        min_step = (np.abs(known).max() / 1000 or 1) if is_value else 0.2
        step = round_step(max(np.ptp(known) / (_BINS - 1), min_step))
        first = math.floor(known.min() / step)
        first = first if is_value else min(first, round(100 / step) - 1)
        edges = np.arange(first, max(math.ceil(known.max() / step), first + 1) + 1) * step
        dark = next(colour for word, colour in _DARK.items() if word in name)
        colours = [_blend(dark, (place + 0.7) / len(edges)) for place in range(len(edges) - 1)]
    texts = [f"{edge:{'+' if is_net else ''}.4g}".replace("-", "−") for edge in edges]
    legend = [(colour, f"{low} to {high}") for colour, low, high in zip(colours, texts, texts[1:], strict=False)]
    bins = np.where(np.isnan(values), len(legend), np.digitize(values, edges[1:-1]))
    if np.isnan(values).any():
        legend.append((_UNMAPPED, "not mapped"))
    unit = "mean" if is_value else "in percentage points" if is_net else "% of the mapped ground"
    title = ", ".join(filter(None, [_title(name, kind), unit, date]))
    poor = np.flatnonzero((rows.poorly_covered.to_numpy() == 1) & np.isfinite(values)).tolist()
    shown = [headline(kind, rows, number) for number in rows.index] if is_labelled else []
    return Theme(title, column, "".join(map(str, bins)), legend, shown, poor)


def _rows(names: Sequence[str], series: Series) -> list[dict[str, Any]]:
    rows: dict[tuple[int, str], dict[str, Any]] = {}
    for (name, date), kind in leading_series(series).items():
        own, is_value, is_net = series[name, date], kind == "value", kind == "net"
        like = float(own.district_m2.median())
        for row in own[own.index <= MAX_ROWS].itertuples():
            entry = {"name": names[row.Index], "date": date, "size": area(row.district_m2, like), "cells": {}}
            entry = rows.setdefault(
                (row.Index, date), entry | {"coverage": row.coverage, "is_poor": row.poorly_covered}
            )
            detail = f"{_value(row.min)} to {_value(row.max)}" if is_value else area(row.area_m2, like)
            if is_net:
                stem = name.removesuffix("net")
                gain, loss = (series[stem + each, date].area_m2[row.Index] for each in ("gain", "loss"))
                detail = f"{area(gain)} gained, {area(loss)} lost"
            entry["cells"][name] = _value(row.mean) if is_value else percent(row.share, signed=is_net), detail
    for number in set(range(min(len(names), MAX_ROWS + 1))) - {number for number, _ in rows}:
        rows[number, ""] = {"name": names[number], "date": "", "size": "–", "cells": {}, "coverage": 0, "is_poor": True}
    return [rows[key] | {"number": key[0] + 1} for key in sorted(rows)]
