"""All that a tariff holds."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from tweedie.design.inputs import Inputs, Reader
from tweedie.design.sample import Sample
from tweedie.errors import DataError
from tweedie.formula.expressions import Expression, parse_python
from tweedie.formula.grammar import Variable
from tweedie.frames.columns import as_numbers
from tweedie.tariff.ranges import Range
from tweedie.tariff.tables import RatingTable
from tweedie_core.arrays import Floats

OFFSET = "offset"


def _multiplier(text: str) -> Variable | float:
    try:
        return float(text)
    except ValueError:
        return Variable(text, f"the multiplier {text}", Expression.of(parse_python(text)))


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

    def formulas(self) -> dict[str, str]:
        if (effect := self.count_effect) is None:
            return dict(self.multipliers)
        correction = f"exp({effect!r} + {float(np.expm1(effect))!r} * expected_claims)"
        return self.multipliers | {"count correction": correction}

    @cached_property
    def reader(self) -> Reader:
        keys = [key for table in self.tables for key in table.keys]
        texts = [text for name, text in self.multipliers.items() if name != OFFSET]
        texts += [self.claims] * (self.count_effect is not None)
        found = [key.variable for key in keys]
        found += [x for x in map(_multiplier, texts) if isinstance(x, Variable)]
        offset = self.multipliers.get(OFFSET)
        return Reader(
            Inputs(self.roles | ({"offset": f"log({offset})"} if offset else {})),
            list({variable.name: variable for variable in found}.values()),
            {key.variable.expression.text: key.levels for key in keys if key.levels},
        )

    def rates(self, sample: Sample, unseen: str) -> Floats:
        def value(text: str) -> Any:
            own = _multiplier(text)
            return as_numbers(sample.values[own.name], text) if isinstance(own, Variable) else own

        offset = np.ones(sample.weight.size) if sample.offset is None else np.exp(sample.offset)
        rates, claims = self.base_rate * offset, self.base_frequency * offset
        for table in self.tables:
            rows = table.rows_of(sample.values, unseen)
            rates *= table.relativity[rows]
            if "frequency" in table.figures:
                claims *= table.figures["frequency"][rows]
        for name, text in self.multipliers.items():
            rates *= 1 if name == OFFSET else value(text)
        if (effect := self.count_effect) is not None:
            claims *= sample.weight * value(self.claims)
            rates *= np.exp(effect + np.expm1(effect) * claims)
        if (rates < 0).any():
            raise DataError("A multiplier of the tariff is negative for some of these rows.")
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
        figures = table.figures | {name: table.figures[name] / x for name, x in sizes.items()}
        if (size := float(sizes["relativity"])) != 1:
            figures = {name: x for name, x in figures.items() if name not in {"lower", "upper"}}
        reach = None if table.reach is None else table.reach / size
        tables = list(self.tables)
        tables[place] = replace(table, figures=figures, base=row, reach=reach)
        return replace(
            self,
            tables=tuple(tables),
            base_rate=self.base_rate * size,
            model_rate=self.model_rate * size,
            base_frequency=self.base_frequency * float(sizes.get("frequency", 1)),
        )
