"""`read_table`: any supported file as a pandas frame."""

import sys
from collections.abc import Collection, Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

from tweedie.errors import DataError, warn
from tweedie.frames.table import LOOSE_NAMES, MERGED_CODES, name_key
from tweedie.io import columns, decoding, grid, typed_files
from tweedie.io.delimited import read_delimited
from tweedie.io.options import Options, flag
from tweedie.io.table_rows import Contents, contents_of
from tweedie.io.workbook import OLD_WORKBOOK, read_workbook
from tweedie.io.writing import FilePath

# Set in a frame's attrs: for each column that looks numeric but holds stray text, what to say.
_COMPLAINTS = "tweedie.complaints"


def with_options(frame: Any, options: Options) -> Any:
    """Apply `na` and `text` to a frame whose columns have their types."""
    frame = frame.copy(deep=False)
    for k, name in enumerate(frame.columns if options.na or options.text else []):
        frame.isetitem(k, columns.with_options(frame.iloc[:, k], str(name), options))
    return frame


def _parse(raw: bytes, options: Options) -> Contents:
    raw = decoding.unpacked(raw, options.sheet)
    if reader := typed_files.reader_for(raw):
        if options.range is not None:
            raise DataError(f"{flag('range')} is for workbooks and text files.")
        frame, as_typed = reader(raw, options)
        return Contents(
            with_options(frame.set_axis(grid.header_names(frame.columns), axis=1), options),
            as_typed,
        )
    if raw.startswith((decoding.ZIP, OLD_WORKBOOK)):
        found = contents_of(read_workbook(raw, options), options)
        assert found is not None
        return found
    text = decoding.as_utf8(raw, options.encoding)
    found = contents_of(read_delimited(text, options), options)
    found = found or contents_of(read_delimited(text, options, with_footer=False), options)
    assert found is not None
    return replace(found, is_text=True)


def read_contents(path: FilePath, options: Options) -> Contents:
    """Return the table, leaving any complaints of stray text to the caller."""
    file, is_piped = Path(path), str(path) == "-"
    try:
        if not is_piped and file.is_dir():
            raise DataError("It is a folder. Only fitting takes one, of Parquet files.")
        if not is_piped:
            decoding.check_unpacked(*[file.stat().st_size] * 2)
        contents = _parse(sys.stdin.buffer.read() if is_piped else file.read_bytes(), options)
        if contents.frame.empty:
            raise DataError("It has a header but no rows.")
    except DataError as error:
        raise DataError(f"Cannot read {'standard input' if is_piped else file}. {error}") from None
    contents.frame.attrs |= {
        LOOSE_NAMES: True,
        _COMPLAINTS: contents.complaints,
        MERGED_CODES: contents.merged,
    }
    return contents


def read_frame(path: FilePath, options: Options) -> Any:
    return read_contents(path, options).frame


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
    range: str | None = None,
    quotes: str | None = None,
) -> Any:
    """Read a text file, a workbook, or a Parquet, SAS or Stata file as a pandas DataFrame.

    It may be packed with zip, gzip, bzip2 or xz. The format is told from the contents. The
    options are needed only where the file is ambiguous, and the error then names the one to set.
    Models match this frame's column names in any letter case.

    Parameters
    ----------
    path : str or path
        "-" is standard input.
    encoding : str, optional
        By default a byte-order mark, UTF-8, or with a warning Windows-1252.
    delimiter : str, optional
    decimal : {".", ","}, optional
    sheet : str, optional
        The sheet of a workbook in which several hold a table, or the file in a zip archive.
    skip_rows : int, optional
        The number of rows above the header.
    text : list of str
        Columns to keep as text. Codes with leading zeros always are.
    na : list of str
        More texts, or numbers, that mean a missing value.
    range : str, optional
        The cells that hold the table, with its header: "B3:H40", "B3", "B:H" or "Sheet1!B3:H40".
    quotes : {"standard", "literal"}, optional
        Whether quotes enclose cells even across lines that look like rows, or are mere characters.
    """
    frame = read_frame(
        path, Options(encoding, delimiter, decimal, sheet, skip_rows, text, na, range, quotes)
    )
    for complaint in frame.attrs.get(_COMPLAINTS, {}).values():
        warn(complaint)
    return frame
