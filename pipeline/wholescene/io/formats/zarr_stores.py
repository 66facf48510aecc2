"""Opens a Zarr store, or a group or an array in it, with the coordinates that place it."""

import os
import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import dask.array as da
import xarray as xr
import zarr

from wholescene.chunked.persistence.zarr_raster import zarr_store
from wholescene.errors import InputError
from wholescene.io.coordinates import GRID_ATTRIBUTES
from wholescene.io.formats.arrays import read_array
from wholescene.io.imagery.raw_image import RawImage
from wholescene.redaction import redact
from wholescene.stores import storage

ENDINGS = (".zarr",)
_ABSENT = (FileNotFoundError, NotADirectoryError, KeyError, ValueError)


def is_zarr(location: str) -> bool:
    marked = any(os.path.exists(f"{location}/{name}") for name in ("zarr.json", ".zgroup", ".zarray"))
    return marked or location.rstrip("/").endswith(".zarr") or ".zarr/" in location


def read(location: str, bands: str | Sequence[str] | None, as_stored: bool) -> RawImage | None:
    return read_array(open_zarr(location), bands, redact(location)) if is_zarr(location) else None


def open_zarr(location: str) -> xr.DataArray | xr.Dataset:
    """Open a store, or a part of it as STORE.zarr/GROUP/NAME."""

    def opened() -> xr.DataArray | xr.Dataset:
        node = zarr.open(zarr_store(location), mode="r")
        return _open_array(location, node) if isinstance(node, zarr.Array) else _open_group(location, node)

    try:
        return storage.with_retries(location, opened)
    except InputError:
        raise
    except (OSError, *_ABSENT) as error:
        raise InputError(
            redact(f"{location} cannot be read as Zarr ({error}). Check the path and the store.")
        ) from None


def _open_group(location: str, group: zarr.Group) -> xr.Dataset:
    if (dataset := _as_dataset(location)).data_vars:
        return dataset
    inner = sorted(name for name, member in group.members(max_depth=None) if len(getattr(member, "shape", ())) > 1)
    remedy = (
        f"Name one of its arrays, such as {location}/{inner[0]}" if inner else "Name an array, as in STORE.zarr/NAME"
    )
    raise InputError(redact(f"{location} shows no image of its own. {remedy}."))


def _as_dataset(location: str) -> xr.Dataset:
    options: dict[str, Any] = {"mask_and_scale": False, "decode_coords": "all", "decode_times": False}
    # A web server cannot list a folder, so only the store's own summary tells what it holds.
    if location.startswith("http"):
        store, inside, group = location.rpartition(".zarr/")
        with suppress(*_ABSENT):
            root = zarr_store(f"{store}.zarr" if inside else location)
            return xr.open_zarr(root, group=group if inside else None, consolidated=True, **options)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Object at pam.aux.xml")  # GDAL's sidecar
        return xr.open_zarr(zarr_store(location), consolidated=False, **options)


def _open_array(location: str, node: zarr.Array) -> xr.DataArray:
    parent, _, name = location.rpartition("/")
    try:
        group = zarr.open_group(zarr_store(parent), mode="r")
    except _ABSENT:
        return _bare_array(node)
    inherited = {key: value for key, value in group.attrs.items() if key in GRID_ATTRIBUTES}
    try:
        array = _as_dataset(parent)[name]
    except _ABSENT:
        array = _bare_array(node)
        for key in (*array.dims, array.attrs.get("grid_mapping")):
            with suppress(*_ABSENT):
                array = array.assign_coords({key: _bare_array(group[str(key)]).compute()})
    return array.assign_attrs(inherited | array.attrs)


def _bare_array(node: Any) -> xr.DataArray:
    attributes = dict(node.attrs)
    names = attributes.pop("_ARRAY_DIMENSIONS", None) or getattr(node.metadata, "dimension_names", None)
    if isinstance(attributes.get("_FillValue"), str):  # xarray's own encoding of a float
        attributes["_FillValue"] = node.fill_value
    return xr.DataArray(da.from_zarr(node), dims=names if names and all(names) else None, attrs=attributes)
