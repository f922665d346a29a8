"""A tariff as a cover and a sheet for each table. The cover's items are part of the format."""

import json
import re
from collections.abc import Callable, Collection
from dataclasses import replace
from typing import Any

import numpy as np

from tweedie.errors import DataError, suggestion
from tweedie.formula.expressions import Expression, parse_python
from tweedie.frames.columns import Level, looks_numeric
from tweedie.tariff.cells import EMPTY, NO_RATE, Sheet, is_blank, read_table, sheet_name
from tweedie.tariff.contents import Contents, merged_levels
from tweedie.tariff.plan import ONLY, Cap, Edit, Plan
from tweedie.tariff.ranges import Range
from tweedie.tariff.tables import RatingTable
from tweedie.tariff.traces import Trace, traced, with_file_edits

COVER, BASE_RATE, TABLE = "Cover", "Base rate", "Table"
_TITLE, _VERSION = "Tariff format", 2
_MULTIPLIER, _LEVELS, _RANGE = "Multiplier: ", "Levels as exported: ", "Fitted range: "
_WHOLE, _LISTED = ", whole numbers", ", listed values"
PERIL, _EDIT, _NAME, _TRACE = "Peril: ", "Edit", "Name of: ", "Sums as exported"
_NO_RANGE = "none"  # its row still says which columns are keys, and how they are spelt
_CAP = ("Current rate column", "Largest fall", "Largest rise")
_EFFECT = re.compile(r"(.*) \[total ([-+][0-9.e+-]+)%, ([^][]*)\]", re.DOTALL)
_ROLES = {"response": "Amount column", "exposure": "Exposure column", "weights": "Weights column"}
_FACTS = ("Model", "Formula", "Data", "Base policy", "From the model")
_COUNT = ("Count effect", "Base frequency", "Frequency multiplier")
_HELP = {
    "How to rate": "A policy's rate per unit of exposure is the base rate, times the relativity "
    "of its row in each table listed here, times each multiplier. Its premium is that rate times "
    "its exposure.",
    "Finding the row": "A band with x_from and x_below holds its lower limit and not its upper; "
    "one with x_above and x_to holds its upper limit. A blank or infinite limit is open. (other) "
    "is for a level or combination that is not listed, and (missing) for no value. A heading in "
    "brackets is a formula of the policy's columns; years() counts years of 365.25 days from 2000 "
    "unless it names another date.",
    "Editing": "Change numbers, add or remove rows, or list another sheet here. Columns after "
    "relativity are for reading: lower and upper are the model's interval. Add your own there.",
}
_COUNT_HELP = (
    "Count correction",
    "The rate is also multiplied by exp(c + (exp(c) - 1) * n). Here c is the count effect. n, the "
    "expected claims, is the exposure times the base frequency, the frequency column of each "
    "table, the frequency multiplier and any offset.",
)
_PERILS_HELP = (
    "Perils",
    "A policy's rate is the sum of its rates for the perils. Each peril's base rate, tables and "
    "multipliers are listed on the sheet that is named beside it.",
)
_CAP_HELP = (
    "Cap",
    "Last, the rate is held between the current rate times 1 less the largest fall, and times 1 "
    "plus the largest rise. A policy whose current rate is blank or 0 is not capped.",
)
ADVICE = "Write one by fit.tariff().export(), or --tariff: relativities alone rate no policy."
_LONGEST_CELL = 30_000


def _table_cells(table: RatingTable) -> list[list[Any]]:
    frame = table.frame(for_file=True)

    def cell(value: Any, is_rate: bool) -> Any:
        if value != value:
            return NO_RATE if is_rate else None
        return EMPTY if isinstance(value, str) and not value else value

    columns = [
        [cell(x, name in {"relativity", "frequency"}) for x in frame[name].tolist()]
        for name in frame
    ]
    return [list(frame.columns), *map(list, zip(*columns, strict=True))]


def _in_pieces(item: str, value: Any) -> list[tuple[str, Any]]:
    text, step = json.dumps(value, ensure_ascii=False, separators=(",", ":")), _LONGEST_CELL
    return [(item, f"|{text[k : k + step]}|") for k in range(0, len(text), step)]


def _peril_cells(
    peril: str, contents: Contents, found: dict[str, list[list[Any]]]
) -> tuple[list[tuple[str, Any]], list[tuple[str, Any]]]:
    """Add its tables to the sheets. Return its cover's items that rate, and the others."""
    sheets = {}
    for name, table in contents.named().items():
        found[sheet := sheet_name(f"{peril} {name}", list(found))] = _table_cells(table)
        sheets[sheet] = table
    rating: list[tuple[str, Any]] = [(BASE_RATE, contents.base_rate)]
    rating += [(TABLE, name) for name in sheets]
    rating += [(_MULTIPLIER + name, text) for name, text in contents.multipliers.items()]
    if contents.count_effect is not None:
        values = contents.count_effect, contents.base_frequency, contents.claims
        rating += [*zip(_COUNT, values, strict=True), _COUNT_HELP]
    about: list[tuple[str, Any]] = [*contents.facts.items(), *(("Note", x) for x in contents.notes)]
    about += [(_ROLES[role], text) for role, text in contents.roles.items() if text]
    about += [("Power p", contents.p)] * (contents.p is not None)
    about += [(_NAME + sheet, x.title) for sheet, x in sheets.items() if x.title]
    for name, (low, high, is_whole, is_listed) in contents.ranges.items():
        kind = _WHOLE * is_whole + _LISTED * is_listed
        about.append((_RANGE + name, f"from {low:.12g} to {high:.12g}{kind}"))
    keys = [key for table in contents.tables for key in table.keys]
    unfitted = (x.name for x in keys if x.limits is not None and x.name not in contents.ranges)
    about += [(_RANGE + name, _NO_RANGE) for name in dict.fromkeys(unfitted)]
    for name, levels in merged_levels((x.name, x.levels) for x in keys if x.levels).items():
        about += _in_pieces(_LEVELS + name, levels)
    return rating, about + _in_pieces(_TRACE, traced(contents))


def _edit_text(edit: Edit) -> str:
    effect = f" [total {100 * edit.effect:+.6g}%, {edit.basis}]" * bool(np.isfinite(edit.effect))
    return edit.text[:_LONGEST_CELL] + effect


def as_cells(plan: Plan) -> tuple[dict[str, list[list[Any]]], list[str]]:
    """Return the rows of each sheet, and the names of those that are covers. One is the first."""
    found: dict[str, list[list[Any]]] = {COVER: []}
    covers = [COVER]
    rating: list[tuple[str, Any]]
    about: list[tuple[str, Any]]
    if plan.is_sum:
        for peril in plan.perils:
            covers.append(sheet_name(peril, list(found)))
            found[covers[-1]] = []
        for cover, (peril, contents) in zip(covers[1:], plan.perils.items(), strict=True):
            found[cover] = [list(x) for part in _peril_cells(peril, contents, found) for x in part]
        listed = [(PERIL + name, x) for name, x in zip(plan.perils, covers[1:], strict=True)]
        rating, about = [*listed, _PERILS_HELP], []
    else:
        rating, about = _peril_cells(ONLY, plan.perils[ONLY], found)
    if cap := plan.cap:
        limits = zip(_CAP, (cap.current, cap.down, cap.up), strict=True)
        rating += [*(x for x in limits if x[1] is not None), _CAP_HELP]
    edits = [(_EDIT, _edit_text(edit)) for edit in plan.edits]
    found[COVER] = list(map(list, [*rating, *_HELP.items(), *edits, (_TITLE, _VERSION), *about]))
    return found, covers


def from_cells(cells: dict[str, list[list[Any]]]) -> Plan:
    sheets = {name: Sheet.of(name, rows) for name, rows in cells.items()}
    cover = next((name for name in sheets if name.casefold() == COVER.casefold()), None)
    if cover is None:
        raise DataError(f"It has no sheet named {COVER}. {ADVICE}")
    return read(sheets.pop(cover), sheets)


def _formula(cover: Sheet, row: int) -> str:
    text = cover.text(row, 1)
    if not any(map(str.isalpha, text.replace("e", "").replace("E", ""))) and text not in {"e", "E"}:
        return repr(cover.size(row, 1))
    try:
        Expression.of(parse_python(text))
    except DataError as error:
        cover.refuse(row, 1, f"is no number or formula. {error}")
    return text


def _from_pieces(cover: Sheet, items: list[str], item: str, read: Callable[[Any], Any]) -> Any:
    rows = [row for row, each in enumerate(items) if each == item]
    try:
        return read(json.loads("".join(cover.text(row, 1)[1:-1] for row in rows)))
    except (ValueError, TypeError, AttributeError, OverflowError, RecursionError):
        cover.refuse(rows[0], 1, "has been changed. Restore it, or delete its row.")


def _as_levels(levels: Any) -> list[Level]:
    if not all(isinstance(level, str | int | float) for level in levels):
        raise TypeError
    return list(levels)


def _as_traces(traces: Any) -> dict[str, Trace]:
    return {item: tuple(map(float, values)) for item, values in traces.items()}


def _range(cover: Sheet, row: int) -> Range:
    text = cover.text(row, 1)
    try:
        ends = text.removeprefix("from ").removesuffix(_LISTED).removesuffix(_WHOLE)
        low, high = map(float, ends.split(" to "))
    except ValueError:
        cover.refuse(row, 1, 'must read like "from 18 to 90". Correct it, or delete its row.')
    return Range(low, high, _WHOLE in text, _LISTED in text)


def _listed(cover: Sheet, row: int, left: dict[str, Sheet], sheets: Collection[str]) -> str:
    """A sheet that was lost or copied would change every premium, so a cover must list each."""
    name = cover.text(row, 1)
    name = next(
        (x for x in (name, *sheets) if x in sheets and x.casefold() == name.casefold()), name
    )
    if name not in left:
        again = "twice" if name in sheets else f"but there is none. {suggestion(name, left)}"
        cover.refuse(row, 1, f"lists the table {name!r} {again}")
    return name


def _tables(
    cover: Sheet, items: list[str], left: dict[str, Sheet], sheets: Collection[str]
) -> list[RatingTable]:
    known: dict[str, list[Level]] = {
        item.removeprefix(_LEVELS): _from_pieces(cover, items, item, _as_levels)
        for item in dict.fromkeys(items)
        if item.startswith(_LEVELS)
    }
    known |= {
        x.removeprefix(_RANGE): []
        for x in items
        if x.startswith(_RANGE) and x.removeprefix(_RANGE) not in known
    }
    tables = []
    for row in (row for row, item in enumerate(items) if item == TABLE):
        table = read_table(left.pop(name := _listed(cover, row, left, sheets)), known)
        is_named = _NAME + name in items
        tables.append(
            replace(table, title=cover.text(items.index(_NAME + name), 1)) if is_named else table
        )
    return tables


def item_of(cover: Sheet, row: int) -> str:
    """The word before a name may be in any letter case, as in "multiplier:discount"."""
    word, _, name = (text := cover.text(row, 0)).partition(":")
    for start in (PERIL, _MULTIPLIER):
        if name.strip() and f"{word.strip()}: ".casefold() == start.casefold():
            return text if text.startswith(start) else start + name.strip()
    return text


def _items(cover: Sheet, is_first: bool) -> list[str]:
    """Return the item of each row. Only the first cover has those of the whole tariff."""
    texts = [item_of(cover, row) for row in range(len(cover.rows))]
    single = [_TITLE, *_CAP] * is_first
    others = [*_HELP, *[_EDIT, _CAP_HELP[0], _PERILS_HELP[0]] * is_first]
    starts: tuple[str, ...] = (PERIL,)
    if not (is_first and any(text.startswith(PERIL) for text in texts)):
        single += [BASE_RATE, "Power p", *_ROLES.values(), *_COUNT]
        others += [TABLE, "Note", _TRACE, *_FACTS, _COUNT_HELP[0]]
        starts = (_MULTIPLIER, _LEVELS, _RANGE, _NAME)
    spelt = {item.casefold(): item for item in (*single, *others)}
    items = [spelt.get(" ".join(text.casefold().split()), text) for text in texts]
    if _TITLE in items and cover.number(items.index(_TITLE), 1) > _VERSION:
        raise DataError("It is from a newer version. Upgrade pytweedie.")
    for row, item in enumerate(items):
        if (item in single or item.startswith((_MULTIPLIER, PERIL))) and items.index(item) != row:
            cover.refuse(row, 0, f"repeats {item!r}.")
        is_known = item in spelt.values() or item.startswith(starts)
        if not is_known and not is_blank(cover.rows[row][1]):
            if starts == (PERIL,):
                cover.refuse(row, 0, f"holds {item!r}, which belongs on a peril's own sheet.")
            hint = suggestion(item, [*spelt.values(), f"{_MULTIPLIER}name"])
            cover.refuse(row, 0, f'holds the unknown item {item!r}. {hint} A remark is a "Note".')
    return items


def _cap(cover: Sheet, items: list[str]) -> Cap | None:
    if not (rows := {item: items.index(item) for item in _CAP if item in items}):
        return None
    if _CAP[0] not in rows or not (current := cover.text(rows[_CAP[0]], 1)):
        raise DataError(f"Its cover has a cap, but no {_CAP[0]!r}.")
    down, up = (cover.size(rows[item], 1) if item in rows else None for item in _CAP[1:])
    try:
        return Cap(current, down, up)
    except DataError as error:
        cover.refuse(rows.get(_CAP[1], rows[_CAP[0]]), 1, f"is part of no valid cap. {error}")


def _edit(text: str) -> Edit:
    if (found := _EFFECT.fullmatch(text)) and looks_numeric(found[2]):
        return Edit(found[1], float(found[2]) / 100, found[3])
    return Edit(text)


def read(cover: Sheet, sheets: dict[str, Sheet]) -> Plan:
    items, left = _items(cover, True), dict(sheets)
    covers = {
        item.removeprefix(PERIL): (
            own := left.pop(_listed(cover, row, left, sheets)),
            _items(own, False),
        )
        for row, item in enumerate(items)
        if item.startswith(PERIL)
    }
    perils, traces = {}, {}
    for name, (own, listed) in (covers or {ONLY: (cover, items)}).items():
        perils[name] = _peril(own, listed, left, sheets)
        traces[name] = _from_pieces(own, listed, _TRACE, _as_traces) if _TRACE in listed else {}
    for name, sheet in left.items():
        if any(
            str(cell).strip().casefold() == "relativity" for row in sheet.rows[:5] for cell in row
        ):
            raise DataError(
                f"The cover does not list the table {name!r}, at cell {sheet.cell(1, 0)}. "
                f'Add a row "{TABLE}" with its name to use it, or else remove it.'
            )
    edits = tuple(_edit(cover.text(row, 1)) for row, item in enumerate(items) if item == _EDIT)
    plan = (Plan.adding if covers else Plan)(perils, _cap(cover, items), edits)
    return with_file_edits(plan, traces)


def _peril(
    cover: Sheet, items: list[str], left: dict[str, Sheet], sheets: Collection[str]
) -> Contents:
    """Take its tables from the sheets that are `left`."""
    rows = {item: row for row, item in reversed(list(enumerate(items)))}
    count = [rows[item] for item in _COUNT if item in rows]
    if lacking := [x for x in (BASE_RATE, *_COUNT * bool(count)) if x not in rows]:
        raise DataError(f"Its cover has no {lacking[0]!r}.")
    if not (base_rate := cover.size(rows[BASE_RATE], 1)):
        cover.refuse(rows[BASE_RATE], 1, "holds a base rate of 0.")
    if count and not np.isfinite(cover.number(count[0], 1)):
        cover.refuse(count[0], 1, "must be finite.")
    return Contents(
        base_rate=base_rate,
        tables=tuple(_tables(cover, items, left, sheets)),
        multipliers={
            item.removeprefix(_MULTIPLIER): _formula(cover, row)
            for row, item in enumerate(items)
            if item.startswith(_MULTIPLIER)
        },
        count_effect=cover.number(count[0], 1) if count else None,
        base_frequency=cover.size(count[1], 1) if count else 1.0,
        claims=_formula(cover, count[2]) if count else "1",
        roles={role: cover.text(rows[item], 1) for role, item in _ROLES.items() if item in rows},
        ranges={
            item.removeprefix(_RANGE): _range(cover, row)
            for row, item in enumerate(items)
            if item.startswith(_RANGE) and cover.text(row, 1) != _NO_RANGE
        },
        p=cover.size(rows["Power p"], 1) if "Power p" in rows else None,
        # Edits may have moved the base policy, and the distance from the model.
        facts={item: cover.text(rows[item], 1) for item in _FACTS[:3] if item in rows},
        notes=tuple(cover.text(row, 1) for row, item in enumerate(items) if item == "Note"),
    )
