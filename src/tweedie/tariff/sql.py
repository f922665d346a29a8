"""A tariff as one query.

A small table is a CASE, which halves its bands at each step. A large one is a list of VALUES that
is joined by equality, which every database does by hashing or by an index.
"""

from collections.abc import Sequence
from math import expm1, prod
from typing import Any

import numpy as np

from tweedie.errors import DataError
from tweedie.frames.spellings import NO_VALUE
from tweedie.tariff.contents import OFFSET, Contents, multiplier
from tweedie.tariff.plan import Plan
from tweedie.tariff.sql_values import Spellings, Writer
from tweedie.tariff.tables import Key, RatingTable
from tweedie.terms.kind import MISSING, OTHER

_MOST_CASES = 250  # cells of a table that is written as a CASE
_MOST_VALUES = 5000  # SQLite misjudges the length of a much longer list, and builds no index
_MOST_JOINS = 60  # SQLite joins 64 tables at most


class _Query:
    def __init__(self, plan: Plan, writer: Writer, prefix: str, to_base: bool, most: int) -> None:
        self.plan, self.writer, self.prefix, self.to_base, self.most = (
            plan,
            writer,
            prefix,
            to_base,
            most,
        )
        self.lists: list[str] = []
        self.joins: list[str] = []
        self._joined: dict[tuple[str, str], str] = {}

    def _join(self, subject: str, pairs: Sequence[tuple[str, str]]) -> str:
        """Return the value that is listed beside the subject, or NULL."""
        lines = [f"({key}, {value})" for key, value in pairs]
        rows = "VALUES\n" + ",\n".join(lines)
        if self.writer.dialect == "sqlite" and len(lines) > _MOST_VALUES:
            pieces = (
                ",\n".join(lines[k : k + _MOST_VALUES]) for k in range(0, len(lines), _MOST_VALUES)
            )
            rows = "\nUNION ALL ".join(f"SELECT * FROM (VALUES\n{piece})" for piece in pieces)
        if (subject, rows) not in self._joined:
            self._joined[subject, rows] = name = f"{self.prefix}{len(self.joins) + 1}"
            self.lists.append(f"{name} (k, v) AS ({rows}\n)")
            self.joins.append(f"LEFT JOIN {name} ON {name}.k = {subject}")
        return f"{self._joined[subject, rows]}.v"

    def _listed(self, subject: str, pairs: list[tuple[str, str]], otherwise: str) -> str:
        """`pairs` hold numbers of at least 0, or NULL."""
        if not any(value != otherwise for _, value in pairs):
            return otherwise
        found = self._join(subject, [(k, "-1" if x == "NULL" else x) for k, x in pairs])
        found = found if otherwise == "NULL" else f"COALESCE({found}, {otherwise})"
        return f"NULLIF({found}, -1)" if any(x == "NULL" for _, x in pairs) else found

    def _by_level(self, table: RatingTable, axis: int, results: list[str]) -> str:
        key, writer = table.keys[axis], self.writer
        value, results = writer.build(key.variable.expression.tree), [*results, "NULL"]
        other = key.position(OTHER)
        found = results[table.stand_in(axis) if other < 0 and self.to_base else other]
        for subject, places in reversed(writer.probes(value, Spellings.of(key.position))):
            pairs = [(literal, results[k]) for literal, k in places.items()]
            is_long = key.size > self.most
            found = (
                self._listed(subject, pairs, found)
                if is_long
                else writer.case(subject, pairs, found)
            )
        return writer.case("", [(writer.lacks(value), results[key.position(MISSING)])], found)

    def _by_band(self, key: Key, results: list[str]) -> str:
        assert key.limits is not None
        writer, expression, limits = self.writer, key.variable.expression, key.limits.tolist()
        value = writer.build(expression.tree)
        own = writer.as_number(value, expression.text)
        number = short = own.digits or own.sql
        is_known = writer.finite(number)
        if value.is_column:
            with np.errstate(over="ignore"):
                is_exact = (key.limits == key.limits.astype(np.float32)).all()
            short = (
                value.sql
                if is_exact and writer.dialect != "postgres"
                else writer.by_its_digits(value.sql)
            )
        bands = results[: len(limits) - 1]
        if not self.to_base:
            bands = (
                ["NULL"] * int(np.isfinite(limits[0]))
                + bands
                + ["NULL"] * int(np.isfinite(limits[-1]))
            )
        cuts = limits[1:-1] if self.to_base else [x for x in limits if np.isfinite(x)]
        starts = [k for k in range(len(bands)) if k == 0 or bands[k] != bands[k - 1]]

        def halved(own: list[int]) -> str:
            if len(own) == 1:
                return bands[own[0]]
            half = len(own) // 2
            test = (
                f"{short} {'<=' if key.holds_upper else '<'} {writer.literal(cuts[own[half] - 1])}"
            )
            return writer.case("", [(test, halved(own[:half]))], halved(own[half:]))

        branches = [(is_known, halved(starts))]
        if key.has_missing:
            columns = [writer.column(name).sql for name in expression.columns]
            lacking = list(map(writer.is_missing, columns))
            if expression.is_time and len(columns) == 1:
                words = ", ".join(map(writer.text, sorted(NO_VALUE)))
                lacking.append(f"{writer.as_text(columns[0])} IN ({words})")
            branches.append((" OR ".join(lacking), results[-1]))
        return writer.case("", branches, "NULL")

    def _choice(self, table: RatingTable, axis: int, results: list[str]) -> str:
        """Return the result that belongs to a policy's level or band of one key."""
        key = table.keys[axis]
        return (
            self._by_level(table, axis, results)
            if key.limits is None
            else self._by_band(key, results)
        )

    def _figure(self, table: RatingTable, name: str) -> str:
        writer, shape, values = self.writer, [key.size for key in table.keys], table.figures[name]
        if self.to_base:
            values = np.where(np.isnan(table.relativity), values[table.base_row], values)
        sizes = [*map(writer.literal, values.tolist()), "NULL"]
        if len(shape) == 1:
            return self._choice(
                table, 0, [sizes[k] for k in table.rows_at(np.arange(shape[0])[None])]
            )
        codes = []
        for axis, size in enumerate(shape):
            code = self._choice(table, axis, list(map(str, range(size))))
            stride = prod(shape[axis + 1 :])
            codes.append(writer.fill("CAST({0} AS BIGINT)", code) + f" * {stride}" * (stride > 1))
        cell, flat = f"({' + '.join(codes)})", np.ravel_multi_index(tuple(table.cells), shape)
        pairs, rest = list(zip(map(str, flat), sizes, strict=False)), sizes[table.rest]
        if len(pairs) > self.most:
            found = self._listed(cell, pairs, rest)
        else:
            found = writer.case(cell, pairs, rest)
        return found if rest == "NULL" else f"CASE WHEN {cell} IS NOT NULL THEN {found} END"

    def _multiplier(self, text: str, sign: str = ">=") -> str:
        if isinstance(own := multiplier(text), float):
            return self.writer.literal(own)
        size = self.writer.number(own.expression.tree).sql
        return f"CASE WHEN {size} {sign} 0 AND {size} < {self.writer.infinity} THEN {size} END"

    def _peril(self, contents: Contents) -> str:
        writer = self.writer
        formulas = {
            k: self._multiplier(x, ">" if k == OFFSET else ">=")
            for k, x in contents.multipliers.items()
        }
        factors = [writer.constant(contents.base_rate).sql]
        factors += [*(self._figure(x, "relativity") for x in contents.tables), *formulas.values()]
        if (effect := contents.count_effect) is not None:
            counts = [writer.constant(expm1(effect) * contents.base_frequency).sql]
            counts += [
                self._figure(x, "frequency") for x in contents.tables if "frequency" in x.figures
            ]
            counts += map(self._multiplier, (contents.claims, self.plan.volume_source))
            counts += [formulas[OFFSET]] if OFFSET in formulas else []
            factors.append(f"EXP({writer.literal(effect)} + {' * '.join(counts)})")
        return "\n    * ".join(factors)

    def rate(self) -> str:
        writer, cap = self.writer, self.plan.cap
        rate = "\n    + ".join(map(self._peril, self.plan.perils.values()))
        if cap is None:
            return rate
        expression = cap.variable.expression
        current, held = writer.number(expression.tree).sql, f"({rate})"
        for function, size in (("GREATEST", cap.down and -cap.down), ("LEAST", cap.up)):
            if size is not None:
                name = (
                    {"GREATEST": "MAX", "LEAST": "MIN"}[function]
                    if writer.dialect == "sqlite"
                    else function
                )
                held = f"{name}({held},\n    {current} * {writer.literal(1 + size)})"
        is_new = [writer.is_missing(writer.column(name).sql) for name in expression.columns]
        is_capped = f"{current} > 0 AND {writer.finite(current)}"
        if writer.dialect != "sqlite":  # the others pass over a NULL in GREATEST and LEAST
            is_capped += f" AND ({rate}) IS NOT NULL"
        return writer.case(
            "", [(" OR ".join([*is_new, f"{current} = 0"]), f"({rate})"), (is_capped, held)], "NULL"
        )


def query(plan: Plan, table: Any, dialect: str, column: str, to_base: bool) -> str:
    parts = list(table) if isinstance(table, list | tuple) else [table]
    if not parts or not all(isinstance(x, str) and x for x in (*parts, column)):
        raise DataError("The table and the column of rates must be named by text.")
    writer, most, prefix = Writer(dialect), _MOST_CASES, "tariff_"
    while parts[-1].casefold().startswith(prefix):
        prefix += "_"
    while True:
        found = _Query(plan, writer, prefix, to_base, most)
        rate = found.rate()
        if len(found.joins) <= _MOST_JOINS:
            break
        most *= 2
    lists = ",\n".join(found.lists)
    lines = [f"WITH {lists}"] * bool(lists)
    lines += [f"SELECT\n  p.*,\n  {rate}\n  AS {writer.name(column)}"]
    return "\n".join([*lines, f"FROM {'.'.join(map(writer.name, parts))} AS p", *found.joins])
