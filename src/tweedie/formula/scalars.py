"""An expression on one policy, in plain Python.

It is quick for plain values. Whatever else it meets raises one of `UNUSUAL`, and is left to
`Expression.evaluate`, which defines the result.
"""

import ast
import math
import operator
from collections.abc import Callable, Mapping
from datetime import date
from functools import lru_cache
from typing import Any

import numpy as np

from tweedie.formula.expressions import COMPARISONS, Builder, Expression
from tweedie.frames.columns import Level, read_column
from tweedie.frames.dates import YEAR, days
from tweedie.frames.levels import Lookup

Scalar = Callable[[Mapping[str, Any]], Any]
UNUSUAL = (ArithmeticError, LookupError, TypeError, ValueError)
NUMBERS = frozenset({int, float, bool, np.float64, np.int64, np.int32, np.int16, np.int8, np.bool_})
_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    "abs": abs,
    "log": math.log,
    "log1p": math.log1p,
    "exp": math.exp,
    "sqrt": math.sqrt,
    "clip": lambda x, low, high: min(max(x, low), high),
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: math.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    "and": lambda *values: all(values),
    "or": lambda *values: any(values),
    "not": operator.not_,
    **COMPARISONS,
}
_ZERO = date(2000, 1, 1).toordinal()


def as_number(value: Any) -> float:
    if type(value) not in NUMBERS or not -(2**53) < value < 2**53:
        raise TypeError
    return float(value)


def is_missing(value: Any) -> bool:
    return value is None or (isinstance(value, float) and value != value)


class _Scalars(Builder[Scalar]):
    def column(self, name: str) -> Scalar:
        return operator.itemgetter(name)

    def constant(self, value: float) -> Scalar:
        return lambda _: value

    def as_number(self, step: Scalar, name: str | None) -> Scalar:
        return step if name is None else lambda policy: as_number(step(policy))

    def apply(self, operation: Any, operands: list[Scalar]) -> Scalar:
        function = _FUNCTIONS[operation]

        def applied(policy: Mapping[str, Any]) -> Any:
            if not math.isfinite(value := function(*[x(policy) for x in operands])):
                raise OverflowError
            return value

        return applied

    def member(self, step: Scalar, name: str | None, members: list[Level], inside: bool) -> Scalar:
        known, has_text = frozenset(members), any(isinstance(x, str) for x in members)
        find = lru_cache(4096)(Lookup(name or "", members, [0] * len(members)))

        def test(policy: Mapping[str, Any]) -> bool:
            if type(value := step(policy)) is str:
                return (find(value) >= 0) == inside
            if has_text:
                raise TypeError
            return (as_number(value) in known) == inside

        return test

    def years(self, step: Scalar, start: float, spelling: str | None) -> Scalar:
        @lru_cache(4096, typed=True)
        def day(value: Any) -> float:
            if (
                spelling is None
                and type(value) is str
                and value[4:8:3] == "--"
                and len(value) == 10
            ):
                value = date.fromisoformat(value)
            if isinstance(value, date) and 1900 <= value.year < 2200:
                return value.toordinal() - _ZERO
            return as_number(days(read_column([value], ""), "", spelling)[0])

        return lambda policy: (day(step(policy)) - start) / YEAR


def scalar(expression: Expression) -> Scalar:
    return _Scalars().build(expression.tree)
