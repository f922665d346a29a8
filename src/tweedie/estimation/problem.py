"""Encoded rows, to which any model of their variables can be fitted. It builds no `Fit`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from tweedie.design.encoders import Encoder
from tweedie.design.layout import Layout
from tweedie.design.portfolio import Portfolio, prepare
from tweedie.design.sample import Sample
from tweedie.estimation import dispersion
from tweedie.estimation.mean import MeanFit, MeanObjective
from tweedie.estimation.penalties import penalty_of
from tweedie.estimation.power import Power
from tweedie.estimation.profile_search import fit_power
from tweedie.estimation.warm_start import Earlier
from tweedie.formula.grammar import Formula
from tweedie.frames.parts import Parts
from tweedie.solvers.penalty import Penalty
from tweedie_core.arrays import Floats

_SEVERAL = "The deviance has several minima, as it can above p = 2. This is the lowest found."


@dataclass(frozen=True)
class Solution:
    """A mean model with its rows. `maximum` is phi with the log-likelihood, if it is known."""

    portfolio: Portfolio
    mean: MeanFit
    joint: bool
    power: Power
    maximum: tuple[float, float] | None = None

    def dispersion(self) -> tuple[float, float]:
        return self.maximum or dispersion.estimate(self.portfolio, self.mean, self.joint)

    def earlier(self) -> Earlier | None:
        return Earlier.after(self.portfolio, self.mean)


@dataclass(frozen=True)
class Problem:
    """With `joint`, the likelihood is that of amounts and counts. A `p` of None is estimated."""

    samples: Parts[Sample]
    encoders: Mapping[str, Encoder]
    p: float | None
    has_offset: bool = False
    link_power: float = 0.0
    joint: bool = False
    roughness: float = 0.0  # see `MeanObjective`

    def encode(self, terms: Formula, earlier: Earlier | None = None, **options: Any) -> Portfolio:
        """Return the design of some terms. `options` are those of `prepare`."""
        layout = Layout(terms, self.encoders)
        options.setdefault("has_offset", self.has_offset)
        survey = earlier.survey_for(layout) if earlier else None
        return prepare(self.samples, layout, survey=survey, **options)

    def start(self, portfolio: Portfolio, earlier: Earlier | None) -> Floats | None:
        is_convex = self.p is None or 1 <= self.p <= 2
        return earlier.start_for(portfolio) if earlier and is_convex else None

    def fit(self, portfolio: Portfolio, penalty: Penalty, earlier: Earlier | None) -> Solution:
        start = self.start(portfolio, earlier)
        if self.p is None:
            given = portfolio, self.link_power, self.joint, start, penalty or None
            power, mean, maximum = fit_power(*given)
            return Solution(portfolio, mean, self.joint, power, maximum)
        objective = MeanObjective(
            portfolio, self.p, self.link_power, given=penalty, roughness=self.roughness
        )
        optimum, several = objective.lowest(start)
        power = Power(self.p, doubt=_SEVERAL * several)
        return Solution(portfolio, objective.finish(optimum), self.joint, power)

    def solve(self, terms: Formula, start: Solution | None = None, **options: Any) -> Solution:
        """Fit some terms. Those that `start` has too begin at its coefficients and weights."""
        earlier = start.earlier() if start else None
        portfolio = self.encode(terms, earlier, reorder=True, **options)
        penalty = penalty_of(portfolio).starting_at(start.mean.penalty.weights if start else {})
        return self.fit(portfolio, penalty, earlier)
