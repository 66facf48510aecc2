"""Wavelengths in nanometres, from whatever a file states."""

import re
from typing import Any

import numpy as np

from wholescene.kernels.jit import Array

_UNITS = (
    (r"nanomet|(?<![a-z])nm(?![a-z])", 1.0),
    (r"micromet|micron|(?<![a-z])[uµμ]m(?![a-z])", 1e3),
    (r"millimet|(?<![a-z])mm(?![a-z])", 1e6),
    (r"centimet|(?<![a-z])cm(?![a-z])", 1e7),
    (r"angstrom", 0.1),
)


def in_nanometres(values: Array, units: str, what: str, notes: list[str]) -> Array:
    """Convert by the stated units. Optical wavelengths under 100 are micrometres or metres, whatever is stated."""
    if re.search(r"wavenumber|cm\^?-1", units.lower()):
        return 1e7 / np.maximum(values, 1e-9)
    stated = next((factor for pattern, factor in _UNITS if re.search(pattern, units.lower())), None)
    apparent = 1e3 if np.max(values) < 100 else 1.0
    if stated in (None, 1.0, 1e3) and np.max(values) < 1e-4:
        if not re.search(r"(?<![a-z])(m|met(er|re)s?)(?![a-z])", units.lower()):
            notes.append(f"The wavelengths of {what} are read as metres.")
        return values * 1e9
    if stated in (None, 1.0, 1e3) and stated != apparent:
        if apparent == 1e3 or stated:
            unit = "micrometres" if apparent == 1e3 else "nanometres"
            notes.append(f"The wavelengths of {what} seem to be stored in {unit}, and are read so.")
        return values * apparent
    return values * (stated or apparent)


def spectral_coordinates(centres: Any, widths: Any, units: str, notes: list[str]) -> dict[str, Array]:
    """Return `wavelength`, and `fwhm` if there are widths. Band numbers in their place give nothing."""
    centres = np.asarray(centres, np.float64)
    numbered = np.array_equal(centres - centres[0], np.arange(len(centres))) and centres[0] in (0, 1)
    if numbered or not np.isfinite(centres).all() or centres.min() <= 0:
        return {}
    found = {"wavelength": in_nanometres(centres, units, "the bands", notes)}
    if widths is not None:
        found["fwhm"] = np.asarray(widths, np.float64) * found["wavelength"] / centres
    return found


def band_wavelengths(dataset: Any, notes: list[str]) -> dict[str, Array]:
    """Read wavelengths from the bands' tags or descriptions in an open rasterio dataset."""
    tags = [
        {key.lower(): value for key, value in (dataset.tags(i) | dataset.tags(i, ns="IMAGERY")).items()}
        for i in dataset.indexes
    ]

    def column(key: str) -> list[float] | None:
        try:
            return [float(band[key]) for band in tags]
        except (KeyError, ValueError):
            return None

    described = [
        re.search(r"(\d+\.?\d*) ?(nm|nanomet\w+|[uµ]m|micro\w+)\b", text or "", re.IGNORECASE)
        for text in dataset.descriptions
    ]
    found: dict[str, Array] = {}
    if centres := column("wavelength"):
        units = tags[0].get("wavelength_units") or dataset.tags().get("wavelength_units", "")
        found = spectral_coordinates(centres, column("fwhm"), units, notes)
    elif centres := column("central_wavelength_um"):
        found = spectral_coordinates(centres, column("fwhm_um"), "um", notes)
    elif len(matches := [match for match in described if match]) == dataset.count:
        found = spectral_coordinates([float(match[1]) for match in matches], None, matches[0][2], notes)
    return found | ({"usable": np.array(flags) != 0} if (flags := column("bbl")) else {})
