"""From samples and a formula to rows that a solver can use: every column it sees is estimable."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from tweedie.design.aliasing import (
    aliased_columns,
    are_distinct,
    digits_used,
    near_sums,
    rounding_unit,
    weak_columns,
)
from tweedie.design.coding import Coding, choose_base, contrasts, is_plain
from tweedie.design.encoders import Encoder
from tweedie.design.layout import Layout
from tweedie.design.rows import Claims, Rows, Survey
from tweedie.design.sample import Sample
from tweedie.errors import DataError, first_few
from tweedie.formula.grammar import Formula
from tweedie.frames.columns import Mask
from tweedie.frames.parts import Parts
from tweedie.terms.kind import Smooth
from tweedie_core.arrays import Floats
from tweedie_core.clusters import Clusters


def _claims(rows: Rows) -> Claims:
    return rows.claims


@dataclass(frozen=True)
class Portfolio:
    """Encoded rows, and what is known of them before fitting.

    Badly conditioned numeric columns are replaced in `rows` by their residuals on earlier ones.
    Coefficients c of those rows are c + shear @ c[sheared] in the layout's own columns.
    """

    rows: Parts[Rows]
    coding: Coding
    survey: Survey
    constant: Floats  # coefficients that give 1 on every row, or zeros if there are none
    ridge: Mapping[tuple[str, ...], float]  # of each term that has one
    rank: int  # counting the levels with no claims, as R would
    sheared: list[int]
    shear: Floats
    has_offset: bool
    first_survey: Survey  # before any column was replaced, or row set aside
    # The weights of s() and re() terms, where a refit holds them.
    held: Mapping[tuple[str, ...], list[float]] = field(default_factory=dict)
    # Those that are estimated are weighed at this scale, or else at the pooled one of any clusters.
    scale: float | None = None
    clusters: Parts[Clusters] | None = None
    has_lasso: bool = False

    @property
    def is_penalised(self) -> bool:
        formula = self.coding.layout.formula
        return bool(self.ridge or self.has_lasso or formula.tuned or formula.directions)

    @cached_property
    def claims(self) -> Parts[Claims]:
        """The rows with a claim, apart: they can stay in memory where the others are on disk."""
        return self.rows.map(_claims)

    @cached_property
    def reach(self) -> Floats:
        """The typical size of each column, on the rows where it is not zero by design."""
        exposure, layout = self.coding.exposure, self.coding.layout
        reach = np.where(np.isnan(exposure), np.sqrt(self.survey.gram.diagonal() / exposure[0]), 1)
        kinds = {name: encoder.variable.kind for name, encoder in layout.encoders.items()}
        bumps = {name for name, kind in kinds.items() if isinstance(kind, Smooth) and kind.is_local}
        for block in layout.blocks if bumps and not self.sheared else []:
            if block.numerics and bumps.issuperset(dict(block.numerics)):
                reach[block.columns] = 1
        return reach

    def restore(self, coefficients: Floats) -> Floats:
        """Return a vector, or the columns of a matrix, in the layout's own columns."""
        return (
            coefficients + self.shear @ coefficients[self.sheared] if self.sheared else coefficients
        )

    def conditioned(self, coefficients: Floats) -> Floats:
        """Undo `restore`."""
        if not self.sheared:
            return coefficients
        change = np.eye(len(self.sheared)) + self.shear[self.sheared]
        return coefficients - self.shear @ np.linalg.solve(change, coefficients[self.sheared])


def _level_totals(rows: Rows, layout: Layout, name: str) -> Floats:
    codes, size = layout.encoders[name].codes(rows.sample.values[name]), len(layout.levels(name))
    return np.array([np.bincount(codes, x, size) for x in (rows.weight, np.abs(rows.sample.total))])


def _bases(
    layout: Layout, rows: Parts[Rows], exposure: Floats, amounts: Floats, given: Mapping[str, int]
) -> dict[str, int]:
    bases = dict(given)
    for block in sorted(layout.blocks, key=is_plain, reverse=True):
        for axis, name in enumerate(block.factors):
            if name in bases:
                continue
            if is_plain(block):
                codes, size = block.cell_codes[axis], block.shape[axis]
                totals: list[Any] = [
                    np.bincount(codes, x[block.columns], size) for x in (exposure, amounts)
                ]
            else:
                totals = list(rows.total(_level_totals, layout, name))
            bases[name] = choose_base(layout, name, totals[0], totals[1])
    return bases


def _may_be_apart(layout: Layout) -> bool:
    """Penalised terms cannot be aliased, so their products with each other only steer the first
    steps. In a broad model those are not worth a pass over the rows without a claim."""
    formula = layout.formula
    is_penalised = formula.intercept and len(formula.tuned) == len(formula.terms)
    return is_penalised and layout.is_broad and layout.last_factors == 1


def _checked_survey(rows: Parts[Rows], layout: Layout) -> Survey:
    survey = rows.total(Rows.survey, _may_be_apart(layout))
    is_finite = np.isfinite(survey.gram.diagonal())
    if not (is_finite.all() and math.isfinite(survey.total)):
        names = first_few(layout.names[~is_finite].tolist() or ["the response"])
        raise DataError(f"The values of {names} are too large to square and sum. Rescale them.")
    return survey


def _sum_and_rounding(rows: Rows, signs: Floats) -> list[float]:
    """Return the range of a signed sum of columns, then each one's size and its digits."""
    total, found = rows.matrix.predictor(signs, None, rows.threads), []
    for column in np.flatnonzero(signs).tolist():
        values = rows.matrix.predictor(np.eye(1, signs.size, column)[0], None, rows.threads)
        found += [np.abs(values).max(initial=0), digits_used(values)]
    return [total.min(initial=np.inf), total.max(initial=-np.inf), *found]


class _Conditioner:
    """Replaces weak numeric columns by their residuals until X'X is safe to solve from."""

    def __init__(self, layout: Layout, constant: Floats, helpers: Mask) -> None:
        self.layout, self.constant = layout, constant
        self.size = 1 + sum(not block.factors for block in layout.blocks)
        self.helpers = helpers[: self.size].copy()
        self.helpers[0] = constant.any() and not constant[1 : self.size].any()
        self.change: Floats | None = None  # the new columns, as combinations of the old
        self.void = np.zeros(layout.columns, bool)  # nothing is left of these but rounding

    def is_needed(self, survey: Survey) -> bool:
        """False where one small factor shows that no column is near the others."""
        return self.size >= 100 or not are_distinct(survey.gram.left[: self.size, : self.size])

    def find_rounded_sums(self, rows: Parts[Rows], survey: Survey) -> None:
        """Mark columns that are a sum of others but for rounding, as shares of a whole are."""
        products = survey.gram.left[: self.size, : self.size]
        for column, signs in near_sums(products, self.helpers).items():
            found = np.array(
                rows.collect(_sum_and_rounding, np.pad(signs, (0, self.layout.columns - self.size)))
            )
            low, high = found[:, 0].min(), found[:, 1].max()
            spread = high - low if self.helpers[0] else 2 * max(high, -low)
            if spread <= 1.001 * sum(
                map(rounding_unit, found[:, 2::2].max(axis=0), found[:, 3::2].max(axis=0))
            ):
                self.void[column], self.helpers[column] = True, False

    def apply(self, rows: Parts[Rows], survey: Survey) -> tuple[Parts[Rows], Survey]:
        size = self.size
        original = survey.gram.diagonal()[:size]
        for _ in range(12):
            products = survey.gram.left[:size, :size]
            self.void[:size] |= products.diagonal() <= 1e-24 * original
            live = ~self.void[:size]
            weak = weak_columns(products * live * live[:, None], self.helpers)
            if not weak:
                break
            padded = {k: np.pad(c, (0, self.layout.columns - size)) for k, c in weak.items()}
            rows = rows.map(Rows.recombined, padded)
            survey = rows.total(Rows.survey)
            change = self.change = np.eye(size) if self.change is None else self.change
            change[:, list(weak)] = change @ np.column_stack(list(weak.values()))
        return rows, survey

    def shear(self) -> tuple[list[int], Floats]:
        if self.change is None:
            return [], np.zeros((self.layout.columns, 0))
        difference = self.change - np.eye(self.size)
        sheared = np.flatnonzero(difference.any(axis=0)).tolist()
        shear = np.outer(self.constant, difference[0, sheared])
        shear[1 : self.size] += difference[1:, sheared]
        return sheared, shear


def prepare(
    samples: Parts[Sample],
    layout: Layout,
    *,
    has_offset: bool = False,
    ridge: Mapping[tuple[str, ...], float] | None = None,
    bases: Mapping[str, int] | None = None,
    sparse: bool = False,
    reorder: bool = False,
    signed: bool = False,
    survey: Survey | None = None,
    held: Mapping[tuple[str, ...], list[float]] | None = None,
    selected: Collection[tuple[str, ...]] = (),
    baseless: Collection[tuple[str, ...]] = (),
    scale: str | float = "pooled",
    clusters: Parts[Clusters] | None = None,
) -> Portfolio:
    """Encode the samples, choose base levels, and leave out what cannot be estimated.

    With `signed`, the amounts may have any sum, and the caller must give the solver its start.
    `survey` spares a pass over the rows. `selected` terms will be under a lasso, and the
    `baseless` among them keep all their levels.
    """
    ridge = ridge or {}
    baseless = dict.fromkeys([*ridge, *layout.formula.tuned, *baseless])
    rows = samples.map(Rows.encode, layout, reorder)
    survey = first = survey or _checked_survey(rows, layout)
    if not survey.total > 0 and not signed:
        raise DataError(
            "Every amount is zero, so there is no rate to estimate."
            if not survey.claim_rows
            else "The amounts must have a positive sum."
        )
    exposure, shrunken = np.full(layout.columns, np.nan), np.zeros(layout.columns, bool)
    squares = survey.gram.diagonal()
    for block in layout.blocks:
        shrunken[block.columns] = block.term in baseless or block.term in selected
        if is_plain(block):
            exposure[block.columns] = squares[block.columns]
    claimless = (exposure > 0) & (survey.amounts == 0) & ~shrunken
    for term in layout.formula.directions:  # such a level joins its neighbour
        claimless[layout.span(term)] = False
    exposure[0] = squares[0]
    chosen = _bases(layout, rows, exposure, survey.amounts, bases or {})
    coded, constant = contrasts(layout, chosen, baseless, survey.gram.left[:, 0])
    tested = coded & ~shrunken

    conditioner = _Conditioner(layout, constant, tested)
    if not sparse and conditioner.is_needed(survey):
        conditioner.find_rounded_sums(rows, survey)
        rows, survey = conditioner.apply(rows, survey)
    aliased = conditioner.void & tested
    for span in map(layout.span, selected):  # a number that does not vary has no unit
        aliased[span] = (conditioner.void | (squares == 0))[span] & (coded & np.isnan(exposure))[
            span
        ]
    aliased |= aliased_columns(survey.gram, tested & ~aliased, layout.order)
    free = coded & ~aliased
    rank = int(free.sum())
    if claimless.any():
        rows = rows.map(Rows.without, claimless.astype(float))
        survey = rows.total(Rows.survey)
        lost = aliased_columns(survey.gram, tested & free, layout.order)
        aliased, free = aliased | (lost & ~claimless), free & ~lost
    for term in layout.formula.directions:
        if aliased[layout.span(term)].any():
            raise DataError(
                f"{layout.formula.label(term)} cannot be held monotone: some of its levels have "
                "no rows here, or other terms determine them. Merge those, or drop the others."
            )
    if not free.any():
        raise DataError("No coefficient can be estimated: every column of the design is zero.")

    shrunk = [term[0] for term in baseless if len(term) == 1 and term[0] in chosen]
    coding = Coding(layout, chosen, free, claimless, aliased, exposure, shrunk)
    return Portfolio(
        rows,
        coding,
        survey,
        constant,
        ridge,
        rank,
        *conditioner.shear(),
        has_offset,
        first,
        held or {},
        None if isinstance(scale, str) else scale,
        clusters,
        bool(selected),
    )


def input_rows(
    sample: Sample, formula: Formula, encoders: Mapping[str, Encoder]
) -> tuple[Rows, Coding]:
    """Encode rows for a model that takes every column as it is, such as a network."""
    layout = Layout(formula, encoders)
    rows: Parts[Rows] = Parts([Rows.encode(sample, layout)])
    survey, none = _checked_survey(rows, layout), np.zeros(layout.columns, bool)
    exposure = survey.gram.diagonal()
    bases = _bases(layout, rows, exposure, survey.amounts, {})
    return rows.items[0], Coding(layout, bases, ~none, none, none, exposure)
