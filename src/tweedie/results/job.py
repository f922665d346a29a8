"""A fit that has yet to be run. A result keeps its job, to run again with something changed."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, fields, replace
from typing import Any, Generic, Self, TypeVar

import numpy as np

from tweedie.design.encoders import Encoder
from tweedie.design.grouping import find_clusters
from tweedie.design.layout import Layout
from tweedie.design.portfolio import Portfolio, prepare
from tweedie.design.sample import Sample
from tweedie.errors import DataError, check_number, suggestion
from tweedie.fitting.blas import serial_blas
from tweedie.fitting.mean import MeanFit
from tweedie.fitting.newton import SINGULAR
from tweedie.fitting.robust import Scored
from tweedie.formula.grammar import Formula, parse
from tweedie.frames.parts import Parts
from tweedie.results.earlier import Earlier
from tweedie.results.inputs import Inputs, Source
from tweedie_core.arrays import Floats
from tweedie_core.clusters import Clusters

Result = TypeVar("Result")
Term = tuple[str, ...]


def find_term(text: str, terms: Sequence[Term]) -> Term:
    """Return the term that `text` names, as in the formula or as in a table of results."""
    for term in terms:
        if ":".join(term) == text:
            return term
    try:
        wanted = {frozenset(term) for term in parse(f"~ {text}", with_response=False).terms}
    except DataError:
        wanted = set()
    for term in terms:
        if wanted == {frozenset(term)}:
            return term
    hint = suggestion(str(text), (":".join(term) for term in terms))
    raise DataError(f"The model has no term {text!r}. {hint}")


def ridge_by_term(ridge: Any, formulas: list[Formula]) -> dict[Term, float]:
    """Return the ridge of each term that has one. A single number is for all terms."""
    terms = [term for formula in formulas for term in formula.terms]
    if ridge is None:
        return {}
    if isinstance(ridge, dict):
        given = {find_term(text, terms): size for text, size in ridge.items()}
    else:
        given = dict.fromkeys(terms, ridge)
    rule = 'a number of at least 0, or a mapping such as {"postcode": 100}'
    sizes = {t: check_number("ridge", size, rule, -1e-300, 1e100) for t, size in given.items()}
    return {term: size for term, size in sizes.items() if size > 0}


@dataclass(frozen=True, kw_only=True)
class Job(Generic[Result]):
    """Rows, a formula for each part of the model, and the power if it is fixed."""

    source: Source
    formulas: dict[str, Formula]
    p: float | None
    ridge: dict[Term, float] = field(default_factory=dict)
    covariance: str = "model"  # or "robust" or "clustered"
    earlier: dict[str, Earlier] = field(default_factory=dict)  # by part

    def _fit(self) -> Result:
        raise NotImplementedError

    def scored(self, fit: Result) -> dict[str, Scored]:
        """Return each part of this job's result, ready for robust tests."""
        raise NotImplementedError

    def overlap(self, scored: dict[str, Scored]) -> float:
        """Return the squared correlation between the scores of two parts."""
        return 0.0

    def run(self) -> Result:
        try:
            with self.working():
                return self._fit()
        except np.linalg.LinAlgError:
            raise DataError(SINGULAR) from None

    def by_cluster(self, samples: Parts[Sample]) -> tuple[Parts[Sample], Parts[Clusters] | None]:
        """Return the rows in the order that their clusters need, and any clusters."""
        return find_clusters(samples)[:2] if self.covariance == "clustered" else (samples, None)

    def working(self) -> AbstractContextManager[None]:
        """Leave the cores to the passes over rows, unless the linear algebra is the larger job."""
        samples = self.source.samples
        if samples.is_local and samples.items[0].total.size < 5000:  # too few rows for threads
            return nullcontext()
        sizes = sorted(len(encoder.levels or [0]) for encoder in self.source.encoders.values())
        return nullcontext() if sum(sizes[:-1]) > 1000 else serial_blas()

    def portfolio(
        self,
        part: str,
        samples: Parts[Sample] | None = None,
        same_rows: bool = True,
        **options: Any,
    ) -> Portfolio:
        formula = self.formulas[part]
        options.setdefault("has_offset", "offset" in self.source.inputs.roles)
        options.setdefault("ridge", {t: k for t, k in self.ridge.items() if t in formula.terms})
        layout = Layout(formula, self.source.encoders)
        if part in self.earlier and same_rows:
            options["survey"] = self.earlier[part].survey_for(layout)
        return prepare(self.source.samples if samples is None else samples, layout, **options)

    def start(self, part: str, portfolio: Portfolio) -> Floats | None:
        convex = self.p is None or 1 <= self.p <= 2
        return self.earlier[part].start_for(portfolio) if convex and part in self.earlier else None

    def remembering(self, **solved: tuple[Portfolio, MeanFit]) -> Self:
        """Return the job for refits. Where the deviance is not convex, or has no minimum, a
        start would sway the result, so they get none."""
        earlier = {
            part: Earlier.of(portfolio, fit.point.coefficients, fit.inverse_information)
            for part, (portfolio, fit) in solved.items()
            if fit.optimum.converged
            and not fit.optimum.diverging
            and not fit.point.link_power
            and 1 <= fit.point.p <= 2
        }
        return replace(self, earlier=earlier)

    def state(self) -> dict[str, Any]:
        """Return the options and the rows as plain values. The fit holds the rest."""
        options = {each.name for each in fields(self)} - {"source", "formulas", "earlier"}
        return {
            "options": {name: getattr(self, name) for name in sorted(options)},
            "formulas": {
                part: {name: value for name, value in vars(formula).items() if name != "variables"}
                for part, formula in self.formulas.items()
            },
            "notes": self.source.notes,
            "rows": self.source.samples.items[0].state(),
        }

    @classmethod
    def from_state(
        cls, saved: dict[str, Any], encoders: dict[str, Encoder], inputs: Inputs
    ) -> Self:
        formulas = {
            part: Formula(
                **about,
                variables={name: encoders[name].variable for t in about["terms"] for name in t},
            )
            for part, about in saved["formulas"].items()
        }
        source = Source(Parts([Sample.from_state(saved["rows"])]), encoders, inputs, saved["notes"])
        return cls(source=source, formulas=formulas, **saved["options"])

    def without(self, part: str, term: Term) -> Self:
        return replace(self, formulas=self.formulas | {part: self.formulas[part].without(term)})

    def merging(self, factor: str, levels: list[Any]) -> Self:
        """Return the job in which some levels of a factor count as one."""
        encoders = self.source.encoders
        factors = [(name,) for name, encoder in encoders.items() if encoder.levels is not None]
        encoder = encoders[find_term(factor, factors)[0]]
        known = encoder.levels or []
        kept, *others = (known[k] for k in encoder.positions(levels))
        merged = replace(
            encoder,
            levels=[level for level in known if level not in others],
            merged=dict.fromkeys(others, kept),
        )
        source = replace(self.source, encoders=encoders | {encoder.variable.name: merged})
        return replace(self, source=source)
