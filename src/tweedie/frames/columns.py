"""Columns of pandas, Polars and Arrow frames, as numbers or as codes. Copied only if need be."""

import re
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from numbers import Real
from typing import Any, TypeAlias
from uuid import UUID

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from tweedie.errors import DataError, first_few
from tweedie_core.arrays import Floats
from tweedie_core.scans import identities, recoded, text_codes

Level: TypeAlias = str | int | float | bool
Mask: TypeAlias = NDArray[np.bool_]

_PRINTABLE = re.compile(rb"[ -~]*")
# Beyond these times in UTC, some zones are in the year 0 or 10000.
EARLIEST, LATEST = datetime(1, 1, 1, 16), datetime(9999, 12, 31, 9)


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
    if isinstance(value, bytes) and len(value) == 16 and not _PRINTABLE.fullmatch(value):
        value = UUID(bytes=value)  # Polars keeps a UUID's bytes, but not its type
    elif isinstance(value, timedelta):  # Python and pandas spell a duration differently
        value = pd.Timedelta(value)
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
        plain = np.asarray(column, np.float64)
        return plain if plain.flags.aligned else plain.copy()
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
    is_text = series.dtype == object or isinstance(series.dtype, pd.StringDtype)
    if len(series) > 10_000 and is_text and (found := identities(np.asarray(series.array))):
        codes, values = pd.factorize(found[1])
        return recoded(found[0], codes.astype(code_type(len(values)))), values
    codes, values = series.factorize()
    return codes, values


def _unusable(name: str, what: object = "lists or other such values") -> DataError:
    return DataError(
        f"{name!r} holds {what}, which cannot be levels or numbers. Convert the column."
    )


def unreadable(name: str, kind: object, error: Exception) -> DataError:
    return DataError(f"{name!r}, of Arrow's type {kind}, cannot be read: {error}")


def _from_numpy(numbers: NDArray[Any]) -> NDArray[Any]:
    """Floats are single or double, and bytes are in this machine's order."""
    if numbers.dtype.kind == "f":
        return numbers.astype(np.float32 if numbers.itemsize <= 4 else np.float64, copy=False)
    return numbers.astype(numbers.dtype.newbyteorder("="), copy=False)


def _from_pandas(series: Any, name: str) -> Column:
    if isinstance(dtype := series.dtype, pd.SparseDtype):
        return _from_pandas(series.sparse.to_dense(), name)
    kind = dtype.kind
    if isinstance(dtype, np.dtype) and kind in "fiu":
        return _from_numpy(np.asarray(series.values))
    if isinstance(dtype, pd.CategoricalDtype):
        listed = dtype.categories
        is_float = listed.dtype.kind == "f"  # a list would lose that they are single
        values = read_column(listed, name) if is_float else index_items(listed)
        return _categories(series.array.codes, values, dtype.ordered)
    if isinstance(dtype, pd.ArrowDtype) or getattr(dtype, "storage", "") == "pyarrow":
        return _from_arrow(series.array.__arrow_array__(), name)
    if kind in "fiu":
        own = dtype.numpy_dtype
        numbers: NDArray[Any] = series.to_numpy(
            *((own if kind == "f" else np.float64, False, np.nan) if series.hasnans else (own,))
        )
        return (
            _from_objects(series.tolist(), name) if kind != "f" and _is_long(numbers) else numbers
        )
    if kind == "c":
        raise _unusable(name, "complex numbers")
    if isinstance(series.dtype, pd.DatetimeTZDtype) and series.dtype.unit != "ns":
        ends = np.datetime64(EARLIEST, "s"), np.datetime64(LATEST, "s")
        instants = pd.Series(np.clip(series.dt.tz_convert(None).to_numpy(), *ends))
        series = instants.dt.tz_localize("UTC").dt.tz_convert(series.dtype.tz)
    try:
        codes, values = _factorise_series(series)
    except TypeError:
        raise _unusable(name) from None
    return _by_contents(codes, values.tolist(), name, kind in "Mm")


def _by_contents(codes: Any, values: list[Any], name: str, is_time: bool) -> Column:
    """Return a column as times, numbers or a factor, by what its distinct values are."""
    column, kinds = _coded(codes, values), set(map(type, values))
    if any(issubclass(kind, complex | np.complexfloating) for kind in kinds):
        raise _unusable(name, "complex numbers")
    # A stray timestamp must not become a factor with a level per row.
    if is_time or (kinds and all(issubclass(kind, date | time | timedelta) for kind in kinds)):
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


def plain_arrow(array: Any) -> Any:
    """Return a chunked Arrow array in a type that Arrow's and pandas' functions all take."""
    import pyarrow as pa

    kind = array.type
    extension = getattr(kind, "extension_name", "")
    if extension == "arrow.uuid":
        cells = (cell for chunk in array.chunks for cell in chunk.storage.to_pylist())
        return pa.chunked_array([[x and str(UUID(bytes=x)) for x in cells]], pa.large_string())
    if extension in {"arrow.json", "arrow.bool8"}:
        stored = pa.chunked_array([chunk.storage for chunk in array.chunks], kind.storage_type)
        return stored.cast(pa.bool_()) if extension == "arrow.bool8" else plain_arrow(stored)
    if pa.types.is_run_end_encoded(kind):
        import pyarrow.compute

        return plain_arrow(pyarrow.compute.run_end_decode(array))
    if pa.types.is_dictionary(kind):  # the chunks' levels together may outgrow narrow codes
        values = plain_arrow(
            pa.chunked_array([x.dictionary for x in array.chunks], kind.value_type)
        )
        if values.type == kind.value_type or not getattr(kind.value_type, "extension_name", ""):
            return array.cast(pa.dictionary(pa.int32(), values.type, kind.ordered))
    if str(kind) in {"string_view", "binary_view"}:
        return array.cast(pa.large_string() if str(kind) == "string_view" else pa.large_binary())
    return array


def _from_dictionary(array: Any, name: str) -> Coded:
    """Each chunk has its own list of values, which may repeat one or hold a null."""
    import pyarrow as pa

    lists = [chunk.dictionary for chunk in array.chunks]
    values = factorise(_from_arrow(pa.chunked_array(lists, array.type.value_type), name))
    codes, start = [values.codes[:0]], 0
    for chunk, listed in zip(array.chunks, lists, strict=True):
        own = np.append(values.codes[start : start + len(listed)], np.int8(-1))
        codes.append(own[chunk.indices.cast(pa.int32()).fill_null(-1).to_numpy()])
        start += len(listed)
    return _categories(np.concatenate(codes), values.levels, array.type.ordered)


def _from_arrow(array: Any, name: str) -> Column:
    import pyarrow as pa

    array = array if hasattr(array, "chunks") else pa.chunked_array([array])
    try:
        if pa.types.is_dictionary(array.type):
            return _from_dictionary(array, name)
        return _from_plain_arrow(plain_arrow(array), name)
    except (pa.ArrowException, OverflowError) as error:
        raise unreadable(name, array.type, error) from None


def _from_plain_arrow(array: Any, name: str) -> Column:
    import pyarrow as pa

    kind = array.type
    if pa.types.is_floating(kind):
        return _from_numpy(np.asarray(array.to_numpy()))
    if pa.types.is_integer(kind) or pa.types.is_decimal(kind) or pa.types.is_null(kind):
        # Only by way of its digits does a decimal become the nearest float.
        plain = array if pa.types.is_integer(kind) else array.cast(pa.string()).cast(pa.float64())
        numbers = np.asarray(plain.to_numpy())
        return _from_objects(array.to_pylist(), name) if _is_long(numbers) else numbers
    is_period_or_interval = getattr(kind, "extension_name", "").startswith("pandas.")
    if is_period_or_interval or getattr(kind, "tz", None):
        return _from_pandas(array.to_pandas(), name)
    if pa.types.is_nested(kind):
        raise _unusable(name)
    if isinstance(kind, pa.BaseExtensionType) or pa.types.is_interval(kind):
        raise _unusable(name, f"values of Arrow's type {kind}")
    if not len(array):  # older versions of Arrow cannot join no chunks of codes
        return _coded([], [])
    if str(kind) in {"string", "large_string"} and (found := text_codes(array.chunks)):
        return _coded(*found)
    coded = array.dictionary_encode().combine_chunks()
    codes = coded.indices.fill_null(-1) if coded.null_count else coded.indices
    values = coded.dictionary.to_pylist()
    return _by_contents(codes.to_numpy(), values, name, pa.types.is_temporal(kind))


def _from_polars(series: Any, name: str) -> Column:
    import polars as pl

    kind = series.dtype
    if kind.is_float():
        return _from_numpy(series.to_numpy())
    if kind.is_numeric() or kind == pl.Null:
        plain = series.cast(pl.String) if kind.is_decimal() else series  # as for Arrow
        if not kind.is_integer() or "128" in str(kind) or series.null_count():
            plain = plain.cast(pl.Float64)
        numbers = np.asarray(plain.to_numpy())
        return _from_objects(series.to_list(), name) if _is_long(numbers) else numbers
    if kind in (pl.String, pl.Categorical, pl.Enum):
        ordered = kind == pl.Enum
        if not ordered:
            series = series.cast(pl.Enum(series.unique().drop_nulls().cast(pl.String)))
        codes = series.to_physical().cast(pl.Int32).fill_null(-1).to_numpy()
        return _coded(codes, series.dtype.categories.to_list(), ordered)
    if hasattr(kind, "ext_name"):
        return _from_arrow(series.to_arrow(), name)
    if kind.is_nested():
        raise _unusable(name)
    values = pd.Series(series.to_numpy())
    if zone := getattr(kind, "time_zone", None):  # NumPy's times are those of UTC
        values = values.dt.tz_localize("UTC").dt.tz_convert(zone)
    return _from_pandas(values, name)


def library_of(values: Any) -> str:
    return type(values).__module__.partition(".")[0]


def read_column(values: Any, name: str) -> Column:
    """Return a series of any frame library, an array or a list as a column.

    This is the one rule by which a column becomes values, whatever holds it.
    """
    if isinstance(values, pd.Series):
        return _from_pandas(values, name)
    if type(values) is np.ndarray and values.ndim == 1 and values.dtype.kind in "fiu":
        return _from_numpy(values)
    library = library_of(values)
    if library == "polars" and hasattr(values, "dtype"):
        return _from_polars(values, name)
    if library == "pyarrow" and hasattr(values, "null_count"):
        return _from_arrow(values, name)
    try:
        if np.ndim(values) != 1:
            raise ValueError
        series = pd.Series(values)
    except (TypeError, ValueError):
        found = f"the shape {values.shape}" if hasattr(values, "shape") else repr(values)[:40]
        raise DataError(f"{name} must have one value per row, not {found}.") from None
    return _from_pandas(series, name)


def as_series(values: Any, name: str) -> Any:
    """Return a column's values in one of pandas' plain types, with times as their text."""
    try:
        column = read_column(values, name)
    except DataError:  # it is refused if it is ever used
        return pd.Series([[]] * len(values), dtype=object)
    if not isinstance(column, Coded):
        return pd.Series(column)
    if not column.ordered:
        return pd.Series(np.array([*column.levels, None], object)[column.codes], dtype=object)
    is_ranked = not isinstance(column, Unranked)
    return pd.Series(pd.Categorical.from_codes(column.codes, column.levels, is_ranked))
