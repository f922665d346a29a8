"""The rating table: one multiplier per level, whose product over the terms is a policy's rate."""

from dataclasses import dataclass
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from tweedie.design.layout import Block
from tweedie.errors import DataError
from tweedie.fitting.power import critical_value
from tweedie_core.arrays import Floats

if TYPE_CHECKING:
    from tweedie.results.predictor import Predictor

_CURVE_POINTS = 21


def _rows(term: str, levels: list[Any], effect: Floats, variance: Floats, exposure: Any) -> Any:
    level = pd.Series(levels, dtype=object)
    return pd.DataFrame(
        {"term": term, "level": level, "effect": effect, "variance": variance, "exposure": exposure}
    )


@dataclass(frozen=True)
class _Curve:
    """A spline's or polynomial's effect at even steps across its range."""

    points: Floats
    effect: Floats
    factor: Floats  # of the covariance of the effects
    movable: bool  # whether the intercept can take up a shift of it

    @classmethod
    def of(cls, predictor: "Predictor", blocks: list[Block]) -> "_Curve":
        name, formula = blocks[0].term[0], predictor.layout.formula
        encoder, columns = predictor.layout.encoders[name], [block.first for block in blocks]
        curve = predictor.layout.basis(name, blocks[0].whole)
        assert curve is not None
        points = np.linspace(*encoder.span, _CURVE_POINTS)
        basis = curve(points)
        movable = formula.intercept and sum(name in term for term in formula.terms) == 1
        effect, factor = predictor.coefficients[columns], predictor.covariance.factor[columns]
        return cls(points, basis @ effect, basis @ factor, movable)


_Curves = dict[tuple[str, ...], _Curve]


def _blocks_by_term(predictor: "Predictor") -> dict[tuple[str, ...], list[Block]]:
    by_term: dict[tuple[str, ...], list[Block]] = {}
    for block in predictor.layout.blocks:
        by_term.setdefault(block.term, []).append(block)
    return by_term


def _curves(predictor: "Predictor") -> _Curves:
    encoders = predictor.layout.encoders
    return {
        term: _Curve.of(predictor, blocks)
        for term, blocks in _blocks_by_term(predictor).items()
        if len(term) == 1 and encoders[term[0]].basis
    }


def _bases(parts: list[tuple["Predictor", _Curves]]) -> dict[tuple[str, ...], int]:
    """Return for each curve the step at which the rate is best known.

    A spline's own zero is the end of its range, where there are few rows. Measured from there,
    every interval would be wide.
    """
    variances: dict[tuple[str, ...], Any] = {}
    for predictor, curves in parts:
        for term, curve in curves.items():
            variance = np.square(curve.factor + predictor.covariance.factor[0]).sum(axis=1)
            variances[term] = variances.get(term, 0) + variance
    return {term: int(variance.argmin()) for term, variance in variances.items()}


def _levels(predictor: "Predictor", block: Block) -> list[Any]:
    layout = predictor.layout
    if block.term == block.factors and len(block.term) == 1:
        return layout.levels(block.term[0])
    cells = product(*layout.labels(block))
    return [":".join(filter(None, cell)) or "per unit" for cell in cells]


def _effects(predictor: "Predictor", curves: _Curves, bases: dict[tuple[str, ...], int]) -> Any:
    coding, tables = predictor.coding, []
    effect = np.where(coding.claimless, -np.inf, predictor.coefficients)
    variance = np.where(coding.aliased, np.nan, predictor.covariance.variances())
    level, level_factor = effect[:1], predictor.covariance.factor[0]
    for term, blocks in _blocks_by_term(predictor).items():
        if curve := curves.get(term):
            shift, factor = (x[bases[term]] * curve.movable for x in (curve.effect, curve.factor))
            level, level_factor = level + shift, level_factor + factor
            figures = curve.effect - shift, np.square(curve.factor - factor).sum(axis=1), np.nan
            tables.append(_rows(term[0], curve.points.tolist(), *figures))
            continue
        for block in blocks:
            values = effect[block.columns], variance[block.columns], coding.exposure[block.columns]
            tables.append(_rows(":".join(term), _levels(predictor, block), *values))
    if predictor.layout.formula.intercept:
        figures = level, np.square(level_factor).sum(keepdims=True), coding.exposure[0]
        tables.insert(0, _rows("Intercept", ["base rate"], *figures))
    return pd.concat(tables, ignore_index=True)


def rating_table(predictors: list["Predictor"], level: float) -> Any:
    """Return the table for the product of independent log-linear predictors."""
    if any(part.network for part in predictors):
        raise DataError("A network is no multiplicative tariff, so it has no relativities.")
    parts = [(predictor, _curves(predictor)) for predictor in predictors]
    bases = _bases(parts)
    table = pd.concat([_effects(*part, bases) for part in parts], ignore_index=True)
    if len(predictors) > 1:
        key = pd.factorize(pd.Series(list(zip(table["term"], table["level"], strict=True))))[0]
        sums = {name: np.bincount(key, table[name]) for name in ("effect", "variance")}
        table = table[~pd.Series(key).duplicated()].assign(**sums).reset_index(drop=True)
    effect, half = table["effect"], critical_value(level) * np.sqrt(table["variance"])
    half = half.where(np.isfinite(effect))  # no claims give no interval
    with np.errstate(over="ignore"):
        bounds = {"relativity": effect, "lower": effect - half, "upper": effect + half}
        columns = {name: np.exp(values) for name, values in bounds.items()}
    return table[["term", "level"]].assign(**columns, exposure=table["exposure"])
