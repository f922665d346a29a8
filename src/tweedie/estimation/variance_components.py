"""What is said of an s() or re() term: its degrees of freedom, its spread, and a test.

The test is a score test of the term's variance (Lin 1997) on the working model. The other terms
keep their penalties, and the term's own weight plays no part, so its estimation does not bias it.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy.special import fdtrc

from tweedie.design.portfolio import Portfolio
from tweedie.estimation import field_effects
from tweedie.estimation.level_means import log_mean_over_mode
from tweedie.solvers.covariance import Covariance
from tweedie.solvers.penalty import Block, Term
from tweedie.solvers.reml import WorkingModel
from tweedie.terms.maps import Evidence
from tweedie_core.arrays import Floats

# Past this many levels, their correlations hardly matter to the test.
_MOST_CORRELATED = 400
_SHAPES = 3  # for each margin and level, about how many the test of a curve looks for


@dataclass(frozen=True)
class Shrunk:
    """`penalty` is in units of exposure. `credibility` is empty but for the levels of an re().

    `to_means` takes those levels' effects from their modes to their mean rates. It is not saved.
    """

    degrees: float
    penalty: float
    sd: float
    p_value: float
    credibility: Floats
    to_means: Floats = field(default_factory=lambda: np.zeros(0))
    # Only a place() has these. `own_sd` is the part of `sd` that neighbours do not share.
    evidence: Evidence | None = None
    range: float = np.nan
    own_sd: float = np.nan


def _scores(
    block: Block, model: WorkingModel, inverse: Covariance, best: Floats
) -> tuple[Floats, Floats]:
    """Return independent scores of the term at 0, given the other terms, and their variances at a
    scale of 1. Those of a curve are weighted toward its smoother shapes."""
    root = np.sqrt(model.penalty.factor * block.precisions)
    effects, factors = (
        root * block.coordinates(best),
        root[:, None] * block.coordinates(inverse.factor),
    )
    own = 0 * root if block.axes is not None else root**2 * inverse.diagonal[block.columns]
    if block.axes is None and root.size > _MOST_CORRELATED:
        left = own + np.einsum("ij,ij->i", factors, factors)
        return effects / left, 1 / left - 1
    precision = np.linalg.pinv(factors @ factors.T + np.diag(own), 1e-14, hermitian=True)
    stretch = root / np.sqrt(block.spectra[:-1].sum(axis=0) + 0.1 * block.spectra[-1])
    information = (precision - np.eye(root.size)) * stretch * stretch[:, None]
    sizes, shapes = np.linalg.eigh(information)
    scores, sizes = shapes.T @ (stretch * (precision @ effects)), np.maximum(sizes, 0)
    if not sizes[-1] > 1e-9 * stretch.min() ** 2:  # other terms hold all that this one can
        return scores[:0], sizes[:0]
    if block.axes is None:
        return scores, sizes
    looked_for = min(_SHAPES * int(block.spectra[-1].sum()), sizes.size)
    damping = sizes + max(sizes[-looked_for], 1e-3 * sizes[-1])
    return scores / np.sqrt(damping), sizes / damping


def _p_value(statistic: float, total: float, squares: float, scale: float, left: float) -> float:
    """Take a sum of squared scores for a multiple of a chi-squared variable (Satterthwaite 1946),
    given the `total` of their variances and that of the `squares` of those."""
    if not (total > 0 and squares > 0):
        return 1.0
    return float(fdtrc(total**2 / squares, max(left, 1), statistic / total / max(scale, 1e-300)))


def _spread(portfolio: Portfolio, block: Block, coefficients: Floats) -> float:
    """Return the standard deviation of a curve over the exposure, about each level's own mean."""
    gram, own = portfolio.first_survey.gram, coefficients[block.columns]
    products = gram.left[block.columns, block.columns]
    levels = portfolio.coding.layout.by_term[block.term][0].size
    sums = (products @ own).reshape(-1, levels).sum(axis=0)
    sizes = products.sum(axis=1).reshape(-1, levels).sum(axis=0)
    square = own @ products @ own - sums @ (sums / np.maximum(sizes, 1e-300))
    return float(np.sqrt(max(square, 0) / gram.left[0, 0]))


def describe(
    portfolio: Portfolio,
    model: WorkingModel,
    inverse: Covariance,
    coefficients: Floats,
    degrees: Floats,
    scale: float,
    growth: float,
) -> dict[Term, Shrunk]:
    """`degrees` are by column. A level's information grows as its rate to the power `growth`."""
    penalty, found, best = model.penalty, {}, coefficients
    if penalty.lasso:  # the test is of any effect, whatever its direction
        best, solver = model.unconstrained()
        inverse = solver.inverse()
    diagonal, layout = model.gram.diagonal(), portfolio.coding.layout
    left = portfolio.survey.rows - degrees.sum()
    for block in (block for block in penalty.blocks if block.term):
        used = max(float(degrees[block.columns].sum()), 0.0)
        if atlas := layout.encoders[block.term[0]].map:
            information, given = diagonal[block.columns], (block, model, inverse)
            evidence = Evidence(block.weights, information / penalty.factor, scale / penalty.factor)
            at_mean = information * np.exp(-growth * coefficients[block.columns])
            test = field_effects.score_statistic(block, model, best, atlas.start(1))
            found[block.term] = Shrunk(
                used,
                float(block.weights[0]),
                p_value=_p_value(*test, scale, left),
                credibility=at_mean / (at_mean + field_effects.from_others(*given)),
                to_means=field_effects.to_mean_rates(*given, best, max(scale, 1e-100), 2 - growth),
                evidence=evidence,
                **atlas.sizes(evidence),
            )
            continue
        weight, credibility = penalty.factor * block.weights[0], np.zeros(0)
        to_means = np.zeros(0)
        if block.axes is None:
            information, own = diagonal[block.columns], coefficients[block.columns]
            if not layout.by_term[block.term][0].numerics:
                to_means = np.zeros(own.size)
                # A penalty that was given says how far to shrink, and not how the levels vary.
                if scale > 0 and not any(
                    "penalty" in layout.formula.variables[name].options for name in block.term
                ):
                    to_means = log_mean_over_mode(own, information, weight, scale, 2 - growth)
                information = information * np.exp(-growth * own)
            spread, credibility = (
                float(np.sqrt(scale / weight)),
                information / (information + weight),
            )
        else:
            spread = _spread(portfolio, block, coefficients)
        scores, sizes = _scores(block, model, inverse, best)
        found[block.term] = Shrunk(
            used,
            float(np.exp(np.log(block.weights[: max(block.weights.size - 1, 1)]).mean())),
            spread,
            _p_value(float(scores @ scores), sizes.sum(), float(sizes @ sizes), scale, left),
            credibility,
            to_means,
        )
    return found
