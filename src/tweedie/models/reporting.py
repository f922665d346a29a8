"""A fit as the plain values that its summary and report are drawn from."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from tweedie.design.encoders import Encoder
from tweedie.design.sample import Sample
from tweedie.design.usage import Usage
from tweedie.errors import ConvergenceWarning, DataError, DataWarning, refitting
from tweedie.experience.evaluation import with_errors
from tweedie.experience.premiums import PremiumComparison, view_of
from tweedie.fitted import checks
from tweedie.fitted.record import Record
from tweedie.inference.cautions import likelihood_notes
from tweedie.models import hypotheses
from tweedie.models.territories import territories
from tweedie.report import views
from tweedie_core.arrays import Floats

Figure = TypeVar("Figure")
_MOST_ROWS, _MOST_TERMS = 200_000, 30
_BARS = 30


def _if_any(figure: Callable[[], Figure]) -> Figure | None:
    try:
        return figure()
    except DataError:
        return None


def _curve(usage: Usage, encoder: Encoder, levels: Floats) -> views.Curve:
    expression, own = encoder.variable.expression, usage.own_units(encoder)
    spread, values = own[0] if own else usage.of_curve(encoder), levels
    if own:
        order = np.argsort(own[1])
        values = np.interp(levels, own[1][order], spread.values[order])
    low, high = values.min(), values.max()
    is_logarithmic = bool((own or encoder.origin is not None) and 0 < 20 * low < high)
    if is_logarithmic:
        edges = np.geomspace(low, high, _BARS + 1)
        edges = np.unique(np.ceil(edges)) if not (spread.values % 1).any() else edges
    elif spread.is_whole:
        step = np.ceil((high + 1 - low) / (2.5 * _BARS))
        edges = np.arange(low, high + 1 + step, step) - 0.5
    else:
        edges = np.linspace(low, high, _BARS + 1)
    return views.Curve(
        name=expression.transformed if own else expression.text,
        levels=levels,
        values=values,
        is_logarithmic=is_logarithmic,
        edges=edges,
        exposure=spread.within(edges[:-1]),
    )


def curves(fit: Record) -> dict[str, list[views.Curve]]:
    return {
        part.layout.formula.label(term): [
            _curve(part.usage, part.layout.encoders[name], levels)
            for name, levels in points.items()
        ]
        for part in (fit.rating_parts if not fit.networks else [])
        for term in part.layout.formula.terms
        if (points := part.usage.points(part.layout, term))
    }


_REASONS = {
    "curve": "The rate changes along {}.",
    "levels": "The levels of {} differ.",
    "place": "The rate changes over the map of {}.",
    "missing": "Rows that lack {} get a rate of their own.",
    "values": "Single values of {} have effects of their own.",
    "bands": "The rate has steps in {} that a curve misses.",
    "pair": "The effect of {} depends on {}.",
}


def steps(fit: Record) -> Any:
    names = ["part", "term", "kind", "columns", "cells", "evidence", "needed"]
    table = pd.DataFrame(fit.steps or [], columns=names)
    reasons = [_REASONS[step["kind"]].format(*step["columns"]) for step in fit.steps or []]
    return table.assign(columns=table["columns"].map(tuple), reason=reasons)


def omissions(fit: Record) -> list[str]:
    """Return a sentence for each multiplier of the rate that is not among the relativities."""
    found = []
    if fit.inputs.held:
        found.append(
            "Each rate is also multiplied by the held tariff's. tariff() gives them as one."
        )
    elif (offset := fit.inputs.roles.get("offset")) is not None:
        found.append(f"Each rate is also multiplied by exp({offset or 'its offset'}).")
    if fit.count_effect is not None:
        found.append("Each rate is also multiplied by a correction for its expected claims.")
    return found


def overview(fit: Record, all_coefficients: bool = False) -> views.Pricing:
    """A tariff is read as relativities. Coefficients are shown where those do not tell all."""
    is_tariff = fit.link_power == 0 and fit.inputs.matrix is None and not fit.networks
    totals, has_tests = fit.totals, fit.has_tests and not fit.networks
    ratio = fit.variance_ratio() if has_tests and fit.maximises_likelihood else None
    table: Any = fit.relativities() if is_tariff else None
    return views.Pricing(
        title=fit.title,
        formulas={name: part.layout.formula.text for name, part in fit.parts.items()},
        roles=fit.inputs.roles,
        networks={name: str(network) for name, network in fit.networks.items()},
        rows=totals.rows,
        claim_rows=totals.claim_rows,
        claims=totals.claims,
        exposure=totals.exposure,
        amount=totals.amount,
        link_power=fit.link_power,
        power=fit.power,
        likelihood=fit.likelihood,
        facts=fit.facts() | ({"Balance factor": f"{fit.balance:.6f}"} if fit.balance != 1 else {}),
        deviance=fit.deviance,
        degrees=fit.degrees,
        loglik=_if_any(lambda: fit.loglik),
        aic=_if_any(lambda: fit.aic),
        converged=fit.converged,
        has_tests=has_tests,
        notes=(*fit.notes, *likelihood_notes(ratio, totals.claim_rows)),
        relativities=table,
        omissions=omissions(fit),
        curves=curves(fit) if is_tariff else {},
        territories=territories(fit, table),
        smooths=hypotheses.smooths(fit),
        steps=steps(fit),
        coefficients={
            name: part.table()[~part.is_tuned()]
            for name, part in fit.parts.items()
            if all_coefficients or not (part.network or (is_tariff and name == "mean"))
        },
    )


def term_tests(fit: Record, drop1: Callable[[], Any]) -> Any:
    """Return the robust test of each term, if the refits are few and quick."""
    terms = sum(len(part.layout.formula.terms) for part in fit.parts.values())
    if not (fit.holds_rows and fit.nobs <= _MOST_ROWS and terms <= _MOST_TERMS):
        return None
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        table: Any = _if_any(drop1)
    return table[["df", "robust_p_value"]] if len(getattr(table, "robust_p_value", ())) else None


def _by_variable(fit: Record) -> list[str]:
    """Return the columns that the rate depends on, or the expressions of those that are dates."""
    expressions = [variable.expression for variable in fit.reader.variables]
    found = (x for e in expressions for x in ([e.source] if e.is_time else e.columns))
    return [] if fit.inputs.matrix is not None else list(dict.fromkeys(found))[:_MOST_TERMS]


def _each(table: Callable[[str], Any], names: list[str]) -> dict[str, Any]:
    found = {name: _if_any(partial(table, name)) for name in names}
    return {name: x for name, x in found.items() if x is not None and len(x) > 1}


def _drivers(fit: Record, sample: Sample, unseen: str) -> Any:
    """Return how much each term moves the rate, on some of the rows."""
    if fit.link_power or fit.networks or fit.inputs.matrix is not None:
        return None
    sample = sample.take(np.arange(0, sample.total.size, 1 + sample.total.size // 50_000))
    effects: dict[str, Any] = {}
    for part in fit.rating_parts:
        design, layout = part.design(sample, unseen), part.layout
        for term in layout.formula.terms:
            own = np.zeros(layout.columns)
            own[layout.span(term)] = part.coefficients[layout.span(term)]
            # An interaction's effect has no meaning apart from its margins'.
            home = max((t for t in layout.formula.terms if set(term) <= set(t)), key=len)
            name = layout.formula.label(home)
            effects[name] = effects.get(name, 0) + design.predictor(own, None, sample.threads)
    rows = {}
    for name, effect in effects.items():
        order, centred = np.argsort(effect), effect - np.average(effect, weights=sample.weight)
        shares = sample.weight[order].cumsum() / sample.weight.sum()
        low, high = np.exp(centred[order[shares.searchsorted([0.05, 0.95])]])
        rows[name] = np.average(centred**2, weights=sample.weight) ** 0.5, low, high
    table = pd.DataFrame(list(rows.values()), list(rows), ["spread", "low", "high"])
    return table.sort_values("spread", ascending=False) if rows else None


def _premiums(comparison: PremiumComparison, names: list[str]) -> views.Premiums:
    by_variable = _each(comparison.dislocation, names)
    return replace(view_of(comparison), lorenz=_if_any(comparison.lorenz), by_variable=by_variable)


def against_outcomes(
    fit: Record, profile: Callable[[], Any], data: Any, current: Any, unseen: str
) -> views.Checks | None:
    """Return the checks on `data` or the fit's own rows, each figure computed once."""
    if data is None and not fit.holds_rows and current is None:
        return None
    with warnings.catch_warnings(record=True, action="always", category=DataWarning) as caught:
        sample = checks.observed_rows(fit, data, unseen)
    with refitting():
        evaluation, names = checks.evaluation_of(fit, data, sample, unseen), _by_variable(fit)
        rates = fit.rates(sample, unseen)
        if not isinstance(current, PremiumComparison | None):
            current = evaluation.against(current, unseen=unseen)
        return views.Checks(
            held_out=data is not None,
            rows=evaluation.rows,
            actual=evaluation.actual,
            expected=evaluation.expected,
            lift=evaluation.lift(),
            lorenz=_if_any(lambda: (evaluation.lorenz(), evaluation.gini)),
            rates=rates,
            residuals=_if_any(lambda: fit.residuals("quantile", sample, unseen, 0, rates)),
            profile=_if_any(profile) if fit.power.estimated else None,
            by_variable=_each(with_errors(evaluation), names),
            drivers=_drivers(fit, sample, unseen),
            premiums=None if current is None else _premiums(current, names),
            notes=[str(each.message) for each in caught],
        )
