"""The limit at which to cap the amounts, if a few are so large that they would hide the rest."""

from typing import NamedTuple

import numpy as np

from tweedie.design.rows import Rows
from tweedie.design.sample import Sample
from tweedie.estimation.passes import Point
from tweedie.estimation.problem import Solution
from tweedie.frames.numbers import Counted, Numbers, roundest
from tweedie.frames.parts import Parts
from tweedie_core.arrays import Floats

_MOST_CAPPED = 0.005  # of the rows with a claim
_WORTHWHILE = 0.85  # of the error without a cap
_HEADROOM = 3  # over the most that any row is expected to cost when it has a claim


class _Claims(NamedTuple):
    """The rows with a claim. A row's score is its amount less `expected`, times `weight`."""

    amount: Floats
    expected: Floats
    weight: Floats
    size: Floats  # its expected amount, given that it has a claim


def _amounts(sample: Sample) -> Counted:
    return Counted(sample.uncapped().total[sample.nonzero])


def _unfitted(sample: Sample) -> _Claims:
    amount = _amounts(sample).values
    return _Claims(amount, 0 * amount, np.ones(amount.size), np.full(amount.size, 1e-100))


def _fitted(rows: Rows, at: Point, scale: float) -> _Claims:
    claims, p = rows.claims, at.p
    mean = at.mean(claims)
    expected, one_claim = claims.weight * mean, max(2 - p, 0) * scale * mean ** (p - 1)
    amount = _amounts(rows.sample).values
    loading = (claims.total / amount).max(initial=1)
    return _Claims(amount, expected / loading, mean ** (1 - p), (expected + one_claim) / loading)


def _sums(claims: _Claims, caps: Floats) -> Floats:
    """Return for each cap the information, the squared scores, and the amounts at it and in all."""
    found = []
    for cap in caps:
        limited = np.minimum(claims.amount, cap)
        scores = (limited - np.minimum(claims.expected, cap)) * claims.weight
        at_cap = limited[claims.amount > cap].sum()
        found.append([limited @ claims.weight, scores @ scores, at_cap, limited.sum()])
    return np.array(found).T


def _size_moments(claims: _Claims) -> Floats:
    return np.array([claims.size @ np.log(claims.size) ** k for k in range(3)])


def _largest(claims: _Claims) -> float:
    return float(claims.size.max(initial=0))


def _choose(samples: Parts[Sample], claims: Parts[_Claims], degrees: float) -> float | None:
    """Return the cap with the least squared error of the log rate. A lower one takes variance from
    every coefficient, and flattens the differences between the sizes of claims."""
    amounts = Numbers(samples.map(_amounts))
    if (most := max(_MOST_CAPPED * amounts.rows, min(3, amounts.rows // 20))) < 1:
        return None
    counts = np.unique(np.geomspace(1, most, 1 + int(np.log2(most))).round())
    points = amounts.quantiles(1 - counts / (amounts.rows - 1))
    points = np.maximum(points, _HEADROOM * max(claims.collect(_largest)))
    caps = np.append(np.unique(roundest(0.95 * points, 1.1 * points)), np.inf)
    information, squares, at_cap, total = claims.total(_sums, caps)
    mass, first, second = claims.total(_size_moments)
    spread = max(second / mass - (first / mass) ** 2, 0)
    errors = degrees * squares / information**2 + (at_cap / total) ** 2 * spread
    return float(caps[errors.argmin()]) if errors.min() < _WORTHWHILE * errors[-1] else None


def first_cap(samples: Parts[Sample]) -> float | None:
    """Return one for a first fit, from the amounts alone."""
    return _choose(samples, samples.map(_unfitted), 1)


def cap_for(solution: Solution, samples: Parts[Sample]) -> float | None:
    mean, rows = solution.mean, solution.portfolio.rows
    return _choose(samples, rows.map(_fitted, mean.point, mean.pooled), mean.degrees)
