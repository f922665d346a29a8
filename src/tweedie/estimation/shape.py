"""The maximum-likelihood gamma shape of one claim, given each policy's mean claim size."""

import numpy as np
from scipy.special import digamma, polygamma

from tweedie.design.rows import Claims
from tweedie.estimation.power import Power, Slope, maximise
from tweedie.frames.parts import Parts
from tweedie_core.arrays import Floats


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
