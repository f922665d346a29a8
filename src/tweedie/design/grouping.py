"""From the columns that name clusters and periods to clusters of rows."""

from dataclasses import dataclass
from math import gcd
from operator import getitem
from typing import Any

import numpy as np
import pandas as pd

from tweedie import limits
from tweedie.design.encoders import natural_order
from tweedie.design.sample import Sample
from tweedie.errors import DataError, counted, first_few
from tweedie.frames.columns import Coded, Column, Level, LongNumbers, factorise
from tweedie.frames.levels import level_key
from tweedie.frames.parts import Parts
from tweedie.frames.periods import Axis, axes_of
from tweedie_core.clusters import Clusters, Integers

TIME = "time"


def group_keys(groups: Any) -> dict[str, Any]:
    """Return the keys to read for `groups`: a column, a list of columns, or a value per row."""
    several = isinstance(groups, list | tuple) and all(isinstance(name, str) for name in groups)
    if groups is None or (several and not groups):
        raise DataError("groups= must name the column, or columns, that identify a cluster.")
    names = groups if several else [groups]
    return {"groups" + (f"[{k}]" if k else ""): name for k, name in enumerate(names)}


def group_columns(sample: Sample) -> list[Column]:
    return [column for name, column in sample.keys.items() if name != TIME]


def has_groups(samples: Parts[Sample]) -> bool:
    return any(samples.collect(_has_groups))


def _has_groups(sample: Sample) -> bool:
    return bool(group_columns(sample))


def _without_padding(column: Column) -> Column:
    if not isinstance(column, Coded):
        return column
    places, keys = pd.factorize(np.array(list(map(level_key, column.levels)), object))
    return column if len(keys) == len(column.levels) else Coded(places[column.codes], list(keys))


def _cluster_codes(sample: Sample) -> Any:
    """Return numbers that are equal exactly within a cluster."""
    first, *others = map(_without_padding, group_columns(sample))
    codes = first.codes if isinstance(first, Coded) else first
    for column in map(factorise, others):
        codes = pd.factorize(codes)[0].astype(np.int64) * len(column.levels) + column.codes
    return codes


def row_hashes(columns: list[Column]) -> Any:
    """Return a 64-bit hash of each row's key, which is the same in any part."""

    def hashed(column: Column) -> Any:
        if isinstance(column, LongNumbers):
            wrapped = [int(level) % 2**64 for level in column.levels]
            column = np.array(wrapped, np.uint64)[column.codes]
        if not isinstance(column, Coded):
            whole = column.dtype.kind != "f" or (column % 1 == 0).all()
            return pd.util.hash_array(column.astype(np.int64 if whole else np.float64))
        return pd.util.hash_array(np.array(list(map(level_key, column.levels)), object))[
            column.codes
        ]

    keys = pd.DataFrame(dict(enumerate(map(hashed, columns))))
    return pd.util.hash_pandas_object(keys, index=False).to_numpy()


def _cluster_hashes(sample: Sample) -> Any:
    return pd.unique(row_hashes(group_columns(sample)))


def _check_whole(samples: Parts[Sample]) -> None:
    hashes = np.concatenate(samples.collect(_cluster_hashes))
    repeated = np.unique(hashes[pd.Series(hashes).duplicated().to_numpy()])
    if repeated.size:
        raise DataError(
            f"{counted(repeated.size, 'cluster')} would span two partitions. Bring each cluster "
            "into one partition first, for example with data.shuffle(on=...)."
        )


def _times(sample: Sample) -> tuple[list[Level], list[Level] | None]:
    """Return the times that occur, and their categories if those have an order."""
    column = factorise(sample.keys[TIME])
    used = np.flatnonzero(np.bincount(column.codes, minlength=len(column.levels)))
    return [column.levels[k] for k in used], column.levels if column.ordered else None


@dataclass(frozen=True)
class Calendar:
    """The times that occur, in order, and the number of the period of each."""

    times: list[Level]
    periods: list[int]

    @classmethod
    def of(cls, samples: Parts[Sample], ranked: bool) -> "Calendar":
        """Periods are read as a triangle's are, and a skipped one is a gap. Uneven dates count by
        rank, and other text by the order of its categories, or else of its spelling."""
        found = samples.collect(_times)
        times = sorted({time for used, _ in found for time in used}, key=natural_order)
        readings = [cls._on(axis, times, ranked) for axis in axes_of(times)] if times else []
        if readings:
            shortest = min(reading[0] for reading in readings)
            first, *others = (calendar for cost, calendar in readings if cost == shortest)
            if any(other.times != first.times for other in others):
                raise DataError(
                    f"time= can be read in two orders: {first_few(times)}. Write it as 2023-01-31."
                )
            return first
        categories = found[0][1]
        if categories and all(other == categories for _, other in found):
            place = {time: k for k, time in enumerate(categories)}
            times.sort(key=place.__getitem__)
            return cls(times, list(range(len(times))) if ranked else [place[t] for t in times])
        return cls(times, list(range(len(times))))

    @classmethod
    def _on(cls, axis: Axis, times: list[Level], ranked: bool) -> tuple[int, "Calendar"]:
        """Return the calendar of one reading, and how many periods it would span."""
        is_plain = axis.unit == "number" and not any(isinstance(time, str) for time in times)
        if is_plain and not ranked:
            if fractional := [t for t in times if not isinstance(t, int) or abs(t) > 2**62]:
                raise DataError(
                    f"time= must count whole periods, but holds {first_few(fractional)}."
                )
            steps = [int(time) - int(times[0]) for time in times]
            numbers = np.array(steps) // (gcd(*steps) or 1)
        else:
            is_even = axis.is_regular or axis.unit == "month" or axis.spelling == "serial"
            numbers = (axis if is_even and not ranked else axis.ranked()).numbers
        order = np.argsort(numbers, kind="stable")
        return int(axis.numbers.max()), cls([times[k] for k in order], numbers[order].tolist())

    def of_rows(self, column: Column) -> Integers:
        coded, known = factorise(column), dict(zip(self.times, self.periods, strict=True))
        return np.asarray(
            np.array([known.get(level, 0) for level in coded.levels], np.int64)[coded.codes]
        )


def _clusters(sample: Sample, calendar: Calendar | None, span: int) -> tuple[Sample, Clusters]:
    codes = _cluster_codes(sample)
    periods = None if calendar is None else calendar.of_rows(sample.keys[TIME])
    same = codes[1:] == codes[:-1]
    if (codes[1:] < codes[:-1]).any() or (
        periods is not None and (same & (periods[1:] <= periods[:-1])).any()
    ):
        codes = pd.factorize(codes)[0]
        key = (
            codes
            if periods is None
            else codes * codes.size + np.unique(periods).searchsorted(periods)
        )
        key = key.astype(np.min_scalar_type(key.max()))  # 16 bits or fewer get a radix sort
        order = np.argsort(key, kind="stable")
        same = np.diff(codes[order]) == 0
        periods = None if periods is None else periods[order]
        sample = sample.take(order)
    starts = np.flatnonzero(np.concatenate([[True], ~same, [True]])[: codes.size + 1])
    if periods is None:  # rows count as consecutive periods, in the order given
        periods = np.arange(codes.size) - np.repeat(starts[:-1], np.diff(starts))
    elif (twice := same & (np.diff(periods) == 0)).any():
        rows = 1 + np.flatnonzero(twice)
        rows = rows if sample.kept is None else sample.kept[rows]
        raise DataError(
            f"A cluster has the same time twice, in {counted(rows.size, 'row')} (positions "
            f"{first_few(np.sort(rows).tolist())}). Add up the rows of each cluster and period."
        )
    try:
        return sample, Clusters(starts.astype(np.int64), periods, span, sample.threads)
    except ValueError as error:
        raise DataError(f'For an unstructured correlation, {error}. Use "ar1".') from None


def find_clusters(
    samples: Parts[Sample], timed: bool = False, unstructured: bool = False
) -> tuple[Parts[Sample], Parts[Clusters], Calendar | None]:
    """Return the samples sorted by cluster and time, their clusters, and any calendar."""
    if len(samples) > 1:
        _check_whole(samples)
    calendar = Calendar.of(samples, unstructured) if timed else None
    span = 0
    if unstructured:
        if calendar is None:
            raise DataError("An unstructured correlation needs time=, to tell the periods apart.")
        span = calendar.periods[-1] + 1
        if span > limits.UNSTRUCTURED_PERIODS:
            raise DataError(
                f"An unstructured correlation takes at most {limits.UNSTRUCTURED_PERIODS} "
                "periods, not "
                f'{span:,}. Use "ar1" or "exchangeable".'
            )
    both = samples.map(_clusters, calendar, span)
    return both.map(getitem, 0), both.map(getitem, 1), calendar
