"""The numbers that a tariff was made for, and the policies that lie outside them."""

from typing import NamedTuple

import numpy as np

from tweedie.errors import counted, first_few, warn
from tweedie.frames.numbers import plausible
from tweedie.tariff.tables import Key
from tweedie_core.arrays import Floats


class Range(NamedTuple):
    """That of the model's data. If `is_whole`, the rows hold the model at whole numbers only."""

    low: float
    high: float
    is_whole: bool

    def doubt(self, key: Key, values: Floats) -> None:
        """An open band rates any number, even one in other units."""
        limits, (low, high) = key.limits, plausible((self.low, self.high))
        assert limits is not None
        inner = limits[np.isfinite(limits)]
        low = inner.min(initial=low) if np.isinf(limits[0]) else -np.inf
        high = inner.max(initial=high) if np.isinf(limits[-1]) else np.inf
        if (far := values[(values < low) | (values > high)]).size:
            warn(
                f"{key.name} was fitted from {self.low:g} to {self.high:g}. The end of its table "
                f"rates {counted(far.size, 'row')} far outside that range: {_some(far)}."
            )
        is_whole = self.is_whole and not (inner % 1).any()
        if is_whole and (between := values[values > np.floor(values)]).size:
            warn(
                f"The table of {key.name} is for whole numbers, so it rounds down "
                f"{counted(between.size, 'row')}: {_some(between)}."
            )


def _some(values: Floats) -> str:
    return first_few([f"{x:g}" for x in np.unique(values[:1000])], 3)
