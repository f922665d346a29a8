"""The double GLM's likelihood and its maximum (Delong, Lindholm and Wüthrich 2021, section 3.2).

The mean's and the dispersion's coefficients are orthogonal, so each takes its own Newton step,
as in the paper's (3.25) and (3.26), both from the same pass over the rows.
"""

from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from tweedie.design.portfolio import Portfolio
from tweedie.design.rows import Claims, Rows
from tweedie.errors import DataError
from tweedie.estimation import dispersion, power
from tweedie.estimation.dispersion import PP, SP, SS, VALUE, P, S, zeros_likelihood
from tweedie.estimation.mean import MeanObjective, settling_for, tolerance_for
from tweedie.estimation.penalties import penalty_of
from tweedie.estimation.shape import power_from_shape
from tweedie.estimation.variance_components import Shrunk, describe
from tweedie.solvers.anderson import Anderson
from tweedie.solvers.cholesky import Covariance, Solver
from tweedie.solvers.penalty import Penalty, Term
from tweedie.solvers.reml import WorkingModel, tune
from tweedie_core.arrays import Floats, logpdf_derivatives, total_deviance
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
    u, ratio = mu ** (2 - p) / phi, rate / mu
    curvature = u if expected or safe else u * (2 - p + (p - 1) * ratio)
    mean = x.matrix.products(u * (ratio - 1), curvature, threads)
    spread = z.matrix.products(jet[S], np.abs(jet[SS]) if safe else -jet[SS], threads)
    cross = z.matrix.products(jet[SP], None, threads).gradient
    score = np.concatenate([mean.gradient, spread.gradient])
    squares = np.array([np.sum((u * (ratio - 1)) ** 2), np.sum(jet[S] ** 2)])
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


class DoubleFit:
    """The state of the search. `point` holds the mean's coefficients, then the dispersion's."""

    sums: _Sums
    solvers: tuple[Solver, ...]
    step: Floats
    size: float

    def __init__(
        self, mean: Portfolio, spread: Portfolio, p: float, joint: bool, start: Floats | None
    ) -> None:
        """Start from a rough fit with one dispersion, itself from any `start`."""
        self.portfolios, self.pairs = (mean, spread), mean.rows.zip(spread.rows)
        self.p, self.joint, self.tolerance = p, joint, tolerance_for(mean)
        self.split, self.converged = mean.coding.free.size, True
        objective = MeanObjective(mean, p)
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
        self.penalties = replace(rough.penalty, factor=unit), penalty_of(spread) * unit
        self.tuned_at = np.inf  # the power at which the weights last settled
        self.reach = np.concatenate([mean.reach, spread.reach])
        self.tangent = np.zeros_like(self.point)

    def _evaluate(self, point: Floats, expected: bool = False, safe: bool = False) -> _Sums:
        sums = self._plain(point, expected, safe)
        on_mean, on_spread = self.penalties
        return _Sums(
            sums.likelihood,
            sums.score - self._pull(point),
            on_mean.added_to(sums.mean),
            on_spread.added_to(sums.dispersion),
            sums.cross,
            sums.squares,
        )

    def _pull(self, point: Floats) -> Floats:
        parts = np.split(point, [self.split])
        return np.concatenate(list(map(Penalty.gradient, self.penalties, parts)))

    def _height(self, point: Floats, sums: _Sums) -> float:
        parts = np.split(point, [self.split])
        height = float(sums.likelihood[VALUE] - sum(map(Penalty.value, self.penalties, parts)))
        return height if np.isfinite(height + sums.score.sum()) else -np.inf

    def _find_step(self) -> None:
        def steps(sums: _Sums, damped: bool) -> list[tuple[Floats, Solver]]:
            models = self._working_models(self.point, [sums.mean, sums.dispersion], self.sums)
            return [m.penalty.step(m.given[0], m.given[3], *m.given[1:3], damped) for m in models]

        try:
            found = steps(self.sums, False)
        except np.linalg.LinAlgError:
            try:
                found = steps(self._evaluate(self.point, safe=True), True)
            except np.linalg.LinAlgError:
                raise DataError(
                    "The dispersion of some rows runs to 0 or infinity. Use fewer dispersion terms."
                ) from None
        self.step, self.solvers = np.concatenate([x for x, _ in found]), tuple(x for _, x in found)
        # In standard errors of an average row, so that it means the same at any dispersion.
        rows = self.portfolios[0].survey.claim_rows
        self.size = float(np.sqrt(abs(self.sums.score @ self.step) / rows))

    def _advance(self, accelerator: Anderson) -> bool:
        moves = float(np.abs(self.step * self.reach).max())
        if moves > 0.3:
            accelerator.forget()
        floor = self._height(self.point, self.sums)
        floor -= 1e-12 * (abs(floor) + abs(self.sums.likelihood[SS]))
        trial = self._feasible(accelerator.next_point(self.point, self.step))
        for _ in range(40):
            sums = self._evaluate(trial)
            if self._height(trial, sums) >= floor:
                self.point, self.sums = trial, sums
                return True
            plain = len(accelerator.history) <= 1
            trial = (self.point + trial) / 2 if plain else self.point + self.step
            accelerator.forget()
        return False

    def _feasible(self, point: Floats) -> Floats:
        return np.concatenate(
            list(map(Penalty.feasible, self.penalties, np.split(point, [self.split])))
        )

    def _working_models(self, point: Floats, grams: list[Gram], sums: _Sums) -> list[WorkingModel]:
        given = zip(
            self.penalties,
            grams,
            np.split(-sums.score, [self.split]),
            np.split(point, [self.split]),
            self.portfolios,
            strict=True,
        )
        return [WorkingModel(*each[:4], each[4].coding.free) for each in given]

    def _scale(self, part: int, sums: _Sums, inverse: Covariance) -> float:
        """Return a part's pooled scale, which is 1 if the likelihood is right."""
        portfolio, gram = self.portfolios[part], (sums.mean, sums.dispersion)[part]
        degrees = portfolio.rank - self.penalties[part].shrinkage(inverse)
        left = max(1 - degrees / portfolio.survey.claim_rows, 0.05)
        return float(sums.squares[part] / gram.left[0, 0] / left)

    def _plain(self, point: Floats, expected: bool = False, safe: bool = False) -> _Sums:
        beta, gamma = np.split(point, [self.split])
        return self.pairs.total(_part_sums, beta, gamma, self.p, self.joint, expected, safe)

    def _tune(self) -> None:
        sums = self._plain(self.point, safe=True)
        mean, spread = (
            tune(model, partial(self._scale, k, sums)) if model.blocks else model.penalty
            for k, model in enumerate(
                self._working_models(self.point, [sums.mean, sums.dispersion], sums)
            )
        )
        self.penalties = mean, spread

    def climb(self, tolerance: float = 0.0) -> None:
        """Maximise over the coefficients, no more finely than `tolerance` asks. The penalties'
        weights are chosen between steps, until those are small."""
        settling = settling_for(self.portfolios[0])
        if any(x.is_estimated for x in self.penalties) and abs(self.p - self.tuned_at) > settling:
            self._climb(max(tolerance, 0.05))
            for turn in range(_MOST_ROUNDS):
                self._tune()
                self.sums = self._evaluate(self.point)
                self._find_step()
                if self.size < settling * 2 ** max(turn / 3 - 10, 0):
                    self.tuned_at = self.p
                if (
                    self.tuned_at == self.p
                    or self.size < tolerance
                    or not self._advance(Anderson(self.reach))
                ):
                    break
        self._climb(tolerance)

    def _climb(self, tolerance: float) -> None:
        tolerance, accelerator = max(tolerance, self.tolerance / 10), Anderson(self.reach)
        self.sums, best, since = self._evaluate(self.point), np.inf, 0
        for _ in range(_MOST_ROUNDS):
            self._find_step()
            best, since = (self.size, 0) if self.size < best / 2 else (best, since + 1)
            settled = self.size < tolerance or (self.size < 1e-7 and since > 3)
            moves = np.abs(self.step * self.reach).max()
            self.converged = settled and (moves < 1e3 * tolerance or since > 3 or self.size < 1e-7)
            if self.converged or not self._advance(accelerator):
                return
        self._find_step()

    def slope(self, p: float, looseness: float) -> power.Slope:
        """Return the profile likelihood's derivatives. The mean is orthogonal to p, and the
        curvature leaves it out, as Jørgensen and de Souza (1994, section 4) do."""
        if p != self.p:
            self.point, self.p = (
                self._feasible(self.point + self.step + (p - self.p) * self.tangent),
                p,
            )
        self.climb(looseness)
        cross, likelihood = self.sums.cross, self.sums.likelihood
        self.tangent[self.split :] = self.solvers[1].solve(cross)
        score = likelihood[P] + cross @ self.step[self.split :]
        curvature = likelihood[PP] + cross @ self.tangent[self.split :]
        exact = looseness <= self.tolerance or not self.converged
        return power.Slope(float(score), float(curvature), 0.0 if exact else max(self.size, 1e-5))

    def power_from_one_fit(self) -> power.Power:
        """Apply theorem 3.6: with equal designs, the fit at one p gives that at every other."""
        self.climb()
        beta, gamma = np.split(self.point + self.step, [self.split])
        constant = self.portfolios[0].constant
        log_size = gamma + (self.p - 1) * beta + np.log(2 - self.p) * constant  # theorem 3.8
        claims = self.portfolios[0].claims
        found = power_from_shape(claims, claims.total(_severity_deviance, log_size))
        gamma = log_size - (found.p - 1) * beta - np.log(2 - found.p) * constant
        self.point, self.p = np.concatenate([beta, gamma]), found.p
        self.climb()
        return found

    def finish(self) -> tuple[list[Part], float, float]:
        """Return each part with its covariance (3.27), the log-likelihood, and the effective number
        of coefficients."""
        point = self.point + self.step * self.converged
        sums = self._plain(point, expected=True)
        spread = sums.dispersion  # observed, as the marginal likelihood has no closed form
        if self.joint:
            spread = self.pairs.total(_expected_counts, *np.split(point, [self.split]), self.p)
            spread *= 1 / ((self.p - 1) * (2 - self.p))
        elif not self.converged:
            spread = self._plain(point, safe=True).dispersion
        parts, degrees = [], 0.0
        for k, model in enumerate(self._working_models(point, [sums.mean, spread], sums)):
            (gram, _, own, free), portfolio = model.given, self.portfolios[k]
            inverse, by_column = model.penalty.inverse(model.penalty.added_to(gram), free, own)
            degrees += portfolio.rank - (free - by_column).sum()
            scale, terms = float(sums.squares[k] / gram.left[0, 0]), {}
            if model.penalty.weights:
                scale = self._scale(k, replace(sums, dispersion=spread), inverse)
                terms = describe(
                    portfolio, model, inverse, own, by_column, scale, -1 if k else 2 - self.p
                )
            parts.append(Part(own, inverse, terms, scale))
        return parts, float(sums.likelihood[VALUE]), float(degrees)
