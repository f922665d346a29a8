"""A whole tariff: the perils whose rates add up, any cap on a policy's move, and the edits."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from tweedie.design.inputs import Inputs, Reader
from tweedie.design.notes import doubt_new_levels
from tweedie.design.sample import Sample, role_source
from tweedie.errors import DataError, check_number, counted, first_few, suggestion, warn
from tweedie.formula.grammar import Variable
from tweedie.frames.columns import as_numbers, factorise
from tweedie.tariff.contents import Contents, merged_levels
from tweedie.tariff.ranges import Usual
from tweedie.tariff.tables import Key, RatingTable, expression_of
from tweedie.terms.kind import OTHER
from tweedie_core.arrays import Floats

_T = TypeVar("_T")
ONLY = ""  # the name of the one peril of a tariff that is no sum
ESTIMATED = "estimated from the table's exposure"
CAPPED, UNCAPPED = "Capped each rate to", "removed the cap"  # as the record of edits has it


class Edit(NamedTuple):
    """`effect` is the change in the total premium, as a fraction, and `basis` how it was found."""

    text: str
    effect: float = np.nan
    basis: str = ""


@dataclass(frozen=True)
class Cap:
    """A rate stays within these fractions of the `current` one, which is spelt as a key is."""

    current: str
    down: float | None
    up: float | None

    def __post_init__(self) -> None:
        expression_of(self.current)
        if self.down is None and self.up is None:
            raise DataError("A cap needs down=, up= or both, such as up=0.1 for 10%.")
        for name, size, most in (("down", self.down, 1 + 1e-15), ("up", self.up, np.inf)):
            if size is not None:
                check_number(name, size, "a fraction such as 0.1, for 10%", -1e-300, most)

    @cached_property
    def key(self) -> Key:
        return Key(self.current, limits=np.array([-np.inf, np.inf]), has_missing=True)

    @property
    def variable(self) -> Variable:
        return self.key.variable

    def ends(self, sample: Sample) -> tuple[Floats, Floats]:
        """Return each policy's least and most rate. One with no current rate has no limits."""
        current = as_numbers(sample.values[self.variable.name], self.current)
        if (negative := current[current < 0]).size:
            raise DataError(
                f"The current rate {self.current!r} is negative in "
                f"{counted(negative.size, 'row')}, such as {negative[0]:g}."
            )
        if zeros := int((current == 0).sum()):
            warn(f"{self.current!r} is 0 in {counted(zeros, 'row')}, rated as new and not capped.")
        low = 0 if self.down is None else current * (1 - self.down)
        high = np.inf if self.up is None else current * (1 + self.up)
        return np.where(current > 0, low, 0), np.where(current > 0, high, np.inf)

    def __str__(self) -> str:
        sides = {"below": self.down, "above": self.up}
        limits = [f"{100 * x:g}% {side}" for side, x in sides.items() if x is not None]
        return f"at most {' and '.join(limits)} {self.current}"


@dataclass(frozen=True, eq=False)
class Plan:
    perils: dict[str, Contents]
    cap: Cap | None = None
    edits: tuple[Edit, ...] = ()

    @classmethod
    def adding(
        cls, perils: dict[str, Contents], cap: Cap | None = None, edits: tuple[Edit, ...] = ()
    ) -> "Plan":
        if not perils or not all(name and name == name.strip() for name in perils):
            raise DataError("Each peril needs a name, with no space around it.")
        if len({name.casefold() for name in perils}) < len(perils):
            raise DataError("Two perils have names that differ only in letter case.")
        if len(volumes := {x.volume for x in perils.values() if x.volume}) > 1:
            names = first_few(sorted(f"{role}={text!r}" for role, text in volumes))
            raise DataError(f"The perils' rates are not per unit of one exposure: {names}.")
        return cls({name: x.without_offset() for name, x in perils.items()}, cap, edits)

    @property
    def is_sum(self) -> bool:
        return ONLY not in self.perils

    def name_of(self, peril: str, name: str) -> str:
        return f"{peril}/{name}" if self.is_sum else name

    @cached_property
    def tables(self) -> dict[str, RatingTable]:
        own = self.perils.items()
        return {self.name_of(p, name): x for p, each in own for name, x in each.named().items()}

    @property
    def multipliers(self) -> dict[str, str]:
        own = self.perils.items()
        return {self.name_of(p, name): x for p, each in own for name, x in each.formulas().items()}

    def find(self, name: str) -> dict[str, int]:
        """Return a table's place in each peril that has it. "glass/age" is in one alone."""
        found = {
            peril: place
            for peril, contents in self.perils.items()
            for place, own in enumerate(contents.named())
            if name in {own, self.name_of(peril, own)}
        }
        if not found:
            raise DataError(f"The tariff has no table {name!r}. {suggestion(name, self.tables)}")
        return found

    def with_perils(self, changed: dict[str, Contents]) -> "Plan":
        return replace(self, perils=self.perils | changed)

    def scaled(self, factors: dict[str, float]) -> "Plan":
        own = self.perils
        return self.with_perils(
            {x: replace(own[x], base_rate=float(own[x].base_rate * k)) for x, k in factors.items()}
        )

    @cached_property
    def roles(self) -> dict[str, str]:
        """The amount of a sum is that of its perils, if each has a column of its own."""
        if not self.is_sum:
            return self.perils[ONLY].roles
        found = dict(x.volume for x in self.perils.values() if x.volume)
        amounts = {x.roles.get("response", ""): None for x in self.perils.values()}
        if all(amounts) and len(amounts) == len(self.perils):
            found["response"] = f"({' + '.join(map(role_source, amounts))})"
        return found

    @property
    def volume_source(self) -> str:
        """The formula of a policy's exposure."""
        text = self.roles.get("exposure", self.roles.get("weights"))
        if text == "":
            raise DataError("The exposure was given as numbers, so the tariff cannot find it.")
        return "1" if text is None else role_source(text)

    @property
    def p(self) -> float | None:
        powers = [x.p for x in self.perils.values() if x.p is not None]
        return float(np.mean(powers)) if powers else None

    @property
    def notes(self) -> tuple[str, ...]:
        own = self.perils.items()
        return tuple(f"{name}: {x}" if name else x for name, each in own for x in each.notes)

    @property
    def needs_exposure(self) -> bool:
        return any(x.count_effect is not None for x in self.perils.values())

    @cached_property
    def reader(self) -> Reader:
        readers = [x.reader for x in self.perils.values()]
        variables = [v for x in readers for v in x.variables]
        variables += [self.cap.variable] if self.cap else []
        return Reader(
            Inputs(self.roles) if self.is_sum else readers[0].inputs,
            list({variable.name: variable for variable in variables}.values()),
            merged_levels(item for x in readers for item in x.levels.items()),
        )

    @cached_property
    def usual(self) -> dict[str, Usual]:
        """By its variable, the values of each banded number that look like no slip."""
        keys: dict[str, list[Key]] = {}
        for key in (k for x in self.tables.values() for k in x.keys if k.limits is not None):
            keys.setdefault(key.variable.name, []).append(key)
        ranges = [x.ranges for x in self.perils.values()]
        return {
            name: Usual.of(own, [x[own[0].name] for x in ranges if own[0].name in x])
            for name, own in keys.items()
        }

    def doubt(self, sample: Sample) -> None:
        """Warn of values that the tables rate, but that look like slips."""
        for name, usual in self.usual.items():
            is_single = getattr(values := sample.values[name], "dtype", None) == np.float32
            usual.doubt(as_numbers(values, usual.name), is_single)
        pooled = (k for x in self.tables.values() for k in x.keys if OTHER in (k.levels or []))
        for name, key in {key.variable.name: key for key in pooled}.items():
            doubt_new_levels(factorise(sample.values[name]), key.position)

    def each(self, function: Callable[[Contents], _T]) -> dict[str, _T]:
        """Return its result for each peril. An error names the peril."""
        found = {}
        for name, contents in self.perils.items():
            try:
                found[name] = function(contents)
            except DataError as error:
                raise DataError(f"For {name}: {error}" if name else str(error)) from None
        return found

    def by_peril(self, sample: Sample, unseen: str) -> dict[str, Floats]:
        """Return the rates before the cap."""
        return self.each(lambda x: x.rates(sample, unseen))

    def uncapped(self, sample: Sample, unseen: str) -> Floats:
        first, *others = self.by_peril(sample, unseen).values()
        return sum(others, first)

    def capped(self, sample: Sample, rates: Floats) -> Floats:
        return np.clip(rates, *self.cap.ends(sample)) if self.cap else rates

    def rates(self, sample: Sample, unseen: str) -> Floats:
        return self.capped(sample, self.uncapped(sample, unseen))
