"""What each route into the kernels costs, over a call that does like work. Lower is better."""

import statistics
import time
from functools import partial

import numpy as np
from scipy.special import gammainc

import tweedie as tw
import tweedie_core as core
from cases import density_points
from harness import once
from tweedie_core import scalar, ufuncs

_CALLS = 2000


def _show(title, work, base, target, count, budget=2.0):
    """The two take turns, so that both meet the same outside load."""
    work(), base()
    pairs, end = [], time.perf_counter() + budget
    while len(pairs) < 5 or time.perf_counter() < end:
        pairs.append((once(work)[1], once(base)[1]))
    ratio = statistics.median(ours / theirs for ours, theirs in pairs)
    ours, theirs = 1e9 * np.median(pairs, axis=0) / count
    verdict = f"target {target:g}x {'met' if ratio <= target else 'MISSED'}" if target else ""
    print(f"  {title:58}{ours:9,.1f}{theirs:9,.1f}{ratio:7.2f}x  {verdict}", flush=True)


def _repeated(function, *arguments):
    def work():
        for _ in range(_CALLS):
            function(*arguments)

    return work


def _check(values, *arguments):
    """Compare the first values with those of the scalar code, which shares no table."""
    points = np.broadcast(*(x[:500] if np.ndim(x) else x for x in arguments))
    np.testing.assert_allclose(values[:500], [scalar.logpdf(*point) for point in points], 1e-12)


def _scalar_calls():
    base, point = _repeated(gammainc, 2.5, 1.3), (1.3, 2.0, 1.0, 1.5)
    for name, function in {"ufuncs.logpdf": ufuncs.logpdf, "logpdf": core.logpdf}.items():
        _check(np.atleast_1d(function(*point)), *point)
        _show(
            f"A scalar call of {name}, over gammainc", _repeated(function, *point), base, 3, _CALLS
        )
    work = _repeated(tw.Tweedie(*point[1:]).logpdf, point[0])
    _show("A scalar call of Tweedie.logpdf, over gammainc", work, base, None, _CALLS)


def _arrays(y, mu, phi):
    alone = partial(core.logpdf, threads=1)
    shared = partial(alone, y, mu, phi, 1.5)
    ufunc = partial(ufuncs.logpdf, y, mu, phi, 1.5)
    _check(ufunc(), y, mu, phi, 1.5)
    _show("The ufunc on 1M points, over the array call", ufunc, shared, 1.2, y.size)

    p = np.random.default_rng(1).uniform(1.1, 1.9, y.size)
    own = partial(alone, y, mu, phi, p)
    _check(own(), y, mu, phi, p)
    _show("A p from 1.1 to 1.9 for each of 1M points, over one p", own, shared, 10, y.size)

    # This dispersion gives the same variance at the typical mean.
    lower = phi / np.median(mu)
    _check(alone(y, mu, lower, 2.5), y, mu, lower, 2.5)
    for name, size in [
        ("logpdf", y.size),
        ("logpdf", 100_000),
        ("logpdf", 1000),
        ("cdf", 10_000),
        ("ppf", 2000),
    ]:
        x = np.linspace(0.01, 0.99, size) if name == "ppf" else y[:size]
        call = partial(getattr(core, name), x, mu[:size], threads=1)
        title = f"p = 2.5 over p = 1.5: {name} of {size:,} points"
        _show(title, partial(call, lower, 2.5), partial(call, phi, 1.5), 6, size)


def _under_jit(y, mu, phi):
    jax = tw.jax.jax
    jax.config.update("jax_enable_x64", True)

    def loglik(mu, phi, p, y):
        return tw.jax.logpdf(y, mu, phi, p).sum()

    compiled = jax.jit(jax.value_and_grad(loglik, (0, 1, 2)))

    def on_arrays(mu, phi, p, y):
        value, by_mu, by_phi, by_p = core.logpdf_gradient(y, mu, phi, p)
        return value.sum(), (by_mu, by_phi.sum(), by_p.sum())

    def jitted(*arguments):
        return jax.block_until_ready(compiled(*arguments))

    for size in (y.size, 10_000):
        given = mu[:size], phi, 1.5, y[:size]
        work, base = partial(jitted, *jax.device_put(given)), partial(on_arrays, *given)
        for found, right in zip(jax.tree.leaves(work()), jax.tree.leaves(base()), strict=True):
            np.testing.assert_allclose(found, right, 1e-9)
        _show(f"Value and gradient of {size:,} under jit, over arrays", work, base, 1.5, size)


def report():
    print("\nThe backend: nanoseconds a point, those of the call it is held against, and the ratio")
    y, mu, phi, _ = density_points()
    _scalar_calls()
    _arrays(y, mu, phi)
    try:
        _under_jit(y, mu, phi)
    except ImportError as reason:
        print(f"  JAX: not run: {reason}")
