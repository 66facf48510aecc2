"""The cells of an Excel workbook, as the text that a CSV would hold."""

import io
import warnings
import zipfile
from typing import Any
from xml.etree.ElementTree import ParseError

from wholescene.errors import InputError
from wholescene.io.text import check_unpacked, drop_empty_columns, read_content
from wholescene.redaction import redact
from wholescene.typing import Location


def read_sheets(location: Location) -> dict[str, list[list[str]]]:
    """Return the rows of each visible sheet. A formula gives the value that was saved with it."""
    import openpyxl

    content, name = io.BytesIO(read_content(location)), redact(location)
    try:
        check_unpacked(content, name)
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(content, read_only=True, data_only=True)
            return {sheet.title: _rows(sheet) for sheet in book.worksheets if sheet.sheet_state == "visible"}
    except (zipfile.BadZipFile, KeyError, OSError, ParseError):
        raise InputError(f"{name} cannot be read as a workbook. Save it again as .xlsx or CSV.") from None


def _rows(sheet: Any) -> list[list[str]]:
    sheet.reset_dimensions()  # some programs state them wrongly
    rows = [["" if value is None else str(value).strip() for value in row] for row in sheet.values]
    width = max(map(len, rows), default=0)
    return drop_empty_columns([row + [""] * (width - len(row)) for row in rows if any(row)])
