"""Global steps, as merges of small summaries of cells that are fixed to the scene."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from wholescene.chunked.persistence import summary_files
from wholescene.chunked.persistence.summary_files import Summary
from wholescene.chunked.persistence.workspace import is_durable, step_folder
from wholescene.chunked.raster import Raster, Reader, tokenize
from wholescene.chunked.scheduling.tasks import FAN_IN, run_tasks, thread_count
from wholescene.chunked.window import CELL, Window, cells
from wholescene.stores import storage

_VALUES_PER_CELL = 2**24
"""64 MB of float32."""
_SHORT_PASS = 32
"""Cells per thread. A pass this short is cheaper to repeat than to save in parts."""


def add(summaries: Sequence[Summary]) -> Summary:
    """Merge summaries by summing each entry."""
    return {name: np.sum([summary[name] for summary in summaries], axis=0) for name in summaries[0]}


def concatenate(summaries: Sequence[Summary]) -> Summary:
    """Merge summaries by putting their rows one after another."""
    return {name: np.concatenate([summary[name] for summary in summaries]) for name in summaries[0]}


def cell_side(raster: Raster) -> int:
    """Return the side of a raster's cells: smaller for more bands, so that memory stays flat."""
    side = CELL
    while side > 32 and side * side * (raster.bands or 1) > _VALUES_PER_CELL:
        side //= 2
    return side


def reduce_cells(
    step: str,
    summarise: Callable[..., Summary],
    *rasters: Raster,
    merge: Callable[[Sequence[Summary]], Summary] = add,
    windows: Sequence[Window] | None = None,
    halo: int = 0,
    **options: Any,
) -> Summary:
    """Merge `summarise(window, *blocks, **options)` over all cells, or over `windows`."""
    if windows is None:
        windows = cells(rasters[0].shape, min(map(cell_side, rasters)))
    work = partial(_summarise_cell, summarise, rasters, halo, options)
    token = tokenize(summarise, rasters, halo, options) if is_durable() else None

    def reduce(part: Sequence[Window]) -> Summary:
        saved = f"{step_folder(tokenize(token, part)).location}.npz" if token else None
        if saved and storage.exists(saved):
            return summary_files.read_summary(saved)
        summary = run_tasks(step, work, part, rasters, footprint=lambda window: window.grow(halo), merge=merge)
        if saved:
            summary_files.write_summary(saved, summary)
        return {name: np.asarray(values) for name, values in summary.items()}

    if not token or len(windows) <= FAN_IN**2 or len(windows) <= _SHORT_PASS * thread_count():
        return reduce(windows)
    # A long pass is saved in parts, so that it can resume. They are the top branches of the usual tree of merges.
    span = next(FAN_IN**power for power in range(64) if FAN_IN ** (power + 1) >= len(windows))
    return merge([reduce(windows[start : start + span]) for start in range(0, len(windows), span)])


def _summarise_cell(
    summarise: Callable[..., Summary],
    rasters: Sequence[Raster],
    halo: int,
    options: dict[str, Any],
    reader: Reader,
    window: Window,
) -> Summary:
    return summarise(window, *(reader.read(raster, window.grow(halo)) for raster in rasters), **options)
