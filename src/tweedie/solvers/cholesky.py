"""Solving with an information matrix. Its last block is eliminated first, as it is sparse."""

from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from tweedie.errors import DataError
from tweedie.frames.columns import Mask
from tweedie.solvers.covariance import Covariance, LastInverse
from tweedie_core import dense
from tweedie_core._dense import divide_rows, weighted_squares, with_identity
from tweedie_core._sparse import products_at
from tweedie_core.arrays import Floats
from tweedie_core.gram import Gram

_WEAK = 1e-6  # a correlation that is not worth keeping


class Solver(Protocol):
    def solve(self, vector: Floats) -> Floats: ...

    def inverse(self) -> Covariance: ...


class _Diagonal(NamedTuple):
    pivots: Floats

    def solve(self, vectors: Floats) -> Floats:
        return (vectors.T / self.pivots).T

    def log_determinant(self) -> float:
        return float(np.log(self.pivots).sum())

    def selected_inverse(self) -> tuple[Floats, None]:
        return 1 / self.pivots, None


def _with_values(links: Any, values: Floats) -> Any:
    return type(links)((values, links.indices, links.indptr), shape=links.shape)


def _on_map(diagonal: Floats, links: Any) -> Any:
    from tweedie_core.supernodal import SupernodalCholesky, TooDenseError

    try:
        return SupernodalCholesky(diagonal, links)
    except TooDenseError:
        raise DataError(
            "The places are tied to each other by too many links to be solved for, as when place() "
            "stands beside another factor of many thousand levels that crosses it. Merge that "
            "factor's levels, or use larger places."
        ) from None


class Cholesky:
    """The factors of a Gram matrix on its free columns, with any `extra` on its diagonal. Raises
    LinAlgError unless that is positive. The other columns stand in as those of the identity."""

    last: Any  # the solver of the last block

    def __init__(self, gram: Gram, free: Mask, extra: Floats | None = None) -> None:
        self.free, self.dense, self.links = free, (size := gram.dense), gram.links
        self.is_map = gram.is_map
        left, pivots = with_identity(gram.left, gram.tail, free, extra)
        reduced, cross = left[:size], left[size:]
        if self.links is None:
            self.last, self.slopes = _Diagonal(pivots), divide_rows(cross, pivots)
            dense.subtract_products(reduced, cross, cross)
        else:
            self.last = self._factor_links(self.links, pivots)
            self.slopes = self.last.solve(cross)
            dense.subtract_products(reduced, cross, self.slopes)
        self.lower = dense.factor(reduced)

    def _factor_links(self, links: Any, diagonal: Floats) -> Any:
        from tweedie_core.sparse import factored  # which imports scipy.sparse

        if not (free := self.free[self.dense :]).all():
            kept = free[links.indices] & free.repeat(np.diff(links.indptr))
            links = _with_values(links, links.data * kept)
        return (_on_map if self.is_map else factored)(diagonal, links)

    @classmethod
    def damped(cls, gram: Gram, free: Mask, extra: Floats | None = None) -> "Cholesky":
        """Factor a matrix that rounding may have left singular, with the least help it needs."""
        help_, own = extra, 0 if extra is None else extra
        for damping in (1e-13, 1e-10, 1e-7, 1e-4):
            try:
                return cls(gram, free, help_)
            except np.linalg.LinAlgError:
                help_ = own + damping * np.abs(gram.diagonal() + own) + 1e-300
        return cls(gram, free, help_)

    def solve(self, vector: Floats) -> Floats:
        """Solve for a vector, or for each column of a matrix."""
        given = np.where(self.free, vector.T, 0.0).T
        if self.dense == len(given):
            return dense.solve(self.lower, given)
        head, tail = given[: self.dense], given[self.dense :]
        head = dense.solve(self.lower, head - self.slopes.T.dot(tail))
        return np.concatenate([head, self.last.solve(tail) - self.slopes.dot(head)])

    def log_determinant(self) -> float:
        """It is NaN if the last block is too large to factor."""
        return float(2 * np.log(self.lower.diagonal()).sum() + self.last.log_determinant())

    @cached_property
    def _last_inverse(self) -> tuple[Floats, Any]:
        diagonal, links = self.last.selected_inverse()
        return diagonal * self.free[self.dense :], links

    def inverse(self) -> Covariance:
        (own, values), links = self._last_inverse, None
        diagonal = np.concatenate([np.zeros(self.dense), own])
        if values is not None:
            rows, columns = (
                np.arange(own.size).repeat(np.diff(self.links.indptr)),
                self.links.indices,
            )
            kept = values**2 > _WEAK**2 * own[rows] * own[columns]
            links = np.array([self.dense + rows[kept], self.dense + columns[kept], values[kept]])
        root = dense.inverse_root(self.lower).T[self.free[: self.dense]].T
        last = LastInverse(self.last, self.free[self.dense :]) if self.is_map else None
        return Covariance(diagonal, np.concatenate([root, self.slopes.dot(-root)]), links, last)

    def variances(self) -> Floats:
        return self.selected_inverse.diagonal()

    @cached_property
    def selected_inverse(self) -> Gram:
        """The entries of the inverse at the places where the matrix has its own."""
        (own, values), left, links = (
            self._last_inverse,
            np.empty((self.free.size, self.dense)),
            None,
        )
        (head := left[: self.dense])[:] = self.lower
        dense.invert(head)
        head.ravel()[:: self.dense + 1] *= self.free[: self.dense]
        passed = dense.times(self.slopes, head)
        if values is not None:
            pattern, slopes = self.links, np.ascontiguousarray(self.slopes)
            links = _with_values(
                pattern, values + products_at(pattern.indptr, pattern.indices, passed, slopes)
            )
        left[self.dense :] = -passed
        return Gram(left, own + np.einsum("ij,ij->i", passed, self.slopes), links)

    def squares_off_diagonal(self, weights: Floats) -> Floats:
        """Return weights Q weights', where Q has the squared entries of the inverse off its
        diagonal. The selected inverse lacks most of the last block, which is of low rank but for
        that block's own inverse; so that part is summed through its factors."""
        size, (own, values), inverse = self.dense, self._last_inverse, self.selected_inverse
        if (links := inverse.links) is not None:
            links = _with_values(links, values * (2 * links.data - values))
        sums, last = weighted_squares(inverse.left, weights[:, :size]), weights[:, size:]
        within = Gram(np.empty((own.size, 0)), -((inverse.tail - own) ** 2), links)
        total = weights @ sums + (last @ sums[size:]).T + last @ (within @ last.T)
        late = np.flatnonzero(last.any(axis=1))
        if own.size > 2 * size:  # where a symmetric product spares more than the second one costs
            roots = (self.slopes * np.sqrt(last[k, :, None]) for k in late)
            products = [-dense.times(dense.squares(root), inverse.left[:size]) for root in roots]
        else:
            products = [(self.slopes.T * last[k]) @ inverse.left[size:] for k in late]
        total[np.ix_(late, late)] += [[np.vdot(a, b.T) for a in products] for b in products]
        return np.asarray(total)
