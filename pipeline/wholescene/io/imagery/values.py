"""A file of values or codes as a lazy DataArray, with nothing guessed."""

import os
from dataclasses import replace
from pathlib import PurePath
from typing import Any

import xarray as xr

from wholescene.chunked.raster import map_windows
from wholescene.chunked.scheduling.graphs import from_dask, to_dask
from wholescene.chunked.views import Bands
from wholescene.chunked.window import CHUNK
from wholescene.io.classes.legend import MAX_CLASSES, Legend
from wholescene.io.classes.rasters import stated_legend
from wholescene.io.formats.array_bands import band_rescaling
from wholescene.io.formats.arrays import FILL
from wholescene.io.imagery.layers import read_layer
from wholescene.io.imagery.listing import is_collection
from wholescene.io.imagery.opening import open_scene, scene_array, source_name
from wholescene.io.imagery.raw_image import RawImage
from wholescene.io.locations import resolved
from wholescene.io.outputs.stored import refuse_results
from wholescene.kernels.jit import Array
from wholescene.kernels.nodata import as_floats, float_type


def open_raster(source: Any) -> xr.DataArray:
    """Open a file of values lazily, with any scale and offset applied. One band is (y, x), and keeps its codes."""
    is_file = isinstance(source, str | os.PathLike) and not is_collection(resolved(source))
    refuse_results(source)
    if is_file and len((found := read_layer(source)).roles) == 1:
        array = scene_array(replace(found, roles=[None]), CHUNK, {})
        array = array.assign_attrs(_legend_attribute(source, found))
    else:
        array = open_scene(source)
    raster, nodata = from_dask(array.data), array.attrs.get("nodata")
    scale, offset = (term[:, None, None] for term in band_rescaling(array))
    if (scale != 1).any() or offset.any():
        options: dict[str, Any] = {"nodata": nodata, "scale": scale, "offset": offset}
        raster = map_windows(_measured, raster, dtype=float_type(raster.dtype), bands=raster.bands, **options)
        nodata = None
        array = array.drop_vars(["scale_factor", "add_offset", FILL], errors="ignore")
    attributes = {key: array.attrs[key] for key in ("legend", "pixel_size", "grid_pixel_size") if key in array.attrs}
    if raster.bands == 1:
        array, raster = array.isel(band=0, drop=True), Bands(raster, 0)
    opened = array.copy(data=to_dask(raster, array.data.chunks[-2:])).rename(PurePath(source_name(source)).stem)
    opened.attrs = attributes | ({} if nodata is None else {"nodata": nodata})
    return opened


def _legend_attribute(source: Any, found: RawImage) -> dict[str, str]:
    """Return the attribute of a file that names its classes."""
    names, colours = stated_legend(source) if found.raster.dtype.kind in "iu" else ({}, {})
    classes = [(code, name, colours.get(code)) for code, name in names.items() if code != found.nodata]
    return {"legend": Legend.of(classes).attribute} if 0 < len(classes) <= MAX_CLASSES else {}


def _measured(values: Array, nodata: float | None, scale: Array, offset: Array) -> Array:
    return as_floats(values, nodata) * scale + offset
