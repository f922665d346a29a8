"""`s`: cubic B-splines with a penalty on their curvature, and another on their slope."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from tweedie.errors import DataError, counted, warn
from tweedie.frames.numbers import Counted, Numbers, plausible
from tweedie.terms.b_spline import b_splines
from tweedie.terms.kind import Smooth
from tweedie.terms.prior import Prior, Quadratic
from tweedie_core.arrays import Floats
from tweedie_core.curves import Basis
from tweedie_core.scans import Tally

_SKEWED = 2.5  # the longer tail over the shorter, from the median to the 2.5% points


class Modes(NamedTuple):
    """Orthonormal rows of coefficients: the constant, the straight line, then ever rougher curves.
    The roughness of the first of those is 1."""

    axes: Floats
    roughness: Floats


class Roughness(Prior):
    rank = 3
    is_tuned = is_curve = True

    def check(self, name: str, kinds: Sequence[Any]) -> None:
        own = [kind for kind in kinds if kind and kind.prior is self]
        if len(own) > 2 or sum(isinstance(kind, Smooth) for kind in kinds) > len(own):
            raise DataError(f"{name} can be crossed with factors, numbers and one more s() only.")
        if len(own) > 1 and any(kind.options.get("monotone") for kind in own):
            raise DataError(f"monotone= is for a curve of one column, which {name} is not.")

    def quadratic(self, margins: Sequence[tuple[Any, Floats]], cells: int, size: int) -> Quadratic:
        """There is a weight for each margin's roughness, and last one for the slopes. The constant
        is left out, and the levels of a factor share the weights."""
        modes = [kind.modes(knots) for kind, knots in margins]
        grids = np.meshgrid(*(mode.roughness for mode in modes), indexing="ij")
        rough = np.array([grid.ravel() for grid in grids])
        spectra = np.vstack([rough, ~rough.any(axis=0)])[:, 1:]
        axes: Any = reduce(lambda a, b: np.asarray(np.kron(a, b)), [m.axes for m in modes])[1:]
        return Quadratic(
            np.append(np.full(len(rough), margins[0][0].penalty), np.nan),
            spectra.repeat(cells, axis=1),
            axes if cells == 1 else np.kron(axes, np.eye(cells)),
        )


def _origin(quantiles: Floats, span: Floats) -> float | None:
    """For a skewed column, return the point from which the logarithms of its distances are about
    symmetric. It lies a little beyond the short tail."""
    low, middle, high = quantiles[[1, quantiles.size // 2, -2]]
    short, long = sorted([middle - low, high - middle])
    if not long > _SKEWED * short > 0 or np.unique(quantiles).size < 10:
        return None
    side, near, end = (1, low, span[0]) if middle - low == short else (-1, high, span[1])
    least = abs(middle - end) + 0.02 * abs(near - end) + 1e-9 * abs(middle)
    return float(middle - side * max(short * long / (long - short), least))


def _logarithms(values: Floats, origin: float) -> Floats:
    """They rise with the values, on either side of the origin."""
    return np.asarray(np.sign(values - origin) * np.log(np.abs(values - origin)))


def _knots(quantiles: Floats, span: Floats, size: int) -> Floats:
    """Space them evenly, but for a thin tail, and keep wild values outside them."""
    middle, (least, most) = quantiles[quantiles.size // 2], span
    low, high = (end + 2 * (end - middle) for end in quantiles[[0, -1]])
    low, high = (
        max(least, low) if low < middle else least,
        min(most, high) if high > middle else most,
    )
    points = np.unique([low, *quantiles, high])
    arcs = np.diff(points) / (high - low)
    pieces = min(size - 3, arcs.size)
    for _ in range(100):  # no gap between quantiles takes more than one piece
        arcs = np.minimum(arcs, arcs.sum() / pieces)
    along = np.append(0, arcs.cumsum())
    return np.unique(np.interp(np.linspace(0, along[-1], pieces + 1), along, points))


class PenalisedSpline(Smooth):
    """One margin of a curve or a surface. The options `margin` and `margins` say which."""

    name, arguments, most_columns, prior = (
        "s",
        ("k", "by", "monotone", "penalty", "missing"),
        2,
        Roughness(),
    )
    is_local = True

    def _size(self) -> int:
        margins, given = self.options["margins"], self.options.get("k")
        if isinstance(given, list) and len(given) == margins:
            return replace(self, options={"k": given[self.options["margin"]]}).count("k", 4)
        return self.count("k", 4, 15 if margins == 1 else 8)

    def fixed(self, numbers: Numbers) -> tuple[Floats, float | None]:
        size, span = self._size(), np.array(numbers.span)
        if span[0] == span[1]:
            raise DataError(f"{self.label} needs at least two distinct values.")
        shares = np.array([0.005, *np.linspace(0, 1, 2 * max(size, 20) + 1)[1:-1], 0.995])
        inner = np.sort(numbers.quantiles(shares))
        if (origin := _origin(inner, span)) is None:
            return _knots(inner, span, size), None
        side = np.sign(span[0] - origin)
        ends = _logarithms(span, origin)
        even = _knots(_logarithms(inner, origin), ends, size)
        knots = origin + side * np.exp(side * even)
        knots[[0, -1]] = np.where(even[[0, -1]] == ends, span, knots[[0, -1]])
        return knots, origin

    def scale(self, knots: Floats, origin: float | None) -> Floats:
        return knots if origin is None else _logarithms(knots, origin)

    def basis(self, knots: Floats) -> Basis:
        return b_splines(knots, 3)

    def modes(self, knots: Floats) -> Modes:
        """Roughness is the integral of the squared second derivative, times the squared length of
        each piece. So the curve is stiffer in a thin tail."""
        basis, pieces = self.basis(knots), np.arange(knots.size - 1)
        square, cube = basis.polynomials[1:-1, 2], basis.polynomials[1:-1, 3]
        root = np.zeros((2, pieces.size, basis.columns))
        root[:, pieces[:, None], pieces[:, None] + np.arange(4)] = (
            2 * square + 3 * cube,
            3**0.5 * cube,
        )
        root /= np.sqrt(np.diff(knots) / np.ptp(knots))[:, None]
        _, values, curves = np.linalg.svd(root.reshape(-1, basis.columns))
        line = np.convolve(np.pad(knots - knots[0], 2, "edge"), np.ones(3), "valid")
        line = (line - line.mean()) / line[-1]
        flat, rough = np.full(line.size, line.size**-0.5), np.arange(line.size - 2)[::-1]
        axes = np.vstack([flat, line / np.linalg.norm(line), curves[rough]])
        return Modes(axes, np.append([0, 0], (values[rough] / values[rough[0]]) ** 2))

    def check_new(self, span: tuple[float, float], knots: Floats, rows: Floats | Tally) -> None:
        part = Counted.of(rows)
        (least, most), (low, high) = part.extent(), plausible(span)
        if least < low or most > high:
            far = counted(part.rows() - part.between(low, high).rows(), "row")
            warn(
                f"{self.label} was fitted from {span[0]:g} to {span[1]:g}. For {far} far outside "
                "that range it is held at the nearest end."
            )
