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
# random walk, or of a step of its slope. They were chosen on US company triangles.
SIZES = {
    ("origin", "shock"): 0.08,
    ("origin", "walk"): 0.08,
    ("development", "shock"): 0.1,
    ("development", "slope"): 0.15,
    ("calendar", "shock"): 0.03,
    ("calendar", "walk"): 0.04,
    ("calendar", "slope"): 0.005,
    ("speed by origin", "walk"): 0.04,
    ("speed by origin", "slope"): 0.01,
    ("speed by calendar", "walk"): 0.03,
}
_SPREAD, _STEEPEST = 0.8, -2
# Without an exposure the origins' effects follow the volume too. They vary more, and have a trend.
_WITHOUT_EXPOSURE, _GROWTH = 2.5, 0.1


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
        fixed[own, own] = 25 + np.outer(ages, ages) + np.diag(4 * np.exp(-2.8 * ages))
        wider = 1 if grid.exposure is not None else _WITHOUT_EXPOSURE
        growth = _GROWTH * years * starts * (wider > 1)
        fixed[spans["origin"], spans["origin"]] = np.outer(growth, growth)
        self.prior = Prior(
            fixed,
            [(spans[side], _shape(kind, sides[side][1], years)) for side, kind in SIZES],
            np.array(
                [size * (wider if side == "origin" else 1) for (side, _), size in SIZES.items()]
            ),
            _SPREAD,
        )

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
        return sparse.csr_array(
            (values.ravel(), self._columns.ravel(), rows), (len(values), self._size)
        )
