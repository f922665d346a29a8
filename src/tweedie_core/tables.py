"""Tables of one or two coded columns, as candidates for a model.

A cell holds three sums over its rows: their scores, their information and their squared scores.
Those are all that it takes to weigh a random effect of the cells, with the model held as it is.
"""

from collections.abc import Sequence
from math import prod
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tweedie_core import parallel
from tweedie_core._tables import add_levels, add_pairs, move, pack, weigh
from tweedie_core.arrays import Floats

RowScores = NDArray[np.float32]
_MARGIN_VARIANCE, _MOST_VARIANCE = 0.1, 1.0  # of effects on the log rate
_LEAST_WORK = 200_000  # rows times tables, for each thread


class Codes(NamedTuple):
    """Each row's code, below `size`: a byte, or in a column that is in no pair, an int32."""

    codes: NDArray[Any]
    size: int


def row_scores(score: Floats, information: Floats, unit: float) -> RowScores:
    """Return the rows as the other functions take them, divided by a typical size."""
    out = np.empty((score.size, 4), np.float32)
    pack(score, information, unit, out)
    return out


def tabulate(scores: RowScores, tables: Sequence[Sequence[Codes]], threads: int = 1) -> Floats:
    """Return the cells of all the tables, one after another. No sum depends on the threads."""
    ends = np.cumsum([0, *(prod(x.size for x in table) for table in tables)]).tolist()
    out = np.zeros((ends[-1], 3))

    def fill(chosen: range) -> None:
        columns, plan = list[NDArray[Any]](), []
        for k in chosen:
            first, last = tables[k][0], tables[k][-1]
            if len(tables[k]) == 1 and first.codes.dtype == np.int32:
                add_levels(scores, first.codes, out[ends[k] : ends[k + 1]])
                continue
            width = last.size * (len(tables[k]) - 1)
            plan.append([len(columns), len(columns) + 1, width, ends[k], ends[k + 1]])
            columns += [first.codes, last.codes]
        add_pairs(scores, columns, np.array(plan, np.intp).reshape(-1, 5), out)

    # Small shares let Ctrl-C through, and even out the threads' work.
    shares = max(min(len(tables), threads, len(scores) * len(tables) // _LEAST_WORK), 1)
    shares *= 1 + len(tables) * len(scores) // (50_000_000 * shares)
    parallel.run(fill, [range(k, len(tables), shares) for k in range(shares)], threads)
    return out


def merged(table: Floats, rows: NDArray[np.intp], columns: NDArray[np.intp]) -> Floats:
    """Return a table with each of its rows and columns added to the one that these give."""
    out = np.zeros((rows.max() + 1, columns.max() + 1, 3))
    np.add.at(out, np.ix_(rows, columns), table)
    return out


def standardised(table: Floats, inflation: float) -> Floats:
    """Return a table of all the rows at a scale of 1. Its scale is the pooled one of independent
    rows, times `inflation`."""
    information, squares = table.reshape(-1, 3)[:, 1:].sum(axis=0).tolist()
    scale = max(squares * inflation / max(information, 1e-300), 1e-10)
    return np.asarray(table * [1 / scale, 1 / scale, inflation / scale**2])


def evidence(
    table: Floats, rows: NDArray[np.intp], columns: NDArray[np.intp], most_cells: int
) -> Floats:
    """Return the most that a random effect of the cells adds to the log marginal likelihood, and
    the variance at which it does. There is such a pair for each of some groupings of a standardised
    table's `rows`, with each of its `columns`. One of more than `most_cells` gains -1.

    The effects of whole rows and columns are not counted, nor in a single column its mean. Nor is a
    row's agreement with itself, so one large claim is no evidence.
    """
    out = np.empty((len(rows), len(columns), 2))
    weigh(table, rows, columns, most_cells, 1 / _MARGIN_VARIANCE, _MOST_VARIANCE, out)
    return out


def effects(table: Floats, variance: float, p: float) -> Floats:
    """Return the most likely effect on the log rate of each cell of a standardised table."""
    expected, actual = table[..., 1], table[..., 0] + table[..., 1]
    found = np.zeros(expected.shape)
    for _ in range(8):
        size, side = expected * np.exp((2 - p) * found), actual * np.exp((1 - p) * found)
        curvature = np.maximum(size, (2 - p) * size + (p - 1) * side)
        found += ((variance * (side - size) - found) / (variance * curvature + 1)).clip(-0.7, 0.7)
    return found


def moved(scores: RowScores, table: Sequence[Codes], change: Floats, p: float) -> RowScores:
    """Return the rows' scores after each cell's log rate has changed."""
    factors = np.exp(np.outer(change, [2 - p, 1 - p])).astype(np.float32)
    out, first, last = np.empty_like(scores), table[0], table[-1]
    move(scores, first.codes, last.codes, last.size * (len(table) - 1), factors, out)
    return out
