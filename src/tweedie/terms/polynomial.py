"""`poly`: orthogonal polynomials with mean square 1, or plain powers."""

from typing import Any

import numpy as np

from tweedie.errors import DataError
from tweedie.frames.numbers import Counted, Numbers
from tweedie.terms.kind import Smooth
from tweedie_core import parallel
from tweedie_core.arrays import Floats
from tweedie_core.curves import Basis


def _last_sums(part: Counted, recurrence: Floats) -> Floats:
    """Return the sums of the last polynomial's square, and of that times x."""
    sums = np.zeros(2)
    for span in parallel.chunks(part.values.size, 16_000):  # which stay in the cache
        x = part.values[slice(*span)]
        before, last, norm = np.zeros_like(x), np.ones_like(x), 0.0
        for centre, next_norm in recurrence.reshape(-1, 2):
            before, last, norm = last, ((x - centre) * last - norm * before) / next_norm, next_norm
        square = last * last if part.counts is None else last * last * part.counts[slice(*span)]
        sums += square.sum(), (x * square).sum()
    return sums


class Polynomial(Smooth):
    """The knots are the pairs (centre, norm) of the three-term recurrence."""

    name, arguments = "poly", ("degree", "raw", "missing")

    def learn(self, numbers: Numbers) -> Floats:
        """Run Stieltjes's procedure."""
        recurrence, (low, high) = np.zeros(0), numbers.span
        if self.options.get("raw"):
            return recurrence
        rows, moment = numbers.parts.total(_last_sums, recurrence)
        centre = moment / rows
        for _ in range(self.count("degree", 1, 1)):
            square, moment = numbers.parts.total(_last_sums, np.append(recurrence, [centre, 1]))
            norm = np.sqrt(square / rows)
            if low == high or not norm > 1e-9 * (high - low):
                raise DataError(f"{self.label} needs more distinct values than its degree.")
            recurrence, centre = np.append(recurrence, [centre, norm]), moment / square
        return recurrence

    def basis(self, knots: Floats) -> Basis:
        if self.options.get("raw"):
            size = 1 + self.count("degree", 1, 1)
            zero, powers = np.zeros(1), np.eye(size)[None]
            return Basis(zero[:0], zero, zero + 1, powers, np.zeros(1, np.int32), size)

        # Powers of x about one point would cancel far from it. So the polynomials are expanded
        # about each root of the last, as those lie where the data do.
        centres, norms = knots.reshape(-1, 2).T
        roots: Any = np.linalg.eigvalsh(np.diag(centres) + np.diag(norms[:-1], -1))
        size, unit = 1 + roots.size, norms[0]
        series = np.zeros((roots.size, size, size))
        series[:, 0, 0] = 1
        for k, (centre, norm) in enumerate(zip(centres, norms, strict=True)):
            following = (roots - centre)[:, None] * series[:, :, k]
            following[:, 1:] += unit * series[:, :-1, k]
            series[:, :, k + 1] = (following - (k and norms[k - 1] * series[:, :, k - 1])) / norm
        breaks, scale = (roots[1:] + roots[:-1]) / 2, np.full(roots.size, 1 / unit)
        return Basis(breaks, roots, scale, series, np.zeros(roots.size, np.int32), size)
