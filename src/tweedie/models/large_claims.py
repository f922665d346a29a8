"""Whether a few large claims decide the shape of a term."""

from typing import Any

import numpy as np

from tweedie.design.portfolio import Portfolio
from tweedie.design.rows import Claims, Rows
from tweedie.errors import Note, counted, first_few
from tweedie.estimation.passes import Point
from tweedie.solvers.covariance import Covariance
from tweedie_core.derivatives import mean_derivatives

# A large claim is this many times the mean one, on a row that cost over twice what was expected.
_LARGE = 15
_FEW = 5
_SHAPING = 0.2  # of a rate


def _largest(claims: Claims, at: Point, least: float) -> list[tuple[Any, ...]]:
    """Return the amount, position, score and columns of the rows with the largest claims."""
    if not (index := np.flatnonzero(claims.total > least)).size:
        return []
    index = index[np.argsort(-claims.total[index])[: 10 * _FEW]]
    matrix, rate, weight = claims.matrix.take(index, 1), claims.rate[index], claims.weight[index]
    offset = None if claims.offset is None else claims.offset[index]
    mean = np.exp(matrix.predictor(at.coefficients, offset, 1))
    scores = mean_derivatives(rate, mean, weight, at.p).score
    rows = index if claims.index is None else claims.index[index]
    return [
        (claims.total[index[k]], rows[k], scores[k], columns)
        for k, columns in enumerate(matrix.toarray())
        if rate[k] > 2 * mean[k]
    ]


def in_frame(rows: Rows, positions: Any) -> list[int]:
    index, kept = np.asarray(positions, np.intp), rows.sample.kept
    return list(map(int, index if kept is None else kept[index]))


def large_claim_notes(portfolio: Portfolio, at: Point, inverse: Covariance) -> list[str]:
    """`inverse` is that of the information at a scale of 1.

    It times a row's score is about what that row did to the coefficients. A term's part of that,
    at the row and against the mean row, is the share of the rate there that the claim makes up.
    """
    survey, layout = portfolio.survey, portfolio.coding.layout
    if at.link_power != 0 or not layout.formula.terms:
        return []
    least = _LARGE * survey.total / survey.claim_rows
    found = [row for part in portfolio.claims.collect(_largest, at, least) for row in part]
    if not found:
        return []
    amounts, positions, scores, columns = map(np.array, zip(*found, strict=True))
    moves = (inverse @ columns.T).T * scores[:, None]
    centred = columns - survey.gram.left[:, 0] / survey.gram.left[0, 0]
    notes: list[str] = []
    for term in layout.formula.terms:
        span = layout.span(term)
        shares = centred[:, span] @ moves[:, span].T  # at each row, from each claim
        few = np.argsort(-shares, axis=1)[:, :_FEW]
        sums = np.take_along_axis(shares, few, 1).clip(0).sum(axis=1)
        if (share := sums[worst := sums.argmax()]) < _SHAPING:
            continue
        own = few[worst][shares[worst, few[worst]] > share / 10]
        which = first_few([f"{amount:,.0f}" for amount in amounts[own]])
        if len(portfolio.rows) == 1:
            which += f"; positions {first_few(portfolio.rows.collect(in_frame, positions[own])[0])}"
        part = "most" if share > 0.6 else f"about {share:.0%}"
        text = (
            f"{layout.formula.label(term)} is shaped by {counted(own.size, 'large claim')} "
            f"({which}), from which comes {part} of the rate there. Limit "
            "claims with capped(amount, limit) on the left of the formula, or with cap= in "
            "join_claims and a loading for the excess."
        )
        notes.append(Note(text, "large claims"))
    return notes[:_FEW]
