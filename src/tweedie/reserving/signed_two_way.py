"""The two-way model where no positive means fit: with a period that is negative on balance, or
with payments after nothing but zeros.

A cell's variance then follows its gross size, which is the GLM's fit to the absolute amounts. With
the weights that this gives, the GLM's equations are the chain ladder's on reweighted cells, and so
have a solution of any sign. At p = 1 every weight is 1.
"""

from typing import Any

import numpy as np

from tweedie.errors import DataError, first_few, refitting, warn
from tweedie.reserving.forecast import Forecast
from tweedie.reserving.ratios import Ratios, openings
from tweedie.triangles.grid import Grid
from tweedie_core._triangles import Outcome, refit
from tweedie_core.arrays import Floats


def gross_fit(grid: Grid, p: float) -> tuple[Floats, Floats, bool]:
    """Return the gross rate's factors by origin and by period, and whether they are the GLM's."""
    sizes = np.where(grid.fitted_cells, np.abs(grid.increments), 0)
    weight = grid.fitted_cells * grid.volumes[:, None]
    columns = sizes.sum(axis=0) / np.maximum(weight.sum(axis=0), 1e-300)
    rows = sizes.sum(axis=1) / np.maximum(weight @ columns, 1e-300)
    found = rows[None].copy(), columns[None].copy()
    if refit(sizes[None], weight, p, *found)[0] == Outcome.FAILED:
        return rows, columns, False
    return found[0][0], found[1][0], True


class SignedTwoWay:
    """The reweighted chain ladder, for amounts of either sign.

    Arrays of cumulative amounts may have leading axes, for many triangles at once.
    """

    def __init__(self, grid: Grid, p: float) -> None:
        with refitting():
            ratios = Ratios(grid)
            ratios.note_empty_origins()
        self.grid, self.p, self.notes = grid, p, list[str]()
        rows, columns, is_fitted = gross_fit(grid, p)
        self.gross, self.ahead = np.outer(rows, columns), ratios.future
        sides = [np.where(x > 0, x / (x.max() or 1), 1) ** (1 - p) for x in (rows, columns)]
        is_whole = not np.isnan(grid.increments[grid.past]).any()
        # Where the weights or the zeros leave a factor without a base, do as Mack's method does.
        tried = [(sides, ratios.known)] * (is_fitted and is_whole)
        plain = [np.ones(rows.size), np.ones(columns.size)]
        for sides, self.usable in [*tried, (plain, ratios.known), (plain, ratios.usable)]:
            self.rows, self.columns = sides
            self.weights = np.outer(*sides)
            own = self.cumulated(grid.increments) if is_whole else grid.running
            self.running = np.nan_to_num(own)
            self.bases, sizes = (
                (x[:, :-1] * self.usable).sum(axis=0) for x in (self.running, np.abs(self.running))
            )
            if (self.bases > sizes / 2)[ratios.needed & (ratios.count > 0)].all():
                break
        if self.usable is ratios.usable:
            self.notes += map(warn, ratios.notes)
        self.usable = self.usable & (self.bases > 0)
        self.means = self._means()
        self.gross = np.maximum(self.gross, np.abs(self.means) / grid.volumes[:, None])

    def cumulated(self, amounts: Floats) -> Floats:
        return np.asarray((amounts * self.weights).cumsum(axis=-1))

    def factors(self, running: Floats, usable: Any) -> Floats:
        """A simulated base is kept from nearing 0, where a factor has a pole."""
        bases = np.maximum((running[..., :-1] * usable).sum(axis=-2), self.bases / 2)
        return np.asarray(
            1 + (np.diff(running) * usable).sum(axis=-2) / np.where(bases > 0, bases, np.inf)
        )

    def forecast(self, running: Floats, usable: Any, ahead: Any) -> tuple[Floats, Floats]:
        """Return the amount at the start of each step that is `ahead`, and each cell's payment."""
        factors = self.factors(running, usable)[..., None, :]
        latest = running[..., np.arange(len(ahead)), (~ahead).sum(axis=1)]
        opening = openings(latest, factors, ahead)
        return opening, np.insert(opening * (factors - 1), 0, 0, axis=-1) / self.weights

    def _means(self) -> Floats:
        """The past is the latest amount, spread back by the pattern."""
        past, ages = self.grid.past, self.grid.ages
        pattern = np.cumprod(np.append(1, self.factors(self.running, self.usable)))
        reached = pattern[ages - 1]
        sizes = self.running[np.arange(ages.size), ages - 1] / np.where(reached, reached, np.inf)
        fitted = np.outer(sizes, np.diff(pattern, prepend=0)) / self.weights
        return np.where(past, fitted, self.forecast(self.running, self.usable, self.ahead)[1])

    @property
    def variances(self) -> Floats:
        """Those of the cells, at a scale of 1."""
        return np.where(self.gross > 0, self.grid.volumes[:, None] * self.gross**self.p, 0)

    def estimation(self) -> Floats:
        """Return the covariance of the origins' reserves by the delta method, at a scale of 1."""
        factors, size = self.factors(self.running, self.usable), self.columns.size
        worth = np.zeros(size)  # the future payments for each unit at a period
        for j in reversed(range(size - 1)):
            worth[j] = (factors[j] - 1) / self.columns[j + 1] + factors[j] * worth[j + 1]
        opening = self.forecast(self.running, self.usable, self.ahead)[0]
        by_factor = opening * (1 / self.columns + worth)[1:] / self.rows[:, None]
        slopes = np.tri(size - 1, size, 1) - factors[:, None] * np.tri(size - 1, size)
        slopes /= np.where(self.bases > 0, self.bases, np.inf)[:, None]
        variances = self.variances * self.weights**2 * self.grid.past
        total = np.zeros((self.rows.size, self.rows.size))
        for i, age in enumerate(self.grid.ages):
            gradient = (by_factor * self.usable[i]) @ slopes
            gradient[i] += worth[age - 1] / self.rows[i]
            total += (gradient * variances[i]) @ gradient.T
        return total

    def reserve(self, method: str, scale: str | float) -> Forecast:
        grid, variances = self.grid, self.variances
        used, errors = grid.fitted_cells & (variances > 0), grid.increments - self.means
        left = max(used.sum() - used.any(axis=0).sum() - used.any(axis=1).sum() + 1, 1)
        residuals = np.where(used, errors / np.sqrt(np.where(used, variances, 1)), np.nan)
        sizes = variances[used] / self.gross[used] ** (2 * self.p - 2)
        squares = residuals[used] ** 2
        scales = {"pearson": float(squares.sum() / left)}
        scales["pooled"] = float(squares @ sizes / (sizes.sum() or 1) * used.sum() / left)
        if isinstance(scale, str) and scale not in scales:
            raise DataError(f"The {scale} scale does not exist for this fit.")
        value = scales[scale] if isinstance(scale, str) else scale
        balances = np.where(grid.fitted_cells, grid.increments, 0).sum(axis=0)
        names = [grid.developments[j] for j in np.flatnonzero(balances < 0)]
        note = (
            f"No positive means fit at p = {self.p:g}, so they may be of either sign, and "
            "variances follow the gross amounts."
        )
        if names:
            note += f" Development {first_few(names)} is negative on balance, and is carried so."
        pattern = self.means.sum(axis=0)
        return Forecast.of(
            grid,
            self.means,
            [note, *self.notes],
            method=method,
            p=self.p,
            scale=value,
            scale_name=scale if isinstance(scale, str) else "given",
            process=value * (variances * ~grid.past).sum(axis=1),
            estimation=value * self.estimation(),
            scales=scales,
            facts={"Power p": f"{self.p:g}, fixed"},
            parameters={"share": pattern / (pattern.sum() or 1)},
            residuals=residuals / (np.sqrt(value) or 1),
        )
