"""The districts as a choropleth map and a table, for the report's template."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import shapely

from wholescene.io.grid import Grid
from wholescene.io.vectors.features import apply_affine
from wholescene.kernels.jit import Array
from wholescene.report.map_figure import WIDTH, MapFigure
from wholescene.report.numbers import area, percent, round_step

MOST_ROWS = 1000
"""In each table, so that the page of a large archive still opens."""
_MOST_THEMES, _MOST_LABELS, _MOST_VERTICES = 30, 60, 150_000
_MARGIN, _TALLEST, _BOTTOM_MARGIN = 25, 760, 70
_BINS = 6
_FIRST = ("trees_net", "buildings_net", "vegetation_net", "water_net", "trees", "vegetation", "buildings", "water")
_DARK = {"tree": "#14532d", "vegetation": "#2f6b1e", "building": "#8a2d0c", "water": "#0b4a80", "": "#3b2f80"}
_PALE, _LOST, _GAINED, _UNMAPPED = "#f7f7f0", "#a3245c", "#0a6e7c", "#cccccc"


@dataclass(frozen=True)
class Theme:
    """One class on one date. `bins` has a digit for each district, which indexes the `legend`'s (colour, text)."""

    title: str
    bins: str
    legend: list[tuple[str, str]]
    values: list[str]
    poor: list[int]


@dataclass(frozen=True)
class DistrictMap:
    figure: MapFigure
    names: list[str]
    paths: list[str]
    labels: list[tuple[int, float, float]]
    themes: list[Theme]
    columns: list[str]
    rows: list[dict[str, Any]]
    is_cut: bool
    has_classes: bool


def district_map(
    names: Sequence[Any], shapes: Array, series: Mapping[tuple[str, str], pd.DataFrame], grid: Grid, metres: float
) -> DistrictMap:
    """`shapes` are in the grid's CRS, and `series` holds the rows of each class and date, by district number."""
    figure, shapes = _fit_to_figure(shapes, grid, metres)
    names = ["–" if pd.isna(name) else str(name) for name in names]
    latest_first = sorted(series, key=lambda key: key[1], reverse=True)
    keys = sorted(latest_first, key=lambda key: _FIRST.index(key[0]) if key[0] in _FIRST else len(_FIRST))
    is_labelled = len(names) <= _MOST_LABELS
    large = np.flatnonzero(shapely.area(shapes) > 50**2) if is_labelled else np.zeros(0, int)
    centres = shapely.get_coordinates(shapely.point_on_surface(shapes[large])).round().tolist()
    themes = [_theme(*key, series[key].reindex(range(len(names))), is_labelled) for key in keys[:_MOST_THEMES]]
    columns, rows = list(dict.fromkeys(name for name, _ in keys)), _rows(names, series)
    labels = [(int(number), x, y) for number, (x, y) in zip(large, centres, strict=True)]
    details = {name for (name, _), own in series.items() if is_detail(name, own)}
    titles = [_title(name) for name in columns if name not in details]
    for row in rows:
        row["cells"] = [row["cells"].get(name, ("–", "")) for name in columns if name not in details]
    paths, has_classes = list(map(_path, shapes)), not all(map(is_of_values, series.values()))
    return DistrictMap(
        figure, names, paths, labels, themes, titles, rows[:MOST_ROWS], len(rows) > MOST_ROWS, has_classes
    )


def is_of_values(rows: pd.DataFrame) -> bool:
    """Tell whether a series describes values, and not a class."""
    return "mean" in rows and bool(rows.area_m2.isna().all())


def is_detail(name: str, rows: pd.DataFrame) -> bool:
    return name.endswith(("_gain", "_loss")) and not is_of_values(rows)


def headline(name: str, rows: pd.DataFrame, number: int) -> str:
    """Return a district's share of a class, or its mean of a value."""
    if is_of_values(rows):
        return _value(rows["mean"].get(number))
    return percent(rows.share.get(number), signed=name.endswith("_net"))


def _value(number: float | None) -> str:
    return "–" if pd.isna(number) else f"{number:.{5 if abs(number or 0) >= 100 else 3}g}".replace("-", "−")


def _title(name: str) -> str:
    return (
        name.replace("_net", ", net change")
        .replace("_gain", " gained")
        .replace("_loss", " lost")
        .replace("_", " ")
        .capitalize()
    )


def _fit_to_figure(shapes: Array, grid: Grid, metres: float) -> tuple[MapFigure, Array]:
    """Draw north up and true to scale, whatever the CRS."""
    steps = grid.to_ground()
    ground = np.diag([1.0, -1.0]) if steps is None else steps / math.sqrt(abs(np.linalg.det(steps)))
    shapes = apply_affine(
        apply_affine(shapes, ~grid.to_map), np.insert(ground * [[metres], [-metres]], 2, 0, 1).ravel()
    )
    left, top, right, bottom = shapely.total_bounds(shapes)
    zoom = min((WIDTH - 2 * _MARGIN) / max(right - left, 1e-9), _TALLEST / max(bottom - top, 1e-9))
    shapes = apply_affine(shapes, (zoom, 0, WIDTH / 2 - zoom * (left + right) / 2, 0, zoom, _MARGIN + 30 - zoom * top))
    for tolerance in (0.3, 1, 3):
        simple = shapely.simplify(shapes, tolerance)
        if shapely.get_num_coordinates(simple).sum() < _MOST_VERTICES:
            break
    upright = None if steps is None else np.diag([1.0, -1.0])
    return MapFigure.of((zoom * (bottom - top) + _MARGIN + 30 + _BOTTOM_MARGIN, WIDTH), upright, 1 / zoom), simple


def _path(shape: Any) -> str:
    rings = shapely.get_rings(shapely.get_parts(shapely.get_parts(shape)))
    return "".join(
        f"M{' '.join(f'{each:g}' for each in shapely.get_coordinates(ring)[:-1].round(1).flat)}z" for ring in rings
    )


def _blend(dark: str, share: float) -> str:
    ends = np.array([list(bytes.fromhex(each[1:])) for each in (_PALE, dark)], float)
    return "#" + bytes(np.rint(ends[0] + share * (ends[1] - ends[0])).astype(np.uint8)).hex()


def _theme(name: str, date: str, rows: pd.DataFrame, is_labelled: bool) -> Theme:
    """Equal, round steps cover the whole range, so the legend's ends are true bounds."""
    is_value = is_of_values(rows)
    values = rows["mean"].to_numpy(float) if is_value else 100 * rows.share.to_numpy(float)
    is_net = name.endswith("_net") and not is_value
    known = values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)
    if is_net:
        step = round_step(max(np.abs(known).max() / 3.5, 0.2))
        edges = (np.arange(8) - 3.5) * step
        colours = [_blend(_LOST if place < 0 else _GAINED, abs(place) / 3.3) for place in range(-3, 4)]
    else:
        step = round_step(max(np.ptp(known) / (_BINS - 1), np.abs(known).max() / 1000 or 1 if is_value else 0.2))
        first = math.floor(known.min() / step)
        first = first if is_value else min(first, round(100 / step) - 1)
        edges = np.arange(first, max(math.ceil(known.max() / step), first + 1) + 1) * step
        dark = next(colour for word, colour in _DARK.items() if word in name)
        colours = [_blend(dark, (place + 0.7) / len(edges)) for place in range(len(edges) - 1)]
    texts = [f"{edge:{'+' * is_net}.4g}".replace("-", "−") for edge in edges]
    legend = [(colour, f"{low} to {high}") for colour, low, high in zip(colours, texts, texts[1:], strict=False)]
    bins = np.where(np.isnan(values), len(legend), np.digitize(values, edges[1:-1]))
    legend += [(_UNMAPPED, "not mapped")] * bool(np.isnan(values).any())
    unit = "mean" if is_value else "in percentage points" if is_net else "% of the mapped ground"
    title = ", ".join(filter(None, [_title(name), unit, date]))
    poor = np.flatnonzero((rows.poorly_covered.to_numpy() == 1) & np.isfinite(values)).tolist()
    shown = [headline(name, rows, number) for number in rows.index] if is_labelled else []
    return Theme(title, "".join(map(str, bins)), legend, shown, poor)


def _rows(names: Sequence[str], series: Mapping[tuple[str, str], pd.DataFrame]) -> list[dict[str, Any]]:
    rows: dict[tuple[int, str], dict[str, Any]] = {}
    for (name, date), own in series.items():
        if is_detail(name, own):
            continue
        is_value, like = is_of_values(own), float(own.district_m2.median())
        is_net = name.endswith("_net") and not is_value
        for row in own[own.index <= MOST_ROWS].itertuples():
            entry = {"name": names[row.Index], "date": date, "size": area(row.district_m2, like), "cells": {}}
            entry = rows.setdefault(
                (row.Index, date), entry | {"coverage": row.coverage, "is_poor": row.poorly_covered}
            )
            detail = f"{_value(row.min)} to {_value(row.max)}" if is_value else area(row.area_m2, like)
            if is_net and all((name[:-3] + kind, date) in series for kind in ("gain", "loss")):
                gain, loss = (series[name[:-3] + kind, date].area_m2[row.Index] for kind in ("gain", "loss"))
                detail = f"{area(gain)} gained, {area(loss)} lost"
            entry["cells"][name] = _value(row.mean) if is_value else percent(row.share, signed=is_net), detail
    for number in set(range(min(len(names), MOST_ROWS + 1))) - {number for number, _ in rows}:
        rows[number, ""] = {"name": names[number], "date": "", "size": "–", "cells": {}, "coverage": 0, "is_poor": True}
    return [rows[key] for key in sorted(rows)]
