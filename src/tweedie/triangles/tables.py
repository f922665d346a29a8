"""Long and wide tables as entries, and then as cells."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tweedie.errors import DataError, first_few, suggestion, warn
from tweedie.frames.columns import Coded, Level, as_level, as_numbers, factorise, read_column
from tweedie.frames.periods import axes_of
from tweedie.frames.table import Table
from tweedie.io.totals import TOTAL
from tweedie.triangles import matching
from tweedie.triangles.assembly import assemble
from tweedie.triangles.calendar import check_periods, place
from tweedie.triangles.cells import Cells, Choices, Entries
from tweedie_core.arrays import Floats

_AGES = re.compile(r"\b(dev\w*|lags?|ages?|delay|maturity|valuation|evaluation)\b", re.IGNORECASE)
_ORIGINS = re.compile(r"origin|accident|underwriting|\b[au]w?y\b", re.IGNORECASE)


def numbers_of(table: Table, given: Any, role: str) -> Floats:
    if isinstance(given, str):
        return as_numbers(read_column(table.native(given), given), given)
    return as_numbers(table.beside(given, role), role)


def fiscal_periods(column: Any) -> Any:
    """Return a pandas column of fiscal years or quarters as an index, and any other as None. The
    labels of such periods do not tell their dates."""
    if not isinstance(column, pd.Series):
        return None
    is_coded = isinstance(column.dtype, pd.CategoricalDtype)
    kind = column.dtype.categories.dtype if is_coded else column.dtype
    is_fiscal = re.fullmatch(r"period\[[YAQ]-(?!DEC)...\]", kind.name)
    return pd.PeriodIndex(column.astype(kind)) if is_fiscal else None


def _sides(table: Table, names: list[str]) -> list[Coded]:
    """Beside valuations, fiscal origins become their first days, and valuations their last."""
    columns = [table.native(name) for name in names]
    origins, valuations = map(fiscal_periods, columns)
    if origins is not None and not pd.api.types.is_numeric_dtype(columns[1]):
        columns[0] = pd.Series(origins.start_time)
    if valuations is not None:
        columns[1] = pd.Series(valuations.end_time.normalize())
    return [factorise(read_column(x, name)) for x, name in zip(columns, names, strict=True)]


def _ignored(choices: Choices, *sides: list[Any]) -> list[Any]:
    """Mark the labels on each side that are to be left out."""
    keys = {matching.label_key(label): label for label in choices.ignore}
    own = [list(map(matching.label_key, side)) for side in sides]
    for key in keys.keys() - {key for side in own for key in side}:
        hint = suggestion(str(keys[key]), [label for side in sides for label in side])
        raise DataError(f"There is no origin or development {keys[key]!r} to ignore. {hint}")
    return [np.array([key in keys for key in side], bool) for side in own]


def from_long(data: Any, names: dict[str, Any], choices: Choices) -> Cells:
    table = Table(data)
    if not table.rows:
        raise DataError("The data has no rows.")
    sides = _sides(table, [names["origin"], names["development"]])
    kept = np.ones(table.rows, bool)
    for side, left_out in zip(
        sides, _ignored(choices, *([*s.levels, ""] for s in sides)), strict=True
    ):
        kept &= ~left_out[side.codes]
    labels, codes = [], []
    for side, role in zip(sides, ("origin", "development"), strict=True):
        if (rows := np.flatnonzero((side.codes < 0) & kept)).size:
            raise DataError(
                f"{names[role]!r} is missing in {rows.size:,} of the rows: positions "
                f'{first_few(rows.tolist())}. Correct them, or leave them out with ignore="".'
            )
        own, used = pd.factorize(side.codes[kept], sort=side.ordered)
        labels.append([side.levels[k] for k in used])
        codes.append(own)
    roles = ["amount", *["counts"] * (names["counts"] is not None)]
    values = np.array([numbers_of(table, names[role], role)[kept] for role in roles])
    segments = None
    if names.get("segment") is not None:
        given = [names["segment"]] if isinstance(names["segment"], str) else names["segment"]
        keys = [factorise(read_column(table.native(name), name)).codes[kept] for name in given]
        segments = np.unique(keys, axis=1, return_inverse=True)[1].ravel()
    order = sides[0].ordered, sides[1].ordered
    entries = Entries(labels[0], labels[1], codes[0], codes[1], values, False, segments, order)
    cells, rows = assemble(entries, choices, [])
    if (exposure := names["exposure"]) is None:
        return cells
    is_labelled = isinstance(exposure, dict) or (
        isinstance(exposure, pd.Series)
        and (table.index is None or not exposure.index.equals(table.index))
        and len(exposure) != table.rows
    )
    if is_labelled:
        return replace(cells, exposure=matching.volumes(exposure, cells, rows))
    volume, origin = numbers_of(table, exposure, "exposure")[kept], rows[entries.i]
    groups = np.zeros_like(origin) if segments is None else segments
    each = [
        matching.by_origin(volume[groups == k], origin[groups == k], cells.origins)
        for k in np.unique(groups)
    ]
    return replace(
        cells, exposure=np.where(np.isnan(each).all(axis=0), np.nan, np.nansum(each, axis=0))
    )


def _is_unnamed(name: Any) -> bool:
    return bool(
        re.fullmatch(r"(unnamed: \d+|column \d+|index|row|no\.?|#|x|)", str(name).casefold())
    )


def _frame(data: Any) -> Any:
    if not isinstance(data, np.ndarray | list | tuple):
        return data
    try:
        frame = pd.DataFrame(
            np.ma.filled(data.astype(float), np.nan) if isinstance(data, np.ndarray) else data
        )
    except (TypeError, ValueError):
        raise DataError("A wide table must be numbers, with a row for each origin.") from None
    return frame.set_axis(range(1, len(frame) + 1)).set_axis(range(1, frame.shape[1] + 1), axis=1)


def _is_period(name: Any, others: list[Any]) -> bool:
    periods = [as_level(other) for other in others if any(map(str.isdigit, str(other)))]
    return not periods or bool(axes_of([as_level(name), *periods[:2]]))


def _wide_sides(
    table: Table, origin: str | None, taken: list[Any], notes: list[str]
) -> tuple[str, list[Level], list[Any]]:
    """Return the title and labels of the rows, and the names of the other columns."""
    names = [name for name in table.names if name not in taken]
    first = None if origin is None else table.label(origin)
    if (
        len(names) > 2
        and _is_unnamed(names[0])
        and names[0] != first
        and not _is_period(names[0], names[2:])
    ):
        beside = first is not None or not _is_period(names[1], names[2:])
        column = read_column(table.native(str(names[0])), str(names[0]))
        if (
            beside
            and isinstance(column, np.ndarray)
            and (np.diff(column) == 1).all()
            and column[0] <= 1
        ):
            notes.append(f"Left out the first column, {names.pop(0)!r}, which numbers the rows.")
    if (
        first is None
        and len(names) > 1
        and (str(names[0]).startswith("Unnamed:") or not _is_period(names[0], names[1:]))
    ):
        first = names[0]
    if first is None:
        index = pd.RangeIndex(1, table.rows + 1) if table.index is None else table.index
        return (
            str(index.name or ""),
            ["" if pd.isna(x) else as_level(x) for x in index.to_flat_index()],
            names,
        )
    coded = factorise(read_column(table.native(str(first)), str(first)))
    levels: list[Level] = [*coded.levels, ""]
    return str(first), [levels[code] for code in coded.codes], [n for n in names if n != first]


def _is_transposed(entries: Entries, grid: Floats, title: str, choices: Choices) -> bool:
    """Origins that are dated, or an axis's title, settle it. Otherwise the amounts may object."""
    rows, columns = (axes_of(side) for side in (entries.origins, entries.developments))
    dated = [
        any(axis.is_dated and axis.spelling != "short-year" for axis in side)
        for side in (rows, columns)
    ]
    if all(dated):
        for candidate in (entries, entries.turned()):
            try:
                place(candidate, choices)
            except DataError:
                continue
            return candidate is not entries
    if dated[0] or not rows or not columns or min(grid.shape) < 2:
        return False
    grid = grid[np.ix_(rows[0].values.argsort(), columns[0].values.argsort())]
    # By valuation, the last row would end in an amount and start with a blank.
    by_age = np.nan_to_num(grid[-1, 0]) != 0 or np.nan_to_num(grid[-1, -1]) == 0
    if dated[1] and by_age:
        return True
    steps = [next((axis.step for axis in side if not axis.is_dated), 0) for side in (rows, columns)]
    if _AGES.search(title.replace("_", " ")) and not _ORIGINS.search(title):
        return True
    if steps[0] in {3, 6, 12} and steps[1] == 1:
        return True
    if choices.cumulative:
        down, along = np.diff(grid, axis=0), np.diff(grid, axis=1)
        doubtful = (
            (down > 0).sum() >= 6
            and not (down < 0).any()
            and (along < 0).sum() >= (along > 0).sum() / 3
        )
    else:
        down, along = np.abs(grid[:, 0]), np.abs(grid[0])
        doubtful = (
            min(grid.shape) >= 5
            and 0 < down[-2:].max() < 0.15 * down.max()
            and along.min() > 0.4 * along.max()
        )
    # Rows from 0 or 1 may be ages, where the columns run 15, 16, 17 or 04, 05, 06.
    short = columns[0].values.min() > 7 or any(
        re.fullmatch(r"0\d", str(x)) for x in entries.developments[2:]
    )
    may_be_ages = by_age and short and rows[0].values.min() <= 1 and steps == [1, 1]
    if (doubtful or may_be_ages) and not _ORIGINS.search(title):
        raise DataError(
            "The amounts seem to develop down the columns, not along the rows. If each column is "
            "an origin, give transposed=True; if each row is, transposed=False."
        )
    return False


def _wide_entries(
    data: Any, origin: str | None, taken: Any, choices: Choices, notes: list[str]
) -> tuple[Table, Entries, Floats, Any, str]:
    table = Table(_frame(data))
    if not table.rows or not table.names:
        raise DataError("The table has no cells.")
    title, origins, names = _wide_sides(
        table, origin, [table.label(taken)] if isinstance(taken, str) else [], notes
    )
    sides = origins, list(map(as_level, names))
    left_out = _ignored(choices, *sides)
    for side, marked, role in zip(sides, left_out, ("row", "column"), strict=True):
        if len(side) > 2 and not marked[-1] and TOTAL.fullmatch(str(side[-1])):
            marked[-1] = True
            notes.append(warn(f"Left out the last {role}, {side[-1]!r}, as a totals {role}."))
    rows, columns = (np.flatnonzero(~marked) for marked in left_out)
    if not rows.size or not columns.size:
        raise DataError("The table has no cells.")
    labels = [origins[k] for k in rows], [sides[1][k] for k in columns]
    if "" in labels[0]:
        raise DataError('A row has no origin. Label it, or leave it out with ignore="".')
    for side, role in zip(labels, ("origin", "development"), strict=True):
        check_periods(side, role)
    grid = np.column_stack(
        [
            as_numbers(read_column(table.native(str(names[k])), str(names[k]))[rows], str(names[k]))
            for k in columns
        ]
    )
    i, j = np.nonzero(~np.isnan(grid))
    return table, Entries(*labels, i, j, grid[i, j][None], True), grid, rows, title


def _counts(
    counts: Any, origin: str | None, entries: Entries, shape: tuple[int, ...], choices: Choices
) -> Floats:
    """Return the count of each entry: from a table by its labels, or an array by position."""
    labelled = hasattr(counts, "columns")
    own = replace(choices, ignore=choices.ignore if labelled else ())
    _, given, grid, _, _ = _wide_entries(counts, origin if labelled else None, None, own, [])
    if grid.shape != shape:
        raise DataError(f"counts has the shape {grid.shape}, and the amounts {shape}.")
    for axis, (ours, theirs) in enumerate(
        ((entries.origins, given.origins), (entries.developments, given.developments))
    ):
        places = matching.find_origins(ours, theirs, None)
        if labelled and (places >= 0).all():
            grid = grid.take(places, axis)
        elif labelled and theirs not in (list(range(len(ours))), list(range(1, len(ours) + 1))):
            absent = [label for label, place in zip(ours, places, strict=True) if place < 0]
            raise DataError(f"counts has no row or column for {first_few(absent)}.")
    return np.asarray(grid[entries.i, entries.j])


def from_wide(data: Any, origin: str | None, counts: Any, exposure: Any, choices: Choices) -> Cells:
    notes: list[str] = []
    table, entries, grid, kept, title = _wide_entries(data, origin, exposure, choices, notes)
    if counts is not None:
        both = [entries.values[0], _counts(counts, origin, entries, grid.shape, choices)]
        entries = replace(entries, values=np.array(both))
    turned = choices.transposed
    if turned is None and (turned := _is_transposed(entries, grid, title, choices)):
        notes.append(
            warn("Each column is read as an origin. If each row is one, give transposed=False.")
        )
    cells, rows = assemble(entries.turned() if turned else entries, choices, notes)
    if exposure is None:
        return cells
    if isinstance(exposure, str):
        if turned:
            raise DataError("With an origin in each column, give exposure= as a mapping by origin.")
        exposure = numbers_of(table, exposure, "exposure")[kept]
    return replace(cells, exposure=matching.volumes(exposure, cells, rows))
