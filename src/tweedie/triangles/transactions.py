"""Dated payments or claims, grouped into the periods of a triangle."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tweedie import limits
from tweedie.errors import DataError, check_choice, check_count, counted, first_few, warn
from tweedie.frames.columns import as_level, factorise, read_column
from tweedie.frames.dates import read_periods
from tweedie.frames.periods import dated_axes
from tweedie.frames.spellings import SPELLINGS, period_name
from tweedie.frames.table import Table
from tweedie.triangles import matching
from tweedie.triangles.cells import Cells, Integers
from tweedie.triangles.tables import fiscal_periods, numbers_of

GRAINS = {"year": 12, "half-year": 6, "quarter": 3, "month": 1}


def _dates(table: Table, name: str, spelling: str | None, grain: int, used: Any) -> Integers:
    """Return each row's first month, its last, and the day in that."""
    column = factorise(read_column(table.native(name), name))[used]
    if (missing := np.flatnonzero(used)[column.codes < 0]).size:
        raise DataError(
            f"{name!r} is missing in {counted(missing.size, 'row')} with an amount: positions "
            f"{first_few(missing.tolist())}."
        )
    present, codes = np.unique(column.codes, return_inverse=True)
    periods = read_periods([column.levels[k] for k in present], repr(name), spelling)
    if periods[0].length > grain:
        raise DataError(f"{name!r} holds periods longer than the grain. Give a longer grain=.")
    parts = [(p.month, p.month + max(p.length - 1, 0), 31 if p.length else p.day) for p in periods]
    if (fiscal := fiscal_periods(table.native(name))) is None:
        return np.array(parts, np.intp)[codes].T
    first = np.asarray(12 * fiscal[used].start_time.year + fiscal[used].start_time.month - 1)
    return np.array([first, first + periods[0].length - 1, np.full(first.size, 31)], np.intp)


def _fiscal_starts(
    column: Any, name: str, dates: tuple[Integers, Integers, Integers], year_end: int | None
) -> tuple[Integers, int]:
    """Return each origin's first month, and the month of the year in which periods start.

    `dates` are the origin's first and last months as read, and the transaction's month. A fiscal
    year may be named after its start or its end, and the transactions show which.
    """
    start, end, month = dates
    if fiscal_periods(column) is not None:
        own = int(start[0]) % 12 if (end - start)[0] == 11 else int(start[0]) % 3
        return start, own if year_end is None else year_end % 12
    if (end - start != 11).any():
        return start, (year_end or 0) % 12
    delay = int((month - start).min())
    if year_end is None:
        axes = dated_axes(factorise(read_column(column, name)).levels)
        if delay > 0 and axes and all(axis.spelling == "split-year" for axis in axes):
            raise DataError(
                f"{name!r} holds fiscal years. Give the number of their last month as year_end=."
            )
        return start, 0
    shift = year_end % 12
    return start + shift - 12 * (delay < shift), shift


def _last_month(month: Integers, day: Integers, grain: int, shift: int) -> int:
    """Return the end of the last period with a transaction, if they run up to it."""
    time = month + day / 31
    end = ((int(month.max()) - shift) // grain + 1) * grain + shift
    recent = np.count_nonzero(time > time.max() - 12) / 12
    if end - time.max() > grain / 12 and recent * (end - time.max()) > 5:
        year, number = divmod(int(month.max()), 12)
        raise DataError(
            f"The last transaction is in {year}-{number + 1:02}, well before its period ends, so "
            "the last diagonal would be too low. Give the date of the extract as valuation=."
        )
    return end - 1


def from_transactions(
    data: Any,
    names: dict[str, Any],
    grain: str,
    valuation: Any,
    spelling: str | None,
    year_end: int | None,
) -> Cells:
    check_choice("grain", grain, GRAINS)
    if spelling is not None:
        check_choice("spelling", spelling, SPELLINGS)
    table, length, notes = Table(data), GRAINS[grain], []
    amount = (
        np.ones(table.rows)
        if names["amount"] is None
        else numbers_of(table, names["amount"], "amount")
    )
    if (unknown := np.flatnonzero(~np.isfinite(amount))).size:
        raise DataError(
            f"The amount is missing or infinite in {counted(unknown.size, 'row')}: positions "
            f"{first_few(unknown.tolist())}."
        )
    dated = factorise(read_column(table.native(names["date"]), names["date"])).codes >= 0
    used = dated | (amount != 0)  # an open claim has neither a payment nor its date
    if not used.any():
        raise DataError("The data has no transactions.")
    start, end, _ = _dates(table, names["origin"], spelling, length, used)
    _, month, day = _dates(table, names["date"], spelling, length, used)
    year_end = None if year_end is None else check_count("year_end", year_end, 1, 12)
    column = table.native(names["origin"])
    start, shift = _fiscal_starts(column, names["origin"], (start, end, month), year_end)
    if (early := np.flatnonzero(used)[month < start]).size:
        raise DataError(
            f"{names['date']!r} is before {names['origin']!r} in {counted(early.size, 'row')}: "
            f"positions {first_few(early.tolist())}."
            + " For fiscal years, give year_end=."
            * bool((end - start == 11).all())
        )
    if valuation is None:
        last = _last_month(month, day, length, shift)
    else:
        if isinstance(valuation, pd.Period):
            valuation = valuation.end_time.normalize()
        (given,) = read_periods([as_level(valuation)], "valuation", spelling)
        if not given.length and not given.ends_month:
            raise DataError(f"valuation must be the end of a month, not {valuation!r}.")
        last = given.month + max(given.length - 1, 0)
    amount, known = amount[used], month <= last
    if not known.any():
        raise DataError(f"No transaction is dated up to the valuation, {valuation!r}.")
    if not known.all():
        notes.append(
            f"Left out {counted(int((~known).sum()), 'transaction')} after the valuation, with an "
            f"amount of {amount[~known].sum():,.2f}."
        )

    # Every diagonal ends at the same time of year as the last, so ages may run 9, 21, 33.
    first = (int(start.min()) - shift) // length * length + shift
    age = (last - shift) % length + 1
    height, width = (
        (int(start[start <= last].max()) - first) // length + 1,
        (last - first) // length + 1,
    )
    if width > limits.TRIANGLE_SIDE:
        raise DataError(f"The dates span {width:,} periods; the limit is {limits.TRIANGLE_SIDE:,}.")
    if age != length and height == width:
        notes.append(
            warn(
                f"The last origin has run {counted(age, 'month')} of its {length}. Its forecast is "
                "for the whole period, claims that have yet to occur included."
            )
        )
    i = (start[known] - first) // length
    cell = i * width + (month[known] - first - age + length) // length - i
    weights = [amount[known]]
    if names["counts"] is not None and names["counts"] is not False:
        counts = (
            amount != 0
            if names["counts"] is True
            else numbers_of(table, names["counts"], "counts")[used]
        )
        weights.append(counts[known])
    sums = [np.bincount(cell, x, height * width).reshape(height, width) for x in weights]
    firsts, index = [first + length * k for k in range(height)], np.arange(height)
    cells = Cells(
        [period_name(month + length, length) for month in firsts],
        [age + length * k for k in range(width)],
        sums[0].astype(float),
        sums[1].astype(float) if len(sums) > 1 else None,
        None,
        width - index,
        index,
        notes,
        (firsts, length),
        (first + age, length, False),
        f"{counted(int(known.sum()), 'transaction')} by {grain}, up to {period_name(last + 1, 1)}",
    )
    exposure = names["exposure"]
    return (
        cells
        if exposure is None
        else replace(cells, exposure=matching.volumes(exposure, cells, index))
    )
