"""A tariff as JSON. The manual describes the form, whose keys must keep their meanings."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from math import isfinite, prod
from typing import Any

import numpy as np

from tweedie.errors import DataError, suggestion
from tweedie.formula.expressions import Expression, parse_python
from tweedie.frames.levels import level_key
from tweedie.tariff.contents import Contents, multiplier
from tweedie.tariff.plan import ONLY, Cap, Edit, Plan
from tweedie.tariff.ranges import Range
from tweedie.tariff.tables import FIGURES, Key, RatingTable, expression_of, heading
from tweedie.tariff.traces import Trace, traced, with_file_edits
from tweedie.terms.kind import OTHER
from tweedie_core.arrays import Floats

FORMAT, VERSION = "tweedie-tariff", 1
_NUMBER, _NONE = (int, float), type(None)


def _finite(values: Any) -> list[Any]:
    """JSON has null for an open limit, for no rate, and for a figure that is not known."""
    numbers = np.asarray(values, float)
    return [x if isfinite(x) else None for x in numbers.tolist()]


def _source(expression: Expression) -> dict[str, str]:
    return {"column": expression.text} if expression.is_column else {"formula": expression.source}


def _key_form(key: Key) -> dict[str, Any]:
    found: dict[str, Any] = _source(key.variable.expression)
    if key.limits is None:
        return found | {
            "levels": [str(x) if x in {np.inf, -np.inf} else x for x in key.levels or []]
        }
    holds = "upper" if key.holds_upper else "lower"
    return found | {"limits": _finite(key.limits), "holds": holds, "missing": key.has_missing}


def _peril_form(name: str, contents: Contents) -> dict[str, Any]:
    tables = [
        {
            "name": title,
            "keys": list(map(_key_form, table.keys)),
            "cells": table.cells.T.tolist(),
            "base": table.base_row,
            **{figure: _finite(values) for figure, values in table.figures.items()},
        }
        for title, table in contents.named().items()
    ]
    correction = {
        "effect": contents.count_effect,
        "base_frequency": contents.base_frequency,
        "formula": contents.claims,
    }
    return {
        "name": name or None,
        "base_rate": contents.base_rate,
        "tables": tables,
        "multipliers": [
            {"name": own} | ({"value": x} if isinstance(x, float) else {"formula": text})
            for own, text in contents.multipliers.items()
            for x in [multiplier(text)]
        ],
        "count_correction": None if contents.count_effect is None else correction,
        "columns": contents.roles,
        "p": contents.p,
        "ranges": {key: x._asdict() for key, x in contents.ranges.items()},
        "facts": contents.facts,
        "notes": list(map(str, contents.notes)),
        "as_exported": {item: _finite(x) for item, x in traced(contents).items()},
    }


def as_form(plan: Plan) -> dict[str, Any]:
    cap = plan.cap
    return {
        "format": FORMAT,
        "version": VERSION,
        "perils": [_peril_form(*item) for item in plan.perils.items()],
        "cap": cap and _source(cap.variable.expression) | {"down": cap.down, "up": cap.up},
        "edits": [x._replace(effect=_finite([x.effect])[0])._asdict() for x in plan.edits],
    }


def as_text(plan: Plan) -> str:
    """Return the form with each list of plain values on one line."""

    def laid_out(value: Any, margin: str) -> str:
        inner = margin + " "
        if isinstance(value, dict) and value:
            items = (f"{laid_out(k, '')}: {laid_out(x, inner)}" for k, x in value.items())
            return "{\n" + ",\n".join(inner + item for item in items) + f"\n{margin}}}"
        if isinstance(value, list) and value and isinstance(value[0], dict):
            return "[\n" + ",\n".join(inner + laid_out(x, inner) for x in value) + f"\n{margin}]"
        return json.dumps(value, allow_nan=False)

    return laid_out(as_form(plan), "") + "\n"


@contextmanager
def _within(place: str) -> Iterator[None]:
    try:
        yield
    except DataError as error:
        raise DataError(f"{place}: {error}") from None


class _Object:
    """A JSON object whose members are checked as they are taken. An unknown one may be a slip."""

    def __init__(self, value: Any, *allowed: str) -> None:
        if not isinstance(value, dict):
            raise DataError(f"Expected an object, not {repr(value)[:40]}.")
        if unknown := [name for name in value if name not in allowed]:
            raise DataError(f"{unknown[0]!r} is not known. {suggestion(unknown[0], allowed)}")
        self.members = value

    def take(self, name: str, *kinds: type, default: Any = None) -> Any:
        value = self.members.get(name, default)
        if type(value) not in kinds:
            fault = f"cannot be {repr(value)[:40]}" if name in self.members else "is missing"
            raise DataError(f"{name!r} {fault}.")
        return value

    def number(self, name: str, low: float = -np.inf) -> float:
        if not low < (value := float(self.take(name, *_NUMBER))) < np.inf:
            raise DataError(f"{name!r} cannot be {value:g}.")
        return value

    def texts(self, name: str) -> dict[str, str]:
        found = self.take(name, dict, default={})
        return {key: _Object(found, *found).take(key, str) for key in found}

    def numbers(self, name: str) -> Floats:
        values = self.take(name, list)
        for row, value in enumerate(values):
            if type(value) not in {int, float, _NONE}:
                raise DataError(f"Row {row} of {name!r} holds {repr(value)[:40]}, not a number.")
        return np.array(values, float)

    def heading(self, is_banded: bool) -> str:
        if "formula" not in self.members:
            return heading(Expression.column(self.take("column", str)), is_banded)
        tree = parse_python(self.take("formula", str))
        expression_of(name := heading(Expression.of(tree), is_banded))
        return name


def _key(value: Any) -> Key:
    own = _Object(value, "column", "formula", "levels", "limits", "holds", "missing")
    if "limits" not in value:
        levels = own.take("levels", list)
        if not all(isinstance(x, str | int | float) and x == x for x in levels):
            raise DataError("A level must be text, a number, true or false.")
        if len(set(levels)) < len(levels) or len(set(map(level_key, levels))) < len(levels):
            raise DataError(f"A level of {own.heading(False)} is listed twice.")
        return Key(own.heading(False), levels)
    limits, name = own.numbers("limits"), own.heading(True)
    if limits.size > 1:
        limits[[0, -1]] = np.where(np.isnan(limits[[0, -1]]), [-np.inf, np.inf], limits[[0, -1]])
    if (wrong := np.flatnonzero(~(limits[1:] > limits[:-1]))).size or limits.size < 2:
        raise DataError(f"The limits of {name} must rise, but band {[*wrong, 0][0]} is empty.")
    if (holds := own.take("holds", str)) not in {"lower", "upper"}:
        raise DataError(f'\'holds\' must be "lower" or "upper", not {holds[:40]!r}.')
    return Key(name, None, limits, holds == "upper", own.take("missing", bool, default=False))


def _cells(given: list[Any], keys: tuple[Key, ...]) -> Any:
    shape, seen = [key.size for key in keys], set()
    for row, cell in enumerate(given):
        is_cell = isinstance(cell, list) and len(cell) == len(shape)
        if not (
            is_cell and all(type(k) is int and 0 <= k < n for k, n in zip(cell, shape, strict=True))
        ):
            raise DataError(f"Row {row} has {repr(cell)[:40]}, which is no cell of its keys.")
        if (own := tuple(cell)) in seen:
            raise DataError(f"Row {row} repeats the cell {cell}: an overlap.")
        seen.add(own)
    rest = tuple(key.position(OTHER) if key.limits is None else -1 for key in keys)
    if len(seen) < prod(shape) and rest not in seen:
        absent = next(cell for cell in np.ndindex(*shape) if cell not in seen)
        raise DataError(f"There is no row for {', '.join(map(Key.label, keys, absent))}: a gap.")
    return np.array(given, np.intp).T


def _table(value: Any) -> RatingTable:
    own = _Object(value, "name", "keys", "cells", "base", *FIGURES)
    with _within(f"In the table {(name := own.take('name', str))!r}"):
        keys = tuple(map(_key, own.take("keys", list)))
        if not keys or not 0 < prod(key.size for key in keys) < 2**62:
            raise DataError("It needs keys, each with a level or a band.")
        cells = _cells(own.take("cells", list), keys)
        figures = {x: own.numbers(x) for x in FIGURES if x in value or x == "relativity"}
        for figure, values in figures.items():
            if values.size != cells.shape[1]:
                raise DataError(f"{figure!r} has {values.size} values for {cells.shape[1]} rows.")
            is_wrong = (values < 0) | np.isinf(values)
            for row in np.flatnonzero(is_wrong) if figure in {"relativity", "frequency"} else ():
                raise DataError(f"Row {row} has a {figure} of {values[row]:g}.")
        if not (figures["relativity"] > 0).any():
            raise DataError("No row gives a rate.")
        if (base := own.take("base", int, _NONE)) is not None and not (
            0 <= base < cells.shape[1] and figures["relativity"][base] >= 0
        ):
            raise DataError(f"The base, row {base}, has no rate.")
    table = RatingTable(keys, cells, figures, base)
    return table if table.name == name else RatingTable(keys, cells, figures, base, title=name)


def _formula(text: str) -> str:
    if isinstance(size := multiplier(text), float) and not 0 <= size < np.inf:
        raise DataError(f"A multiplier cannot be {size:g}.")
    return text


def _range(value: Any) -> Range:
    own = _Object(value, *Range._fields)
    flags = (own.take(name, bool, default=False) for name in Range._fields[2:])
    return Range(own.number("low"), own.number("high"), *flags)


def _peril(value: Any) -> tuple[str, Contents, dict[str, Trace]]:
    names = "name", "base_rate", "tables", "multipliers", "count_correction", "columns", "p"
    own = _Object(value, *names, "ranges", "facts", "notes", "as_exported")
    multipliers = {}
    for given in own.take("multipliers", list, default=[]):
        each = _Object(given, "name", "value", "formula")
        if (name := each.take("name", str)) in multipliers:
            raise DataError(f"The multiplier {name!r} is listed twice.")
        text = repr(each.number("value")) if "value" in given else each.take("formula", str)
        multipliers[name] = _formula(text)
    counts: dict[str, Any] = {}
    if (given := own.take("count_correction", dict, _NONE)) is not None:
        each = _Object(given, "effect", "base_frequency", "formula")
        counts = {
            "count_effect": each.number("effect"),
            "base_frequency": each.number("base_frequency", 0),
            "claims": _formula(each.take("formula", str)),
        }
    _Object(roles := own.texts("columns"), "response", "exposure", "weights")
    contents = Contents(
        base_rate=own.number("base_rate", 0),
        tables=tuple(map(_table, own.take("tables", list))),
        multipliers=multipliers,
        roles=roles,
        p=None if value.get("p") is None else own.number("p", -1e-300),
        ranges={key: _range(x) for key, x in own.take("ranges", dict, default={}).items()},
        facts=own.texts("facts"),
        notes=tuple(map(str, own.take("notes", list, default=[]))),
        **counts,
    )
    listed = own.take("as_exported", dict, default={})
    traces = {item: tuple(_Object(listed, *listed).numbers(item)) for item in listed}
    return own.take("name", str, _NONE) or ONLY, contents, traces


def _edit(value: Any) -> Edit:
    own = _Object(value, *Edit._fields)
    effect = np.nan if value.get("effect") is None else own.number("effect")
    return Edit(own.take("text", str), effect, own.take("basis", str, default=""))


def from_form(value: Any) -> Plan:
    if not isinstance(value, dict) or value.get("format") != FORMAT:
        raise DataError("It is JSON, but no tariff. A saved model is opened by load().")
    if type(value.get("version")) is int and value["version"] > VERSION:
        raise DataError("It is from a newer version. Upgrade pytweedie.")
    own = _Object(value, "format", "version", "perils", "cap", "edits")
    own.number("version", 0)
    perils, traces, cap = {}, {}, None
    for given in own.take("perils", list):
        label = given.get("name") if isinstance(given, dict) else None
        with _within(f"In the peril {label!r}" if label else "In its peril"):
            name, contents, traces[name] = _peril(given)
        if name in perils:
            raise DataError(f"The peril {name!r} is listed twice.")
        perils[name] = contents
    if (given := own.take("cap", dict, _NONE)) is not None:
        with _within("In the cap"):
            each = _Object(given, "column", "formula", "down", "up")
            cap = Cap(each.heading(True), *(each.take(x, *_NUMBER, _NONE) for x in ("down", "up")))
    edits = tuple(map(_edit, own.take("edits", list, default=[])))
    plan = Plan(perils, cap, edits) if list(perils) == [ONLY] else Plan.adding(perils, cap, edits)
    return with_file_edits(plan, traces)


def from_text(raw: bytes) -> Plan:
    def members(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(found := dict(pairs)) < len(pairs):
            names = [name for name, _ in pairs]
            raise DataError(
                f"An object has {next(x for x in names if names.count(x) > 1)!r} twice."
            )
        return found

    try:
        return from_form(json.loads(raw, object_pairs_hook=members))
    except DataError:
        raise
    except (ValueError, RecursionError, OverflowError) as error:
        raise DataError(f"It is not valid JSON: {str(error)[:200]}.") from None
