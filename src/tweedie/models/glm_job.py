"""The job of a GLM: from checked rows to its record."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from tweedie.design.notes import coding_notes
from tweedie.design.portfolio import Portfolio
from tweedie.design.sample import Sample
from tweedie.errors import ConvergenceWarning, DataError, counted, first_few, refitting, warn
from tweedie.estimation.lasso_penalty import partly_lasso
from tweedie.estimation.mean import MeanObjective, Optimum
from tweedie.estimation.penalties import penalty_of, unreplicated_notes
from tweedie.estimation.power import Power
from tweedie.estimation.problem import Problem, Solution
from tweedie.fitted.one_dispersion import GLMRecord
from tweedie.fitted.predictor import Predictor
from tweedie.fitted.totals import Totals
from tweedie.frames.parts import Parts
from tweedie.inference.sandwich import (
    Scored,
    robust_power_of_glm,
    small_sample_factor,
    too_few_clusters,
)
from tweedie.models.balance import balance_notes, balance_remedy, premiums
from tweedie.models.job import Job, Run
from tweedie.models.large_claims import large_claim_notes
from tweedie.models.scales import from_residuals, pearson_notes
from tweedie.solvers.covariance import Covariance
from tweedie.solvers.penalty import Penalty
from tweedie.solvers.tuning import MOST_ROUNDS
from tweedie_core.arrays import Floats


def unsettled_notes(*penalties: Penalty) -> list[str]:
    if all(penalty.settled for penalty in penalties):
        return []
    message = (
        f"The penalties of the s() and re() terms did not settle in {MOST_ROUNDS} rounds, so the "
        "fit is at the last ones tried. Drop a term that another nearly repeats, or fix its weight "
        "with penalty=."
    )
    return [warn(message, ConvergenceWarning)]


def solver_notes(optimum: Optimum, portfolio: Portfolio) -> list[str]:
    notes = _coefficient_notes(optimum, portfolio) + unsettled_notes(optimum.objective.penalty)
    return notes + unreplicated_notes(portfolio)


def _coefficient_notes(optimum: Optimum, portfolio: Portfolio) -> list[str]:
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
class GLMJob(Job[GLMRecord]):
    options: ClassVar[tuple[str, ...]] = (
        *Job.options,
        "link_power",
        "scale",
        "correction",
        "sparse",
        "l1_ratio",
        "balance",
    )

    link_power: float = 0.0
    scale: str | float = "pearson"
    correction: bool = False
    sparse: bool = False
    l1_ratio: float = 0.0  # the share of the ridge that is a lasso
    balance: bool = False

    def portfolio(self, part: str, *samples: Any, **options: Any) -> Portfolio:
        return super().portfolio(
            part, *samples, sparse=self.sparse, reorder=True, scale=self.scale, **options
        )

    def penalty(self, portfolio: Portfolio) -> Penalty:
        penalty = penalty_of(portfolio)
        return partly_lasso(penalty, self.l1_ratio) if self.l1_ratio else penalty

    def run(self) -> Run[GLMRecord]:
        run = super().run()
        if not (self.source.samples.is_local or self.is_trial):
            with suppress(DataError):  # the cluster may be gone when phi is first asked for
                _ = run.record.phi
        return run

    def completed(self, record: GLMRecord) -> GLMRecord:
        if record.dispersion is not None:
            return record
        with refitting():
            return replace(record, dispersion=self.run().record.dispersion)

    def problem(self, samples: Parts[Sample] | None = None) -> Problem:
        problem = super().problem(samples)
        return replace(problem, link_power=self.link_power) if self.link_power else problem

    def solve(self, portfolio: Portfolio) -> Solution:
        return self.problem().fit(portfolio, self.penalty(portfolio), self.earlier.get("mean"))

    def choose_scale(self, solution: Solution, notes: list[str]) -> float:
        mean, left = solution.mean, solution.portfolio.survey.rows - solution.mean.degrees
        if not isinstance(self.scale, str):
            return self.scale
        if self.scale == "ml":
            return float(solution.dispersion()[0])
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

    def scored(self, fit: GLMRecord) -> dict[str, Scored]:
        samples, clusters = self.by_cluster(self.source.samples)
        portfolio = self.portfolio("mean", samples)
        coefficients = portfolio.conditioned(fit.main.maximum)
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
        part = Predictor.of(portfolio, mean.point.coefficients, covariance[1], mean.terms)
        if not self.is_trial:
            notes = notes + large_claim_notes(portfolio, mean.point, mean.inverse_information)
        measure = not (self.is_trial or self.balances_itself(solution))
        part, balance, left = premiums(portfolio, part, self.link_power, self.balance, measure)
        return {
            "balance": balance,
            "deviance": mean.deviance,
            "pearson": mean.pearson,
            "pooled": mean.pooled,
            "degrees": mean.degrees,
            "scale": scale,
            "scale_name": self.scale if isinstance(self.scale, str) else "given",
            "covariance": covariance[0],
            "likelihood": "joint" if solution.joint else "marginal",
            "link_power": self.link_power,
            "notes": (*self.source.notes, *notes, *balance_notes(left, self._remedy(portfolio))),
            "parts": {"mean": part},
            "power": power,
            "totals": Totals.of(portfolio),
            "inputs": self.source.inputs,
        }

    def _remedy(self, portfolio: Portfolio) -> str:
        return balance_remedy(portfolio.constant) if self.link_power == 0 else ""

    def balances_itself(self, solution: Solution) -> bool:
        """At p = 1 on the log link, the intercept's score is the claims less the fitted total."""
        is_canonical = solution.power.p == 1 and self.link_power == 0
        return is_canonical and self.formulas["mean"].intercept and solution.mean.converged

    def finished(self, solution: Solution, **fields: Any) -> tuple[GLMRecord, Self]:
        return GLMRecord(**fields), self.remembering(mean=(solution.portfolio, solution.mean))

    def _fit(self) -> tuple[GLMRecord, Self]:
        samples, clusters = self.by_cluster(self.source.samples)
        portfolio = self.portfolio("mean", samples, clusters=clusters)
        notes = coding_notes(portfolio.coding)
        solution = self.solve(portfolio)
        power, mean, maximum = solution.power, solution.mean, solution.maximum
        notes += power.notes() + solver_notes(mean.optimum, portfolio)
        scale = self.choose_scale(solution, notes)
        covariance = "model", mean.inverse_information * scale
        if self.covariance != "model" and not too_few_clusters(clusters, mean.degrees, notes):
            scored = self._scored(portfolio, mean.point.coefficients, power.p, mean.penalty).by(
                clusters
            )
            factor = small_sample_factor(scored.units, mean.degrees) if self.correction else 1
            covariance = (
                self.covariance,
                scored.sandwich(mean.inverse_information, portfolio.scale or mean.pooled) * factor,
            )
            if maximum:
                power = robust_power_of_glm(power, scored, maximum[0], solution.joint)
        elif self.scale == "pearson":
            notes += pearson_notes(portfolio, mean)
        return self.finished(
            solution,
            **self.result(solution, power, scale, covariance, notes),
            converged=power.converged and mean.converged,
            dispersion=maximum or solution,
        )
