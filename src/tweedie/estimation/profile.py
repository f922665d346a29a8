"""The GLM's profile likelihood in p.

The coefficients are orthogonal to (phi, p), so they barely move with p. Each value of p starts
from the last one's solution, moved along its tangent, and usually needs one pass over the rows.
"""

from copy import copy
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from tweedie.design.portfolio import Portfolio
from tweedie.estimation import dispersion, power
from tweedie.estimation.dispersion import PP, SP, SS, P, S
from tweedie.estimation.mean import MeanObjective, Optimum, settling_for, tolerance_for
from tweedie.solvers.penalty import Penalty
from tweedie_core.arrays import Floats


class _WarmStart(NamedTuple):
    """A point of the profile from which the next starts, and the tangent there."""

    p: float
    height: float
    optimum: Optimum
    log_phi: float
    tangent: Floats
    phi_slope: float


class Profile:
    """Called with a power, it fits all else there. A copy goes on from the same point."""

    objective: MeanObjective
    optimum: Optimum
    dispersion: dispersion.Dispersion

    def __init__(
        self,
        portfolio: Portfolio,
        link_power: float,
        joint: bool,
        start: Floats | None,
        penalty: Penalty | None = None,
    ) -> None:
        self.start, self.penalty, self.tuned_at = start, penalty, np.inf
        self.portfolio, self.link_power, self.joint = portfolio, link_power, joint
        self.tolerance, self.noise = tolerance_for(portfolio), 1.0
        self.warm: _WarmStart | None = None

    def _fit_others(
        self, start: Floats | None, log_phi: float | None, looseness: float, near: Any
    ) -> None:
        """Fit the coefficients and phi. An error in the means matters beside the rows' own noise,
        which is known only once phi is: where it proves small, fit again more finely."""
        while True:
            self.optimum = optimum = self.objective.minimise(start, looseness * self.noise, near)
            if self.objective.tuning and optimum.objective.penalty.is_estimated:
                self.penalty = optimum.objective.penalty
                self.tuned_at = np.inf if optimum.tuning else self.objective.p
                self.objective = replace(self.objective, given=self.penalty, tuning=optimum.tuning)
            given = self.portfolio, self.objective.at(optimum.coefficients), optimum.sums.moments
            if log_phi is None:
                log_phi = dispersion.first_guess(*given, self.joint)
            self.dispersion = dispersion.maximise(
                dispersion.likelihood(*given, self.joint), log_phi, max(looseness, self.tolerance)
            )
            weight = abs(optimum.sums.matrix.left[0, 0]) * self.objective.unit**2
            self.noise = min(1, np.sqrt(self.dispersion.phi * self.portfolio.survey.rows / weight))
            if optimum.size <= max(2 * looseness * self.noise, self.tolerance) or optimum.final:
                return
            start, log_phi, near = optimum.coefficients + optimum.step, None, None

    def __call__(self, p: float, looseness: float) -> power.Slope:
        start, log_phi, near = self.start if p <= 2 else None, None, None
        is_rough = p < 1.1 * power.MULTIMODAL and not (
            self.joint or self.portfolio.is_penalised or self.penalty
        )
        looseness *= not is_rough
        if (warm := self.warm) and abs(change := p - warm.p) < 0.5:
            before = warm.optimum
            start = before.coefficients + before.step + change * warm.tangent
            log_phi = warm.log_phi + change * warm.phi_slope
            # The weights hold exp((2 - p) eta), and eta strays a few units from its mean.
            moved = np.abs((start - before.coefficients) * self.portfolio.reach).max()
            near = before.sums, before.drift + float(moved) + 3 * abs(change)
        # The penalty's weights follow p, until it hardly moves.
        tuning = abs(p - self.tuned_at) > 3 * settling_for(self.portfolio)
        self.objective = MeanObjective(
            self.portfolio, p, self.link_power, with_tilt=True, given=self.penalty, tuning=tuning
        )
        self._fit_others(start, log_phi, looseness, near)
        optimum, found = self.optimum, self.dispersion

        # Eliminate log(phi) and the coefficients from the joint Newton equations.
        derivatives, phi = found.derivatives, np.exp(found.log_phi)
        phi_slope = -derivatives[SP] / derivatives[SS]
        cross = optimum.sums.tilt + phi_slope * optimum.sums.gradient
        tangent = optimum.hessian.solve(cross) * (not optimum.diverging)
        height = found.loglik if is_rough else np.nan
        if not (warm and height < warm.height):  # a fall may be onto another mode
            self.warm = _WarmStart(p, height, optimum, float(np.log(found.phi)), tangent, phi_slope)
        score = derivatives[P] + phi_slope * derivatives[S] + cross @ optimum.step / phi
        curvature = derivatives[PP] + phi_slope * derivatives[SP] + cross @ tangent / phi
        blur = (
            max(optimum.size / self.noise, abs(found.step)) if looseness > self.tolerance else 0.0
        )
        return power.Slope(float(score), float(curvature), blur, height)

    def moved(self, p: float, log_phi: float, optimum: Optimum | None = None) -> "Profile":
        """Return a copy that will start from here."""
        other, optimum = copy(self), optimum or self.optimum
        other.warm = _WarmStart(p, np.nan, optimum, log_phi, 0 * optimum.step, 0.0)
        return other

    def visit(self, p: float, looseness: float = 0.0) -> float:
        """Return the height at `p`, and go on from there even if it is lower."""
        self.warm = self.warm and self.warm._replace(height=np.nan)
        self(p, looseness)
        return self.dispersion.loglik


def profile_at(
    portfolio: Portfolio,
    link_power: float,
    joint: bool,
    powers: list[float],
    start: Floats | None,
    penalty: Penalty,
) -> list[tuple[float, float]]:
    """Return phi and the log-likelihood at each power.

    The gain of the Newton step that remains is known, so a rough fit gives the height of the
    profile to the cube of that step.
    """
    profile, points = Profile(portfolio, link_power, joint, start, penalty or None), []
    for p in powers:
        profile.visit(p, min(100 * profile.tolerance, 1e-4))
        optimum = profile.optimum
        at = profile.objective.at(optimum.coefficients)
        found = dispersion.highest(portfolio, at, optimum.sums.moments, joint, profile.dispersion)
        # A ridge's pull balances the score, so there the step gains to first order.
        pull = profile.objective.penalty.gradient(optimum.coefficients + optimum.step / 2)
        gain = (pull - optimum.sums.gradient / 2) @ optimum.step / found.phi
        points.append((found.phi, found.loglik + float(gain)))
    return points
