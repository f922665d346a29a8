"""Rows in groups, by one or two columns, and sums within those."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tweedie.design import encoders
from tweedie.design.encoders import natural_order
from tweedie.design.sample import Sample
from tweedie.errors import DataError, check_count
from tweedie.formula.grammar import Variable
from tweedie.frames.columns import (
    Coded,
    Column,
    factorise,
    is_missing,
    read_column,
    with_missing_as,
)
from tweedie.frames.levels import canonical
from tweedie.frames.parts import Parts
from tweedie.frames.table import Table
from tweedie.terms.kind import MISSING, Factor
from tweedie_core.arrays import Floats
from tweedie_core.scans import bands_of, tally


def band_starts(exposure: Any, bins: int) -> Any:
    """Cut ordered values into bands of about equal exposure, and return where each starts."""
    share = exposure / exposure.sum()
    band = np.minimum((np.cumsum(share) - share / 2) * bins, bins - 1).astype(int)
    return np.flatnonzero(np.diff(band, prepend=-1))


def read_variable(table: Table, text: str, rows: Any, weight: Floats) -> Column:
    """Return a column on some rows, or an expression, or a factor such as cut(age, [25, 60])."""
    is_named = text in table or not set(text) & set("(`*/+<>=")
    variable = Variable.column(text) if is_named else Variable.parse(text)[0]
    columns = {n: read_column(table.native(n), n)[rows] for n in variable.expression.columns}
    values = variable.expression.evaluate(columns)
    if not isinstance(variable.kind, Factor):
        return values
    known = np.flatnonzero(~is_missing(values))
    own = {variable.name: factorise(values[known]) if variable.is_coded else values[known]}
    sample = Sample(own, weight[known], weight[known], None, None, known[:0], 1)
    encoder = encoders.learn([variable], Parts([sample]))[variable.name]
    codes = np.full(len(values), -1, np.int32)
    codes[known] = encoder.codes(own[variable.name])
    return Coded(codes, encoder.levels or [], True)


def sums_in_order(values: Any, *amounts: Floats) -> tuple[Any, list[Any]]:
    """Return the distinct values, rising, and the sums of some amounts at each."""
    order = np.argsort(values)
    values = values[order]
    is_first = np.append(True, values[1:] != values[:-1])[: values.size]
    if is_first.all():
        return values, [x[order] for x in amounts]
    places = is_first.cumsum() - 1
    return values[is_first], [np.bincount(places, x[order]) for x in amounts]


def _banded(values: Any, weight: Any, bins: int) -> Coded:
    """Return numbers as a factor, in bands if more than `bins` of them differ."""
    missing = np.isnan(values)
    known = ~missing if missing.any() else slice(None)
    distinct, (exposure,) = sums_in_order(values[known], weight[known])
    if distinct.size <= bins:
        return factorise(values)
    starts = band_starts(exposure, bins)
    edges = list(zip(distinct[starts], distinct[np.append(starts[1:], 0) - 1], strict=True))
    for digits in (6, 10, 17):
        labels = [f"{low:.{digits}g} to {high:.{digits}g}" for low, high in edges]
        if len(set(labels)) == len(labels):
            break
    codes = bands_of(distinct[starts[1:]], values)
    codes[missing] = -1
    return Coded(codes, list(labels), True)


def _as_levels(values: Column, weight: Floats, bins: int) -> Coded:
    if isinstance(values, Coded):
        return in_order(values)
    weight = np.abs(weight) + 1e-300
    # A tally reads unsigned numbers as floats, which cannot tell the longest apart.
    if values.dtype == np.uint64 or (found := tally(values)) is None:
        return in_order(_banded(values, weight, bins))
    codes, distinct = found.codes.astype(np.intp), np.empty(found.values.size, values.dtype)
    distinct[codes] = values
    return in_order(_banded(distinct, np.bincount(codes, weight), bins))[codes]


def in_order(column: Coded) -> Coded:
    """Return a factor with equal values as one level, in order, and a level for missing ones."""
    names = canonical(column.levels)
    levels = list(dict.fromkeys(map(names.__getitem__, column.levels)))
    levels = levels if column.ordered else sorted(levels, key=natural_order)
    places = {level: k for k, level in enumerate(levels)}
    codes = np.array([*(places[names[level]] for level in column.levels), -1])[column.codes]
    return with_missing_as(MISSING, replace(column, codes=codes, levels=levels))


def _cells(columns: list[Coded], shape: list[int]) -> tuple[Any, Any]:
    """Return each row's place among the cells that have rows, and those cells."""
    if len(columns) > 1:
        flat = np.ravel_multi_index([x.codes for x in columns], shape)
        return tuple(pd.factorize(flat, sort=True))
    codes = columns[0].codes.astype(np.intp, copy=False)
    is_seen = np.bincount(codes) > 0
    return codes if is_seen.all() else (is_seen.cumsum() - 1)[codes], np.flatnonzero(is_seen)


def sums_by(
    by: Any, column: Callable[[str], Column], bins: int, weight: Floats, parts: Mapping[str, Floats]
) -> Any:
    """Return the exposure and other sums for each level or cell that has rows."""
    names = [by] if isinstance(by, str) else by
    if (
        not isinstance(names, list | tuple)
        or not all(isinstance(name, str) for name in names)
        or not 1 <= len(set(names)) == len(names) <= 2
    ):
        raise DataError(f"Group by the name of a column, or a list of two, not {repr(by)[:80]}.")
    bins = check_count("bins", bins, 1, 100_000)
    columns = [_as_levels(column(name), weight, bins) for name in names]
    shape = [len(each.levels) for each in columns]
    codes, cells = _cells(columns, shape)
    levels, places = [pd.Index(x.levels, object) for x in columns], np.unravel_index(cells, shape)
    index = pd.MultiIndex(levels, places, names=names)
    sums = {name: np.bincount(codes, x) for name, x in {"exposure": weight, **parts}.items()}
    return pd.DataFrame(sums, index if len(names) > 1 else levels[0][places[0]].rename(names[0]))
