"""The Tweedie GLM, with p by maximum likelihood (Jørgensen and de Souza 1994)."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tweedie.design.grouping import group_keys
from tweedie.design.inputs import Source
from tweedie.design.layout import check_size
from tweedie.design.notes import coding_notes
from tweedie.design.portfolio import Portfolio
from tweedie.errors import (
    PEARSON,
    ConvergenceWarning,
    DataError,
    check_number,
    check_power,
    check_scale,
    counted,
    first_few,
    warn,
)
from tweedie.estimation.lasso_penalty import partly_lasso
from tweedie.estimation.mean import MeanObjective
from tweedie.estimation.power import Power
from tweedie.estimation.profile_search import fit_power
from tweedie.fitted.predictor import Predictor
from tweedie.fitted.totals import Totals
from tweedie.formula.grammar import Formula, Variable, parse
from tweedie.frames.arrays import ArrayTable
from tweedie.frames.table import Table
from tweedie.inference.sandwich import (
    Scored,
    check_covariance,
    robust_power_of_glm,
    small_sample_factor,
    too_few_clusters,
)
from tweedie.models.glm_fit import GLMFit, Solution
from tweedie.models.job import TUNED, Job, refuse_priors, ridge_by_term
from tweedie.models.scales import from_residuals, pearson_notes
from tweedie.solvers.cholesky import Covariance
from tweedie.solvers.newton import Optimum
from tweedie.solvers.penalty import Penalty
from tweedie_core.arrays import Floats


def solver_notes(optimum: Optimum, portfolio: Portfolio) -> list[str]:
    if not optimum.converged:
        message = (
            f"The coefficients did not converge in {counted(optimum.iterations, 'iteration')}. "
            "The model may have no finite solution: try fewer terms, or another link."
        )
        return [warn(message, ConvergenceWarning)]
    if optimum.at_boundary:
        message = (
            "With this link the best fit gives some rows a mean of 0. Standard errors and tests do "
            "not hold at that boundary, and new rows may fall beyond it. The log link has none."
        )
        return [warn(message)]
    if optimum.diverging:
        names = first_few(portfolio.coding.layout.names[optimum.diverging].tolist(), 12)
        return [
            warn(
                f"Some rows with no claims are singled out by {names}. Their rate is in effect 0, "
                "and those coefficients and their errors mean nothing. The rest of the fit stands.",
                kind="zero rate",
            )
        ]
    return []


@dataclass(frozen=True, kw_only=True)
class GLMJob(Job[GLMFit]):
    link_power: float = 0.0
    scale: str | float = "pearson"
    correction: bool = False
    sparse: bool = False
    l1_ratio: float = 0.0  # the share of the ridge that is a lasso

    def portfolio(self, part: str, *samples: Any, **options: Any) -> Portfolio:
        return super().portfolio(
            part, *samples, sparse=self.sparse, reorder=True, scale=self.scale, **options
        )

    def penalty(self, portfolio: Portfolio) -> Penalty:
        penalty = Penalty.of(portfolio)
        return partly_lasso(penalty, self.l1_ratio) if self.l1_ratio else penalty

    def run(self) -> GLMFit:
        fit = super().run()
        if not (
            self.source.samples.is_local or self.is_trial
        ):  # the cluster may be gone when phi is first asked for
            with suppress(DataError):
                _ = fit.phi
        return fit

    def solve(self, portfolio: Portfolio) -> tuple[Power, Solution, tuple[float, float] | None]:
        joint = "counts" in self.source.inputs.roles
        start, penalty = self.start("mean", portfolio), self.penalty(portfolio)
        if self.p is None:
            power, mean, maximum = fit_power(
                portfolio, self.link_power, joint, start, penalty or None
            )
            return power, Solution(portfolio, mean, joint), maximum
        objective = MeanObjective(portfolio, self.p, self.link_power, given=penalty)
        optimum, several = objective.lowest(start)
        doubt = "The deviance has several minima, as it can above p = 2. This is the lowest found."
        mean = objective.finish(optimum)
        return Power(self.p, doubt=doubt * several), Solution(portfolio, mean, joint), None

    def choose_scale(self, solution: Solution, maximum: Any, notes: list[str]) -> float:
        mean, left = solution.mean, solution.portfolio.survey.rows - solution.mean.degrees
        if not isinstance(self.scale, str):
            return self.scale
        if self.scale == "ml":
            return float((maximum or solution.dispersion())[0])
        if left > 0:
            return from_residuals(self.scale, mean, left)
        notes.append(
            warn(
                "The model is saturated: it has a coefficient for every row, so its scale and "
                "standard errors cannot be estimated and are NaN. Use fewer terms, or give scale=."
            )
        )
        return np.nan

    def _scored(
        self, portfolio: Portfolio, coefficients: Floats, p: float, penalty: Penalty | None = None
    ) -> Scored:
        penalty = MeanObjective(portfolio, p, given=penalty).penalty
        return Scored.of_mean(portfolio, coefficients, penalty, p, self.link_power)

    def scored(self, fit: GLMFit) -> dict[str, Scored]:
        samples, clusters = self.by_cluster(self.source.samples)
        portfolio = self.portfolio("mean", samples)
        coefficients = portfolio.conditioned(fit._main.coefficients)
        return {"mean": self._scored(portfolio, coefficients, fit.p).by(clusters)}

    def result(
        self,
        solution: Solution,
        power: Power,
        scale: float,
        covariance: tuple[str, Covariance],
        notes: list[str],
    ) -> dict[str, Any]:
        """Return the fields that a GLM and a GEE share."""
        mean, portfolio = solution.mean, solution.portfolio
        return {
            "deviance": mean.deviance,
            "pearson": mean.pearson,
            "_pooled": mean.pooled,
            "degrees": mean.degrees,
            "scale": scale,
            "scale_name": self.scale if isinstance(self.scale, str) else "given",
            "covariance": covariance[0],
            "likelihood": "joint" if solution.joint else "marginal",
            "link_power": self.link_power,
            "notes": (*self.source.notes, *notes),
            "_parts": {
                "mean": Predictor.of(portfolio, mean.point.coefficients, covariance[1], mean.terms)
            },
            "_power": power,
            "_totals": Totals.of(portfolio),
            "_inputs": self.source.inputs,
            "_job": self.remembering(mean=(portfolio, mean)),
        }

    def result_type(self, solution: Solution) -> Callable[..., GLMFit]:
        return GLMFit

    def _fit(self) -> GLMFit:
        samples, clusters = self.by_cluster(self.source.samples)
        portfolio = self.portfolio("mean", samples, clusters=clusters)
        notes = coding_notes(portfolio.coding)
        power, solution, maximum = self.solve(portfolio)
        mean = solution.mean
        notes += power.notes() + solver_notes(mean.optimum, portfolio)
        scale = self.choose_scale(solution, maximum, notes)
        covariance = "model", mean.inverse_information * scale
        if self.covariance != "model" and not too_few_clusters(clusters, mean.degrees, notes):
            scored = self._scored(
                portfolio, mean.point.coefficients, power.p, mean.optimum.penalty
            ).by(clusters)
            factor = small_sample_factor(scored.units, mean.degrees) if self.correction else 1
            covariance = (
                self.covariance,
                scored.sandwich(mean.inverse_information, portfolio.scale or mean.pooled) * factor,
            )
            if maximum:
                power = robust_power_of_glm(power, scored, maximum[0], solution.joint)
        elif self.scale == "pearson":
            notes += pearson_notes(portfolio, mean)
        return self.result_type(solution)(
            **self.result(solution, power, scale, covariance, notes),
            converged=power.converged and mean.optimum.converged,
            _dispersion=maximum or solution,
        )


def read_source(
    data: Any, formulas: list[Formula], roles: dict[str, Any], p: float | None, **options: Any
) -> Source:
    """Read the rows, with the counts only if the power gives them a meaning."""
    if roles.get("counts") is None or p is None or 1 < p < 2:
        return Source.read(data, formulas, roles, p=p, **options)
    source = Source.read(data, formulas, roles | {"counts": None}, p=p, **options)
    note = f"The counts play no part at p = {p:g}: the joint likelihood needs 1 < p < 2."
    return replace(source, notes=[*source.notes, note])


def _glm(
    data: Any,
    formula: Formula,
    roles: dict[str, Any],
    *,
    p: float | None,
    link_power: float,
    ridge: Any,
    l1_ratio: float = 0.0,
    scale: str | float = PEARSON,
    covariance: str | None = None,
    groups: Any = None,
    correction: bool = False,
    **reading: Any,
) -> GLMFit:
    p, scale = check_power(p), check_scale(scale, bool(formula.tuned))
    refuse_priors([formula], "glm", TUNED)
    link_power = check_number("link_power", link_power, "a number from -10 to 10", -10.001, 10.001)
    penalties = ridge_by_term(ridge, [formula])
    if (penalties or formula.tuned) and link_power != 0:
        raise DataError(
            f"{'ridge=' if penalties else formula.label(formula.tuned[0])} needs the log link."
        )
    covariance = check_covariance(covariance, groups is not None, correction)
    keys = None if groups is None else group_keys(groups)
    return GLMJob(
        source=read_source(data, [formula], roles, p, keys=keys, **reading),
        formulas={"mean": formula},
        p=p,
        ridge=penalties,
        l1_ratio=l1_ratio,
        link_power=link_power,
        scale=scale,
        covariance=covariance,
        correction=correction,
        sparse=isinstance(data, ArrayTable) and data.sparse is not None,
    ).run()


def glm_of_columns(table: Table, intercept: bool, roles: dict[str, Any], **options: Any) -> GLMFit:
    """Fit a GLM with one term for each column of a table."""
    names = list(map(str, table.names))
    check_size(len(names), len(names))
    variables = {name: Variable.column(name) for name in names}
    text = f"y ~ {'1 + ' * intercept}{counted(len(names), 'column')}"
    formula = Formula(text, None, intercept, tuple((name,) for name in names), variables)
    matrix = names if isinstance(table, ArrayTable) else None
    return _glm(table, formula, roles, matrix=matrix, **options)


def glm(
    formula: str,
    data: Any,
    *,
    exposure: Any = None,
    weights: Any = None,
    offset: Any = None,
    counts: Any = None,
    p: float | None = None,
    link_power: float = 0.0,
    scale: str | float = PEARSON,
    ridge: float | dict[str, float] | None = None,
    covariance: str | None = None,
    groups: Any = None,
    correction: bool = False,
    missing: str = "drop",
    invalid: str = "raise",
    threads: int | None = None,
) -> GLMFit:
    """Fit a Tweedie GLM.

    Parameters
    ----------
    formula : str
        Such as ``"amount ~ zone + re(postcode) + log(value) + s(age)"``.
    data : pandas, Polars or Arrow table
    exposure : str or array, optional
        The left side is a total. The model is for total / exposure, with variance
        phi mu^p / exposure.
    weights : str or array, optional
        The left side is already a rate, with variance phi mu^p / weight.
    offset : str or array, optional
        Added to the linear predictor. It may be an expression, such as ``"log(discount)"``.
    counts : str or array, optional
        Claim counts. With them the likelihood is the joint one of amounts and counts.
    p : float, optional
        0, or at least 1. By default it is estimated, and may pass 2 if no amount is zero.
    link_power : float
        The link is mu^link_power, and 0 is the logarithm.
    scale : {"pearson", "pooled", "deviance", "ml"} or float
        The dispersion behind the standard errors. With s() or re() terms the default is "pooled",
        at which their penalties are weighed unless this is a number.
    ridge : dict or float, optional
        Shrinks terms, as in ``{"postcode": 100}``. A level with that much exposure gets about
        half its own experience. A single number applies to all terms.
    covariance : {"model", "robust"}, optional
        Defaults to "model", or with `groups` to "robust".
    groups : str, list of str or array, optional
        Clusters for the robust covariance.
    correction : bool
        Multiply the robust covariance by G / (G - k), for G clusters or rows and k coefficients.
    missing : {"drop", "raise"}
        What to do with a row that has a missing value. Dropping warns.
    invalid : {"raise", "drop"}
        What to do with an impossible row, such as a negative amount.
    threads : int, optional
        Defaults to the cores that the process may use.
    """
    parsed = parse(formula)
    roles = {"exposure": exposure, "weights": weights, "offset": offset, "counts": counts}
    return _glm(
        data,
        parsed,
        {"response": parsed.response, **roles},
        p=p,
        link_power=link_power,
        scale=scale,
        ridge=ridge,
        covariance=covariance,
        groups=groups,
        correction=correction,
        missing=missing,
        invalid=invalid,
        threads=threads,
    )


def glm_arrays(
    X: Any,
    y: Any,
    *,
    exposure: Any = None,
    weights: Any = None,
    offset: Any = None,
    counts: Any = None,
    p: float | None = None,
    link_power: float = 0.0,
    scale: str | float = "pearson",
    ridge: float | dict[str, float] | None = None,
    covariance: str | None = None,
    groups: Any = None,
    correction: bool = False,
    missing: str = "drop",
    invalid: str = "raise",
    threads: int | None = None,
) -> GLMFit:
    """Fit a Tweedie GLM to a dense or sparse matrix, taken as given: no intercept is added.

    The coefficients are called x0, x1, ... or, for a data frame, by its columns. The other
    arguments are those of `glm`, with one value per row in place of a column's name.
    """
    names = None
    if hasattr(X, "columns"):
        names = list(map(str, Table(X).names))
        if len(set(names)) < len(names):
            raise DataError("The columns of X must have different names.")
    if y is None:
        raise DataError("y must have one value per row.")
    roles = {"exposure": exposure, "weights": weights, "offset": offset, "counts": counts}
    return glm_of_columns(
        ArrayTable(X, names, kept=True),
        False,
        {"response": y, **roles},
        p=p,
        link_power=link_power,
        scale=scale,
        ridge=ridge,
        covariance=covariance,
        groups=groups,
        correction=correction,
        missing=missing,
        invalid=invalid,
        threads=threads,
    )
