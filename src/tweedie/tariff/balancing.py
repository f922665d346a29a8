"""The level at which a tariff's total premium meets the claims, or a target."""

from typing import Any

import numpy as np
from scipy.optimize import brentq

from tweedie.design.sample import Sample
from tweedie.errors import DataError, check_number, counted, refitting, warn
from tweedie.experience.premiums import current_premiums, follows_exposure
from tweedie.frames.columns import as_numbers
from tweedie.frames.table import Table
from tweedie.tariff.book import against, renewals
from tweedie.tariff.plan import Plan


def _level(plan: Plan, sample: Sample, target: float, unseen: str) -> float:
    """Return the factor on the rates before the cap. The capped total never falls as it grows."""
    rates, weight = plan.uncapped(sample, unseen), sample.weight
    if not (total := float(rates @ weight)) > 0:
        raise DataError("The tariff gives these rows no premium, so it cannot be balanced.")
    if plan.cap is None:
        return target / total
    current = as_numbers(sample.values[plan.cap.variable.name], plan.cap.current)
    with np.errstate(all="ignore"):
        if np.ptp(weight) and follows_exposure(current / rates, weight):
            warn(
                f"{plan.cap.current!r} grows with the exposure, as an earned premium does, but the "
                "cap takes it as a rate. Divide it by the exposure."
            )
    low, high = plan.cap.ends(sample)
    used = weight > 0
    least, most = low @ weight, np.where(rates > 0, high, low)[used] @ weight[used]
    if not least * (1 - 1e-12) <= target <= most * (1 + 1e-12):
        reach = f"at least {least:,.2f}" if target < least else f"at most {most:,.2f}"
        raise DataError(
            f"No level meets the target of {target:,.2f}: with each rate {plan.cap}, the total is "
            f"{reach}. Widen the cap, or change the target."
        )

    def gap(log_factor: float) -> float:
        return float(np.clip(np.exp(log_factor) * rates, low, high) @ weight / target - 1)

    start, step = np.log(target / total), 0.25
    if abs(first := gap(start)) <= 2e-12:
        return target / total
    while (last := gap(end := start - np.sign(first) * step)) * first > 0:
        if abs(last) <= 2e-12:  # the target is the most or the least
            return float(np.exp(end))
        step *= 2
    return float(np.exp(brentq(gap, start, end, xtol=1e-15)))


def _scaled(plan: Plan, sample: Sample, target: float, unseen: str) -> Plan:
    return plan.scaled(dict.fromkeys(plan.perils, _level(plan, sample, target, unseen)))


def _to_claims(
    plan: Plan, data: Any, unseen: str, options: dict[str, Any]
) -> tuple[Plan, Sample, float]:
    """Return the plan whose premiums before loadings and cap are the claims: each peril's own, if
    the perils name theirs."""
    if options.get("y") is None and not plan.roles.get("response"):
        raise DataError("This tariff does not name its column of amounts. Give y=, or a target.")
    sample = plan.reader.observed_rows(data, 0, **options)
    if not (claims := float(sample.total.sum())) > 0:
        raise DataError("These rows have no claims to balance to.")
    rates = plan.by_peril(sample, unseen)
    bare = {x: float(rates[x] @ sample.weight) / own.loading for x, own in plan.perils.items()}
    if not all(bare.values()):
        raise DataError("The tariff gives these rows no premium, so it cannot be balanced.")
    factors = dict.fromkeys(bare, claims / sum(bare.values()))
    for name, own in plan.perils.items() if plan.is_sum and options.get("y") is None else ():
        with refitting():
            rows = plan.reader.observed_rows(data, 0, **options | {"y": own.roles["response"]})
        premium = own.rates(rows, unseen) @ rows.weight / own.loading
        if not (amount := rows.total.sum()) > 0:
            raise DataError(f"These rows have no claims of {name} to balance to.")
        factors[name] = amount / premium
    return plan.scaled(factors), sample, claims


def balanced(
    plan: Plan, data: Any, target: Any, change: float, unseen: str, options: dict[str, Any]
) -> tuple[Plan, Sample, str]:
    """Return the plan at its new level, the rows, and the words for the record."""
    growth = 1 + check_number("change", change, "a fraction above -1, such as 0.03", -1, np.inf)
    has_volume = plan.roles.keys() & {"exposure", "weights"} or options.get("exposure") is not None
    if not has_volume and "exposure" in Table(data):
        warn("This tariff names no exposure, so each row counts 1. To weigh them, give exposure=.")
    more = f", {100 * change:+g}%" * (change != 0)
    if target is None:
        plan, sample, claims = _to_claims(plan, data, unseen, options)
        total = float(plan.uncapped(sample, unseen) @ sample.weight) * growth
        plan = _scaled(plan, sample, total, unseen) if plan.cap or change else plan
        loaded = ", with the loadings on top" * any(x.loading != 1 for x in plan.perils.values())
        return plan, sample, f"Balanced to claims of {claims:,.2f}{more}{loaded}"
    if unknown := options.keys() - {"exposure", "total"}:
        raise DataError(f"{min(unknown)}= is for balancing to the claims, not to a target.")
    sample = renewals(plan, data, options.get("exposure"))
    if isinstance(target, str | dict) or hasattr(target, "predict") or np.ndim(target):
        found = against(plan, sample, data, target, options.get("total"), unseen)
        rows, premiums = current_premiums(found)
        total, own = float(premiums.sum()), sample.take(rows)
        plan = _scaled(plan, own, total * growth, unseen)
        return plan, sample, f"Balanced to current premiums of {total:,.2f}{more}"
    total = check_number("target", target, "a positive total, a column or a tariff", 0, np.inf)
    if lost := sample.rows_given - sample.weight.size:
        raise DataError(
            f"The total is unknown, as {counted(lost, 'row')} cannot be rated. Correct them, or "
            "leave them out of the data and the target."
        )
    return _scaled(plan, sample, total * growth, unseen), sample, f"Balanced to {total:,.2f}{more}"
