"""All that a tariff holds."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from tweedie.design.inputs import Inputs, Reader
from tweedie.design.sample import Sample
from tweedie.errors import DataError
from tweedie.formula.expressions import Expression, parse_python
from tweedie.formula.grammar import Variable
from tweedie.frames.columns import Level, as_numbers
from tweedie.tariff.ranges import Range
from tweedie.tariff.tables import INDICATED, RatingTable
from tweedie_core.arrays import Floats

OFFSET, CORRECTION = "offset", "count correction"


def multiplier(text: str) -> Variable | float:
    try:
        return float(text)
    except ValueError:
        return Variable(text, f"the multiplier {text}", Expression.of(parse_python(text)))


def merged_levels(lists: Iterable[tuple[str, list[Level]]]) -> dict[str, list[Level]]:
    """Return all the levels that any table has, by name."""
    found: dict[str, dict[Level, None]] = {}
    for name, levels in lists:
        found.setdefault(name, {}).update(dict.fromkeys(levels))
    return {name: list(levels) for name, levels in found.items()}


@dataclass(frozen=True, kw_only=True, eq=False)
class Contents:
    """With a `count_effect`, a policy's expected claims are its exposure times `base_frequency`,
    the tables' frequencies, any offset, and the formula `claims`."""

    base_rate: float
    tables: tuple[RatingTable, ...]
    multipliers: dict[str, str] = field(default_factory=dict)  # formulas, by name
    count_effect: float | None = None
    base_frequency: float = 1.0
    claims: str = "1"
    roles: dict[str, str] = field(default_factory=dict)  # the columns of amount and exposure
    ranges: dict[str, Range] = field(default_factory=dict)  # by the name of a banded key
    p: float | None = None
    facts: dict[str, str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    model_rate: float = np.nan  # the base rate before rounding

    def named(self) -> dict[str, RatingTable]:
        found: dict[str, RatingTable] = {}
        for table in self.tables:
            found[f"{table.name} {len(found)}" if table.name in found else table.name] = table
        return found

    @property
    def is_modelled(self) -> bool:
        return "Model" in self.facts

    @property
    def volume(self) -> tuple[str, str] | None:
        """The role and the column of its exposure, if it names one."""
        return next((x for x in self.roles.items() if x[0] != "response"), None)

    @property
    def variable_multipliers(self) -> dict[str, str]:
        return {k: x for k, x in self.multipliers.items() if not isinstance(multiplier(x), float)}

    @property
    def loading(self) -> float:
        """The product of the multipliers that are plain numbers."""
        sizes = map(multiplier, self.multipliers.values())
        return float(np.prod([x for x in sizes if isinstance(x, float)]))

    def with_table(self, place: int, table: RatingTable) -> "Contents":
        return replace(self, tables=(*self.tables[:place], table, *self.tables[place + 1 :]))

    def without_offset(self) -> "Contents":
        """Return the same rates, with any offset as a multiplier like the others."""
        if (text := self.multipliers.get(OFFSET)) is None:
            return self
        name = f"{OFFSET} factor"
        while name in self.multipliers:
            name += "'"
        multipliers = {name if k == OFFSET else k: x for k, x in self.multipliers.items()}
        claims = self.claims if self.count_effect is None else f"({self.claims}) * ({text})"
        return replace(self, multipliers=multipliers, claims=claims)

    def formulas(self) -> dict[str, str]:
        if (effect := self.count_effect) is None:
            return dict(self.multipliers)
        correction = f"exp({effect!r} + {float(np.expm1(effect))!r} * expected_claims)"
        return self.multipliers | {CORRECTION: correction}

    @cached_property
    def reader(self) -> Reader:
        keys = [key for table in self.tables for key in table.keys]
        texts = [text for name, text in self.multipliers.items() if name != OFFSET]
        texts += [self.claims] * (self.count_effect is not None)
        found = [key.variable for key in keys]
        found += [x for x in map(multiplier, texts) if isinstance(x, Variable)]
        offset = self.multipliers.get(OFFSET)
        return Reader(
            Inputs(self.roles | ({"offset": f"log({offset})"} if offset else {})),
            list({variable.name: variable for variable in found}.values()),
            merged_levels((key.variable.expression.text, key.levels) for key in keys if key.levels),
        )

    def factors(self, sample: Sample, unseen: str) -> Iterator[tuple[str, Any, Any]]:
        """Yield the name of each table and multiplier, a table's rows, and each policy's factor."""

        def value(text: str) -> Any:
            own = multiplier(text)
            return as_numbers(sample.values[own.name], text) if isinstance(own, Variable) else own

        claims: Any = self.base_frequency
        if sample.offset is not None:
            claims = claims * (offset := np.exp(sample.offset))
            yield OFFSET, None, offset
        for name, table in self.named().items():
            rows = table.rows_of(sample.values, unseen)
            yield name, rows, table.relativity[rows]
            if "frequency" in table.figures:
                claims = claims * table.figures["frequency"][rows]
        for name, text in self.multipliers.items():
            if name != OFFSET:
                if np.any((sizes := value(text)) < 0):
                    raise DataError(f"The multiplier {name!r} is negative for some of these rows.")
                yield name, None, sizes
        if (effect := self.count_effect) is not None:
            claims = claims * sample.weight * value(self.claims)
            yield CORRECTION, None, np.exp(effect + np.expm1(effect) * claims)

    def rates(self, sample: Sample, unseen: str) -> Floats:
        rates = np.full(sample.weight.size, self.base_rate)
        for _, _, factor in self.factors(sample, unseen):
            rates *= factor
        return rates

    def bound(self) -> float:
        """Return the largest gap from the model for any policy in the fitted ranges, or NaN."""
        ends = np.full(2, self.base_rate / self.model_rate)
        for table in self.tables:
            if table.reach is None or self.count_effect is not None:
                return np.nan
            ratios = table.relativity[table.relativity > 0] / table.reach[:, table.relativity > 0]
            ends *= ratios.min(), ratios.max()
        return float(np.abs(ends - 1).max())

    def based_at(self, place: int, row: int) -> "Contents":
        """Return the same rates, with one table's relativity 1 in this row."""
        table = self.tables[place]
        sizes: dict[str, float] = {
            x: table.figures[x][row] for x in ("relativity", "frequency") if x in table.figures
        }
        sizes |= {INDICATED: sizes["relativity"]} if INDICATED in table.figures else {}
        figures = table.figures | {name: table.figures[name] / x for name, x in sizes.items()}
        if (size := float(sizes["relativity"])) != 1:
            figures = {name: x for name, x in figures.items() if name not in {"lower", "upper"}}
        reach = None if table.reach is None else table.reach / size
        return replace(
            self.with_table(place, replace(table, figures=figures, base=row, reach=reach)),
            base_rate=self.base_rate * size,
            model_rate=self.model_rate * size,
            base_frequency=self.base_frequency * float(sizes.get("frequency", 1)),
        )
