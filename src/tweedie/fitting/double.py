"""The double GLM's likelihood and its maximum (Delong, Lindholm and Wüthrich 2021, section 3.2).

The mean's and the dispersion's coefficients are orthogonal, so each takes its own Newton step,
as in the paper's (3.25) and (3.26), both from the same pass over the rows.
"""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from tweedie.design.portfolio import Portfolio
from tweedie.design.rows import Claims, Rows
from tweedie.errors import DataError
from tweedie.fitting import dispersion, power
from tweedie.fitting.anderson import Anderson
from tweedie.fitting.dispersion import PP, SP, SS, VALUE, P, S, zeros_likelihood
from tweedie.fitting.linear import Cholesky, Covariance
from tweedie.fitting.mean import MeanObjective, tolerance_for
from tweedie.fitting.penalty import Penalty
from tweedie.fitting.shape import power_from_shape
from tweedie_core.arrays import Floats, logpdf_derivatives, total_deviance
from tweedie_core.gram import Gram

_MOST_ROUNDS = 300


@dataclass(frozen=True)
class _Sums:
    """The log-likelihood's jet in (log phi, p), its score in the two sets of coefficients, their
    information, and the derivative in p of the dispersion's score. `square` is the sum of the rows'
    squared scores of the mean."""

    likelihood: Floats
    score: Floats
    mean: Gram
    dispersion: Gram
    cross: Floats
    square: float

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
        zeros_likelihood(spread.moments, p), score, mean.matrix, spread.matrix, cross, mean.square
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
    square = float(np.sum((u * (ratio - 1)) ** 2))
    return _Sums(jet.sum(axis=1), score, mean.matrix, spread.matrix, cross, square)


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


class DoubleFit:
    """The state of the search. `point` holds the mean's coefficients, then the dispersion's."""

    sums: _Sums
    solvers: tuple[Cholesky, Cholesky]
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
        rough = objective.minimise(None if mean.ridge or spread.ridge else start, 0.02)
        given = mean, objective.at(rough.coefficients), rough.sums.moments, joint
        likelihood = dispersion.likelihood(*given)
        phi = dispersion.maximise(likelihood, dispersion.first_guess(*given), 0.05).phi
        level = np.log(phi) * spread.constant * spread.coding.free
        self.point = np.concatenate([rough.coefficients + rough.step, level])
        # The ridge of the GLM, in units of this likelihood.
        unit = objective.mean_rate ** (2 - p) / phi
        self.penalties = Penalty.of(mean) * unit, Penalty.of(spread) * unit
        self.reach = np.concatenate([mean.reach, spread.reach])
        self.tangent = np.zeros_like(self.point)

    def _evaluate(self, point: Floats, expected: bool = False, safe: bool = False) -> _Sums:
        beta, gamma = np.split(point, [self.split])
        sums = self.pairs.total(_part_sums, beta, gamma, self.p, self.joint, expected, safe)
        on_mean, on_spread = self.penalties
        return _Sums(
            sums.likelihood,
            sums.score - self._pull(point),
            on_mean.added_to(sums.mean),
            on_spread.added_to(sums.dispersion),
            sums.cross,
            sums.square,
        )

    def _pull(self, point: Floats) -> Floats:
        parts = np.split(point, [self.split])
        return np.concatenate(list(map(Penalty.gradient, self.penalties, parts)))

    def _height(self, point: Floats, sums: _Sums) -> float:
        height = float(sums.likelihood[VALUE] - self._pull(point) @ point / 2)
        return height if np.isfinite(height + sums.score.sum()) else -np.inf

    def _find_step(self) -> None:
        mean, spread = (portfolio.coding.free for portfolio in self.portfolios)
        try:
            self.solvers = Cholesky(self.sums.mean, mean), Cholesky(self.sums.dispersion, spread)
        except np.linalg.LinAlgError:
            safe = self._evaluate(self.point, safe=True)
            try:
                self.solvers = (
                    Cholesky.damped(safe.mean, mean),
                    Cholesky.damped(safe.dispersion, spread),
                )
            except np.linalg.LinAlgError:
                raise DataError(
                    "The dispersion of some rows runs to 0 or infinity. Use fewer dispersion terms."
                ) from None
        scores = np.split(self.sums.score, [self.split])
        self.step = np.concatenate([s.solve(g) for s, g in zip(self.solvers, scores, strict=True)])
        # In standard errors of an average row, so that it means the same at any dispersion.
        rows = self.portfolios[0].survey.claim_rows
        self.size = float(np.sqrt(abs(self.sums.score @ self.step) / rows))

    def _advance(self, accelerator: Anderson) -> bool:
        moves = float(np.abs(self.step * self.reach).max())
        if moves > 0.3:
            accelerator.forget()
        floor = self._height(self.point, self.sums)
        floor -= 1e-12 * (abs(floor) + abs(self.sums.likelihood[SS]))
        trial = accelerator.next_point(self.point, self.step)
        for _ in range(40):
            sums = self._evaluate(trial)
            if self._height(trial, sums) >= floor:
                self.point, self.sums = trial, sums
                return True
            plain = len(accelerator.history) <= 1
            trial = (self.point + trial) / 2 if plain else self.point + self.step
            accelerator.forget()
        return False

    def climb(self, tolerance: float = 0.0) -> None:
        """Maximise over the coefficients, no more finely than `tolerance` asks."""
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
            self.point, self.p = self.point + self.step + (p - self.p) * self.tangent, p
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

    def finish(self) -> tuple[list[tuple[Floats, Covariance]], float, float, float]:
        """Return each part's coefficients and covariance (3.27), the log-likelihood, the
        effective number of coefficients, and the mean's pooled scale."""
        point = self.point + self.step * self.converged
        sums, parts = self._evaluate(point, expected=True), np.split(point, [self.split])
        spread = sums.dispersion  # observed, as the marginal likelihood has no closed form
        if self.joint:
            spread = self.pairs.total(_expected_counts, *parts, self.p) * (
                1 / ((self.p - 1) * (2 - self.p))
            )
            spread = self.penalties[1].added_to(spread)
        elif not self.converged:
            spread = self._evaluate(point, safe=True).dispersion
        inverses = [
            Cholesky.damped(gram, portfolio.coding.free).inverse()
            for gram, portfolio in zip((sums.mean, spread), self.portfolios, strict=True)
        ]
        shrinkage = sum(map(Penalty.shrinkage, self.penalties, inverses))
        degrees = sum(portfolio.rank for portfolio in self.portfolios) - shrinkage
        ratio = sums.square / sums.mean.left[0, 0]
        return (
            list(zip(parts, inverses, strict=True)),
            float(sums.likelihood[VALUE]),
            degrees,
            ratio,
        )
