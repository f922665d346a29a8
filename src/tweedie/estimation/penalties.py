"""A portfolio's penalty: its ridges, and what its terms supply."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from tweedie.design.portfolio import Portfolio
from tweedie.solvers.lasso import Lasso, LassoTerm, steps_from
from tweedie.solvers.penalty import Block, Penalty, Term
from tweedie_core.arrays import Floats


def rough_scale(portfolio: Portfolio) -> float:
    """Return Pearson's scale of a constant rate, in units of exposure."""
    survey, exposure = portfolio.survey, portfolio.coding.exposure[0]
    return float(
        max(survey.square * exposure / survey.total**2 - 1, 1e-12) * exposure / survey.rows
    )


def _margins(portfolio: Portfolio, term: Term) -> list[tuple[Any, Floats]]:
    layout = portfolio.coding.layout
    prior, encoders = layout.formula.prior(term), map(layout.encoders.__getitem__, term)
    return [(e.variable.kind, e.knots) for e in encoders if e.variable.prior is prior]


def _tuned_block(portfolio: Portfolio, term: Term) -> Block:
    """An estimated weight starts where the term would move the log rate by about 0.3."""
    layout, exposure = portfolio.coding.layout, portfolio.coding.exposure[0]
    span, blocks, prior = layout.span(term), layout.by_term[term], layout.formula.prior(term)
    own = prior.quadratic(_margins(portfolio, term), blocks[0].size, span.stop - span.start)
    squares = portfolio.survey.gram.diagonal()[span].sum()
    guess = rough_scale(portfolio) / 0.3**2 * squares / exposure
    guess /= len(blocks) if prior.is_curve else 1
    weights = np.array(portfolio.held.get(term, own.weights))
    estimated = np.isnan(weights)
    return Block(
        span, np.where(estimated, guess or 1, weights), own.spectra, own.axes, term, estimated
    ).on(portfolio.coding.free)


def _bounds(portfolio: Portfolio, term: Term) -> list[LassoTerm]:
    """B-splines whose coefficients rise give a curve that rises everywhere."""
    layout = portfolio.coding.layout
    if not (direction := layout.formula.prior(term).direction(_margins(portfolio, term))):
        return []
    span, size = layout.span(term), len(layout.by_term[term])
    free = portfolio.coding.free[span].reshape(size, -1)
    base, levels = int(free[:, 0].argmin()), free.shape[1]
    basis = direction * np.kron(steps_from(base, size), np.eye(levels))
    return [LassoTerm(span, (np.arange(size) != base).repeat(levels) * 1.0, "bound", basis)]


def penalty_of(portfolio: Portfolio, selected: Sequence[LassoTerm] = ()) -> Penalty:
    """Return the penalty, with a lasso on any `selected` terms."""
    layout, tuned = portfolio.coding.layout, portfolio.coding.layout.formula.tuned
    blocks = [_tuned_block(portfolio, term) for term in tuned]
    for term, weight in portfolio.ridge.items():
        span = layout.span(term)
        blocks.append(Block(span, np.array([weight]), np.ones((1, span.stop - span.start))))
    terms = (*(bound for term in tuned for bound in _bounds(portfolio, term)), *selected)
    return Penalty(
        layout.columns, tuple(blocks), Lasso.of(layout.columns, terms) if terms else None
    )
