"""Which axes of an array are its rows and columns."""

from collections.abc import Hashable, Sequence

import numpy as np
import xarray as xr

from wholescene.kernels.jit import Array

_Y_NAMES = ("y", "lat", "latitude", "northing", "row", "rows", "line", "lines", "downtrack", "along_track", "ydim")
_X_NAMES = (
    *("x", "lon", "longitude", "easting", "col", "cols", "column", "columns", "sample", "samples"),
    *("crosstrack", "across_track", "xdim"),
)
_BAND_NAMES = ("band", "channel", "wavelength", "wl", "wvl", "spectral")
_FEW_BANDS = 16
"""An axis this short holds bands rather than pixels."""
PROBE_SIDE = 64
"""Values along each axis that are looked at."""
_BAND_AXIS_RATIO = 1.6
"""The factor by which one axis must stand out to be taken for the bands."""
_GRID_MAPPING = {"crs_wkt", "spatial_ref", "grid_mapping_name", "GeoTransform"}
"""The attributes that mark a variable as a CRS."""


def named_axes(names: Sequence[Hashable]) -> tuple[int, int] | None:
    """Return the axes of y and x, if the names of the dimensions tell them."""
    lower = [str(name).lower() for name in names]
    y, x = (next((lower.index(name) for name in known if name in lower), None) for known in (_Y_NAMES, _X_NAMES))
    if y is not None and x is not None:
        return y, x
    others = [axis for axis, name in enumerate(lower) if not name.startswith(_BAND_NAMES)]
    return (others[0], others[1]) if len(others) == 2 else None


def with_y_and_x(result: xr.Dataset) -> xr.Dataset:
    """Rename the spatial dimensions, such as latitude and longitude, to y and x.

    The CRS variable, which a plain `xarray.open_dataset` leaves among the layers, becomes a coordinate.
    """
    if not isinstance(result, xr.Dataset):
        return result
    if mappings := [name for name, each in result.items() if not each.ndim and _GRID_MAPPING & set(each.attrs)]:
        result = result.set_coords(mappings)
    if {"y", "x"} <= set(result.dims):
        return result
    names = {name: own for own, known in (("y", _Y_NAMES), ("x", _X_NAMES)) for name in result.dims if name in known}
    return result.rename(names) if len(names) == len(set(names.values())) == 2 else result


def guessed_axes(shape: Sequence[int], probe: Array | None, notes: list[str]) -> tuple[int, int]:
    """Return the axes of y and x by the shape, or by a `probe` from the array's middle, and note a guess."""
    if len(shape) != 3 or shape[0] <= 4:
        return len(shape) - 2, len(shape) - 1
    if shape[2] <= 4:
        return 0, 1
    first, middle, last = (0.0, 0.0, 0.0) if probe is None else _sign_agreement(probe)
    if max(first, last) > _BAND_AXIS_RATIO * max(min(first, last), middle):
        bands_last = last > first
    else:
        bands_last = shape[2] <= _FEW_BANDS < shape[0] or 2 * shape[2] <= min(shape[:2])
    if bands_last or shape[0] > min(shape):
        order = "rows, columns, bands" if bands_last else "bands, rows, columns"
        notes.append(
            f"The axes {tuple(shape)} have no names, and are taken as {order}. A DataArray with the dimensions band, y "
            "and x says otherwise."
        )
    return (0, 1) if bands_last else (1, 2)


def middle_of(shape: Sequence[int]) -> tuple[slice, ...]:
    return tuple(slice(max(size - PROBE_SIDE, 0) // 2, (size + PROBE_SIDE) // 2) for size in shape)


def _sign_agreement(probe: Array) -> list[float]:
    """For each axis, return how far the differences along it agree in sign, from 0 to 1.

    Differences between bands are correlated across pixels, whereas those between rows average out.
    """
    shares = []
    for axis in range(3):
        steps = np.moveaxis(np.sign(np.nan_to_num(np.diff(probe.astype(np.float64), axis=axis))), axis, 0)
        shares.append(float(np.abs(steps.sum(axis=(1, 2))).sum() / max(np.abs(steps).sum(), 1)))
    return shares
