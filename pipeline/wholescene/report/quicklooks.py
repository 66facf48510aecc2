"""Quick looks at imagery and layers: an overview of the whole, or windows at full resolution."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import xarray as xr
from rasterio.enums import Resampling

from wholescene.chunked.raster import Raster, Reader
from wholescene.chunked.resampling import strided
from wholescene.chunked.scheduling.tasks import run_tasks
from wholescene.chunked.views import Bands, Crop, read_compactly
from wholescene.chunked.window import CHUNK, Shape, Window, cells
from wholescene.io.formats.gdal_pixels import GdalRaster, open_dataset, with_dataset
from wholescene.io.grid import Grid
from wholescene.io.outputs.attachments import Attachments
from wholescene.io.outputs.stored import StoredRun
from wholescene.io.scene import Scene
from wholescene.kernels.jit import Array
from wholescene.stores import storage

OVERVIEW_SIDE = 1280
"""Pixels: about a screen."""
MAX_BANDS = 6
"""The most bands drawn per layer, which bounds the page's size."""

Piece: TypeAlias = tuple[Window, Array]
"""A window of an overview, and its pixels."""


@dataclass(frozen=True)
class QuickLook:
    """Every `step`-th pixel of a window: the imagery as (3, y, x), if known, and each layer as (band, y, x)."""

    window: Window
    step: int
    imagery: Array | None
    layers: Mapping[str, Array]


def overview_step(shape: Sequence[int], side: int = OVERVIEW_SIDE) -> int:
    return math.ceil(max(shape) / side)


def imagery_of(scene: Scene | None, grid: Grid) -> Raster | None:
    """Return three bands of the scene that a result came from, on the result's grid."""
    offset = grid.offset_in(scene.raw.grid) if scene else None
    if not scene or offset is None:
        return None
    return Crop(scene.raw.measured(scene.shown_bands()), Window.whole(grid.shape).shift(*offset))


def imagery_under(result: xr.Dataset, grid: Grid) -> Raster | None:
    """Return the imagery of a result, or of a slice of one."""
    scene = Attachments.of(result).imagery
    if not scene or grid.transform is not None or not {"y", "x"} <= set(result.coords):
        return imagery_of(scene, grid)
    # Without a map grid, only its coordinates tell where a slice lies.
    whole = imagery_of(scene, scene.grid)
    return whole and Crop(whole, Window.whole(grid.shape).shift(int(result.y[0]), int(result.x[0])))


class Overviews:
    """Overviews of one scene's imagery, which its runs share, since each may take a pass over the pixels."""

    def __init__(self) -> None:
        self._drawn: dict[str, Array] = {}

    def of(self, scene: Scene, imagery: Raster) -> Array:
        if self.needs_pass(scene, imagery):
            self.add(imagery, overview_pieces(imagery))
        return self._drawn[imagery.token]

    def needs_pass(self, scene: Scene, imagery: Raster) -> bool:
        """Return whether all pixels must be read, since neither an earlier run nor the file has an overview."""
        if imagery.token not in self._drawn and (own := _overview_in_file(scene, imagery)) is not None:
            self._drawn[imagery.token] = own
        return imagery.token not in self._drawn

    def add(self, imagery: Raster, pieces: Iterable[Piece]) -> None:
        """Put an overview together from the pieces of windows that cover the imagery."""
        self._drawn[imagery.token] = assembled(imagery.shape, pieces, np.nan)

    def any_of(self, scene: Scene) -> Array:
        """Return the first overview that was drawn, on whichever grid."""
        return (
            next(iter(self._drawn.values())) if self._drawn else self.of(scene, scene.raw.measured(scene.shown_bands()))
        )


def overview_piece(imagery: Raster, reader: Reader, window: Window) -> Piece:
    place, values = decimated_piece(read_compactly(imagery, window, reader), window, imagery.shape)
    return place, values.astype(imagery.dtype, copy=False)


def decimated_piece(values: Array, window: Window, shape: Shape) -> Piece:
    """Return a window's part in the overview of a raster of this shape."""
    step, values = overview_step(shape), values.reshape(-1, *window.shape)[:MAX_BANDS]
    return Window(*(math.ceil(edge / step) for edge in window)), strided(values, step, *window[:2]).copy()


def assembled(shape: Shape, pieces: Iterable[Piece], fill: float) -> Array:
    whole, pieces = Window.whole(shape).coarsened(overview_step(shape)), list(pieces)
    drawn = np.full((len(pieces[0][1]), *whole.shape), fill, pieces[0][1].dtype)
    for place, values in pieces:
        drawn[place.within(whole)] = values
    return drawn


def layer_overview(folder: str, name: str, band: int | None = None) -> Array:
    """Return a stored layer's overview. On a store, GDAL may lack the scheme or the credentials that the run had."""
    if not storage.is_remote(folder) and storage.exists(f"{folder}/{name}.tif"):
        return cog_overview(f"{folder}/{name}.tif", band)[0]
    run = StoredRun.open(folder)
    assert run
    layer = run.layers[name] if band is None else Bands(run.layers[name], band)
    return assembled(layer.shape, overview_pieces(layer), layer.fill)


def overview_pieces(raster: Raster) -> list[Piece]:
    chunks = cells(raster.shape, CHUNK)
    windows = list(filter(raster.may_have_data, chunks)) or chunks[:1]
    return list(run_tasks("Drawing the overview", partial(overview_piece, raster), windows, [raster]))


def _overview_in_file(scene: Scene, imagery: Raster) -> Array | None:
    stored, step = scene.raw.raster, overview_step(imagery.shape)
    if step == 1 or not isinstance(stored, GdalRaster) or stored.shape != imagery.shape:
        return None
    indexes = [stored.indexes[band] for band in scene.shown_bands()]
    found = with_dataset(stored.location, lambda file: _decimated(file, indexes, step) if file.overviews(1) else None)
    if found is None:
        return None
    values = found.astype(np.float32)
    return np.where((values == (scene.raw.nodata or 0)).all(axis=0), np.nan, values)


def cog_overview(location: str, band: int | None = None) -> tuple[Array, int]:
    """Return a layer's pixels, decimated to a screen's size, and the step between them."""
    with open_dataset(location, GDAL_GEOREF_SOURCES="NONE") as dataset:  # looking the CRS up takes longest
        step = overview_step(dataset.shape)
        return _decimated(dataset, dataset.indexes[:MAX_BANDS] if band is None else [band + 1], step), step


def _decimated(dataset: Any, indexes: Sequence[int], step: int) -> Array:
    shape = tuple(math.ceil(size / step) for size in dataset.shape)
    return dataset.read(list(indexes), out_shape=(len(indexes), *shape), resampling=Resampling.nearest)


def detail_quicklooks(
    imagery: Raster | None, layers: Mapping[str, Raster], windows: Sequence[Window]
) -> list[QuickLook]:
    rasters = [*layers.values(), *([imagery] if imagery else [])]
    return run_tasks("Drawing details", partial(_detail_quicklook, imagery, layers), windows, rasters)


def _detail_quicklook(
    imagery: Raster | None, layers: Mapping[str, Raster], reader: Reader, window: Window
) -> QuickLook:
    values = {
        name: reader.read(raster, window).reshape(-1, *window.shape)[:MAX_BANDS] for name, raster in layers.items()
    }
    return QuickLook(window, 1, reader.read(imagery, window) if imagery else None, values)


def centred_window(row: float, column: float, side: int, shape: Shape) -> Window:
    top, left = (
        max(min(int(centre) - side // 2, size - side), 0) for centre, size in zip((row, column), shape, strict=True)
    )
    return Window(top, left, top + side, left + side).clip(Window.whole(shape))
