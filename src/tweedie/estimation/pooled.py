"""The pooled scale of a penalised fit, at which its penalty is weighed.

A large claim in a thin level raises that level's rate and so hides itself. Were that ignored, a
smaller scale would weaken the penalty, which would hide the claim further. So each squared score is
divided by one less its row's leverage.
"""

import numpy as np

from tweedie.design.portfolio import Portfolio
from tweedie.design.rows import Claims, Rows, Subset
from tweedie.estimation.passes import Point
from tweedie.solvers.cholesky import Covariance
from tweedie_core.arrays import Floats
from tweedie_core.clusters import Clusters

# Past this many rows, only claims with a fair share of the squares get a leverage of their own.
_FEW_ROWS, _FAIR_SHARE = 20_000, 1e-4
_MOST_LEVERAGE = 0.999


def _hidden(subset: Subset, at: Point, inverse: Covariance, least: float) -> Floats:
    """Return the squared scores of at least `least`, summed as they are and as they should be."""
    mean = at.mean(subset)
    size = subset.weight * mean ** (2 - at.p)
    score = size * ((subset.rate / mean if isinstance(subset, Claims) else 0) - 1)
    chosen = np.flatnonzero(score * score > least)
    size, score = size[chosen], score[chosen]
    matrix = subset.matrix if chosen.size == mean.size else subset.matrix.take(chosen, 1)
    curvature = size + (at.p - 1) * score if 1 <= at.p <= 2 else size
    leverage = np.minimum(curvature * inverse.of_rows(matrix, subset.threads), _MOST_LEVERAGE)
    return np.array([score @ score, score @ (score / (1 - leverage))])


def _hidden_in_all(rows: Rows, at: Point, inverse: Covariance) -> Floats:
    return _hidden(rows.claims, at, inverse, 0) + _hidden(rows.zeros, at, inverse, 0)


def _cluster_square(part: tuple[Rows, Clusters], at: Point) -> float:
    rows, clusters = part
    mean = np.exp(rows.matrix.predictor(at.coefficients, rows.sample.offset, rows.threads))
    scores = (rows.sample.total - rows.weight * mean) * mean ** (1 - at.p)
    return float(np.sum(clusters.totals(scores) ** 2))


def pooled_square(
    portfolio: Portfolio, at: Point, inverse: Covariance, square: float, degrees: float
) -> float:
    """Return the variance of the intercept's score, given the sum of the rows' squared scores."""
    rows = portfolio.survey.rows
    if rows <= _FEW_ROWS:
        seen, raised = portfolio.rows.total(_hidden_in_all, at, inverse)
    else:
        seen, raised = portfolio.claims.total(_hidden, at, inverse, _FAIR_SHARE * square)
    total = raised + max(square - seen, 0) / max(1 - degrees / rows, 1 - _MOST_LEVERAGE)
    if portfolio.clusters is not None and square > 0:
        by_cluster = portfolio.rows.zip(portfolio.clusters).total(_cluster_square, at)
        total *= max(by_cluster / square, 1)
    return float(total)
