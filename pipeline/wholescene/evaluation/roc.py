"""Average precision and ROC curves of score layers, in two passes and bounded memory."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from wholescene.chunked.persistence.summary_files import Summary
from wholescene.chunked.raster import Raster, map_windows
from wholescene.chunked.statistics.reductions import reduce_cells
from wholescene.chunked.statistics.sampling import sample_pixels
from wholescene.chunked.window import Window
from wholescene.kernels.jit import Array

_THRESHOLDS = 50_000
"""The most target scores that are ranked against. Up to this many, the curve is exact."""
_CURVE_RATES = np.concatenate([[0], np.logspace(-5, 0, 51)])


def roc(scores: Raster, truth: Raster, false_alarm_rate: float) -> dict[str, Any]:
    """Score one plane against another of ones and zeros.

    The thresholds are the target pixels' own scores, which makes the area exact for up to 50,000 of them.
    """
    targets = map_windows(_is_one, truth, dtype=np.uint8)
    thresholds = np.unique(sample_pixels("Finding targets", scores, _THRESHOLDS, groups=targets)["values"])
    counts = reduce_cells("Ranking scores", _count, scores, truth, thresholds=thresholds)
    hits, alarms = counts["targets"][::-1], counts["background"][::-1]
    sizes = {"target_pixels": int(hits.sum()), "background_pixels": int(alarms.sum())}
    if not all(sizes.values()):
        return {"average_precision": None, "auc": None, "detection_rate": None, **sizes, "roc": None}
    detected, false = (np.concatenate([[0], np.cumsum(each) / each.sum()]) for each in (hits, alarms))

    def detection_at(rates: Sequence[float] | Array) -> list[float]:
        return detected[np.searchsorted(false, rates, side="right") - 1].tolist()

    precision = np.cumsum(hits) / np.maximum(np.cumsum(hits + alarms), 1)
    return {
        "average_precision": float(hits @ precision / hits.sum()),
        "auc": float(np.trapezoid(detected, false)),
        "detection_rate": detection_at([false_alarm_rate])[0],
        **sizes,
        "roc": {"false_alarm_rate": _CURVE_RATES.tolist(), "detection_rate": detection_at(_CURVE_RATES)},
    }


def _is_one(truth: Array) -> Array:
    return truth == 1


def _count(window: Window, scores: Array, truth: Array, thresholds: Array) -> Summary:
    """Count the pixels between thresholds (even bins) and exactly on them (odd bins)."""

    def tally(values: Array) -> Array:
        values = np.sort(values[~np.isnan(values)])
        edges = np.column_stack([np.searchsorted(values, thresholds, side) for side in ("left", "right")])
        return np.diff(edges.ravel(), prepend=0, append=len(values))

    return {"targets": tally(scores[truth == 1]), "background": tally(scores[truth == 0])}
