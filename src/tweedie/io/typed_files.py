"""Parquet, SAS and Stata files, whose columns have their types."""

import io
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from tweedie import limits
from tweedie.errors import DataError, require
from tweedie.frames.columns import plain_arrow, unreadable
from tweedie.io import decoding
from tweedie.io.options import Options

_SAS = b"\0" * 12 + b"\xc2\xea\x81\x60"
_SAS_TRANSPORT = b"HEADER RECORD*******LIBRARY"

# The frame to work on, and a way to the cells as they were.
Read = tuple[Any, Callable[[], Any]]


def _to_pandas(table: Any) -> Any:
    """pandas takes no views of text inside a list, and a long integer must not become a float."""
    arrow, columns = require("pyarrow", "files"), []
    for name, column in zip(table.column_names, table.columns, strict=True):
        try:
            plain = plain_arrow(column)
            if arrow.types.is_nested(plain.type) and "_view" in str(plain.type):
                plain = arrow.array(plain.to_pylist())
            if arrow.types.is_date(plain.type):  # Python's dates end in 9999
                require("pyarrow.compute", "files").min_max(plain).as_py()
        except (arrow.ArrowException, OverflowError) as error:
            raise unreadable(name, column.type, error) from None
        columns.append(plain)
    whole = arrow.table(columns, table.column_names).replace_schema_metadata(table.schema.metadata)
    return whole.to_pandas(integer_object_nulls=True)


def _parquet(raw: bytes, _: Options) -> Read:
    arrow, parquet = require("pyarrow", "files"), require("pyarrow.parquet", "files")
    try:
        file = parquet.ParquetFile(arrow.py_buffer(raw))
        about = file.metadata
        if 8 * about.num_rows * about.num_columns > limits.UNPACKED_BYTES:
            decoding.check_unpacked(8 * about.num_rows * about.num_columns, len(raw))
        groups = map(about.row_group, range(about.num_row_groups))
        decoding.check_unpacked(sum(group.total_byte_size for group in groups), len(raw))
        frame = _to_pandas(table := file.read())
    except (arrow.ArrowException, OSError) as error:
        raise DataError(f"It is not a sound Parquet file ({error}).") from None
    frame = frame.reset_index(drop=not any(frame.index.names), allow_duplicates=True)
    for k in (k for k, kind in enumerate(frame.dtypes) if pd.api.types.is_object_dtype(kind)):
        if pd.api.types.infer_dtype(column := frame.iloc[:, k]) == "integer":
            is_long = column.dropna().abs().max() > 2**53
            frame.isetitem(k, pd.array(column.tolist()) if is_long else column.astype(float))

    def as_typed() -> Any:
        kept = [
            k for k, name in enumerate(table.column_names) if not name.startswith("__index_level_")
        ]
        cells = table.select(kept).to_pandas(types_mapper=pd.ArrowDtype, ignore_metadata=True)
        for name in (name for name in reversed(frame.columns) if str(name) not in cells):
            cells.insert(0, name, frame[name])  # a named range of row numbers is not stored
        return cells

    return frame, as_typed


def _by_pandas(kind: str, read: Callable[[io.BytesIO], Any], raw: bytes) -> Read:
    try:
        frame = read(io.BytesIO(raw))
    except Exception as error:  # noqa: BLE001  a damaged file fails in many ways
        raise DataError(f"It is not a sound {kind} file ({error}).") from None
    cells = frame.copy(deep=False)
    for k, dtype in enumerate(frame.dtypes):  # both write missing text as empty text
        if pd.api.types.is_string_dtype(dtype):
            frame.isetitem(k, frame.iloc[:, k].mask(frame.iloc[:, k] == ""))
    return frame, lambda: cells


def _stata(raw: bytes, _: Options) -> Read:
    def read(file: io.BytesIO) -> Any:
        """Codes that share a label are one level. pandas needs them apart while it reads."""
        with pd.read_stata(file, iterator=True) as reader:
            shared = {}
            for labels in reader.value_labels().values():
                sizes = Counter(labels.values())
                for code, label in labels.items():
                    if sizes[label] > 1:
                        labels[code] = f"{code}\x1e{label}"
                        shared[labels[code]] = label
            frame = reader.read()
        for name in frame.select_dtypes("category") if shared else ():
            column = frame[name].array
            codes, levels = pd.Index([shared.get(x, x) for x in column.categories]).factorize()
            codes = np.append(codes, -1)[column.codes]
            frame[name] = pd.Categorical.from_codes(codes, levels, column.ordered)
        return frame

    return _by_pandas("Stata", read, raw)


def _sas(raw: bytes, options: Options) -> Read:
    def read(file: io.BytesIO) -> Any:
        is_transport = raw.startswith(_SAS_TRANSPORT)
        frame = pd.read_sas(file, format="xport" if is_transport else "sas7bdat", encoding=None)
        for name in frame.columns:
            if frame[name].dtype == object:
                texts = [x if isinstance(x, bytes) else b"" for x in frame[name]]
                frame[name] = (
                    decoding.as_utf8(b"\x1e".join(texts), options.encoding).decode().split("\x1e")
                )
            elif is_transport and frame[name].dtype == float:  # pandas reads its zero as 16^-65
                frame[name] = frame[name].mask(frame[name].abs() == 16.0**-65, 0.0)
        return frame

    return _by_pandas("SAS", read, raw)


def reader_for(raw: bytes) -> Callable[[bytes, Options], Read] | None:
    if raw.startswith(b"PAR1") and b"\0" in raw[:4096]:
        return _parquet
    if raw.startswith((_SAS, _SAS_TRANSPORT)):
        return _sas
    is_old_stata = len(raw) > 3 and 104 <= raw[0] <= 115 and raw[1] in {1, 2} and raw[2] == 1
    return _stata if is_old_stata or raw.startswith(b"<stata_dta>") else None
