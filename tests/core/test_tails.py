from itertools import pairwise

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

POWERS = st.floats(1.001, 1.999) | st.floats(2, 8) | st.sampled_from([1.5, 2.0, 3.0])
GAPS = log_uniform(1e-12, 0.1)
WIDE_POWERS = (
    st.floats(8, 100)
    | POWERS
    | GAPS.map(lambda gap: 1 + gap)
    | GAPS.map(lambda gap: 2 - gap)
    | GAPS.map(lambda gap: 2 + gap)
)


def test_reference_table():
    table = support.reference_table("tails")
    for name in ("logcdf", "logsf"):
        values = getattr(core, name)(table.y, table.mu, table.phi, table.p)
        assert_log_close(values, table[name].to_numpy(), 1e-11)


@pytest.mark.parametrize("p", [1.004, 1.1, 1.49, 1.51, 1.9, 1.9999])
@pytest.mark.parametrize("expected", [1e-9, 0.3, 40, 60, 90])
@pytest.mark.parametrize("ratio", [0.5, 1, 2.5])
def test_tails_and_layers_against_a_plain_sum(p, expected, ratio):
    phi, n = 1 / (expected * (2 - p)), np.arange(1, 500)
    weight, shape = stats.poisson.pmf(n, expected), n * (2 - p) / (p - 1)
    claims, size_biased = (stats.gamma(a, scale=phi * (p - 1)) for a in (shape, shape + 1))
    upper, lower = weight @ claims.sf(ratio), np.exp(-expected) + weight @ claims.cdf(ratio)
    plain = {
        core.sf: upper,
        core.cdf: lower,
        core.stop_loss: weight @ (claims.mean() * size_biased.sf(ratio)) - ratio * upper,
        core.limited_mean: weight @ (claims.mean() * size_biased.cdf(ratio)) + ratio * upper,
    }
    for function, value in plain.items():
        assert function(ratio, 1, phi, p) == pytest.approx(value, rel=2e-11, abs=0)


@pytest.mark.parametrize("phi", [1e-7, 1e-3, 0.2, 5, 1e3, 1e8])
def test_closed_forms(phi):
    y = np.exp(min(phi**0.5, 1) * np.array([-7, -2, -1e-9, 0, 0.3, 2, 7]))
    with mpmath.workdps(80):
        roots = [(mpmath.mpf(v), mpmath.sqrt(1 / (mpmath.mpf(phi) * v))) for v in y]
        mirrored = [mpmath.exp(2 / mpmath.mpf(phi)) * mpmath.ncdf(-r * (v + 1)) for v, r in roots]
        lower = [mpmath.ncdf(r * (v - 1)) + m for (v, r), m in zip(roots, mirrored, strict=True)]
        upper = [mpmath.ncdf(r * (1 - v)) - m for (v, r), m in zip(roots, mirrored, strict=True)]
    for function, exact in ((core.logcdf, lower), (core.logsf, upper)):
        assert_log_close(
            function(y, 1, phi, 3), np.array([float(mpmath.log(v)) for v in exact]), 1e-12
        )
    if phi > 1e-5:
        assert_log_close(core.logsf(y, 1, phi, 2), stats.gamma.logsf(y, 1 / phi, scale=phi), 1e-12)
    assert_log_close(core.logsf(y, 1, phi, 0), stats.norm.logsf(y, 1, phi**0.5), 1e-12)


@pytest.mark.parametrize("mean", [0.01, 3, 250, 1e4])
def test_poisson(mean):
    counts = np.unique(stats.poisson.ppf([1e-9, 0.1, 0.5, 0.9, 1 - 1e-9], mean))
    lower = core.cdf(0.3 * counts, 0.3 * mean, 0.3, 1)
    np.testing.assert_allclose(lower, stats.poisson.cdf(counts, mean), rtol=1e-10)
    np.testing.assert_allclose(
        core.sf(counts + 0.5, mean, 1, 1), stats.poisson.sf(counts, mean), rtol=1e-10
    )
    np.testing.assert_array_equal(core.ppf(core.cdf(counts, mean, 1, 1), mean, 1, 1), counts)
    np.testing.assert_array_equal(core.isf(core.sf(counts, mean, 1, 1), mean, 1, 1), counts)
    q = np.linspace(0.013, 0.993, 30)
    np.testing.assert_array_equal(core.ppf(q, mean, 1, 1), stats.poisson.ppf(q, mean))


@pytest.mark.parametrize(
    ("phi", "p"), [(0.3, 2.01), (2, 2.5), (0.01, 4), (50, 6), (1, 20), (2e-7, 1.5), (1e-7, 1.001)]
)
def test_tails_are_integrals_of_the_density(phi, p):
    edges = core.ppf([1e-8, 0.01, 0.3, 0.8, 0.999], 1, phi, p)
    for low, high in pairwise(edges):
        mass = integrate.quad(
            lambda s: np.exp(s + core.logpdf(np.exp(s), 1, phi, p)),
            np.log(low),
            np.log(high),
            epsabs=1e-12,
            epsrel=1e-12,
        )[0]
        assert core.cdf(high, 1, phi, p) - core.cdf(low, 1, phi, p) == pytest.approx(
            mass, abs=1e-11
        )


@given(log_uniform(1e-8, 1e6), POWERS)
def test_cdf_is_a_distribution_function(phi, p):
    y = np.sort(
        np.concatenate([[-1, 0, np.inf], np.exp(np.linspace(-8, 8, 41) * min(phi**0.5, 2))])
    )
    lower, upper = core.cdf(y, 1, phi, p), core.sf(y, 1, phi, p)
    assert (lower[0], lower[-1]) == (0, 1)
    assert (np.diff(lower) >= -4e-16).all()
    np.testing.assert_allclose(lower + upper, 1, atol=1e-15, rtol=0)
    assert lower[1] == pytest.approx(np.exp(-1 / (phi * (2 - p))) if p < 2 else 0, rel=1e-12)


@given(
    log_uniform(1e-8, 100),
    POWERS | st.just(0.0),
    log_uniform(1e-200, 0.5) | st.floats(0.001, 0.999),
)
def test_quantiles_invert_the_tails(phi, p, q):
    for quantile, tail, sign in ((core.ppf, core.cdf, 1), (core.isf, core.sf, -1)):
        y = quantile(q, 1, phi, p)
        below = y - 1e-11 * abs(y) - 1e-300 - 1e-14 * (p == 0)
        above = y + 1e-11 * abs(y) + 1e-300 + 1e-14 * (p == 0)
        assert sign * (tail(above, 1, phi, p) / q - 1) > -1e-12
        assert sign * (tail(below, 1, phi, p) - q) < 1e-12 * q


@settings(max_examples=300)
@given(
    log_uniform(1e-12, 1e12),
    log_uniform(1e-12, 1e12),
    WIDE_POWERS,
    log_uniform(1e-200, 0.5) | st.floats(0.001, 0.999),
)
def test_quantiles_invert_the_tails_of_any_law(mu, phi, p, q):
    for quantile, tail, sign in ((core.ppf, core.cdf, 1), (core.isf, core.sf, -1)):
        y = quantile(q, mu, phi, p)
        below, above = tail([y * (1 - 1e-11) - 1e-300, y * (1 + 1e-11) + 1e-300], mu, phi, p)
        assert sign * (above / q - 1) > -1e-12
        assert sign * (below - q) < 1e-12 * q


@pytest.mark.parametrize("p", [9, 12, 20, 50])
def test_quantiles_from_a_guess_deep_in_the_lower_tail(p):
    q, phi = np.array([[0.01], [0.1], [0.5]]), np.geomspace(1, 1e4, 41)
    assert abs(core.cdf(core.ppf(q, 1, phi, p), 1, phi, p) / q - 1).max() < 1e-12
    assert abs(core.sf(core.isf(1 - q, 1, phi, p), 1, phi, p) / (1 - q) - 1).max() < 1e-12


@settings(max_examples=20)
@given(log_uniform(0.1, 10), log_uniform(1, 1e4), st.floats(8, 60))
def test_quantiles_against_a_grid_of_the_cdf(mu, phi, p):
    q, grid = np.linspace(0.01, 0.99, 15), np.geomspace(0.01, 100, 400)
    cell, y = np.searchsorted(core.cdf(grid, mu, phi, p), q), core.ppf(q, mu, phi, p)
    assert ((grid[cell - 1] <= y) & (y <= grid[cell])).all()


@given(log_uniform(1e100, 1.7e308), log_uniform(1e-3, 1e3))
def test_closed_forms_at_a_vast_dispersion(phi, y):
    with mpmath.workdps(400):
        root = 1 / mpmath.sqrt(mpmath.mpf(phi) * y)
        mirrored = mpmath.exp(2 / mpmath.mpf(phi)) * mpmath.ncdf(-root * (mpmath.mpf(y) + 1))
        inverse_gaussian = mpmath.log(mpmath.ncdf(root * (1 - mpmath.mpf(y))) - mirrored)
    gamma = mpmath.log(mpmath.e1(mpmath.mpf(y) / phi) / phi)  # the limit at a shape of 0
    assert_log_close(core.logsf(y, 1, phi, 3), float(inverse_gaussian), 1e-12)
    assert_log_close(core.logsf(y, 1, phi, 2), float(gamma), 1e-12)


def test_more_claims_than_a_double_can_count():
    phi, z = 1 / 9.5e15, np.array([-2, 0, 1])
    lower = core.cdf(1 + z * phi**0.5, 1, phi, np.nextafter(1, 2))
    np.testing.assert_allclose(lower, stats.norm.cdf(z), atol=phi**0.5)  # the order of the skewness


@pytest.mark.parametrize("name", ["logpdf", "cdf", "logsf"])
def test_a_failure_is_an_error_and_a_missing_value_is_not(name):
    function = getattr(tw.Tweedie(1, 1, 1e8), name)
    with pytest.raises(tw.DataError, match=r"not converge .* y = 1e\+308, .*\(1 of 3 values\)"):
        function([np.nan, 1, 1e308])
    assert np.isnan(function([np.nan, 1])).tolist() == [True, False]


def test_ppf_is_zero_up_to_the_mass_at_zero():
    mass = core.cdf(0, 3, 7, 1.4)
    assert (core.ppf([0, mass / 2, mass], 3, 7, 1.4) == 0).all()
    assert 0 < core.ppf(mass + 1e-9, 3, 7, 1.4) < 1e-3
    assert core.ppf(1, 3, 7, 1.4) == np.inf
