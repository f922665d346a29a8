"""Reserving with a Tweedie GEE, with origins as clusters (Smolárová 2017, chapter 5)."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from tweedie import limits
from tweedie.design.grouping import find_clusters
from tweedie.errors import (
    DataError,
    check_choice,
    check_scale,
    check_threads,
    kind_of,
    refitting,
    warn,
)
from tweedie.estimation import gee as equations
from tweedie.estimation.mean import MeanObjective
from tweedie.reserving.forecast import Forecast
from tweedie.reserving.result import Reserve
from tweedie.reserving.tails import with_tail
from tweedie.reserving.tweedie_glm import CellModel, fit_glm
from tweedie.reserving.two_way import TwoWay
from tweedie.solvers.blas import serial_blas
from tweedie.solvers.covariance import Covariance
from tweedie.triangles.grid import Grid
from tweedie.triangles.triangle import Triangle, grid_of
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
    grid, deviations = cells.model.grid, cells.unit_deviations
    ahead = deviations * ~grid.past
    explained, links = np.zeros(len(ahead)), np.zeros_like(ahead)
    for i, known in enumerate(grid.fitted_cells):
        shared = correlation[known] @ ahead[i]
        slopes = np.linalg.solve(correlation[np.ix_(known, known)], shared)
        explained[i] = slopes @ shared
        links[i, known] = slopes * cells.means[i, known] / np.maximum(deviations[i, known], 1e-300)
    process = np.einsum("ij,jk,ik->i", ahead, correlation, ahead) - explained
    gradients = cells.model.gradients(cells.means * ~grid.past)
    links = cells.model.gradients(links)
    estimation = bread.between(gradients - links) - bread.between(links) + np.diag(explained)
    return np.maximum(process, 0), estimation


def _correlated(
    grid: Grid, correlation: str, p: float | None, scale: str | float, threads: int
) -> Forecast:
    model = TwoWay.of(grid, p, threads)
    power, independent = model.solve(p)
    # The cells are already in order, by origin and development.
    _, clusters, _ = find_clusters(model.samples, True, correlation == "unstructured")
    objective, width = MeanObjective(model.portfolio, power.p), grid.shape[1]
    structure = equations.STRUCTURES[correlation]
    fit = equations.solve(objective, clusters, structure, independent.optimum, width)
    if not fit.mean.converged:
        raise DataError("The estimating equations have no solution near the GLM's.")
    notes = [
        *equations.correlation_notes(fit),
        "A triangle has fewer origins than coefficients, so the sandwich is singular and the "
        "errors are the model-based ones.",
    ]
    cells = CellModel(model, power, fit.mean, scale)
    errors = _errors(cells, _matrix(correlation, fit.correlation, width), fit.bread)
    return cells.reserve(f"Tweedie GEE, {correlation}", notes, *errors, correlation=fit.correlation)


def gee(
    triangle: Triangle,
    *,
    correlation: str = "ar1",
    p: float | None = None,
    scale: str | float = "pearson",
    threads: int | None = None,
    tail: Any = None,
) -> Reserve:
    """Return reserves for payments that are correlated within an origin.

    `correlation` is "ar1", "exchangeable", "unstructured" or "independence". Where the equations
    have no positive solution with it, the result is that of independence, with a warning. The other
    arguments are those of `glm`, and the default p is that method's.
    """
    grid = grid_of(triangle)
    check_choice("correlation", correlation, equations.STRUCTURES)
    if correlation == "unstructured" and grid.shape[1] > limits.UNSTRUCTURED_PERIODS:
        raise DataError(
            f"An unstructured correlation may have {limits.UNSTRUCTURED_PERIODS} periods."
        )
    with refitting():
        plain, signed = fit_glm(grid, p, scale, threads)
    own = None if p is None and plain.p != 1 else plain.p
    # With no root, the means leave the range.
    with suppress(DataError, np.linalg.LinAlgError), serial_blas(), np.errstate(all="ignore"):
        if not signed and plain.scale is not None:
            found = _correlated(grid, correlation, own, check_scale(scale), check_threads(threads))
            notes = tuple(dict.fromkeys((*found.notes, *plain.notes)))
            facts = found.facts | {"Power p": plain.facts["Power p"]}
            plain = replace(found, notes=notes, facts=facts)
            for note in plain.notes:
                if kind_of(note) == "other model":  # which the first fit held back
                    warn(note)
    if plain.correlation is None:
        plain = fit_glm(grid, p, scale, threads)[0]  # again, with its warnings
        text = (
            f"With the {correlation} correlation, the estimating equations have no solution for "
            "this triangle. The payments are taken as independent, as in the GLM."
        )
        notes = (
            (warn(text, kind="other model"),)
            if correlation != "independence" and plain.scale
            else ()
        )
        plain = replace(
            plain, method="Tweedie GEE, independence", correlation=0.0, notes=plain.notes + notes
        )
    return Reserve(with_tail(plain, tail), triangle)
