"""Text files as editors and spreadsheets save them: any common encoding, delimiter and decimal mark."""

import codecs
import csv
import io
import logging
import math
import re
import unicodedata
from collections.abc import Callable, Sequence

from wholescene.chunked.persistence import storage
from wholescene.errors import InputError
from wholescene.redaction import redact
from wholescene.typing import Location

log = logging.getLogger(__name__)

LARGEST_TEXT = 256 * 2**20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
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
        raise InputError(
            f"{name} is larger than {limit // 2**20} MB, the limit for a file of its kind. "
            "Check that it is the right file."
        )
    return bytes(content)


def decode(content: bytes, name: str) -> str:
    text = content.decode(encoding_of(content, name), errors="replace")
    if "\0" in text:
        raise InputError(f"{name} is not a text file. Export it as CSV or plain text.")
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a")


def encoding_of(content: bytes, name: str) -> str:
    head = content[:200]
    odd_zeros, even_zeros = (head[start::2].count(0) > len(head) / 4 for start in (1, 0))
    unmarked = "utf-16-le" if odd_zeros else "utf-16-be" if even_zeros else "utf-8"
    encoding = next((encoding for mark, encoding in _MARKS if content.startswith(mark)), unmarked)
    try:
        content.decode(encoding)
    except UnicodeDecodeError:
        # Single accented letters are Western European. Runs of them are another script, in a code page unknown.
        if encoding != "utf-8" or re.search(rb"[\x80-\xff]{3}", content):
            raise InputError(f"{name} is not text in a known encoding. Save it as UTF-8.") from None
        log.warning("%s is not UTF-8, and is read as Windows-1252.", name)
        return "cp1252"
    return encoding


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
            cells[column], last = value, lines[reader.line_num - 1]
            csv.writer(written := io.StringIO(), delimiter=delimiter).writerow(cells)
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
    return without_empty(rows)


def without_empty(rows: list[list[str]]) -> list[list[str]]:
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
    return _NUMBER.fullmatch(_plain(cell)) is not None


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def _plain(cell: str) -> str:
    return re.sub(r"(?<=\d) (?=\d{3})", "", unicodedata.normalize("NFKC", cell.translate(_SIGNS)))


def number_reader(cells: Sequence[str], name: str) -> Callable[[str], float]:
    """Work out a file's decimal mark from all its cells, and return a reader of one. Missing values are NaN."""
    numbers = [_plain(cell) for cell in cells if is_number(cell)]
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
        plain = _plain(cell)
        try:
            if grouping in plain and not re.fullmatch(
                rf"[+-]?[1-9]\d{{0,2}}(\{grouping}\d{{3}})+(\{decimal}\d*)?", plain
            ):
                raise ValueError
            return float(plain.replace(grouping, "").replace(decimal, "."))
        except ValueError:
            raise InputError(f"{name} has '{cell[:40]}' where a number belongs. Correct or empty that cell.") from None

    return read
