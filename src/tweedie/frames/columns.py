"""Columns of pandas, Polars and Arrow frames, as numbers or as codes. Copied only if need be."""

from dataclasses import dataclass
from decimal import Decimal
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from tweedie.errors import DataError, first_few
from tweedie_core.arrays import Floats
from tweedie_core.scans import identities

Level: TypeAlias = str | int | float | bool
Mask: TypeAlias = NDArray[np.bool_]


@dataclass(frozen=True)
class Coded:
    """A factor's values. `codes` index `levels`, and are -1 where the value is missing."""

    codes: NDArray[Any]
    levels: list[Level]
    ordered: bool = False  # whether the levels come in an order that the user chose

    def __getitem__(self, rows: Any) -> "Coded":
        return type(self)(self.codes[rows], self.levels, self.ordered)

    def __len__(self) -> int:
        return len(self.codes)


Column: TypeAlias = NDArray[Any] | Coded


def code_type(levels: int) -> type[np.signedinteger[Any]]:
    """Return the narrowest signed type in which -1, read as unsigned, is no level's code."""
    return np.int8 if levels < 2**7 else np.int16 if levels < 2**15 else np.int32


def as_level(value: Any) -> Level:
    """Return a value as a level: plain text, a number (2.0 is 2) or a truth value."""
    if isinstance(value, str):
        return str(value)
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, Real | Decimal) and not isinstance(value, np.timedelta64):
        number: Any = float(str(value)) if isinstance(value, np.float32) else value  # 0.1 stays 0.1
        return (
            int(number)
            if number == number and abs(number) != np.inf and number == int(number)
            else float(number)
        )
    return str(value).removesuffix(" 00:00:00")


def _coded(codes: Any, values: Any, ordered: bool = False) -> Coded:
    levels = [value if type(value) is str else as_level(value) for value in values]
    return Coded(np.ascontiguousarray(codes, code_type(len(levels))), levels, ordered)


def _categories(codes: Any, values: Any, is_ranked: bool) -> Coded:
    column = _coded(codes, values, True)
    return column if is_ranked else Unranked(column.codes, column.levels, True)


def factorise(column: Column) -> Coded:
    """Return any column as a factor."""
    if isinstance(column, Coded):
        return column
    codes, values = pd.factorize(column)
    return _coded(codes, values if values.dtype == np.float32 else values.tolist())


def with_missing_as(level: Level, values: Column) -> Coded:
    """Return a column as a factor in which a missing value is this level."""
    column = factorise(values)
    if not (missing := column.codes < 0).any():
        return column
    levels = column.levels if level in column.levels else [*column.levels, level]
    codes = np.where(missing, np.int32(levels.index(level)), column.codes)
    kind = Unranked if isinstance(column, Unranked) else Coded
    return kind(codes.astype(code_type(len(levels))), levels, column.ordered)


def is_missing(column: Column) -> Mask:
    return column.codes < 0 if isinstance(column, Coded) else np.isnan(column)


def as_numbers(column: Column, name: str) -> Floats:
    """Return a column as float64, or say which of its values are not numbers."""
    if not isinstance(column, Coded):
        return np.require(column, np.float64, "A")
    text = [level for level in column.levels if isinstance(level, str)]
    if text:
        words = [level for level in text if not looks_numeric(level)] or text
        raise DataError(
            f"{name!r} must hold numbers, but it holds text: {first_few(list(map(repr, words)))}. "
            "Correct those values, or convert the column."
        )
    numbers: Floats = np.array([*column.levels, np.nan], np.float64)[column.codes]
    return numbers


def looks_numeric(level: Level) -> bool:
    try:
        return bool(np.isfinite(float(level)))
    except (ValueError, OverflowError):
        return False


def index_items(index: Any) -> list[Any]:
    """Return an index as a list, without the slow way that pandas takes for Arrow's strings."""
    values = index.array
    if getattr(values.dtype, "storage", "") == "pyarrow":
        return list(values.__arrow_array__().to_pylist())
    return list(index.tolist())


def _factorise_series(series: Any) -> tuple[Any, Any]:
    """Python strings usually repeat as the same objects, whose addresses are quicker to hash."""
    if len(series) > 10_000 and (
        series.dtype == object or isinstance(series.dtype, pd.StringDtype)
    ):
        items = np.asarray(series.array)
        if np.unique(identities(items[:2000])).size < 1000:
            places, distinct = pd.factorize(identities(items))
            examples = np.empty(distinct.size, np.intp)
            examples[places] = np.arange(places.size)
            codes, values = pd.factorize(items[examples])
            return codes.astype(code_type(len(values)))[places], values
    codes, values = series.factorize()
    return codes, values


def _from_pandas(series: Any, name: str) -> Column:
    if isinstance(series.dtype, pd.SparseDtype):
        series = series.sparse.to_dense()
    kind = series.dtype.kind
    if isinstance(series.dtype, pd.CategoricalDtype):
        return _categories(
            series.array.codes, index_items(series.dtype.categories), series.dtype.ordered
        )
    if isinstance(series.dtype, np.dtype) and kind in "fiu":
        return np.asarray(series.values)
    if isinstance(series.dtype, pd.ArrowDtype) or getattr(series.dtype, "storage", "") == "pyarrow":
        import pyarrow

        return _from_arrow(pyarrow.chunked_array(series.array.__arrow_array__()), name)
    if kind in "fiu":
        numbers: NDArray[Any] = series.to_numpy(
            *((np.float64, False, np.nan) if series.hasnans else (series.dtype.numpy_dtype,))
        )
        return (
            _from_objects(series.tolist(), name) if kind != "f" and _is_long(numbers) else numbers
        )
    if kind == "c":
        raise DataError(f"{name!r} holds complex numbers.")
    try:
        codes, values = _factorise_series(series)
    except TypeError:
        raise DataError(f"{name!r} holds lists or other values that cannot be levels.") from None
    return _text_or_numbers(_coded(codes, values.tolist()), name, kind in "Mm")


def _text_or_numbers(column: Coded, name: str, is_time: bool) -> Column:
    if is_time:  # a stray timestamp must not become a factor with a level per row
        return Times(column.codes, column.levels)
    if column.levels and all(type(level) in {int, float} for level in column.levels):
        if any(type(level) is int and abs(level) > 2**53 for level in column.levels):
            return LongNumbers(column.codes, column.levels)
        return as_numbers(column, name)
    return column


class Times(Coded):
    """Dates or durations, as text that sorts in time order."""


class Unranked(Coded):
    """Categories that are listed in an order, though none is above another."""


class LongNumbers(Coded):
    """Whole numbers with more digits than a float holds. As levels or clusters, each one counts."""


def _is_long(numbers: Any) -> bool:
    return bool(numbers.dtype.kind == "f" and (np.abs(numbers) >= 2**53).any())


def _from_objects(values: list[Any], name: str) -> Column:
    return _from_pandas(pd.Series(values, dtype=object), name)


def _from_arrow(array: Any, name: str) -> Column:
    import pyarrow as pa

    kind = array.type
    if pa.types.is_floating(kind):
        return np.asarray(array.to_numpy())
    if pa.types.is_integer(kind) or pa.types.is_decimal(kind) or pa.types.is_null(kind):
        numbers = np.asarray(
            (array if pa.types.is_integer(kind) else array.cast(pa.float64())).to_numpy()
        )
        return _from_objects(array.to_pylist(), name) if _is_long(numbers) else numbers
    if pa.types.is_nested(kind):
        raise DataError(f"{name!r} holds lists or other values that cannot be levels.")
    is_dictionary = pa.types.is_dictionary(kind)
    if not len(array):  # older versions of Arrow cannot join no chunks of codes
        return _coded([], [], is_dictionary)
    coded = array.unify_dictionaries() if is_dictionary else array.dictionary_encode()
    coded = coded.combine_chunks()
    if coded.dictionary.null_count:
        return _from_arrow(array.cast(kind.value_type), name)
    indices = coded.indices.cast(pa.int32()).fill_null(-1) if coded.null_count else coded.indices
    given = indices.to_numpy(), coded.dictionary.to_pylist()
    if is_dictionary:
        return _categories(*given, kind.ordered)
    return _text_or_numbers(_coded(*given), name, pa.types.is_temporal(kind))


def _from_polars(series: Any, name: str) -> Column:
    import polars as pl

    kind = series.dtype
    if kind.is_numeric() or kind == pl.Null:
        plain = kind.is_float() or (kind.is_integer() and kind != pl.Int128)
        numbers = np.asarray((series if plain else series.cast(pl.Float64)).to_numpy())
        is_exact = kind.is_float() or not _is_long(numbers)
        return numbers if is_exact else _from_objects(series.to_list(), name)
    if kind in (pl.String, pl.Categorical, pl.Enum):
        ordered = kind == pl.Enum
        if not ordered:
            series = series.cast(pl.Enum(series.unique().drop_nulls().cast(pl.String)))
        codes = series.to_physical().cast(pl.Int32).fill_null(-1).to_numpy()
        return _coded(codes, series.dtype.categories.to_list(), ordered)
    return _from_pandas(pd.Series(series.to_numpy()), name)


def read_column(values: Any, name: str) -> Column:
    """Return a series of any frame library, an array or a list as a column."""
    library = type(values).__module__.partition(".")[0]
    if library == "polars" and hasattr(values, "dtype"):
        return _from_polars(values, name)
    if library == "pyarrow" and hasattr(values, "chunks"):
        return _from_arrow(values, name)
    if type(values) is np.ndarray and values.ndim == 1 and values.dtype.kind in "fiu":
        return values
    if not isinstance(values, pd.Series):
        try:
            if np.ndim(values) != 1:
                raise ValueError
            values = pd.Series(values if library != "pyarrow" else values.to_pandas())
        except (TypeError, ValueError):
            found = f"the shape {values.shape}" if hasattr(values, "shape") else repr(values)[:40]
            raise DataError(f"{name} must have one value per row, not {found}.") from None
    return _from_pandas(values, name)
