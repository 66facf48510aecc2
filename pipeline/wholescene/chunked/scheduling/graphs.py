"""Rasters as Dask graphs, and Dask arrays as rasters."""

from collections.abc import Callable, Iterable, Sequence
from itertools import pairwise, product
from typing import Any, TypeAlias

import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import DataNode, Task, TaskRef

from wholescene.chunked.raster import Raster, Reader, tokenize
from wholescene.chunked.scheduling.native import tune_if_worker
from wholescene.chunked.views import Bands
from wholescene.chunked.window import Window
from wholescene.kernels.jit import Array

Chunks: TypeAlias = tuple[tuple[int, ...], tuple[int, ...]]
Work: TypeAlias = Callable[[Reader, Any], Any]


class DaskRaster(Raster):
    """A Dask array from elsewhere. The scheduler hands each task the blocks under its window."""

    def __init__(self, array: da.Array):
        super().__init__(array.shape[-2:], array.dtype.newbyteorder("="), array.shape[0] if array.ndim == 3 else None)
        self.array = array.rechunk({0: -1}) if array.ndim == 3 else array
        self.name = self.array.name
        self.edges = [np.cumsum((0, *sizes)) for sizes in array.chunks[-2:]]

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "array": None}

    def recipe(self) -> Any:
        return self.name

    def blocks_under(self, window: Window) -> dict[Any, Window]:
        """Map the key of each block that `window` touches to the block's own window."""
        rows, columns = self.edges
        prefix = (self.name,) if self.bands is None else (self.name, 0)
        return {
            (*prefix, i, j): Window(int(rows[i]), int(columns[j]), int(rows[i + 1]), int(columns[j + 1]))
            for i in range(rows.searchsorted(window.top, "right") - 1, rows.searchsorted(window.bottom))
            for j in range(columns.searchsorted(window.left, "right") - 1, columns.searchsorted(window.right))
        }

    def compute(self, window: Window, reader: Reader) -> Array:
        blocks = self.blocks_under(window)
        if len(blocks) == 1:
            ((key, block),) = blocks.items()
            return np.asarray(reader.blocks[key][window.within(block)], self.dtype)
        values = self.empty(window)
        for key, block in blocks.items():
            shared = block.clip(window)
            values[shared.within(window)] = reader.blocks[key][shared.within(block)]
        return values


class _Opaque:
    """Keeps Dask from searching a task's argument for keys."""

    def __init__(self, value: Any):
        self.value = value


def _run_task(work: _Opaque, item: _Opaque, *blocks: Array) -> Any:
    tune_if_worker()
    argument, keys = item.value
    return work.value(Reader(dict(zip(keys, blocks, strict=True))), argument)


def window_graph(
    name: str, work: Work, rasters: Sequence[Raster], tasks: Iterable[tuple[Any, Window, Any]]
) -> HighLevelGraph:
    """Build a task `work(reader, item)` for each (key, window, item). It may read that window of `rasters`."""
    foreign = foreign_arrays(rasters)
    # The recipe is one node, so that a cluster sends it once to each worker.
    recipe = f"recipe-{name}"
    layer: dict[Any, Any] = {}
    for key, window, item in tasks:
        needed = _blocks_needed(rasters, window) if foreign else []
        layer[key] = Task(key, _run_task, TaskRef(recipe), _Opaque((item, needed)), *map(TaskRef, needed))
    own = HighLevelGraph(
        {recipe: MaterializedLayer({recipe: DataNode(recipe, _Opaque(work))}), name: MaterializedLayer(layer)},
        {recipe: set(), name: {recipe, *foreign}},
    )
    return HighLevelGraph.merge(own, *(array.dask for array in foreign.values()))


def foreign_arrays(rasters: Sequence[Raster]) -> dict[str, da.Array]:
    """Return the Dask arrays from elsewhere that `rasters` read, by name."""
    sources = (source for raster in rasters for source, _ in raster.upstream(Window.whole(raster.shape)))
    return {source.name: source.array for source in sources if isinstance(source, DaskRaster)}


def _blocks_needed(rasters: Sequence[Raster], window: Window) -> list[Any]:
    parts = (part for raster in rasters for part in raster.upstream(window))
    return sorted(
        {key for source, part in parts if isinstance(source, DaskRaster) for key in source.blocks_under(part)}
    )


class ReadWindow:
    """The work of reading a window into an array of its own."""

    def __init__(self, raster: Raster):
        self.raster = raster

    def __call__(self, reader: Reader, window: Window) -> Array:
        values = reader.read(self.raster, window)
        return values if values.flags.owndata else values.copy()


def to_dask(raster: Raster, chunks: Chunks, nodata: float | None = None) -> da.Array:
    """Wrap a raster as a Dask array with one task per chunk. What is derived from it can look up its `nodata`."""
    if isinstance(raster, Bands) and raster.bands is None:
        # Layers cut from one stack share its tasks.
        array = to_dask(raster.inputs[0], chunks)[raster.index]
    else:
        name = f"wholescene-{tokenize(raster, chunks)}"
        prefix = (name,) if raster.bands is None else (name, 0)
        rows, columns = (enumerate(pairwise(np.cumsum((0, *sizes)).tolist())) for sizes in chunks)
        windows = (
            ((*prefix, i, j), Window(top, left, bottom, right))
            for (i, (top, bottom)), (j, (left, right)) in product(rows, columns)
        )
        graph = window_graph(name, ReadWindow(raster), [raster], ((key, part, part) for key, part in windows))
        sizes = chunks if raster.bands is None else ((raster.bands,), *chunks)
        array = da.Array(graph, name, sizes, meta=np.empty((0,) * len(sizes), raster.dtype))
    layer = array.dask.layers[array.name]
    layer.wholescene_raster, layer.wholescene_nodata, layer.wholescene_chunks = raster, nodata, array.chunks
    return array


def from_dask(array: da.Array) -> Raster:
    """Return the raster behind one of our arrays, or wrap any other array."""
    raster: Raster | None = getattr(array.dask.layers.get(array.name), "wholescene_raster", None)
    # A pickled raster has lost the Dask arrays that it reads, but the graph still has their tasks.
    if raster is None or any(each is None for each in foreign_arrays([raster]).values()):
        return DaskRaster(array)
    return raster
