"""`bs`: B-splines, held flat beyond their bounds."""

import numpy as np

from tweedie.errors import counted, warn
from tweedie.frames.numbers import Counted, Numbers
from tweedie.terms.spline import BOUNDS, Spline
from tweedie_core.arrays import Floats
from tweedie_core.curves import Basis
from tweedie_core.scans import Tally


def b_splines(knots: Floats, degree: int) -> Basis:
    """Run the recurrence of Cox and de Boor on each piece's polynomials."""
    splits = -(-degree // 6)  # the powers of a high degree would cancel over a whole interval
    interval = np.repeat(np.arange(knots.size - 1), splits)
    length = np.diff(knots)[interval] / splits
    start = knots[interval] + length * np.tile(np.arange(splits), knots.size - 1)
    padded = knots[np.clip(np.arange(-degree, knots.size + degree), 0, knots.size - 1)]

    polynomials = np.zeros((interval.size + 2, degree + 1, degree + 1))
    polynomials[:, 0, 0] = 1
    polynomials[-1, 0] = np.arange(degree + 1) == degree
    inside = polynomials[1:-1]
    for order in range(1, degree + 1):
        index = interval[:, None, None] + degree + 1 + np.arange(order)
        low, high = padded[index - order], padded[index]
        share = inside[:, :order, :order] / (high - low)
        slope = share * length[:, None, None]
        inside[:, :order, :order] = share * (high - start[:, None, None])
        inside[:, :order, 1 : order + 1] += share * (start[:, None, None] - low)
        inside[:, 1 : order + 1, :order] -= slope
        inside[:, 1 : order + 1, 1 : order + 1] += slope

    breaks = np.append(start, knots[-1])
    first = np.concatenate([[0], interval, interval[-1:]]).astype(np.int32)
    origin, scale = np.append(knots[0], breaks), np.concatenate([[0], 1 / length, [0]])
    return Basis(breaks, origin, scale, polynomials, first, knots.size - 1 + degree)


class BSpline(Spline):
    name, arguments = "bs", ("df", "knots", "degree", *BOUNDS, "missing")
    is_local = True

    def inner_knots(self, numbers: Numbers) -> Floats:
        degree = self.count("degree", 1, 3)
        count = self.count("df", degree, degree) - degree
        return numbers.quantiles(np.linspace(0, 1, count + 2)[1:-1])

    def basis(self, knots: Floats) -> Basis:
        return b_splines(knots, self.count("degree", 1, 3))

    def whole_basis(self, knots: Floats, means: Floats) -> Basis:
        return self.basis(knots)

    def check_new(self, span: tuple[float, float], knots: Floats, rows: Floats | Tally) -> None:
        low, high, part = knots[0], knots[-1], Counted.of(rows)
        least, most = part.extent()
        if self.options.keys() & BOUNDS or (low <= least and most <= high):
            return
        if beyond := part.rows() - part.between(low, high).rows():
            warn(
                f"{self.label} was fitted from {low:g} to {high:g}. For {counted(beyond, 'row')} "
                "outside that range it is held at the nearest end."
            )
