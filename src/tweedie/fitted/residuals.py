"""Residuals of rates with variance proportional to mu^p / weight."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import boxcox, ndtri_exp

import tweedie_core as core
from tweedie.distribution import Tweedie
from tweedie_core.arrays import Floats


def _pearson(rate: Floats, mean: Floats, p: float) -> Floats:
    return (rate - mean) / mean ** (p / 2)


def _deviance(rate: Floats, mean: Floats, p: float) -> Floats:
    return np.copysign(np.sqrt(core.unit_deviance(rate, mean, p)), rate - mean)


def _anscombe(rate: Floats, mean: Floats, p: float) -> Floats:
    """The integral of t^(-p/3) from the mean to the rate, over its standard deviation."""
    if p == 0:
        return rate - mean
    return np.asarray(boxcox(rate / mean, 1 - p / 3) * mean ** (1 - p / 2))


UNIT_RESIDUALS: dict[str, Callable[[Floats, Floats, float], Floats]] = {
    "pearson": _pearson,
    "deviance": _deviance,
    "anscombe": _anscombe,
}
KINDS = ("response", *UNIT_RESIDUALS, "quantile")


def quantile_residuals(rate: Floats, law: Tweedie, rng: Any) -> Floats:
    """Return the normal scores of Dunn and Smyth (1996), drawn at random within an atom."""
    # A seed gets a stream of its own. Were the data simulated from the same seed, the draws here
    # would repeat those that made the covariates.
    rng = np.random.default_rng([rng, 1996] if isinstance(rng, int) else rng)
    log_lower = law.logcdf(rate)
    share = np.zeros(rate.size)  # of the probability up to the rate, the part that sits on it
    if law.p == 1:
        share = np.exp(np.minimum(law.logpdf(rate) - log_lower, 0))
    elif law.p != 0:
        share[rate == 0] = 1
    scores: Floats = ndtri_exp(log_lower + np.log1p(-share * rng.random(rate.size)))
    far = (log_lower > -1e-290) & (share < 1)  # where 1 - cdf has underflowed
    if far.any():
        mu, phi = (np.broadcast_to(x, rate.shape)[far] for x in (law.mu, law.phi))
        scores[far] = -ndtri_exp(Tweedie(mu, phi, law.p).logsf(rate[far]))
    return scores
