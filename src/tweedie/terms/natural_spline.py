"""`cr`: natural cubic splines that are 1 at one knot and 0 at the others, linear beyond."""

from dataclasses import replace

import numpy as np

from tweedie.errors import DataError
from tweedie.frames.numbers import Counted, Numbers
from tweedie.terms.spline import BOUNDS, Spline
from tweedie_core.arrays import Floats
from tweedie_core.curves import Basis
from tweedie_core.matrix import Matrix, Term


def _column_sums(part: Counted, basis: Basis) -> Floats:
    rows = part.values.size
    design = Matrix(rows, [], [Term(None, curves=(basis.on(part.values),))])
    return design.products(
        np.ones(rows) if part.counts is None else part.counts.astype(np.float64), None, 1
    ).gradient[1:]


class NaturalSpline(Spline):
    name, arguments = "cr", ("df", "knots", *BOUNDS, "constraints", "missing")

    def inner_knots(self, numbers: Numbers) -> Floats:
        if self.options.get("constraints", "center") != "center":
            raise DataError(f'constraints in {self.label} can only be "center".')
        count = self.count("df", 2) - 2 + ("constraints" in self.options)
        return np.asarray(np.quantile(numbers.distinct(), np.linspace(0, 1, count + 2)[1:-1]))

    def basis(self, knots: Floats) -> Basis:
        """A continuous slope gives the second derivatives at the knots."""
        size, lengths = knots.size, np.diff(knots)
        values, gaps = np.eye(size), (lengths / (knots[-1] - knots[0]))[:, None]
        rises, second = np.diff(values, axis=0), np.zeros((size, size))
        system = np.diag(2 * (gaps[1:, 0] + gaps[:-1, 0]))
        system += (np.diag(gaps[1:, 0], 1) + np.diag(gaps[1:, 0], -1))[:-1, :-1]
        second[1:-1] = np.linalg.solve(system, 6 * np.diff(rises / gaps, axis=0))
        left, right = second[:-1] * gaps**2 / 6, second[1:] * gaps**2 / 6

        polynomials = np.zeros((size + 1, 4, size))
        cubics = values[:-1], rises - 2 * left - right, 3 * left, right - left
        polynomials[1:-1] = np.stack(cubics, axis=1)
        polynomials[0, :2] = polynomials[1, :2]
        polynomials[-1, :2] = values[-1], rises[-1] + left[-1] + 2 * right[-1]
        scale = 1 / np.concatenate([lengths[:1], lengths, lengths[-1:]])
        origin, first = np.append(knots[0], knots), np.zeros(size + 1, np.int32)
        return Basis(np.ascontiguousarray(knots), origin, scale, polynomials, first, size)

    def means(self, knots: Floats, numbers: Numbers) -> Floats:
        if "constraints" not in self.options:
            return np.zeros(0)
        return np.asarray(numbers.parts.total(_column_sums, self.basis(knots)) / numbers.rows)

    def whole_basis(self, knots: Floats, means: Floats) -> Basis:
        basis = self.basis(knots)
        if not means.size:
            return basis
        polynomials = basis.polynomials.copy()
        polynomials[:, 0] -= means
        return replace(basis, polynomials=polynomials).without_first()
