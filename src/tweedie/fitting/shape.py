"""The maximum-likelihood gamma shape of one claim, given each policy's mean claim size."""

import numpy as np
from scipy.special import digamma, polygamma

from tweedie.design.rows import Claims
from tweedie.fitting.power import Power, Slope, maximise
from tweedie.fitting.scores import MeanScorer, Spot
from tweedie.frames.parts import Parts
from tweedie_core.arrays import Floats, unit_deviance


def _count_table(claims: Claims) -> Floats:
    assert claims.counts is not None
    return np.array(np.unique(claims.counts, return_counts=True))


def power_from_shape(claims: Parts[Claims], deviance: float) -> Power:
    """Return p = (shape + 2) / (shape + 1).

    The mean of n claims is gamma with n times the shape, so the likelihood needs only the gamma
    deviance of those means, weighted by n, and how often each n occurs.
    """
    n, times = np.hstack(claims.collect(_count_table))

    def slope(p: float, _looseness: float) -> Slope:
        shape = (2 - p) / (p - 1)
        score = (times * n) @ (np.log(n * shape) - digamma(n * shape)) - deviance / 2
        curvature = (times * n) @ (1 / shape - n * polygamma(1, n * shape))
        first, second = -1 / (p - 1) ** 2, 2 / (p - 1) ** 3
        return Slope(score * first, curvature * first**2 + score * second, 0.0)

    return maximise(slope, True, 1e-11)


def shape_meat(scorer: MeanScorer, spot: Spot, p: float) -> float:
    """Return the sum of the squared scores of p, from the scorer of the mean claims."""
    n, shape = scorer.weight, (2 - p) / (p - 1)
    deviances = unit_deviance(scorer.rate, scorer.means(spot), 2, threads=scorer.threads)
    scores = n * (np.log(n * shape) - digamma(n * shape) - deviances / 2) / (p - 1) ** 2
    return float(np.sum(scorer.by_unit(scores) ** 2))
