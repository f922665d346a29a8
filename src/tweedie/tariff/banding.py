"""Bands of one number, within each of which some functions of it hardly change.

A function takes values and returns a row of effects for each. An effect is -inf for a rate of 0,
and NaN where there is no rate.
"""

from collections.abc import Callable
from dataclasses import dataclass
from decimal import Context, Decimal
from fractions import Fraction
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tweedie.design.usage import Spread
from tweedie.errors import DataError
from tweedie.frames.numbers import roundest
from tweedie.io.writing import as_saved
from tweedie_core.arrays import Floats

Effects = Callable[[Floats], Floats]
Seen = Callable[[], Floats]  # gives the values that policies have, rising
NO_CHANGE = 1e-10
_MOST_POINTS = 500_000
# A table goes past the data until the effect has moved this far, and there it ends.
_MOST_EXTRAPOLATION = 0.5


@dataclass(frozen=True)
class Bands:
    """`inner` has a row for each band: values in it, from its least to its most. Where those
    follow the exposure, `even` has others that run from one end to the other."""

    limits: Floats
    inner: Floats
    holds_upper: bool = False
    even: "Bands | None" = None

    def samples(self, most: int) -> Floats:
        """Return an odd number of values across each band."""
        count = most - 1 + most % 2 if np.ptp(self.inner, axis=1).any() else 1
        places, known = np.linspace(0, self.inner.shape[1] - 1, count), self.inner
        left = np.minimum(places.astype(int), known.shape[1] - 2)
        values = known[:, left] + (places - left) * (known[:, left + 1] - known[:, left])
        return np.asarray(values.clip(known[:, :1], known[:, -1:]))


def likely_values(marks: Floats) -> Floats:
    """Return the values that policies may have at some marks: 5/12, if one is all but that."""
    simple = np.array([float(Fraction(x).limit_denominator(10_000)) for x in marks])
    return np.unique(np.where(np.isclose(simple, marks, 1e-14, 0), simple, marks))


def durable(limits: Floats, holds_upper: bool, seen: Seen) -> Floats:
    """Return limits of 15 digits, which a spreadsheet keeps, that leave each value in its band.
    A limit stays as it is where two values are too close for that."""
    found = limits.copy()
    for k in np.flatnonzero(limits != list(map(as_saved, limits))):
        # The first way keeps the old limit itself in its band.
        for way in ("ROUND_FLOOR", "ROUND_CEILING")[:: -1 if holds_upper else 1]:
            trial = float(Context(15, way).plus(Decimal(limits[k])))
            old, new = seen().searchsorted([limits[k], trial], "right" if holds_upper else "left")
            if old == new and trial not in found:
                found[k] = trial
                break
    return found


def _finite(effects: Effects) -> Effects:
    return lambda x: np.nan_to_num(effects(x), nan=1e4, neginf=-1e4)


def _beyond(effects: Effects, end: float, outward: Floats, reach: float) -> tuple[Floats, bool]:
    """Return the values past an end that a table should cover, and whether all further ones have
    the effect of the last."""
    if not outward.size:
        return outward, False

    def is_flat(start: float) -> bool:
        found = effects(start + (outward[-1] - end) * np.array([0, 1e-3, 0.1, 0.5, 1, 10, 1e6]))
        known = found[~np.isnan(found).all(axis=1)].clip(-1e4)
        return len(known) > 1 and not (np.abs(known - known[0]) > NO_CHANGE).any()

    if is_flat(end):
        return outward[:0], True
    found = _finite(effects)(np.append(end, outward))
    kept = outward[np.logical_and.accumulate(np.abs(found[1:] - found[0]).max(axis=1) <= reach)]
    return kept, bool(kept.size) and is_flat(kept[-1])


def whole_numbers(effects: Effects, spread: Spread) -> Bands:
    """Return a band for each whole number, and some more where the effect goes on changing."""
    low, high = spread.values[[0, -1]]
    more = [] if (low, high) == (0, 1) else [max((high - low) // k, 3) for k in (8, 2)]
    down, up = (np.arange(1.0, 1 + count) for count in more or (0, 0))
    below, is_open_below = _beyond(effects, low, low - down[(down <= low) | (low < 0)], 2)
    above, is_open_above = _beyond(effects, high, high + up, 2)
    values = np.concatenate([below[::-1], spread.values, above])
    first, last = (
        -np.inf if is_open_below else values[0],
        np.inf if is_open_above else values[-1] + 1,
    )
    return Bands(np.array([first, *values[1:], last]), np.column_stack([values, values]))


def listed(values: Floats, others: Bands) -> Bands:
    """Return a band from each value up to the next. An end is open if that of the `others` is, and
    the effects there are those of the last value."""
    starts = np.array([float(f"{x:.12g}") for x in values])
    starts = np.where(starts <= values, starts, values)
    limits = np.append(starts, float(f"{2 * values[-1] - values[-2]:.12g}"))
    is_open = np.isinf(others.limits[[0, -1]]) & [
        others.inner[0].max() >= values[0],
        others.inner[-1].min() <= values[-1],
    ]
    kept = np.append(True, starts[1:] > values[:-1])  # not a second spelling of one value
    limits[[0, -1]] = np.where(is_open, [-np.inf, np.inf], limits[[0, -1]])
    return Bands(limits[np.append(kept, True)], np.column_stack([values, values])[kept])


def chosen(spread: Spread, breaks: Floats) -> Bands:
    """Return the user's own bands, with values that are spread as the exposure is in each."""
    limits, edges = np.array([-np.inf, *breaks, np.inf]), np.append(spread.values, spread.high)
    mass = np.append(
        0,
        (np.nan_to_num(spread.exposure) + 1e-9 * (np.nanmax([*spread.exposure, 0]) or 1)).cumsum(),
    )
    if spread.is_whole:
        edges[-1] += 1
    ends = np.interp(np.ceil(limits) if spread.is_whole else limits, edges, mass)
    shares = (np.arange(101) + 0.5) / 101
    inner = np.interp(ends[:-1, None] + np.diff(ends)[:, None] * shares, mass, edges)
    within = limits.clip(edges[0], spread.high)
    even = np.linspace(within[:-1], within[1:], shares.size, axis=1)
    least, most = limits[:-1, None], np.nextafter(limits[1:, None], -np.inf)
    if spread.is_whole:
        inner, even = np.floor(inner), np.floor(even.clip(np.ceil(least), most))
    return Bands(limits, inner.clip(least, most), even=Bands(limits, even.clip(least, most)))


class Profile:
    """The effects along a number. `marks` are the values at which they may jump."""

    def __init__(self, effects: Effects, spread: Spread, marks: Floats, is_stepped: bool) -> None:
        low, high, self.marks = float(spread.values[0]), spread.high, marks
        self.effects, self.width = _finite(effects), high - low or abs(high) or 1.0
        grid = [spread.values, np.linspace(low, high, 129)]
        if is_stepped:  # its steps may lie anywhere
            grid.append(
                np.array([min([low, *marks]) - self.width, max([high, *marks]) + self.width])
            )
            self.is_open = True, True
        else:
            shares = np.geomspace(1e-4, 1, 80)
            down = low - shares * (min(low, self.width) if low > 0 else self.width)
            below, is_open_below = _beyond(effects, low, down, _MOST_EXTRAPOLATION)
            above, is_open_above = _beyond(
                effects, high, high + shares * self.width, _MOST_EXTRAPOLATION
            )
            for end, more in ((low, below), (high, above)):
                if more.size and not end == 0 > more[-1]:  # a column from 0 up stays there
                    inner = (end + more[-1]) / 2
                    last = float(roundest(min(inner, more[-1]), max(inner, more[-1])))
                    grid.append(np.append(more[np.abs(more - end) < abs(last - end)], last))
            self.is_open = is_open_below and (low != 0 or not below.size), is_open_above
        x = np.unique(np.concatenate(grid))
        marks = marks[(marks >= x[0]) & (marks <= x[-1])]
        near = (marks + np.array([[-1], [0], [1]]) * self._tiny(marks)).ravel()
        self.x = np.union1d(x, near.clip(x[0], x[-1]))
        self.covers = self.x[0] < low or self.is_open[0], self.x[-1] > high or self.is_open[1]
        self.values, self.is_stepped = self.effects(self.x), is_stepped

    def _tiny(self, x: Floats) -> Floats:
        return np.asarray(1e-12 * np.maximum(np.abs(x), self.width))

    @property
    def _changes(self) -> Floats:
        return np.asarray(np.abs(np.diff(self.values, axis=0)).max(axis=1))

    @property
    def variation(self) -> float:
        """About how far the effects move in all, but for jumps."""
        changes = self._changes
        return 0.0 if self.is_stepped else float(changes[changes < 1e3].sum())

    def _add(self, points: Floats) -> None:
        if (self.x.size + points.size) * max(self.values.shape[1] / 60, 1) > _MOST_POINTS:
            raise DataError("It would take too many bands.")
        self.x, order = np.unique(np.append(self.x, points), return_index=True)
        self.values = np.vstack([self.values, self.effects(points)])[order]

    def _jumps(self, least: float, seen: Seen) -> NDArray[np.intp]:
        """Fill the grid until neighbours differ by `least` only across a jump. Return the last
        point before each."""
        while (
            wide := (self._changes > least) & (np.diff(self.x) > 3 * self._tiny(self.x[1:]))
        ).any():
            starts, widths = self.x[:-1][wide, None], np.diff(self.x)[wide, None]
            self._add((starts + widths * [1 / 3, 2 / 3]).ravel())
        if (jumps := np.flatnonzero(self._changes > least)).size:
            low, high = self.x[jumps], self.x[jumps + 1]
            # A policy's value may lie within rounding of a jump, on either side.
            ends = zip(seen().searchsorted(low), seen().searchsorted(high), strict=True)
            self._add(np.concatenate([roundest(low, high), *(seen()[a:b] for a, b in ends)]))
        return np.flatnonzero(self._changes > least)

    def _cuts(self, start: int, stop: int, step: float) -> list[float]:
        """Return round limits between two points, so that no band's effects range over `step`."""
        cuts: list[float] = []
        window = 32
        while True:
            own = self.values[start : min(start + window, stop + 1)]
            ranges = (np.maximum.accumulate(own) - np.minimum.accumulate(own)).max(axis=1)
            last = start + int(ranges.searchsorted(step, "right")) - 1
            if last == stop:
                return cuts
            if last == start + window - 1:
                window *= 2
                continue
            least = start + max(int(ranges.searchsorted(0.7 * step)), 1)
            cuts.append(float(roundest(self.x[min(least, last)], self.x[last])))
            start = int(self.x.searchsorted(cuts[-1], "right")) - 1

    def _for_singles(self, limits: Floats, holds_upper: bool) -> Floats:
        """A value in single precision is on a limit if it is the nearest to it. Where the model
        has it on the other side of a jump, move the limit past it."""
        way = 1 if holds_upper else -1
        near: Any = limits.astype(np.float32)
        inside, outside = (self.effects(limits + k * 4 * self._tiny(limits)) for k in (-way, way))
        gaps = [np.abs(self.effects(near) - side).max(axis=1) for side in (inside, outside)]
        past = np.nextafter(near, np.float32(-way * np.inf))
        return np.where(gaps[0] > 2 * gaps[1], past, limits)

    def bands(self, step: float, seen: Seen) -> Bands:
        """Return bands within which each effect ranges over at most `step`."""
        step = NO_CHANGE if self.is_stepped else max(step, NO_CHANGE)
        jumps = self._jumps(step if self.is_stepped else step / 6, seen)
        sides = self.x[np.array([jumps, jumps + 1])]
        if not (is_marked := np.isin(sides, self.marks)).any():
            is_marked = np.isin(sides, [float(f"{x:.10g}") for x in sides.flat])
        holds_upper = bool(is_marked[0].any() and not is_marked[1].any() and self.covers[0])
        inner: list[tuple[float, float]] = []
        for start, after in pairwise([0, *(jumps + 1), self.x.size]):
            cuts = [] if self.is_stepped else self._cuts(start, after - 1, step)
            inner += pairwise([self.x[start], *cuts, self.x[after - 1]])
        ends = np.array(inner)
        limits = np.array(
            [ends[0, 0], *(ends[:-1, 1] if holds_upper else ends[1:, 0]), ends[-1, 1]]
        )
        if limits.size > 2 and jumps.size and seen().dtype == np.float32:
            limits[1:-1] = self._for_singles(limits[1:-1], holds_upper)
        limits[-1] += 0 if self.covers[1] else 1e-9 * self.width
        limits[[0, -1]] = np.where(self.is_open, [-np.inf, np.inf], limits[[0, -1]])
        ends[:, 1] = ends[:, 1] if not self.is_stepped else ends[:, 0]
        rated = np.flatnonzero((self.effects(ends.mean(axis=1)) != 1e4).any(axis=1))
        return Bands(limits[rated[0] : rated[-1] + 2], ends[rated[0] : rated[-1] + 1], holds_upper)
