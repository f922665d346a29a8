"""Encoded rows, to which any model of their variables can be fitted."""

from dataclasses import dataclass

from tweedie.design.portfolio import Portfolio
from tweedie.estimation import dispersion
from tweedie.estimation.mean import MeanFit


@dataclass(frozen=True)
class Solution:
    """A mean model with its rows, from which phi can be found when it is first asked for."""

    portfolio: Portfolio
    mean: MeanFit
    joint: bool

    def dispersion(self) -> tuple[float, float]:
        return dispersion.estimate(self.portfolio, self.mean, self.joint)
