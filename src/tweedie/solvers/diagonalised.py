"""Solving with a Hessian plus a penalty, in the coordinates where that penalty is diagonal."""

from dataclasses import replace

import numpy as np

from tweedie.frames.columns import Mask
from tweedie.solvers.cholesky import Cholesky
from tweedie.solvers.covariance import Covariance
from tweedie.solvers.stiff import factored
from tweedie_core.arrays import Floats
from tweedie_core.gram import Gram

Bases = list[tuple[slice, Floats]]


def _changed(vectors: Floats, bases: Bases) -> Floats:
    vectors = vectors.copy() if bases else vectors
    for columns, basis in bases:
        vectors[columns] = basis @ vectors[columns]
    return vectors


def transposed(bases: Bases) -> Bases:
    return [(columns, basis.T) for columns, basis in bases]


def pulled(gradient: Floats, bases: Bases) -> Floats:
    """Return a gradient in the coordinates."""
    return _changed(gradient, transposed(bases))


class Diagonalised:
    """The coefficients are the `bases` times the coordinates. `gram` is in the coordinates."""

    def __init__(
        self, gram: Gram, free: Mask, bases: Bases, precisions: Floats, damped: bool = True
    ) -> None:
        self.gram, self.free, self.bases, self.precisions = gram, free, bases, precisions
        self.inner = factored(gram, free, precisions, damped)

    def solve(self, vector: Floats) -> Floats:
        return _changed(self.inner.solve(pulled(vector, self.bases)), self.bases)

    def shrinkages(self) -> Floats:
        """Return the degrees of freedom that the penalty takes from each coordinate."""
        return np.asarray(self.precisions * self.inner.variances())

    def selected_inverse(self) -> Gram:
        return self.inner.selected_inverse.turned(transposed(self.bases))

    def inverse(self) -> Covariance:
        solver = self.inner
        if not isinstance(solver, Cholesky):
            solver = Cholesky.damped(self.gram, self.free, self.precisions)
        own = solver.inverse()
        return replace(own, factor=_changed(own.factor, self.bases))
