"""A policy's values in SQL, with the meaning that they have in a formula.

Databases differ in what they do with a value of the wrong type, and with one outside a function's
domain. Here each gives NULL for a missing or undefined number, and 1 or 0 for a condition.
"""

import ast
import importlib
import math
import re
import unicodedata
from collections.abc import Iterable
from functools import reduce
from typing import Any, NamedTuple

from tweedie.errors import DataError, check_choice
from tweedie.formula.expressions import Builder
from tweedie.frames.columns import Level, looks_numeric
from tweedie.frames.dates import YEAR
from tweedie.frames.levels import Lookup, level_key, tidy

DIALECTS = {"sqlite": "sqlite", "duckdb": "duckdb", "spark": "spark"}
DIALECTS |= dict.fromkeys(("postgres", "postgresql"), "postgres")
_SLOT = re.compile(r"\b_(\d+)_\b")
_TRUTHS = ("true", "True", "TRUE", "false", "False", "FALSE")
_SIGNS = {ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "=", ast.NotEq: "<>"}
_NUMERAL = r"^[-+]?([0-9]{1,99}[.]?[0-9]*|[.][0-9]+)([eE][-+]?[0-9]{1,2})?$"
# Each operation, and whether it can make NaN of operands that are none.
_OPERATIONS: dict[Any, tuple[str, bool]] = {
    "abs": ("ABS({0})", False),
    "log": ("CASE WHEN {0} > 0 THEN LN({0}) WHEN {0} = 0 THEN -{inf} END", False),
    "log1p": (
        "CASE WHEN ABS({0}) < 1e-3 THEN {0} * (1 - {0} * (0.5e0 - {0} * (0.3333333333333333e0 - "
        "{0} * (0.25e0 - {0} * 0.2e0)))) WHEN {0} > -1 THEN LN(1 + {0}) "
        "WHEN {0} = -1 THEN -{inf} END",
        False,
    ),
    "exp": ("CASE WHEN {0} > 709.78e0 THEN {inf} WHEN {0} < -708 THEN 0 ELSE EXP({0}) END", False),
    "sqrt": ("CASE WHEN {0} >= 0 THEN SQRT({0}) END", False),
    "clip": (
        "CASE WHEN {1} > {2} AND {0} = {0} THEN {2} WHEN {0} > {2} AND {1} = {1} THEN {2} "
        "WHEN {0} < {1} AND {2} = {2} THEN {1} WHEN {1} <= {2} THEN {0} END",
        False,
    ),
    ast.Add: ("({0} + {1})", True),
    ast.Sub: ("({0} - {1})", True),
    ast.Mult: ("({0} * {1})", True),
    ast.Div: (
        "CASE WHEN {1} <> 0 THEN {0} / {1} WHEN {1} = 0 AND {0} > 0 THEN {inf} "
        "WHEN {1} = 0 AND {0} < 0 THEN -{inf} END",
        True,
    ),
    ast.Pow: (
        "CASE WHEN {0} = 0 AND {1} < 0 THEN {inf} WHEN {0} >= 0 OR {1} = FLOOR({1}) "
        "THEN POWER({0}, {1}) END",
        False,
    ),
    ast.USub: ("(-{0})", False),
    ast.UAdd: ("{0}", False),
    "and": ("(ABS(SIGN({0})) * ABS(SIGN({1})))", False),
    "or": ("SIGN(ABS({0}) + ABS({1}))", False),
    "not": ("(1 - ABS(SIGN({0})))", False),
}


class Value(NamedTuple):
    """A column as it is, or else a number. A constant has its `size`.

    A numeric column is compared by its `digits`, in which 0.2 of single precision is 0.2.
    """

    sql: str
    is_column: bool = False
    size: float | None = None
    digits: str = ""


class Spellings(NamedTuple):
    """The place of each text and number that is one of some levels. Text that reads as a number
    may be one of `numbers`, and only a real number one of `codes`, as 1 is the code "01"."""

    texts: dict[str, int]
    numbers: dict[float, int]
    codes: dict[float, int]

    @classmethod
    def of(cls, find: Lookup) -> "Spellings":
        texts, numbers, codes = [], {}, {}
        for level in find.exact:
            if isinstance(level, str):
                texts += [text := tidy(level), level_key(level), unicodedata.normalize("NFD", text)]
                texts += [f"{text} 00:00:00"] * bool(re.fullmatch(r"\d{4}-\d\d-\d\d", text))
            elif not abs(level) <= 2**53:
                texts.append(str(level))
            else:
                numbers[float(level)] = find.exact[level]
        for level in (x for x in find.exact if isinstance(x, str) and looks_numeric(x)):
            if abs(size := float(level)) <= 2**53 and size not in numbers:
                try:
                    codes[size] = find(int(size) if size.is_integer() else size)
                except DataError:  # it may be either of two codes
                    codes[size] = -1
        places = {
            x: find(x.removesuffix(" 00:00:00") if find(x) < 0 else x) for x in (*texts, *_TRUTHS)
        }
        return cls({text: k for text, k in places.items() if k >= 0}, numbers, codes)


class Writer(Builder[Value]):
    """Writes one dialect. Names and levels never pass through a parser: sqlglot quotes them, and
    they fill the slots of templates that it has translated."""

    def __init__(self, dialect: str) -> None:
        check_choice("dialect", dialect, DIALECTS)
        self.dialect, self._sqlglot = DIALECTS[dialect], importlib.import_module("sqlglot")
        self._generator = self._sqlglot.Dialect.get_or_raise(self.dialect).generator()
        self._templates: dict[str, str] = {}
        self.infinity = (
            "9e999" if self.dialect == "sqlite" else self.fill("CAST('Infinity' AS DOUBLE)")
        )

    def fill(self, template: str, *parts: str) -> str:
        """Return a template in this dialect, with a part in each slot such as {0}."""
        if template not in self._templates:
            marked = re.sub(r"\{(\d+)\}", r"_\1_", template)
            tree = self._sqlglot.parse_one(marked)
            for division in tree.find_all(self._sqlglot.exp.Div):  # its operands are never whole
                division.set("typed", self._generator.dialect.TYPED_DIVISION)
                division.set("safe", self._generator.dialect.SAFE_DIVISION)
            self._templates[template] = self._generator.generate(tree)
        return _SLOT.sub(lambda slot: parts[int(slot[1])], self._templates[template])

    def _checked(self, text: str) -> str:
        if "\0" in text or any("\ud800" <= x <= "\udfff" for x in text if not text.isascii()):
            raise DataError(
                f"SQL cannot hold {text[:80]!r}, which has a character that is no text."
            )
        return text

    def name(self, name: str) -> str:
        if self.dialect == "spark" and "${" in name:
            raise DataError(f"Spark would read the name {name!r} as a variable. Rename it.")
        return str(self._generator.sql(self._sqlglot.exp.to_identifier(self._checked(name), True)))

    def text(self, text: str) -> str:
        if self.dialect == "spark" and "${" in text:  # which it replaces even inside quotes
            return f"CONCAT({', '.join(map(self.text, re.split(r'(?<=[$])(?=[{])', text)))})"
        return str(self._generator.sql(self._sqlglot.exp.Literal.string(self._checked(text))))

    def literal(self, size: float) -> str:
        """An exponent makes a number a double, and not a decimal."""
        if not math.isfinite(size):
            return "NULL" if math.isnan(size) else f"({'-' * (size < 0)}{self.infinity})"
        text = repr(float(size))
        text = (
            text[:-2]
            if text.endswith(".0") and abs(size) < 2**31
            else text + "e0" * ("e" not in text)
        )
        return f"({text})" if text.startswith("-") else text

    def double(self, sql: str) -> str:
        return self.fill("CAST({0} AS DOUBLE)", sql)

    # ---- A column of unknown type ----

    def as_text(self, column: str) -> str:
        blanks = " || ".join(self.fill("CHR({0})", str(code)) for code in (32, 9, 10, 13, 160))
        return self.fill("TRIM(CAST({0} AS TEXT), {1})", column, blanks)

    def is_text(self, column: str) -> str:
        kinds = {
            "sqlite": "TYPEOF({0}) IN ('text', 'blob')",
            "duckdb": "(TYPEOF({0}) = 'VARCHAR' OR TYPEOF({0}) LIKE 'ENUM%')",
            "spark": "TYPEOF({0}) LIKE 'string%'",
            "postgres": "CAST(PG_TYPEOF({0}) AS TEXT) NOT IN ('smallint', 'integer', 'bigint', "
            "'real', 'double precision', 'numeric', 'boolean')",
        }
        return self.fill(kinds[self.dialect], column)

    def is_missing(self, column: str) -> str:
        if self.dialect == "sqlite":  # which stores NaN as NULL
            return f"{column} IS NULL"
        template = "({0} IS NULL OR CAST({0} AS TEXT) IN ('NaN', 'nan', '-nan') AND NOT {1})"
        return self.fill(template, column, self.is_text(column))

    def numeral(self, column: str) -> str:
        """Return the number that a value is or spells, or NULL."""
        text = self.fill("TRIM(CAST({0} AS TEXT))", column)
        if self.dialect == "sqlite":  # it compares text as a number only if all of it is one
            return f"CASE WHEN {column} = CAST({column} AS NUMERIC) THEN CAST({column} AS REAL) END"
        if self.dialect == "postgres":
            return f"CASE WHEN {text} ~ {self.text(_NUMERAL)} THEN {self.double(text)} END"
        return self.fill("TRY_CAST({0} AS DOUBLE)", text)

    def by_its_digits(self, column: str) -> str:
        """Return a numeric column as a double, in which 0.2 of single precision is 0.2."""
        return (
            column
            if self.dialect == "sqlite"
            else self.double(self.fill("CAST({0} AS TEXT)", column))
        )

    def finite(self, number: str) -> str:
        return f"ABS({number}) < {self.infinity}"

    def _no_nan(self, number: str) -> str:
        if self.dialect == "sqlite":
            return number
        return self.fill("NULLIF({0}, CAST('NaN' AS DOUBLE))", number)

    def case(self, subject: str, branches: Iterable[tuple[str, str]], otherwise: str) -> str:
        whens = " ".join(f"WHEN {test} THEN {result}" for test, result in branches)
        rest = f" ELSE {otherwise}" * (otherwise != "NULL")
        return f"CASE {subject}{' ' * bool(subject)}{whens}{rest} END" if whens else otherwise

    def probes(self, value: Value, known: Spellings) -> list[tuple[str, dict[str, int]]]:
        """Return what to look for among which literals, in turn, to find a value's level."""
        numbers, codes = ({self.literal(x): k for x, k in own.items()} for own in known[1:])
        if not value.is_column:
            return [(value.sql, codes | numbers)] * bool(codes or numbers)
        numeral, text = self.numeral(value.sql), self.as_text(value.sql)
        is_number = f"NOT {self.is_text(value.sql)} OR {text} LIKE '%.0'"
        texts = {self.text(x): k for x, k in known.texts.items()}
        found = [
            (text, texts),
            (numeral, numbers),
            (f"CASE WHEN {is_number} THEN {numeral} END", codes),
        ]
        return [probe for probe in found if probe[1]]

    def lacks(self, value: Value) -> str:
        return self.is_missing(value.sql) if value.is_column else f"{value.sql} IS NULL"

    # ---- Expressions ----

    def column(self, name: str) -> Value:
        return Value(f"p.{self.name(name)}", True)

    def constant(self, value: float) -> Value:
        return Value(self.double(self.literal(value)), size=value)

    def as_number(self, step: Value, name: str | None) -> Value:
        if not step.is_column:
            return step
        if self.dialect == "sqlite":
            return Value(f"CASE WHEN NOT {self.is_text(step.sql)} THEN {self.double(step.sql)} END")
        text = self.fill("CAST({0} AS TEXT)", step.sql)
        words = [("'true'", "1"), ("'false'", "0"), ("'NaN'", "NULL"), ("'nan'", "NULL")]
        digits = self.case(text, words, self.double(text))
        if self.dialect != "postgres":
            return Value(self._no_nan(self.double(step.sql)), digits=digits)
        # It has no cast from a truth value to a double, so the way is through text.
        single = self._no_nan(self.double(f"CAST({text} AS REAL)"))
        is_single = f"PG_TYPEOF({step.sql}) = CAST('real' AS REGTYPE)"
        return Value(self.case("", [(is_single, single)], digits), digits=digits)

    def _remainder(self, one: str, other: Value, whole: str) -> str:
        """Return one - whole * other without rounding the product, by Dekker's (1971) split."""
        if other.size is not None and float(other.size).is_integer():
            return f"({one} - {whole} * {other.sql})"
        scaled = f"134217729 * {other.sql}"
        high = f"({scaled} - ({scaled} - {other.sql}))"
        return f"({one} - {whole} * {high} - {whole} * ({other.sql} - {high}))"

    def _divided(self, operation: Any, one: Value, other: Value) -> Value:
        """A quotient may round up to a whole number, though 1 // 0.1 is 9."""
        whole = self.double(self.fill("FLOOR({0} / NULLIF({1}, 0))", one.sql, other.sql))
        left = self._remainder(one.sql, other, whole)
        is_over = f"CASE WHEN {left} * {other.sql} < 0 THEN 1 ELSE 0 END"
        found = (
            f"{left} + {is_over} * {other.sql}" if operation is ast.Mod else f"{whole} - {is_over}"
        )
        return Value(f"CASE WHEN {self.finite(one.sql)} THEN {found} END")

    def apply(self, operation: Any, operands: list[Value]) -> Value:
        if operation in {ast.FloorDiv, ast.Mod}:
            return self._divided(operation, *operands)
        parts = [x.sql for x in operands]
        if operation in _SIGNS:
            test = f" {_SIGNS[operation]} ".join(x.digits or x.sql for x in operands)
            return Value(self.double(f"CAST({test} AS INTEGER)"))
        template, may_be_nan = _OPERATIONS[operation]
        template = template.replace("{inf}", f"{{{len(parts)}}}")
        if operation in {"and", "or"}:
            return Value(reduce(lambda x, y: self.fill(template, x, y), parts))
        if operation is ast.Div and operands[1].size:
            template = "({0} / {1})"
        found = self.fill(template, *parts, self.infinity)
        is_safe = any(x.size and math.isfinite(x.size) for x in operands)
        return Value(self._no_nan(found) if may_be_nan and not is_safe else found)

    def member(self, step: Value, name: str | None, members: list[Level], inside: bool) -> Value:
        known = Spellings.of(Lookup(name or "", members, [0] * len(members)))
        probes = self.probes(step, known._replace(codes={}))
        tests = [(f"{subject} IN ({', '.join(own)})", str(int(inside))) for subject, own in probes]
        return Value(
            self.double(self.case("", [(self.lacks(step), "NULL"), *tests], str(int(not inside))))
        )

    def _days(self, date: str) -> str:
        """Return the days since 1 January 2000 of text that reads as 2031-12-31 does, or NULL."""
        if self.dialect == "sqlite":
            return (
                f"CASE WHEN DATE(JULIANDAY({date})) = {date} THEN JULIANDAY({date}) - 2451544.5 END"
            )
        if self.dialect == "spark":
            return f"DATEDIFF(TRY_CAST({date} AS DATE), DATE '2000-01-01')"
        if self.dialect == "duckdb":
            return f"(TRY_CAST({date} AS DATE) - DATE '2000-01-01')"
        # PostgreSQL stops at a date that does not exist, so add its day to its month's first.
        first, day = (
            f"CAST(SUBSTRING({date}, 1, 8) || '01' AS DATE)",
            f"CAST(SUBSTRING({date}, 9) AS INTEGER)",
        )
        found, form = f"{first} + {day} - 1", "'^[1-9][0-9]{3}-(0[1-9]|1[0-2])-[0-3][0-9]$'"
        exists = f"CASE WHEN EXTRACT(DAY FROM {found}) = {day} THEN {found} - DATE '2000-01-01' END"
        return f"CASE WHEN {date} ~ {form} THEN {exists} END"

    def years(self, step: Value, start: float, spelling: str | None) -> Value:
        """A month, a quarter or a year stands for its middle."""
        text = self.fill("TRIM(CAST({0} AS TEXT))", step.sql)

        def part(first: int, length: int) -> str:
            return self.fill("SUBSTRING({0}, {1}, {2})", text, str(first), str(length))

        def date(year: str, month: str, day: str = "'01'") -> str:
            return f"{year} || '-' || {month} || '-' || {day}"

        months = [(f"'{k + 1}'", f"'{3 * k + 1:02}'") for k in range(4)]
        forms = [
            ("____-__-__%", part(1, 10), 0),
            ("____Q_", date(part(1, 4), self.case(part(6, 1), months, "NULL")), 3),
            ("____-Q_", date(part(1, 4), self.case(part(7, 1), months, "NULL")), 3),
            ("____-__", date(part(1, 4), part(6, 2)), 1),
            ("____", date(text, "'01'"), 12),
        ]
        if spelling in {"day-first", "month-first"}:
            day, month = (part(1, 2), part(4, 2))[:: 1 if spelling == "day-first" else -1]
            forms += [(f"__{x}__{x}____", date(part(7, 4), month, day), 0) for x in "/.-"]
        else:
            forms.append(("________", date(part(1, 4), part(5, 2), part(7, 2)), 0))
        tests = [f"{text} LIKE '{form}'" for form, *_ in forms]
        first = self.case("", zip(tests, (x[1] for x in forms), strict=True), "NULL")
        halves = [
            (test, self.literal(x[2] * YEAR / 24))
            for test, x in zip(tests, forms, strict=True)
            if x[2]
        ]
        days = f"{self.double(self._days(f'({first})'))} + {self.case('', halves, '0')}"
        return Value(f"(({days} - {self.literal(start)}) / {self.literal(YEAR)})")
