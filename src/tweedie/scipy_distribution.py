"""The distribution in the dress of ``scipy.stats``, called as ``tweedie(p=, mu=, phi=)``."""

from typing import Any

import numpy as np
from scipy.stats import rv_continuous

from tweedie.distribution import Tweedie
from tweedie.errors import DataError


def _method(name: str) -> Any:
    def evaluate(_self: Any, x: Any, p: Any, mu: Any, phi: Any) -> Any:
        return getattr(Tweedie(mu, phi, p), name)(x)

    return evaluate


class TweedieFamily(rv_continuous):  # type: ignore[misc]
    """The Tweedie family, with shapes p, mu and phi. As in SciPy, a bad parameter gives NaN."""

    _pdf, _logpdf = _method("pdf"), _method("logpdf")
    _cdf, _logcdf = _method("cdf"), _method("logcdf")
    _sf, _logsf = _method("sf"), _method("logsf")
    _ppf, _isf = _method("ppf"), _method("isf")
    _munp = _method("moment")

    def _argcheck(self, p: Any, mu: Any, phi: Any) -> Any:
        return (((p >= 1) & (mu > 0)) | (p == 0)) & (phi > 0) & np.isfinite(p + mu + phi)

    def _get_support(self, p: Any, mu: Any, phi: Any) -> tuple[Any, Any]:
        return np.where(p == 0, -np.inf, 0.0)[()], np.inf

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

    def fit(self, data: Any, *guesses: Any, **options: Any) -> tuple[float, ...]:
        """Return the maximum-likelihood (p, mu, phi, 0, 1). `fp` or `f0` fixes the power."""
        p = next((options.pop(key) for key in ("fp", "f0", "fix_p") if key in options), None)
        if (options.pop("floc", 0), options.pop("fscale", 1)) != (0, 1) or options:
            raise DataError("fit keeps loc at 0 and scale at 1, and can fix p alone.")
        law = Tweedie.fit(np.ravel(data), p=p)
        return float(law.p), float(law.mu), float(law.phi), 0.0, 1.0


tweedie = TweedieFamily(a=0.0, name="tweedie", shapes="p, mu, phi")
