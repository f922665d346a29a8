"""Expressions inside a formula. They are data: parsed, checked against a fixed list of
operations, and evaluated here. No Python code in a formula is ever run."""

import ast
import operator
import re
import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from copy import deepcopy
from dataclasses import dataclass
from keyword import iskeyword
from typing import Any, Generic, TypeVar

import numpy as np

from tweedie import limits
from tweedie.errors import DataError
from tweedie.frames.columns import Coded, Column, Level, as_level, as_numbers, is_missing
from tweedie.frames.dates import YEAR, days
from tweedie.frames.levels import Lookup
from tweedie.terms import KINDS

_FUNCTIONS: dict[str, tuple[Callable[..., Any], int]] = {
    "I": (np.positive, 1),
    "abs": (np.abs, 1),
    "log": (np.log, 1),
    "log1p": (np.log1p, 1),
    "exp": (np.exp, 1),
    "sqrt": (np.sqrt, 1),
    "clip": (np.clip, 3),
}
_ARITHMETIC: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}
_LOGIC: dict[type, Callable[..., Any]] = {
    ast.BitAnd: np.logical_and,
    ast.And: np.logical_and,
    ast.BitOr: np.logical_or,
    ast.Or: np.logical_or,
    ast.Invert: np.logical_not,
    ast.Not: np.logical_not,
}
COMPARISONS: dict[type, Callable[..., Any]] = {
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
}
QUOTED_NAME = re.compile(r"`((?:[^`]|``)*+)`")
QUOTED = re.compile(QUOTED_NAME.pattern + r"""|"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'""")
_ALLOWED = "columns, arithmetic, comparisons, log, log1p, exp, sqrt, abs, clip and years"


def quoted(name: str) -> str:
    """Return a column's name in backticks. One of its own is written twice."""
    return f"`{name.replace('`', '``')}`"


def unquoted(source: str) -> str:
    """Return text with its names out of their backticks, and its quoted texts as they are."""
    return QUOTED.sub(lambda x: x[0] if x[1] is None else x[1].replace("``", "`"), source)


def source_of(tree: ast.expr) -> str:
    """Return text that reads back to a tree, with backticks only where they are needed."""
    tree = deepcopy(tree)
    for node in (node for node in ast.walk(tree) if isinstance(node, ast.Name)):
        is_plain = node.id.isidentifier() and unicodedata.is_normalized("NFKC", node.id)
        if not is_plain or iskeyword(node.id) or (node.id == "inf" and "quoted" in vars(node)):
            node.id = quoted(node.id)
    return ast.unparse(tree)


def parse_python(source: str, keep_quotes: bool = False) -> ast.expr:
    """Return the syntax tree of `source`, with each `quoted name` as one name."""
    names: dict[str, str] = {}

    def stand_in(match: re.Match[str]) -> str:
        if match[1] is None:
            return match[0]
        key = f"_quoted_name_{len(names)}_"
        names[key] = match[0] if keep_quotes else unquoted(match[0])
        return f" {key} "

    try:
        tree = ast.parse(QUOTED.sub(stand_in, source).strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise DataError(
            f"Cannot read {source[:80]!r}. Put a name with spaces or symbols in `backticks`."
        ) from None
    layer: list[ast.AST] = [tree]
    for _ in range(limits.FORMULA_NESTING):
        for node in layer:
            if isinstance(node, ast.Name) and node.id in names:
                vars(node).update(id=names[node.id], quoted=True)
        layer = [child for node in layer for child in ast.iter_child_nodes(node)]
        if not layer:
            return tree
    raise DataError(f"An expression may nest at most {limits.FORMULA_NESTING} deep.")


def _dotted(node: ast.expr) -> str | None:
    """Return the name that a node spells, such as veh.age."""
    if isinstance(node, ast.Attribute) and (owner := _dotted(node.value)):
        return f"{owner}.{node.attr}"
    return node.id if isinstance(node, ast.Name) else None


def called(node: ast.expr) -> str:
    """Return the name of the function that a node calls, or an empty string."""
    name = _dotted(node.func) if isinstance(node, ast.Call) else None
    return (name or "").removeprefix("np.")


def literal(node: ast.expr) -> Any:
    """Return a number, a text, a truth value, None, or a list or mapping of them."""
    if isinstance(node, ast.Dict) and all(isinstance(key, ast.Constant) for key in node.keys):
        pairs = [(literal(k), literal(x)) for k, x in zip(node.keys, node.values, strict=True) if k]
        if len(dict(pairs)) < len(pairs):
            raise DataError(f"{ast.unparse(node)[:80]} has a name twice.")
        return dict(pairs)
    if isinstance(node, ast.List | ast.Tuple):
        return [literal(item) for item in node.elts]
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
        if isinstance(value := literal(node.operand), int | float):
            return -value
    elif _dotted(node) in {"inf", "Inf", "np.inf"}:
        return np.inf
    elif isinstance(node, ast.Constant) and (
        isinstance(node.value, str | float | None)
        or (isinstance(node.value, int) and abs(node.value) < 10**300)
    ):
        return node.value
    raise DataError(f"Expected a number, a quoted text or a list, not {ast.unparse(node)[:80]!r}.")


def _truth(values: Any, known: Any) -> Coded:
    return Coded(np.where(known, values, -1).astype(np.int8), [False, True], True)


def _test_levels(column: Coded, test: Callable[[Any], bool]) -> Coded:
    return _truth(np.array([*map(test, column.levels), False])[column.codes], column.codes >= 0)


def _arguments(call: ast.Call) -> list[ast.expr]:
    """An end of clip() may be left open."""
    arguments = list(call.args)
    for position, bound in ((1, -np.inf), (2, np.inf))[: len(arguments) - 1]:
        if source_of(arguments[position]) in {"None", "inf", "-inf", "np.inf", "-np.inf"}:
            arguments[position] = ast.Constant(bound)
    return arguments


def _start_and_spelling(call: ast.Call) -> tuple[float, str | None]:
    """Return the day from which years() counts, and how its dates are spelt."""
    given = dict(zip(("since", "spelling"), map(literal, call.args[1:]), strict=False))
    given |= {str(keyword.arg): literal(keyword.value) for keyword in call.keywords}
    if not 1 <= len(call.args) <= 3 or given.keys() - {"since", "spelling"}:
        raise DataError("years takes a column of dates, then: since, spelling.")
    since, spelling = str(given.get("since", 2000)), given.get("spelling")
    first = Coded(np.zeros(1, np.int8), [f"{since}-01-01" if len(since) == 4 else since])
    return float(days(first, "since in years()", spelling)[0]), spelling


def _members(comparison: ast.cmpop, right: ast.expr, released: bool) -> list[Level] | None:
    """Return the levels that a comparison looks for, unless it is one of numbers."""
    among = isinstance(comparison, ast.In | ast.NotIn)
    equal = isinstance(comparison, ast.Eq | ast.NotEq)
    value = right.value if isinstance(right, ast.Constant) else None
    is_long = type(value) is int and 2**53 <= value < 2**64  # as a float it equals its neighbours
    if not (among or isinstance(value, str) or (equal and is_long and not released)):
        return None
    if not (among or equal):
        raise DataError("Text can be compared with == and != only.")
    wanted = literal(right)
    return list(dict.fromkeys(map(as_level, wanted if isinstance(wanted, list) else [wanted])))


_Step = Callable[[Mapping[str, Column]], Any]


@dataclass(frozen=True)
class Expression:
    """A checked expression, and the columns that it reads."""

    text: str
    tree: ast.expr
    columns: tuple[str, ...]

    @classmethod
    def of(cls, tree: ast.expr) -> "Expression":
        compiler = _Compiler()
        compiler.step(tree)
        text = _dotted(tree) or ast.unparse(tree)
        if not compiler.columns:
            raise DataError(f"{text[:80]!r} uses no column of the data.")
        return cls(text, tree, tuple(compiler.columns))

    @classmethod
    def column(cls, name: str) -> "Expression":
        return cls(name, ast.Name(name), (name,))

    @property
    def transformed(self) -> str:
        """The one column of which it is a function, unless it is just that column."""
        return self.columns[0] if len(self.columns) == 1 and self.text != self.columns[0] else ""

    @property
    def source(self) -> str:
        """Text that reads back to it."""
        return source_of(self.tree)

    @property
    def is_time(self) -> bool:
        """Whether it reads a column as dates, which have no values between their own."""
        nodes = () if isinstance(self.tree, ast.Name) else ast.walk(self.tree)
        return any(isinstance(node, ast.Call) and called(node) == "years" for node in nodes)

    @property
    def is_column(self) -> bool:
        return self.columns == (self.text,)

    def evaluate(self, columns: Mapping[str, Column], released: bool = False) -> Column:
        """Return the values. A missing input gives a missing value, or NaN.

        With `released`, values are compared just as they are stored, as the first release did.
        """
        if isinstance(self.tree, ast.Name):
            return columns[self.tree.id]
        with np.errstate(all="ignore"):  # the caller reports values that are not finite
            values: Column = _Compiler(released).step(self.tree)(columns)
        return values


class _Compiler:
    """Turns a syntax tree into nested functions of the columns, refusing all else."""

    def __init__(self, released: bool = False) -> None:
        self.released = released
        self.columns: dict[str, None] = {}

    def step(self, node: ast.expr) -> _Step:
        if (name := _dotted(node)) is not None:
            self.columns[name] = None
            return lambda columns: columns[name]
        if isinstance(node, ast.Constant) and isinstance(value := literal(node), int | float):
            return lambda _: np.float64(value)
        if isinstance(node, ast.Call):
            return self._call(node)
        if isinstance(node, ast.Compare):
            lefts = [node.left, *node.comparators]
            tests = map(self._compare, lefts, node.ops, node.comparators)
            return self._logic(np.logical_and, list(tests))
        if isinstance(node, ast.BinOp | ast.UnaryOp | ast.BoolOp):
            operands = [n for n in ast.iter_child_nodes(node) if isinstance(n, ast.expr)]
            if type(node.op) in _ARITHMETIC:
                return self._apply(_ARITHMETIC[type(node.op)], operands)
            if type(node.op) in _LOGIC:
                return self._logic(_LOGIC[type(node.op)], [self.number(n) for n in operands])
            if isinstance(node.op, ast.BitXor):
                raise DataError("Write a power inside an expression as **, as in I(age ** 2).")
        raise DataError(f"A formula cannot hold {ast.unparse(node)[:80]!r}: only {_ALLOWED}.")

    def number(self, node: ast.expr) -> _Step:
        step, name = self.step(node), _dotted(node) or "the expression"
        return lambda columns: as_numbers(step(columns), name)

    def _apply(self, function: Callable[..., Any], operands: list[ast.expr]) -> _Step:
        steps = [self.number(operand) for operand in operands]
        return lambda columns: function(*(step(columns) for step in steps))

    def _call(self, node: ast.Call) -> _Step:
        name = called(node)
        if name == "offset":
            raise DataError('Give an offset as an argument, such as offset="log(discount)".')
        if name == "years":
            return self._years(node)
        if name not in _FUNCTIONS:
            raise DataError(
                f"A formula cannot call {name or ast.unparse(node.func)[:80]!r} here. It may hold "
                f"{_ALLOWED}, and around those one of {', '.join(KINDS)}."
            )
        function, arity = _FUNCTIONS[name]
        if len(node.args) != arity or node.keywords:
            raise DataError(
                f"{name} takes {'(x, lowest, highest)' if arity == 3 else 'one value'}."
            )
        if name == "I":
            return self.step(node.args[0])
        return self._apply(function, _arguments(node))

    def _years(self, node: ast.Call) -> _Step:
        start, spelling = _start_and_spelling(node)
        step, name = self.step(node.args[0]), repr(ast.unparse(node.args[0]))
        return lambda columns: (days(step(columns), name, spelling) - start) / YEAR

    def _logic(self, function: Callable[..., Any], steps: list[_Step]) -> _Step:
        def combine(columns: Mapping[str, Column]) -> Coded:
            first, *others = (as_numbers(step(columns), "a condition") for step in steps)
            result = function(first) if function is np.logical_not else first != 0
            known = ~np.isnan(first)
            for other in others:
                result, known = function(result, other), known & ~np.isnan(other)
            return _truth(result, known)

        return combine

    def _compare(self, left: ast.expr, comparison: ast.cmpop, right: ast.expr) -> _Step:
        if (members := _members(comparison, right, self.released)) is not None:
            return self._member(left, set(members), isinstance(comparison, ast.In | ast.Eq))
        if type(comparison) not in COMPARISONS:
            raise DataError("A formula compares with <, <=, >, >=, ==, != and in.")
        test, sides = COMPARISONS[type(comparison)], (self.step(left), self.step(right))
        names = [_dotted(node) or "the expression" for node in (left, right)]

        def compare(columns: Mapping[str, Column]) -> Coded:
            values = [side(columns) for side in sides]
            one, other = map(as_numbers, values, names)
            if not self.released and any(getattr(x, "dtype", None) == np.float32 for x in values):
                one, other = one.astype(np.float32), other.astype(np.float32)  # its 0.2 is 0.2
            return _truth(test(one, other), ~(np.isnan(one) | np.isnan(other)))

        return compare

    def _member(self, node: ast.expr, members: set[Any], inside: bool) -> _Step:
        step = self.step(node)

        def member(columns: Mapping[str, Column]) -> Coded:
            values = step(columns)
            if isinstance(values, Coded):
                if self.released:
                    return _test_levels(values, lambda level: (level in members) == inside)
                find = Lookup(ast.unparse(node), list(members), [0] * len(members))
                return _test_levels(values, lambda level: (find(level) >= 0) == inside)
            if any(isinstance(item, str) for item in members):
                raise DataError(f"{ast.unparse(node)!r} holds numbers, but is compared with text.")
            is_single = values.dtype == np.float32 and not self.released
            wanted = np.array(list(members), np.float32 if is_single else None)
            return _truth(np.isin(values, wanted) == inside, ~is_missing(values))

        return member


Built = TypeVar("Built")
_WORDS: dict[Any, str] = {np.logical_and: "and", np.logical_or: "or", np.logical_not: "not"}


class Builder(ABC, Generic[Built]):
    """Translates the tree of an `Expression`, which has been checked, into another language.

    An operation is a function's name, "and", "or", "not", or the class of an operator's node. A
    `name` is that of the column which a step is, if it is just a column.
    """

    @abstractmethod
    def column(self, name: str) -> Built: ...

    @abstractmethod
    def constant(self, value: float) -> Built: ...

    @abstractmethod
    def as_number(self, step: Built, name: str | None) -> Built: ...

    @abstractmethod
    def apply(self, operation: Any, operands: list[Built]) -> Built: ...

    @abstractmethod
    def member(
        self, step: Built, name: str | None, members: list[Level], inside: bool
    ) -> Built: ...

    @abstractmethod
    def years(self, step: Built, start: float, spelling: str | None) -> Built: ...

    def _name(self, node: ast.expr) -> str | None:
        return (
            self._name(node.args[0])
            if isinstance(node, ast.Call) and called(node) == "I"
            else _dotted(node)
        )

    def number(self, node: ast.expr) -> Built:
        return self.as_number(self.build(node), self._name(node))

    def _compare(self, left: ast.expr, comparison: ast.cmpop, right: ast.expr) -> Built:
        if (members := _members(comparison, right, False)) is None:
            return self.apply(type(comparison), [self.number(left), self.number(right)])
        inside = isinstance(comparison, ast.In | ast.Eq)
        return self.member(self.build(left), self._name(left), members, inside)

    def build(self, node: ast.expr) -> Built:
        if (name := self._name(node)) is not None:
            return self.column(name)
        if isinstance(node, ast.Constant):
            return self.constant(float(literal(node)))
        if isinstance(node, ast.Call):
            if (name := called(node)) == "years":
                return self.years(self.build(node.args[0]), *_start_and_spelling(node))
            if name == "I":
                return self.build(node.args[0])
            return self.apply(name, list(map(self.number, _arguments(node))))
        if isinstance(node, ast.Compare):
            tests = list(
                map(self._compare, [node.left, *node.comparators], node.ops, node.comparators)
            )
            return self.apply("and", tests) if len(tests) > 1 else tests[0]
        assert isinstance(node, ast.BinOp | ast.UnaryOp | ast.BoolOp)
        operands = [self.number(x) for x in ast.iter_child_nodes(node) if isinstance(x, ast.expr)]
        kind = type(node.op)
        return self.apply(_WORDS[_LOGIC[kind]] if kind in _LOGIC else kind, operands)
