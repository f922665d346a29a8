"""A covariance matrix of coefficients, in a form that a large factor does not make dense."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tweedie_core.arrays import Floats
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


def sandwich(bread: Covariance, meat: Floats) -> Covariance:
    return Covariance.of(bread @ (bread @ meat).T)
