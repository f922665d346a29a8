"""Solving with the sparse block of several large factors.

The largest is diagonal, and is eliminated. What is left of the others is diagonal too if the
largest is nested in them, and nearly so if they cross. So conjugate gradients need few steps.
"""

from typing import Any

import numpy as np
from scipy import sparse

from tweedie_core.arrays import Floats

_PROBES = 32
_WEAK = 0.01  # a correlation that is not worth keeping


class Crossed:
    """The matrix with this diagonal, and `links` above it."""

    def __init__(self, diagonal: Floats, links: Any) -> None:
        linked = np.diff(links.indptr) > 0
        self.diagonal, self.rest, self.last = (
            diagonal,
            np.flatnonzero(linked),
            np.flatnonzero(~linked),
        )
        rows = links[self.rest]
        self.among, self.cross = rows[:, self.rest], rows[:, self.last]
        self.slopes = sparse.csr_array(self.cross.multiply(1 / diagonal[self.last]).T)
        self.pivots = diagonal[self.rest] - self.cross.power(2) @ (1 / diagonal[self.last])

    def _reduced(self, x: Floats) -> Floats:
        own = self.diagonal[self.rest, None] * x + self.among @ x + self.among.T @ x
        return np.asarray(own - self.cross @ (self.slopes @ x))

    def _solve_reduced(self, residual: Floats) -> Floats:
        """Run conjugate gradients on each column, scaled by the diagonal."""
        solution, direction = np.zeros_like(residual), residual / self.pivots[:, None]
        size = first = np.einsum("ij,ij->j", residual, direction)
        for _ in range(2000):
            if not (size > 1e-22 * first).any():
                return solution
            product = self._reduced(direction)
            length = size / np.maximum(np.einsum("ij,ij->j", direction, product), 1e-300)
            solution, residual = solution + length * direction, residual - length * product
            scaled = residual / self.pivots[:, None]
            before, size = size, np.einsum("ij,ij->j", residual, scaled)
            direction = scaled + size / np.maximum(before, 1e-300) * direction
        raise np.linalg.LinAlgError

    def solve(self, vectors: Floats) -> Floats:
        given = vectors.reshape(len(vectors), -1)
        solution, own = np.empty_like(given), given[self.last] / self.diagonal[self.last, None]
        solution[self.rest] = rest = self._solve_reduced(given[self.rest] - self.cross @ own)
        solution[self.last] = own - self.slopes @ rest
        return solution.reshape(vectors.shape)

    def inverse(self) -> tuple[Floats, Any]:
        """Return the inverse's diagonal, and its entries where the links are strong.

        Both are exact for nested factors. For crossed ones, what the reduced matrix has off its
        diagonal is allowed for by fixed random probes (Hutchinson 1990).
        """
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (self.rest.size, _PROBES))
        probes = signs * np.sqrt(self.pivots[:, None])
        excess, duals = self._solve_reduced(probes) - probes / self.pivots[:, None], 1 / probes
        diagonal = np.empty(self.diagonal.size)
        diagonal[self.rest] = 1 / self.pivots + np.maximum(
            (excess * duals).mean(axis=1), -0.5 / self.pivots
        )
        spread = self.slopes.power(2) @ (1 / self.pivots)
        more = ((self.slopes @ excess) * (self.slopes @ duals)).mean(axis=1)
        diagonal[self.last] = 1 / self.diagonal[self.last] + np.maximum(spread + more, 0)

        pairs = self.slopes.tocoo()
        rows, columns = self.rest[pairs.col], self.last[pairs.row]
        values = -pairs.data * diagonal[rows]
        kept = values**2 > _WEAK**2 * diagonal[rows] * diagonal[columns]
        return diagonal, np.array([rows[kept], columns[kept], values[kept]])
