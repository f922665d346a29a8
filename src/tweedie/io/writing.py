"""Writing files whole or not at all, with users' text kept as text."""

import csv
import datetime
import gzip
import io
import os
import re
import secrets
import signal
import threading
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from decimal import Decimal
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from tweedie.errors import DataError, first_few, require
from tweedie.frames.columns import plain_arrow

FilePath = str | os.PathLike[str]
TABLE_SUFFIXES = (".csv", ".tsv", ".csv.gz", ".tsv.gz", ".xlsx", ".parquet")
_SHEET_ROWS, _SHEET_COLUMNS, _CELL_CHARACTERS = 1_048_575, 16_384, 32_767
_FIRST_DAY = (1900, 3)  # spreadsheets disagree on the numbers of earlier days, or have none
_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_NUMBER = re.compile(r"[-+]?[\d.,]+(e[-+]?\d+)?", re.IGNORECASE)
_NOT_XML = re.compile(r"[\ud800-\udfff\ufffe\uffff]")
# xlsx spells a control character as _x000D_, so text that looks like that must be spelt too.
_ESCAPED = re.compile(r"[\x00-\x08\x0b-\x1f]|_(?=x[0-9A-Fa-f]{4}[_\x00-\x08\x0b-\x1f])")


def as_saved(number: Any) -> float:
    """Return a number as a spreadsheet saves it, with 15 digits."""
    return float(f"{number:.15g}")


def check_target(path: FilePath) -> Path:
    """Return where a write would land, or raise if it plainly cannot."""
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: there is no folder {target.parent}.")
    if target.exists() and not target.is_file():
        raise OSError(f"Cannot write {path}: it is a folder or a device, not a file.")
    return target


@contextmanager
def _unwinding_on_signals() -> Iterator[None]:
    """Let a block tidy up before a signal that would end the process at once does so."""
    caught: list[int] = []

    def unwind(number: int, _: Any) -> None:
        caught.append(number)
        if len(caught) == 1:
            raise SystemExit(128 + number)

    is_main = threading.current_thread() is threading.main_thread()
    known = [x for x in signal.Signals if is_main and x.name in {"SIGTERM", "SIGHUP"}]
    fatal = [x for x in known if signal.getsignal(x) is signal.SIG_DFL]
    try:
        for number in fatal:
            signal.signal(number, unwind)
        yield
    finally:
        for number in fatal:
            signal.signal(number, signal.SIG_DFL)
        if caught:
            signal.raise_signal(caught[0])


@contextmanager
def atomically(path: FilePath) -> Iterator[IO[bytes]]:
    """Yield a file that takes the place of `path` only once it is complete."""
    target = check_target(path)
    draft = target.with_name(f".{secrets.token_hex(6)}.part")
    with _unwinding_on_signals():
        try:
            with draft.open("xb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            if target.exists():
                draft.chmod(target.stat().st_mode)
            draft.replace(target)
        except OSError as error:
            if error.strerror and error.filename in {None, str(draft)}:
                error.filename = os.fspath(path)
            raise
        finally:
            with suppress(OSError):
                draft.unlink()


def _defused(value: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    risky = isinstance(value, str) and _FORMULA.match(value) and not _NUMBER.fullmatch(value)
    return f"'{value}" if risky else value


def undefused(text: str) -> str:
    return text[1:] if text.startswith("'") and _defused(text[1:]) == text else text


def _cell(scalar: Any) -> Any:
    """Return an Arrow value as Python's, or as text if it is a time that Python cannot hold."""
    try:
        return scalar.as_py()
    except (OverflowError, ValueError, NotImplementedError):
        kind = scalar.type
        text = str(np.datetime64(scalar.value, getattr(kind, "unit", "D"))).replace("T", " ")
        return text + "+00:00" * bool(getattr(kind, "tz", None))


def writable(frame: Any) -> Any:
    """Return a frame without the Arrow types that pandas cannot write as cells."""
    plain = frame.copy(deep=False)
    for k, kind in enumerate(frame.dtypes):
        if not isinstance(kind, pd.ArrowDtype):
            continue
        types, compute = require("pyarrow", "files").types, require("pyarrow.compute", "files")
        array = plain_arrow(frame.iloc[:, k].array.__arrow_array__())
        is_time = types.is_timestamp(array.type) or types.is_date32(array.type)
        if types.is_nested(array.type):
            cells = pd.Series([x if x is None else str(x) for x in array.to_pylist()], dtype=object)
        elif is_time and any(isinstance(_cell(x), str) for x in compute.min_max(array).values()):
            cells = pd.Series(list(map(_cell, array)), dtype=object)
        else:
            cells = pd.Series(pd.arrays.ArrowExtensionArray(array))
        plain.isetitem(k, cells.set_axis(frame.index))
    return plain


def csv_safe(frame: Any) -> Any:
    safe = writable(frame)
    for k, kind in enumerate(safe.dtypes):
        if (
            pd.api.types.is_string_dtype(kind)
            or isinstance(kind, pd.CategoricalDtype)
            or "dictionary" in str(kind)
        ):
            column = safe.iloc[:, k]
            if any(_defused(value) is not value for value in column.dropna().unique().tolist()):
                safe.isetitem(k, column.astype(object).map(_defused))
    return safe.set_axis(map(_defused, frame.columns), axis=1)


def _is_native(value: Any) -> bool:
    """Whether a sheet holds a value as a number or a date. Any other goes in as text."""
    if getattr(value, "tzinfo", None):
        return False
    if isinstance(value, datetime.date):
        return (value.year, value.month) >= _FIRST_DAY
    if isinstance(value, Decimal):
        return value.is_finite() and abs(value) < 10**15 and Decimal(f"{value:.15g}") == value
    if isinstance(value, float):  # a whole one of 16 digits is a key, and a longer one is no more
        return abs(value) < 1e15 or 2**53 < abs(value) < np.inf or not value % 10
    if isinstance(value, int):
        return abs(value) < 10**15
    return isinstance(value, datetime.time | datetime.timedelta)


def _fill_sheet(sheet: Any, frame: Any, formats: Mapping[str, str], is_cover: bool) -> None:
    openpyxl = require("openpyxl", "files")
    sheet.freeze_panes = "A2"

    def cell(value: Any) -> Any:
        if pd.api.types.is_scalar(value) and pd.isna(value):
            return None
        if isinstance(value, np.datetime64 | np.timedelta64):
            value = pd.array([value])[0]
        value = value.item() if isinstance(value, np.generic) else value
        if _is_native(value):
            return float(value) if isinstance(value, Decimal) else value
        words = f"{value:.0f}" if isinstance(value, float) else _NOT_XML.sub("\ufffd", str(value))
        words = _ESCAPED.sub(lambda match: f"_x{ord(match[0]):04X}_", words)
        if len(words) > _CELL_CHARACTERS:
            raise DataError(
                f"A sheet's cell holds at most {_CELL_CHARACTERS:,} characters, and the one that "
                f"starts {words[:30]!r} has {len(words):,}. Write CSV."
            )
        text = openpyxl.cell.WriteOnlyCell(sheet, words)
        text.data_type = "s"  # or one that starts with = would be a formula
        return text

    def styled(value: Any, **style: Any) -> Any:
        own = cell(value)
        if not style or own is None:
            return own
        own = own if hasattr(own, "data_type") else openpyxl.cell.WriteOnlyCell(sheet, own)
        for name, setting in style.items():
            setattr(own, name, setting)
        return own

    widths = [max(16, min(len(str(name)) + 2, 40)) for name in frame.columns]
    for k, width in enumerate((30, 110) if is_cover else widths, 1):
        sheet.column_dimensions[openpyxl.utils.get_column_letter(k)].width = width
    bold = openpyxl.styles.Font(bold=True)
    styles = [{"number_format": formats[x]} if x in formats else {} for x in frame.columns]
    if is_cover:
        wrapped = openpyxl.styles.Alignment("left", "top", wrap_text=True)
        styles = [{"font": bold, "alignment": wrapped}, {"alignment": wrapped}]
    sheet.append([styled(name, font=bold) for name in frame.columns])
    for row in frame.itertuples(index=False):
        is_long = is_cover and len(str(row[1])) > 2000  # which wrapped would fill the screen
        sheet.append(
            [styled(x, **{} if is_long else own) for x, own in zip(row, styles, strict=True)]
        )


def write_workbook(
    frames: Mapping[str, Any],
    path: FilePath,
    formats: Mapping[str, str] | None = None,
    cover: str | Sequence[str] = (),
) -> None:
    """Write a sheet for each frame. `formats` are by column. Each `cover` has items and texts."""
    for axis, most, what in ((0, _SHEET_ROWS, "rows"), (1, _SHEET_COLUMNS, "columns")):
        if max(frame.shape[axis] for frame in frames.values()) > most:
            raise DataError(f"A sheet holds at most {most:,} {what}. Write CSV or Parquet.")
    covers = [cover] if isinstance(cover, str) else cover
    book = require("openpyxl", "files").Workbook(write_only=True)
    writer = require("openpyxl.writer.excel", "files").ExcelWriter
    with atomically(path) as file, zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        try:
            for name, frame in frames.items():
                _fill_sheet(book.create_sheet(name), frame, formats or {}, name in covers)
            writer(book, archive).write_data()
        except BaseException:
            for sheet in book.worksheets:
                _abandon(sheet)
            raise


def _abandon(sheet: Any) -> None:
    """End openpyxl's streams, which complain if they are collected open, and delete their file."""
    rows, stream = map(vars(sheet).get, ("_rows", "_writer"))
    for own, step in ((rows, "close"), (stream, "close"), (stream, "cleanup")):
        with suppress(Exception):
            getattr(own, step)()


def _write_parquet(frame: Any, file: IO[bytes]) -> None:
    arrow, parquet = require("pyarrow", "files"), require("pyarrow.parquet", "files")
    if not frame.columns.is_unique:
        names = first_few(list(map(repr, frame.columns[frame.columns.duplicated()].unique())))
        raise DataError(f"Parquet cannot hold two columns named {names}. Write CSV or xlsx.")

    def column(values: Any) -> Any:
        try:
            return arrow.array(values, from_pandas=True)
        except (arrow.ArrowException, OverflowError):  # its cells are of several kinds
            return arrow.array(values.astype("string"))

    parquet.write_table(arrow.table({str(name): column(frame[name]) for name in frame}), file)


def check_table_target(path: FilePath) -> str:
    """Return the suffix of a table that can be written."""
    return check_suffix(path, TABLE_SUFFIXES)


def check_suffix(path: FilePath, suffixes: tuple[str, ...]) -> str:
    check_target(path)
    suffix = next((s for s in suffixes if str(path).lower().endswith(s)), None)
    if suffix is None:
        raise DataError(f"Cannot tell how to write {path}: end it in {', '.join(suffixes)}.")
    if needed := {".xlsx": "openpyxl", ".parquet": "pyarrow"}.get(suffix):
        require(needed, "files")
    return suffix


def line_end(frame: Any) -> str:
    """Some versions of Python quote a carriage return only if lines end with one."""
    csv.writer(probe := io.StringIO(), lineterminator="\n").writerow(["\r", ""])
    if '"' in probe.getvalue():
        return "\n"

    def has_return(values: Any) -> bool:
        if isinstance(values.dtype, pd.CategoricalDtype):
            return has_return(values.dtype.categories)
        if values.dtype.kind not in "OU":
            return False
        return bool(pd.Series(values).astype(str).str.contains("\r", regex=False).any())

    columns = (frame.columns, *(column for _, column in frame.items()))
    return "\r\n" if any(map(has_return, columns)) else "\n"


def write_table(frame: Any, path: FilePath, defuse: bool = True) -> None:
    """Write a pandas DataFrame's columns as CSV, TSV, xlsx or Parquet, by the path's suffix.

    Without `defuse`, text that a spreadsheet would run goes into CSV as it is.
    """
    suffix = check_table_target(path)
    if suffix == ".xlsx":
        write_workbook({"table": writable(frame)}, path)
        return
    with atomically(path) as file:
        if suffix == ".parquet":
            _write_parquet(frame, file)
        else:
            text = csv_safe(frame) if defuse else writable(frame)
            options = {
                "index": False,
                "sep": "\t" if ".tsv" in suffix else ",",
                "lineterminator": line_end(text),
            }
            if suffix.endswith(".gz"):
                with gzip.GzipFile("", "wb", 6, file) as packed:
                    text.to_csv(packed, **options)
            else:
                text.to_csv(file, **options)
