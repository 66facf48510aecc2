"""Global steps, as merges of small summaries of cells that are fixed to the scene."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from wholescene.chunked import storage
from wholescene.chunked.raster import Raster, Reader, tokenize
from wholescene.chunked.storage import Table
from wholescene.chunked.tasks import run_tasks
from wholescene.chunked.window import CELL, Window, cells
from wholescene.chunked.workspace import is_durable, step_folder

_VALUES_PER_CELL = 2**24


def add(tables: Sequence[Table]) -> Table:
    """Merge summaries by summing each entry."""
    return {name: np.sum([table[name] for table in tables], axis=0) for name in tables[0]}


def concatenate(tables: Sequence[Table]) -> Table:
    """Merge summaries by putting their rows one after another."""
    return {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}


def cell_side(raster: Raster) -> int:
    """Return the side of a raster's cells: smaller for more bands, so that memory stays flat."""
    side = CELL
    while side > 32 and side * side * (raster.bands or 1) > _VALUES_PER_CELL:
        side //= 2
    return side


def reduce_cells(
    step: str,
    summarise: Callable[..., Table],
    *rasters: Raster,
    merge: Callable[[Sequence[Table]], Table] = add,
    windows: Sequence[Window] | None = None,
    halo: int = 0,
    **options: Any,
) -> Table:
    """Merge `summarise(window, *blocks, **options)` over all cells, or over `windows`."""
    if windows is None:
        windows = cells(rasters[0].shape, min(map(cell_side, rasters)))
    kept = is_durable() and f"{step_folder(tokenize(summarise, rasters, windows, halo, options))}.npz"
    if kept and storage.exists(kept):
        return storage.read_table(kept)
    work = partial(_summarise_cell, summarise, rasters, halo, options)
    table = run_tasks(step, work, windows, rasters, footprint=lambda window: window.grow(halo), merge=merge)
    if kept:
        storage.write_table(kept, table)
    return {name: np.asarray(values) for name, values in table.items()}


def _summarise_cell(
    summarise: Callable[..., Table],
    rasters: Sequence[Raster],
    halo: int,
    options: dict[str, Any],
    reader: Reader,
    window: Window,
) -> Table:
    return summarise(window, *(reader.read(raster, window.grow(halo)) for raster in rasters), **options)
