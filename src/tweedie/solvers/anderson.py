"""Anderson's (1965) acceleration of an iteration that converges linearly."""

import numpy as np

from tweedie_core.arrays import Floats

_MEMORY = 8


class Anderson:
    """Extrapolates from the last few points and their steps. `scales` makes entries comparable."""

    def __init__(self, scales: Floats) -> None:
        self.scales = scales
        self.history: list[tuple[Floats, Floats]] = []

    @property
    def extrapolates(self) -> bool:
        """Whether the last point that it gave was more than a plain step."""
        return len(self.history) > 1

    def forget(self) -> None:
        self.history.clear()

    def next_point(self, point: Floats, step: Floats) -> Floats:
        self.history = [*self.history[-_MEMORY:], (point + step, step * self.scales)]
        if not self.extrapolates:
            return point + step
        targets, steps = (np.diff(each, axis=0) for each in zip(*self.history, strict=True))
        weights = np.linalg.lstsq(steps.T, step * self.scales, rcond=1e-10)[0]
        return np.asarray(point + step - weights @ targets)
