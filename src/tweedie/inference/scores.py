"""Each row's loss, score and information, for the inference that does not trust the likelihood."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from tweedie.design.rows import Rows
from tweedie.estimation.dispersion import SS, VALUE, S
from tweedie.estimation.links import inverse_link
from tweedie.solvers.covariance import Covariance
from tweedie_core.arrays import Floats, logpdf_derivatives, unit_deviance
from tweedie_core.clusters import Clusters
from tweedie_core.derivatives import mean_derivatives
from tweedie_core.gram import Gram
from tweedie_core.matrix import Matrix


class Estimate(NamedTuple):
    """Coefficients, and 1 for each level whose rate is 0 as it has no claims."""

    coefficients: Floats
    claimless: Floats


class RowScores(NamedTuple):
    """The score and information are in the predictor. `mean` is 0 on a row whose rate is."""

    score: Floats
    information: Floats
    mean: Floats


@dataclass(frozen=True, kw_only=True)
class Scorer:
    """One part of the rows under one linear predictor, with all else held at its estimate.

    `inflation` makes up for what fitting took from each row's residual.
    """

    matrix: Matrix
    rate: Floats
    weight: Floats
    p: float
    threads: int
    clusters: Clusters | None = None
    inflation: Floats | None = None

    def at(self, estimate: Estimate) -> RowScores:
        raise NotImplementedError

    def loss(self, rows: RowScores) -> float:
        """Return half the deviance, but for a constant."""
        raise NotImplementedError

    def first_sums(self, estimate: Estimate) -> tuple[float, Floats, float, float]:
        """Return the loss, the score, and the sums of the rows' squared scores and information."""
        rows = self.at(estimate)
        score = self.matrix.products(rows.score, None, self.threads).gradient
        return (
            self.loss(rows),
            score,
            np.sum(self.inflated(rows.score) ** 2),
            rows.information.sum(),
        )

    def skew(self, estimate: Estimate) -> Floats:
        """Return the sums of the first three cumulants of the scores in the log of the mean, or
        zeros if the model does not say what those should be."""
        return np.zeros(3)

    def gram(self, weights: Floats) -> Gram:
        return self.matrix.products(None, weights, self.threads).matrix

    def inflated(self, scores: Floats) -> Floats:
        return scores if self.inflation is None else scores * self.inflation

    def meat(self, scores: Floats) -> Gram:
        """Return the sum of the squared scores of the rows, or of the clusters."""
        scores = self.inflated(scores)
        if self.clusters is None:
            return self.gram(scores * scores)
        return Gram(self.clusters.meat(self.matrix, scores), np.zeros(0))

    def by_unit(self, values: Floats) -> Floats:
        return values if self.clusters is None else self.clusters.totals(values)


@dataclass(frozen=True, kw_only=True)
class MeanScorer(Scorer):
    offset: Floats | None
    link_power: float = 0.0

    @classmethod
    def of(cls, rows: Rows, p: float, link_power: float = 0.0, phi: Any = 1.0) -> "MeanScorer":
        sample = rows.sample
        return cls(
            matrix=rows.matrix,
            rate=sample.total / np.where(sample.weight > 0, sample.weight, 1),
            weight=sample.weight / phi,
            p=p,
            threads=rows.threads,
            offset=sample.offset,
            link_power=link_power,
        )

    def means(self, estimate: Estimate) -> Floats:
        eta = self.matrix.predictor(estimate.coefficients, self.offset, self.threads)
        with np.errstate(all="ignore"):
            mean = np.asarray(inverse_link(eta, self.link_power))
        mean = np.fmax(mean, 1e-100) if self.p else mean
        if estimate.claimless.any():
            mean[self.matrix.predictor(estimate.claimless, None, self.threads) > 0.5] = 0
        return mean

    def at(self, estimate: Estimate) -> RowScores:
        mean = self.means(estimate)
        live = mean + (mean == 0) if estimate.claimless.any() else mean
        weight = self.weight if live is mean else self.weight * (mean != 0)
        own = mean_derivatives(self.rate, live, weight, self.p, self.link_power, self.threads)
        return RowScores(own.score, own.expected, mean)

    def loss(self, rows: RowScores) -> float:
        dead = (rows.mean == 0) & (self.rate == 0)
        units = unit_deviance(self.rate + dead, rows.mean + dead, self.p, threads=self.threads)
        return float(self.weight @ units) / 2

    def jackknifed(self, estimate: Estimate, inverse: Covariance) -> "MeanScorer":
        """Divide residuals by one less their leverage in the observed information, as leaving the
        row out would. A large claim has much of that, and hides itself by it."""
        rows = self.at(estimate)
        observed = rows.information + (self.p - 1) * rows.score
        leverage = observed * inverse.of_rows(self.matrix, self.threads)
        return replace(self, inflation=1 / (1 - np.clip(leverage, 0, 0.75)))

    def first_sums(self, estimate: Estimate) -> tuple[float, Floats, float, float]:
        if self.link_power or 1.98 < self.p < 2:  # where the pass gives the zeros a constant too
            return super().first_sums(estimate)
        weight = (
            self.weight * (self.means(estimate) != 0) if estimate.claimless.any() else self.weight
        )
        sums = self.matrix.sums(
            self.threads, with_matrix=False, coefficients=estimate.coefficients, offset=self.offset,
            a=weight, b=self._totals, alpha=2 - self.p, beta=1 - self.p,
        )  # fmt: skip
        return sums.objective, -sums.gradient, sums.square, sums.moments[0]

    @cached_property
    def _totals(self) -> Floats:
        return self.weight * self.rate

    def skew(self, estimate: Estimate) -> Floats:
        if self.link_power:
            return super().skew(estimate)
        rows = self.at(estimate)
        squares = rows.score * rows.score
        return np.array([rows.information.sum(), squares.sum(), squares @ rows.score])


@dataclass(frozen=True, kw_only=True)
class DispersionScorer(Scorer):
    """Its "mean" is phi. Rows with a rate of 0 have weight 0."""

    means: Floats
    counts: Floats | None

    def jets(self, phi: Floats) -> Floats:
        """Return each row's log-likelihood with its derivatives."""
        live = self.weight > 0
        given = self.rate, np.where(live, self.means, 1), phi / np.where(live, self.weight, 1)
        return np.where(
            live, logpdf_derivatives(*given, self.p, n=self.counts, threads=self.threads), 0
        )

    def phi(self, coefficients: Floats) -> Floats:
        return np.exp(self.matrix.predictor(coefficients, None, self.threads))

    def at(self, estimate: Estimate) -> RowScores:
        phi = self.phi(estimate.coefficients)
        jets = self.jets(phi)
        return RowScores(jets[S], np.abs(jets[SS]), phi)

    def loss(self, rows: RowScores) -> float:
        return -float(self.jets(rows.mean)[VALUE].sum())


def dispersion_scorer(
    pair: tuple[Any, Rows], mean: Estimate, joint: bool, constant: bool
) -> DispersionScorer:
    """Return the scorer of log phi in the columns of the rows, or in the constant alone."""
    scorer, rows = pair
    means = scorer.means(mean)
    return DispersionScorer(
        matrix=Matrix(means.size, [], []) if constant else rows.matrix,
        rate=scorer.rate,
        weight=rows.sample.weight * (means > 0),
        p=scorer.p,
        threads=rows.threads,
        clusters=scorer.clusters,
        inflation=scorer.inflation,
        means=means,
        counts=rows.sample.counts if joint else None,
    )
