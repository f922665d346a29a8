"""A model's terms in groups that share their columns, and each group's effect on a grid."""

import ast
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from tweedie.design.encoders import Encoder
from tweedie.design.sample import Sample
from tweedie.design.usage import Spread, Usage
from tweedie.errors import DataError, refitting
from tweedie.fitted.predictor import Predictor
from tweedie.formula.expressions import Expression
from tweedie.frames.columns import Coded, Column, Level, Mask, as_numbers, code_type, is_missing
from tweedie.solvers.covariance import Covariance
from tweedie.solvers.penalty import Term
from tweedie.tariff.tables import UNSEEN
from tweedie.terms.kind import MISSING, OTHER
from tweedie_core.arrays import Floats
from tweedie_core.matrix import Matrix


@dataclass(eq=False)
class Axis:
    """A column, or else an expression, with the variables of a group that are functions of it.
    It has a `spread` if it is a number."""

    expression: Expression
    spread: Spread | None
    encoders: dict[str, Encoder] = field(default_factory=dict)
    # Places that the fit has not seen, with the further values that put them on its map.
    new: dict[Level, dict[str, Level]] = field(default_factory=dict)
    # Whether a term of it rates a new level at the mean of its levels, and not at the base.
    is_shrunk: bool = False

    @property
    def identity(self) -> tuple[str, bool]:
        return self.expression.text, self.spread is None

    @property
    def is_stepped(self) -> bool:
        return all(encoder.levels is not None for encoder in self.encoders.values())

    @property
    def has_missing(self) -> bool:
        """Whether it is a number that a rated policy may lack."""
        own = self.encoders.values()
        is_kept = self.spread is not None and all(e.variable.keeps_missing for e in own)
        return is_kept and any(MISSING in (e.levels or []) for e in own)

    @property
    def is_random(self) -> bool:
        return all(encoder.variable.prior.is_exchangeable for encoder in self.encoders.values())

    @cached_property
    def levels(self) -> list[Level]:
        own = self.encoders.values()
        known = [x for encoder in own for x in encoder.merged or encoder.levels or []]
        takes_any = all(e.pools_unseen or e.variable.prior.is_exchangeable for e in own)
        has_row = self.is_shrunk and not takes_any and not all(isinstance(x, bool) for x in known)
        return list(dict.fromkeys([*known, *self.new, *[OTHER] * takes_any, *[UNSEEN] * has_row]))

    @property
    def marks(self) -> Floats:
        """The knots and the numbers that are written in its variables."""
        found = [x for encoder in self.encoders.values() for x in encoder.knots]
        for encoder in (e for e in self.encoders.values() if self.derives(e)):
            nodes = ast.walk(encoder.variable.expression.tree)
            values: Any = [node.value for node in nodes if isinstance(node, ast.Constant)]
            found += [sign * x for x in values if isinstance(x, int | float) for sign in (1, -1)]
        return np.unique([x for x in map(float, found) if abs(x) < 1e100])

    def codes_of(self, codes: dict[str, Any]) -> Any:
        """Return its own codes, given those of one of its variables among others."""
        name = next(name for name in self.encoders if name in codes)
        place = {level: k for k, level in enumerate(self.levels)}
        return np.array([place[level] for level in self.encoders[name].levels or []])[codes[name]]

    def derives(self, encoder: Encoder) -> bool:
        return encoder.variable.expression.text != self.expression.text

    def column(self, values: Any) -> Column:
        """Return numbers as they are, and codes as levels."""
        return (
            values
            if self.spread
            else Coded(values.astype(code_type(len(self.levels))), self.levels)
        )

    def beside(self, codes: Any) -> dict[str, Column]:
        """Return the further values of the new places, which the others lack."""
        found: dict[str, Column] = {}
        for key in next(iter(self.new.values()), {}):
            places = {level: k for k, level in enumerate(self.new)}
            own = np.array([places.get(level, -1) for level in self.levels], np.int32)
            found[key] = Coded(own[codes], [values[key] for values in self.new.values()])
        return found

    def value_of(self, encoder: Encoder, values: Any) -> Column:
        column, variable = self.column(values), encoder.variable
        if self.derives(encoder):
            column = variable.expression.evaluate({self.expression.text: column}, variable.released)
        is_kept = encoder.levels is not None and getattr(column, "dtype", None) == np.float32
        return as_numbers(column, variable.name) if encoder.is_numeric and not is_kept else column


def _axis_of(encoder: Encoder, usage: Usage) -> Axis:
    """A function of one numeric column is looked up by that column."""
    expression = encoder.variable.expression
    column = "" if encoder.variable.is_coded or expression.is_time else expression.transformed
    if column and (spread := usage.spreads([column]).get(column)):
        return Axis(Expression.column(column), spread)
    if not encoder.is_numeric:
        return Axis(expression, None)
    if not (encoder.variable.transform or usage.spreads([expression.text])):
        raise DataError(f"This saved model lacks the range of {expression.text}. Pass data=.")
    return Axis(expression, usage.of_curve(encoder))


@dataclass(eq=False)
class Group:
    """`terms` has a list for each of `parts`, whose effects add up to the log of the rate."""

    parts: list[Predictor]
    axes: list[Axis]
    terms: list[list[Term]]

    @property
    def name(self) -> str:
        return ":".join(axis.expression.text for axis in self.axes)

    @property
    def is_random(self) -> bool:
        """Whether its last row is for all cells that have none of their own."""
        return all(axis.is_random and axis.spread is None for axis in self.axes)

    def take(self, part: int, term: Term, axes: dict[str, Axis]) -> None:
        self.terms[part].append(term)
        for name in term:
            own = next(axis for axis in self.axes if axis.identity == axes[name].identity)
            own.encoders[name] = encoder = self.parts[part].layout.encoders[name]
            own.is_shrunk |= name in self.parts[part].coding.shrunk or encoder.pools_unseen
            own.is_shrunk |= encoder.variable.prior.is_exchangeable

    def _restricted(self, place: int) -> Predictor:
        """Return a part with the other terms' coefficients at 0, and known."""
        part, terms = self.parts[place], self.terms[place]
        own = np.zeros(part.layout.columns, bool)
        for term in terms:
            own[part.layout.span(term)] = True
        return replace(
            part,
            coding=replace(part.coding, claimless=part.coding.claimless & own),
            coefficients=part.coefficients * own,
            covariance=Covariance(
                part.covariance.diagonal * own, part.covariance.factor * own[:, None]
            ),
            terms={term: shrunk for term, shrunk in part.terms.items() if term in terms},
        )

    @cached_property
    def _own(self) -> list[Predictor]:
        return list(map(self._restricted, range(len(self.parts))))

    def _designs(self, points: list[Any]) -> tuple[list[Matrix], Mask]:
        """Return each part's design at some points, and where the model has no rate."""
        size, values = points[0].size, dict[str, Column]()
        undefined = np.zeros(size, bool)
        for name, encoder in (item for part in self.parts for item in part.layout.encoders.items()):
            some = Coded(np.zeros(size, np.int8), (encoder.levels or [])[:1])
            values[name] = np.full(size, encoder.span[0]) if encoder.is_numeric else some
        for axis, own in zip(self.axes, points, strict=True):
            values |= axis.beside(own)
            for name, encoder in axis.encoders.items():
                column: Any = axis.value_of(encoder, own)
                wrong = ~np.isfinite(column) if encoder.is_numeric else is_missing(column)
                if axis.has_missing:
                    wrong &= ~np.isnan(own)
                values[name] = (
                    np.where(wrong, encoder.span[0], column).astype(column.dtype)
                    if encoder.is_numeric
                    else column
                )
                if encoder.levels is not None and not encoder.variable.prior.is_exchangeable:
                    is_row = axis.spread is None and UNSEEN in axis.levels[-1:]
                    wrong |= (encoder.codes(values[name]) < 0) & ~(
                        is_row & (own == len(axis.levels) - 1)
                    )
                undefined |= wrong
        zeros = np.zeros(size)
        sample = Sample(values, zeros, zeros, None, None, np.zeros(0, np.intp), 1)
        with refitting():
            return [part.design(sample, "base") for part in self._own], undefined

    @cached_property
    def cells(self) -> Any:
        """If every term lists the cells that have an effect, a row of their codes for each axis.
        The last cell stands for all others."""
        found = []
        for part, term in (
            (p, t) for p, own in zip(self.parts, self.terms, strict=True) for t in own
        ):
            block = part.layout.by_term[term][0]
            if block.cells is None or not self.is_random or len(term) != len(self.axes):
                return None
            codes = dict(zip(term, block.cells, strict=True))
            found.append([axis.codes_of(codes) for axis in self.axes])
        others = [[len(axis.levels) - 1] for axis in self.axes]
        return np.unique(np.hstack([*found, others]), axis=1)

    def effects_at(self, points: list[Any]) -> Floats:
        """Return each part's effect, for one value or code of each axis at a time."""
        designs, undefined = self._designs(points)
        values = np.empty((len(designs), undefined.size))
        for own, part, design in zip(values, self._own, designs, strict=True):
            own[:] = part.value(design, None, 1)
            if (claimless := part.is_claimless(design, 1)) is not None:
                own[claimless] = -np.inf
        return np.where(undefined | (values == np.inf), np.nan, values)

    def effects(self, grids: list[Any]) -> Floats:
        """Return each part's effect, with an axis for each grid of values or codes."""
        shape, found = [grid.size for grid in grids], []
        for start in range(0, size := int(np.prod(shape)), 500_000):
            places = np.unravel_index(np.arange(start, min(start + 500_000, size)), shape)
            found.append(self.effects_at([x[k] for x, k in zip(grids, places, strict=True)]))
        return np.hstack(found).reshape(-1, *shape)

    def variances(self, points: list[Any], base: int | None) -> Floats:
        """Return the variance of the effect at each point, less that at the point `base`."""
        total = np.zeros(points[0].size)
        for part, design in zip(self._own, self._designs(points)[0], strict=True):
            total += (own := part.variance(design, 1))
            if base is not None:
                row = design.take(np.array([base]), 1).products(np.ones(1), None, 1)
                with_base = part.whole_covariance @ row.gradient
                total += own[base] - 2 * design.predictor(with_base, None, 1)
        if base is not None:
            total[base] = 0
        return np.maximum(total, 0)


def term_groups(parts: list[Predictor], usage: Usage) -> list[Group]:
    """An interaction with a curve takes in its margins, so that each level has its whole curve."""
    axes = {n: _axis_of(e, usage) for part in parts for n, e in part.layout.encoders.items()}
    found = [(k, term) for k, part in enumerate(parts) for term in part.layout.formula.terms]
    needs = [frozenset(axes[name].identity for name in term) for _, term in found]
    is_curved = [any(parts[k].layout.encoders[n].levels is None for n in t) for k, t in found]
    groups: dict[frozenset[tuple[str, bool]], Group] = {}
    for own, (part, term) in zip(needs, found, strict=True):
        wider = [
            j for j, other in enumerate(needs) if own <= other and (is_curved[j] or own == other)
        ]
        if parts[part].layout.formula.prior(term).is_exchangeable:
            wider = [needs.index(own)]
        home = max(wider, key=lambda j: len(needs[j]))
        if needs[home] not in groups:
            own_axes = {axes[name].identity: axes[name] for name in found[home][1]}.values()
            ordered = sorted(own_axes, key=lambda axis: axis.spread is not None)
            fresh = [Axis(axis.expression, axis.spread) for axis in ordered]
            groups[needs[home]] = Group(parts, fresh, [[] for _ in parts])
        groups[needs[home]].take(part, term, axes)
    return list(groups.values())
