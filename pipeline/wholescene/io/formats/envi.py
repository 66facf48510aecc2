"""ENVI headers, and their raw cubes read through memory maps."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from wholescene.chunked.raster import Raster, Reader
from wholescene.chunked.window import Window
from wholescene.errors import InputError
from wholescene.io.locations import stamp
from wholescene.io.spectra.wavelengths import spectral_coordinates
from wholescene.io.text import read_text
from wholescene.kernels.jit import Array

_DATA_TYPES = {1: "u1", 2: "i2", 3: "i4", 4: "f4", 5: "f8", 12: "u2", 13: "u4", 14: "i8", 15: "u8"}
_DATA_SUFFIXES = ("", ".img", ".dat", ".bsq", ".bil", ".bip", ".raw", ".sli", ".tif", ".tiff")
_BYTES_PER_MAP = 2**24
"""A mapped file counts as the process's memory, so it is mapped in pieces."""


class Header:
    """The fields of an ENVI header, by their lower-case names."""

    def __init__(self, text: str, name: str):
        self.name = name
        text = re.sub(r"(?m)^\s*;.*$", "", text)
        pairs = re.findall(r"(?m)^([^=\n{}]+)=[ \t]*(?:\s*\{([^}]*)\}|(.*))", text)
        self.fields = {" ".join(key.lower().split()): (braced or plain).strip() for key, braced, plain in pairs}

    @classmethod
    def beside(cls, location: str) -> "Header | None":
        """Read the header of a local data file, if it has one."""
        for stem in (location, os.path.splitext(location)[0]):
            for path in (f"{stem}.hdr", f"{stem}.HDR"):
                if os.path.isfile(path) and (text := read_text(path, 2**24)).lstrip().startswith("ENVI"):
                    return cls(text, path)
        return None

    @classmethod
    def of_tags(cls, tags: dict[str, str], name: str) -> "Header | None":
        """Rebuild the header from GDAL's copy of it, for a file that is remote or in an archive."""
        text = "".join(f"{key.replace('_', ' ')} = {value}\n" for key, value in tags.items())
        return cls(text, name) if tags else None

    def texts(self, key: str) -> list[str]:
        return [" ".join(item.split()) for item in self.fields.get(key, "").split(",") if item.strip()]

    def numbers(self, key: str, count: int) -> Array | None:
        if not (items := self.texts(key)):
            return None
        try:
            return np.array([float(item) for item in items]).reshape(count)
        except ValueError:
            raise InputError(
                f"'{key}' in {self.name} should hold {count} numbers, "
                f"not '{self.fields[key][:40]}…' ({len(items)} entries). Correct the header."
            ) from None

    def number(self, key: str) -> float | None:
        found = self.numbers(key, 1)
        return None if found is None else float(found[0])

    def size(self, key: str, default: int | None = None) -> int:
        value = self.number(key)
        value = default if value is None else value
        if value is None or not 0 <= value < 2**62 or value % 1:
            raise InputError(f"{self.name} lacks a whole number for '{key}'. Correct the header.")
        return int(value)

    @property
    def dtype(self) -> np.dtype[Any]:
        if (code := self.size("data type")) not in _DATA_TYPES:
            raise InputError(f"{self.name} has data type {code}, which is not a real number. Convert the data first.")
        return np.dtype((">" if self.size("byte order", 0) else "<") + _DATA_TYPES[code])

    def band_coordinates(self, count: int, notes: list[str]) -> dict[str, Array]:
        centres, flags = self.numbers("wavelength", count), self.numbers("bbl", count)
        units = self.fields.get("wavelength units", "")
        found = {} if centres is None else spectral_coordinates(centres, self.numbers("fwhm", count), units, notes)
        return found | ({} if flags is None else {"usable": flags != 0})

    def layout(self, held: int) -> "Layout":
        """Say where the values lie in a file of `held` bytes. Each frame may have bytes before and after it."""
        bands, lines, samples = (self.size(key) for key in ("bands", "lines", "samples"))
        major, minor = (self._padding(f"{kind} frame offsets") for kind in ("major", "minor"))
        start, item = self.size("header offset", 0), self.dtype.itemsize
        outer, middle, inner = {"bil": (lines, bands, samples), "bip": (lines, samples, bands)}.get(
            self.interleave, (bands, lines, samples)
        )
        # ENVI's major frame in BSQ is a band, and GDAL's is a line. The file's size tells which was meant.
        if (
            self.interleave == "bsq"
            and not any(minor)
            and held == start + bands * lines * (samples * item + sum(major))
        ):
            major, minor = minor, major
        small = inner * item + sum(minor)
        large = middle * small + sum(major)
        strides = {"bil": (small, large, item), "bip": (item, large, small)}.get(self.interleave, (large, small, item))
        return Layout(start + major[0] + minor[0], strides, start + outer * large - major[1] - minor[1])

    def _padding(self, key: str) -> tuple[int, int]:
        sizes = self.numbers(key, 2)
        if sizes is not None and not ((sizes >= 0) & (sizes < 2**31)).all():
            raise InputError(f"'{key}' in {self.name} should be two counts of bytes. Correct the header.")
        return (0, 0) if sizes is None else (int(sizes[0]), int(sizes[1]))

    @property
    def interleave(self) -> str:
        return self.fields.get("interleave", "bsq").lower()

    def rescaling(self, count: int) -> tuple[Array, Array] | None:
        """Return each band's gain and offset to reflectance, or else to radiance, if the header has either."""
        for kind in ("data reflectance", "data"):
            gains, offsets = (self.numbers(f"{kind} {term} values", count) for term in ("gain", "offset"))
            if gains is not None or offsets is not None:
                in_reflectance = kind != "data" and gains is not None
                divisor = 1 if in_reflectance else self.number("reflectance scale factor") or 1
                gains = np.ones(count) if gains is None else gains
                offsets = np.zeros(count) if offsets is None else offsets
                return gains / divisor, offsets / divisor
        return None

    def require_whole(self, location: str) -> None:
        held = os.path.getsize(location)
        needed = self.layout(held).end
        if held < needed or not self.size("samples") * self.size("lines") * self.size("bands"):
            raise InputError(
                f"{location} has {held:,} bytes, but its header describes {needed:,}. It is truncated, "
                "or the header is wrong."
            )


class Layout(NamedTuple):
    """In bytes: the first value, the steps to the next band, row and column, and the end of the last value."""

    start: int
    strides: tuple[int, int, int]
    end: int


def data_file(location: str) -> str:
    """Return the data file for a header's path, and any other path unchanged."""
    if not (location.lower().endswith(".hdr") and os.path.isfile(location)):
        return location
    stem = location[:-4]
    for suffix in _DATA_SUFFIXES:
        for path in (stem + suffix, stem + suffix.upper()):
            if os.path.isfile(path):
                return path
    raise InputError(
        f"{location} is a header, but no data file such as {Path(stem).name}.img lies beside it. Name the data file."
    )


class RawCube(Raster):
    """Bands of a BSQ, BIL or BIP file, read in the file's own order.

    Only a slab is mapped at a time, since mapped pages count against a worker's memory limit.
    """

    def __init__(self, location: str, header: Header, kept: list[int]):
        super().__init__((header.size("lines"), header.size("samples")), header.dtype.newbyteorder("="), len(kept))
        self.location, self.kept, self.stored_type = location, kept, header.dtype
        self.count, self.interleave = header.size("bands"), header.interleave
        self.layout = header.layout(os.path.getsize(location))
        self.header = header
        self.version = stamp(location), stamp(header.name)

    def recipe(self) -> Any:
        return self.location, self.version, self.kept

    def with_bands(self, index: Sequence[int]) -> Raster:
        return RawCube(self.location, self.header, [self.kept[band] for band in index])

    def compute(self, window: Window, reader: Reader) -> Array:
        values = np.empty((len(self.kept), *window.shape), self.dtype)
        start, strides, _ = self.layout
        bands: Any = slice(None) if self.kept == list(range(self.count)) else self.kept
        rows_per_map = max(_BYTES_PER_MAP // strides[1], 1)
        with open(self.location, "rb") as file:

            def mapped(band: int, depth: int, top: int, height: int) -> Array:
                shape = depth, height, window.shape[1]
                offset = start + band * strides[0] + top * strides[1] + window.left * strides[2]
                length = sum((size - 1) * step for size, step in zip(shape, strides, strict=True)) + self.dtype.itemsize
                return np.ndarray(shape, self.stored_type, np.memmap(file, np.uint8, "r", offset, length), 0, strides)

            for top in range(window.top, window.bottom, rows_per_map):
                slab = values[:, top - window.top : top - window.top + rows_per_map]
                if self.interleave in ("bil", "bip"):
                    for index, row in enumerate(mapped(0, self.count, top, slab.shape[1]).swapaxes(0, 1)):
                        slab[:, index] = row[bands]
                    continue
                for plane, band in zip(slab, self.kept, strict=True):
                    plane[:] = mapped(band, 1, top, len(plane))[0]
        return values
