"""From columns of text to typed columns, with one decimal mark settled from the evidence."""

import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from tweedie.errors import DataError, counted
from tweedie.frames.columns import as_level, factorise, read_column
from tweedie.frames.levels import level_key, tidy
from tweedie.frames.spellings import NO_VALUE
from tweedie.io.numbers import LEADING_ZERO, Readings, readings
from tweedie.io.options import Options, flag

_TRUTHS = {"true": True, "false": False}
_SAMPLE = 200
MOST_CODES = 5000  # a column with more distinct numbers holds amounts


@dataclass(frozen=True)
class Cells:
    """A column as codes into its distinct texts. `values` is None where they are not numbers,
    and has a reading of neither kind for a stray word among numbers."""

    name: str
    codes: Any
    texts: list[str]
    values: list[Readings | None] | None  # None for a missing cell
    complaint: str = ""  # why a column that looks numeric is not

    @cached_property
    def marks(self) -> set[str]:
        """The decimal marks that some cell demands."""
        known = [value for value in self.values or [] if value is not None]
        return {"," if value.point is None else "." for value in known if value.count(None) == 1}

    def place(self, code: int) -> str:
        return f"{self.texts[code][:40]!r} in data row {int(np.argmax(self.codes == code)) + 1:,}"


def _quick(text: str) -> Readings:
    """Read the plainest forms without the full pattern."""
    whole, point, fraction = text.removeprefix("-").partition(".")
    if whole.isdecimal() and text.isascii() and len(text) < 300:
        if not point:
            return Readings(*[int(text)] * 2)
        if fraction.isdecimal() and len(fraction) != 3:
            return Readings(float(text), None)
    return readings(text)


def examine(name: str, column: Any, options: Options) -> Cells:
    values = column if isinstance(column, pd.Series) else np.asarray(column)
    codes, distinct = pd.factorize(values, use_na_sentinel=False)
    found = distinct.tolist()
    stored = {k: x for k, x in enumerate(found) if type(x) is float and x == x}
    texts = [tidy(x) if isinstance(x, str) else str(stored.get(k, "")) for k, x in enumerate(found)]
    absent = NO_VALUE | set(options.na)
    head = [_quick(text) for text in texts[:_SAMPLE] if text not in absent]
    wanted = options.wants_numbers(name)
    if options.keeps_text(name) or (
        not wanted and head and all(value == (None, None) for value in head)
    ):
        return Cells(name, codes, texts, None)
    if not wanted and any(map(LEADING_ZERO.fullmatch, texts)):
        return Cells(name, codes, texts, None)

    values = [None if text in absent else _quick(text) for text in texts]
    for k, number in stored.items():
        values[k] = values[k] and Readings(number, number)
    words = [k for k, value in enumerate(values) if value == (None, None)]
    if not words or wanted:
        return Cells(name, codes, texts, values)
    rows = np.bincount(codes)
    stray, filled = int(rows[words].sum()), int(rows[[value is not None for value in values]].sum())
    cells = Cells(name, codes, texts, None)
    # Bands such as 1, 2, 3+ have a word in many rows, and are a factor.
    if stray > max(1, filled / 100) and len(words) > len(texts) / 10:
        return cells
    complaint = (
        f"Column {name!r} holds numbers, but also text in {counted(stray, 'row')}: "
        f"{cells.place(words[0])}. Correct it, mark it as missing with {flag('na')}, or read "
        f"the column as a factor with {flag('text')}."
    )
    return Cells(name, codes, texts, values, complaint)


def _both_readings(cells: Cells, code: int, value: Readings) -> str:
    return (
        f"Column {cells.name!r} has {cells.place(code)}, which is {value.point} with a "
        f"decimal point and {value.comma} with a decimal comma."
    )


def _mark_for(
    cells: Cells,
    values: list[Readings | None],
    given: str | None,
    others: set[str],
    usual: str | None,
) -> str:
    """Return the column's decimal mark: the user's, its own, that of the `others`, or the usual."""
    own = cells.marks
    around = min(others) if len(others) == 1 else None if others else usual
    mark = given or (min(own) if own else around)
    numbers = [
        (code, value) for code, value in enumerate(values) if value not in {None, (None, None)}
    ]
    if own and not given and mark != around:  # one odd cell must not decide for many
        rows = np.bincount(cells.codes)
        sure = sum(rows[code] for code, value in numbers if value and None in value)
        open_ = sum(rows[code] for code, value in numbers if value and value.is_ambiguous)
        mark = None if len(own) == 1 and sure <= max(1, open_ / 100) and open_ > 2 else mark
    for code, value in numbers:
        assert value is not None
        if mark is None and value.is_ambiguous:
            raise DataError(f"{_both_readings(cells, code, value)} Set {flag('decimal')}.")
        if mark is not None and value[mark == ","] is None:
            raise DataError(
                f"Column {cells.name!r} has {cells.place(code)}, which is no number with the "
                f"decimal mark {mark!r} that {'was set' if given else 'its other cells use'}. "
                f"Correct it, mark it as missing with {flag('na')}, or keep the column as text "
                f"with {flag('text')}."
            )
    return mark or "."


def doubtful_point(cells: Cells) -> str | None:
    """Describe a cell whose point may part thousands, in a file that shows no decimal mark.

    Raise if decimals do not fit: a format that keeps the zero of 3.270 would not write a bare 850.
    """
    numbers = {k: x for k, x in enumerate(cells.values or []) if x and None not in x}
    pointed = [k for k, x in numbers.items() if x.is_ambiguous and "." in cells.texts[k]]
    if not pointed:
        return None
    padded = [k for k in pointed if re.search(r"\.\d\d0", cells.texts[k])]
    bare = [abs(x.point or 0) for k, x in numbers.items() if not re.search("[.,]", cells.texts[k])]
    code = (padded or pointed)[0]
    doubt = _both_readings(cells, code, numbers[code])
    if padded and 0 < max(bare, default=0) < 1000:
        raise DataError(f"{doubt} Set {flag('decimal')}.")
    return doubt


def rough_numbers(cells: Cells, mark: str) -> Any:
    """Return the cells that are numbers, and NaN for any other; or None for a column of words."""
    values = cells.values
    if values is None:
        if len(cells.texts) > _SAMPLE or any(map(LEADING_ZERO.fullmatch, cells.texts)):
            return None
        values = list(map(_quick, cells.texts))
    comma = (min(cells.marks) if cells.marks else mark) == ","
    numbers = np.array([None if value is None else value[comma] for value in values], float)
    return None if np.isnan(numbers).all() else numbers[cells.codes]


def _same_numbers(cells: Cells, numbers: list[Any]) -> tuple[str, str] | None:
    """Return two texts, such as 1.1 and 1.10, that are one number but would be two levels."""
    first: dict[Any, str] = {}
    for text, number in (
        zip(cells.texts, numbers, strict=True) if len(numbers) <= MOST_CODES else ()
    ):
        if type(number) is float and number % 1 > 0 and first.setdefault(number, text) != text:
            return first[number], text
    return None


def typed(
    cells: Cells, options: Options, others: set[str], usual: str | None
) -> tuple[Any, tuple[str, str] | None]:
    """Return the column, and any two of its codes that became one number."""
    if cells.values is not None:
        comma = _mark_for(cells, cells.values, options.decimal, others, usual) == ","
        numbers: list[Any] = [np.nan if value is None else value[comma] for value in cells.values]
        same = _same_numbers(cells, numbers)
        if same and options.holds_codes(cells.name):
            texts = [
                text if value else None
                for text, value in zip(cells.texts, cells.values, strict=True)
            ]
            return pd.Series(texts).array.take(cells.codes), None
        if None in numbers:  # each cell stays what it is
            mixed = [text if x is None else x for x, text in zip(numbers, cells.texts, strict=True)]
            return pd.Series(np.array(mixed, object)[cells.codes], dtype=object), same
        if all(type(number) is int and abs(number) < 2**63 for number in numbers):
            return np.array(numbers, np.int64)[cells.codes], None
        # Whole numbers too long for a double are identifiers, whose every digit counts.
        fractional = any(type(number) is float and number % 1 > 0 for number in numbers)
        if fractional or not any(type(number) is int and abs(number) > 2**53 for number in numbers):
            return np.array(numbers, np.float64)[cells.codes], same
    texts = [None if not text or text in options.na else text for text in cells.texts]
    known = [text.lower() for text in texts if text and text not in NO_VALUE]
    if not options.keeps_text(cells.name) and known and all(text in _TRUTHS for text in known):
        truths = pd.array([_TRUTHS.get((text or "").lower()) for text in texts], "boolean")
        whole = len(known) == len(texts)
        return truths.to_numpy(bool)[cells.codes] if whole else truths.take(cells.codes), None
    return pd.Series(texts).array.take(cells.codes), None


def with_options(column: Any, name: str, options: Options) -> Any:
    """Apply `na` and `text` to a column that already has a type."""
    wants_text = options.keeps_text(name) and not pd.api.types.is_string_dtype(column)
    if not options.na and not wants_text:
        return column
    series = pd.Series(column, copy=False)
    if options.na and series.dtype.kind in "iuf":
        numbers = [x for text in options.na for x in readings(text)[:1] if x is not None]
        absent = series.isin(
            np.array(numbers, series.dtype) if series.dtype == np.float32 else numbers
        )
    elif options.na:
        keys = set(map(level_key, options.na))
        absent = series.isin(
            [x for x in series.dropna().unique() if level_key(as_level(x)) in keys]
        )
    if options.na and absent.any():
        is_long = series.dtype.kind in "iu" and series.abs().max() > 2**53
        series = (series.convert_dtypes() if is_long or series.dtype == bool else series).mask(
            absent
        )
    if not wants_text:
        return series
    coded = factorise(read_column(series, name))
    return pd.Series([*map(str, coded.levels), None]).take(coded.codes).set_axis(series.index)
