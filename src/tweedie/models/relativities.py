"""The rating table: one multiplier per level, whose product over the terms is a policy's rate."""

from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from tweedie.design.layout import Block
from tweedie.errors import DataError
from tweedie.fitting.power import critical_value
from tweedie_core.arrays import Floats

if TYPE_CHECKING:
    from tweedie.models.predictor import Predictor

_CURVE_POINTS = 21


def _rows(term: str, levels: list[Any], effect: Floats, variance: Floats, exposure: Any) -> Any:
    level = pd.Series(levels, dtype=object)
    return pd.DataFrame(
        {"term": term, "level": level, "effect": effect, "variance": variance, "exposure": exposure}
    )


def _curve(predictor: "Predictor", blocks: list[Block]) -> Any:
    """Return a spline's or polynomial's effect at even steps across its range."""
    encoder = predictor.layout.encoders[blocks[0].term[0]]
    points, columns = np.linspace(*encoder.span, _CURVE_POINTS), [block.first for block in blocks]
    basis = np.column_stack(encoder.columns(points))
    variance = np.square(basis @ predictor.covariance.factor[columns]).sum(axis=1)
    effect = basis @ predictor.coefficients[columns]
    return _rows(encoder.variable.name, points.tolist(), effect, variance, np.nan)


def _levels(predictor: "Predictor", block: Block) -> list[Any]:
    layout = predictor.layout
    if block.term == block.factors and len(block.term) == 1:
        return layout.levels(block.term[0])
    cells = product(*layout.labels(block))
    return [":".join(filter(None, cell)) or "per unit" for cell in cells]


def _effects(predictor: "Predictor") -> Any:
    coding, layout = predictor.coding, predictor.layout
    effect = np.where(coding.claimless, -np.inf, predictor.coefficients)
    variance = np.where(coding.aliased, np.nan, predictor.covariance.variances())
    tables = []
    if layout.formula.intercept:
        tables.append(
            _rows("Intercept", ["base rate"], effect[:1], variance[:1], coding.exposure[0])
        )
    by_term: dict[tuple[str, ...], list[Block]] = {}
    for block in layout.blocks:
        by_term.setdefault(block.term, []).append(block)
    for term, blocks in by_term.items():
        if len(term) == 1 and not blocks[0].factors and layout.encoders[term[0]].variable.transform:
            tables.append(_curve(predictor, blocks))
            continue
        for block in blocks:
            values = effect[block.columns], variance[block.columns], coding.exposure[block.columns]
            tables.append(_rows(":".join(term), _levels(predictor, block), *values))
    return pd.concat(tables, ignore_index=True)


def rating_table(predictors: list["Predictor"], level: float) -> Any:
    """Return the table for the product of independent log-linear predictors."""
    if any(part.network for part in predictors):
        raise DataError("A network is no multiplicative tariff, so it has no relativities.")
    table = pd.concat(map(_effects, predictors), ignore_index=True)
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
