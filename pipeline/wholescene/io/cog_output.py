"""Writes a layer as a Cloud Optimized GeoTIFF.

GDAL would compress the whole layer in one process. Here the workers compress its tiles and its nearest-pixel
overviews, GDAL describes it, and this process only puts the bytes in place.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import xarray as xr
from rasterio.io import MemoryFile

from wholescene.chunked.cell_tree import CellTree
from wholescene.chunked.progress import progress
from wholescene.chunked.raster import Raster, Reader
from wholescene.chunked.stages import Shelf, shelve
from wholescene.chunked.storage import Table
from wholescene.chunked.window import CELL, CHUNK, Shape, Window, cells
from wholescene.io.cog_format import TILE, Tag, encoded_tile, laid_out, tags_of
from wholescene.io.gdal import gdal_environment
from wholescene.io.grid import Grid
from wholescene.io.zarr_output import band_names, layer_nodata
from wholescene.kernels.jit import Array


def write_cog(stored: Raster, layer: xr.DataArray, grid: Grid, path: Path) -> None:
    """Write the pixels of `stored`, described like `layer`."""
    levels = list(_compressed_levels(stored))
    with progress("Writing COGs", len(levels)) as advance, path.open("wb") as file:
        tags, shapes = _description(stored, layer, grid), [level.shape for level in levels]
        head, starts = laid_out(tags, shapes, [level.sizes() for level in levels])
        file.write(head)
        for level, own in zip(levels, starts, strict=True):
            level.copy_into(file, own)
            advance()


@dataclass(frozen=True)
class _Level:
    """Every `step`-th pixel of a raster that has been compressed in cells of `side`."""

    shape: Shape
    shelf: Shelf
    side: int
    step: int

    @property
    def _tiles(self) -> Shape:
        return _thinned_shape(self.shape, TILE)

    def _cells(self) -> list[tuple[Any, ...]]:
        """Index the tiles of each cell among the level's."""
        return [cell.within(Window.whole(self._tiles)) for cell in cells(self._tiles, self.side // self.step // TILE)]

    def sizes(self) -> Array:
        sizes, name = np.empty(self._tiles, np.int64), f"sizes {self.step}"
        for number, cell in enumerate(self._cells()):
            sizes[cell] = self.shelf.load(number, [name])[name].reshape(sizes[cell].shape)
        return sizes

    def copy_into(self, file: BinaryIO, starts: Array) -> None:
        for number, cell in enumerate(self._cells()):
            content, sizes = self.shelf.load(number, [f"tiles {self.step}", f"sizes {self.step}"]).values()
            for start, tile in zip(starts[cell].flat, np.split(content, np.cumsum(sizes)[:-1]), strict=True):
                file.seek(start)
                file.write(tile.data)


def _compressed_levels(raster: Raster) -> Iterator[_Level]:
    """Yield the image and its overviews, down to one tile. A pass makes those in which a cell is whole tiles."""
    side = CHUNK if raster.bands is None else CELL if raster.bands < 16 else TILE
    steps = [2**level for level in range(int(math.log2(side // TILE)) + 1)]
    while True:
        shelf = shelve("Compressing tiles", _compress_cell, cells(raster.shape, side), [raster], steps=steps)
        for step in steps:
            yield _Level(_thinned_shape(raster.shape, step), shelf, side, step)
            if max(raster.shape) <= step * TILE:
                return
        raster = _Thinned(raster, shelf, side, 2 * steps[-1])


def _compress_cell(reader: Reader, window: Window, raster: Raster, steps: list[int]) -> Table:
    values, table = reader.read(raster, window).reshape(-1, *window.shape), {}
    for step in steps:
        whole = Window.whole(values.shape[1:])
        tiles = [encoded_tile(values[tile.within(whole)]) for tile in whole.split(TILE)]
        table[f"tiles {step}"] = np.frombuffer(b"".join(tiles), np.uint8)
        table[f"sizes {step}"] = np.array([len(tile) for tile in tiles])
        values = np.ascontiguousarray(values[:, ::2, ::2])
    return table | {"rest": values}


class _Thinned(Raster):
    """Every `step`-th pixel of a raster, from what its cells left on a shelf."""

    def __init__(self, source: Raster, shelf: Shelf, side: int, step: int):
        super().__init__(_thinned_shape(source.shape, step), source.dtype, source.bands)
        self.shelf, self.cells = shelf, CellTree(self.shape, side // step)

    def recipe(self) -> Any:
        return self.shelf

    def compute(self, window: Window, reader: Reader) -> Array:
        values = self.empty(window)
        for cell in self.cells.blocks_under(window):
            own = self.cells.window(cell)
            part = own.clip(window)
            values[part.within(window)] = self.shelf.load(cell.number, ["rest"])["rest"][part.within(own)]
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
            if (colour := layer.attrs.get("colour")) and stored.dtype == np.uint8:
                shown = {0: (255, 255, 255, 255), 1: (*bytes.fromhex(colour[1:]), 255), 255: (0, 0, 0, 0)}
                sample.write_colormap(1, shown)
        return tags_of(file.read())
