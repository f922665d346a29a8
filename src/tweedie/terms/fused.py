"""`fuse`: values or ordered levels, of which the lasso merges neighbours."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from tweedie.errors import DataError
from tweedie.frames.columns import Coded, Column, Level, factorise, with_missing_as
from tweedie.frames.levels import Lookup
from tweedie.frames.numbers import Numbers
from tweedie.terms.bands import Bands
from tweedie.terms.kind import MISSING
from tweedie.terms.prior import Prior
from tweedie_core.arrays import Floats


def _joined(first: Level, last: Level, is_numeric: bool) -> Level:
    """Return the name of a run of levels."""
    if first == last:
        return first
    if is_numeric:
        return f"{str(first).partition(',')[0]},{str(last).partition(',')[2]}"
    return f"{first} to {last}"


class Fusion(Prior):
    rank, models, is_fused = 4, "tw.lasso", True

    def check(self, name: str, kinds: Sequence[Any]) -> None:
        if len(kinds) > 1:
            raise DataError("fuse() cannot be part of an interaction.")

    def table(self, rows: Any, knots: Floats, credibility: Floats, sd: float) -> Any:
        """Neighbours of one effect become one band."""
        differs = np.abs(np.diff(rows["effect"], prepend=np.inf)) > 1e-11
        starts = np.flatnonzero(differs | (rows["level"] == MISSING))
        levels = rows["level"].tolist()
        ends = pairwise([*starts, len(levels)])
        names = [_joined(levels[a], levels[b - 1], bool(knots.size)) for a, b in ends]
        exposure = np.add.reduceat(rows["exposure"].to_numpy(), starts)
        return rows.iloc[starts].assign(level=pd.array(names, object), exposure=exposure)


class Fused(Bands):
    """Numbers start in at most k bands, each from a value up to the next."""

    name, arguments, reads_levels, prior = (
        "fuse",
        ("k", "order", "monotone", "missing"),
        True,
        Fusion(),
    )
    closed_right = False

    def learn(self, numbers: Numbers) -> Floats:
        most = self.count("k", 2, 100)
        values = numbers.distinct()
        if values.size <= most:
            return values[1:]
        cuts = values[values.searchsorted(numbers.quantiles(np.arange(1, most) / most))]
        rounded = np.unique([float(f"{cut:.{3 + (np.ptp(cuts) < abs(cut)) * 3}g}") for cut in cuts])
        return np.asarray(rounded[(rounded > values[0]) & (rounded <= values[-1])])

    def levels(self, knots: Floats, values: Column) -> Coded:
        if knots.size:
            return super().levels(knots, values)
        column = self._in_order(factorise(values))
        return with_missing_as(MISSING, column) if self.keeps_missing else column

    def _in_order(self, column: Coded) -> Coded:
        if (order := self.options.get("order")) is None:
            return column
        if not isinstance(order, list) or len(set(map(str, order))) < len(order):
            raise DataError(f"order in {self.label} must list each level once.")
        find = Lookup(self.label, order, list(range(len(order))))
        places = np.array([*map(find, column.levels), -1], np.int32)
        codes = places[column.codes]
        if (lost := column.codes[(codes < 0) & (column.codes >= 0)]).size:
            raise DataError(f"order in {self.label} lacks {column.levels[lost[0]]!r}.")
        return Coded(codes, order, True)
