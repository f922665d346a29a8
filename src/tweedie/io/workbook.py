"""Excel workbooks, read with openpyxl."""

import datetime
import io
import unicodedata
import warnings
import zipfile
from itertools import islice
from typing import Any

from tweedie import limits
from tweedie.errors import DataError, first_few, require, suggestion
from tweedie.io.decoding import check_unpacked
from tweedie.io.grid import HEAD_ROWS, Grid, grid_of
from tweedie.io.options import Options, flag


def _value(cell: Any) -> Any:
    value = cell.value
    if isinstance(value, str):
        return unicodedata.normalize("NFC", value)
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    # A code may be stored as a number, and shown with its leading zeros.
    if (
        type(value) is int
        and value >= 0
        and (shown := cell.number_format).startswith("00")
        and not shown.strip("0")
    ):
        return str(value).zfill(len(shown))
    return value


def _holds_table(sheet: Any) -> bool:
    head = islice(sheet.iter_rows(values_only=True), HEAD_ROWS)
    return sum(len(row) - row.count(None) > 1 for row in head) > 1


def _choose_sheet(book: Any, name: str | None) -> Any:
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    for sheet in sheets.values():
        sheet.reset_dimensions()  # some programs write wrong ones
    if name is not None:
        if name not in sheets:
            raise DataError(f"It has no sheet {name!r}. {suggestion(str(name), sheets)}")
        return sheets[name]
    tables = [
        k for k, sheet in sheets.items() if sheet.sheet_state == "visible" and _holds_table(sheet)
    ]
    if len(tables) > 1:
        raise DataError(f"Several sheets hold a table: {first_few(tables)}. Set {flag('sheet')}.")
    return sheets[tables[0]] if tables else book.worksheets[0]


def _cells(sheet: Any) -> list[list[Any]]:
    rows: list[list[Any]] = []
    width = 0
    for row in sheet.iter_rows():
        values = [_value(cell) for cell in row]
        while values and values[-1] is None:
            values.pop()
        rows.append(values)
        width = max(width, len(row))
        if (
            len(rows) * max(width, 50) > 2 * limits.SHEET_CELLS
            or len(rows) * width > limits.SHEET_CELLS
        ):
            raise DataError(f"The sheet spans more than {limits.SHEET_CELLS:,} cells.")
    width = max(map(len, rows), default=0)
    return [row + [None] * (width - len(row)) for row in rows]


def read_workbook(raw: bytes, options: Options) -> Grid:
    openpyxl = require("openpyxl", "files")
    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            check_unpacked(sum(member.file_size for member in archive.infolist()), len(raw))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # of styles, which we do not read
            book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
            rows = _cells(_choose_sheet(book, options.sheet))
    except DataError:
        raise
    except Exception as error:  # noqa: BLE001  a damaged archive fails in many ways
        raise DataError(f"It is not a sound xlsx workbook ({error}).") from None
    return grid_of(rows, options, ".")
