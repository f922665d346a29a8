"""All that is unpaid, from the paid and the incurred triangle together."""

from dataclasses import replace
from typing import Any

import numpy as np

from tweedie.errors import DataError, first_few, warn
from tweedie.report.document import number
from tweedie.reserving.dependence import joined
from tweedie.reserving.dynamic_model import dynamic
from tweedie.reserving.forecast import Forecast, future_labels
from tweedie.reserving.result import Reserve, forecast_of
from tweedie.reserving.tails import with_tail
from tweedie.triangles.grid import Grid
from tweedie.triangles.matching import find_origins
from tweedie.triangles.triangle import Triangle, grid_of
from tweedie_core.arrays import Floats

# These were chosen on US companies with odd codes (bench/outcomes.py).
_ODDS = 1.2  # on the paid forecast, where both have the same error
_CONVICTION = 3  # the sum of the parameters of that weight's beta law
_WIDER, _WIDER_SPREAD = 1.4, 0.6  # the median and spread of a factor on the incurred errors
_CORRELATION = 0.5  # of the ranks of the two forecasts' errors
_LEFT_OUT = "any change in the cost of the claims that are still open at the last period"


def _check(paid: Grid, incurred: Grid) -> list[str]:
    rows = find_origins(paid.origins, incurred.origins, incurred.months)
    is_alike = np.array_equal(rows, np.arange(incurred.shape[0]))
    if not is_alike or not np.array_equal(paid.ages, incurred.ages):
        raise DataError(
            "The paid and incurred triangles must have the same origins and last diagonal. They "
            f"have origins {first_few(paid.origins)} and {first_few(incurred.origins)}, and shapes "
            f"{paid.shape} and {incurred.shape}."
        )
    last = np.arange(paid.shape[1]) == paid.ages[:, None] - 1
    cases = incurred.running - paid.running
    if (unknown := last & np.isnan(cases)).any():
        raise DataError(
            f"The case reserve is unknown in {paid.name(unknown)}. Fill in the amounts."
        )
    if paid.basis == "incurred" or np.nansum(cases) < -1e-3 * np.nansum(np.abs(paid.running)):
        raise DataError(
            "The first triangle is incurred, or is above the second. Give the paid amounts first, "
            "and then the paid amounts plus the case reserves."
        )
    if np.nansum(cases[:, -1]) > 50 * np.nansum(np.abs(paid.running[:, -1])) > 0:
        text = "At the last period over 50 times as much is incurred as paid."
        return [warn(f"{text} Check that both triangles are in one unit.")]
    if (negative := last & (cases < -1e-9 * np.abs(paid.running))).any():
        return [warn(f"Less is incurred than paid in {paid.name(negative)}.")]
    return []


class _Emergence:
    """Each step of the incurred amounts has a mean and a variance in proportion to the origin's
    size. So it may be of either sign, and may follow an amount of 0."""

    def __init__(self, grid: Grid, sizes: Floats) -> None:
        known, future = grid.fitted_cells[:, 1:], ~grid.past[:, 1:]
        steps, volume = np.where(known, grid.increments[:, 1:], 0), sizes @ known
        volume = np.where(volume > 0, volume, np.inf)
        self.rates, count = steps.sum(axis=0) / volume, known.sum(axis=0)
        squares = (steps - np.outer(sizes, self.rates)) ** 2 * known
        # A claim that was reserved and then closed at nil leaves large steps in a tiny origin. Over
        # that size they would multiply every other origin's error.
        scales = np.maximum(sizes, np.abs(steps).max(axis=1, initial=0))
        variance = (1 / np.where(sizes > 0, scales, np.inf)) @ squares / np.maximum(count - 1, 1)
        for j in np.flatnonzero(count < 2):
            variance[j] = variance[:j][-2:].min() if j else self.rates[j] ** 2 * sizes.mean()
        ahead = sizes[:, None] * future
        self.means, self.process = ahead @ self.rates, ahead @ variance
        self._root = ahead * np.sqrt(variance / volume)
        self.error = float(np.sqrt(self.process.sum() + np.square(self._root.sum(axis=0)).sum()))

    def draws(self, size: int, rng: np.random.Generator) -> Floats:
        errors = rng.standard_normal((size, self._root.shape[1])) @ self._root.T
        errors += np.sqrt(self.process) * rng.standard_normal(errors.shape)
        return np.asarray(self.means + _WIDER * rng.lognormal(0, _WIDER_SPREAD, (size, 1)) * errors)


def _still_open(paid: Grid, incurred: Grid, cases: Floats) -> Floats:
    """Return what is left of each case reserve at the last period, if it runs off as others did."""
    history = incurred.running - paid.running
    known = ~np.isnan(np.diff(history)) & ~(paid.excluded | incurred.excluded)[:, 1:]
    before, after = (np.where(known, x, 0).sum(axis=0) for x in (history[:, :-1], history[:, 1:]))
    kept = np.clip(np.divide(after, before, np.zeros(before.size), where=before > 0), 0, 1)
    return np.asarray(cases * np.where(paid.past[:, 1:], 1, kept).prod(axis=1))


def _paired(first: Floats, second: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
    orders = np.column_stack([x.sum(axis=1).argsort() for x in (first, second)])
    rows = joined(orders, np.array([[1, _CORRELATION], [_CORRELATION, 1]]), rng).astype(np.intp)
    return first[rows[:, 0]], second[rows[:, 1]]


def _with_open_claims(forecast: Forecast, amounts: Floats) -> Forecast:
    """They are paid over five years from the last period, half as much in each as in the last."""
    grid, flows = forecast.grid, forecast.flows.nominal
    shares = 0.5 ** (np.arange(5 * grid.periods_in_a_year) / grid.periods_in_a_year)
    periods = (~grid.past).sum(axis=1)[:, None] + np.arange(shares.size)
    width = max(flows.shape[1], (periods.max() + 1) * amounts.any())
    flows = np.pad(flows, ((0, 0), (0, width - flows.shape[1])))
    if amounts.any():
        flows[np.arange(len(flows))[:, None], periods] += np.outer(amounts, shares / shares.sum())
    return replace(forecast, calendar=future_labels(grid, width)).with_flows(flows)


def paid_incurred(
    paid: Triangle,
    incurred: Triangle,
    *,
    size: int = 10_000,
    rng: np.random.Generator | int | None = 0,
    tail: Any = None,
    threads: int | None = None,
) -> Reserve:
    """Return one distribution of all that is unpaid, split into `case` reserves and `ibnr`.

    It weighs the dynamic model's forecast of the payments against a forecast of the incurred
    amounts, which may fall. The weight is itself uncertain, so a disagreement widens the range.

    Parameters
    ----------
    paid, incurred : Triangle
        Of one book at one date. An exposure on either is used.
    tail : float, str or mapping, optional
        As in `mack`, for the incurred amounts. Case reserves that are open at the last period are
        in the reserve without one.

    The other arguments are those of `bootstrap`.
    """
    grid, other = grid_of(paid), replace(grid_of(incurred), basis="incurred")
    notes, generator = _check(grid, other), np.random.default_rng(rng)
    priced = paid if grid.exposure is not None else Triangle(replace(grid, exposure=other.exposure))
    own = forecast_of(dynamic(priced, size=size, rng=generator, threads=threads))
    assert own.draws is not None
    cases = other.latest.to_numpy() - own.latest
    # An excluded amount is not developed. What is unpaid of it is known to one forecast alone, and
    # so is added to both.
    apart = [np.nansum(x.increments * x.excluded, axis=1) for x in (grid, other)]
    large = np.clip(apart[1] - apart[0], 0, np.maximum(cases, 0))
    still_open, by_paid = _still_open(grid, other, cases - large), np.nansum(own.future, axis=1)
    still_open = np.where(grid.past[:, -1], cases, still_open)
    large = large * ~grid.past[:, -1]
    sizes = np.maximum(own.latest + (by_paid + cases - sum(apart)) / 2, 0)
    by_paid = by_paid + large
    emergence = _Emergence(other, sizes + 0.01 * sizes.mean() * (np.abs(by_paid) + sizes > 0))

    # Each forecast is of the payments up to the last period.
    odds = _ODDS * np.sqrt(emergence.error), np.sqrt(own.total["rmsep"])
    weight = float(np.clip(odds[0] / sum(odds), 0.02, 0.98)) if sum(odds) else 0.5
    weights = generator.beta(_CONVICTION * weight, _CONVICTION * (1 - weight), (len(own.draws), 1))
    # An origin cannot release more than its case reserve, unless the payments show recoveries.
    by_incurred = np.maximum(cases - still_open + emergence.means, np.minimum(by_paid, 0))
    first, second = _paired(own.draws, emergence.draws(len(own.draws), generator), generator)
    draws = weights * (first + large) + (1 - weights) * (cases - still_open + second)
    reserves = weight * by_paid + (1 - weight) * by_incurred
    draws += reserves - draws.mean(axis=0)
    covariance = np.atleast_2d(np.cov(draws, rowvar=False))
    process = weight**2 * own.process + (1 - weight) ** 2 * _WIDER**2 * emergence.process
    process = np.minimum(process, covariance.diagonal())
    timing = np.abs(own.future) + 1e-200
    timing /= np.maximum(np.nansum(timing, axis=1, keepdims=True), 1e-300)
    pattern = np.cumsum([np.nanmean(other.running[:, 0]) / (sizes.mean() or 1), *emergence.rates])
    factors = np.divide(
        pattern[1:], pattern[:-1], np.ones(pattern.size - 1), where=pattern[:-1] > 0
    )

    # The tail extends the incurred amounts, which hold the claims that are still open.
    as_incurred = replace(
        own,
        data=other,
        latest=own.latest + still_open,
        future=reserves[:, None] * timing,
        process=process,
        estimation=covariance - np.diag(process),
        draws=draws,
        rereserving=None,
        parameters={"factor": factors},
        notes=tuple(
            dict.fromkeys((*own.notes, *(f"Incurred: {x}" for x in other.all_notes), *notes))
        ),
        facts={
            "From paid": f"{number((by_paid + still_open).sum())}, at a weight of {weight:.0%}",
            "From incurred": number((by_incurred + still_open).sum()),
            "Open at the last period": f"{number(still_open.sum())}, which counts as tail",
        },
    )
    found = with_tail(as_incurred, tail, generator)
    assert found.draws is not None
    found = replace(
        found,
        method="Paid and incurred",
        p=None,
        data=own.data,
        latest=own.latest,
        draws=found.draws + still_open,
        case=cases,
        parameters=own.parameters,
        before_tail=as_incurred.errors,
        tail=found.tail and found.tail | {"reserve": float(found.total["tail"])},
        left_out=_LEFT_OUT,
    )
    return Reserve(_with_open_claims(found, still_open), priced)
