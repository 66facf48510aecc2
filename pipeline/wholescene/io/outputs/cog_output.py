"""Writes a layer as a Cloud Optimized GeoTIFF.

GDAL would compress the whole layer in one process. Here the workers compress its tiles and its nearest-pixel
overviews, GDAL describes it, and this process only puts the bytes in place.
"""

import logging
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from rasterio.io import MemoryFile

from wholescene.chunked.persistence.checkpoints import SavedSummaries, save_summaries
from wholescene.chunked.persistence.storage import Summary
from wholescene.chunked.raster import Raster, Reader
from wholescene.chunked.scheduling.progress import progress
from wholescene.chunked.scheduling.tasks import run_tasks
from wholescene.chunked.seams.cell_tree import CellTree
from wholescene.chunked.window import CELL, CHUNK, Shape, Window, cells
from wholescene.io.formats.gdal_pixels import gdal_environment
from wholescene.io.grid import Grid
from wholescene.io.outputs.cog_format import TILE, Tag, encoded_tile, laid_out, tags_of
from wholescene.io.outputs.zarr_output import band_names, layer_nodata
from wholescene.kernels.jit import Array

log = logging.getLogger(__name__)

_CELLS_PER_SIZING = 64
"""Reading a cell's sizes is too little work for a task of its own."""


def write_cog(stored: Raster, layer: xr.DataArray, grid: Grid, path: Path) -> None:
    """Write the pixels of `stored`, described like `layer`."""
    tags, passes = _description(stored, layer, grid), list(_compress(stored))
    shapes = [_thinned_shape(each.shape, step) for each in passes for step in each.steps]
    head, starts = laid_out(tags, shapes, [sizes for each in passes for sizes in each.sizes()])
    with progress("Writing COGs", sum(each.saved.count for each in passes)) as advance, path.open("wb") as file:
        file.write(head)
        for each in passes:
            own, starts = starts[: len(each.steps)], starts[len(each.steps) :]
            for start, tile in each.tiles(own, advance):
                file.seek(start)
                file.write(tile.data)


@dataclass(frozen=True)
class _Pass:
    """The levels that hold every `step`-th pixel of a raster, compressed in cells of `side`."""

    shape: Shape
    side: int
    steps: list[int]
    saved: SavedSummaries

    def sizes(self) -> Iterator[Array]:
        """Yield each level's tile sizes, as (row, column)."""
        numbers = range(self.saved.count)
        batches = [numbers[start : start + _CELLS_PER_SIZING] for start in numbers[::_CELLS_PER_SIZING]]
        by_cell = list(chain(*run_tasks("Compressing tiles", self._load_sizes, batches)))
        for step in self.steps:
            sizes = np.empty(_thinned_shape(self.shape, step * TILE), np.int64)
            for cell, summary in zip(self._cells(step), by_cell, strict=True):
                sizes[cell].flat = summary[f"sizes {step}"]
            yield sizes

    def tiles(self, starts: list[Array], advance: Callable[[], None]) -> Iterator[tuple[int, Array]]:
        """Yield each tile with its entry in its level's `starts`."""
        for summary, *places in zip(self.saved, *map(self._cells, self.steps), strict=True):
            for step, level, cell in zip(self.steps, starts, places, strict=True):
                tiles = np.split(summary[f"tiles {step}"], np.cumsum(summary[f"sizes {step}"])[:-1])
                yield from zip(level[cell].flat, tiles, strict=True)
            advance()

    def _cells(self, step: int) -> list[tuple[Any, ...]]:
        """Index each cell's tiles among those of a level."""
        tiles = Window.whole(_thinned_shape(self.shape, step * TILE))
        return [cell.within(tiles) for cell in tiles.split(self.side // step // TILE)]

    def _load_sizes(self, reader: Reader, numbers: range) -> list[Summary]:
        return [self.saved.load(number, [f"sizes {step}" for step in self.steps]) for number in numbers]


def _compress(raster: Raster) -> Iterator[_Pass]:
    """Compress the image and its overviews, down to one tile. A pass makes those in which a cell is whole tiles."""
    side = CHUNK if raster.bands is None else CELL if raster.bands < 16 else TILE
    while True:
        steps = [1]
        while steps[-1] * TILE < min(side, max(raster.shape)):
            steps.append(2 * steps[-1])
        saved = save_summaries("Compressing tiles", _compress_cell, cells(raster.shape, side), [raster], steps=steps)
        yield _Pass(raster.shape, side, steps, saved)
        if saved.count == 1:
            return
        raster = _Thinned(raster, saved, side, 2 * steps[-1])


def _compress_cell(reader: Reader, window: Window, raster: Raster, steps: list[int]) -> Summary:
    values, summary = reader.read(raster, window).reshape(-1, *window.shape), {}
    for step in steps:
        whole = Window.whole(values.shape[1:])
        tiles = [encoded_tile(values[tile.within(whole)]) for tile in whole.split(TILE)]
        summary[f"tiles {step}"] = np.frombuffer(b"".join(tiles), np.uint8)
        summary[f"sizes {step}"] = np.array([len(tile) for tile in tiles])
        values = np.ascontiguousarray(values[:, ::2, ::2])
    return summary | {"rest": values}


class _Thinned(Raster):
    """Every `step`-th pixel of a raster, from what its cells have saved."""

    def __init__(self, source: Raster, saved: SavedSummaries, side: int, step: int):
        super().__init__(_thinned_shape(source.shape, step), source.dtype, source.bands)
        self.saved, self.cells = saved, CellTree(self.shape, side // step)

    def recipe(self) -> Any:
        return self.saved

    def compute(self, window: Window, reader: Reader) -> Array:
        values = self.empty(window)
        for cell in self.cells.blocks_under(window):
            own = self.cells.window(cell)
            part = own.clip(window)
            values[part.within(window)] = self.saved.load(cell.number, ["rest"])["rest"][part.within(own)]
        return values


def _thinned_shape(shape: Shape, step: int) -> Shape:
    return math.ceil(shape[0] / step), math.ceil(shape[1] / step)


def _description(stored: Raster, layer: xr.DataArray, grid: Grid) -> dict[int, Tag]:
    """Have GDAL write one pixel with the layer's type, place, names and colours, and return that file's tags."""
    profile = grid.profile() | {"height": 1, "width": 1, "count": stored.bands or 1, "dtype": stored.dtype}
    profile |= {"tiled": True, "blockxsize": TILE, "blockysize": TILE, "compress": "DEFLATE", "interleave": "PIXEL"}
    profile |= {"photometric": "MINISBLACK"} if stored.bands else {}
    with gdal_environment(GDAL_PAM_ENABLED="NO"), MemoryFile() as file:
        with file.open("GTiff", nodata=layer_nodata(layer), sparse_ok=True, endianness="LITTLE", **profile) as sample:
            sample.descriptions = band_names(layer) if layer.ndim == 3 else [str(layer.name)]
            if (colour := layer.attrs.get("colour")) and stored.dtype == np.uint8 and not stored.bands:
                shown = {0: (255, 255, 255, 255), 1: (*bytes.fromhex(colour[1:]), 255), 255: (0, 0, 0, 0)}
                sample.write_colormap(1, shown)
        with file.open() as sample:
            if grid.crs and not (sample.crs or sample.gcps[1]):
                log.warning("GeoTIFF cannot express the scene's CRS, so the COGs lack it. result.zarr has it.")
        return tags_of(file.read())
