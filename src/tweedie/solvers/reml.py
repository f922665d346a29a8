"""The weights of a penalty by REML on the working model (Wood, Li, Shaddick and Augustin 2017).

A block's coordinates are taken as random effects, with variance scale / precision. The deviance is
taken as the quadratic that one pass over the rows gives, so the search here visits no row. It is
Fisher's scoring in the variances, which reaches a variance of 0 in one step, and near the end
Newton's method.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from tweedie.frames.columns import Mask
from tweedie.solvers.cholesky import Cholesky, Covariance
from tweedie.solvers.penalty import Block, Penalty
from tweedie_core.arrays import Floats
from tweedie_core.gram import Gram

# A weight stops rising where it leaves at most about this many degrees of freedom.
_LEAST_DEGREES = 1e-5
_LEAST_WEIGHT = 1e-9  # over the information
_ENOUGH = 0.02  # of gain in twice the criterion; the next pass's search goes on from there


class WorkingModel:
    """A Hessian and gradient of half the deviance at `coefficients`, with the penalty's blocks."""

    def __init__(
        self, penalty: Penalty, gram: Gram, gradient: Floats, coefficients: Floats, free: Mask
    ) -> None:
        self.penalty, self.given = penalty, (gram, gradient, coefficients, free)
        self.blocks = [block for block in penalty.blocks if block.estimated.any()]

    @cached_property
    def solver(self) -> Cholesky:
        return Cholesky.damped(self.penalty.added_to(self.given[0]), self.given[3])

    @cached_property
    def least(self) -> tuple[Floats, float]:
        """The best coefficients, and the penalised deviance there but for a constant."""
        _, gradient, coefficients, _ = self.given
        gradient = gradient + self.penalty.gradient(coefficients)
        step, value = (
            -self.solver.solve(gradient),
            replace(self.penalty, kinks=()).value(coefficients),
        )
        return coefficients + step, float(2 * value + gradient @ step)

    @cached_property
    def inverse(self) -> Covariance:
        return self.solver.inverse()

    def criterion(self, scale: float) -> float:
        """Return minus twice the restricted log-likelihood, but for a constant."""
        prior = sum(np.log(block.precisions).sum() for block in self.blocks)
        return float(self.least[1] / scale + self.solver.log_determinant() - prior)

    def with_weights(self, weights: Floats) -> "WorkingModel":
        blocks, pending = list(self.penalty.blocks), weights
        for k, block in enumerate(blocks):
            if count := int(block.estimated.sum()):
                own = block.weights.copy()
                own[block.estimated], pending = pending[:count], pending[count:]
                blocks[k] = replace(block, weights=own)
        return WorkingModel(replace(self.penalty, blocks=tuple(blocks)), *self.given)


def _limits(block: Block, gram: Gram, factor: float) -> Floats:
    """Return the least and the most of each estimated weight."""
    if block.axes is None:
        information = gram.diagonal()[block.columns]
    else:
        information = np.sum(block.axes @ gram.left[block.columns, block.columns] * block.axes, 1)
    spectra, information = block.spectra[block.estimated], information / factor + 1e-300
    degrees = np.divide(information, spectra, np.zeros_like(spectra), where=spectra > 0).sum(axis=1)
    return np.array(
        [np.full(degrees.size, _LEAST_WEIGHT * information.mean()), degrees / _LEAST_DEGREES]
    )


def _derivatives(model: WorkingModel, scale: float) -> tuple[Floats, Floats, Floats, Floats]:
    """Return each weight's degrees of freedom; and in the relative change of its variance twice
    the score, the expected information, and the average information (Gilmour and others 1995).

    In coordinates of unit prior precision the hat matrix is A = diag(e) - W W'. A weight has a
    share s of each precision, and the information of two is s' A^2 s, entry by entry.
    """
    inverse, factor = model.inverse, model.penalty.factor
    size, width = inverse.factor.shape
    count = sum(int(block.estimated.sum()) for block in model.blocks)
    degrees, squares, own = np.zeros(count), np.zeros(count), np.zeros((2, count, count))
    pushed, rows, row_shares, wide, first = np.zeros((size, count)), [], [], {}, 0
    for block in model.blocks:
        precisions = block.precisions
        shares = (block.weights[:, None] * block.spectra / precisions)[block.estimated]
        at, first = slice(first, first + len(shares)), first + len(shares)
        root, factors = np.sqrt(factor * precisions), block.coordinates(inverse.factor)
        e = (
            1 - root**2 * inverse.diagonal[block.columns]
            if block.axes is None
            else np.ones(root.size)
        )
        lengths = root**2 * np.einsum("ij,ij->i", factors, factors)
        effects = shares * root * block.coordinates(model.least[0]) / np.sqrt(scale)
        degrees[at], squares[at] = (
            shares @ (e - lengths),
            (effects**2 / np.maximum(shares, 1e-300)).sum(axis=1),
        )
        own[:, at, at] = shares * e * (e - 2 * lengths) @ shares.T, effects @ effects.T
        pushed[block.columns, at] = block.pushed((effects * root).T)
        if block.axes is None and root.size > width:
            wide[at.start] = factors.T @ factors * root[0] ** 2
        else:
            rows.append(root[:, None] * factors)
            row_shares.append(np.pad(shares, ((at.start, count - at.stop), (0, 0))))
    narrow = np.vstack([np.zeros((0, width)), *rows])
    shares = np.hstack([np.zeros((count, 0)), *row_shares])
    expected = own[0] + shares @ (narrow @ narrow.T) ** 2 @ shares.T
    for j, product in wide.items():
        crosses = shares @ np.einsum("ij,ij->i", narrow @ product, narrow)
        expected[j] += crosses
        expected[:, j] += crosses
        expected[j, list(wide)] += [np.sum(product * other) for other in wide.values()]
    expected += np.diag(np.maximum(1e-13 - expected.diagonal(), 0) + 1e-14)
    average = own[1] - pushed.T @ model.solver.solve(pushed)
    return degrees, squares - degrees, expected, average


def _bounded_step(
    information: Floats, score: Floats, low: Floats, high: Floats
) -> tuple[Floats, Mask]:
    """Maximise a quadratic within bounds. Also return which entries are inside them."""
    step, inside = (
        np.zeros(score.size),
        ~(((low > -1e-9) & (score < 0)) | ((high < 1e-9) & (score > 0))),
    )
    norms = np.sqrt(np.abs(information.diagonal()))
    scaled = information / norms / norms[:, None] + 1e-6 * np.eye(score.size)
    while inside.any():
        pull = ((score - information @ step) / norms)[inside]
        change = np.zeros(score.size)
        change[inside] = np.linalg.solve(scaled[np.ix_(inside, inside)], pull) / norms[inside]
        room = np.divide(
            np.where(change < 0, low, high) - step, change, np.ones(score.size), where=change != 0
        )
        step += min(room.min(), 1) * change
        if room.min() >= 1:
            break
        inside[room.argmin()] = False
    return step, inside


def _step(
    model: WorkingModel, scale: float, weights: Floats, limits: Floats
) -> tuple[Floats, float]:
    """Return the relative change of each variance, and about the gain that it brings."""
    degrees, score, expected, average = _derivatives(model, scale)
    # A term with some degrees of freedom approaches 0 by stages, so as not to pass a maximum.
    low = np.maximum(weights / limits[1], np.where(degrees > 2, 0.03, 0)) - 1
    high = np.maximum(np.minimum(weights / limits[0], np.where(degrees > 0.3, 30, 1e9)) - 1, 0)
    step, inside = _bounded_step(expected, score, np.minimum(low, 0), high)
    observed = np.where(np.outer(inside, inside), 2 * average - expected, expected)
    if inside.any() and np.abs(step[inside]).max() < 0.5:
        norms = np.sqrt(expected.diagonal()[inside])
        if np.linalg.eigvalsh(observed[np.ix_(inside, inside)] / norms / norms[:, None])[0] > 0.02:
            step = _bounded_step(
                observed,
                score,
                *np.where(inside, [np.maximum(low, -0.7), np.minimum(high, 2)], step),
            )[0]
    return step, float(score @ step) / 2


def tune(model: WorkingModel, scale: Callable[[Covariance], float]) -> Penalty:
    """Return the penalty with better weights. `scale` gives the dispersion from the inverse."""
    gram, phi = model.given[0], max(scale(model.inverse), 1e-300)
    limits = np.hstack([_limits(block, gram, model.penalty.factor) for block in model.blocks])
    weights = np.concatenate([block.weights[block.estimated] for block in model.blocks])
    for _ in range(30):
        step, gain = _step(model, phi, weights, limits)
        for length in 0.5 ** np.arange(8):
            trial = model.with_weights(weights / (1 + length * step))
            if gain < _ENOUGH or not trial.criterion(phi) > model.criterion(phi):
                break
        else:
            break
        model, weights = trial, weights / (1 + length * step)
        if gain < _ENOUGH:
            break
    return model.penalty
