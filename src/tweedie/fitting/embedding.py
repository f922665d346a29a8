"""Where one model's columns lie among those of a model that contains it."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from tweedie.design.aliasing import aliased_columns
from tweedie.design.coding import Coding
from tweedie.design.encoders import Encoder
from tweedie.design.layout import Layout
from tweedie.design.portfolio import Portfolio
from tweedie.design.rows import Rows
from tweedie.fitting.linear import Cholesky
from tweedie.fitting.rao_scott import Subspace
from tweedie.fitting.scores import Spot
from tweedie.frames.columns import Mask
from tweedie_core.arrays import Floats
from tweedie_core.gram import Gram


def _places(small: Encoder, large: Encoder) -> NDArray[np.intp] | None:
    """Return the smaller model's level for each of the larger's, if they read a variable alike."""
    if not (
        np.array_equal(small.knots, large.knots)
        and (small.levels is None) == (large.levels is None)
    ):
        return None
    if small.levels == large.levels:
        return np.arange(len(small.levels or [0]))
    places = np.array([small.position(level) for level in large.levels or []], np.intp)
    return places if places.min() >= 0 else None


def by_name(small: Layout, large: Layout) -> tuple[NDArray[np.intp], dict[int, NDArray[np.intp]]]:
    """Return the larger's column for each of the smaller's, or -1; and the columns whose sum is
    each merged level's."""
    known = {(block.term, block.numerics, block.whole): block for block in large.blocks}
    places: dict[str, Any] = {
        name: _places(encoder, large.encoders[name])
        for name, encoder in small.encoders.items()
        if name in large.encoders
    }
    columns, sums = np.append(0, np.full(small.columns - 1, -1)), {}
    for block in small.blocks:
        other = known.get((block.term, block.numerics, block.whole))
        if other is None or any(places[name] is None for name in block.term):
            continue
        cells = np.zeros(1, np.intp)
        for name, size in zip(block.factors, block.shape, strict=True):
            cells = np.add.outer(cells * size, places[name]).ravel()
        columns[block.first + cells] = other.first + np.arange(cells.size)
        for cell in np.flatnonzero(np.bincount(cells) > 1).tolist():
            columns[block.first + cell] = -1
            sums[block.first + cell] = other.first + np.flatnonzero(cells == cell)
    return columns, sums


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
        columns, combinations, layout.dense, coding.free, Spot(coefficients, coefficients)
    )
    spot = Spot(found.embedded(coefficients), found.embedded(coding.claimless.astype(float)))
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
    return Subspace(columns, combinations, layout.dense, coding.free, spot)
