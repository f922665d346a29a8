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

SINGULAR = (
    "The information matrix is singular: the rates span too wide a range for this model, or its "
    "link takes some to 0. Use fewer terms, or the log link."
)
MOST_ITERATIONS = 200
# A Hessian is reused while the predictor has moved less than this since it was summed.
MOST_DRIFT = 0.6
# A full Newton step leaves an error of about this, times its size and its largest move.
_ERROR_PER_MOVE = 0.1


class Objective(Protocol):
    @property
    def free(self) -> Mask:
        """The coefficients to solve for."""

    @property
    def reach(self) -> Floats:
        """How far a unit of each coefficient moves the predictor of its rows."""

    @property
    def can_reuse(self) -> bool:
        """Whether `like` saves enough to be worth an extra step."""

    def __call__(
        self, coefficients: Floats, expected: bool = False, like: Sums | None = None
    ) -> Sums:
        """Return the value, gradient and Hessian, or for `expected` a positive stand-in.

        The dear part of the Hessian may be taken from `like`, the sums at a point nearby.
        """

    def is_unbounded(self, step: Floats) -> bool:
        """Return whether the objective keeps falling along `step` without a minimum."""


@dataclass(frozen=True)
class Optimum:
    """The last point evaluated, and the Newton step from there, which is best added.

    `size` is the root mean square of what that step does to the predictor. `drift` is how far the
    predictor has moved since the Hessian was summed in full.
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
    drift: float = 0.0
    at_boundary: bool = False  # whether some mean is 0, at the end of its link's range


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
        raise DataError(SINGULAR) from None


def _search_line(
    objective: Objective, start: Floats, step: Floats, at_start: Sums, decrement: float, reuse: bool
) -> tuple[Floats, Sums] | None:
    """Backtrack until Armijo's condition holds, to within the objective's rounding."""
    length = 1.0
    for _ in range(60):
        trial = objective(start + length * step, like=at_start if reuse else None)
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
    drift: float = 0.0,
    exact: bool = True,
    iterations: int = MOST_ITERATIONS,
) -> Optimum:
    """Iterate until the next step would move the predictor by less than `tolerance` units.

    `drift` is that of the Hessian in `at_start`. With `exact`, the last Hessian has none.
    """
    coefficients, sums = start, at_start or objective(start)
    if not _is_finite(sums):
        raise DataError("The fit overflows at its start. Is the offset on the scale of the link?")
    reach, before, converged, diverging = objective.reach / unit, np.inf, False, []
    error_before = np.inf
    for iteration in range(iterations):
        hessian, weight = _factorise(objective, coefficients, sums)
        step = -hessian.solve(sums.gradient)
        decrement = max(-float(sums.gradient @ step), 0.0)
        size = math.sqrt(decrement / weight) / unit
        # A thin level counts for little in the decrement, so its own move is watched too.
        moves = np.abs(step) * reach
        most = float(moves.max())
        stalled = before / 1.1 < size < 1e-7 and most < 1e-4  # at the floor of rounding
        converged = stalled or (size < tolerance and most < 10 * tolerance)
        if drift and (exact or stalled):
            converged = stalled = False
        if not converged and size < 1e-6 and most > 1e-2 and objective.is_unbounded(step):
            converged, diverging = True, np.flatnonzero(moves > 1e-2 * most).tolist()
        if converged or iteration == iterations - 1:
            break
        # Sum the Hessian in full where the next point is likely to be the last.
        error = max(size, most / 10)
        left = error * (2 * error / error_before if drift and iteration else most * _ERROR_PER_MOVE)
        reuse = objective.can_reuse and drift + most < MOST_DRIFT and size < before / 5
        reuse, error_before = reuse and (left > tolerance or not exact), error or np.inf
        moved = _search_line(objective, coefficients, step, sums, decrement, reuse)
        if moved is None:
            break
        (coefficients, sums), before, drift = moved, size, (drift + most) * reuse
    step = step if converged else 0 * step
    final = stalled or bool(diverging) or not converged
    return Optimum(
        coefficients, step, size, sums, hessian, iteration + 1, converged, final, diverging, drift
    )
