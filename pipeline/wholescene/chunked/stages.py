"""Stages: passes over a scene whose results go to storage, cell by cell, and survive a crash."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import zarr
from numpy.typing import DTypeLike
from zarr.codecs import BloscCodec
from zarr.storage import FsspecStore

from wholescene.chunked import storage
from wholescene.chunked.raster import Raster, Reader, tokenize
from wholescene.chunked.storage import Table
from wholescene.chunked.tasks import run_tasks
from wholescene.chunked.window import CELL, Shape, Window, cells
from wholescene.chunked.workspace import step_folder
from wholescene.kernels.jit import Array

_STORED_SIDE = 512


@dataclass(frozen=True)
class Shelf:
    """One stored table for each item of a stage. Any task can load any of them."""

    folder: str
    count: int

    @property
    def token(self) -> str:
        return self.folder.rpartition("/")[2]

    def load(self, index: int, names: Sequence[str] | None = None) -> Table:
        return storage.read_table(f"{self.folder}/tables/{index}.npz", names)


class Stored(Raster):
    """A raster that a stage has written to Zarr."""

    def __init__(self, location: str, shape: Shape, dtype: DTypeLike, bands: int | None):
        super().__init__(shape, dtype, bands)
        self.location = location

    def recipe(self) -> Any:
        return self.location.split("/")[-2:]

    def compute(self, window: Window, reader: Reader) -> Array:
        return open_array(self.location)[window.within(Window.whole(self.shape))]


def open_array(location: str) -> Any:
    """Open a Zarr array for reading and writing."""
    return zarr.open_array(zarr_store(location), mode="r+")


def zarr_store(location: str) -> Any:
    return (
        FsspecStore.from_url(location, {"use_listings_cache": False}) if storage.is_remote(location) else Path(location)
    )


def write_window(array: Any, window: Window, values: Array) -> None:
    """Write to Zarr, having checked that no other window shares a stored chunk with this one."""
    for start, stop, side, size in zip(window[:2], window[2:], array.chunks[-2:], array.shape[-2:], strict=True):
        if start % side or (stop % side and stop != size):
            raise ValueError(f"{window} straddles stored chunks of {array.chunks}, so writers would collide.")
    # A chunk of nodata is written too, so that a missing chunk always means unfinished work.
    array.with_config({"write_empty_chunks": True})[window.within(Window.whole(array.shape[-2:]))] = values


def shelve(
    step: str,
    function: Callable[..., Table],
    items: Sequence[Any],
    rasters: Sequence[Raster] = (),
    *,
    footprint: Callable[[Any], Window] | None = None,
    **options: Any,
) -> Shelf:
    """Store `function(reader, item, *rasters, **options)` for each item that is not stored yet."""
    folder = step_folder(tokenize(function, items, rasters, options))
    return _fill_shelf(step, folder, partial(_call, function, rasters, options), items, rasters, footprint)


def store(
    step: str,
    function: Callable[..., tuple[Sequence[Array], Table]],
    *rasters: Raster,
    outputs: Sequence[tuple[DTypeLike, int | None]],
    cell: int | Shape = CELL,
    halo: int = 0,
    **options: Any,
) -> tuple[list[Raster], Shelf]:
    """Run `function(window, *blocks, **options)` on each cell, and keep the arrays and the table it returns.

    The blocks carry `halo`; the arrays, one for each (dtype, bands) in `outputs`, do not.
    """
    shape = rasters[0].shape
    size = (cell, cell) if isinstance(cell, int) else cell
    folder = step_folder(tokenize(function, rasters, size, halo, options))
    stored = [Stored(f"{folder}/{index}", shape, *output) for index, output in enumerate(outputs)]
    if not storage.exists(f"{folder}/ready"):
        for raster in stored:
            _create(raster, size)
        storage.write_bytes(f"{folder}/ready", b"")
    work = partial(_store_cell, function, rasters, stored, halo, options)
    return list(stored), _fill_shelf(step, folder, work, cells(shape, size), rasters, lambda part: part.grow(halo))


def checkpoint(step: str, raster: Raster, cell: int | Shape = CELL) -> Raster:
    """Compute a costly raster once, for the steps that read it again and again."""
    return store(step, _unchanged, raster, outputs=[(raster.dtype, raster.bands)], cell=cell)[0][0]


def _unchanged(window: Window, values: Array) -> tuple[list[Array], Table]:
    return [values], {}


def _create(raster: Stored, cell: Shape) -> None:
    usual = _STORED_SIDE if (raster.bands or 1) <= 16 else _STORED_SIDE // 4
    chunks = tuple(min(side if side % usual else usual, size) for side, size in zip(cell, raster.shape, strict=True))
    bands = () if raster.bands is None else (raster.bands,)
    zarr.create_array(
        zarr_store(raster.location),
        shape=bands + raster.shape,
        chunks=bands + chunks,
        dtype=raster.dtype,
        fill_value=raster.fill,
        compressors=BloscCodec(cname="lz4", shuffle="shuffle"),
        overwrite=True,
    )


def _call(
    function: Callable[..., Table], rasters: Sequence[Raster], options: dict[str, Any], reader: Reader, item: Any
) -> Table:
    return function(reader, item, *rasters, **options)


def _store_cell(
    function: Callable[..., tuple[Sequence[Array], Table]],
    rasters: Sequence[Raster],
    stored: Sequence[Stored],
    halo: int,
    options: dict[str, Any],
    reader: Reader,
    window: Window,
) -> Table:
    arrays, table = function(window, *(reader.read(raster, window.grow(halo)) for raster in rasters), **options)
    for raster, values in zip(stored, arrays, strict=True):
        write_window(open_array(raster.location), window, values)
    return table


def _fill_shelf(
    step: str,
    folder: str,
    work: Callable[[Reader, Any], Table],
    items: Sequence[Any],
    rasters: Sequence[Raster],
    footprint: Callable[[Any], Window] | None,
) -> Shelf:
    # An item's table is written last, so it also records that the item is finished.
    finished = storage.names_in(f"{folder}/tables")
    pending = [(index, item) for index, item in enumerate(items) if f"{index}.npz" not in finished]
    run_tasks(
        step,
        partial(_shelve_item, folder, work),
        pending,
        rasters,
        footprint=lambda entry: footprint(entry[1]) if footprint else entry[1],
    )
    return Shelf(folder, len(items))


def _shelve_item(folder: str, work: Callable[[Reader, Any], Table], reader: Reader, entry: tuple[int, Any]) -> None:
    storage.write_table(f"{folder}/tables/{entry[0]}.npz", work(reader, entry[1]))
