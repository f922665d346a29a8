"""The plain record that every reserving method builds, and its saved state."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from tweedie.errors import DataError, Note, kind_of
from tweedie.frames.columns import Level
from tweedie.io import envelope
from tweedie.reserving.cash_flows import CashFlows
from tweedie.triangles.grid import Grid
from tweedie.triangles.matching import label_key
from tweedie_core.arrays import Floats

# The keys of a saved reserve. They are part of the file format, and each is a field's name.
_STORED = (
    "method", "p", "phi", "scale", "scale_name", "correlation", "failed", "converged", "notes",
    "origins", "developments", "latest", "future", "calendar", "process", "estimation", "scales",
    "facts", "parameters", "draws",
)  # fmt: skip
# Those that the first release did not have.
_LATER = (
    "tail", "tail_payments", "one_year", "one_year_totals", "discount", "months", "ratios",
    "left_out", "basis", "before_tail", "horizon", "valuation", "response", "case", "selection",
)  # fmt: skip

_FROM_A_PRIOR = ("Bornhuetter-Ferguson", "Cape Cod")

NO_TRIANGLE = "A saved reserve does not hold its triangle, and this needs it."

_CLASSICAL = (
    "changes in the development pattern, and calendar effects. Outcomes of real triangles fall "
    "outside such intervals far too often; the dynamic method allows for both"
)

_SQUARE = (
    "Every cell is known, so there is nothing to forecast. To reserve a square as it first stood, "
    "take its upper(), or give --upper."
)


def future_labels(grid: Grid, count: int) -> list[Level]:
    numbers = grid.calendar_periods[grid.past].max() + 1 + np.arange(count)
    return list(grid.calendar_labels(numbers).tolist())


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Forecast:
    """Future payments and their errors. `Reserve` documents the fields up to `notes`."""

    method: str
    p: float | None = None
    phi: float | None = None
    scale: float | None = None
    scale_name: str | None = None
    correlation: Any = None
    failed: int | None = None
    converged: bool = True
    notes: tuple[str, ...] = ()
    origins: list[Level]
    developments: list[Level]
    latest: Floats
    future: Floats  # expected payments, NaN in the past
    calendar: list[Level]  # labels of the future calendar periods
    process: Floats  # variance, by origin
    estimation: Floats  # covariance between origins
    scales: dict[str, float] = field(default_factory=dict)
    facts: dict[str, str] = field(default_factory=dict)
    parameters: dict[str, Floats] = field(default_factory=dict)
    draws: Floats | None = None  # replicates by origins
    tail: dict[str, float] | None = None
    tail_payments: Floats | None = None  # by origin, in each period after the last; NaN if past
    before_tail: Floats | None = None  # the `errors` without the tail
    one_year: Floats | None = None  # covariance between origins
    one_year_totals: Floats | None = None  # a bootstrap's
    horizon: int | None = None  # the periods in both; an older file's have 1, and no discount
    rereserving: Callable[[], Floats] | None = None  # gives both, from replicates by origins
    discount: Floats | None = None  # a factor for each future calendar period
    months: int | None = None  # of a period
    ratios: Floats | None = None  # the link ratios, as far as they are printed
    left_out: str = ""  # of the error
    basis: str = "paid"
    valuation: int | None = None  # as in Grid
    response: Floats | None = None  # by origin; see `responses`
    case: Floats | None = None  # the case reserves, by origin
    selection: dict[str, Floats] | None = None  # each method's ultimates and weights, in two rows
    # These hold the data, so a saved result has none of them.
    data: Grid | None = None
    fitted: Floats | None = None
    residuals: Floats | None = None

    @classmethod
    def of(
        cls, grid: Grid, means: Floats, notes: list[str], left_out: str = _CLASSICAL, **given: Any
    ) -> "Forecast":
        """Return the forecast for expected payments in every cell, past and future."""
        past = grid.past
        future = np.where(past, np.nan, means)
        figures = future[~past], given["process"], given["estimation"]
        if not all(np.isfinite(each).all() for each in figures):
            sizes = np.abs(grid.increments)
            raise DataError(
                "The reserve or its error is too large to compute. Look for a tiny amount beside a "
                "large one, and exclude it. The least is in "
                f"{grid.name(sizes == np.nanmin(sizes))}."
            )
        if reading := grid.reading:
            given["facts"] = {"Data read as": reading} | given.get("facts", {})
        if past.all() and min(past.shape) > 1:
            notes = [*notes, _SQUARE]
        return cls(
            notes=(*grid.all_notes, *notes),
            origins=list(grid.origins),
            developments=list(grid.developments),
            latest=grid.latest.to_numpy(),
            future=future,
            calendar=future_labels(grid, int((~past).sum(axis=1).max())),
            months=grid.period_months,
            ratios=grid.link_ratios.to_numpy().round(3),
            left_out=left_out,
            basis=grid.basis,
            valuation=grid.valuation,
            horizon=grid.periods_in_a_year,
            data=grid,
            fitted=np.where(past, means, np.nan),
            **given,
        )

    @property
    def grid(self) -> Grid:
        if self.data is None:
            raise DataError(NO_TRIANGLE)
        return self.data

    @property
    def origin_index(self) -> Any:
        return pd.Index(self.origins, name="origin")

    @property
    def ultimates(self) -> Floats:
        """The amounts at the last development period."""
        return np.asarray(self.latest + np.nansum(self.future, axis=1))

    @property
    def ages(self) -> Any:
        return np.isnan(self.future).sum(axis=1)

    @property
    def responses(self) -> Floats:
        """By what share each origin's reserve would rise, were its amount to date twice as large:
        1 for the chain ladder, and 0 for a prior."""
        if self.response is not None:
            return self.response
        return np.full(self.latest.size, float(self.method not in _FROM_A_PRIOR))

    def has_cells_of(self, other: "Forecast") -> bool:
        ours, theirs = (list(map(label_key, x.origins)) for x in (self, other))
        return ours == theirs and np.array_equal(self.ages, other.ages)

    def with_flows(self, flows: Floats) -> "Forecast":
        """Return the forecast of these amounts, by origin and period ahead. Those past the last
        development period are its tail."""
        inside = ~np.isnan(self.future)
        left = inside.sum(axis=1)
        is_tail = np.arange(flows.shape[1]) >= left[:, None]
        future = self.future.copy()
        future[inside] = flows[~is_tail]
        if not flows[is_tail].any():
            return replace(self, future=future, tail_payments=None)
        rows, periods = np.nonzero(is_tail)
        passed = np.zeros_like(left) if self.data is None else self.data.overdue
        tail = np.full((left.size, flows.shape[1] + passed.max()), np.nan)
        tail[rows, periods - left[rows] + passed[rows]] = flows[is_tail]
        return replace(self, future=future, tail_payments=tail)

    @cached_property
    def flows(self) -> CashFlows:
        return CashFlows.of(self.future, self.tail_payments, len(self.calendar), self.discount)

    def figures(self, is_total: bool) -> dict[str, Any]:
        flows, add = self.flows, np.sum if is_total else np.asarray
        process, shared = add(flows.scales**2 * self.process), flows.scaled(self.estimation)
        estimation = np.maximum(shared.sum() if is_total else shared.diagonal(), 0)
        nominal = add(flows.nominal.sum(axis=1))
        figures = {
            "latest": add(self.latest),
            "reserve": add(flows.present.sum(axis=1)),
            "ultimate": add(self.latest) + nominal,
            "rmsep": np.sqrt(process + estimation),
            "process_error": np.sqrt(process),
            "estimation_error": np.sqrt(estimation),
        }
        if self.tail_payments is not None:
            figures["tail"] = add(np.nansum(self.tail_payments, axis=1))
        if self.case is not None:
            figures |= {"case": add(self.case), "ibnr": figures["reserve"] - add(self.case)}
        return figures | ({} if self.discount is None else {"undiscounted": nominal})

    @property
    def total(self) -> Any:
        return pd.Series(self.figures(True), name="total")

    @property
    def errors(self) -> Floats:
        """The root MSEP of each origin, and last of the total."""
        return np.append(self.figures(False)["rmsep"], self.figures(True)["rmsep"])

    @property
    def factors(self) -> Floats:
        if "factor" in self.parameters:
            return self.parameters["factor"]
        paid = self.parameters.get("share", np.zeros(len(self.developments))).cumsum()
        return np.asarray(
            np.divide(paid[1:], paid[:-1], np.ones(paid.size - 1), where=paid[:-1] != 0)
        )

    def next_period(self) -> tuple[Floats | None, Floats | None]:
        """Return the covariance of the ultimates' moves, and any draws of their total."""
        if self.rereserving is None:
            return self.one_year, self.one_year_totals
        moves = self.rereserving()
        return np.atleast_2d(np.cov(moves, rowvar=False)), moves.sum(axis=1)

    def next_year(self) -> tuple[Floats | None, Floats | None]:
        """Return the same at any discount."""
        covariance, totals = self.next_period()
        if covariance is None or self.horizon is None or self.discount is None:
            return covariance, totals
        present = self.flows.scaled(covariance)
        scale = np.sqrt(present.sum() / covariance.sum()) if covariance.sum() > 0 else 1
        return present, None if totals is None else scale * totals

    def state(self) -> dict[str, Any]:
        covariance, totals = self.next_period()
        settled = replace(self, one_year=covariance, one_year_totals=totals)
        state = {key: envelope.pack(getattr(settled, key)) for key in (*_STORED, *_LATER)}
        return state | {"note_kinds": list(map(kind_of, self.notes))}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Forecast":
        keys = [*_STORED, *(key for key in _LATER if key in state)]
        values = {key: envelope.unpack(state[key]) for key in keys}
        values["notes"] = tuple(
            map(Note, values["notes"], state.get("note_kinds", [""] * len(values["notes"])))
        )
        return cls(**values)
