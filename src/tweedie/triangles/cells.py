"""From long or wide tables to a grid of cells, with the age of each origin."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from tweedie.errors import DataError, check_choice, counted, first_few, warn
from tweedie.frames.columns import Level, as_level, as_numbers, factorise, read_column
from tweedie.frames.table import Table
from tweedie.triangles.periods import Periods
from tweedie_core.arrays import Floats

Integers = NDArray[np.intp]
# Development periods in one origin period, as for years developed by quarters.
_STEPS = (1, 2, 3, 4, 6, 12)


@dataclass(frozen=True)
class Cells:
    """Values as given, NaN where unknown. Origin i's first ages[i] cells lie in the past, and its
    first cell is in calendar period starts[i]."""

    origins: list[Level]
    developments: list[Level]
    amounts: Floats
    counts: Floats | None
    exposure: Floats | None
    ages: Integers
    starts: Integers
    notes: list[str] = field(default_factory=list)


def name_cells(origins: list[Level], developments: list[Level], marked: Any) -> str:
    """Return "3 cells (origin, development): ..." for a mask."""
    names = [f"({origins[i]}, {developments[j]})" for i, j in np.argwhere(marked)]
    return f"{counted(len(names), 'cell')} (origin, development): {first_few(names, 8)}"


def _ages_as_seen(amounts: Floats) -> tuple[Integers, Integers]:
    """An origin is as old as its last known cell, and no younger than any later origin."""
    height, width = amounts.shape
    ages = np.where(np.isnan(amounts), 0, np.arange(1, width + 1)).max(axis=1)
    ages = np.maximum.accumulate(ages[::-1])[::-1]
    gaps = Counter(gap for gap in -np.diff(ages[ages < width]) if gap > 0)
    step, starts = gaps.most_common(1)[0][0] if gaps else 1, -ages
    for i in reversed(range(height - 1)):
        if ages[i] == width:  # it may have finished developing long ago
            starts[i] = min(starts[i + 1] - step, -width)
    return ages, starts - starts[0]


def _is_calendar(origins: Periods, developments: Periods) -> bool:
    """Return whether the developments are dates of valuation, not ages."""
    dated = (
        origins.kind == developments.kind == "date"
        or min(origins.values[0], developments.values[0]) > 1500
    )
    return (
        dated and origins.kind == developments.kind and developments.values[0] >= origins.values[0]
    )


def _periods(table: Table, name: str, role: str, notes: list[str]) -> tuple[Periods, Integers]:
    column = factorise(read_column(table.native(name), name))
    if (column.codes < 0).any():
        rows = np.flatnonzero(column.codes < 0).tolist()
        raise DataError(
            f"{name!r} is missing in {counted(len(rows), 'row')}: positions {first_few(rows)}."
        )
    used = np.unique(column.codes) if column.ordered else pd.unique(column.codes)
    periods = Periods.of([column.levels[k] for k in used], role)
    if not periods.kind and not column.ordered and used.size > 1:
        notes.append(
            warn(f"The {role}s are not numbers or dates, so they are taken in the order given.")
        )
    ranks = np.zeros(len(column.levels), np.intp)
    ranks[used] = periods.ranks
    return periods, ranks[column.codes]


def _as_ages(
    origins: Periods, dates: Periods, i: Integers, j: Integers
) -> tuple[Periods, Integers]:
    lags = np.array(dates.values)[j] - np.array(origins.values)[i]
    if (lags < 0).any():
        raise DataError("The developments are dates, and some fall before their origin.")
    distinct, codes = np.unique(lags, return_inverse=True)
    return Periods.of([as_level(lag) for lag in distinct], "development"), codes


def _volumes(values: Floats, i: Integers, origins: list[Level]) -> Floats:
    by_origin = pd.Series(values).groupby(i)
    if (varying := by_origin.nunique() > 1).any():
        names = first_few([origins[k] for k in np.flatnonzero(varying)])
        raise DataError(f"The exposure must be one volume per origin, but varies within {names}.")
    return np.asarray(by_origin.max())


def from_long(
    data: Any, names: dict[str, Any], cumulative: bool, fill: bool, duplicates: str
) -> Cells:
    check_choice("duplicates", duplicates, ("raise", "sum"))
    table = Table(data)
    notes: list[str] = []
    if not table.rows:
        raise DataError("The data has no rows.")

    def numbers(role: str) -> Floats:
        given = names[role]
        column = (
            read_column(table.native(given), given)
            if isinstance(given, str)
            else table.beside(given, role)
        )
        return as_numbers(column, given if isinstance(given, str) else role)

    origins, i = _periods(table, names["origin"], "origin", notes)
    developments, j = _periods(table, names["development"], "development", notes)
    if _is_calendar(origins, developments):
        developments, j = _as_ages(origins, developments, i, j)
        notes.append(
            "The developments were given as dates, and are shown as the time since the origin."
        )
    labels, j = developments.without_gaps(), np.array(developments.numbers)[j]
    shape = len(origins.labels), len(labels)

    def grid(values: Any) -> Floats:
        sums = np.bincount(i * shape[1] + j, values, shape[0] * shape[1])
        return np.asarray(sums, np.float64).reshape(shape)

    present = grid(None)
    if (present > 1).any() and duplicates == "raise":
        raise DataError(
            f"The data has several rows for {name_cells(origins.labels, labels, present > 1)}. "
            'Select one portfolio, or add them up with duplicates="sum".'
        )
    amounts = np.where(present > 0, grid(numbers("amount")), np.nan)
    counts = (
        None if names["counts"] is None else np.where(present > 0, grid(numbers("counts")), np.nan)
    )
    exposure = (
        None if names["exposure"] is None else _volumes(numbers("exposure"), i, origins.labels)
    )
    ages, starts = _ages_as_seen(amounts)
    if fill and ages.any():
        ages, starts = _last_diagonal(np.array(origins.numbers), amounts)
        absent = (np.arange(shape[1]) < ages[:, None]) & (present == 0)
        for values in (amounts, counts):
            for k in range(shape[1] if values is not None else 0):
                assert values is not None
                values[absent[:, k], k] = values[absent[:, k], k - 1] if cumulative and k else 0
        if absent.any():
            notes.append(
                warn(
                    f"Filled {name_cells(origins.labels, labels, absent)}. They are absent before "
                    "the last diagonal, and count as periods with no payment."
                )
            )
    return Cells(origins.labels, labels, amounts, counts, exposure, ages, starts, notes)


def _last_diagonal(numbers: Integers, amounts: Floats) -> tuple[Integers, Integers]:
    """Return ages and starts, for the slope of diagonal that leaves the fewest cells to fill."""
    i, j = np.nonzero(~np.isnan(amounts))
    choices = [
        (
            np.clip((step * numbers[i] + j).max() + 1 - step * numbers, 0, amounts.shape[1]),
            step * numbers,
        )
        for step in _STEPS
    ]
    return min(choices, key=lambda choice: int(choice[0].sum()))


def _wide_columns(
    data: Any, origin: str | None, exposure: Any
) -> tuple[list[Level], dict[Any, Floats], Any]:
    """Return a wide table's origins, its columns by development, and its exposure."""
    if isinstance(data, np.ndarray | list | tuple):
        try:
            data = pd.DataFrame(
                np.ma.filled(data.astype(float), np.nan) if isinstance(data, np.ndarray) else data
            )
        except (TypeError, ValueError):
            raise DataError("A wide table must be numbers, with a row for each origin.") from None
        data = data.set_axis(range(1, len(data) + 1)).set_axis(range(1, data.shape[1] + 1), axis=1)
    table = Table(data)
    columns = {name: table.native(str(name)) for name in table.names}
    if isinstance(exposure, str):
        exposure = columns.pop(table.label(exposure))
    if origin is None and len(columns) > 1:
        first, second = map(str, list(columns)[:2])
        unnamed = first.startswith("Unnamed:") or (first == "column 1" and second != "column 2")
        if unnamed or (not any(map(str.isdigit, first)) and any(map(str.isdigit, second))):
            origin = first
    if origin is not None:
        coded = factorise(read_column(columns.pop(table.label(origin)), origin))
        if (coded.codes < 0).any():
            raise DataError(f"A row has no origin in {origin!r}.")
        origins = [coded.levels[code] for code in coded.codes]
    else:
        origins = [
            as_level(x) for x in (range(1, table.rows + 1) if table.index is None else table.index)
        ]
    if not table.rows or not columns:
        raise DataError("The table has no cells.")
    values = {name: as_numbers(read_column(c, str(name)), str(name)) for name, c in columns.items()}
    return origins, values, exposure


def from_wide(data: Any, origin: str | None, counts: Any, exposure: Any) -> Cells:
    labels, columns, exposure = _wide_columns(data, origin, exposure)
    origins = Periods.of(labels, "origin")
    developments = Periods.of([as_level(name) for name in columns], "development")
    if (
        not developments.kind
        and (words := [n for n in columns if not any(map(str.isdigit, str(n)))])
        and len(words) < len(columns)
    ):
        raise DataError(
            f"Not every column is a development period: {first_few(words)}. Drop such columns, or "
            "name them with origin= or exposure=."
        )
    rows = np.argsort(origins.ranks)
    amounts = np.column_stack(list(columns.values()))[np.ix_(rows, np.argsort(developments.ranks))]
    names = developments.labels
    if _is_calendar(origins, developments):
        first = np.searchsorted(developments.values, origins.values)
        before = np.arange(len(names)) < first[:, None]
        if np.nan_to_num(amounts[before]).any():
            raise DataError("The columns are dates, and some amounts fall before their origin.")
        shifted = np.column_stack([amounts, np.full_like(amounts, np.nan)])
        amounts = np.take_along_axis(shifted, first[:, None] + np.arange(len(names)), axis=1)
        names = list(range(len(names)))

    if isinstance(exposure, dict | pd.Series) and set(map(as_level, exposure.keys())) >= set(
        labels
    ):
        by_origin = {as_level(key): value for key, value in exposure.items()}
        exposure = [by_origin[label] for label in labels]
    if exposure is not None:
        exposure = as_numbers(read_column(exposure, "exposure"), "exposure")
        if exposure.size != rows.size:
            raise DataError(
                f"exposure has {exposure.size} values for {counted(rows.size, 'origin')}."
            )
        exposure = exposure[rows]
    if counts is not None:
        counts = from_wide(
            counts, origin if hasattr(counts, "columns") else None, None, None
        ).amounts
        if counts.shape != amounts.shape:
            raise DataError(
                f"counts has the shape {counts.shape}, and the amounts {amounts.shape}."
            )
    return Cells(origins.labels, names, amounts, counts, exposure, *_ages_as_seen(amounts))
