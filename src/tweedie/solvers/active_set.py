"""A Newton step under a lasso or bounds, and the covariance of what they leave active."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from tweedie.errors import DataError
from tweedie.frames.columns import Mask
from tweedie.solvers.cholesky import Cholesky
from tweedie.solvers.covariance import Covariance
from tweedie.solvers.lasso import Lasso
from tweedie_core import parallel
from tweedie_core._active_set import ActiveSet
from tweedie_core.arrays import Floats
from tweedie_core.gram import Gram


class OnActiveSet:
    """Solves with a Hessian, for moves that leave at 0 each coordinate that is held there."""

    def __init__(self, lasso: Lasso, gram: Gram, free: Mask, t: Floats) -> None:
        """`gram` is in the coordinates. Nothing is factored until it is needed."""
        self.lasso, self.gram, self.free, self.t = lasso, gram, free, t

    @cached_property
    def _factored(self) -> tuple[Cholesky, Floats, Floats, Floats]:
        """The factor with the groups' diagonal curvature; that; the directions along which their
        lengths do not bend; and a root of what those add to the inverse, by Woodbury's formula."""
        lasso, t = self.lasso, self.t
        groups = [at for at in lasso.groups if (lasso.slopes[at] * t[at]).any()]
        bend, rays = np.zeros(t.size), np.zeros((t.size, len(groups)))
        for k, at in enumerate(groups):
            length = np.linalg.norm(lasso.slopes[at] * t[at])
            bend[at] = lasso.slopes[at] ** 2 / length
            rays[at, k] = bend[at] * t[at] / np.sqrt(length)
        factor = Cholesky.damped(self.gram, self.active, lasso.extra(self.gram) + bend)
        if not groups:
            return factor, bend, rays, rays
        solved = factor.solve(rays)
        values, vectors = np.linalg.eigh(np.eye(len(groups)) - rays.T @ solved)
        return factor, bend, rays, solved @ vectors / np.sqrt(np.maximum(values, 1e-14))

    @property
    def active(self) -> Mask:
        return self.free & self.lasso.active(self.t)

    def solve(self, vector: Floats) -> Floats:
        (factor, *_, more), coordinates = self._factored, self.lasso.coordinates
        pulled = coordinates.pulled(vector)
        return coordinates.coefficients(factor.solve(pulled) + more @ (more.T @ pulled))

    @cached_property
    def _inverse(self) -> Covariance:
        own = self._factored[0].inverse()
        return replace(own, factor=np.hstack([own.factor, self._factored[3]]))

    def inverse(self) -> Covariance:
        own = self._inverse
        return replace(own, factor=self.lasso.coordinates.coefficients(own.factor))

    def degrees(self) -> Floats:
        """Return each coordinate's degrees of freedom, but for any quadratic blocks."""
        own, (_, bend, rays, _) = self._inverse, self._factored
        degrees = self.active - (self.lasso.ridge + bend) * own.variances()
        return np.asarray(degrees + ((own @ rays) * rays).sum(axis=1))


class Workspace:
    """The active set's factor. Steps that share a workspace and a Hessian share that too."""

    key: Any = None

    def step(
        self,
        lasso: Lasso,
        hessian: tuple[Gram, Callable[[Gram], Gram]],
        free: Mask,
        gradient: Floats,
        coefficients: Floats,
    ) -> tuple[Floats, float, OnActiveSet]:
        """Return the step to the minimum of the quadratic plus the lasso, its squared length, and
        its solver. The Hessian is given as a matrix, and a function that adds the blocks to it."""
        coordinates = lasso.coordinates
        if self.key is not hessian[0]:
            self.key, self.gram = hessian[0], coordinates.gram(hessian[1](hessian[0]))
            self.solver = ActiveSet(self.gram, free, parallel.level)
        start, groups = lasso.point(coefficients), [(at.start, at.stop) for at in lasso.groups]
        at_start = coordinates.pulled(gradient) + lasso.ridge * start
        t, slope, costs = start.copy(), at_start.copy(), (lasso.up, lasso.down, lasso.slopes)
        spans = np.array(groups, np.intp).reshape(-1, 2)
        if not self.solver.minimise(t, slope, lasso.extra(self.gram), *costs, spans):
            raise DataError(
                "The lasso, or a monotone curve, did not settle. Use fewer collinear terms."
            )
        change, square = (
            coordinates.coefficients(t) - coefficients,
            (t - start) @ (slope - at_start),
        )
        return change, float(square), OnActiveSet(lasso, self.gram, free, t)
