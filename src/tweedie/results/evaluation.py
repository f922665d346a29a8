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


@dataclass(frozen=True, eq=False)
class Evaluation:
    """A model's performance on some rows.

    Attributes
    ----------
    rows : int
    deviance : float
        At the model's power. It is infinite if a claim falls where the rate is 0.
    """

    rows: int
    deviance: float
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

    def _table(self, codes: Any, index: Any) -> Any:
        amounts = {
            "exposure": self._weight,
            "actual": self._total,
            "expected": self._weight * self._rate,
        }
        table = pd.DataFrame(
            {k: np.bincount(codes, x, len(index)) for k, x in amounts.items()}, index
        )
        return table[table["exposure"] > 0].assign(
            actual_rate=lambda t: t["actual"] / t["exposure"],
            expected_rate=lambda t: t["expected"] / t["exposure"],
            ratio=lambda t: t["actual"] / t["expected"],
        )

    def _bins(self, values: Floats, bins: int) -> tuple[Any, Floats]:
        """Cut values into groups of about equal exposure. Equal values stay together."""
        distinct, codes = np.unique(values, return_inverse=True)
        share = np.bincount(codes, self._weight) / self._weight.sum()
        group = np.minimum((np.cumsum(share) - share / 2) * bins, bins - 1).astype(int)
        _, first, group = np.unique(group, return_index=True, return_inverse=True)
        last = np.append(first[1:], distinct.size) - 1
        return group[codes], np.column_stack([distinct[first], distinct[last]])

    def by(self, column: str, bins: int = 20) -> Any:
        """Return actual against expected for each level of a column.

        A numeric column with more than `bins` values is cut into that many bands of about equal
        exposure.
        """
        values, bins = self._column(column), check_count("bins", bins, 1, 100_000)
        if not isinstance(values, Coded) and pd.unique(values).size > bins:
            known = ~np.isnan(values)
            codes, edges = self._bins(np.where(known, values, values[known].max()), bins)
            labels = [f"{low:.6g} to {high:.6g}" for low, high in edges]
            values = Coded(np.where(known, codes, -1), list(labels), True)
        coded = factorise(values)
        index = pd.Index([*coded.levels, "(missing)"], dtype=object, name=column)
        table = self._table(np.where(coded.codes < 0, len(coded.levels), coded.codes), index)
        return table if coded.ordered else table.loc[sorted(table.index, key=natural_order)]

    def lift(self, bins: int = 10) -> Any:
        """Return actual against expected in groups of equal exposure, from the lowest rate up."""
        codes, edges = self._bins(self._rate, check_count("bins", bins, 1, 100_000))
        return self._table(codes, pd.RangeIndex(1, len(edges) + 1, name="group"))

    def lorenz(self) -> Any:
        """Return the cumulative shares of exposure and of claims, from the lowest rate up."""
        if not self.actual > 0:
            raise DataError(
                "These rows have no claims, so they have no Lorenz curve or Gini index."
            )
        codes = np.unique(self._rate, return_inverse=True)[1]
        shares = {"exposure": self._weight, "actual": self._total}
        return pd.DataFrame(
            {k: np.append(0, np.cumsum(np.bincount(codes, x))) / x.sum() for k, x in shares.items()}
        )

    @cached_property
    def gini(self) -> float:
        """Twice the area between the Lorenz curve and the diagonal. A flat rate scores 0."""
        exposure, actual = self.lorenz().to_numpy().T
        return float(1 - np.diff(exposure) @ (actual[1:] + actual[:-1]))
