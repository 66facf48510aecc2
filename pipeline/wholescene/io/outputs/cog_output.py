"""Writes a layer as a Cloud Optimized GeoTIFF.

GDAL would compress the whole layer in one process. Here the workers compress its tiles and its nearest-pixel
overviews, GDAL describes it, and the workers put the bytes in place.
"""

import logging
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from rasterio.enums import ColorInterp
from rasterio.io import MemoryFile

from wholescene.chunked.coverage import Coverage
from wholescene.chunked.persistence.assembly import Pieces, assemble
from wholescene.chunked.persistence.checkpoints import SavedSummaries, save_summaries, stand_ins_for
from wholescene.chunked.persistence.summary_files import Summary
from wholescene.chunked.persistence.workspace import StepFolder, step_folder
from wholescene.chunked.raster import Raster, Reader, coverage_of, tokenize
from wholescene.chunked.scheduling.tasks import run_tasks
from wholescene.chunked.seams.cell_tree import CellTree
from wholescene.chunked.window import CELL, CHUNK, Shape, Window, cells
from wholescene.io.classes.legend import Legend
from wholescene.io.formats.gdal_pixels import gdal_environment
from wholescene.io.grid import Grid
from wholescene.io.imagery.band_roles import RGB
from wholescene.io.outputs.cog_format import TILE, Tag, cog_header, encoded_tile, tags_of
from wholescene.io.outputs.zarr_output import band_names, class_colours, layer_nodata, layer_scaling
from wholescene.kernels.jit import Array
from wholescene.stores import storage

log = logging.getLogger(__name__)

_CELLS_PER_SIZING = 64
"""Reading a cell's sizes is too little work for a task of its own."""
_HEAD = -1
"""The number of the file that holds a COG's directories."""


class Cog(NamedTuple):
    """The pixels of `stored`, described like `layer`, for the file at `location`."""

    stored: Raster
    layer: xr.DataArray
    location: str


def write_cogs(cogs: Sequence[Cog], grid: Grid, via: str, *, keep: bool = False) -> None:
    """Write the COGs, skipping existing ones if `keep`. On a disk they are assembled in the folder `via`."""
    files, passes = {}, {}
    for side in dict.fromkeys(_cell_side(cog.stored) for cog in cogs):
        together = [cog for cog in cogs if _cell_side(cog.stored) == side]
        if missing := [index for index, cog in enumerate(together) if not (keep and storage.exists(cog.location))]:
            passes[side] = list(_compress([cog.stored for cog in together], side))  # they hold their folders
            for index in missing:
                files[together[index].location] = _pieces(together[index], grid, [each[index] for each in passes[side]])
    assemble("Writing COGs", files, via)


def _cell_side(raster: Raster) -> int:
    return CHUNK if raster.bands is None else CELL if raster.bands < 16 else TILE


def _pieces(cog: Cog, grid: Grid, passes: Sequence["_Pass"]) -> Pieces:
    shapes = [_thinned_shape(each.shape, step) for each in passes for step in each.steps]
    levels = [level for number, each in enumerate(passes) for level in each.levels(number)]
    head = cog_header(_tiff_tags(cog.stored, cog.layer, grid), shapes, [sizes for sizes, _ in levels])
    storage.write_bytes(f"{passes[0].tiles}/{_HEAD}", head)
    spans = np.concatenate([[[0, _HEAD, 0, len(head)]], *(spans for _, spans in reversed(levels))])
    return Pieces([each.tiles for each in passes], spans)


@dataclass(frozen=True)
class _Pass:
    """The levels that hold every `step`-th pixel of a raster.

    Each cell of `side` has a file in the folder `tiles`, and a row in `sizes`.
    """

    shape: Shape
    side: int
    steps: list[int]
    tiles: str
    sizes: Array
    folder: StepFolder

    def levels(self, number: int) -> Iterator[tuple[Array, Array]]:
        """Yield each level's tile sizes as (row, column), and its spans in the file's order, in the folder `number`."""
        starts, first = np.cumsum(self.sizes, axis=1) - self.sizes, 0
        down, across = _thinned_shape(self.shape, self.side)
        for step in self.steps:
            side, (height, width) = self.side // step // TILE, _thinned_shape(self.shape, step * TILE)
            own, begins = (
                each[:, first : first + side**2].reshape(down, across, side, side).swapaxes(1, 2)
                for each in (self.sizes, starts)
            )
            files = np.arange(len(starts)).reshape(down, 1, across)
            spans = np.stack(np.broadcast_arrays(number, files, begins[..., 0], own.sum(axis=-1)), axis=-1)
            yield own.reshape(down * side, across * side)[:height, :width], spans[spans[..., -1] > 0]
            first += side**2


def _compress(rasters: Sequence[Raster], side: int) -> Iterator[list[_Pass]]:
    """Compress images and their overviews, down to one tile. A pass makes the levels where a cell is whole tiles."""
    while True:
        shape, steps = rasters[0].shape, [1]
        while steps[-1] * TILE < min(side, max(shape)):
            steps.append(2 * steps[-1])
        folder = step_folder(tokenize(_compress, rasters))
        options: dict[str, Any] = {"side": side, "steps": steps, "tiles": folder.location}
        windows, coverage = cells(shape, side), coverage_of(rasters, (side, side))
        stand_ins = stand_ins_for(coverage, windows) if coverage else None
        saved = save_summaries("Compressing tiles", _compress_cell, windows, rasters, stand_ins=stand_ins, **options)
        numbers = np.flatnonzero(coverage.cells).tolist() if coverage else range(saved.count)
        batches = [numbers[start : start + _CELLS_PER_SIZING] for start in range(0, len(numbers), _CELLS_PER_SIZING)]
        known = np.concatenate(run_tasks("Compressing tiles", partial(_load_sizes, saved), batches))
        sizes = np.zeros((saved.count, *known.shape[1:]), known.dtype)
        sizes[numbers] = known
        yield [
            _Pass(shape, side, steps, f"{folder.location}/{index}", sizes[:, index], folder)
            for index in range(len(rasters))
        ]
        if saved.count == 1:
            return
        rasters = [
            _Thinned(each, saved, f"rest {index}", side, 2 * steps[-1], coverage) for index, each in enumerate(rasters)
        ]


def _load_sizes(saved: SavedSummaries, reader: Reader, numbers: Sequence[int]) -> Array:
    return np.array([saved.load(number, ["sizes"])["sizes"] for number in numbers])


def _compress_cell(
    reader: Reader, window: Window, *rasters: Raster, side: int, steps: list[int], tiles: str
) -> Summary:
    """Store each raster's tiles of every level end to end. One that lies beyond the scene has the size zero."""
    number = window.top // side * _thinned_shape(rasters[0].shape, side)[1] + window.left // side
    rests, sizes = {}, []
    for index, raster in enumerate(rasters):
        values, encoded = reader.fresh().read(raster, window).reshape(-1, *window.shape), []
        for step in steps:
            for top, left in product(range(0, side // step, TILE), repeat=2):
                tile = values[:, top : top + TILE, left : left + TILE]
                encoded.append(encoded_tile(tile) if tile.size else b"")
            values = np.ascontiguousarray(values[:, ::2, ::2])
        storage.write_bytes(f"{tiles}/{index}/{number}", b"".join(encoded))
        rests[f"rest {index}"] = values
        sizes.append([len(tile) for tile in encoded])
    return rests | {"sizes": np.array(sizes)}


class _Thinned(Raster):
    """Every `step`-th pixel of a raster, from what its cells have saved under `name`."""

    def __init__(
        self, source: Raster, saved: SavedSummaries, name: str, side: int, step: int, coverage: Coverage | None
    ):
        super().__init__(_thinned_shape(source.shape, step), source.dtype, source.bands)
        self.saved, self.name, self.cells = saved, name, CellTree(self.shape, side // step)
        self.coverage = coverage and Coverage(coverage.cells, (side // step,) * 2)

    def recipe(self) -> Any:
        return self.saved, self.name

    def compute(self, window: Window, reader: Reader) -> Array:
        values, gap = self.empty(window), None
        for cell in self.cells.blocks_under(window):
            own = self.cells.window(cell)
            part = own.clip(window)
            if self.coverage and not self.coverage.touches(own):
                gap = self._saved(cell.number)[..., :1, :1] if gap is None else gap
                values[part.within(window)] = gap
            else:
                values[part.within(window)] = self._saved(cell.number)[part.within(own)]
        return values

    def _saved(self, number: int) -> Array:
        return self.saved.load(number, [self.name])[self.name]


def _thinned_shape(shape: Shape, step: int) -> Shape:
    return math.ceil(shape[0] / step), math.ceil(shape[1] / step)


def _tiff_tags(stored: Raster, layer: xr.DataArray, grid: Grid) -> dict[int, Tag]:
    """Have GDAL write one pixel with the layer's type, place, names and colours, and return that file's tags."""
    profile = grid.profile() | {"height": 1, "width": 1, "count": stored.bands or 1, "dtype": stored.dtype}
    profile |= {"tiled": True, "blockxsize": TILE, "blockysize": TILE, "compress": "DEFLATE", "interleave": "PIXEL"}
    profile |= {"photometric": "MINISBLACK"} if stored.bands else {}
    with gdal_environment(GDAL_PAM_ENABLED="NO"), MemoryFile() as file:
        with file.open("GTiff", nodata=layer_nodata(layer), sparse_ok=True, endianness="LITTLE", **profile) as sample:
            sample.descriptions = band_names(layer) if layer.ndim == 3 else [str(layer.name)]
            if (colours := class_colours(layer.attrs)) and stored.dtype in (np.uint8, np.uint16) and not stored.bands:
                shown = {value: (*bytes.fromhex(each[1:]), 255) for value, each in colours.items()}
                sample.write_colormap(1, shown | {np.iinfo(stored.dtype).max: (0, 0, 0, 0)})
            if "imagery" in layer.attrs:
                known = {role: ColorInterp[role] for role in RGB}
                sample.colorinterp = [known.get(name, ColorInterp.undefined) for name in band_names(layer)]
            if scaling := layer_scaling(layer):
                sample.scales, sample.offsets = ([each] * sample.count for each in scaling.values())
            if legend := Legend.in_attributes(layer.attrs):
                sample.update_tags(1, legend=legend.attribute)
        if grid.crs and not _is_expressible(grid.crs.to_wkt()):
            log.warning("GeoTIFF cannot express the scene's CRS, so the COGs lack it. result.zarr has it.")
        return tags_of(file.read())


@lru_cache(maxsize=8)
def _is_expressible(crs: str) -> bool:
    with MemoryFile() as file:
        file.open("GTiff", 1, 1, 1, crs, dtype="uint8").close()
        with file.open() as sample:
            return bool(sample.crs)
