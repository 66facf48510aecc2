"""A raster on another's grid."""

import math
from dataclasses import replace
from typing import Literal

import numpy as np
import shapely
import xarray as xr
from affine import Affine

from wholescene.chunked.raster import Raster, map_windows
from wholescene.chunked.resampling import Coarsened
from wholescene.chunked.views import Bands, stacked
from wholescene.errors import InputError, OutsideScene
from wholescene.io.grid import Grid, compose
from wholescene.io.imagery.warping import Interpolated, Warped, extent_on
from wholescene.kernels.nodata import MASK_NODATA, fill_nan
from wholescene.ops.image import Image, descriptive_attributes
from wholescene.typing import LayerLike

_GEOREFERENCING = ("grid_mapping", "pixel_size", "grid_pixel_size", "transform", "crs", "epsg", "crs_wkt", "_CRS")


def like(
    raster: LayerLike, scene: LayerLike, resampling: Literal["nearest", "bilinear", "average"] = "nearest"
) -> xr.DataArray:
    """Bring a raster in any CRS onto a scene's grid, as rioxarray's ``reproject_match`` does, but lazily.

    Parameters
    ----------
    resampling
        ``"nearest"`` keeps classes and masks. ``"bilinear"`` suits values that are coarser than the scene, and
        ``"average"`` those that are finer. Both give floats, and pass over nodata.

    Returns
    -------
    xarray.DataArray
        With the scene's very coordinates and chunks, and nodata beyond the raster. Whole numbers that have no value
        for that become floats.

    Examples
    --------
    >>> import wholescene as ws
    >>> scene = ws.SyntheticTown(size=160).scene()
    >>> (ws.ops.like(ws.ndvi(scene)[::4, ::4], scene, "bilinear") + scene).shape
    (160, 160, 4)
    """
    if resampling not in ("nearest", "bilinear", "average"):
        raise InputError(f"There is no resampling by {resampling!r}. Choose 'nearest', 'bilinear' or 'average'.")
    source, target = Image.of(raster), Image.of(scene)
    own, grid = _comparable_grids(source, target)
    extent, whole = extent_on(own, grid), shapely.box(0, 0, *grid.shape[::-1])
    if not extent.intersection(whole).area:
        raise OutsideScene(f"{source.name} lies outside the scene. Check that it is meant for this scene.")
    values, attributes = _resampled(source.floats(), own, grid, resampling), descriptive_attributes(source.array.attrs)
    attributes = {key: each for key, each in attributes.items() if key not in _GEOREFERENCING and ":" not in key}
    bands = (source.band_dimension, source.band_labels) if source.raster.bands else None
    along = {key: each.variable for key, each in source.array.coords.items() if bands and each.dims == (bands[0],)}
    target, name = replace(target, dims=target.array.dims[-2:]), source.array.name
    nodata = MASK_NODATA if source.is_boolean else source.nodata
    if resampling != "nearest":
        attributes = {key: each for key, each in attributes.items() if key not in ("legend", "colour", "classes")}
    elif source.raster.dtype.kind != "f" and (nodata is not None or extent.contains(whole.buffer(-0.49))):
        values = map_windows(fill_nan, values, dtype=source.raster.dtype, bands=values.bands, nodata=nodata)
        if source.is_boolean:
            return target.mask(values, name, has_nodata=True, bands=bands).assign_coords(along)
    return target.layer(values, name, bands=bands, nodata=nodata, **attributes).assign_coords(along)


def _comparable_grids(source: Image, target: Image) -> tuple[Grid, Grid]:
    own, grid = source.grid, target.grid
    if (
        own.is_georeferenced
        and grid.is_georeferenced
        and (bool(own.map_crs) == bool(grid.map_crs) or own.offset_in(grid))
    ):
        return own, grid
    if own.shape != grid.shape:
        raise InputError(
            f"{source.name} and the scene differ in size, and one of them has no CRS to align them by. "
            "State it with .rio.write_crs."
        )
    return Grid(own.shape), Grid(grid.shape)


def _resampled(values: Raster, own: Grid, grid: Grid, resampling: str) -> Raster:
    if resampling == "bilinear":
        return Interpolated(values, own, grid)
    factor = math.ceil(math.sqrt(extent_on(grid, own).area / math.prod(grid.shape)) - 0.01)
    if resampling == "nearest" or factor < 2:
        return Warped(values, own, grid)
    height, width = np.multiply(grid.shape, factor).tolist()
    fine = Grid((height, width), compose(grid.to_map, Affine.scale(1 / factor)), grid.map_crs)
    means = Coarsened(stacked(Warped(values, own, fine)), factor)
    return means if values.bands else Bands(means, 0)
