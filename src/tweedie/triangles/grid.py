"""The plain record below a `Triangle`, on which the reserving methods work."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from tweedie.errors import DataError, check_count, counted, first_few, warn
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

    @property
    def volumes(self) -> Floats:
        """An origin with no claim may have no volume, and any will do."""
        volume = self.exposure
        return np.ones(self.shape[0]) if volume is None else np.where(volume > 0, volume, 1.0)

    @property
    def calendar_periods(self) -> Integers:
        return self.starts[:, None] + np.arange(self.shape[1])

    @property
    def period_months(self) -> int | None:
        """The length of a development period, if the labels tell it."""
        return self.calendar[1] if self.calendar else None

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


def checked_grid(found: Cells, cumulative: bool) -> Grid:
    """Return the grid of a table's cells, without the origins and periods that have none yet."""
    if not found.ages.any():
        raise DataError("The triangle has no known cell.")
    excluded = np.zeros(found.amounts.shape, bool)
    whole = Grid(**vars(found), cumulative=bool(cumulative), excluded=excluded)
    grid, notes = whole.cut(found.ages), list(found.notes)
    for role, old, new in zip(("origin", "development"), whole.labels, grid.labels, strict=True):
        if lost := [label for label in old if label not in new]:
            notes.append(
                warn(f"Left out {counted(len(lost), role)} with no cell yet: {first_few(lost)}.")
            )
    if (huge := np.abs(grid.amounts) > 1e100).any():
        raise DataError(f"The amount is infinite or out of range in {grid.name(huge)}.")
    if (volume := grid.exposure) is not None:
        idle = ~np.nan_to_num(grid.amounts).any(axis=1) & (np.nan_to_num(volume) == 0)
        if (wrong := ~((volume > 0) & np.isfinite(volume)) & ~(idle & ~idle.all())).any():
            names = first_few([grid.origins[k] for k in np.flatnonzero(wrong)])
            raise DataError(
                f"The exposure must be positive, but is {volume[wrong][0]:g} for origin "
                f"{names}. Correct it, or leave exposure= out."
            )
    if (unknown := grid.past & np.isnan(grid.amounts)).any():
        notes.append(
            warn(f"The amount is missing in {grid.name(unknown)}. They play no part in a fit.")
        )
    notes += other_kind(grid.amounts, grid.cumulative)
    return replace(grid, notes=notes)
