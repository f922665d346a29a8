"""Solving with an information matrix, and its inverse, without forming either in full."""

import math
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy.linalg import lapack

from tweedie.frames.columns import Mask
from tweedie_core.arrays import Floats
from tweedie_core.gram import Gram
from tweedie_core.matrix import Matrix


@dataclass(frozen=True)
class Covariance:
    """The matrix diag(diagonal) + factor factor', with one row per column of the design.

    Where several factors share the last block, `links` has rows of columns, later columns and the
    further covariance of the two. Only a row's own variance needs it.
    """

    diagonal: Floats
    factor: Floats
    links: Floats | None = None

    @classmethod
    def of(cls, matrix: Floats) -> "Covariance":
        """Factor a positive semi-definite matrix."""
        used = np.flatnonzero(matrix.diagonal() > 0)
        norms = np.sqrt(matrix.diagonal()[used, None])
        values, vectors = np.linalg.eigh(matrix[np.ix_(used, used)] / norms / norms.T)
        factor = np.zeros((len(matrix), used.size))
        factor[used] = norms * vectors * np.sqrt(np.maximum(values, 0))
        return cls(np.zeros(len(matrix)), factor)

    def __mul__(self, scale: float) -> "Covariance":
        links = None if self.links is None else self.links * [[1], [1], [scale]]
        return Covariance(self.diagonal * scale, self.factor * np.sqrt(scale), links)

    def variances(self) -> Floats:
        return np.asarray(self.diagonal + np.einsum("ij,ij->i", self.factor, self.factor))

    def among(self, columns: Any) -> Floats:
        """Return the full matrix for some columns."""
        rows = self.factor[columns]
        matrix: Floats = rows @ rows.T
        matrix[np.diag_indices(len(rows))] += self.diagonal[columns]
        return matrix

    def between(self, gradients: Floats) -> Floats:
        """Return the covariance of the linear functions that are the rows of `gradients`."""
        reduced = gradients @ self.factor
        return np.asarray((gradients * self.diagonal) @ gradients.T + reduced @ reduced.T)

    def of_rows(self, design: Matrix, threads: int) -> Floats:
        """Return the variance of each row's predictor."""
        total = design.squared_lengths(self.factor, threads)
        if design.last_factors > 1:
            total += design.predictor(self.diagonal, None, threads)
            total += 2 * self._linked(design)
        elif self.diagonal.any():  # it is the last factor's, where a row has one column
            total += design.predictor(np.sqrt(self.diagonal), None, threads) ** 2
        return total

    def _linked(self, design: Matrix) -> Any:
        if self.links is None or not self.links.size:
            return 0
        places = self.links[:2].astype(np.int64) - design.dense
        cells = places[0] * design.columns + places[1]
        order, total = np.argsort(cells), 0
        for one, other, values in design.last_pairs():
            wanted = one * design.columns + other
            at = order[cells.searchsorted(wanted, sorter=order).clip(max=order.size - 1)]
            total += values * np.where(cells[at] == wanted, self.links[2, at], 0)
        return total

    def __matmul__(self, vectors: Floats) -> Floats:
        return (self.diagonal * vectors.T).T + self.factor @ (self.factor.T @ vectors)


class Solver(Protocol):
    def solve(self, vector: Floats) -> Floats: ...

    def inverse(self) -> Covariance: ...


class Cholesky:
    """The factors of a Gram matrix on its free columns. Raises LinAlgError unless positive."""

    upper: Floats
    crossed: Any = None  # the last block, if it is not diagonal

    def __init__(self, gram: Gram, free: Mask) -> None:
        self.size, diagonal = free.size, gram.diagonal()
        if not diagonal.min(where=free, initial=np.inf) > 0:
            raise np.linalg.LinAlgError
        if gram.links is None:
            self.head, self.tail, reduced, self.slopes = gram.eliminate_tail(free)
        else:
            reduced = self._eliminate_linked(gram, free)
        self.pivots = diagonal[self.tail]
        self.upper, failed = lapack.dpotrf(reduced) if self.head.size else (reduced, 0)
        if failed or not math.isfinite(self.upper.trace()):
            raise np.linalg.LinAlgError

    def _eliminate_linked(self, gram: Gram, free: Mask) -> Floats:
        from tweedie.solvers.crossed import Crossed  # which imports scipy.sparse

        self.head, own = np.flatnonzero(free[: gram.dense]), np.flatnonzero(free[gram.dense :])
        self.tail, left = gram.dense + own, gram.left[:, self.head]
        self.crossed = Crossed(
            gram.tail[own], gram.links if own.size == gram.tail.size else gram.links[own][:, own]
        )
        self.slopes = self.crossed.solve(left[self.tail])
        return np.asarray(left[self.head] - left[self.tail].T @ self.slopes)

    @classmethod
    def damped(cls, gram: Gram, free: Mask) -> "Cholesky":
        """Factor a matrix that rounding may have left singular, with the least help it needs."""
        for damping in (0, 1e-13, 1e-10, 1e-7, 1e-4):
            try:
                extra = damping * np.abs(gram.diagonal()) + 1e-300
                return cls(gram.plus_diagonal(extra) if damping else gram, free)
            except np.linalg.LinAlgError:
                continue
        raise np.linalg.LinAlgError

    def solve(self, vector: Floats) -> Floats:
        """Solve for a vector, or for each column of a matrix."""
        solution, tail = np.zeros(vector.shape), vector[self.tail]
        if self.head.size:
            reduced = vector[self.head] - self.slopes.T @ tail
            solution[self.head] = lapack.dpotrs(self.upper, reduced)[0]
        own = self.crossed.solve(tail) if self.crossed else (tail.T / self.pivots).T
        solution[self.tail] = own - self.slopes @ solution[self.head]
        return solution

    def log_determinant(self) -> float:
        """It is NaN if the last block is not diagonal."""
        total = 2 * np.log(self.upper.diagonal()).sum() + np.log(self.pivots).sum()
        return np.nan if self.crossed else float(total)

    def inverse(self) -> Covariance:
        diagonal, factor, links = np.zeros(self.size), np.zeros((self.size, self.head.size)), None
        diagonal[self.tail] = 1 / self.pivots
        if self.crossed:
            diagonal[self.tail], links = self.crossed.inverse()
            links[:2] = self.tail[links[:2].astype(np.intp)]
        if self.head.size:
            root = lapack.dtrtri(self.upper)[0]
            factor[self.head], factor[self.tail] = root, self.slopes @ -root
        return Covariance(diagonal, factor, links)


def sandwich(bread: Covariance, meat: Floats) -> Covariance:
    return Covariance.of(bread @ (bread @ meat).T)
