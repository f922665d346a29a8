"""The predictive distribution of the reserve, by refitting the GLM to resampled triangles."""

from dataclasses import replace
from typing import Any

import numpy as np

import tweedie_core as core
from tweedie import limits
from tweedie.errors import DataError, check_choice, check_count, check_threads, counted, warn
from tweedie.reserving.result import Reserve
from tweedie.reserving.tweedie_glm import glm
from tweedie.results.simulation import in_batches
from tweedie.triangles.triangle import Triangle
from tweedie_core._triangles import Outcome, refit
from tweedie_core.arrays import Floats


class _Replicates:
    def __init__(self, fit: Reserve, parametric: bool) -> None:
        triangle, self.parametric = fit.triangle, parametric
        assert fit._fitted is not None
        assert fit.p is not None
        assert fit.scale is not None
        self.p, self.scale = fit.p, fit.scale
        self.volume = np.broadcast_to(triangle._volumes[:, None], triangle.shape)
        self.rates = np.where(triangle._past, fit._fitted, fit._future) / self.volume
        self.used, self.future = triangle._fitted_cells & (self.rates > 0), ~triangle._past
        self.pool = self._pool(fit)

    def _pool(self, fit: Reserve) -> Floats:
        """Return the residuals, centred and with unit variance.

        A cell alone in its origin or period is fitted exactly, and says nothing of the noise.
        """
        assert fit._residuals is not None
        alone = (self.used.sum(axis=0) == 1) | (self.used.sum(axis=1) == 1)[:, None]
        pool = fit._residuals[self.used & ~alone]
        if not pool.size or not pool.std() > 0:
            if not self.parametric:
                raise DataError(
                    f"There are no residuals to resample in {fit.triangle._name(self.used)}. "
                    "Use the parametric bootstrap."
                )
            return np.zeros(1)
        return np.asarray((pool - pool.mean()) / pool.std())

    def _draw(self, rng: np.random.Generator, rates: Floats, volume: Floats, size: Any) -> Floats:
        mean = np.maximum(rates, 1e-300)
        draws = core.rvs(mean, self.scale / volume, self.p, size=size, rng=rng, threads=1)
        return np.where(rates > 0, draws, 0) * volume

    def __call__(self, rng: np.random.Generator, count: int) -> dict[str, Any]:
        rates, volume = self.rates[self.used], self.volume[self.used]
        totals = np.zeros((count, *self.used.shape))
        if self.parametric:
            totals[:, self.used] = self._draw(rng, rates, volume, (count, rates.size))
        else:
            noise = rng.choice(self.pool, (count, rates.size))
            totals[:, self.used] = volume * rates + noise * np.sqrt(
                self.scale * volume * rates**self.p
            )
        rows = np.tile(self.rates.sum(axis=1), (count, 1))
        columns = np.tile(self.rates.sum(axis=0) / self.rates.sum(), (count, 1))
        outcomes = refit(totals, self.volume * self.used, self.p, rows, columns)

        solved, (i, j) = outcomes != Outcome.FAILED, np.nonzero(self.future)
        forecast, volume = rows[solved][:, i] * columns[solved][:, j], self.volume[self.future]
        by_origin = np.zeros((2, len(forecast), *self.used.shape))
        by_origin[:, :, self.future] = forecast * volume, self._draw(rng, forecast, volume, None)
        return {
            "outcomes": outcomes,
            "reserves": by_origin[0].sum(axis=2),
            "draws": by_origin[1].sum(axis=2),
            "means": by_origin[0].sum(axis=0)[None],
            "process": np.bincount(
                i,
                self.scale * volume * ((forecast > 0) * forecast**self.p).sum(axis=0),
                len(self.used),
            )[None],
        }


def bootstrap(
    triangle: Triangle,
    *,
    kind: str = "parametric",
    size: int = 10_000,
    rng: np.random.Generator | int | None = 0,
    p: float | None = None,
    scale: str | float = "pearson",
    threads: int | None = None,
) -> Reserve:
    """Return the bootstrap's predictive distribution of future payments.

    Each replicate draws a new past, refits the means at the GLM's p and scale, and draws a future
    from the refit. The result has `quantile`, `tvar`, `risk`, `draws`, `monte_carlo_error` and
    `failed`, and its reserve is the mean of the refitted ones.

    Parameters
    ----------
    kind : {"parametric", "residual"}
        Draw the past from the fitted Tweedie law, or resample the Pearson residuals.
    size : int
        The number of replicates.
    rng : Generator or seed
        A seed gives the same result on any number of threads.

    The other arguments are those of `glm`.
    """
    check_choice("kind", kind, ("parametric", "residual"))
    fit, cells = glm(triangle, p=p, scale=scale, threads=threads), triangle._past.size
    size = check_count(
        "size", size, 10, min(limits.BOOTSTRAP_SIZE, limits.BOOTSTRAP_CELLS // cells)
    )
    fit = replace(fit, method=f"{fit.method}, {kind} bootstrap", failed=0)
    if not fit.scale or not np.nansum(fit._future):  # nothing is uncertain
        return replace(fit, _draws=np.tile(np.nansum(fit._future, axis=1), (size, 1)))

    replicates = _Replicates(fit, kind == "parametric")
    batches = in_batches(
        replicates, size, 8 * cells, np.random.default_rng(rng), check_threads(threads)
    )
    found = {name: np.concatenate([batch[name] for batch in batches]) for name in batches[0]}
    solved, notes = len(found["draws"]), []
    if solved < max(size / 10, 2):
        small = triangle._fitted_cells & (triangle._increments <= 0)
        raise DataError(
            f"Only {solved:,} of {size:,} replicates could be refitted. The triangle is too sparse "
            f"for a bootstrap, with no payment or a negative one in {triangle._name(small)}."
        )
    if solved < size:
        note = f"Left out {counted(size - solved, 'replicate')} with no finite refit."
        notes.append(
            warn(note + " The tail is likely to be understated.") if solved < 0.99 * size else note
        )
    if floored := int(np.count_nonzero(found["outcomes"] == Outcome.FLOORED)):
        notes.append(
            f"In {counted(floored, 'replicate')} a period's payments came out negative, and "
            "it was rated at 0."
        )
    return replace(
        fit,
        failed=size - solved,
        notes=(*fit.notes, *notes),
        _future=np.where(triangle._past, np.nan, found["means"].sum(axis=0) / solved),
        _process=found["process"].sum(axis=0) / solved,
        _estimation=np.atleast_2d(np.cov(found["reserves"], rowvar=False)),
        _draws=found["draws"],
    )
