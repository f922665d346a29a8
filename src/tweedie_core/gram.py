"""X' diag(h) X, stored so that a factor of many levels costs memory linear in them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tweedie_core.arrays import Floats


@dataclass(frozen=True)
class Gram:
    """A symmetric matrix whose last block is diagonal, or sparse.

    Attributes
    ----------
    left : ndarray of shape (columns, dense)
        Its first `dense` columns, in full.
    tail : ndarray of shape (columns - dense,)
        The diagonal of the rest.
    links : scipy.sparse.csr_array, optional
        The rest above its diagonal, where it holds several factors.
    is_map : bool
        Whether the links also join the levels of one factor, as they do places on a map.
    """

    left: Floats
    tail: Floats
    links: Any = None
    is_map: bool = False

    def __post_init__(self) -> None:
        """The kernels read the links as sorted rows with 32-bit indices."""
        if (links := self.links) is not None:
            links.sort_indices()
            links.indptr = links.indptr.astype(np.int32, copy=False)
            links.indices = links.indices.astype(np.int32, copy=False)

    @property
    def dense(self) -> int:
        return int(self.left.shape[1])

    def __add__(self, other: "Gram") -> "Gram":
        links = [each.links for each in (self, other) if each.links is not None] or [None]
        sums = self.left + other.left, self.tail + other.tail, sum(links[1:], links[0])
        return Gram(*sums, self.is_map or other.is_map)

    def __mul__(self, factor: float) -> "Gram":
        links = None if self.links is None else self.links * factor
        return Gram(self.left * factor, self.tail * factor, links, self.is_map)

    def squared(self) -> "Gram":
        """Return the square of each entry."""
        return Gram(self.left**2, self.tail**2, None if self.links is None else self.links.power(2))

    def __matmul__(self, vectors: Floats) -> Floats:
        product = self.left @ vectors[: self.dense]
        product[: self.dense] += self.left[self.dense :].T @ vectors[self.dense :]
        product[self.dense :] += (self.tail * vectors[self.dense :].T).T
        if self.links is not None:
            product[self.dense :] += (
                self.links @ vectors[self.dense :] + self.links.T @ vectors[self.dense :]
            )
        return product

    def diagonal(self) -> Floats:
        return np.concatenate([self.left.diagonal(), self.tail])

    def plus_diagonal(self, extra: Floats) -> "Gram":
        left = self.left.copy()
        np.fill_diagonal(left[: self.dense], left.diagonal() + extra[: self.dense])
        return replace(self, left=left, tail=self.tail + extra[self.dense :])

    def plus_map(self, columns: slice, other: "Gram") -> "Gram":
        """Add, on some columns of the last block, a matrix that has no dense part."""
        first, own, size = columns.start - self.dense, other.links, self.tail.size
        if not size:  # all of it is dense
            left = self.left.copy()
            left[columns, columns] += other.toarray()
            return Gram(left, self.tail)
        around = first, size - first - other.tail.size
        compressed = own.data, own.indices + first, np.pad(own.indptr, around, "edge")
        links = type(own)(compressed, shape=(size, size))
        links = links if self.links is None else links + self.links
        return Gram(self.left, self.tail + np.pad(other.tail, around), links, True)

    def trace_with(self, columns: slice, others: Sequence["Gram"]) -> Floats:
        """Return the trace of its product with each of some matrices, placed as in `plus_map`. It
        must have their links there, and no others."""
        own = slice(columns.start - self.dense, columns.stop - self.dense)
        links = self.links if own == slice(0, self.tail.size) else self.links[own, own]
        return np.array([self.tail[own] @ x.tail + 2 * links.data @ x.links.data for x in others])

    def turned(self, bases: Sequence[tuple[slice, Floats]]) -> "Gram":
        """Return B' self B, where B is the identity but for some squares in the dense part."""
        if not bases:
            return self
        left = self.left.copy()
        for columns, basis in bases:
            left[columns] = basis.T @ left[columns]
        for columns, basis in bases:
            left[:, columns] = left[:, columns] @ basis
        return replace(self, left=left)

    def of_columns(self, columns: NDArray[np.intp], dense: int) -> "Gram":
        """Return the matrix of some columns, whose block from number `dense` on is the last."""
        early, late = (
            np.minimum.outer(columns, columns[:dense]),
            np.maximum.outer(columns, columns[:dense]),
        )
        left = np.where(early < self.dense, self.left[late, np.minimum(early, self.dense - 1)], 0)
        diagonal = self.diagonal()[columns]
        np.fill_diagonal(left[:dense], diagonal[:dense])
        if self.links is None:
            return Gram(left, diagonal[dense:])
        from scipy import sparse

        (inside,) = (columns >= self.dense).nonzero()
        shape = self.tail.size, columns.size
        picks = sparse.csr_array(
            (np.ones(inside.size), (columns[inside] - self.dense, inside)), shape
        )
        links = (picks.T @ (self.links + self.links.T) @ picks).tocsr()
        rest = sparse.csr_array(sparse.triu(links[dense:, dense:], 1))
        left += links[:, :dense].toarray()
        return Gram(left, diagonal[dense:], rest if rest.nnz else None, self.is_map)

    def eliminate_tail(
        self, chosen: NDArray[np.bool_]
    ) -> tuple[NDArray[np.intp], NDArray[np.intp], Floats, Floats]:
        """Eliminate the diagonal block from the chosen rows and columns, which have no links.

        Returns the chosen positions before and in that block, the Schur complement, and the
        block's rows over their diagonal entries.
        """
        (head,), (tail,) = chosen[: self.dense].nonzero(), chosen[self.dense :].nonzero()
        left, rows = self.left.take(head, 1), self.dense + tail
        cross = left.take(rows, 0)
        slopes = cross / self.tail.take(tail)[:, None]
        return head, rows, left.take(head, 0) - cross.T.dot(slopes), slopes

    def toarray(self) -> Floats:
        size, dense = self.left.shape
        full = np.zeros((size, size))
        full[:, :dense], full[:dense, dense:] = self.left, self.left[dense:].T
        np.fill_diagonal(full[dense:, dense:], self.tail)
        if self.links is not None:
            full[dense:, dense:] += (self.links + self.links.T).toarray()
        return full
