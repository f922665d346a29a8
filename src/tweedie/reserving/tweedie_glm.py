"""Reserving with Tweedie's compound Poisson model (Wüthrich 2003)."""

from dataclasses import replace
from typing import Any

import numpy as np

from tweedie.errors import DataError, check_power, check_scale, check_threads, refitting, warn
from tweedie.estimation.mean import MeanFit
from tweedie.estimation.power import Power
from tweedie.report.pricing import power_line
from tweedie.reserving.checks import unfitted_notes, zero_notes
from tweedie.reserving.forecast import Forecast
from tweedie.reserving.result import Reserve
from tweedie.reserving.signed_two_way import SignedTwoWay
from tweedie.reserving.tails import with_tail
from tweedie.reserving.two_way import CountError, TwoWay
from tweedie.solvers.blas import serial_blas
from tweedie.triangles.grid import Grid
from tweedie.triangles.triangle import Triangle, grid_of
from tweedie_core.arrays import Floats


def nothing_paid(grid: Grid, method: str, p: float | None) -> Forecast | None:
    """Return a reserve of 0 if every fitted cell is 0."""
    used, size = grid.fitted_cells, grid.shape[0]
    if not used.any():
        raise DataError("Every cell of the triangle is missing or excluded.")
    if grid.increments[used].any():
        return None
    return Forecast.of(
        grid,
        np.zeros(grid.shape),
        zero_notes(grid) + unfitted_notes(grid),
        method=method,
        p=p,
        process=np.zeros(size),
        estimation=np.zeros((size, size)),
        residuals=np.full(grid.shape, np.nan),
    )


class CellModel:
    """Each cell's mean and standard deviation under a fit, at the chosen scale."""

    def __init__(self, model: TwoWay, power: Power, mean: MeanFit, scale: str | float) -> None:
        self.model, self.power, self.scales = model, power, model.scales(mean)
        self.scale_name = scale if isinstance(scale, str) else "given"
        if isinstance(scale, str) and scale not in self.scales:
            raise self._no_scale(scale, mean)
        self.scale = self.scales[scale] if isinstance(scale, str) else scale
        rates, volume = model.rates(mean.point.coefficients), model.grid.volumes[:, None]
        self.means: Floats = volume * rates
        self.unit_deviations: Floats = np.where(rates > 0, np.sqrt(volume * rates**power.p), 0)

    def _no_scale(self, name: str, mean: MeanFit) -> DataError:
        grid = self.model.grid
        if self.model.portfolio.survey.rows <= mean.degrees:
            return DataError(
                "The model has a parameter for each of the "
                f"{grid.name(grid.fitted_cells)}. "
                "That leaves nothing to estimate the error from: give scale= as a number."
            )
        outside = grid.fitted_cells & (grid.increments <= (0 if self.power.p >= 2 else -1e-300))
        cause = f", because of {grid.name(outside)}" if outside.any() else ""
        return DataError(
            f'The {name} scale does not exist at p = {self.power.p:g}{cause}. Use "pearson".'
        )

    def reserve(
        self, method: str, notes: list[str], process: Floats, estimation: Floats, **more: Any
    ) -> Forecast:
        """Return the result, given its variances at unit scale."""
        grid = self.model.grid
        deviations = np.where(
            grid.fitted_cells & (self.unit_deviations > 0), self.unit_deviations, np.nan
        )
        pattern = self.means.sum(axis=0)
        likelihood = "joint" if self.model.joint else "marginal"
        return Forecast.of(
            grid,
            self.means,
            zero_notes(grid) + unfitted_notes(grid) + self.power.notes() + notes,
            method=method,
            p=self.power.p,
            phi=self.scales.get("ml"),
            scale=self.scale,
            scale_name=self.scale_name,
            converged=self.power.converged,
            process=self.scale * process,
            estimation=self.scale * estimation,
            scales=self.scales,
            facts={"Power p": power_line(self.power, likelihood)},
            parameters={"share": pattern / pattern.sum()},
            residuals=(grid.increments - self.means) / deviations / (np.sqrt(self.scale) or 1),
            **more,
        )


def _positive(grid: Grid, p: float | None, scale: str | float, threads: int) -> Forecast:
    model = TwoWay.of(grid, p, threads)
    power, mean = model.solve(p)
    cells, future = CellModel(model, power, mean, scale), ~grid.past
    gradients = model.gradients(cells.means * future)
    process = np.square(cells.unit_deviations * future).sum(axis=1)
    found = cells.reserve(_name(p), [], process, mean.inverse_information.between(gradients))
    if p is None and power.p > 2:
        _check_against_the_ladder(found, threads)
    return found


def _check_against_the_ladder(found: Forecast, threads: int) -> None:
    """Above p = 2 the smallest cells weigh most, and one odd diagonal can rule the fit."""
    with refitting():
        ladder = _positive(found.grid, 1, 1.0, threads).total["reserve"]
    gap = abs(found.total["reserve"] - ladder)
    if gap > max(3 * found.total["rmsep"], ladder / 4):
        raise DataError(
            f"The likelihood is highest at p = {found.p:.3g}, where the smallest cells rule the "
            f"fit and the reserve is {found.total['reserve']:,.6g}"
        )


def _name(p: float | None) -> str:
    return "Tweedie GLM" if p not in {1, 2} else "Over-dispersed Poisson" if p == 1 else "Gamma GLM"


def fit_glm(
    grid: Grid, p: float | None, scale: str | float, threads: int | None
) -> tuple[Forecast, SignedTwoWay | None]:
    """Return the reserve, and its model if that needs means of either sign."""
    p, scale, workers = check_power(p), check_scale(scale), check_threads(threads)
    grid.check_exposure()
    if empty := nothing_paid(grid, _name(p), p):
        return empty, None
    with serial_blas(), np.errstate(over="ignore", invalid="ignore"):  # the result checks both
        try:
            return _positive(grid, p, scale, workers), None
        except CountError:
            raise
        except DataError as error:
            refusal = error
        if p is None:
            found, signed = fit_glm(grid, 1, scale, threads)
            reason = str(refusal).partition(". ")[0].rstrip(".")
            is_ladder = signed is not None or bool(grid.fitted_cells[grid.past].all())
            where = ", where the reserve is the chain ladder's" * is_ladder
            note = warn(f"{reason}. So p is set to 1{where}.", kind="other model")
            facts = found.facts | {"Power p": "1, as it cannot be estimated: see the notes"}
            return replace(found, notes=(*found.notes, note), facts=facts), signed
        try:
            signed = SignedTwoWay(grid, p)
            return signed.reserve(_name(p), scale), signed
        except DataError:
            raise refusal from None


def glm(
    triangle: Triangle,
    *,
    p: float | None = None,
    scale: str | float = "pearson",
    threads: int | None = None,
    tail: Any = None,
) -> Reserve:
    """Return the Tweedie GLM's reserves, with the MSEP of Wüthrich (2003, section 5).

    Parameters
    ----------
    triangle : Triangle
        Any exposure weights its origins, as in Wüthrich's model. That moves the reserve unless
        p is 1.
    p : float, optional
        1 is the over-dispersed Poisson model, whose reserves are the chain ladder's if no cell
        is missing or excluded, and 2 the gamma model. By default p is estimated: on the joint
        likelihood if the triangle has counts, else on the marginal one. Where that cannot be done,
        as with any negative payment, p is 1 and a warning says so.
    scale : {"pearson", "pooled", "deviance", "ml"} or float
        The dispersion behind the errors. The result's `scales` shows what the others would give.
    threads : int, optional
    tail : float, str or mapping, optional
        As in `mack`.
    """
    forecast, _ = fit_glm(grid_of(triangle), p, scale, threads)
    return Reserve(with_tail(forecast, tail), triangle)
