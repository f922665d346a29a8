"""A fit that has yet to be run. A result keeps its job, to run again with something changed."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar

import numpy as np

from tweedie import progress as progressing
from tweedie.design.cells import recoded
from tweedie.design.encoders import Encoder
from tweedie.design.grouping import find_clusters
from tweedie.design.inputs import Inputs, Source
from tweedie.design.portfolio import Portfolio
from tweedie.design.sample import Sample, role_source
from tweedie.design.usage import Usage
from tweedie.errors import DataError, check_number, check_threads, suggestion
from tweedie.estimation.mean import MeanFit
from tweedie.estimation.problem import Problem
from tweedie.estimation.warm_start import Earlier
from tweedie.fitted.predictor import Predictor
from tweedie.fitted.record import Record
from tweedie.formula.expressions import Expression, parse_python
from tweedie.formula.grammar import Formula, parse
from tweedie.formula.monotone import check_monotone
from tweedie.frames.parts import Parts
from tweedie.inference.sandwich import Scored
from tweedie.solvers.blas import serial_blas
from tweedie.solvers.newton import SINGULAR
from tweedie.solvers.penalty import Term
from tweedie_core.arrays import Floats
from tweedie_core.clusters import Clusters

Result = TypeVar("Result", bound=Record)


def find_term(text: str, terms: Sequence[Term], label: Callable[[Term], str] = ":".join) -> Term:
    """Return the term that `text` names, as in the formula or as in a table of results."""
    for term in terms:
        if label(term) == text:
            return term
    try:
        wanted = {frozenset(term) for term in parse(f"~ {text}", with_response=False).terms}
    except DataError:
        wanted = set()
    for term in terms:
        if wanted == {frozenset(term)}:
            return term
    hint = suggestion(str(text), map(label, terms))
    raise DataError(f"The model has no term {text!r}. {hint}")


def ridge_by_term(ridge: Any, formulas: list[Formula]) -> dict[Term, float]:
    """Return the ridge of each term that has one. A single number is for all terms."""
    terms = [term for formula in formulas for term in formula.terms]
    if ridge is None:
        return {}
    tuned = [term for formula in formulas for term in formula.tuned]
    if isinstance(ridge, dict):
        labels = {term: formula.label(term) for formula in formulas for term in formula.terms}
        given = {find_term(text, terms, labels.__getitem__): size for text, size in ridge.items()}
        if both := [labels[term] for term in given if term in tuned]:
            raise DataError(
                f"{both[0]} has a penalty of its own. To fix it, give the term penalty=."
            )
    else:
        given = dict.fromkeys((term for term in terms if term not in tuned), ridge)
    rule = 'a number of at least 0, or a mapping such as {"postcode": 100}'
    sizes = {t: check_number("ridge", size, rule, -1e-300, 1e100) for t, size in given.items()}
    return {term: size for term, size in sizes.items() if size > 0}


def refuse_priors(formulas: list[Formula], model: str, tuned: bool = False) -> None:
    """Refuse the terms with a penalty that a model cannot fit. With `tuned`, it has REML."""
    for variable in (v for formula in formulas for v in formula.variables.values()):
        if (prior := variable.prior) and not (tuned and prior.is_tuned):
            raise DataError(f"{model} cannot fit {variable.name}, which is for {prior.models}.")
        if variable.direction and not tuned:
            raise DataError(f"{model} cannot hold {variable.name} monotone.")


def _small_bases(record: Record) -> list[str]:
    return [
        f"{part.layout.formula.label(term)} uses {shrunk.degrees:.1f} of its {most} degrees of "
        "freedom, so the data may support more detail. Try a larger k."
        for part in record.parts.values()
        for term, shrunk in part.terms.items()
        if part.layout.formula.prior(term).is_curve
        and shrunk.degrees > 0.85 * (most := part.columns_of(term).sum()) > 3
    ]


class Retraining(NamedTuple):
    """The rows of a network or a search, and the function that repeats it on others."""

    source: Source
    on: Callable[[Source], Record]


@dataclass(frozen=True)
class Run(Generic[Result]):
    """A record with the job that fits it again. A loaded model has none, and a network has a
    `retraining` instead. A search has both."""

    record: Result
    job: "Job[Result] | None" = None
    retraining: Retraining | None = None

    def refit_job(self) -> "Job[Result]":
        if self.job is None:
            raise DataError(
                "This needs the rows of the fit, which a saved model or a network lacks."
            )
        if self.record.holds_rows:
            self.record.own_rows()  # which checks that they are unchanged
        return self.job


@dataclass(frozen=True, kw_only=True)
class Job(Generic[Result]):
    """Rows, a formula for each part of the model, and the power if it is fixed."""

    # The fields that a pickle holds. Their names are part of its format.
    options: ClassVar[tuple[str, ...]] = (
        "p",
        "ridge",
        "covariance",
        "is_trial",
        "held",
        "progress",
    )

    source: Source
    formulas: dict[str, Formula]
    p: float | None
    ridge: dict[Term, float] = field(default_factory=dict)
    covariance: str = "model"  # or "robust" or "clustered"
    earlier: dict[str, Earlier] = field(default_factory=dict)  # by part
    is_trial: bool = False  # whether its result is only to predict or to test
    progress: bool | None = None
    # By part, the weights of the s() and re() terms. A refit holds them.
    held: dict[str, dict[Term, list[float]]] = field(default_factory=dict)

    def _fit(self) -> tuple[Result, Self]:
        """Return the record, and the job for its refits."""
        raise NotImplementedError

    def scored(self, fit: Result) -> dict[str, Scored]:
        """Return each part of this job's result, ready for robust tests."""
        raise NotImplementedError

    def overlap(self, scored: dict[str, Scored]) -> float:
        """Return the squared correlation between the scores of two parts."""
        return 0.0

    def _check_monotone(self) -> None:
        numbers = {name for name, x in self.source.encoders.items() if x.levels is None}
        text = self.source.inputs.roles.get("offset")
        offset: Sequence[str] = ()
        if held := self.source.inputs.held:
            offset = [name for x in held.variables for name in x.expression.columns]
        elif text:
            offset = Expression.of(parse_python(role_source(text))).columns
        rating = [x for part, x in self.formulas.items() if part != "dispersion"]
        check_monotone(rating, offset, numbers)
        check_monotone(
            [x for part, x in self.formulas.items() if part == "dispersion"], (), numbers
        )

    def run(self) -> Run[Result]:
        if not (self.held or self.is_trial) and any(
            formula.directions for formula in self.formulas.values()
        ):
            self._check_monotone()
        try:
            with self.working(), progressing.watching("Fitting", self.progress):
                record, job = self._fit()
        except np.linalg.LinAlgError:
            raise DataError(SINGULAR) from None
        parts, notes = self._with_usage(record.parts), (*record.notes, *_small_bases(record))
        return Run(replace(record, parts=parts, notes=notes, source=self.source), job)

    def _with_usage(self, parts: dict[str, Predictor]) -> dict[str, Predictor]:
        """Let a result's tables find their exposures. A cluster may be gone when they are first
        asked for."""
        samples = self.source.samples
        if not samples.is_local and (self.earlier or self.is_trial):
            return parts
        usage = Usage(
            samples if self.source.inputs.matrix is None else None, self.source.encoders.values()
        )
        return {
            name: replace(part, usage=usage if samples.is_local else usage.completed(part.layout))
            for name, part in parts.items()
        }

    def by_cluster(self, samples: Parts[Sample]) -> tuple[Parts[Sample], Parts[Clusters] | None]:
        """Return the rows in the order that their clusters need, and any clusters."""
        return find_clusters(samples)[:2] if self.covariance == "clustered" else (samples, None)

    def working(self) -> AbstractContextManager[None]:
        """Leave the cores to the passes over rows, unless the linear algebra is the larger job."""
        samples = self.source.samples
        encoders = self.source.encoders.values()
        sizes = sorted(e.basis.columns if e.basis else len(e.levels or [0]) for e in encoders)
        if samples.is_local and (rows := samples.items[0].total.size) < 5000:
            # Too few rows for our threads. Those of the BLAS then pay, or are not even woken.
            formulas, columns = self.formulas.values(), sum(sizes)
            is_plain = not any(x.tuned or any(t[1:] for t in x.terms) for x in formulas)
            if columns > 300 or (is_plain and columns < 30 and rows * columns < 5000):
                return nullcontext()
        is_large = sum(sizes[:-1]) > 2000 or sum(sizes) > 20_000
        return serial_blas(is_large, check_threads(self.source.inputs.threads))

    def problem(self, samples: Parts[Sample] | None = None) -> Problem:
        source, roles = self.source, self.source.inputs.roles
        samples = source.samples if samples is None else samples
        return Problem(samples, source.encoders, self.p, "offset" in roles, joint="counts" in roles)

    def portfolio(
        self,
        part: str,
        samples: Parts[Sample] | None = None,
        same_rows: bool = True,
        **options: Any,
    ) -> Portfolio:
        formula, earlier = self.formulas[part], self.earlier.get(part) if same_rows else None
        options.setdefault("ridge", {t: k for t, k in self.ridge.items() if t in formula.terms})
        options.setdefault("held", self.held.get(part))
        return self.problem(samples).encode(formula, earlier, **options)

    def start(self, part: str, portfolio: Portfolio) -> Floats | None:
        return self.problem().start(portfolio, self.earlier.get(part))

    def remembering(self, **solved: tuple[Portfolio, MeanFit]) -> Self:
        """Return the job for refits."""
        earlier = {part: x for part, given in solved.items() if (x := Earlier.after(*given))}
        held = {part: fit.penalty.weights for part, (_, fit) in solved.items()}
        return replace(self, earlier=earlier, held=held)

    def state(self) -> dict[str, Any]:
        """Return the options and the rows as plain values. The fit holds the rest."""
        return {
            "options": {name: getattr(self, name) for name in self.options},
            "formulas": {
                part: {
                    name: getattr(formula, name)
                    for name in ("text", "response", "intercept", "terms")
                }
                for part, formula in self.formulas.items()
            },
            "notes": self.source.notes,
            "cap": self.source.cap,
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
        return cls(
            source=replace(source, cap=saved.get("cap")), formulas=formulas, **saved["options"]
        )

    def completed(self, record: Result) -> Result:
        """Return an unpickled record with anything that it had left to be computed later."""
        return record

    def afresh(self) -> Self:
        """Return the job with nothing taken over from its result."""
        return replace(self, earlier={}, held={})

    def on(self, source: Source) -> Result:
        """Fit other rows from the start."""
        return replace(self.afresh(), source=source, is_trial=True).run().record

    def without(self, part: str, term: Term) -> Self:
        return replace(self, formulas=self.formulas | {part: self.formulas[part].without(term)})

    def merging(self, factor: str, levels: list[Any]) -> Self:
        """Return the job in which some levels of a factor count as one."""
        encoders = self.source.encoders
        factors = [(name,) for name, encoder in encoders.items() if encoder.levels is not None]
        encoder = encoders[find_term(factor, factors)[0]]
        if encoder.map:
            raise DataError(f"Places cannot be merged in {factor}. Group them by tariff(zones=).")
        known = encoder.levels or []
        kept, *others = (known[k] for k in encoder.positions(levels))
        merged = replace(
            encoder,
            levels=[level for level in known if level not in others],
            merged={x: kept if to in others else to for x, to in encoder.merged.items()}
            | dict.fromkeys(others, kept),
        )
        source = replace(self.source, encoders=recoded(encoders, merged))
        return replace(self, source=source)
