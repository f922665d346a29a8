"""The result that every reserving method returns."""

from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from tweedie import released
from tweedie.errors import DataError, warn
from tweedie.io import envelope
from tweedie.io.writing import FilePath, check_table_target, write_table, write_workbook
from tweedie.report import html, reserve_page, reserves, views
from tweedie.report.document import Summary
from tweedie.reserving.cash_flows import discount_factors, period_months
from tweedie.reserving.checks import against_outcome, residual_table
from tweedie.reserving.forecast import NO_TRIANGLE, Forecast
from tweedie.reserving.movement import movement
from tweedie.reserving.risk import check_levels, risk_table
from tweedie.triangles.display import document
from tweedie.triangles.triangle import Triangle, grid_of
from tweedie_core.arrays import Floats

_NOT_CASH = (
    "The amounts are incurred, so the IBNR is discounted from when it is reported. It is paid "
    "later, so this is no present value of cash, and it leaves out the case reserves. "
    "paid_incurred has both."
)


@dataclass(frozen=True, eq=False, repr=False)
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

    _forecast: Forecast
    _triangle: Triangle | None = None  # a saved result has none

    method: str = field(init=False)
    p: float | None = field(init=False)
    phi: float | None = field(init=False)
    scale: float | None = field(init=False)
    scale_name: str | None = field(init=False)
    correlation: Any = field(init=False)
    failed: int | None = field(init=False)
    converged: bool = field(init=False)
    notes: tuple[str, ...] = field(init=False)

    def __post_init__(self) -> None:
        for name in (each.name for each in fields(self) if not each.init):
            object.__setattr__(self, name, getattr(self._forecast, name))

    @property
    def by_origin(self) -> Any:
        """latest, reserve, ultimate, rmsep, process_error and estimation_error, as a DataFrame.
        Where they apply it has the `undiscounted` reserve, and the `tail`'s part of that; and
        the reserve's split into `case` reserves and `ibnr`."""
        return pd.DataFrame(self._forecast.figures(False), self._forecast.origin_index, copy=True)

    @property
    def total(self) -> Any:
        """The same figures for all origins together, covariances included, as a Series."""
        return self._forecast.total

    @property
    def scales(self) -> Any:
        """Each estimate of the dispersion that exists, and the total rmsep that it would give."""
        values, variance = pd.Series(self._forecast.scales, dtype=float), self.total["rmsep"] ** 2
        share = self.tail["share_of_msep"] if self._forecast.tail else 0
        ratios = values / self.scale if self.scale else 0 * values
        return pd.DataFrame(
            {"scale": values, "rmsep": np.sqrt(variance * (share + (1 - share) * ratios))}
        )

    @property
    def parameters(self) -> Any:
        """By development period: the `factor` into it, and the `cumulative_factor` from the period
        before it to the ultimate, tail included. Link-ratio methods add sigma, and the others the
        `share` of the amount at the last period that is paid in each."""
        forecast = self._forecast
        size = len(next(iter(forecast.parameters.values()), []))
        index = pd.Index(
            forecast.developments[len(forecast.developments) - size :], name="development"
        )
        factors = np.append(np.nan, forecast.factors)[len(forecast.developments) - size :]
        onward = np.cumprod(factors[::-1])[::-1] * (forecast.tail or {}).get("factor", 1)
        more = {"factor": factors, "cumulative_factor": onward} if forecast.parameters else {}
        return pd.DataFrame(forecast.parameters | more, index, copy=True)

    @property
    def tail(self) -> Any:
        """The tail's `factor`, its `stderr` and `sigma`, its `reserve` before any discount, and
        the `share_of_msep` that its own step brings. None if there is no tail."""
        forecast = self._forecast
        if forecast.tail is None or forecast.tail_payments is None:
            return None
        figures, whole = dict(forecast.tail), forecast.process.sum() + forecast.estimation.sum()
        share = figures.pop("variance") / whole if whole else 0.0
        more = {"reserve": np.nansum(forecast.tail_payments), "share_of_msep": share}
        return pd.Series({**figures, **more, **figures}, name="tail")

    @property
    def by_calendar(self) -> Any:
        """The expected payments in each future calendar period, at any discount, as a Series. For
        an incurred triangle they are the amounts that will be reported."""
        index = pd.Index(self._forecast.calendar, name="calendar")
        name = "payments" if self._forecast.basis == "paid" else "reported"
        return pd.Series(self._forecast.flows.present.sum(axis=0), index, float, name)

    @property
    def one_year(self) -> Any:
        """The standard error of the change in each origin's ultimate over the next year, and in
        the "total", at any discount. `mack`, `bootstrap` and `dynamic` have it."""
        if (covariance := self._forecast.next_year()[0]) is None:
            raise DataError("Only mack, bootstrap and dynamic give the one-year view.")
        variances = np.maximum([*covariance.diagonal(), covariance.sum()], 0)
        index = pd.Index([*self._forecast.origins, "total"], name="origin")
        return pd.Series(np.sqrt(variances), index, name="one_year")

    def discount(self, rate: Any, *, timing: float = 0.5, months: int | None = None) -> "Reserve":
        """Return the result with its reserve, payments, errors and draws at their present value.

        An origin's errors and draws are scaled by the mean discount of its payments.

        Parameters
        ----------
        rate : float, list or mapping
            A yearly rate such as 0.03; or spot rates, for 1, 2, ... years or by their terms in
            years. They are interpolated, and held flat beyond their ends.
        timing : float
            When in its period a payment is made, from 0 to 1.
        months : int, optional
            The length of a period, where the triangle's labels do not tell it.
        """
        forecast = self._forecast
        months = period_months(months or forecast.months, forecast.developments)
        factors, text = discount_factors(rate, len(forecast.calendar), months, timing)
        facts = forecast.facts | {"Discounted": text}
        notes = forecast.notes
        if forecast.basis == "incurred" and forecast.discount is None:
            notes += (warn(_NOT_CASH),)
        changes: dict[str, Any] = {"facts": facts, "notes": notes, "horizon": forecast.horizon or 1}
        return replace(self, _forecast=replace(forecast, discount=factors, **changes))

    @property
    def triangle(self) -> Triangle:
        if self._triangle is None:
            raise DataError(NO_TRIANGLE)
        return self._triangle

    def completed(self, *, cumulative: bool = True) -> Any:
        """Return the square: known cells as they are, and future ones as expected."""
        forecast, grid = self._forecast, self._forecast.grid
        if not cumulative:
            return grid.frame(np.where(grid.past, grid.increments, forecast.future))
        running = forecast.latest[:, None] + np.nancumsum(forecast.future, axis=1)
        return grid.frame(np.where(grid.past, grid.running, running))

    def residuals(self, by: str | None = None) -> Any:
        """Return each fitted cell with its standardised residual.

        With `by` as "origin", "development" or "calendar", return for each such period the
        number of cells, their mean residual, and their actual and fitted amounts.
        """
        return residual_table(self._forecast, by)

    def backtest(self, outcome: Triangle) -> Any:
        """Set the expected payments against those of a later triangle, by origin and in total.

        Only future cells that `outcome` knows are counted, and nothing is discounted. If that is
        all of them, with or without the tail, the error is also given in units of their rmsep, as
        `z`. Any change to the amounts to date counts as actual, and is shown as `restated`.
        """
        return against_outcome(self._forecast, grid_of(outcome))

    def change(self, since: "Reserve") -> Any:
        """Return the move in each undiscounted ultimate since an earlier valuation, and its total.

        `previous`, `experience`, `assumptions` and `new` origins add up to `ultimate`. Experience
        is the `actual` less the `expected` amount of the time between, and what the earlier
        factors make of that. Assumptions are the factors, priors, tail and method.
        """
        if not isinstance(since, Reserve):
            raise DataError(f"since= must be an earlier reserve, not {type(since).__name__}.")
        return movement(self._forecast, since._forecast)

    @property
    def selection(self) -> Any:
        """For a result of `select`, each method's ultimate and weight, and the `selected` one."""
        if (given := self._forecast.selection) is None:
            return None
        columns = {name: x[0] for name, x in given.items()}
        columns |= {f"{name} weight": x[1] for name, x in given.items()}
        table = pd.DataFrame(columns, self._forecast.origin_index, copy=True)
        table.insert(table.shape[1], "selected", self.by_origin["ultimate"], allow_duplicates=True)
        return table

    # ---- The predictive distribution ----

    @property
    def draws(self) -> Any:
        """The simulated future payments, as a DataFrame of replicates by origins."""
        forecast = self._forecast
        if forecast.draws is None:
            raise DataError("Only a bootstrap, dynamic or paid_incurred has a distribution.")
        return pd.DataFrame(
            forecast.flows.discounted(forecast.draws), columns=forecast.origin_index
        )

    def _totals(self, q: Any, one_year: bool) -> tuple[Floats, Floats]:
        levels = check_levels(q)
        totals = self._forecast.next_year()[1] if one_year else self.draws.to_numpy().sum(axis=1)
        if totals is None:
            raise DataError("Only a bootstrap, or dynamic, has a distribution over one year.")
        return totals, levels

    def quantile(self, q: Any, *, one_year: bool = False) -> Any:
        """Return quantiles of the total of future payments, or with `one_year` of the rise in the
        total ultimate over the next year."""
        return np.quantile(*self._totals(q, one_year))

    def tvar(self, q: Any) -> Any:
        """Return the tail value at risk: the mean of the worst 1 - q of outcomes."""
        return self.risk(q)["tvar"].to_numpy().reshape(np.shape(q))[()]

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
        write_report(self, path)

    def _view(self) -> views.Reserving:
        forecast = self._forecast
        shared = (
            "method", "total", "by_origin", "by_calendar", "parameters", "scales", "scale",
            "scale_name", "correlation", "notes", "failed", "selection",
        )  # fmt: skip
        draws, has_one_year = forecast.draws, forecast.next_period()[0] is not None
        ratios = (
            None
            if forecast.ratios is None
            else pd.DataFrame(forecast.ratios, forecast.origin_index, forecast.developments[1:])
        )
        return views.Reserving(
            **{name: getattr(self, name) for name in shared},
            facts=forecast.facts,
            basis=forecast.basis,
            undiscounted=None if forecast.discount is None else forecast.flows.nominal.sum(axis=0),
            horizon=forecast.months and forecast.months * (forecast.horizon or 1),
            left_out=forecast.left_out,
            tail=self.tail,
            link_ratios=ratios,
            one_year=self.one_year if has_one_year else None,
            one_year_risk=None if forecast.next_period()[1] is None else self.risk(one_year=True),
            totals=None if draws is None else self.draws.to_numpy().sum(axis=1),
            risk=None if draws is None else self.risk(),
            monte_carlo_error=None if draws is None else self.monte_carlo_error,
        )

    def export(self, path: FilePath) -> None:
        """Write a workbook with the summary, the triangle and every table; or as CSV or Parquet,
        the reserves by origin."""
        view = self._view()
        if check_table_target(path) != ".xlsx":
            write_table(reserves.by_origin(view).reset_index(), path)
            return
        write_workbook(reserves.sheets(view, cell_tables(self)), path, cover="Summary")

    def save(self, path: FilePath) -> None:
        """Write the result as JSON, without the triangle's cells, for `tw.load`."""
        envelope.save(path, self.kind, self._forecast.state())

    def __getstate__(self) -> dict[str, Any]:
        forecast = self._forecast
        data = {
            "triangle": self._triangle,
            "fitted": forecast.fitted,
            "residuals": forecast.residuals,
        }
        return {"version": envelope.VERSION, "model": forecast.state(), "data": data}

    def __setstate__(self, found: dict[str, Any]) -> None:
        if released.is_released(found):  # its attributes are the triangle and a forecast's fields
            given = {name.removeprefix("_"): value for name, value in found.items()}
        else:
            saved = from_state(envelope.check_pickle(found)["model"])._forecast
            given = {each.name: getattr(saved, each.name) for each in fields(saved)} | found["data"]
        triangle = given.pop("triangle", None)
        given["data"] = None if triangle is None else grid_of(triangle)
        vars(self).update(vars(Reserve(Forecast(**given), triangle)))

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def forecast_of(reserve: Reserve) -> Forecast:
    return reserve._forecast


def view_of(reserve: Reserve) -> views.Reserving:
    return reserve._view()


def with_forecast(reserve: Reserve, forecast: Forecast) -> Reserve:
    """Return another result for the same triangle."""
    return replace(reserve, _forecast=forecast)


def cell_tables(reserve: Reserve) -> dict[str, Any]:
    if (triangle := reserve._triangle) is None:
        return {}
    return {
        "Triangle": triangle.cumulative,
        "Completed": reserve.completed(),
        "Link ratios": triangle.link_ratios,
    }


def from_state(state: dict[str, Any]) -> Reserve:
    """Return the reserve that `save` wrote."""
    reserve = Reserve(Forecast.from_state(state))
    reserve.summary()  # which fails if the parts do not fit together
    return reserve


def development_view(reserve: Reserve) -> views.Development:
    """Return what the plots of the triangle and its residuals draw."""
    grid = reserve._forecast.grid
    return views.Development(
        square=reserve.completed(),
        ages=grid.ages,
        basis=grid.basis,
        residuals=np.asarray(reserve._forecast.residuals),
        given=document(grid),
        has_gaps=bool((~grid.fitted_cells & grid.past).any()),
    )


def write_report(reserve: Reserve, path: FilePath, comparison: Any = None) -> None:
    """Write the HTML report, with any table from `compare`."""
    html.check_report_target(path)
    development = None if reserve._triangle is None else development_view(reserve)
    reserve_page.write(reserve._view(), development, path, comparison)
