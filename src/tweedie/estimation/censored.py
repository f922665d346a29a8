"""The maximum-likelihood law of a sample that is censored or truncated."""

import sys
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from tweedie.errors import DataError, EdgeWarning, as_data_error, check_power, counted, warn
from tweedie.estimation.power import HIGHEST, HIGHEST_COMPOUND, LOWEST, from_line, to_line
from tweedie.frames.columns import as_numbers, read_column
from tweedie_core.arrays import Floats, as_floats
from tweedie_core.autodiff import Function, evaluate

# How far the logarithms of the mean and of the relative variance may move from the sample's.
_REACH = 25.0


def _column(values: Any, name: str, rows: int | None = None) -> Floats:
    if rows is not None and np.ndim(values) == 0:
        with as_data_error():
            return np.full(rows, as_floats(values, name))
    numbers = np.asarray(as_numbers(read_column(values, name), name), float)
    if rows not in {None, numbers.size}:
        raise DataError(f"{name} has {numbers.size:,} values, and y has {rows:,}.")
    return numbers


def _refuse(wrong: Any, rule: str) -> None:
    if wrong.any():
        rows = counted(int(wrong.sum()), "row")
        raise DataError(f"{rule}, and is not in {rows}, first at position {wrong.argmax()}.")


def is_censored(data: Any) -> bool:
    """Return whether this is SciPy's CensoredData, without the cost of importing its module."""
    return isinstance(data, getattr(sys.modules.get("scipy.stats"), "CensoredData", ()))


def _bounds_of(data: Any) -> tuple[Floats, Floats]:
    """Read SciPy's CensoredData, which has no public way to its values."""
    exact, left, right, between = (
        vars(data)[f"_{kind}"] for kind in ("uncensored", "left", "right", "interval")
    )
    # An interval from 0 holds the zeros, unless those are recorded as such.
    starts = np.where((between[:, 0] == 0) & (exact != 0).all(), -np.inf, between[:, 0])
    low = np.concatenate([exact, np.full(left.size, -np.inf), right, starts])
    return low, np.concatenate([exact, left, np.full(right.size, np.inf), between[:, 1]])


@dataclass(frozen=True)
class Sample:
    """Each row is `low` if that equals `high`, and else lies in (low, high]. It would not have
    been seen at or below its `threshold`."""

    low: Floats
    high: Floats
    threshold: Floats
    weight: Floats

    @classmethod
    def read(cls, y: Any, censored: Any, truncated: Any, weights: Any, signed: bool) -> Self:
        if is_censored(y):
            if censored is not None or np.ndim(truncated) or weights is not None:
                raise DataError(
                    "CensoredData loses the order of its rows, so it cannot go with censored=, "
                    "weights= or a truncated= for each row. Give y as an array."
                )
            low, high = _bounds_of(y)
        else:
            low = _column(y, "y")
            flags = _column(False if censored is None else censored, "censored", low.size)
            _refuse(
                (flags != 0) & (flags != 1) & ~np.isnan(flags), "censored must be true or false"
            )
            _refuse(np.isinf(low), "y must be finite")
            high = np.where(flags == 1, np.inf, low + 0 * flags)
        threshold = _column(-np.inf if truncated is None else truncated, "truncated", low.size)
        weight = _column(1.0 if weights is None else weights, "weights", low.size)
        _refuse((weight <= 0) | np.isinf(weight), "weights must be positive and finite")
        if not signed:
            _refuse((high < 0) | ((low < 0) & (high == np.inf)), "y must be at least 0")
        _refuse(high <= threshold, "y must be above truncated, where rows are not seen")
        known = ~np.isnan([low, high, threshold, weight]).any(axis=0)
        if not known.all():
            warn(f"Left out {counted(int((~known).sum()), 'row')} with a missing value.")
        low = np.maximum(low, threshold)
        return cls(low[known], high[known], threshold[known], weight[known])


class _Likelihood:
    def __init__(self, sample: Sample) -> None:
        exact, seen = sample.low == sample.high, sample.threshold > -np.inf
        self.exact = sample.low[exact], sample.weight[exact]
        # A tail costs far more than a density, and most rows share a few limits.
        ranges = np.array([sample.low, sample.high, sample.weight])[:, ~exact]
        self.ranges = np.unique(ranges, axis=1, return_counts=True)
        thresholds = np.array([sample.threshold, sample.weight])[:, seen]
        self.thresholds = np.unique(thresholds, axis=1, return_counts=True)

    def __call__(self, mu: float, phi: float, p: float) -> Floats:
        """Return the log-likelihood, and its derivatives in mu, log phi and p."""

        def rows(function: Function, y: Floats, weight: Floats) -> Floats:
            found = evaluate(function, y, mu, phi / weight, p)
            found[2] *= phi / weight
            return found

        (low, high, weight), repeats = self.ranges
        # Subtract within the smaller tail.
        upper, outer, inner = (low > mu) | (high == np.inf), *np.empty((2, 4, low.size))
        for side, function, wide, narrow in (
            (upper, Function.LOGSF_GRADIENT, low, high),
            (~upper, Function.LOGCDF_GRADIENT, high, low),
        ):
            outer[:, side] = rows(function, wide[side], weight[side])
            inner[:, side] = rows(function, narrow[side], weight[side])
        rest = -np.expm1(inner[0] - outer[0])
        ranges = (outer - (1 - rest) * inner) / rest
        ranges[0] = outer[0] + np.log(rest)
        (threshold, weight), seen = self.thresholds
        total: Floats = rows(Function.LOGPDF_GRADIENT, *self.exact).sum(axis=1) + ranges @ repeats
        return total - rows(Function.LOGSF_GRADIENT, threshold, weight) @ seen


@dataclass(frozen=True)
class _Search:
    """The loss over x: the mean and the relative variance, each against the sample's, and then p
    on its line if that is free. These are nearly orthogonal, and have no unit."""

    likelihood: _Likelihood
    mean: float
    variance: float
    rows: int
    p: float | None
    compound: bool

    def law(self, x: Floats) -> tuple[float, float, float]:
        p = from_line(x[2], self.compound) if self.p is None else self.p
        if p == 0:
            return self.mean + self.variance**0.5 * x[0], self.variance * np.exp(x[1]), p
        mu = self.mean * np.exp(x[0] * self._width)
        return mu, self.variance / self.mean**2 * np.exp(x[1]) * mu ** (2 - p), p

    @property
    def _width(self) -> float:
        return min(1.0, float(self.variance**0.5 / self.mean))

    def loss(self, x: Floats) -> tuple[float, Floats]:
        mu, phi, p = self.law(x)
        with np.errstate(all="ignore"):
            value, by_mu, by_log_phi, by_p = self.likelihood(mu, phi, p)
        if p == 0:
            slopes = [by_mu * self.variance**0.5, by_log_phi]
        else:
            slopes = [(mu * by_mu + (2 - p) * by_log_phi) * self._width, by_log_phi]
        if self.p is None:
            slopes.append((by_p - by_log_phi * np.log(mu)) * (p - 1) * (2 - p) ** self.compound)
        if not np.isfinite([value, *slopes]).all():
            return 1e100, np.zeros(x.size)
        return -value / self.rows, -np.array(slopes) / self.rows

    def descend(self, start: list[float], power_bounds: list[tuple[float, float]]) -> Any:
        from scipy.optimize import minimize

        bounds = [(-_REACH, _REACH)] * 2 + power_bounds
        options = {"ftol": 1e-13, "gtol": 1e-8, "maxfun": 300}
        return minimize(
            self.loss, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options
        )

    def settle(self, x: Floats, free: int) -> Floats | None:
        """Finish by Newton's method in the first `free` coordinates. None if that is no maximum."""
        axes = np.eye(x.size)[:free]
        for _ in range(8):
            sides = [self.loss(x + 1e-4 * axis)[1] - self.loss(x - 1e-4 * axis)[1] for axis in axes]
            hessian = np.array(sides)[:, :free] / 2e-4
            if not np.linalg.eigvalsh(hessian)[0] * self.rows > 1e-4:
                return None
            step = np.linalg.solve(hessian, self.loss(x)[1][:free])
            if abs(step).max() > 0.5:
                return None
            x = x - step @ axes
            if abs(step).max() < 1e-5:
                return x
        return None


def fit_censored(sample: Sample, p: float | None) -> tuple[float, float, float]:
    """Return mu, phi and p."""
    if (p := check_power(p)) == 1:
        raise DataError("At p = 1 phi is the size of a claim, and a censored fit cannot find it.")
    has_zeros = p != 0 and bool((sample.high == 0).any())
    if has_zeros and p is not None and p >= 2:
        raise DataError(f"The sample has zeros, which p = {p:g} does not allow. Use p below 2.")
    typical = np.where(sample.high < np.inf, sample.high, sample.low)
    if typical.size == 0 or typical.min() == typical.max():
        raise DataError("The sample needs at least two different values.")
    mean = float(np.average(typical, weights=sample.weight))
    variance = float(np.mean(sample.weight * (typical - mean) ** 2))
    search = _Search(_Likelihood(sample), mean, variance, typical.size, p, has_zeros)

    # Each start is p, between two bounds. A truncated sample can rise along a ridge below p = 2,
    # toward a gamma law with ever rarer claims, so no search may cross 2 and be caught there.
    if has_zeros:
        starts = [(LOWEST, 1.3, HIGHEST_COMPOUND), (LOWEST, 1.7, HIGHEST_COMPOUND)]
    else:
        starts = [(LOWEST, 1.4, 2.0), (2.0, 2.5, HIGHEST)]
    lines = [[to_line(power, has_zeros) for power in start] for start in starts]
    if p is None:
        ends = [search.descend([0, 0, start], [(low, high)]) for low, start, high in lines]
    else:
        ends = [search.descend([0, 0], [])]
    x = min(ends, key=lambda end: end.fun).x
    at_edge = p is None and not lines[0][0] + 1e-3 < x[2] < lines[-1][-1] - 1e-3
    settled = search.settle(x, 2 if at_edge else x.size)
    if settled is None:
        raise DataError(
            "The likelihood has no maximum: too little of the law is seen to determine it. "
            f"{'Fix' if p is None else 'Try another'} p, or give more rows that are neither "
            "censored nor truncated."
        )
    mu, phi, p = search.law(settled)
    if at_edge:
        warn(f"The likelihood is highest at the edge of p's range, {p:.4g}. Fix p.", EdgeWarning)
    return mu, phi, p
