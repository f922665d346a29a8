"""What a kind of term is asked for."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any, ClassVar

import numpy as np

from tweedie import limits
from tweedie.errors import DataError, check_choice, check_count, check_number
from tweedie.frames.columns import Coded, Column, Level, factorise
from tweedie.frames.numbers import Numbers
from tweedie.terms.prior import Prior
from tweedie_core.arrays import Floats
from tweedie_core.curves import Basis
from tweedie_core.scans import Tally

OTHER, MISSING = "(other)", "(missing)"


@dataclass(frozen=True)
class Kind:
    """A function in a formula, with its options. `label` names the call in messages.

    A fit fixes the term by one array of numbers, its `knots`, which is saved with the model.
    """

    name: ClassVar[str]
    arguments: ClassVar[tuple[str, ...]]  # those that follow the column, in order
    beside: ClassVar[tuple[str, ...]] = ()  # those among them that are further columns
    reads_numbers: ClassVar[bool] = True
    reads_levels: ClassVar[bool] = False  # whether, though it reads numbers, a factor will do
    most_columns: ClassVar[int] = 1  # above 1, the arguments are given by name
    holds: ClassVar[tuple[str, ...]] = ()  # the kinds that may stand in place of such a column
    prior: ClassVar[Prior] = Prior()

    by_exposure: ClassVar[bool] = False  # whether it learns from each value's exposure

    label: str
    options: dict[str, Any]

    def learn(self, numbers: Numbers) -> Floats:
        """Return the knots for the values that the model is fitted to."""
        raise NotImplementedError

    def fixed(self, numbers: Numbers) -> tuple[Floats, float | None]:
        """Return the knots, and the origin if they are even in the logarithm of the distance."""
        return self.learn(numbers), None

    def scale(self, knots: Floats, origin: float | None) -> Floats:
        """Return the knots on the scale where a penalty is measured."""
        return knots

    @property
    def penalty(self) -> float:
        """The weight of its penalty in units of exposure, or NaN if that is to be estimated."""
        if (given := self.options.get("penalty")) is None:
            return np.nan
        return check_number(f"penalty in {self.label}", given, "a positive number", 0, 1e100)

    @property
    def keeps_missing(self) -> bool:
        if (given := self.options.get("missing")) is not None:
            check_choice(f"missing in {self.label}", given, ("level",))
        return given is not None

    @property
    def direction(self) -> int:
        """1 or -1 if the effect is held rising or falling, else 0."""
        if (given := self.options.get("monotone")) is None:
            return 0
        check_choice(f"monotone in {self.label}", given, ("increasing", "decreasing"))
        return 1 if given == "increasing" else -1

    def count(self, option: str, least: int, default: int | None = None) -> int:
        value = self.options.get(option, default)
        return check_count(f"{option} in {self.label}", value, least, limits.BASIS_COLUMNS)

    def rising(self, option: str) -> Floats:
        values = self.options[option]
        if (
            not isinstance(values, list)
            or len(values) > limits.BASIS_COLUMNS
            or not all(isinstance(value, int | float) for value in values)
            or any(after <= before for before, after in pairwise(values))
        ):
            raise DataError(
                f"{option} in {self.label} must be a rising list of at most "
                f"{limits.BASIS_COLUMNS} numbers."
            )
        return np.array(values, np.float64)


class Factor(Kind):
    """A term with levels. This one makes each value a level."""

    name = "C"
    arguments: ClassVar[tuple[str, ...]] = ("base", "missing", "monotone")
    reads_numbers = False
    pools_unseen: ClassVar[bool] = False  # whether a new value joins the level OTHER

    def levels(self, knots: Floats, values: Column) -> Coded:
        return factorise(values)

    def merges(self, exposures: dict[Level, float]) -> dict[Level, Level]:
        """Return the level of every known value, if some are to share one."""
        return {}


class Smooth(Kind):
    """A term that is a curve."""

    is_local: ClassVar[bool] = False  # whether each column is a bump up to 1, and 0 on most rows

    def basis(self, knots: Floats) -> Basis:
        """Return columns that span the constant too, but no longer do without the first."""
        raise NotImplementedError

    def check_new(self, span: tuple[float, float], knots: Floats, rows: Floats | Tally) -> None:
        """Warn of rows to be scored for which the curve is doubtful."""

    def means(self, knots: Floats, numbers: Numbers) -> Floats:
        """Return the mean of each column, if the term is to be centred."""
        return np.zeros(0)

    def whole_basis(self, knots: Floats, means: Floats) -> Basis | None:
        """Return the columns for a term whose margin is not in the model, if they differ."""
        return None
