"""What is said of a place() term: each place's credibility and mean rate, and a test."""

from dataclasses import replace

import numpy as np

from tweedie.estimation.level_means import log_mean_over_mode
from tweedie.solvers.covariance import Covariance
from tweedie.solvers.penalty import Block
from tweedie.solvers.reml import WorkingModel
from tweedie_core.arrays import Floats

_PROBES, _AT_ONCE = 64, 16


def from_others(block: Block, model: WorkingModel, inverse: Covariance) -> Floats:
    """Return the precision that each place's effect would have without its own rows."""
    variances, information = inverse.diagonal[block.columns], model.gram.diagonal()[block.columns]
    return np.asarray(np.maximum(1 / variances - information, 1e-12 / variances))


def to_mean_rates(
    block: Block, model: WorkingModel, inverse: Covariance, best: Floats, scale: float, p: float
) -> Floats:
    """Return the logarithm of each place's posterior mean rate over that at the mode.

    A place is first taken as a level of re() whose prior is what the others say of it. That gives
    half its variance, and a shift from the skew of its own claims. The shift moves its neighbours
    too, as any other pull on it would.
    """
    own, variances = block.columns, inverse.diagonal[block.columns]
    others, pull = from_others(block, model, inverse), model.penalty.gradient(best)[own]
    alone = log_mean_over_mode(pull / others, model.gram.diagonal()[own], others, scale, p)
    pulls = np.zeros(best.size)
    pulls[own] = alone / variances - scale / 2
    return np.asarray(scale * variances / 2 + inverse.given_dense(pulls)[own])


def score_statistic(
    block: Block, model: WorkingModel, best: Floats, weights: Floats
) -> tuple[float, float, float]:
    """Return z' C z, where z are the places' scores without the term and C is the covariance at
    `weights` that no claim has informed. Also return the sum of its eigenvalues, and that of their
    squares, by fixed random probes (Hutchinson 1989)."""
    assert block.field is not None
    penalty, own, free = model.penalty, block.columns, model.free.copy()
    free[own] = False
    rest = replace(penalty, blocks=tuple(b for b in penalty.blocks if b is not block), lasso=None)
    solver, prior = rest.solver(model.gram, free), block.field.at(weights).factor()

    def informed(vectors: Floats) -> Floats:
        """Multiply by the places' information, less what the other terms take of it."""
        whole = np.zeros((free.size, *vectors.shape[1:]))
        whole[own] = vectors
        pulls = model.gram @ whole
        return np.asarray((pulls - model.gram @ solver.solve(pulls))[own])

    scores = informed(best[own]) + penalty.gradient(best)[own]
    information = model.gram.diagonal()[own, None]
    roots = np.sqrt(information + 1e-9 * information.mean())
    rng, traces = np.random.default_rng(0), np.zeros(3)
    for _ in range(_PROBES // _AT_ONCE):
        probes = rng.choice([-1.0, 1.0], (roots.size, _AT_ONCE))
        left, right = informed(probes / roots), prior.solve(probes * roots)
        pairs = (left, right), (informed(right), prior.solve(left)), (probes * roots, right)
        traces += [np.vdot(*pair) / _PROBES for pair in pairs]
    total, squares, alone = traces.tolist()
    if not total > 1e-9 * alone:  # other terms hold all that this one can
        return 0.0, 0.0, 0.0
    return float(scores @ prior.solve(scores)), total, squares
