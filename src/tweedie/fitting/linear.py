"""Solving with an information matrix, and its inverse, without forming either in full."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import lapack

from tweedie.frames.columns import Mask
from tweedie_core.arrays import Floats
from tweedie_core.gram import Gram
from tweedie_core.matrix import Matrix


@dataclass(frozen=True)
class Covariance:
    """The matrix diag(diagonal) + factor factor', with one row per column of the design."""

    diagonal: Floats
    factor: Floats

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
        return Covariance(self.diagonal * scale, self.factor * np.sqrt(scale))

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
        if self.diagonal.any():  # it is the last factor's, where a row has one column
            total += design.predictor(np.sqrt(self.diagonal), None, threads) ** 2
        return total

    def __matmul__(self, vectors: Floats) -> Floats:
        return (self.diagonal * vectors.T).T + self.factor @ (self.factor.T @ vectors)


class Cholesky:
    """The factors of a Gram matrix on its free columns. Raises LinAlgError unless positive."""

    upper: Floats

    def __init__(self, gram: Gram, free: Mask) -> None:
        self.size, diagonal = free.size, gram.diagonal()
        if not diagonal.min(where=free, initial=np.inf) > 0:
            raise np.linalg.LinAlgError
        self.head, self.tail, reduced, self.slopes = gram.eliminate_tail(free)
        self.pivots = diagonal[self.tail]
        self.upper, failed = lapack.dpotrf(reduced) if self.head.size else (reduced, 0)
        if failed or not math.isfinite(self.upper.trace()):
            raise np.linalg.LinAlgError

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
        solution, tail = np.zeros(self.size), vector[self.tail]
        if self.head.size:
            reduced = vector[self.head] - tail @ self.slopes
            solution[self.head] = lapack.dpotrs(self.upper, reduced)[0]
        solution[self.tail] = tail / self.pivots - self.slopes @ solution[self.head]
        return solution

    def inverse(self) -> Covariance:
        diagonal, factor = np.zeros(self.size), np.zeros((self.size, self.head.size))
        diagonal[self.tail] = 1 / self.pivots
        if self.head.size:
            root = lapack.dtrtri(self.upper)[0]
            factor[self.head], factor[self.tail] = root, -self.slopes @ root
        return Covariance(diagonal, factor)


def sandwich(bread: Covariance, meat: Floats) -> Covariance:
    return Covariance.of(bread @ (bread @ meat).T)
