"""A run-off triangle, in which zero, missing, excluded and future cells are four different
things."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from tweedie import released
from tweedie.errors import DataError
from tweedie.frames.columns import Level
from tweedie.io import envelope
from tweedie.triangles import tables, transactions
from tweedie.triangles.cells import Choices
from tweedie.triangles.display import document
from tweedie.triangles.grid import Grid, basis_of, checked_grid


@dataclass(frozen=True, eq=False, repr=False)
class Triangle:
    """Payments by origin and development period. Build one with a method that starts `from_`."""

    _grid: Grid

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
        segment: str | list[str] | None = None,
        padded: bool | None = None,
        history: str | None = None,
        spelling: str | None = None,
        ignore: Iterable[Any] = (),
        basis: str | None = None,
    ) -> "Triangle":
        """Return the triangle in a table with a row per cell.

        `padded`, `history`, `spelling` and `ignore` are needed only where the data leave a doubt,
        and the error then names one.

        Parameters
        ----------
        data : pandas, Polars or Arrow table
        origin, development, amount : str
            Their columns. Origins may be numbers, years, quarters, months or dates, and
            developments ages or dates of valuation. A missing amount marks a cell as unknown.
        cumulative : bool
            Whether amounts and counts are cumulative. It must be stated.
        counts : str, optional
            The number of payments.
        exposure : str or mapping, optional
            The volume of each origin.
        exclude : list of (origin, development)
            Cells to leave out of every fit. They still count as paid.
        fill : bool
            Whether a cell with no row, before the last diagonal, is a period with no payment.
            If not, it is unknown, or in the future where no later cell of its origin is known.
        duplicates : {"raise", "sum"}
            What to do with several rows for one cell.
        segment : str or list of str, optional
            Columns that tell apart the segments to be added up. The cumulative amount of one
            that has no row is carried forward, and their exposures are added.
        padded : bool, optional
            Whether the cells after the last diagonal with a payment only pad the future.
        history : {"complete", "late"}, optional
            Whether every payment since the first origin is there, or the cells before the first
            diagonal with an amount are unknown.
        spelling : str, optional
            How to read ambiguous labels: "ages" or "valuations"; "month", "quarter", "half-year",
            "split-year" or "short-year"; "day-first", "month-first", "year-first" or "serial".
        ignore : list, optional
            Labels of origins or developments to leave out, as the table writes them.
        basis : {"paid", "incurred"}, optional
            By default the amounts are paid, unless their column is named as incurred or reported.
        """
        choices = Choices(
            cumulative, bool(fill), padded, None, history, spelling, duplicates, ignore
        )
        names: dict[str, Any] = {"origin": origin, "development": development, "amount": amount}
        names |= {"counts": counts, "exposure": exposure, "segment": segment}
        found = tables.from_long(data, names, choices)
        return cls(
            checked_grid(found, choices.cumulative, basis_of(basis, amount)).exclude(exclude)
        )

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
        fill: bool | None = None,
        transposed: bool | None = None,
        padded: bool | None = None,
        history: str | None = None,
        spelling: str | None = None,
        ignore: Iterable[Any] = (),
        basis: str | None = None,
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
            The volume of each origin. A Series or mapping is matched by label.
        fill : bool, optional
            Whether a blank up to the last diagonal is a period with no payment. By default one
            before an origin's last amount is unknown, and one after it is refused.
        transposed : bool, optional
            Whether each column is an origin. By default the labels and amounts say.

        The other arguments are those of `from_long`.
        """
        choices = Choices(cumulative, fill, padded, transposed, history, spelling, "raise", ignore)
        found = tables.from_wide(table, origin, counts, exposure, choices)
        return cls(checked_grid(found, choices.cumulative, basis_of(basis)).exclude(exclude))

    @classmethod
    def from_transactions(
        cls,
        data: Any,
        *,
        origin: str = "origin",
        date: str = "date",
        amount: str | None = "amount",
        grain: str = "year",
        valuation: Any = None,
        counts: str | bool | None = None,
        exposure: Any = None,
        spelling: str | None = None,
        exclude: Iterable[tuple[Any, Any]] = (),
        year_end: int | None = None,
        basis: str | None = None,
    ) -> "Triangle":
        """Return the triangle of a table with a row per payment or claim. Ages are in months.

        Parameters
        ----------
        origin, date : str
            The columns of the accident's date or period, and of the transaction's.
        amount : str or None
            The column of each transaction's own amount. None counts the rows.
        grain : {"year", "half-year", "quarter", "month"}
        valuation : date or period, optional
            The end of the last diagonal, after which transactions are left out. By default the
            end of the last period with one, if they run up to it.
        counts : str or True, optional
            A column of numbers of payments, or True for one in each row with an amount.
        exposure : mapping, optional
            The volume of each origin.
        year_end : int, optional
            The last month of a fiscal year, from 1 to 12. A pandas period column tells its own.

        The other arguments are those of `from_long`.
        """
        names = {"origin": origin, "date": date, "amount": amount, "counts": counts}
        found = transactions.from_transactions(
            data, names | {"exposure": exposure}, grain, valuation, spelling, year_end
        )
        return cls(checked_grid(found, False, basis_of(basis, amount)).exclude(exclude))

    @property
    def shape(self) -> tuple[int, int]:
        return self._grid.shape

    @property
    def basis(self) -> str:
        """Whether the amounts are "paid" or "incurred"."""
        return self._grid.basis

    @property
    def origins(self) -> list[Level]:
        return list(self._grid.origins)

    @property
    def developments(self) -> list[Level]:
        return list(self._grid.developments)

    @property
    def incremental(self) -> Any:
        """The payments of each period, as a DataFrame with NaN where they are not known."""
        return self._grid.frame(self._grid.increments)

    @property
    def cumulative(self) -> Any:
        """The payments to the end of each period, likewise."""
        return self._grid.frame(self._grid.running)

    @property
    def link_ratios(self) -> Any:
        """Each cumulative amount over the one before, by the period that it leads into."""
        return self._grid.link_ratios

    @property
    def counts(self) -> Any:
        """The number of payments in each period, or None."""
        grid = self._grid
        return None if grid.counts is None else grid.frame(grid.steps(grid.counts))

    @property
    def exposure(self) -> Any:
        """The volume of each origin, or None."""
        if self._grid.exposure is None:
            return None
        return self._grid.frame(None).assign(exposure=self._grid.exposure)["exposure"]

    @property
    def latest(self) -> Any:
        """What each origin is known to have paid, or incurred, so far."""
        return self._grid.latest

    @property
    def notes(self) -> tuple[str, ...]:
        return self._grid.all_notes

    def exclude(self, chosen: Iterable[tuple[Any, Any]]) -> "Triangle":
        """Return the triangle with more cells, given as (origin, development), left out of fits."""
        return Triangle(self._grid.exclude(chosen))

    def hold_back(self, diagonals: int = 1) -> "Triangle":
        """Return the triangle as it stood that many calendar periods earlier."""
        return Triangle(self._grid.hold_back(diagonals))

    def upper(self) -> "Triangle":
        """Return the triangle as it stood when the last origin had its first cell."""
        return self.hold_back(int(self._grid.ages[-1]) - 1)

    def __getstate__(self) -> dict[str, Any]:
        """The keys are part of the format, and each is the name of a field of the grid."""
        first = {"cumulative": self._grid.cumulative, "excluded": self._grid.excluded}
        return {"version": envelope.VERSION, "triangle": first | vars(self._grid)}

    def __setstate__(self, found: dict[str, Any]) -> None:
        if released.is_released(found):
            saved = released.triangle_state(found)
        else:
            saved = envelope.check_pickle(found)["triangle"]
        vars(self).update(vars(Triangle(Grid(**saved))))

    def __repr__(self) -> str:
        return document(self._grid).text()

    def _repr_html_(self) -> str:
        return document(self._grid).html()


def grid_of(triangle: Triangle) -> Grid:
    """Return the record below a triangle, and refuse anything else that a user may give."""
    if not isinstance(triangle, Triangle):
        raise DataError(
            f"Expected a Triangle, not {type(triangle).__name__}. Build one with "
            "tw.Triangle.from_long, tw.Triangle.from_wide or tw.read_triangle."
        )
    return triangle._grid
