"""Each edit of a whole tariff: its checks, the new plan, and the words for the record."""

import difflib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from tweedie.design.sample import role_source
from tweedie.errors import (
    DataError,
    check_count,
    check_number,
    counted,
    first_few,
    suggestion,
    warn,
)
from tweedie.formula.expressions import Expression, parse_python
from tweedie.frames.columns import as_numbers, read_column
from tweedie.tariff import edits
from tweedie.tariff.book import Book
from tweedie.tariff.contents import OFFSET, Contents, multiplier
from tweedie.tariff.plan import CAPPED, ONLY, UNCAPPED, Cap, Plan
from tweedie.tariff.tables import RatingTable, heading
from tweedie.tariff.typed import typed_table
from tweedie.terms.kind import OTHER

Change = tuple[Plan, str]


def _check_name(name: Any, what: str) -> str:
    if not isinstance(name, str) or not name or name != name.strip():
        raise DataError(f"{what} needs a name in text, with no space around it, not {name!r}.")
    return name


def typed_plan(base_rate: Any, tables: Any, multipliers: Any, exposure: Any, amount: Any) -> Plan:
    if not isinstance(tables, Mapping) or not isinstance(multipliers or {}, Mapping):
        raise DataError('Give the tables, and any multipliers, by name: {"zone": table}.')
    formulas = {}
    for name, given in (multipliers or {}).items():
        where = f"The multiplier {_check_name(name, 'A multiplier')!r}"
        size = multiplier(given) if isinstance(given, str) else given
        is_formula = isinstance(given, str) and not isinstance(size, float)
        if name == OFFSET and not is_formula:
            raise DataError(f"{where} must be a formula of columns. Give a number another name.")
        rule = "a positive number or a formula"
        formulas[name] = given if is_formula else repr(check_number(where, size, rule, 0, np.inf))
    roles = {"response": amount, "exposure": exposure}
    contents = Contents(
        base_rate=check_number("base_rate", base_rate, "a positive number", 0, np.inf),
        tables=tuple(typed_table(_check_name(k, "A table"), x) for k, x in tables.items()),
        multipliers=formulas,
        roles={k: _check_name(x, "A column") for k, x in roles.items() if x is not None},
    )
    return Plan({ONLY: contents})


def _columns(table: RatingTable) -> set[str]:
    return {name for key in table.keys for name in key.variable.expression.columns}


def _added(plan: Plan, name: str, given: Any, book: Book | None) -> Change:
    """A new name for a table that is there already is more likely misspelt."""
    peril = next((x for x in plan.perils if name.startswith(f"{x}/") and x), None)
    own = name if peril is None else name.removeprefix(f"{peril}/")
    table, changed = typed_table(own, given), {}
    if plan.is_sum and peril is None and "/" in name and name != replace(table, title="").name:
        meant = name.partition("/")[0]
        raise DataError(
            f"The table {name!r} is for {meant!r}, which is no peril. "
            f"{suggestion(meant, plan.perils)}"
        )
    table = book.with_exposure(table) if book else table
    for each in plan.perils if peril is None else [peril]:
        contents = plan.perils[each]
        if (plain := replace(table, title="").name) in contents.named():
            raise DataError(
                f"The tariff has no table {name!r}, but has one of the same keys. To replace it, "
                f"call it {plan.name_of(each, plain)!r}."
            )
        changed[each] = replace(
            contents,
            tables=(*contents.tables, table.as_selected() if contents.is_modelled else table),
        )
    if (
        book
        and (lacking := book.lacks(_columns(table)))
        and difflib.get_close_matches(name, plan.tables, cutoff=0.8)
    ):
        raise DataError(
            f"The tariff has no table {name!r}, and its rows no column {lacking!r}. "
            f"{suggestion(name, plan.tables)}"
        )
    return plan.with_perils(
        changed
    ), f"Added the table {name}, of {counted(table.relativity.size, 'row')}"


def with_table(plan: Plan, name: str, given: Any, book: Book | None) -> Change:
    _check_name(name, "A table")
    if name not in plan.tables and not any(name in x.named() for x in plan.perils.values()):
        return _added(plan, name, given, book)
    changed = {}
    for peril, place in plan.find(name).items():
        contents = plan.perils[peril]
        own, old = list(contents.named().items())[place]
        table = typed_table(own, given, old)
        if not _columns(table) & _columns(old):
            raise DataError(
                f"The table {name!r} is by {first_few(sorted(_columns(old)))}, but the headings of "
                f"the new one have {first_few(sorted(_columns(table)))}."
            )
        changed[peril] = edits.replacing(
            contents, place, book.with_exposure(table) if book else table
        )
    return plan.with_perils(changed), f"Replaced the table {name}"


def clip(plan: Plan, name: str, low: Any, high: Any) -> Change:
    where = f"limit for the table {name!r}"
    least = (
        0 if low is None else check_number(f"The low {where}", low, "at least 0", -1e-300, np.inf)
    )
    most = np.inf
    if high is not None and high != np.inf:
        most = check_number(f"The high {where}", high, "above 0", 0, np.inf)
    if least > most or (low is None and high is None):
        raise DataError(f"Give a low or a high {where}, or both with the low one first.")
    changed, moved, others = {}, 0, set()
    for peril, place in plan.find(name).items():
        contents = plan.perils[peril]
        old = contents.tables[place]
        changed[peril] = contents.with_table(
            place, edits.clipped(old, least, most, contents.is_modelled)
        )
        moved += int(((old.relativity < least) | (old.relativity > most)).sum())
        others |= {
            k for k, x in contents.named().items() if x is not old and _columns(x) >= _columns(old)
        }
    ends = [f"at least {least:g}"] * (low is not None) + [f"at most {most:g}"] * (high is not None)
    text = f"Clipped {name} to {' and '.join(ends)}, in {counted(moved, 'row')}"
    return plan.with_perils(changed), text + f"; not {first_few(sorted(others))}" * bool(others)


def keep(plan: Plan, given: Sequence[Any], is_kept: bool) -> Change:
    """Return the plan with only these names, or without them."""
    names = list(given[0]) if len(given) == 1 and isinstance(given[0], list | tuple) else given
    if not names:
        raise DataError(f"Name a table. There are: {first_few(list(map(repr, plan.tables)), 12)}.")
    known = [*plan.tables, *plan.multipliers]
    allowed = {*known, *(k for x in plan.perils.values() for k in (*x.named(), *x.formulas()))}
    for name in names:
        if _check_name(name, "A table") not in allowed:
            raise DataError(f"The tariff has no table {name!r}. {suggestion(name, known)}")
    changed = {}
    for peril, contents in plan.perils.items():
        tables, multipliers = (
            [x for x in own if (x in names or plan.name_of(peril, x) in names) == is_kept]
            for own in (contents.named(), contents.formulas())
        )
        changed[peril] = edits.keeping(contents, tables, multipliers)
    text = f"{'Kept only' if is_kept else 'Removed'} {', '.join(names)}"
    text += f"; {UNCAPPED}" * bool(is_kept and plan.cap)
    return replace(plan.with_perils(changed), cap=None if is_kept else plan.cap), text


def _spelt(values: dict[str, Any]) -> str:
    return ", ".join(f"{name} at {value}" for name, value in values.items())


def fix(plan: Plan, values: dict[str, Any]) -> Change:
    variables = (v for x in plan.perils.values() for v in x.without_offset().reader.variables)
    known = {name: None for variable in variables for name in variable.expression.columns}
    if not values:
        raise DataError("Give a column and its value, as in fix(year=2027).")
    for name, value in values.items():
        if name not in known:
            raise DataError(
                f"No table or multiplier reads {name!r}. {suggestion(str(name), known)}"
            )
        if np.ndim(value):
            raise DataError(f"Fix {name} at one value, not at {repr(value)[:40]}.")
    found = plan.with_perils(plan.each(lambda x: edits.fixed(x, values)))
    for usual in (x for x in plan.usual.values() if x.name in values):
        column = read_column([values[usual.name]], usual.name)
        usual.doubt(as_numbers(column, usual.name), isinstance(values[usual.name], np.float32))
    keys = (k for x in plan.tables.values() for k in x.keys if k.name in values and k.levels)
    pooled = {k.name for k in keys if k.code_of(values[k.name]) == k.position(OTHER) >= 0}
    shown = {x: f"{v}, as {OTHER}" if x in pooled and v != OTHER else v for x, v in values.items()}
    return found, f"Fixed {_spelt(shown)}"


def rebase(plan: Plan, values: dict[str, Any]) -> Change:
    known = [key.variable.expression.text for table in plan.tables.values() for key in table.keys]
    if unknown := [name for name in values if name not in known]:
        raise DataError(f"No table has {unknown[0]!r}. {suggestion(unknown[0], known)}")
    changed = plan.each(lambda x: edits.rebased(x, values))
    return plan.with_perils(changed), f"Rebased {_spelt(values)}"


def round_off(plan: Plan, decimals: Any, base_decimals: Any) -> Change:
    decimals = check_count("decimals", decimals, 0, 15)
    base_decimals = check_count("base_decimals", base_decimals, -15, 15)
    text = (
        f"Rounded relativities to {counted(decimals, 'decimal')}, and the base to {base_decimals}"
    )
    return plan.with_perils(plan.each(lambda x: edits.rounded(x, decimals, base_decimals))), text


def load(plan: Plan, loading: Any, name: str) -> Change:
    _check_name(name, "A loading")
    is_each = plan.is_sum and hasattr(loading, "items")
    changed, sizes = {}, dict[str, None]()
    for peril, given in (dict(loading) if is_each else dict.fromkeys(plan.perils, loading)).items():
        if peril not in plan.perils:
            raise DataError(f"There is no peril {peril!r}. {suggestion(str(peril), plan.perils)}")
        size = check_number("loading", given, "a fraction above -1, such as 0.08", -1, np.inf)
        if name in {OFFSET, *(own := plan.perils[peril]).formulas()}:
            raise DataError(f"The name {name!r} is taken. Give the loading another.")
        if size >= 1:
            warn(f"This multiplies every rate by {1 + size:g}. For {size:g}%, give {size / 100:g}.")
        changed[peril] = replace(own, multipliers=own.multipliers | {name: repr(1 + size)})
        sizes[f"{size:+.2%}{f' on {peril}' * is_each}"] = None
    return plan.with_perils(changed), f"Added the {name}, {', '.join(sizes)}"


def cap(plan: Plan, current: Any, down: Any, up: Any) -> Change:
    if not isinstance(current, str):
        raise DataError(
            "current must name a column of annual rates, which a filed tariff can read."
        )
    name = heading(Expression.of(parse_python(role_source(current))), True)
    Cap(name, down, up)  # which checks them
    found = Cap(name, *(None if x is None else float(x) for x in (down, up)))
    if up is not None and up > 1:
        warn(f"This lets a rate rise by {up:.0%}. For {up:g}%, give {up / 100:g}.")
    return replace(plan, cap=found), f"{CAPPED} {found}"
