"""The formats of imagery. Each is a module with the `ENDINGS` of its files and a function `read`."""

from collections.abc import Sequence
from typing import Protocol

from wholescene.io.formats import container_files, gdal_header, zarr_stores
from wholescene.io.imagery.raw_image import RawImage


class Format(Protocol):
    @property
    def ENDINGS(self) -> Sequence[str]:
        """The suffixes by which the format's files are found in a folder."""

    def read(self, location: str, bands: str | Sequence[str] | None, as_stored: bool) -> RawImage | None:
        """Describe a file without reading its pixels, or return None if it is of another format."""


FORMATS: list[Format] = [zarr_stores, container_files]
"""They are tried in order, with GDAL as the fallback."""


def read_file(location: str, bands: str | Sequence[str] | None = None, *, as_stored: bool = False) -> RawImage:
    """Describe a file of any format. With `as_stored` it is a layer: palettes and alpha tags are not interpreted."""
    found = (each.read(location, bands, as_stored) for each in FORMATS)
    return next(filter(None, found), None) or gdal_header.read(location, bands, as_stored)
