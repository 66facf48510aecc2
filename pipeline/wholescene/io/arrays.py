"""Understands arrays from elsewhere: xarray, Dask, NumPy and Zarr."""

from collections.abc import Sequence
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
import zarr

from wholescene.chunked.graphs import from_dask
from wholescene.chunked.stored import zarr_store
from wholescene.chunked.views import select_bands
from wholescene.chunked.window import CHUNK
from wholescene.errors import InputError
from wholescene.io.bands import SKIP, infer_roles, is_assumed_rgb, parse_roles
from wholescene.io.coordinates import grid_of
from wholescene.io.limits import check_size
from wholescene.io.source import Source
from wholescene.io.wavelengths import spectral_coordinates
from wholescene.kernels.jit import Array
from wholescene.redaction import redact

_Y_NAMES = ("y", "lat", "latitude", "northing", "row", "rows", "line", "lines")
_X_NAMES = ("x", "lon", "longitude", "easting", "col", "column", "columns", "sample", "samples")
_BYTES_PER_CHUNK = 2**26
FILL = "collar_fill"
"""The coordinate that holds the colour of a scene's collar, so that it follows a selection of bands."""


def open_zarr(location: str) -> xr.DataArray | xr.Dataset:
    """Open a store, or one variable in it as STORE.zarr/NAME."""
    store, inside, variable = location.rpartition(".zarr/")
    try:
        node = zarr.open(zarr_store(location), mode="r")
        if not isinstance(node, zarr.Array):
            return _open_group(location)
        if inside and "/" not in variable:
            return _open_group(f"{store}.zarr")[variable]
        names = node.attrs.get("_ARRAY_DIMENSIONS") or getattr(node.metadata, "dimension_names", None)
        return xr.DataArray(da.from_zarr(node), dims=names, attrs=dict(node.attrs))
    except (OSError, KeyError, ValueError) as error:
        raise InputError(
            redact(f"{location} cannot be read as Zarr ({error}). Check the path and the store.")
        ) from None


def _open_group(location: str) -> xr.Dataset:
    return xr.open_zarr(zarr_store(location), consolidated=False, mask_and_scale=False, decode_coords="all")


def read_array(data: Any, bands: str | Sequence[str] | None = None, name: str = "The array") -> Source:
    """Describe a DataArray, a Dataset of bands or a plain array."""
    array = standard_array(data, name)
    count = array.sizes["band"]
    labels = _band_labels(array)
    notes = list(array.attrs.get("notes", []))
    spectral = _band_coordinates(array, notes)
    if bands is not None:
        declared = parse_roles(bands, count, name)
        kept = [index for index, role in enumerate(declared) if role != SKIP]
        roles: list[str | None] = [declared[index] for index in kept]
    else:
        kept, roles = list(range(count)), infer_roles(labels, (), spectral.get("wavelength"), notes)
    scale, offset = (
        np.broadcast_to(array.coords.get(key, array.attrs.get(key, unit)), count)[kept].tolist()
        for key, unit in (("scale_factor", 1.0), ("add_offset", 0.0))
    )
    # xarray has decoded a value that it moved to `encoding`, so only `attrs` count.
    nodata = next(
        (array.attrs[key] for key in ("_FillValue", "nodata", "missing_value") if array.attrs.get(key) is not None),
        None,
    )
    return Source(
        select_bands(from_dask(array.data), kept),
        grid_of(array),
        roles,
        [labels[index] for index in kept],
        None if nodata is None else float(nodata),
        scale,
        offset,
        {key: values[kept] for key, values in spectral.items()},
        tags=dict(array.attrs.get("tags", {})),
        stored_type=array.attrs.get("stored_type", "") if array.dtype == np.float32 else "",
        layout=array.attrs.get("layout", "array"),
        block=tuple(array.attrs.get("block", ())),
        notes=list(dict.fromkeys(notes)),
        roles_assumed=is_assumed_rgb(
            roles, () if array.attrs.get("roles_assumed") else labels, bands or spectral.get("wavelength")
        ),
        fill=np.broadcast_to(array[FILL], count)[kept].tolist() if FILL in array.coords else (),
    )


def standard_array(data: Any, name: str = "The array") -> xr.DataArray:
    """Return `data` as a Dask-backed DataArray with the dimensions (band, y, x)."""
    if isinstance(data, xr.Dataset):
        data = _stack_variables(data, name)
    elif isinstance(data, np.ma.MaskedArray):
        data = xr.DataArray(np.ma.filled(data.astype(np.float32), np.nan))
    elif isinstance(data, np.ndarray | da.Array):
        data = xr.DataArray(data)
    elif not isinstance(data, xr.DataArray):
        raise InputError(f"A scene is a path, a DataArray, a Dataset or an array, not {type(data).__name__}.")
    if data.ndim < 2 or not data.size or data.dtype.kind not in "buif":
        raise InputError(
            f"{name} has the shape {data.shape} and type {data.dtype}. An image has rows and columns of numbers."
        )
    y, x = _spatial_dimensions(data)
    others = [dimension for dimension in data.dims if dimension not in (y, x)]
    long = [dimension for dimension in others if data.sizes[dimension] > 1]
    if len(long) > 1 or "time" in long:
        extra = "time" if "time" in long else long[0]
        raise InputError(f"{name} has {data.sizes[extra]} steps along '{extra}'. Choose one, as in .isel({extra}=0).")
    band = long[0] if long else "band" if "band" in others else None
    data = data.isel({dimension: 0 for dimension in others if dimension != band}, drop=True)
    if band is None:
        data = data.expand_dims("band")
    elif band != "band":
        data = data.drop_vars("band", errors="ignore").rename({band: "band"})
        if str(band).lower().startswith("wavelength") and "band" in data.coords:
            data = data.assign_coords(wavelength=data["band"].variable.to_base_variable())
    data = data.rename({old: new for old, new in ((y, "y"), (x, "x")) if old != new})
    if data.dims != ("band", "y", "x"):
        data = data.transpose("band", "y", "x")
    check_size(name, data.sizes["band"], data.shape[1:])
    side = default_chunk(data.sizes["band"])
    return data if data.chunks else data.chunk({"band": -1, "y": side, "x": side})


def default_chunk(bands: int) -> int:
    side = CHUNK
    while side > 32 and 4 * bands * side * side > _BYTES_PER_CHUNK:
        side //= 2
    return side


def _spatial_dimensions(array: xr.DataArray) -> tuple[Any, Any]:
    by_name = {str(dimension).lower(): dimension for dimension in array.dims}
    y, x = (next((by_name[name] for name in names if name in by_name), None) for names in (_Y_NAMES, _X_NAMES))
    if y is not None and x is not None:
        return y, x
    bands_last = array.ndim == 3 and (
        str(array.dims[2]).lower().startswith(("band", "channel", "wavelength")) or array.shape[2] <= 4 < array.shape[0]
    )
    return (array.dims[0], array.dims[1]) if bands_last else (array.dims[-2], array.dims[-1])


def _stack_variables(dataset: xr.Dataset, name: str) -> xr.DataArray:
    dataset = dataset.set_coords([key for key, variable in dataset.data_vars.items() if variable.ndim < 2])
    images = list(dataset.data_vars.values())
    if len(images) == 1:
        return images[0]
    if not images or any(image.sizes != images[0].sizes or "band" in image.squeeze().dims for image in images):
        raise InputError(
            f"{name} holds the variables {list(dataset.data_vars)}, which are not bands of one image. Choose one."
        )
    stacked = dataset.squeeze([key for key in ("band",) if key in dataset.dims], drop=True).to_dataarray("band")
    fills = {key: images[0].attrs[key] for key in ("_FillValue", "nodata") if key in images[0].attrs}
    return stacked.assign_attrs(
        fills,
        scale_factor=[image.attrs.get("scale_factor", 1.0) for image in images],
        add_offset=[image.attrs.get("add_offset", 0.0) for image in images],
    )


def _band_labels(array: xr.DataArray) -> list[str]:
    count = array.sizes["band"]
    if "band" in array.coords and array["band"].dtype.kind in "OUST":
        return [label.decode() if isinstance(label, bytes) else str(label) for label in array["band"].to_numpy()]
    described = np.atleast_1d(array.attrs.get("long_name", ()))
    return [str(label) for label in described] if len(described) == count else [f"band {i + 1}" for i in range(count)]


def _band_coordinates(array: xr.DataArray, notes: list[str]) -> dict[str, Array]:
    def along_bands(*names: str) -> xr.DataArray | None:
        return next((array[name] for name in names if name in array.coords and array[name].dims == ("band",)), None)

    centres, flags = along_bands("wavelength", "wavelengths"), along_bands("usable", "bbl", "good_wavelengths")
    found = (
        {}
        if centres is None
        else spectral_coordinates(centres, along_bands("fwhm"), centres.attrs.get("units", ""), notes)
    )
    return found | ({} if flags is None else {"usable": flags.to_numpy() != 0})
