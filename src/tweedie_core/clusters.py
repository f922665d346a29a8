"""Clusters of rows with a working correlation, and the threaded passes over them."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from tweedie_core import parallel
from tweedie_core._clusters import Blocks, Structure
from tweedie_core.arrays import Floats
from tweedie_core.matrix import Matrix

__all__ = ["Clusters", "Correlation", "Structure"]

Integers: TypeAlias = NDArray[np.int64]
_MOST_WHITENING = 50_000_000


class Correlation(NamedTuple):
    """A working correlation. `value` is a number, or for UNSTRUCTURED the matrix over periods."""

    structure: Structure
    value: Any = 0.0


class Clusters:
    """Cluster c holds the rows order[starts[c]:starts[c + 1]], with `periods` in that order.

    With `span`, the number of periods, the clusters are grouped by the set of periods that each
    has, as the unstructured correlation needs. It can be at most 64.
    """

    def __init__(
        self, order: Integers, starts: Integers, periods: Integers, span: int, threads: int
    ) -> None:
        self._arguments = order, starts, periods, span, threads
        self.threads, self.rows, self.count = threads, order.size, starts.size - 1
        self.largest = int(np.diff(starts).max(initial=0))
        patterns = np.zeros(self.count, np.int64)
        self._present = np.zeros((1, span), bool)
        if span and self.count:
            bits = np.uint64(1) << np.arange(span, dtype=np.uint64)
            masks, patterns = np.unique(
                np.add.reduceat(bits[periods], starts[:-1]), return_inverse=True
            )
            if masks.size * span**2 > _MOST_WHITENING:
                raise ValueError(f"{masks.size:,} different sets of periods are too many")
            self._present = (masks[:, None] & bits) != 0
        self._blocks = Blocks(order, starts, periods, patterns.astype(np.int64, copy=False))
        edges = [stop for _, stop in parallel.split(self.rows, threads, 10_000)]
        self._spans = list(pairwise([0, *np.searchsorted(starts, edges).tolist()]))

    def __reduce__(self) -> tuple[Any, ...]:
        return Clusters, self._arguments

    def _run(self, task: Callable[..., Any], *arguments: Any) -> list[Any]:
        return parallel.run(lambda span: task(*span, *arguments), self._spans, self.threads)

    def _unpack(self, correlation: Correlation) -> tuple[Structure, float, Floats | None]:
        """Return the kernels' arguments, with one inverse Cholesky factor per set of periods."""
        if correlation.structure != Structure.UNSTRUCTURED:
            return correlation.structure, correlation.value, None
        both = self._present[:, :, None] & self._present[:, None, :]
        stack = np.where(both, correlation.value, np.eye(len(correlation.value)))
        return correlation.structure, 0.0, np.linalg.inv(np.linalg.cholesky(stack))

    def standardise(
        self, eta: Floats, weight: Floats, total: Floats, p: float
    ) -> tuple[Floats, Floats]:
        """Return d mu / d eta and y - mu, each over the root of mu^p / w, for the log link."""
        slope, residual = np.empty(self.rows), np.empty(self.rows)
        self._run(self._blocks.standardise, eta, weight, total, p, slope, residual)
        return slope, residual

    def moments(self, structure: Structure, residual: Floats) -> Floats:
        """Return sums of products of residuals and numbers of pairs, as two lower triangles."""
        sums: Floats = np.sum(self._run(self._blocks.moments, structure, residual), axis=0)
        span = max(self._present.shape[1], 1) if structure == Structure.UNSTRUCTURED else 1
        return np.pad(sums, ((0, 0), *[(0, span - sums.shape[1])] * 2))

    def solve(self, correlation: Correlation, values: Floats) -> Floats:
        """Return R^-1 values."""
        out = np.empty(self.rows)
        self._run(self._blocks.solve, *self._unpack(correlation), values, out)
        return out

    def _products(self, correlation: Correlation, design: Matrix, weight: Floats) -> Floats:
        arguments = self._unpack(correlation)

        def task(first: int, last: int) -> Floats:
            lower = np.zeros((design.columns, design.columns))
            self._blocks.products(
                first, last, *arguments, design.pointers, weight, lower, parallel.level
            )
            return lower

        lower: Floats = sum(self._run(task), np.zeros(()))
        return lower + np.tril(lower, -1).T

    def meat(self, design: Matrix, scores: Floats) -> Floats:
        """Return the sum over clusters of t t', where t = X' scores within the cluster."""
        return self._products(Correlation(Structure.INDEPENDENCE), design, scores)

    def information(self, correlation: Correlation, design: Matrix, slope: Floats) -> Floats:
        """Return Z' R^-1 Z, where Z = diag(slope) X."""
        if correlation.structure >= Structure.AR1:
            return self._products(correlation, design, slope)
        plain, rho = (
            design.products(slope, slope**2, self.threads).matrix.toarray(),
            correlation.value,
        )
        if rho:
            plain -= np.sign(rho) * self._products(correlation, design, slope)
        return np.asarray(plain / (1 - rho))
