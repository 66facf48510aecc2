"""Spectra from the cells of a table, however its titles and wavelengths are laid out."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from wholescene.errors import InputError
from wholescene.io.spectra.wavelengths import in_nanometres
from wholescene.io.text import is_missing, is_number, number_reader
from wholescene.kernels.jit import Array

_AXIS_TITLE = re.compile(
    r"wave|lambda|λ|band|channel|(?<![a-z])(wl|wvl|nm|[uµμ]m)(?![a-z])|micron|nanomet|طول موج", re.IGNORECASE
)
_NOT_A_SPECTRUM = re.compile(r"(fwhm|bbl|band|channel|index)( ?(number|no\.?|\(.*\)))?|", re.IGNORECASE)
_WAVELENGTH_TITLE = re.compile(
    r"wavelength|(wl|wvl|nm|lambda|λ|(band )?cent(er|re))([ _]?\(?(nm|[uµμ]m)\)?)?$", re.IGNORECASE
)
_SPREADSHEET_ERROR = re.compile(r"#(VALUE!|REF!|N/A|NAME\?|NUM!|DIV/0!|NULL!|#+)")
_MONOTONIC_SHARE = 0.9
"""The share of steps that go one way in wavelengths. Overlapping spectrometers step back a few times."""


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


def joined(parts: Sequence[Spectra], name: str) -> Spectra:
    """Put spectra on all the wavelengths that any of them has. Each stays missing beyond its own."""
    first, names = parts[0], [title for part in parts for title in part.names]
    scale = first.full_scale if all(part.full_scale == first.full_scale for part in parts) else None
    values = [part.values if scale else part.values / (part.full_scale or 1) for part in parts]
    axes = [part.band_numbers if part.wavelengths is None else part.wavelengths for part in parts]
    same_length = len({each.shape[1] for each in values}) == 1
    if same_length and all(np.array_equal(np.asarray(axis), np.asarray(axes[0])) for axis in axes):
        return replace(first, names=names, values=np.concatenate(values), full_scale=scale)
    own = [part.wavelengths for part in parts if part.wavelengths is not None]
    if len(own) < len(parts):
        raise InputError(f"{name} has spectra of different bands, and not all have wavelengths. Give each a file.")
    every = np.unique(np.concatenate(own))
    resampled = [
        np.interp(every, np.sort(axis), spectrum[np.argsort(axis)], np.nan, np.nan)
        for axis, spectra in zip(own, values, strict=True)
        for spectrum in blanked(spectra)
    ]
    return Spectra(names, np.array(resampled), every, full_scale=scale)


def blanked(values: Array) -> Array:
    """Return float64 with NaN for the usual markers of a missing value."""
    values = np.array(values, np.float64)
    values[~(np.abs(values) < 1e30) | np.isin(values, (-999, -9999, -99999, -32768))] = np.nan
    return values


def from_table(rows: list[list[str]], name: str, stem: str, notes: list[str]) -> Spectra:
    rows = [
        row
        for row in rows
        if not row[0].startswith("#") or _AXIS_TITLE.search(row[0]) or _SPREADSHEET_ERROR.fullmatch(row[0])
    ]
    if len(starts := _axis_columns(rows)) < 2:
        return _with_one_axis(rows, name, stem, notes)
    notes.append(f"{name} has {len(starts)} columns of wavelengths. Each is taken for the spectra to its right.")
    groups = ([row[start:end] for row in rows if any(row[start:end])] for start, end in pairwise([*starts, None]))
    return joined([_with_one_axis(group, name, stem, notes) for group in groups], name)


def _axis_columns(rows: list[list[str]]) -> list[int]:
    """Return the columns that repeat the first column of wavelengths, or that run one way under a title like its."""
    width = max(map(len, rows), default=0)
    columns = [[row[index] if index < len(row) else "" for row in rows] for index in range(width)]
    found: list[int] = []
    for index, column in enumerate(columns[:-1]):
        numbers, words = [cell for cell in column if is_number(cell)], _words(column)
        if len(numbers) < 3 or (found and index == found[-1] + 1) or not _is_mostly_monotonic(numbers):
            continue
        if found:
            first = columns[found[0]]
            same_title = words and words == _words(first)
            if same_title or "wavelength" in words or numbers == [cell for cell in first if is_number(cell)]:
                found.append(index)
        elif index == 0 or "wavelength" in words:
            found.append(index)
    return found


def _words(column: Sequence[str]) -> str:
    return "".join(filter(str.isalpha, "".join(cell for cell in column if not is_value(cell)))).lower()


def _is_mostly_monotonic(numbers: Sequence[str]) -> bool:
    try:
        steps = np.diff(list(map(number_reader(numbers, ""), numbers)))
    except InputError:
        return False
    return bool(max(np.mean(steps > 0), np.mean(steps < 0)) > _MONOTONIC_SHARE)


def is_value(cell: str) -> bool:
    return is_number(cell) or is_missing(cell)


def as_matrix(rows: Sequence[Sequence[str]], name: str) -> Array:
    if len(rows) < 2:
        raise InputError(
            f"{name} holds no spectra. It needs a column of wavelengths or band numbers, then a column for each target."
        )
    read, width = number_reader([cell for row in rows for cell in row], name), max(map(len, rows))
    if width * len(rows) > 20 * sum(map(len, rows)):
        raise InputError(f"{name} has rows of very different lengths. Export it again as a plain table.")
    return np.array([[*map(read, row), *[np.nan] * (width - len(row))] for row in rows])


def _with_one_axis(rows: list[list[str]], name: str, stem: str, notes: list[str]) -> Spectra:
    rows = _axis_first(rows)
    in_columns = [index for index, row in enumerate(rows) if is_number(row[0])]
    in_rows = [row for row in rows if len(row) > 2 and all(map(is_value, row[1:])) and any(map(is_number, row[1:]))]
    if len(in_columns) < 2 and len(in_rows) > 1:
        width = max(map(len, in_rows))
        rows = [[row[index] if index < len(row) else "" for row in in_rows] for index in range(width)]
        in_columns = [index for index, row in enumerate(rows) if is_number(row[0])]
    body = rows[in_columns[0] : in_columns[-1] + 1] if in_columns else []
    for index in (in_columns[0] - 1, in_columns[-1] + 1) if body else ():
        if 0 <= index < len(rows):
            _check_adjacent_row(rows[index], len(body[0]), name, notes, is_top=index == 0)
    matrix = as_matrix(body, name)
    width = matrix.shape[1]
    above = [row for row in rows[: in_columns[0]] if len(row) >= width and all(row[1:width])]
    if above:
        # A row of units may follow the titles, or a row of titles a heading as wide as the table.
        titles = next((row for row in above if _AXIS_TITLE.search(row[0])), above[-1])[:width]
    else:
        titles = ["", stem][-width:] if width <= 2 else ["", *(f"target {n}" for n in range(1, width))]
    return from_columns(titles, matrix, name, notes)


def _check_adjacent_row(row: list[str], width: int, name: str, notes: list[str], *, is_top: bool) -> None:
    """Check a row next to the data, so that a damaged wavelength does not pass for a title or a footnote."""
    if len(row) != width or width < 2 or not all(map(is_value, row[1:])) or not any(map(is_number, row[1:])):
        return
    is_word = re.fullmatch(r"[^\W\d]{4,}.*", row[0]) and not is_missing(row[0])
    numbered_titles = is_top and all(map(str.isdigit, row[1:])) and (is_word or not row[0])
    if numbered_titles or (_AXIS_TITLE.search(row[0]) and not any(map(str.isdigit, row[0]))):
        return
    if not is_word:
        raise InputError(f"{name} has '{row[0][:40]}' where a wavelength belongs. Correct or remove that row.")
    notes.append(f"The row '{row[0][:40]}' of {name} has no wavelength, and is not taken as part of the spectra.")


def _axis_first(rows: list[list[str]]) -> list[list[str]]:
    """Under a header that names a column of wavelengths, put that first and drop the columns of remarks."""
    for start, titles in enumerate(rows):
        axis = next((index for index, title in enumerate(titles) if _WAVELENGTH_TITLE.match(title)), None)
        if axis is not None and not any(map(is_number, titles)):
            body = [row + [""] * (len(titles) - len(row)) for row in rows[start + 1 :]]
            if any(is_number(row[axis]) for row in body) and all(len(row) == len(titles) for row in body):
                others = [
                    index
                    for index in range(len(titles))
                    if index != axis and titles[index] and any(is_number(row[index]) for row in body)
                ]
                return [[row[index] for index in (axis, *others)] for row in (titles, *body)]
    return rows


def from_columns(titles: Sequence[str], matrix: Array, name: str, notes: list[str]) -> Spectra:
    if len(titles) != matrix.shape[1]:
        raise InputError(f"{name} names {len(titles)} columns but has {matrix.shape[1]}. Export it again.")
    axis = matrix[:, 0]
    steps = np.diff(axis)
    if len(titles) == 1 or not (
        _AXIS_TITLE.search(titles[0]) or max(np.mean(steps > 0), np.mean(steps < 0)) > _MONOTONIC_SHARE
    ):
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
        numbers = np.minimum(axis, 1e9).astype(np.int64)
        return replace(spectra, band_numbers=numbers + 1 if axis.min() == 0 else numbers)
    return replace(spectra, wavelengths=in_nanometres(axis, titles[0], name, notes))


def _is_band_count(axis: Array) -> bool:
    return bool(axis.min() in (0, 1) and np.array_equal(np.sort(axis) - axis.min(), np.arange(len(axis))))
