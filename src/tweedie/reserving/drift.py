"""The dynamic model's effects on the log of a cell's mean, and how far each may wander.

There is an effect of the origin, of the development period and of the calendar period. The speed
of settlement has one of the origin and one of the calendar, as a drifting form of the changing
settlement rate of Meyers (2015).
"""

from typing import Any

import numpy as np
from scipy import sparse

from tweedie.solvers.hierarchical import Prior
from tweedie.triangles.grid import Grid
from tweedie_core.arrays import Floats

# The prior median of each standard deviation: over a year, of a shock that passes, of a step of a
# random walk, or of a step of its slope. It is the hypotenuse of the first figure and of the second
# times the book's lumpiness. All were chosen on US companies with odd codes (bench/outcomes.py).
SIZES = {
    ("origin", "shock"): (0.06, 0.7),
    ("origin", "walk"): (0.06, 0.25),
    ("development", "shock"): (0.07, 0.6),
    ("development", "slope"): (0.07, 0),
    ("calendar", "shock"): (0.05, 0.25),
    ("calendar", "walk"): (0.03, 0.15),
    ("calendar", "slope"): (0.01, 0),
    ("speed by origin", "walk"): (0.025, 0.2),
    ("speed by origin", "slope"): (0.007, 0),
    ("speed by calendar", "walk"): (0.03, 0.2),
}
_SPREAD, _STEEPEST = 0.6, -2
# Without an exposure the origins' effects follow the volume too. They vary more, and have a trend.
_WITHOUT_EXPOSURE, _GROWTH = 2, 0.1
_DENSE = 150  # the most effects for which a dense design is quicker


def _shape(kind: str, times: Any, years: float) -> Floats:
    if kind == "shock":
        return np.eye(times.size)
    since = np.maximum(np.subtract.outer(times, np.arange(times.max() + 1)) + 1, 0)
    root = np.sqrt(years) * (since > 0) if kind == "walk" else years**1.5 * since
    return np.asarray(root @ root.T)


class Drift:
    """`years` is the length of a development period."""

    def __init__(self, grid: Grid, years: float) -> None:
        origin, age = (x.ravel() for x in np.indices(grid.shape))
        first = grid.starts.min()
        starts, calendar = grid.starts - first, grid.calendar_periods.ravel() - first
        periods = np.arange(calendar.max() + 1)
        sides = {
            "origin": (origin, starts),
            "development": (age, np.arange(grid.shape[1])),
            "calendar": (calendar, periods),
            "speed by origin": (origin, starts),
            "speed by calendar": (calendar, periods),
        }
        ends = np.cumsum([0, *(times.size for _, times in sides.values())])
        spans = {name: slice(*ends[k : k + 2]) for k, name in enumerate(sides)}
        self._age, self._size = age, int(ends[-1])
        self._columns = np.column_stack([sides[name][0] + spans[name].start for name in sides])

        # The pattern's height and slope are free, and so is its start, where payments still rise.
        fixed, own = np.zeros((self._size, self._size)), spans["development"]
        ages = years * np.arange(grid.shape[1])
        fixed[own, own] = 25 + np.outer(ages, ages) / 4 + np.diag(4 * np.exp(-2.8 * ages))
        wider = 1 if grid.exposure is not None else _WITHOUT_EXPOSURE
        growth = _GROWTH * years * starts * (wider > 1)
        fixed[spans["origin"], spans["origin"]] = np.outer(growth, growth)
        self._fixed = fixed
        self._shapes = [(spans[side], _shape(kind, sides[side][1], years)) for side, kind in SIZES]
        self._sizes = np.array(list(SIZES.values()))
        self._sizes[[side == "origin" for side, _ in SIZES], 0] *= wider

    def prior(self, lumpiness: float) -> Prior:
        medians = np.hypot(self._sizes[:, 0], lumpiness * self._sizes[:, 1])
        return Prior(self._fixed, self._shapes, medians, _SPREAD)

    def design(self, pattern: Floats) -> Any:
        """Return a row for each cell. At a speed e^s, a share u that would be unpaid becomes u to
        that power, which moves payments between periods and keeps their total."""
        paid = np.maximum(pattern / pattern.sum(), 1e-9)
        unpaid = np.append(paid, 1.5 * paid[-1])[::-1].cumsum()[::-1]  # some is left at the end
        unpaid /= unpaid[0]
        by_speed = (np.diff(unpaid * np.log(unpaid)) / np.diff(unpaid))[self._age]
        by_speed = np.maximum(by_speed, _STEEPEST)  # or a straight line in s would far overshoot
        values = np.column_stack([np.ones((by_speed.size, 3)), by_speed, by_speed])
        rows = np.arange(0, values.size + 1, values.shape[1])
        design = sparse.csr_array(
            (values.ravel(), self._columns.ravel(), rows), (len(values), self._size)
        )
        return design.toarray() if self._size <= _DENSE else design
