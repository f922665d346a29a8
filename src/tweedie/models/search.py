"""`tw.search`: from raw columns to an ordinary fit."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tweedie import progress as progressing
from tweedie.design.grouping import group_keys
from tweedie.design.inputs import Source, variables_of
from tweedie.design.sample import Sample
from tweedie.errors import (
    DataError,
    check_count,
    check_number,
    check_power,
    check_threads,
    first_few,
    refitting,
    warn,
)
from tweedie.estimation.problem import Problem
from tweedie.fitted.record import Record
from tweedie.formula.grammar import parse
from tweedie.inference.cautions import SELECTED
from tweedie.models.fit import Fit
from tweedie.models.frequency_severity_fit import FrequencySeverityFit
from tweedie.models.frequency_severity_job import FrequencySeverityJob
from tweedie.models.glm import read_source
from tweedie.models.glm_fit import GLMFit
from tweedie.models.glm_job import GLMJob
from tweedie.models.job import Job, Retraining, Run, refuse_priors
from tweedie.selection import leaks
from tweedie.selection.axes import spelt
from tweedie.selection.catalogue import Catalogue
from tweedie.selection.choices import Choices
from tweedie.selection.features import survey
from tweedie.selection.scores import Coded
from tweedie.selection.stepwise import Scope
from tweedie.selection.structure import Searches, Structure, by_cluster
from tweedie.selection.territory import with_places
from tweedie.solvers.blas import serial_blas
from tweedie.solvers.newton import SINGULAR
from tweedie_core.arrays import Floats

_MUCH_CLUSTERING = 10
_COUNT_NAME = re.compile(r"claims|count|nb|num|freq", re.IGNORECASE)


def _whole_claims(sample: Sample) -> Floats:
    claims = sample.total[sample.nonzero]
    return np.array([claims.size, (claims == 1).sum(), (claims % 1 != 0).sum()], float)


def _is_counts(source: Source, name: str) -> bool:
    """Cells of many policies seldom have just one claim, so there the name must say so too."""
    claims, ones, fractions = source.samples.total(_whole_claims)
    return bool(not fractions and ones > claims / (100 if _COUNT_NAME.search(name) else 5))


def _verdict(found: Structure) -> list[str]:
    if found.lead is None:
        return []
    kinds = ["one model of the rate", "frequency times severity"]
    kept, other = kinds if "mean" in found.parts else kinds[::-1]
    text = (
        f"The search kept {kept}, whose quasi-likelihood on new rows is expected to be "
        f"{abs(found.lead):,.1f} {'below' if found.lead < 0 else 'above'} that of {other}."
    )
    return [
        text + " That is within chance, and the counts contradict the latter." * (found.lead < 0)
    ]


def _clustering(found: Structure) -> list[str]:
    """Groups that differ in rate look like dependence, which then hides every other effect."""
    inflation = max(search.scores().inflation for search in found.parts.values())
    text = (
        f"The rows of a group vary together so much that {inflation:,.0f} count as one, which may "
        'hide effects. If the groups differ in rate, give them a term, as in start="re(group)".'
    )
    return [warn(text)] if inflation > _MUCH_CLUSTERING else []


@dataclass(frozen=True)
class _Search:
    """All but the rows, so that it can be repeated on others."""

    choices: Choices
    p: float | None
    cap: float | str | None
    progress: bool | None

    def _job(self, source: Source, found: Structure, catalogue: Catalogue) -> Job[Any]:
        """Return the job that the ordinary function would make of the formulas."""
        amount, counts = (self.choices.sources.get(role) for role in ("response", "counts"))
        amount = amount if found.cap is None else f"capped({amount}, {spelt(found.cap)})"
        formulas = {
            part: parse(f"{counts if part == 'frequency' else amount} ~ {search.terms}")
            for part, search in found.parts.items()
        }
        both = list(formulas.values())
        samples = source.samples.map(Sample.with_variables, variables_of(both))
        source = replace(source, samples=samples, encoders=catalogue.encoders(both))
        is_tuned = formulas.get("severity", both[0]).tuned
        return (GLMJob if "mean" in formulas else FrequencySeverityJob)(
            source=source.capped(found.cap),
            formulas=formulas,
            p=self.p,
            covariance="clustered" if self.choices.has_groups else "model",
            scale="pooled" if is_tuned else "pearson",
            progress=False,
        )

    def run(self, source: Source) -> Run[Any]:
        choices, roles = self.choices, source.inputs.roles
        say = progressing.narrator("Searching", self.progress)
        samples, clusters = by_cluster(source.samples)
        features, samples, notes = survey(samples, choices.columns, choices.given)
        features, notes = choices.directed(features), [*choices.notes, *notes]
        coded = Coded.of(samples, [axis for feature in features for axis in feature.axes])
        revealing, doubtful = leaks.giving_away(features, coded)
        leaks.refuse([x for x in revealing if x not in choices.given], choices.sources["response"])
        notes += leaks.doubt([x for x in doubtful if x not in choices.given])
        features = [feature for feature in features if feature.column not in revealing]
        notes += [] if choices.has_groups else leaks.doubt_copies(features, samples)
        catalogue = Catalogue(samples)
        features, unplaced = with_places(features, catalogue, set(choices.given))
        scope = Scope(features, choices, catalogue, say)
        problem = Problem(samples, {}, self.p, "offset" in roles, joint="counts" in roles)
        is_chosen = self.cap == "auto" and (self.p is None or self.p > 1)
        cap = None if self.cap is None or isinstance(self.cap, str) else self.cap
        threads = check_threads(source.inputs.threads)
        try:
            with refitting(), serial_blas(threads=threads), progressing.watching("", False):
                found = Searches(scope, problem, coded, clusters).run(cap, is_chosen)
        except np.linalg.LinAlgError:
            raise DataError(SINGULAR) from None
        say("fitting the model that was found")
        run = self._job(source, found, catalogue).run()
        steps = [
            {"part": part, **step._asdict(), "columns": list(step.columns)}
            for part, search in found.parts.items()
            for step in search.steps.values()
        ]
        used = {column for step in steps for column in step["columns"]} | set(choices.given)
        if crowded := sorted({x for search in found.parts.values() for x in search.crowded}):
            notes.append(
                warn(f"The model had no room for all the effects of {first_few(crowded)}.")
            )
        notes += _clustering(found) if choices.has_groups else []
        if idle := [x.column for x in features if x.column not in {*used, *crowded}]:
            notes.append(f"The search found no effect of {first_few(idle, 30)}.")
        notes = [*run.record.notes, *notes, *unplaced, *_verdict(found), SELECTED]
        return replace(run, record=replace(run.record, notes=tuple(notes), steps=steps))

    def on(self, source: Source) -> Record:
        record: Record = replace(self, progress=False).run(source).record
        return record


def search(
    response: str,
    data: Any,
    *,
    exposure: Any = None,
    counts: str | None = None,
    columns: list[str] | None = None,
    p: float | None = None,
    start: str | list[str] | None = None,
    monotone: Mapping[str, str] | None = None,
    avoid: list[str | tuple[str, str]] | None = None,
    max_cells: int | None = None,
    cap: float | str | None = "auto",
    offset: Any = None,
    groups: Any = None,
    missing: str = "drop",
    invalid: str = "raise",
    threads: int | None = None,
    progress: bool | None = None,
) -> Fit:
    """Find a multiplicative model of the response, and fit it.

    Each column that has an effect gets a curve or shrunken levels. Tables of single values and of
    pairs of columns are then added while the evidence lasts. The result is the ordinary fit of its
    `formula`, and its `steps` say what was added.

    Parameters
    ----------
    response : str
        The column of total amounts, or of claim counts.
    data : pandas, Polars, Arrow or Dask table
    counts : str, optional
        The column of claim counts. Frequency and severity are then searched too, and the better
        kind of model is kept.
    columns : list of str, optional
        Those to rate by. Defaults to all that no other argument reads, but for those that
        `join_claims` added with the response.
    p : float, optional
        By default it is estimated, or is 1 if the response holds counts.
    start : str or list of str, optional
        Terms that must stay, such as ``"cover + s(age)"``.
    monotone : mapping, optional
        Columns in which the rate must be "increasing" or "decreasing". They enter no table.
    avoid : list, optional
        Columns to leave out, and pairs of columns not to cross: ``["sex", ("age", "zone")]``.
    max_cells : int, optional
        The most cells of an added table. By default a pair may have 1,000.
    cap : float, None or "auto"
        The limit on each row's amount, whose excess is spread over all claims. By default there is
        one only if a few claims would otherwise decide the fit.
    groups : str, list of str or array, optional
        Clusters of rows that are not independent, such as a policy's years.

    The other arguments are those of `glm`.

    Raises
    ------
    DataError
        If a column gives away the response, as a claim count or a claim flag does.
    """
    p, keys = check_power(p), None if groups is None else group_keys(groups)
    if cap is not None and cap != "auto":
        cap = check_number("cap", cap, 'a positive number, None or "auto"', 0, 1e300)
    if max_cells is not None:
        max_cells = check_count("max_cells", max_cells, 2, 100_000)
    roles = {"response": response, "exposure": exposure, "offset": offset, "counts": counts}
    choices = Choices.of(data, roles, keys, columns, start, monotone, avoid, max_cells)
    refuse_priors([choices.start], "search", tuned=True)
    reading = {"missing": missing, "invalid": invalid, "threads": threads, "keys": keys}
    source = read_source(data, [choices.start], roles, p, spare=list(choices.columns), **reading)
    if p is None and counts is None and _is_counts(source, response):
        note = f"{response!r} holds numbers of claims, so the model is Poisson's, with p = 1."
        p, source = 1.0, replace(source, notes=[*source.notes, note])
    plan = _Search(choices, p, cap, progress)
    run = replace(plan.run(source), retraining=Retraining(source, plan.on))
    return GLMFit(run) if "mean" in run.record.parts else FrequencySeverityFit(run)
