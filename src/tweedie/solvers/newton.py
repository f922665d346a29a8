"""Newton's method with a line search, on any objective that gives sums over rows.

This is the one loop of every likelihood model. When a Hessian may serve again is left to a
`Reuse`, and when a penalty's weights are chosen again to a `Tuning`.
"""

from dataclasses import dataclass, field
from typing import Any, Generic, NamedTuple, Protocol, Self, TypeVar

import numpy as np

from tweedie import progress
from tweedie.errors import DataError
from tweedie.solvers.anderson import Anderson
from tweedie.solvers.reuse import Reuse
from tweedie.solvers.tuning import Tuning
from tweedie_core.arrays import Floats

SINGULAR = (
    "The information matrix is singular: the rates span too wide a range for this model, or its "
    "link takes some to 0. Use fewer terms, or the log link."
)
MOST_ITERATIONS = 200


class Sums(Protocol):
    @property
    def objective(self) -> float: ...

    @property
    def magnitude(self) -> float:
        """The size of the objective's parts, which bounds its rounding."""

    @property
    def is_finite(self) -> bool: ...


class Step(NamedTuple):
    """`decrement` is the squared length of `change` in the Hessian, and `size` the root mean
    square of what it does to the predictor."""

    change: Floats
    solver: Any
    decrement: float
    size: float


class Objective(Protocol):
    @property
    def reach(self) -> Floats:
        """How far a unit of each coefficient moves the predictor of its rows."""

    def __call__(self, coefficients: Floats, *, like: Any = None) -> Any:
        """Return the sums. Their Hessian may be taken from `like`, those at a point nearby."""

    def step(self, coefficients: Floats, sums: Any) -> Step: ...

    def feasible(self, coefficients: Floats) -> Floats: ...

    def tuned(self, coefficients: Floats, sums: Any, tuning: Tuning) -> tuple[Self, Any]:
        """Return the objective with better weights for its penalty, and the sums under those."""

    def is_unbounded(self, step: Floats) -> bool:
        """Return whether the objective keeps falling along `step` without a minimum."""


Model = TypeVar("Model", bound=Objective)


@dataclass(frozen=True)
class Optimum(Generic[Model]):
    """The last point evaluated, and the Newton step from there, which is best added.

    `objective` has the last weights of any penalty. `drift` is how far the predictor has moved
    since the Hessian was summed in full.
    """

    objective: Model
    coefficients: Floats
    step: Floats
    size: float
    sums: Any
    hessian: Any  # the solver of the last step
    iterations: int
    converged: bool
    final: bool  # whether a finer tolerance would change nothing
    diverging: list[int] = field(default_factory=list)
    drift: float = 0.0
    at_boundary: bool = False  # whether some mean is 0, at the end of its link's range
    tuning: bool = False  # whether the penalty's weights have yet to settle


def _search_line(
    objective: Objective,
    start: Floats,
    step: Step,
    at_start: Sums,
    like: Sums | None,
    accelerator: Anderson | None,
) -> tuple[Floats, Sums] | None:
    """Try any extrapolation, then backtrack until Armijo's condition holds to within rounding."""

    def rise(sums: Sums) -> float:
        return sums.objective - at_start.objective if sums.is_finite else np.inf

    length, decrement, rounding = 1.0, step.decrement, 1e-13 * at_start.magnitude
    if accelerator:
        point = accelerator.next_point(start, step.change)
        if accelerator.extrapolates:
            if rise(trial := objective(point := objective.feasible(point), like=like)) <= rounding:
                return point, trial
            accelerator.forget()
    for _ in range(60):
        point = start + length * step.change
        if (found := rise(trial := objective(point, like=like))) <= (
            rounding - 1e-4 * length * decrement
        ):
            return point, trial
        length *= min(max(0.5 * length * decrement / (found + length * decrement), 0.1), 0.5)
        if accelerator:
            accelerator.forget()
    return None


def minimise(
    objective: Model,
    start: Floats,
    tolerance: float,
    at_start: Sums | None = None,
    *,
    reuse: Reuse | None = None,
    tuning: Tuning | None = None,
    accelerator: Anderson | None = None,
    iterations: int = MOST_ITERATIONS,
) -> Optimum[Model]:
    """Iterate until the next step would move the predictor by less than `tolerance`.

    An `accelerator` is for a Hessian that is not the whole one, whose steps shrink only linearly.
    """
    coefficients, sums = start, at_start or objective(start)
    if not sums.is_finite:
        raise DataError("The fit overflows at its start. Is the offset on the scale of the link?")
    reuse, tuning, reach = reuse or Reuse(), tuning or Tuning(), objective.reach
    before, idle, diverging = np.inf, 0, []
    for iteration in range(iterations):
        progress.tick()
        if is_tuned := tuning.is_active:
            objective, sums = objective.tuned(coefficients, sums, tuning)
        step = objective.step(coefficients, sums)
        tuning.observe(step.size, reuse.drift)
        # A thin level counts for little in the decrement, so its own move is watched too.
        moves = np.abs(step.change) * reach
        size, most = step.size, float(moves.max())
        idle = idle + 1 if before / 1.1 < size < 1e-7 else 0
        stalled = idle > (2 if accelerator else 0) and most < 1e-4  # at the floor of rounding
        converged = reuse.is_last(size, most, tolerance, stalled)
        if not converged and size < 1e-6 and most > 1e-2 and objective.is_unbounded(step.change):
            converged, diverging = True, np.flatnonzero(moves > 1e-2 * most).tolist()
        if converged or iteration == iterations - 1:
            break
        if accelerator and (is_tuned or most > 0.3):
            accelerator.forget()
        like = sums if reuse.keeps(size, most, tolerance) else None
        if (moved := _search_line(objective, coefficients, step, sums, like, accelerator)) is None:
            break
        (coefficients, sums), before = moved, min(size, before) if accelerator else size
    return Optimum(
        objective,
        coefficients,
        step.change * converged,
        size,
        sums,
        step.solver,
        iteration + 1,
        converged,
        stalled or bool(diverging) or not converged,
        diverging,
        reuse.drift,
        tuning=tuning.is_active,
    )
