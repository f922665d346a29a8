"""`read_table`: any supported file as a pandas frame."""

from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tweedie import limits
from tweedie.errors import DataError, require, warn
from tweedie.frames.table import LOOSE_NAMES, name_key
from tweedie.io import columns, decoding, grid
from tweedie.io.delimited import read_delimited
from tweedie.io.grid import Grid
from tweedie.io.options import Options
from tweedie.io.workbook import read_workbook
from tweedie.io.writing import FilePath
from tweedie_core import parallel

# Set in a frame's attrs: for each column that looks numeric but holds stray text, what to say.
_COMPLAINTS = "tweedie.complaints"


def _read_parquet(raw: bytes) -> Any:
    arrow, parquet = require("pyarrow", "files"), require("pyarrow.parquet", "files")
    try:
        file = parquet.ParquetFile(arrow.py_buffer(raw))
        about = file.metadata
        if 8 * about.num_rows * about.num_columns > limits.UNPACKED_BYTES:
            decoding.check_unpacked(8 * about.num_rows * about.num_columns, len(raw))
        groups = map(about.row_group, range(about.num_row_groups))
        decoding.check_unpacked(sum(group.total_byte_size for group in groups), len(raw))
        frame = file.read().to_pandas()
    except (arrow.ArrowException, OSError) as error:
        raise DataError(f"It is not a sound Parquet file ({error}).") from None
    frame = frame.reset_index(drop=not any(frame.index.names), allow_duplicates=True)
    return frame.set_axis(grid.header_names(frame.columns), axis=1)


def _frame(found: Grid, options: Options) -> Any:
    rows = grid.data_rows(found)
    data = dict(enumerate(found.columns if rows is None else (c[rows] for c in found.columns)))
    threads = parallel.thread_count(None) if len(data[0]) > 50_000 else 1

    def examine(k: int) -> columns.Cells:
        values = (
            data[k]
            if found.is_text[k]
            else pd.Series(data[k]).map("{:.15g}".format, na_action="ignore")
        )
        return columns.examine(found.names[k], values, options)

    wanted = [
        k
        for k in data
        if found.is_text[k] or (options.keeps_text(found.names[k]) and data[k].dtype.kind in "if")
    ]
    examined = parallel.run(examine, wanted, threads)
    marks = found.marks.union(*(cells.marks for cells in examined))
    usual = min(marks) if len(marks) == 1 else found.usual_mark if not marks else None
    converted = parallel.run(lambda cells: columns.typed(cells, options, usual), examined, threads)
    data |= dict(zip(wanted, converted, strict=True))

    # A column with neither a name nor a value is a trailing delimiter, or a margin.
    kept = [k for k in data if found.names[k] or not pd.isna(data[k]).all()]
    arrays = {
        k: np.require(data[k], None, "W") if isinstance(data[k], np.ndarray) else data[k]
        for k in kept
    }
    frame = pd.DataFrame(arrays, copy=False)
    frame.columns = [found.names[k] or f"column {k + 1}" for k in kept]
    frame = grid.without_unlabelled_totals(frame) if frame.columns.is_unique else frame
    frame.attrs[_COMPLAINTS] = {
        cells.name: cells.complaint for cells in examined if cells.complaint
    }
    return frame


def _parse(raw: bytes, options: Options) -> Any:
    if raw.startswith(b"\x1f\x8b"):
        raw = decoding.gunzip(raw)
    if raw.startswith(b"PAR1") and b"\0" in raw[:4096]:
        return _read_parquet(raw)
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise DataError(
            "It is an old .xls workbook, or one with a password. Save it as plain .xlsx."
        )
    if raw.startswith(b"PK\x03\x04"):
        return _frame(read_workbook(raw, options), options)
    return _frame(read_delimited(decoding.as_utf8(raw, options.encoding), options), options)


def read_frame(path: FilePath, options: Options) -> Any:
    """Return the table, leaving any complaints of stray text to the caller."""
    file = Path(path)
    try:
        if file.is_dir():
            raise DataError("It is a folder. Only fitting takes one, of Parquet files.")
        decoding.check_unpacked(*[file.stat().st_size] * 2)
        frame = _parse(file.read_bytes(), options)
        if frame.empty:
            raise DataError("It has a header but no rows.")
    except DataError as error:
        raise DataError(f"Cannot read {file}. {error}") from None
    frame.attrs[LOOSE_NAMES] = True
    return frame


def refuse_stray_text(frame: Any, names: Iterable[str | None]) -> None:
    """Raise if any of these columns looks numeric but holds a word."""
    wanted = {name_key(name, True) for name in names if name}
    for name, complaint in frame.attrs.get(_COMPLAINTS, {}).items():
        if name_key(name, True) in wanted:
            raise DataError(complaint)


def read_table(
    path: FilePath,
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    skip_rows: int | None = None,
    text: Collection[str] = (),
    na: Collection[str] = (),
) -> Any:
    """Read a CSV, TSV, gzip, Parquet or xlsx file as a pandas DataFrame.

    The format is told from the contents. The options are needed only where the file is
    ambiguous, and the error then names the one to set. Models match this frame's column names
    in any letter case.

    Parameters
    ----------
    path : str or path
    encoding : str, optional
        By default a byte-order mark, UTF-8, or with a warning Windows-1252.
    delimiter : str, optional
    decimal : {".", ","}, optional
    sheet : str, optional
        The sheet of a workbook in which several hold a table.
    skip_rows : int, optional
        The number of rows above the header.
    text : list of str
        Columns to keep as text. Codes with leading zeros always are.
    na : list of str
        More texts that mean a missing value.
    """
    frame = read_frame(path, Options(encoding, delimiter, decimal, sheet, skip_rows, text, na))
    for complaint in frame.attrs.get(_COMPLAINTS, {}).values():
        warn(complaint)
    return frame
