"""The numbers that a tariff was made for, and the policies that lie outside them."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from tweedie.errors import counted, first_few, warn
from tweedie.frames.numbers import plausible
from tweedie.tariff.tables import Key
from tweedie_core.arrays import Floats


class Range(NamedTuple):
    """That of the model's data. If `is_whole`, the rows hold the model at whole numbers only, and
    if `is_listed` at the values where they start."""

    low: float
    high: float
    is_whole: bool
    is_listed: bool = False


def _widened(key: Key) -> dict[float, float]:
    assert key.limits is not None
    limits = key.limits[np.abs(key.limits) < 2**23]
    return {
        float(single): limit
        for limit, single in zip(limits.tolist(), limits.astype(np.float32), strict=True)
        if float(str(single)) == limit != float(single)
        and (float(single) > limit) == key.holds_upper
    }


class Usual(NamedTuple):
    """The values of a number that raise no doubt. An open band rates any, even in other units."""

    name: str
    low: float
    high: float
    widened: dict[float, float]  # doubles that single precision has put across a limit, with it
    fitted: tuple[float, float] | None = None
    is_whole: bool = False
    listed: Floats | None = None

    @classmethod
    def of(cls, keys: list[Key], ranges: list[Range]) -> "Usual":
        """`keys` are all that band the number."""
        every = [key.limits for key in keys if key.limits is not None]
        limits = np.unique(np.concatenate(every))
        inner, name = limits[np.isfinite(limits)], keys[0].name
        is_open = all(np.isinf(x[0]) for x in every), all(np.isinf(x[-1]) for x in every)
        widened = {x: limit for key in keys for x, limit in _widened(key).items()}
        if not ranges:
            is_positive = is_open[0] and inner.size and inner[0] > 0
            return cls(name, 0 if is_positive else -np.inf, np.inf, widened)
        fitted = min(x.low for x in ranges), max(x.high for x in ranges)
        low, high = plausible(fitted)
        if fitted[0] >= 0:  # as an age or a price is
            low = max(low, 1e-300 if fitted[0] >= 1 else 0)
        return cls(
            name,
            float(inner.min(initial=low)) if is_open[0] else -np.inf,
            float(inner.max(initial=high)) if is_open[1] else np.inf,
            widened,
            fitted,
            any(x.is_whole for x in ranges) and not (inner % 1).any(),
            np.union1d(inner, fitted) if any(x.is_listed for x in ranges) else None,
        )

    def doubt(self, values: Floats, is_single: bool = False) -> None:
        if (far := values[(values < self.low) | (values > self.high)]).size:
            rows = counted(far.size, "row")
            warn(
                f"{self.name} was fitted from {self.fitted[0]:g} to {self.fitted[1]:g}. The end of "
                f"its table rates {rows} far outside that range: {_some(far)}."
                if self.fitted
                else f"The first band of {self.name} rates {rows} below 0: {_some(far)}."
            )
        if self.is_whole and (between := values[values > np.floor(values)]).size:
            warn(
                f"The table of {self.name} is for whole numbers, so it rounds down "
                f"{counted(between.size, 'row')}: {_some(between)}."
            )
        elif (between := self.unlisted(values, is_single)).size:
            some = _some(between, "g" if is_single else "")  # 0.56999999 is not 0.57
            warn(
                f"The table of {self.name} is for the values that the model's data had, so it "
                f"rounds down {counted(between.size, 'row')}: {some}."
            )
        elif self.widened and not is_single:
            across = values[pd.Index(values).isin(list(self.widened))]
            for x in across[:1].tolist():
                warn(
                    f"{self.name} is rated on the far side of a band's limit in "
                    f"{counted(across.size, 'row')}: {x!r} looks like the limit "
                    f"{self.widened[x]!r} in single precision. Round it, or keep it as float32."
                )

    def unlisted(self, values: Floats, is_single: bool = False) -> Floats:
        """Only in single precision does a value just short of a row's start belong to that row."""
        if self.listed is None or self.fitted is None:
            return values[:0]
        inside = values[(values > self.fitted[0]) & (values < self.fitted[1])]
        reached = inside + 1e-6 * np.abs(inside) if is_single else inside
        below = self.listed[self.listed.searchsorted(reached, "right") - 1]
        return np.asarray(inside[~np.isclose(inside, below, 1e-6, 0)])


def _some(values: Floats, form: str = "g") -> str:
    return first_few([f"{x:{form}}" for x in np.unique(values[:1000])], 3)
