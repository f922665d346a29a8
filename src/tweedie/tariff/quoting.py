"""One policy's rate: quickly from plain values, and step by step."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Mapping
from datetime import date
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from tweedie.design.notes import misspelling
from tweedie.design.sample import Sample
from tweedie.errors import DataError, check_choice
from tweedie.formula.scalars import NUMBERS, UNUSUAL, Scalar, as_number, is_missing, scalar
from tweedie.frames.columns import as_level
from tweedie.tariff.contents import Contents, multiplier
from tweedie.tariff.plan import Plan
from tweedie.tariff.ranges import Usual
from tweedie.tariff.tables import Key, RatingTable
from tweedie.terms.kind import MISSING, OTHER

Policy = Mapping[str, Any]


def _reading(key: Key) -> Scalar:
    """Return the key's value, or None where a column of its formula is missing."""
    expression = key.variable.expression
    read = scalar(expression)
    if expression.is_column or not key.variable.keeps_missing:
        return read
    return lambda policy: (
        None if any(is_missing(policy[x]) for x in expression.columns) else read(policy)
    )


def _by_level(key: Key, results: list[Any]) -> Scalar:
    read, twin = _reading(key), misspelling(key.position)
    known = {level: results[code] for level, code in key.position.exact.items()}

    @lru_cache(4096, typed=True)
    def looked_up(value: Any) -> Any:
        if (code := key.position(level := as_level(value))) >= 0:
            return results[code]
        if twin(level) is not None:
            raise LookupError
        return known[OTHER]

    def result(policy: Policy) -> Any:
        if type(value := read(policy)) is str or (type(value) in NUMBERS and value == value):
            return known[value] if value in known else looked_up(value)
        if is_missing(value):
            return known[MISSING]
        if not isinstance(value, str | date) or pd.isna(value):
            raise TypeError
        return looked_up(value)

    return result


def _by_band(key: Key, results: list[Any], usual: Usual) -> Scalar:
    assert key.limits is not None
    read, limits, last = _reading(key), key.limits.tolist(), key.limits.size - 1
    find, is_whole = bisect_left if key.holds_upper else bisect_right, usual.is_whole
    low, high = max(usual.low, -(2.0**53)), min(usual.high, 2.0**53)
    widened = usual.widened
    listed = None if usual.listed is None else frozenset(usual.listed.tolist())

    @lru_cache(4096)
    def is_doubtful(value: float) -> bool:
        return bool(usual.unlisted(np.array([value], float)).size)

    def result(policy: Policy) -> Any:
        if type(value := read(policy)) in NUMBERS and low <= (value := float(value)) <= high:
            if (is_whole and value % 1) or (listed and value not in listed and is_doubtful(value)):
                raise ValueError
            if 0 < (place := find(limits, value)) <= last and value not in widened:
                return results[place - 1]
        elif key.has_missing and is_missing(value):
            return results[last]
        raise ValueError

    return result


def _figure(table: RatingTable, name: str, plan: Plan) -> Scalar:
    def choice(key: Key, results: list[Any]) -> Scalar:
        """Return the function that gives the result for a policy's level or band."""
        if key.limits is None:
            return _by_level(key, results)
        return _by_band(key, results, plan.usual[key.variable.name])

    values, keys = table.figures[name], table.keys
    if len(keys) == 1:
        return choice(keys[0], values[table.rows_at(np.arange(keys[0].size)[None])].tolist())
    coders = [choice(key, list(range(key.size))) for key in keys]
    cells = dict(zip(map(tuple, table.cells.T.tolist()), values.tolist(), strict=True))
    rest = math.nan if (row := table.rest) < 0 else float(values[row])
    if len(coders) == 2:
        first, second = coders
        return lambda policy: cells.get((first(policy), second(policy)), rest)
    return lambda policy: cells.get(tuple(code(policy) for code in coders), rest)


def _positive(text: str) -> Scalar:
    if isinstance(own := multiplier(text), float):
        return lambda _: own
    read = scalar(own.expression)
    return lambda policy: size if (size := as_number(read(policy))) > 0 else math.nan


def _factors(contents: Contents, plan: Plan) -> list[Scalar]:
    found = [_figure(table, "relativity", plan) for table in contents.tables]
    found += map(_positive, contents.multipliers.values())
    if (effect := contents.count_effect) is not None:
        counts = [
            _figure(x, "frequency", plan) for x in contents.tables if "frequency" in x.figures
        ]
        counts += map(_positive, (contents.claims, plan.volume_source))
        slope = math.expm1(effect) * contents.base_frequency
        found.append(
            lambda policy: math.exp(effect + slope * math.prod([x(policy) for x in counts]))
        )
    return found


def rater(plan: Plan) -> Callable[[Any], float | None]:
    """Return a function that gives a policy's rate, or None if anything about it is unusual. So
    every warning and every error is that of `predict`."""
    perils = [(x.base_rate, _factors(x.without_offset(), plan)) for x in plan.perils.values()]
    cap = plan.cap
    current = cap and _reading(cap.key)

    def rate(policy: Any) -> float | None:
        try:
            total = 0.0
            for product, factors in perils:
                own = product
                for factor in factors:
                    own *= factor(policy)
                total += own
            if not 0 < total < math.inf:
                return None
            if cap and current and not is_missing(given := current(policy)):
                if not (size := as_number(given)) > 0:
                    return None
                total = total if cap.down is None else max(total, size * (1 - cap.down))
                total = total if cap.up is None else min(total, size * (1 + cap.up))
        except UNUSUAL:
            return None
        return total

    return rate


def one_row(plan: Plan, policy: Any, unseen: str) -> Sample:
    check_choice("unseen", unseen, ("raise", "base"))
    if not hasattr(policy, "items") or hasattr(policy, "columns"):
        raise DataError(
            f"A policy is a mapping of columns to values, not {type(policy).__name__}. For a table "
            "of policies use predict()."
        )
    columns = {name: pd.Series([value]) for name, value in policy.items()}
    frame = pd.DataFrame(columns, pd.RangeIndex(1))
    sample = plan.reader.rows_to_score(frame, plan.needs_exposure, None, None)
    if sample.problems:
        raise DataError(f"The policy cannot be rated: it has {sample.problems[0].fault}.")
    plan.doubt(sample)
    return sample


def explain(plan: Plan, sample: Sample, unseen: str) -> Any:
    steps, total = [], 0.0
    for peril, contents in plan.perils.items():
        rate = contents.base_rate
        steps.append((peril, "base rate", "", rate, rate))
        for name, rows, factors in contents.factors(sample, unseen):
            table = contents.named()[name] if rows is not None else None
            row = table.label(rows[0]) if table else contents.formulas().get(name, "")
            factor = float(np.ravel(factors)[0])
            steps.append((peril, name, row, factor, rate := rate * factor))
        total += rate
    steps += [("", "sum of the perils", "", np.nan, total)] * plan.is_sum
    if plan.cap:
        rate = float(plan.capped(sample, np.array([total]))[0])
        steps.append(("", "cap", str(plan.cap), rate / total if total else np.nan, rate))
    frame = pd.DataFrame(steps, columns=["peril", "step", "row", "factor", "rate"])
    return frame if plan.is_sum else frame.drop(columns="peril")
