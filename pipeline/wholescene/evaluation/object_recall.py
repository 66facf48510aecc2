"""Counts the reference's objects that outscore all but a few false alarms."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from wholescene.chunked.persistence.summary_files import Summary
from wholescene.chunked.raster import Raster, map_windows
from wholescene.chunked.statistics.reductions import concatenate, reduce_cells
from wholescene.chunked.window import Window
from wholescene.kernels.jit import Array
from wholescene.kernels.regions.scattered import label_scattered

ALLOWANCES = (1, 10, 100)
COUNTS = ("reference_objects", *(f"found_within_{allowed}" for allowed in ALLOWANCES))
_MAX_TARGET_PIXELS = 1_000_000
"""The target pixels are held in memory. A reference with more maps a class, and not objects."""


def objects_found(scores: Raster, truth: Raster, target_pixels: int) -> dict[str, int | None]:
    """Count the objects whose best pixel outscores all but N false alarms, for each N in `ALLOWANCES`.

    A false alarm is a background pixel that touches only background, since a target spills into its neighbours.
    """
    if not 0 < target_pixels <= _MAX_TARGET_PIXELS:
        return dict.fromkeys(COUNTS)
    padded = map_windows(_with_left_out, truth, dtype=np.float32)
    found = reduce_cells("Finding objects", _gather, scores, padded, merge=_merge, halo=1)
    labels = label_scattered(found["row"], found["column"])
    best = np.array(ndimage.maximum(found["score"], labels, np.arange(labels.max() + 1)))
    alarms = np.append(found["alarms"], np.full(max(ALLOWANCES) + 1, -np.inf))
    return dict(zip(COUNTS, [len(best), *(int(np.sum(best > alarms[each])) for each in ALLOWANCES)], strict=True))


def _with_left_out(truth: Array) -> Array:
    """Mark what is left out as 2, so that it differs from what lies beyond the scene."""
    return np.where((truth == 0) | (truth == 1), truth, 2)


def _gather(window: Window, scores: Array, truth: Array) -> Summary:
    inner = window.within(window.grow(1))
    clear = ~ndimage.maximum_filter(truth > 0, 3)[inner]
    scores, truth = scores[inner], truth[inner]
    rows, columns = np.nonzero((truth == 1) & ~np.isnan(scores))
    found = {"row": rows + window.top, "column": columns + window.left, "score": scores[rows, columns]}
    return _merge([found | {"alarms": scores[clear & ~np.isnan(scores)]}])


def _merge(summaries: Sequence[Summary]) -> Summary:
    summary = concatenate(summaries)
    return summary | {"alarms": np.sort(summary["alarms"])[: -max(ALLOWANCES) - 2 : -1]}
