"""Sandwich covariances of the GLM, which hold even if the variance function is wrong."""

import numpy as np

from tweedie.design.layout import check_size
from tweedie.design.portfolio import Portfolio
from tweedie.design.rows import Rows, Subset
from tweedie.errors import DataError
from tweedie.fitting.linear import Covariance, sandwich
from tweedie.fitting.links import mean_slope
from tweedie.fitting.mean import MeanFit
from tweedie.fitting.passes import Point
from tweedie.frames.parts import Parts
from tweedie_core.arrays import Floats
from tweedie_core.clusters import Clusters


def _scores(rows: Rows, at: Point) -> Floats:
    mean = at.mean(Subset(None, rows.threads, rows.matrix, rows.sample.offset, rows.weight))
    mean = np.where(rows.weight > 0, np.maximum(mean, 1e-150) if at.p else mean, 1.0)
    return (rows.sample.total - rows.weight * mean) * mean_slope(mean, at.link_power) / mean**at.p


def _row_meat(rows: Rows, at: Point) -> Floats:
    scores = _scores(rows, at)
    return rows.matrix.products(None, scores**2, rows.threads).matrix.toarray()


def _cluster_meat(part: tuple[Rows, Clusters], at: Point) -> Floats:
    rows, clusters = part
    return clusters.meat(rows.matrix, _scores(rows, at))


def cluster_count(clusters: Clusters) -> int:
    return clusters.count


def small_sample_factor(units: int, coefficients: float) -> float:
    """Return the correction for fitted residuals being too small: HC1, with clusters as units."""
    if units <= coefficients:
        raise DataError("correction=True needs more clusters, or rows, than coefficients.")
    return units / (units - coefficients)


def robust_covariance(
    portfolio: Portfolio, fit: MeanFit, clusters: Parts[Clusters] | None, correction: bool
) -> Covariance:
    """Return White's (1980) covariance, or with clusters Liang and Zeger's (1986)."""
    check_size(*[portfolio.coding.layout.columns] * 2)
    if clusters is None:
        units, meat = portfolio.survey.rows, portfolio.rows.total(_row_meat, fit.point)
    else:
        units = clusters.total(cluster_count)
        meat = portfolio.rows.zip(clusters).total(_cluster_meat, fit.point)
    factor = small_sample_factor(units, fit.degrees) if correction else 1
    return sandwich(fit.inverse_information, meat * factor)
