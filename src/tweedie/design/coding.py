"""Which columns of a layout get a coefficient, and why the others do not."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

import numpy as np

from tweedie.design.layout import Block, Layout
from tweedie.errors import DataError, suggestion
from tweedie.frames.columns import Mask, as_level
from tweedie.terms.kind import MISSING
from tweedie_core.arrays import Floats


@dataclass(frozen=True)
class Coding:
    """A layout as fitted. The arrays have one entry per column."""

    layout: Layout
    bases: dict[str, int]  # each factor's base level
    free: Mask  # has a coefficient
    claimless: Mask  # a level or cell with exposure and no claims, whose rate is 0
    aliased: Mask  # would have a coefficient, but the data cannot give one
    exposure: Floats  # of each level or cell; NaN for a numeric column
    shrunk: list[str] = field(default_factory=list)  # penalised factors, which need no base


def largest(sums: Floats) -> int:
    """Sums in another row order differ in their last digits, which must not break a tie."""
    return int((sums >= sums.max() * (1 - 1e-10)).argmax())


def choose_base(layout: Layout, name: str, exposure: Floats, amounts: Floats) -> int:
    """Return the level that the formula names, or else the one with most exposure and a claim."""
    encoder = layout.encoders[name]
    named = encoder.variable.options.get("base")
    if named is None:
        if encoder.is_numeric or encoder.variable.needs_order:  # whose base must be a value
            exposure = exposure * [1e-100 if x == MISSING else 1 for x in layout.levels(name)]
        return largest(np.where(amounts > 0, exposure, 0))
    base = encoder.position(as_level(named))
    if base < 0:
        hint = suggestion(str(named), layout.levels(name))
        raise DataError(f"The base {named!r} is not a level of {name!r} in the data. {hint}")
    if not amounts[base] > 0:
        raise DataError(f"The base {named!r} of {name!r} has no claims. Choose another base.")
    return base


def contrasts(
    layout: Layout, bases: Mapping[str, int], penalised: Collection[tuple[str, ...]], mass: Floats
) -> tuple[Mask, Floats]:
    """Return the columns that treatment contrasts keep, and coefficients that give a constant 1.

    As in R, a factor loses its base level in a term if the rest of that term is in the model.
    Under a ridge all levels stay, so that they shrink toward their mean and not toward the base.
    A penalised curve loses the column with most `mass`, so it is near 0 where the data are.
    """
    coded, constant = np.ones(layout.columns, bool), np.zeros(layout.columns)
    coded[0] = constant[0] = layout.formula.intercept
    present = {frozenset(term) for term in layout.formula.terms}
    for block in layout.blocks:
        if block.term in penalised:
            continue
        cells = coded[block.columns].reshape(block.shape)
        for axis, name in enumerate(block.factors):
            if frozenset(block.term) - {name} in present:
                cells[(slice(None),) * axis + (bases[name],)] = False
        if layout.sums_to_one(block) and cells.all() and not any(k for _, k in block.numerics):
            if constant.any():
                cells[tuple(bases[name] for name in block.factors) or ...] = False
            else:
                for other in layout.blocks:
                    constant[other.columns] = other.term == block.term
    for term in layout.formula.tuned:
        if not layout.formula.prior(term).is_curve:
            continue
        span, shape = layout.span(term), (len(layout.by_term[term]), -1)
        if not constant.any() and all(layout.encoders[name].basis for name in term):
            constant[span] = 1
        else:
            coded[span].reshape(shape)[largest(np.abs(mass[span]).reshape(shape).sum(axis=1))] = (
                False
            )
    return coded, constant


def constant_of(coding: Coding) -> Floats:
    """Return coefficients that give 1 on every row, or zeros if there are none."""
    layout = coding.layout
    baseless = [*layout.formula.tuned, *((name,) for name in coding.shrunk)]
    return contrasts(layout, coding.bases, baseless, np.ones(layout.columns))[1]


def is_plain(block: Block) -> bool:
    """Return whether a block's columns are the indicators of levels or cells."""
    return bool(block.factors) and not block.numerics
