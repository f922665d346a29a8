"""The result that every reserving method returns."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from tweedie import released
from tweedie.errors import DataError
from tweedie.frames.columns import Level
from tweedie.io import envelope
from tweedie.io.writing import FilePath, check_table_target, write_table, write_workbook
from tweedie.report import html, reserve_page, reserves, views
from tweedie.report.document import Summary
from tweedie.reserving import checks
from tweedie.reserving.cash_flows import CashFlows, discount_factors, period_months
from tweedie.reserving.risk import risk_table
from tweedie.triangles.triangle import Triangle
from tweedie_core.arrays import Floats

_CLASSICAL = (
    "changes in the development pattern, and calendar effects. Outcomes of real triangles fall "
    "outside such intervals far too often; the dynamic method allows for both"
)

_SQUARE = (
    "Every cell is known, so there is nothing to forecast. To reserve a square as it first stood, "
    "take its upper(), or give --upper."
)


def future_labels(triangle: Triangle, count: int) -> list[Level]:
    numbers = triangle._calendar[triangle._past].max() + 1 + np.arange(count)
    return list(triangle._cells.calendar_labels(numbers).tolist())


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Reserve:
    """Reserves and their prediction error. Of the attributes below, those that a method lacks are
    None.

    Attributes
    ----------
    method : str
    p, phi : float
        The power, and the maximum-likelihood dispersion where the amounts have a likelihood.
    scale : float
        The dispersion behind the errors.
    scale_name : {"pearson", "pooled", "deviance", "ml", "given"}
    correlation : float or ndarray
        The working correlation of a GEE.
    failed : int
        Bootstrap replicates whose refit had no solution, and which were left out.
    converged : bool
    notes : tuple of str
    """

    kind = "reserve"

    method: str
    p: float | None = None
    phi: float | None = None
    scale: float | None = None
    scale_name: str | None = None
    correlation: Any = None
    failed: int | None = None
    converged: bool = True
    notes: tuple[str, ...] = ()
    _origins: list[Level]
    _developments: list[Level]
    _latest: Floats
    _future: Floats  # expected payments, NaN in the past
    _calendar: list[Level]  # labels of the future calendar periods
    _process: Floats  # variance, by origin
    _estimation: Floats  # covariance between origins
    _scales: dict[str, float] = field(default_factory=dict)
    _facts: dict[str, str] = field(default_factory=dict)
    _parameters: dict[str, Floats] = field(default_factory=dict)
    _draws: Floats | None = None  # replicates by origins
    _tail: dict[str, float] | None = None
    _tail_payments: Floats | None = None  # by origin, in each period after the last
    _one_year: Floats | None = None  # covariance between origins
    _one_year_totals: Floats | None = None  # a bootstrap's
    _rereserving: Callable[[], Floats] | None = None  # gives both, from replicates by origins
    _discount: Floats | None = None  # a factor for each future calendar period
    _months: int | None = None  # of a period
    _ratios: Floats | None = None  # the link ratios, as far as they are printed
    _left_out: str = ""  # of the error
    # These hold the data, so a saved result has none of them.
    _triangle: Triangle | None = None
    _fitted: Floats | None = None
    _residuals: Floats | None = None

    @classmethod
    def _of(
        cls,
        triangle: Triangle,
        means: Floats,
        notes: list[str],
        left_out: str = _CLASSICAL,
        **given: Any,
    ) -> "Reserve":
        """Return the result for expected payments in every cell, past and future."""
        past = triangle._past
        future = np.where(past, np.nan, means)
        figures = future[~past], given["_process"], given["_estimation"]
        if not all(np.isfinite(each).all() for each in figures):
            sizes = np.abs(triangle._increments)
            raise DataError(
                "The reserve or its error is too large to compute. Look for a tiny amount beside a "
                "large one, and exclude it. The least is in "
                f"{triangle._name(sizes == np.nanmin(sizes))}."
            )
        if reading := triangle._cells.reading:
            given["_facts"] = {"Data read as": reading} | given.get("_facts", {})
        if past.all() and min(past.shape) > 1:
            notes = [*notes, _SQUARE]
        return cls(
            notes=(*triangle.notes, *notes),
            _origins=triangle.origins,
            _developments=triangle.developments,
            _latest=triangle.latest.to_numpy(),
            _future=future,
            _calendar=future_labels(triangle, (~past).sum(axis=1).max()),
            _months=triangle._months,
            _ratios=triangle.link_ratios.to_numpy().round(3),
            _left_out=left_out,
            _triangle=triangle,
            _fitted=np.where(past, means, np.nan),
            **given,
        )

    @property
    def _origin_index(self) -> Any:
        return pd.Index(self._origins, name="origin")

    @property
    def _ultimates(self) -> Floats:
        """The amounts at the last development period."""
        return np.asarray(self._latest + np.nansum(self._future, axis=1))

    @cached_property
    def _flows(self) -> CashFlows:
        return CashFlows.of(self._future, self._tail_payments, len(self._calendar), self._discount)

    def _figures(self, is_total: bool) -> dict[str, Any]:
        flows, add = self._flows, np.sum if is_total else np.asarray
        process, shared = add(flows.scales**2 * self._process), flows.scaled(self._estimation)
        estimation = np.maximum(shared.sum() if is_total else shared.diagonal(), 0)
        nominal = add(flows.nominal.sum(axis=1))
        figures = {
            "latest": add(self._latest),
            "reserve": add(flows.present.sum(axis=1)),
            "ultimate": add(self._latest) + nominal,
            "rmsep": np.sqrt(process + estimation),
            "process_error": np.sqrt(process),
            "estimation_error": np.sqrt(estimation),
        }
        if self._tail_payments is not None:
            figures["tail"] = add(self._tail_payments.sum(axis=1))
        return figures | ({} if self._discount is None else {"undiscounted": nominal})

    @property
    def by_origin(self) -> Any:
        """latest, reserve, ultimate, rmsep, process_error and estimation_error, as a DataFrame.
        Where they apply it has the `undiscounted` reserve, and the `tail`'s part of that."""
        return pd.DataFrame(self._figures(False), self._origin_index, copy=True)

    @property
    def total(self) -> Any:
        """The same figures for all origins together, covariances included, as a Series."""
        return pd.Series(self._figures(True), name="total")

    @property
    def scales(self) -> Any:
        """Each estimate of the dispersion that exists, and the total rmsep that it would give."""
        values, variance = pd.Series(self._scales, dtype=float), self.total["rmsep"] ** 2
        share = self.tail["share_of_msep"] if self._tail else 0
        ratios = values / self.scale if self.scale else 0 * values
        return pd.DataFrame(
            {"scale": values, "rmsep": np.sqrt(variance * (share + (1 - share) * ratios))}
        )

    @property
    def _factors(self) -> Floats:
        if "factor" in self._parameters:
            return self._parameters["factor"]
        paid = self._parameters.get("share", np.zeros(len(self._developments))).cumsum()
        return np.asarray(
            np.divide(paid[1:], paid[:-1], np.ones(paid.size - 1), where=paid[:-1] != 0)
        )

    @property
    def parameters(self) -> Any:
        """By development period: the `factor` into it, and the `cumulative_factor` from the period
        before it to the ultimate, tail included. Link-ratio methods add sigma, and the others the
        `share` of the amount at the last period that is paid in each."""
        size = len(next(iter(self._parameters.values()), []))
        index = pd.Index(self._developments[len(self._developments) - size :], name="development")
        factors = np.append(np.nan, self._factors)[len(self._developments) - size :]
        onward = np.cumprod(factors[::-1])[::-1] * (self._tail or {}).get("factor", 1)
        more = {"factor": factors, "cumulative_factor": onward} if self._parameters else {}
        return pd.DataFrame(self._parameters | more, index, copy=True)

    @property
    def tail(self) -> Any:
        """The tail's `factor`, its `stderr` and `sigma`, its `reserve` before any discount, and
        the `share_of_msep` that its own step brings. None if there is no tail."""
        if self._tail is None or self._tail_payments is None:
            return None
        figures, whole = dict(self._tail), self._process.sum() + self._estimation.sum()
        share = figures.pop("variance") / whole if whole else 0.0
        more = {"reserve": self._tail_payments.sum(), "share_of_msep": share}
        return pd.Series(figures | more, name="tail")

    @property
    def by_calendar(self) -> Any:
        """The expected payments in each future calendar period, at any discount, as a Series."""
        index = pd.Index(self._calendar, name="calendar")
        return pd.Series(self._flows.present.sum(axis=0), index, float, "payments")

    def _next_period(self) -> tuple[Floats | None, Floats | None]:
        """Return the covariance of the ultimates' moves, and any draws of their total."""
        if self._rereserving is None:
            return self._one_year, self._one_year_totals
        moves = self._rereserving()
        return np.atleast_2d(np.cov(moves, rowvar=False)), moves.sum(axis=1)

    @property
    def one_year(self) -> Any:
        """The standard error of the change in each origin's ultimate over the next diagonal, and in
        the "total". It is never discounted. Mack's method and the bootstrap have it."""
        if (covariance := self._next_period()[0]) is None:
            raise DataError(
                "Only tw.reserving.mack and tw.reserving.bootstrap give the one-year view."
            )
        variances = np.maximum([*covariance.diagonal(), covariance.sum()], 0)
        index = pd.Index([*self._origins, "total"], name="origin")
        return pd.Series(np.sqrt(variances), index, name="one_year")

    def discount(self, rate: Any, *, timing: float = 0.5, months: int | None = None) -> "Reserve":
        """Return the result with its reserve, payments, errors and draws at their present value.

        An origin's errors and draws are scaled by the mean discount of its payments.

        Parameters
        ----------
        rate : float, list or mapping
            A yearly rate such as 0.03; or estimate rates, for 1, 2, ... years or by their terms in
            years. They are interpolated, and held flat beyond their ends.
        timing : float
            When in its period a payment is made, from 0 to 1.
        months : int, optional
            The length of a period, where the triangle's labels do not tell it.
        """
        months = period_months(months or self._months, self._developments)
        factors, text = discount_factors(rate, len(self._calendar), months, timing)
        return replace(self, _discount=factors, _facts=self._facts | {"Discounted": text})

    @property
    def triangle(self) -> Triangle:
        if self._triangle is None:
            raise DataError("A saved reserve does not hold its triangle, and this needs it.")
        return self._triangle

    def completed(self, *, cumulative: bool = True) -> Any:
        """Return the square: known cells as they are, and future ones as expected."""
        triangle = self.triangle
        if not cumulative:
            return triangle._frame(np.where(triangle._past, triangle._increments, self._future))
        forecast = self._latest[:, None] + np.nancumsum(self._future, axis=1)
        return triangle._frame(np.where(triangle._past, triangle._running, forecast))

    def residuals(self, by: str | None = None) -> Any:
        """Return each fitted cell with its standardised residual.

        With `by` as "origin", "development" or "calendar", return for each such period the
        number of cells, their mean residual, and their actual and fitted amounts.
        """
        return checks.residuals(self, by)

    def backtest(self, outcome: Triangle) -> Any:
        """Set the expected payments against those of a later triangle, by origin and in total.

        Only future cells that `outcome` knows are counted. If that is all of them, the error is
        also given in units of the rmsep, as `z`.
        """
        return checks.backtest(self, outcome)

    # ---- The predictive distribution ----

    @property
    def draws(self) -> Any:
        """The simulated future payments, as a DataFrame of replicates by origins."""
        if self._draws is None:
            raise DataError("Only a bootstrap, or tw.reserving.dynamic, has a distribution.")
        return pd.DataFrame(self._flows.discounted(self._draws), columns=self._origin_index)

    def _totals(self, q: Any, one_year: bool) -> tuple[Floats, Floats]:
        levels = np.asarray(q, float)
        if not ((levels > 0) & (levels < 1)).all():
            raise DataError(f"q must lie between 0 and 1, such as 0.995, not {q!r}.")
        totals = self._next_period()[1] if one_year else self.draws.to_numpy().sum(axis=1)
        if totals is None:
            raise DataError("Only tw.reserving.bootstrap has a distribution over one year.")
        return np.sort(totals), levels

    def quantile(self, q: Any, *, one_year: bool = False) -> Any:
        """Return quantiles of the total of future payments, or with `one_year` of the rise in the
        total ultimate over the next diagonal."""
        return np.quantile(*self._totals(q, one_year))

    def tvar(self, q: Any) -> Any:
        """Return the tail value at risk: the mean of the worst 1 - q of outcomes."""
        return self.risk(np.atleast_1d(q))["tvar"].to_numpy().reshape(np.shape(q))[()]

    def risk(self, q: Any = (0.5, 0.75, 0.9, 0.95, 0.99, 0.995), *, one_year: bool = False) -> Any:
        """Return quantiles and tail values at risk, each with its Monte Carlo standard error."""
        return risk_table(*self._totals(np.ravel(q), one_year))

    @property
    def monte_carlo_error(self) -> float:
        """The standard error of a bootstrap's mean total."""
        return float(self.draws.sum(axis=1).sem())

    # ---- Output ----

    def summary(self) -> Summary:
        """Return the reserve at a glance, as text that also displays in a notebook."""
        return Summary(reserves.describe(self._view()))

    def report(self, path: FilePath) -> None:
        """Write a self-contained HTML report. It needs matplotlib."""
        self._report(path, None)

    def _report(self, path: FilePath, comparison: Any) -> None:
        html.check_report_target(path)
        development = None if self._triangle is None else self._development()
        reserve_page.write(self._view(), development, path, comparison)

    def _view(self) -> views.Reserving:
        shared = (
            "method", "total", "by_origin", "by_calendar", "parameters", "scales", "scale",
            "scale_name", "correlation", "notes", "failed",
        )  # fmt: skip
        draws, has_one_year = self._draws, self._next_period()[0] is not None
        ratios = (
            None
            if self._ratios is None
            else pd.DataFrame(self._ratios, self._origin_index, self._developments[1:])
        )
        return views.Reserving(
            **{name: getattr(self, name) for name in shared},
            facts=self._facts,
            months=self._months,
            left_out=self._left_out,
            tail=self.tail,
            link_ratios=ratios,
            one_year=self.one_year if has_one_year else None,
            one_year_risk=None if self._next_period()[1] is None else self.risk(one_year=True),
            totals=None if draws is None else self.draws.to_numpy().sum(axis=1),
            risk=None if draws is None else self.risk(),
            monte_carlo_error=None if draws is None else self.monte_carlo_error,
        )

    def _development(self) -> views.Development:
        triangle = self.triangle
        return views.Development(
            square=self.completed(),
            ages=triangle._cells.ages,
            residuals=np.asarray(self._residuals),
            given=triangle._document(),
            has_gaps=bool((~triangle._fitted_cells & triangle._past).any()),
        )

    def export(self, path: FilePath) -> None:
        """Write a workbook with the summary, the triangle and every table; or as CSV or Parquet,
        the reserves by origin."""
        view = self._view()
        if check_table_target(path) != ".xlsx":
            write_table(reserves.by_origin(view).reset_index(), path)
            return
        cells = (
            {}
            if self._triangle is None
            else {
                "Triangle": self.triangle.cumulative,
                "Completed": self.completed(),
                "Link ratios": self.triangle.link_ratios,
            }
        )
        write_workbook(reserves.sheets(view, cells), path, cover="Summary")

    def save(self, path: FilePath) -> None:
        """Write the result as JSON, without the triangle's cells, for `tw.load`."""
        envelope.save(path, self.kind, self._state())

    def _state(self) -> dict[str, Any]:
        covariance, totals = self._next_period()
        settled = replace(self, _one_year=covariance, _one_year_totals=totals)
        return {
            key: envelope.pack(getattr(settled, name)) for key, name in (_STORED | _LATER).items()
        }

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> "Reserve":
        values = {name: envelope.unpack(state[key]) for key, name in _STORED.items()}
        values |= {
            name: envelope.unpack(state[key]) for key, name in _LATER.items() if key in state
        }
        values["notes"] = tuple(values["notes"])
        reserve = cls(**values)
        reserve.summary()  # which fails if the parts do not fit together
        return reserve

    def __getstate__(self) -> dict[str, Any]:
        data = {name: getattr(self, f"_{name}") for name in ("triangle", "fitted", "residuals")}
        return {"version": envelope.VERSION, "model": self._state(), "data": data}

    def __setstate__(self, found: dict[str, Any]) -> None:
        if not released.is_released(found):  # whose attributes are all fields today
            data = found["data"]
            saved = self._from_state(envelope.check_pickle(found)["model"])
            found = {each.name: getattr(saved, each.name) for each in fields(saved)}
            found |= {f"_{name}": value for name, value in data.items()}
        vars(self).update(vars(Reserve(**found)))

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


# The keys of a saved reserve. They are part of the file format.
_STORED = {
    key: key if key in {field.name for field in fields(Reserve)} else f"_{key}"
    for key in (
        "method", "p", "phi", "scale", "scale_name", "correlation", "failed", "converged", "notes",
        "origins", "developments", "latest", "future", "calendar", "process", "estimation",
        "scales", "facts", "parameters", "draws",
    )
}  # fmt: skip
# Those that the first release did not have.
_LATER = {
    key: f"_{key}"
    for key in (
        "tail", "tail_payments", "one_year", "one_year_totals", "discount", "months", "ratios",
        "left_out",
    )
}  # fmt: skip
