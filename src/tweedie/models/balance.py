"""From a fit's maximum to premiums: mean rates for the levels of re(), and a total that matches the
claims. Tests and the likelihood stay at the maximum."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from scipy.special import logsumexp

from tweedie.design.coding import is_plain
from tweedie.design.portfolio import Portfolio
from tweedie.errors import DataError, Note
from tweedie.estimation import passes
from tweedie.fitted.predictor import Predictor
from tweedie.solvers.penalty import Term
from tweedie_core.arrays import Floats

_NOTED = 0.01  # of the claims


def random_terms(part: Predictor) -> list[Term]:
    return [term for term in part.terms if part.layout.formula.prior(term).is_exchangeable]


def shifted(part: Predictor, shift: Floats) -> Predictor:
    whole = shift if part.shift is None else part.shift + shift
    return replace(part, coefficients=part.coefficients + shift, shift=whole)


def _centred(part: Predictor, places: slice, constant: Floats) -> Predictor:
    """Move to the base rate the error that all places share. With a long range that is large, and
    says nothing of how they differ."""
    factor = part.covariance.factor
    shared = factor[places].mean(axis=0)
    factor = factor + np.outer(constant, shared)
    factor[places] -= shared
    return replace(part, covariance=replace(part.covariance, factor=factor))


def with_mean_levels(part: Predictor, constant: Floats) -> Predictor:
    """Give each level its mean rate, relative to the mean of all levels. A new level has no effect,
    and so gets that. A place without rows has a rate of its own, from its neighbours."""
    layout, shift = part.layout, np.zeros(part.layout.columns)
    for term in random_terms(part):
        if not is_plain(block := layout.by_term[term][0]):
            continue
        is_mapped = layout.formula.prior(term).is_mapped
        seen = block.first + np.flatnonzero((part.coding.exposure[block.columns] > 0) | is_mapped)
        shift[seen] = part.terms[term].to_means[seen - block.first]
        if constant.any():
            level = logsumexp(part.coefficients[seen] + shift[seen]) - np.log(seen.size)
            shift[seen] -= level
            shift += level * constant
            part = _centred(part, block.columns, constant) if is_mapped else part
    return shifted(part, shift) if shift.any() else part


def is_balanced(asked: bool, parts: Iterable[Predictor], constant: Floats) -> bool:
    """A model with re() is always balanced, if it has an intercept."""
    return asked or bool(constant.any() and any(map(random_terms, parts)))


def balance_remedy(constant: Floats) -> str:
    return "Give balance=True." * bool(constant.any())


def balanced(part: Predictor, constant: Floats, factor: float) -> Predictor:
    if not constant.any():
        raise DataError("balance=True needs an intercept in the formula.")
    return shifted(part, np.log(factor) * constant)


def balance_notes(factor: float, remedy: str) -> list[str]:
    """`factor` is the claims over the premiums."""
    if not (factor > 0 and abs(gap := 1 / factor - 1) > _NOTED):
        return []
    text = (
        f"The fitted total is {abs(gap):.1%} {'above' if gap > 0 else 'below'} the claims, as the "
        f"likelihood does not make the two balance. {remedy}"
    )
    return [Note(text.strip(), "balance")]


def premiums(
    portfolio: Portfolio,
    part: Predictor,
    link_power: float = 0.0,
    balance: bool = False,
    measure: bool = True,
) -> tuple[Predictor, float, float]:
    """Return the predictor of the premiums, the factor that balanced them, and the one that still
    would. That takes a pass over the rows, so without `measure` it is taken to be 1."""
    part = with_mean_levels(part, portfolio.constant)
    balance = is_balanced(balance, [part], portfolio.constant)
    if not (balance or measure):
        return part, 1.0, 1.0
    at = passes.Point(portfolio.conditioned(part.coefficients), 1, link_power)
    factor = portfolio.survey.total / portfolio.rows.total(passes.fitted_total, at)
    if balance:
        return balanced(part, portfolio.constant, factor), factor, 1.0
    return part, 1.0, factor
