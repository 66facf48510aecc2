"""Text files as editors and spreadsheets save them: any common encoding, delimiter and decimal mark."""

import csv
import io
import logging
import math
import re
import unicodedata
import zipfile
from collections.abc import Callable, Sequence
from itertools import islice
from typing import IO

import chardet

from wholescene.errors import InputError
from wholescene.redaction import redact
from wholescene.stores import storage
from wholescene.typing import Location

log = logging.getLogger(__name__)

LARGEST_TEXT = 256 * 2**20
MAX_ROWS, _MAX_CELLS = 2_000_000, 20_000_000
_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", *(f"cp125{n}" for n in "21356"))
_NON_ASCII_WORD = re.compile(rb"(?<![A-Za-z])[A-Za-z]*+[\x80-\xff][A-Za-z\x80-\xff]*")
_MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-", "--", "inf", "-inf"}
_NUMBER = re.compile(r"[+-]?(\d[\d.,]*|[.,]\d+)([eE][+-]?\d+)?")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_SIGNS = str.maketrans({"−": "-", "٫": ".", "٬": "", "'": "", "’": "", "\u00a0": "", "\u202f": "", "\u2009": ""})


def read_text(location: Location, limit: int = LARGEST_TEXT) -> str:
    return decode(read_content(location, limit), redact(location))


def read_content(location: Location, limit: int = LARGEST_TEXT) -> bytes:
    name = redact(location)
    try:
        content = storage.read_start(storage.absolute(location), limit + 1)
    except FileNotFoundError:
        raise InputError(f"{name}: there is no such file. Check the path.") from None
    except OSError as error:
        raise InputError(f"{name} cannot be read ({error.strerror}). Check the path.") from None
    if len(content) > limit:
        raise too_large(name, f"{limit // 2**20} MB")
    return bytes(content)


def check_unpacked(archive: IO[bytes] | Location, name: str) -> None:
    """Refuse a zip archive with too much text of a kind that is read whole."""
    with zipfile.ZipFile(archive) as opened:
        whole = (each for each in opened.infolist() if each.filename.lower().endswith(("json", ".kml", ".xml", ".csv")))
        if sum(each.file_size for each in whole) > LARGEST_TEXT:
            raise too_large(f"Unpacked, {name}")


def too_large(name: str, limit: str = f"{LARGEST_TEXT // 2**20} MB") -> InputError:
    return InputError(
        f"{name} is larger than {limit}, the limit for a file of its kind. Check that it is the right file. "
        "Features of any number can be given as a GeoPackage."
    )


def decode(content: bytes, name: str) -> str:
    try:
        text = content.decode(encoding_of(content, name))
    except UnicodeDecodeError:
        raise _not_text(name) from None
    if "\0" in text:
        raise _not_text(name)
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a")


def encoding_of(content: bytes, name: str) -> str:
    # A table's numbers and English titles would outweigh the few words that show its code page.
    words = (word[0] for word in islice(_NON_ASCII_WORD.finditer(content), 10_000))
    sample = content if b"\0" in content[:200] else b" ".join(words)
    if (encoding := chardet.detect(sample, include_encodings=_ENCODINGS, compat_names=False)["encoding"]) is None:
        raise _not_text(name)
    if encoding.startswith("cp"):
        log.warning(
            "%s is not UTF-8, and is read as Windows-%s. If that is wrong, save it as UTF-8.", name, encoding[2:]
        )
    return encoding


def _not_text(name: str) -> InputError:
    return InputError(f"{name} is not a text file in one known encoding. Export it as CSV or plain text, in UTF-8.")


def with_cell(content: bytes, title: str, row: int, value: str, name: str) -> bytes:
    """Change one cell of a table, in a row counted from 0 under the header. All other lines keep their bytes."""
    encoding, delimiter = encoding_of(content, name), _stated_delimiter(decode(content, name))[0] or " "
    lines = io.StringIO(content.decode(encoding, "surrogateescape"), newline="").readlines()
    reader, column, start = csv.reader(lines, delimiter=delimiter), None, 0
    for cells in reader:
        plain = [cell.lstrip("\ufeff").strip().strip('"') for cell in cells]
        if column is None:
            column = plain.index(title) if title in plain else None
        elif any(plain) and (row := row - 1) < 0:
            cells = [*cells, *[""] * (column + 1 - len(cells))]
            cells[column] = value
            written, last = io.StringIO(), lines[reader.line_num - 1]
            csv.writer(written, delimiter=delimiter).writerow(cells)
            lines[start : reader.line_num] = [written.getvalue()[:-2] + last[len(last.rstrip("\r\n")) :]]
            return "".join(lines).encode(encoding, "surrogateescape")
        start = reader.line_num
    raise InputError(f"{name} has no such cell under '{title}'. Save it again as CSV.")


def _stated_delimiter(text: str) -> tuple[str | None, str]:
    """Return the delimiter, and the text without any line that states it."""
    if stated := re.match(r'"?sep=(.)"?\n', text):
        return stated[1], text[stated.end() :]
    return _delimiter(text), text


def split_table(text: str, name: str) -> list[list[str]]:
    """Cut text into trimmed cells, without the empty rows and columns."""
    if text.count("\n") > MAX_ROWS or sum(map(text.count, ",;\t|")) > _MAX_CELLS:
        raise too_large(name, f"{MAX_ROWS:,} rows or {_MAX_CELLS:,} cells")
    delimiter, text = _stated_delimiter(text)
    try:
        cut = (
            csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
            if delimiter
            else map(str.split, text.split("\n"))
        )
        rows = [row for row in ([cell.strip().strip("\u200b\u200e\u200f") for cell in row] for row in cut) if any(row)]
    except (csv.Error, ValueError) as error:
        raise InputError(f"{name} cannot be read as a table ({error}). Export it again as CSV.") from None
    return drop_empty_columns(rows)


def drop_empty_columns(rows: list[list[str]]) -> list[list[str]]:
    """Drop the columns that hold nothing."""
    used = sorted({index for row in rows for index, cell in enumerate(row) if cell})
    return [[row[index] for index in used if index < len(row)] for row in rows]


def _delimiter(text: str) -> str | None:
    # The last lines are data, whatever titles stand above; quoted text may hold any sign.
    lines = [line for line in re.sub(r'"[^"]*"', "q", text).split("\n") if line.strip()][-20:]
    if lines and all(re.fullmatch(r"q|[A-Za-z]+[ ZM]*\([^;|\t]*\)", line.strip()) for line in lines[1:] or lines):
        return "\t"  # One column, of quoted text or of geometries.
    for sign in "\t;|,":
        if sum(sign in line for line in lines) * 2 >= max(len(lines), 1):
            decimal_commas = sign == "," and all(
                re.fullmatch(r"\s*(-?\d+(,\d+)?\s+)+-?\d+(,\d+)?\s*", line) for line in lines[-3:]
            )
            return None if decimal_commas else sign
    return None


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(_normalised_number(cell)) is not None


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def _normalised_number(cell: str) -> str:
    return re.sub(r"(?<=\d) (?=\d{3})", "", unicodedata.normalize("NFKC", cell.translate(_SIGNS)))


def number_reader(cells: Sequence[str], name: str) -> Callable[[str], float]:
    """Work out a file's decimal mark from all its cells, and return a reader of one. Missing values are NaN."""
    numbers = [_normalised_number(cell) for cell in cells if is_number(cell)]
    marks = {
        max(".,", key=number.rfind)
        for number in numbers
        if re.search(r"[.,]", number)
        and not _GROUPED.fullmatch(number)
        and number.count(max(".,", key=number.rfind)) == 1
    }
    if len(marks) > 1:
        raise InputError(f"{name} has both decimal points and decimal commas. Use one of them throughout.")
    doubtful = next((number for number in numbers if number.count(",") == 1), None)
    if not marks and doubtful:
        raise InputError(
            f"In {name}, '{doubtful}' may have a decimal comma or a thousands separator. Save it with decimal points."
        )
    decimal, grouping = ",." if marks == {","} else ".,"

    def read(cell: str) -> float:
        if is_missing(cell):
            return math.nan
        plain = _normalised_number(cell)
        try:
            if grouping in plain and not re.fullmatch(
                rf"[+-]?[1-9]\d{{0,2}}(\{grouping}\d{{3}})+(\{decimal}\d*)?", plain
            ):
                raise ValueError
            return float(plain.replace(grouping, "").replace(decimal, "."))
        except ValueError:
            raise InputError(f"{name} has '{cell[:40]}' where a number belongs. Correct or empty that cell.") from None

    return read
