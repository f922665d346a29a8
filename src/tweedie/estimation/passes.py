"""What the GLM computes on one part of the rows. Every result adds across parts."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tweedie.design.rows import Claims, Rows, Subset
from tweedie.estimation.links import inverse_link
from tweedie_core.arrays import Floats, total_derivatives, total_deviance, unit_deviance
from tweedie_core.derivatives import mean_derivatives
from tweedie_core.gram import Gram
from tweedie_core.matrix import Sums


@dataclass(frozen=True)
class Point:
    """A value of the mean model's parameters."""

    coefficients: Floats
    p: float
    link_power: float = 0.0
    barrier: float = 0.0

    def mean(self, subset: Subset) -> Floats:
        eta = subset.matrix.predictor(self.coefficients, subset.offset, subset.threads)
        return inverse_link(eta, self.link_power)


@dataclass(frozen=True)
class MeanSums(Sums):
    """Half the deviance, less a constant. `moments` holds the sums of w mu^(2-p) log(mu)^k for
    k = 0, 1, 2, and `zeros_matrix` the matrix, over the rows without a claim."""

    zeros_matrix: Gram

    @classmethod
    def join(cls, zeros: Sums, claims: Sums) -> "MeanSums":
        return cls(
            zeros.objective + claims.objective,
            zeros.magnitude + claims.magnitude,
            zeros.moments,
            zeros.gradient + claims.gradient,
            zeros.tilt + claims.tilt,
            zeros.matrix + claims.matrix,
            zeros.square + claims.square,
            zeros.matrix,
        )


def _power_link_sums(subset: Subset, at: Point, expected: bool) -> Sums:
    p, weight, threads = at.p, subset.weight, subset.threads
    mean = np.where(weight > 0, at.mean(subset), 1.0)
    if p != 0:
        mean = np.where(mean > 0, mean, np.nan)
    with np.errstate(all="ignore"):  # a trial step may leave the link's range
        rate = subset.rate if isinstance(subset, Claims) else np.full_like(mean, at.barrier)
        mean = np.where(np.isfinite(mean), mean, np.nan)
        half_deviance = float(weight @ unit_deviance(rate, mean, p, threads=threads)) / 2
        own = mean_derivatives(rate, mean, weight, p, at.link_power, threads)
        gradient, curvature = -own.score, own.expected if expected else own.observed
        log_mean, size = np.log(np.abs(mean) + 1e-300), weight * mean ** (2 - p)
        moments, square = np.array([size @ log_mean**k for k in range(3)]), gradient @ gradient
    return replace(
        subset.matrix.products(gradient, curvature, threads),
        objective=half_deviance,
        magnitude=half_deviance + 1e-2 * moments[0],
        moments=moments,
        square=float(square),
        tilt=subset.matrix.products(gradient * log_mean, None, threads).gradient,
    )


def subset_sums(
    subset: Subset, at: Point, expected: bool, with_tilt: bool, with_matrix: bool = True
) -> Sums:
    if at.link_power != 0:
        return _power_link_sums(subset, at, expected)
    return subset.matrix.sums(
        subset.threads,
        with_matrix=with_matrix,
        with_tilt=with_tilt,
        coefficients=at.coefficients,
        offset=subset.offset,
        a=subset.weight,
        b=subset.total if isinstance(subset, Claims) else None,
        alpha=2 - at.p,
        beta=1 - at.p,
        curvature_u=1 if expected else 2 - at.p,
        curvature_v=0 if expected else at.p - 1,
    )


def mean_sums(rows: Rows, at: Point, expected: bool, with_tilt: bool) -> MeanSums:
    claims = subset_sums(rows.claims, at, expected, with_tilt)
    if not rows.zeros.matrix.rows:
        nothing = Gram(np.zeros(claims.matrix.left.shape), np.zeros(claims.matrix.tail.size))
        own: dict[str, Any] = {**vars(claims), "moments": np.zeros(3)}
        return MeanSums(**own, zeros_matrix=nothing)
    return MeanSums.join(subset_sums(rows.zeros, at, expected, with_tilt), claims)


@dataclass(frozen=True)
class Halves:
    """The sums of the rows without a claim, less their matrix, and those of the others."""

    zeros: Sums
    claims: Sums

    def __add__(self, other: "Halves") -> "Halves":
        return Halves(self.zeros + other.zeros, self.claims + other.claims)


def cheap_sums(rows: Rows, at: Point, with_tilt: bool, with_claims_matrix: bool) -> Halves:
    zeros = subset_sums(rows.zeros, at, False, with_tilt, with_matrix=False)
    return Halves(zeros, subset_sums(rows.claims, at, False, with_tilt, with_claims_matrix))


def claims_misfit(claims: Claims, at: Point) -> Floats:
    """Return the deviance and Pearson's statistic."""
    mean, weight = at.mean(claims), claims.weight
    residual = (claims.rate - mean) * mean ** (-at.p / 2)
    deviance = total_deviance(claims.rate, mean, at.p, weight, claims.threads)
    return np.array([deviance, (weight * residual).dot(residual)])


def fitted_total(rows: Rows, at: Point) -> float:
    if at.link_power != 0:
        return float(sum(np.nansum(x.weight * at.mean(x)) for x in (rows.zeros, rows.claims)))
    loss: dict[str, Any] = {"coefficients": at.coefficients, "alpha": 1, "with_gradient": False}
    return float(
        sum(
            x.matrix.sums(
                x.threads, with_matrix=False, offset=x.offset, a=x.weight, **loss
            ).moments[0]
            for x in (rows.zeros, rows.claims)
            if x.matrix.rows
        )
    )


def claims_likelihood(claims: Claims, at: Point, phi: float, joint: bool) -> Floats:
    """Return the log-likelihood, with its derivatives in log phi and p."""
    counts = claims.counts if joint else None
    return total_derivatives(
        claims.rate, at.mean(claims), np.array([phi]), at.p, counts, claims.weight, claims.threads
    )


def claims_reach(claims: Claims, step: Floats) -> float:
    """Return the most that a step moves the predictor of a row."""
    return float(np.abs(claims.matrix.predictor(step, None, claims.threads)).max(initial=0))


def smallest_rates(claims: Claims) -> Floats:
    return np.sort(claims.rate)[:3]


def least_squares(
    claims: Claims, exponent: float, link_power: float, level: float, pivot: float | None
) -> Sums:
    """Return the normal equations of the rates on the link's scale, weighted by a power of them.
    With a `pivot`, the fit is to pass through that rate, and far above the others."""
    rate, weight = claims.rate, claims.weight * (claims.rate / level) ** (exponent - 2 * link_power)
    if pivot is not None:
        rate, weight = np.where(rate == pivot, rate, 100 * level), np.where(rate == pivot, 1e6, 1)
    target = np.log(rate) if link_power == 0 else rate**link_power
    target = target if claims.offset is None else target - claims.offset
    return claims.matrix.products(weight * target, weight.astype(float), claims.threads)


def least_mean(rows: Rows, at: Point) -> float:
    return float(at.mean(rows.zeros)[rows.zeros.weight > 0].min(initial=np.inf))


def offset_moments(rows: Rows, link_power: float) -> Floats:
    """Return the weighted sum of exp(offset), or for a power link that of the offset."""
    offset = rows.sample.offset
    assert offset is not None
    return np.array([rows.weight @ (inverse_link(offset, 0) if link_power == 0 else offset)])
