"""Layers that a user has derived from a result's, or put beside them."""

from collections.abc import Hashable
from functools import reduce
from operator import or_
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from wholescene.chunked.scheduling.graphs import DaskRaster, from_dask
from wholescene.chunked.scheduling.lineage import elementwise_sources
from wholescene.chunked.statistics.reductions import reduce_cells
from wholescene.chunked.window import CHUNK, Window
from wholescene.io.classes.legend import Legend
from wholescene.io.formats.array_bands import stated_nodata
from wholescene.io.formats.axes import with_y_and_x
from wholescene.kernels.jit import Array
from wholescene.kernels.nodata import MASK_NODATA

MASK_COLOUR = "#ffb000"
_KEPT_ATTRIBUTES = ("colour", "grid_mapping", "pixel_size", "grid_pixel_size")


def with_source_nodata(layer: xr.DataArray) -> tuple[da.Array, float | None]:
    """Return a lazy layer's values and nodata value, with nodata wherever any of its source layers has nodata.

    A comparison cannot hold nodata, and so becomes uint8.
    """
    if layer.dtype != bool:
        missing = _missing_in_sources(layer.data) if _has_inherited_nodata(layer) else None
        return layer.data if missing is None else _blanked(layer.data, missing), stated_nodata(layer.attrs)
    if (missing := _missing_in_sources(layer.data)) is None:
        return layer.data.astype(np.uint8), None
    return _blanked(layer.data.astype(np.uint8), missing), MASK_NODATA


def _has_inherited_nodata(layer: xr.DataArray) -> bool:
    """Tell whether a layer states 255 as nodata. Arithmetic keeps that attribute, but changes the pixels' 255."""
    is_scene = "layout" in layer.attrs and layer.ndim == 3  # there 255 is nodata only where all bands have it
    return stated_nodata(layer.attrs) == MASK_NODATA and layer.dtype != np.int8 and not is_scene


def _blanked(values: da.Array, missing: da.Array) -> da.Array:
    return da.where(missing, values.dtype.type(np.nan if values.dtype.kind == "f" else MASK_NODATA), values)


def _missing_in_sources(values: da.Array) -> da.Array | None:
    found = [_missing(source, nodata) for source, nodata in elementwise_sources(values)]
    return reduce(or_, found) if found else None


def _missing(values: da.Array, nodata: float | None) -> da.Array:
    return da.isnan(values) if values.dtype.kind == "f" else values == nodata


def as_codes(layer: xr.DataArray) -> xr.DataArray:
    """Turn a comparison into 1, 0 and 255 for nodata."""
    values = with_source_nodata(layer)[0] if layer.chunks else layer.data.astype(np.uint8)
    return layer.copy(data=values).drop_attrs(deep=False).assign_attrs(_mask_attributes(layer))


def _mask_attributes(layer: xr.DataArray) -> dict[Hashable, Any]:
    return {key: value for key, value in layer.attrs.items() if key in _KEPT_ATTRIBUTES} | {"nodata": MASK_NODATA}


def without_single_band(layer: xr.DataArray) -> xr.DataArray:
    """Drop the dimension that rioxarray gives a file of one band. A comparison would lose its nodata with it."""
    if layer.sizes.get("band") != 1:
        return layer
    return (as_codes(layer) if layer.dtype == bool else layer).squeeze("band")


def as_mask_if_binary(source: Any) -> Any:
    """Turn an array of only 0 and 1 into a mask, with the nodata of what it was derived from."""
    if not isinstance(source, xr.DataArray) or source.dtype.kind not in "iu":
        return source
    (layer,) = with_derived_masks(as_dataset(without_single_band(source))).values()
    named = {"long_name": source.attrs["long_name"]} if "long_name" in source.attrs else {}
    return layer.assign_attrs(named) if "colour" in layer.attrs else source


def as_dataset(result: xr.Dataset | xr.DataArray) -> xr.Dataset:
    """Return a result or a single layer as a Dataset with the dimensions y and x."""
    if isinstance(result, xr.DataArray):
        pixel_sizes = {key: result.attrs[key] for key in ("pixel_size", "grid_pixel_size") if key in result.attrs}
        result = result.to_dataset(name=result.name or "layer").assign_attrs(pixel_sizes)
    return with_y_and_x(result)


def added_layers(result: xr.Dataset) -> list[Hashable]:
    """Name the layers that the result's method did not make. Release 0.3 did not list those that it did."""
    own = str(result.attrs.get("layers", "")).split() or [str(name) for name in result if "method" in result.attrs]
    return [name for name, layer in result.items() if name not in own or layer.dtype == bool]


def with_derived_masks(result: xr.Dataset, *, may_compute: bool = True) -> xr.Dataset:
    """Turn the added layers that are boolean, or hold only 0 and 1, into masks like the methods' own.

    They get nodata where their source layers have it, or else where the result's own layers do.
    So do other layers that were computed from a mask or a score. A class map's own nodata value becomes NaN.
    """
    added, updated = added_layers(result), {}
    planes = {name: each.transpose("y", "x") for name, each in result.items() if set(each.dims) == {"y", "x"}}
    own = [each for name, each in planes.items() if name not in added and "sparse" not in each.attrs]
    footprint = next((each for each in own if each.dtype.kind == "f" or "nodata" in each.attrs), None)
    for name, layer in planes.items():
        if name in added and _is_derived(layer):
            values = (layer if layer.chunks else layer.chunk(CHUNK)).data
            if (missing := _missing_in_sources(values)) is None and footprint is not None:
                alike = footprint.chunk(dict(zip("yx", values.chunks, strict=True))).data
                missing = _missing(alike, footprint.attrs.get("nodata"))
            attributes, may_read = layer.attrs, may_compute or not layer.chunks
            if (mask := _as_mask(values, missing, stated_nodata(layer.attrs), may_read)) is not None:
                values, attributes = mask, {"colour": MASK_COLOUR, **_mask_attributes(layer)}
            elif missing is not None and _has_inherited_nodata(layer):
                values = _blanked(values, missing)
            else:
                continue
            updated[name] = layer.copy(data=values if layer.chunks else values.compute())
            updated[name].attrs = attributes
        elif _has_foreign_nodata(layer):
            updated[name] = layer.where(layer != stated_nodata(layer.attrs))
    return result.assign(updated)


def _has_foreign_nodata(layer: xr.DataArray) -> bool:
    """Tell whether a class map marks nodata otherwise than ours do, as a file with 0 or 9999 may."""
    legend, nodata = Legend.in_attributes(layer.attrs), stated_nodata(layer.attrs)
    return legend is not None and layer.dtype.kind in "iu" and nodata not in (None, legend.nodata)


def _is_derived(layer: xr.DataArray) -> bool:
    if layer.dtype == bool:
        return True
    is_untouched = layer.chunks and "long_name" in layer.attrs and not isinstance(from_dask(layer.data), DaskRaster)
    is_coded = Legend.in_attributes(layer.attrs) or {"classes", "sparse"} & set(layer.attrs)
    return (layer.dtype.kind in "iu" or _has_inherited_nodata(layer)) and not is_untouched and not is_coded


def _as_mask(values: da.Array, missing: da.Array | None, nodata: float | None, may_read: bool) -> da.Array | None:
    if values.dtype != bool:
        if values.dtype.kind not in "iu" or nodata in (0, 1) or not may_read:
            return None
        stated = values == (MASK_NODATA if nodata is None or np.isnan(nodata) else nodata)
        missing = stated if missing is None else missing | stated
        if not _is_binary(da.where(missing, 0, values)):
            return None
    return values.astype(np.uint8) if missing is None else _blanked(values.astype(np.uint8), missing)


class _NotBinary(Exception):
    """Ends the pass at the first other value."""


def _is_binary(values: da.Array) -> bool:
    try:
        return not reduce_cells("Looking for masks", _require_binary, from_dask(values))
    except _NotBinary:
        return False


def _require_binary(window: Window, values: Array) -> dict[str, Array]:
    if values.min() < 0 or values.max() > 1:
        raise _NotBinary
    return {}
