"""Development past the last period, as one more step of Mack's model (Mack 1999)."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from tweedie.errors import (
    DataError,
    check_choice,
    check_number,
    counted,
    first_few,
    refitting,
    warn,
)
from tweedie.reserving.forecast import Forecast, future_labels
from tweedie.reserving.ratios import Ladder, Ratios, fading
from tweedie.triangles.grid import Grid
from tweedie_core.arrays import Floats

CURVES = ("exponential", "inverse_power")
_YEARS, _LARGEST = 100, 2


def _weights(values: Floats, least: float = 0) -> Floats:
    """A value of 0 has no logarithm and so no weight. One that is next to 0 must have next to none:
    from a fiftieth of the last that counted, and from ten times `least`."""
    values = np.where(np.isfinite(values) & (values > 0), values, 0)
    weights, usual = fading(values, least, 10 * least) if least else 1.0 * (values > 0), 0.0
    for j, value in enumerate(values):
        weights[j] *= fading(value / usual, 1 / 500, 1 / 50) if usual else 1
        usual += weights[j] * (value - usual)
    return np.asarray(weights, float)


def _line(x: Any, y: Floats, weights: Floats) -> Any:
    """Return the straight line through the logarithms, if two of them have a weight."""
    if (used := weights > 0).sum() < 2:
        return None
    return np.polyfit(x[used], np.log(y[used]), 1, w=np.sqrt(weights[used]))


def _decay(factors: Floats, curve: str, yearly: int) -> tuple[Floats, float] | None:
    """Return the curve's factors less 1, for the triangle's periods and then the later ones, and
    its slope, if they fall. There are `yearly` periods in a year."""
    steps = np.arange(1.0, factors.size + _YEARS * yearly + 1)
    x = steps if curve == "exponential" else np.log(steps)
    weights = _weights(factors - 1, 1e-6 / yearly)
    line = _line(x[: factors.size], factors - 1, weights)
    if line is None or line[0] > -1e-6:
        return None
    used = weights > 0
    moments = np.cov(
        x[: factors.size][used], np.log(factors[used] - 1), aweights=weights[used], ddof=0
    )
    explained = moments[0, 1] ** 2 / moments.diagonal().prod()
    if explained < min(0.5, 4 / (weights.sum() + 2)):  # the slope is within two errors of 0
        return None
    return np.exp(np.polyval(line, x)), line[0]


def _fitted(factors: Floats, curve: str, yearly: int, notes: list[str]) -> Floats:
    """Return the factors less 1 of the later periods. They shrink to 0 with those of the last
    three years, once these show under a tenth of what the curve has for them."""
    found, last = _decay(factors, curve, yearly), min(3 * yearly, (factors.size + 1) // 2)
    shown = np.prod(factors[factors.size - last :]) - 1
    if factors.size > 2 and shown <= (0 if found else 1e-4):
        notes.append("The factors have reached 1 before the last period, so the fitted tail is 1.")
        return np.zeros(1)
    if found is None:
        raise DataError("The factors do not fall toward 1, so no tail fits. Give tail= a number.")
    share = np.clip(10 * shown / found[0][factors.size - last : factors.size].sum(), 0, 1)
    if share < 1:
        notes.append(
            f"The factors have all but reached 1, so the tail is {share:.0%} of the curve's."
        )
    later = share * found[0][factors.size :]
    if (size := np.prod(1 + later)) > _LARGEST:
        raise DataError(
            f"The {curve} tail would be {size:.3g}, which the triangle cannot support. Give tail= "
            "a number."
        )
    half = factors.size // 2
    if size - 1 > 1e-3 + 3 * max((seen := np.prod(factors[-half:])) - 1, 0):
        notes.append(
            warn(
                f"The {curve} tail of {size:.4f} is far more than the last "
                f"{counted(half, 'factor')} show, whose product is {seen:.4f}. Choose a tail."
            )
        )
    elif curve == "inverse_power" and found[1] > -2:
        notes.append(
            warn(
                "The inverse power curve falls slowly, so its tail depends on ending after "
                f"{_YEARS} years."
            )
        )
    return np.asarray(later)


def _errors(
    factor: float, ladder: Ladder | None, ultimate: float, yearly: int
) -> tuple[float, float]:
    """Return the factor's standard error and its sigma: those of the period whose factor would be
    as large, on straight lines through the logarithms. Factors near 1 throughout put that period
    anywhere, so neither may pass both the tail and the last steps' own. Failing that, the error is
    half the tail."""
    if ladder is not None and factor > 1:
        steps, sigmas = np.arange(float(ladder.factors.size)), np.sqrt(ladder.variance)
        values = ladder.factors - 1, sigmas / np.sqrt(ladder.volume), sigmas
        place = _line(steps, values[0], _weights(values[0], 1e-6 / yearly))
        lines = [_line(steps, x, _weights(x)) for x in values[1:]]
        if all(line is not None for line in (place, *lines)) and place[0] < -1e-6:
            step = np.clip(
                (np.log(factor - 1) - place[1]) / place[0], 0, steps.size + _YEARS * yearly
            )
            stderr, sigma = (float(np.exp(np.polyval(line, step))) for line in lines)
            most_error = max(factor - 1, *values[1][-3:])
            most_sigma = max((factor - 1) * np.sqrt(abs(ultimate)), *sigmas[-3:])
            is_tame = max(line[0] for line in lines) < 0 or step <= steps.size
            if is_tame and stderr <= most_error and sigma <= most_sigma:
                return stderr, sigma
    return abs(factor - 1) / 2, abs(factor - 1) / 2 * np.sqrt(abs(ultimate))


@dataclass(frozen=True)
class Tail:
    """`shares` spreads its payments over the periods after the last. Of those, each origin is
    `overdue` by some, whose payments lie in the past and outside the triangle."""

    factor: float
    stderr: float
    sigma: float
    shares: Floats
    source: str
    notes: list[str]
    overdue: Any

    @classmethod
    def of(
        cls, given: Any, grid: Grid, factors: Floats, ladder: Ladder | None, ultimates: Floats
    ) -> "Tail | None":
        if given is None or given is False:
            return None
        own = dict(given) if isinstance(given, Mapping) else {"factor": given}
        if "factor" not in own or own.keys() - {"factor", "stderr", "sigma"}:
            raise DataError('A tail\'s mapping has a "factor", and perhaps "stderr" and "sigma".')
        choice, notes = own.pop("factor"), list[str]()
        yearly = grid.periods_in_a_year
        if choice is True or isinstance(choice, str):
            source = CURVES[0] if choice is True else choice.replace("-", "_").replace(" ", "_")
            check_choice("tail", source, CURVES)
            growth = np.cumprod(1 + _fitted(factors, source, yearly, notes))
            factor, shares = float(growth[-1]), np.diff(growth, prepend=1)
        else:
            rule = f"a factor such as 1.05, or one of {', '.join(map(repr, CURVES))}"
            factor, source = check_number("tail", choice, rule, 0.5, 100), "given"
            decay = _decay(factors, CURVES[0], yearly)
            shares = np.asarray(
                decay[0][factors.size :] if decay else 0.5 ** (np.arange(_YEARS * yearly) / yearly)
            )
        shares = shares / shares.sum() if shares.any() else np.ones(1)
        last = min(int(shares.cumsum().searchsorted(0.999) + grid.overdue.max()), shares.size - 1)
        errors = dict(
            zip(("stderr", "sigma"), _errors(factor, ladder, ultimates[0], yearly), strict=True)
        )
        errors |= {
            k: check_number(f"The tail's {k}", x, "at least 0", -1e-300, 1e100)
            for k, x in own.items()
        }
        shares = np.append(shares[:last], shares[last:].sum())
        if grid.overdue.any() and factor != 1:
            names = first_few([grid.origins[k] for k in np.flatnonzero(grid.overdue)])
            notes.append(
                f"Origin {names} passed the last period before the valuation. The part of the tail "
                "that fell due since then is in neither its reserve nor its ultimate."
            )
        source = source.replace("_", " ")
        return cls(factor, errors["stderr"], errors["sigma"], shares, source, notes, grid.overdue)

    @property
    def ahead(self) -> Floats:
        """Each origin's shares, with NaN for those that are past."""
        return np.where(np.arange(self.shares.size) < self.overdue[:, None], np.nan, self.shares)

    @property
    def left(self) -> Floats:
        """The share of each origin's tail that is still to come."""
        return np.where(self.overdue > 0, np.nansum(self.ahead, axis=1), 1)

    @property
    def volume(self) -> float:
        """The amount from which an estimate would have this error."""
        return (self.sigma / self.stderr) ** 2 if self.stderr else 1e300

    def recorded(
        self, result: Forecast, ultimates: Floats, variance: float, **changes: Any
    ) -> Forecast:
        """Return a result with the payments that follow these amounts at the last period.
        `variance` is the part of the total's MSEP that the tail's own step brings."""
        figures = {
            "factor": self.factor,
            "stderr": self.stderr,
            "sigma": self.sigma,
            "variance": variance,
        }
        payments = (self.factor - 1) * ultimates[:, None] * self.ahead
        ahead = int((~result.grid.past).sum(axis=1).max()) + self.shares.size
        return replace(
            result,
            notes=(*result.notes, *self.notes),
            tail=figures,
            before_tail=result.errors,
            tail_payments=payments,
            calendar=future_labels(result.grid, ahead),
            facts=result.facts | {"Tail": f"{self.factor:.6f}, {self.source}"},
            **changes,
        )

    def added_to(self, result: Forecast, rng: np.random.Generator | None = None) -> Forecast:
        ultimates = result.ultimates * self.left
        own = self.sigma**2 * np.abs(ultimates).sum() + (self.stderr * ultimates.sum()) ** 2
        changes = {
            "process": self.factor**2 * result.process + self.sigma**2 * np.abs(ultimates),
            "estimation": self.factor**2 * result.estimation
            + self.stderr**2 * np.outer(ultimates, ultimates),
        }
        if result.draws is None or rng is None:
            return self.recorded(result, result.ultimates, own, **changes)
        reached, excess = (
            (result.latest + result.draws) * self.left,
            np.full((len(result.draws), 1), self.factor - 1),
        )
        if self.stderr and self.factor != 1:  # a gamma law keeps the tail's sign
            shape = ((self.factor - 1) / self.stderr) ** 2
            excess = excess * rng.standard_gamma(shape, excess.shape) / shape
        else:
            excess = excess + self.stderr * rng.standard_normal(excess.shape)
        paid = reached * excess + self.sigma * np.sqrt(np.abs(reached)) * rng.standard_normal(
            reached.shape
        )
        again = result.rereserving
        if again is not None:
            mature = (~result.grid.past).sum(axis=1) < result.grid.periods_in_a_year
            surprises = (paid - (self.factor - 1) * reached) * mature
            shift = surprises.sum(axis=1) / max(self.volume + ultimates[mature].sum(), 1e-300)
            more, within = surprises + np.outer(shift, ultimates * ~mature), again
            again = cache(lambda: self.factor * within() + more)
        return self.recorded(
            result, result.ultimates, own, **changes, draws=result.draws + paid, rereserving=again
        )


def with_tail(result: Forecast, given: Any, rng: np.random.Generator | None = None) -> Forecast:
    """Extend any method's own factors. The tail's error is that of Mack's model."""
    if given is None or given is False:
        return result
    ladder = None
    with suppress(DataError), refitting(), np.errstate(all="ignore"):
        ladder = Ratios(result.grid).ladder(None)
    tail = Tail.of(given, result.grid, result.factors, ladder, result.ultimates)
    assert tail is not None
    return tail.added_to(result, rng)
