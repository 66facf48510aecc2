"""Reads spectra: tables, workbooks, ENVI libraries and plot files, ECOSTRESS, USGS splib07, and ASD and SVC files."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from wholescene.errors import InputError
from wholescene.io.formats.envi import Header, data_file
from wholescene.io.spectra.sheets import Spectra, as_matrix, blanked, from_columns, from_table, is_value, joined
from wholescene.io.spectra.wavelengths import in_nanometres
from wholescene.io.spectra.workbooks import read_sheets
from wholescene.io.text import is_number, read_text, split_table
from wholescene.kernels.jit import Array
from wholescene.redaction import redact
from wholescene.typing import Location


def read_spectra(location: Location, notes: list[str]) -> Spectra:
    path, name = data_file(str(location)), redact(location)
    suffix = Path(path.partition("?")[0]).suffix.lower()
    if suffix in (".xlsx", ".xlsm", ".xls", ".ods"):
        return cleaned(_workbook(location, name, notes))
    if suffix not in (".csv", ".txt") and (header := Header.beside(path)):
        return cleaned(_envi_library(path, header, notes))
    return cleaned(parse_spectra(read_text(location), name, Path(path), notes))


def parse_spectra(text: str, name: str, path: Path, notes: list[str]) -> Spectra:
    if text.lstrip().startswith("ENVI ASCII Plot File"):
        titles = re.findall(r"(?m)^Column \d+:\s*(.*?)(?:~~\d+)?\s*$", text)
        return from_columns(titles, _numeric_lines(text, name), name, notes)
    if "Spectra Vista" in text[:200] or (path.suffix.lower() == ".sig" and re.search(r"(?mi)^data=", text)):
        return _svc(text, name, path.stem, notes)
    if re.match(r"\s*\S+ Record=\d+:", text):
        return _splib(text, name, path, notes)
    if (units := re.search(r"(?mi)^X Units:(.*)", text)) and (title := re.search(r"(?mi)^Name:(.*)", text)):
        spectra = from_columns([units[1], " ".join(title[1].split())], _numeric_lines(text, name), name, notes)
        return replace(spectra, full_scale=100.0 if re.search(r"(?mi)^Y Units:.*percent", text) else None)
    return from_table(split_table(text, name), name, path.stem, notes)


def cleaned(spectra: Spectra) -> Spectra:
    """Blank the missing-value markers, and number the names that repeat."""
    names: dict[str, None] = {}
    for name in spectra.names:
        unique, number = name, 1
        while unique in names:
            number += 1
            unique = f"{name} ({number})"
        names[unique] = None
    return replace(spectra, names=list(names), values=blanked(spectra.values))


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
    rows = [row for row in map(str.split, text.split("\n")) if row]
    whole = [index for index, row in enumerate(rows) if is_number(row[0]) and all(map(is_value, row))]
    for index in range(max(whole[0] - 1, 0), min(whole[-1] + 2, len(rows))) if whole else ():
        row = rows[index]
        is_like_data = len(row) == len(rows[whole[-1]]) and any(map(is_number, row)) and ":" not in row[0]
        if is_like_data and not (is_number(row[0]) and all(map(is_value, row))):
            raise InputError(f"{name} has '{' '.join(row)[:40]}' where numbers belong. Correct or remove that row.")
    return as_matrix([rows[index] for index in whole], name)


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


def _svc(text: str, name: str, stem: str, notes: list[str]) -> Spectra:
    """Read an SVC file, whose columns are wavelength, the panel's signal, the target's, and their ratio in percent."""
    matrix = _numeric_lines(re.split(r"(?mi)^data=.*$", text)[-1], name)
    if matrix.shape[1] != 4:
        raise InputError(f"{name} is an SVC file with {matrix.shape[1]} columns, not four. Export it again.")
    return Spectra([stem], matrix.T[3:], in_nanometres(matrix[:, 0], "nm", name, notes), full_scale=100.0)


def _workbook(location: Location, name: str, notes: list[str]) -> Spectra:
    """Read every sheet that has a table of numbers."""
    tables = {
        title: rows
        for title, rows in read_sheets(location).items()
        if sum(is_number(cell) for row in rows for cell in row) > 3
    }
    if len(tables) < 2:
        return from_table(next(iter(tables.values()), []), name, Path(name).stem, notes)
    return joined([from_table(rows, f"{name}, sheet '{title}',", title, notes) for title, rows in tables.items()], name)
