"""How well a model's rates match outcomes, usually on rows that it has not seen."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from tweedie.design.encoders import natural_order
from tweedie.errors import DataError, check_count
from tweedie.frames.columns import Coded, Column, factorise
from tweedie_core.arrays import Floats


def _table(sums: Floats, index: Any) -> Any:
    table = pd.DataFrame(sums.T, index, ["exposure", "actual", "expected"])
    return table[table["exposure"] > 0].assign(
        actual_rate=lambda t: t["actual"] / t["exposure"],
        expected_rate=lambda t: t["expected"] / t["exposure"],
        ratio=lambda t: t["actual"] / t["expected"],
    )


def _band_starts(exposure: Floats, bins: int) -> Any:
    """Cut ordered values into bands of about equal exposure, and return where each starts."""
    share = exposure / exposure.sum()
    band = np.minimum((np.cumsum(share) - share / 2) * bins, bins - 1).astype(int)
    return np.flatnonzero(np.diff(band, prepend=-1))


@dataclass(frozen=True, eq=False)
class Evaluation:
    """A model's performance on some rows.

    Attributes
    ----------
    rows : int
    deviance : float
        It is infinite if a claim falls where the rate is 0.
    p : float
        The power of the deviance. Deviances at different powers cannot be compared.
    """

    rows: int
    deviance: float
    p: float
    _loglik: Callable[[], float] = field(repr=False)
    _total: Floats = field(repr=False)
    _weight: Floats = field(repr=False)
    _rate: Floats = field(repr=False)
    _column: Callable[[str], Column] = field(repr=False)

    @cached_property
    def loglik(self) -> float:
        """The log-likelihood of these rows, at the fitted parameters."""
        return self._loglik()

    @property
    def actual(self) -> float:
        """The total amount."""
        return float(self._total.sum())

    @property
    def expected(self) -> float:
        """The total that the model expects."""
        return float(self._weight @ self._rate)

    @cached_property
    def _by_rate(self) -> tuple[Floats, Floats]:
        """The distinct rates in order, and the sums at each."""
        return self._ranked(self._rate)

    def _sums(self, codes: Any, size: int) -> Floats:
        """Return the exposure, the actual amount and the expected one for each code."""
        amounts = self._weight, self._total, self._weight * self._rate
        return np.array([np.bincount(codes, x, size) for x in amounts])

    def _ranked(self, values: Floats) -> tuple[Floats, Floats]:
        distinct, codes = np.unique(values, return_inverse=True)
        return distinct, self._sums(codes, distinct.size)

    def by(self, column: str, bins: int = 20) -> Any:
        """Return actual against expected for each level of a column.

        A numeric column with more than `bins` values is cut into that many bands of about equal
        exposure.
        """
        values, bins = self._column(column), check_count("bins", bins, 1, 100_000)
        if not isinstance(values, Coded) and pd.unique(values).size > bins:
            known = ~np.isnan(values)
            distinct, sums = self._ranked(np.where(known, values, values[known].max()))
            starts = _band_starts(sums[0], bins)
            codes = distinct[starts].searchsorted(values, "right") - 1
            edges = zip(distinct[starts], distinct[np.append(starts[1:], 0) - 1], strict=True)
            labels = [f"{low:.6g} to {high:.6g}" for low, high in edges]
            values = Coded(np.where(known, codes, -1), list(labels), True)
        coded = factorise(values)
        index = pd.Index([*coded.levels, "(missing)"], dtype=object, name=column)
        codes = np.where(coded.codes < 0, len(coded.levels), coded.codes)
        table = _table(self._sums(codes, len(index)), index)
        return table if coded.ordered else table.loc[sorted(table.index, key=natural_order)]

    def lift(self, bins: int = 10) -> Any:
        """Return actual against expected in groups of equal exposure, from the lowest rate up."""
        sums = self._by_rate[1]
        starts = _band_starts(sums[0], check_count("bins", bins, 1, 100_000))
        index = pd.RangeIndex(1, starts.size + 1, name="group")
        return _table(np.add.reduceat(sums, starts, axis=1), index)

    def lorenz(self) -> Any:
        """Return the cumulative shares of exposure and of claims, from the lowest rate up."""
        if not self.actual > 0:
            raise DataError(
                "These rows have no claims, so they have no Lorenz curve or Gini index."
            )
        running = np.pad(self._by_rate[1][:2], ((0, 0), (1, 0))).cumsum(axis=1)
        return pd.DataFrame((running / running[:, -1:]).T, columns=["exposure", "actual"])

    @cached_property
    def gini(self) -> float:
        """Twice the area between the Lorenz curve and the diagonal. A flat rate scores 0."""
        exposure, actual = self.lorenz().to_numpy().T
        return float(1 - np.diff(exposure) @ (actual[1:] + actual[:-1]))
