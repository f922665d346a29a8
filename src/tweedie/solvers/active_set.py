"""The parts of a penalty that have a corner at 0: the lasso's, and the bound of a monotone curve.

A Newton step then minimises a quadratic plus those. Coordinate descent finds which coordinates
are 0, and a solve on the others makes the result exact.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tweedie.errors import DataError
from tweedie.frames.columns import Mask
from tweedie.solvers.cholesky import Cholesky, Covariance
from tweedie_core._descent import descend
from tweedie_core.arrays import Floats
from tweedie_core.gram import Gram


@dataclass(frozen=True)
class Kink:
    """Some columns' coefficients are `basis` times coordinates t, or without one t itself.

    By `kind`, the cost is the sum of |slopes t|, the length of that vector, or infinite unless
    t >= 0 where there is a slope. `ridge` t^2 / 2 is added.
    """

    columns: slice
    slopes: Floats
    kind: str = "each"  # or "whole" or "bound"
    basis: Floats | None = None
    ridge: Floats | float = 0.0

    @cached_property
    def axes(self) -> Floats | None:
        return None if self.basis is None else np.asarray(np.linalg.inv(self.basis))


def steps_from(base: int, size: int) -> Floats:
    """Return the basis whose coordinates are the rises between neighbours, and the base's value."""
    row, column = np.indices((size, size))
    above, below = (base < column) & (column <= row), (row <= column) & (column < base)
    return np.asarray(1.0 * (above | (column == base)) - below)


class Kinks:
    """Kinks among `size` columns, each times `factor`."""

    def __init__(self, size: int, items: tuple[Kink, ...], factor: float) -> None:
        self.items, self.turned = items, [k for k in items if k.basis is not None]
        self.up, self.down, self.ridge, self.slopes = np.zeros((4, size))
        self.groups = [kink.columns for kink in items if kink.kind == "whole"]
        for kink in items:
            at, slopes = kink.columns, factor * kink.slopes
            self.slopes[at], self.ridge[at] = slopes, factor * kink.ridge
            if kink.kind == "each":
                self.up[at] = self.down[at] = slopes
            elif kink.kind == "bound":
                self.down[at] = np.where(slopes > 0, np.inf, 0)

    def coordinates(self, coefficients: Floats) -> Floats:
        """Return t within its bounds, and without the rounding of equal neighbours."""
        t = coefficients.copy()
        for kink in self.turned:
            assert kink.axes is not None
            own = kink.axes @ coefficients[kink.columns]
            t[kink.columns] = own * (np.abs(own) > 1e-14 * np.abs(own).sum())
        return np.where((t < 0) & np.isinf(self.down), 0, t)

    def coefficients(self, t: Floats) -> Floats:
        result = t.copy()
        for kink in self.turned:
            assert kink.basis is not None
            result[kink.columns] = kink.basis @ t[kink.columns]
        return result

    def pulled(self, gradient: Floats) -> Floats:
        """Return a gradient in the coordinates."""
        result = gradient.copy()
        for kink in self.turned:
            assert kink.basis is not None
            result[kink.columns] = kink.basis.T @ gradient[kink.columns]
        return result

    def gram(self, gram: Gram) -> Gram:
        """Return a Hessian in the coordinates, with the ridge."""
        if any(kink.columns.stop > gram.dense for kink in self.turned):
            gram = Gram(gram.toarray(), np.zeros(0))
        if self.turned:
            left = self.pulled(gram.left)
            gram = Gram(self.pulled(left.T).T.copy(), gram.tail, gram.links)
        # Collinear columns may be chosen together. A trace of damping slows nothing else.
        return gram.plus_diagonal(
            self.ridge
            + 1e-11 * gram.diagonal() * (self.up + self.slopes * np.isfinite(self.down) > 0)
        )

    def corners(self, t: Floats) -> float:
        lengths = (np.linalg.norm(self.slopes[at] * t[at]) for at in self.groups)
        return float(self.up @ np.abs(t) + sum(lengths))

    def value(self, coefficients: Floats) -> float:
        t = self.coordinates(coefficients)
        return self.corners(t) + float(self.ridge @ t**2) / 2

    def active(self, t: Floats) -> Mask:
        """Mark the coordinates that are not held in a corner."""
        active: Mask = (t != 0) | (self.slopes == 0)
        for at in self.groups:
            active[at] = (self.slopes[at] * t[at]).any() | (self.slopes[at] == 0)
        return active

    def excess(self, gradient: Floats, held: Mask) -> float:
        """Return the largest pull on a held coordinate or group, over what its corner resists."""
        pulls = np.divide(
            gradient, self.slopes, np.zeros(held.size), where=held & (self.slopes > 0)
        )
        lengths = [np.linalg.norm(pulls[at]) for at in self.groups]
        return float(max([np.abs(pulls[self.up > 0]).max(initial=0), *lengths]))


class Face:
    """Solves with a Hessian, for moves that leave in its corner each coordinate that is there."""

    def __init__(self, kinks: Kinks, gram: Gram, free: Mask, t: Floats) -> None:
        """`gram` is in the coordinates."""
        self.kinks, self.active = kinks, free & kinks.active(t)
        self.pull, self.bend = kinks.up * np.sign(t), np.zeros(t.size)
        groups = [at for at in kinks.groups if (kinks.slopes[at] * t[at]).any()]
        self.rays = np.zeros((t.size, len(groups)))  # along which a length does not bend
        for k, at in enumerate(groups):
            length = np.linalg.norm(kinks.slopes[at] * t[at])
            self.bend[at] = kinks.slopes[at] ** 2 / length
            self.pull[at] = self.bend[at] * t[at]
            self.rays[at, k] = self.pull[at] / np.sqrt(length)
        self.cholesky = Cholesky.damped(
            gram.plus_diagonal(self.bend) if groups else gram, self.active
        )
        self.more = self.rays  # Woodbury's addition to the inverse is this times its transpose
        if groups:
            solved = self.cholesky.solve(self.rays)
            values, vectors = np.linalg.eigh(np.eye(len(groups)) - self.rays.T @ solved)
            self.more = solved @ vectors / np.sqrt(np.maximum(values, 1e-14))

    def solve_coordinates(self, vector: Floats) -> Floats:
        return np.asarray(self.cholesky.solve(vector) + self.more @ (self.more.T @ vector))

    def solve(self, vector: Floats) -> Floats:
        return self.kinks.coefficients(self.solve_coordinates(self.kinks.pulled(vector)))

    @cached_property
    def _inverse(self) -> Covariance:
        own = self.cholesky.inverse()
        return Covariance(own.diagonal, np.hstack([own.factor, self.more]), own.links)

    def inverse(self) -> Covariance:
        own = self._inverse
        return Covariance(own.diagonal, self.kinks.coefficients(own.factor), own.links)

    def degrees(self) -> Floats:
        """Return each coordinate's degrees of freedom, but for any quadratic blocks."""
        own = self._inverse
        degrees = self.active - (self.kinks.ridge + self.bend) * own.variances()
        return np.asarray(degrees + ((own @ self.rays) * self.rays).sum(axis=1))


class Programme:
    """The quadratic with this Hessian, and this gradient at `coefficients`, plus the kinks."""

    def __init__(
        self, kinks: Kinks, gram: Gram, free: Mask, gradient: Floats, coefficients: Floats
    ) -> None:
        self.kinks, self.free, self.gram = kinks, free, kinks.gram(gram)
        self.start = kinks.coordinates(coefficients)
        self.at_start = kinks.pulled(gradient) + kinks.ridge * self.start

    def _gradient(self, t: Floats) -> Floats:
        return self.at_start + self.gram @ (t - self.start)

    def _rise(self, t: Floats, gradient: Floats, trial: Floats) -> float:
        change, kinks = trial - t, self.kinks
        smooth = change @ (gradient + self.gram @ change / 2)
        return float(smooth + kinks.corners(trial) - kinks.corners(t) - 1e-14 * kinks.corners(t))

    def _newton(self, t: Floats) -> tuple[Floats, Face, bool]:
        """Step within the face, stopping in any corner. Also return whether that is its minimum."""
        kinks, gradient = self.kinks, self._gradient(t)
        face = Face(kinks, self.gram, self.free, t)
        step = -face.solve_coordinates(gradient + face.pull)
        crossing = (kinks.down > 0) & (t * (t + step) <= 0) & (t != 0)
        if not crossing.any() and not face.rays.size:
            return t + step, face, True
        reach = np.divide(-t, step, np.full(t.size, np.inf), where=crossing)
        for at in kinks.groups:
            if (inward := -face.pull[at] @ step[at]) > 0:
                reach[at] = np.where(kinks.slopes[at] > 0, face.pull[at] @ t[at] / inward, np.inf)
        first = min(reach.min(), 1.0)
        for length in dict.fromkeys(
            [1.0, max(first, 0.5), first, *first * 0.5 ** np.arange(1, 20)]
        ):
            trial = np.where(reach <= length, 0, t + length * step)
            if self._rise(t, gradient, trial) <= 0:
                is_small = step @ (face.bend * step) <= 1e-13 * kinks.corners(t)
                return trial, face, bool(first == 1 and is_small)
        return t, face, True  # at the floor of rounding

    def _descend(self, t: Floats) -> Floats:
        kinks, gram, t = self.kinks, self.gram, t.copy()
        chosen = (self.free & (kinks.down > 0)).view(np.uint8)
        descend(gram.left, gram.tail, kinks.up, kinks.down, chosen, t, self._gradient(t), 2)
        for at in kinks.groups:  # under a bound on the group's curvature, in its own metric
            own = np.arange(t.size)[at][self.free[at] & (kinks.slopes[at] > 0)]
            slopes, head = kinks.slopes[own], own < gram.dense
            sums = np.abs(gram.left[np.ix_(own, own[head])]) / slopes[head]
            rows = sums.sum(axis=1) + np.where(head, 0, gram.diagonal()[own] / slopes)
            rows[head] += (np.abs(gram.left[np.ix_(own[~head], own[head])]).T / slopes[~head]).sum(
                axis=1
            )
            if (bound := (rows / slopes).max(initial=0)) > 0:
                target = slopes * t[own] - self._gradient(t)[own] / slopes / bound
                t[own] = (
                    target / slopes * max(1 - 1 / max(bound * float(np.linalg.norm(target)), 1), 0)
                )
        return t

    def _is_optimal(self, t: Floats) -> bool:
        kinks, gradient = self.kinks, self._gradient(t)
        held = self.free & ~kinks.active(t)
        diagonal = self.gram.diagonal()
        noise = 1e-12 * np.sqrt(diagonal * diagonal[0])
        pushed = held & np.isinf(kinks.down) & (gradient < -noise)
        gradient = gradient - np.clip(gradient, -noise, noise)
        return not pushed.any() and kinks.excess(gradient, held) <= 1 + 1e-9

    def solve(self) -> tuple[Floats, Face]:
        """Return the best coefficients, and their face."""
        t, since = self.start, 0
        for _ in range(3000):
            t, face, is_least = self._newton(t)
            if is_least and self._is_optimal(t):
                return self.kinks.coefficients(t), face
            if is_least or (since := since + 1) % 20 == 0:
                t = self._descend(t)
        raise DataError(
            "The lasso, or a monotone curve, did not settle. Use fewer collinear terms."
        )
