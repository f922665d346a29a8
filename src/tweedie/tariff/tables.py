"""One lookup table: its keys, and the row that each policy falls in."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from tweedie.errors import DataError, counted, first_few, suggestion, warn
from tweedie.formula.expressions import QUOTED_NAME, Expression, parse_python, quoted, unquoted
from tweedie.formula.grammar import Variable
from tweedie.frames.columns import Column, Level, as_numbers, factorise, read_column
from tweedie.frames.levels import Lookup
from tweedie.terms.kind import MISSING, OTHER
from tweedie_core.arrays import Floats
from tweedie_core.scans import bands_of

# The endings of a band's two columns, by whether it holds its upper limit and not its lower.
ENDINGS = {False: ("_from", "_below"), True: ("_above", "_to")}
ZONE, INDICATED, CLAIMS = "rating_zone", "indicated_relativity", "rows_with_claims"
FIGURES = (
    "relativity",
    INDICATED,
    "lower",
    "upper",
    "exposure",
    CLAIMS,
    "credibility",
    "frequency",
    ZONE,
)
# The row for a level that a table lacks, but only under unseen="base".
UNSEEN = "(unseen)"
_TAKEN = {"table", "item", "text", *FIGURES}
_CALL = re.compile(r"[\w.]+\(.*\)", re.DOTALL)


def heading(expression: Expression, is_banded: bool) -> str:
    """Return the name of a key. A column is in backticks only if it could be misread."""
    if not expression.is_column:
        return (
            text if _CALL.fullmatch(text := expression.source) and _is_call(text) else f"I({text})"
        )
    name, endings = expression.text, (*ENDINGS[False], *ENDINGS[True])
    clashes = not is_banded and (name.casefold() in _TAKEN or name.casefold().endswith(endings))
    is_odd = not name or "`" in name or name != name.strip() or _CALL.fullmatch(name)
    return quoted(name) if clashes or is_odd else name


def _is_call(text: str) -> bool:
    return hasattr(parse_python(text), "func")


def expression_of(name: str) -> Expression:
    if QUOTED_NAME.fullmatch(name):
        return Expression.column(unquoted(name))
    return Expression.of(parse_python(name)) if _CALL.fullmatch(name) else Expression.column(name)


@dataclass(frozen=True, eq=False)
class Key:
    """What a table is looked up by: `levels`, or else the bands between `limits`. With
    `has_missing`, one more after those is for a policy with no value."""

    name: str
    levels: list[Level] | None = None
    limits: Floats | None = None
    holds_upper: bool = False
    has_missing: bool = False

    @cached_property
    def variable(self) -> Variable:
        is_coded = self.levels is not None
        options = {"missing": "level"} if self.has_missing or MISSING in (self.levels or []) else {}
        label = f"the {'level' if is_coded else 'band'} of {self.name}{' or none' * bool(options)}"
        kind = "C" if is_coded else "cut"  # which reads single precision as it is, like a model
        return Variable(self.name, label, expression_of(self.name), kind, options)

    @property
    def size(self) -> int:
        return (
            len(self.levels or [])
            if self.limits is None
            else self.limits.size - 1 + self.has_missing
        )

    @cached_property
    def position(self) -> Lookup:
        return Lookup(self.name, self.levels or [], range(self.size), are_fitted=True)

    def codes(self, values: Column) -> Any:
        """Return each value's level or band, or -1."""
        if self.limits is None:
            column = factorise(values)
            places = np.array([*map(self.position, column.levels), -1])
            return np.where(places < 0, self.position(OTHER), places)[column.codes]
        is_single = getattr(values, "dtype", None) == np.float32  # whose 0.2 is not above 0.2
        with np.errstate(over="ignore"):
            limits = self.limits.astype(np.float32).astype(float) if is_single else self.limits
        codes = bands_of(limits, numbers := as_numbers(values, self.name), self.holds_upper) - 1
        codes = np.where(codes < limits.size - 1, codes, -1)
        return np.where(np.isnan(numbers), self.size - 1, codes) if self.has_missing else codes

    def code_of(self, value: Any) -> int:
        value = np.nan if self.has_missing and value == MISSING else value
        return int(self.codes(read_column([value], self.name))[0])

    def columns(self, codes: Any) -> dict[str, Any]:
        if self.limits is None:
            return {self.name: pd.Series(self.levels, dtype=object).to_numpy()[codes]}
        low, high = (self.name + ending for ending in ENDINGS[self.holds_upper])
        ends: Any = np.array([self.limits[:-1], self.limits[1:]])
        if self.has_missing:
            ends = np.hstack([ends.astype(object), np.full((2, 1), MISSING, object)])
        return {low: ends[0, codes], high: ends[1, codes]}

    def label(self, code: int) -> str:
        if self.limits is None:
            return f"{self.name} {(self.levels or [])[code]!r}"
        if code == self.limits.size - 1:
            return f"{self.name} {MISSING}"
        ends = zip(ENDINGS[self.holds_upper], self.limits[code : code + 2], strict=True)
        words = [f"{ending[1:]} {x:.12g}" for ending, x in ends if np.isfinite(x)]
        return " ".join([self.name, *(words or ["of any size"])])


@dataclass(frozen=True, eq=False)
class RatingTable:
    """Row k is for the cell `cells[:, k]` of the keys. A relativity of NaN means no rate.

    A cell without a row takes the one where every key is OTHER. `reach` holds, for each row, the
    least and the most that the model's own relativity is there, if that is known. The figure CLAIMS
    is for the report, and is no column of the table.
    """

    keys: tuple[Key, ...]
    cells: Any
    figures: dict[str, Floats]
    base: int | None = None  # the row of the base policy; by default the largest
    reach: Floats | None = None
    title: str = ""  # its name, if that is not the keys'

    @property
    def name(self) -> str:
        return self.title or ":".join(
            unquoted(k.name) if QUOTED_NAME.fullmatch(k.name) else k.name for k in self.keys
        )

    @property
    def relativity(self) -> Floats:
        return self.figures["relativity"]

    @property
    def base_row(self) -> int:
        if self.base is not None:
            return self.base
        exposure = np.nan_to_num(self.figures.get("exposure", np.zeros(1))) + 1e-300
        return int(np.argmax(exposure * (self.relativity > 0) * (1 + 1e9 * (self.relativity == 1))))

    @property
    def mean(self) -> float:
        """The relativity over the exposure, or NaN."""
        exposure = self.figures.get("exposure", np.zeros(1))
        total = exposure.sum()
        return float(exposure @ np.nan_to_num(self.relativity) / total) if total > 0 else np.nan

    def with_figures(self, more: dict[str, Floats]) -> "RatingTable":
        figures = self.figures | more
        return replace(self, figures={name: figures[name] for name in FIGURES if name in figures})

    def as_selected(self) -> "RatingTable":
        """Return it marked as not the model's own. An interval still has the model's relativity at
        its centre, and without one that is unknown."""
        ends = (self.figures.get(x, np.nan * self.relativity) for x in ("lower", "upper"))
        with np.errstate(invalid="ignore"):
            centres = np.sqrt(np.prod(list(ends), axis=0))
        return self.with_figures({INDICATED: self.figures.get(INDICATED, centres)})

    def label(self, row: int) -> str:
        return ", ".join(map(Key.label, self.keys, self.cells[:, row]))

    def stand_in(self, axis: int) -> int:
        """Return the code that rates a level which the key lacks, under unseen="base"."""
        code = self.keys[axis].position(UNSEEN)
        return int(self.cells[axis, self.base_row]) if code < 0 else code

    def frame(self, for_file: bool = False) -> Any:
        """A file has a blank column to say that the model's relativities are unknown."""
        is_blank = not for_file and np.isnan(self.figures.get(INDICATED, 0)).all()
        hidden = {CLAIMS, *[INDICATED] * bool(is_blank)}
        keys = zip(self.keys, self.cells, strict=True)
        columns = {name: x for key, codes in keys for name, x in key.columns(codes).items()}
        return pd.DataFrame(columns | {k: x for k, x in self.figures.items() if k not in hidden})

    def _flat(self, codes: Any) -> Any:
        return np.ravel_multi_index(tuple(codes), [key.size for key in self.keys], "clip")

    @cached_property
    def _index(self) -> Any:
        return pd.Index(self._flat(self.cells))

    @cached_property
    def rest(self) -> int:
        """The row for the cells that have none, or -1."""
        others = [[key.position(OTHER) if key.limits is None else -1] for key in self.keys]
        return int(self._index.get_indexer(self._flat(others))[0]) if min(others) >= [0] else -1

    def rows_at(self, codes: Any) -> Any:
        """Return the row of each cell, or -1."""
        rows = self._index.get_indexer(self._flat(codes))
        return np.where(rows < 0, self.rest, rows)

    def rows_of(self, values: Mapping[str, Column], unseen: str) -> Any:
        """Return each policy's row."""
        codes = [
            self._codes(k, values[key.variable.name], unseen) for k, key in enumerate(self.keys)
        ]
        rows = self.rows_at(codes)
        if (lost := np.flatnonzero(np.isnan(self.relativity[rows]))).size:
            cell = ", ".join(k.label(x[lost[0]]) for k, x in zip(self.keys, codes, strict=True))
            _refuse_or_warn(f"The tariff has no rate for {cell}", lost.size, unseen, "at the base")
            rows[lost] = self.base_row
        return rows

    def _codes(self, axis: int, values: Column, unseen: str) -> Any:
        key = self.keys[axis]
        codes = key.codes(values)
        if not (lost := np.flatnonzero(codes < 0)).size:
            return codes
        if key.limits is not None:
            numbers = as_numbers(values, key.name)[lost]
            text = (
                f"The table of {key.name} runs from {key.limits[0]:g} to {key.limits[-1]:g}, and "
                f"so lacks {first_few([f'{x:g}' for x in np.unique(numbers)[:1000]], 3)}"
            )
            _refuse_or_warn(text, lost.size, unseen, "at the nearest end")
            codes[lost] = np.where(numbers > key.limits[0], key.limits.size - 2, 0)
            return codes
        column = factorise(values)
        levels = [column.levels[k] for k in np.unique(column.codes[lost])]
        hint = suggestion(str(levels[0]), key.levels or []) if unseen != "base" else ""
        text = f"The table of {key.name} lacks {first_few(list(map(repr, levels)))}"
        _refuse_or_warn(text, lost.size, unseen, "at the base", hint)
        codes[lost] = self.stand_in(axis)
        return codes


def _refuse_or_warn(text: str, rows: int, unseen: str, how: str, hint: str = "") -> None:
    text = f"{text}, in {counted(rows, 'row')}."
    if unseen != "base":
        raise DataError(
            f'{text} Add to the table, or rate them {how} with unseen="base". {hint}'.strip()
        )
    warn(f"{text} They are rated {how}.")
