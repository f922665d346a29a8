"""Reserves from an expected ultimate: Bornhuetter and Ferguson (1972), Cape Cod and Benktander."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from tweedie.errors import DataError, check_number, first_few, refitting, warn
from tweedie.report.document import number
from tweedie.reserving.forecast import Forecast
from tweedie.reserving.link_ratios import mack
from tweedie.reserving.ratios import Ratios
from tweedie.reserving.result import Reserve, forecast_of
from tweedie.reserving.selection import blend
from tweedie.reserving.tails import Tail
from tweedie.triangles import matching
from tweedie.triangles.grid import Grid
from tweedie.triangles.triangle import Triangle, grid_of
from tweedie_core.arrays import Floats

_LEFT_OUT = (
    "changes in the pattern, calendar effects, and any flaw in the prior that the data do not show"
)
_FAR = 5  # a prior this many times from the data is likelier a slip


class _Pattern:
    """The chain ladder's shares of the ultimate."""

    def __init__(self, ratios: Ratios, sigmas: Any, tail: Any) -> None:
        self.ratios, self.ladder = ratios, ratios.ladder(sigmas)
        factors, grid = self.ladder.factors, ratios.grid
        if (wrong := ~(factors > 0) | np.isinf(factors)).any():
            raise DataError(
                "A factor is not positive, so there is no pattern: "
                f"{ratios.name_steps(ratios.usable & wrong)}."
            )
        self.tail = Tail.of(tail, grid, factors, self.ladder, ratios.latest)
        self.last = self.tail.factor if self.tail else 1.0
        self.shares = np.cumprod(np.append(1, factors)) / np.prod(factors) / self.last
        self.paid = self.shares[grid.ages - 1]
        # What each origin shows outside its excluded cells, and the share that those others have.
        excluded = grid.excluded & ~np.isnan(grid.increments)
        self.seen = ratios.latest - np.where(excluded, grid.increments, 0).sum(axis=1)
        self.seen_share = self.paid - excluded @ np.diff(self.shares, prepend=0)

    def reserve(self, method: str, prior: Floats, facts: dict[str, str]) -> Forecast:
        """The steps vary as in Mack's model, at the prior's amounts and without compounding. The
        prior errs as far as the origins' payments so far stand from it, each and together."""
        ratios, ladder, tail = self.ratios, self.ladder, self.tail
        left = tail.left if tail else np.ones(prior.size)
        used, unpaid = prior * self.paid, prior * (1 - self.paid) * left
        expected = prior * self.seen_share
        weights = expected / expected.sum()
        outcomes = np.divide(self.seen, expected, np.ones(used.size), where=expected > 0)
        level = weights @ outcomes
        scatter = weights @ (outcomes - level) ** 2 / max(1 - weights @ weights, 1e-9)
        common = (level - 1) ** 2 + scatter * (weights @ weights)
        process = prior * (ratios.future @ (ladder.variance * self.shares[:-1]))
        slopes = used[:, None] * ratios.future / ladder.factors
        estimation = (slopes * ladder.variance / ladder.volume) @ slopes.T
        estimation += common * np.outer(unpaid, unpaid) + scatter * np.diag(unpaid**2)
        means = np.outer(prior, np.diff(self.shares, prepend=0))
        result = ratios.reserve(
            method,
            means,
            ladder.errors,
            np.sqrt(ladder.variance),
            left_out=_LEFT_OUT,
            facts=facts,
            process=process,
            estimation=estimation,
            parameters={"factor": ladder.factors, "sigma": np.sqrt(ladder.variance)},
        )
        if not tail:
            return result
        process = tail.sigma**2 * prior * left / tail.factor
        estimation = (tail.stderr / tail.factor) ** 2 * np.outer(used * left, used * left)
        return tail.recorded(
            result,
            prior / tail.factor,
            process.sum() + estimation.sum(),
            process=result.process + process,
            estimation=result.estimation + estimation,
        )


def _exposure(grid: Grid, needs: str) -> Floats:
    if grid.exposure is None:
        raise DataError(
            f"{needs} needs each origin's premium or volume. Give the triangle exposure=."
        )
    grid.check_exposure(is_needed_for_all=True)
    return grid.exposure


def _other_units(pattern: _Pattern, values: Floats, is_ratio: bool) -> str:
    """Say which of the values look like loss ratios among ultimates, or the reverse."""
    grid, is_small = pattern.ratios.grid, values < 5
    if is_small[values > 0].all() or not is_small[values > 0].any():
        return ""
    if is_ratio:
        odd = ~is_small & (values > 20 * np.median(values[is_small & (values > 0)]))
    else:
        own = np.abs(pattern.ratios.latest) / pattern.paid
        odd = is_small & (values > 0) & (20 * values < np.where(own > 0, own, values.max() / 50))
    if not odd.any():
        return ""
    names = first_few([grid.origins[k] for k in np.flatnonzero(odd)])
    kinds = ("ultimates", "a loss ratio") if not is_ratio else ("loss ratios", "an ultimate")
    return f"The prior holds {kinds[0]}, but looks like {kinds[1]} for origin {names}."


def _prior(pattern: _Pattern, prior: Any, per_exposure: bool | None) -> tuple[Floats, bool]:
    """Return the ultimates, and whether they were given per unit of exposure."""
    grid, is_one = pattern.ratios.grid, np.ndim(prior) == 0 and not isinstance(prior, Mapping)
    rows = np.arange(grid.shape[0])
    if is_one:
        values = np.full(rows.size, check_number("prior", prior, "positive", 0, 1e100))
    else:
        values = matching.volumes(prior, grid, rows, "prior")
    if (wrong := ~((values >= 0) & (values < 1e100)) | ~values.any()).any():
        names = first_few([grid.origins[k] for k in rows[wrong]])
        raise DataError(f"The prior is missing, or not positive, for origin {names}.")
    if per_exposure is not None:
        if doubt := _other_units(pattern, values, per_exposure):
            pattern.ratios.notes.append(warn(doubt))
        return values * (_exposure(grid, "A loss ratio") if per_exposure else 1), per_exposure
    readings = {False: values}
    readings |= {} if grid.exposure is None else {True: values * np.nan_to_num(grid.exposure)}
    paid = pattern.seen.sum()
    fitting = [k for k, x in readings.items() if paid / _FAR < x @ pattern.seen_share < paid * _FAR]
    if not fitting or (len(fitting) > 1 and not np.allclose(readings[False], readings[True])):
        expected = " or ".join(number(float(x @ pattern.seen_share)) for x in readings.values())
        raise DataError(
            f"Cannot tell what the prior is: it expects {expected} to date, against an actual "
            f"{number(float(paid))}. Give ultimates with per_exposure=False, or loss ratios such "
            "as "
            "0.75 with per_exposure=True and a triangle that has an exposure."
        )
    if doubt := _other_units(pattern, values, fitting[0]):
        raise DataError(f"{doubt} Give all in one form, and say which with per_exposure=.")
    return values * (_exposure(grid, "A loss ratio") if fitting[0] else 1), fitting[0]


def bornhuetter_ferguson(
    triangle: Triangle,
    prior: Any,
    *,
    per_exposure: bool | None = None,
    sigmas: Any = None,
    tail: Any = None,
    recent: int | None = None,
    factors: Any = None,
) -> Reserve:
    """Return the share of a prior ultimate that the chain ladder's pattern leaves unpaid.

    Parameters
    ----------
    prior : float, array, Series or mapping
        Loss ratios on the triangle's exposure, or ultimates: one for all, or by origin.
    per_exposure : bool, optional
        Whether they are loss ratios. By default the payments so far tell, and a prior that is
        five times from those is refused.

    The other arguments are those of `mack`.
    """
    grid = grid_of(triangle)
    with np.errstate(over="ignore", invalid="ignore"):  # the result refuses what is not finite
        pattern = _Pattern(Ratios(grid, recent=recent, factors=factors), sigmas, tail)
        ultimates, is_ratio = _prior(pattern, prior, per_exposure)
        text = (
            f"{number(float(ultimates.sum()))} in all, given as "
            f"{'loss ratios' if is_ratio else 'ultimates'}"
        )
        forecast = pattern.reserve("Bornhuetter-Ferguson", ultimates, {"Prior": text})
    return Reserve(forecast, triangle)


def cape_cod(
    triangle: Triangle,
    *,
    sigmas: Any = None,
    tail: Any = None,
    recent: int | None = None,
    factors: Any = None,
) -> Reserve:
    """Return Bornhuetter-Ferguson reserves at the loss ratio that balances the payments so far.

    The exposure should be on one level of rates and prices. The arguments are those of `mack`.
    """
    grid = grid_of(triangle)
    with np.errstate(over="ignore", invalid="ignore"):  # the result refuses what is not finite
        pattern = _Pattern(Ratios(grid, recent=recent, factors=factors), sigmas, tail)
        exposure = _exposure(grid, "Cape Cod")
        if not (ratio := float(pattern.seen.sum() / (exposure @ pattern.seen_share))) > 0:
            raise DataError("Nothing has been paid on balance, so there is no loss ratio.")
        forecast = pattern.reserve("Cape Cod", ratio * exposure, {"Loss ratio": number(ratio, 5)})
    return Reserve(forecast, triangle)


def benktander(
    triangle: Triangle,
    prior: Any = None,
    *,
    per_exposure: bool | None = None,
    sigmas: Any = None,
    tail: Any = None,
    recent: int | None = None,
    factors: Any = None,
) -> Reserve:
    """Return the chain ladder's reserve in the share that is paid, and Bornhuetter-Ferguson's in
    the rest. That is Bornhuetter-Ferguson again, with its own ultimate as the prior.

    Without a `prior`, it is Cape Cod's. The arguments are those of `bornhuetter_ferguson`.
    """
    options = {"sigmas": sigmas, "tail": tail, "recent": recent, "factors": factors}
    first = forecast_of(
        cape_cod(triangle, **options)
        if prior is None
        else bornhuetter_ferguson(triangle, prior, per_exposure=per_exposure, **options)
    )
    with refitting():
        ladder = forecast_of(mack(triangle, **options))
        paid = _Pattern(Ratios(first.grid, recent=recent, factors=factors), sigmas, tail).paid
    weights = np.array([paid, 1 - paid])
    reserves = (weights * [x.figures(False)["reserve"] for x in (ladder, first)]).sum(axis=0)
    found = blend(first, [ladder, first], weights, reserves)
    return Reserve(replace(found, method="Benktander"), triangle)
