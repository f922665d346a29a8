"""Clusters of rows with a working correlation, and the threaded passes over them."""

from collections.abc import Collection
from itertools import pairwise
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from tweedie_core import parallel
from tweedie_core._clusters import Blocks, Structure
from tweedie_core.arrays import Floats
from tweedie_core.matrix import Matrix

__all__ = ["Clusters", "Correlation", "Response", "Structure", "add_sums"]

Integers: TypeAlias = NDArray[np.int64]
_Span: TypeAlias = tuple[int, int]
_MOST_WHITENING = 50_000_000


class Correlation(NamedTuple):
    """A working correlation. `value` is a number, or for UNSTRUCTURED the matrix over periods."""

    structure: Structure
    value: Any = 0.0


class Response(NamedTuple):
    """What a log-linear model needs of its rows, beside the design."""

    total: Floats
    weight: Floats
    offset: Floats | None


def add_sums(parts: list[dict[str, Any]]) -> dict[str, Any]:
    with np.errstate(all="ignore"):  # a trial step may overflow, which the solver sees
        return {name: sum(part[name] for part in parts) for name in parts[0]}


class Clusters:
    """Cluster c holds the rows from starts[c] up to starts[c + 1], with rising `periods`.

    With `span`, the number of periods, the clusters are grouped by the set of periods that each
    has, as the unstructured correlation needs. It can be at most 64.
    """

    def __init__(self, starts: Integers, periods: Integers, span: int, threads: int) -> None:
        self._arguments, self._starts = (starts, periods, span, threads), starts
        self.threads, self.rows, self.count = threads, periods.size, starts.size - 1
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
        self._blocks = Blocks(starts, periods, patterns.astype(np.int64, copy=False))
        edges = [stop for _, stop in parallel.split(self.rows, threads, 10_000)]
        self._spans = list(pairwise([0, *np.searchsorted(starts, edges).tolist()]))

    def __reduce__(self) -> tuple[Any, ...]:
        return Clusters, self._arguments

    def _unpack(self, correlation: Correlation) -> tuple[Structure, float, Floats | None]:
        """Return the kernels' arguments, with one inverse Cholesky factor per set of periods."""
        if correlation.structure != Structure.UNSTRUCTURED:
            return correlation.structure, correlation.value, None
        if not np.ndim(correlation.value):
            return correlation.structure, 0.0, None
        both = self._present[:, :, None] & self._present[:, None, :]
        stack = np.where(both, correlation.value, np.eye(len(correlation.value)))
        whitening = np.linalg.inv(np.linalg.cholesky(stack))
        return correlation.structure, 0.0, np.asarray(whitening, np.float64)

    def _rows(self, span: _Span) -> _Span:
        return int(self._starts[span[0]]), int(self._starts[span[1]])

    def _products(
        self,
        span: _Span,
        design: Matrix,
        weight: Floats,
        how: Any = (Structure.INDEPENDENCE, 0.0, None),
    ) -> Floats:
        lower = np.zeros((design.columns, design.columns))
        self._blocks.products(
            *span, how[0], how[1], how[2], design.pointers, weight, lower, parallel.level
        )
        return lower + np.tril(lower, -1).T

    def _information(self, span: _Span, design: Matrix, slope: Floats, how: Any) -> Floats:
        if how[0] >= Structure.AR1:
            return self._products(span, design, slope, how)
        rows, squares, rho = self._rows(span), np.empty(self.rows), how[1]
        np.square(slope[slice(*rows)], out=squares[slice(*rows)])
        plain = design.products(None, squares, 1, rows).matrix.toarray()
        if rho:
            plain -= np.sign(rho) * self._products(span, design, slope, how)
        return np.asarray(plain / (1 - rho))

    def totals(self, values: Floats) -> Floats:
        return np.add.reduceat(values, self._starts[:-1]) if self.count else values

    def meat(self, design: Matrix, scores: Floats) -> Floats:
        """Return the sum over clusters of t t', where t = X' scores within the cluster."""
        parts = parallel.run(
            lambda span: self._products(span, design, scores), self._spans, self.threads
        )
        return np.asarray(sum(parts))

    def estimating_sums(
        self,
        design: Matrix,
        response: Response,
        coefficients: Floats,
        p: float,
        correlation: Correlation,
        wanted: Collection[str],
    ) -> dict[str, Any]:
        """Return GEE's sums for the log link. Each thread takes its clusters through all steps.

        With Pearson residuals r, and Z = d mu / d beta over the same standard deviations:
        "square" is r'r, which is always given; "moments" stacks the sums of products of
        residuals and the numbers of pairs; "score" is Z' R^-1 r; "information" is Z' R^-1 Z; and
        "meat" is the sum of the outer products of the clusters' scores.
        """
        slope, residual, scores = np.empty((3, self.rows))
        how, level = self._unpack(correlation), parallel.level
        periods = max(self._present.shape[1], 1)

        def task(span: _Span) -> dict[str, Any]:
            rows = self._rows(span)
            design.pointers.predict(*rows, level, coefficients, response.offset, slope)
            self._blocks.standardise(
                *span, response.weight, response.total, p, slope, residual, level
            )
            own = slice(*rows)
            with np.errstate(all="ignore"):  # a trial step may overflow, which the solver sees
                sums: dict[str, Any] = {"square": residual[own] @ residual[own]}
                if "moments" in wanted:
                    found = self._blocks.moments(*span, how[0], residual)
                    sums["moments"] = np.zeros((2, periods, periods))
                    sums["moments"][:, : found.shape[1], : found.shape[1]] = found
                if "information" in wanted:
                    sums["information"] = self._information(span, design, slope, how)
                if "score" in wanted or "meat" in wanted:
                    self._blocks.solve(span[0], span[1], *how, residual, scores)
                    scores[own] *= slope[own]
                if "score" in wanted:
                    sums["score"] = design.products(scores, None, 1, rows).gradient
                if "meat" in wanted:
                    sums["meat"] = self._products(span, design, scores)
            return sums

        return add_sums(parallel.run(task, self._spans, self.threads))
