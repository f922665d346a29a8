"""The likelihood's gradient and Hessian, and the tails' gradients, against arbitrary precision."""

from itertools import combinations_with_replacement

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

import support
import tweedie as tw
import tweedie_core as core
from support import assert_log_close, log_uniform

STEP = mpmath.mpf(2) ** -50


def differences(function, mu, phi, p, second=True):
    """The value, gradient and Hessian of function(mu, phi, p) in (log mu, log phi, p)."""

    def at(step):
        a, b, c = (int(k) * STEP for k in step)
        return function(mu * mpmath.exp(a), phi * mpmath.exp(b), p + c)

    with mpmath.workdps(60):
        value, axes, hessian = at([0, 0, 0]), np.eye(3), np.zeros((3, 3))
        sides = [(at(axis), at(-axis)) for axis in axes]
        bends = [(up + down - 2 * value) / STEP**2 for up, down in sides]
        for i, j in combinations_with_replacement(range(3), 2) if second else ():
            both = axes[i] + axes[j]
            bend = 4 * bends[i] if i == j else (at(both) + at(-both) - 2 * value) / STEP**2
            hessian[i, j] = hessian[j, i] = (bend - bends[i] - bends[j]) / 2
        return float(value), np.array([(a - b) / (2 * STEP) for a, b in sides], float), hessian


def stable_logpdf(y, mu, phi, p):
    """The alternating series for p > 2 (Dunn and Smyth 2005), where it cancels little."""
    a = (p - 2) / (p - 1)
    z = phi ** (a - 1) * (p - 1) ** a / ((p - 2) * y**a)
    series = mpmath.fsum(
        -mpmath.gamma(1 + a * k) / mpmath.factorial(k) * (-z) ** k * mpmath.sinpi(k * a)
        for k in range(1, 130)
    )
    return (
        mpmath.log(series / (mpmath.pi * y))
        + (y * mu ** (1 - p) / (1 - p) - mu ** (2 - p) / (2 - p)) / phi
    )


def exact_logpdf(y, n, mu, phi, p):
    expected = mu ** (2 - p) / (phi * (2 - p))
    if y == 0:
        return -expected
    if n is None:
        return (support.exact_logpdf if p < 2 else stable_logpdf)(mpmath.mpf(y), mu, phi, p)
    shape, x = n * (2 - p) / (p - 1), y / (phi * (p - 1) * mu ** (p - 1))
    count = n * mpmath.log(expected) - expected - mpmath.loggamma(n + 1)
    return count + shape * mpmath.log(x) - x - mpmath.loggamma(shape) - mpmath.log(y)


def check_likelihood(y, n, mu, phi, p):
    value, gradient, hessian = differences(lambda *x: exact_logpdf(y, n, *x), mu, phi, p)
    for size in (1, 1600):
        found = core.loglik_derivatives(np.full(size, y), np.log(mu), np.log(phi), p, n)
        assert_log_close(found.value[-1], value, 1e-11)
        assert_log_close(found.gradient[:, -1], gradient, 1e-8)
        assert_log_close(found.hessian[..., -1], hessian, 1e-6)


@settings(max_examples=25)
@given(
    log_uniform(1e-3, 1e7),
    log_uniform(1e-4, 60),
    st.floats(1.001, 1.999),
    log_uniform(0.1, 10) | st.just(0.0),
    st.none() | st.integers(1, 30),
)
def test_the_compound_likelihood(mu, expected, p, ratio, n):
    phi = mu ** (2 - p) / (expected * (2 - p))
    check_likelihood(mu * ratio, n and n * (ratio > 0), mu, phi, p)


@settings(max_examples=8)
@given(log_uniform(1e-2, 1e5), log_uniform(0.01, 2), st.floats(2.05, 5), log_uniform(0.1, 10))
def test_the_likelihood_above_two(y, peak, p, ratio):
    check_likelihood(y, None, y / ratio, y ** (2 - p) / (peak * (p - 2)), p)


@pytest.mark.parametrize("p", [0, 1, 1.01, 1.6, 2, 2.4])
def test_long_arrays_match_single_points(instructions, p):
    rng = np.random.default_rng(2)
    log_mu, log_phi = rng.normal(0, 1.5, (2, 1600))
    y = core.rvs(np.exp(log_mu), np.exp(log_phi), p, rng=rng)
    y[:4], log_mu[4:6] = (-1, np.inf, np.nan, 1e-170), (-400, np.nan)
    together = core.loglik_derivatives(y, log_mu, log_phi, p)
    for i in range(60):
        alone = core.loglik_derivatives(y[i], log_mu[i], log_phi[i], p)
        for one, many, tolerance in zip(alone, together, (1e-12, 1e-8, 1e-6), strict=True):
            np.testing.assert_allclose(many[..., i], one, rtol=tolerance, atol=tolerance)


def test_derivatives_that_do_not_exist_are_nan():
    normal = core.loglik_derivatives(-1, np.log(2), np.log(3), 0)
    np.testing.assert_allclose(normal.gradient, [-2, 1, np.nan])
    np.testing.assert_allclose(normal.hessian[:2, :2], [[-10 / 3, 2], [2, -1.5]])
    poisson = core.loglik_derivatives(6, np.log(2), 0, 1)
    np.testing.assert_allclose(
        [poisson.gradient, poisson.hessian[0]], [[4, np.nan, np.nan], [-2, np.nan, np.nan]]
    )
    assert np.isnan(normal.hessian[2]).all()
    np.testing.assert_equal(core.logpdf_gradient(0.5, 2, 1, 1), [-np.inf, 0, np.nan, np.nan])
    with pytest.raises(ValueError, match="log_phi must be between"):
        core.loglik_derivatives(1, 0, np.inf, 1.5)


def in_logarithms(function, y, mu, phi, p):
    return function(y, mu, phi, p)[1:] * [mu, phi, 1]


def exact_log_tail(y, upper, mu, phi, p):
    def part(shape, x, _):
        return mpmath.gammainc(shape, *((x, mpmath.inf) if upper else (0, x)), regularized=True)

    zero = mpmath.exp(-(mu ** (2 - p)) / (phi * (2 - p)))
    if y == 0:
        return mpmath.log(1 - zero if upper else zero)
    return mpmath.log(support.exact_sum(y, mu, phi, p, part) + (0 if upper else zero))


@settings(max_examples=15)
@given(
    log_uniform(1e-3, 1e7),
    log_uniform(1e-4, 70),
    st.floats(1.001, 1.999),
    st.floats(-4, 2) | st.just(-np.inf),
    st.booleans(),
)
def test_the_compound_tails(mu, expected, p, z, upper):
    phi, delta = mu ** (2 - p) / (expected * (2 - p)), 1 / (expected * (2 - p))
    y = mu * np.exp(z * min(1, delta**0.5)) * max(1, delta)
    _, exact, _ = differences(lambda *x: exact_log_tail(y, upper, *x), mu, phi, p, second=False)
    found = in_logarithms(core.logsf_gradient if upper else core.logcdf_gradient, y, mu, phi, p)
    assert_log_close(found, exact, 1e-8)


@settings(max_examples=20)
@given(
    log_uniform(1e-2, 1e5),
    log_uniform(1e-9, 30),
    st.floats(1.9, 6) | st.sampled_from([2.0, 3.0]),
    st.floats(0.2, 6),
    st.booleans(),
)
def test_a_tails_gradient_is_the_mean_score_within_it(mu, delta, p, z, upper):
    phi, width = delta * mu ** (2 - p), min(1, delta**0.5) * (1 if upper else -1)
    if p < 2.2 and not upper:  # where the lower tail is very long, and may end in a mass
        phi, width = min(delta, 0.1) * mu ** (2 - p), -(min(delta, 0.1) ** 0.5)
    y = mu * np.exp(z * width)
    function = core.logsf_gradient if upper else core.logcdf_gradient
    log_tail = function(y, mu, phi, p)[0]
    steps = np.linspace(-30, 3.5, 1600)  # the logarithm of the distance from y
    t = y * np.exp(width * np.exp(steps))
    value, *score = core.logpdf_gradient(t, mu, phi, p)
    weights = np.exp(value - log_tail + steps) * t * abs(width)
    mean = integrate.trapezoid(np.where(weights > 0, score, 0) * weights, steps) * [mu, phi, 1]
    assert_log_close(in_logarithms(function, y, mu, phi, p), mean, 1e-7)


def test_the_tails_of_the_normal_and_poisson_laws():
    hazard = stats.norm.pdf(1.5) / stats.norm.sf(1.5)
    expected = [stats.norm.logsf(1.5), hazard / 2, hazard * 1.5 / 8, np.nan]
    np.testing.assert_allclose(core.logsf_gradient(3, 0, 4, 0), expected)
    for count in (0, 2, 9):
        by_mu = -stats.poisson.pmf(count, 3) / stats.poisson.cdf(count, 3) / 2
        found = tw.Tweedie(6, 2, 1).logcdf_gradient(2 * count + 0.5)
        np.testing.assert_allclose(found, [by_mu, np.nan, np.nan])
    assert tw.Tweedie(6, 2, 1.5).logsf_gradient(-1) == (0, 0, 0)
