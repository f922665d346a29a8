"""The plain record below a `Triangle`, on which the reserving methods work."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from tweedie.errors import DataError, check_choice, check_count, counted, first_few, warn
from tweedie.frames.columns import Level, Mask
from tweedie.triangles.cells import Cells, Integers, name_cells
from tweedie.triangles.doubts import other_kind
from tweedie.triangles.matching import position
from tweedie_core.arrays import Floats


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Grid(Cells):
    """Cells that are known to be cumulative or not, with those that every fit leaves out."""

    cumulative: bool
    excluded: Mask
    basis: str = "paid"

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.origins), len(self.developments)

    @property
    def labels(self) -> tuple[list[Level], list[Level]]:
        return self.origins, self.developments

    def name(self, marked: Mask) -> str:
        return name_cells(*self.labels, marked)

    @property
    def past(self) -> Mask:
        return np.arange(self.shape[1]) < self.ages[:, None]

    def steps(self, values: Floats) -> Floats:
        return np.diff(values, prepend=0) if self.cumulative else values

    @property
    def increments(self) -> Floats:
        return self.steps(self.amounts)

    @property
    def running(self) -> Floats:
        return self.amounts if self.cumulative else np.cumsum(self.amounts, axis=1)

    @property
    def fitted_cells(self) -> Mask:
        return ~np.isnan(self.increments) & ~self.excluded

    def exposure_fault(self, is_needed_for_all: bool) -> str:
        """An origin with no claim may have an exposure of 0, or none where it only weighs cells."""
        if (volume := self.exposure) is None:
            return ""
        idle = ~np.nan_to_num(self.amounts).any(axis=1)
        idle &= (volume == 0) | (np.isnan(volume) & (not is_needed_for_all))
        if not (wrong := ~((volume > 0) & np.isfinite(volume)) & ~(idle & ~idle.all())).any():
            return ""
        names = first_few([self.origins[k] for k in np.flatnonzero(wrong)])
        found = "missing" if np.isnan(volume[wrong][0]) else f"{volume[wrong][0]:g}"
        return f"The exposure must be positive, but is {found} for origin {names}."

    def check_exposure(self, is_needed_for_all: bool = False) -> None:
        if fault := self.exposure_fault(is_needed_for_all):
            raise DataError(f"{fault} Correct it, or leave exposure= out.")

    @property
    def volumes(self) -> Floats:
        """The exposures, as weights. Any will do for an origin that has neither that nor claims."""
        self.check_exposure()
        if (volume := self.exposure) is None:
            return np.ones(self.shape[0])
        return np.where(volume > 0, volume, volume[volume > 0].mean())

    @property
    def calendar_periods(self) -> Integers:
        return self.starts[:, None] + np.arange(self.shape[1])

    @property
    def period_months(self) -> int | None:
        """The length of a development period, if the labels tell it."""
        return self.calendar[1] if self.calendar else None

    @property
    def valuation(self) -> int | None:
        """The month after the last diagonal, counted from the year 0, if the labels tell it."""
        if self.calendar is None:
            return None
        return self.calendar[0] + self.calendar[1] * int(self.calendar_periods[self.past].max())

    @property
    def likely_months(self) -> int:
        """The same, or else a guess: ages in steps of 3 or 6 are months, and others are years."""
        ages = [label for label in self.developments[:2] if isinstance(label, int)]
        step = ages[1] - ages[0] if len(ages) == 2 else 0
        return self.period_months or (step if step in {3, 6} else 12)

    @property
    def periods_in_a_year(self) -> int:
        return max(round(12 / self.likely_months), 1)

    @property
    def next_year(self) -> Mask:
        """The cells that will be known a year from now."""
        future = ~self.past
        return future & (future.cumsum(axis=1) <= self.periods_in_a_year)

    @property
    def overdue(self) -> Integers:
        """The periods since each origin passed the last column."""
        calendar = self.calendar_periods
        return np.asarray(
            np.maximum(calendar[self.past].max() - calendar[:, -1], 0) * self.past[:, -1]
        )

    def frame(self, values: Any) -> Any:
        origins, developments = self.labels
        return pd.DataFrame(
            values,
            pd.Index(origins, name="origin"),
            pd.Index(developments, name="development"),
            copy=True,
        )

    @property
    def link_ratios(self) -> Any:
        running = self.frame(self.running)
        return (running / running.shift(axis=1).replace(0, np.nan)).iloc[:, 1:]

    @property
    def latest(self) -> Any:
        given = self.frame(self.amounts)
        paid = given.ffill(axis=1).iloc[:, -1].fillna(0) if self.cumulative else given.sum(axis=1)
        return paid.rename("latest")

    @property
    def all_notes(self) -> tuple[str, ...]:
        """Those from reading the table, and one for any excluded cells."""
        excluded = [f"Excluded {self.name(self.excluded)}."] if self.excluded.any() else []
        return (*self.notes, *excluded)

    def cut(self, ages: Integers) -> "Grid":
        """Return the grid at other ages, without the origins and periods that have no cell."""
        rows, width = np.flatnonzero(ages > 0), int(ages.max())

        def cut(values: Any, future: Any) -> Any:
            return np.where(np.arange(width) < ages[rows, None], values[rows, :width], future)

        return replace(
            self,
            origins=[self.origins[k] for k in rows],
            developments=self.developments[:width],
            amounts=cut(self.amounts, np.nan),
            counts=None if self.counts is None else cut(self.counts, np.nan),
            exposure=None if self.exposure is None else self.exposure[rows],
            ages=ages[rows],
            starts=self.starts[rows],
            months=self.months and ([self.months[0][k] for k in rows], self.months[1]),
            excluded=cut(self.excluded, False),
        )

    def exclude(self, chosen: Iterable[tuple[Any, Any]]) -> "Grid":
        excluded = self.excluded.copy()
        for cell in chosen:
            if not isinstance(cell, tuple | list) or len(cell) != 2:
                raise DataError(
                    f"Give cells as a list of (origin, development) pairs, not {cell!r}."
                )
            excluded[
                position(cell[0], self.origins, "origin", self.months),
                position(cell[1], self.developments, "development"),
            ] = True
        if (future := excluded & ~self.past).any():
            raise DataError(f"Only past cells can be excluded, not {self.name(future)}.")
        return replace(self, excluded=excluded)

    def hold_back(self, diagonals: int) -> "Grid":
        last = int(self.calendar_periods[self.past].max())
        check_count("diagonals", diagonals, 0, last - int(self.starts.min()))
        earlier = self.cut(np.minimum(self.ages, last - diagonals + 1 - self.starts))
        if not diagonals or not self.reading:
            return earlier
        reading = f"{self.reading}; {counted(diagonals, 'diagonal')} held back"
        return replace(earlier, reading=reading)


def basis_of(given: str | None, column: Any = None) -> str:
    """Amounts are paid, unless the user or the name of their column says otherwise."""
    if given is not None:
        check_choice("basis", given, ("paid", "incurred"))
        return given
    is_incurred = isinstance(column, str) and re.search("incur|reported", column, re.IGNORECASE)
    return "incurred" if is_incurred and "paid" not in column.lower() else "paid"


def checked_grid(found: Cells, cumulative: bool, basis: str) -> Grid:
    """Return the grid of a table's cells, without the origins and periods that have none yet."""
    if not found.ages.any():
        raise DataError("The triangle has no known cell.")
    excluded = np.zeros(found.amounts.shape, bool)
    whole = Grid(**vars(found), cumulative=bool(cumulative), excluded=excluded, basis=basis)
    grid, notes = whole.cut(found.ages), list(found.notes)
    for role, old, new in zip(("origin", "development"), whole.labels, grid.labels, strict=True):
        if lost := [label for label in old if label not in new]:
            notes.append(
                warn(f"Left out {counted(len(lost), role)} with no cell yet: {first_few(lost)}.")
            )
    if (huge := np.abs(grid.amounts) > 1e100).any():
        raise DataError(f"The amount is infinite or out of range in {grid.name(huge)}.")
    if grid.exposure is not None and not (grid.exposure > 0).any():
        grid.check_exposure()
    if fault := grid.exposure_fault(False):
        notes.append(warn(f"{fault} Only a method that uses no exposure can reserve this."))
    if (unknown := grid.past & np.isnan(grid.amounts)).any():
        notes.append(
            warn(f"The amount is missing in {grid.name(unknown)}. They play no part in a fit.")
        )
    notes += other_kind(grid.amounts, grid.cumulative, basis)
    return replace(grid, notes=notes)
