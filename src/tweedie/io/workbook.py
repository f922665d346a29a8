"""Workbooks of Excel and LibreOffice, read with python-calamine."""

import io
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from inspect import signature
from typing import Any

import pandas as pd

from tweedie import limits
from tweedie.errors import DataError, first_few, require, suggestion
from tweedie.io import grid
from tweedie.io.decoding import ZIP
from tweedie.io.grid import HEAD_ROWS, Grid
from tweedie.io.options import Options, flag
from tweedie.io.sheet_xml import Formula, SheetXml, with_escapes

OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"


class _Book:
    def __init__(self, calamine: Any, raw: bytes) -> None:
        self.archive = zipfile.ZipFile(io.BytesIO(raw)) if raw.startswith(ZIP) else None
        raw = with_escapes(raw, self.archive) if self.archive else raw
        self.book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(raw))
        sheets = [s for s in self.book.sheets_metadata if s.typ == calamine.SheetTypeEnum.WorkSheet]
        self.names = [sheet.name for sheet in sheets]
        self.visible = [s.name for s in sheets if s.visible == calamine.SheetVisibleEnum.Visible]

    def rows(self, name: str) -> list[list[Any]]:
        xml = SheetXml.of(self.archive, name)
        if xml and xml.cells() > limits.SHEET_CELLS:  # calamine would make room for them all
            raise DataError(f"The sheet {name!r} spans more than {limits.SHEET_CELLS:,} cells.")
        read = self.book.get_sheet_by_name  # whose newer versions warn unless they are told this
        options = dict.fromkeys({"load_merged_cells"} & signature(read).parameters.keys(), False)
        rows: list[list[Any]] = read(name, **options).to_python(skip_empty_area=False)
        for (i, j), value in xml.corrections() if xml else ():
            rows += [[] for _ in range(i + 1 - len(rows))]
            rows[i] += [""] * (j + 1 - len(rows[i]))
            rows[i][j] = value
        width = max(map(len, rows), default=0)
        return [row if len(row) == width else row + [""] * (width - len(row)) for row in rows]

    def table(self, name: str | None) -> list[list[Any]]:
        if name is not None:
            if name not in self.names:
                raise DataError(f"It has no sheet {name!r}. {suggestion(str(name), self.names)}")
            return self.rows(name)
        sheets = {each: self.rows(each) for each in self.visible or self.names[:1]}
        tables = [
            each
            for each, rows in sheets.items()
            if sum(len(row) - row.count("") > 1 for row in rows[:HEAD_ROWS]) > 1
        ]
        if len(tables) > 1:
            raise DataError(
                f"Several sheets hold a table: {first_few(tables)}. Set {flag('sheet')}."
            )
        return sheets[tables[0]] if tables else next(filter(None, sheets.values()), [])


def _complaint(formulas: list[Formula]) -> str:
    return (
        f"A formula has no stored value in {first_few([each.cell for each in formulas])} "
        f"({formulas[0][:40]}). Open the workbook in a spreadsheet program and save it."
    )


def _with_whole_numbers(frame: Any) -> Any:
    """Return a sheet's cells with None for a blank, and 7 for the 7.0 that is stored."""

    def plain(cell: Any) -> Any:
        if type(cell) is float and cell.is_integer() and abs(cell) < 2**53:
            return int(cell)
        return None if cell == "" else cell

    columns = [
        pd.Series(list(map(plain, frame.iloc[:, k])), dtype=object) for k in range(frame.shape[1])
    ]
    return pd.concat(columns, axis=1).set_axis(frame.columns, axis=1)


@contextmanager
def _opened(raw: bytes) -> Iterator[_Book]:
    calamine = require("python_calamine", "files")
    try:
        yield _Book(calamine, raw)
    except (DataError, KeyboardInterrupt, MemoryError):
        raise
    except BaseException as error:  # noqa: BLE001  a damaged workbook fails in many ways
        raise DataError(
            f"It is not a sound xlsx, xls, xlsb or ods workbook, or it has a password ({error}). "
            "Save it as plain .xlsx."
        ) from None


def read_sheets(raw: bytes) -> dict[str, list[list[Any]]]:
    """Return the cells of every sheet."""
    with _opened(raw) as book:
        return {name: book.rows(name) for name in book.names}


def read_workbook(raw: bytes, options: Options) -> Grid:
    with _opened(raw) as book:
        rows = book.table(options.sheet)
    found = grid.grid_of(grid.cut_to_range(rows, options), options, ".")
    cells, complaints = found.as_typed(), {}
    for k in (k for k, is_text in enumerate(found.is_text) if is_text):
        if formulas := [cell for cell in cells.iloc[:, k].tolist() if type(cell) is Formula]:
            complaints[k] = _complaint(formulas)
    return replace(
        found, as_typed=lambda: _with_whole_numbers(cells), complaints=complaints, is_sheet=True
    )
