"""The two methods on ratios of cumulative amounts that Wüthrich (2003, section 6c) compares."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from tweedie.errors import DataError, check_number, first_few, warn
from tweedie.reserving.result import Reserve
from tweedie.triangles.triangle import Triangle, check_triangle, position
from tweedie_core.arrays import Floats


class _Ratios:
    """Column j describes the step from development period j into j + 1."""

    def __init__(self, triangle: Triangle, need_positive_ratio: bool) -> None:
        check_triangle(triangle)
        self.triangle, self.notes = triangle, list[str]()
        running, ages = triangle._running, triangle._cells.ages
        self.future = ~triangle._past[:, 1:]
        self.latest = running[np.arange(len(ages)), ages - 1]
        if (unknown := np.isnan(self.latest) & self.future.any(axis=1)).any():
            gaps = triangle._past & np.isnan(triangle._cells.amounts) & unknown[:, None]
            raise DataError(
                f"The amount to date is unknown for want of {triangle._name(gaps)}. Fill those "
                "in, or use the GLM, which does not need them."
            )
        self.latest = np.nan_to_num(self.latest)
        known = ~np.isnan(running[:, :-1] + running[:, 1:]) & ~triangle._excluded[:, 1:]
        self.usable = (
            known & (running[:, :-1] > 0) & ((running[:, 1:] > 0) | (not need_positive_ratio))
        )
        self.before, self.after = (
            np.where(self.usable, x, 1.0) for x in (running[:, :-1], running[:, 1:])
        )
        self.count = self.usable.sum(axis=0)
        self.needed = (self.future & (self.latest != 0)[:, None]).any(axis=0)
        self._account(known & ~self.usable, known & (running[:, :-1] != running[:, 1:]), known)

    def _cells(self, steps: Any) -> str:
        return self.triangle._name(np.pad(steps, ((0, 0), (1, 0))))

    def _account(self, undefined: Any, moving: Any, known: Any) -> None:
        blind = self.needed & (self.count == 0)
        if (stuck := blind & (moving.any(axis=0) | ~known.any(axis=0))).any():
            raise DataError(
                "A forecast needs a development factor for which every ratio is undefined or left "
                f"out: {self._cells(self.triangle._past[:, 1:] & stuck)}."
            )
        if undefined.any():
            self.notes.append(
                warn(
                    f"Left out the ratios into {self._cells(undefined)}. A cumulative amount "
                    "is zero or negative there."
                )
            )
        if blind.any():
            names = first_few([self.triangle.developments[j + 1] for j in np.flatnonzero(blind)])
            self.notes.append(
                warn(f"Only zeros reach development {names}, so its factor is taken as 1.")
            )
        for wrong, text in (
            (self.latest == 0, "is zero, and so is its reserve"),
            (self.latest < 0, "is negative"),
        ):
            if (chosen := wrong & self.future.any(axis=1)).any():
                names = first_few([self.triangle.origins[i] for i in np.flatnonzero(chosen)])
                self.notes.append(warn(f"For origin {names}, the amount to date {text}."))

    def _given(self, sigmas: Any) -> dict[int, float]:
        steps, labels = self.count.size, self.triangle.developments[1:]
        if isinstance(sigmas, Mapping):
            given = {
                position(key, labels, "ratio into development"): x for key, x in sigmas.items()
            }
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
                    f"{self._cells(self.usable)}. "
                    "Give sigmas=."
                )
            else:
                variance[j] = 0
        return np.asarray(variance)

    def project(self, factors: Floats) -> tuple[Floats, Floats]:
        """Return the amount at the start of each future step, and every cell's expected payment."""
        growth = np.cumprod(np.where(self.future, factors, 1), axis=1)
        opening = self.latest[:, None] * np.pad(growth, ((0, 0), (1, 0)), constant_values=1)[:, :-1]
        steps = np.where(self.future, opening, self.triangle._running[:, :-1]) * (factors - 1)
        return opening * self.future, np.pad(steps, ((0, 0), (1, 0)), constant_values=np.nan)

    def reserve(
        self, method: str, means: Floats, errors: Floats, deviations: Any, **given: Any
    ) -> Reserve:
        shown = self.usable & (self.count > 1) & (deviations > 0)
        residuals = np.where(shown, errors / np.where(shown, deviations, 1), np.nan)
        padded = np.pad(residuals, ((0, 0), (1, 0)), constant_values=np.nan)
        return Reserve._of(
            self.triangle, means, self.notes, method=method, _residuals=padded, **given
        )


def mack(triangle: Triangle, *, sigmas: Any = None) -> Reserve:
    """Return the chain-ladder reserves, with the MSEP of Mack (1993).

    Parameters
    ----------
    triangle : Triangle
        An excluded cell drops the ratio into it.
    sigmas : list or mapping, optional
        Values to use in place of the estimates: the last few, or by the development period that
        the ratio leads into.
    """
    ratios = _Ratios(triangle, need_positive_ratio=False)
    before, after = ratios.before * ratios.usable, ratios.after * ratios.usable
    volume = np.where(ratios.count > 0, before.sum(axis=0), np.inf)
    with np.errstate(over="ignore", invalid="ignore"):  # the result refuses what is not finite
        factors = 1 + (after - before).sum(axis=0) / volume
        errors = (ratios.after - factors * ratios.before) / np.sqrt(ratios.before)
        variance = ratios.variances(errors**2, sigmas)
        opening, means = ratios.project(factors)
        onward = np.append(np.cumprod(factors[::-1])[::-1], 1)[1:]  # the factors after each step
        by_factor = opening * onward
        process = np.abs(opening) @ (variance * onward**2)
        estimation = (by_factor * variance / volume) @ by_factor.T
    return ratios.reserve(
        "Mack",
        means,
        errors,
        np.sqrt(variance),
        _process=process,
        _estimation=estimation,
        _parameters={"factor": factors, "sigma": np.sqrt(variance)},
    )


def lognormal(triangle: Triangle, *, sigmas: Any = None) -> Reserve:
    """Return reserves for independent log-normal link ratios (Wüthrich 2003, equation 6.2).

    The arguments are those of `mack`, with sigmas of the logarithms of the ratios.
    """
    ratios = _Ratios(triangle, need_positive_ratio=True)
    logarithms, count = np.log(ratios.after / ratios.before), np.maximum(ratios.count, 1)
    location = logarithms.sum(axis=0) / count
    variance = ratios.variances((logarithms - location) ** 2, sigmas)
    with np.errstate(over="ignore", invalid="ignore"):  # the result refuses what is not finite
        factors = np.exp(location + variance / 2)
        _, means = ratios.project(factors)
        ultimate = ratios.latest * np.where(ratios.future, factors, 1).prod(axis=1)
        process = ultimate**2 * np.expm1(ratios.future @ variance)
        shared = (ratios.future * variance / count) @ ratios.future.T
        estimation = np.outer(ultimate, ultimate) * np.expm1(shared)
    return ratios.reserve(
        "Log-normal link ratios",
        means,
        logarithms - location,
        np.sqrt(variance),
        _process=process,
        _estimation=estimation,
        _parameters={"factor": factors, "xi": location, "sigma": np.sqrt(variance)},
    )
