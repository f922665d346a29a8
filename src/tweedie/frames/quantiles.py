"""Exact summaries of a numeric variable, whether its rows are in one part or in many."""

import numpy as np
from numpy.typing import NDArray

from tweedie.frames.parts import Parts
from tweedie_core.arrays import Floats

_SIGN = np.uint64(1 << 63)


def _extent(values: Floats) -> tuple[float, float]:
    return float(values.min(initial=np.inf)), float(values.max(initial=-np.inf))


def extent(parts: Parts[Floats]) -> tuple[float, float]:
    lows, highs = zip(*parts.collect(_extent), strict=True)
    return min(lows), max(highs)


def _sorted_keys(values: Floats) -> NDArray[np.uint64]:
    """Return integers in the order of the values: their bits, with the negative ones reversed."""
    bits = np.sort(values + 0.0).view(np.uint64)
    return np.where(bits & _SIGN, ~bits, bits | _SIGN)


def _ranked(parts: Parts[Floats], ranks: NDArray[np.int64]) -> Floats:
    """Find the values of these ranks a byte at a time, so that only counts leave the parts."""
    keys, found = parts.map(_sorted_keys), np.zeros(ranks.size, np.uint64)
    for shift in range(56, -8, -8):
        trials = found[:, None] | np.arange(256, dtype=np.uint64) << np.uint64(shift)
        below = keys.total(np.searchsorted, trials)
        found = trials[np.arange(ranks.size), (below <= ranks[:, None]).sum(axis=1) - 1]
    return np.where(found & _SIGN, found & ~_SIGN, ~found).view(np.float64)


def quantiles(parts: Parts[Floats], probabilities: Floats) -> Floats:
    """Return the quantiles with linear interpolation, which is R's and NumPy's default."""
    if len(parts) == 1 or not probabilities.size:
        return np.asarray(
            parts.collect(np.quantile, probabilities)[0] if probabilities.size else []
        )
    position = (parts.total(len) - 1) * probabilities
    ranks = np.concatenate([np.floor(position), np.ceil(position)]).astype(np.int64)
    low, high = _ranked(parts, ranks).reshape(2, -1)
    return np.asarray(low + (high - low) * (position % 1))


def distinct(parts: Parts[Floats]) -> Floats:
    return np.unique(np.concatenate(parts.collect(np.unique)))
