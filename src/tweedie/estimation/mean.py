"""The GLM's coefficients at a given power, and the statistics that follow from them."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from tweedie.design.portfolio import Portfolio
from tweedie.errors import DataError
from tweedie.estimation import moments, passes
from tweedie.estimation.links import link
from tweedie.estimation.passes import MeanSums, Point
from tweedie.estimation.penalties import penalty_of
from tweedie.estimation.pooled import pooled_square
from tweedie.estimation.variance_components import Shrunk, describe
from tweedie.solvers import newton
from tweedie.solvers.cholesky import Cholesky, Solver
from tweedie.solvers.covariance import Covariance
from tweedie.solvers.diagonalised import Diagonalised
from tweedie.solvers.newton import MOST_ITERATIONS, SINGULAR, Step
from tweedie.solvers.penalty import Penalty, Term
from tweedie.solvers.reml import WorkingModel, tune
from tweedie.solvers.reuse import MOST_DRIFT, TUNING_DRIFT, WhileNear
from tweedie.solvers.tuning import Tuning
from tweedie_core.arrays import Floats
from tweedie_core.gram import Gram
from tweedie_core.matrix import Sums

Optimum = newton.Optimum["MeanObjective"]


@dataclass(frozen=True)
class MeanFit:
    """A fitted mean model, in the portfolio's conditioned columns."""

    point: Point
    zero_moments: Floats
    information: Gram  # expected, at unit dispersion and without the penalty
    inverse_information: Covariance
    deviance: float
    pearson: float
    pooled: float  # the variance of the intercept's score over its information
    degrees: float  # the number of coefficients, or under a penalty the trace of the hat matrix
    optimum: Optimum
    terms: dict[Term, Shrunk] = field(default_factory=dict)  # those of s() and re()

    @property
    def penalty(self) -> Penalty:
        return self.optimum.objective.penalty

    @property
    def converged(self) -> bool:
        return self.optimum.converged and self.penalty.settled


@dataclass(frozen=True)
class PenalisedSums(MeanSums):
    """The matrices are still without the penalty, which its solver adds."""

    plain: MeanSums


def tolerance_for(portfolio: Portfolio) -> float:
    """Return how small the last Newton step must be.

    That step is still added, so the coefficients are good to its square. Only the information
    matrix is as old as the step, which leaves standard errors good to about this
    figure. It tightens below 100,000 rows, as one more pass costs ever less. It is looser for a
    large model with s() or re(), whose weights are themselves known far less well.
    """
    tolerance = min(max(1e-16 * portfolio.survey.rows**2, 1e-10), 1e-6)
    is_tuned = portfolio.survey.rows >= 200_000 and portfolio.coding.layout.formula.tuned
    return 30 * tolerance if is_tuned else tolerance


def settling_for(portfolio: Portfolio) -> float:
    """Return how small a step must be for a penalty's estimated weights to be held from then on."""
    return max(100 * tolerance_for(portfolio), 1e-7)


@dataclass(frozen=True)
class MeanObjective:
    """Half the deviance, with any penalty, as a function of the coefficients."""

    portfolio: Portfolio
    p: float
    link_power: float = 0.0
    with_tilt: bool = False
    iterations: int = MOST_ITERATIONS
    barrier: float = 0.0  # the rate that stands in for 0, to keep the means positive
    given: Penalty | None = None  # in place of the portfolio's own
    tuning: bool = True  # whether weights that are to be estimated may still move
    keeps_hessian: bool = False  # whether sums `like` others take all of theirs, or only the zeros'
    roughness: float = 0.0  # a last step that will do, for a fit that only steers a search

    @property
    def free(self) -> np.ndarray:
        return self.portfolio.coding.free

    @cached_property
    def mean_rate(self) -> float:
        return abs(float(self.portfolio.survey.total / self.portfolio.coding.exposure[0])) or 1.0

    @property
    def unit(self) -> float:
        """A change in the predictor that changes the mean by about its own size."""
        return float(self.mean_rate**self.link_power)

    @property
    def reach(self) -> Floats:
        return self.portfolio.reach / self.unit

    @cached_property
    def penalty(self) -> Penalty:
        """The penalty as a curvature. A weight of k is as much as k units of exposure."""
        own = penalty_of(self.portfolio) if self.given is None else self.given
        return replace(own, factor=float(self.mean_rate ** (2 - self.p)))

    def at(self, coefficients: Floats) -> Point:
        return Point(coefficients, self.p, self.link_power, self.barrier)

    @cached_property
    def is_mostly_zeros(self) -> bool:
        """Whether the rows without a claim are most of the work, and each one exponential."""
        survey = self.portfolio.survey
        few = survey.rows >= 20_000 and survey.claim_rows <= survey.rows / 5
        return few and self.link_power == 0 and 2 - self.p >= 0.01

    @property
    def _pairs(self) -> int:
        """The cross tables that each row adds to."""
        return len(self.portfolio.coding.layout.formula.terms) ** 2 // 2

    @property
    def can_reuse(self) -> bool:
        """The last step is then seldom far below the tolerance, so only large fits do."""
        return self.is_mostly_zeros and self.portfolio.survey.rows >= 200_000

    @property
    def _is_roughly_steered(self) -> bool:
        """Where weights are estimated, their own error dwarfs that of a slightly old Hessian."""
        return self.can_reuse and self.penalty.is_estimated

    @property
    def _last_drift(self) -> float:
        return TUNING_DRIFT * self._is_roughly_steered

    def __call__(
        self,
        coefficients: Floats,
        expected: bool = False,
        like: Sums | None = None,
        is_start: bool = False,
    ) -> MeanSums:
        """At a fit's start, the sums `like` these may be from moments or for another power."""
        at, rows = self.at(coefficients), self.portfolio.rows
        with np.errstate(all="ignore"):  # a trial step may overflow
            if isinstance(like, MeanSums) and self.keeps_hessian:
                halves = rows.total(passes.cheap_sums, at, self.with_tilt, False)
                own = MeanSums.join(halves.zeros, halves.claims)
                sums = replace(own, matrix=like.matrix, zeros_matrix=like.zeros_matrix)
            elif isinstance(like, MeanSums) and like.zeros_matrix.left[0, 0] > 0:
                sums = self._like(at, like, is_start)
            else:
                sums = rows.total(passes.mean_sums, at, expected, self.with_tilt)
        return self.penalised(sums, coefficients)

    def _like(self, at: Point, like: MeanSums, is_start: bool) -> MeanSums:
        """Take the zeros' Hessian from earlier sums, and scale it to its present total. Past its
        start, a broad fit whose weights are estimated does so with the whole Hessian."""
        is_broad = self.portfolio.coding.layout.is_broad
        keeps_claims = is_broad and self._is_roughly_steered and not is_start
        halves = self.portfolio.rows.total(passes.cheap_sums, at, self.with_tilt, not keeps_claims)
        zeros, claims = halves.zeros, halves.claims
        total = (2 - self.p) * zeros.moments[0]
        matrix = like.zeros_matrix * (total / like.zeros_matrix.left[0, 0])
        if not keeps_claims:
            return MeanSums.join(replace(zeros, matrix=matrix), claims)
        total += claims.moments[0] - (self.p - 1) * claims.gradient[0]
        whole = like.matrix * (total / like.matrix.left[0, 0])
        return replace(MeanSums.join(zeros, claims), matrix=whole, zeros_matrix=matrix)

    def penalised(self, sums: MeanSums, coefficients: Floats) -> MeanSums:
        sums = sums.plain if isinstance(sums, PenalisedSums) else sums
        if not self.penalty:
            return sums
        pull = self.penalty.gradient(coefficients)
        return replace(
            PenalisedSums(**vars(sums), plain=sums),
            objective=sums.objective + self.penalty.value(coefficients),
            gradient=sums.gradient + pull,
            tilt=sums.tilt + pull * np.log(self.mean_rate),
        )

    def _scale(
        self, at: Point, sums: MeanSums, inverse: Gram | Covariance, shrinkage: float
    ) -> float:
        """Return the pooled scale of a penalised fit, from the sums without the penalty."""
        degrees = self.portfolio.rank - shrinkage
        square = pooled_square(self.portfolio, at, inverse, sums.square, degrees)
        return square / float(sums.matrix.left[0, 0])

    def step(self, coefficients: Floats, sums: Sums) -> Step:
        """Where the Hessian is not positive, its expected value stands in."""
        gram, found, given = sums.matrix, None, (self.free, sums.gradient, coefficients)
        with suppress(np.linalg.LinAlgError):
            if gram.left[0, 0] > 0:
                found = self.penalty.step(gram, *given)
        if found is None:
            gram = self(coefficients, expected=True).matrix
            try:
                found = self.penalty.step(gram, *given, damped=True)
            except np.linalg.LinAlgError:
                raise DataError(SINGULAR) from None
        change, decrement, solver = found[0], max(found[1], 0.0), found[2]
        return Step(change, solver, decrement, math.sqrt(decrement / gram.left[0, 0]) / self.unit)

    def feasible(self, coefficients: Floats) -> Floats:
        return self.penalty.feasible(coefficients)

    def tuned(self, coefficients: Floats, sums: Sums, tuning: Tuning) -> tuple[Self, Sums]:
        working = sums if 1 <= self.p <= 2 else self(coefficients, expected=True)
        assert isinstance(working, PenalisedSums)
        assert isinstance(sums, MeanSums)
        plain, known = working.plain, self.portfolio.scale
        model = WorkingModel(self.penalty, plain.matrix, plain.gradient, coefficients, self.free)
        penalty = tune(
            model, lambda *given: known or self._scale(self.at(coefficients), plain, *given), tuning
        )
        objective = replace(self, given=penalty)
        return objective, objective.penalised(sums, coefficients)

    def is_unbounded(self, step: Floats) -> bool:
        """A direction that moves no row with a claim can only be driving rates to zero."""
        moved = max(self.portfolio.claims.collect(passes.claims_reach, step))
        return bool(moved < 1e-6 * self.unit)

    def _start(self) -> tuple[Floats, MeanSums | None, float]:
        """Return the fit of a constant, or a nearer point, with any sums and their drift."""
        portfolio, survey = self.portfolio, self.portfolio.survey
        level = link(self.mean_rate, self.link_power)
        if portfolio.has_offset:
            shift = portfolio.rows.total(passes.offset_moments, self.link_power)[0]
            shift /= portfolio.coding.exposure[0]
            if not np.isfinite(shift) or (self.link_power == 0 and shift == 0):
                raise DataError("exp(offset) is out of range. Give the offset as a logarithm.")
            level -= np.log(shift) if self.link_power == 0 else shift
        if not portfolio.constant.any():
            gram = penalty_of(portfolio).added_to(survey.gram)
            start = level * Cholesky.damped(gram, self.free).solve(survey.gram.left[:, 0])
            return self.penalty.feasible(start), None, 0.0
        start = level * portfolio.constant * self.free
        no_zeros = survey.claim_rows == survey.rows
        if portfolio.has_offset or self.link_power != 0 or abs(2 - self.p) < 0.01 or no_zeros:
            return start, None, 0.0

        at_start = self._from_moments(level, start, start)
        # A step then costs a pass over the claims, and a factor that is cheap beside a whole pass.
        if self.is_mostly_zeros and survey.gram.dense**3 < 30 * survey.rows * (self._pairs + 1000):
            with np.errstate(all="ignore"):
                nearer = self._approach(level, start, at_start)
            like = at_start if self.can_reuse and portfolio.coding.layout.is_broad else None
            if (sums := self(nearer, like=like, is_start=True)).objective < at_start.objective:
                return nearer, sums, MOST_DRIFT * bool(like)
        return start, None if survey.apart else at_start, 0.0

    @cached_property
    def _zeros_gram(self) -> Gram:
        return moments.zeros_gram(self.portfolio)

    def _from_moments(self, level: float, start: Floats, coefficients: Floats) -> MeanSums:
        gram = self._zeros_gram
        zeros = moments.zeros_sums(self.portfolio, gram, self.p, level, coefficients - start)
        at = self.at(coefficients)
        given, claims = (at, False, self.with_tilt), self.portfolio.claims
        if not self._is_roughly_steered:
            sums = MeanSums.join(zeros, claims.total(passes.subset_sums, *given))
            return self.penalised(sums, coefficients)
        own = replace(claims.total(passes.subset_sums, *given, False), matrix=zeros.matrix)
        expected = (gram + self.portfolio.survey.claims_gram) * self.mean_rate ** (2 - self.p)
        return self.penalised(replace(MeanSums.join(zeros, own), matrix=expected), coefficients)

    def _approach(self, level: float, start: Floats, sums: MeanSums) -> Floats:
        """Take Newton steps on the moments of the zeros, until they are as small as the error of
        that approximation: a few hundredths in the predictor."""
        point = start
        for remaining in reversed(range(5)):
            try:
                step = self.penalty.step(sums.matrix, self.free, sums.gradient, point)[0]
            except np.linalg.LinAlgError:
                break
            point = point + step
            if not remaining or not -sums.gradient @ step > 0.05**2 * sums.matrix.left[0, 0]:
                break
            sums = self._from_moments(level, start, point)
        return point

    def minimise(
        self,
        start: Floats | None = None,
        tolerance: float = 0.0,
        near: tuple[Sums, float] | None = None,
    ) -> Optimum:
        """Fit from `start`, or from a constant, no more finely than `tolerance` asks.

        `near` holds the sums at a point close to `start`, and their drift from there.
        """
        finest, sums, drift = tolerance_for(self.portfolio), None, 0.0
        tolerance = max(tolerance, self.roughness)
        if start is not None:
            like, start = None, self.penalty.feasible(start)
            if (
                near
                and self.can_reuse
                and near[1] < (MOST_DRIFT if tolerance > finest else self._last_drift)
            ):
                like, drift = near
            sums = self(start, like=like, is_start=True)
        if sums is None or not np.isfinite(sums.objective):
            start, sums, drift = self._start()
        assert start is not None
        if sums and np.isnan(sums.square) and self.penalty.is_estimated:  # they are from moments
            sums = None
        last_drift = np.inf if tolerance > finest else self._last_drift
        is_tuned = self.tuning and self.penalty.is_estimated
        return newton.minimise(
            self,
            start,
            max(tolerance, finest),
            sums,
            reuse=WhileNear(drift, last_drift) if self.can_reuse else None,
            tuning=Tuning(settling_for(self.portfolio)) if is_tuned else None,
            iterations=self.iterations,
        )

    def _other_starts(self) -> Iterator[Floats]:
        """Above p = 2 the smallest rates weigh most, and a mean far above a rate costs little. So
        another minimum is one that passes through the small rates, and above the rest."""
        claims, pivots = self.portfolio.claims, [None]
        if self.portfolio.survey.rows <= 5000:
            pivots += np.unique(np.concatenate(claims.collect(passes.smallest_rates)))[:3].tolist()
        for pivot in pivots:
            sums = claims.total(
                passes.least_squares, 2 - self.p, self.link_power, self.mean_rate, pivot
            )
            gram = penalty_of(self.portfolio).added_to(sums.matrix)
            yield Cholesky.damped(gram, self.free).solve(sums.gradient)

    def _along_the_barrier(self) -> Optimum:
        """Where a link lets a mean reach 0, the minimum may lie there. Approach it from inside."""
        start = None
        for barrier in self.mean_rate * 0.1 ** np.arange(1, 10):
            inner = replace(self, barrier=barrier)
            optimum = inner.minimise(
                start, 0 if barrier < 5e-9 * self.mean_rate else 1e-2 * barrier / self.mean_rate
            )
            start = optimum.coefficients
        at = self.at(optimum.coefficients)
        least = min(self.portfolio.rows.collect(passes.least_mean, at))
        sums, at_boundary = self(at.coefficients), least < 1e-6 * self.mean_rate
        return replace(optimum, step=0 * optimum.step, sums=sums, at_boundary=at_boundary)

    def lowest(self, start: Floats | None = None) -> tuple[Optimum, bool]:
        """Return the lowest minimum that any start leads to, and whether they led to several."""
        survey = self.portfolio.survey
        if self.link_power > 0 and self.p >= 1 and survey.claim_rows < survey.rows:
            with suppress(DataError, np.linalg.LinAlgError):
                if (
                    inside := replace(self, iterations=15).minimise(start)
                ).converged and not inside.diverging:
                    return inside, False
            return self._along_the_barrier(), False
        found = [self.minimise(start)]
        if self.p <= 2 or self.portfolio.rank == 1:
            return found[0], False
        held = replace(self, given=found[0].objective.penalty, tuning=False)
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            for other in self._other_starts():
                with suppress(DataError, np.linalg.LinAlgError):
                    optimum = held.minimise(other)
                    found += [optimum] * optimum.converged
        heights = np.array([optimum.sums.objective for optimum in found])
        apart = heights > heights.min() + 1e-9 * min(optimum.sums.magnitude for optimum in found)
        return found[int(apart.argmin())], bool(apart.any())

    def degrees(self, inverse: Covariance) -> float:
        """Return the trace of the hat matrix, given the inverse of the penalised information."""
        return self.portfolio.rank - self.penalty.shrinkage(inverse)

    def _observed(self, solver: Solver) -> tuple[Gram | Covariance, float]:
        """Return enough of a Hessian's inverse for leverages, and the penalty's shrinkage."""
        if isinstance(solver, Diagonalised):
            selected = solver.selected_inverse()
            return selected, float(solver.shrinkages().sum() + self.penalty.taken_by_maps(selected))
        return (inverse := solver.inverse()), self.penalty.shrinkage(inverse)

    def finish(self, optimum: Optimum) -> MeanFit:
        """Take the last step, and find the expected information and the statistics there."""
        if (penalty := optimum.objective.penalty) is self.penalty and not penalty.is_estimated:
            return self._finish(optimum)
        return replace(self, given=penalty, tuning=False)._finish(optimum)

    def _finish(self, optimum: Optimum) -> MeanFit:
        if optimum.drift > self._last_drift and optimum.converged and not self.roughness:
            optimum = self.minimise(optimum.coefficients + optimum.step)
        claims, at = (
            self.portfolio.claims,
            self.at(self.penalty.feasible(optimum.coefficients + optimum.step)),
        )
        sums, alpha = optimum.sums, 2 - self.p
        assert isinstance(sums, MeanSums)
        if self.link_power == 0 and alpha > 0:
            sizes = sums.moments.copy()
            sizes[0] += sums.zeros_matrix.left[:, 0] @ optimum.step
            information = claims.total(passes.subset_sums, at, True, False).matrix
            information += sums.zeros_matrix * (1 / alpha)
        else:
            sums = self(at.coefficients, expected=True)
            sizes, information = sums.moments, sums.matrix
        inverse, by_column = self.penalty.inverse(information, self.free, at.coefficients)
        deviance, pearson = claims.total(passes.claims_misfit, at)
        if sizes[0]:
            deviance += 2 * sizes[0] / alpha if alpha > 0 else np.inf
        square = self(at.coefficients).square if np.isnan(sums.square) else sums.square
        pooled, terms = float(square / information.left[0, 0]), {}
        degrees = float(self.portfolio.rank - (self.free - by_column).sum())
        if self.penalty.weights:
            plain = optimum.sums.plain
            observed, shrinkage = self._observed(optimum.hessian)
            pooled = self._scale(at, replace(plain, square=square), observed, shrinkage)
            model = WorkingModel(
                self.penalty, information, plain.gradient, optimum.coefficients, self.free
            )
            terms = describe(
                self.portfolio,
                model,
                inverse,
                at.coefficients,
                by_column,
                self.portfolio.scale or pooled,
                alpha,
            )
        misfit = float(deviance), float(pearson + sizes[0]), pooled
        return MeanFit(at, sizes, information, inverse, *misfit, degrees, optimum, terms)
