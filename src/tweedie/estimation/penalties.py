"""A portfolio's penalty: its ridges, and what its terms supply."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from tweedie.design.portfolio import Portfolio
from tweedie.errors import DataError
from tweedie.solvers.lasso import Lasso, LassoTerm, steps_from
from tweedie.solvers.penalty import Block, Penalty, Term
from tweedie.terms.kind import MISSING
from tweedie.terms.place import Place
from tweedie_core.arrays import Floats

_NO_EFFECT = 1e9  # times a weight's usual size


def rough_scale(portfolio: Portfolio) -> float:
    """Return Pearson's scale of a constant rate, in units of exposure."""
    survey, exposure = portfolio.survey, portfolio.coding.exposure[0]
    return float(
        max(survey.square * exposure / survey.total**2 - 1, 1e-12) * exposure / survey.rows
    )


def _margins(portfolio: Portfolio, term: Term) -> list[tuple[Any, Floats]]:
    layout = portfolio.coding.layout
    prior, encoders = layout.formula.prior(term), map(layout.encoders.__getitem__, term)
    own = ((e.variable.kind, e) for e in encoders if e.variable.prior is prior)
    return [(kind, kind.scale(e.knots, e.origin)) for kind, e in own if kind]


def _is_unreplicated(portfolio: Portfolio, term: Term) -> bool:
    """Whether the scale is to be estimated, though hardly any place has a second row. A place's own
    effect, or a field of short range, could then take up all the noise."""
    places = np.count_nonzero(portfolio.coding.exposure[portfolio.coding.layout.span(term)])
    return bool(portfolio.scale is None and portfolio.survey.rows < 1.1 * places)


def unreplicated_notes(portfolio: Portfolio) -> list[str]:
    formula = portfolio.coding.layout.formula
    return [
        f"{formula.label(term)} has about one row for each place, so their own effects count as "
        "noise, and the range is not estimated. For both, give rows by policy or by year, or the "
        "dispersion as scale=."
        for term in formula.tuned
        if formula.prior(term).is_mapped and _is_unreplicated(portfolio, term)
    ]


def _field_block(portfolio: Portfolio, term: Term, guess: float) -> Block:
    layout = portfolio.coding.layout
    encoder, span = layout.encoders[term[0]], layout.span(term)
    assert encoder.map is not None
    kind = encoder.variable.kind
    assert isinstance(kind, Place)
    start = encoder.map.start(guess)
    weights = np.array([np.nan, np.nan, 1 / kind.range][-start.size :])
    if term not in portfolio.held and _is_unreplicated(portfolio, term):
        if "neighbours" in kind.options:
            raise DataError(
                f"{kind.label} has about one row for each place, so it cannot tell their effects "
                "from noise. Give rows by policy or by year, or coordinates, or the dispersion as "
                "scale=, which is 1 for Poisson counts."
            )
        weights[1] = _NO_EFFECT * guess
        weights[-1] = start[-1] if np.isnan(kind.range) else weights[-1]
    weights = np.array(portfolio.held.get(term, weights))
    estimated, spectra = np.isnan(weights), np.zeros((start.size, span.stop - span.start))
    block = Block(span, np.where(estimated, start, weights), spectra, None, term, estimated)
    return replace(block, field=encoder.map.field, ranges=encoder.map.ranges)


def _tuned_block(portfolio: Portfolio, term: Term) -> Block:
    """An estimated weight starts where the term would move the log rate by about 0.3."""
    layout, exposure = portfolio.coding.layout, portfolio.coding.exposure[0]
    span, blocks, prior = layout.span(term), layout.by_term[term], layout.formula.prior(term)
    squares = portfolio.survey.gram.diagonal()[span].sum()
    guess = rough_scale(portfolio) / 0.3**2 * squares / exposure
    guess /= len(blocks) if prior.is_curve else 1
    if prior.is_mapped:
        return _field_block(portfolio, term, guess or 1)
    own = prior.quadratic(_margins(portfolio, term), blocks[0].size, span.stop - span.start)
    weights = np.array(portfolio.held.get(term, own.weights))
    estimated = np.isnan(weights)
    return Block(
        span, np.where(estimated, guess or 1, weights), own.spectra, own.axes, term, estimated
    ).on(portfolio.coding.free)


def steps_of(portfolio: Portfolio, term: Term) -> LassoTerm:
    """Return the bound of a monotone term, whose coordinates are the steps between its levels or
    B-splines. If those rise, the curve does everywhere. Rows with no value stand apart."""
    layout = portfolio.coding.layout
    span, is_curve = layout.span(term), layout.formula.prior(term).is_curve
    free = portfolio.coding.free[span].reshape(
        (len(layout.by_term[term]), -1) if is_curve else (-1, 1)
    )
    is_ranked = np.array([x != MISSING for x in layout.levels(term[0]) or range(len(free))])
    base, cells = int(free[is_ranked, 0].argmin()), free.shape[1]
    basis, direction = np.eye(len(free)), layout.formula.directions.get(term, 0)
    basis[np.ix_(is_ranked, is_ranked)] = (direction or 1) * steps_from(base, int(is_ranked.sum()))
    is_ranked[np.flatnonzero(is_ranked)[base]] = False
    rising = is_ranked.repeat(cells) & bool(direction)
    whole = np.asarray(np.kron(basis, np.eye(cells)), np.float64)
    return LassoTerm(span, rising * 1.0, "bound", whole, rising=rising)


def penalty_of(portfolio: Portfolio, selected: Sequence[LassoTerm] = ()) -> Penalty:
    """Return the penalty, with a lasso on any `selected` terms."""
    layout, tuned = portfolio.coding.layout, portfolio.coding.layout.formula.tuned
    blocks = [_tuned_block(portfolio, term) for term in tuned]
    for term, weight in portfolio.ridge.items():
        span = layout.span(term)
        blocks.append(Block(span, np.array([weight]), np.ones((1, span.stop - span.start))))
    taken = [term.columns for term in selected]
    bounded = (term for term in layout.formula.directions if layout.span(term) not in taken)
    terms = (*(steps_of(portfolio, term) for term in bounded), *selected)
    return Penalty(
        layout.columns, tuple(blocks), Lasso.of(layout.columns, terms) if terms else None
    )
