"""A sheet whose cells can be named, and a rating table read from one after any edits."""

import re
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any, NoReturn

import numpy as np

from tweedie.errors import DataError, suggestion, warn
from tweedie.frames.columns import Level, as_level, looks_numeric
from tweedie.frames.levels import Lookup, level_key, tidy
from tweedie.io.numbers import readings
from tweedie.io.options import column_letters
from tweedie.io.sheet_xml import Formula
from tweedie.io.writing import as_saved
from tweedie.tariff.tables import ENDINGS, FIGURES, UNSEEN, ZONE, Key, RatingTable, expression_of
from tweedie.terms.kind import MISSING, OTHER
from tweedie_core.arrays import Floats

NO_RATE, EMPTY = "no rate", "(empty)"
_POINTED = re.compile(r"-?[0-9]+\.(?![0-9]{3}$)[0-9]+")  # and not between thousands
_FAR = 5  # a relativity this many times beyond its interval may have lost its decimal mark


def is_blank(cell: Any) -> bool:
    return cell is None or (isinstance(cell, str) and not cell.strip())


@dataclass(frozen=True)
class Sheet:
    """Rows of one length, with their numbers and those of the columns in the file, from 0."""

    name: str  # or "" in a text file
    rows: list[list[Any]]
    numbers: list[int]
    columns: list[int]
    mark: str = "."
    is_text: bool = field(default=False)

    @classmethod
    def of(cls, name: str, rows: list[list[Any]]) -> "Sheet":
        filled = [k for k, row in enumerate(rows) if not all(map(is_blank, row))]
        first = min(
            (next(j for j, x in enumerate(rows[k]) if not is_blank(x)) for k in filled), default=0
        )
        width = max([first + 2, *map(len, rows)])
        padded = [[*rows[k], *[""] * (width - len(rows[k]))][first:] for k in filled]
        return cls(name, padded, filled, list(range(first, width)))

    def cell(self, row: int, column: int) -> str:
        place = f"{column_letters(self.columns[column] + 1)}{self.numbers[row] + 1}"
        return f"{self.name}!{place}" if self.name else place

    def refuse(self, row: int, column: int, fault: str) -> NoReturn:
        raise DataError(f"Cell {self.cell(row, column)} {fault}")

    def text(self, row: int, column: int) -> str:
        cell = self.rows[row][column]
        if type(cell) is Formula:
            self.refuse(
                row, column, "has a formula with no stored value. Save it in a spreadsheet."
            )
        return "" if is_blank(cell) else tidy(str(as_level(cell)))

    def number(self, row: int, column: int, blank: float | None = None) -> float:
        """Return a cell's number, or `blank`. A mark between thousands could be a slip."""
        cell = self.rows[row][column]
        if type(cell) in {int, float} and cell == cell:
            return float(cell)
        if not (text := self.text(row, column)):
            return (
                self.refuse(row, column, "is blank, and needs a number.")
                if blank is None
                else blank
            )
        if _POINTED.fullmatch(text):  # where commas are the rule, a cell kept as text has its point
            return float(text)
        value = readings(text)[self.mark == ","]
        if value is None or ".,"[self.mark == "."] in text:
            self.refuse(row, column, f"holds {text[:40]!r}, which is no plain number.")
        return float(value)

    def size(self, row: int, column: int) -> float:
        """Return a number that a rate may be multiplied by."""
        if not 0 <= (value := self.number(row, column)) < np.inf:
            self.refuse(row, column, f"holds {value:g}, but must be finite and not negative.")
        return value


def _levels(
    sheet: Sheet, column: int, name: str, known: list[Level], is_exported: bool
) -> tuple[Key, Any]:
    """`known` are the levels that were exported, by which a slip of the keys is found."""
    find, places, codes = Lookup(name, known, range(len(known))), dict[str, int](), []
    levels: list[Level] = []
    found, strange = set(), None
    rounded: dict[float, list[int]] = {}  # the levels that a spreadsheet would cut to 15 digits
    for k, each in enumerate(known):
        if looks_numeric(each) and len(str(each)) > 15:
            rounded.setdefault(as_saved(float(each)), []).append(k)
    for row in range(1, len(sheet.rows)):
        if not (text := sheet.text(row, column)):
            sheet.refuse(row, column, f"is blank, and needs a level of {name}.")
        cell = sheet.rows[row][column]
        is_empty = text == EMPTY and EMPTY not in known
        level: Level = ("" if is_empty else text) if isinstance(cell, str) else as_level(cell)
        if sheet.is_text and looks_numeric(plain := text.replace(sheet.mark, ".")):
            is_plain = str(as_level(float(plain))) == plain and find(level) < 0
            level = as_level(float(plain)) if is_plain else level
        try:
            place = find(level)
        except DataError as error:
            sheet.refuse(row, column, f"is ambiguous. {error}")
        if place < 0 and looks_numeric(plain := text.replace(sheet.mark, ".")):
            alike = rounded.get(as_saved(float(plain)), []) if float(plain) % 1 else []
            place = alike[0] if len(alike) == 1 else place
        found.add(place)
        if place < 0 and level not in {OTHER, UNSEEN}:
            strange = strange or (row, level)
        level = known[place] if place >= 0 else level
        if (code := places.setdefault(level_key(level), len(levels))) == len(levels):
            levels.append(level)
        codes.append(code)
    if strange and (gone := [level for k, level in enumerate(known) if k not in found]):
        remedy = "delete the cover's list of them" if is_exported else "add the new ones first"
        sheet.refuse(
            strange[0],
            column,
            f"holds {strange[1]!r}, which was no level of {name}, and {gone[0]!r} is gone. "
            f"{suggestion(str(strange[1]), gone)} To rename levels, {remedy}.",
        )
    return Key(name, levels), np.array(codes)


def _limits(sheet: Sheet, column: int) -> Floats:
    """Return each row's two limits. They are NaN in the row for a missing value."""

    def read(row: int) -> list[float]:
        texts = [sheet.text(row, k).casefold() for k in (column, column + 1)]
        if texts[0] == MISSING and texts[1] in {MISSING, ""}:
            return [np.nan, np.nan]
        return [sheet.number(row, column, -np.inf), sheet.number(row, column + 1, np.inf)]

    ends = np.array(list(map(read, range(1, len(sheet.rows)))))
    if np.isnan(ends).all():
        sheet.refuse(1, column, "and those below it hold no band.")
    if (empty := np.flatnonzero(ends[:, 0] >= ends[:, 1])).size:
        low, high = ends[empty[0]]
        sheet.refuse(
            empty[0] + 1,
            column + 1,
            f"ends at {high:.12g} a band that starts at {low:.12g}, in "
            f"{sheet.cell(empty[0] + 1, column)}.",
        )
    return ends


def _check_neighbours(sheet: Sheet, column: int, ends: Floats, groups: Any) -> None:
    """Among the rows that agree in every other key, each band must start where the last ends."""
    order = np.lexsort((ends[:, 1], ends[:, 0], groups))
    for before, after in pairwise(order[~np.isnan(ends[order, 0])].tolist()):
        end, start = ends[before, 1], ends[after, 0]
        if groups[before] == groups[after] and start != end:
            fault = "a gap" if start > end else "an overlap"
            sheet.refuse(
                after + 1,
                column,
                f"starts a band at {start:.12g}, but {sheet.cell(before + 1, column + 1)} ends "
                f"the one before at {end:.12g}: {fault}.",
            )


def _figure(sheet: Sheet, column: int, name: str) -> Floats:
    def read(row: int) -> float:
        cell = sheet.rows[row][column]
        if name in {"relativity", "frequency"}:
            return np.nan if str(cell).strip().casefold() == NO_RATE else sheet.size(row, column)
        value = readings(cell)[sheet.mark == ","] if isinstance(cell, str) else cell
        return float(value) if isinstance(value, int | float) else np.nan  # it is only to be read

    return np.array(list(map(read, range(1, len(sheet.rows)))))


def _in_order(sheet: Sheet, known: Collection[str]) -> Sheet:
    """Return a table with its exported keys first, spelt as they were, wherever they have been
    moved and in whatever case. The figures go last."""
    names = [sheet.text(0, k) for k in range(len(sheet.columns))]
    spelt = [name + end for name in known for end in ("", *ENDINGS[False], *ENDINGS[True])]
    for k, name in enumerate(names):
        alike = {x for x in spelt if x.casefold() == name.casefold()}
        names[k] = alike.pop() if len(alike) == 1 and name.casefold() not in FIGURES else name
    lowered = [name.casefold() for name in names]
    split = lowered.index("relativity")
    keys = [k for k in range(split) if lowered[k] not in FIGURES]
    if not any(names[k] for k in keys) or sheet.is_text:
        moved = (k for k in range(split + 1, len(names)) if lowered[k] not in FIGURES)
        keys += [k for k in moved if names[k] in spelt and names[k] not in names[:k]]

    def place(k: int) -> tuple[int, int]:
        """A band's upper limit follows its lower."""
        for low, high in ENDINGS.values():
            if lowered[k].endswith(high) and (x := lowered[k].removesuffix(high) + low) in lowered:
                return lowered.index(x), 1
        return k, 0

    order = list(dict.fromkeys([*sorted(keys, key=place), split, *range(len(names))]))
    rows = [[row[k] for k in order] for row in (names, *sheet.rows[1:])]
    return replace(sheet, rows=rows, columns=[sheet.columns[k] for k in order])


def _headings(sheet: Sheet, names: list[str]) -> list[tuple[int, str, bool | None]]:
    """Return each key's first column, its name, and for bands whether they hold their upper end."""
    found: list[tuple[int, str, bool | None]] = []
    columns = iter(enumerate(names))
    for column, written in columns:
        name = written
        side = next((k for k, ends in ENDINGS.items() if name.casefold().endswith(ends)), None)
        if side is not None:
            name, (low, high) = name.rpartition("_")[0], ENDINGS[side]
            pair = names[column], next(columns, (0, ""))[1]
            if [x.casefold() for x in pair] != [(name + end).casefold() for end in (low, high)]:
                sheet.refuse(0, column, f"must be {name + low}, with {name + high} beside it.")
        elif not name:
            if all(is_blank(row[column]) for row in sheet.rows):
                continue
            sheet.refuse(0, column, "is blank, and needs the name of a variable.")
        try:
            expression_of(name)
        except DataError as error:
            sheet.refuse(0, column, f"cannot be read. {error}")
        if (name, side) in [each[1:] for each in found]:
            sheet.refuse(0, column, f"repeats {name}.")
        found.append((column, name, side))
    return found


def _check_headed(sheet: Sheet, columns: list[int]) -> None:
    """Refuse neighbours among these columns of levels that hold bands, end to end."""
    for column in (k for k in columns if k + 1 in columns):
        rows = range(1, len(sheet.rows))
        pairs = {(sheet.text(k, column) or "-inf", sheet.text(k, column + 1)) for k in rows}
        pairs = {pair for pair in pairs if pair[0] != MISSING}
        lows, highs = ({pair[k] for pair in pairs} for k in (0, 1))
        is_chain = len(lows - highs) == 1 < len(lows) == len(highs) == len(pairs)
        if is_chain and all(looks_numeric(x.replace(sheet.mark, ".")) for x in lows & highs):
            names = " or ".join(f"x{low} and x{high}" for low, high in ENDINGS.values())
            fault = f"and the next head the limits of bands. For a variable x, call them {names}."
            sheet.refuse(0, column, fault)


def _expanded(cells: Any, rows: Any, first: Any, last: Any) -> tuple[Any, Any]:
    """Return a cell for each of a row's bands, from its `first` up to its `last`."""
    counts = (last - first)[rows]
    if counts.sum() > 20_000_000:
        raise DataError("A table's bands differ too much between its levels.")
    starts = np.repeat(first[rows] - counts.cumsum() + counts, counts)
    bands = starts + np.arange(counts.sum())
    return np.vstack([cells.repeat(counts, axis=1), bands]), rows.repeat(counts)


def _check_cover(sheet: Sheet, table: RatingTable, rows: Any, column: int) -> None:
    """Each cell needs one row."""
    shape = [key.size for key in table.keys]
    flat = np.ravel_multi_index(tuple(table.cells), shape)
    order = np.argsort(flat, kind="stable")

    def label(cell: Any) -> str:
        return ", ".join(map(Key.label, table.keys, map(int, np.unravel_index(cell, shape))))

    if (twice := np.flatnonzero(np.diff(flat[order]) == 0)).size:
        one, other = rows[order[twice[0] : twice[0] + 2]] + 1
        fault = f"repeats {label(flat[order[twice[0]]])}, which {sheet.cell(one, column)} has"
        sheet.refuse(other, column, f"{fault}: an overlap.")
    has_rest = (
        all(OTHER in (key.levels or []) for key in table.keys)
        and np.ravel_multi_index([key.position(OTHER) for key in table.keys], shape) in flat
    )
    if flat.size < np.prod(shape, dtype=float) and not has_rest:
        absent = int(np.argmax(np.append(flat[order], -1) != np.arange(flat.size + 1)))
        near = rows[order[min(absent, flat.size - 1)]] + 1
        raise DataError(
            f"Near cell {sheet.cell(near, column)} there is no row for {label(absent)}: a gap."
        )


def _doubt_zones(sheet: Sheet, column: int, sizes: Floats, zones: Floats) -> None:
    """A row's zone is only for reading, so a change of that alone moves no rate."""
    for zone in np.unique(zones[np.isfinite(zones)]):
        values, counts = np.unique(sizes[zones == zone], return_counts=True)
        usual = values[counts.argmax()]
        for row in np.flatnonzero((zones == zone) & (np.abs(sizes / (usual or 1) - 1) > 1e-9))[:1]:
            warn(
                f"Cell {sheet.cell(row + 1, column)} holds {sizes[row]:g}, where others in zone "
                f"{zone:g} have {usual:g}. A policy is rated by its relativity, not by its zone."
            )


def read_table(
    sheet: Sheet, known: dict[str, list[Level]], is_exported: bool = True
) -> RatingTable:
    """The keys are the columns before `relativity`. Each level may have bands of its own."""
    lowered = [sheet.text(0, k).casefold() for k in range(len(sheet.columns)) if sheet.rows]
    if lowered.count("relativity") != 1 or len(sheet.rows) < 2:
        raise DataError(
            f"The first row of {sheet.name or 'the file'} must name one column relativity, with "
            "rows below it."
        )
    sheet = _in_order(sheet, known)
    names = sheet.rows[0]
    lowered = [name.casefold() for name in names]
    split = lowered.index("relativity")
    if not (headings := _headings(sheet, names[:split])):
        sheet.refuse(0, split, "needs a variable before it.")
    _check_headed(sheet, [k for k, name, side in headings if side is None and name not in known])
    keys: list[Key] = []
    spans, bands = [], {}
    for column, name, side in headings:
        if side is None:
            key, codes = _levels(sheet, column, name, known.get(name, []), is_exported)
            spans.append(np.array([codes, codes + 1]))
        else:
            ends = _limits(sheet, column)
            bands[len(keys)], lacks = ends, np.isnan(ends[:, :1])
            limits = np.unique(ends[~lacks[:, 0]])
            key = Key(name, None, limits, side, bool(lacks.any()))
            spans.append(
                np.where(lacks, [limits.size - 1, limits.size], limits.searchsorted(ends)).T
            )
        keys.append(key)
    cells, rows = np.zeros((0, len(sheet.rows) - 1), np.intp), np.arange(len(sheet.rows) - 1)
    for k, (first, last) in enumerate(spans):
        if list(bands) == [k]:
            others = np.vstack([0 * first, *spans[:k], *spans[k + 1 :]])
            groups = np.unique(others, axis=1, return_inverse=True)[1].ravel()
            _check_neighbours(sheet, headings[k][0], bands[k], groups)
        cells, rows = _expanded(cells, rows, first, last)
    columns = {name: lowered.index(name, split) for name in FIGURES if name in lowered[split:]}
    figures = {name: _figure(sheet, column, name) for name, column in columns.items()}
    size = figures["relativity"]
    if not (size > 0).any():
        sheet.refuse(1, split, "and those below it give no policy a rate.")
    far = (size > _FAR * figures.get("upper", np.inf)) | (_FAR * size < figures.get("lower", 0))
    for row in np.flatnonzero(far)[:3]:
        warn(
            f"Cell {sheet.cell(row + 1, split)} holds {size[row]:g}, far outside the model's "
            "interval. Is it a slip?"
        )
    if ZONE in figures:
        _doubt_zones(sheet, split, size, figures[ZONE])
    if "exposure" in figures:
        figures["exposure"] /= np.bincount(rows)
    table = RatingTable(tuple(keys), cells, {name: x[rows] for name, x in figures.items()})
    _check_cover(sheet, table, rows, headings[0][0])
    return table


def sheet_name(name: str, taken: list[str]) -> str:
    """Return a name that a workbook allows."""
    plain = re.sub(r"[][*?/\\'\x00-\x1f]", "_", tidy(name).replace(":", " by "))
    plain = re.sub("_(?=x[0-9A-Fa-f]{4})", " ", plain)[:31].strip() or "_"  # no escape of xlsx
    is_taken = plain.casefold() in {"history", *map(str.casefold, taken)}
    return f"{plain[:26]} {len(taken)}" if is_taken else plain
