"""When a penalty's weights are chosen again: before each Newton step, until those are small."""

import numpy as np

from tweedie.solvers.anderson import Anderson
from tweedie.solvers.reuse import TUNING_DRIFT
from tweedie_core.arrays import Floats

MOST_ROUNDS = 100
_PATIENCE = 30  # rounds, after which a step need not be so very small
_LINEAR = 0.3  # a move of a weight's logarithm, below which it is extrapolated
_IDLE = 1e-3  # degrees of freedom, below which it is not
_HARMLESS = 1e-4  # but it must move the log rate by less than this


class Tuning:
    """The weights are held once a step is below `settling`. By default they are never chosen."""

    def __init__(self, settling: float = np.inf) -> None:
        self.settling, self.is_active, self.rounds = settling, settling < np.inf, 0
        self._andersons: dict[int, Anderson] = {}
        self._paces: dict[int, tuple[Floats, Floats]] = {}
        self._is_near = False

    @property
    def is_last(self) -> bool:
        """Whether the weights are to be given up as unsettled after this round."""
        return self.rounds + 1 == MOST_ROUNDS

    def steadied(self, part: int, weights: Floats, moved: Floats) -> Floats:
        """Return weights that go a share of the way to those `moved`. A variance's share is halved
        whenever it undoes most of its last move, as it does if the steps overshoot."""
        move = 1 / moved - 1 / weights
        shares, last = self._paces.get(part, (np.ones(move.size), 0 * move))
        if (is_back := (move * last < -0.7 * last**2) & (np.abs(move) * weights > 1e-3)).any():
            shares = np.where(is_back, shares / 2, shares)
            self._andersons.pop(part, None)
        self._paces[part] = shares, move
        return 1 / ((1 - shares) / weights + shares / moved)

    def accelerated(self, part: int, weights: Floats, moved: Floats, degrees: Floats) -> Floats:
        """Return the weights to use for one part of a model, where REML has `moved` them.

        The weights and the coefficients chase each other, so small moves shrink only linearly.
        """
        step = np.log(moved / weights) * (degrees > _IDLE)
        if np.abs(step).max() > _LINEAR or not self._is_near:
            self._andersons.pop(part, None)
            return moved
        anderson = self._andersons.setdefault(part, Anderson(np.sqrt(np.maximum(degrees, 0))))
        more = anderson.next_point(np.log(moved) - step, step) - np.log(moved)
        return np.asarray(moved * np.exp(np.clip(more, -_LINEAR, _LINEAR) * (step != 0)))

    def observe(self, size: float, drift: float) -> None:
        if self.is_active:
            self._is_near = size < _LINEAR / 3 and not drift
            eased = min(self.settling * 2 ** ((self.rounds - _PATIENCE) / 3), _HARMLESS)
            is_moving = size > max(self.settling, eased) or drift > TUNING_DRIFT
            self.is_active, self.rounds = is_moving and not self.is_last, self.rounds + 1
