"""Plots on matplotlib. Each takes optional axes, and returns the axes that it drew on."""

from typing import Any

from tweedie.errors import DataError
from tweedie.experience.premiums import PremiumComparison
from tweedie.frames.table import in_memory
from tweedie.models import reporting, territories
from tweedie.models.fit import Fit, run_of
from tweedie.models.lasso import LassoFit
from tweedie.report import experience, pricing_plots, reserve_plots, search, territory_plot
from tweedie.report.pricing_plots import density
from tweedie.reserving.result import Reserve, development_view
from tweedie.selection.interactions import actual_over_expected

__all__ = [
    "actual_vs_expected",
    "density",
    "development",
    "dislocation",
    "double_lift",
    "interaction",
    "lasso_path",
    "lift",
    "lorenz",
    "one_way",
    "profile",
    "qq",
    "relativities",
    "reserve_distribution",
    "residual_map",
    "residuals",
    "territory",
]


def _evaluation(source: Any) -> Any:
    return source.evaluate() if hasattr(source, "evaluate") else source


def profile(fit: Fit, level: float = 0.95, *, ax: Any = None) -> Any:
    """Plot the profile log-likelihood of p, with its interval."""
    return pricing_plots.profile(fit.profile(), run_of(fit).record.power, level, ax)


def relativities(fit: Fit, term: str, level: float = 0.95, *, ax: Any = None) -> Any:
    """Plot a term's relativities with their intervals, over bars of exposure."""
    return pricing_plots.relativities(
        fit.relativities(level), term, level, ax, reporting.curves(run_of(fit).record)
    )


def territory(
    fit: Fit,
    term: str | None = None,
    *,
    zones: int | None = None,
    positions: Any = None,
    ax: Any = None,
) -> Any:
    """Draw the relativities of a place() term on its map, or those of so many `zones`.

    A term of neighbours has no map. Give it `positions`: a frame of each place, its x and its y.
    """
    view = territories.territory(run_of(fit).record, term, zones, positions)
    return territory_plot.territory(view, ax)


def interaction(
    fit: Fit, pair: Any = None, data: Any = None, level: float = 0.95, *, ax: Any = None
) -> Any:
    """Plot actual over expected claims, with intervals, in the cells of a pair of columns such as
    ``("age", "zone")``. By default it is the first of `fit.interactions()`."""
    return search.interaction(
        actual_over_expected(run_of(fit).record, pair, data, level), level, ax
    )


def lasso_path(fit: Fit, *, ax: Any = None) -> Any:
    """Plot each coefficient and the held-out deviance against the penalty. A number's coefficient
    is per standard deviation."""
    if not isinstance(fit, LassoFit):
        raise DataError("Only a fit from tw.lasso has a path.")
    record = run_of(fit).record
    effects = (fit.coef_path * record.units[record.main.shown]).drop(columns="Intercept")
    return pricing_plots.lasso_path(fit.path, effects.loc[:, effects.any()], fit.penalty, ax)


def qq(fit: Fit, data: Any = None, *, ax: Any = None) -> Any:
    """Plot quantile residuals against normal quantiles. The dense middle is thinned, not the
    tails."""
    return pricing_plots.qq(fit.residuals("quantile", data), ax)


def residuals(fit: Fit, data: Any = None, kind: str = "quantile", *, ax: Any = None) -> Any:
    """Plot residuals against the fitted rate, as points or, for many rows, as their density."""
    data = in_memory(data)
    return pricing_plots.residuals(fit.residuals(kind, data), fit.predict(data), kind, ax)


def actual_vs_expected(source: Any, by: str, *, ax: Any = None) -> Any:
    """Plot actual and expected rates by a column. `source` is a fit or its `evaluate` result."""
    return pricing_plots.actual_vs_expected(_evaluation(source).by(by), by, ax)


def lift(source: Any, bins: int = 10, *, ax: Any = None) -> Any:
    """Plot actual and expected rates in groups of equal exposure, ranked by the model."""
    return pricing_plots.lift(_evaluation(source).lift(bins), ax)


def lorenz(source: Any, *, ax: Any = None) -> Any:
    """Plot the share of claims against the share of exposure, ranked by the model. For the
    result of `against`, plot the ordered Lorenz curve."""
    if isinstance(source, PremiumComparison):
        return experience.ordered_lorenz(source.lorenz(), (source.gini, source.gini_stderr), ax)
    evaluation = _evaluation(source)
    return pricing_plots.lorenz(evaluation.lorenz(), evaluation.gini, ax)


def double_lift(comparison: PremiumComparison, bins: int = 10, *, ax: Any = None) -> Any:
    """Plot the claims, the model and the current premiums, in groups by the last two's ratio."""
    return experience.double_lift(comparison.double_lift(bins), ax)


def dislocation(comparison: PremiumComparison, *, ax: Any = None) -> Any:
    """Plot the share of exposure by how much its premium would change."""
    return experience.dislocation(comparison.dislocation(), ax)


def one_way(table: Any, figure: str | None = None, *, ax: Any = None) -> Any:
    """Plot a column of `tw.one_way`'s table over bars of exposure, by default the pure premium."""
    return experience.one_way(table, figure, ax)


def development(result: Reserve, *, ax: Any = None) -> Any:
    """Plot each origin's cumulative payments, with the forecast dashed."""
    return reserve_plots.development(development_view(result), ax)


def residual_map(result: Reserve, *, ax: Any = None) -> Any:
    """Plot the standardised residuals on the triangle. A diagonal band is a calendar effect."""
    return reserve_plots.residual_map(development_view(result), ax)


def reserve_distribution(result: Reserve, *, ax: Any = None) -> Any:
    """Plot a bootstrap's total of future payments, with its mean and two quantiles."""
    totals = result.draws.to_numpy().sum(axis=1)
    return reserve_plots.reserve_distribution(totals, result.total["reserve"], ax)
