"""The rating table: one multiplier per level, whose product over the terms is a policy's rate."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tweedie.design.layout import Block, Layout
from tweedie.errors import DataError
from tweedie.estimation.power import critical_value
from tweedie.fitted.estimates import Estimates
from tweedie.solvers.penalty import Term
from tweedie_core.arrays import Floats


class _Effects(NamedTuple):
    """Effects on the log rate, with their rows of the covariance's factor and its diagonal."""

    values: Floats
    factor: Floats
    diagonal: Floats

    def plus(self, other: "_Effects", sign: int = 1) -> "_Effects":
        return _Effects(
            self.values + sign * other.values,
            self.factor + sign * other.factor,
            self.diagonal + other.diagonal,
        )

    def row(self, k: int) -> "_Effects":
        return _Effects(*(x[k : k + 1] for x in self))


def _is_surface(layout: Layout, term: Term, present: set[frozenset[str]]) -> bool:
    """Whether a term's curves have no terms of their own, though the rest of it has."""
    curves = {name for name in term if layout.encoders[name].basis}
    others = (other for other in layout.formula.terms if other != term)
    return (
        len(curves) > 1
        and frozenset(term) - curves in present
        and not any(curves & set(other) for other in others)
    )


def _references(predictor: Estimates) -> dict[str, float]:
    """Return the base value of each curve whose height there other terms can take up."""
    layout, found = predictor.layout, {}
    present = {
        *map(frozenset, layout.formula.terms),
        *[frozenset[str]()] * layout.formula.intercept,
    }
    for name, encoder in layout.encoders.items():
        terms = [term for term in layout.formula.terms if name in term]
        if encoder.basis and all(
            frozenset(term) - {name} in present or _is_surface(layout, term, present)
            for term in terms
        ):
            points = predictor.usage.points(layout, min(terms, key=len))[name]
            middle = encoder.filler  # against which the rows with no value are rated
            middle = predictor.usage.of_curve(encoder).median if middle is None else middle
            found[name] = float(points[np.abs(points - middle).argmin()])
    return found


def _share(predictor: Estimates, source: Term, term: Term, bases: dict[str, float]) -> _Effects:
    """Return what one term adds to the rows of another, or of itself: its cells, then the points
    of its curves. Curves that only the source has are held at their bases."""
    layout, covariance = predictor.layout, predictor.covariance
    block, span = layout.by_term[source][0], layout.span(source)
    points = predictor.usage.points(layout, term) if term in layout.by_term else {}
    if block.cells is not None:  # which no other term contains
        return _Effects(
            *(x[span] for x in (predictor.coefficients, covariance.factor, covariance.diagonal))
        )
    matrices, is_whole = (
        {},
        source == term
        and len(points) > 1
        and not any(points.keys() & set(other) for other in layout.by_term if other != term),
    )
    for name in source:
        if basis := layout.basis(name, block.whole):
            base = basis(np.array([bases[name]])) if name in bases else np.zeros(1)
            matrices[name] = basis(points[name]) - base * (not is_whole) if name in term else base
    names = [*matrices, *block.factors]
    wanted = [*(name for name in term if name in block.factors), *points]
    order = [*map(names.index, wanted), *(k for k, name in enumerate(names) if name not in wanted)]

    def tabulated(values: Floats, power: int) -> Floats:
        table = values[span].reshape(
            (*(x.shape[1] for x in matrices.values()), *block.shape, *values.shape[1:])
        )
        for axis, matrix in enumerate(matrices.values()):
            table = np.moveaxis(np.tensordot(matrix**power, table, (1, axis)), 0, axis)
        table = table.transpose(*order, *range(len(names), table.ndim))
        return table.reshape(np.prod(table.shape[: len(names)], dtype=int), *values.shape[1:])

    found = _Effects(
        tabulated(predictor.coefficients, 1),
        tabulated(covariance.factor, 1),
        tabulated(covariance.diagonal, 2),
    )
    if (
        is_whole and points.keys() <= bases.keys()
    ):  # a surface is 1 at one point, not along two lines
        point = _share(predictor, source, tuple(n for n in term if n not in points), bases)
        found = found.plus(
            _Effects(*(x.repeat(len(found.values) // len(x), axis=0) for x in point)), -1
        )
    return found


def _cells(predictor: Estimates, block: Block) -> list[Any]:
    layout = predictor.layout
    if block.term == block.factors and len(block.term) == 1:
        return layout.levels(block.term[0])
    if points := predictor.usage.points(layout, block.term):
        if len(block.term) == 1:
            return list(points[block.term[0]].tolist())
        axes = [list(map(str, layout.levels(name))) for name in block.factors]
        axes += [[f"{x:.12g}" for x in values] for values in points.values()]
    else:
        axes = layout.labels(block)
    return [":".join(filter(None, cell)) or "per unit" for cell in block.combined(axes)]


def _rows(term: str, levels: list[Any], found: _Effects, exposure: Any) -> Any:
    variance = found.diagonal + np.einsum("ij,ij->i", found.factor, found.factor)
    level = pd.Series(levels, dtype=object)
    return pd.DataFrame(
        {
            "term": term,
            "level": level,
            "effect": found.values,
            "variance": variance,
            "exposure": exposure,
        }
    )


def _effects(predictor: Estimates) -> Any:
    coding, layout, tables = predictor.coding, predictor.layout, []
    formula, bases, covariance = layout.formula, _references(predictor), predictor.covariance

    def taken_up(term: Term, found: _Effects) -> _Effects:
        for source in formula.terms if bases else ():
            if set(term) < set(source) and set(source) - set(term) <= bases.keys():
                found = found.plus(_share(predictor, source, term, bases))
        return found

    level = taken_up(
        (), _Effects(predictor.coefficients, covariance.factor, covariance.diagonal).row(0)
    )
    for term, (block, *_) in layout.by_term.items():
        found = taken_up(term, _share(predictor, term, term, bases))
        has_curve, label = any(layout.encoders[name].basis for name in term), formula.label(term)
        if len(term) == 1 and block.factors and formula.intercept and term[0] not in coding.shrunk:
            base = found.row(coding.bases[term[0]])
            level, found = level.plus(base), found.plus(base, -1)
        exposure = (
            predictor.usage.of_term(layout, term) if has_curve else coding.exposure[block.columns]
        )
        table = _rows(label, _cells(predictor, block), found, exposure)
        if not has_curve:
            table["effect"] = table["effect"].mask(coding.claimless[block.columns], -np.inf)
            table["variance"] = table["variance"].mask(coding.aliased[block.columns])
        shrunk = None if has_curve else predictor.terms.get(term)
        spread = (shrunk.credibility, shrunk.sd) if shrunk else (np.zeros(0), 0.0)
        tables.append(formula.prior(term).table(table, layout.encoders[term[0]].knots, *spread))
    if formula.intercept:
        tables.insert(0, _rows("Intercept", ["base rate"], level, coding.exposure[0]))
    return pd.concat(tables, ignore_index=True)


def rating_table(predictors: Sequence[Estimates], level: float) -> Any:
    """Return the table for the product of independent log-linear predictors. A level's
    credibility is the mean of theirs, weighted by the variances of their effects."""
    if any(part.network for part in predictors):
        raise DataError("A network is no multiplicative tariff, so it has no relativities.")
    table = pd.concat(list(map(_effects, predictors)), ignore_index=True)
    if len(predictors) > 1:
        key = pd.factorize(pd.Series(list(zip(table["term"], table["level"], strict=True))))[0]
        sums = {
            name: np.bincount(key, table[name])
            for name in ("effect", "variance", "credible", "prior")
            if name in table
        }
        table = table[~pd.Series(key).duplicated()].assign(**sums).reset_index(drop=True)
    effect, half = table["effect"], critical_value(level) * np.sqrt(table["variance"])
    half = half.where(np.isfinite(effect))  # no claims give no interval
    with np.errstate(over="ignore"):
        bounds = {"relativity": effect, "lower": effect - half, "upper": effect + half}
        columns = {name: np.exp(values) for name, values in bounds.items()}
    more = {"credibility": table["credible"] / table["prior"]} if "prior" in table else {}
    return table[["term", "level"]].assign(**columns, exposure=table["exposure"], **more)
