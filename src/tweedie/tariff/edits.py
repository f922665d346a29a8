"""Changes to the tables of one peril."""

from dataclasses import replace
from typing import Any

import numpy as np

from tweedie.errors import DataError, refitting
from tweedie.formula.expressions import Expression
from tweedie.frames.columns import Column, as_numbers, is_missing, read_column
from tweedie.tariff.contents import CORRECTION, Contents, multiplier
from tweedie.tariff.tables import INDICATED, ZONE, Key, RatingTable
from tweedie_core.arrays import Floats


def _indicated(table: RatingTable) -> Floats:
    return table.figures.get(INDICATED, table.relativity)


def clipped(table: RatingTable, low: float, high: float, is_modelled: bool) -> RatingTable:
    more = {INDICATED: _indicated(table)} if is_modelled else {}
    selected = {"relativity": table.relativity.clip(low, high)}
    return replace(table.with_figures(more | selected), base=table.base_row)


def _codes_in(old: Key, new: Key) -> Any:
    """Return the old key's code for each of the new one's, or -1 unless it lies in just one."""
    if old.limits is None or new.limits is None:
        is_levels = old.limits is None and new.limits is None
        return np.array([*map(old.position, new.levels or [])] if is_levels else [-1] * new.size)
    first = old.limits.searchsorted(new.limits[:-1], "right") - 1
    is_inside = (first == old.limits.searchsorted(new.limits[1:]) - 1) & (
        first < old.limits.size - 1
    )
    lacking = [old.size - 1 if old.has_missing else -1] * new.has_missing
    return np.array([*np.where(is_inside, first, -1), *lacking])


def _rows_in(old: RatingTable, new: RatingTable) -> Any:
    """Return the old row that holds each new one, or -1."""
    places = {key.name: k for k, key in enumerate(new.keys)}
    if len(places) < len(new.keys) or not all(key.name in places for key in old.keys):
        return np.full(new.relativity.size, -1)
    codes = np.array(
        [_codes_in(x, new.keys[places[x.name]])[new.cells[places[x.name]]] for x in old.keys]
    )
    return np.where((codes >= 0).all(axis=0), old.rows_at(codes), -1)


def replacing(contents: Contents, place: int, new: RatingTable) -> Contents:
    """The new table takes over what is known of the rows that it shares with the old."""
    old = contents.tables[place]
    rows = _rows_in(old, new)
    is_same = rows.min() >= 0 and np.unique(rows).size == rows.size == old.relativity.size
    known = {x: old.figures[x] for x in old.figures if is_same or x in {"lower", "upper"}}
    known |= {INDICATED: _indicated(old)} if contents.is_modelled else {}
    if "frequency" in old.figures and "frequency" not in new.figures:
        if rows.min() < 0:
            raise DataError(
                f"The table {old.name!r} needs a column frequency, for the count correction."
            )
        known["frequency"] = old.figures["frequency"]
    carried = {x: np.append(values, np.nan)[rows] for x, values in known.items() if x != ZONE}
    figures = {x: values for x, values in carried.items() if not np.isnan(values).all()}
    if contents.is_modelled and INDICATED not in figures:
        figures[INDICATED] = carried[INDICATED]
    bases = np.flatnonzero((rows == old.base_row) & (new.relativity > 0))
    new = replace(
        new.with_figures(figures | new.figures),
        base=int(bases[0]) if bases.size else None,
        reach=old.reach[:, rows] if is_same and old.reach is not None else None,
    )
    names = [] if is_same else [key.name for key in old.keys]
    ranges = {
        name: x._replace(is_whole=False, is_listed=False) if name in names else x
        for name, x in contents.ranges.items()
    }
    return replace(contents.with_table(place, new), ranges=ranges)


def keeping(contents: Contents, tables: list[str], multipliers: list[str]) -> Contents:
    """The count correction is a function of all the tables, so it goes if one does."""
    named = contents.named()
    kept = [x if x.name == name else replace(x, title=name) for name, x in named.items()]
    kept = [x for x in kept if x.name in tables]
    is_corrected = contents.count_effect is not None and CORRECTION in multipliers
    if not is_corrected:
        kept = [
            replace(x, figures={k: v for k, v in x.figures.items() if k != "frequency"})
            for x in kept
        ]
    return replace(
        contents,
        tables=tuple(kept),
        multipliers={x: text for x, text in contents.multipliers.items() if x in multipliers},
        count_effect=contents.count_effect if is_corrected else None,
        model_rate=np.nan,
    )


def _value_at(expression: Expression, columns: dict[str, Column], where: str) -> Column | None:
    """Return its value, or None if it reads none of the columns."""
    if not (fixed := [name for name in expression.columns if name in columns]):
        return None
    if free := [name for name in expression.columns if name not in columns]:
        raise DataError(
            f"{where} reads {fixed[0]} in one formula with {free[0]}, so it cannot be fixed alone."
        )
    return expression.evaluate(columns)


def _sliced(table: RatingTable, columns: dict[str, Column]) -> RatingTable:
    """Return the table of the keys that are not fixed. It may have none, and one row."""
    where, codes = f"The table {table.name!r}", {}
    for k, key in enumerate(table.keys):
        if (value := _value_at(key.variable.expression, columns, where)) is not None:
            codes[k] = int(key.codes(value)[0])
            if codes[k] < 0 or is_missing(value)[0]:
                raise DataError(
                    f"{where} has no row for that {key.name}. It runs from {key.label(0)} to "
                    f"{key.label(key.size - 1)}. Add the row with with_table(), or fit a trend "
                    "such as years(date)."
                )
    if not codes:
        return table
    free = [k for k in range(len(table.keys)) if k not in codes]
    kept = np.unique(table.cells[free], axis=1) if free else np.zeros((0, 1), np.intp)
    cells = np.empty((len(table.keys), kept.shape[1]), np.intp)
    cells[free], cells[list(codes)] = kept, np.array(list(codes.values()))[:, None]
    rows = table.rows_at(cells)
    if not (table.relativity[rows] > 0).any():
        raise DataError(f"{where} gives no rate in its row for {table.label(rows[0])}.")
    return RatingTable(
        tuple(table.keys[k] for k in free), kept, {x: v[rows] for x, v in table.figures.items()}
    )


def fixed(contents: Contents, values: dict[str, Any]) -> Contents:
    """Return the rates at these values of some columns, which the tariff then no longer reads."""
    columns = {name: read_column([value], name) for name, value in values.items()}

    def size(text: str, where: str) -> float | None:
        own = multiplier(text)
        found = None if isinstance(own, float) else _value_at(own.expression, columns, where)
        if found is not None and not 0 < (number := float(as_numbers(found, text)[0])) < np.inf:
            raise DataError(f"{where} is {number:g} there, which gives no rate.")
        return None if found is None else number

    offset = contents.reader.inputs.roles.get("offset", "")
    if offset and size(f"exp({offset})", "The offset") is not None:
        contents = contents.without_offset()
    rate, frequency, claims = contents.base_rate, contents.base_frequency, contents.claims
    tables, multipliers = [], {}
    with refitting():
        for table in (_sliced(x, columns) for x in contents.tables):
            if table.keys:
                tables.append(table)
            else:
                rate *= float(table.relativity[0])
                frequency *= float(table.figures.get("frequency", [1])[0])
    for name, text in contents.multipliers.items():
        if (factor := size(text, f"The multiplier {name!r}")) is None:
            multipliers[name] = text
        else:
            rate *= factor
    if contents.count_effect is not None and (factor := size(claims, "The count correction")):
        frequency, claims = frequency * factor, "1"
    return replace(
        contents,
        base_rate=rate,
        base_frequency=frequency,
        claims=claims,
        tables=tuple(tables),
        multipliers=multipliers,
        model_rate=np.nan,
    )


def rebased(contents: Contents, values: dict[str, Any]) -> Contents:
    """Keys that are not among the values stay at the present base."""
    for place, table in enumerate(contents.tables):
        names = [key.variable.expression.text for key in table.keys]
        if not values.keys() & set(names):
            continue
        given = []
        for key, name, code in zip(table.keys, names, table.cells[:, table.base_row], strict=True):
            given.append(key.code_of(values[name]) if name in values else code)
            if given[-1] < 0:
                raise DataError(f"The table of {key.name} has no row for {values[name]!r}.")
        row = int(table.rows_at(np.array(given)[:, None])[0])
        if not table.relativity[row] > 0:
            raise DataError(f"That base has no rate in the table of {table.name}. Choose another.")
        contents = contents.based_at(place, row)
    return contents


def rounded(contents: Contents, decimals: int, base_decimals: int) -> Contents:
    tables = []
    for table in contents.tables:
        names = (x for x in ("relativity", "lower", "upper", INDICATED) if x in table.figures)
        ends = {x: table.figures[x].round(decimals) for x in names}
        if (lost := np.flatnonzero((ends["relativity"] == 0) & (table.relativity > 0))).size:
            raise DataError(
                f"A relativity of {table.name} would round to 0, in the row for "
                f"{table.label(lost[0])}. Keep more decimals."
            )
        tables.append(replace(table, figures=table.figures | ends))
    if not (base_rate := round(contents.base_rate, base_decimals)):
        raise DataError("The base rate would round to 0. Give more base_decimals.")
    return replace(contents, base_rate=base_rate, tables=tuple(tables))
