"""Bases of piecewise polynomials, which the pass over rows evaluates without storing them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tweedie_core.arrays import Floats
from tweedie_core.scans import Tally


@dataclass(frozen=True, eq=False)
class Basis:
    """Functions of x that are polynomials between rising `breaks`.

    Piece k starts at breaks[k - 1], and the outer two have no end. There only some consecutive
    columns, from first[k], are not zero. `polynomials` has the shape (pieces, degree + 1, width),
    and holds their coefficients of the powers of (x - origin[k]) * scale[k].
    """

    breaks: Floats
    origin: Floats
    scale: Floats
    polynomials: Floats
    first: NDArray[np.int32]
    columns: int

    @property
    def width(self) -> int:
        return int(self.polynomials.shape[2])

    @cached_property
    def padded(self) -> Floats:
        """The polynomials as the kernel reads them, with a width that is a multiple of 4."""
        padded = np.zeros((*self.polynomials.shape[:2], -(-self.width // 4) * 4))
        padded[:, :, : self.width] = self.polynomials
        return padded

    def without_first(self) -> "Basis":
        """Return the basis less its first column."""
        polynomials, starts = self.polynomials.copy(), self.first == 0
        polynomials[starts, :, :-1], polynomials[starts, :, -1] = polynomials[starts, :, 1:], 0
        return replace(
            self,
            polynomials=polynomials[:, :, : self.columns - 1],
            first=self.first - ~starts,
            columns=self.columns - 1,
        )

    def _local(self, x: Floats) -> tuple[NDArray[np.int32], Floats]:
        piece = self.breaks.searchsorted(x, "right")
        with np.errstate(over="ignore", invalid="ignore"):  # the sums will show it
            t = ((x - self.origin[piece]) * self.scale[piece])[:, None]
            values = self.polynomials[piece, -1]
            for power in reversed(range(self.polynomials.shape[1] - 1)):
                values = values * t + self.polynomials[piece, power]
        return self.first[piece], values

    def __call__(self, x: Floats) -> Floats:
        """Return the columns in full, at a few points."""
        (first, values), full = self._local(x), np.zeros((x.size, self.columns))
        np.put_along_axis(full, first[:, None] + np.arange(self.width), values, axis=1)
        return full

    def on(self, rows: Floats | Tally) -> "Curve":
        """Return the basis on some rows. On a tally, each value becomes a piece of degree 0."""
        if not isinstance(rows, Tally):
            return Curve(self, rows)
        (first, values), unused = self._local(rows.values), np.zeros(rows.values.size)
        table = Basis(unused[1:], unused, unused, values[:, None], first, self.columns)
        return Curve(table, rows.codes)


@dataclass(frozen=True, eq=False)
class Curve:
    """A basis with each row's x, or as integers each row's piece."""

    basis: Basis
    data: NDArray[Any]
