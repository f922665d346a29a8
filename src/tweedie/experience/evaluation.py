"""How well a model's rates match outcomes, usually on rows that it has not seen."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

import tweedie_core as core
from tweedie.design.sample import Sample
from tweedie.errors import DataError, check_count, counted, warn
from tweedie.experience.groups import band_starts, read_variable, sums_by, sums_in_order
from tweedie.experience.premiums import PremiumComparison, compare_premiums
from tweedie.frames.columns import Column
from tweedie.frames.table import Table
from tweedie_core.arrays import Floats


def unit_deviances(sample: Sample, mean: Floats, p: float) -> Floats:
    rate, impossible = sample.total / sample.weight, (mean == 0) & (p != 0)
    units = core.unit_deviance(rate, mean + impossible, p, threads=sample.threads)
    units[impossible] = np.where(rate[impossible] == 0, 0, np.inf)
    return units


def check_deviance_exists(sample: Sample, mean: Floats, p: float) -> None:
    if p and (
        min(sample.total.min(initial=0), mean.min(initial=0)) < 0
        or (p >= 2 and not sample.total.all())
    ):
        raise DataError(
            f"The deviance at p = {p:g} does not exist for these rows, some of which are zero or "
            "negative. Give a lower p=."
        )


def with_rates(table: Any) -> Any:
    return table[table["exposure"] > 0].assign(
        actual_rate=lambda t: t["actual"] / t["exposure"],
        expected_rate=lambda t: t["expected"] / t["exposure"],
        ratio=lambda t: t["actual"] / t["expected"],
    )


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
    _sample: Sample = field(repr=False)
    _rate: Floats = field(repr=False)
    _data: Any = field(repr=False)  # the frame of the sample's rows and of any others, if known
    _is_in_sample: bool = field(default=False, repr=False)

    def _frame(self) -> Any:
        if self._data is None:
            raise DataError("This model no longer has the frame of its rows. Pass the data.")
        return self._data

    @property
    def _kept(self) -> Any:
        return slice(None) if self._sample.kept is None else self._sample.kept

    def _column(self, text: str) -> Column:
        known = self._sample.values | self._sample.raw
        if self._data is None and text in known:
            return known[text]
        return read_variable(Table(self._frame()), text, self._kept, self._sample.weight)

    @cached_property
    def loglik(self) -> float:
        """The log-likelihood of these rows, at the fitted parameters."""
        return self._loglik()

    @property
    def actual(self) -> float:
        """The total amount."""
        return float(self._sample.total.sum())

    @property
    def expected(self) -> float:
        """The total that the model expects."""
        return float(self._sample.weight @ self._rate)

    @property
    def _amounts(self) -> dict[str, Floats]:
        return {"actual": self._sample.total, "expected": self._sample.weight * self._rate}

    @cached_property
    def _by_rate(self) -> Floats:
        """The exposure, the actual amount and the expected one at each rate, in order."""
        sample = self._sample
        rates, (exposure, actual) = sums_in_order(self._rate, sample.weight, sample.total)
        return np.array([exposure, actual, exposure * rates])

    def by(self, column: str | list[str], bins: int = 20) -> Any:
        """Return actual against expected for each level of a column, or each cell of two.

        A numeric column with more than `bins` values is cut into that many bands of about equal
        exposure. An expression or a factor such as ``"cut(age, [25, 60])"`` will do too.
        """
        return with_rates(sums_by(column, self._column, bins, self._sample.weight, self._amounts))

    def against(
        self, current: Any, *, total: bool | None = None, unseen: str = "raise"
    ) -> PremiumComparison:
        """Compare the model with the current premiums: which follows the claims, and who moves.

        Parameters
        ----------
        current : str, array, tariff or model
            A column of premiums, or anything with `predict`.
        total : bool, optional
            Whether a column, or a model without an exposure, gives each row's earned premium or
            else its rate. By default that is told from whether it grows with the exposure.
        unseen : {"raise", "base"}
            For the current tariff or model.
        """
        return compare_premiums(
            self._sample,
            self._rate,
            self._column,
            self._frame,
            current,
            total,
            unseen,
            self._is_in_sample,
        )

    def lift(self, bins: int = 10) -> Any:
        """Return actual against expected in groups of equal exposure, from the lowest rate up."""
        sums = self._by_rate
        starts = band_starts(sums[0], check_count("bins", bins, 1, 100_000))
        index = pd.RangeIndex(1, starts.size + 1, name="group")
        sums = np.add.reduceat(sums, starts, axis=1).T
        return with_rates(pd.DataFrame(sums, index, ["exposure", "actual", "expected"]))

    def lorenz(self) -> Any:
        """Return the cumulative shares of exposure and of claims, from the lowest rate up."""
        return pd.DataFrame(self._shares().T, columns=["exposure", "actual"], copy=False)

    def _shares(self) -> Floats:
        if not self.actual > 0:
            raise DataError(
                "These rows have no claims, so they have no Lorenz curve or Gini index."
            )
        running = np.zeros((2, self._by_rate.shape[1] + 1))
        self._by_rate[:2].cumsum(axis=1, out=running[:, 1:])
        running /= running[:, -1:].copy()
        return running

    @cached_property
    def gini(self) -> float:
        """Twice the area between the Lorenz curve and the diagonal. A flat rate scores 0."""
        exposure, actual = self._shares()
        return float(1 - np.diff(exposure) @ (actual[1:] + actual[:-1]))


def evaluate(
    sample: Sample,
    rates: Floats,
    p: float,
    loglik: Callable[[], float],
    data: Any,
    is_in_sample: bool = False,
) -> Evaluation:
    units = unit_deviances(sample, rates, p)
    if lost := int(np.count_nonzero(np.isinf(units))):
        warn(
            f"The deviance is infinite: claims in {counted(lost, 'row')} that the model rates at 0."
        )
    return Evaluation(
        rates.size, float(sample.weight @ units), p, loglik, sample, rates, data, is_in_sample
    )


def rows_used(evaluation: Evaluation) -> Any:
    """Return the positions in its frame of an evaluation's rows, as an index or a slice."""
    return evaluation._kept


def with_errors(evaluation: Evaluation) -> Callable[[str], Any]:
    """Return a function like `by`, whose tables also have a `stderr`: that of a level's ratio, at
    the pooled scale or by its own residuals."""
    weight, parts = evaluation._sample.weight, evaluation._amounts
    squares = (parts["actual"] - parts["expected"]) ** 2
    shape = weight * np.abs(evaluation._rate) ** evaluation.p
    parts |= {"own": squares, "pooled": shape * squares.sum() / shape.sum()}

    def by(name: str) -> Any:
        table = with_rates(sums_by(name, evaluation._column, 20, weight, parts))
        return table.assign(
            stderr=np.fmax(table["own"], table["pooled"]) ** 0.5 / table["expected"]
        )

    return by
