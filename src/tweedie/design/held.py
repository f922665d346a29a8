"""A tariff as a model's offset, as far as the layers below tariffs know it."""

from abc import ABC, abstractmethod
from functools import singledispatch
from typing import Any

from tweedie.formula.grammar import Variable
from tweedie.frames.table import Table
from tweedie_core.arrays import Floats

HELD = "the held tariff"  # stands for it among the roles


class Held(ABC):
    """Rates that a model multiplies its own by, and does not estimate."""

    @property
    @abstractmethod
    def variables(self) -> list[Variable]:
        """All that it reads."""

    @property
    @abstractmethod
    def levels(self) -> dict[str, list[Any]]:
        """The known values of each column that it reads as codes."""

    @abstractmethod
    def log_rates(self, table: Table, unseen: str | None) -> Floats:
        """Return each row's offset, or NaN. `unseen` is None for the rows of a fit."""

    @abstractmethod
    def state(self) -> dict[str, Any]:
        """Return plain JSON."""


@singledispatch
def as_role(value: object) -> Any:
    """Return a `Tariff` as `Held`, and anything else as it is."""
    return value
