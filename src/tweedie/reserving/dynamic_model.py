"""A reserve whose distribution allows for a pattern that drifts and for calendar effects."""

from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

import tweedie_core as core
from tweedie import limits
from tweedie.errors import DataError, check_count, check_number, check_threads, refitting
from tweedie.reserving.checks import unfitted_notes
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
# What few and lumpy claims do. These were chosen with the sizes in `drift`. Each pair is a constant
# and a multiple of the lumpiness, or for the shift of its square.
_SHIFT = 0.005, 0.2  # of the mean in the variance
_LATE = 0.2, 0.5  # the power of the unpaid share by which the dispersion is divided
_NOISE_SPREAD = 0.2, 0.9  # of the logarithm of the future's dispersion
_LEVEL = 0.005, 0.53  # the coefficient of variation of one factor on all future payments
# Empty cells do not rule out a claim. Its rate is log-normal, with this mean at a lumpiness of 1.
_UNSEEN, _UNSEEN_SPREAD = 0.14, 1.8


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
    """A cell with exposure w and mean w m has the variance phi h w (m + shift)^p. The shift lets a
    payment be negative, and keeps the fit finite when one is. h rises with age, since the claims
    that stay open are the large ones. Amounts are over their mean."""

    def __init__(self, grid: Grid, p: float) -> None:
        is_written = np.full(grid.shape[0], True) if grid.exposure is None else grid.exposure > 0
        self.p, self.shape, self.written = p, grid.shape, np.repeat(is_written, grid.shape[1])
        self.used = grid.fitted_cells.ravel() & self.written
        self.future = ~grid.past.ravel() & self.written
        self.is_next = grid.next_year.ravel()[self.future]
        self.origin, self.age = (x.ravel() for x in np.indices(self.shape))
        amounts = grid.increments.ravel()[self.used]
        self.unit = np.abs(amounts).mean()
        self.amounts = amounts = amounts / self.unit
        self.claim = np.square(amounts).mean() / 2  # the mean, were the amounts exponential or 0
        self.volume = (grid.volumes / grid.volumes.mean())[self.origin]
        years = grid.likely_months / 12
        if grid.period_months is None and years == 1:  # many numbered periods are hardly years
            years = min(1, 15 / self.shape[1])
        self.drift = Drift(grid, years)
        starts = (grid.starts - grid.starts.min())[self.origin]
        blocks = np.floor(np.array([starts, self.age])[:, self.used] * min(years, 1) + 1e-9)
        self.blocks = np.unique(blocks, axis=1, return_inverse=True)[1].ravel()
        # Drift is a straight line in the logarithm, which far from the data knows no bounds.
        seen = np.outer(*gross_fit(grid, 1)[:2]).max() * grid.volumes.mean() / self.unit
        self.ceiling = 2 * max(seen, np.abs(amounts / self.volume[self.used]).max())
        self._fit()

    def variances(self, rates: Floats, cells: Any) -> Floats:
        return np.asarray((self.volume * self.late)[cells] * (rates + self.shift) ** self.p)

    def _pattern(self, rates: Floats) -> Floats:
        return np.asarray(np.bincount(self.age, rates * self.volume), float)

    def _linearised(self, eta: Floats) -> Evidence:
        rates = np.exp(eta)
        self.design = self.drift.design(self._pattern(rates))
        means = (self.volume * rates)[self.used]
        weights = means**2 / self.variances(rates[self.used], self.used)
        return Evidence(self.design[self.used], weights, eta[self.used] + self.amounts / means - 1)

    def _assume(self, lumpiness: float) -> None:
        self.lumpiness, self.prior = lumpiness, self.drift.prior(lumpiness)
        self.shift = 2 * np.maximum(-self.amounts, 0).mean() + _SHIFT[0] + _SHIFT[1] * lumpiness**2
        unpaid = self._pattern(self.rates)[::-1].cumsum()[::-1]
        self.late = (unpaid / unpaid[0] + 0.02)[self.age] ** -(_LATE[0] + _LATE[1] * lumpiness)

    def _misfit(self) -> float:
        """Return the distance of the amounts from the means, over their size, in cells of a year
        by a year. It is near 0.1 for a large book, and near 1 for one with a few claims a year."""
        means = (self.rates * self.volume)[self.used]
        amounts, means = (np.bincount(self.blocks, x) for x in (self.amounts, means))
        return float(2 * np.abs(amounts - means).sum() / (np.abs(amounts) + means).sum())

    def _fit(self) -> None:
        """Find the means about which to make the model linear, by penalised quasi-likelihood. A
        first fit, as for a large book, shows how lumpy this one is."""
        paid, volume = (
            np.bincount(self.age[self.used], x, self.shape[1])
            for x in (np.maximum(self.amounts, 0), self.volume[self.used])
        )
        self.rates = (paid / np.maximum(volume, 1e-300) + 0.003)[self.age]
        self._assume(0.1)
        self._settle(0.03, 1.4 * self.prior.medians, 0.05)
        self._assume(self._misfit())
        self._settle(self.hierarchy.noise, 1.4 * self.prior.medians, 0.05)
        self._settle(self.hierarchy.noise, 1.2 * np.exp(self.hierarchy.mode[0]), 0.005)

    def _settle(self, noise: float, sizes: Floats, tolerance: float) -> None:
        eta, covariance = np.log(self.rates), self.prior.covariance(sizes)
        for _ in range(40):
            evidence = self._linearised(eta)
            coefficients, noise = evidence.step(covariance, noise)
            step, noise = self.design @ coefficients - eta, max(noise, _LEAST_NOISE)
            size = np.abs(step[self.used]).max()
            eta = np.clip(eta + 0.7 * step / max(size, 1), -30, 15)
            if size < tolerance:
                break
        self.rates, self.hierarchy = np.exp(eta), Hierarchy(self.prior, evidence, noise)

    def simulate(self, sizes: Floats, count: int, rng: np.random.Generator) -> dict[str, Floats]:
        """The linear model estimates the log of a mean, so its draws are centred to keep that."""
        noise, design, volume = sizes[-1] ** 2, self.design[self.future], self.volume[self.future]
        mean, root = self.hierarchy.evidence.posterior(self.prior.covariance(sizes), noise)
        errors = (design @ (root @ rng.standard_normal((mean.size, count)))).T
        centre = design @ mean - np.square(design @ root).sum(axis=1) / 2
        normal, lumps = rng.standard_normal((2, count, 1)), self.lumpiness
        unseen = _UNSEEN * lumps**3 * np.exp(_UNSEEN_SPREAD * (normal[0] - _UNSEEN_SPREAD / 2))
        rates = np.exp(np.minimum(centre + np.minimum(errors, 4), 50))
        shape = (_LEVEL[0] + _LEVEL[1] * lumps) ** -2
        rates = np.minimum(rates, self.ceiling) * rng.gamma(shape, 1 / shape, (count, 1))
        noises = noise * np.exp((_NOISE_SPREAD[0] + _NOISE_SPREAD[1] * lumps) * normal[1])
        dispersions = noises * self.late[self.future] / volume
        drawn = core.rvs(rates + self.shift, dispersions, self.p, rng=rng, threads=1)
        # What is unseen comes as whole claims, so that a quiet book may well pay nothing.
        claims = rng.gamma(rng.poisson(unseen * volume / self.claim), self.claim)
        drawn, means = (drawn - self.shift) * volume + claims, (rates + unseen) * volume
        process = noises * self.variances(rates, self.future) + 2 * self.claim * unseen * volume
        origins = np.eye(self.shape[0])[self.origin[self.future]]
        return {
            "draws": drawn @ origins,
            "reserves": means @ origins,
            "next": (drawn * self.is_next) @ origins,
            "later": (means * ~self.is_next) @ origins,
            "means": means.sum(axis=0)[None],
            "process": (process.sum(axis=0) @ origins)[None],
        }


def _revisions(paid: Floats, later: Floats) -> Floats:
    """Return each draw's move in the ultimates over a year. The reserve that is then set is the
    best linear forecast of the `later` payments from what each origin has `paid` in the year."""
    paid, later = paid - paid.mean(axis=0), later - later.mean(axis=0)
    scaled = paid / np.where(paid.any(axis=0), paid.std(axis=0), 1)
    return np.asarray(paid + scaled @ np.linalg.lstsq(scaled, later, rcond=1e-9)[0])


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
        draws = np.zeros((size, grid.shape[0]))
        empty = replace(empty, failed=0, draws=draws, rereserving=draws.copy)
        return Reserve(with_tail(empty, tail, generator), triangle)
    _check(grid)
    with serial_blas():
        model = _Model(grid, min(max(p, 1), 2))
        is_small = model.hierarchy.evidence.values.size < 150
        sample = model.hierarchy.sample(min(size, 48 if is_small else 16), 384 if is_small else 64)
        counts = np.bincount(np.arange(size) % len(sample))
        tasks = list(zip(sample, counts.tolist(), generator.spawn(len(sample)), strict=True))
        batches = parallel.run(lambda task: model.simulate(*task), tasks, check_threads(threads))
    found = {name: np.concatenate([x[name] for x in batches]) * model.unit for name in batches[0]}
    means = model.rates * model.volume * model.unit * model.written
    means[model.future] = found["means"].sum(axis=0) / size
    deviations = np.sqrt(np.mean(sample[:, -1] ** 2) * model.variances(model.rates, slice(None)))
    means, deviations = means.reshape(model.shape), model.unit * deviations.reshape(model.shape)
    typical = dict(zip(SIZES, np.median(sample, axis=0), strict=False))
    steps = (f"{side} {x:.1%}" for (side, kind), x in typical.items() if kind == "walk")
    facts = {"Power p": f"{p:g}, fixed", "Drift in a year": ", ".join(steps)}
    facts["Lumpiness"] = f"{model.lumpiness:.2f}, where a large book has about 0.1"
    order = generator.permutation(size)
    facts |= _against_ladder(grid, means[~grid.past].sum())
    result = Forecast.of(
        grid,
        means,
        unfitted_notes(grid),
        method=_METHOD,
        p=p,
        failed=0,
        left_out=_LEFT_OUT,
        facts=facts,
        process=found["process"].sum(axis=0) * model.unit / size,
        estimation=np.atleast_2d(np.cov(found["reserves"], rowvar=False)),
        draws=found["draws"][order],
        rereserving=cache(partial(_revisions, found["next"][order], found["later"][order])),
        parameters={"share": means.sum(axis=0) / means.sum()},
        residuals=np.where(grid.fitted_cells, grid.increments - means, np.nan) / deviations,
    )
    return Reserve(with_tail(result, tail, generator), triangle)
