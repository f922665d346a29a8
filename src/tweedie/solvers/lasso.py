"""The parts of a penalty that are not smooth at 0: the lasso, and the bound of a monotone curve."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np

from tweedie.frames.columns import Mask
from tweedie_core.arrays import Floats
from tweedie_core.gram import Gram


@dataclass(frozen=True)
class LassoTerm:
    """Some columns' coefficients are `basis` times coordinates t, or without one t itself.

    By `kind`, the cost is the sum of |slopes t|, the length of that vector, or nothing. It is
    infinite unless t >= 0 for the `rising` coordinates. `ridge` t^2 / 2 is added.
    """

    columns: slice
    slopes: Floats
    kind: Literal["each", "whole", "bound"] = "each"
    basis: Floats | None = None
    ridge: Floats | float = 0.0
    rising: Mask | bool = False


def steps_from(base: int, size: int) -> Floats:
    """Return the basis whose coordinates are the rises between neighbours, and the base's value."""
    row, column = np.indices((size, size))
    above, below = (base < column) & (column <= row), (row <= column) & (column < base)
    return np.asarray(1.0 * (above | (column == base)) - below)


class Coordinates:
    """The change between coefficients and the coordinates of some terms."""

    def __init__(self, size: int, terms: tuple[LassoTerm, ...]) -> None:
        self.size, self.bases = size, [(t.columns, t.basis) for t in terms if t.basis is not None]

    @cached_property
    def _matrices(self) -> tuple[Any, Any, Any, Any]:
        """The basis, its transpose, its inverse, and the sum over each coordinate's term."""
        from scipy import sparse

        def whole(squares: list[Any], rest: float) -> Any:
            pieces, end = [], 0
            for (at, _), square in sorted(zip(self.bases, squares, strict=True), key=_start):
                pieces += [rest * sparse.identity(at.start - end), sparse.coo_array(square)]
                end = at.stop
            return sparse.block_diag([*pieces, rest * sparse.identity(self.size - end)], "csr")

        basis = whole([basis for _, basis in self.bases], 1)
        inverse = whole([np.linalg.inv(basis) for _, basis in self.bases], 1)
        owners = np.zeros(self.size, np.intp)
        for k, (at, _) in enumerate(self.bases, 1):
            owners[at] = k
        return basis, basis.T.tocsr(), inverse, owners

    def of(self, coefficients: Floats) -> Floats:
        """Return t, without the rounding of equal neighbours."""
        if not self.bases:
            return coefficients
        t, owners = self._matrices[2] @ coefficients, self._matrices[3]
        sizes = np.bincount(owners, np.abs(t))
        sizes[0] = 0
        return np.asarray(t * (np.abs(t) > 1e-14 * sizes[owners]))

    def coefficients(self, t: Floats) -> Floats:
        return np.asarray(self._matrices[0] @ t) if self.bases else t

    def pulled(self, gradient: Floats) -> Floats:
        """Return a gradient in the coordinates."""
        return np.asarray(self._matrices[1] @ gradient) if self.bases else gradient

    def gram(self, gram: Gram) -> Gram:
        if any(columns.stop > gram.dense for columns, _ in self.bases):
            gram = Gram(gram.toarray(), np.zeros(0))
        return gram.turned(self.bases)


def _start(item: tuple[tuple[slice, Floats], Floats]) -> int:
    return int(item[0][0].start)


@dataclass(frozen=True)
class Lasso:
    """The sum of some terms, as a value for each coordinate. `groups` are the spans that are whole.

    A lone coordinate costs `up` for each unit above 0, and `down` for each below.
    """

    coordinates: Coordinates
    slopes: Floats
    up: Floats
    down: Floats
    ridge: Floats
    groups: tuple[slice, ...]

    @classmethod
    def of(cls, size: int, terms: tuple[LassoTerm, ...]) -> "Lasso":
        slopes, up, down, ridge = np.zeros((4, size))
        for term in terms:
            at = term.columns
            slopes[at], ridge[at] = term.slopes, term.ridge
            if term.kind == "each":
                up[at] = down[at] = term.slopes
            down[at] = np.where(term.rising, np.inf, down[at])
        groups = tuple(term.columns for term in terms if term.kind == "whole")
        return cls(Coordinates(size, terms), slopes, up, down, ridge, groups)

    def scaled(self, slopes: float, ridge: float) -> "Lasso":
        """Return it with its slopes and its ridge multiplied. The bounds stay."""
        bounded = np.isinf(self.down)
        return replace(
            self,
            slopes=np.where(bounded & (self.up * slopes == 0), 1, self.slopes * slopes),
            up=self.up * slopes,
            down=np.where(bounded, np.inf, self.up * slopes),
            ridge=self.ridge * ridge,
        )

    @property
    def is_bound(self) -> Mask:
        """Mark the coordinates that have a bound and no cost."""
        return np.asarray(np.isinf(self.down) & (self.up == 0))

    @property
    def is_selected(self) -> Mask:
        return np.asarray((self.slopes > 0) & ~self.is_bound)

    def unbounded(self) -> "Lasso":
        bounded = self.is_bound
        return replace(self, slopes=self.slopes * ~bounded, down=np.where(bounded, 0, self.down))

    def point(self, coefficients: Floats) -> Floats:
        """Return the coordinates, within their bounds."""
        t = self.coordinates.of(coefficients)
        return np.where((t < 0) & np.isinf(self.down), 0, t)

    def value(self, coefficients: Floats) -> float:
        t = self.point(coefficients)
        lengths = (np.linalg.norm(self.slopes[at] * t[at]) for at in self.groups)
        return float(self.up @ np.abs(t) + sum(lengths) + self.ridge @ t**2 / 2)

    def extra(self, gram: Gram) -> Floats:
        """Return what is added to a Hessian's diagonal: the ridge, and a trace of damping, as
        collinear columns may be chosen together."""
        return self.ridge + 1e-11 * gram.diagonal() * self.is_selected

    def active(self, t: Floats) -> Mask:
        """Mark the coordinates that are not held at 0."""
        active: Mask = (t != 0) | (self.slopes == 0)
        for at in self.groups:
            active[at] = (self.slopes[at] * t[at]).any() | (self.slopes[at] == 0)
        return active

    def excess(self, gradient: Floats, held: Mask) -> float:
        """Return the largest pull on a held coordinate or group, over what its penalty resists."""
        pulls = np.divide(
            gradient, self.slopes, np.zeros(held.size), where=held & (self.slopes > 0)
        )
        lengths = [np.linalg.norm(pulls[at]) for at in self.groups]
        return float(max([np.abs(pulls[self.up > 0]).max(initial=0), *lengths]))
