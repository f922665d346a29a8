"""A tariff as a cover and a sheet for each table. The cover's items are part of the format."""

import json
from typing import Any

import numpy as np

from tweedie.errors import DataError, suggestion
from tweedie.formula.expressions import Expression, parse_python
from tweedie.frames.columns import Level
from tweedie.tariff.cells import EMPTY, NO_RATE, Sheet, is_blank, read_table, sheet_name
from tweedie.tariff.contents import Contents
from tweedie.tariff.ranges import Range
from tweedie.tariff.tables import RatingTable

COVER, BASE_RATE, TABLE = "Cover", "Base rate", "Table"
_TITLE, _VERSION = "Tariff format", 1
_MULTIPLIER, _LEVELS, _RANGE = "Multiplier: ", "Levels as exported: ", "Fitted range: "
_WHOLE = ", whole numbers"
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
ADVICE = "Write one by fit.tariff().export(), or --tariff: relativities alone rate no policy."
_LONGEST_CELL = 30_000


def _table_cells(table: RatingTable) -> list[list[Any]]:
    frame = table.frame()

    def cell(value: Any, is_rate: bool) -> Any:
        if value != value:
            return NO_RATE if is_rate else None
        return EMPTY if isinstance(value, str) and not value else value

    columns = [
        [cell(x, name in {"relativity", "frequency"}) for x in frame[name].tolist()]
        for name in frame
    ]
    return [list(frame.columns), *map(list, zip(*columns, strict=True))]


def as_cells(contents: Contents) -> dict[str, list[list[Any]]]:
    """Return the rows of each sheet, the cover first."""
    found: dict[str, list[list[Any]]] = {COVER: []}
    for name, table in contents.named().items():
        found[sheet_name(name, list(found))] = _table_cells(table)
    cover: list[tuple[str, Any]] = [(BASE_RATE, contents.base_rate)]
    cover += [(TABLE, name) for name in list(found)[1:]]
    cover += [(_MULTIPLIER + name, text) for name, text in contents.multipliers.items()]
    if contents.count_effect is not None:
        values = contents.count_effect, contents.base_frequency, contents.claims
        cover += [*zip(_COUNT, values, strict=True), _COUNT_HELP]
    cover += [*_HELP.items(), *contents.facts.items(), *(("Note", x) for x in contents.notes)]
    cover += [(_ROLES[role], text) for role, text in contents.roles.items() if text]
    cover += [("Power p", contents.p)] * (contents.p is not None) + [(_TITLE, _VERSION)]
    for name, (low, high, is_whole) in contents.ranges.items():
        cover.append((_RANGE + name, f"from {low:.12g} to {high:.12g}{_WHOLE * is_whole}"))
    known = {key.name: key.levels for x in contents.tables for key in x.keys if key.levels}
    for name, levels in known.items():
        text, step = json.dumps(levels, ensure_ascii=False, separators=(",", ":")), _LONGEST_CELL
        cover += [(_LEVELS + name, f"|{text[k : k + step]}|") for k in range(0, len(text), step)]
    found[COVER] = list(map(list, cover))
    return found


def from_cells(cells: dict[str, list[list[Any]]]) -> Contents:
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


def _known_levels(cover: Sheet, items: list[str]) -> dict[str, list[Level]]:
    found = {}
    for item in dict.fromkeys(item for item in items if item.startswith(_LEVELS)):
        rows = [row for row, each in enumerate(items) if each == item]
        try:
            levels = json.loads("".join(cover.text(row, 1)[1:-1] for row in rows))
            if not all(isinstance(level, str | int | float) for level in levels):
                raise TypeError
        except (ValueError, TypeError, RecursionError):
            cover.refuse(rows[0], 1, "has been changed. Restore it, or delete its row.")
        found[item.removeprefix(_LEVELS)] = list(levels)
    return found


def _range(cover: Sheet, row: int) -> Range:
    text = cover.text(row, 1)
    try:
        low, high = map(float, text.removeprefix("from ").removesuffix(_WHOLE).split(" to "))
    except ValueError:
        cover.refuse(row, 1, 'must read like "from 18 to 90". Correct it, or delete its row.')
    return Range(low, high, text.endswith(_WHOLE))


def _tables(cover: Sheet, items: list[str], sheets: dict[str, Sheet]) -> list[RatingTable]:
    """A sheet that was lost or copied would change every premium, so the cover must list each."""
    known, left, tables = _known_levels(cover, items), dict(sheets), []
    known |= {
        x.removeprefix(_RANGE): []
        for x in items
        if x.startswith(_RANGE) and x.removeprefix(_RANGE) not in known
    }
    for row in (row for row, item in enumerate(items) if item == TABLE):
        name = cover.text(row, 1)
        name = next(
            (x for x in (name, *sheets) if x in sheets and x.casefold() == name.casefold()), name
        )
        if name not in left:
            again = "twice" if name in sheets else f"but there is none. {suggestion(name, left)}"
            cover.refuse(row, 1, f"lists the table {name!r} {again}")
        tables.append(read_table(left.pop(name), known))
    for name, sheet in left.items():
        if any(
            str(cell).strip().casefold() == "relativity" for row in sheet.rows[:5] for cell in row
        ):
            raise DataError(
                f"The cover does not list the table {name!r}, at cell {sheet.cell(1, 0)}. "
                f'Add a row "{TABLE}" with its name to use it, or else remove it.'
            )
    return tables


def read(cover: Sheet, sheets: dict[str, Sheet]) -> Contents:
    single = [BASE_RATE, _TITLE, "Power p", *_ROLES.values(), *_COUNT]
    allowed = [*single, TABLE, "Note", *_FACTS, *_HELP, _COUNT_HELP[0]]
    spelt = {item.casefold(): item for item in allowed}
    items = [
        spelt.get(" ".join((x := cover.text(row, 0)).casefold().split()), x)
        for row in range(len(cover.rows))
    ]
    rows = {item: row for row, item in reversed(list(enumerate(items)))}
    if _TITLE in rows and cover.number(rows[_TITLE], 1) > _VERSION:
        raise DataError("It is from a newer version. Upgrade pytweedie.")
    for row, item in enumerate(items):
        if (item in single or item.startswith(_MULTIPLIER)) and rows[item] != row:
            cover.refuse(row, 0, f"repeats {item!r}.")
        is_known = item in allowed or item.startswith((_MULTIPLIER, _LEVELS, _RANGE))
        if not is_known and not is_blank(cover.rows[row][1]):
            hint = suggestion(item, [*allowed, f"{_MULTIPLIER}name"])
            cover.refuse(row, 0, f'holds the unknown item {item!r}. {hint} A remark is a "Note".')
    count = [rows[item] for item in _COUNT if item in rows]
    if lacking := [x for x in (BASE_RATE, *_COUNT * bool(count)) if x not in rows]:
        raise DataError(f"Its cover has no {lacking[0]!r}.")
    if not (base_rate := cover.size(rows[BASE_RATE], 1)):
        cover.refuse(rows[BASE_RATE], 1, "holds a base rate of 0.")
    if count and not np.isfinite(cover.number(count[0], 1)):
        cover.refuse(count[0], 1, "must be finite.")
    return Contents(
        base_rate=base_rate,
        tables=tuple(_tables(cover, items, sheets)),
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
            if item.startswith(_RANGE)
        },
        p=cover.size(rows["Power p"], 1) if "Power p" in rows else None,
        # Edits may have moved the base policy, and the distance from the model.
        facts={item: cover.text(rows[item], 1) for item in _FACTS[:3] if item in rows},
        notes=tuple(cover.text(row, 1) for row, item in enumerate(items) if item == "Note"),
    )
