"""Charts as coordinates, which the report's template draws as SVG."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from wholescene.kernels.jit import Array
from wholescene.report.numbers import round_step

_WIDTH, _HEIGHT = 360, 180


@dataclass(frozen=True)
class Chart:
    """`lines` are SVG point lists by name; ticks and the `marker` are (position, text)."""

    title: str
    x_title: str
    lines: Mapping[str, str]
    x_ticks: Sequence[tuple[float, str]] = ()
    y_ticks: Sequence[tuple[float, str]] = ()
    marker: tuple[float, str] | None = None
    kind: str = "lines"


def line_chart(
    title: str,
    x_title: str,
    curves: Mapping[str, tuple[Any, Any]],
    *,
    log_x: bool = False,
    marker: float | None = None,
    kind: str = "lines",
) -> Chart:
    forward = np.log10 if log_x else np.asarray
    xs = forward(np.concatenate([*(x for x, _ in curves.values()), [] if marker is None else [marker]]))
    left, span = xs.min(), max(np.ptp(xs), 1e-6 * abs(xs.min())) or 1.0
    top = max(np.max(y) for _, y in curves.values()) or 1.0

    def across(values: Any) -> Array:
        return np.round((forward(values) - left) / span * _WIDTH, 1)

    lines = {name: _points(across(x), _HEIGHT * (1 - np.asarray(y) / top)) for name, (x, y) in curves.items()}
    ticks = 10.0 ** _round_ticks(left, left + span, 1) if log_x else _round_ticks(left, left + span)
    x_ticks = [(float(across(tick)), f"{tick:g}") for tick in ticks]
    y_ticks = [(round(_HEIGHT * (1 - tick / top), 1), f"{tick:g}") for tick in _round_ticks(0, top)]
    return Chart(
        title,
        x_title,
        lines,
        x_ticks,
        y_ticks,
        None if marker is None else (float(across(marker)), f"threshold {marker:.3g}"),
        kind,
    )


def histogram_chart(title: str, values: Array, threshold: float) -> Chart:
    log_x = bool(values.min() > 0 and threshold > 0 and values.max() > 1000 * np.median(values))
    low, high = map(float, np.percentile(values, [0, 99.9])) if values.dtype.kind == "f" else (0, 100)
    high = max(high, low + 1e-3 * abs(low) + 1e-6)
    edges = np.geomspace(low, high, 51) if log_x else np.linspace(low, high, 51)
    counts = np.histogram(values, edges) if log_x else np.histogram(values, len(edges) - 1, (low, high))
    shares = counts[0] / len(values) * 100
    return line_chart(
        f"{title}, % of pixels",
        title,
        {"": _bars(edges, shares)},
        log_x=log_x,
        marker=threshold if threshold >= 0 else None,
        kind="area",
    )


def heights_chart(heights: Array) -> Chart:
    step = max(_round_ticks(0, max(heights.max(), 5) / 6)[1], 0.5)
    counts, edges = np.histogram(heights, np.arange(0, heights.max() + 2 * step, step))
    return line_chart("Buildings by height", "Metres", {"": _bars(edges, counts)}, kind="area")


def _bars(edges: Array, values: Array) -> tuple[Array, Array]:
    return np.repeat(edges, 2), np.concatenate([[0], np.repeat(values, 2), [0]])


def rose_chart(counts: Sequence[int]) -> Chart:
    """Draw the edges' directions as they lie in the picture. An edge runs across its gradient."""
    sectors = np.tile(np.reshape(counts, (-1, 3)).sum(axis=1), 2)
    radii = np.repeat(sectors / max(sectors.max(), 1), 2) * _HEIGHT / 2
    turns = np.radians(np.repeat(np.arange(0, 363, 3), 2)[1:-1] + 89.5)
    return Chart(
        "Directions of edges",
        "as they lie in the picture",
        {"": _points(_WIDTH / 2 + radii * np.cos(turns), _HEIGHT / 2 - radii * np.sin(turns))},
        kind="rose",
    )


def _points(xs: Array, ys: Array) -> str:
    return " ".join(f"{x:.1f},{y:.1f}" for x, y in zip(xs, ys, strict=True))


def _round_ticks(low: float, high: float, min_step: float = 0) -> Array:
    step = max(round_step((high - low) / 5), min_step)
    return np.arange(np.ceil(low / step - 1e-9), np.floor(high / step + 1e-9) + 1) * step + 0.0
