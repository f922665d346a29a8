"""The lasso's penalty on each kind of term."""

from dataclasses import replace

import numpy as np

from tweedie.design.coding import is_plain
from tweedie.design.portfolio import Portfolio
from tweedie.estimation.penalties import steps_of
from tweedie.solvers.lasso import Lasso, LassoTerm
from tweedie.solvers.penalty import Penalty, Term
from tweedie_core.arrays import Floats


def partly_lasso(penalty: Penalty, share: float) -> Penalty:
    """Return ridges with a share of each as a lasso."""
    terms = tuple(LassoTerm(b.columns, b.precisions, ridge=b.precisions) for b in penalty.blocks)
    lasso = Lasso.of(penalty.size, terms).scaled(share, 1 - share) if terms else None
    return replace(penalty, blocks=(), lasso=lasso)


def _covariances(portfolio: Portfolio, span: slice, diagonal: bool) -> Floats:
    """Return those of some columns over the exposure, or without a constant their mean products."""
    gram = portfolio.survey.gram
    weight = gram.left[0, 0]
    means = gram.left[span, 0] / weight * portfolio.constant.any()
    if diagonal:
        return np.asarray(np.maximum(gram.diagonal()[span] / weight - means**2, 0))
    columns = np.arange(span.start, span.stop)
    return np.asarray(gram.of_columns(columns, columns.size).left / weight - np.outer(means, means))


def column_units(portfolio: Portfolio) -> Floats:
    """Return 1 for a level, and for a number its standard deviation."""
    spreads = np.sqrt(_covariances(portfolio, slice(None), True))
    return np.where(np.isnan(portfolio.coding.exposure), spreads, 1)


def unit_term(portfolio: Portfolio, term: Term, is_whole: bool) -> LassoTerm:
    """Return a term's cost in log relativities, so that no unit matters: each level's own; each
    step between neighbours; a number's per standard deviation; or for a whole term the standard
    deviation of its effect, times the root of its coefficients (Simon and Tibshirani 2012)."""
    coding = portfolio.coding
    block, span = coding.layout.by_term[term][0], coding.layout.span(term)
    free = coding.free[span]
    ones = free.astype(np.float64)
    if coding.layout.formula.variables[term[0]].needs_order:
        return replace(steps_of(portfolio, term), slopes=ones, kind="each", ridge=ones)
    if not is_whole or free.size == 1:
        squares = ones if is_plain(block) else _covariances(portfolio, span, True)
        return LassoTerm(span, np.sqrt(squares), ridge=squares)
    if is_plain(block):
        shares = np.maximum(coding.exposure[span] / coding.exposure[0], 1e-12)
        return LassoTerm(span, np.sqrt(shares * (free.size - 1)), "whole", ridge=shares)
    products, basis = _covariances(portfolio, span, False)[np.ix_(free, free)], np.eye(free.size)
    norms = np.sqrt(np.maximum(products.diagonal(), 0))
    norms[norms == 0] = norms.max() or 1
    values, vectors = np.linalg.eigh(products / norms / norms[:, None])
    basis[np.ix_(free, free)] = vectors / norms[:, None] / np.sqrt(np.maximum(values, 1e-8))
    return LassoTerm(span, free * np.sqrt(max(int((values > 1e-8).sum()), 1)), "whole", basis, ones)


def sized(unit: Penalty, size: float, l1_ratio: float) -> Penalty:
    """Return a penalty whose lasso is of size 1, at a size in units of exposure."""
    lasso = unit.lasso and unit.lasso.scaled(size * l1_ratio, size * (1 - l1_ratio))
    return replace(unit, lasso=lasso)
