"""The search for one linear predictor: fit, drop what has no effect, add what has, and repeat."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from tweedie import limits
from tweedie.design.layout import check_size
from tweedie.design.rows import Rows
from tweedie.design.sample import Sample
from tweedie.errors import DataError
from tweedie.estimation.problem import Problem, Solution
from tweedie.estimation.variance_components import Shrunk
from tweedie.selection import axes, pairs
from tweedie.selection.axes import Axis
from tweedie.selection.catalogue import Catalogue
from tweedie.selection.choices import Choices
from tweedie.selection.features import Feature
from tweedie.selection.scores import Axes, Candidate, Coded, Scores, term_of
from tweedie_core.arrays import Floats

_MOST_ROUNDS, _MOST_PAIRS = 12, 40
_PROMISING = 0.5  # the evidence at which a column is fitted, and then tested
_CLEAR = 4.0  # that which a table of values needs, or a column that was dropped once
_FALSE_COLUMNS = 0.1  # the share of those kept that may have no effect
_FALSE_PAIR = 0.02  # the chance of one among the model's columns, and again among all others
_ROUGHNESS = 0.01  # of the log rate, in the fits along the way
_LEADERS = 24
_MANY_LEVELS = 24  # past which a factor's levels are also paired by their rank
_IDLE = 0.1  # degrees of freedom
_CURVE_COLUMNS = 15
_PAIRS_CELLS = 3000  # of all pairs together


class Step(NamedTuple):
    """A term that was added. `kind` is curve, levels, place, missing, values, bands or pair."""

    term: str
    kind: str
    columns: tuple[str, ...]
    cells: int
    evidence: float
    needed: float

    @property
    def name(self) -> str:
        return f"the {self.kind} of {' and '.join(self.columns)}"


@dataclass(frozen=True)
class Scope:
    """What a search may use, and where it reports its steps."""

    features: list[Feature]
    choices: Choices
    catalogue: Catalogue
    say: Callable[[str], None]


def _rates(rows: Rows, coefficients: Floats) -> Floats:
    return np.exp(rows.matrix.predictor(coefficients, rows.sample.offset, rows.threads))


def _main_terms(feature: Feature) -> list[tuple[str, str]]:
    """Return the terms that bring a column into the model, each with its kind."""
    if feature.place:
        return [(feature.place, "place")]
    source, missing = feature.main.source, ', missing="level"' * feature.main.has_missing
    direction = f', monotone="{feature.direction}"' if feature.direction else ""
    if not feature.bands:
        return [(f"{'C' if direction else 're'}({source}{direction}{missing})", "levels")]
    curve = f"s({source}{direction}{missing})", "curve"
    return [curve, *[(f"re(missing({source}))", "missing")] * bool(missing)]


@dataclass
class Stepwise:
    """`problem` has the rows with their spare columns, and `coded` the same rows' codes."""

    scope: Scope
    problem: Problem
    coded: Coded
    options: dict[str, Any] = field(default_factory=dict)  # for each fit
    steps: dict[str, Step] = field(default_factory=dict)
    dropped: set[str] = field(default_factory=set)
    crowded: set[str] = field(default_factory=set)  # columns for which there was no room
    leaders: set[tuple[str, ...]] = field(default_factory=set)
    solution: Solution | None = None

    @property
    def terms(self) -> str:
        return " + ".join(filter(None, [self.scope.choices.terms, *self.steps])) or "1"

    @property
    def last(self) -> Solution:
        assert self.solution is not None
        return self.solution

    def solve(self) -> Solution:
        formula = self.scope.catalogue.formula(self.terms)
        samples = self.problem.samples.map(Sample.with_variables, list(formula.variables.values()))
        known = self.scope.catalogue.encoders([formula])
        problem = replace(self.problem, samples=samples, encoders=known, roughness=_ROUGHNESS)
        self.solution = problem.solve(formula, self.solution, **self.options)
        return self.solution

    def _fitted(self, term: str) -> tuple[Shrunk, Floats] | None:
        """Return what the last fit says of a term that has a penalty, and its coefficients."""
        layout, mean = self.last.portfolio.coding.layout, self.last.mean
        own = self.scope.catalogue.formula(term)
        if not own.tuned or (key := own.tuned[0]) not in mean.terms:
            return None
        return mean.terms[key], mean.point.coefficients[layout.span(key)]

    def scores(self) -> Scores:
        portfolio, mean = self.last.portfolio, self.last.mean
        unit = float(mean.information.left[0, 0]) / portfolio.survey.rows
        rates = partial(_rates, coefficients=mean.point.coefficients)
        return Scores.of(self.coded, portfolio.rows, rates, mean.point.p, unit, mean.pooled)

    def _has_room(self, cells: int) -> bool:
        spans = map(self.last.portfolio.coding.layout.span, self.scope.choices.start.terms)
        sizes = sorted(
            [cells, *(x.stop - x.start for x in spans), *(x.cells for x in self.steps.values())]
        )
        try:
            check_size(
                sum(sizes) + 1, sum(x for x in sizes[:-1] if x <= limits.DENSE_RANDOM_LEVELS) + 1
            )
        except DataError:
            return False
        return True

    def _add(self, terms: list[tuple[str, str]], found: Candidate, needed: float) -> bool:
        """Add some terms, each of its kind, if the model has room for them."""
        columns, own = tuple(axis.column for axis in found.axes), self._of_kind("pair")
        cells = {"curve": _CURVE_COLUMNS, "missing": 2}
        steps = [
            Step(x, kind, columns, cells.get(kind, found.cells), found.evidence, needed)
            for x, kind in terms
        ]
        room = max(_PAIRS_CELLS, self.scope.choices.max_cells or 0) - sum(x.cells for x in own)
        if len(columns) > 1 and (len(own) >= _MOST_PAIRS or found.cells > room):
            return False
        if not self._has_room(steps[0].cells):
            self.crowded.update(columns * (len(columns) == 1))
            return False
        self.steps |= {step.term: step for step in steps}
        self.scope.say(f"added {steps[0].name}")
        return True

    def _weak(self) -> list[str]:
        """Return the terms whose test fails, at a false discovery rate over all the columns
        (Benjamini and Hochberg 1995). One that has earned its place twice stays, and so does a
        column's own term beside its pairs, which could otherwise stand in for it."""
        fitted = {term: x[0] for term in self.steps if (x := self._fitted(term))}
        ranked = np.sort([x.p_value for x in fitted.values()])
        levels = np.arange(1, ranked.size + 1) / max(len(self.scope.features), ranked.size, 1)
        level = _FALSE_COLUMNS * levels[ranked <= _FALSE_COLUMNS * levels].max(initial=0)
        paired = {(column,) for step in self._of_kind("pair") for column in step.columns}
        weak = [
            term
            for term, own in fitted.items()
            if own.p_value > level
            and term not in self.dropped
            and (own.degrees < _IDLE or self.steps[term].columns not in paired)
        ]
        curves = {x.columns for x in self._of_kind("curve") if x.term not in weak}
        return [
            x
            for x in weak
            if self.steps[x].kind != "missing" or self.steps[x].columns not in curves
        ]

    def _of_kind(self, kind: str) -> list[Step]:
        return [step for step in self.steps.values() if step.kind == kind]

    def _inside(self, but: Collection[str] = ()) -> set[str]:
        """Return the columns of the model."""
        own = (step.columns for term, step in self.steps.items() if term not in but)
        return {*self.scope.choices.given, *(column for columns in own for column in columns)}

    def _add_columns(self, scores: Scores, is_first: bool) -> Scores:
        """Take the columns in the order of their evidence, each given those before it."""
        outside = {
            x.main: terms
            for x in self.scope.features
            if x.column not in self.scope.choices.given
            and (terms := _main_terms(x))[0][0] not in self.steps
        }
        found = sorted(scores.best([(axis,) for axis in outside]), key=lambda x: -x.evidence)
        for turn, first in enumerate(found):
            terms = outside[first.axes[0]]
            is_tested = bool(self.scope.catalogue.formula(terms[0][0]).tuned)
            needed = _PROMISING if is_tested and is_first else _CLEAR
            if is_first and terms[0][1] == "place":  # whose levels may be too thin to show much
                needed = 0.0
            if first.evidence < needed / 4:
                continue
            own = scores.best([first.axes])[0] if turn else first
            if own.evidence >= needed and self._add(terms, own, needed):
                scores = scores.after(own)
        return scores

    def _add_tables(
        self, scores: Scores, wanted: list[Axes], most_cells: int, needed: Callable[[Axes], float]
    ) -> Scores:
        """Add tables while the best has the evidence. After the first pass only the leaders are
        weighed again."""
        while True:
            found = [
                (needed(x.axes) + x.price, x) for x in scores.best(wanted, most_cells, self.steps)
            ]
            found = sorted(found, key=lambda x: x[0] - x[1].evidence)[:_LEADERS]
            self.leaders |= {tuple(axis.column for axis in x.axes) for _, x in found}
            for least, best in found:
                kind = "pair" if best.axes[1:] else "values" if best.axes[0].levels else "bands"
                if best.evidence >= least and self._add([(best.term, kind)], best, least):
                    break
            else:
                return scores
            scores = scores.after(best)
            wanted = [x.axes for least, x in found if x.evidence > least / 3]

    def _add_values(self, scores: Scores, with_bands: bool) -> Scores:
        """A number's values, or its bands, may each have an effect beside its curve."""
        choices, inside = self.scope.choices, self._inside() if with_bands else ()
        numbers = [
            x
            for x in self.scope.features
            if x.bands and not (x.direction or choices.given.get(x.column))
        ]
        wanted: list[Axes] = [(x.values,) for x in numbers if x.values]
        wanted += [
            (x.main,)
            for x in numbers
            if x.column in inside and not (x.values and x.values.size <= x.main.size)
        ]
        needed = max(pairs.least_evidence(len(wanted), _FALSE_PAIR), _CLEAR)
        return self._add_tables(
            scores, wanted, choices.max_cells or limits.LEVELS, lambda _: needed
        )

    def _ranked(self, scores: Scores, free: list[Feature]) -> dict[Axis, Axis]:
        """Return the axes that rank the values of a column by their fitted effects."""
        found, catalogue = {}, self.scope.catalogue
        for axis in (
            x.values for x in free if x.values and (x.bands or x.values.size > _MANY_LEVELS)
        ):
            if (fitted := self._fitted(term := term_of((axis,), axis.groupings))) is not None:
                encoder = catalogue.known[catalogue.formula(term).terms[0][0]]
                places = list(map(encoder.position, axis.levels or []))
                own = (np.append(x, 0)[places] for x in (fitted[1], fitted[0].credibility))
                if ranked := axes.of_ranks(axis, scores.sums([(axis,)])[0][:, 0, 1], *own):
                    found[axis] = ranked
        return found

    def _add_pairs(self, scores: Scores, inside: set[str], is_first: bool) -> None:
        """A pair of the model's own columns needs less evidence than one of any others, and less
        again with each that has been found. After the first round, only the leaders among the
        others are weighed again."""
        free, choices = [x for x in self.scope.features if not x.direction], self.scope.choices
        ranked, most = self._ranked(scores, free), choices.max_cells or pairs.MOST_CELLS
        every = pairs.pairs_of([*ranked.values(), *(x.main for x in free)], choices.avoided, most)
        own = {x for x in every if x[0].column in inside and x[1].column in inside}
        others = pairs.least_evidence(pairs.tests_in(x for x in every if x not in own), _FALSE_PAIR)
        tests = pairs.tests_in(x for x in every if x in own)

        def needed(pair: Axes) -> float:
            if pair not in own:
                return others
            return pairs.least_evidence(tests, _FALSE_PAIR * (1 + len(self._of_kind("pair"))))

        wanted = [
            x for x in every if is_first or x in own or (x[0].column, x[1].column) in self.leaders
        ]
        self._add_tables(replace(scores, coded=self.coded.with_ranks(ranked)), wanted, most, needed)

    def begin(self) -> None:
        """Bring in every column that may have an effect."""
        self._add_values(self._add_columns(self.scores(), True), False)

    def finish(self) -> None:
        """Go on from the last fit until no term of one column comes, and none of any weight goes.
        Pairs need no fit after them, as their evidence is net of the terms of single columns."""
        for turn in range(_MOST_ROUNDS):
            weak, before = self._weak(), set(self.steps)
            scores = self._add_values(self._add_columns(self.scores(), False), True)
            self._add_pairs(scores, self._inside(but=weak), not turn)
            added = [step for term, step in self.steps.items() if term not in before]
            # Two columns that nearly repeat each other may both have failed their tests.
            lost = [
                x
                for x in weak
                if self.steps[x].evidence > 2 * _CLEAR
                and (own := self._fitted(x))
                and own[0].degrees > _IDLE
            ]
            self.dropped.update(weak)
            for term in weak:
                self.scope.say(f"dropped {self.steps.pop(term).name}")
            if not lost and all(x.kind == "pair" for x in added):
                return
            self.solve()
