"""When Newton's method may steer by a Hessian from an earlier point. Gradients are always exact."""

import numpy as np

# A Hessian is reused while the predictor has moved less than this since it was summed.
MOST_DRIFT = 0.6
TUNING_DRIFT = 0.1  # and a penalty's weights settle only on one this fresh
# A full Newton step leaves an error of about this, times its size and its largest move.
_ERROR_PER_MOVE = 0.1


class Reuse:
    """This one never does. `drift` is how far the predictor has moved from the Hessian's point."""

    drift = 0.0

    def may_stop(self, stalled: bool) -> bool:
        return True

    def keeps(self, size: float, most: float, tolerance: float) -> bool:
        """Return whether the Hessian serves after a step of this size and largest move."""
        return False


class WhileNear(Reuse):
    """Keep it until the next point is likely to be the last, where it may have `last_drift`."""

    def __init__(self, drift: float, last_drift: float) -> None:
        self.drift, self.last_drift = drift, last_drift
        self.size, self.error = np.inf, np.inf

    def may_stop(self, stalled: bool) -> bool:
        return not (self.drift > self.last_drift or (self.drift and stalled))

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
