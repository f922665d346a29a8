"""Newton's method with a line search, on any objective that gives sums over rows."""

import math
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from tweedie.errors import DataError
from tweedie.fitting.linear import Cholesky
from tweedie.frames.columns import Mask
from tweedie_core.arrays import Floats
from tweedie_core.matrix import Sums

MOST_ITERATIONS = 200


class Objective(Protocol):
    @property
    def free(self) -> Mask:
        """The coefficients to solve for."""

    @property
    def reach(self) -> Floats:
        """How far a unit of each coefficient moves the predictor of its rows."""

    def __call__(self, coefficients: Floats, expected: bool = False) -> Sums:
        """Return the value, gradient and Hessian, or for `expected` a positive stand-in."""

    def is_unbounded(self, step: Floats) -> bool:
        """Return whether the objective keeps falling along `step` without a minimum."""


@dataclass(frozen=True)
class Optimum:
    """The last point evaluated, and the Newton step from there, which is best added.

    `size` is the root mean square of what that step does to the predictor.
    """

    coefficients: Floats
    step: Floats
    size: float
    sums: Sums
    hessian: Cholesky
    iterations: int
    converged: bool
    final: bool  # whether a finer tolerance would change nothing
    diverging: list[int] = field(default_factory=list)


def _is_finite(sums: Sums) -> bool:
    return math.isfinite(sums.objective) and math.isfinite(sums.matrix.left[0, 0])


def _factorise(objective: Objective, coefficients: Floats, sums: Sums) -> tuple[Cholesky, float]:
    """Return the factors of the Hessian, and its sum of weights."""
    try:
        if sums.matrix.left[0, 0] > 0:
            return Cholesky(sums.matrix, objective.free), sums.matrix.left[0, 0]
    except np.linalg.LinAlgError:
        pass
    information = objective(coefficients, expected=True).matrix
    try:
        return Cholesky.damped(information, objective.free), information.left[0, 0]
    except np.linalg.LinAlgError:
        raise DataError(
            "The information matrix is singular: the rates span too wide a range for this model."
        ) from None


def _search_line(
    objective: Objective, start: Floats, step: Floats, at_start: Sums, decrement: float
) -> tuple[Floats, Sums] | None:
    """Backtrack until Armijo's condition holds, to within the objective's rounding."""
    length = 1.0
    for _ in range(60):
        trial = objective(start + length * step)
        rise = trial.objective - at_start.objective if _is_finite(trial) else np.inf
        if rise <= 1e-13 * at_start.magnitude - 1e-4 * length * decrement:
            return start + length * step, trial
        length *= min(max(0.5 * length * decrement / (rise + length * decrement), 0.1), 0.5)
    return None


def minimise(
    objective: Objective,
    start: Floats,
    tolerance: float,
    at_start: Sums | None = None,
    unit: float = 1.0,
) -> Optimum:
    """Iterate until the next step would move the predictor by less than `tolerance` units."""
    coefficients, sums = start, at_start or objective(start)
    if not _is_finite(sums):
        raise DataError("The fit overflows at its start. Is the offset on the scale of the link?")
    reach, before, converged, diverging = objective.reach / unit, np.inf, False, []
    for iteration in range(MOST_ITERATIONS):
        hessian, weight = _factorise(objective, coefficients, sums)
        step = -hessian.solve(sums.gradient)
        decrement = max(-float(sums.gradient @ step), 0.0)
        size = math.sqrt(decrement / weight) / unit
        # A thin level counts for little in the decrement, so its own move is watched too.
        moves = np.abs(step) * reach
        most = float(moves.max())
        stalled = before / 1.1 < size < 1e-7 and most < 1e-4  # at the floor of rounding
        converged = stalled or (size < tolerance and most < 10 * tolerance)
        if not converged and size < 1e-6 and most > 1e-2 and objective.is_unbounded(step):
            converged, diverging = True, np.flatnonzero(moves > 1e-2 * most).tolist()
        if converged or iteration == MOST_ITERATIONS - 1:
            break
        moved = _search_line(objective, coefficients, step, sums, decrement)
        if moved is None:
            break
        (coefficients, sums), before = moved, size
    step = step if converged else 0 * step
    final = stalled or bool(diverging) or not converged
    return Optimum(
        coefficients, step, size, sums, hessian, iteration + 1, converged, final, diverging
    )
