"""Newton's method with a line search, on any objective that gives sums over rows."""

import math
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Protocol, Self

import numpy as np

from tweedie.errors import DataError
from tweedie.frames.columns import Mask
from tweedie.solvers.cholesky import Solver
from tweedie.solvers.penalty import Penalty
from tweedie_core.arrays import Floats
from tweedie_core.matrix import Sums

SINGULAR = (
    "The information matrix is singular: the rates span too wide a range for this model, or its "
    "link takes some to 0. Use fewer terms, or the log link."
)
MOST_ITERATIONS = 200
# A Hessian is reused while the predictor has moved less than this since it was summed.
MOST_DRIFT = 0.6
TUNING_DRIFT = 0.1  # and the penalty's weights settle only on one this fresh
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

    @property
    def penalty(self) -> Penalty: ...

    def tuned(self, coefficients: Floats, sums: Sums) -> tuple[Self, Sums]:
        """Return the objective with better weights for its penalty, and the sums under those."""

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
    hessian: Solver
    iterations: int
    converged: bool
    penalty: Penalty
    final: bool  # whether a finer tolerance would change nothing
    diverging: list[int] = field(default_factory=list)
    drift: float = 0.0
    at_boundary: bool = False  # whether some mean is 0, at the end of its link's range
    tuning: bool = False  # whether the penalty's weights have yet to settle


def _is_finite(sums: Sums) -> bool:
    return math.isfinite(sums.objective) and math.isfinite(sums.matrix.left[0, 0])


def _direction(
    objective: Objective, coefficients: Floats, sums: Sums
) -> tuple[Floats, Solver, float, float]:
    """Return the Newton step, its solver, its squared length in the Hessian, and the sum of that
    matrix's weights."""
    penalty, gram, found = objective.penalty, sums.matrix, None
    with suppress(np.linalg.LinAlgError):
        if gram.left[0, 0] > 0:
            found = penalty.step(gram, objective.free, sums.gradient, coefficients)
    if found is None:
        gram = objective(coefficients, expected=True).matrix
        try:
            found = penalty.step(gram, objective.free, sums.gradient, coefficients, damped=True)
        except np.linalg.LinAlgError:
            raise DataError(SINGULAR) from None
    step, solver = found
    decrement = step @ (gram @ step) if penalty.kinks else -sums.gradient @ step
    return step, solver, max(float(decrement), 0.0), gram.left[0, 0]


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
    last_drift: float = 0.0,
    iterations: int = MOST_ITERATIONS,
    settling: float = np.inf,
) -> Optimum:
    """Iterate until the next step would move the predictor by less than `tolerance` units.

    `drift` is that of the Hessian in `at_start`. The last one has at most `last_drift`. The
    penalty's weights are chosen afresh at each point, until a step is below `settling`.
    """
    coefficients, sums = start, at_start or objective(start)
    if not _is_finite(sums):
        raise DataError("The fit overflows at its start. Is the offset on the scale of the link?")
    reach, before, converged, diverging = objective.reach / unit, np.inf, False, []
    error_before, tuning = np.inf, settling < np.inf
    for iteration in range(iterations):
        if tuning:
            objective, sums = objective.tuned(coefficients, sums)
        step, hessian, decrement, weight = _direction(objective, coefficients, sums)
        size = math.sqrt(decrement / weight) / unit
        tuning &= size > settling * 2 ** max(iteration / 3 - 10, 0) or drift > TUNING_DRIFT
        # A thin level counts for little in the decrement, so its own move is watched too.
        moves = np.abs(step) * reach
        most = float(moves.max())
        stalled = before / 1.1 < size < 1e-7 and most < 1e-4  # at the floor of rounding
        converged = stalled or (size < tolerance and most < 10 * tolerance)
        if drift > last_drift or (drift and stalled):
            converged = stalled = False
        if not converged and size < 1e-6 and most > 1e-2 and objective.is_unbounded(step):
            converged, diverging = True, np.flatnonzero(moves > 1e-2 * most).tolist()
        if converged or iteration == iterations - 1:
            break
        # Sum the Hessian in full where the next point is likely to be the last.
        error = max(size, most / 10)
        left = error * (2 * error / error_before if drift and iteration else most * _ERROR_PER_MOVE)
        reuse = objective.can_reuse and drift + most < MOST_DRIFT and size < before / 5
        if last_drift == TUNING_DRIFT:  # sum it once more, as early as will do for the end
            reuse = objective.can_reuse and (
                drift + most < last_drift
                or (most > 3 * last_drift and drift + most < 2 * MOST_DRIFT)
            )
        reuse, error_before = (
            reuse and (left > tolerance or drift + most < last_drift),
            error or np.inf,
        )
        moved = _search_line(objective, coefficients, step, sums, decrement, reuse)
        if moved is None:
            break
        (coefficients, sums), before, drift = moved, size, (drift + most) * reuse
    step = step if converged else 0 * step
    final = stalled or bool(diverging) or not converged
    return Optimum(
        coefficients,
        step,
        size,
        sums,
        hessian,
        iteration + 1,
        converged,
        objective.penalty,
        final,
        diverging,
        drift,
        tuning=tuning,
    )
