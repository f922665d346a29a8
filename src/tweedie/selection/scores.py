"""The rows' scores under a model, from which any table is weighed without a fit."""

from collections.abc import Callable, Container, Sequence
from dataclasses import dataclass, replace
from math import prod
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tweedie.design.grouping import group_columns, row_hashes
from tweedie.design.sample import Sample
from tweedie.frames.parts import Parts
from tweedie.selection.axes import Axis, Grouping
from tweedie_core import parallel, tables
from tweedie_core.arrays import Floats
from tweedie_core.derivatives import mean_derivatives
from tweedie_core.tables import Codes, RowScores

Axes = tuple[Axis, ...]
_PRICES = 0.12, 0.3  # of the root of the cells, for a table of one column and of two
_FREE_CELLS = 9
_ONE = np.zeros(1, np.intp)


class Candidate(NamedTuple):
    """A table, with the gain in log marginal likelihood from a random effect of its cells. `sums`
    are standardised, and at its axes' own codes."""

    axes: Axes
    groupings: tuple[Grouping, ...]
    evidence: float
    variance: float
    sums: Floats

    @property
    def cells(self) -> int:
        return prod(grouping.size for grouping in self.groupings)

    @property
    def price(self) -> float:
        return float(_price(self.cells, self.axes))

    @property
    def term(self) -> str:
        return term_of(self.axes, self.groupings)


def _price(cells: Any, axes: Axes) -> Any:
    """Return the evidence that a table needs for its size, which costs time to fit and to read."""
    return _PRICES[len(axes) - 1] * np.maximum(cells**0.5 - _FREE_CELLS**0.5, 0)


def term_of(axes: Axes, groupings: Sequence[Grouping]) -> str:
    missing = ['missing="level"'] * any(axis.has_missing for axis in axes)
    return f"re({', '.join([*(grouping.text for grouping in groupings), *missing])})"


class _Columns(NamedTuple):
    codes: list[Codes]
    threads: int


def _encoded(sample: Sample, axes: list[Axis]) -> _Columns:
    codes = parallel.run(lambda axis: axis.codes(sample), axes, sample.busy_threads)
    return _Columns(codes, sample.threads)


def _extended(own: _Columns, ranked: list[tuple[int, Axis]]) -> _Columns:
    more = [Codes(np.uint8(x.ranks).take(own.codes[k].codes), x.size) for k, x in ranked]  # type: ignore[arg-type]
    return _Columns(own.codes + more, own.threads)


@dataclass(frozen=True)
class Coded:
    """Some rows, with the codes of some axes."""

    samples: Parts[Sample]
    axes: list[Axis]
    columns: Parts[_Columns]

    @classmethod
    def of(cls, samples: Parts[Sample], axes: list[Axis]) -> "Coded":
        return cls(samples, axes, samples.map(_encoded, axes))

    def with_ranks(self, ranked: dict[Axis, Axis]) -> "Coded":
        """Add axes that rank the values of those that are here."""
        given = [(self.axes.index(axis), own) for axis, own in ranked.items()]
        columns = self.columns.map(_extended, given)
        return Coded(self.samples, [*self.axes, *ranked.values()], columns)


def _scores(part: Any, rates: Callable[..., Floats], p: float, unit: float) -> RowScores:
    sample: Sample = getattr(part, "sample", part)
    mean = rates(part)
    weight = sample.weight if mean.all() else sample.weight * (mean > 0)
    mean = mean if mean.all() else np.where(mean > 0, mean, 1)
    own = mean_derivatives(sample.total / sample.weight, mean, weight, p, 0, sample.threads)
    return tables.row_scores(own.score, own.expected, unit)


def _squares(part: tuple[Sample, RowScores]) -> Floats:
    """Return the information, and the sum of the squared scores of rows and of any clusters."""
    sample, scores = part
    sums = tables.tabulate(scores, [[Codes(np.zeros(len(scores), np.uint8), 1)]])[0]
    if not (keys := group_columns(sample)):
        return np.append(sums[1:], 0)
    totals = np.bincount(pd.factorize(row_hashes(keys))[0], scores[:, 0])
    return np.append(sums[1:], totals @ totals)


def _tabulated(part: tuple[_Columns, RowScores], wanted: list[list[int]]) -> Floats:
    (codes, threads), scores = part
    return tables.tabulate(scores, [[codes[k] for k in each] for each in wanted], threads)


def _moved(
    part: tuple[_Columns, RowScores], table: list[int], change: Floats, p: float
) -> RowScores:
    return tables.moved(part[1], [part[0].codes[k] for k in table], change, p)


def _maps(groupings: Sequence[Grouping]) -> list[Any]:
    return [*(grouping.codes for grouping in groupings), _ONE][:2]


@dataclass(frozen=True)
class Scores:
    """`inflation` is the scale over the pooled one of independent rows."""

    coded: Coded
    rows: Parts[RowScores]
    p: float
    inflation: float = 1.0

    @classmethod
    def of(
        cls,
        coded: Coded,
        parts: Parts[Any],
        rates: Callable[..., Floats],
        p: float,
        unit: float,
        scale: float = 0.0,
    ) -> "Scores":
        """`rates` gives those of a sample, or of a part that has one. `unit` is about a row's
        information. The scale is at least `scale`, and allows for any clusters."""
        rows = parts.map(_scores, rates, p, unit)
        information, squares, clustered = coded.samples.zip(rows).total(_squares).tolist()
        most = max(squares, clustered, scale * information / unit)
        return cls(coded, rows, p, most / squares if squares > 0 else 1.0)

    def _places(self, axes: Axes) -> list[int]:
        return list(map(self.coded.axes.index, axes))

    def sums(self, wanted: Sequence[Axes]) -> list[Floats]:
        """Return each table at its axes' own codes, from one pass."""
        if not wanted:
            return []
        found = self.coded.columns.zip(self.rows).total(_tabulated, list(map(self._places, wanted)))
        ends = np.cumsum([prod(axis.size for axis in axes) for axes in wanted])
        cells = zip(wanted, np.split(found, ends[:-1]), strict=True)
        return [x.reshape(axes[0].size, -1, 3) for axes, x in cells]

    def best(
        self, wanted: Sequence[Axes], most_cells: int = 2**31, taken: Container[str] = ()
    ) -> list[Candidate]:
        """Return the best grouping of each table, if one is small enough and not yet `taken`."""

        def weighed(given: tuple[Axes, Floats]) -> Candidate | None:
            axes, sums = given[0], tables.standardised(given[1], self.inflation)
            maps = [*(axis.maps for axis in axes), _ONE[None]]
            found = tables.evidence(sums, maps[0], maps[1], most_cells)
            cells = np.outer(axes[0].sizes, axes[1].sizes if len(axes) > 1 else 1)
            for k in np.argsort(
                _price(cells, axes) - found[..., 0], axis=None, kind="stable"
            ).tolist():
                place = divmod(k, cells.shape[1])
                way = tuple(axis.groupings[j] for axis, j in zip(axes, place, strict=False))
                evidence, variance = found[place].tolist()
                if evidence >= 0 and not (taken and term_of(axes, way) in taken):
                    return Candidate(axes, way, evidence, variance, sums)
            return None

        return list(filter(None, map(weighed, zip(wanted, self.sums(wanted), strict=True))))

    def after(self, candidate: Candidate) -> "Scores":
        """Return the scores once a table has its effects, with all else held."""
        sums = tables.merged(candidate.sums, *_maps(candidate.groupings))
        effects = tables.effects(sums, candidate.variance, self.p)
        change = effects[np.ix_(*_maps(candidate.groupings))].ravel()
        parts = self.coded.columns.zip(self.rows)
        return replace(self, rows=parts.map(_moved, self._places(candidate.axes), change, self.p))
