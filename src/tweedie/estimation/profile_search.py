"""The GLM's maximum-likelihood p: a profile search, which then looks for higher maxima."""

from collections.abc import Iterator
from contextlib import suppress
from copy import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tweedie.design.portfolio import Portfolio
from tweedie.errors import DataError
from tweedie.estimation import dispersion, modes, power
from tweedie.estimation.mean import MeanFit
from tweedie.estimation.power import HIGHEST, HIGHEST_COMPOUND, LOWEST, Power
from tweedie.estimation.profile import Profile
from tweedie.solvers.penalty import Penalty
from tweedie_core.arrays import Floats

# A start this far below the best maximum is not followed.
_HOPELESS = 3.0
# Among the many maxima near p = 1, chance alone may give one that gains this much on a fit whose
# own power is well above 1.
_BY_CHANCE, _NEAR_POISSON = 9.0, 1.05
# With a smaller standard error on the line, the profile is quadratic across the interval.
_NARROW = 0.1
_FARTHEST_ROOT = 2.9


class _Maximum(NamedTuple):
    power: Power
    profile: Profile  # which stands there, unless the search failed
    height: float
    failed: bool = False


class _Start(NamedTuple):
    p: float
    profile: Profile
    height: float


def _modes(profile: Profile) -> list[tuple[float, float]]:
    """Return p and log phi at the hopeful maxima near p = 1, one for each size of claim."""
    at, found = profile.objective.at(profile.optimum.coefficients), profile.dispersion
    some = modes.ModeScan.of(profile.portfolio, at, profile.optimum.sums.moments)
    least, sizes = some.height(found.phi) - _HOPELESS, dict[float, tuple[float, float]]()
    maxima = [(h, p, x) for p in modes.POWERS.tolist() for h, x in some.maxima(p, found.log_phi)]
    for height, p, log_phi in sorted(maxima, reverse=True):
        size = log_phi + np.log(2 - p) + (p - 1) * some.log_mean
        if height > least and all(abs(size - other) > 0.005 for other in sizes):
            sizes[size] = p, log_phi
    return list(sizes.values())[:5]


def _starts_at_modes(maximum: _Maximum) -> Iterator[_Start]:
    profile, least = maximum.profile, maximum.height - _HOPELESS
    for p, log_phi in _modes(profile):
        at = replace(profile.objective.at(profile.optimum.coefficients), p=p)
        moments = modes.moments_at(profile.optimum.sums.moments, p - maximum.power.p)
        with suppress(DataError):
            evaluate = dispersion.likelihood(profile.portfolio, at, moments, False)
            found = dispersion.maximise(evaluate, log_phi, 1e-4)
            if found.loglik > least:
                least = max(least, found.loglik - _HOPELESS / 2)
                yield _Start(p, profile.moved(p, found.log_phi), found.loglik)


def _other_starts(maximum: _Maximum) -> Iterator[_Start]:
    profile, p = maximum.profile, maximum.power.p
    if not profile.joint:
        yield from _starts_at_modes(maximum)
    # Above p = 2 the means may have another minimum, which the profile has not followed.
    higher = [2.5, 3, 4, 6] if profile.portfolio.survey.rows <= 300 else []
    for other in [] if maximum.power.compound else [p] * (p > 2) + higher:
        with suppress(DataError):
            objective = replace(profile.objective, p=other)
            optimum, several = objective.lowest()
            if not several and profile.portfolio.survey.rows > 30:
                continue
            phi, loglik = dispersion.estimate(profile.portfolio, objective.finish(optimum), False)
            if loglik > maximum.height + 1e-6:
                yield _Start(other, profile.moved(other, np.log(phi), optimum), loglik)


def _maximised(start: _Start, compound: bool) -> _Maximum:
    p, profile, height = start
    with suppress(DataError):
        found = power.ascend(profile, p, compound, profile.tolerance)
        if profile.dispersion.loglik > height - 1:
            return _Maximum(found, profile, profile.dispersion.loglik)
    return _Maximum(Power(p, True, None, compound), profile, height, failed=True)


def _chosen(first: _Maximum, others: list[_Maximum]) -> _Maximum:
    """Keep the first maximum unless another is clearly higher, and tell of any that is higher."""

    def is_clear(maximum: _Maximum) -> bool:
        margin = _BY_CHANCE if maximum.power.p < _NEAR_POISSON < first.power.p else 1e-6
        return not first.power.converged or (
            maximum.power.converged and maximum.height > first.height + margin
        )

    best = max(
        [first, *(maximum for maximum in others if is_clear(maximum) and not maximum.failed)],
        key=lambda maximum: maximum.height,
    )
    top, doubt = max([best, *others], key=lambda maximum: maximum.height), ""
    if top.height > best.height + 1e-6 and abs(top.power.p - best.power.p) > 1e-5:
        place = "the edge p = 1" if top.power.p == LOWEST else f"p = {top.power.p:.4f}"
        doubt = (
            f"The likelihood has several maxima. At {place} it is higher than at the estimate, by "
            f"{top.height - best.height:.3g}. Few claims, or rounded ones, do this."
        )
    elif best.power.p < _NEAR_POISSON and not best.profile.joint:
        doubt = "So near p = 1 the likelihood has many maxima. This is the highest that was found."
    return best._replace(power=replace(best.power, doubt=doubt))


def _traced(maximum: _Maximum) -> tuple[list[tuple[float, float]], list[_Start]]:
    """Return powers on both sides with their signed roots, and starts that prove to be higher."""
    found, compound = maximum.power, maximum.power.compound
    points, higher = [(found.p, 0.0)], []
    for side, edge in ((-1, LOWEST), (1, HIGHEST_COMPOUND if compound else HIGHEST)):
        profile, p, root = copy(maximum.profile), found.p, 0.0
        step = min(0.8 * found.line_error(), 0.5)
        with suppress(DataError):
            while root < _FARTHEST_ROOT and p != edge:
                p = side * min(
                    side * power.from_line(power.to_line(p, compound) + side * step, compound),
                    side * edge,
                )
                fall = maximum.height - profile.visit(p, 1e-3)
                if fall < -1e-6:
                    higher.append(_Start(p, profile, maximum.height - fall))
                if not 0 < fall < np.inf or not profile.optimum.converged:
                    break
                step *= min(max(0.8 / max(np.sqrt(2 * fall) - root, 1e-9), 0.5), 1.3)
                root = np.sqrt(2 * fall)
                points.append((p, side * root))
        if root < _FARTHEST_ROOT and points[-1][0] != edge:  # no power on this side is ruled out
            points.append((edge, side * root))
    return sorted(points), higher


def _with_shape(found: Power, points: list[tuple[float, float]]) -> Power:
    """Keep the profile's roots if Wald's 95% interval ends far from theirs."""
    if len(dict(points)) < max(len(points), 3):
        return found
    exact = replace(found, roots=np.array(points).T)
    wald = np.array(found.interval(0.95))
    return exact if np.abs(exact.interval(0.95) - wald).max() > 0.05 * np.ptp(wald) else found


def fit_power(
    portfolio: Portfolio,
    link_power: float,
    joint: bool,
    start: Floats | None = None,
    penalty: Penalty | None = None,
) -> tuple[Power, MeanFit, tuple[float, float]]:
    """Return the maximum-likelihood p, the mean model there, and phi with the log-likelihood."""
    profile = Profile(portfolio, link_power, joint, start, penalty)
    compound = joint or portfolio.survey.claim_rows < portfolio.survey.rows
    best = _Maximum(
        power.maximise(profile, compound, profile.tolerance), profile, profile.dispersion.loglik
    )
    with np.errstate(all="ignore"):
        starts, maxima = list(_other_starts(best)), list[_Maximum]()
        for _ in range(3):
            maxima += (_maximised(each, compound) for each in starts)
            before, best = best, _chosen(best, maxima)
            is_wide = best.power.converged and best.power.line_error() > _NARROW
            points, starts = (
                _traced(best) if is_wide and not profile.objective.penalty else ([], [])
            )
            if not starts or (best.power.doubt and best.profile is before.profile):
                break
    profile = best.profile
    fit = profile.objective.finish(profile.optimum)
    return _with_shape(best.power, points), fit, (profile.dispersion.phi, profile.dispersion.loglik)
