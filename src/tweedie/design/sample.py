"""The usable rows of one frame: the response, and the values of each variable."""

import math
from collections.abc import Callable, Collection, Container, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from operator import call
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from tweedie.design.held import Held
from tweedie.design.problems import Problem, Screen
from tweedie.errors import DataError
from tweedie.formula.expressions import Expression, parse_python
from tweedie.formula.grammar import Variable
from tweedie.frames.columns import (
    Coded,
    Column,
    LongNumbers,
    Mask,
    Times,
    as_numbers,
    factorise,
    is_missing,
    read_column,
    with_missing_as,
)
from tweedie.frames.dates import with_missing_dates
from tweedie.frames.table import Table, copies_on_write
from tweedie.terms.kind import MISSING
from tweedie_core import parallel
from tweedie_core.arrays import Floats
from tweedie_core.matrix import take_rows
from tweedie_core.scans import Tally, checksum, levels_seen, tally

# The key in a sample's values of a sparse matrix, whose columns are then the only variables.
SPARSE = "sparse matrix"
_LEAST_ROWS = 50_000  # for threads
_WITHOUT_COUNTS = "Or fit the GLM without counts=, on the marginal likelihood."


@dataclass(frozen=True)
class Request:
    """What to read. `roles` maps "response", "exposure", "weights", "offset" and "counts" to a
    column's name, an expression, a number or an array.
    `keys` are read as they are, such as the clusters."""

    variables: Sequence[Variable]
    roles: Mapping[str, Any]
    p: float | None = None
    threads: int = 1
    keys: Mapping[str, Any] = field(default_factory=dict)
    signed: bool = False  # whether negative amounts are allowed
    shared: bool = True  # whether the user keeps the frame, and so might change it
    empty: Collection[str] = ()  # columns in which the model has empty text as a level
    factors: Collection[str] = ()  # columns whose levels the model has
    spare: Sequence[str] = ()  # columns for variables that are yet to be chosen
    is_new: bool = False  # whether a model is to score the rows, and so knows where its places are
    unseen: str | None = None  # for a tariff that is the offset, if a model is to score the rows

    @property
    def held(self) -> list[Variable]:
        """The variables of a tariff that is the offset."""
        offset = self.roles.get("offset")
        return offset.variables if isinstance(offset, Held) else []


@dataclass(frozen=True)
class Sample:
    """Rows that passed every check.

    `total` is the rate times the weight, whichever of the two the user gave. `nonzero` indexes
    the rows where it is not 0, and `kept` the frame's rows that are here (None for all).
    """

    values: dict[str, Column]
    total: Floats
    weight: Floats
    counts: Floats | None
    offset: Floats | None
    nonzero: NDArray[np.intp]
    threads: int
    keys: dict[str, Column] = field(default_factory=dict)
    # Numbers that an expression transforms, and any spare columns.
    raw: dict[str, Column] = field(default_factory=dict)
    actual: Floats | None = None  # the total before it was capped, if it was
    kept: NDArray[np.intp] | None = None
    rows_given: int = 0
    problems: list[Problem] = field(default_factory=list)
    seen: dict[str, Mask] = field(default_factory=dict)  # per factor, which levels occur
    # While these references live, pandas copies on write rather than change our arrays.
    owners: list[Any] = field(default_factory=list)
    # Columns with their sums, for a frame that was built around the caller's own arrays.
    sums: list[tuple[Floats, float]] = field(default_factory=list)
    tallies: dict[str, Floats | Tally] = field(default_factory=dict)  # what `numbers` has found

    @property
    def busy_threads(self) -> int:
        """The threads that it pays to wake for a task on each column."""
        return self.threads if self.total.size > _LEAST_ROWS else 1

    def numbers(self, name: str, filler: float | None = None) -> Floats | Tally:
        """Return a curve's variable as the kernels read it, with any `filler` for a missing value.
        It is kept for later fits."""
        if name not in self.tallies:
            column: Any = self.values[name]
            column = column if filler is None else np.where(np.isnan(column), filler, column)
            self.tallies[name] = tally(column) or np.require(column, np.float64, ["C", "A"])
        return self.tallies[name]

    def take(self, index: NDArray[np.intp]) -> "Sample":
        total, actual, weight, counts, offset, *columns = take_rows(
            [
                self.total,
                self.actual,
                self.weight,
                self.counts,
                self.offset,
                *self.values.values(),
                *self.keys.values(),
                *self.raw.values(),
            ],
            index,
            self.threads,
        )
        return replace(
            self,
            values=dict(zip(self.values, columns[: len(self.values)], strict=True)),
            keys=dict(zip(self.keys, columns[len(self.values) :], strict=False)),
            raw=dict(zip(self.raw, columns[len(columns) - len(self.raw) :], strict=True)),
            total=total,
            actual=actual,
            weight=weight,
            counts=counts,
            offset=offset,
            nonzero=np.flatnonzero(total),
            kept=index if self.kept is None else self.kept[index],
            seen={},
            owners=[],
            sums=[],
            tallies={},
        )

    def uncapped(self) -> "Sample":
        return self if self.actual is None else replace(self, total=self.actual, actual=None)

    def with_variables(self, variables: Sequence[Variable]) -> "Sample":
        """Return the rows with these variables alone. New ones are made from the spare columns."""
        values = {
            v.name: self.values[v.name]
            if v.name in self.values
            else _typed(v, v.expression.evaluate(self.raw), ())
            for v in variables
        }
        for key, own in (item for variable in variables for item in variable.beside.items()):
            values[key] = self.values[key] if key in self.values else own.evaluate(self.raw)
        return replace(self, values=values, raw=_transformed(variables, self.raw))

    def of_counts(self) -> "Sample":
        """Return the rows with their claim counts as the response."""
        assert self.counts is not None
        return replace(self, total=self.counts, counts=None, actual=None)

    def of_claims(self) -> "Sample":
        """Return the rows that have a claim, with the mean claim as the rate."""
        claims = self.take(self.nonzero)
        assert claims.counts is not None
        return replace(claims, weight=claims.counts, offset=None)

    def check_unchanged(self) -> None:
        if any(checksum(column) != total for column, total in self.sums):
            raise DataError("The arrays were changed after the fit. Fit the model again.")

    def account(self) -> tuple[int, list[Problem]]:
        return self.rows_given, self.problems

    def state(self) -> dict[str, Any]:
        """Return the columns as arrays and plain values."""

        def plain(column: Any) -> Any:
            is_coded = isinstance(column, Coded)
            return vars(column) | {"times": isinstance(column, Times)} if is_coded else column

        names = ("total", "actual", "weight", "counts", "offset", "kept", "rows_given", "threads")
        return {name: getattr(self, name) for name in names} | {
            kind: {name: plain(column) for name, column in getattr(self, kind).items()}
            for kind in ("values", "keys", "raw")
        }

    @classmethod
    def from_state(cls, saved: dict[str, Any]) -> "Sample":
        def column(plain: Any) -> Any:
            if not isinstance(plain, dict) or "codes" not in plain:
                return plain
            kind = Times if plain["times"] else Coded
            return kind(plain["codes"], plain["levels"], plain["ordered"])

        columns: dict[str, Any] = {
            kind: {name: column(plain) for name, plain in saved.get(kind, {}).items()}
            for kind in ("values", "keys", "raw")
        }
        return cls(**saved | columns, nonzero=np.flatnonzero(saved["total"]))


def role_source(given: str) -> str:
    """Return a role's text as an expression."""
    return _role_expression((), given).source


def _role_expression(table: Container[str], given: str) -> Expression:
    """Return a column of that name or, where the text has brackets or operators, its value."""
    if given in table or not set(given) & set("(`*/+"):
        return Expression.column(given)
    return Expression.of(parse_python(given))


def _typed(variable: Variable, values: Column, factors: Collection[str]) -> Column:
    kind = variable.kind
    if kind and not kind.reads_numbers:
        return with_missing_as(MISSING, values) if variable.keeps_missing else factorise(values)
    if isinstance(values, Times) and (kind or variable.expression.text not in factors):
        raise DataError(
            f"{variable.expression.text!r} holds dates or times. Write it inside years() for "
            "a trend, or inside C() for a level per date."
        )
    if isinstance(values, LongNumbers):
        return as_numbers(values, variable.expression.text)
    if isinstance(values, Coded) != bool(kind) or (
        kind and kind.reads_levels
    ):  # a factor, or numbers that may stay whole
        return values
    return as_numbers(values, variable.expression.text)


def _transformed(variables: Sequence[Variable], columns: Mapping[str, Column]) -> dict[str, Column]:
    names = (v.expression.transformed for v in variables if not v.is_coded)
    return {x: columns[x] for x in names if x in columns and not isinstance(columns[x], Coded)}


def _beside(table: Table, request: Request) -> dict[str, Expression]:
    """Return the further columns that variables read. New rows need not have them."""
    return {
        key: own
        for variable in request.variables
        for key, own in variable.beside.items()
        if not request.is_new or all(name in table for name in own.columns)
    }


def columns_used(table: Table, request: Request) -> tuple[dict[str, Expression], list[str]]:
    """Return the roles and keys that are given as text, and all the columns to be read."""
    given = {**request.roles, **request.keys}
    named = {k: _role_expression(table, text) for k, text in given.items() if isinstance(text, str)}
    variables = request.variables if table.sparse is None else []
    expressions = [*named.values(), *(variable.expression for variable in variables)]
    expressions += [*_beside(table, request).values(), *(v.expression for v in request.held)]
    used = (name for each in expressions for name in each.columns)
    return named, list(dict.fromkeys([*used, *request.spare]))


def _own(column: Column) -> Column:
    """Return a copy, which no later change to the caller's arrays can reach."""
    return (
        replace(column, codes=column.codes.copy()) if isinstance(column, Coded) else column.copy()
    )


class Reading:
    """Everything that a request names, evaluated on every row of a frame."""

    def __init__(self, data: Any, request: Request) -> None:
        table = data if isinstance(data, Table) else Table(data)
        variables = request.variables if table.sparse is None else []
        self.rows, self.threads = table.rows, request.threads if table.rows > _LEAST_ROWS else 1
        given = {name: value for name, value in request.roles.items() if value is not None}
        named, names = columns_used(table, request)
        self.owners = [table.native(name) for name in names]
        required = columns_used(table, replace(request, spare=()))[1] if request.spare else names

        def read(k: int) -> Column | None:
            try:
                return read_column(self.owners[k], names[k])
            except DataError:
                if names[k] in required:
                    raise
                return None

        found = zip(names, parallel.run(read, range(len(names)), self.threads), strict=True)
        self.columns = {name: column for name, column in found if column is not None}
        is_kept = request.shared and "response" in given
        if is_kept and not table.is_guarded:
            self.columns = {name: _own(column) for name, column in self.columns.items()}
        if table.is_from_file:
            self._settle_file(table, request, named)
        for own in (v.expression for v in variables if v.expression.is_time):
            if len(own.columns) == 1:
                self.columns[own.columns[0]] = with_missing_dates(self.columns[own.columns[0]])

        def value(name: str, argument: Any) -> Column:
            if name in named:
                return named[name].evaluate(self.columns)
            if isinstance(argument, Held):
                return argument.log_rates(table, request.unseen)
            column = table.beside(argument, name)
            if is_kept and isinstance(argument, pd.Series) and copies_on_write():
                self.owners.append(argument.copy(deep=False))
            elif is_kept:
                column = _own(column)
            return self.columns.setdefault(f"{name}=", column)

        self.labels = {name: named[name].text if name in named else name for name in given}
        self.roles = {
            name: np.ascontiguousarray(as_numbers(value(name, argument), self.labels[name]))
            for name, argument in given.items()
        }
        self.keys = {name: value(name, argument) for name, argument in request.keys.items()}
        self.values = {
            v.name: _typed(v, v.expression.evaluate(self.columns, v.released), request.factors)
            for v in variables
        }
        self.raw = _transformed(variables, self.columns)
        self.raw |= {name: self.columns[name] for name in request.spare if name in self.columns}
        needed = [*named.values(), *(v.expression for v in variables if not v.keeps_missing)]
        needed += [v.expression for v in request.held if not v.keeps_missing]
        self._optional = set(names) - {name for each in needed for name in each.columns}
        self._may_lack = {v.name: v.expression.columns for v in variables if v.keeps_missing}
        self._unchecked = {} if table.is_finite else dict(self.values)
        self.values |= {k: x.evaluate(self.columns) for k, x in _beside(table, request).items()}
        if table.sparse is not None:
            self.values[SPARSE] = table.sparse
        self.seen: dict[str, Mask] = {}
        self.sums: list[tuple[Floats, float]] = []

    def _settle_file(self, table: Table, request: Request, named: dict[str, Expression]) -> None:
        """A file cannot tell empty text from a missing value, or a code from a number."""
        for name in self.columns.keys() & set(request.empty):
            self.columns[name] = with_missing_as("", self.columns[name])
        factors = [v.expression.text for v in request.variables if v.is_coded]
        factors += [named[key].text for key in request.keys if key in named]
        for name in self.columns.keys() & set(factors):
            if pair := table.merged.get(table.label(name)):
                raise DataError(
                    f"The file spelt {name!r} both as {pair[0]} and as {pair[1]}, which were "
                    f"read as one number. If they are two codes, read it with text=[{name!r}]; "
                    f"if they are one, write C(1 * {name})."
                )

    def checks(self) -> list[Callable[[], bool]]:
        """Return quick tests that everything is known and finite."""

        def complete(name: str, column: Column) -> bool:
            if isinstance(column, Coded):
                seen = levels_seen(column.codes, len(column.levels))
                self.seen[name] = seen[:-1]
                return not seen[-1]
            if column.dtype.kind != "f":
                return True
            self.sums.append((column, total := checksum(column)))
            return math.isfinite(total)

        items = [*self._unchecked.items(), *((f"{name}=", key) for name, key in self.keys.items())]
        for role in self.roles:
            items.append((f"{role}=", self.roles[role]))  # noqa: PERF401
        return [partial(complete, *item) for item in items]

    def screen_values(self, screen: Screen) -> None:
        for name, column in self.columns.items():
            if name not in self._optional:
                screen.exclude("missing", is_missing(column), f"a missing {name.rstrip('=')!r}")
        roles = {self.labels[name]: values for name, values in self.roles.items()}
        for name, column in (roles | self._unchecked | self.keys).items():
            wrong = column.codes < 0 if isinstance(column, Coded) else ~np.isfinite(column)
            for source in self._may_lack.get(name, ()):
                wrong &= ~is_missing(self.columns[source])
            screen.exclude("invalid", wrong, f"an infinite or undefined {name!r}")


def _is_plainly_valid(sample: Sample, request: Request) -> bool:
    """Return quickly whether the response and counts need no row-by-row check."""
    total, counts = sample.total.take(sample.nonzero), sample.counts
    if not np.isfinite(total).all() or (not request.signed and (total < 0).any()):
        return False
    if (request.p or 0) >= 2 and total.size < sample.total.size:
        return False
    if counts is None:
        return True
    positive = counts[sample.nonzero]
    whole = np.isfinite(positive) & (positive >= 1) & (positive == np.rint(positive))
    return bool(whole.all() and np.count_nonzero(counts != 0) == total.size)


def _screen(reading: Reading, sample: Sample, request: Request) -> Screen:
    response, weight, counts = reading.roles["response"], sample.weight, sample.counts
    amount = repr(reading.labels["response"])
    volume = repr(reading.labels.get("exposure") or reading.labels.get("weights"))
    screen = Screen(reading.rows, sample.total)
    idle = (weight == 0) & (response == 0) & (True if counts is None else counts == 0)
    screen.exclude("idle", idle, f"zero {volume} and no claim")
    reading.screen_values(screen)
    screen.exclude("invalid", weight < 0, f"a negative {volume}")
    screen.exclude("invalid", weight == 0, f"a claim but zero {volume}")
    screen.exclude("invalid", np.isinf(sample.total), f"{amount} times {volume} out of range")
    if not request.signed:
        screen.exclude("invalid", response < 0, f"a negative {amount}")
    if (request.p or 0) >= 2:
        advice = "Zeros need a power below 2."
        screen.exclude("invalid", response == 0, f"zero {amount} at p = {request.p:g}", advice)
    if counts is not None:
        name = repr(reading.labels["counts"])
        for wrong, fault in (
            (counts < 0, f"a negative {name}"),
            (counts != np.rint(counts), f"a fractional {name}"),
            ((counts > 0) & (response == 0), f"a count in {name} but no {amount}"),
            ((counts == 0) & (response != 0), f"an amount in {amount} but no count in {name}"),
        ):
            screen.exclude("invalid", wrong, fault, _WITHOUT_COUNTS)
    return screen


def read_sample(data: Any, request: Request) -> Sample:
    """Return a frame's usable rows, with a record of the others."""
    reading = Reading(data, request)
    roles = reading.roles
    weight = roles.get("exposure", roles.get("weights"))
    weight = np.ones(reading.rows) if weight is None else weight
    total = roles["response"]
    if "weights" in roles:
        with np.errstate(all="ignore"):
            total = total * weight
    tasks: list[Any] = [lambda: (total != 0).nonzero()[0], lambda: weight.min(initial=1) > 0]
    nonzero, *passed = parallel.run(call, tasks + reading.checks(), reading.threads)
    sample = Sample(
        reading.values,
        total,
        weight,
        roles.get("counts"),
        roles.get("offset"),
        nonzero,
        request.threads,
        keys=reading.keys,
        raw=reading.raw,
        rows_given=reading.rows,
        seen=reading.seen,
        owners=reading.owners if request.shared else [],
        sums=reading.sums if request.shared else [],
    )
    if all(passed) and _is_plainly_valid(sample, request):
        return sample
    screen = _screen(reading, sample, request)
    return replace(sample.take(np.flatnonzero(screen.keep)), problems=screen.problems)


def read_new(data: Any, request: Request) -> Sample:
    """Return the rows of a frame that can be scored. They need no response."""
    reading = Reading(data, request)
    volume = "weights" if "weights" in reading.roles else "exposure"
    weight = reading.roles.get(volume, np.broadcast_to(1.0, reading.rows))
    sample = Sample(
        reading.values,
        np.broadcast_to(0.0, reading.rows),
        weight,
        None,
        reading.roles.get("offset"),
        np.zeros(0, np.intp),
        request.threads,
        raw=reading.raw,
        rows_given=reading.rows,
    )
    if all(parallel.run(call, reading.checks(), reading.threads)) and weight.min(initial=0) >= 0:
        return sample
    screen = Screen(reading.rows, None)
    reading.screen_values(screen)
    screen.exclude("invalid", weight < 0, f"a negative {reading.labels.get(volume)!r}")
    return replace(sample.take(np.flatnonzero(screen.keep)), problems=screen.problems)
