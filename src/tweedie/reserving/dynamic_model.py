"""A reserve whose distribution allows for a pattern that drifts and for calendar effects."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

import tweedie_core as core
from tweedie import limits
from tweedie.errors import DataError, check_count, check_number, check_threads, refitting
from tweedie.reserving.drift import SIZES, Drift
from tweedie.reserving.forecast import Forecast
from tweedie.reserving.ratios import Ratios
from tweedie.reserving.result import Reserve
from tweedie.reserving.signed_two_way import gross_fit
from tweedie.reserving.tails import with_tail
from tweedie.reserving.tweedie_glm import nothing_paid
from tweedie.solvers.blas import serial_blas
from tweedie.solvers.hierarchical import Evidence, Hierarchy
from tweedie.triangles.grid import Grid
from tweedie.triangles.triangle import Triangle, grid_of
from tweedie_core import parallel
from tweedie_core.arrays import Floats

_METHOD = "Dynamic Tweedie model"
_LEFT_OUT = "shocks far larger than any in the triangle, and faults in the data"
_LEAST_NOISE = 1e-5


def _check(grid: Grid) -> None:
    grid.check_exposure(is_needed_for_all=True)
    if (
        max(grid.shape) > limits.DYNAMIC_PERIODS
        or np.ptp(grid.calendar_periods) > 3 * limits.DYNAMIC_PERIODS
    ):
        raise DataError(
            f"The dynamic model takes up to {limits.DYNAMIC_PERIODS} periods. Use a longer grain."
        )
    later = np.where(grid.fitted_cells, grid.increments, 0)[:, 1:]
    falls, rises = -later[later < 0], later[later > 0]
    if falls.size > max(rises.size / 2, 3) and falls.sum() > 0.4 * rises.sum():
        raise DataError(
            "The dynamic model expects payments, but these amounts often fall, as incurred ones "
            f"do: {grid.name(grid.increments < 0)}. Use Mack's method or the bootstrap."
        )


class _Model:
    """A cell with exposure w and mean w m has the variance phi w (m + shift)^p. The shift lets a
    payment be negative, and keeps the fit finite when one is. Amounts are over their mean."""

    def __init__(self, grid: Grid, p: float) -> None:
        is_written = np.full(grid.shape[0], True) if grid.exposure is None else grid.exposure > 0
        self.p, self.used = p, (grid.fitted_cells & is_written[:, None]).ravel()
        self.shape, self.future = grid.shape, (~grid.past & is_written[:, None]).ravel()
        self.is_written = is_written
        amounts = grid.increments.ravel()[self.used]
        self.unit = np.abs(amounts).mean()
        self.amounts = amounts = amounts / self.unit
        self.volume = np.repeat(grid.volumes / grid.volumes.mean(), self.shape[1])
        self.shift = 2 * np.maximum(-amounts, 0).mean() + np.clip(
            np.abs(amounts[amounts != 0]).min() / 4, 1e-5, 0.02
        )
        months = grid.period_months or 12 * min(1, 15 / self.shape[1])
        self.drift = Drift(grid, months / 12)
        # Drift is a straight line in the logarithm, which far from the data knows no bounds.
        seen = np.outer(*gross_fit(grid, 1)[:2]).max() * grid.volumes.mean() / self.unit
        self.ceiling = np.log(2 * max(seen, np.abs(amounts / self.volume[self.used]).max()))
        self._fit()

    def variances(self, rates: Floats, volume: Floats) -> Floats:
        return np.asarray(volume * (rates + self.shift) ** self.p)

    def _linearised(self, eta: Floats) -> Evidence:
        rates, volume = np.exp(eta), self.volume[self.used]
        self.design = self.drift.design((rates * self.volume).reshape(self.shape).sum(axis=0))
        means = volume * rates[self.used]
        weights = means**2 / self.variances(rates[self.used], volume)
        return Evidence(self.design[self.used], weights, eta[self.used] + self.amounts / means - 1)

    def _fit(self) -> None:
        """Find the means about which to make the model linear, by penalised quasi-likelihood."""
        age = np.tile(np.arange(self.shape[1]), self.shape[0])
        paid, volume = (
            np.bincount(age[self.used], x, self.shape[1])
            for x in (np.maximum(self.amounts, 0), self.volume[self.used])
        )
        eta = np.log(paid / np.maximum(volume, 1e-300) + 0.003)[age]
        self._settle(eta, 0.03, np.sqrt(2) * self.drift.prior.medians)
        sizes = np.sqrt(np.mean(self.hierarchy.sample(32, 128) ** 2, axis=0))
        self._settle(np.log(self.rates), self.hierarchy.noise, sizes)

    def _settle(self, eta: Floats, noise: float, sizes: Floats) -> None:
        prior = self.drift.prior
        covariance = prior.covariance(sizes)
        for _ in range(40):
            coefficients, noise = self._linearised(eta).step(covariance, noise)
            step, noise = self.design @ coefficients - eta, max(noise, _LEAST_NOISE)
            size = np.abs(step[self.used]).max()
            eta = np.clip(eta + 0.7 * step / max(size, 1), -30, 15)
            if size < 3e-3:
                break
        self.rates, self.hierarchy = np.exp(eta), Hierarchy(prior, self._linearised(eta), noise)

    def simulate(self, sizes: Floats, count: int, rng: np.random.Generator) -> dict[str, Floats]:
        """The linear model estimates the log of a mean, so its draws are centred to keep that."""
        noise, design, volume = sizes[-1] ** 2, self.design[self.future], self.volume[self.future]
        mean, root = self.hierarchy.evidence.posterior(self.drift.prior.covariance(sizes), noise)
        errors = (design @ (root @ rng.standard_normal((mean.size, count)))).T
        centre = design @ mean - np.square(design @ root).sum(axis=1) / 2
        rates = np.exp(np.minimum(centre + np.minimum(errors, 4), self.ceiling))
        drawn = core.rvs(rates + self.shift, noise / volume, self.p, rng=rng, threads=1)
        origins = np.eye(self.shape[0])[np.flatnonzero(self.future) // self.shape[1]]
        return {
            "draws": (drawn - self.shift) * volume @ origins,
            "reserves": rates * volume @ origins,
            "means": (rates.sum(axis=0) * volume)[None],
            "process": (noise * self.variances(rates, volume).sum(axis=0) @ origins)[None],
        }


def _against_ladder(grid: Grid, reserve: float) -> dict[str, str]:
    with suppress(DataError), refitting(), np.errstate(all="ignore"):
        ratios = Ratios(grid)
        if (usual := ratios.project(ratios.ladder(None).factors)[1][~grid.past].sum()) > 0:
            return {"Against the chain ladder": f"{reserve / usual - 1:+.1%}, before any tail"}
    return {}


def dynamic(
    triangle: Triangle,
    *,
    size: int = 10_000,
    rng: np.random.Generator | int | None = 0,
    p: float = 1.5,
    tail: Any = None,
    threads: int | None = None,
) -> Reserve:
    """Return the predictive distribution of future payments, with a pattern that may change.

    The speed of settlement drifts, calendar effects wander, and each origin is shrunk toward its
    neighbours: toward their loss ratio if the triangle has an exposure. How far is learnt from the
    triangle, and the draws carry the doubt about that too. The result is used as a bootstrap's is.

    Parameters
    ----------
    triangle : Triangle
        Of payments, which may include recoveries.
    p : float
        The power of the variance, from 1 to 2.

    The other arguments are those of `bootstrap`.
    """
    grid = grid_of(triangle)
    p = check_number("p", p, "from 1 to 2", 1 - 1e-12, 2 + 1e-12)
    empty = nothing_paid(grid, _METHOD, p)
    size = check_count(
        "size", size, 10, min(limits.BOOTSTRAP_SIZE, limits.BOOTSTRAP_CELLS // grid.past.size)
    )
    generator = np.random.default_rng(rng)
    if empty:
        empty = replace(empty, failed=0, draws=np.zeros((size, grid.shape[0])))
        return Reserve(with_tail(empty, tail, generator), triangle)
    _check(grid)
    with serial_blas():
        model = _Model(grid, min(max(p, 1), 2))
        is_small = model.hierarchy.evidence.values.size < 150
        sample = model.hierarchy.sample(min(size, 48 if is_small else 16), 768 if is_small else 192)
        counts = np.bincount(np.arange(size) % len(sample))
        tasks = list(zip(sample, counts.tolist(), generator.spawn(len(sample)), strict=True))
        batches = parallel.run(lambda task: model.simulate(*task), tasks, check_threads(threads))
    found = {name: np.concatenate([x[name] for x in batches]) * model.unit for name in batches[0]}
    means = model.rates * model.volume * model.unit * np.repeat(model.is_written, grid.shape[1])
    means[model.future] = found["means"].sum(axis=0) / size
    deviations = np.sqrt(np.mean(sample[:, -1] ** 2) * model.variances(model.rates, model.volume))
    means, deviations = means.reshape(model.shape), model.unit * deviations.reshape(model.shape)
    typical = dict(zip(SIZES, np.median(sample, axis=0), strict=False))
    steps = (f"{side} {x:.1%}" for (side, kind), x in typical.items() if kind == "walk")
    facts = {"Power p": f"{p:g}, fixed", "Drift in a year": ", ".join(steps)}
    facts |= _against_ladder(grid, means[~grid.past].sum())
    result = Forecast.of(
        grid,
        means,
        [],
        method=_METHOD,
        p=p,
        failed=0,
        left_out=_LEFT_OUT,
        facts=facts,
        process=found["process"].sum(axis=0) * model.unit / size,
        estimation=np.atleast_2d(np.cov(found["reserves"], rowvar=False)),
        draws=generator.permutation(found["draws"]),
        parameters={"share": means.sum(axis=0) / means.sum()},
        residuals=np.where(grid.fitted_cells, grid.increments - means, np.nan) / deviations,
    )
    return Reserve(with_tail(result, tail, generator), triangle)
