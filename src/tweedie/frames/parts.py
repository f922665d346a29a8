"""The seam between a model and its rows.

A model never touches rows. It applies a function to each part of the data and adds the results,
so one frame in memory and the partitions of a cluster look the same to it.
"""

import operator
from collections.abc import Callable
from functools import reduce
from typing import Any, Generic, TypeVar

Part = TypeVar("Part")
Result = TypeVar("Result")


class Parts(Generic[Part]):
    """Parts that live in this process."""

    is_local = True

    def __init__(self, items: list[Any]) -> None:
        self.items = items

    def __len__(self) -> int:
        return len(self.items)

    def map(self, function: Callable[..., Result], *arguments: Any) -> "Parts[Result]":
        """Return new parts, which stay where the old ones are."""
        return Parts(self.collect(function, *arguments))

    def collect(self, function: Callable[..., Result], *arguments: Any) -> list[Result]:
        """Bring one result per part here, in the parts' order."""
        return [function(item, *arguments) for item in self.items]

    def zip(self, other: "Parts[Result]") -> "Parts[tuple[Part, Result]]":
        return Parts(list(zip(self.items, other.items, strict=True)))

    def beside(self, values: list[Result]) -> "Parts[tuple[Part, Result]]":
        """Pair each part with a small value of its own."""
        return self.zip(Parts(values))

    def total(self, function: Callable[..., Result], *arguments: Any) -> Result:
        """Add the parts' results, in a fixed order."""
        total: Result = reduce(operator.add, self.collect(function, *arguments))
        return total
