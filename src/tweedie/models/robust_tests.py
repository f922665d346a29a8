"""`robust_p_value`: smaller models against one fit, part by part."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from tweedie.design.coding import Coding
from tweedie.design.layout import Layout
from tweedie.design.sample import Sample
from tweedie.errors import DataError, refitting
from tweedie.fitted.record import Record
from tweedie.formula.grammar import parse
from tweedie.inference import rao_scott
from tweedie.inference.embedding import subspace
from tweedie.inference.rao_scott import Tester, Verdict
from tweedie.inference.sandwich import Scored
from tweedie.models.job import Job, Run
from tweedie_core.arrays import Floats


def _same_rows(pair: tuple[Sample, Sample]) -> bool:
    return all(
        np.array_equal(*(getattr(sample, name) for sample in pair))
        for name in ("total", "weight", "offset")
    )


def _with_values(pair: tuple[Sample, Sample]) -> Sample:
    return replace(pair[1], values=pair[0].values | pair[1].values, tallies={})


def _constant(value: float) -> tuple[Coding, Floats]:
    layout, none = Layout(parse("~ 1", with_response=False), {}), np.zeros(1, bool)
    return Coding(layout, {}, ~none, none, none, np.ones(1)), np.array([value])


class RobustTests:
    """What the tests against one fit share."""

    def __init__(self, large: Record, job: Job[Any]) -> None:
        self.large, self.job = large, job

    @classmethod
    def between(cls, smaller: Run[Any], larger: Run[Any]) -> "RobustTests":
        """Return the tests for a pair that was fitted apart, or say why there are none."""
        small, large, job, own = smaller.record, larger.record, larger.refit_job(), smaller.job
        if small.inputs.roles.get("offset") != large.inputs.roles.get("offset"):
            raise DataError("The models have different offsets.")
        if set(small.parts) - set(large.parts):
            raise DataError("The models are of different kinds.")
        if own and own.covariance == "clustered" and job.covariance != "clustered":
            raise DataError("Only the smaller model has groups=. Give them to the larger.")
        if {v.name for v in small.reader.variables} <= {v.name for v in large.reader.variables}:
            return cls(large, job)
        ours, theirs = smaller.refit_job().source.samples, job.source.samples
        alike = (ours.is_local, len(ours)) == (theirs.is_local, len(theirs))
        if not (alike and all(ours.zip(theirs).collect(_same_rows))):
            raise DataError("The models have their rows in different orders.")
        source = replace(job.source, samples=ours.zip(theirs).map(_with_values))
        return cls(large, replace(job, source=source))

    @cached_property
    def _scored(self) -> dict[str, Scored]:
        with refitting():
            return self.job.scored(self.large)

    @cached_property
    def _testers(self) -> dict[str, Tester]:
        return {name: Tester(scored) for name, scored in self._scored.items()}

    def verdicts(self, small: Record) -> dict[str, Verdict]:
        """Return the test of each part in which the models differ."""
        parts, found = small.tested_parts(), {}
        with self.job.working(), np.errstate(all="ignore"):
            for name, tester in self._testers.items():
                coding, coefficients = parts.get(name) or _constant(np.log(small.phi))  # type: ignore[attr-defined]
                portfolio = tester.large.portfolio
                own = portfolio.coding
                if (coding.free | coding.claimless).sum() >= (
                    own.free | own.claimless
                ).sum() and not portfolio.is_penalised:
                    continue
                if verdict := tester.against(subspace(coding, coefficients, portfolio)):
                    found[name] = verdict
        return found

    def p_value(self, verdicts: dict[str, Verdict]) -> float:
        overlap = self.job.overlap(self._scored) if len(verdicts) > 1 else 0
        return rao_scott.joined(list(verdicts.values()), overlap)
