"""Finding a triangle's origins and ages by their labels, however another table spells them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from tweedie.errors import DataError, counted, first_few
from tweedie.frames.columns import Level, as_level, as_numbers, looks_numeric, read_column
from tweedie.frames.periods import dated_axes
from tweedie.triangles.cells import Cells, Integers
from tweedie_core.arrays import Floats

Months = tuple[list[int], int] | None


def label_key(label: Any) -> str:
    level = as_level(label)
    return str(as_level(float(level)) if looks_numeric(level) else level).strip().casefold()


def find_origins(labels: Sequence[Any], origins: list[Level], months: Months) -> Integers:
    """Return the origin that each label names, or -1."""
    places = {label_key(origin): k for k, origin in enumerate(origins)}
    best = np.array([places.get(label_key(label), -1) for label in labels], np.intp)
    if months is None or (best >= 0).all():
        return best
    firsts, length = np.array(months[0]), months[1]
    for axis in dated_axes(list(map(as_level, labels))):
        month = np.array([period.month for period in axis.periods])
        place = firsts.searchsorted(month, "right") - 1
        inside = (
            (place >= 0) & (month < firsts[place] + length) & (axis.periods[0].length <= length)
        )
        if axis.unit == "month" and (axis.distinct.size == 1 or axis.step % length == 0):
            best = max(best, np.where(inside, place, -1), key=lambda found: (found >= 0).sum())
    return best


def position(label: Any, labels: list[Level], role: str, months: Months = None) -> int:
    (found,) = find_origins([label], labels, months)
    if found < 0:
        raise DataError(f"The triangle has no {role} {label!r}. It has {first_few(labels, 12)}.")
    return int(found)


def volumes(exposure: Any, cells: Cells, rows: Integers, name: str = "exposure") -> Floats:
    """Return each origin's volume, by label. Bare values are in the order of the table's `rows`."""
    is_labelled = isinstance(exposure, Mapping) or (
        isinstance(exposure, pd.Series)
        and not (exposure.index.equals(pd.RangeIndex(rows.size)) and 0 not in cells.origins)
    )
    given = list(exposure.values()) if isinstance(exposure, Mapping) else exposure
    values = as_numbers(read_column(given, name), name)
    if is_labelled:
        rows = find_origins(list(exposure.keys()), cells.origins, cells.months)
        lacking = [origin for k, origin in enumerate(cells.origins) if k not in rows]
        others = [label for label, row in zip(exposure.keys(), rows, strict=True) if row < 0]
        if lacking and others:
            raise DataError(
                f"The {name} is missing for origin {first_few(lacking)}, and is given for "
                f"{first_few(others)}, which the triangle lacks."
            )
    elif values.size != rows.size:
        raise DataError(f"{name} has {values.size} values for {counted(rows.size, 'origin')}.")
    return by_origin(values[rows >= 0], rows[rows >= 0], cells.origins)


def by_origin(values: Floats, rows: Integers, origins: list[Level]) -> Floats:
    groups = pd.Series(values).groupby(rows)
    if (varying := groups.nunique() > 1).any():
        names = first_few([origins[k] for k in varying.index[varying]])
        raise DataError(f"The exposure must be one volume per origin, but varies within {names}.")
    return np.asarray(groups.max().reindex(range(len(origins))), float)


def later_payments(
    outcome: Cells,
    running: Floats,
    steps: Floats,
    labels: tuple[list[Level], list[Level]],
    known: tuple[Integers, Floats],
) -> tuple[Floats, Floats]:
    """Return an outcome's payments on the grid of an earlier triangle, and its cumulative amounts,
    with NaN where it has none.

    `known` holds the age and the amount to date of each earlier origin. Where the two count their
    ages differently, the outcome must pass through those amounts.
    """
    (origins, developments), (ages, latest) = labels, known
    rows = find_origins(origins, outcome.origins, outcome.months)
    places = {label_key(label): k for k, label in enumerate(outcome.developments)}
    named = np.array([places.get(label_key(label), -1) for label in developments])
    index = np.arange(len(developments))

    def on_grid(values: Floats, columns: Integers) -> Floats:
        padded = np.pad(values, (0, 1), constant_values=np.nan)
        return np.asarray(padded[rows][:, np.where(columns < values.shape[1], columns, -1)])

    def passes_through(columns: Integers) -> bool:
        found = on_grid(running, columns)[np.arange(len(ages)), ages - 1]
        shared = ~np.isnan(found)
        return bool(latest[shared].any()) and np.allclose(found[shared], latest[shared], 1e-3, 1e-9)

    columns = named
    same = (
        named[0] == 0
        and (np.diff(named[named >= 0]) == 1).all()
        and named.max() >= min(len(places), index.size) - 1
    )
    only_future = (
        np.isnan(on_grid(running, named)[np.arange(len(ages)), ages - 1]).all()
        and named[0] < 0 < named.max() + 1
    )
    if not same and (rows >= 0).any():
        tried = [named, index, *(k * index + first for k in (2, 3, 4, 6, 12) for first in range(k))]
        fitting = next(filter(passes_through, tried), None)
        if fitting is None and not only_future:
            raise DataError(
                f"The outcome's developments ({first_few(outcome.developments)}) are not the "
                f"reserve's ({first_few(developments)}), and its amounts do not show which are the "
                "same age. Label both alike."
            )
        columns = named if fitting is None else fitting
    if (np.diff(columns[columns >= 0]) == 1).all():
        return on_grid(steps, columns), on_grid(running, columns)
    return np.diff(on_grid(running, columns), prepend=0), on_grid(running, columns)
