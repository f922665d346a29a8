"""A test of a model against a larger one that holds whatever the variance of the claims.

Where the larger model adds nothing, the fall in deviance is a sum of squared normal variables,
weighted by the eigenvalues of G B. Here G is the part of the inverse information that only the
larger model has, and B is the variance of the score. As in Rao and Scott (1981), the sum is taken
for a multiple of a chi-squared variable with the same two moments.

Claims are skewed, so a level that chanced to have few large ones also seems to vary little. Three
things guard against that: the scale is at least the pooled one; a level's variance is raised as
far as its rate fell and the claims are more skewed than the model says; and the score test, whose
residuals are the smaller model's, must nearly agree.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtrc, chdtri, fdtrc

from tweedie.design.aliasing import aliased_columns
from tweedie.frames.columns import Mask
from tweedie.inference.sandwich import Scored
from tweedie.inference.scores import Estimate, Scorer
from tweedie.solvers.cholesky import Cholesky
from tweedie_core.arrays import Floats
from tweedie_core.gram import Gram

# The score test has less power, so its p-value may be this many times the result.
_SCORE_SLACK = 1.5
_MOST_SKEW, _LEAST_FALL = 2.0, 0.1
# With this many claims in all, and for each coefficient tested, no level is thin enough for the
# last two guards to matter, and the larger model's sums serve for every test.
_MANY_CLAIMS, _CLAIMS_EACH = 20_000, 500


@dataclass(frozen=True)
class Subspace:
    """A smaller model within a larger one's columns.

    Its column j is the larger's columns[j], or where that is -1, the next column of
    `combinations`. Those from `dense` on are one factor's levels.
    """

    columns: NDArray[np.intp]
    combinations: Floats
    dense: int
    free: Mask
    estimate: Estimate  # in the larger's columns

    def embedded(self, vectors: Floats) -> Floats:
        shared = self.columns >= 0
        result = self.combinations @ vectors[~shared]
        result[self.columns[shared]] += vectors[shared]
        return np.asarray(result)

    def gram(self, gram: Gram) -> Gram:
        own, others = gram.of_columns(np.maximum(self.columns, 0), self.dense), self.columns < 0
        products = gram @ self.combinations
        crosses = products[self.columns]
        crosses[others] = self.combinations.T @ products
        for k, j in enumerate(np.flatnonzero(others)):
            own.left[j] = crosses[: self.dense, k]
            if j < self.dense:
                own.left[:, j] = crosses[:, k]
            else:
                own.tail[j - self.dense] = crosses[j, k]
        return own


class _Extra:
    """G, as diag(diagonal) + factor diag(signs) factor'."""

    def __init__(self, information: Gram, free: Mask, small: Subspace) -> None:
        large = Cholesky.damped(information, free).inverse()
        gram = small.gram(information)
        within = Cholesky.damped(gram, small.free & (gram.diagonal() > 0)).inverse()
        shared, diagonal = small.columns >= 0, within.diagonal
        self.diagonal = large.diagonal.copy()
        self.diagonal[small.columns[shared]] -= diagonal[shared]
        merged = (small.combinations * np.sqrt(diagonal[~shared]))[:, diagonal[~shared] > 0]
        self.large = large
        self.factor = np.hstack([large.factor, small.embedded(within.factor), merged])
        self.signs = np.where(np.arange(self.factor.shape[1]) < large.factor.shape[1], 1, -1)

    def square(self, score: Floats) -> float:
        return float(self.diagonal @ score**2 + self.signs @ (score @ self.factor) ** 2)

    def traces(self, meat: Gram) -> tuple[float, float]:
        """Return the sum of the eigenvalues of G B, and that of their squares."""
        product, diagonal = meat @ self.factor, self.diagonal
        inner = self.signs[:, None] * (self.factor.T @ product)
        squares = diagonal @ (meat.squared() @ diagonal)
        squares += 2 * diagonal @ product**2 @ self.signs + np.sum(inner * inner.T)
        return float(diagonal @ meat.diagonal() + inner.trace()), float(squares)


class Reference(NamedTuple):
    """A statistic is `mean` times a chi-squared variable over its `degrees`."""

    mean: float
    degrees: float

    @classmethod
    def of(cls, traces: tuple[float, float], noise: float, most: float) -> "Reference":
        """`noise` is what the estimate's own error adds to the squares, over the sum's square."""
        total, squares = traces
        spread = squares / total**2 - noise if total > 0 else 0
        return cls(max(total, 1e-300), max(1 / max(spread, 1 / most), 1))

    def tail(self, statistic: float, left: float = np.inf) -> float:
        ratio = max(statistic, 0) / self.mean
        return float(
            fdtrc(self.degrees, left, ratio)
            if left < 1e7
            else chdtrc(self.degrees, ratio * self.degrees)
        )


class Verdict(NamedTuple):
    """`scale` is the fall in deviance that noise gives for each coefficient."""

    p_value: float
    degrees: float
    scale: float


def joined(verdicts: list[Verdict], overlap: float) -> float:
    """Return one p-value for the tests of two parts, whose scores have this squared correlation."""
    if len(verdicts) == 1:
        return verdicts[0].p_value
    degrees = [verdict.degrees for verdict in verdicts]
    total = sum(chdtri(v.degrees, max(v.p_value, 1e-300)) for v in verdicts)
    spread = 1 + 2 * overlap * min(degrees) / sum(degrees)
    return float(chdtrc(sum(degrees) / spread, total / spread))


def _added(parts: list[tuple[Any, ...]]) -> list[Any]:
    return [sum(items[1:], items[0]) for items in zip(*parts, strict=True)]


def _first_sums(scorer: Scorer, estimate: Estimate) -> tuple[float, Floats, float, float]:
    return scorer.first_sums(estimate)


def _cumulants(scorer: Scorer, estimate: Estimate) -> Floats:
    return scorer.skew(estimate)


def _spread(scorer: Scorer, scores: Floats) -> tuple[Gram, Floats]:
    squares = scores * scores
    return scorer.meat(scores), np.array([squares.sum(), squares @ squares])


def _own_sums(scorer: Scorer, estimate: Estimate) -> tuple[Gram, Floats, Gram, Floats]:
    rows = scorer.at(estimate)
    sizes = scorer.by_unit(rows.information)
    return (
        scorer.gram(rows.information),
        np.array([sizes.sum(), sizes @ sizes]),
        *_spread(scorer, rows.score),
    )


def _fitted_sums(
    scorer: Scorer, small: Estimate, large: Estimate, pooled: float, skew: float
) -> tuple[Gram, Floats]:
    """Return the squares of the larger model's residuals, with the smaller one's weights."""
    under, fitted = scorer.at(small), scorer.at(large)
    known = fitted.information > 0
    with np.errstate(all="ignore"):
        scores = fitted.score * np.sqrt(under.information / fitted.information)
        scores *= np.clip(fitted.mean / under.mean, _LEAST_FALL, 1) ** (-skew / 2)
    meat, sizes = _spread(scorer, np.where(known, scores, 0))
    if not known.all():  # a level with no claims shows no variance of its own
        unknown = scorer.gram(np.where(known, 0, pooled * under.information))
        meat += unknown if scorer.clusters is None else Gram(unknown.toarray(), np.zeros(0))
    return meat, sizes


def _facts(scorer: Scorer) -> tuple[float, bool]:
    return scorer.p, scorer.clusters is not None


class Tester:
    """Tests smaller models against one part of a fit."""

    def __init__(self, large: Scored) -> None:
        self.large, self.scorers = large, large.scorers
        self.p, self.is_clustered = large.scorers.collect(_facts)[0]
        self.units = large.units

    def _sums(self, function: Any, *arguments: Any) -> list[Any]:
        return _added(self.scorers.collect(function, *arguments))

    @cached_property
    def _least(self) -> float:
        loss = self._sums(_first_sums, self.large.estimate)[0]
        return float(loss + self.large.penalty.value(self.large.coefficients))

    @cached_property
    def _at_large(self) -> list[Any]:
        return self._sums(_own_sums, self.large.estimate)

    def _free(self, information: Gram) -> Mask:
        """A level with no claims has information where the smaller model gives it a rate."""
        coding = self.large.portfolio.coding
        if not coding.claimless.any():
            return coding.free
        wanted = coding.free | coding.claimless | (coding.aliased & ~np.isnan(coding.exposure))
        return wanted & ~aliased_columns(information, wanted, coding.layout.order)

    def _left(self, sizes: Floats, coefficients: float) -> tuple[float, float]:
        """Return the effective number of rows or clusters, and the share of their squared scores
        that fitting leaves. Most coefficients take little from a cluster's sum."""
        effective = sizes[0] ** 2 / sizes[1]
        used = min(coefficients, self.units / 2) if self.is_clustered else coefficients
        return effective, max(1 - used / effective, (1 - used / self.units) / 2)

    def against(self, small: Subspace) -> Verdict | None:
        """Return the test, or None if there is nothing to test or no residual to test it with."""
        large, penalty = self.large, self.large.penalty
        loss, score, squares, size = self._sums(_first_sums, small.estimate)
        score -= penalty.gradient(small.estimate.coefficients)
        if penalty.lasso:  # what a monotone curve's bounds hold back
            score -= self._sums(_first_sums, large.estimate)[1] - penalty.gradient(
                large.coefficients
            )
        pooled, rank = squares / size, large.portfolio.rank
        claims, tested = large.portfolio.survey.claim_rows, rank - int(small.free.sum())
        is_thick = claims >= max(_MANY_CLAIMS, _CLAIMS_EACH * tested)
        is_thick &= not (large.estimate.claimless > small.estimate.claimless).any()
        plain, sizes, *own = self._at_large if is_thick else self._sums(_own_sums, small.estimate)
        information = penalty.added_to(plain)
        extra = _Extra(information, self._free(information), small)
        degrees, degrees_squared = extra.traces(plain)
        if not degrees > 1e-3 or not pooled > 0 or (self.units <= rank and not self.is_clustered):
            return None
        most = degrees**2 / degrees_squared

        # The smaller fit is not quite at its minimum if it has its own p or dispersions.
        statistic = extra.square(score)
        fall = 2 * (loss + penalty.value(small.estimate.coefficients) - self._least)
        fall -= score @ (extra.large @ score) - statistic

        def reference(meat: Gram, moments: Floats, coefficients: float) -> tuple[Reference, float]:
            effective, share = self._left(sizes, coefficients)
            noise = (
                1 / effective if self.is_clustered else moments[1] / max(moments[0] ** 2, 1e-300)
            )
            found = Reference.of(extra.traces(meat * (1 / share)), noise, most)
            return found, max(effective * share, 1)

        fitted, tails = own, []
        floor = pooled * degrees * self.units / max(self.units - small.free.sum(), self.units / 2)
        guard = reference(own[0], own[1], int(small.free.sum()))[0]
        if not is_thick:
            tails.append(guard._replace(mean=max(guard.mean, floor)).tail(statistic) / _SCORE_SLACK)
            cumulants = self.scorers.total(_cumulants, small.estimate)
            skew = cumulants[2] * cumulants[0] / cumulants[1] ** 2 - self.p if cumulants[1] else 0
            skew = min(max(skew, 0), _MOST_SKEW) * min(2 / np.sqrt(most), 1)  # many levels cancel
            fitted = self._sums(_fitted_sums, small.estimate, large.estimate, pooled, skew)
        coefficients = rank - penalty.shrinkage(extra.large)
        main, left = reference(fitted[0], fitted[1], coefficients)
        tails += [main.tail(fall, left), main._replace(mean=floor).tail(fall)]
        scale = min(main.mean, guard.mean) / degrees
        return Verdict(max(tails), main.degrees, scale) if np.isfinite(tails).all() else None
