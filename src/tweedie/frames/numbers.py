"""Exact summaries of a numeric variable, whether its rows are in one part or in many."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tweedie.frames.parts import Parts
from tweedie_core.arrays import Floats
from tweedie_core.scans import Tally, at_ranks

_SIGN = np.uint64(1 << 63)
_MOST_SENT = 500_000  # values, by all parts together
_TRIALS = 16_384  # values below which the rows are counted in one round


def plausible(span: tuple[float, float]) -> tuple[float, float]:
    """Return the range past which a new value is more likely a slip than a rare policy."""
    slack = (span[1] - span[0]) / 2
    return span[0] - slack, span[1] + slack


def roundest(low: Any, high: Any) -> Floats:
    """Return the number with the fewest digits from each `low` up to its `high`."""
    low, high = np.broadcast_arrays(np.asarray(low, float), np.asarray(high, float))
    found, size = low.copy(), np.maximum(np.maximum(np.abs(low), np.abs(high)), 1e-290)
    for digits in range(13, -2, -1):
        exponent = np.floor(np.log10(size)) - digits
        up, down = 10 ** np.maximum(exponent, 0), 10 ** np.maximum(-exponent, 0)
        for multiple in (1, 5):
            trial = np.rint((low + high) / 2 * down / up / multiple) * multiple * up / down + 0.0
            found = np.where((low <= trial) & (trial <= high), trial, found)
    return np.asarray(found)


@dataclass(frozen=True)
class Counted:
    """One part's values, with how often each occurs, or its weight, unless each is one row."""

    values: Floats
    counts: NDArray[Any] | None = None

    @classmethod
    def of(cls, rows: Floats | Tally) -> "Counted":
        return cls(rows.values, rows.counts) if isinstance(rows, Tally) else cls(rows)

    def rows(self) -> Any:
        return self.values.size if self.counts is None else self.counts.sum().item()

    def extent(self) -> tuple[float, float]:
        return float(self.values.min(initial=np.inf)), float(self.values.max(initial=-np.inf))

    def distinct(self) -> Floats:
        return np.unique(self.values)

    def between(self, low: float, high: float) -> "Counted":
        kept = (self.values >= low) & (self.values <= high)
        return Counted(self.values[kept], None if self.counts is None else self.counts[kept])

    def sorted(self) -> "Counted":
        if self.counts is None:
            return Counted(np.sort(self.values))
        order = np.argsort(self.values)
        return Counted(self.values[order], self.counts[order])


def _at_ranks(part: Counted, ranks: NDArray[Any], span: tuple[float, float]) -> Floats:
    if part.counts is None:
        return at_ranks(part.values, ranks, *span)
    order = np.argsort(part.values)
    return part.values[order[part.counts[order].cumsum().searchsorted(ranks, "right")]]


class _Ordered(NamedTuple):
    """A part's distinct values as rising integers, and the rows before each and in all."""

    keys: NDArray[np.uint64]
    before: NDArray[Any]

    @classmethod
    def of(cls, part: Counted) -> "_Ordered":
        ordered = part.sorted()
        keys = _keys(ordered.values)
        is_edge = np.ones(keys.size + 1, bool)
        is_edge[1:-1] = keys[1:] != keys[:-1]
        edges, counts = np.flatnonzero(is_edge), ordered.counts
        before = edges if counts is None else np.append(0, counts.cumsum())[edges]
        return cls(keys[edges[:-1]], before)

    def below(self, trials: NDArray[np.uint64]) -> Floats:
        """Return the number of its rows, and of its distinct values, below each trial."""
        places = self.keys.searchsorted(trials)
        return np.array([self.before[places], places], np.float64)

    def within(self, lows: NDArray[np.uint64], highs: NDArray[np.uint64]) -> tuple[Any, Any, Any]:
        """Return its keys from each low up to its high, their rows, and the rows below each low."""
        starts, stops = self.keys.searchsorted([lows, highs])
        places = np.concatenate(list(map(np.arange, starts, stops)))
        return self.keys[places], np.diff(self.before)[places], self.before[starts]


def _keys(values: Floats) -> NDArray[np.uint64]:
    """Return integers in the values' order: their bits, with the negative ones reversed."""
    bits = (values + 0.0).view(np.uint64)
    return np.where(bits & _SIGN, ~bits, bits | _SIGN)


class _Outline(NamedTuple):
    """A part's range, rows and number of values, with the part itself if those are few."""

    low: float
    high: float
    rows: Any
    size: int
    whole: Counted | None

    @classmethod
    def of(cls, part: Counted, most: int) -> "_Outline":
        size = part.values.size
        return cls(*part.extent(), part.rows(), size, part if size <= most else None)


@dataclass(frozen=True)
class Numbers:
    parts: Parts[Counted]

    @cached_property
    def _outlines(self) -> list[_Outline]:
        return self.parts.collect(_Outline.of, _MOST_SENT // len(self.parts))

    @property
    def span(self) -> tuple[float, float]:
        return min(x.low for x in self._outlines), max(x.high for x in self._outlines)

    @property
    def rows(self) -> Any:
        return sum(x.rows for x in self._outlines)

    def between(self, low: float, high: float) -> "Numbers":
        return Numbers(self.parts.map(Counted.between, low, high))

    def distinct(self) -> Floats:
        found = self.parts.collect(Counted.distinct)
        return found[0] if len(found) == 1 else np.unique(np.concatenate(found))

    def _ranked(self, ranks: NDArray[Any]) -> Floats:
        if len(self.parts) == 1:
            return self.parts.collect(_at_ranks, ranks, self.span)[0]
        if len(whole := [x.whole for x in self._outlines if x.whole]) < len(self.parts):
            return self._narrowed(ranks)
        counts = [np.ones(x.values.size, int) if x.counts is None else x.counts for x in whole]
        joined = Counted(np.concatenate([x.values for x in whole]), np.concatenate(counts))
        return _at_ranks(joined, ranks, self.span)

    def _narrowed(self, ranks: NDArray[Any]) -> Floats:
        """Narrow each rank's range by counts alone, until its values are few enough to send."""
        parts, ends = self.parts.map(_Ordered.of), _keys(np.array(self.span))
        lows, highs, own = (
            ends[:1],
            ends[1:] + 1,
            np.zeros(ranks.size, np.intp),
        )  # each rank's range
        size = float(sum(x.size for x in self._outlines))
        while size > _MOST_SENT and (highs - lows).max() > 1:
            cuts, widths = max(_TRIALS // lows.size, 16), (highs - lows)[:, None]
            steps = np.arange(cuts + 1, dtype=np.uint64) * (widths // cuts + 1)
            trials = lows[:, None] + np.minimum(steps, widths)
            rows, sizes = parts.total(_Ordered.below, trials)
            cut = (rows[own, 1:-1] <= ranks[:, None]).sum(axis=1)
            (old, cut), own = np.unique([own, cut], axis=1, return_inverse=True)
            lows, highs, own = trials[old, cut], trials[old, cut + 1], own.ravel()
            size = (sizes[old, cut + 1] - sizes[old, cut]).sum()
        keys, counts, below = zip(*parts.collect(_Ordered.within, lows, highs), strict=True)
        left = ranks - np.sum(below, axis=0)[own]
        order = np.argsort(near := np.concatenate(keys))
        near, before = near[order], np.append(0, np.concatenate(counts)[order].cumsum())
        starts, stops = near.searchsorted([lows, highs])[:, own]
        places = before.searchsorted(left + before[starts], "right") - 1
        found = near[places.clip(starts, stops - 1)]
        return np.asarray(np.where(found & _SIGN, found & ~_SIGN, ~found)).view(np.float64)

    def at_shares(self, shares: Floats) -> Floats:
        """Return the least values that, with all below them, hold these shares of the weight."""
        return self._ranked(self.rows * shares * (1 - 1e-11))

    def quantiles(self, probabilities: Floats) -> Floats:
        """Return the quantiles with linear interpolation, which is R's and NumPy's default."""
        if not probabilities.size:
            return probabilities
        position = (self.rows - 1) * probabilities
        ranks = np.concatenate([np.floor(position), np.ceil(position)]).astype(np.int64)
        low, high = self._ranked(ranks).reshape(2, -1)
        return np.asarray(low + (high - low) * (position % 1))
