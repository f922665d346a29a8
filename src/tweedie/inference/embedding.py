"""Where one model's columns lie among those of a model that contains it."""

import numpy as np
from numpy.typing import NDArray

from tweedie.design.aliasing import aliased_columns
from tweedie.design.coding import Coding
from tweedie.design.layout import Layout
from tweedie.design.matching import by_name
from tweedie.design.portfolio import Portfolio
from tweedie.design.rows import Rows
from tweedie.frames.columns import Mask
from tweedie.inference.rao_scott import Subspace
from tweedie.inference.scores import Estimate
from tweedie.solvers.cholesky import Cholesky
from tweedie_core.arrays import Floats
from tweedie_core.gram import Gram


def _crosses(rows: Rows, small: Layout, columns: list[int]) -> Floats:
    design, threads = small.matrix(rows.sample, small.codes(rows.sample.values)), rows.threads
    found = np.empty((rows.matrix.columns, len(columns)))
    for k, column in enumerate(columns):
        values = design.predictor(np.eye(1, small.columns, column)[0], None, threads)
        found[:, k] = rows.matrix.products(values * rows.sample.weight, None, threads).gradient
    return found


def _columns(small: Layout, used: Mask, large: Portfolio) -> tuple[NDArray[np.intp], Floats]:
    """Return the larger's conditioned column for each of the smaller's, and for those that get -1
    a combination of columns. One that no name matches is found by regression, if it is `used`."""
    columns, sums = by_name(small, large.coding.layout)
    size = large.coding.free.size
    for column in np.flatnonzero(np.isin(columns, large.sheared)).tolist():
        sums[column], columns[column] = columns[[column]], -1
    others = np.flatnonzero(columns < 0).tolist()
    combinations = np.zeros((size, len(others)))
    for k, column in enumerate(others):
        combinations[sums.get(column, []), k] = 1
    combinations = large.conditioned(combinations)
    if unknown := [k for k, column in enumerate(others) if column not in sums and used[column]]:
        gram = large.rows.total(_whole_gram)
        wanted = large.coding.free | large.coding.claimless
        solver = Cholesky.damped(
            gram, wanted & ~aliased_columns(gram, wanted, large.coding.layout.order)
        )
        crosses = large.rows.total(_crosses, small, [others[k] for k in unknown])
        combinations[:, unknown] = np.column_stack(list(map(solver.solve, crosses.T)))
    return columns, combinations


def _whole_gram(rows: Rows) -> Gram:
    return rows.matrix.products(None, rows.sample.weight, rows.threads).matrix


def subspace(coding: Coding, coefficients: Floats, large: Portfolio) -> Subspace:
    """Return a fitted predictor as a smaller model within a portfolio's columns."""
    layout = coding.layout
    columns, combinations = _columns(layout, coding.free | coding.claimless, large)
    found = Subspace(
        columns, combinations, layout.dense, coding.free, Estimate(coefficients, coefficients)
    )
    estimate = Estimate(
        found.embedded(coefficients), found.embedded(coding.claimless.astype(float))
    )
    # Any basis of the numeric columns will do, and that of a year and its square is a poor one.
    numeric = np.flatnonzero(coding.free[: 1 + sum(not block.factors for block in layout.blocks)])
    if (columns[numeric] < 0).any():
        units = np.zeros((columns.size, numeric.size))
        units[numeric, np.arange(numeric.size)] = 1
        norms = np.sqrt(large.survey.gram.diagonal())[:, None]
        norms[norms == 0] = norms.max()
        basis = np.linalg.qr(found.embedded(units) * norms)[0] / norms
        every = dict(zip(np.flatnonzero(columns < 0), combinations.T, strict=True))
        every |= dict(zip(numeric, basis.T, strict=True))
        columns[numeric] = -1
        combinations = np.column_stack([every[column] for column in sorted(every)])
    return Subspace(columns, combinations, layout.dense, coding.free, estimate)
