"""Reads users' arrays: xarray, Dask and NumPy."""

from collections.abc import Sequence
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from wholescene.chunked.scheduling.graphs import from_dask
from wholescene.chunked.views import select_bands
from wholescene.chunked.window import CHUNK
from wholescene.errors import InputError
from wholescene.io.coordinates import grid_of
from wholescene.io.formats.array_bands import (
    band_coordinates,
    band_labels,
    band_rescaling,
    stack_variables,
    stated_nodata,
)
from wholescene.io.formats.axes import guessed_axes, middle_of, named_axes
from wholescene.io.imagery.band_roles import SKIP, parse_roles, role_in
from wholescene.io.imagery.raw_image import RawImage
from wholescene.io.imagery.role_sources import BandFacts, Origin, Roles, Source, find_roles
from wholescene.io.limits import check_size

_BYTES_PER_CHUNK = 2**26
"""A cube's chunks are made smaller until they fit in this."""
FILL = "collar_fill"
"""The coordinate that holds the colour of a scene's collar, so that it follows a selection of bands."""


def read_array(data: Any, bands: str | Sequence[str] | None = None, name: str = "The array") -> RawImage:
    """Describe a DataArray, a Dataset of bands or a plain array."""
    array = standard_array(data, name)
    count = array.sizes["band"]
    notes = list(array.attrs.get("notes", []))
    labels, spectral = band_labels(array, notes), band_coordinates(array, notes)
    if bands is not None:
        declared = parse_roles(bands, count, name)
        kept = [index for index, role in enumerate(declared) if role != SKIP]
        roles = Roles([declared[index] for index in kept])
    else:
        kept, roles = list(range(count)), find_roles(BandFacts(labels, spectral.get("wavelength"), context=name))
        # It holds the number of bands, since a user who selects some knows them.
        if (assumed := array.attrs.get("roles_assumed")) and count == max(assumed, 3):
            roles = roles._replace(origin=Origin(Source.CONVENTION if count == 4 else Source.TAGS))
    scale, offset = (term[kept].tolist() for term in band_rescaling(array))
    return RawImage(
        select_bands(from_dask(array.data), kept),
        grid_of(array),
        [],
        [labels[index] for index in kept],
        stated_nodata(array.attrs),
        scale,
        offset,
        {key: values[kept] for key, values in spectral.items()},
        tags=dict(array.attrs.get("tags", {})),
        stored_type=array.attrs.get("stored_type", "") if array.dtype == np.float32 else "",
        layout=array.attrs.get("layout", "array"),
        block=tuple(array.attrs.get("block", ())),
        notes=notes,
        fill=np.broadcast_to(array[FILL], count)[kept].tolist() if FILL in array.coords else (),
    ).with_roles(roles)


def standard_array(data: Any, name: str = "The array") -> xr.DataArray:
    """Return `data` as a Dask-backed DataArray with the dimensions (band, y, x)."""
    if isinstance(data, xr.Dataset):
        data = stack_variables(data, name)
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
    notes = list(np.atleast_1d(data.attrs.get("notes", [])).astype(str).tolist())
    y, x = spatial_dimensions(data, notes)
    data = data.assign_attrs(notes=notes)
    others = [dimension for dimension in data.dims if dimension not in (y, x)]
    long = [dimension for dimension in others if data.sizes[dimension] > 1]
    if len(long) > 1 or "time" in long:
        extra = "time" if "time" in long else long[0]
        raise InputError(f"{name} has {data.sizes[extra]} steps along '{extra}'. Choose one, as in .isel({extra}=0).")
    band = long[0] if long else "band" if "band" in others else None
    data = data.isel({dimension: 0 for dimension in others if dimension != band}, drop=True)
    if band is None:
        # One band by itself keeps its variable's name, unless it has a better one.
        named = "band" not in data.coords and role_in(data.name) and "long_name" not in data.attrs
        data = data.expand_dims({"band": [str(data.name)]} if named else "band")
    elif band != "band":
        data = data.drop_vars("band", errors="ignore").rename({band: "band"})
        if str(band).lower().startswith(("wavelength", "wl", "wvl")) and "band" in data.coords:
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


def spatial_dimensions(array: xr.DataArray, notes: list[str]) -> tuple[Any, Any]:
    stated = list(array.attrs.get("spatial:dimensions", ()))[-2:]
    if stated and set(stated) <= set(array.dims):
        return stated[0], stated[1]
    probe = None if array.chunks or array.ndim != 3 else array[middle_of(array.shape)].to_numpy()
    y, x = named_axes(array.dims) or guessed_axes(array.shape, probe, notes)
    return array.dims[y], array.dims[x]
