"""A triangle's cells: as a table gave them, and on their grid."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tweedie.errors import DataError, check_choice, counted, first_few
from tweedie.frames.columns import Level
from tweedie.frames.spellings import SPELLINGS, period_name
from tweedie_core.arrays import Floats

Integers = NDArray[np.intp]


@dataclass(frozen=True)
class Choices:
    """What a user has said of a table. `Triangle.from_long` and `from_wide` document the fields."""

    cumulative: Any
    fill: bool | None = None
    padded: bool | None = None
    transposed: bool | None = None
    history: str | None = None
    spelling: str | None = None
    duplicates: str = "raise"
    ignore: Any = ()

    def __post_init__(self) -> None:
        if not isinstance(self.cumulative, bool | np.bool_):
            raise DataError(
                "Say whether the amounts are cumulative=True or incremental (cumulative=False). "
                "It is never guessed."
            )
        check_choice("duplicates", self.duplicates, ("raise", "sum"))
        for name in ("fill", "padded", "transposed"):
            if getattr(self, name) not in (True, False, None):
                raise DataError(f"{name} must be True or False, not {getattr(self, name)!r}.")
        if self.history is not None:
            check_choice("history", self.history, ("complete", "late"))
        if self.spelling is not None:
            check_choice("spelling", self.spelling, ("ages", "valuations", *SPELLINGS))
        alone = isinstance(self.ignore, str) or not isinstance(self.ignore, Iterable)
        object.__setattr__(self, "ignore", [self.ignore] if alone else list(self.ignore))


@dataclass(frozen=True)
class Entries:
    """A table's cells. Entry k has the labels origins[i[k]] and developments[j[k]].

    `values` has a row for the amounts and, if there are any, one for the counts. A wide table has
    no entry for a blank, and a long one has NaN where a row has no amount.
    """

    origins: list[Level]
    developments: list[Level]
    i: Integers
    j: Integers
    values: Floats
    is_wide: bool
    segments: Integers | None = None
    in_order: tuple[bool, bool] = (True, True)  # whether each side's labels have a stated order

    def only(self, kept: Any) -> "Entries":
        segments = None if self.segments is None else self.segments[kept]
        return replace(
            self, i=self.i[kept], j=self.j[kept], values=self.values[:, kept], segments=segments
        )

    def turned(self) -> "Entries":
        return replace(
            self, origins=self.developments, developments=self.origins, i=self.j, j=self.i
        )


@dataclass(frozen=True)
class Cells:
    """Values as given, NaN where unknown. Origin i's first ages[i] cells lie in the past, and its
    first cell is in calendar period starts[i].

    Where they are known, `months` holds the first month of each origin and then their length, and
    `calendar` the month that follows period 0, the length of a period, and whether years are split.
    """

    origins: list[Level]
    developments: list[Level]
    amounts: Floats
    counts: Floats | None
    exposure: Floats | None
    ages: Integers
    starts: Integers
    notes: list[str] = field(default_factory=list)
    months: tuple[list[int], int] | None = None
    calendar: tuple[int, int, bool] | None = None
    reading: str = ""  # how the table was read

    def calendar_labels(self, numbers: Any) -> Any:
        """Return the names of calendar periods: on the calendar, or counting as the origins do."""
        if self.calendar is not None:
            end, length, split = self.calendar
            names = [period_name(end + length * number, length) for number in numbers.tolist()]
            if split:
                names = [f"{year}/{(int(year) + 1) % 100:02}" for year in names]
            return np.array(names, int if length == 12 and end % 12 == 0 and not split else object)
        origins, starts = self.origins, self.starts
        if (
            all(type(origin) is int for origin in origins)
            and np.ptp(np.array(origins) - starts) == 0
        ):
            return numbers + origins[0] - starts[0]
        return numbers + 1 - starts[0]


def name_cells(origins: list[Level], developments: list[Level], marked: Any) -> str:
    """Return "3 cells (origin, development): ..." for a mask."""
    names = [f"({origins[i]}, {developments[j]})" for i, j in np.argwhere(marked)]
    return f"{counted(len(names), 'cell')} (origin, development): {first_few(names, 8)}"
