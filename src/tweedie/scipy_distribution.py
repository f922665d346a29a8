"""The distribution in the dress of ``scipy.stats``, called as ``tweedie(p=, mu=, phi=)``."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import quad
from scipy.stats import CensoredData, rv_continuous

from tweedie.distribution import Tweedie
from tweedie.entropy import entropy
from tweedie.errors import DataError


def _method(name: str) -> Any:
    def evaluate(_self: Any, x: Any, p: Any, mu: Any, phi: Any) -> Any:
        return getattr(Tweedie(mu, phi, p), name)(x)

    return evaluate


def _integral(
    function: Callable[[float], float],
    law: Tweedie,
    low: float,
    high: float,
    options: dict[str, Any],
) -> float:
    """Integrate between quantiles, so that no peak is missed.

    Near zero the density is a high negative power for p near 2, so the first piece is an integral
    over probabilities.
    """
    positive = float(law.sf(0.0)) if law.p else 1.0
    shares = np.array([1 - 1e-6, 0.99, 0.9, 0.7, 0.5, 0.3, 0.1, 1e-2, 1e-4, 1e-8, 1e-14, 1e-30])
    points = options.pop("points", None)
    cuts = np.append(law.isf(positive * shares), [] if points is None else points)
    edges = np.unique(np.concatenate([[low, high], cuts[(cuts > low) & (cuts < high)]]))
    how, total = {"limit": 200, "epsabs": 1e-13, "epsrel": 1e-9} | options, 0.0

    def weighted(x: float) -> float:
        density = float(law.pdf(x))
        return density and density * function(x)

    for start, stop in pairwise(edges):
        if start >= 0 and law.p > 1.5 and stop < np.inf and stop > 1e3 * start:
            total += quad(lambda q: function(float(law.isf(q))), *law.sf([stop, start]), **how)[0]
        else:
            total += quad(weighted, start, stop, **how)[0]
    return total


class _Shape(NamedTuple):
    """A parameter's range, as ``scipy.stats.fit`` and ``make_distribution`` read it."""

    name: str
    endpoints: tuple[float, float]
    inclusive: tuple[bool, bool]
    domain: tuple[float, float]
    integrality: bool = False


class TweedieFamily(rv_continuous):  # type: ignore[misc]
    """The Tweedie family, with shapes p, mu and phi. As in SciPy, a bad parameter gives NaN."""

    _pdf, _logpdf = _method("pdf"), _method("logpdf")
    _cdf, _logcdf = _method("cdf"), _method("logcdf")
    _sf, _logsf = _method("sf"), _method("logsf")
    _ppf, _isf = _method("ppf"), _method("isf")
    _munp = _method("moment")

    def _argcheck(self, p: Any, mu: Any, phi: Any) -> Any:
        return (((p >= 1) & (mu > 0)) | (p == 0)) & (phi > 0) & np.isfinite(p + mu + phi)

    def _shape_info(self) -> list[_Shape]:
        """Each range is one interval, which leaves out the normal law."""
        positive = (0.0, np.inf), (False, False), (np.finfo(float).tiny, np.inf)
        power = _Shape("p", (1.0, np.inf), (True, False), (1.0, np.inf))
        return [power, _Shape("mu", *positive), _Shape("phi", *positive)]

    def _get_support(self, *shapes: Any, **named: Any) -> tuple[Any, Any]:
        # Only make_distribution names the shapes. Its laws put the cdf to 0 at the lower end of
        # the support without asking us, so they are told of none.
        if named:
            return -np.inf, np.inf
        return np.where(shapes[0] == 0, -np.inf, 0.0)[()], np.inf

    def _entropy(self, p: Any, mu: Any, phi: Any) -> Any:
        return np.vectorize(entropy, otypes=[float])(mu, phi, p)

    def _open_support_mask(self, x: Any, *shapes: Any) -> Any:
        # Zero carries mass, so the cdf there is ours to give.
        return (x >= self._get_support(*shapes)[0]) & np.isfinite(x)

    def _stats(self, p: Any, mu: Any, phi: Any) -> tuple[Any, ...]:
        law = Tweedie(mu, phi, p)
        return law.mean(), law.var(), law.skewness(), law.kurtosis()

    def _rvs(self, p: Any, mu: Any, phi: Any, size: Any = None, random_state: Any = None) -> Any:
        if not isinstance(random_state, np.random.Generator):
            random_state = np.random.default_rng(random_state.randint(2**31, size=4))
        return Tweedie(mu, phi, p).rvs(size, random_state)

    def _is_mass(self, x: Any, *shapes: Any, **options: Any) -> tuple[Any, Any]:
        """Return where the density is a probability, which no scale divides, and the scale."""
        (p, _, _), loc, scale = self._parse_args(*shapes, **options)
        p = np.asarray(p)
        return (p == 1) | ((p > 1) & (p < 2) & (np.asarray(x) == loc)), np.abs(scale)

    def pdf(self, x: Any, *shapes: Any, **options: Any) -> Any:
        is_mass, scale = self._is_mass(x, *shapes, **options)
        return super().pdf(x, *shapes, **options) * np.where(is_mass, scale, 1)

    def logpdf(self, x: Any, *shapes: Any, **options: Any) -> Any:
        is_mass, scale = self._is_mass(x, *shapes, **options)
        return super().logpdf(x, *shapes, **options) + np.log(
            np.where(is_mass & (scale > 0), scale, 1)
        )

    def entropy(self, *shapes: Any, **options: Any) -> Any:
        """Return -E log pdf(Y). A mass counts by its probability, which no scale changes."""
        (p, mu, phi), _, scale = self._parse_args(*shapes, **options)
        masses = np.where(np.equal(p, 1), 1, self.cdf(0, p, mu, phi) * np.not_equal(p, 0))
        stretch = np.log(np.where(np.greater(scale, 0), scale, 1))
        return super().entropy(*shapes, **options) - masses * stretch

    def _scale_at_masses(self, theta: Any, x: Any) -> float:
        """Return what SciPy's likelihoods add for the scale at points where it has no part."""
        *shapes, loc, scale = theta
        if scale <= 0:
            return 0.0
        return float(np.sum(self._is_mass(x, *shapes, loc=loc)[0]) * np.log(scale))

    def nnlf(self, theta: Any, x: Any) -> Any:
        return super().nnlf(theta, x) - self._scale_at_masses(theta, x)

    def _penalized_nnlf(self, theta: Any, x: Any) -> Any:
        return super()._penalized_nnlf(theta, x) - self._scale_at_masses(theta, x)

    def expect(
        self,
        func: Callable[[float], float] | None = None,
        args: tuple[float, ...] = (),
        loc: float = 0,
        scale: float = 1,
        lb: float | None = None,
        ub: float | None = None,
        conditional: bool = False,
        **options: Any,
    ) -> float:
        """Return the expectation of a function from `lb` to `ub`, with the masses at both ends."""
        if not (self._argcheck(*args) and scale > 0):
            return np.nan
        (p, mu, phi), function = args, func or (lambda x: x)
        law = Tweedie(mu, phi, p)
        low = -np.inf if lb is None else (lb - loc) / scale
        high = np.inf if ub is None else (ub - loc) / scale
        if low > high:
            return -self.expect(func, args, loc, scale, ub, lb, conditional, **options)
        if p == 1:  # all its probability is on the multiples of phi
            first, last = np.rint(np.array([law.ppf(1e-30), law.isf(1e-100)]) / phi)
            points = phi * np.arange(first, last + 1)
        else:
            points = np.zeros(int(1 < p < 2))
        points = points[(points >= low) & (points <= high)]
        masses = np.asarray(law.pdf(points))
        total, chance = sum(masses * [function(loc + scale * x) for x in points]), masses.sum()
        low = low if p == 0 else max(low, 0)
        if p != 1 and low < high:
            total += _integral(lambda x: function(loc + scale * x), law, low, high, options)
            chance += law.sf(low) - law.sf(high)
        return float(total / chance if conditional else total)

    def fit(self, data: Any, *guesses: Any, **options: Any) -> tuple[float, ...]:
        """Return the maximum-likelihood (p, mu, phi, 0, 1). `fp` or `f0` fixes the power.

        `data` may be SciPy's CensoredData.
        """
        p = next((options.pop(key) for key in ("fp", "f0", "fix_p") if key in options), None)
        if str(options.pop("method", "mle")).lower() != "mle":
            raise DataError('fit has only the method "MLE".')
        for guess in ("loc", "scale", "optimizer"):  # starts and a solver, which it has no need of
            options.pop(guess, None)
        if (options.pop("floc", 0), options.pop("fscale", 1)) != (0, 1) or options:
            raise DataError("fit keeps loc at 0 and scale at 1, and can fix p alone.")
        law = Tweedie.fit(data if isinstance(data, CensoredData) else np.ravel(data), p=p)
        return float(law.p), float(law.mu), float(law.phi), 0.0, 1.0


tweedie = TweedieFamily(a=0.0, name="tweedie", shapes="p, mu, phi")
