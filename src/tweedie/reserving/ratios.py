"""The usable ratios of a triangle's cumulative amounts, and the chain ladder's factors."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tweedie.errors import DataError, check_count, check_number, counted, first_few, refitting, warn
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


def fading(sizes: Any, low: float, high: float) -> Floats:
    """Return weights that rise from 0 at `low` to 1 at `high`, evenly in the logarithm."""
    return np.asarray(np.log(np.clip(np.nan_to_num(sizes), low, high) / low) / np.log(high / low))


def stated(items: Iterable[tuple[int, Any]], name: str, rule: str, low: float) -> dict[int, float]:
    """Return a user's numbers by position, without those left open as None or NaN."""
    return {
        k: check_number(name, x, rule, low, 1e100) for k, x in items if x is not None and x == x
    }


def openings(latest: Floats, factors: Floats, ahead: Any) -> Floats:
    """Return each origin's amount at the start of each step that is `ahead`, and 0 at the others.
    There may be leading axes, for many triangles at once."""
    growth = np.cumprod(np.where(ahead, factors, 1), axis=-1)
    return np.asarray(ahead * latest[..., None] * np.insert(growth, 0, 1, axis=-1)[..., :-1])


class Ratios:
    """Column j describes the step from development period j into j + 1. `recent` is a number of
    diagonals, and `factors` are the user's. `weights` are 1 for a usable ratio, and fade to 0 as an
    amount becomes a mere placeholder for 0."""

    def __init__(
        self, grid: Grid, in_logs: bool = False, recent: Any = None, factors: Any = None
    ) -> None:
        self.grid, self.in_logs, self.notes = grid, in_logs, list[str]()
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
        defined = known & (running[:, :-1] > 0) & ((running[:, 1:] > 0) | (not in_logs))
        self.weights = self._weights(defined)
        self.usable = self.weights > 0
        self.before, self.after = (
            np.where(self.usable, x, 1.0) for x in (running[:, :-1], running[:, 1:])
        )
        self.count = self.usable.sum(axis=0)
        self.needed = (self.future & (self.latest != 0)[:, None]).any(axis=0)
        self._account(known & ~defined, known & (running[:, :-1] != running[:, 1:]), known)

    def _weights(self, defined: Any) -> Floats:
        before, after = (
            np.where(defined, np.abs(x), 0)
            for x in (self.grid.running[:, :-1], self.grid.running[:, 1:])
        )
        with np.errstate(all="ignore"):
            own = after / before
            far = own / np.clip(after.sum(axis=0) / before.sum(axis=0), 1, 1000)
            far = np.maximum(far, 1 / own) if self.in_logs else far
        weights = defined * (1 - fading(far, 300, 3000))
        if (odd := defined & (far > 100)).any():
            self.notes.append(
                warn(
                    "Beside a tiny amount, the ratio is over 100 times the usual in "
                    f"{self.name_steps(odd)}. Such a ratio can rule the error, and from 3,000 "
                    "times it is left out. Check the amount, or exclude the cell."
                )
            )
        return np.asarray(weights)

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

    def note_empty_origins(self) -> None:
        """For a method whose reserve is a multiple of the amount to date."""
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
        chosen = stated(given.items(), "A factor", "positive", 0)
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
        return stated(given.items(), "A sigma", "at least 0", -1e-300)

    def estimates(self) -> tuple[Floats, Floats]:
        """Return each step's factor, or its mean logarithm, and each ratio's error about that."""
        if self.in_logs:
            logs = np.log(self.after / self.before)
            mean = (logs * self.weights).sum(axis=0) / np.maximum(self.weights.sum(axis=0), 1)
            return mean, logs - mean
        factors = 1 + ((self.after - self.before) * self.weights).sum(axis=0) / self.volume
        return factors, (self.after - factors * self.before) / np.sqrt(self.before)

    @property
    def volume(self) -> Floats:
        return np.where(self.count > 0, (self.before * self.weights).sum(axis=0), np.inf)

    def sample_variances(self) -> Floats:
        squares = (self.estimates()[1] ** 2 * self.weights).sum(axis=0)
        degrees = np.maximum(self.weights.sum(axis=0) - 1, 1)
        return np.where(self.count > 1, squares / degrees, np.nan)

    def variances(self, sigmas: Any) -> Floats:
        """Return sample variances or the user's. A lone recent ratio has that of all diagonals,
        and any other lone ratio that of Mack's (1993) rule."""
        variance, count = self.sample_variances(), self.count
        if "Ratios" in self.facts and (count == 1).any():
            with refitting():
                whole = Ratios(self.grid, self.in_logs, factors=np.ones(count.size))
            variance = np.where(count == 1, whole.sample_variances(), variance)
        variance[count == 0] = 0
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
                    "Give sigmas=."
                )
            else:
                variance[j] = 0
        return np.asarray(variance)

    def ladder(self, sigmas: Any) -> "Ladder":
        factors, errors = self.estimates()
        factors[list(self.chosen)] = list(self.chosen.values())
        return Ladder(factors, self.variances(sigmas), self.volume, errors)

    def project(self, factors: Floats) -> tuple[Floats, Floats]:
        """Return the amount at the start of each future step, and every cell's expected payment."""
        opening = openings(self.latest, factors, self.future)
        steps = np.where(self.future, opening, self.grid.running[:, :-1]) * (factors - 1)
        return opening, np.pad(steps, ((0, 0), (1, 0)), constant_values=np.nan)

    def reserve(
        self, method: str, means: Floats, errors: Floats, deviations: Any, **given: Any
    ) -> Forecast:
        shown = self.usable & (self.count > 1) & (deviations > 0)
        residuals = np.where(shown, errors / np.where(shown, deviations, 1), np.nan)
        padded = np.pad(residuals, ((0, 0), (1, 0)), constant_values=np.nan)
        given["facts"] = self.facts | given.get("facts", {})
        return Forecast.of(self.grid, means, self.notes, method=method, residuals=padded, **given)
