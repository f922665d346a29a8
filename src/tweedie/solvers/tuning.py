"""When a penalty's weights are chosen again: before each Newton step, until those are small."""

import numpy as np

from tweedie.solvers.reuse import TUNING_DRIFT

MOST_ROUNDS = 100
_PATIENCE = 30  # rounds, after which a step need not be so very small
_HARMLESS = 1e-4  # but it must move the log rate by less than this


class Tuning:
    """The weights are held once a step is below `settling`. By default they are never chosen."""

    def __init__(self, settling: float = np.inf) -> None:
        self.settling, self.is_active, self.rounds = settling, settling < np.inf, 0

    @property
    def is_last(self) -> bool:
        """Whether the weights are to be given up as unsettled after this round."""
        return self.rounds + 1 == MOST_ROUNDS

    def observe(self, size: float, drift: float) -> None:
        if self.is_active:
            eased = min(self.settling * 2 ** ((self.rounds - _PATIENCE) / 3), _HARMLESS)
            is_moving = size > max(self.settling, eased) or drift > TUNING_DRIFT
            self.is_active, self.rounds = is_moving and not self.is_last, self.rounds + 1
