"""The entropy -E log f(Y), where f is the probability at a mass and the density elsewhere."""

import numpy as np
from scipy.special import exprel, xlogy

import tweedie_core as core
from tweedie.errors import DataError
from tweedie_core.arrays import Floats

_MOST_NODES = 1 << 22
# Below e to this power an amount is out of range, or soon will be.
_LOWEST = -500.0


def _of_counts(expected: float) -> float:
    if expected > 1e8:  # the expansion's next term is below the rounding
        return float(0.5 * np.log(2 * np.pi * np.e * expected) - 1 / (12 * expected))
    reach = 12 * expected**0.5 + 40
    counts = np.arange(max(0, int(expected - reach)), expected + reach)
    logs = core.logpdf(counts, expected, 1.0, 1.0)
    return float(-np.exp(logs) @ logs)


def _log_density_of_log(r: Floats, delta: float, p: float) -> Floats:
    """Of r = log Y, where Y has mean 1 and dispersion `delta`."""
    near = np.maximum(r, _LOWEST)
    values: Floats = core.logpdf(np.exp(near), 1.0, delta, p) + near
    # Near p = 2 much of the law can lie below that. The density at the mean, less the deviance,
    # needs only the amount's logarithm.
    far = r[r < _LOWEST]
    with np.errstate(over="ignore"):
        own = np.clip(delta * np.exp((p - 2) * far), 1e-300, 1e300)
        deviance = far * (exprel((p - 1) * far) - exprel((p - 2) * far))
        values[r < _LOWEST] = np.maximum(core.logpdf(1.0, 1.0, own, p) - deviance / own, -1e300)
    return values


def _of_amounts(log_mu: float, delta: float, p: float) -> float:
    """The trapezoidal rule in asinh(log y), halved until the probabilities add up."""
    zero, positive = float(core.cdf(0.0, 1.0, delta, p)), float(core.sf(0.0, 1.0, delta, p))
    low, high = np.log(
        np.maximum(core.isf(positive * np.array([1 - 1e-14, 1e-30]), 1.0, delta, p), 1e-300)
    )
    while low < _LOWEST and _log_density_of_log(np.array([low]), delta, p) > np.log(positive) - 60:
        low *= 2
    centre, width, nodes, before = -np.log(positive), min(1.0, delta**0.5), 256, np.nan
    start, stop = np.arcsinh((np.array([low, high]) - centre) / width)
    while nodes <= _MOST_NODES:
        u, step = np.linspace(start, stop, nodes, retstep=True)
        r = centre + width * np.sinh(u)
        logs = _log_density_of_log(r, delta, p)
        shares = np.exp(logs) * width * np.cosh(u) * step / positive
        mean = -float(shares @ (logs - r))
        if abs(shares.sum() - 1) < 1e-8 and abs(mean - before) < 1e-9 * max(1, abs(mean)):
            return float(positive * (mean + log_mu) - xlogy(zero, zero))
        nodes, before = 2 * nodes, mean
    raise DataError(f"The entropy does not converge at p = {p} and phi mu^(p-2) = {delta:g}.")


def entropy(mu: float, phi: float, p: float) -> float:
    if np.isnan(mu + phi + p):
        return np.nan
    if p == 0:
        return float(0.5 * np.log(2 * np.pi * np.e * phi))
    if p == 1:
        return _of_counts(mu / phi)
    delta = phi * mu ** (p - 2)
    if delta * p * p < 1e-10:  # the law is normal to this share
        return float(np.log(mu) + entropy(0, delta, 0))
    return _of_amounts(np.log(mu), delta, p)
