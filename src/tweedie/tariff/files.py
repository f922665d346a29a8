"""A tariff's sheets as a workbook, or one below another in a CSV file; or its JSON form."""

import csv
import io
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tweedie.errors import DataError
from tweedie.io import decoding, writing
from tweedie.io.workbook import OLD_WORKBOOK, read_sheets
from tweedie.io.writing import FilePath
from tweedie.tariff import json_form, sheets
from tweedie.tariff.cells import Sheet, is_blank
from tweedie.tariff.plan import Plan
from tweedie.tariff.tables import FIGURES, ZONE

_LEADING = ["table", "item", "text"]
_SUFFIXES = tuple(".json" if x == ".parquet" else x for x in writing.TABLE_SUFFIXES)
_FORMATS = dict.fromkeys(FIGURES, "0.0000") | {
    "exposure": "#,##0.0",
    "credibility": "0.00",
    ZONE: "0",
}


def check_target(path: FilePath) -> str:
    if str(path).lower().endswith(".parquet"):
        raise DataError(f"Cannot write {path}: a tariff is written as .xlsx, .csv or .json.")
    return writing.check_suffix(path, _SUFFIXES)


def _for_sheet(name: str, cell: Any) -> Any:
    """A sheet has no infinity, so an open end is blank. A key that it would round is text."""
    if not isinstance(cell, float) or name in FIGURES:
        return None if cell == np.inf else cell
    return None if np.isinf(cell) else cell if writing.as_saved(cell) == cell else repr(cell)


def write(plan: Plan, path: FilePath) -> None:
    if (suffix := check_target(path)) == ".json":
        with writing.atomically(path) as file:
            file.write(json_form.as_text(plan).encode())
        return
    cells, names = sheets.as_cells(plan)
    covers = {name: cells.pop(name) for name in names}
    if suffix == ".xlsx":
        frames = {
            name: pd.DataFrame(
                [list(map(_for_sheet, header, row)) for row in rows], columns=header, dtype=object
            )
            for name, (header, *rows) in cells.items()
        }
        fronts = {
            k: pd.DataFrame(x, columns=["Tariff", ""], dtype=object) for k, x in covers.items()
        }
        writing.write_workbook(fronts | frames, path, _FORMATS, names)
        return
    rows = [{"table": k, "item": item, "text": text} for k, x in covers.items() for item, text in x]
    for name, (header, *body) in cells.items():
        rows += [dict(zip(("table", *header), (name, *row), strict=True)) for row in body]
    used = dict.fromkeys(name for header, *_ in cells.values() for name in header)
    columns = [
        *_LEADING,
        *(x for x in used if x not in FIGURES),
        *(x for x in FIGURES if x in used),
    ]
    writing.write_table(pd.DataFrame(rows, columns=columns, dtype=object), path)


def _text_rows(raw: bytes, encoding: str | None) -> list[list[str]]:
    text = decoding.as_utf8(raw, encoding).decode().removeprefix("\ufeff")
    header = re.search(
        r'^(?=.*\btable\b)(?=.*\btext\b).*?(?:([,;\t|])[" ]*item\b|\bitem[" ]*([,;\t|]))',
        text[:100_000],
        re.IGNORECASE | re.MULTILINE,
    )
    if header is None:
        raise DataError(
            "It is not a saved model or a tariff, whose columns start with table, item and text. "
            + sheets.ADVICE
        )
    reader = csv.reader(
        io.StringIO(text, newline=""), delimiter=header[1] or header[2], strict=True
    )
    try:
        return [list(map(writing.undefused, row)) for row in reader]
    except csv.Error as error:
        raise DataError(f"Line {reader.line_num} has a stray quote ({error}).") from None


def _from_one_sheet(rows: list[list[Any]], is_text: bool) -> Plan:
    whole = Sheet.of("", rows)
    starts = [[str(x).strip().casefold() for x in row] for row in whole.rows[:100]]
    if (top := next((k for k, x in enumerate(starts) if set(_LEADING) <= set(x)), -1)) < 0:
        raise DataError(
            f"It has no sheet named {sheets.COVER}, and no columns {', '.join(_LEADING)}. "
            f"{sheets.ADVICE}"
        )
    header = starts[top]
    leading = list(map(header.index, _LEADING))
    members: dict[str, list[int]] = {}
    spelt = {sheets.COVER.casefold(): sheets.COVER}
    for row in range(top + 1, len(whole.rows)):
        if not (name := whole.text(row, leading[0])):
            whole.refuse(row, leading[0], "is blank, and needs the name of a table.")
        if extra := [k for k, x in enumerate(whole.rows[row]) if not (header[k] or is_blank(x))]:
            whole.refuse(row, extra[0], "is under no heading. Has its row a delimiter too many?")
        members.setdefault(spelt.setdefault(name.casefold(), name), []).append(row)
    figures = [
        str(row[k])
        for k, x in enumerate(header)
        if x in FIGURES[:3]
        for row in whole.rows[top + 1 :]
    ]
    mark = max(".,", key=lambda each: sum(each in text for text in figures))

    def part(rows: list[int], columns: list[int]) -> Sheet:
        cells = [[whole.rows[row][k] for k in columns] for row in rows]
        places = [whole.numbers[row] for row in rows], [whole.columns[k] for k in columns]
        return Sheet("", cells, *places, mark, is_text)

    def table(own: list[int]) -> Sheet:
        filled = [
            k
            for k, name in enumerate(header)
            if k not in leading
            and (name == "relativity" or any(not is_blank(whole.rows[j][k]) for j in own))
        ]
        return part([top, *own], filled)

    if sheets.COVER not in members:
        raise DataError(f"It has no rows whose table is {sheets.COVER}.")
    cover = part(members.pop(sheets.COVER), leading[1:])
    items = (sheets.item_of(cover, row) for row in range(len(cover.rows)))
    listed = (row for row, item in enumerate(items) if item.startswith(sheets.PERIL))
    perils = {cover.text(row, 1).casefold() for row in listed}
    return sheets.read(
        cover,
        {
            k: part(x, leading[1:]) if k.casefold() in perils else table(x)
            for k, x in members.items()
        },
    )


def is_json(raw: bytes) -> bool:
    return raw[:200].lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n").startswith(b"{")


def read(path: FilePath, encoding: str | None) -> Plan:
    decoding.check_unpacked(*[Path(path).stat().st_size] * 2)
    raw = decoding.unpacked(Path(path).read_bytes(), None)
    if is_json(raw):
        return json_form.from_text(raw)
    if not raw.startswith((decoding.ZIP, OLD_WORKBOOK)):
        return _from_one_sheet(_text_rows(raw, encoding), True)
    cells = read_sheets(raw)
    if len(cells) == 1 and sheets.COVER not in cells:  # the CSV file, saved as a workbook
        return _from_one_sheet(next(iter(cells.values())), False)
    return sheets.from_cells(cells)
