"""A rating table from a frame or a mapping, checked as one in a workbook is."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from tweedie.errors import DataError
from tweedie.formula.expressions import Expression
from tweedie.frames.columns import as_level
from tweedie.frames.table import as_pandas
from tweedie.tariff.cells import EMPTY, NO_RATE, Sheet, read_table
from tweedie.tariff.tables import RatingTable, heading


@dataclass(frozen=True)
class _Frame(Sheet):
    """Its cells go by the frame's own labels."""

    labels: list[Any] = field(default_factory=list)
    headings: list[str] = field(default_factory=list)

    def cell(self, row: int, column: int) -> str:
        place = f"row {self.labels[row - 1]!r}" if row else "the headings"
        return f"{self.headings[self.columns[column]]!r} in {place} of {self.name}"


def _as_frame(name: str, given: Any) -> Any:
    if isinstance(given, Mapping) and not np.ndim(given.get("relativity", 0)):
        given = pd.Series(list(given.values()), pd.Index(list(given), object), object)
    if isinstance(given, pd.Series):
        if given.index.nlevels == 1:
            key = heading(Expression.column(str(given.index.name or name)), False)
            return pd.DataFrame({key: given.index, "relativity": given.array}, given.index)
        given = given.to_frame("relativity")
    try:
        frame = as_pandas(given)
    except DataError:
        raise DataError(
            f"The table {name!r} must be a data frame, or a mapping of levels to relativities."
        ) from None
    is_indexed = all(x is not None and x not in frame for x in frame.index.names)
    return frame.reset_index().set_axis(frame.index) if is_indexed else frame


def _cell(value: Any) -> Any:
    if np.ndim(value) == 0 and pd.isna(value):
        return None
    return EMPTY if (level := as_level(value)) == "" else level


def typed_table(name: str, given: Any, old: RatingTable | None = None) -> RatingTable:
    """A blank is a slip, except in a row that had no rate in the `old` table either."""
    frame = _as_frame(name, given)
    headings, labels = list(map(str, frame.columns)), frame.index.tolist()
    rows = [list(map(_cell, row)) for row in frame.astype(object).to_numpy().tolist()]
    unrated = set(np.flatnonzero(np.isnan(old.relativity)).tolist()) if old else set()
    for k in (k for k, x in enumerate(headings) if x in {"relativity", "frequency"}):
        for label, row in zip(labels, rows, strict=True):
            row[k] = NO_RATE if row[k] is None and label in unrated else row[k]
    places = list(range(len(rows) + 1)), list(range(len(headings)))
    sheet = _Frame(f"the table {name!r}", [headings, *rows], *places, ".", False, labels, headings)
    known = {key.name: key.levels or [] for key in old.keys} if old else {}
    table = read_table(sheet, known, is_exported=False)
    return table if table.name == name else replace(table, title=name)
