"""A quicker factor where penalties hold many coefficients at 0, as they do most of a broad model's.

Such a coefficient is stiff: its penalty dwarfs its information. It then changes what is known of
the others by less than a part in 50,000, so only those need to be factored.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from tweedie.frames.columns import Mask
from tweedie.solvers.cholesky import Cholesky
from tweedie_core import dense
from tweedie_core._dense import place, submatrix
from tweedie_core.arrays import Floats
from tweedie_core.gram import Gram

_STIFF = 5e4  # a penalty over its information
_LEAST_COLUMNS, _LEAST_SHARE = 400, 0.1  # below which nothing is gained


class StiffCholesky:
    """It answers as `Cholesky` does, for a matrix with `precisions` added to its diagonal."""

    def __init__(
        self, gram: Gram, free: Mask, precisions: Floats, stiff: Mask, damped: bool
    ) -> None:
        self.gram, self.free, self.precisions = gram, free, precisions
        self.stiff, self.others = np.flatnonzero(stiff), np.flatnonzero(~stiff)
        self.head = self.others[self.others < gram.dense]
        rest = replace(gram, left=submatrix(gram.left, self.others, self.head))
        self.inner = (Cholesky.damped if damped else Cholesky)(
            rest, free[self.others], precisions[self.others]
        )
        self.pivots = (gram.diagonal() + precisions)[self.stiff]

    def solve(self, vector: Floats) -> Floats:
        """Take the stiff coefficients and the others in turn. A matrix gets only the others'."""
        solution = np.zeros(vector.shape)
        if vector.ndim > 1:
            solution[self.others] = self.inner.solve(vector[self.others])
            return solution
        solution[self.stiff] = vector[self.stiff] / self.pivots
        for _ in range(2):
            solution[self.others] += self.inner.solve(self._residual(vector, solution)[self.others])
            solution[self.stiff] += self._residual(vector, solution)[self.stiff] / self.pivots
        return solution

    def _residual(self, vector: Floats, solution: Floats) -> Floats:
        return vector - self.gram @ solution - self.precisions * solution

    def log_determinant(self) -> float:
        return self.inner.log_determinant() + float(np.log(self.pivots).sum())

    def variances(self) -> Floats:
        gram, inner, found = self.gram, self.inner, np.empty(self.free.size)
        head = submatrix(gram.left, self.stiff, self.head)
        tail = gram.left[gram.dense :, self.stiff] * self.free[gram.dense :, None]
        head -= tail.T @ inner.slopes
        head[:, ~self.free[self.head]] = 0
        explained = dense.squared_lengths(inner.lower, head)
        explained += np.einsum("ij,ij->j", tail, inner.last.solve(tail))
        found[self.others], found[self.stiff] = inner.variances(), 1 / (self.pivots - explained)
        return found

    @cached_property
    def selected_inverse(self) -> Gram:
        """The stiff coefficients' entries are taken as 0."""
        own, left = self.inner.selected_inverse, np.zeros(self.gram.left.shape)
        place(own.left, self.others, self.head, left)
        return Gram(left, own.tail, own.links)

    def squares_off_diagonal(self, weights: Floats) -> Floats:
        return self.inner.squares_off_diagonal(weights[:, self.others])


def factored(gram: Gram, free: Mask, precisions: Floats, damped: bool) -> Cholesky | StiffCholesky:
    if gram.dense >= _LEAST_COLUMNS:
        stiff = free & (precisions > _STIFF * np.abs(gram.diagonal()))
        stiff[gram.dense :] = False
        if _LEAST_SHARE < stiff.sum() / gram.dense < 1:
            return StiffCholesky(gram, free, precisions, stiff, damped)
    return (Cholesky.damped if damped else Cholesky)(gram, free, precisions)
