"""A covariance matrix of coefficients, in a form that a large factor does not make dense."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tweedie_core.arrays import Floats
from tweedie_core.gram import Gram
from tweedie_core.matrix import Matrix


@dataclass(frozen=True)
class LastInverse:
    """The whole inverse of a last block, as its `solver`, with its rows and columns `scaled`."""

    solver: Any
    scaled: Any

    def __matmul__(self, vectors: Floats) -> Floats:
        product, size = np.zeros(vectors.shape), self.scaled.size
        solved = self.solver.solve((self.scaled * vectors[-size:].T).T)
        product[-size:] = (self.scaled * solved.T).T
        return product


@dataclass(frozen=True)
class Covariance:
    """The matrix diag(diagonal) + factor factor', with one row per column of the design.

    Where several factors share the last block, `links` has rows of columns, later columns and the
    further covariance of the two. Only a row's own variance needs it. On a map the last block's
    errors go closely together, so there `last` stands for the diagonal in any product.
    """

    diagonal: Floats
    factor: Floats
    links: Floats | None = None
    last: LastInverse | None = None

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
        last = self.last and replace(self.last, scaled=self.last.scaled * np.sqrt(scale))
        return Covariance(self.diagonal * scale, self.factor * np.sqrt(scale), links, last)

    def variances(self) -> Floats:
        return np.asarray(self.diagonal + np.einsum("ij,ij->i", self.factor, self.factor))

    def among(self, columns: Any) -> Floats:
        """Return the full matrix for some columns."""
        rows = self.factor[columns]
        matrix: Floats = rows @ rows.T
        own = np.arange(self.diagonal.size)[columns]
        if self.last and self.diagonal[own].any():
            units = np.equal.outer(np.arange(self.diagonal.size), own).astype(float)
            return np.asarray(matrix + (self.last @ units)[own])
        matrix[np.diag_indices(len(rows))] += self.diagonal[columns]
        return matrix

    def between(self, gradients: Floats) -> Floats:
        """Return the covariance of the linear functions that are the rows of `gradients`."""
        reduced = gradients @ self.factor
        return np.asarray(gradients @ self.given_dense(gradients.T) + reduced @ reduced.T)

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

    def given_dense(self, vectors: Floats) -> Floats:
        """Multiply by the covariance that is left if the columns before the last block are held."""
        return self.last @ vectors if self.last else (self.diagonal * vectors.T).T

    def __matmul__(self, vectors: Floats) -> Floats:
        return self.given_dense(vectors) + self.factor @ (self.factor.T @ vectors)

    def without_links(self, columns: slice) -> "Covariance":
        """Drop the links within one factor, of which no row has two levels."""
        if (links := self.links) is None:
            return self
        links = links[:, (links[0] < columns.start) | (links[1] >= columns.stop)]
        return replace(self, links=links if links.size else None, last=None)

    def trace_with(self, columns: slice, matrix: Gram) -> float:
        """Return the trace of the product with a sparse matrix on some of the last columns."""
        factor = self.factor[columns]
        total = matrix.tail @ self.diagonal[columns] + np.vdot(factor, matrix @ factor)
        if self.links is not None:
            pairs = self.links[:2].astype(np.int32) - columns.start
            if (own := (pairs[0] >= 0) & (pairs[1] < matrix.tail.size)).any():
                total += 2 * matrix.links[pairs[0, own], pairs[1, own]] @ self.links[2, own]
        return float(total)


def sandwich(bread: Covariance, meat: Floats) -> Covariance:
    return Covariance.of(bread @ (bread @ meat).T)
