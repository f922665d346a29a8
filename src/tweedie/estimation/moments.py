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
from tweedie_core.gram import Gram
from tweedie_core.matrix import Sums


def zeros_gram(portfolio: Portfolio) -> Gram:
    """Return the survey's matrix, or an estimate of it where the terms were summed apart.

    The rows with a claim are a sample of the others. Their matrix is shrunk toward that of
    independent terms, the more so the fewer they are.
    """
    survey, layout = portfolio.survey, portfolio.coding.layout
    own, claims = survey.zeros_gram, survey.claims_gram
    if not survey.apart or not (weight := own.left[0, 0]):
        return own
    independent = np.outer(own.left[:, 0], own.left[0] / weight)
    for span in map(layout.span, layout.formula.terms):
        independent[span, span] = own.left[span, span]
    share = min(survey.claim_rows / (survey.claim_rows + 10 * layout.columns), 0.9)
    sampled = claims * float(share * weight / claims.left[0, 0])
    return Gram(independent, own.tail) * (1 - share) + sampled


def zeros_sums(portfolio: Portfolio, gram: Gram, p: float, level: float, change: Floats) -> Sums:
    """Return the sums where eta = level + X change. They are exact if `change` is zero, and so is
    their matrix if `gram` is."""
    alpha, totals, own = 2 - p, portfolio.survey.zeros_gram.left[:, 0], gram.left[:, 0]
    weight, products = totals[0], gram @ (alpha * change)
    divisor = weight or 1  # all may have been set aside
    covariances = products - own * (products[0] / divisor)
    mean, variance = alpha * change @ totals / divisor, alpha * change @ covariances / divisor

    # The factor exp(alpha eta) moves a normal column's mean by its covariance with alpha eta. It
    # scales a level's share by the exponential of that level's mean.
    tilted = totals + covariances
    for block in filter(is_plain, portfolio.coding.layout.blocks if change.any() else []):
        sizes = np.where(own[block.columns] > 0, own[block.columns], 1)
        shares = totals[block.columns] * np.exp(covariances[block.columns] / sizes)
        tilted[block.columns] = shares * (weight / (shares.sum() or 1))

    size = np.exp(alpha * level + mean + variance / 2)
    gradient, value = size * tilted, size * weight / alpha
    moments = gradient[0] * level ** np.arange(3)
    matrix = gram * (alpha * size)
    return Sums(value, abs(value), moments, gradient, level * gradient, matrix, np.nan)
