"""The chain-ladder structure mu[i, j] = alpha[i] f[j] as a pricing model of a triangle's cells."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from tweedie.design.encoders import Encoder
from tweedie.design.grouping import TIME
from tweedie.design.layout import Layout
from tweedie.design.portfolio import Portfolio, prepare
from tweedie.design.sample import Sample
from tweedie.errors import DataError, first_few
from tweedie.estimation import dispersion
from tweedie.estimation.mean import MeanFit, MeanObjective, Optimum
from tweedie.estimation.power import Power
from tweedie.estimation.profile_search import fit_power
from tweedie.formula.grammar import parse
from tweedie.frames.columns import Coded, Mask, code_type
from tweedie.frames.parts import Parts
from tweedie.triangles.grid import Grid
from tweedie_core._triangles import refit
from tweedie_core.arrays import Floats

_SIDES = ("origin", "development")


class CountError(DataError):
    """The counts contradict the amounts."""


@dataclass(frozen=True)
class TwoWay:
    """A triangle's fitted cells as rows. `columns` are the design's, for each side's levels."""

    grid: Grid
    samples: Parts[Sample]
    portfolio: Portfolio
    columns: tuple[slice, slice]
    joint: bool

    @classmethod
    def of(cls, grid: Grid, p: float | None, threads: int) -> "TwoWay":
        used, amounts = grid.fitted_cells, grid.increments
        if p is None and (negative := used & (amounts < 0)).any():
            raise DataError(
                "Negative payments have no likelihood, so p cannot be estimated: "
                f"{grid.name(negative)}."
            )
        counts = _usable_counts(grid, p)
        i, j = np.nonzero(used)
        formula = parse("amount ~ origin + development")
        values, encoders = {}, {}
        for name, codes, labels in zip(_SIDES, (i, j), grid.labels, strict=True):
            values[name] = Coded(codes.astype(code_type(len(labels))), labels)
            encoders[name] = Encoder(formula.variables[name], labels)
        total = amounts[used]
        sample = Sample(
            dict(values),
            total,
            grid.volumes[i],
            counts,
            None,
            np.flatnonzero(total),
            threads,
            {"groups": i, TIME: j},
        )
        samples: Parts[Sample] = Parts([sample])
        layout = Layout(formula, encoders)
        # With negative cells the sum may be anything, and the fit has a start of its own.
        portfolio = prepare(samples, layout, signed=True)
        if portfolio.coding.aliased.any():
            names = first_few(layout.names[portfolio.coding.aliased].tolist())
            raise DataError(
                f"No known cell ties {names} to the rest of the triangle, so there is no forecast. "
                "It is left without them by "
                f"{grid.name(grid.past & (~used | (amounts == 0)))}."
            )
        return cls(
            grid,
            samples,
            portfolio,
            (layout.blocks[0].columns, layout.blocks[1].columns),
            counts is not None,
        )

    def _outer(self, vector: Floats) -> Floats:
        return np.asarray(vector[0] + vector[self.columns[0], None] + vector[self.columns[1]])

    @property
    def live(self) -> Mask:
        """The cells outside the periods that hold only zeros."""
        return np.asarray(self._outer(self.portfolio.coding.claimless.astype(float)) == 0)

    def rates(self, coefficients: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return np.where(self.live, np.exp(self._outer(coefficients)), 0)

    def gradients(self, amounts: Floats) -> Floats:
        """Return X' amounts for each origin, where X is the design of all its cells."""
        rows = np.zeros((len(amounts), self.portfolio.coding.free.size))
        rows[:, 0], rows[:, self.columns[1]] = amounts.sum(axis=1), amounts
        rows[:, self.columns[0]] = np.diag(rows[:, 0])
        return rows

    def _no_solution(self, p: float) -> DataError:
        grid = self.grid
        if (negative := grid.fitted_cells & (grid.increments < 0)).any():
            return DataError(
                f"At p = {p:g} no positive means balance the negative payments in "
                f"{grid.name(negative)}."
            )
        zeros = grid.fitted_cells & (grid.increments == 0) & self.live
        return DataError(
            f"At p = {p:.4g} the reserve has no finite estimate: payments follow or sit beside "
            f"nothing but zeros, in {grid.name(zeros)}."
        )

    def _signed_start(self, p: float) -> Floats:
        """For p > 1 a negative cell puts a pole in the objective. Stay with the root that the
        positive cells have, while the negative ones are let in by degrees."""
        used = self.grid.fitted_cells & self.live
        totals = np.where(used, self.grid.increments, 0)
        weight = used * self.grid.volumes[:, None]
        rows, columns = np.ones((1, len(totals))), np.ones((1, totals.shape[1]))
        sides = [~self.portfolio.coding.claimless[side] for side in self.columns]
        for share in np.linspace(0, 1, 21):
            partial = np.where(totals < 0, share * totals, totals)
            refit(partial[None], weight, p, rows, columns)
            if not all(
                (np.isfinite(x[0]) & (x[0] > 0))[live].all()
                for x, live in zip((rows, columns), sides, strict=True)
            ):
                raise self._no_solution(p)
        start, bases = np.zeros(self.portfolio.coding.free.size), self.portfolio.coding.bases
        for name, side, factors, live in zip(
            _SIDES, self.columns, (rows[0], columns[0]), sides, strict=True
        ):
            start[side][live] = np.log(factors[live] / factors[bases[name]])
            start[0] += np.log(factors[bases[name]])
        return start

    def checked(self, optimum: Optimum, p: float) -> Optimum:
        """Refuse a fit that failed, or that drives some future cell to infinity."""
        rising = (
            optimum.diverging
            and (self._outer(optimum.step) > 1e-2)[self.live & ~self.grid.past].any()
        )
        paid = np.abs(self.grid.increments[self.grid.fitted_cells]).sum()
        means = self.rates(optimum.coefficients) * self.grid.volumes[:, None]
        if rising or not optimum.converged or means[~self.grid.past].sum() > 1e8 * paid:
            raise self._no_solution(p)
        return optimum

    def solve(self, p: float | None) -> tuple[Power, MeanFit]:
        """Wüthrich (2003, section 4.1), or at a given power the quasi-likelihood fit."""
        if p is None:
            try:
                power, mean, _ = fit_power(self.portfolio, 0, self.joint)
            except DataError as error:
                raise DataError(f"The power cannot be estimated: {error}") from None
            self.checked(mean.optimum, power.p)
            return power, mean
        objective = MeanObjective(self.portfolio, p)
        signed = (self.grid.increments[self.grid.fitted_cells] < 0).any()
        start = self._signed_start(p) if signed else None
        try:
            with np.errstate(all="ignore"):  # with no solution, the means leave the range
                return Power(p), objective.finish(self.checked(objective.minimise(start), p))
        except (DataError, np.linalg.LinAlgError):
            raise self._no_solution(p) from None

    def scales(self, mean: MeanFit) -> dict[str, float]:
        """Return the estimates of the dispersion that exist for these cells."""
        left, scales = self.portfolio.survey.rows - mean.degrees, {}
        if left > 0:
            scales = {"pearson": mean.pearson / left, "deviance": mean.deviance / left}
        if np.isfinite(mean.deviance) and mean.point.p != 1:
            with suppress(DataError):  # a perfect fit has none
                scales["ml"] = dispersion.estimate(self.portfolio, mean, self.joint)[0]
        if left > 0:  # with a coefficient for every few cells, the residuals are far too small
            scales["pooled"] = mean.pooled * self.portfolio.survey.rows / left
        return {name: float(value) for name, value in scales.items() if np.isfinite(value)}


def _usable_counts(grid: Grid, p: float | None) -> Floats | None:
    """Return the counts of the fitted cells, if they are to play a part."""
    if grid.counts is None or not (p is None or 1 < p < 2):
        return None
    counts, used = grid.steps(grid.counts), grid.fitted_cells
    wrong = used & ~(
        (counts >= 0)
        & (counts < 2**53)
        & (counts == np.rint(counts))
        & (np.sign(counts) == np.sign(grid.increments))
    )
    if wrong.any() and p is None:
        raise CountError(
            "The count is missing, fractional or at odds with the amount in "
            f"{grid.name(wrong)}. "
            "Correct or exclude them, fix p, or build the triangle without counts=."
        )
    return None if wrong.any() else counts[used]
