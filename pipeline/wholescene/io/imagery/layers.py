"""Label rasters, references and results as inputs, brought onto a scene's grid."""

import os
from dataclasses import replace
from typing import Any

import numpy as np
import shapely
import xarray as xr

from wholescene.chunked.raster import Raster, map_windows
from wholescene.chunked.views import Crop, Flipped
from wholescene.chunked.window import Window
from wholescene.errors import InputError, OutsideScene
from wholescene.io.formats.arrays import read_array
from wholescene.io.formats.gdal_pixels import GdalRaster, WarpedRaster
from wholescene.io.formats.registry import read_file
from wholescene.io.grid import Grid, crs_name
from wholescene.io.imagery.mosaic import join_tiles
from wholescene.io.imagery.raw_image import RawImage
from wholescene.io.imagery.warping import Warped, extent_on
from wholescene.io.locations import resolved
from wholescene.io.outputs.derived import with_source_nodata
from wholescene.io.vectors.features import name_of
from wholescene.kernels.jit import Array


def read_layer(layer: Any) -> RawImage:
    """Describe a raster, or a list of tiles, by its stored values: no palette, alpha or collar is interpreted."""
    if isinstance(layer, list):
        tiles = [replace(each, nodata=np.nan) if each.nodata is None else each for each in map(read_layer, layer)]
        return join_tiles([name_of(each, "A tile") for each in layer], tiles)
    if isinstance(layer, xr.DataArray) and layer.chunks:
        values, nodata = with_source_nodata(layer)
        return replace(read_array(layer.copy(data=values)), nodata=nodata)
    if not isinstance(layer, str | os.PathLike):
        return read_array(layer)
    return read_file(resolved(layer), as_stored=True)


def layer_on(grid: Grid, layer: Any, what: str, *, keep_zeros: bool = False) -> Raster:
    """Return a layer on `grid` as float32 (band, y, x), with NaN where it has no data."""
    name = name_of(layer, what)
    found = read_layer(layer)
    found = replace(found, nodata=None) if keep_zeros and found.nodata == 0 else found
    if not (grid.is_georeferenced and found.grid.is_georeferenced):
        if found.grid.shape != grid.shape:
            raise InputError(
                f"{name} has {_size(found.grid)} pixels and the scene {_size(grid)}, and one of them has no "
                "georeferencing to align them by. Give them the same size."
            )
        return Flipped(layer_values(found)) if grid.is_flipped else layer_values(found)
    if found.grid.offset_in(grid) is None and found.grid.flipped().offset_in(grid) is not None:
        found = replace(found, raster=Flipped(found.raster), grid=found.grid.flipped())
    if (offset := grid.offset_in(found.grid)) is not None:
        window = Window.whole(grid.shape).shift(*offset)
        if window.clip(Window.whole(found.grid.shape)).is_empty:
            raise OutsideScene(f"{name} lies outside the scene. Check that it is meant for this scene.")
        return Crop(layer_values(found), window)
    if isinstance(found.raster, GdalRaster) and found.grid.map_crs and grid.map_crs:
        return layer_values(replace(found, raster=WarpedRaster(found.raster, grid)))
    if bool(found.grid.map_crs) != bool(grid.map_crs):
        raise InputError(
            f"{name} ({crs_name(found.grid.crs)}) is not on the scene's grid, and one of them has no CRS. "
            "Resample it to that grid first."
        )
    if not extent_on(found.grid, grid).intersects(shapely.box(0, 0, *grid.shape[::-1])):
        raise OutsideScene(f"{name} lies outside the scene. Check that it is meant for this scene.")
    return Warped(layer_values(found), found.grid, grid)


def layer_values(found: RawImage) -> Raster:
    """Return a layer as float32, with NaN for nodata in each band on its own."""
    return map_windows(_blank_nodata, found.raster, dtype=np.float32, bands=found.raster.bands, nodata=found.nodata)


def _blank_nodata(values: Array, nodata: float | None) -> Array:
    return np.where(values == nodata, np.float32(np.nan), values.astype(np.float32))


def _size(grid: Grid) -> str:
    return f"{grid.shape[1]} × {grid.shape[0]}"


def values_on(grid: Grid, layer: Any, what: str) -> Raster:
    """Return measurements, such as heights, on `grid` as float32 (band, y, x). Any scale and offset are applied."""
    found = read_layer(layer)
    scale, offset = (np.reshape(term, (-1, 1, 1)).astype(np.float32) for term in (found.scale, found.offset))
    stored = layer_on(grid, layer, what)
    return map_windows(_rescaled, stored, dtype=np.float32, bands=stored.bands, scale=scale, offset=offset)


def _rescaled(values: Array, scale: Array, offset: Array) -> Array:
    return np.where(np.abs(values) < 1e37, values, np.float32(np.nan)) * scale + offset
