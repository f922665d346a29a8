"""A run-off triangle, in which zero, missing, excluded and future cells are four different
things."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from tweedie import released
from tweedie.errors import DataError, check_count, counted, first_few, warn
from tweedie.frames.columns import Level, Mask, as_level
from tweedie.io import envelope
from tweedie.report.document import Document, Table, number
from tweedie.triangles import cells
from tweedie.triangles.cells import Cells
from tweedie_core.arrays import Floats


def _stated(cumulative: Any) -> bool:
    if not isinstance(cumulative, bool | np.bool_):
        raise DataError(
            "Say whether the amounts are cumulative=True or incremental (cumulative=False). "
            "It is never guessed."
        )
    return bool(cumulative)


def position(label: Any, labels: list[Level], role: str) -> int:
    texts = list(map(str, labels))
    if str(as_level(label)) not in texts:
        raise DataError(f"The triangle has no {role} {label!r}. It has {first_few(texts, 12)}.")
    return texts.index(str(as_level(label)))


@dataclass(frozen=True, eq=False, repr=False)
class Triangle:
    """Payments by origin and development period. Build one with `from_long` or `from_wide`."""

    _cells: Cells
    _is_cumulative: bool
    _excluded: Mask

    @classmethod
    def from_long(
        cls,
        data: Any,
        *,
        origin: str = "origin",
        development: str = "development",
        amount: str = "amount",
        cumulative: bool | None = None,
        counts: str | None = None,
        exposure: str | None = None,
        exclude: Iterable[tuple[Any, Any]] = (),
        fill: bool = True,
        duplicates: str = "raise",
    ) -> "Triangle":
        """Return the triangle in a table with a row per cell.

        Parameters
        ----------
        data : pandas, Polars or Arrow table
        origin, development, amount : str
            Their columns. Periods may be numbers, quarters, months, dates or text with a number.
            A missing amount marks a cell as unknown.
        cumulative : bool
            Whether amounts and counts are cumulative. It must be stated.
        counts : str, optional
            The number of payments.
        exposure : str, optional
            The volume of each origin.
        exclude : list of (origin, development)
            Cells to leave out of every fit. They still count as paid.
        fill : bool
            Whether a cell with no row, before the last diagonal, is a period with no payment.
            If not, it is unknown, or in the future where no later cell of its origin is known.
        duplicates : {"raise", "sum"}
            What to do with several rows for one cell.
        """
        stated = _stated(cumulative)
        names = {"origin": origin, "development": development, "amount": amount}
        found = cells.from_long(
            data, names | {"counts": counts, "exposure": exposure}, stated, fill, duplicates
        )
        return cls._checked(found, stated).exclude(exclude)

    @classmethod
    def from_wide(
        cls,
        table: Any,
        *,
        cumulative: bool | None = None,
        origin: str | None = None,
        counts: Any = None,
        exposure: Any = None,
        exclude: Iterable[tuple[Any, Any]] = (),
    ) -> "Triangle":
        """Return the triangle in a table or array with a row per origin. NaN is unobserved.

        Parameters
        ----------
        origin : str, optional
            The column of origins. By default the first column if its name is no period's, or
            else the index.
        counts : table or array, optional
            The number of payments, in the same shape.
        exposure : str, array or mapping, optional
            The volume of each origin.

        The other arguments are those of `from_long`.
        """
        stated = _stated(cumulative)
        return cls._checked(cells.from_wide(table, origin, counts, exposure), stated).exclude(
            exclude
        )

    @classmethod
    def _checked(cls, found: Cells, cumulative: bool) -> "Triangle":
        if not found.ages.any():
            raise DataError("The triangle has no known cell.")
        whole = cls(found, cumulative, np.zeros(found.amounts.shape, bool))
        triangle, notes = whole._cut(found.ages), list(found.notes)
        for role, old, new in zip(
            ("origin", "development"), whole._labels, triangle._labels, strict=True
        ):
            if lost := [label for label in old if label not in new]:
                notes.append(
                    warn(
                        f"Left out {counted(len(lost), role)} with no cell yet: {first_few(lost)}."
                    )
                )
        given, past = triangle._cells, triangle._past
        if (huge := np.abs(given.amounts) > 1e100).any():
            raise DataError(f"The amount is infinite or out of range in {triangle._name(huge)}.")
        if (
            given.exposure is not None
            and not (usable := (given.exposure > 0) & np.isfinite(given.exposure)).all()
        ):
            names = first_few([given.origins[k] for k in np.flatnonzero(~usable)])
            raise DataError(f"The exposure must be positive, and is not for origin {names}.")
        if (unknown := past & np.isnan(given.amounts)).any():
            notes.append(
                warn(
                    f"The amount is missing in {triangle._name(unknown)}. They play no part "
                    "in a fit."
                )
            )
        return replace(triangle, _cells=replace(given, notes=notes))

    def _cut(self, ages: cells.Integers) -> "Triangle":
        """Return the triangle at other ages, without the origins and periods that have no cell."""
        old, rows, width = self._cells, np.flatnonzero(ages > 0), int(ages.max())

        def cut(values: Any, future: Any) -> Any:
            return np.where(np.arange(width) < ages[rows, None], values[rows, :width], future)

        new = Cells(
            [old.origins[k] for k in rows],
            old.developments[:width],
            cut(old.amounts, np.nan),
            None if old.counts is None else cut(old.counts, np.nan),
            None if old.exposure is None else old.exposure[rows],
            ages[rows],
            old.starts[rows],
            old.notes,
        )
        return Triangle(new, self._is_cumulative, cut(self._excluded, False))

    # ---- Arrays, for the methods ----

    @property
    def _labels(self) -> tuple[list[Level], list[Level]]:
        return self._cells.origins, self._cells.developments

    def _name(self, marked: Mask) -> str:
        return cells.name_cells(*self._labels, marked)

    @property
    def _past(self) -> Mask:
        return np.arange(self.shape[1]) < self._cells.ages[:, None]

    def _steps(self, values: Floats) -> Floats:
        return np.diff(values, prepend=0) if self._is_cumulative else values

    @property
    def _increments(self) -> Floats:
        return self._steps(self._cells.amounts)

    @property
    def _running(self) -> Floats:
        return (
            self._cells.amounts if self._is_cumulative else np.cumsum(self._cells.amounts, axis=1)
        )

    @property
    def _fitted_cells(self) -> Mask:
        return ~np.isnan(self._increments) & ~self._excluded

    @property
    def _volumes(self) -> Floats:
        return np.ones(self.shape[0]) if self._cells.exposure is None else self._cells.exposure

    @property
    def _calendar(self) -> cells.Integers:
        return self._cells.starts[:, None] + np.arange(self.shape[1])

    def _calendar_labels(self, numbers: Any) -> Any:
        """Return years where origins are years and a period is one, else numbers from 1."""
        origins, starts = self._cells.origins, self._cells.starts
        if (
            all(isinstance(origin, int) for origin in origins)
            and np.ptp(np.array(origins) - starts) == 0
        ):
            return numbers + origins[0] - starts[0]
        return numbers + 1 - starts[0]

    def _frame(self, values: Any) -> Any:
        origins, developments = self._labels
        return pd.DataFrame(
            values,
            pd.Index(origins, name="origin"),
            pd.Index(developments, name="development"),
            copy=True,
        )

    # ---- What a user reads ----

    @property
    def shape(self) -> tuple[int, int]:
        return len(self._cells.origins), len(self._cells.developments)

    @property
    def origins(self) -> list[Level]:
        return list(self._cells.origins)

    @property
    def developments(self) -> list[Level]:
        return list(self._cells.developments)

    @property
    def incremental(self) -> Any:
        """The payments of each period, as a DataFrame with NaN where they are not known."""
        return self._frame(self._increments)

    @property
    def cumulative(self) -> Any:
        """The payments to the end of each period, likewise."""
        return self._frame(self._running)

    @property
    def counts(self) -> Any:
        """The number of payments in each period, or None."""
        return None if self._cells.counts is None else self._frame(self._steps(self._cells.counts))

    @property
    def exposure(self) -> Any:
        """The volume of each origin, or None."""
        return (
            None
            if self._cells.exposure is None
            else self._frame(None).assign(exposure=self._volumes)["exposure"]
        )

    @property
    def latest(self) -> Any:
        """What each origin is known to have paid so far."""
        given = self._frame(self._cells.amounts)
        paid = (
            given.ffill(axis=1).iloc[:, -1].fillna(0) if self._is_cumulative else given.sum(axis=1)
        )
        return paid.rename("latest")

    @property
    def notes(self) -> tuple[str, ...]:
        excluded = [f"Excluded {self._name(self._excluded)}."] if self._excluded.any() else []
        return (*self._cells.notes, *excluded)

    def exclude(self, chosen: Iterable[tuple[Any, Any]]) -> "Triangle":
        """Return the triangle with more cells, given as (origin, development), left out of fits."""
        excluded = self._excluded.copy()
        for cell in chosen:
            if not isinstance(cell, tuple | list) or len(cell) != 2:
                raise DataError(
                    f"Give cells as a list of (origin, development) pairs, not {cell!r}."
                )
            excluded[
                position(cell[0], self.origins, "origin"),
                position(cell[1], self.developments, "development"),
            ] = True
        if (future := excluded & ~self._past).any():
            raise DataError(f"Only past cells can be excluded, not {self._name(future)}.")
        return replace(self, _excluded=excluded)

    def hold_back(self, diagonals: int = 1) -> "Triangle":
        """Return the triangle as it stood that many calendar periods earlier."""
        last = int(self._calendar[self._past].max())
        check_count("diagonals", diagonals, 0, last - int(self._cells.starts.min()))
        return self._cut(np.minimum(self._cells.ages, last - diagonals + 1 - self._cells.starts))

    def upper(self) -> "Triangle":
        """Return the triangle as it stood when the last origin had its first cell."""
        return self.hold_back(int(self._cells.ages[-1]) - 1)

    def _document(self) -> Document:
        amounts = self._cells.amounts
        known = amounts[~np.isnan(amounts)]
        whole = (known % 1 == 0).all() or np.median(np.abs(known)) >= 1000

        def cell(i: int, j: int) -> str:
            if np.isnan(amounts[i, j]):
                return "?" if j < self._cells.ages[i] else ""
            text = f"{amounts[i, j]:,.0f}" if whole else number(amounts[i, j])
            return f"[{text}]" if self._excluded[i, j] else text

        def some(size: int, most: int) -> list[int]:
            return (
                list(range(size))
                if size <= most
                else [*range(most - 4), -1, *range(size - 3, size)]
            )

        origins, developments = self._labels
        rows = some(self.shape[0], 40)
        columns = some(self.shape[1], 16)
        frame = pd.DataFrame(
            [
                [
                    "..." if i < 0 else origins[i],
                    *("..." if min(i, j) < 0 else cell(i, j) for j in columns),
                ]
                for i in rows
            ],
            columns=["Origin", *("..." if j < 0 else developments[j] for j in columns)],
        )
        table = Table.of("", frame, 1, dict.fromkeys(frame.columns, str))
        kind = "Cumulative" if self._is_cumulative else "Incremental"
        title = f"{kind} triangle, {self.shape[0]} by {self.shape[1]}"
        return Document(title, {}, [table], list(self.notes))

    def __getstate__(self) -> dict[str, Any]:
        given = {"cumulative": self._is_cumulative, "excluded": self._excluded}
        return {"version": envelope.VERSION, "triangle": given | vars(self._cells)}

    def __setstate__(self, found: dict[str, Any]) -> None:
        if released.is_released(found):
            saved = released.triangle_state(found)
        else:
            saved = dict(envelope.check_pickle(found)["triangle"])
        cumulative, excluded = saved.pop("cumulative"), saved.pop("excluded")
        vars(self).update(vars(Triangle(Cells(**saved), cumulative, excluded)))

    def __repr__(self) -> str:
        return self._document().text()

    def _repr_html_(self) -> str:
        return self._document().html()


def check_triangle(triangle: Any) -> None:
    if not isinstance(triangle, Triangle):
        raise DataError(
            f"Expected a Triangle, not {type(triangle).__name__}. Build one with "
            "tw.Triangle.from_long, tw.Triangle.from_wide or tw.read_triangle."
        )
