"""Sandwich covariances, which hold even if the variance function is wrong."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import digamma

from tweedie.design.layout import check_size
from tweedie.design.portfolio import Portfolio
from tweedie.design.rows import Rows
from tweedie.errors import DataError, check_choice, counted, warn
from tweedie.estimation.dispersion import SP, SS, P, S
from tweedie.estimation.power import Power
from tweedie.frames.columns import Mask
from tweedie.frames.parts import Parts
from tweedie.inference.scores import (
    DispersionScorer,
    Estimate,
    MeanScorer,
    Scorer,
    dispersion_scorer,
)
from tweedie.solvers.cholesky import Cholesky
from tweedie.solvers.covariance import Covariance, sandwich
from tweedie.solvers.penalty import Penalty
from tweedie_core.arrays import Floats, unit_deviance
from tweedie_core.clusters import Clusters
from tweedie_core.gram import Gram
from tweedie_core.matrix import Sums


def check_covariance(covariance: str | None, has_groups: bool, correction: bool = False) -> str:
    """Return "model", "robust" or "clustered"."""
    covariance = covariance or ("robust" if has_groups else "model")
    check_choice("covariance", covariance, ("model", "robust"))
    if covariance == "model" and (has_groups or correction):
        raise DataError('groups= and correction= apply to covariance="robust" only.')
    return "clustered" if has_groups else covariance


def cluster_count(clusters: Clusters) -> int:
    return clusters.count


def too_few_clusters(clusters: Parts[Clusters] | None, degrees: float, notes: list[str]) -> bool:
    if clusters is None or (count := clusters.total(cluster_count)) > degrees:
        return False
    notes.append(
        warn(
            f"With {counted(count, 'cluster')} for {degrees:.0f} coefficients the sandwich is "
            "singular, so the covariance is the model-based one."
        )
    )
    return True


def small_sample_factor(units: int, coefficients: float) -> float:
    """Return the correction for fitted residuals being too small: HC1, with clusters as units."""
    if units <= coefficients:
        raise DataError("correction=True needs more clusters, or rows, than coefficients.")
    return units / (units - coefficients)


def _clustered(part: tuple[Scorer, Clusters]) -> Scorer:
    return replace(part[0], clusters=part[1])


def _units(scorer: Scorer) -> int:
    return scorer.matrix.rows if scorer.clusters is None else scorer.clusters.count


def _information(scorer: Scorer, estimate: Estimate) -> Gram:
    return scorer.gram(scorer.at(estimate).information)


def _meat(scorer: Scorer, estimate: Estimate) -> Floats:
    return scorer.meat(scorer.at(estimate).score).toarray()


@dataclass(frozen=True)
class Scored:
    """One linear predictor of a fit, ready for robust inference, in conditioned columns."""

    portfolio: Portfolio
    scorers: Parts[Scorer]
    coefficients: Floats
    penalty: Penalty

    @classmethod
    def of_mean(
        cls, portfolio: Portfolio, coefficients: Floats, penalty: Penalty, p: float, link: float = 0
    ) -> "Scored":
        rows: Parts[Rows] = portfolio.rows
        return cls(portfolio, rows.map(MeanScorer.of, p, link), coefficients, penalty)

    def by(self, clusters: Parts[Clusters] | None) -> "Scored":
        return (
            replace(self, scorers=self.scorers.zip(clusters).map(_clustered)) if clusters else self
        )

    @property
    def estimate(self) -> Estimate:
        return Estimate(self.coefficients, self.portfolio.coding.claimless.astype(float))

    @property
    def units(self) -> int:
        """The number of clusters, or of rows."""
        return self.scorers.total(_units)

    def jackknifed(self) -> "Scored":
        """Return a mean with the log link whose sandwich is HC3 (MacKinnon and White 1985)."""
        information = self.penalty.added_to(self.scorers.total(_information, self.estimate))
        inverse = Cholesky.damped(information, self.portfolio.coding.free).inverse()
        return replace(
            self, scorers=self.scorers.map(MeanScorer.jackknifed, self.estimate, inverse)
        )

    def sandwich(self, bread: Covariance, scale: float = 1.0) -> Covariance:
        """Return White's (1980) covariance, or with clusters Liang and Zeger's (1986). The bias of
        s() and re() terms is allowed for, at the `scale` that weighed them."""
        check_size(*[self.coefficients.size] * 2)
        meat = Gram(self.scorers.total(_meat, self.estimate), np.zeros(0))
        priors = replace(self.penalty, blocks=tuple(b for b in self.penalty.blocks if b.term))
        return sandwich(bread, (priors * scale).added_to(meat).left)


def _curvatures(scorer: DispersionScorer, coefficients: Floats) -> Sums:
    jets = scorer.jets(scorer.phi(coefficients))
    return scorer.matrix.products(jets[SP], -jets[SS], scorer.threads)


def dispersion_bread(
    scorers: Parts[Any], coefficients: Floats, free: Mask, penalty: Penalty
) -> tuple[Covariance, Floats]:
    """Return the inverse of the observed information of log phi, and that of its product with p."""
    sums = scorers.total(_curvatures, coefficients)
    return Cholesky.damped(penalty.added_to(sums.matrix), free).inverse(), sums.gradient


def _power_meat(scorer: DispersionScorer, coefficients: Floats, tangent: Floats) -> float:
    jets = scorer.jets(scorer.phi(coefficients))
    scores = jets[P] + jets[S] * scorer.matrix.predictor(tangent, None, scorer.threads)
    return float(np.sum(scorer.by_unit(scores) ** 2))


def robust_power(
    power: Power, scorers: Parts[Any], coefficients: Floats, free: Mask, penalty: Penalty
) -> Power:
    """Widen the error of p by the sandwich of its score along the profile."""
    if power.stderr is None:
        return power
    bread, cross = dispersion_bread(scorers, coefficients, free, penalty)
    return power.widened(scorers.total(_power_meat, coefficients, bread @ cross))


def robust_power_of_glm(power: Power, mean: Scored, phi: float, joint: bool) -> Power:
    pairs: Parts[Any] = mean.scorers.zip(mean.portfolio.rows)
    scorers = pairs.map(dispersion_scorer, mean.estimate, joint, True)
    return robust_power(power, scorers, np.log([phi]), np.ones(1, bool), Penalty(1))


def shape_meat(scorer: MeanScorer, estimate: Estimate, p: float) -> float:
    """Return the sum of the squared scores of p, from the scorer of the mean claims."""
    n, shape = scorer.weight, (2 - p) / (p - 1)
    deviances = unit_deviance(scorer.rate, scorer.means(estimate), 2, threads=scorer.threads)
    scores = n * (np.log(n * shape) - digamma(n * shape) - deviances / 2) / (p - 1) ** 2
    return float(np.sum(scorer.by_unit(scores) ** 2))
