"""The Tweedie distribution, with the kernels of ``tweedie_core`` behind it."""

from collections.abc import Callable
from dataclasses import dataclass
from math import comb
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

import tweedie_core as core
from tweedie.errors import DataError, as_data_error, check_count
from tweedie_core.arrays import Floats, as_floats, check_compound, check_parameters, common_shape
from tweedie_core.parallel import thread_count


class PoissonGamma(NamedTuple):
    """A Poisson number of claims with mean `frequency`, each gamma with `shape` and `scale`."""

    frequency: Any
    shape: Any
    scale: Any


class Gradient(NamedTuple):
    """Derivatives of a log density or a log tail."""

    mu: Any
    phi: Any
    p: Any


@dataclass(frozen=True, init=False, eq=False)
class Tweedie:
    """The Tweedie distribution with mean `mu` and variance ``phi * mu**p``.

    Parameters and arguments broadcast as in NumPy, and NaN in gives NaN out.

    Parameters
    ----------
    mu : array_like
        The mean. Positive, unless p = 0.
    phi : array_like
        The dispersion. Positive.
    p : array_like
        The power: 0 (normal), 1 (`phi` times a Poisson count), between 1 and 2 (compound
        Poisson, with a mass at zero), 2 (gamma) or above (3 is the inverse Gaussian).
    threads : int, optional
        Defaults to the cores that the process may use.
    """

    mu: Any
    phi: Any
    p: Any
    threads: int | None

    def __init__(
        self, mu: ArrayLike, phi: ArrayLike, p: ArrayLike, *, threads: int | None = None
    ) -> None:
        with as_data_error():
            given = {"mu": mu, "phi": phi, "p": p}
            arrays = {name: as_floats(value, name) for name, value in given.items()}
            common_shape(arrays)
            check_parameters(**arrays)
            thread_count(threads)
        vars(self).update({name: array[()] for name, array in arrays.items()}, threads=threads)

    @classmethod
    def from_poisson_gamma(
        cls, frequency: ArrayLike, shape: ArrayLike, scale: ArrayLike
    ) -> "Tweedie":
        """Return the law of a Poisson sum of gamma claims (Wüthrich 2003, equations 3.2-3.4)."""
        given = {"frequency": frequency, "shape": shape, "scale": scale}
        with as_data_error():
            arrays = {name: as_floats(value, name) for name, value in given.items()}
            common_shape(arrays)
        for name, array in arrays.items():
            if ((array <= 0) | np.isinf(array)).any():
                raise DataError(f"{name} must be positive and finite.")
        count, gamma_shape, gamma_scale = arrays.values()
        mu, gap = count * gamma_shape * gamma_scale, gamma_shape / (1 + gamma_shape)
        return cls(mu, mu**gap / (count * gap), 2 - gap)

    @classmethod
    def fit(
        cls,
        y: ArrayLike,
        *,
        weights: ArrayLike | None = None,
        counts: ArrayLike | None = None,
        p: float | None = None,
        censored: ArrayLike | None = None,
        truncated: ArrayLike | None = None,
    ) -> "Tweedie":
        """Return the maximum-likelihood law of a sample, at unit weight.

        The other arguments are those of `glm`. For intervals, fit ``tw.glm("y ~ 1", data)``.

        Parameters
        ----------
        y : array or scipy.stats.CensoredData
            The amounts. SciPy's class also holds those known only to be below a value, or between
            two.
        censored : array of bool, optional
            True where the amount is known only to exceed `y`, as at a policy's limit.
        truncated : array_like, optional
            The amount at or below which a row would not have been seen, such as a deductible.
        """
        from tweedie.estimation.censored import Sample, fit_censored, is_censored
        from tweedie.estimation.given_means import fit_columns

        if is_censored(y) or censored is not None or truncated is not None:
            if counts is not None:
                raise DataError("counts= cannot go with a censored or truncated sample.")
            return cls(*fit_censored(Sample.read(y, censored, truncated, weights, p == 0), p))
        found = fit_columns({"response": y, "weights": weights, "counts": counts}, p, None)
        return cls(found.level, found.phi, found.power.p)

    def to_poisson_gamma(self) -> PoissonGamma:
        """Return the expected count, and the shape and scale of one claim, for 1 < p < 2."""
        with as_data_error():
            check_compound(np.asarray(self.p))
        mu, phi, p = self._broadcast()
        return PoissonGamma(
            mu ** (2 - p) / (phi * (2 - p)), (2 - p) / (p - 1), phi * (p - 1) * mu ** (p - 1)
        )

    def _broadcast(self) -> list[Any]:
        return [array[()] for array in np.broadcast_arrays(self.mu, self.phi, self.p)]

    def _at(self, function: Callable[..., Floats], *points: ArrayLike, **options: Any) -> Any:
        try:  # as_data_error would cost as much as a whole call at one point
            return function(*points, self.mu, self.phi, self.p, threads=self.threads, **options)[()]
        except ValueError as error:
            raise DataError(str(error)) from None

    def _floats(self, name: str, values: ArrayLike) -> Floats:
        with as_data_error():
            array = as_floats(values, name)
            common_shape({name: array, "mu": self.mu, "phi": self.phi, "p": self.p})
        return array

    def logpdf(self, y: ArrayLike) -> Any:
        """Return the log density; at y = 0 for 1 < p < 2, and at p = 1, the log probability."""
        return self._at(core.logpdf, y)

    def pdf(self, y: ArrayLike) -> Any:
        """Return the density; at y = 0 for 1 < p < 2, and at p = 1, the probability."""
        return np.exp(self.logpdf(y))

    def cdf(self, y: ArrayLike) -> Any:
        """Return P(Y <= y)."""
        return self._at(core.cdf, y)

    def sf(self, y: ArrayLike) -> Any:
        """Return P(Y > y), accurate also where it is tiny."""
        return self._at(core.sf, y)

    def logcdf(self, y: ArrayLike) -> Any:
        """Return log P(Y <= y)."""
        return self._at(core.logcdf, y)

    def logsf(self, y: ArrayLike) -> Any:
        """Return log P(Y > y)."""
        return self._at(core.logsf, y)

    def ppf(self, q: ArrayLike) -> Any:
        """Return the least y with P(Y <= y) >= q. That is 0 up to the mass at zero."""
        return self._at(core.ppf, q)

    def isf(self, q: ArrayLike) -> Any:
        """Return the least y with P(Y > y) <= q."""
        return self._at(core.isf, q)

    def rvs(
        self,
        size: int | tuple[int, ...] | None = None,
        rng: np.random.Generator | int | None = None,
    ) -> Any:
        """Return random draws. `rng` is a NumPy Generator or a seed."""
        return self._at(core.rvs, size=size, rng=rng)

    def mean(self) -> Any:
        """Return the mean."""
        return self.cumulant(1)

    def var(self) -> Any:
        """Return the variance."""
        return self.cumulant(2)

    def std(self) -> Any:
        """Return the standard deviation."""
        return np.sqrt(self.var())

    def _relative_variance(self) -> Any:
        """Return phi mu^(p-2), or at p = 0, where mu may be 0, a finite stand-in."""
        return self.phi * np.where(self.p == 0, 1, self.mu) ** (self.p - 2)

    def skewness(self) -> Any:
        """Return the skewness."""
        return self.p * np.sqrt(self._relative_variance())

    def kurtosis(self) -> Any:
        """Return the excess kurtosis, which is 0 for the normal law."""
        return self.p * (2 * self.p - 1) * self._relative_variance()

    def cumulant(self, order: int) -> Any:
        """Return the cumulant of this order."""
        mu, phi, p = self._broadcast()
        if check_count("order", order, 1, 100) == 1:
            return mu + 0 * phi + 0 * p
        value, step = phi * mu**p, self._relative_variance() * mu
        for k in range(order - 2):
            value = value * (p + k * (p - 1)) * step
        return value

    def moment(self, order: int) -> Any:
        """Return E Y^order."""
        cumulants = [self.cumulant(k + 1) for k in range(check_count("order", order, 0, 100))]
        moments = [1 + 0 * self.mean()]
        for n in range(order):
            moments.append(sum(comb(n, k) * cumulants[k] * moments[n - k] for k in range(n + 1)))
        return moments[-1]

    def mgf(self, t: ArrayLike) -> Any:
        """Return E exp(tY), which is infinite past the point where it exists."""
        mu, phi, p, at = self.mu, self.phi, self.p, self._floats("t", t)
        with np.errstate(all="ignore"):  # each branch is evaluated for every p
            tilt = at * phi * mu ** (p - 1)
            growth = np.where(p == 1, tilt, np.log1p((1 - p) * tilt) / (1 - p))  # of log(mean)
            cumulant = np.where(p == 2, growth, np.expm1((2 - p) * growth) / (2 - p))
            cumulant = np.where((p - 1) * tilt > 1, np.inf, cumulant * mu ** (2 - p) / phi)
            return np.exp(np.where(p == 0, at * (mu + phi * at / 2), cumulant))[()]

    def zero_probability(self) -> Any:
        """Return P(Y = 0)."""
        return self.cdf(0) * (self.p != 0)

    def joint_logpdf(self, y: ArrayLike, n: ArrayLike) -> Any:
        """Return the joint log density of Y and N (Jørgensen and de Souza 1994, equation 11)."""
        return self._at(core.joint_logpdf, y, n)

    def count_pmf(self, n: ArrayLike, y: ArrayLike) -> Any:
        """Return P(N = n | Y = y) (Jørgensen and de Souza 1994, equation 13)."""
        amounts = self._floats("y", y)
        if ((amounts < 0) | np.isinf(amounts)).any():
            raise DataError("y must be finite and at least 0.")
        # The ratio is free of mu, and at mu = y neither density has a large exponent to cancel.
        centred = Tweedie(np.where(amounts > 0, amounts, 1) + 0 * self.mu, self.phi, self.p)
        ratio = np.exp(centred.joint_logpdf(amounts, n) - centred.logpdf(amounts))
        return np.where(amounts == 0, np.rint(ratio), ratio)[()]

    def count_mean(self, y: ArrayLike) -> Any:
        """Return E(N | Y = y) (Jørgensen and de Souza 1994, equation 14)."""
        amounts = self._floats("y", y) + 0 * self.mu
        with as_data_error():
            return core.expected_count(amounts, self.phi, self.p, threads=self.threads)[()]

    def unit_deviance(self, y: ArrayLike) -> Any:
        """Return the unit deviance d(y, mu). It does not involve phi."""
        amounts = self._floats("y", y) + 0 * self.phi
        with as_data_error():
            return core.unit_deviance(amounts, self.mu, self.p, threads=self.threads)[()]

    def saddlepoint_logpdf(self, y: ArrayLike) -> Any:
        """Return the log of the saddlepoint approximation. At y <= 0 it is the exact value."""
        amounts = self._floats("y", y)
        inside = amounts > 0
        safe = np.where(inside, amounts, 1)
        approximate = -0.5 * (
            np.log(2 * np.pi * self.phi)
            + self.p * np.log(safe)
            + self.unit_deviance(safe) / self.phi
        )
        return np.where(inside, approximate, self.logpdf(np.minimum(amounts, 0)))[()]

    def saddlepoint_pdf(self, y: ArrayLike) -> Any:
        """Return the saddlepoint approximation to the density."""
        return np.exp(self.saddlepoint_logpdf(y))

    def logpdf_gradient(self, y: ArrayLike, n: ArrayLike | None = None) -> Gradient:
        """Return the derivatives of `logpdf`, or with counts `n` of `joint_logpdf`.

        Those that do not exist are NaN: in p at p = 0, and in phi and p at p = 1.
        """
        return Gradient(*self._at(core.logpdf_gradient, y, n=n)[1:])

    def logcdf_gradient(self, y: ArrayLike) -> Gradient:
        """Return the derivatives of `logcdf`, for likelihoods that are censored or truncated."""
        return Gradient(*self._at(core.logcdf_gradient, y)[1:])

    def logsf_gradient(self, y: ArrayLike) -> Gradient:
        """Return the derivatives of `logsf`."""
        return Gradient(*self._at(core.logsf_gradient, y)[1:])

    def stop_loss(self, retention: ArrayLike) -> Any:
        """Return E max(Y - retention, 0)."""
        return self._at(core.stop_loss, retention)

    def limited_mean(self, limit: ArrayLike) -> Any:
        """Return E min(Y, limit)."""
        return self._at(core.limited_mean, limit)

    def tvar(self, q: ArrayLike) -> Any:
        """Return the tail value at risk: the mean of the quantiles above q.

        That is E(Y | Y > ppf(q)), unless q falls within a mass (Acerbi and Tasche 2002).
        """
        return self._at(core.tvar, q)

    def crps(self, y: ArrayLike) -> Any:
        """Return the continuous ranked probability score of the outcome y. Lower is better."""
        return self._at(core.crps, y)
