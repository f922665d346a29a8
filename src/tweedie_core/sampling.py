"""Exact random draws. NumPy's generators do the work, a chunk to a thread."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from tweedie_core import parallel
from tweedie_core.arrays import Floats, as_floats, check_parameters, common_shape, flatten, span

_CHUNK = 1 << 15
# Past this many expected claims, a count is normal to within the rounding of a double.
_HUGE_COUNT = 1e15


def _poisson(rng: np.random.Generator, mean: Floats, size: int) -> Floats:
    if mean.max() < _HUGE_COUNT:
        return rng.poisson(mean[0] if mean.size == 1 else mean, size).astype(np.float64)
    huge = mean >= _HUGE_COUNT
    normal = np.rint(mean + np.sqrt(mean) * rng.standard_normal(size))
    return np.where(huge, normal, rng.poisson(np.where(huge, 0, mean), size))


def _scaled_poisson(
    rng: np.random.Generator, mu: Floats, phi: Floats, _p: Floats, size: int
) -> Floats:
    return np.where(mu / phi > 1e280, mu, phi * _poisson(rng, np.minimum(mu / phi, 1e280), size))


def _compound(rng: np.random.Generator, mu: Floats, phi: Floats, p: Floats, size: int) -> Floats:
    expected = np.clip(mu ** (2 - p) / (phi * (2 - p)), 1e-300, 1e280)
    shape = (2 - p) / (p - 1)
    return rng.standard_gamma(_poisson(rng, expected, size) * shape) / (expected * shape) * mu


def _log_zolotarev(u: Floats, alpha: Floats) -> Floats:
    """Return log zeta(u), where zeta rises from 1 at u = 0 to infinity at u = pi."""

    def log_sinc(x: Floats) -> Floats:
        z = x * x
        series = -z * (1 / 6 + z * (1 / 180 + z * (1 / 2835 + z / 37800)))
        return np.where(x < 0.05, series, np.log(np.sinc(x / np.pi)))

    return alpha * log_sinc(alpha * u) + (1 - alpha) * log_sinc((1 - alpha) * u) - log_sinc(u)


def _lightly_tilted(rng: np.random.Generator, alpha: Floats, tilt: Floats) -> Floats:
    """Draw a stable variable (Kanter 1975), and keep it with chance exp(-tilt) on average."""
    log_zeta = _log_zolotarev(rng.uniform(0, np.pi, alpha.size), alpha)
    log_w = np.log(rng.standard_exponential(alpha.size) / ((1 - alpha) * tilt)) - log_zeta
    ratio = np.exp(log_zeta - (1 - alpha) / alpha * log_w)
    return np.where(rng.standard_exponential(alpha.size) > alpha * tilt * ratio, ratio, np.nan)


def _heavily_tilted(rng: np.random.Generator, alpha: Floats, tilt: Floats) -> Floats:
    """Reject from a product envelope, whose yield stays level however large the tilt is.

    Y / mu = zeta(U) W^-b, where (U, W) has a density proportional to zeta exp(-tilt zeta psi),
    with b = (1 - alpha) / alpha and psi(w) = (1 - alpha) w + alpha w^-b. Both zeta and psi are
    at least 1, so zeta psi >= zeta + psi - 1; and log zeta >= alpha (1 - alpha) u^2 / 2 (Devroye
    2009). That bounds the density by a half-normal in u times a log-concave one in w.
    """
    size, b = alpha.size, (1 - alpha) / alpha

    def excess(x: Floats) -> Floats:  # tilt (psi - 1) at w = 1 + x
        return tilt * ((1 - alpha) * x + alpha * np.expm1(-b * np.log1p(x)))

    # Flat between two points where the excess is near 1, and under their chords beyond them.
    spread = 1 / (tilt * (1 - alpha))
    right = spread + np.sqrt(2 * alpha * spread)
    left = np.expm1(-np.log1p(b * (spread + np.sqrt(2 * alpha * spread))) / b)
    decay_right, decay_left = excess(right) / right, excess(left) / -left
    area_right, area_left = np.exp(-excess(right)) / decay_right, np.exp(-excess(left)) / decay_left
    place = rng.random(size) * (area_left + right - left + area_right) - area_left + left
    beyond = rng.standard_exponential(size)
    x = np.select(
        [place < left, place > right],
        [left - beyond / decay_left, right + beyond / decay_right],
        place,
    )
    log_envelope = -np.select([x < left, x > right], [-x * decay_left, x * decay_right], 0)

    precision = (tilt - 1) * alpha * (1 - alpha)
    narrow = precision > 0.2
    u = np.where(
        narrow, np.abs(rng.standard_normal(size)) / np.sqrt(precision), rng.uniform(0, np.pi, size)
    )
    log_envelope -= np.where(narrow, precision * u * u / 2, 0)
    log_zeta = _log_zolotarev(np.where(u < np.pi, u, np.nan), alpha)
    log_density = log_zeta - tilt * np.expm1(log_zeta) - np.exp(log_zeta) * excess(x)
    accepted = rng.standard_exponential(size) > log_envelope - log_density
    return np.where(accepted, np.exp(log_zeta - b * np.log1p(x)), np.nan)


def _tilted_stable(
    rng: np.random.Generator, mu: Floats, phi: Floats, p: Floats, size: int
) -> Floats:
    alpha = np.broadcast_to(np.minimum((p - 2) / (p - 1), 1 - 1e-16), size)
    log_tilt = (2 - p) * np.log(mu) - np.log(phi) - np.log(p - 2)
    tilt = np.broadcast_to(np.exp(np.clip(log_tilt, -690, 690)), size)
    # A relative spread below 1e-11 is beyond the envelope's arithmetic, and normal to that order.
    spread = 1 / np.sqrt(tilt * (p - 2))
    ratio = np.where(spread < 1e-11, 1 + spread * rng.standard_normal(size), np.nan)
    for attempt, chosen in ((_lightly_tilted, tilt < 1), (_heavily_tilted, tilt >= 1)):
        pending = np.flatnonzero(chosen & np.isnan(ratio))
        for _ in range(10_000):
            if not pending.size:
                break
            ratio[pending] = attempt(rng, alpha[pending], tilt[pending])
            pending = pending[np.isnan(ratio[pending])]
        else:
            raise ValueError("phi and p are too extreme to draw from")
    return ratio * mu


_Sampler = Callable[[np.random.Generator, Floats, Floats, Floats, int], Floats]
_FAMILIES: list[tuple[Callable[[Floats], np.ndarray], _Sampler]] = [
    (lambda p: (p > 1) & (p < 2), _compound),
    (lambda p: p == 0, lambda rng, mu, phi, _, n: mu + np.sqrt(phi) * rng.standard_normal(n)),
    (lambda p: p == 1, _scaled_poisson),
    (lambda p: p == 2, lambda rng, mu, phi, _, n: rng.standard_gamma(1 / phi, n) * phi * mu),
    (lambda p: p > 2, _tilted_stable),
]


def _draw(rng: np.random.Generator, mu: Floats, phi: Floats, p: Floats, out: Floats) -> None:
    known = ~(np.isnan(mu) | np.isnan(phi))
    out[:] = np.nan
    with np.errstate(all="ignore"):  # a rejected proposal may leave the range of a double
        for applies, sampler in _FAMILIES:
            if not applies(p).any():
                continue
            chosen = applies(p) & known
            if chosen.all():
                out[:] = sampler(rng, mu, phi, p, out.size)
            elif chosen.any():
                parts = [part if part.size == 1 else part[chosen] for part in (mu, phi, p)]
                out[chosen] = sampler(rng, parts[0], parts[1], parts[2], int(chosen.sum()))


def rvs(
    mu: ArrayLike,
    phi: ArrayLike,
    p: ArrayLike,
    *,
    size: int | tuple[int, ...] | None = None,
    rng: np.random.Generator | int | None = None,
    threads: int | None = None,
) -> Floats:
    """Draw from the distribution. A seed gives the same draws on any number of threads."""
    arrays = {name: as_floats(x, name) for name, x in (("mu", mu), ("phi", phi), ("p", p))}
    shape = common_shape(arrays)
    check_parameters(arrays["mu"], arrays["phi"], arrays["p"])
    result = np.empty(shape if size is None else size)
    if common_shape(arrays | {"size": result}) != result.shape:
        raise ValueError(f"size {result.shape} cannot hold parameters of shape {shape}")
    flat, out = [flatten(array, result.shape) for array in arrays.values()], result.reshape(-1)
    generator, workers = np.random.default_rng(rng), parallel.thread_count(threads)
    if out.size <= _CHUNK:
        if out.size:
            _draw(generator, flat[0], flat[1], flat[2], out)
        return result
    entropy = generator.integers(1 << 63, size=2).tolist()

    def task(part: tuple[int, int]) -> None:
        mus, phis, ps = (span(array, *part) for array in flat)
        _draw(np.random.default_rng([*entropy, part[0]]), mus, phis, ps, out[part[0] : part[1]])

    parallel.run(task, parallel.chunks(out.size, _CHUNK), workers)
    return result
