"""HDF5, netCDF and MATLAB files: read by GDAL where it understands them, and else as plain containers."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from wholescene.chunked.raster import Reader
from wholescene.chunked.statistics.sampling import patches
from wholescene.chunked.views import Flipped
from wholescene.errors import InputError
from wholescene.io.formats.container_scenes import chosen_image, read_contained
from wholescene.io.formats.containers import SUFFIXES, Container, container_name
from wholescene.io.formats.gdal_header import read_raster_file
from wholescene.io.imagery.raw_image import RawImage

ENDINGS = SUFFIXES


def read(location: str, bands: str | Sequence[str] | None, as_stored: bool) -> RawImage | None:
    if (named := container_name(location)) is None:
        return None
    file, path = named
    container = Container(file)
    if not container.variables:
        return None
    found = read_contained(container, path, bands)
    return _by_gdal(found, container, path and chosen_image(container, path), bands, as_stored) or found


def _by_gdal(
    own: RawImage, container: Container, path: str | None, bands: str | Sequence[str] | None, as_stored: bool
) -> RawImage | None:
    """Prefer GDAL where it finds a grid on the same axes: it knows more of CF's conventions, and of its own."""
    if container.is_matlab or own.band_coordinates or own.grid.gcps:
        return None
    file, names = container.location, [container.location]
    if path is not None:
        netcdf_path = f"/{path}" if "/" in path else path
        names = [f'NETCDF:"{file}":{netcdf_path}', f'HDF5:"{file}"://{path.replace(" ", "_")}']
    for name in names:
        with suppress(InputError):
            found = read_raster_file(name, bands, as_stored=as_stored)
            same_shape = found.grid.shape == own.grid.shape and len(found.roles) == len(own.roles)
            if found.grid.transform is not None and same_shape:
                has_own_names = not own.roles_assumed and any(own.roles) and found.roles != own.roles
                return found if not has_own_names and (own.grid.transform is None or _agree(found, own)) else None
    return None


def _agree(found: RawImage, own: RawImage) -> bool:
    """Tell whether GDAL's reading matches ours. It flips some files, and loses the grid or the CRS of others."""
    flips = found.grid.offset_in(own.grid) != (0, 0)
    if (own.grid.crs and not found.grid.crs) or (flips and found.grid.offset_in(own.grid.flipped()) != (0, 0)):
        return False
    mine = Flipped(own.raster) if flips else own.raster
    pairs = ([Reader().read(each, part) for each in (found.raster, mine)] for part in patches(mine.shape, 16, 4))
    return all(((theirs == ours) | np.isnan(theirs) | np.isnan(ours)).all() for theirs, ours in pairs)
