"""The pairs of columns that a fitted model lacks, and its claims against its rates in each."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tweedie.design.sample import Reading, Request, Sample
from tweedie.design.source import as_parts
from tweedie.errors import DataError, refitting
from tweedie.estimation.power import critical_value
from tweedie.fitted.checks import observed_rows
from tweedie.fitted.predictor import Predictor
from tweedie.fitted.record import Record
from tweedie.formula.expressions import Expression
from tweedie.formula.grammar import Variable
from tweedie.frames.columns import Coded as Levels
from tweedie.frames.parts import Parts
from tweedie.frames.table import in_memory
from tweedie.selection import cap as capping
from tweedie.selection import leaks, pairs
from tweedie.selection.choices import named, table_of
from tweedie.selection.features import survey
from tweedie.selection.scores import Candidate, Coded, Scores
from tweedie.selection.structure import limited
from tweedie_core import tables
from tweedie_core.arrays import Floats

_CHANCE = 0.05


def _with_own_columns(sample: Sample, names: dict[str, str]) -> Sample:
    """`names` gives a variable for each column or expression."""
    own = {text: sample.values[name] for text, name in names.items()}
    return replace(sample, raw=own | sample.raw)


def _own_columns(variables: list[Variable], raw: list[str]) -> dict[str, Any]:
    """Return the expression by which each of a model's columns can be read, and its variable."""
    found: dict[str, Any] = {}
    for variable in sorted(variables, key=lambda variable: variable.is_coded):
        own = variable.expression
        if own.transformed in raw:
            own = Expression.column(own.transformed)
        found.setdefault(own.text, (own.source, variable.name))
    return found


def _with_spare(part: tuple[Any, Sample], request: Request) -> Sample:
    frame, sample = part
    read = Reading(frame, request).raw
    own = {name: x if sample.kept is None else x[sample.kept] for name, x in read.items()}
    return replace(sample, raw=own)


def _raw_names(sample: Sample) -> list[str]:
    return [name for name, column in sample.raw.items() if not isinstance(column, Levels)]


class _Rows(NamedTuple):
    """`sources` gives the text that reads each of the spare columns of the `samples`."""

    samples: Parts[Sample]
    sources: dict[str, str]
    are_own: bool  # whether those are the model's columns


def _rows(fit: Record, data: Any, columns: Any, prefers_own: bool = False) -> _Rows:
    """With `prefers_own`, all the model's columns are returned if they include those asked for."""
    if fit.link_power != 0 or fit.inputs.matrix is not None:
        raise DataError("Interactions are looked for in a model of a frame, with the log link.")
    if data is None and fit.source is not None and not fit.holds_rows:
        samples = fit.source.samples
    else:
        samples = Parts([observed_rows(fit, data := in_memory(data), "base")])
    found = _own_columns(fit.reader.variables, samples.collect(_raw_names)[0])
    if columns is None or (prefers_own and found.keys() >= set(columns)):
        samples = samples.map(_with_own_columns, {text: x[1] for text, x in found.items()})
        return _Rows(samples, {text: x[0] for text, x in found.items()}, True)
    if (frame := fit.frame if data is None else data) is None:
        raise DataError("This fit no longer has its frame. Pass data= with columns=.")
    names = named(table_of(frame), columns, "columns")
    frames, request = as_parts(frame, Request([], {}, spare=names), 1)
    sources = {name: Expression.column(name).source for name in names}
    return _Rows(frames.zip(samples).map(_with_spare, request), sources, False)


def _rates(sample: Sample, model: Record | Predictor) -> Floats:
    with refitting():
        return model.rates(sample, "base")


def _totals(sample: Sample) -> Floats:
    return np.array([np.abs(sample.total).sum(), sample.weight.sum(), sample.weight.size])


def _scores(coded: Coded, rates: Callable[[Sample], Floats], p: float) -> Scores:
    amount, exposure, rows = coded.samples.total(_totals)
    if not amount:
        raise DataError("These rows have no claims, so they cannot show an interaction.")
    return Scores.of(
        coded, coded.samples, rates, p, (amount / exposure) ** (2 - p) * exposure / rows
    )


class _Found(NamedTuple):
    part: str
    candidate: Candidate
    needed: float
    coded: Coded
    rates: Callable[[Sample], Floats]


def _candidates(fit: Record, read: _Rows) -> list[_Found]:
    """Return the best table of each pair, for each part of the rate."""
    features, samples, _ = survey(read.samples, read.sources)
    if not read.are_own:
        coded = Coded.of(samples, [axis for feature in features for axis in feature.axes])
        if names := leaks.giving_away(features, coded).certain:
            raise DataError(f"{names[0]!r} gives away the response. Leave it out of columns=.")
    axes, light = [feature.main for feature in features], fit.for_predicting()
    wanted = pairs.pairs_of(axes, (), pairs.MOST_CELLS)
    if fit.p > 1:
        samples = limited(samples, capping.first_cap(samples))
    parts: dict[str, Any] = {"mean": (samples, partial(_rates, model=light), fit.p)}
    if "frequency" in fit.parts and fit.count_effect is None:
        own = {"frequency": (Sample.of_counts, 1), "severity": (Sample.of_claims, 2)}
        parts = {
            name: (samples.map(rows), partial(_rates, model=light.parts[name]), p)
            for name, (rows, p) in own.items()
        }
    needed, found = pairs.least_evidence(len(parts) * pairs.tests_in(wanted), _CHANCE), []
    for name, (rows, rates, p) in parts.items():
        best = _scores(coded := Coded.of(rows, axes), rates, p).best(wanted, pairs.MOST_CELLS)
        found += [_Found(name, x, needed + x.price, coded, rates) for x in best]
    return sorted(
        found, key=lambda x: x.needed - x.candidate.evidence if x.candidate.evidence else np.inf
    )


def interactions(fit: Record, data: Any, columns: Any) -> Any:
    rows = [
        (
            part,
            *(axis.column for axis in x.axes),
            x.evidence,
            needed,
            x.variance**0.5,
            x.cells,
            x.term,
        )
        for part, x, needed, *_ in _candidates(fit, _rows(fit, data, columns))
    ]
    names = ["part", "first", "second", "evidence", "needed", "sd", "cells", "term"]
    return pd.DataFrame(rows, columns=names)


def actual_over_expected(fit: Record, pair: Any, data: Any, level: float) -> Any:
    """Return the cells of a pair's best table, by default the best of all, with their intervals."""
    quantile = critical_value(level)
    if pair is not None and (isinstance(pair, str) or len(pair) != 2):
        raise DataError(f'Give the pair as two columns, such as ("age", "zone"), not {pair!r}.')
    rows = _rows(fit, data, pair, prefers_own=True)
    own = (
        x
        for x in _candidates(fit, rows)
        if not (pair and rows.are_own) or {a.column for a in x.candidate.axes} == set(pair)
    )
    if (found := next(own, None)) is None:
        raise DataError("There is no such pair: each column must vary, and have few enough levels.")
    axes, groupings = found.candidate.axes, found.candidate.groupings
    scores = _scores(found.coded, found.rates, 1)
    sums = tables.standardised(scores.sums([axes])[0], scores.inflation)
    excess, expected, squares = tables.merged(sums, *(x.codes for x in groupings)).reshape(-1, 3).T
    with np.errstate(all="ignore"):  # an empty cell has no ratio
        ratio, half = (
            1 + excess / expected,
            quantile * np.maximum(squares, expected) ** 0.5 / expected,
        )
    cells = pd.MultiIndex.from_product(
        [x.labels for x in groupings], names=[x.column for x in axes]
    )
    figures = {"ratio": ratio, "lower": np.maximum(ratio - half, 0), "upper": ratio + half}
    table = pd.DataFrame(figures | {"share": expected / expected.sum()}, cells)
    table.attrs["part"] = found.part
    return table
