"""Checkpoints: passes over a scene whose results go to storage, cell by cell, and survive a crash."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numcodecs
import numpy as np
import zarr
from numpy.typing import DTypeLike

from wholescene.chunked.coverage import Coverage
from wholescene.chunked.persistence import summary_files
from wholescene.chunked.persistence.summary_files import Summary
from wholescene.chunked.persistence.workspace import StepFolder, step_folder
from wholescene.chunked.persistence.zarr_raster import ZarrRaster, zarr_store
from wholescene.chunked.raster import Raster, Reader, coverage_of, nodata_of, tokenize
from wholescene.chunked.scheduling.tasks import run_tasks
from wholescene.chunked.window import CELL, Shape, Window, cells
from wholescene.kernels.jit import Array
from wholescene.stores import storage

_STORED_CHUNK_SIDE = 512
"""Pixels. Small enough that a halo decodes little extra, and large enough to keep the files few."""
_FETCH_BATCH = 8
"""Summaries fetched at once: enough to hide an object store's latency, and few enough to hold in memory."""


@dataclass(frozen=True)
class SavedSummaries:
    """One stored summary for each item of a step. Any task can load any of them.

    Cells in a scene's gaps share a summary: for each item, `stand_ins` gives the index of the summary that it uses.
    """

    folder: StepFolder
    count: int
    stand_ins: Array | None = None

    @property
    def token(self) -> str:
        return self.folder.name

    def load(self, index: int, names: Sequence[str] | None = None) -> Summary:
        with summary_files.explaining_loss(self._file(index)):
            return summary_files.read_summary(self._file(index), names)

    def __iter__(self) -> Iterator[Summary]:
        """Load all summaries in turn, fetching a few at once from an object store."""
        for start in range(0, self.count, _FETCH_BATCH):
            files = [self._file(index) for index in range(start, min(start + _FETCH_BATCH, self.count))]
            with summary_files.explaining_loss(files[0]):
                yield from storage.map_concurrently(summary_files.read_summary, files)

    def _file(self, index: int) -> str:
        return f"{self.folder.location}/summaries/{index if self.stand_ins is None else self.stand_ins[index]}.npz"


def save_summaries(
    step: str,
    function: Callable[..., Summary],
    items: Sequence[Any],
    rasters: Sequence[Raster] = (),
    *,
    footprint: Callable[[Any], Window] | None = None,
    stand_ins: Array | None = None,
    **options: Any,
) -> SavedSummaries:
    """Store `function(reader, item, *rasters, **options)` for each item that is not stored yet."""
    folder = step_folder(tokenize(function, items, rasters, options))
    return _save_missing(step, folder, partial(_call, function, rasters, options), items, rasters, footprint, stand_ins)


def checkpoint_cells(
    step: str,
    function: Callable[..., tuple[Sequence[Array], Summary]],
    *rasters: Raster,
    outputs: Sequence[tuple[DTypeLike, int | None]],
    cell: int | Shape = CELL,
    halo: int = 0,
    **options: Any,
) -> tuple[list[Raster], SavedSummaries]:
    """Run `function(window, *blocks, **options)` on each cell, and keep the arrays and the summary it returns.

    The blocks carry `halo`; the arrays, one for each (dtype, bands) in `outputs`, do not. Of the cells in gaps, one of
    each shape stands for all, so a summary of no data must not depend on its place.
    """
    shape = rasters[0].shape
    size = (cell, cell) if isinstance(cell, int) else cell
    folder = step_folder(tokenize(function, rasters, size, halo, options))
    if not storage.exists(f"{folder.location}/ready"):
        for index, (dtype, bands) in enumerate(outputs):
            _create(f"{folder.location}/{index}", shape, dtype, bands, size)
        storage.write_bytes(f"{folder.location}/ready", b"")
    stored = [
        ZarrRaster(f"{folder.location}/{index}", name=f"{folder.name}/{index}", owner=folder)
        for index in range(len(outputs))
    ]
    work = partial(_checkpoint_cell, function, rasters, stored, halo, options)
    windows, coverage = cells(shape, size), coverage_of(rasters, size, halo)
    save = partial(_save_missing, step, folder, work, windows, rasters, lambda part: part.grow(halo))
    if coverage is None:
        return list(stored), save(None)
    saved, gap = save(stand_ins_for(coverage, windows)), windows[int(coverage.cells.argmin())]
    found = [Reader().read(raster, gap) for raster in stored]
    if not all(np.array_equal(each, np.full_like(each, each.flat[0]), equal_nan=True) for each in found):
        return list(stored), save(None)
    return [raster.with_gaps(coverage, each.flat[0]) for raster, each in zip(stored, found, strict=True)], saved


def stand_ins_for(coverage: Coverage, windows: Sequence[Window]) -> Array:
    """Return the index of the cell whose summary each cell uses: its own, or in a gap the first of its shape."""
    firsts: dict[Shape, int] = {}
    cells = enumerate(zip(windows, coverage.cells.flat, strict=True))
    return np.array([index if has_data else firsts.setdefault(cell.shape, index) for index, (cell, has_data) in cells])


def checkpoint(step: str, raster: Raster, cell: int | Shape = CELL) -> Raster:
    """Compute a costly raster once, for the steps that read it again and again."""
    return checkpoint_cells(step, _unchanged, raster, outputs=[(raster.dtype, raster.bands)], cell=cell)[0][0]


def _unchanged(window: Window, values: Array) -> tuple[list[Array], Summary]:
    return [values], {}


def _create(location: str, shape: Shape, dtype: DTypeLike, bands: int | None, cell: Shape) -> None:
    usual = _STORED_CHUNK_SIDE if (bands or 1) <= 16 else _STORED_CHUNK_SIDE // 4
    chunks = tuple(min(side if side % usual else usual, size) for side, size in zip(cell, shape, strict=True))
    depth = () if bands is None else (bands,)
    create = partial(
        zarr.create_array,
        zarr_store(location, writing=True),
        shape=depth + shape,
        chunks=depth + chunks,
        dtype=dtype,
        fill_value=nodata_of(dtype),
        compressors=numcodecs.Blosc("lz4"),
        zarr_format=2,
        order="C",
        overwrite=True,
    )
    storage.with_retries(location, create)


def _call(
    function: Callable[..., Summary], rasters: Sequence[Raster], options: dict[str, Any], reader: Reader, item: Any
) -> Summary:
    return function(reader, item, *rasters, **options)


def _checkpoint_cell(
    function: Callable[..., tuple[Sequence[Array], Summary]],
    rasters: Sequence[Raster],
    stored: Sequence[ZarrRaster],
    halo: int,
    options: dict[str, Any],
    reader: Reader,
    window: Window,
) -> Summary:
    arrays, summary = function(window, *(reader.read(raster, window.grow(halo)) for raster in rasters), **options)
    for raster, values in zip(stored, arrays, strict=True):
        raster.write(window, values)
    return summary


def _save_missing(
    step: str,
    folder: StepFolder,
    work: Callable[[Reader, Any], Summary],
    items: Sequence[Any],
    rasters: Sequence[Raster],
    footprint: Callable[[Any], Window] | None,
    stand_ins: Array | None,
) -> SavedSummaries:
    # An item's summary is written last, so it also records that the item is finished.
    finished = storage.names_in(f"{folder.location}/summaries")
    needed = range(len(items)) if stand_ins is None else np.unique(stand_ins).tolist()
    pending = [(index, items[index]) for index in needed if f"{index}.npz" not in finished]
    run_tasks(
        step,
        partial(_save_item, folder, work),
        pending,
        rasters,
        footprint=lambda entry: footprint(entry[1]) if footprint else entry[1],
    )
    return SavedSummaries(folder, len(items), stand_ins)


def _save_item(
    folder: StepFolder, work: Callable[[Reader, Any], Summary], reader: Reader, entry: tuple[int, Any]
) -> None:
    summary_files.write_summary(f"{folder.location}/summaries/{entry[0]}.npz", work(reader, entry[1]))
