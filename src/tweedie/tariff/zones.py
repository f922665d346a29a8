"""A table's levels in a few zones, each with one relativity."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tweedie.design.sample import Sample
from tweedie.errors import DataError, refitting
from tweedie.tariff.budgets import partitions
from tweedie.tariff.contents import Contents
from tweedie.tariff.tables import CLAIMS, ZONE
from tweedie_core.arrays import Floats

MOST_ZONES = 100
_CUTS = 1200  # that are tried; with more values than this, they are spread among them


def grouped(values: Floats, weights: Floats, count: int) -> NDArray[np.intp]:
    """Return the rising group of each value, so that the weighted squares about the groups' means
    are least (Fisher 1958). A value without weight joins the nearest mean."""
    distinct, places = np.unique(values[weights > 0], return_inverse=True)
    sizes, cuts = np.bincount(places, weights[weights > 0]), np.arange(distinct.size + 1)
    if distinct.size > _CUTS:
        along = sizes.cumsum() / sizes.sum() + (distinct - distinct[0]) / np.ptp(distinct)
        cuts = np.unique([0, *along.searchsorted(np.linspace(0, 2, _CUTS)[:-1]), distinct.size])
    middle = np.average(distinct, weights=sizes)
    size, total = (np.append(0, x.cumsum())[cuts] for x in (sizes, sizes * (distinct - middle)))
    size, kept = np.unique(size, return_index=True)  # a tiny weight may be lost in the sum
    total = total[kept]
    chosen = [*partitions(count, size[:, None], total[:, None])[1][-1], -1]
    means = middle + np.diff(total[chosen]) / np.diff(size[chosen])
    nearest = ((means[1:] + means[:-1]) / 2).searchsorted(values)
    return np.asarray(np.unique(nearest, return_inverse=True)[1])


def zoned(contents: Contents, place: int, count: int, sample: Sample | None) -> Contents:
    """Return the tariff in which one table has `count` relativities, or as many as differ.

    Each zone keeps its premium on the `sample`, or without one its mean over the exposure.
    """
    table = contents.tables[place]
    if not (table.relativity > 0).all():
        raise DataError(f"Some levels of {table.name} have no rate, and so no zone. Use re().")
    exposure = np.nan_to_num(table.figures["exposure"])
    weights = exposure = exposure if exposure.any() else np.ones(exposure.size)
    zones = grouped(np.log(table.relativity), exposure, count)
    if sample is not None:
        with refitting():
            premiums = contents.rates(sample, "base") * sample.weight
            rows = table.rows_of(sample.values, "base")
        weights = np.bincount(rows, premiums, zones.size) / table.relativity
    weights = weights + 1e-15 * weights.max()
    found: dict[str, Any] = {
        name: (np.bincount(zones, weights * x) / np.bincount(zones, weights))[zones]
        for name, x in table.figures.items()
        if name in {"relativity", "frequency"}
    } | {x: table.figures[x] for x in ("exposure", CLAIMS) if x in table.figures}
    found[ZONE] = zones + 1
    table = replace(table, figures={}).with_figures(found)
    return contents.with_table(place, table).based_at(place, contents.tables[place].base_row)
