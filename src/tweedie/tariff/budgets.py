"""A table within a budget of rows: neighbouring bands are merged where that costs least.

The cost is the squared error of the log relativity, weighted by the exposure. For each key the best
cuts follow by dynamic programming (Fisher 1958), with the other keys left whole. The budget is
then shared between the keys so that their errors add up to the least.
"""

from dataclasses import replace
from math import prod
from typing import Any

import numpy as np

from tweedie.design.sample import Sample
from tweedie.errors import DataError, refitting
from tweedie.tariff.contents import Contents
from tweedie.tariff.tables import CLAIMS, FIGURES, RatingTable
from tweedie_core.arrays import Floats

_MOST_CUTS = 600  # that are tried along one key
_EVEN = 0.01  # of the weight is spread over all cells, so that empty ones are not left to chance


def partitions(most: int, size: Floats, total: Floats) -> tuple[Floats, list[list[int]]]:
    """Return, for 1 to `most` groups, the error and the cuts at which the groups start. At each
    cut, `size` has a row of running sums of the weights, and `total` of the weighted values."""
    # What a group from one cut to another takes off the sum of squares.
    gains = np.full((count := len(size), count), -np.inf)
    for k in range(count - 1):
        spans = np.maximum(size[k + 1 :] - size[k], 1e-300)
        gains[k, k + 1 :] = ((total[k + 1 :] - total[k]) ** 2 / spans).sum(axis=1)
    best, earlier = gains[0], list[Any]()
    errors, starts = [-best[-1]], [[0]]
    for _ in range(min(most, count - 1) - 1):
        options = best[:, None] + gains
        best, edges = options.max(axis=0), [count - 1]
        earlier.append(options.argmax(axis=0))
        for own in reversed(earlier):
            edges.append(own[edges[-1]])
        errors.append(-best[-1])
        starts.append([0, *edges[:0:-1]])
    return np.array(errors), starts


def _banded(most: int, logs: Floats, weights: Floats) -> tuple[Floats, list[Any]]:
    """Return, for 1 to `most` groups of the first axis, the error and where the groups start."""
    count = len(logs)
    cuts = np.unique(
        np.linspace(0, count, min(count, max(_MOST_CUTS, 2 * most)) + 1).round().astype(int)
    )
    sums = (np.pad(x.cumsum(axis=0), ((1, 0), (0, 0)))[cuts] for x in (weights, weights * logs))
    errors, starts = partitions(most, *sums)
    return errors, [cuts[own] for own in starts]


def _shared(errors: list[Floats], extra: list[int], budget: int) -> tuple[float, list[int]]:
    """Return the least sum of errors, and each key's bands. A key has `extra` rows beside those."""
    counts = range(1, min(errors[0].size, budget - extra[0]) + 1)
    options: list[tuple[float, list[int]]] = [(np.inf, [])]
    for count in counts if len(errors) > 1 else counts[-1:]:
        rest = (
            _shared(errors[1:], extra[1:], budget // (count + extra[0]))
            if errors[1:]
            else (0.0, [])
        )
        options.append((errors[0][count - 1] + rest[0], [count, *rest[1]]))
    return min(options)


def _starts(table: RatingTable, budget: int) -> dict[int, Any]:
    """Return, for each banded key, the bands at which its new ones start."""
    shape = [key.size for key in table.keys]
    banded = {k: key for k, key in enumerate(table.keys) if key.limits is not None}
    levels = prod(size for k, size in enumerate(shape) if k not in banded)
    extra = [int(key.has_missing) for key in banded.values()]
    if budget < (least := levels * 2 ** sum(extra)):
        raise DataError(f"The table {table.name!r} needs at least {least:,} rows, for its levels.")
    rows = table.rows_at(np.indices(shape).reshape(len(shape), -1)).reshape(shape)
    exposure, is_rated = table.figures["exposure"], table.relativity > 0
    logs = np.log(np.where(is_rated, table.relativity, 1))[rows]
    weights = ((exposure / exposure.sum() + _EVEN / exposure.size) * is_rated)[rows]
    found = [
        _banded(
            budget // levels,
            *(
                np.moveaxis(x, k, 0).reshape(key.size, -1)[: key.size - key.has_missing]
                for x in (logs, weights)
            ),
        )
        for k, key in banded.items()
    ]
    counts = _shared([errors for errors, _ in found], extra, budget // levels)[1]
    return {k: own[1][count - 1] for k, own, count in zip(banded, found, counts, strict=True)}


def within_budget(contents: Contents, place: int, budget: int, sample: Sample | None) -> Contents:
    """Each new row keeps its premium on the `sample`, or without one its mean over the exposure."""
    table = contents.tables[place]
    if table.relativity.size <= budget:
        return contents
    weights: Any = table.figures["exposure"]
    if not weights.sum() > 0:
        raise DataError(f"rows= needs the exposure in the table {table.name!r}. Pass data=.")
    keys, cells = list(table.keys), table.cells.copy()
    for k, starts in _starts(table, budget).items():
        limits = keys[k].limits
        assert limits is not None
        keys[k] = replace(keys[k], limits=np.append(limits[starts], limits[-1]))
        cells[k] = np.append(starts, limits.size - 1).searchsorted(cells[k], "right") - 1
    cells, merged = np.unique(cells, axis=1, return_inverse=True)
    merged, is_rated = merged.ravel(), ~np.isnan(table.relativity)
    if sample is not None:
        with refitting():
            others = replace(
                contents, tables=contents.tables[:place] + contents.tables[place + 1 :]
            )
            premiums = others.rates(sample, "base") * sample.weight
            weights = np.bincount(table.rows_of(sample.values, "base"), premiums, merged.size)
    weights = (weights + 1e-15 * weights.max()) * is_rated
    figures: dict[str, Any] = {
        x: np.bincount(merged, table.figures[x]) for x in ("exposure", CLAIMS) if x in table.figures
    }
    for name in table.figures.keys() & {"relativity", "frequency"}:
        with np.errstate(invalid="ignore"):
            sums = np.bincount(merged, weights * np.nan_to_num(table.figures[name]))
            figures[name] = sums / np.bincount(merged, weights)
    reach = np.full((2, cells.shape[1]), np.nan)
    if table.reach is not None:
        np.fmin.at(reach[0], merged, table.reach[0])
        np.fmax.at(reach[1], merged, table.reach[1])
    figures = {name: figures[name] for name in FIGURES if name in figures}
    found = RatingTable(tuple(keys), cells, figures, None, None if table.reach is None else reach)
    names = {key.name for key in keys}
    ranges = {
        k: x._replace(is_listed=x.is_listed and k not in names) for k, x in contents.ranges.items()
    }
    contents = replace(contents.with_table(place, found), ranges=ranges)
    return contents.based_at(place, int(merged[table.base_row]))
