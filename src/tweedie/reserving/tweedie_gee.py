"""Reserving with a Tweedie GEE, with origins as clusters (Smolárová 2017, chapter 5)."""

from typing import Any

import numpy as np

from tweedie.design.grouping import find_clusters
from tweedie.errors import DataError, check_choice, check_power, check_scale, check_threads
from tweedie.fitting import gee as equations
from tweedie.fitting.blas import serial_blas
from tweedie.fitting.linear import Covariance
from tweedie.fitting.mean import MeanObjective
from tweedie.reserving.result import Reserve
from tweedie.reserving.tweedie_glm import CellModel, nothing_paid
from tweedie.reserving.two_way import TwoWay
from tweedie.triangles.triangle import Triangle
from tweedie_core.arrays import Floats


def _matrix(structure: str, value: Any, width: int) -> Floats:
    if structure == "unstructured":
        return np.asarray(value)
    lags = np.abs(np.subtract.outer(np.arange(width), np.arange(width)))
    return np.asarray(float(value) ** (lags if structure == "ar1" else np.minimum(lags, 1)))


def _errors(cells: CellModel, correlation: Floats, bread: Covariance) -> tuple[Floats, Floats]:
    """Return each origin's process variance, and the covariance of the rest of the error.

    Under the working correlation, an origin's future total is its regression on that origin's
    past plus independent noise. The noise is the process error. The forecast misses the
    regression and has an error of its own, and both of those depend on the past alone.
    """
    triangle, deviations = cells.model.triangle, cells.unit_deviations
    ahead = deviations * ~triangle._past
    explained, links = np.zeros(len(ahead)), np.zeros_like(ahead)
    for i, known in enumerate(triangle._fitted_cells):
        shared = correlation[known] @ ahead[i]
        slopes = np.linalg.solve(correlation[np.ix_(known, known)], shared)
        explained[i] = slopes @ shared
        links[i, known] = slopes * cells.means[i, known] / np.maximum(deviations[i, known], 1e-300)
    process = np.einsum("ij,jk,ik->i", ahead, correlation, ahead) - explained
    gradients = cells.model.gradients(cells.means * ~triangle._past)
    links = cells.model.gradients(links)
    estimation = bread.between(gradients - links) - bread.between(links) + np.diag(explained)
    return np.maximum(process, 0), estimation


def gee(
    triangle: Triangle,
    *,
    correlation: str = "ar1",
    p: float | None = None,
    scale: str | float = "pearson",
    threads: int | None = None,
) -> Reserve:
    """Return reserves for payments that are correlated within an origin.

    `correlation` is "ar1", "exchangeable", "unstructured" or "independence". The other arguments
    are those of `glm`, and an estimated p is that method's.
    """
    p, scale = check_power(p), check_scale(scale)
    check_choice("correlation", correlation, equations.STRUCTURES)
    method = f"Tweedie GEE, {correlation}"
    if empty := nothing_paid(triangle, method, p):
        return empty
    with serial_blas(), np.errstate(over="ignore", invalid="ignore"):  # the result checks both
        model = TwoWay.of(triangle, p, check_threads(threads))
        power, independent = model.solve(p)
        # The cells are already in order, by origin and development.
        _, clusters, _ = find_clusters(model.samples, True, correlation == "unstructured")
        objective = MeanObjective(model.portfolio, power.p)
        structure = equations.STRUCTURES[correlation]
        try:
            with np.errstate(all="ignore"):  # with no root, the means leave the range
                fit = equations.solve(
                    objective, clusters, structure, independent.optimum, triangle.shape[1]
                )
        except (DataError, np.linalg.LinAlgError):
            fit = None
        if fit is None or not fit.mean.optimum.converged:
            small = triangle._fitted_cells & model.live & (triangle._increments <= 0)
            where = (
                f" It has no payment, or a negative one, in {triangle._name(small)}."
                if small.any()
                else ""
            )
            raise DataError(
                f"With the {correlation} correlation, the estimating equations have no solution "
                f"near the GLM's for this triangle.{where} Use the GLM, or another correlation."
            )
        notes = [
            *equations.correlation_notes(fit),
            "A triangle has fewer origins than coefficients, so the sandwich is singular and the "
            "errors are the model-based ones.",
        ]
        cells = CellModel(model, power, fit.mean, scale)
        errors = _errors(cells, _matrix(correlation, fit.correlation, triangle.shape[1]), fit.bread)
        return cells.reserve(method, notes, *errors, correlation=fit.correlation)
