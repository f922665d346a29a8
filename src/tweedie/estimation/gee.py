"""Generalised estimating equations (Liang and Zeger 1986; Smolárová 2017, section 2.3.2)."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tweedie.design.layout import check_size
from tweedie.design.rows import Rows
from tweedie.errors import DataError, warn
from tweedie.estimation.mean import MeanFit, MeanObjective, Optimum, tolerance_for
from tweedie.estimation.passes import Point
from tweedie.frames.parts import Parts
from tweedie.solvers.anderson import Anderson
from tweedie.solvers.cholesky import Cholesky, Solver
from tweedie.solvers.covariance import Covariance
from tweedie.solvers.newton import MOST_ITERATIONS
from tweedie_core.arrays import Floats
from tweedie_core.clusters import Clusters, Correlation, Response, Structure, add_sums
from tweedie_core.gram import Gram

STRUCTURES = {
    "independence": Structure.INDEPENDENCE,
    "exchangeable": Structure.EXCHANGEABLE,
    "ar1": Structure.AR1,
    "unstructured": Structure.UNSTRUCTURED,
}
_LEAST_EIGENVALUE = 0.01
_MOST_CORRELATION = 0.999


def _part_sums(
    part: tuple[Rows, Clusters], at: Point, correlation: Correlation, wanted: tuple[str, ...]
) -> dict[str, Any]:
    rows, clusters = part
    response = Response(rows.sample.total, rows.weight, rows.sample.offset)
    return clusters.estimating_sums(
        rows.matrix, response, at.coefficients, at.p, correlation, wanted
    )


def _largest(clusters: Clusters) -> int:
    return clusters.largest


@dataclass(frozen=True)
class GEEFit:
    mean: MeanFit  # its information is that under independence
    correlation: Any
    outside: Any  # the moment estimate if it had to be pulled into range, else None
    bread: Covariance
    meat: Floats


class _Equations:
    def __init__(
        self,
        objective: MeanObjective,
        clusters: Parts[Clusters],
        structure: Structure,
        span: int,
        start: Optimum,
    ) -> None:
        self.degrees = objective.degrees(start.hessian.inverse())
        self.objective, self.structure, self.portfolio = objective, structure, objective.portfolio
        self.parts = self.portfolio.rows.zip(clusters)
        self.largest = max(span, *clusters.collect(_largest))

    def sums(self, coefficients: Floats, value: Any, *wanted: str) -> dict[str, Any]:
        at, correlation = self.objective.at(coefficients), Correlation(self.structure, value)
        return add_sums(self.parts.collect(_part_sums, at, correlation, wanted))

    def estimate(self, sums: dict[str, Any]) -> Any:
        """Return the moment estimate of the correlation."""
        products, pairs = sums["moments"]
        rows, rank = self.portfolio.survey.rows, self.degrees
        lost = np.where((pairs > rank) & (rows > rank), rank, 0)
        lower = products * (rows - lost) / np.maximum(sums["square"] * (pairs - lost), 1e-300)
        if self.structure == Structure.UNSTRUCTURED:
            return lower + lower.T + np.eye(len(lower))
        return float(lower[0, 0])

    def admissible(self, value: Any) -> Any:
        """Pull a correlation toward independence until its matrix is safely positive definite."""
        if self.structure == Structure.UNSTRUCTURED:
            least, identity = np.linalg.eigvalsh(value)[0], np.eye(len(value))
            if least >= _LEAST_EIGENVALUE:
                return value
            return identity + (value - identity) * (1 - _LEAST_EIGENVALUE) / (1 - least)
        lowest = -_MOST_CORRELATION
        if self.structure == Structure.EXCHANGEABLE:
            lowest = -(1 - _LEAST_EIGENVALUE) / max(self.largest - 1, 1)
        return min(max(float(value), lowest), _MOST_CORRELATION)

    def is_weak(self, value: Any) -> bool:
        """Return whether the correlation changes the equations by less than about a tenth."""
        if self.structure == Structure.UNSTRUCTURED:
            return bool(np.abs(value).sum(axis=1).max() < 1.1)
        neighbours = 2 if self.structure == Structure.AR1 else self.largest - 1
        return bool(neighbours * abs(value) < 0.1)

    def solver(self, information: Floats) -> Cholesky:
        gram = self.objective.penalty.added_to(Gram(information, np.zeros(0)))
        try:
            return Cholesky.damped(gram, self.objective.free)
        except np.linalg.LinAlgError:
            raise DataError(_NO_ROOT) from None


_NO_ROOT = (
    "The estimating equations have no solution near the independence fit with this working "
    "correlation. Use a simpler one."
)


def solve(
    objective: MeanObjective,
    clusters: Parts[Clusters],
    structure: Structure,
    start: Optimum,
    span: int = 1,
) -> GEEFit:
    """Iterate Fisher scoring and the moment estimates from the independence fit.

    The root does not depend on the matrix used for scoring. It is the dearest sum, so it is kept
    for as long as the steps shrink quickly, and under a weak correlation the GLM's Hessian serves.
    The correlation is held to what is valid for the
    largest cluster, or for one of `span` rows.
    """
    check_size(*[objective.free.size] * 2)
    equations = _Equations(objective, clusters, structure, span, start)
    beta = start.coefficients + start.step
    estimate = equations.estimate(equations.sums(beta, 0.0, "moments"))
    value, tolerance = equations.admissible(estimate), tolerance_for(objective.portfolio) / 10
    scales = np.append(objective.reach, np.ones(np.size(value)))
    accelerator, before, converged = Anderson(scales), np.inf, False
    solver: Solver | None = start.hessian if equations.is_weak(value) else None
    iteration = 0
    while iteration < MOST_ITERATIONS and not converged:
        iteration += 1
        sums = equations.sums(beta, value, "moments", "score", *["information"] * (solver is None))
        if not np.isfinite(sums["square"] + sums["score"].sum()):
            raise DataError(_NO_ROOT)
        solver = solver or equations.solver(sums["information"])
        estimate = equations.estimate(sums)
        step = solver.solve(sums["score"] - objective.penalty.gradient(beta))
        step[start.diverging] = 0
        step = np.append(step, equations.admissible(estimate) - value)
        size = float(np.abs(step * scales).max())
        converged = size < tolerance or before <= size < 1e-8
        if size > 0.05:
            accelerator.forget()
        if size > 0.05 or (size > before and size > 1e-4):
            solver = None
        point = accelerator.next_point(np.append(beta, value), step / max(1, size))
        beta, before = point[: beta.size], size
        value = equations.admissible(point[beta.size :].reshape(np.shape(value)))

    sums = equations.sums(beta, value, "information", "meat")
    end = replace(
        start,
        coefficients=beta,
        step=0 * beta,
        sums=objective(beta),
        iterations=iteration,
        converged=converged,
        drift=0.0,
    )
    bread = equations.solver(sums["information"]).inverse()
    outside = None if np.array_equal(equations.admissible(estimate), estimate) else estimate
    return GEEFit(objective.finish(end), value, outside, bread, sums["meat"])


def correlation_notes(fit: GEEFit) -> list[str]:
    """Warn if the estimate had to be pulled into range."""
    if fit.outside is None:
        return []
    change = "" if np.ndim(fit.outside) else f" from {fit.outside:.4g} to {fit.correlation:.4g}"
    return [
        warn(
            "The estimated correlation lies outside the range in which its matrix is safely "
            f"positive definite, and was pulled inside{change}."
        )
    ]
