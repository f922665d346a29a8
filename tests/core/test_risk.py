"""Stop-loss premiums, limited means, TVaR and CRPS, against closed forms and quadrature."""

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import tweedie as tw
import tweedie_core as core
from support import log_uniform


def exact_limited_mean(y, mu, phi, p):
    """y P(Y > y) + E(Y; Y <= y), for the four laws that have a name."""
    if p == 0:
        z = (y - mu) / mpmath.sqrt(phi)
        return y * mpmath.ncdf(-z) + mu * mpmath.ncdf(z) - mpmath.sqrt(phi) * mpmath.npdf(z)
    if p == 3:
        root = 1 / mpmath.sqrt(phi * y)
        near = mpmath.ncdf(root * (y / mu - 1))
        far = mpmath.exp(2 / (phi * mu)) * mpmath.ncdf(-root * (y / mu + 1))
        return y * (1 - near - far) + mu * (near - far)

    def upper(shape, x):
        return mpmath.gammainc(shape, x, regularized=True) if shape else 0

    if p == 1:
        count = mpmath.floor(y / phi)
        return y * (1 - upper(count + 1, mu / phi)) + mu * upper(count, mu / phi)
    return y * upper(1 / phi, y / mu / phi) + mu * (1 - upper(1 / phi + 1, y / mu / phi))


def amount(mu, delta, z):
    """A point z standard deviations from the mean, or a like distance on a skew law's log scale."""
    return mu * np.exp(z * min(delta**0.5, 1)) * (max(delta, 1) if z > 1 else 1)


@pytest.mark.parametrize("p", [0, 1, 2, 3])
@settings(max_examples=40)
@given(log_uniform(1e-3, 1e7), log_uniform(1e-3, 1e9), st.floats(-6, 3))
def test_the_named_laws_against_arbitrary_precision(p, mu, delta, z):
    phi = delta * mu ** (2 - p)
    y = mu + z * phi**0.5 if p == 0 else amount(mu, delta, z)
    with mpmath.workdps(250):
        limited = exact_limited_mean(*map(mpmath.mpf, (y, mu, phi)), p)
        excess = float(mu - limited)
    floor = 1e-14 * (mu + phi**0.5) if p == 0 else 0
    assert core.limited_mean(y, mu, phi, p) == pytest.approx(float(limited), rel=1e-11, abs=floor)
    assert core.stop_loss(y, mu, phi, p) == pytest.approx(excess, rel=1e-10, abs=1e-200)


def integral(function, law, low, high):
    """Gauss's rule between quantiles, on pieces no wider than a factor of two."""
    shares = np.concatenate([np.geomspace(1e-40, 0.01, 60), np.linspace(0.01, 0.99, 150)])
    cuts = np.concatenate([law.isf(shares * law.sf(0)), law.ppf(shares[:60])])
    low, high = max(low, 1e-18 * min(high, law.mu)), min(high, max(cuts.max(), 3 * low))
    cuts = np.concatenate([cuts, low * 2 ** np.arange(np.log2(high / low)), [high]])
    edges = np.unique(cuts[(cuts >= low) & (cuts <= high)])
    nodes, weights = np.polynomial.legendre.leggauss(12)
    halves = np.diff(edges)[:, None] / 2
    return np.sum(halves * weights * function(edges[:-1, None] + halves * (1 + nodes)))


POWERS = st.floats(1.05, 1.99) | st.floats(2.01, 8) | st.sampled_from([2 - 1e-6, 2, 2 + 1e-6, 3])


@settings(max_examples=20)
@given(log_uniform(1e-3, 1e7), log_uniform(1e-8, 1e8), POWERS, st.floats(-5, 2))
def test_every_power_against_integrals_of_the_tails(mu, delta, p, z):
    law, y = tw.Tweedie(mu, delta * mu ** (2 - p), p), amount(mu, delta, z)
    assert law.limited_mean(y) == pytest.approx(integral(law.sf, law, 0, y), rel=1e-9, abs=0)
    excess = integral(law.sf, law, y, np.inf)
    assert law.stop_loss(y) == pytest.approx(excess, rel=1e-9, abs=1e-25 * mu)
    for outcome in (0, y):
        score = integral(lambda t: law.sf(t) ** 2, law, outcome, np.inf)
        score += integral(lambda t: law.cdf(t) ** 2, law, 0, outcome) if outcome else 0
        assert law.crps(outcome) == pytest.approx(score, rel=1e-9, abs=0)


@pytest.mark.slow
def test_a_limited_mean_far_below_its_limit_next_to_the_gamma_law():
    law = tw.Tweedie(1, 2e9, 2 - 3e-10)
    assert law.limited_mean(0.5) == pytest.approx(integral(law.sf, law, 0, 0.5), rel=1e-10, abs=0)


@pytest.mark.parametrize("expected", [1e-9, 1e-3, 0.3, 4, 11, 12, 900])
def test_crps_of_counts_and_of_nearly_fixed_claims(expected):
    counts = np.arange(1400)
    survival = stats.poisson.sf(counts, expected)
    for y in {0, 1, int(expected) + 3}:
        exact = 2.5 * np.sum(np.where(counts < y, 1 - survival, survival) ** 2)
        assert core.crps(2.5 * y, 2.5 * expected, 2.5, 1) == pytest.approx(exact, rel=1e-12, abs=0)

    # Of two totals with j and k claims, the first's share is a beta variable.
    shape, counts = 999, counts[abs(counts - expected) < 9 * expected**0.5 + 20][:, None]
    j, k = np.maximum(counts, 1e-300) * shape, np.maximum(counts.T, 1e-300) * shape
    smaller = 2 * j * stats.beta.cdf(0.5, j + 1, k) * (counts * counts.T > 0)
    chance = stats.poisson.pmf(counts, expected)
    law = tw.Tweedie.from_poisson_gamma(expected, shape, 1)
    assert law.crps(0) == pytest.approx(np.sum(chance * chance.T * smaller), rel=1e-10, abs=0)


@given(st.floats(-30, 30), log_uniform(1e-10, 1e10))
def test_crps_of_the_normal_law(z, sigma):
    exact = z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5
    assert core.crps((z - 1) * sigma, -sigma, sigma**2, 0) == pytest.approx(
        sigma * exact, rel=1e-12, abs=0
    )


@pytest.mark.parametrize("q", [1e-9, 0.3, 0.995, 1 - 1e-12])
def test_tvar_against_closed_forms(q):
    z = stats.norm.ppf(q)
    assert core.tvar(q, -1, 4, 0) == pytest.approx(-1 + 2 * stats.norm.pdf(z) / (1 - q), rel=1e-12)
    beyond = stats.gamma.sf(stats.gamma.isf(1 - q, 0.4), 1.4)
    assert core.tvar(q, 7, 2.5, 2) == pytest.approx(7 * beyond / (1 - q), rel=1e-11)
    counts = np.arange(80)  # each is the quantile over a stretch of probabilities
    above = np.minimum(stats.poisson.sf(np.arange(-1, 80), 3), 1 - q)
    assert core.tvar(q, 6, 2, 1) == pytest.approx(2 * counts @ -np.diff(above) / (1 - q), rel=1e-11)


@pytest.mark.parametrize("p", [1.3, 1.9, 2.6])
def test_tvar_is_the_mean_beyond_the_quantile(p):
    law = tw.Tweedie(3, 2, p)
    mean = integral(lambda t: t * law.pdf(t), law, law.ppf(0.99), np.inf) / 0.01
    assert law.tvar([0, 0.99, 1]) == pytest.approx([3, mean, np.inf], rel=1e-10)
    within_the_mass = law.zero_probability() / 2
    assert law.tvar(within_the_mass) == pytest.approx(3 / (1 - within_the_mass))


@pytest.mark.parametrize("p", [1, 1.5, 2, 2.5])
def test_points_outside_the_support(p):
    law, y = tw.Tweedie(3, 2, p), [-np.inf, -2, 0, np.inf]
    np.testing.assert_equal(law.stop_loss(y), [np.inf, 5, 3, 0])
    np.testing.assert_equal(law.limited_mean(y), [-np.inf, -2, 0, 3])
    np.testing.assert_allclose(law.crps(y), law.crps(0) + np.array([np.inf, 2, 0, np.inf]))
