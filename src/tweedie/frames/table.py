"""A frame of any library, whose columns are found by name."""

import sys
import unicodedata
from collections.abc import Mapping
from numbers import Real
from types import MappingProxyType
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd

from tweedie.errors import DataError, counted, suggestion
from tweedie.frames.columns import Column, as_series, index_items, library_of, read_column
from tweedie.frames.partitions import with_own_types

# Set in the attrs of a frame that came from a file, whose headers may be in any letter case.
LOOSE_NAMES = "tweedie.loose_names"
# Likewise: for each column in which two codes became one number, those two.
MERGED_CODES = "tweedie.merged_codes"


def name_key(name: object, loose: bool) -> str:
    text = str(name)
    text = text if text.isascii() else unicodedata.normalize("NFKC", text)
    return " ".join(text.casefold().split()) if loose else text


def is_dask(data: Any) -> bool:
    frames = sys.modules.get("dask.dataframe")
    return frames is not None and isinstance(data, frames.DataFrame)


def in_memory(data: Any) -> Any:
    """Return a Dask DataFrame computed, and anything else as it is."""
    return with_own_types(data).compute() if is_dask(data) else data


def as_pandas(data: Any) -> Any:
    """Return a table of any library as a pandas frame, in types whose rows pandas can select."""
    if not isinstance(data := in_memory(data), pd.DataFrame):
        table = Table(data)
        return pd.DataFrame({name: as_series(table.native(name), name) for name in table.names})
    frame = data.copy(deep=False)
    for k, (name, column) in enumerate(data.items()):
        if isinstance(column.dtype, pd.ArrowDtype):
            frame.isetitem(k, as_series(column, name).array)
    return frame


def copies_on_write() -> bool:
    return int(pd.__version__.partition(".")[0]) >= 3 or pd.options.mode.copy_on_write is True


class Table:
    """A data frame of any library that narwhals knows, or a mapping of names to columns."""

    sparse: Any = None  # a sparse matrix that stands for all the columns
    is_finite = False  # whether all values are known to be finite
    is_guarded = False  # whether its arrays stay as they are while we refer to its columns
    is_from_file = False
    merged: Mapping[str, tuple[str, str]] = MappingProxyType({})
    _foreign: Mapping[Any, Any] = MappingProxyType({})  # a mapping's Polars and Arrow columns
    _order: Any = None  # the index that any Series given beside it must have

    def __init__(self, data: Any) -> None:
        data = in_memory(data)
        self.is_guarded = isinstance(data, pd.DataFrame) and copies_on_write()
        if isinstance(data, Mapping):
            self._foreign = {
                name: column
                for name, column in data.items()
                if library_of(column) in {"polars", "pyarrow"} and hasattr(column, "null_count")
            }
            data = {**data, **{name: np.zeros(len(x)) for name, x in self._foreign.items()}}
            try:
                scalars = all(np.ndim(value) == 0 for value in data.values())
                data = pd.DataFrame([data] if scalars else data, copy=False)
            except ValueError as error:
                raise DataError(f"The data is not a table: {error}") from None
        if isinstance(data, pd.DataFrame):
            self.names, self.index = index_items(data.columns), data.index
            self._frame: Any = data
        else:
            try:
                frame = nw.from_native(data)
            except TypeError:
                raise DataError(
                    f"The data must be a pandas, Polars or Arrow table, not {type(data).__name__}."
                ) from None
            except ValueError as error:
                raise DataError(f"The data is not a table: {error}") from None
            self._frame = frame.collect() if isinstance(frame, nw.LazyFrame) else frame
            self.names, self.index = self._frame.columns, None
        self.rows = len(self._frame)
        self.is_from_file = self.index is not None and bool(data.attrs.get(LOOSE_NAMES))
        self._order = self.index
        if self.is_from_file:
            self.merged = data.attrs.get(MERGED_CODES, {})
        self._by_key: dict[str, list[Any]] = {}
        for name in self.names:
            self._by_key.setdefault(name_key(name, self.is_from_file), []).append(name)

    def __contains__(self, name: Any) -> bool:
        return name_key(name, self.is_from_file) in self._by_key

    def label(self, name: str) -> Any:
        """Return the frame's own label for the column that a user calls `name`."""
        matches = self._by_key.get(name_key(name, self.is_from_file), [])
        matches = [match for match in matches if match == name] or matches
        if not matches:
            raise DataError(f"The data has no column {name!r}. {suggestion(name, self.names)}")
        if len(matches) > 1:
            raise DataError(f"The data has {counted(len(matches), 'column')} named {name!r}.")
        return matches[0]

    def native(self, name: str) -> Any:
        """Return a column in its own library's type."""
        if (label := self.label(name)) in self._foreign:
            return self._foreign[label]
        series = self._frame[label]
        return series if self.index is not None else series.to_native()

    def beside(self, values: Any, name: str) -> Column:
        """Return values that were given apart from the frame, one per row."""
        if isinstance(values, Real):
            return np.full(self.rows, float(values))
        column = read_column(values, name)
        if len(column) != self.rows:
            raise DataError(f"{name} has {len(column):,} values for {counted(self.rows, 'row')}.")
        if isinstance(values, pd.Series) and self._order is None:
            self._order = values.index
        elif (
            isinstance(values, pd.Series)
            and not values.index.equals(self._order)
            and values.index.isin(self._order).all()
        ):
            raise DataError(f"{name} has the data's index in another order. Align the two first.")
        return column
