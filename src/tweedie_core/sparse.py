"""Solving with the sparse block of several large factors, which is a diagonal and its `links`.

The links are a scipy.sparse.csr_array above the diagonal, with sorted indices. The columns with no
link to a later one, which are the largest factor's, are eliminated first. The others follow by
minimum degree, until what is left is a dense corner that LAPACK factors. Where that corner would
be too large, conjugate gradients take the factor's place.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from tweedie_core import dense
from tweedie_core._sparse import Columns, conjugate_gradients, minimum_degree
from tweedie_core.arrays import Floats

# A column that has this share of the rows is quicker in the BLAS than entry by entry.
_DENSITY = 0.2
_LARGEST_CORNER = 2500
_LARGEST_GRAPH = 40_000  # whose bits take 200 MB
_MOST_WORK = 5e8  # products in the sparse columns
_PROBES, _DIRECTIONS = 32, 4

Indices = NDArray[np.intp]


@dataclass(frozen=True)
class _Pattern:
    """The entries lie in one array: the pivots, the sparse columns, then the corner."""

    order: Indices
    columns: Columns
    sparse: int
    entries: int
    diagonal_places: Indices
    link_places: Indices
    heavy: Indices  # columns
    heavy_entries: Indices
    panel_places: Indices  # of those entries, in a row for each heavy column

    def split(self, values: Floats) -> tuple[Floats, Floats, Floats]:
        side, end = self.order.size - self.sparse, self.sparse + self.entries
        return values[: self.sparse], values[self.sparse : end], values[end:].reshape(side, side)

    def zeros(self) -> Floats:
        return np.zeros(self.sparse + self.entries + (self.order.size - self.sparse) ** 2)


def _ordered(links: Any) -> tuple[Indices, Indices, Indices] | None:
    """Return the order of elimination, and the length and rows of each sparse column."""
    is_linked = np.diff(links.indptr) > 0
    rest, first = np.flatnonzero(is_linked), np.flatnonzero(~is_linked)
    if rest.size > _LARGEST_GRAPH:
        return None
    rows = links[rest]
    cliques, among = sparse.csr_array(rows[:, first].T), rows[:, rest].tocoo()
    starts = np.append(cliques.indptr, cliques.nnz + 2 * np.arange(1, among.nnz + 1))
    nodes = np.append(cliques.indices, np.column_stack([among.row, among.col]))
    given = starts.astype(np.int32), nodes.astype(np.int32)
    if (found := minimum_degree(rest.size, *given, _DENSITY, _MOST_WORK)) is None:
        return None
    taken, columns = np.array(found[0], np.intp), found[1]
    if rest.size - taken.size > _LARGEST_CORNER:
        return None
    order = np.concatenate([first, rest[taken], np.delete(rest, taken)])
    lengths = np.append(np.diff(cliques.indptr), np.array(list(map(len, columns)), np.intp))
    return order, lengths, rest[np.concatenate([cliques.indices, *columns])]


@lru_cache(2)
def _analysed(indptr: bytes, indices: bytes) -> _Pattern | None:
    """A fit factors one pattern many times, so it is kept."""
    starts, columns = np.frombuffer(indptr, np.int32), np.frombuffer(indices, np.int32)
    size = starts.size - 1
    links = sparse.csr_array((np.ones(columns.size, bool), columns, starts), shape=(size, size))
    if (found := _ordered(links)) is None:
        return None
    (order, lengths, rows), rank = found, np.argsort(found[0])
    count, side = lengths.size, size - lengths.size
    keys = np.sort(np.arange(count).repeat(lengths) * size + rank[rows])
    owners, rows = np.divmod(keys, size)
    ends, splits = (
        np.append(0, lengths.cumsum()),
        keys.searchsorted(np.arange(count) * size + count),
    )
    is_heavy = ends[1:] - splits > max(_DENSITY * side, 16)
    uses = np.flatnonzero(rows < count)
    uses = uses[np.argsort(rows[uses], kind="stable")]
    use_starts = rows[uses].searchsorted(np.arange(count + 1))
    pattern = rows.astype(np.int32), owners.astype(np.int32), use_starts, uses

    def in_corner(late: Indices, early: Indices) -> Indices:
        return count + keys.size + (late - count) * side + early - count

    pairs = rank[np.arange(size).repeat(np.diff(starts))], rank[columns]
    early, late = np.minimum(*pairs), np.maximum(*pairs)
    heavy = np.flatnonzero(is_heavy[owners] & (rows >= count))
    return _Pattern(
        order,
        Columns(size, ends, splits, *pattern, is_heavy.view(np.uint8)),
        count,
        keys.size,
        np.where(rank < count, rank, in_corner(rank, rank)),
        np.where(
            early < count, count + keys.searchsorted(early * size + late), in_corner(late, early)
        ),
        np.flatnonzero(is_heavy),
        heavy,
        (is_heavy.cumsum() - 1)[owners[heavy]] * side + rows[heavy] - count,
    )


class SparseCholesky:
    """L D L' in the sparse columns, and the corner's own factor."""

    def __init__(self, pattern: _Pattern, diagonal: Floats, links: Any) -> None:
        self.pattern, values = pattern, pattern.zeros()
        values[pattern.diagonal_places], values[pattern.link_places] = diagonal, links.data
        self.pivots, self.values, corner = pattern.split(values)
        if not pattern.columns.factor(self.pivots, self.values, corner):
            raise np.linalg.LinAlgError
        self.panel = np.zeros((pattern.heavy.size, len(corner)))
        if self.panel.size:
            self.panel.ravel()[pattern.panel_places] = self.values[pattern.heavy_entries]
            roots = self.panel * np.sqrt(self.pivots[pattern.heavy, None])
            corner -= roots.T @ roots
        self.corner = dense.factor(corner)

    def solve(self, vectors: Floats) -> Floats:
        pattern, count = self.pattern, self.pivots.size
        own = vectors.reshape(len(vectors), -1).take(pattern.order, 0)
        pattern.columns.substitute(self.values, own, False)
        own[:count] /= self.pivots[:, None]
        own[count:] = dense.solve(self.corner, own[count:])
        pattern.columns.substitute(self.values, own, True)
        solution = np.empty_like(own)
        solution[pattern.order] = own
        return solution.reshape(vectors.shape)

    def log_determinant(self) -> float:
        return float(np.log(self.pivots).sum() + 2 * np.log(self.corner.diagonal()).sum())

    def selected_inverse(self) -> tuple[Floats, Floats]:
        """Return the inverse's diagonal, and its entries where the matrix has links."""
        pattern, values = self.pattern, self.pattern.zeros()
        diagonal, entries, corner = pattern.split(values)
        corner[:] = self.corner
        dense.invert(corner)
        entries[pattern.heavy_entries] = -(self.panel @ corner).take(pattern.panel_places)
        pattern.columns.invert(self.pivots, self.values, corner, diagonal, entries)
        return values[pattern.diagonal_places], values[pattern.link_places]


class ConjugateGradients:
    """The same questions, for a matrix whose factor would fill.

    With the largest factor eliminated, what is left of the others is diagonal if that is nested in
    them, and nearly so if they cross. So that diagonal is a good preconditioner.
    """

    def __init__(self, diagonal: Floats, links: Any) -> None:
        self.diagonal, self.links, self.is_rest = diagonal, links, np.diff(links.indptr) > 0
        # Each column of the largest factor, over its pivot.
        self.slopes = links.copy()
        self.slopes.data *= (~self.is_rest / diagonal)[links.indices]
        self.pivots = diagonal - self.slopes.power(2) @ diagonal
        if not self.pivots.min() > 0:
            raise np.linalg.LinAlgError

    def solve(self, vectors: Floats) -> Floats:
        links, given = self.links, vectors.reshape(len(vectors), -1)
        matrix = links.indptr, links.indices, links.data
        found = conjugate_gradients(self.diagonal, self.pivots, *matrix, given, 1e-11, 2000)
        if found is None:
            raise np.linalg.LinAlgError
        return np.asarray(found).reshape(vectors.shape)

    def log_determinant(self) -> float:
        """It is not known."""
        return np.nan

    def selected_inverse(self) -> tuple[Floats, Floats]:
        """Both parts are exact for nested factors. For crossed ones, what the reduced matrix has
        off its diagonal is estimated: exactly along its few main directions, and otherwise by fixed
        random probes (Meyer, Musco, Musco and Woodruff 2021)."""
        pivots, rest, links = self.pivots, self.is_rest[:, None], self.links
        roots = np.sqrt(pivots[:, None])

        def excess(vectors: Floats) -> Floats:
            return np.asarray((self.solve(vectors * roots) * roots - vectors) * rest)

        probes = np.random.default_rng(0).choice([-1.0, 1.0], (pivots.size, _PROBES)) * rest
        found = excess(probes)
        main = np.linalg.svd(found, full_matrices=False)[0][:, :_DIRECTIONS] * rest
        along = excess(main)
        left = np.hstack([along, (found - along @ (main.T @ probes)) / _PROBES]) / roots
        right, slopes = np.hstack([main, probes]) / roots, self.slopes.T
        own = np.maximum((left * right).sum(axis=1), -0.5 / pivots)
        passed = slopes.power(2) @ (1 / pivots) + ((slopes @ left) * (slopes @ right)).sum(axis=1)
        diagonal = 1 / pivots + own + np.maximum(passed, 0)
        return diagonal, -self.slopes.data * diagonal.repeat(np.diff(links.indptr))


def factored(diagonal: Floats, links: Any) -> SparseCholesky | ConjugateGradients:
    """Raises LinAlgError unless the matrix is positive."""
    pattern = _analysed(links.indptr.tobytes(), links.indices.tobytes())
    if pattern is None:
        return ConjugateGradients(diagonal, links)
    return SparseCholesky(pattern, diagonal, links)
