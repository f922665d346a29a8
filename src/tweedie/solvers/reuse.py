"""When Newton's method may steer by a Hessian from an earlier point. Gradients are always exact."""

from typing import Self

import numpy as np

# A Hessian is reused while the predictor has moved less than this since it was summed.
MOST_DRIFT = 0.6
TUNING_DRIFT = 0.1  # and a penalty's weights settle only on one this fresh
# A full Newton step leaves an error of about this, times its size and its largest move.
_ERROR_PER_MOVE = 0.1


class Reuse:
    """This one never does. `drift` is how far the predictor has moved from the Hessian's point."""

    drift = 0.0

    def is_last(self, size: float, most: float, tolerance: float, stalled: bool) -> bool:
        """Return whether a step of this size and largest move ends the search."""
        return stalled or (size < tolerance and most < 10 * tolerance)

    def keeps(self, size: float, most: float, tolerance: float) -> bool:
        """Return whether the Hessian serves after such a step."""
        return False


class WhileNear(Reuse):
    """Keep it until the next point is likely to be the last, where it may have `last_drift`."""

    def __init__(self, drift: float, last_drift: float) -> None:
        self.drift, self.last_drift = drift, last_drift
        self.size, self.error = np.inf, np.inf

    def is_last(self, size: float, most: float, tolerance: float, stalled: bool) -> bool:
        is_fresh = not (self.drift > self.last_drift or (self.drift and stalled))
        return is_fresh and super().is_last(size, most, tolerance, stalled)

    def keeps(self, size: float, most: float, tolerance: float) -> bool:
        error, drift, last = max(size, most / 10), self.drift + most, self.last_drift
        is_linear = self.drift and self.size < np.inf
        left = error * (2 * error / self.error if is_linear else most * _ERROR_PER_MOVE)
        if last == TUNING_DRIFT:  # sum it once more, as early as will do for the end
            keeps = drift < last or (most > 3 * last and drift < 2 * MOST_DRIFT)
        else:
            keeps = drift < MOST_DRIFT and size < self.size / 5
        keeps &= left > tolerance or drift < last
        self.size, self.error, self.drift = size, error or np.inf, drift * keeps
        return keeps


class WhileCheaper(Reuse):
    """Keep it along a path of fits, until the extra steps that it causes have cost its `price`.

    Such steps shrink linearly. They end where the last leaves about `error`.
    """

    def __init__(self, price: float, error: float) -> None:
        self.price, self.error = price, error
        self.steps, self.extra_steps, self.size, self.rate = 0, 0, np.inf, 0.3

    def afresh(self) -> Self:
        """Begin the next fit."""
        self.steps, self.size = 0, np.inf
        return self

    def is_last(self, size: float, most: float, tolerance: float, stalled: bool) -> bool:
        if not self.drift:
            return super().is_last(size, most, tolerance, stalled)
        if self.size < np.inf:
            self.rate = min(max(size / self.size, self.rate / 2, 0.01), 1)
        return stalled or max(size, most / 10) * self.rate < self.error

    def keeps(self, size: float, most: float, tolerance: float) -> bool:
        self.steps, self.size = self.steps + 1, size or np.inf
        self.extra_steps += self.steps > 2
        keeps = self.extra_steps < self.price and self.drift + most < 5 * MOST_DRIFT
        self.drift, self.extra_steps = (self.drift + most) * keeps, self.extra_steps * keeps
        return keeps
