"""The formula of a whole model: of the rate directly, or of frequency and severity."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from tweedie.design.capping import capped
from tweedie.design.grouping import find_clusters, has_groups
from tweedie.design.layout import Layout
from tweedie.design.sample import Sample
from tweedie.estimation.problem import Problem, Solution
from tweedie.experience.evaluation import unit_deviances
from tweedie.frames.parts import Parts
from tweedie.selection import cap as capping
from tweedie.selection.scores import Coded
from tweedie.selection.stepwise import Scope, Stepwise
from tweedie_core.arrays import Floats

# The terms are chosen at the power of the first model, within this range. The last fit has its own.
_POWERS = 1.1, 2.0
Predictor = tuple[Layout, Floats]


class Structure(NamedTuple):
    """The search of each part of the chosen model. `lead` is how much less held-out deviance it is
    expected to have than the other kind of model, over twice the scale, if both were tried."""

    parts: dict[str, Stepwise]
    cap: float | None
    lead: float | None = None


def by_cluster(samples: Parts[Sample]) -> tuple[Parts[Sample], Any]:
    return find_clusters(samples)[:2] if has_groups(samples) else (samples, None)


def limited(samples: Parts[Sample], cap: float | None) -> Parts[Sample]:
    return samples.map(Sample.uncapped) if cap is None else capped(samples, cap)[0]


def _predictor(solution: Solution) -> Predictor:
    portfolio = solution.portfolio
    return portfolio.coding.layout, portfolio.restore(solution.mean.point.coefficients)


def _log_rates(sample: Sample, parts: list[Predictor]) -> Floats:
    eta = sample.offset
    for layout, coefficients in parts:
        own = sample.with_variables(list(layout.formula.variables.values()))
        design = layout.matrix(own, layout.codes(own.values))
        eta = design.predictor(coefficients, eta, sample.threads)
    assert eta is not None
    return eta


def _product_deviance(sample: Sample, parts: list[Predictor], p: float) -> float:
    return float(unit_deviances(sample, np.exp(_log_rates(sample, parts)), p) @ sample.weight)


def _lead_of_two_parts(parts: list[Solution], direct: Solution, samples: Parts[Sample]) -> float:
    """A deviance flatters its model by twice the scale for each degree of freedom (Efron 2004).
    Frequency and severity each have their share of that scale."""
    deviance = samples.total(_product_deviance, list(map(_predictor, parts)), direct.mean.point.p)
    degrees = np.average([x.mean.degrees for x in parts], weights=[x.mean.pooled for x in parts])
    saved = (direct.mean.deviance - deviance) / 2 / direct.mean.pooled
    return float(saved + direct.mean.degrees - degrees)


def _implied_sums(sample: Sample, direct: Predictor, p: float) -> Floats:
    """A Tweedie model has the frequency grow as the rate to the power 2 - p."""
    assert sample.counts is not None
    eta, claims = (2 - p) * _log_rates(sample, [direct]), sample.counts[sample.nonzero]
    saturated = claims @ np.log(claims / sample.weight[sample.nonzero])
    return np.array([claims.sum(), sample.weight @ np.exp(eta), saturated - sample.counts @ eta])


def _counts_contradict(frequency: Solution, direct: Solution, samples: Parts[Sample]) -> bool:
    p, own = direct.mean.point.p, frequency.mean
    claims, expected, half = samples.total(_implied_sums, _predictor(direct), p)
    gain = (half + claims * np.log(expected / claims) - own.deviance / 2) / own.pooled
    return bool(gain - own.degrees + (2 - p) * direct.mean.degrees > 2 * own.degrees**0.5)


@dataclass(frozen=True)
class Searches:
    """`problem` and `coded` have all the rows, in the order of any `clusters`."""

    scope: Scope
    problem: Problem
    coded: Coded
    clusters: Any

    def _search(
        self, part: str, problem: Problem, cap: float | None, chooses_cap: bool = False
    ) -> tuple[Stepwise, float | None]:
        scope = replace(self.scope, say=lambda text: self.scope.say(f"{part}: {text}"))
        first = replace(problem, samples=limited(problem.samples, cap))
        search = Stepwise(scope, first, self.coded, {"clusters": self.clusters})
        if problem.p is None:
            search.problem = replace(first, p=float(np.clip(search.solve().power.p, *_POWERS)))
        search.solve()
        search.begin()
        solution = search.solve()
        if chooses_cap and cap != (better := capping.cap_for(solution, first.samples)):
            cap, search.solution = better, None
            search.problem = replace(search.problem, samples=limited(problem.samples, cap))
            search.solve()
        search.finish()
        return search, cap

    def run(self, cap: float | None, chooses_cap: bool) -> Structure:
        problem = self.problem
        cap = capping.first_cap(problem.samples) if chooses_cap else cap
        if not problem.joint:
            direct, cap = self._search("rate", problem, cap, chooses_cap)
            return Structure({"mean": direct}, cap)
        counts = replace(problem, samples=problem.samples.map(Sample.of_counts), p=1, joint=False)
        frequency = self._search("frequency", counts, None)[0]
        claims, clusters = by_cluster(problem.samples.map(Sample.of_claims))
        sizes = Problem(claims, {}, 2)
        own = Searches(self.scope, sizes, Coded.of(claims, self.coded.axes), clusters)
        severity, cap = own._search("severity", sizes, cap, chooses_cap)
        direct = self._search("rate", problem, cap)[0]
        solutions = [frequency.last, severity.last]
        lead = _lead_of_two_parts(solutions, direct.last, direct.problem.samples)
        # The lead has a standard error of about the root of the degrees of freedom.
        is_doubtful = -2 * direct.last.mean.degrees**0.5 < lead <= 0
        if lead > 0 or (
            is_doubtful and _counts_contradict(frequency.last, direct.last, problem.samples)
        ):
            return Structure({"frequency": frequency, "severity": severity}, cap, lead)
        return Structure({"mean": direct}, cap, -lead)
