"""Finding the table within a grid of cells: its header, and the rows that are not data."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from tweedie import limits
from tweedie.errors import DataError, counted, warn
from tweedie.io.numbers import readings
from tweedie.io.options import Options, flag

HEAD_ROWS = 100
TOTAL = re.compile(
    r"(grand |sub-?)?(totals?|sum|summe|summa|totaa?l[et]?|gesamt(summe|ergebnis)?|somme|suma)"
    r"( général| general| all)?[ :.]*",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Grid:
    """Named columns, each either text or already typed.

    `usual_mark` is the decimal mark to assume where no cell of the file shows one, and `marks`
    are those that the typed columns showed.
    """

    names: list[str]
    columns: list[Any]
    is_text: list[bool]
    usual_mark: str | None
    marks: set[str] = field(default_factory=set)


def _filled(row: Sequence[Any]) -> list[int]:
    return [k for k, cell in enumerate(row) if cell is not None and str(cell).strip()]


def _is_number(cell: Any) -> bool:
    return readings(str(cell)) != (None, None)


def find_header(rows: Sequence[Sequence[Any]], options: Options) -> int:
    """Return the position of the header: the first row that spans the table."""
    start = options.skip_rows or 0
    filled = {
        k: cells
        for k in range(start, min(len(rows), start + HEAD_ROWS))
        if (cells := _filled(rows[k]))
    }
    if not filled:
        raise DataError("It holds no table.")
    widest = max(map(len, filled.values()))
    if widest > limits.FILE_COLUMNS:
        raise DataError(f"It has {widest:,} columns; a file may have {limits.FILE_COLUMNS:,}.")
    if options.skip_rows is not None:
        return min(filled)
    positions = list(filled)
    for here, below in zip(positions, [*positions[1:], None], strict=True):
        cells = filled[here]
        if len(cells) == widest:
            return here
        if 2 * len(cells) <= widest:
            continue
        # A header may leave a corner blank. A title that fills several cells has a header below.
        if (
            below is None
            or len(filled[below]) <= len(cells)
            or any(_is_number(rows[below][k]) for k in filled[below])
        ):
            return here
    return positions[0]


def header_names(row: Sequence[Any]) -> list[str]:
    return ["" if cell is None else " ".join(str(cell).split()) for cell in row]


def grid_of(rows: list[Any], options: Options, usual_mark: str | None) -> Grid:
    """Return the table in rows of cells. A column is typed if it holds numbers and no text."""
    header = find_header(rows, options)
    names, body = header_names(rows[header]), rows[header + 1 :]
    width, short = len(names), 0
    for number, row in enumerate(body, header + 2):
        if len(row) > width and _filled(row[width:]):
            raise DataError(
                f"Row {number:,} has {len(row)} cells, but the header has {width}. A cell that "
                f"holds the delimiter must be in quotes; or set {flag('delimiter')} or "
                f"{flag('skip_rows')}."
            )
        if len(row) != width:
            short += len(row) < width and len(_filled(row)) > 1
            row[:] = (row + [""] * width)[:width]
    if short and not options.ragged:
        warn(f"Fewer cells than the header in {counted(short, 'row')}; the rest count as missing.")
    cells = np.array(body, object).reshape(len(body), width)
    columns, is_text = [], []
    for column in cells.T:
        kind = pd.api.types.infer_dtype(column)
        if kind != "string" and all(type(x) in {int, float} or x in {None, ""} for x in column):
            numbers = pd.to_numeric(np.where(column == "", None, column))
            columns.append(numbers)
        else:
            columns.append(
                column
                if kind == "string"
                else np.array(["" if x is None else str(x) for x in column], object)
            )
        is_text.append(columns[-1].dtype == object)
    return Grid(names, columns, is_text, usual_mark)


def _row(grid: Grid, position: int) -> list[Any]:
    cells = (column[position] for column in grid.columns)
    return [None if pd.isna(cell) or not str(cell).strip() else cell for cell in cells]


def _blank(column: Any, is_text: bool) -> Any:
    series = pd.Series(column, copy=False)
    return (series.isna() | (series.str.strip() == "") if is_text else series.isna()).to_numpy(bool)


def data_rows(grid: Grid) -> Any:
    """Return the rows that hold data, or None for all: not blank ones, totals or footnotes."""
    size = len(grid.columns[0])
    blank = np.arange(size)
    for k in sorted(range(len(grid.names)), key=grid.is_text.__getitem__):
        column = grid.columns[k]
        blank = blank[_blank(column if blank.size == size else column[blank], grid.is_text[k])]
        if not blank.size:
            break
    rows = np.delete(np.arange(size), blank)

    end = rows.size
    while end > max(1, rows.size - 20):
        cells = _row(grid, int(rows[end - 1]))
        filled = _filled(cells)
        label = str(cells[filled[0]]).strip()
        is_note = (
            len(filled) == 1 and len(cells) > 2 and len(label.split()) > 1 and not _is_number(label)
        )
        if is_note and re.search(r"[^\W\d]{3}", label):
            warn(f"Left out a note below the table: {label[:60]!r}.")
        elif (
            TOTAL.fullmatch(label)
            and not (pd.Series(grid.columns[filled[0]][rows[: end - 1]]) == cells[filled[0]]).any()
        ):
            warn(f"Left out the last row, labelled {label!r}, as a totals row.")
        else:
            break
        end -= 1
    return None if end == size else rows[:end]


def without_unlabelled_totals(frame: Any) -> Any:
    """Drop a last row that has no text, lacks some cell, and holds the sums of those above."""
    if len(frame) < 4:
        return frame
    last = frame.iloc[-1].dropna()
    numeric = frame.select_dtypes("number").columns
    if len(last) in {0, frame.shape[1]} or not last.index.isin(numeric).all():
        return frame
    sums, values = frame[last.index].iloc[:-1].sum().to_numpy(float), last.to_numpy(float)
    if not values.any() or not np.allclose(sums, values, rtol=1e-4, atol=0):
        return frame
    warn("Left out the last row, which holds the sums of the others, as a totals row.")
    return frame.iloc[:-1].copy()
