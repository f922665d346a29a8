"""CSV and its relatives. Arrow reads a regular file; the standard library reads any other."""

import importlib.util
import re
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from tweedie.errors import refitting
from tweedie.frames.spellings import NO_VALUE
from tweedie.io import dialect, grid
from tweedie.io.columns import MOST_CODES
from tweedie.io.grid import Grid
from tweedie.io.numbers import LEADING_ZERO, readings
from tweedie.io.options import Options
from tweedie_core import parallel

_HEAD_BYTES = 1 << 17
_FOOTER_LINES = 20
_DECLARED = re.compile(rb'"?sep=(.)"?\r?\n')
_PLAIN = re.compile(r"-?\d+([.,]\d+)?([eE][-+]?\d+)?")


def _short_decimals(column: Any, mark: str) -> Any:
    """Return text as numbers, or None if it may hold codes, such as 1.1 beside 1.10."""
    import pyarrow as pa
    import pyarrow.compute as pc

    coded = column.dictionary_encode().combine_chunks()
    texts = coded.dictionary
    if pc.any(pc.match_substring_regex(texts, r"^\s*0\d+\s*$" + r"|\." * (mark == ","))).as_py():
        return None
    texts = pc.if_else(pc.is_in(texts, pa.array(list(NO_VALUE), texts.type)), None, texts)
    try:
        numbers = pc.replace_substring(texts, mark, ".").cast(pa.float64()).to_numpy(False)
    except pa.ArrowInvalid:
        return None
    known = numbers[~np.isnan(numbers)]
    if known.size <= MOST_CODES and np.unique(known).size < known.size:
        return None
    return numbers[coded.indices.to_numpy()]


def _is_tidy(column: Any) -> bool:
    """Whether every cell is ASCII, and has no padding and is not blank. It looks at the bytes."""
    for chunk in filter(len, column.chunks):
        _, offsets, text = chunk.buffers()
        ends = np.frombuffer(offsets, np.int64, len(chunk) + 1, 8 * chunk.offset)
        if (ends[1:] == ends[:-1]).any():
            return False
        signed = np.frombuffer(text, np.int8)[ends[0] : ends[-1]]  # so other bytes are negative
        if (least := signed.min()) < 0 or (
            least <= ord(" ")
            and signed[np.append(ends[:-1], ends[1:] - 1) - ends[0]].min() <= ord(" ")
        ):
            return False
    return True


def _finish_text(column: Any, whole_numbers: bool, words: bool) -> tuple[Any, bool]:
    """Return a column that Arrow read as text, and whether it has still to be examined."""
    import pyarrow as pa
    import pyarrow.compute as pc

    if words and (_is_tidy(column) or _is_tidy(column := pc.utf8_trim_whitespace(column))):
        return column.to_pandas().array, False
    if whole_numbers and pc.all(pc.ascii_is_decimal(column)).as_py():
        padded = pc.and_(pc.starts_with(column, "0"), pc.greater(pc.binary_length(column), 1))
        if not pc.any(padded).as_py():
            try:
                return column.cast(pa.int64()).to_numpy(), False
            except pa.ArrowInvalid:
                pass
    return column.to_pandas().array, True


def _split_footer(
    raw: bytes, delimiter: str, numeric: list[bool]
) -> tuple[int, list[list[str]]] | None:
    """Return where the last rows start that are not like the first ones, and those rows."""
    lines = raw[-_HEAD_BYTES:].splitlines(keepends=True)[1:][-_FOOTER_LINES:]
    rows: list[list[str]] = [
        next(dialect.reader(line.decode(errors="replace"), delimiter), []) for line in lines
    ]
    width = len(numeric)

    def is_odd(row: list[str]) -> bool:
        plain = (
            cell in NO_VALUE or _PLAIN.fullmatch(cell)
            for cell, own in zip(row, numeric, strict=False)
            if own
        )
        return len(row) != width or not all(plain) or len(grid.filled_cells(row)) <= 1 < width - 1

    first = next((k for k, row in enumerate(rows) if is_odd(row)), len(rows))
    if any(grid.filled_cells(row[width:]) for row in rows):
        return None
    footer = [(row + [""] * width)[:width] for row in rows[first:] if row]
    return len(raw) - sum(map(len, lines[first:])), footer


def _arrow_table(
    raw: bytes, end: int, skip: int, delimiter: str, is_float: list[bool], mark: str
) -> Any:
    import pyarrow as pa
    import pyarrow.csv

    keys = list(map(str, range(len(is_float))))
    types = {
        k: pa.float64() if f else pa.large_string() for k, f in zip(keys, is_float, strict=True)
    }
    try:
        return pyarrow.csv.read_csv(
            pa.py_buffer(raw)[:end],
            pyarrow.csv.ReadOptions(skip_rows=skip, column_names=keys),
            pyarrow.csv.ParseOptions(delimiter=delimiter),
            pyarrow.csv.ConvertOptions(
                column_types=types, null_values=list(NO_VALUE), decimal_point=mark, check_utf8=False
            ),
        )
    except pa.ArrowInvalid:
        return None


def _by_arrow(
    raw: bytes, head: list[list[str]], delimiter: str, options: Options, with_footer: bool
) -> Grid | None:
    """Read a regular file, typing at once the columns that its first rows show to be plain."""
    header = grid.find_header(head, options)
    names, body = grid.header_names(head[header]), head[header + 1 : -1]
    if not body or len(names) == 1 or any(len(row) != len(names) for row in body):
        return None
    samples = [
        [cell for cell in column if cell not in NO_VALUE] for column in zip(*body, strict=True)
    ]
    values = [list(map(readings, sample)) for sample in samples]
    shown = [
        {"," if v.point is None else "." for v in column if v.count(None) == 1} for column in values
    ]
    mark = options.decimal or ("," if {","} in shown else ".")
    as_given = [options.keeps_text(name) or options.wants_numbers(name) for name in names]
    is_decimal = [
        marks == {mark}
        and all(map(_PLAIN.fullmatch, sample))
        and not any(map(LEADING_ZERO.fullmatch, sample))
        and not kept
        for kept, marks, sample in zip(as_given, shown, samples, strict=True)
    ]
    is_whole = [all(map(str.isdecimal, sample)) and bool(sample) for sample in samples]
    is_float = [
        decimal and any(len(cell.partition(mark)[2]) > 4 for cell in sample)
        for decimal, sample in zip(is_decimal, samples, strict=True)
    ]
    numeric = [a or b for a, b in zip(is_decimal, is_whole, strict=True)]
    split = _split_footer(raw, delimiter, numeric) if with_footer else (len(raw), [])
    if split is None:
        return None
    read = partial(_arrow_table, raw, split[0], header + 1, delimiter)
    table = read(is_float, mark)
    if table is None and any(is_float):  # a word far down a column of numbers
        table = read(is_float := [False] * len(names), mark)
    if table is None or not table.num_rows:
        return None

    def finish(k: int) -> tuple[Any, bool]:
        if is_float[k]:
            return table[k].to_numpy(), False
        if is_decimal[k] and (numbers := _short_decimals(table[k], mark)) is not None:
            return numbers, False
        # A column that opens with several rows of nothing but words is text, whatever follows.
        words = len(samples[k]) > 5 and all(v == (None, None) for v in values[k])
        words = words and samples[k][0].strip().lower() not in {"true", "false"}
        return _finish_text(table[k], is_whole[k] and not as_given[k], words and not as_given[k])

    def as_typed() -> Any:
        cells = (read([False] * len(names), mark) if any(is_float) else table).to_pandas()
        rest = pd.DataFrame(split[1], columns=cells.columns)
        whole = pd.concat([cells, rest], ignore_index=True) if split[1] else cells
        return whole.set_axis(head[header], axis=1)

    columns, is_text = zip(
        *parallel.run(finish, range(len(names)), parallel.thread_count(None)), strict=True
    )
    marks = {mark} if any(d and not t for d, t in zip(is_decimal, is_text, strict=True)) else set()
    return Grid(
        names, list(columns), list(is_text), _usual_mark(delimiter), as_typed, marks, split[1]
    )


def _usual_mark(delimiter: str) -> str | None:
    return "." if delimiter in ", " else None


def read_delimited(raw: bytes, options: Options, with_footer: bool = True) -> Grid:
    """Return the table in UTF-8 text. With `with_footer`, odd last rows may be kept apart."""
    delimiter = options.delimiter
    if declared := _DECLARED.match(raw):
        delimiter, raw = delimiter or declared[1].decode("latin-1"), raw[declared.end() :]
    head = raw[:_HEAD_BYTES].decode(errors="ignore")
    delimiter = delimiter or dialect.guess_delimiter(head)

    rows = dialect.head_rows(head, delimiter)
    if (
        len(rows) > 10 + (options.skip_rows or 0)
        and delimiter.isascii()
        and delimiter != " "
        and options.range is None
        and options.quotes != "literal"
        and importlib.util.find_spec("pyarrow")
        and dialect.quotes_are_plain(raw, delimiter)
        and (found := _by_arrow(raw, rows, delimiter, options, with_footer))
    ):
        return found

    def table(**how: Any) -> Grid:
        text = raw.decode()
        text = re.sub(r"(?m) +(?=\r?$)", "", text) if delimiter == " " else text
        cells = grid.cut_to_range(dialect.all_rows(text, delimiter, options.quotes, **how), options)
        named = head.startswith('"') or delimiter in " \t"
        return grid.grid_of(
            cells, options, _usual_mark(delimiter), named and len(cells) > (options.skip_rows or 0)
        )

    found = table()
    if delimiter == " " or f'{delimiter} "' in head:  # those spaces belong to no cell
        return found

    def with_spaces() -> Any:
        with refitting():
            return table(skipinitialspace=False).as_typed()

    return replace(found, as_typed=with_spaces)
