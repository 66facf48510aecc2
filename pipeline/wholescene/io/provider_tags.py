"""What providers say about a raster's values, in tags or in files beside it."""

import re
from collections.abc import Mapping, Sequence
from typing import Any
from xml.etree import ElementTree

import numpy as np

from wholescene.chunked import storage
from wholescene.errors import InputError
from wholescene.io.text import read_content
from wholescene.kernels.jit import Array
from wholescene.redaction import redact

_ENMAP_IMAGE = re.compile(r"SPECTRAL_IMAGE(_VNIR|_SWIR)?(_COG)?\.\w+$", re.IGNORECASE)
_ENMAP_FIELDS = ("wavelengthCenterOfBand", "FWHMOfBand", "GainOfBand", "OffsetOfBand")


def sentinel_rescaling(scale: Any, offset: Any, tags: Sequence[Mapping[Any, Any]]) -> tuple[Array, Array]:
    """Add the offset that Sentinel-2's values have had since 2022, to each band that has no scale or offset."""
    scale, offset = np.array(scale, np.float64), np.array(offset, np.float64)
    for band, own in enumerate(tags):
        added = own.get("BOA_ADD_OFFSET", own.get("RADIO_ADD_OFFSET"))
        if added is not None and (scale[band], offset[band]) == (1, 0):
            whole = own.get("BOA_QUANTIFICATION_VALUE", own.get("QUANTIFICATION_VALUE", 10_000))
            try:
                scale[band], offset[band] = 1 / float(whole), float(added) / float(whole)
            except (ValueError, TypeError, ZeroDivisionError):
                raise InputError(f"The scene's ADD_OFFSET tags hold {added!r} and {whole!r}. Correct them.") from None
    return scale, offset


def enmap_metadata(location: str) -> str | None:
    """Return the metadata file of an EnMAP image, if it is one and has one."""
    if not _ENMAP_IMAGE.search(location):
        return None
    candidates = (_ENMAP_IMAGE.sub(name, location) for name in ("METADATA.XML", "METADATA.xml"))
    return next((each for each in map(storage.from_gdal, candidates) if storage.exists(each)), None)


def enmap_bands(location: str, count: int) -> Array | None:
    """Return the wavelengths, widths, gains and offsets of an EnMAP image's bands, as four rows."""
    if (metadata := enmap_metadata(location)) is None:
        return None
    try:
        bands = ElementTree.fromstring(read_content(metadata)).findall(".//bandCharacterisation/bandID")
        table = np.array([[float(band.findtext(field) or "") for field in _ENMAP_FIELDS] for band in bands])
    except (ElementTree.ParseError, ValueError) as error:
        raise InputError(redact(f"{metadata} cannot be read ({error}). Copy it again.")) from None
    # Level 1B has an image for each spectrometer.
    part = {"_VNIR": table[:count], "_SWIR": table[-count:]}.get(_ENMAP_IMAGE.findall(location)[0][0].upper(), table)
    if len(part) != count:
        raise InputError(
            redact(
                f"{metadata} describes {len(table)} bands, but {location} has {count}. Rename an image that was cut."
            )
        )
    return part.T
