"""The search for p on a profile likelihood (Jørgensen and de Souza 1994, section 3.2)."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from tweedie.errors import ConvergenceWarning, DataError, EdgeWarning, check_level, warn
from tweedie_core.arrays import Floats

LOWEST, HIGHEST_COMPOUND, HIGHEST = 1.001, 1.999, 10.0
# Below this power the marginal density has many modes, and so can the likelihood.
MULTIMODAL = 1.13


def critical_value(level: float) -> float:
    """Return the half-width of a two-sided interval, in standard errors."""
    return NormalDist().inv_cdf((1 + check_level(level)) / 2)


class Slope(NamedTuple):
    """The profile's derivatives in p, and how far the other parameters were from their best.

    `height` is given where the profile may have several maxima, so that no step goes downhill.
    """

    score: float
    curvature: float
    blur: float
    height: float = np.nan


def to_line(p: float, compound: bool) -> float:
    """Map p to the line, where the profile is nearly a parabola.

    For a compound Poisson law that is the paper's xi = -log(shape). Where p may pass 2, it is
    log(p - 1).
    """
    return float(np.log((p - 1) / (2 - p) if compound else p - 1))


def from_line(x: float, compound: bool) -> float:
    x = min(max(x, -700), 700)
    return float(1 + (1 / (1 + np.exp(-x)) if compound else np.exp(x)))


def _stretch(p: float, compound: bool) -> float:
    """Return dp / dx."""
    return (p - 1) * (2 - p) if compound else p - 1


@dataclass(frozen=True)
class Power:
    """A power and how it was found. `stderr` is None if it was given, or has no maximum.

    Where the profile is far from quadratic, `roots` has a row of powers and one of the signed
    roots of twice the fall in log-likelihood. `doubt` tells of another maximum.
    """

    p: float
    estimated: bool = False
    stderr: float | None = None
    compound: bool = True
    roots: Floats | None = field(default=None, compare=False, repr=False)
    doubt: str = ""

    @property
    def converged(self) -> bool:
        return not self.estimated or self.stderr is not None

    def error(self) -> float:
        if self.stderr is None:
            reason = "has no interior maximum" if self.estimated else "was fixed, not estimated"
            raise DataError(f"p {reason}, so it has no standard error or interval.")
        return self.stderr

    def line_error(self) -> float:
        return self.error() / _stretch(self.p, self.compound)

    def interval(self, level: float) -> tuple[float, float]:
        """Return the profile's interval, or else Wald's on the line, mapped back."""
        half = critical_value(level) * self.line_error()
        if self.roots is not None:
            return self._end(-critical_value(level)), self._end(critical_value(level))
        centre = to_line(self.p, self.compound)
        return from_line(centre - half, self.compound), from_line(centre + half, self.compound)

    def _end(self, root: float) -> float:
        """Return the outermost power with this root, or else the end of p's range."""
        from scipy.interpolate import CubicSpline

        assert self.roots is not None
        powers, roots = self.roots
        line, outer = np.array([to_line(p, self.compound) for p in powers]), -int(root > 0)
        if abs(roots[outer]) >= abs(root):
            # An edge that repeats its neighbour's root is no point of the curve.
            own = slice(int(roots[0] == roots[1]), roots.size - int(roots[-1] == roots[-2]))
            spline = CubicSpline(line[own], roots[own])
            return from_line(spline.solve(root, extrapolate=False)[outer], self.compound)
        if powers[outer] in {LOWEST, HIGHEST_COMPOUND, HIGHEST}:
            return 1.0 if root < 0 else 2.0 if self.compound else HIGHEST
        centre = to_line(self.p, self.compound)
        return from_line(centre + (line[outer] - centre) * root / roots[outer], self.compound)

    def widened(self, meat: float) -> "Power":
        """Return the power with the sandwich's error, if that is larger. `meat` is the sum of the
        squared scores."""
        if self.stderr is None or not (factor := self.stderr * np.sqrt(meat)) > 1:
            return self
        roots = None if self.roots is None else self.roots / [[1], [factor]]
        return replace(self, stderr=float(self.stderr * factor), roots=roots)

    def notes(self) -> list[str]:
        if self.converged:
            return [self.doubt] * bool(self.doubt)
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


def ascend(
    profile: Callable[[float, float], Slope], p: float, compound: bool, tolerance: float
) -> Power:
    """Find the maximum uphill from `p`. It has converged only where the exact score is small."""
    top = HIGHEST_COMPOUND if compound else HIGHEST
    low, high, move, best = -np.inf, np.inf, 1.0, (np.nan, -np.inf)
    closeness = min(tolerance, 1e-7) if tolerance <= 1e-6 else tolerance
    for _ in range(100):
        # Far from the maximum, the other parameters need not be exact.
        slope = profile(p, 0.1 * abs(move))
        x, stretch = to_line(p, compound), _stretch(p, compound)
        score = slope.score * stretch
        curvature = slope.curvature * stretch**2 + score * (3 - 2 * p if compound else 1)
        if not np.isfinite(score + curvature):
            break
        most = 0.5 if p < MULTIMODAL and np.isfinite(slope.height) else 1
        step = (
            min(max(-score / curvature, -most), most) if curvature < 0 else np.copysign(most, score)
        )
        exact = slope.blur <= tolerance
        if slope.height < best[1] - 1e-7 * (1 + abs(best[1])) and abs(x - best[0]) > 1e-6:
            step = (best[0] - x) / 2
        else:
            best = (x, slope.height) if np.isfinite(slope.height) else best
            at_floor = abs(step) < 1e-6 and (abs(step) > abs(move) / 2 or high - low < 1e-10)
            if exact and curvature < 0 and (abs(step) < closeness or at_floor):
                return Power(p, True, float(stretch / np.sqrt(-curvature)), compound)
            if exact and p == (top if step > 0 else LOWEST):
                break
        if exact or abs(step) > 30 * slope.blur**2 + 1e-5:
            low, high = (x, high) if step > 0 else (low, x)
        if high - low < 1e-3 * abs(step):  # a rough slope, or another branch's, set the far end
            low, high = (low, np.inf) if step > 0 else (-np.inf, high)
        target = x + step if low <= x + step <= high else (x + (high if step > 0 else low)) / 2
        p = min(max(from_line(target, compound), LOWEST), top)
        move = to_line(p, compound) - x
    else:
        profile(p, 0)
    return Power(p, True, None, compound)


def maximise(profile: Callable[[float, float], Slope], compound: bool, tolerance: float) -> Power:
    """Find the interior maximum. The last call of `profile` is at the power returned.

    `profile(p, looseness)` fits the other parameters to within `looseness`, or as finely as it
    can if that is tiny. The likelihood may rise without bound toward p = 1, so a search that
    slides there is tried again from the side of p = 2.
    """
    found = ascend(profile, 1.5, compound, tolerance)
    if found.p != LOWEST:
        return found
    doubt = "The likelihood has another maximum, at the edge p = 1, and it may be the higher."
    return replace(ascend(profile, 1.9, compound, tolerance), doubt=doubt)
