"""Finds the image in an HDF5, netCDF or MATLAB file, with its wavelengths and georeferencing."""

import posixpath
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from wholescene.chunked.scheduling.graphs import to_dask
from wholescene.errors import InputError
from wholescene.io.coordinates import GRID_ATTRIBUTES
from wholescene.io.formats.arrays import read_array
from wholescene.io.formats.axes import guessed_axes, middle_of, named_axes
from wholescene.io.formats.containers import ContainedRaster, Container
from wholescene.io.formats.spectrometers import is_prisma, prisma_source, with_provider_facts
from wholescene.io.imagery.raw_image import RawImage
from wholescene.io.limits import check_size

_BAND_VECTORS = {
    "wavelength": r"(center_|central_)?wavelengths?|wvl?|wl|lambda|wavelength_nm",
    "fwhm": r"fwhm",
    "usable": r"good_wavelengths|bbl",
}
_MAIN_IMAGE = r"(reflectance|radiance)(_data)?"
_KEPT_ATTRIBUTES = ("_FillValue", "missing_value", "scale_factor", "add_offset", "long_name", *GRID_ATTRIBUTES)


def read_contained(container: Container, path: str | None, bands: str | Sequence[str] | None) -> RawImage:
    if path is None and is_prisma(container):
        if bands is not None:
            raise InputError(f"{container.name} gives its bands' roles by their wavelengths. Drop --bands.")
        return prisma_source(container)
    path = chosen_image(container, path)
    variable, notes = container.variables[path], list[str]()
    axes = _axes(container, path, notes)
    if sum(size > 1 for axis, size in enumerate(variable.shape) if axis not in axes) > 1:
        raise InputError(
            f"{container.name}#{path} has the shape {variable.shape}, which is more than one image. Open it with "
            "xarray, and choose one."
        )
    raster = ContainedRaster(container, path, axes)
    check_size(container.name, raster.bands or 1, raster.shape)
    array = xr.DataArray(
        to_dask(raster, ((raster.shape[0],), (raster.shape[1],))),
        dims=("band", "y", "x"),
        coords=_coordinates(container, path, axes, raster.bands or 1),
        attrs={key: variable.get(key) for key in _KEPT_ATTRIBUTES if variable.get(key) is not None},
    )
    if raster.dtype.kind == "u" and "_FillValue" in array.attrs:
        array.attrs["_FillValue"] %= 256**raster.dtype.itemsize  # classic netCDF stores it signed
    source = read_array(array.assign_attrs(notes=notes), bands, container.name)
    layout = "MATLAB" if container.is_matlab else "HDF5" if container.is_hdf else "netCDF"
    block = tuple(variable.chunks[axis] for axis in axes) if variable.chunks else ()
    tags = {"units": str(units)} if (units := variable.get("units")) is not None else {}
    if re.fullmatch(_MAIN_IMAGE, name := posixpath.basename(path).lower()):
        tags["quantity"] = name
    return with_provider_facts(replace(source, layout=layout, block=block, tags=source.tags | tags), container, path)


def images_in(container: Container) -> list[str]:
    """List the arrays of rows and columns, except geolocation arrays."""
    stated = (str(each.get(key, "")) for each in container.variables.values() for key in ("coordinates", "bounds"))
    geolocation = {posixpath.basename(name) for names in stated for name in names.split()}
    return [
        path
        for path, each in container.variables.items()
        if sum(size > 1 for size in each.shape) > 1
        and each.dtype.kind in "buif"
        and posixpath.basename(path) not in geolocation
    ]


def chosen_image(container: Container, asked: str | None) -> str:
    """Return the array that was asked for, the only one, or the one cube that has wavelengths or stands out."""
    images = images_in(container)
    if asked is not None:
        # GDAL spells spaces as underscores.
        found = [path for path in images if asked in (path, path.replace(" ", "_"))]
        found = found or [path for path in images if posixpath.basename(path) == asked]
    else:
        cubes = [path for path in images if len(container.variables[path].shape) > 2]
        main = [path for path in cubes if re.fullmatch(_MAIN_IMAGE, posixpath.basename(path).lower())]
        spectral = main if _band_vector(container, "", "wavelength", None) else []
        found = images if len(images) == 1 else spectral or (cubes if container.is_matlab else [])
    if len(found) != 1:
        choices = ", ".join(f"{container.name}#{path}" for path in images[:8]) or "none"
        fault = "is a container, not one image" if asked is None else f"has no raster '{asked}'"
        raise InputError(f"{container.name} {fault}. Name one of its rasters instead: {choices}")
    return found[0]


def _axes(container: Container, path: str, notes: list[str]) -> tuple[int, int]:
    variable = container.variables[path]
    if named := named_axes([posixpath.basename(name) for name in variable.dimensions]):
        return named
    shape = variable.shape
    if len(shape) == 3:
        spectral = [axis for axis, size in enumerate(shape) if _band_vector(container, path, "wavelength", size)]
        if len(spectral) == 1 or (container.is_matlab and not spectral and shape[2] == min(shape)):
            y, x = (axis for axis in range(3) if axis != (spectral or [2])[0])
            return y, x
    return guessed_axes(shape, container.read(path, middle_of(shape)) if len(shape) == 3 else None, notes)


def _band_vector(container: Container, beside: str, kind: str, length: int | None) -> str | None:
    """Find a list with a value for each band, as near as can be to the image."""
    found = [
        path
        for path, each in container.variables.items()
        if re.fullmatch(_BAND_VECTORS[kind], posixpath.basename(path).lower())
        and each.dtype.kind in "buif"
        and np.prod(each.shape) == max(each.shape, default=0)
        and length in (None, np.prod(each.shape))
    ]
    return max(found, key=lambda path: len(posixpath.commonprefix([path, beside])), default=None)


def _coordinates(container: Container, path: str, axes: Sequence[int], bands: int) -> dict[str, Any]:
    variable, coordinates = container.variables[path], dict[str, Any]()
    for kind in _BAND_VECTORS:
        if found := _band_vector(container, path, kind, bands):
            units = container.variables[found].get("units", container.variables[found].get("Units", ""))
            coordinates[kind] = "band", container.read(found).ravel(), {"units": str(units)}
    for axis, name in enumerate(variable.dimensions):
        if name in container.variables and container.variables[name].shape == (variable.shape[axis],):
            values = container.read(name)
            if axis in axes:
                coordinates["yx"[axes.index(axis)]] = values.astype(values.dtype.newbyteorder("="))
            elif len(values) == bands and values.dtype.kind in "OUS":
                coordinates["band"] = values
    mapping = posixpath.join(posixpath.dirname(path), str(variable.get("grid_mapping")))
    if stated := container.variables.get(mapping) or container.variables.get(posixpath.basename(mapping)):
        coordinates["spatial_ref"] = (), 0, dict(stated.attributes or {})
    elif "x" in coordinates and container.variables[variable.dimensions[axes[1]]].get("units") == "degrees_east":
        coordinates["epsg"] = 4326
    return coordinates
