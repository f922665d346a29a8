"""Columns that give away the response, as a count of claims or a flag for one does."""

import numpy as np
from scipy.optimize import brentq

from tweedie.design.sample import Sample
from tweedie.errors import DataError, first_few
from tweedie.frames.columns import Coded as Levels
from tweedie.frames.numbers import Counted, Numbers
from tweedie.selection.features import Feature
from tweedie.selection.scores import Coded, Scores
from tweedie_core import tables
from tweedie_core.arrays import Floats

_ENOUGH_ROWS = 10
_COMPARED = 2000  # claims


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


def _by_outcome(features: list[Feature], coded: Coded) -> list[str]:
    claims, rows = coded.samples.total(_claim_rows)
    if not 0 < claims < rows:
        return []
    typical = Numbers(coded.samples.map(_weights)).quantiles((np.arange(50) + 0.5) / 50)

    def surplus(log_frequency: float) -> float:
        return float(-np.expm1(-np.exp(log_frequency) * typical).mean() - claims / rows)

    frequency = np.exp(brentq(surplus, -30 - np.log(typical[-1]), 5 - np.log(typical[0])))
    axes = [(axis,) for feature in features for axis in feature.axes]
    sums = (
        Scores(coded, coded.samples.map(_outcomes, frequency, with_claim), 1).sums(axes)
        for with_claim in (True, False)
    )
    cells = zip(axes, *sums, strict=True)
    return [axis.column for (axis,), a, b in cells if _separates(a[:, 0, :2], b[:, 0, :2])]


def _in_step(sample: Sample, names: list[str]) -> list[str]:
    """Return the numbers that put the claims in the very order of their amounts or their rates."""
    rows = sample.nonzero[:: 1 + sample.nonzero.size // _COMPARED]
    if np.unique(amounts := sample.total[rows]).size < 3 * _ENOUGH_ROWS:
        return []
    orders = [np.argsort(x) for x in (amounts, amounts / sample.weight[rows])]
    found = []
    for name in (name for name in names if not isinstance(sample.raw[name], Levels)):
        for order in orders:
            steps = np.diff(np.asarray(sample.raw[name][rows[order]], float))
            fewer, more = sorted([(steps > 0).sum(), (steps < 0).sum()])
            found += [name] * bool(more >= steps.size / 4 and fewer <= 0.02 * more)
    return found


def giving_away(features: list[Feature], coded: Coded) -> list[str]:
    numbers = [feature.column for feature in features if feature.bands]
    copies = [name for part in coded.samples.collect(_in_step, numbers) for name in part]
    return list(dict.fromkeys([*_by_outcome(features, coded), *copies]))


def refuse(names: list[str], response: str) -> None:
    if names:
        raise DataError(
            f"The response {response!r} is given away by {first_few(list(map(repr, names)), 12)}, "
            f"which cannot be known before the claims. Leave that out with avoid={names[:12]}, or "
            "give the number of claims as counts=. If a column is known in advance after all, put "
            "its term in start=."
        )
