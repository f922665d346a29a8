"""The maximum-likelihood dispersion, given the means and the power."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tweedie.design.portfolio import Portfolio
from tweedie.design.rows import Claims, Rows
from tweedie.errors import DataError, PerfectFitError
from tweedie.estimation import passes
from tweedie.estimation.mean import MeanFit
from tweedie.estimation.modes import ModeScan
from tweedie.estimation.passes import Point
from tweedie.estimation.power import MULTIMODAL
from tweedie_core.arrays import Floats, logpdf

# Positions in a log-likelihood with its derivatives in s = log(phi) and p.
VALUE, S, P, SS, SP, PP = range(6)

_PERFECT_FIT = (
    "The model fits every row exactly, so the dispersion is zero and neither it nor p can be "
    "estimated. Use fewer terms, or more rows."
)


@dataclass(frozen=True)
class Dispersion:
    """The last point evaluated, and the step in log(phi) that remains."""

    log_phi: float
    step: float
    derivatives: Floats

    @property
    def phi(self) -> float:
        return float(np.exp(self.log_phi + self.step))

    @property
    def loglik(self) -> float:
        return float(self.derivatives[VALUE] + self.derivatives[S] * self.step / 2)


def zeros_likelihood(moments: Floats, p: float) -> Floats:
    """Return the log-likelihood of rows without a claim, with derivatives, at phi = 1.

    `moments` holds their sums of w mu^(2-p) log(mu)^k. The likelihood is minus the expected count.
    """
    if not moments[0]:
        return np.zeros(6)
    plain, first, second = moments / (2 - p)
    slope = plain / (2 - p) - first
    return np.array([-plain, plain, -slope, -plain, slope, -second - 2 * slope / (2 - p)])


def likelihood(
    portfolio: Portfolio, at: Point, zero_moments: Floats, joint: bool
) -> Callable[[float], Floats]:
    """Return the log-likelihood with its derivatives, as a function of log(phi)."""
    zeros = zeros_likelihood(zero_moments, at.p)

    def evaluate(log_phi: float) -> Floats:
        phi = float(np.exp(log_phi))
        return portfolio.claims.total(passes.claims_likelihood, at, phi, joint) + zeros / phi

    return evaluate


def first_guess(portfolio: Portfolio, at: Point, zero_moments: Floats, joint: bool) -> float:
    """Return log(phi) from the deviance. Refuse a perfect fit, whose phi tends to zero."""
    deviance = portfolio.claims.total(passes.claims_misfit, at)[0]
    deviance -= 2 * zeros_likelihood(zero_moments, at.p)[VALUE]
    weight = portfolio.coding.exposure[0]
    size = weight * (portfolio.survey.total / weight) ** (2 - at.p)
    saturated = portfolio.rank >= portfolio.survey.rows and not portfolio.is_penalised
    if not joint and (saturated or not deviance > 1e-19 * size):
        raise PerfectFitError(_PERFECT_FIT)
    return float(np.log((deviance + joint * size) / portfolio.survey.claim_rows))


def maximise(evaluate: Callable[[float], Floats], start: float, tolerance: float) -> Dispersion:
    """Find the maximum next to `start`, by Newton's method inside a bracket.

    The step is exact for -a / phi - b log(phi), which is the joint likelihood (Jørgensen and de
    Souza 1994, equation 19) and very nearly the marginal one.
    """
    log_phi, low, high, reach = start, -np.inf, np.inf, 0.5
    for _ in range(200):
        derivatives = evaluate(log_phi)
        score, curvature = derivatives[S], derivatives[SS]
        if not np.isfinite(score) or abs(log_phi - start) > 150:
            break
        low, high = (log_phi, high) if score > 0 else (low, log_phi)
        if curvature < 0 and score < -curvature:
            step = -float(np.log1p(score / curvature))
            if abs(step) <= tolerance:
                return Dispersion(log_phi, step, derivatives)
        else:
            step, reach = float(np.copysign(reach, score)), min(2 * reach, 20)
        if high - low < 1e-13 * max(1, abs(log_phi)):
            return Dispersion(log_phi, 0.0, derivatives)
        log_phi += min(max(step, -30), 30)
        if not low < log_phi < high:
            log_phi = (low + high) / 2
    raise PerfectFitError(_PERFECT_FIT)


def highest(
    portfolio: Portfolio, at: Point, zero_moments: Floats, joint: bool, found: Dispersion
) -> Dispersion:
    """Near the Poisson law the marginal likelihood has many maxima in phi. There, look around the
    one found for a higher."""
    if joint or at.p >= MULTIMODAL:
        return found
    evaluate = likelihood(portfolio, at, zero_moments, joint)
    maxima = ModeScan.of(portfolio, at, zero_moments).maxima(at.p, found.log_phi)
    others = (maximise(evaluate, start, 1e-7) for _, start in maxima)
    return max([found, *others], key=lambda each: each.loglik)


def _poisson_loglik(claims: Claims, at: Point) -> float:
    whole = np.rint(claims.total)
    if (np.abs(claims.total - whole) > 1e-9 * whole).any():
        raise DataError(
            "At p = 1 only whole numbers have a likelihood, so these amounts have no phi, loglik "
            "or aic. The coefficients and their errors stand, as those of the over-dispersed "
            "Poisson model. For a likelihood, use a power above 1."
        )
    expected = claims.weight * at.mean(claims)
    return float(logpdf(whole, expected, 1, 1, threads=claims.threads).sum())


def _log_weights(rows: Rows) -> float:
    return float(np.log(rows.sample.weight).sum())


def estimate(portfolio: Portfolio, fit: MeanFit, joint: bool) -> tuple[float, float]:
    """Return the maximum-likelihood phi and the log-likelihood there."""
    at, rows = fit.point, portfolio.survey.rows
    if at.p == 1:
        return 1.0, portfolio.claims.total(_poisson_loglik, at) - float(fit.zero_moments[0])
    start = first_guess(portfolio, at, fit.zero_moments, joint)
    if at.p == 0:
        phi = fit.deviance / rows
        return phi, (portfolio.rows.total(_log_weights) - rows * np.log(2 * np.pi * np.e * phi)) / 2
    evaluate = likelihood(portfolio, at, fit.zero_moments, joint)
    best = highest(portfolio, at, fit.zero_moments, joint, maximise(evaluate, start, 1e-7))
    return best.phi, best.loglik
