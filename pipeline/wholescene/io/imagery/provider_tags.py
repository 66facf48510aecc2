"""What providers say about a raster's values, in tags or in files beside it."""

import re
from collections.abc import Mapping, Sequence
from typing import Any
from xml.etree import ElementTree

import numpy as np

from wholescene.errors import InputError
from wholescene.io.text import read_content
from wholescene.kernels.jit import Array
from wholescene.redaction import redact
from wholescene.stores import storage

SENTINEL_TERMS = {"scale": 1e-4, "offset": -0.1}
"""Sentinel-2's scale and offset, from processing baseline 04.00 on."""
_LANDSAT_REFLECTANCE = re.compile(r"L[COTE]0\d_L2S[PR]_\w+_02_(T1|T2|RT)_SR_B\d\.tif$", re.IGNORECASE)
_LANDSAT_TERMS = 2.75e-5, -0.2
_SENTINEL_BAND = re.compile(r"T\d\d[A-Z]{3}_(\d{8})T\d{6}_B(\d\d|8A)(_\d\dm)?\.jp2$")
_SENTINEL_SHIFTED_SINCE = "20220125"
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


def rescaling_by_name(location: str, notes: list[str]) -> tuple[float, float] | None:
    """Return the scale and offset of a band that has the name which USGS or ESA gave it."""
    if _LANDSAT_REFLECTANCE.search(location):
        notes.append("By their names the files are Landsat's surface reflectance, so its scale and offset are applied.")
        return _LANDSAT_TERMS
    if band := _SENTINEL_BAND.search(location):
        baseline = re.search(r"_N(\d{4})_R\d{3}_", location)
        if baseline[1] >= "0400" if baseline else band[1] >= _SENTINEL_SHIFTED_SINCE:
            notes.append("By their names the files are Sentinel-2's with its offset of 1000, which is taken off.")
            return SENTINEL_TERMS["scale"], SENTINEL_TERMS["offset"]
        notes.append("Sentinel-2 scenes that were processed again since 2022 have an offset, but none is stated here.")
    return None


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
