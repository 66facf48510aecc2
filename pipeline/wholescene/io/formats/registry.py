"""Hands one file or store to the reader for its format."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from wholescene.chunked.raster import Reader
from wholescene.chunked.statistics.sampling import patches
from wholescene.chunked.views import Flipped
from wholescene.errors import InputError
from wholescene.io.formats.arrays import read_array
from wholescene.io.formats.container_scenes import chosen_image, read_contained
from wholescene.io.formats.containers import Container, container_name
from wholescene.io.formats.envi import data_file
from wholescene.io.formats.gdal_header import read_raster_file
from wholescene.io.formats.zarr_stores import open_zarr
from wholescene.io.imagery.listing import is_zarr
from wholescene.io.imagery.raw_image import RawImage
from wholescene.redaction import redact


def read_file(location: str, bands: str | Sequence[str] | None = None, *, as_stored: bool = False) -> RawImage:
    """With `as_stored` it is a layer: palettes and alpha tags are not interpreted."""
    if is_zarr(location):
        return read_array(open_zarr(location), bands, redact(location))
    if (named := container_name(location)) and (container := Container(named[0])).variables:
        found = read_contained(container, named[1], bands)
        return _by_gdal(found, container, named[1] and chosen_image(container, named[1]), bands, as_stored) or found
    return read_raster_file(data_file(location), bands, as_stored=as_stored)


def _by_gdal(
    own: RawImage, container: Container, path: str | None, bands: str | Sequence[str] | None, as_stored: bool
) -> RawImage | None:
    """Prefer GDAL where it finds a grid on the same axes: it knows more of CF's conventions, and of its own."""
    if container.is_matlab or own.band_coordinates or own.grid.gcps:
        return None
    file, names = container.location, [container.location]
    if path is not None:
        names = [f'NETCDF:"{file}":{"/" * ("/" in path)}{path}', f'HDF5:"{file}"://{path.replace(" ", "_")}']
    for name in names:
        with suppress(InputError):
            found = read_raster_file(name, bands, as_stored=as_stored)
            if found.grid.transform is not None and (found.grid.shape, len(found.roles)) == (
                own.grid.shape,
                len(own.roles),
            ):
                has_own_names = not own.roles_assumed and any(own.roles) and found.roles != own.roles
                return found if not has_own_names and (own.grid.transform is None or _agree(found, own)) else None
    return None


def _agree(found: RawImage, own: RawImage) -> bool:
    """GDAL turns some files upside down, and loses the grid or the CRS of others."""
    flips = found.grid.offset_in(own.grid) != (0, 0)
    if (own.grid.crs and not found.grid.crs) or (flips and found.grid.offset_in(own.grid.flipped()) != (0, 0)):
        return False
    mine = Flipped(own.raster) if flips else own.raster
    pairs = ([Reader().read(each, part) for each in (found.raster, mine)] for part in patches(mine.shape, 16, 4))
    return all(((theirs == ours) | np.isnan(theirs) | np.isnan(ours)).all() for theirs, ours in pairs)
