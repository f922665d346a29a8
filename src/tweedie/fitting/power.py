"""The search for p on a profile likelihood (Jørgensen and de Souza 1994, section 3.2)."""

from collections.abc import Callable
from dataclasses import dataclass
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from tweedie.errors import ConvergenceWarning, DataError, EdgeWarning, check_level, warn

LOWEST, HIGHEST_COMPOUND, HIGHEST = 1.001, 1.999, 10.0


def critical_value(level: float) -> float:
    """Return the half-width of a two-sided interval, in standard errors."""
    return NormalDist().inv_cdf((1 + check_level(level)) / 2)


class Slope(NamedTuple):
    """The profile's derivatives in p, and how far the other parameters were from their best."""

    score: float
    curvature: float
    blur: float


def _to_line(p: float, compound: bool) -> float:
    """Map p to the line, where the profile is nearly a parabola.

    For a compound Poisson law that is the paper's xi = -log(shape). Where p may pass 2, it is
    log(p - 1).
    """
    return float(np.log((p - 1) / (2 - p) if compound else p - 1))


def _from_line(x: float, compound: bool) -> float:
    x = min(max(x, -700), 700)
    return float(1 + (1 / (1 + np.exp(-x)) if compound else np.exp(x)))


def _stretch(p: float, compound: bool) -> float:
    """Return dp / dx."""
    return (p - 1) * (2 - p) if compound else p - 1


@dataclass(frozen=True)
class Power:
    """A power and how it was found. `stderr` is None if it was given, or has no maximum."""

    p: float
    estimated: bool = False
    stderr: float | None = None
    compound: bool = True

    @property
    def converged(self) -> bool:
        return not self.estimated or self.stderr is not None

    def error(self) -> float:
        if self.stderr is None:
            reason = "has no interior maximum" if self.estimated else "was fixed, not estimated"
            raise DataError(f"p {reason}, so it has no standard error or interval.")
        return self.stderr

    def interval(self, level: float) -> tuple[float, float]:
        """Return the Wald interval on the line, mapped back."""
        half = critical_value(level) * self.error()
        centre, half = _to_line(self.p, self.compound), half / _stretch(self.p, self.compound)
        return _from_line(centre - half, self.compound), _from_line(centre + half, self.compound)

    def notes(self) -> list[str]:
        if self.converged:
            return []
        if self.p not in {LOWEST, HIGHEST_COMPOUND, HIGHEST}:
            message = f"The search for p did not converge. It stopped at {self.p:.4f}."
            return [warn(message, ConvergenceWarning)]
        hint = " Claims of equal size, or counts, do this." if self.p == LOWEST else ""
        return [
            warn(
                f"The likelihood is highest at the edge of p's range, so p = {self.p:g} is that "
                f"edge and not an estimate.{hint} Fix the power with p=.",
                EdgeWarning,
            )
        ]


def _climb(
    profile: Callable[[float, float], Slope], p: float, compound: bool, tolerance: float
) -> Power:
    top = HIGHEST_COMPOUND if compound else HIGHEST
    low, high, move = -np.inf, np.inf, 1.0
    for _ in range(100):
        # Far from the maximum, the other parameters need not be exact.
        slope = profile(p, 0.1 * abs(move))
        x, stretch = _to_line(p, compound), _stretch(p, compound)
        score = slope.score * stretch
        curvature = slope.curvature * stretch**2 + score * (3 - 2 * p if compound else 1)
        if not np.isfinite(score + curvature):
            break
        step = min(max(-score / curvature, -1), 1) if curvature < 0 else np.copysign(1, score)
        exact = slope.blur <= tolerance
        at_floor = abs(move) / 2 < abs(step) < 1e-6 or high - low < 1e-10  # of rounding
        if exact and curvature < 0 and (abs(step) < min(tolerance, 1e-7) or at_floor):
            return Power(p, True, float(stretch / np.sqrt(-curvature)), compound)
        if exact and p == (top if step > 0 else LOWEST):
            break
        if exact or abs(step) > 30 * slope.blur**2 + 1e-5:
            low, high = (x, high) if step > 0 else (low, x)
        target = x + step if low <= x + step <= high else (x + (high if step > 0 else low)) / 2
        p = min(max(_from_line(target, compound), LOWEST), top)
        move = _to_line(p, compound) - x
    else:
        profile(p, 0)
    return Power(p, True, None, compound)


def maximise(profile: Callable[[float, float], Slope], compound: bool, tolerance: float) -> Power:
    """Find the interior maximum. The last call of `profile` is at the power returned.

    `profile(p, looseness)` fits the other parameters to within `looseness`, or as finely as it
    can if that is tiny. The likelihood may rise without bound toward p = 1, so a search that
    slides there is tried again from the side of p = 2.
    """
    found = _climb(profile, 1.5, compound, tolerance)
    return _climb(profile, 1.9, compound, tolerance) if found.p == LOWEST else found
