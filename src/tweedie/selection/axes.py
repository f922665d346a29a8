"""The sides of a candidate table: a column's levels or bands, and how a formula spells each."""

import json
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tweedie.design.encoders import Encoder
from tweedie.design.sample import Sample
from tweedie.frames.columns import Level, as_numbers, with_missing_as
from tweedie.frames.numbers import roundest
from tweedie.terms.kind import MISSING
from tweedie_core.arrays import Floats
from tweedie_core.scans import bands_of
from tweedie_core.tables import Codes

MOST_PAIRED = 250  # levels or bands of a column in a pair
_BANDS = (3, 8, 24)
_EACH_VALUE = 32  # up to which the finest bands are single values
_RANKS = 12
_MOST_LISTED = 100
_CREDIBLE = 0.8


class Grouping(NamedTuple):
    """One side of a table. `codes` gives its row for each of an axis's own codes."""

    text: str
    codes: NDArray[np.intp]
    size: int
    labels: list[str]


@dataclass(frozen=True, eq=False)
class Axis:
    """A column in codes that are fine enough for all its `groupings`. A missing value has the last.

    A number is coded by `edges`, and a factor by `encoder`. `ranks` then recodes either.
    """

    column: str
    source: str  # as a formula reads it
    has_missing: bool
    size: int
    groupings: tuple[Grouping, ...]
    levels: list[Level] | None = None  # if each code is one value
    edges: Floats | None = None
    encoder: Encoder | None = None
    ranks: NDArray[np.intp] | None = None

    @cached_property
    def maps(self) -> NDArray[np.intp]:
        return np.array([grouping.codes for grouping in self.groupings])

    @cached_property
    def sizes(self) -> NDArray[np.intp]:
        return np.array([grouping.size for grouping in self.groupings])

    def codes(self, sample: Sample) -> Codes:
        values = sample.raw.get(
            self.source, sample.raw[self.column]
        )  # a date has its years beside it
        if self.encoder is not None:
            codes = self.encoder.codes(with_missing_as(MISSING, values))
        else:
            assert self.edges is not None
            codes = bands_of(self.edges, numbers := as_numbers(values, self.column), True)
            if self.has_missing:
                codes[np.isnan(numbers)] = self.edges.size + 1
        codes = codes if self.ranks is None else self.ranks[codes]
        return Codes(codes.astype(np.uint8 if self.size <= MOST_PAIRED else np.int32), self.size)


def spelt(value: Any) -> str:
    """Return a level, or a list of them, as a formula reads it."""
    if isinstance(value, list):
        return f"[{', '.join(map(spelt, value))}]"
    if isinstance(value, str):
        return json.dumps(value, ensure_ascii=False)
    return repr(value).removesuffix(".0")


def of_levels(column: str, source: str, levels: list[Level], **coding: Any) -> Axis:
    has_missing, size = levels[-1] == MISSING, len(levels)
    whole = Grouping(source, np.arange(size), size, list(map(str, levels)))
    return Axis(column, source, has_missing, size, (whole,), levels, **coding)


def _cuts(shares: Floats, bands: int) -> NDArray[np.intp]:
    """Return the last place in each band but the top one. A place that would fill more than a band
    takes just one."""
    if shares.size <= bands:
        return np.arange(shares.size - 1)
    for _ in range(30):
        shares = np.minimum(shares, shares.sum() / bands)
    below, wanted = shares.cumsum() / shares.sum(), np.arange(1, bands) / bands
    return np.unique(np.interp(wanted, below[:-1], np.arange(shares.size - 1)).round()).astype(
        np.intp
    )


def _grouping(text: str, cuts: Any, size: int, labels: list[str], has_missing: bool) -> Grouping:
    codes = np.append(np.searchsorted(cuts, np.arange(size)), [len(cuts) + 1] * has_missing)
    labels = labels + [MISSING] * has_missing
    return Grouping(text, codes.astype(np.intp), len(labels), labels)


def of_bands(column: str, source: str, values: Floats, shares: Floats, has_missing: bool) -> Axis:
    """Return bands of rising `values`, which hold these shares of the rows. They narrow toward the
    tails, where the young drivers and the largest risks are."""
    shares = np.diff(np.arcsin(np.sqrt(np.append(0, shares.cumsum()).clip(0, 1)))) + 1e-12
    finest = _cuts(shares, _BANDS[-1] if values.size > _EACH_VALUE else _EACH_VALUE)
    edges = roundest(values[finest], np.nextafter(values[finest + 1], -np.inf))
    edges = edges if (values % 1).any() else np.floor(edges)
    shares = np.add.reduceat(shares, np.append(0, finest + 1))
    choices = [*(_cuts(shares, bands) for bands in _BANDS[:-1]), np.arange(edges.size)]
    groupings = []
    for cuts in {cuts.size: cuts for cuts in choices}.values():
        breaks = edges[cuts].tolist()
        labels = [*(f"to {x:.6g}" for x in breaks), f"above {breaks[-1]:.6g}"]
        text = f"cut({source}, {spelt(breaks)})"
        groupings.append(_grouping(text, cuts, edges.size + 1, labels, has_missing))
    size = edges.size + 1 + has_missing
    return Axis(column, source, has_missing, size, tuple(groupings), edges=edges)


def of_ranks(axis: Axis, information: Floats, effects: Floats, credibility: Floats) -> Axis | None:
    """Return the ways to part a column's values into those of low and of high effect.

    Values that are ranked by chance would bring that chance into every pair, so there are none
    unless the effects are credible.
    """
    size = axis.size - axis.has_missing
    if size <= _BANDS[1] or not credibility @ information > _CREDIBLE * information.sum():
        return None
    order = np.argsort(effects[:size], kind="stable")
    cuts, ranks = _cuts(information[order] + 1e-300, _RANKS), np.empty(axis.size, np.intp)
    ranks[order], ranks[size:] = cuts.searchsorted(np.arange(size)), cuts.size + 1
    groupings = []
    for k, cut in enumerate(cuts.tolist()):
        listed = min(order[: cut + 1], order[cut + 1 :], key=len)
        if listed.size <= _MOST_LISTED:
            members = spelt([(axis.levels or [])[place] for place in np.sort(listed)])
            labels = ["cheaper values", "dearer values"]
            text = f"{axis.source} in {members}"
            groupings.append(_grouping(text, [k], cuts.size + 1, labels, axis.has_missing))
    size = cuts.size + 1 + axis.has_missing
    ranked = replace(axis, size=size, groupings=tuple(groupings), levels=None, ranks=ranks)
    return ranked if groupings else None
