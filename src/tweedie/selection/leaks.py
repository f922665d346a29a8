"""Columns that give away the response, as a count of claims or a flag for one does, and rows that
give away each other's."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import xlogy

from tweedie.design.grouping import row_hashes
from tweedie.design.sample import Sample
from tweedie.errors import DataError, first_few, warn
from tweedie.frames.columns import Coded as Levels
from tweedie.frames.numbers import Counted, Numbers
from tweedie.frames.parts import Parts
from tweedie.selection.features import Feature
from tweedie.selection.scores import Coded, Scores
from tweedie_core import tables
from tweedie_core.arrays import Floats

_ENOUGH_ROWS = 10
_COMPARED = 2000  # claims
# Rating factors explain a few hundredths of the deviance of whether a row has a claim.
_TOO_MUCH_EXPLAINED = 0.2
_FEW_CELLS = 40
_TOO_CLOSE = 0.9  # a rank correlation with the amounts


class Leaks(NamedTuple):
    """`doubtful` columns tell more of the claims than rating factors do, but might be honest."""

    certain: list[str]
    doubtful: list[str]


def _weights(sample: Sample) -> Counted:
    return Counted(sample.weight)


def _claim_rows(sample: Sample) -> Floats:
    return np.array([sample.nonzero.size, sample.total.size], float)


def _outcomes(sample: Sample, frequency: float, with_claim: bool) -> tables.RowScores:
    """Whether each row has a claim, or has none, and the chance of that from its exposure alone."""
    chance = np.exp(-frequency * sample.weight)
    happened = ((sample.total != 0) == with_claim).astype(float)
    return tables.row_scores(happened, 1 - chance if with_claim else chance, 1)


def _separates(claims: Floats, free: Floats) -> bool:
    """Each has, by cell, the rows of its kind and the number that exposure alone would give."""
    unusual = np.arange(len(free)) != free[:, 0].argmax()
    (inside, _), (spared, due) = claims[unusual].sum(axis=0), free[unusual].sum(axis=0)
    if spared <= 0.02 * min(inside, due) and due >= _ENOUGH_ROWS:
        return True  # only a claim gives the column another value
    # Or nearly all claims lie where most rows have one. A small cell might do so by chance.
    for marked in (unusual, claims[:, 0] >= np.maximum(free[:, 0], _ENOUGH_ROWS)):
        (inside, _), (spared, due) = claims[marked].sum(axis=0), free[marked].sum(axis=0)
        outside, expected = claims[~marked].sum(axis=0)
        if max(20 * outside, _ENOUGH_ROWS) <= expected and spared <= min(inside, due / 2):
            return True
    return False


def _explains_too_much(claims: Floats, free: Floats) -> bool:
    """Chance gains about a half for each cell, and in thin cells much more if rows repeat."""
    if len(claims) > _FEW_CELLS:
        return False
    seen, due = np.array([claims, free]).transpose(2, 0, 1)
    gain = xlogy(seen, seen / np.maximum(due, 1e-300)).sum() - len(claims)
    totals = seen.sum(axis=1)
    return bool(gain > max(-_TOO_MUCH_EXPLAINED * totals @ np.log(totals / totals.sum()), 30))


def _by_outcome(features: list[Feature], coded: Coded) -> Leaks:
    claims, rows = coded.samples.total(_claim_rows)
    if not 0 < claims < rows:
        return Leaks([], [])
    typical = Numbers(coded.samples.map(_weights)).quantiles((np.arange(50) + 0.5) / 50)

    def surplus(log_frequency: float) -> float:
        return float(-np.expm1(-np.exp(log_frequency) * typical).mean() - claims / rows)

    frequency = np.exp(brentq(surplus, -30 - np.log(typical[-1]), 5 - np.log(typical[0])))
    axes = [(axis,) for feature in features for axis in feature.axes]
    sums = (
        Scores(coded, coded.samples.map(_outcomes, frequency, with_claim), 1).sums(axes)
        for with_claim in (True, False)
    )
    cells = [(x.column, a[:, 0, :2], b[:, 0, :2]) for (x,), a, b in zip(axes, *sums, strict=True)]
    tests = _separates, _explains_too_much
    return Leaks(*([name for name, a, b in cells if test(a, b)] for test in tests))


def _is_known_without_a_claim(sample: Sample, name: str, of_claims: Floats) -> bool:
    """A sum insured may be the very amount of a claim, but other rows have one like it."""
    step = 1 + sample.total.size // _COMPARED
    others = np.asarray(sample.raw[name][::step], float)[sample.total[::step] == 0]
    others, of_claims = (x[~np.isnan(x)] for x in (others, of_claims))
    if min(others.size, of_claims.size) < _ENOUGH_ROWS:
        return False
    low, high = np.quantile(of_claims, [0.05, 0.95])
    return bool(low < np.median(others) < high)


def _rank_correlation(values: Floats) -> float:
    """Return that of some numbers with their own order."""
    known = values[~np.isnan(values)]
    if known.size < 3 * _ENOUGH_ROWS or known.min() == known.max():
        return 0.0
    ordered = np.sort(known)
    ranks = ordered.searchsorted(known) + ordered.searchsorted(known, "right")
    return float(abs(np.corrcoef(ranks, np.arange(known.size))[0, 1]))


def _is_in_order(values: Floats) -> bool:
    steps = np.diff(values)
    fewer, more = sorted([(steps > 0).sum(), (steps < 0).sum()])
    return bool(more >= steps.size / 4 and fewer <= 0.02 * more)


def _in_step(sample: Sample, names: list[str]) -> tuple[Leaks, list[str]]:
    """Find the numbers that put the claims in the order of their amounts or their rates. A measure
    of a row's size may follow the amounts closely, but then it does not follow the rates.

    Also return those that the amounts are a part of, as one peril's are of all perils'.
    """
    rows = sample.nonzero[:: 1 + sample.nonzero.size // _COMPARED]
    found, totals = Leaks([], []), list[str]()
    if np.unique(amounts := sample.total[rows]).size < 3 * _ENOUGH_ROWS:
        return found, totals
    orders = [np.argsort(x) for x in (amounts, amounts / sample.weight[rows])]
    for name in (name for name in names if not isinstance(sample.raw[name], Levels)):
        values = np.asarray(sample.raw[name][rows], float)
        if _is_known_without_a_claim(sample, name, values):
            continue
        less, more = sorted(_rank_correlation(values[order]) for order in orders)
        found.certain.extend([name] * any(_is_in_order(values[order]) for order in orders))
        found.doubtful.extend([name] * (more > _TOO_CLOSE and less > _TOO_CLOSE / 2))
        if (values >= 0.999 * amounts).all() and np.isclose(values, amounts).mean() > 0.5:
            totals.append(name)
    return found, totals


def _with_response(sample: Sample, name: str) -> Sample:
    total = np.nan_to_num(np.asarray(sample.raw[name], float))
    return replace(sample, total=total, nonzero=np.flatnonzero(total))


def giving_away(features: list[Feature], coded: Coded) -> Leaks:
    numbers = [feature.column for feature in features if feature.bands]
    in_step, totals = zip(*coded.samples.collect(_in_step, numbers), strict=True)
    found = [_by_outcome(features, coded), *in_step]
    # The other parts of a total may tell little of this one, but are known no sooner.
    for name in dict.fromkeys(x for own in totals for x in own):
        whole = replace(coded, samples=coded.samples.map(_with_response, name))
        found.append(Leaks([name, *_by_outcome(features, whole).certain], []))
    kinds = zip(*found, strict=True)
    return Leaks(*(list(dict.fromkeys(x for names in kind for x in names)) for kind in kinds))


def _repeats(sample: Sample, names: list[str]) -> Floats:
    """Return the rows with a claim, and how many of them are copies of another.

    Where the columns have few values, rows are often alike by chance. But then other rows like them
    have other claims, and the numbers of like rows have no common divisor.
    """
    claims, columns = sample.nonzero, [*(sample.raw[name] for name in names), sample.weight]
    none, amounts = np.array([claims.size, 0.0]), sample.total[claims]
    if pd.unique(amounts).size > 0.75 * claims.size:
        return none
    alike = np.unique(row_hashes([*(x[claims] for x in columns), amounts]), return_counts=True)[1]
    if not 3 * _ENOUGH_ROWS <= alike.size <= 0.75 * claims.size:
        return none
    if np.gcd.reduce(alike) == 1:
        cells = pd.factorize(row_hashes(columns))[0]
        agreeing = alike @ (alike - 1) / (np.bincount(cells)[cells[claims]] - 1).sum()
        ties = np.unique(amounts, return_counts=True)[1]
        if agreeing <= (1 + ties @ ties / claims.size / cells.size) / 2:
            return none
    return np.array([claims.size, claims.size - alike.size], float)


def doubt_copies(features: list[Feature], samples: Parts[Sample]) -> list[str]:
    claims, copies = samples.total(_repeats, [feature.column for feature in features])
    text = (
        f"Of the {claims:,.0f} rows with a claim, {copies:,.0f} repeat another in the response and "
        "in every searched column. Copies count as evidence, so the search will find effects that "
        "are not there. Remove them, or name their policy's column as groups=."
    )
    return [warn(text)] if copies else []


def doubt(names: list[str]) -> list[str]:
    text = (
        f"Far more is told of the claims by {first_few(list(map(repr, names)), 12)} than by any "
        f"usual rating factor. If that is not known in advance, use avoid={names[:12]}."
    )
    return [warn(text)] if names else []


def refuse(names: list[str], response: str) -> None:
    if names:
        raise DataError(
            f"The response {response!r} is given away by {first_few(list(map(repr, names)), 12)}, "
            f"which cannot be known before the claims. Leave that out with avoid={names[:12]}, or "
            "give the number of claims as counts=. If a column is known in advance after all, put "
            "its term in start=."
        )
