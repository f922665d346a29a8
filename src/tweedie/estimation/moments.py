"""The share of the rows without a claim in a GLM's sums, from their first two moments alone.

Those rows are most of a portfolio, and add w exp((2 - p) eta) / (2 - p) each. The survey has their
weighted X'X, which gives that sum exactly while eta is constant, and closely while eta is about
normal. So the first Newton steps need to visit only the rows with a claim. The moments are sums,
so unlike a subsample they give one path for any order or partition of the rows.
"""

import numpy as np

from tweedie.design.coding import is_plain
from tweedie.design.portfolio import Portfolio
from tweedie_core.arrays import Floats
from tweedie_core.matrix import Sums


def zeros_sums(portfolio: Portfolio, p: float, level: float, change: Floats) -> Sums:
    """Return the sums where eta = level + X change. They are exact if `change` is zero."""
    gram, alpha = portfolio.survey.zeros_gram, 2 - p
    weight, totals = gram.left[0, 0], gram.left[:, 0]
    products, divisor = gram @ (alpha * change), weight or 1  # all may have been set aside
    mean = products[0] / divisor
    variance = alpha * change @ products / divisor - mean**2

    # The factor exp(alpha eta) moves a normal column's mean by its covariance with alpha eta. It
    # scales a level's share by the exponential of that level's mean.
    tilted = totals + products - totals * mean
    for block in filter(is_plain, portfolio.coding.layout.blocks if change.any() else []):
        shares = totals[block.columns]
        shares = shares * np.exp(products[block.columns] / np.where(shares > 0, shares, 1) - mean)
        tilted[block.columns] = shares * (weight / (shares.sum() or 1))

    size = np.exp(alpha * level + mean + variance / 2)
    gradient, value = size * tilted, size * weight / alpha
    moments = gradient[0] * level ** np.arange(3)
    matrix = gram * (alpha * size)
    return Sums(value, abs(value), moments, gradient, level * gradient, matrix, np.nan)
