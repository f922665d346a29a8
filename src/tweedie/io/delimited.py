"""CSV and its relatives. Arrow reads a regular file; the standard library reads any other."""

import csv
import importlib.util
import io
import re
from collections import Counter
from itertools import islice
from typing import Any

import numpy as np

from tweedie.errors import DataError
from tweedie.io import grid
from tweedie.io.grid import Grid
from tweedie.io.numbers import LEADING_ZERO, MISSING, readings
from tweedie.io.options import Options, flag
from tweedie_core import parallel

_HEAD_BYTES = 1 << 17
_DECLARED = re.compile(rb'"?sep=(.)"?\r?\n')


def _rows(text: str, delimiter: str, strict: bool) -> Any:
    stream = io.StringIO(text, newline="")
    return csv.reader(stream, delimiter=delimiter, skipinitialspace=delimiter != " ", strict=strict)


def _head(text: str, delimiter: str) -> list[list[str]]:
    try:
        return list(islice(_rows(text, delimiter, False), grid.HEAD_ROWS))
    except csv.Error:
        return []


def _guess_delimiter(head: str) -> str:
    """Return the mark that cuts most rows. A comma may also be a decimal one, so it comes last."""

    def score(delimiter: str) -> tuple[int, int]:
        widths = Counter(len(row) for row in _head(head, delimiter) if len(row) > 1)
        return widths.total(), max(widths.values(), default=0)

    scores = {delimiter: score(delimiter) for delimiter in "\t;|,"}
    most = max(cut for cut, _ in scores.values())
    others = [d for d in "\t;|" if most and scores[d][0] >= 0.7 * most]
    best = max(others, key=scores.__getitem__, default=",")
    return "," if scores[","] > scores[best] and scores[","][1] > scores[best][1] + 5 else best


def _finish_text(column: Any, whole_numbers: bool, words: bool) -> tuple[Any, bool]:
    """Return a column that Arrow read as text, and whether it has still to be examined."""
    import pyarrow as pa
    import pyarrow.compute as pc

    if words:
        trimmed = pc.utf8_trim_whitespace(column)
        if pc.min(pc.binary_length(trimmed)).as_py():
            return trimmed.to_pandas().array, False
    if whole_numbers and pc.all(pc.ascii_is_decimal(column)).as_py():
        padded = pc.and_(pc.starts_with(column, "0"), pc.greater(pc.binary_length(column), 1))
        if not pc.any(padded).as_py():
            try:
                return column.cast(pa.int64()).to_numpy(), False
            except pa.ArrowInvalid:
                pass
    return column.to_pandas().array, True


def _by_arrow(raw: bytes, head: list[list[str]], delimiter: str, options: Options) -> Grid | None:
    """Read a regular file, typing at once the columns that its first rows show to be plain."""
    import pyarrow as pa
    import pyarrow.csv

    header = grid.find_header(head, options)
    names, body = grid.header_names(head[header]), head[header + 1 : -1]
    if (
        not body
        or any(len(row) != len(names) for row in body)
        or re.search(rb'[,;\t|] +"', raw[:_HEAD_BYTES])
    ):
        return None
    if any("\n" in cell or "\r" in cell for row in head[: header + 1] for cell in row):
        return None
    samples = [
        [cell for cell in column if cell not in MISSING] for column in zip(*body, strict=True)
    ]
    values = [list(map(readings, sample)) for sample in samples]
    shown = [
        {"," if v.point is None else "." for v in column if v.count(None) == 1} for column in values
    ]
    mark = options.decimal or ("," if {","} in shown else ".")
    is_float = [
        marks == {mark}
        and not any(map(LEADING_ZERO.fullmatch, sample))
        and not options.keeps_text(name)
        for name, marks, sample in zip(names, shown, samples, strict=True)
    ]
    # Allowing for line breaks in cells is slow. One further down fails here, and is read later.
    broken = any("\n" in cell for row in body for cell in row)
    keys = list(map(str, range(len(names))))
    try:
        table = pyarrow.csv.read_csv(
            pa.py_buffer(raw),
            pyarrow.csv.ReadOptions(skip_rows=header + 1, column_names=keys),
            pyarrow.csv.ParseOptions(delimiter=delimiter, newlines_in_values=broken),
            pyarrow.csv.ConvertOptions(
                column_types={
                    k: pa.float64() if f else pa.large_string()
                    for k, f in zip(keys, is_float, strict=True)
                },
                null_values=[*MISSING, *options.na],
                decimal_point=mark,
                check_utf8=False,
            ),
        )
    except pa.ArrowInvalid:
        return None

    def finish(k: int) -> tuple[Any, bool]:
        if is_float[k]:
            return table[k].to_numpy(), False
        plain = (
            not options.keeps_text(names[k])
            and not options.na
            and all(map(str.isdecimal, samples[k]))
        )
        # A column that opens with several rows of nothing but words is text, whatever follows.
        words = len(samples[k]) > 5 and not options.na and all(v == (None, None) for v in values[k])
        return _finish_text(
            table[k], plain, words and samples[k][0].strip().lower() not in {"true", "false"}
        )

    columns, is_text = zip(
        *parallel.run(finish, range(len(names)), parallel.thread_count(None)), strict=True
    )
    return Grid(
        names,
        list(columns),
        list(is_text),
        _usual_mark(delimiter),
        {mark} if any(is_float) else set(),
    )


def _quotes_pair_up(raw: bytes) -> bool:
    """Arrow lets a quote that is never closed swallow the rest of the file."""
    data = np.frombuffer(raw, np.uint8, raw.rfind(b'"') + 1)
    return (
        sum(
            np.count_nonzero(data[k : k + _HEAD_BYTES] == ord('"'))
            for k in range(0, data.size, _HEAD_BYTES)
        )
        % 2
        == 0
    )


def _usual_mark(delimiter: str) -> str | None:
    return "." if delimiter == "," else None


def read_delimited(raw: bytes, options: Options) -> Grid:
    """Return the table in UTF-8 text."""
    delimiter = options.delimiter
    if declared := _DECLARED.match(raw):
        delimiter, raw = delimiter or declared[1].decode("latin-1"), raw[declared.end() :]
    head = raw[:_HEAD_BYTES].decode(errors="ignore")
    delimiter = delimiter or _guess_delimiter(head)

    rows = _head(head, delimiter)
    if (
        len(rows) > 10 + (options.skip_rows or 0)
        and delimiter.isascii()
        and importlib.util.find_spec("pyarrow")
        and _quotes_pair_up(raw)
        and (found := _by_arrow(raw, rows, delimiter, options))
    ):
        return found
    reader = _rows(re.sub(r'" +(?=[,;\t|\r\n])', '"', raw.decode()), delimiter, True)
    try:
        return grid.grid_of(list(reader), options, _usual_mark(delimiter))
    except csv.Error as error:
        raise DataError(
            f"Line {reader.line_num:,} cannot be read ({error}). Look for a quote that is not "
            f"closed, or set {flag('delimiter')}."
        ) from None
