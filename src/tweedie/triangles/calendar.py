"""Origins and developments together on one calendar.

Each way to read the labels puts the cells on a grid that ends at one last diagonal. The reading
that leaves the fewest cells of that past unaccounted for is kept.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from math import gcd
from typing import Any

import numpy as np

from tweedie import limits
from tweedie.errors import DataError, first_few
from tweedie.frames.columns import Level
from tweedie.frames.periods import Axis, axes_of, odd_labels
from tweedie.triangles.cells import Choices, Entries, Integers
from tweedie_core.arrays import Floats

# Development periods in one origin period, as for years developed by quarters.
SLOPES = (1, 2, 3, 4, 6, 12)
_DATE_ORDERS = {"day-first", "month-first"}


@dataclass(frozen=True, eq=False)
class Placement:
    """One reading. Time counts development periods: origin r starts at slope * offsets[r], and
    its cell in column c falls times[c] later.

    `rows` has an item per origin label, and `columns` one per entry, which is negative before the
    origin. `lag` is the first column's valuation less its origin, in the axes' unit.
    """

    origin: Axis
    development: Axis
    by_valuation: bool
    rows: Integers
    columns: Integers
    offsets: Integers
    times: Integers
    slope: float
    known: Any  # rows by columns
    unit: float = 0.0  # the length of a development period on a shared calendar
    lag: float = 0.0

    @cached_property
    def calendar(self) -> Floats:
        """The time of each cell."""
        return np.asarray(np.round(self.slope * self.offsets[:, None] + self.times, 6), float)

    @cached_property
    def past(self) -> Any:
        return np.asarray(self.calendar <= self.calendar[self.known].max())

    @cached_property
    def gaps(self) -> int:
        return int(np.count_nonzero(self.past & ~self.known))

    @property
    def origin_length(self) -> int:
        """The months in an origin period, or 0 if it is not known."""
        if self.origin.unit != "month":
            return 0
        own = self.origin.periods[0].length
        return int(own or 12) if self.origin.distinct.size == 1 else int(self.origin.step)

    @property
    def stated_slope(self) -> float | None:
        """Ages in steps of 3, 6 or 12 are months."""
        if self.unit:
            return self.slope
        step = self.development.step
        in_months = self.development.unit == "number" and step in {3, 6, 12}
        return self.origin_length / step if in_months and self.origin_length else None

    def is_like(self, other: "Placement") -> bool:
        return all(
            np.array_equal(getattr(self, name), getattr(other, name))
            for name in ("rows", "columns", "past")
        )


def check_periods(labels: list[Level], role: str) -> list[Axis]:
    """Return the readings of some labels, which must all be periods or all be words."""
    if len(labels) > limits.TRIANGLE_SIDE:
        raise DataError(
            f"There are {len(labels):,} {role}s; the limit is {limits.TRIANGLE_SIDE:,}. To group "
            "dated payments into periods, use Triangle.from_transactions."
        )
    axes = axes_of(labels)
    if not axes and (odd := odd_labels(labels)):
        raise DataError(
            f"Not every {role} is a period like the others: {first_few(list(map(repr, odd)))}. "
            "Correct such a row or column, or leave it out with ignore=."
        )
    if not axes and all(any(map(str.isdigit, str(label))) for label in labels):
        raise DataError(
            f"Cannot tell what periods the {role}s are: {first_few(list(map(repr, labels)))}. "
            "Write them in one form, such as 2023, 2023Q1, 2023-01 or 2023-01-31."
        )
    return axes


def _axes(labels: list[Level], role: str, choices: Choices) -> list[Axis]:
    axes = check_periods(labels, role)
    chosen = [axis for axis in axes if axis.spelling == choices.spelling]
    return chosen or axes or [Axis(np.arange(len(labels), dtype=float), "words")]


def _grid(axis: Axis, complete: bool) -> tuple[Integers, Integers]:
    """Return each label's place, and the steps from the first to each place."""
    if complete and axis.numbers.max() < limits.TRIANGLE_SIDE:
        return axis.numbers, np.arange(axis.numbers.max() + 1)
    steps, places = np.unique(axis.numbers, return_inverse=True)
    return places, steps


class _Reader:
    def __init__(self, entries: Entries, choices: Choices) -> None:
        self.entries, self.choices = entries, choices
        self.has_value = ~np.isnan(entries.values[0])
        self.moves = self.has_value & (entries.values[0] != 0)

    def _place(
        self, axes: tuple[Axis, Axis], columns: Integers, times: Integers, **reading: Any
    ) -> Placement | None:
        origin, early = axes[0], columns < 0
        if (early & self.moves).any() or not (self.has_value & ~early).any():
            return None
        rows, offsets = _grid(origin, origin.is_regular and self.choices.fill is not False)
        known, used = np.zeros((offsets.size, times.size), bool), self.has_value & ~early
        known[rows[self.entries.i[used]], columns[used]] = True
        by_valuation, slope = "lag" in reading, reading.pop("slope")
        return Placement(
            *axes, by_valuation, rows, columns, offsets, times, slope, known, **reading
        )

    def _by_age(self, origin: Axis, age: Axis) -> Placement | None:
        # Where increments are listed, an age with no row is one with no payment.
        listed = self.choices.fill and not (self.entries.is_wide or self.choices.cumulative)
        places, times = _grid(age, bool(listed) and age.is_regular)
        first = self._place((origin, age), places[self.entries.j], times, slope=1)
        if first is None:
            return None
        stated = first.stated_slope
        likely = [replace(first, slope=k) for k in ([stated] if stated else SLOPES)]
        others = (replace(first, slope=k) for k in (*SLOPES, *(1 / k for k in SLOPES[1:])))
        best = min(likely, key=lambda each: each.gaps)
        return best if not best.gaps else next((each for each in others if not each.gaps), best)

    def _by_lag(
        self, axes: tuple[Axis, Axis], lags: Integers, **reading: float
    ) -> Placement | None:
        if not 0 <= lags.max() < limits.TRIANGLE_SIDE:
            return None
        return self._place(axes, lags, np.arange(lags.max() + 1), **reading)

    def _by_date(self, origin: Axis, valuation: Axis) -> Placement | None:
        i, j = self.entries.i, self.entries.j
        if origin.unit != valuation.unit:
            return None
        length = int(origin.step) if origin.distinct.size > 1 else 0
        unit = gcd(length, int(valuation.step) if valuation.distinct.size > 1 else 0) or 12
        lags = (valuation.values[j] - origin.values[i]).astype(np.intp)
        # An origin that is named by its last day began earlier, and a year is valued at its end.
        least = 1 - length if origin.ends_months and origin.unit == "month" else 0
        least = min(least, 1 - valuation.periods[0].length) if valuation.unit == "month" else least
        first_day = all(not period.length and period.day == 1 for period in valuation.periods)
        inside = lags >= min(least, 0)
        if first_day and not self.moves[lags == 0].any():  # it stands for the day before
            inside &= lags > 0
        if not (inside & self.has_value).any():
            return None
        lag = int(lags[inside & self.has_value].min())
        columns = np.where(inside, (lags - lag) // unit, -1)
        return self._by_lag(
            (origin, valuation), columns, slope=(length or unit) / unit, unit=unit, lag=lag
        )

    def _by_position(self, origin: Axis, valuation: Axis) -> Iterator[Placement | None]:
        """The first valuation is that of the first origin, on a calendar of their own."""
        for slope in SLOPES:
            lags = valuation.numbers[self.entries.j] - slope * origin.numbers[self.entries.i]
            yield self._by_lag((origin, valuation), lags, slope=slope, lag=0)

    def _starts_on_time(self, found: Placement) -> bool:
        """Whether most later origins have an amount at once, as a mere coincidence would not."""
        early = self.moves & (found.columns >= 0) & (found.columns < found.slope)
        later = np.count_nonzero(np.unique(found.rows[self.entries.i[early]]))
        return bool(later >= max(2, (found.offsets.size - 1) / 2))

    def readings(self, origin: Axis, other: Axis) -> Iterator[Placement]:
        if not origin.is_regular and origin.unit != "month":
            origin = origin.ranked()
        mode = self.choices.spelling
        is_sure = other.is_dated and other.spelling != "short-year"
        both = is_sure and origin.is_dated and origin.spelling != "short-year"
        if mode != "valuations" and (mode == "ages" or not both) and other.spelling != "short-year":
            yield from filter(None, [self._by_age(origin, other)])
        if mode == "ages":
            return
        if origin.is_dated and other.is_dated:
            found = [self._by_date(origin, other)]
        else:
            found = list(self._by_position(origin, other)) if other.unit != "words" else []
        for each in filter(None, found):
            if both or mode == "valuations" or is_sure or self._starts_on_time(each):
                yield each


def _absent(found: Placement) -> int:
    """Count the cells of the past that have no value, those of origins off the grid included."""
    return found.gaps + int(found.offsets[-1] + 1 - found.offsets.size)


def place(entries: Entries, choices: Choices) -> Placement:
    """Return the reading that fits best, or refuse if none does or two do and differ."""
    if np.isnan(entries.values[0]).all():
        raise DataError("The triangle has no known cell.")
    reader = _Reader(entries, choices)
    axes = (
        _axes(entries.origins, "origin", choices),
        _axes(entries.developments, "development", choices),
    )
    alike = [(a, b) for a, b in product(*axes) if {a.spelling, b.spelling} != _DATE_ORDERS]
    found = [each for pair in alike or product(*axes) for each in reader.readings(*pair)]
    if not found:
        raise DataError(
            "The developments are dates of valuation, but some amounts fall before their origin, "
            "or the dates make no regular periods. Correct them, or if they stand for ages, give "
            'spelling="ages". To group dated payments, use Triangle.from_transactions.'
        )
    least = min(map(_absent, found))
    found = [each for each in found if _absent(each) == least]
    # Amounts that start at each origin's own valuation are no chance, nor are labels that fit.
    best = max(
        found, key=lambda each: (bool(each.unit), each.by_valuation and (each.columns < 0).any())
    )
    for other in found:
        pairs = (best.origin, other.origin), (best.development, other.development)
        rivals = [
            (a.spelling, b.spelling) for a, b in pairs if a.spelling and b.spelling and a is not b
        ]
        if rivals and other.by_valuation == best.by_valuation and not other.is_like(best):
            raise DataError(
                "The periods can be read in two ways, which give different triangles. Choose with "
                'spelling="{}" or spelling="{}".'.format(*rivals[0])
            )
    return best
