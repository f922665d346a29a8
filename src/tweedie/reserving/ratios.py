"""The usable ratios of a triangle's cumulative amounts, and the chain ladder's factors."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tweedie.errors import DataError, check_count, check_number, counted, first_few, warn
from tweedie.reserving.forecast import Forecast
from tweedie.triangles.grid import Grid
from tweedie.triangles.matching import position
from tweedie_core.arrays import Floats


class Ladder(NamedTuple):
    """Mack's (1993) factor and sigma squared for each step, the amount that they rest on, and each
    ratio's error at that amount."""

    factors: Floats
    variance: Floats
    volume: Floats
    errors: Floats

    @property
    def onward(self) -> Floats:
        """The product of the factors after each step."""
        return np.append(np.cumprod(self.factors[::-1])[::-1], 1)[1:]


class Ratios:
    """Column j describes the step from development period j into j + 1. `recent` is a number of
    diagonals, and `factors` are the user's."""

    def __init__(
        self, grid: Grid, need_positive_ratio: bool = False, recent: Any = None, factors: Any = None
    ) -> None:
        self.grid, self.notes = grid, list[str]()
        running, ages = grid.running, grid.ages
        self.future = ~grid.past[:, 1:]
        self.latest = running[np.arange(len(ages)), ages - 1]
        if (unknown := np.isnan(self.latest) & self.future.any(axis=1)).any():
            gaps = grid.past & np.isnan(grid.amounts) & unknown[:, None]
            raise DataError(
                f"The amount to date is unknown for want of {grid.name(gaps)}. Fill those "
                "in, or use the GLM, which does not need them."
            )
        self.latest = np.nan_to_num(self.latest)
        known = ~np.isnan(running[:, :-1] + running[:, 1:]) & ~grid.excluded[:, 1:]
        self.facts: dict[str, str] = {}
        if recent is not None:
            calendar = grid.calendar_periods
            last = calendar[grid.past].max()
            known &= calendar[:, 1:] > last - check_count("recent", recent, 1, 10**6)
            self.facts["Ratios"] = f"from the last {counted(recent, 'diagonal')}"
        self.known, self.chosen = known, self._chosen(factors, known.shape[1])
        self.usable = (
            known & (running[:, :-1] > 0) & ((running[:, 1:] > 0) | (not need_positive_ratio))
        )
        self.before, self.after = (
            np.where(self.usable, x, 1.0) for x in (running[:, :-1], running[:, 1:])
        )
        self.count = self.usable.sum(axis=0)
        self.needed = (self.future & (self.latest != 0)[:, None]).any(axis=0)
        self._account(known & ~self.usable, known & (running[:, :-1] != running[:, 1:]), known)

    def name_steps(self, steps: Any) -> str:
        return self.grid.name(np.pad(steps, ((0, 0), (1, 0))))

    def _account(self, undefined: Any, moving: Any, known: Any) -> None:
        blind = self.needed & (self.count == 0)
        blind[list(self.chosen)] = False
        if (stuck := blind & (moving.any(axis=0) | ~known.any(axis=0))).any():
            raise DataError(
                "A forecast needs a development factor for which every ratio is undefined or left "
                f"out: {self.name_steps(self.grid.past[:, 1:] & stuck)}."
                + " Take more diagonals: each is one development period."
                * ("Ratios" in self.facts)
            )
        if undefined.any():
            self.notes.append(
                warn(
                    f"Left out the ratios into {self.name_steps(undefined)}. A cumulative amount "
                    "is zero or negative there."
                )
            )
        if blind.any():
            names = first_few([self.grid.developments[j + 1] for j in np.flatnonzero(blind)])
            self.notes.append(
                warn(f"Only zeros reach development {names}, so its factor is taken as 1.")
            )
        for wrong, text in (
            (self.latest == 0, "is zero, and so is its reserve"),
            (self.latest < 0, "is negative"),
        ):
            if (chosen := wrong & self.future.any(axis=1)).any():
                names = first_few([self.grid.origins[i] for i in np.flatnonzero(chosen)])
                self.notes.append(warn(f"For origin {names}, the amount to date {text}."))

    def _by_step(self, values: Any) -> dict[int, Any]:
        labels = self.grid.developments[1:]
        return {position(key, labels, "ratio into development"): x for key, x in values.items()}

    def _chosen(self, factors: Any, steps: int) -> dict[int, float]:
        if factors is None:
            return {}
        if isinstance(factors, Mapping | pd.Series):
            given = self._by_step(factors)
        elif np.ndim(factors) == 1 and len(factors) == steps:
            given = dict(enumerate(factors))
        else:
            raise DataError(
                f"factors must list all {steps} from period to period, with None for one to "
                "estimate; or map the development that each leads into. Give a tail as tail=."
            )
        chosen = {
            j: check_number("A factor", x, "positive", 0, 1e100)
            for j, x in given.items()
            if x is not None and x == x
        }
        names = [self.grid.developments[j + 1] for j in sorted(chosen)]
        self.facts |= {"Factors": f"chosen for development {first_few(names, 12)}"} if names else {}
        return chosen

    def _given(self, sigmas: Any) -> dict[int, float]:
        steps = self.count.size
        if isinstance(sigmas, Mapping):
            given = self._by_step(sigmas)
        elif np.ndim(sigmas) == 1 and len(sigmas) <= steps:
            given = dict(enumerate(sigmas, steps - len(sigmas)))
        else:
            raise DataError(
                f"sigmas must be a list of the last values, at most {steps}, or a mapping by "
                "development."
            )
        return {
            j: check_number("A sigma", x, "at least 0", -1e-300, 1e100)
            for j, x in given.items()
            if x is not None and x == x
        }

    def variances(self, squares: Floats, sigmas: Any) -> Floats:
        """Return sample variances, the user's, or for a lone ratio that of Mack's (1993) rule."""
        variance = np.where(
            self.count > 1,
            (squares * self.usable).sum(axis=0) / np.maximum(self.count - 1, 1),
            np.nan,
        )
        variance[self.count == 0] = 0
        for j, sigma in self._given(() if sigmas is None else sigmas).items():
            variance[j] = sigma**2
        for j in np.flatnonzero(np.isnan(variance)).tolist():
            earlier, later = variance[:j][self.count[:j] > 0][-2:], variance[j:][self.count[j:] > 1]
            if earlier.size == 2:
                variance[j] = earlier.min() and min(earlier[1] ** 2 / earlier[0], earlier.min())
            elif earlier.size or later.size:
                variance[j] = np.append(earlier, later)[0]
            elif self.needed[j] and (self.before != self.after).any():
                raise DataError(
                    "No development period has two ratios, so there is no sigma: "
                    f"{self.name_steps(self.usable)}. "
                    "Give sigmas=, or use more diagonals: each is one development period."
                )
            else:
                variance[j] = 0
        return np.asarray(variance)

    def ladder(self, sigmas: Any) -> "Ladder":
        before, after = self.before * self.usable, self.after * self.usable
        volume = np.where(self.count > 0, before.sum(axis=0), np.inf)
        factors = 1 + (after - before).sum(axis=0) / volume
        errors = (self.after - factors * self.before) / np.sqrt(self.before)
        variance = self.variances(errors**2, sigmas)
        factors[list(self.chosen)] = list(self.chosen.values())
        return Ladder(factors, variance, volume, errors)

    def project(self, factors: Floats) -> tuple[Floats, Floats]:
        """Return the amount at the start of each future step, and every cell's expected payment."""
        growth = np.cumprod(np.where(self.future, factors, 1), axis=1)
        opening = self.latest[:, None] * np.pad(growth, ((0, 0), (1, 0)), constant_values=1)[:, :-1]
        steps = np.where(self.future, opening, self.grid.running[:, :-1]) * (factors - 1)
        return opening * self.future, np.pad(steps, ((0, 0), (1, 0)), constant_values=np.nan)

    def reserve(
        self, method: str, means: Floats, errors: Floats, deviations: Any, **given: Any
    ) -> Forecast:
        shown = self.usable & (self.count > 1) & (deviations > 0)
        residuals = np.where(shown, errors / np.where(shown, deviations, 1), np.nan)
        padded = np.pad(residuals, ((0, 0), (1, 0)), constant_values=np.nan)
        given["facts"] = self.facts | given.get("facts", {})
        return Forecast.of(self.grid, means, self.notes, method=method, residuals=padded, **given)
