"""A bootstrap's replicates: a new past, a refit, a future, and the reserve a year later."""

from functools import cached_property
from typing import Any

import numpy as np

import tweedie_core as core
from tweedie.reserving.forecast import Forecast
from tweedie.reserving.signed_two_way import SignedTwoWay
from tweedie_core._triangles import Outcome, refit
from tweedie_core.arrays import Floats


class Replicates:
    """`means` are the cells' amounts, and `sizes` the rates that their variances follow."""

    def __init__(self, fit: Forecast, kind: str, sizes: Floats | None = None) -> None:
        assert fit.fitted is not None
        assert fit.p is not None
        assert fit.scale is not None
        self.fit, self.p, self.scale, self.kind = fit, fit.p, fit.scale, kind
        self.grid = grid = fit.grid
        self.volume = np.broadcast_to(grid.volumes[:, None], grid.shape)
        self.means = np.where(grid.past, fit.fitted, fit.future)
        self.sizes = self.means / self.volume if sizes is None else sizes
        self.used, self.future = grid.fitted_cells & (self.sizes > 0), ~grid.past
        self.next = grid.next_year

    @cached_property
    def _pool(self) -> Floats:
        """The residuals, centred and with unit variance.

        A cell alone in its origin or period is fitted exactly, and says nothing of the noise.
        """
        assert self.fit.residuals is not None
        alone = (self.used.sum(axis=0) == 1) | (self.used.sum(axis=1) == 1)[:, None]
        pool = np.nan_to_num(self.fit.residuals[self.used & ~alone])
        return (
            np.asarray((pool - pool.mean()) / pool.std())
            if pool.size and pool.std()
            else np.array([-1.0, 1.0])
        )

    def _draw(self, rng: np.random.Generator, sizes: Floats, volume: Floats, shape: Any) -> Floats:
        mean = np.maximum(sizes, 1e-300)
        draws = core.rvs(mean, self.scale / volume, self.p, size=shape, rng=rng, threads=1)
        return np.where(sizes > 0, draws, 0) * volume

    def _forecasts(self, amounts: Floats) -> tuple[Any, Floats, Floats]:
        """Return each refit's outcome, and the future cells' means and sizes where it has one."""
        raise NotImplementedError

    def _reserves(self, diagonals: Floats) -> Floats:
        """Return each origin's reserve, once the real triangle has each of these next years."""
        raise NotImplementedError

    def again(self, diagonals: Floats) -> Floats:
        """Return how much each origin's ultimate rises, for each of these next years' cells."""
        both = np.vstack([self.means[self.next], diagonals])
        ultimates = self._reserves(both)
        ultimates += both @ np.eye(len(self.next))[np.nonzero(self.next)[0]]
        return np.asarray(ultimates[1:] - ultimates[0])

    def __call__(self, rng: np.random.Generator, count: int) -> dict[str, Any]:
        sizes, volume = self.sizes[self.used], self.volume[self.used]
        amounts = np.zeros((count, *self.used.shape))
        if self.kind == "parametric":
            drawn = self._draw(rng, sizes, volume, (count, sizes.size))
        else:
            noise = rng.choice(self._pool, (count, sizes.size))
            drawn = volume * sizes + noise * np.sqrt(self.scale * volume * sizes**self.p)
        amounts[:, self.used] = drawn + self._shifts(self.means[self.used], sizes, volume)
        outcomes, means, sizes = self._forecasts(amounts)
        volume, origins = self.volume[self.future], np.nonzero(self.future)[0]
        drawn = self._draw(rng, sizes, volume, None) + self._shifts(means, sizes, volume)
        by_origin = np.zeros((2, len(means), *self.used.shape))
        by_origin[:, :, self.future] = means, drawn
        process = self.scale * volume * ((sizes > 0) * sizes**self.p).sum(axis=0)
        return {
            "outcomes": outcomes,
            "reserves": by_origin[0].sum(axis=2),
            "draws": by_origin[1].sum(axis=2),
            "next": by_origin[1][:, self.next],
            "means": by_origin[0].sum(axis=0)[None],
            "process": np.bincount(origins, process, len(self.used))[None],
        }

    def _shifts(self, means: Floats, sizes: Floats, volume: Floats) -> Any:
        """Return what moves draws about their sizes to their means."""
        return 0.0


class PositiveReplicates(Replicates):
    def _refit(self, amounts: Floats, used: Any) -> tuple[Any, Floats]:
        rows = np.tile(self.sizes.sum(axis=1), (len(amounts), 1))
        columns = np.tile(self.sizes.sum(axis=0) / self.sizes.sum(), (len(amounts), 1))
        outcomes = refit(amounts, self.volume * used, self.p, rows, columns)
        rows[outcomes == Outcome.FAILED] = columns[outcomes == Outcome.FAILED] = 0
        return outcomes, rows[:, :, None] * columns[:, None]

    def _forecasts(self, amounts: Floats) -> tuple[Any, Floats, Floats]:
        outcomes, rates = self._refit(amounts, self.used)
        rates = rates[:, self.future][outcomes != Outcome.FAILED]
        return outcomes, rates * self.volume[self.future], rates

    def _reserves(self, diagonals: Floats) -> Floats:
        """A refit that fails keeps today's means."""
        amounts = np.tile(np.where(self.used, self.grid.increments, 0), (len(diagonals), 1, 1))
        amounts[:, self.next] = diagonals
        outcomes, rates = self._refit(amounts, self.used | (self.next & (self.sizes > 0)))
        rates[outcomes == Outcome.FAILED] = self.sizes
        return np.asarray((rates * self.volume * (self.future & ~self.next)).sum(axis=2))


class SignedReplicates(Replicates):
    def __init__(self, fit: Forecast, kind: str, model: SignedTwoWay) -> None:
        super().__init__(fit, kind, model.gross)
        self.model, self.means = model, model.means
        self.used = self.grid.past & (self.sizes > 0)

    def _shifts(self, means: Floats, sizes: Floats, volume: Floats) -> Any:
        return means - sizes * volume

    def _forecasts(self, amounts: Floats) -> tuple[Any, Floats, Floats]:
        model = self.model
        # The noise goes on the real triangle, whose factors the fitted one need not have.
        running = model.running + model.cumulated((amounts - self.means) * self.used)
        means = model.forecast(running, model.usable, model.ahead)[1][:, self.future]
        sizes = np.broadcast_to(self.sizes[self.future], means.shape)
        return np.full(len(amounts), Outcome.SOLVED), means, sizes

    def _reserves(self, diagonals: Floats) -> Floats:
        model, steps = self.model, self.next[:, 1:]
        added = np.zeros((len(diagonals), *self.next.shape))
        added[:, self.next] = diagonals
        latest = model.running[np.arange(len(steps)), self.grid.ages - 1, None]
        running = np.where(self.next, latest + model.cumulated(added), model.running)
        usable = model.usable | (steps & (latest > 0))
        return np.asarray(model.forecast(running, usable, model.ahead & ~steps)[1].sum(axis=2))
