"""One part's design and response, split into the rows with a claim and those without.

Most policies have no claim. Their rows need one exponential and no series, and their share of
the Hessian is also their share of the expected information.
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tweedie.design.layout import Layout
from tweedie.design.sample import Sample
from tweedie_core import parallel
from tweedie_core.arrays import Floats
from tweedie_core.gram import Gram
from tweedie_core.matrix import Matrix, take_rows


@dataclass(frozen=True)
class Subset:
    """Some rows. `index` holds their positions in the sample, or is None for all."""

    index: NDArray[np.intp] | None
    threads: int
    matrix: Matrix
    offset: Floats | None
    weight: Floats


@dataclass(frozen=True)
class Claims(Subset):
    """The rows with a claim."""

    total: Floats
    counts: Floats | None

    @cached_property
    def rate(self) -> Floats:
        with np.errstate(over="ignore"):
            return self.total / self.weight


@dataclass(frozen=True)
class Survey:
    """Sums over rows, before any fitting. The matrices are X' diag(weight) X.

    If the terms were summed `apart`, the zeros' matrix lacks the products of two different terms,
    and so does `gram`. The constant's column and each term's own block are always there.
    """

    rows: int
    claim_rows: int
    total: float
    square: float  # of the rates, weighted: with the others, it tells one data set from another
    claims: float  # their number, where it was given
    amounts: Floats  # X' |total|
    zeros_gram: Gram
    claims_gram: Gram
    apart: bool

    def __add__(self, other: "Survey") -> "Survey":
        names = (f.name for f in fields(self) if f.name != "apart")
        return replace(self, **{x: getattr(self, x) + getattr(other, x) for x in names})

    def of_columns(self, columns: NDArray[np.intp], dense: int) -> "Survey":
        return replace(
            self,
            amounts=self.amounts[columns],
            zeros_gram=self.zeros_gram.of_columns(columns, dense),
            claims_gram=self.claims_gram.of_columns(columns, dense),
        )

    @cached_property
    def gram(self) -> Gram:
        return self.zeros_gram + self.claims_gram


def _cleared(values: Floats, index: NDArray[np.intp], threads: int) -> Floats:
    """Return a copy with zeros at the sorted positions."""
    copy = np.empty(values.size)

    def fill(span: tuple[int, int]) -> None:
        copy[slice(*span)] = values[slice(*span)]
        copy[index[slice(*index.searchsorted(span))]] = 0

    parallel.run(fill, parallel.split(values.size, threads, 100_000), threads)
    return copy


@dataclass(frozen=True)
class Rows:
    """`zeros` may span all rows, with weight 0 on those that have a claim. `weight` is the
    sample's, but 0 on rows that were set aside because their level has no claims."""

    sample: Sample
    matrix: Matrix
    weight: Floats
    zeros: Subset
    claims: Claims

    @property
    def threads(self) -> int:
        return self.sample.threads

    @classmethod
    def encode(cls, sample: Sample, layout: Layout, reorder: bool = False) -> "Rows":
        matrix = layout.matrix(sample, layout.codes(sample.values))
        return cls.split(sample, matrix, sample.weight, reorder)

    @classmethod
    def split(cls, sample: Sample, matrix: Matrix, weight: Floats, reorder: bool = False) -> "Rows":
        """With `reorder`, the zeros may be put in an order that suits this matrix alone."""
        threads, response = sample.threads, (sample.total, sample.counts)

        def gather(index: NDArray[np.intp], *more: Floats | None) -> list[Any]:
            taken = take_rows([sample.offset, weight, *more], index, threads)
            return [index, threads, matrix.take(index, threads), *taken]

        if sample.nonzero.size == matrix.rows:
            claims = Claims(None, threads, matrix, sample.offset, weight, *response)
        else:
            claims = Claims(*gather(sample.nonzero, *response))
        if reorder and (order := matrix.order_for_cache(sample.nonzero)) is not None:
            zeros = Subset(*gather(order))
        elif sample.nonzero.size > matrix.rows / 3:
            zeros = Subset(*gather(np.flatnonzero(sample.total == 0)))
        else:
            zeros = Subset(
                None, threads, matrix, sample.offset, _cleared(weight, sample.nonzero, threads)
            )
        return cls(sample, matrix, weight, zeros, claims)

    def survey(self, apart: bool = False) -> Survey:
        claims, zeros = self.claims, self.zeros
        with_claims = claims.matrix.products(np.abs(claims.total), claims.weight, self.threads)
        return Survey(
            self.matrix.rows,
            claims.matrix.rows,
            float(claims.total.sum()),
            float((claims.total * claims.rate).sum()),
            0.0 if claims.counts is None else float(claims.counts.sum()),
            with_claims.gradient,
            zeros.matrix.sums(
                self.threads, with_gradient=False, curvature_weight=zeros.weight, apart=apart
            ).matrix,
            with_claims.matrix,
            apart,
        )

    def without(self, cells: Floats) -> "Rows":
        """Set aside the rows in the marked cells, none of which has a claim."""
        outside = self.matrix.predictor(cells, None, self.threads) == 0
        chosen = outside if self.zeros.index is None else outside[self.zeros.index]
        zeros = replace(self.zeros, weight=self.zeros.weight * chosen)
        return replace(self, weight=self.weight * outside, zeros=zeros)

    def chosen(self, kept: NDArray[np.bool_]) -> "Rows":
        """Return the zeros and the claims among some rows. If those are most of them, the zeros
        are not copied: the others get no weight."""

        def own(subset: Subset) -> NDArray[np.bool_]:
            return kept if subset.index is None else kept[subset.index]

        def taken(subset: Any) -> Any:
            index = np.flatnonzero(own(subset) & (subset.weight > 0))
            names = [f.name for f in fields(subset) if f.name not in {"index", "threads", "matrix"}]
            arrays = take_rows([getattr(subset, name) for name in names], index, self.threads)
            index, matrix = (
                index if subset.index is None else subset.index[index],
                subset.matrix.take(index, self.threads),
            )
            return replace(
                subset, index=index, matrix=matrix, **dict(zip(names, arrays, strict=True))
            )

        is_most = 2 * np.count_nonzero(kept) > kept.size
        zeros = (
            replace(self.zeros, weight=self.zeros.weight * own(self.zeros))
            if is_most
            else taken(self.zeros)
        )
        return replace(self, zeros=zeros, claims=taken(self.claims))

    def recombined(self, combinations: dict[int, Floats]) -> "Rows":
        """Replace numeric columns by combinations of columns."""
        columns = {k: self.matrix.predictor(c, None, self.threads) for k, c in combinations.items()}
        return Rows.split(self.sample, self.matrix.replacing(columns), self.weight)
