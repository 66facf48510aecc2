"""From scores to places: the support of neighbours, and the ranked list of peaks."""

from collections.abc import Sequence
from functools import partial

import geopandas as gpd
import numpy as np
import shapely
from scipy import ndimage

from wholescene.chunked.persistence.storage import Summary
from wholescene.chunked.raster import Raster
from wholescene.chunked.statistics.reductions import concatenate, reduce_cells
from wholescene.chunked.window import Window
from wholescene.io.outputs.tables import on_map
from wholescene.io.scene import Scene
from wholescene.kernels.jit import Array

SUPPORT_RADIUS = 2
"""Pixels: that of the sensor's response below."""
_PEAK_RADIUS = 2
"""Pixels. Nearer peaks are one object."""
_RESPONSE = np.array([1, 4, 6, 4, 1]) / 16


def with_support(scores: Array) -> Array:
    """Raise a pixel to the weighted mean score around it, where that is higher. No score is lowered."""

    def blur(values: Array) -> Array:
        rows = ndimage.correlate1d(values, _RESPONSE, axis=-2, mode="constant")
        return ndimage.correlate1d(rows, _RESPONSE, axis=-1, mode="constant")

    valid = ~np.isnan(scores[0])
    return np.maximum(scores, blur(np.nan_to_num(scores)) / np.maximum(blur(valid.astype(np.float32)), 1e-6))


def ranked_places(
    scene: Scene, scores: Raster, abundances: Raster, names: Sequence[str], count: int
) -> gpd.GeoDataFrame:
    """List each target's `count` highest peaks above zero, best first."""
    found = reduce_cells(
        "Ranking places", _peaks, scores, abundances, merge=partial(_best, count=count), halo=_PEAK_RADIUS, count=count
    )
    found["rank"] = np.arange(len(found["target"])) - np.searchsorted(found["target"], found["target"]) + 1
    found = {name: column[np.argsort(-found["score"], kind="stable")] for name, column in found.items()}
    rows = scene.grid.shape[0] - 1 - found["row"] if scene.raw.grid.is_south_up else found["row"]
    columns = {
        "target": np.array(names, object)[found["target"]],
        **{name: found[name] for name in ("rank", "score", "abundance")},
    }
    points = shapely.points(np.column_stack([found["column"], found["row"]]) + 0.5)
    return on_map(columns | {"row": rows, "column": found["column"]}, points, scene.grid)


def _peaks(window: Window, scores: Array, abundances: Array, count: int) -> Summary:
    side, scores = 2 * _PEAK_RADIUS + 1, np.nan_to_num(scores)
    inner = window.within(window.grow(_PEAK_RADIUS))
    peaks = (scores == ndimage.maximum_filter(scores, (1, side, side)))[inner] & (scores[inner] > 0)
    targets, rows, columns = np.nonzero(peaks)
    # Of equal neighbours, only the first in reading order is a peak.
    first = np.ones(len(targets), bool)
    for down, across in (divmod(index, side) for index in range(side * side // 2)):
        first &= scores[targets, rows + down, columns + across] < scores[inner][peaks]
    found = {
        "target": targets,
        "row": rows + window.top,
        "column": columns + window.left,
        "score": scores[inner][peaks],
        "abundance": abundances[inner][peaks],
    }
    return _best([{name: column[first] for name, column in found.items()}], count)


def _best(summaries: Sequence[Summary], count: int) -> Summary:
    summary = concatenate(summaries)
    order = np.lexsort((summary["column"], summary["row"], -summary["score"], summary["target"]))
    targets = summary["target"][order]
    order = order[np.arange(len(order)) - np.searchsorted(targets, targets) < count]
    return {name: column[order] for name, column in summary.items()}
