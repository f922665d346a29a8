"""The dispersion behind a GLM's errors, and what to say where its estimates disagree."""

import numpy as np

from tweedie.design.portfolio import Portfolio
from tweedie.design.rows import Claims
from tweedie.errors import Note, counted, first_few
from tweedie.estimation.mean import MeanFit
from tweedie.estimation.passes import Point
from tweedie.models.large_claims import in_frame
from tweedie_core.arrays import Floats

_SHOWN = 5


def from_residuals(name: str, mean: MeanFit, left: float) -> float:
    """Return the "pearson", "deviance" or "pooled" scale, with `left` residual degrees."""
    return mean.pooled if name == "pooled" else float(getattr(mean, name) / left)


def _largest_terms(claims: Claims, at: Point) -> Floats:
    """Return the largest terms of Pearson's statistic, with their weights and their rows."""
    mean = at.mean(claims)
    terms = claims.weight * ((claims.rate - mean) * mean ** (-at.p / 2)) ** 2
    top = np.argpartition(-terms, max(min(_SHOWN, terms.size) - 1, 0))[:_SHOWN]
    rows = top if claims.index is None else claims.index[top]
    return np.array([terms[top], claims.weight[top], rows])


def pearson_notes(portfolio: Portfolio, mean: MeanFit) -> list[str]:
    """Say if Pearson's scale is far from the pooled one, and which rows make it so."""
    rows = portfolio.survey.rows
    if not (mean.pooled > 0 and mean.pearson > 0) or rows < 5 * mean.degrees:
        return []
    ratio = mean.pearson / rows / mean.pooled
    if 1 / 1.5 < ratio < 1.5:
        return []
    text = (
        f"Pearson's scale is {ratio:.2g} times the pooled one, so the standard errors are about "
        f"{np.sqrt(ratio):.2g} times what they should be. "
    )
    if ratio > 1:
        found = np.hstack(portfolio.claims.collect(_largest_terms, mean.point))
        found = found[:, np.argsort(-found[0])[:_SHOWN]]
        terms, weights, places = found[:, found[0] >= found[0, 0] / 10]
        where = f"weights {first_few([f'{weight:.2g}' for weight in weights])}"
        if len(portfolio.rows) == 1:
            where = f"positions {first_few(portfolio.rows.collect(in_frame, places)[0])}; {where}"
        text += f"{terms.sum() / mean.pearson:.0%} of it comes from {counted(terms.size, 'row')} "
        text += f"({where}). "
    else:
        text += "The rows with most weight vary more than the model allows. "
    return [Note(text + 'Use scale="pooled" or covariance="robust".', "errors")]
