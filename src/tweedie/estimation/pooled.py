"""The pooled scale of a penalised fit, at which its penalty is weighed.

A large claim in a thin level raises that level's rate and so hides itself. Were that ignored, a
smaller scale would weaken the penalty, which would hide the claim further. So each squared score is
divided by one less its row's leverage.
"""

from itertools import chain
from typing import NamedTuple

import numpy as np

from tweedie.design.portfolio import Portfolio
from tweedie.design.rows import Claims, Rows, Subset
from tweedie.estimation.passes import Point
from tweedie.solvers.covariance import Covariance
from tweedie_core.arrays import Floats
from tweedie_core.clusters import Clusters
from tweedie_core.derivatives import mean_derivatives
from tweedie_core.gram import Gram
from tweedie_core.matrix import Matrix

# Past this many rows, only claims with a fair share of the squares get a leverage of their own.
_FEW_ROWS, _FAIR_SHARE = 20_000, 1e-4
_MOST_LEVERAGE = 0.999


class _Scored(NamedTuple):
    """Some rows, with their scores and their curvatures."""

    matrix: Matrix
    scores: Floats
    curvatures: Floats


def _scored(subset: Subset, at: Point, least: float) -> _Scored:
    """Return the rows whose squared scores pass `least`."""
    rate = subset.rate if isinstance(subset, Claims) else 0
    own = mean_derivatives(rate, at.mean(subset), subset.weight, at.p)
    score, curvature = own.score, own.observed if 1 <= at.p <= 2 else own.expected
    if not least:
        return _Scored(subset.matrix, score, curvature)
    chosen = np.flatnonzero(score * score > least)
    return _Scored(subset.matrix.take(chosen, 1), score[chosen], curvature[chosen])


def _all_scored(rows: Rows, at: Point) -> list[_Scored]:
    return [_scored(subset, at, 0) for subset in (rows.claims, rows.zeros)]


def _squares(rows: _Scored, inverse: Gram | Covariance, threads: int) -> Floats:
    """Return the squared scores, summed as they are and as they should be."""
    matrix, score, curvature = rows
    if isinstance(inverse, Gram):
        variances = matrix.quadratic_forms(inverse, threads)
    else:
        variances = inverse.of_rows(matrix, threads)
    leverage = np.minimum(curvature * variances, _MOST_LEVERAGE)
    return np.array([score @ score, score @ (score / (1 - leverage))])


def _cluster_square(part: tuple[Rows, Clusters], at: Point) -> float:
    rows, clusters = part
    mean = np.exp(rows.matrix.predictor(at.coefficients, rows.sample.offset, rows.threads))
    rate = rows.sample.total / np.where(rows.weight > 0, rows.weight, 1)
    scores = mean_derivatives(rate, mean, rows.weight, at.p, threads=rows.threads).score
    return float(np.sum(clusters.totals(scores) ** 2))


def pooled_square(
    portfolio: Portfolio, at: Point, inverse: Gram | Covariance, square: float, degrees: float
) -> float:
    """Return the variance of the intercept's score, given the sum of the rows' squared scores."""
    rows = portfolio.survey.rows
    if rows <= _FEW_ROWS:
        found = list(chain(*portfolio.rows.collect(_all_scored, at)))
    else:  # these rows are few, and on a cluster lighter to send than the inverse
        found = portfolio.claims.collect(_scored, at, _FAIR_SHARE * square)
    threads = portfolio.rows.items[0].threads if portfolio.rows.is_local else 1
    seen, raised = np.sum([_squares(each, inverse, threads) for each in found], axis=0)
    total = raised + max(square - seen, 0) / max(1 - degrees / rows, 1 - _MOST_LEVERAGE)
    if portfolio.clusters is not None and square > 0:
        by_cluster = portfolio.rows.zip(portfolio.clusters).total(_cluster_square, at)
        total *= max(by_cluster / square, 1)
    return float(total)
