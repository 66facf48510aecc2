"""Reads spectra: CSV, ENVI libraries and plot files, ECOSTRESS and ASTER, USGS splib07, and ASD exports."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from wholescene.errors import InputError
from wholescene.io.envi import Header, data_file
from wholescene.io.locations import Location
from wholescene.io.text import is_missing, is_number, number_reader, read_text, split_table
from wholescene.io.wavelengths import in_nanometres
from wholescene.kernels.jit import Array
from wholescene.redaction import redact

_AXIS_TITLE = re.compile(
    r"wave|lambda|λ|band|channel|(?<![a-z])(wl|wvl|nm|[uµμ]m)(?![a-z])|micron|nanomet|طول موج", re.IGNORECASE
)
_NOT_A_SPECTRUM = re.compile(r"(fwhm|bbl|band|channel|index)( ?(number|no\.?|\(.*\)))?|", re.IGNORECASE)


@dataclass(frozen=True)
class Spectra:
    """Named spectra as (spectrum, sample), with NaN where a value is missing.

    Samples are placed by `wavelengths` in nanometres, or by `band_numbers` from 1, or else by their order.
    `full_scale` is the value of 100 % reflectance, where the file states it.
    """

    names: list[str]
    values: Array
    wavelengths: Array | None = None
    band_numbers: Array | None = None
    full_scale: float | None = None


def read_spectra(location: Location, notes: list[str]) -> Spectra:
    path, name = data_file(str(location)), redact(location)
    header = Header.beside(path) if Path(path).suffix.lower() not in (".csv", ".txt") else None
    spectra = (
        _envi_library(path, header, notes) if header else parse_spectra(read_text(location), name, Path(path), notes)
    )
    return cleaned(spectra)


def parse_spectra(text: str, name: str, path: Path, notes: list[str]) -> Spectra:
    if text.lstrip().startswith("ENVI ASCII Plot File"):
        titles = re.findall(r"(?m)^Column \d+:\s*(.*?)(?:~~\d+)?\s*$", text)
        return _from_columns(titles, _numeric_lines(text, name), name, notes)
    if re.match(r"\s*\S+ Record=\d+:", text):
        return _splib(text, name, path, notes)
    if (units := re.search(r"(?mi)^X Units:(.*)", text)) and (title := re.search(r"(?mi)^Name:(.*)", text)):
        spectra = _from_columns([units[1], " ".join(title[1].split())], _numeric_lines(text, name), name, notes)
        return replace(spectra, full_scale=100.0 if re.search(r"(?mi)^Y Units:.*percent", text) else None)
    return _from_table(split_table(text, name), name, path.stem, notes)


def cleaned(spectra: Spectra) -> Spectra:
    """Blank the missing-value markers, and number the names that repeat."""
    values = np.array(spectra.values, np.float64)
    values[~(np.abs(values) < 1e30) | np.isin(values, (-999, -9999, -99999, -32768))] = np.nan
    names: dict[str, None] = {}
    for name in spectra.names:
        unique, number = name, 1
        while unique in names:
            number += 1
            unique = f"{name} ({number})"
        names[unique] = None
    return replace(spectra, names=list(names), values=values)


def _envi_library(path: str, header: Header, notes: list[str]) -> Spectra:
    if header.size("bands") != 1:
        raise InputError(
            f"{path} is an image, not a spectral library. To take spectra from the cube, give points or polygons."
        )
    header.require_whole(path)
    count, length = header.size("lines"), header.size("samples")
    values = np.fromfile(path, header.dtype, count * length, offset=header.size("header offset", 0))
    values = values.reshape(count, length).astype(np.float64)
    axis = header.band_coordinates(length, notes)
    values[(values == header.number("data ignore value")) | ~axis.get("usable", np.ones(length, bool))] = np.nan
    names = header.texts("spectra names")
    names = names if len(names) == count else [f"spectrum {number + 1}" for number in range(count)]
    return Spectra(names, values, axis.get("wavelength"), full_scale=header.number("reflectance scale factor"))


def _numeric_lines(text: str, name: str) -> Array:
    rows = [row for row in map(str.split, text.split("\n")) if row and is_number(row[0]) and all(map(_is_value, row))]
    return _matrix(rows, name)


def _splib(text: str, name: str, path: Path, notes: list[str]) -> Spectra:
    title, _, body = text.strip().partition("\n")
    if "wavelengths" in title.lower():
        raise InputError(f"{name} holds a USGS library's wavelengths, not a spectrum. Name a spectrum's file.")
    values, label = _numeric_lines(body, name).T, " ".join(title.partition(":")[2].split())
    # The wavelengths are in a file of their own, in the chapter's folder or the one above.
    for folder in (path.absolute().parent, path.absolute().parent.parent):
        for candidate in sorted(folder.glob("*[Ww]avelengths*.txt")):
            centres = _numeric_lines(read_text(candidate), str(candidate))[:, 0]
            if len(centres) == values.shape[1]:
                notes.append(f"The wavelengths of {path.name} come from {candidate.name}.")
                return Spectra([label], values[:1], in_nanometres(centres, "um", name, notes), full_scale=1.0)
    return Spectra([label], values[:1], full_scale=1.0)


def _is_value(cell: str) -> bool:
    return is_number(cell) or is_missing(cell)


def _matrix(rows: Sequence[Sequence[str]], name: str) -> Array:
    if len(rows) < 2:
        raise InputError(
            f"{name} holds no spectra. It needs a column of wavelengths or band numbers, then a column for each target."
        )
    read, width = number_reader([cell for row in rows for cell in row], name), max(map(len, rows))
    if width * len(rows) > 20 * sum(map(len, rows)):
        raise InputError(f"{name} has rows of very different lengths. Export it again as a plain table.")
    return np.array([[*map(read, row), *[np.nan] * (width - len(row))] for row in rows])


def _from_table(rows: list[list[str]], name: str, stem: str, notes: list[str]) -> Spectra:
    rows = [row for row in rows if not row[0].startswith("#") or _AXIS_TITLE.search(row[0])]
    rows = _axis_first(rows)
    in_columns = [index for index, row in enumerate(rows) if is_number(row[0])]
    in_rows = [row for row in rows if len(row) > 2 and all(map(_is_value, row[1:])) and any(map(is_number, row[1:]))]
    if len(in_columns) < 2 and len(in_rows) > 1:
        width = max(map(len, in_rows))
        rows = [[row[index] if index < len(row) else "" for row in in_rows] for index in range(width)]
        in_columns = [index for index, row in enumerate(rows) if is_number(row[0])]
    body = rows[in_columns[0] : in_columns[-1] + 1] if in_columns else []
    # A damaged wavelength must not turn the first or the last row of data into a title or a footnote.
    for row in (*rows[1 : in_columns[0]][-1:], *rows[in_columns[-1] + 1 :][:1]) if body else ():
        if len(row) == len(body[0]) > 1 and all(map(is_number, row[1:])) and not re.fullmatch(r"[^\W\d]{4,}.*", row[0]):
            raise InputError(f"{name} has '{row[0][:40]}' where a wavelength belongs. Correct or remove that row.")
    matrix = _matrix(body, name)
    width = matrix.shape[1]
    above = [row for row in rows[: in_columns[0]] if len(row) >= width and all(row[1:width])]
    if above:
        # A row of units may follow the titles, or a row of titles a heading as wide as the table.
        titles = next((row for row in above if _AXIS_TITLE.search(row[0])), above[-1])[:width]
    else:
        titles = ["", stem][-width:] if width <= 2 else ["", *(f"target {n}" for n in range(1, width))]
    return _from_columns(titles, matrix, name, notes)


def _axis_first(rows: list[list[str]]) -> list[list[str]]:
    """Under a header that names a column of wavelengths, put that first and drop the columns of remarks."""
    for start, titles in enumerate(rows):
        axis = next((index for index, title in enumerate(titles) if re.match(r"(?i)wavelength", title)), None)
        if axis is not None and not any(map(is_number, titles)):
            body = [row + [""] * (len(titles) - len(row)) for row in rows[start + 1 :]]
            if any(is_number(row[axis]) for row in body) and all(len(row) == len(titles) for row in body):
                others = [
                    index
                    for index in range(len(titles))
                    if index != axis and any(is_number(row[index]) for row in body)
                ]
                return [[row[index] for index in (axis, *others)] for row in (titles, *body)]
    return rows


def _from_columns(titles: Sequence[str], matrix: Array, name: str, notes: list[str]) -> Spectra:
    if len(titles) != matrix.shape[1]:
        raise InputError(f"{name} names {len(titles)} columns but has {matrix.shape[1]}. Export it again.")
    axis = matrix[:, 0]
    steps = np.diff(axis)
    if len(titles) == 1 or not (_AXIS_TITLE.search(titles[0]) or max(np.mean(steps > 0), np.mean(steps < 0)) > 0.9):
        return Spectra(list(titles), matrix.T)
    if not np.isfinite(axis).all() or axis.min() < 0:
        raise InputError(
            f"The first column of {name} has gaps or negative values. It must hold wavelengths or band numbers."
        )
    columns = [index for index in range(1, len(titles)) if not _NOT_A_SPECTRUM.fullmatch(titles[index])]
    if not columns:
        raise InputError(f"{name} has no column of spectra beside its first. Add one for each target.")
    percent = all(re.search(r"%|percent", titles[index], re.IGNORECASE) for index in columns)
    spectra = Spectra([titles[index] for index in columns], matrix.T[columns], full_scale=100.0 if percent else None)
    if _is_band_count(axis) or (
        re.search(r"(?i)band|channel", titles[0]) and not (axis % 1).any() and axis.min() < 300
    ):
        return replace(spectra, band_numbers=np.minimum(axis, 1e9).astype(np.int64) + (axis.min() == 0))
    return replace(spectra, wavelengths=in_nanometres(axis, titles[0], name, notes))


def _is_band_count(axis: Array) -> bool:
    return bool(axis.min() in (0, 1) and np.array_equal(np.sort(axis) - axis.min(), np.arange(len(axis))))
