"""From columns of text to typed columns, with one decimal mark settled from the evidence."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tweedie.errors import DataError, counted
from tweedie.io.numbers import LEADING_ZERO, MISSING, Readings, readings
from tweedie.io.options import Options, flag

_TRUTHS = {"true": True, "false": False}
_SAMPLE = 200


@dataclass(frozen=True)
class Cells:
    """A column as codes into its distinct texts. `values` is None where they are not numbers."""

    name: str
    codes: Any
    texts: list[str]
    values: list[Readings | None] | None  # None for a missing cell
    complaint: str = ""  # why a column that looks numeric was left as text

    @property
    def marks(self) -> set[str]:
        """The decimal marks that some cell demands."""
        known = [value for value in self.values or [] if value is not None]
        return {"," if value.point is None else "." for value in known if None in value}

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
    texts = [text.strip() if isinstance(text, str) else "" for text in distinct.tolist()]
    absent = MISSING | set(options.na)
    head = [_quick(text) for text in texts[:_SAMPLE] if text not in absent]
    if options.keeps_text(name) or (head and all(value == (None, None) for value in head)):
        return Cells(name, codes, texts, None)
    if any(map(LEADING_ZERO.fullmatch, texts)):
        return Cells(name, codes, texts, None)

    values = [None if text in absent else _quick(text) for text in texts]
    words = [k for k, value in enumerate(values) if value == (None, None)]
    if not words:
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
    return Cells(name, codes, texts, None, complaint)


def _mark_for(
    cells: Cells, values: list[Readings | None], given: str | None, usual: str | None
) -> str:
    """Return the column's decimal mark: the user's, its own, or the one usual in the file."""
    own = cells.marks
    mark = given or (min(own) if own else usual)
    for code, value in enumerate(values):
        if value is None:
            continue
        if mark is None and value.point != value.comma:
            raise DataError(
                f"Column {cells.name!r} has {cells.place(code)}, which is {value.point} with a "
                f"decimal point and {value.comma} with a decimal comma. Set {flag('decimal')}."
            )
        if mark is not None and value[mark == ","] is None:
            raise DataError(
                f"Column {cells.name!r} has {cells.place(code)}, which is no number with the "
                f"decimal mark {mark!r} that {'was set' if given else 'its other cells use'}."
            )
    return mark or "."


def typed(cells: Cells, options: Options, usual_mark: str | None) -> Any:
    if cells.values is not None:
        comma = _mark_for(cells, cells.values, options.decimal, usual_mark) == ","
        numbers: list[Any] = [np.nan if value is None else value[comma] for value in cells.values]
        if all(type(number) is int and abs(number) < 2**63 for number in numbers):
            return np.array(numbers, np.int64)[cells.codes]
        # Whole numbers too long for a double are identifiers, whose every digit counts.
        fractional = any(type(number) is float and number % 1 > 0 for number in numbers)
        if fractional or not any(type(number) is int and abs(number) > 2**53 for number in numbers):
            return np.array(numbers, np.float64)[cells.codes]
    texts = [None if not text or text in options.na else text for text in cells.texts]
    if not options.keeps_text(cells.name) and all(t is None or t.lower() in _TRUTHS for t in texts):
        truths = pd.array([None if t is None else _TRUTHS[t.lower()] for t in texts], "boolean")
        return truths.take(cells.codes) if None in texts else truths.to_numpy(bool)[cells.codes]
    return pd.Series(texts).array.take(cells.codes)
