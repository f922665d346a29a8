"""Rows of totals and subtotals, which are known by their sums."""

import re
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from itertools import islice
from typing import Any

import numpy as np

from tweedie_core.arrays import Floats

TOTAL = re.compile(
    r"(grand |sub-?)?(totals?|sum|summe|summa|totaa?l[et]?|gesamt(summe|ergebnis)?|somme|suma)"
    r"( général| general| all)?[ :.]*",
    re.IGNORECASE,
)
_MOST_COLUMNS = 40
_MOST_LEVELS = 4  # of subtotals within subtotals


def _agrees(total: Any, sums: Any, rows: Any) -> np.ndarray:
    """The cells may have been rounded to cents after they were added."""
    rounding = 0.005 * (1 + np.sqrt(rows)) * ((total % 1 != 0) | (sums % 1 != 0))
    return np.asarray(
        np.abs(total - sums) <= np.minimum(rounding, 2e-3 * np.abs(sums)) + 1e-4 * np.abs(sums)
    )


def _digits(block: Floats, total: float) -> float:
    """Return how many digits of a sum would have had to agree by chance."""
    values = np.abs(block[np.isfinite(block) & (block != 0)])
    if values.size < 2 or not total:
        return 0.0
    if (values % 1).any() or values.max() > 2**53:
        cents = np.rint(np.minimum(values, 1e15) * 100).astype(np.int64)
        unit = max(np.gcd.reduce(cents), 1) / 100
    else:
        unit = np.gcd.reduce(values.astype(np.int64))
    return float(np.clip(np.log10(abs(total) / unit), 0, 4))


class _Search:
    def __init__(self, columns: Sequence[Floats], stands_out: Callable[[int], bool]) -> None:
        self.columns, self.stands_out = columns[:_MOST_COLUMNS], stands_out
        self.size = len(columns[0])
        self.largest = cache(lambda k: max(np.fmax.reduce(columns[k]), -np.fmin.reduce(columns[k])))

    def _evidence(self, row: int, rows: slice) -> tuple[float, list[int], bool]:
        """Return the digits in which a row is the sum of others, its columns that are, and
        whether all that it fills are."""
        digits, agreeing, wholly = 0.0, [], True
        for k, column in enumerate(self.columns):
            if np.isnan(total := column[row]):
                continue
            block = column[rows]
            plain = block.sum()
            if _agrees(total, np.nansum(block) if np.isnan(plain) else plain, block.size):
                digits += _digits(block, total)
                agreeing.append(k)
            else:
                wholly = False
        return digits, agreeing, wholly

    def _is_sure(self, digits: float, wholly: bool, row: int) -> bool:
        return digits >= 3.5 or (
            digits >= 0.6 and self.stands_out(row) and (wholly or digits >= 1.5)
        )

    def is_grand_total(self, row: int, rows: slice) -> bool:
        digits, _, wholly = self._evidence(row, rows)
        return self._is_sure(digits, wholly, row)

    def _candidates(self, start: int, keys: list[int], every: bool) -> Iterator[int]:
        """Yield the rows that are the sums of those from `start`, in all or any of some columns."""
        length, done, live = 256, start, list(keys)
        while live and (live == keys or not every):
            stop, hits = min(start + length, self.size), []
            for k in list(live):
                block = self.columns[k][start:stop]
                before = np.nancumsum(block)[:-1]
                if stop < self.size and np.abs(before).max() > 4 * self.largest(k):
                    live.remove(k)  # no later row can hold such a sum
                close = np.flatnonzero(np.abs(block[1:] - before) <= 3e-3 * np.abs(before))
                close = close[_agrees(block[1:][close], before[close], close + 1)]
                hits.append(close if every else close[before[close] != 0])
            found = np.bincount(np.concatenate(hits)) >= (len(keys) if every else 1)
            yield from (row for row in (start + 1 + np.flatnonzero(found)).tolist() if row >= done)
            if stop == self.size:
                return
            length, done = 16 * length, stop

    def _chain(self, first: int, keys: list[int]) -> list[int]:
        """Return the subtotals from `first` on, if they account for every row."""
        is_marked = self.stands_out(first)

        def closes_group(start: int, row: int) -> bool:
            if is_marked:
                return self.stands_out(row)
            return any(_digits(self.columns[k][start:row], self.columns[k][row]) for k in keys)

        found, blocks = [first], [slice(0, first)]
        sums = [np.array([np.nansum(self.columns[k][:first]) for k in keys])]
        while (start := found[-1] + 1) < self.size:
            own = np.array([self.columns[k][start] for k in keys])
            higher = np.cumsum(sums[::-1], axis=0)[1:]  # of the last two groups, the last three...
            if higher.size and own.any() and _agrees(own, higher, start).all(axis=1).any():
                found.append(start)
                continue
            following = next(
                filter(partial(closes_group, start), self._candidates(start, keys, True)), None
            )
            if following is None:
                return []
            found.append(following)
            blocks.append(slice(start, found[-1]))
            sums.append(np.array([np.nansum(self.columns[k][blocks[-1]]) for k in keys]))
        distinct = {tuple(own): block for own, block in zip(sums, blocks[:50], strict=False)}
        tested = [self._evidence(block.stop, block) for block in distinct.values()]
        digits, wholly = sum(each[0] for each in tested), all(each[2] for each in tested)
        return found if len(blocks) > 1 and self._is_sure(digits / 1.5, wholly, first) else []

    def subtotals(self) -> list[int]:
        """The last row must close a group, which most files show at once that it does not."""
        keys = [k for k, column in enumerate(self.columns) if self._closes(column)]
        for first in islice(self._candidates(0, keys, False), 5) if keys else []:
            own = [k for k in self._evidence(first, slice(0, first))[1] if k in keys]
            if own and (found := self._chain(first, own)):
                return found
        return []

    def _closes(self, column: Floats) -> bool:
        """Whether one of the last rows is the sum of some before it, or is zero."""
        for last in range(self.size - 1, max(self.size - 1 - _MOST_LEVELS, 0), -1):
            total, length = column[last], 256
            while np.isfinite(total):
                sums = np.nancumsum(column[max(last - length, 0) : last][::-1])
                if (np.abs(sums - total) <= 3e-3 * abs(total)).any():
                    return True
                if length >= last or np.abs(sums).max() > 4 * abs(total):
                    break
                length *= 16
        return False


def total_rows(columns: Sequence[Floats], stands_out: Callable[[int], bool]) -> list[int]:
    """Return the rows that hold sums of the others: below or above them, whole or by group.

    A short sum may agree by chance, so it counts only for a row that `stands_out`, by a blank or
    its label.
    """
    size = len(columns[0]) if columns else 0
    if size < 3:
        return []
    last = size - 1
    with np.errstate(all="ignore"):
        down = _Search(columns, stands_out)
        if found := down.subtotals():
            return found
        up = _Search([column[::-1] for column in columns], lambda row: stands_out(last - row))
        if found := up.subtotals():
            return sorted(last - row for row in found)
        for row in range(last, max(last - 3, 1), -1):  # a row of averages may follow it
            if (row == last or all(map(stands_out, range(row, size)))) and down.is_grand_total(
                row, slice(0, row)
            ):
                rest = [column[:row] for column in columns]
                return [*total_rows(rest, stands_out), *range(row, size)]
        return [0] if down.is_grand_total(0, slice(1, None)) else []
