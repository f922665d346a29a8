"""A column of dates, however they are held or spelt, as numbers of days."""

import re
from collections.abc import Callable
from dataclasses import replace
from datetime import date

import numpy as np

from tweedie.errors import DataError, check_choice, first_few
from tweedie.frames.columns import Coded, Column, Level, Times, factorise
from tweedie.frames.periods import dated_axes
from tweedie.frames.spellings import NO_VALUE, SPELLINGS, Period, meanings
from tweedie_core.arrays import Floats

YEAR = 365.25
_ZERO = date(2000, 1, 1)
# The year 9999 in any spelling of a date, or a spreadsheet's number for its last day.
_NEVER = re.compile(r"(9999(\d\d){0,2}|\d{3,4}9999|[^:]*[^\d:]9999|2958465)(\D.*)?")


def read_periods(
    labels: list[Level], name: str, spelling: str | None, to_the_day: bool = False
) -> list[Period]:
    """Return what each label means, if they can be read in just one way."""
    axes = dated_axes(labels)
    axes = [axis for axis in axes if axis.spelling == spelling] or axes
    if not axes:
        odd = [label for label in labels if not meanings(label)] or labels
        raise DataError(f"{name} must hold dates or periods in one form, not {first_few(odd)}.")
    if len({tuple(p if to_the_day else p.month for p in axis.periods) for axis in axes}) > 1:
        options = " or ".join(f'spelling="{axis.spelling}"' for axis in axes)
        raise DataError(
            f"{name} can be read in several ways, as {labels[0]!r} can. Give {options}."
        )
    return list(axes[0].periods)


def _without(column: Coded, is_no_date: Callable[[str], object]) -> Coded:
    kept = np.array([not is_no_date(str(level).strip()) for level in column.levels], bool)
    if kept.all():
        return column
    places = np.append(np.where(kept, kept.cumsum() - 1, -1), -1).astype(column.codes.dtype)
    return replace(
        column, codes=places[column.codes], levels=[column.levels[k] for k in np.flatnonzero(kept)]
    )


def with_missing_dates(values: Column) -> Column:
    """Return dates in which empty text, or a word such as NA, is a missing value."""
    if not isinstance(values, Coded) or isinstance(values, Times):
        return values
    return _without(values, NO_VALUE.__contains__)


def _days(
    values: Column, name: str, spelling: str | None, *ways: Callable[[Period], float]
) -> list[Floats]:
    """Read the column once, and return its days in each of these ways."""
    if spelling is not None:
        check_choice("spelling", spelling, SPELLINGS)
    column = _without(factorise(values), lambda label: not label)
    dated = [str(x)[:10] if str(x)[4:11:3] in {"-- ", "--T"} else x for x in column.levels]
    labels = list(dict.fromkeys(dated))
    if spelling and (other := [x for x in labels if not meanings(x).keys() & {"", spelling}]):
        raise DataError(f"{name} has {first_few(other)}, which is no {spelling} date.")
    periods = read_periods(labels, name, spelling, True) if labels else []
    found = (dict(zip(labels, map(way, periods), strict=True)) for way in ways)
    return [np.array([*map(each.get, dated), np.nan], float)[column.codes] for each in found]


def _first(period: Period) -> float:
    return (period.date - _ZERO).days


def _middle(period: Period) -> float:
    return _first(period) + period.length * YEAR / 24


def _last(period: Period) -> float:
    return _first(period._replace(month=period.month + period.length)) - bool(period.length)


def days(values: Column, name: str, spelling: str | None = None) -> Floats:
    """Return the days from 1 January 2000, or NaN. A month or a year stands for its middle."""
    return _days(with_missing_dates(values), name, spelling, _middle)[0]


def end_days(values: Column, name: str, spelling: str | None, is_end: bool = False) -> list[Floats]:
    """Return likewise the first and the last day of each date, month or year. An end in the year
    9999 is no end, so it is NaN too."""
    column = _without(factorise(values), _NEVER.fullmatch) if is_end else values
    return _days(column, name, spelling, _first, _last)
