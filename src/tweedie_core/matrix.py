"""A design matrix that keeps factors as codes, and the threaded passes over its rows."""

import operator
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from math import isfinite, prod
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from tweedie_core import parallel
from tweedie_core._rows import Columns
from tweedie_core.arrays import Floats
from tweedie_core.curves import Curve
from tweedie_core.gram import Gram

# Waking a thread costs about as much as this many rows.
_LEAST_ROWS = 12_000
_SHORTEST_SPAN = 256
# Against this many rows, setting up a curve's cross tables is negligible.
_ROWS_PER_TABLE = 60_000
_CACHED_ENTRIES = 12_000
# A thread's own matrix costs about this many additions to a cross table, for each of its entries.
_PAIRS_PER_ENTRY = 4
# Ctrl-C waits for a kernel, so none is given more of those additions: about a second's worth.
_LONGEST_CALL = 1_000_000_000


class Term(NamedTuple):
    """The product of a factor, a number and some curves, of which a factor or a curve is needed.

    It has a column for each level and each choice of a column from each curve, with the level as
    the fastest digit. They start at `first`, or by default after all earlier columns.
    """

    codes: NDArray[Any] | None
    levels: int = 1
    values: Floats | None = None
    curves: tuple[Curve, ...] = ()
    first: int | None = None

    @property
    def columns(self) -> int:
        return self.levels * prod(curve.basis.columns for curve in self.curves)


@dataclass(frozen=True)
class Sums:
    """What one pass gives. Sums over separate rows add.

    ``vector/kernels.h`` defines u and t. `moments` holds the sums of u, u t and u t^2, and
    `magnitude` is the size of the parts of `objective`, which bounds its rounding. `square` is the
    sum of the rows' squared derivatives in the predictor.
    """

    objective: float
    magnitude: float
    moments: Floats
    gradient: Floats
    tilt: Floats
    matrix: Gram
    square: float

    @property
    def is_finite(self) -> bool:
        return isfinite(self.objective) and isfinite(self.matrix.left[0, 0])

    def __add__(self, other: Self) -> Self:
        return type(self)(*map(operator.add, vars(self).values(), vars(other).values()))


class Matrix:
    """The constant, numeric columns, sparse columns and terms, in that order.

    Parameters
    ----------
    rows : int
    numerics : sequence of ndarray
        They are read in place, at any stride.
    terms : sequence of Term
        Those with a factor come last. The block of a Gram matrix for the last run of levels is
        stored as a diagonal: put the largest factor there.
    sparse : scipy.sparse.csr_array, optional
        In canonical form. Not together with `terms`.
    positions : sequence of int, optional
        The rising columns of the numerics, where terms without a factor lie among them. One that
        falls inside such a term takes the place of its column.
    last_factors : int
        If above 1, so many plain factors share that last block, and their cross tables are sparse.
    """

    def __init__(
        self,
        rows: int,
        numerics: Sequence[Floats],
        terms: Sequence[Term],
        sparse: Any = None,
        positions: Sequence[int] | None = None,
        last_factors: int = 1,
    ) -> None:
        self.rows, self.numerics, self.terms = rows, list(numerics), list(terms)
        self.positions = list(range(1, 1 + len(numerics)) if positions is None else positions)
        self.sparse, self.last_factors = sparse, last_factors
        compressed = None
        if sparse is not None:
            compressed = (
                sparse.indptr.astype(np.int64, copy=False),
                sparse.indices.astype(np.int32, copy=False),
                sparse.data,
                sparse.shape[1],
            )
        self.curves = list(dict.fromkeys(curve for term in terms for curve in term.curves))
        placed, end = [], 1 + max(self.positions, default=0)
        for term in terms:
            first = end if term.first is None else term.first
            placed.append((*term[:3], list(map(self.curves.index, term.curves)), first))
            end = max(end, first + term.columns)
        self.pointers = Columns(
            rows, self.numerics, self.positions, self.curves, placed, compressed, last_factors
        )
        self.columns, self.dense = self.pointers.columns, self.pointers.dense

    def __reduce__(self) -> tuple[Any, ...]:
        return Matrix, (
            self.rows,
            self.numerics,
            self.terms,
            self.sparse,
            self.positions,
            self.last_factors,
        )

    def take(self, index: NDArray[np.intp], threads: int) -> "Matrix":
        """Return a copy of some rows. Terms that shared an array still do."""
        used: list[Any] = [*self.numerics, *(curve.data for curve in self.curves)]
        used += [array for term in self.terms for array in (term.codes, term.values)]
        arrays = {id(array): array for array in used}
        taken = dict(zip(arrays, take_rows(list(arrays.values()), index, threads), strict=True))
        curves = {curve: Curve(curve.basis, taken[id(curve.data)]) for curve in self.curves}
        terms = [
            Term(
                taken[id(codes)],
                levels,
                taken[id(values)],
                tuple(map(curves.__getitem__, own)),
                first,
            )
            for codes, levels, values, own, first in self.terms
        ]
        numerics = [taken[id(column)] for column in self.numerics]
        sparse = None if self.sparse is None else self.sparse[index]
        return Matrix(index.size, numerics, terms, sparse, self.positions, self.last_factors)

    def toarray(self) -> Floats:
        """Return the columns in full, which is for a few rows."""
        full = self.pointers.toarray()
        if self.sparse is not None:
            full[:, 1 + len(self.numerics) :] = self.sparse.toarray()
        return full

    def replacing(self, columns: Mapping[int, Floats]) -> "Matrix":
        """Return the design with other values in some columns that have no factor."""
        numerics = {**dict(zip(self.positions, self.numerics, strict=True)), **columns}
        positions = sorted(numerics)
        return Matrix(
            self.rows,
            [numerics[k] for k in positions],
            self.terms,
            None,
            positions,
            self.last_factors,
        )

    def order_for_cache(self, omitted: NDArray[np.intp]) -> NDArray[np.intp] | None:
        """Return the other rows, grouped so that each group adds to a part of the Gram matrix that
        fits the cache. Return None where that would not repay a copy."""
        levels = self.terms[-1].levels if self.terms else 0
        groups = min(levels * self.dense // _CACHED_ENTRIES, 250)
        if (
            groups < 10
            or self.rows < 50 * levels
            or len(self.terms) < 5
            or self.terms[-1].codes is None
        ):
            return None
        group = (np.arange(levels) * groups // levels).astype(np.uint8).take(self.terms[-1].codes)
        group[omitted] = groups
        return np.argsort(group, kind="stable")[: self.rows - omitted.size]

    def last_pairs(self) -> Iterator[tuple[NDArray[np.int64], NDArray[np.int64], Any]]:
        """Yield for each pair of the last factors each row's two places in their block, and the
        product of its values."""
        first, placed = 0, []
        for term in self.terms[-self.last_factors :] if self.last_factors > 1 else []:
            assert term.codes is not None
            places = first + term.codes.astype(np.int64).clip(0, term.levels - 1)
            placed.append((places, 1.0 if term.values is None else term.values))
            first += term.levels
        for one, other in combinations(placed, 2):
            yield one[0], other[0], one[1] * other[1]

    @cached_property
    def _link_pattern(self) -> tuple[NDArray[Any], NDArray[Any], list[tuple[NDArray[Any], Any]]]:
        """The compressed rows of the cross tables, and for each pair where a row adds to them."""
        size, pairs = self.columns - self.dense, list(self.last_pairs())
        keys = np.array([i * size + j for i, j, _ in pairs])
        if size * size < 16 * keys.size:  # where a table of all cells is quicker than a sort
            occurs, table = np.zeros(size * size, bool), np.empty(size * size, np.int32)
            occurs[keys] = True
            cells = np.flatnonzero(occurs)
            table[cells] = np.arange(cells.size)
            places = table[keys]
        else:
            cells, inverse = np.unique(keys, return_inverse=True)
            places = inverse.reshape(keys.shape).astype(np.int32)
        starts = cells.searchsorted(size * np.arange(size + 1)).astype(np.int32)
        return (
            (cells % size).astype(np.int32),
            starts,
            [(at, pair[2]) for at, pair in zip(places, pairs, strict=True)],
        )

    @cached_property
    def _rows_for_pair(self) -> int:
        """The rows that a part needs for all terms to share one cross table, as in ``plan.c``."""
        is_plain = all(term.values is None and not term.curves for term in self.terms)
        cells = prod(term.levels for term in self.terms)
        return 4 * cells if is_plain and 100**2 < cells <= 360**2 else 0

    def _links(self, weights: Floats) -> Any:
        from scipy.sparse import csr_array

        (columns, starts, pairs), size = self._link_pattern, self.columns - self.dense
        sums = sum(np.bincount(at, weights * values, columns.size) for at, values in pairs)
        return csr_array((sums, columns, starts), shape=(size, size), dtype=np.float64)

    def squared_lengths(self, factor: Floats, threads: int) -> Floats:
        """Return the diagonal of X factor factor' X'."""
        lengths, factor = np.zeros(self.rows), np.ascontiguousarray(factor)
        parallel.run(
            lambda part: self.pointers.squared_lengths(*part, parallel.level, factor, lengths),
            parallel.split(self.rows, threads, _LEAST_ROWS),
            threads,
        )
        return lengths

    def quadratic_forms(self, gram: Gram, threads: int) -> Floats:
        """Return the diagonal of X gram X'."""
        forms, least = np.zeros(self.rows), 500 + _LEAST_ROWS * 16 // (16 + len(self.terms) ** 2)
        parallel.run(
            lambda part: self.pointers.quadratic_forms(*part, parallel.level, gram, forms),
            parallel.split(self.rows, threads, least),
            threads,
        )
        return forms

    def predictor(self, coefficients: Floats, offset: Floats | None, threads: int) -> Floats:
        """Return X coefficients + offset."""
        eta = np.empty(self.rows)
        parallel.run(
            lambda part: self.pointers.predict(*part, parallel.level, coefficients, offset, eta),
            parallel.split(self.rows, threads, 2 * _LEAST_ROWS),
            threads,
        )
        return eta

    def products(
        self,
        gradient: Floats | None,
        curvature: Floats | None,
        threads: int,
        span: tuple[int, int] | None = None,
    ) -> Sums:
        """Return X' gradient and X' diag(curvature) X, each unless its weights are None."""
        return self.sums(
            threads,
            span=span,
            with_gradient=gradient is not None,
            with_matrix=curvature is not None,
            gradient_weight=gradient,
            curvature_weight=curvature,
        )

    def sums(
        self,
        threads: int,
        *,
        span: tuple[int, int] | None = None,
        with_gradient: bool = True,
        with_matrix: bool = True,
        with_tilt: bool = False,
        **loss: Any,
    ) -> Sums:
        """Run the fused pass for a loss, whose fields are those of ``tw_loss`` in C.

        Fixed spans of rows are summed apart and added in order, so that a run repeats to the
        bit. Sums that were not asked for come back as zeros, or empty. With `span`, only those
        rows are summed, on this thread.
        """
        columns, dense = self.columns, self.dense
        shape = (columns, dense) if with_matrix else (0, 0)
        first = 6 + 2 * columns  # the matrix follows the scalars, the gradient and the tilt
        last = first + shape[0] * shape[1]
        size = last + shape[0] - shape[1]
        # With one exponential, the gradient is in proportion to the matrix's first column.
        proportion = loss.get("curvature_u", 0) if with_matrix and loss.get("b") is None else 0
        weights = np.zeros(self.rows) if with_matrix and self.last_factors > 1 else None
        wanted = with_gradient and not proportion, with_tilt, with_matrix

        def task(part: tuple[int, int]) -> Floats:
            return self.pointers.sums(*part, parallel.level, *wanted, weights=weights, **loss)

        spans = [span] if span else self._spans(threads, with_matrix, size)
        total = task(spans[0]) if len(spans) == 1 else parallel.total(task, spans, threads)
        links = None if weights is None else self._links(weights)
        matrix = Gram(total[first:last].reshape(shape), total[last:], links)
        gradient, tilt = total[6 : 6 + columns], total[6 + columns : first]
        if proportion:
            with np.errstate(all="ignore"):
                gradient = matrix.left[:, 0] / proportion
        return Sums(total.item(0), total.item(1), total[2:5], gradient, tilt, matrix, total[5])

    def _spans(self, threads: int, with_matrix: bool, size: int) -> list[tuple[int, int]]:
        """Return the spans of rows to be summed apart, each into `size` numbers."""
        if self.rows < 2 * _SHORTEST_SPAN:
            return [(0, self.rows)]
        least = _LEAST_ROWS * 8 // (4 + len(self.numerics) + len(self.curves))
        least = max(least, size // 16, _SHORTEST_SPAN)
        pairs = (len(self.terms) + len(self.numerics) // 4) ** 2 // 2 * with_matrix
        if pairs > 100:
            least = min(least, max(_PAIRS_PER_ENTRY * size // pairs, 2000))
        fewest = -(-self.rows * (pairs + 20) // _LONGEST_CALL)
        if fewest <= 1 and (threads == 1 or self.rows < 2 * least):
            return [(0, self.rows)]
        # More parts than threads let a faster core take more, but each has tables to set up.
        worth = 8 * least + 2 * size + _ROWS_PER_TABLE * with_matrix * len(self.curves)
        worth += self._rows_for_pair + 4 * _ROWS_PER_TABLE * any(t.curves[1:] for t in self.terms)
        parts = min(4, max(1, self.rows // (threads * worth))) if threads > 1 else 1
        return parallel.split(self.rows, threads * max(parts, -(-fewest // threads)), least)


def take_rows(arrays: Sequence[Any], index: NDArray[np.intp], threads: int) -> list[Any]:
    """Return the same rows of several arrays, or other things that take an index, or None."""

    def take(array: Any) -> Any:
        if array is None:
            return None
        contiguous = isinstance(array, np.ndarray) and array.flags.c_contiguous
        return array.take(index) if contiguous else array[index]

    return parallel.run(take, arrays, threads if index.size > _LEAST_ROWS else 1)
