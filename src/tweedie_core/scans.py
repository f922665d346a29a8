"""What one column holds: its levels, its distinct values, and the values of given ranks."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tweedie_core._scans import (
    add_up,
    addresses,
    count_buckets,
    find_distinct,
    look_up,
    mark_levels,
    pick_buckets,
    search_edges,
)
from tweedie_core._texts import Texts
from tweedie_core.arrays import Floats

_MOST_DISTINCT, _MOST_OBJECTS = 2000, 4096
_BUCKETS = 4096


def levels_seen(codes: NDArray[Any], levels: int) -> NDArray[np.bool_]:
    """Return which of the levels occur, and in one more entry whether any code is negative."""
    seen = np.zeros(levels + 1, np.uint8)
    mark_levels(codes.view(f"u{codes.itemsize}"), seen)
    return seen.view(np.bool_)


def recoded(codes: NDArray[Any], table: NDArray[Any]) -> NDArray[Any]:
    """Return table[codes], for codes from -1 up."""
    out = np.empty(codes.size, table.dtype)
    codes = np.ascontiguousarray(codes, f"i{min(codes.itemsize, 4)}")
    look_up(table, codes.view(f"u{codes.itemsize}"), out)
    return out


def checksum(column: NDArray[Any]) -> float:
    """Return the sum of some floats, which is not finite if any of them is not."""
    return add_up(column if column.flags.aligned else column.copy())


def _distinct(column: NDArray[Any], room: int) -> tuple[NDArray[Any], ...] | None:
    """Return each row's code, and each value's first row and count, if they fit the room."""
    codes, (firsts, counts) = np.empty(column.size, np.uint16), np.zeros((2, room), np.int64)
    found = find_distinct(column.view(np.uint64), codes, firsts, counts)
    return (codes, firsts[:found], counts[:found]) if found > 0 else None


def identities(items: NDArray[np.object_]) -> tuple[NDArray[Any], NDArray[np.object_]] | None:
    """Return each item's code into the different objects, and those, unless they are too many."""
    where = np.empty(items.size, np.intp)
    addresses(np.ascontiguousarray(items), where)
    if (found := _distinct(where.astype(np.int64, copy=False), _MOST_OBJECTS)) is None:
        return None
    return found[0], items[found[1]]


def text_codes(chunks: Sequence[Any]) -> tuple[NDArray[np.int16], list[str]] | None:
    """Return each row's code, or -1 for a null, and the texts in the order that they turn up. The
    chunks are Arrow's arrays of strings. Returns None if too many texts differ."""
    texts, codes, start = Texts(), np.empty(sum(map(len, chunks)), np.int16), 0
    for chunk in filter(len, chunks):
        (_, offsets, data), rows = chunk.buffers(), len(chunk)
        kind = np.int64 if str(chunk.type) == "large_string" else np.int32
        offsets = np.frombuffer(offsets, kind, chunk.offset + rows + 1)[chunk.offset :]
        given = np.require(offsets, requirements="A"), np.frombuffer(data or b"", np.uint8)
        is_null = np.asarray(chunk.is_null()) if chunk.null_count else None
        if not texts.number(*given, is_null, codes[start : start + rows]):
            return None
        start += rows
    return codes, texts.found()


class Tally(NamedTuple):
    """A column with few distinct values: each row's code into them, and how often each occurs."""

    codes: NDArray[np.uint16]
    values: Floats
    counts: NDArray[np.int64]


def tally(column: NDArray[Any]) -> Tally | None:
    """Return the tally of some numbers, unless too many of them differ for it to pay."""
    if column.dtype not in (np.int64, np.float64) or not (
        column.flags.aligned and column.flags.c_contiguous
    ):
        column = column.astype(np.float64)
    if (found := _distinct(column, min(_MOST_DISTINCT, column.size // 8))) is None:
        return None
    codes, firsts, counts = found
    return Tally(codes, column[firsts].astype(np.float64), counts)


def at_ranks(values: Floats, ranks: NDArray[np.int64], low: float, high: float) -> Floats:
    """Return np.sort(values)[ranks], sorting only the values near those. They lie from `low` to
    `high`."""
    if values.size < 4 * _BUCKETS or not 1e-300 < high - low < np.inf:
        return np.sort(values)[ranks]
    scale, counts = _BUCKETS / (high - low), np.zeros(_BUCKETS, np.int64)
    count_buckets(values, low, scale, counts)
    buckets, wanted = counts.cumsum().searchsorted(ranks, "right"), np.zeros(_BUCKETS, np.uint8)
    wanted[buckets] = 1
    near = np.empty(counts @ wanted)
    pick_buckets(values, low, scale, wanted, near)
    return np.asarray(np.sort(near)[ranks - (counts * (1 - wanted)).cumsum()[buckets]])


def bands_of(
    edges: NDArray[Any], values: NDArray[Any], holds_upper: bool = False
) -> NDArray[np.intp]:
    """Return each value's band, from 0 below the first of the rising edges. NaN is in the last."""
    if values.dtype.kind == "i" and values.size > 1000:
        low, high = int(values.min()), int(values.max())
        if 8 * (high - low) < values.size and high < 2**53:  # then each value is sought once
            own = bands_of(edges, np.arange(low, high + 1).astype(np.float64), holds_upper)
            return np.asarray(own.take(np.subtract(values, low, dtype=np.intp)))
    out = np.empty(values.size, np.intp)
    edges, values = (np.require(x, np.float64, ["C", "A"]) for x in (edges, values))
    search_edges(edges, values, not holds_upper, out)
    return out
