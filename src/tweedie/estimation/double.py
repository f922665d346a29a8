"""The double GLM's likelihood and its maximum (Delong, Lindholm and Wüthrich 2021, section 3.2).

The mean's and the dispersion's coefficients are orthogonal, so each takes its own Newton step,
as in the paper's (3.25) and (3.26), both from the same pass over the rows.
"""

from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from tweedie.design.portfolio import Portfolio
from tweedie.design.rows import Claims, Rows
from tweedie.errors import DataError
from tweedie.estimation import dispersion, passes, power
from tweedie.estimation.dispersion import PP, SP, SS, VALUE, P, S, zeros_likelihood
from tweedie.estimation.mean import MeanObjective, settling_for, tolerance_for
from tweedie.estimation.penalties import penalty_of
from tweedie.estimation.shape import power_from_shape
from tweedie.estimation.variance_components import Shrunk, describe
from tweedie.frames.parts import Parts
from tweedie.solvers import newton
from tweedie.solvers.anderson import Anderson
from tweedie.solvers.cholesky import Solver
from tweedie.solvers.covariance import Covariance
from tweedie.solvers.newton import Step
from tweedie.solvers.penalty import Penalty, Term
from tweedie.solvers.reml import WorkingModel, tune
from tweedie.solvers.tuning import Tuning
from tweedie_core.arrays import Floats, logpdf_derivatives, total_deviance
from tweedie_core.derivatives import mean_derivatives
from tweedie_core.gram import Gram

_MOST_ROUNDS = 300


@dataclass(frozen=True)
class _Sums:
    """The log-likelihood's jet in (log phi, p), its score in the two sets of coefficients, their
    information, and the derivative in p of the dispersion's score. `squares` are the sums of the
    rows' squared scores of the two."""

    likelihood: Floats
    score: Floats
    mean: Gram
    dispersion: Gram
    cross: Floats
    squares: Floats

    def __add__(self, other: "_Sums") -> "_Sums":
        return _Sums(*(getattr(self, f.name) + getattr(other, f.name) for f in fields(self)))


def _zeros_sums(
    pair: tuple[Rows, Rows], beta: Floats, gamma: Floats, p: float, expected: bool
) -> _Sums:
    """Each row's log-likelihood is minus its expected count, w mu^(2-p) / (phi (2 - p))."""
    (x, z), threads, gap = (rows.zeros for rows in pair), pair[0].threads, 2 - p
    log_phi, eta = z.matrix.predictor(gamma, None, threads), np.empty(x.matrix.rows)
    mean = x.matrix.sums(
        threads, coefficients=beta, offset=x.offset, a=x.weight, alpha=gap, log_factor=log_phi,
        factor_rate=-1, curvature_u=1 if expected else gap, predictor=eta,
    )  # fmt: skip
    inverse = 1 / gap if gap > 0 else 0  # from p = 2 on there are no such rows
    spread = z.matrix.sums(
        threads, with_tilt=True, coefficients=gamma, a=x.weight, alpha=-1, log_factor=eta,
        factor_rate=gap, curvature_u=inverse,
    )  # fmt: skip
    score = np.concatenate([-mean.gradient, spread.gradient * inverse])
    cross = (spread.gradient * inverse - spread.tilt) * inverse
    return _Sums(
        zeros_likelihood(spread.moments, p),
        score,
        mean.matrix,
        spread.matrix,
        cross,
        np.array([mean.square, spread.square * inverse**2]),
    )


def _claims_sums(
    pair: tuple[Rows, Rows],
    beta: Floats,
    gamma: Floats,
    p: float,
    joint: bool,
    expected: bool,
    safe: bool,
) -> _Sums:
    (x, z), threads, rate = (rows.claims for rows in pair), pair[0].threads, pair[0].claims.rate
    mu = np.exp(np.clip(x.matrix.predictor(beta, x.offset, threads), -600, 600))
    phi = np.exp(np.clip(z.matrix.predictor(gamma, None, threads), -600, 600)) / x.weight
    jet = logpdf_derivatives(rate, mu, phi, p, n=x.counts if joint else None, threads=threads)
    own = mean_derivatives(rate, mu, 1 / phi, p, threads=threads)
    mean = x.matrix.products(own.score, own.expected if expected or safe else own.observed, threads)
    spread = z.matrix.products(jet[S], np.abs(jet[SS]) if safe else -jet[SS], threads)
    cross = z.matrix.products(jet[SP], None, threads).gradient
    score = np.concatenate([mean.gradient, spread.gradient])
    squares = np.array([own.score @ own.score, jet[S] @ jet[S]])
    return _Sums(jet.sum(axis=1), score, mean.matrix, spread.matrix, cross, squares)


def _part_sums(
    pair: tuple[Rows, Rows],
    beta: Floats,
    gamma: Floats,
    p: float,
    joint: bool,
    expected: bool,
    safe: bool,
) -> _Sums:
    with np.errstate(all="ignore"):  # a trial step may overflow
        claims = _claims_sums(pair, beta, gamma, p, joint, expected, safe)
        return claims + _zeros_sums(pair, beta, gamma, p, expected or safe)


def _expected_counts(pair: tuple[Rows, Rows], beta: Floats, gamma: Floats, p: float) -> Gram:
    """Return the dispersion's design weighted by w mu^(2-p) / phi."""
    x, z, threads = pair[0], pair[1].matrix, pair[0].threads
    eta = x.matrix.predictor(beta, x.sample.offset, threads)
    loss: dict[str, Any] = {
        "a": x.weight,
        "alpha": -1,
        "log_factor": eta,
        "factor_rate": 2 - p,
        "curvature_u": 1,
    }
    return z.sums(threads, coefficients=gamma, **loss).matrix


def _severity_deviance(claims: Claims, log_size: Floats) -> float:
    assert claims.counts is not None
    size = np.exp(claims.matrix.predictor(log_size, None, claims.threads))
    return total_deviance(claims.total / claims.counts, size, 2, claims.counts, claims.threads)


class Part(NamedTuple):
    coefficients: Floats
    covariance: Covariance
    terms: dict[Term, Shrunk]
    scale: float  # the pooled one


@dataclass(frozen=True)
class _Penalised:
    """The sums at a point, and minus the penalised log-likelihood with its derivatives."""

    plain: _Sums
    objective: float
    gradient: Floats

    @property
    def magnitude(self) -> float:
        return 10 * float(abs(self.objective) + abs(self.plain.likelihood[SS]))

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.objective + self.gradient.sum()))


@dataclass(frozen=True)
class DoubleObjective:
    """A point holds the mean's coefficients, then the dispersion's."""

    portfolios: tuple[Portfolio, Portfolio]
    penalties: tuple[Penalty, ...]
    p: float
    joint: bool

    @property
    def reach(self) -> Floats:
        return np.concatenate([portfolio.reach for portfolio in self.portfolios])

    @property
    def pairs(self) -> Parts[tuple[Rows, Rows]]:
        return self.portfolios[0].rows.zip(self.portfolios[1].rows)

    def split(self, point: Floats) -> list[Floats]:
        return np.split(point, [self.portfolios[0].coding.free.size])

    def plain(self, point: Floats, expected: bool = False, safe: bool = False) -> _Sums:
        return self.pairs.total(_part_sums, *self.split(point), self.p, self.joint, expected, safe)

    def __call__(self, coefficients: Floats, *, like: Any = None) -> _Penalised:
        return self._penalised(coefficients, self.plain(coefficients))

    def _penalised(self, point: Floats, sums: _Sums) -> _Penalised:
        penalties, parts = self.penalties, self.split(point)
        return _Penalised(
            sums,
            float(sum(map(Penalty.value, penalties, parts)) - sums.likelihood[VALUE]),
            np.concatenate(list(map(Penalty.gradient, penalties, parts))) - sums.score,
        )

    def step(self, coefficients: Floats, sums: _Penalised) -> Step:
        def steps(own: _Sums, damped: bool) -> list[tuple[Floats, float, Solver]]:
            frees = (portfolio.coding.free for portfolio in self.portfolios)
            given = (
                (own.mean, own.dispersion),
                frees,
                self.split(sums.gradient),
                self.split(coefficients),
            )
            return list(map(partial(Penalty.step, damped=damped), self.penalties, *given))

        try:
            found = steps(sums.plain, False)
        except np.linalg.LinAlgError:
            try:
                found = steps(self.plain(coefficients, safe=True), True)
            except np.linalg.LinAlgError:
                raise DataError(
                    "The dispersion of some rows runs to 0 or infinity. Use fewer dispersion terms."
                ) from None
        changes, squares, solvers = zip(*found, strict=True)
        change, decrement = np.concatenate(changes), abs(sum(squares))
        # In standard errors of an average row, so that it means the same at any dispersion.
        size = float(np.sqrt(decrement / self.portfolios[0].survey.claim_rows))
        return Step(change, solvers, decrement, size)

    def feasible(self, coefficients: Floats) -> Floats:
        return np.concatenate(list(map(Penalty.feasible, self.penalties, self.split(coefficients))))

    def is_unbounded(self, step: Floats) -> bool:
        """A direction that moves no row with a claim can only be driving their number to zero."""
        moves = map(_claims_reach, self.portfolios, self.split(step))
        return max(moves) < 1e-6

    def working_models(self, point: Floats, sums: _Sums) -> list[WorkingModel]:
        grams, frees = (sums.mean, sums.dispersion), (x.coding.free for x in self.portfolios)
        given = self.penalties, grams, self.split(-sums.score), self.split(point), frees
        return list(map(WorkingModel, *given))

    def scale(self, part: int, sums: _Sums, _inverse: object, shrinkage: float) -> float:
        """Return a part's pooled scale, which is 1 if the likelihood is right."""
        portfolio, gram = self.portfolios[part], (sums.mean, sums.dispersion)[part]
        degrees = portfolio.rank - shrinkage
        left = max(1 - degrees / portfolio.survey.claim_rows, 0.05)
        return float(sums.squares[part] / gram.left[0, 0] / left)

    def tuned(
        self, coefficients: Floats, sums: _Penalised, tuning: Tuning
    ) -> tuple[Self, _Penalised]:
        safe = self.plain(coefficients, safe=True)
        penalties = tuple(
            tune(model, partial(self.scale, k, safe), tuning, k)
            if model.penalty.is_estimated
            else model.penalty
            for k, model in enumerate(self.working_models(coefficients, safe))
        )
        objective = replace(self, penalties=penalties)
        return objective, objective._penalised(coefficients, sums.plain)


def _claims_reach(portfolio: Portfolio, step: Floats) -> float:
    return max(portfolio.claims.collect(passes.claims_reach, step))


class DoubleFit:
    """The search over p, each fit of which starts from the last."""

    optimum: newton.Optimum[DoubleObjective]

    def __init__(
        self, mean: Portfolio, spread: Portfolio, p: float, joint: bool, start: Floats | None
    ) -> None:
        """Start from a rough fit with one dispersion, itself from any `start`."""
        objective, self.tolerance = MeanObjective(mean, p), tolerance_for(mean)
        # A ridge is weighed by that fit's dispersion, which must then not depend on a start.
        rough = objective.minimise(
            None if mean.is_penalised or spread.is_penalised else start, 0.02
        )
        given = mean, objective.at(rough.coefficients), rough.sums.moments, joint
        likelihood = dispersion.likelihood(*given)
        phi = dispersion.maximise(likelihood, dispersion.first_guess(*given), 0.05).phi
        level = np.log(phi) * spread.constant * spread.coding.free
        self.point = np.concatenate([rough.coefficients + rough.step, level])
        # The ridge of the GLM, in units of this likelihood.
        unit = objective.mean_rate ** (2 - p) / phi
        penalties = replace(rough.objective.penalty, factor=unit), penalty_of(spread) * unit
        self.objective = DoubleObjective((mean, spread), penalties, p, joint)
        self.tuned_at = np.inf  # the power at which the weights last settled
        self.tangent = np.zeros_like(self.point)

    @property
    def p(self) -> float:
        return self.objective.p

    @property
    def penalties(self) -> tuple[Penalty, ...]:
        return self.objective.penalties

    def _move(self, point: Floats, p: float) -> None:
        self.point, self.objective = self.objective.feasible(point), replace(self.objective, p=p)

    def _minimise(self, tolerance: float, tuning: Tuning | None = None) -> None:
        self.optimum = optimum = newton.minimise(
            self.objective,
            self.point,
            max(tolerance, self.tolerance / 10),
            tuning=tuning,
            accelerator=Anderson(self.objective.reach),
            iterations=_MOST_ROUNDS,
        )
        self.objective = optimum.objective
        self.point = self.objective.feasible(optimum.coefficients + optimum.step)

    def maximise(self, tolerance: float = 0.0) -> None:
        """Fit the coefficients and any weights, no more finely than `tolerance` asks."""
        settling = settling_for(self.objective.portfolios[0])
        if any(x.is_estimated for x in self.penalties) and abs(self.p - self.tuned_at) > settling:
            self._minimise(max(tolerance, 0.05))
            self._minimise(tolerance, Tuning(settling))
            self.tuned_at = np.inf if self.optimum.tuning else self.p
        else:
            self._minimise(tolerance)

    def slope(self, p: float, looseness: float) -> power.Slope:
        """Return the profile likelihood's derivatives. The mean is orthogonal to p, and the
        curvature leaves it out, as Jørgensen and de Souza (1994, section 4) do."""
        if p != self.p:
            self._move(self.point + (p - self.p) * self.tangent, p)
        self.maximise(looseness)
        optimum, split = self.optimum, self.objective.split
        cross, likelihood = optimum.sums.plain.cross, optimum.sums.plain.likelihood
        self.tangent[-cross.size :] = tangent = optimum.hessian[1].solve(cross)
        score = likelihood[P] + cross @ split(optimum.step)[1]
        exact = looseness <= self.tolerance or not optimum.converged
        blur = 0.0 if exact else max(optimum.size, 1e-5)
        return power.Slope(float(score), float(likelihood[PP] + cross @ tangent), blur)

    def power_from_one_fit(self) -> power.Power:
        """Apply theorem 3.6: with equal designs, the fit at one p gives that at every other."""
        self.maximise()
        beta, gamma = self.objective.split(self.point)
        constant = self.objective.portfolios[0].constant
        log_size = gamma + (self.p - 1) * beta + np.log(2 - self.p) * constant  # theorem 3.8
        claims = self.objective.portfolios[0].claims
        found = power_from_shape(claims, claims.total(_severity_deviance, log_size))
        gamma = log_size - (found.p - 1) * beta - np.log(2 - found.p) * constant
        self._move(np.concatenate([beta, gamma]), found.p)
        self.maximise()
        return found

    def finish(self) -> tuple[list[Part], float, float]:
        """Return each part with its covariance (3.27), the log-likelihood, and the effective number
        of coefficients."""
        objective, point = self.objective, self.point
        sums = objective.plain(point, expected=True)
        spread = sums.dispersion  # observed, as the marginal likelihood has no closed form
        if objective.joint:
            spread = objective.pairs.total(_expected_counts, *objective.split(point), self.p)
            spread *= 1 / ((self.p - 1) * (2 - self.p))
        elif not self.optimum.converged:
            spread = objective.plain(point, safe=True).dispersion
        sums, parts, degrees = replace(sums, dispersion=spread), [], 0.0
        for k, model in enumerate(objective.working_models(point, sums)):
            (_, gram, _, own, free), portfolio = model, objective.portfolios[k]
            inverse, by_column = model.penalty.inverse(gram, free, own)
            degrees += portfolio.rank - (free - by_column).sum()
            scale, terms = float(sums.squares[k] / gram.left[0, 0]), {}
            if model.penalty.weights:
                scale = objective.scale(k, sums, inverse, model.penalty.shrinkage(inverse))
                terms = describe(
                    portfolio, model, inverse, own, by_column, scale, -1 if k else 2 - self.p
                )
            parts.append(Part(own, inverse, terms, scale))
        return parts, float(sums.likelihood[VALUE]), float(degrees)
