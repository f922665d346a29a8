"""Gaussian fields over places, as sparse precision matrices that depend on a few weights."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from tweedie_core._fields import conditionals, farthest_first
from tweedie_core.arrays import Floats
from tweedie_core.gram import Gram
from tweedie_core.supernodal import SupernodalCholesky

_LARGE = 10_000  # places, past which each has 10 neighbours and not 15, for the sake of memory
# Of the field's variance, so that places at one point do not make a matrix singular.
LEAST_NUGGET = 1e-6


def _matrix(diagonal: Floats, values: Floats, pattern: Any) -> Gram:
    links = sparse.csr_array((values, pattern.indices, pattern.indptr), shape=pattern.shape)
    return Gram(np.empty((diagonal.size, 0)), diagonal, links, is_map=True)


@dataclass(frozen=True)
class Precision:
    """A precision matrix. `parts` are its derivatives in the logarithm of each weight, on the same
    pattern, and `slopes` those of its log-determinant."""

    matrix: Gram
    log_determinant: float
    parts: list[Gram]
    slopes: Floats

    def factor(self) -> SupernodalCholesky:
        """It is not kept, as it is the largest part of a fit."""
        return SupernodalCholesky(self.matrix.tail, self.matrix.links)


class Field:
    """The last weight is one over the range. The precision is in proportion to the others."""

    _last: tuple[list[float], Precision] | None = None

    def at(self, weights: Floats) -> Precision:
        if (last := self._last) is None or last[0] != weights.tolist():
            self._last = last = weights.tolist(), self._precision(*weights)
        return last[1]

    def _precision(self, *weights: float) -> Precision:
        raise NotImplementedError


class Exponential(Field):
    """The covariance is exp(-w[2] distance) / w[0] + I / w[1].

    Each place depends only on its nearest among those before it (Vecchia 1988). `points` has three
    coordinates. A place whose are NaN is independent of all others.
    """

    def __init__(self, points: Floats, neighbours: int | None = None) -> None:
        size, known = len(points), np.flatnonzero(~np.isnan(points).any(axis=1))
        neighbours = neighbours or (10 if size > _LARGE else 15)
        members = np.full((size, neighbours + 1), -1)
        if known.size:
            known = known[KDTree(points[known], 32).indices]
            own = np.ascontiguousarray(points[known], np.float64)
            middle = int(np.square(own - np.median(own, axis=0)).sum(axis=1).argmin())
            members[known, :-1] = np.append(known, -1)[farthest_first(own, middle, neighbours)]
        self.sizes = (members >= 0).sum(axis=1, dtype=np.int32) + 1
        members = np.where(members < 0, np.arange(size)[:, None], members)
        one, other = (members.take(k, 1) for k in np.tril_indices(neighbours + 1))
        self.distances = np.sqrt(sum(np.square(x[one] - x[other]) for x in points.T))
        keys, places = np.unique(
            np.minimum(one, other) * size + np.maximum(one, other), return_inverse=True
        )
        # The diagonal comes first, and then the links in the order of compressed rows.
        rows, columns = np.divmod(keys, size)
        is_link = rows < columns
        moved = np.where(is_link, size + is_link.cumsum() - 1, rows).astype(np.int32)
        self.places = moved[places].reshape(one.shape)
        pairs = rows[is_link].astype(np.int32), columns[is_link].astype(np.int32)
        self.pattern = sparse.csr_array((np.ones(is_link.sum(), bool), pairs), shape=(size, size))

    def _precision(self, *weights: float) -> Precision:
        (smooth, own, decay), size = weights, self.sizes.size
        nugget, out = smooth / own + LEAST_NUGGET, np.zeros((size + self.pattern.nnz, 3))
        value, by_nugget, by_range = conditionals(
            self.distances, self.places, self.sizes, nugget, decay, out
        )
        share = smooth / own / nugget
        whole, of_own, of_range = out[:, 0] * smooth, out[:, 1] * smooth * share, out[:, 2] * smooth
        whole[whole == 0] = 1e-100  # a sum of sparse matrices would drop it from the pattern
        matrix, *parts = (
            _matrix(x[:size], x[size:], self.pattern)
            for x in (whole, whole - of_own, of_own, of_range)
        )
        slopes = np.array([size - by_nugget * share, by_nugget * share, by_range])
        return Precision(matrix, value + size * np.log(smooth), parts, slopes)


class Autoregression(Field):
    """The precision is w[0] (K + w[1]^2 I) / (1 + w[1]^2), where u'Ku sums the squared differences
    across `borders` (Leroux, Lei and Breslow 2000). Those are two rows of places, with each pair
    once and rising.

    Differences say nothing of an island's own level. So K also gives the mean of each connected
    group the precision 2, which is about that of a place on the mainland.
    """

    def __init__(self, size: int, borders: Any) -> None:
        pairs = tuple(borders.astype(np.int32))
        self.pattern = sparse.csr_array((np.ones(borders.shape[1]), pairs), shape=(size, size))
        self.groups = connected_components(self.pattern, directed=False)[1]
        counts = np.bincount(borders.ravel(), minlength=size)
        self.diagonal = counts + 2 / np.bincount(self.groups)[self.groups]

    def _precision(self, *weights: float) -> Precision:
        weight, pattern, size = weights[0], self.pattern, self.diagonal.size
        smooth, own = self.split(weights)
        matrix = _matrix(smooth * self.diagonal + own, -smooth * pattern.data, pattern)
        moved = 2 * smooth * own / weight
        of_range = _matrix(moved * (1 - self.diagonal), moved * pattern.data, pattern)
        factor = SupernodalCholesky(matrix.tail, matrix.links)
        slope = 2 * own * (factor.selected_inverse()[0].sum() - size / weight)
        return Precision(
            matrix, factor.log_determinant(), [matrix, of_range], np.array([size, slope])
        )

    @staticmethod
    def split(weights: Any) -> tuple[float, float]:
        """Return the multiples of K and of I."""
        weight, decay = weights
        return weight / (1 + decay**2), weight * decay**2 / (1 + decay**2)
