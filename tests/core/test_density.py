import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import support
import tweedie_core as core
from support import assert_log_close, log_uniform
from tweedie_core import scalar

TABLE = support.reference_table("density")
TOLERANCE = np.where(TABLE.p < 2, 1e-12, 1e-10)


def test_reference_table():
    values = core.logpdf(TABLE.y, TABLE.mu, TABLE.phi, TABLE.p)
    assert_log_close(values, TABLE.logpdf.to_numpy(), TOLERANCE)


def test_long_arrays_match_the_reference_table(instructions):
    rows = TABLE.iloc[::3]
    values = [core.logpdf(np.full(1600, r.y), r.mu, r.phi, r.p)[-1] for r in rows.itertuples()]
    assert_log_close(np.array(values), rows.logpdf.to_numpy(), TOLERANCE[::3])


@pytest.mark.parametrize("p", [1.001, 1.021, 1.05, 1.3, 1.6, 1.95, 1.99999, 2, 2.2, 3, 5])
def test_long_arrays_match_single_points(instructions, p):
    rng = np.random.default_rng(1)
    mu, phi = np.exp(rng.normal(0, 3, (2, 3000)))
    y = mu * np.exp(rng.normal(size=3000) * 10.0 ** rng.uniform(-6, 0.5, 3000))
    y[:6] = 0, -1, np.inf, np.nan, 1e-200, 1e200
    together = core.logpdf(y, mu, phi, p)
    apart = np.concatenate([core.logpdf(y[k::3], mu[k::3], phi[k::3], p) for k in range(3)])
    np.testing.assert_allclose(
        together.reshape(-1, 3).T.ravel(), apart, rtol=3e-13, atol=3e-13, equal_nan=True
    )


def test_arrays_with_a_power_for_each_point(instructions):
    rng = np.random.default_rng(3)
    p = np.concatenate([rng.uniform(1.01, 2, 4000), 2 - np.geomspace(1e-5, 0.1, 500)])
    y, peak = np.exp(rng.uniform(-7, 14, p.size)), np.exp(rng.normal(2, 5, p.size))
    phi, mu = y ** (2 - p) / ((2 - p) * peak), y * np.exp(rng.normal(0, (1 + peak) ** -0.5))
    y[::7], y[1:4], p[:70:7] = 0, (-1, np.nan, 1e-200), (0, 1, 2, 3, np.nan) * 2
    expected = [scalar.logpdf(*point) for point in zip(y, mu, phi, p, strict=True)]
    np.testing.assert_allclose(core.logpdf(y, mu, phi, p), expected, rtol=1e-13, atol=1e-13)


@given(log_uniform(0.05, 20), log_uniform(1e-3, 300), st.floats(1.01, 1.99))
def test_against_arbitrary_precision(ratio, expected, p):
    phi = 7 ** (2 - p) / (expected * (2 - p))
    exact = float(support.exact_logpdf(7 * ratio, 7, phi, p))
    assert_log_close(core.logpdf(7 * ratio, 7, phi, p), exact, 1e-12)


@pytest.mark.parametrize("phi", [7e-6, 5e-6])
def test_either_side_of_the_saddlepoint_expansion(phi):
    exact = float(support.exact_logpdf(1.0002, 1, phi, 1.3))
    assert_log_close(core.logpdf(1.0002, 1, phi, 1.3), exact, 1e-13)


@pytest.mark.parametrize("phi", [1e-3, 0.1, 1, 30, 1e4])
def test_closed_forms_and_their_neighbours(phi):
    y = np.array([0.3, 1.9, 2.0, 2.6, 40])
    gamma = stats.gamma.logpdf(y, 1 / phi, scale=2 * phi)
    inverse_gaussian = stats.invgauss.logpdf(y, 2 * phi, scale=1 / phi)
    for p, expected in ((2, gamma), (3, inverse_gaussian)):
        for nudge in (-1e-14, 0, 1e-14):
            assert_log_close(core.logpdf(y, 2, phi, p + nudge), expected, 1e-11)
    assert_log_close(core.logpdf(y, 2, phi, 0), stats.norm.logpdf(y, 2, phi**0.5), 1e-13)


@pytest.mark.parametrize("phi", 10.0 ** np.arange(-14, -2))
def test_small_dispersion_above_two(phi):
    y = 1 + np.sqrt(phi) * np.array([-6, -1, 0, 0.5, 8])
    exact = -0.5 * np.log(2 * np.pi * phi * y**3) - (y - 1) ** 2 / (2 * phi * y)
    assert_log_close(core.logpdf(y, 1, phi, 3 + 1e-15), exact, 1e-12)


def test_poisson_has_mass_on_multiples_of_phi():
    counts = np.array([0, 1, 3, 7, 400])
    assert_log_close(core.logpdf(0.1 * counts, 0.5, 0.1, 1), stats.poisson.logpmf(counts, 5), 1e-13)
    assert core.logpdf(0.15, 0.5, 0.1, 1) == -np.inf


@given(log_uniform(1e-6, 1e6), log_uniform(0.1, 10), log_uniform(1e-3, 1e3), st.floats(1.05, 5))
def test_change_of_currency(factor, y, phi, p):
    scaled = core.logpdf(factor * y, factor, phi * factor ** (2 - p), p) + np.log(factor)
    assert_log_close(scaled, core.logpdf(y, 1, phi, p), 1e-11)


@given(log_uniform(0.05, 20), st.integers(0, 40), log_uniform(0.05, 20), st.floats(1.01, 1.99))
def test_joint_density_is_poisson_times_gamma(y, n, phi, p):
    y = y if n else 0.0
    expected = support.joint_logpdf(y, n, 2.0, phi, p)
    for size in (1, 300):
        assert_log_close(core.joint_logpdf(np.full(size, y), n, 2, phi, p), expected, 1e-11)


def test_impossible_counts_have_density_zero():
    values = core.joint_logpdf([0, 1, 1, 1, 1], [1, 0, 1.5, -1, -np.inf], 1, 1, 1.5)
    assert (values == -np.inf).all()


@pytest.mark.parametrize(
    ("y", "mu", "phi", "p"),
    [
        (3, 2, 1.5, 1.5),
        (0.01, 2, 9, 1.2),
        (50, 40, 0.1, 1.05),
        (900, 200, 2, 1.9),
        (5, 4, 5, 1.9996),
    ],
)
def test_derivatives_against_arbitrary_precision(instructions, y, mu, phi, p):
    with mpmath.workdps(50):
        h = mpmath.mpf("1e-12")
        at = {
            (i, j): support.exact_logpdf(y, mu, phi * mpmath.exp(i * h), p + j * h)
            for i, j in [(0, 0), (1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (-1, -1)]
        }
        by_s, by_p = ((at[k] - at[-k[0], -k[1]]) / (2 * h) for k in [(1, 0), (0, 1)])
        ss, pp, both = (
            (at[k] + at[-k[0], -k[1]] - 2 * at[0, 0]) / h**2 for k in [(1, 0), (0, 1), (1, 1)]
        )
        exact = np.array([at[0, 0], by_s, by_p, ss, (both - ss - pp) / 2, pp], float)
    for size in (1, 2000):
        values = core.logpdf_derivatives(np.full(size, y), mu, phi, p)[:, 0]
        assert_log_close(values, exact, np.array([1e-12, 1e-11, 1e-9, 1e-9, 1e-8, 1e-7]))


@pytest.mark.parametrize(
    ("y", "n", "phi", "p"),
    [(0, None, 2, 1.4), (0, 0, 2, 1.4), (3, 2, 2, 1.7), (3, None, 0.5, 2), (3, None, 9, 2.7),
     (2.0001, None, 1e-8, 1.5), (2.0001, None, 1e-8, 4)],
)  # fmt: skip
def test_derivatives_against_differences(y, n, phi, p):
    def jet(s, dp):
        return core.logpdf_derivatives(y, 2, phi * np.exp(s), p + dp, n=n)

    by_s, by_p = (jet(1e-4, 0) - jet(-1e-4, 0)) / 2e-4, (jet(0, 1e-4) - jet(0, -1e-4)) / 2e-4
    assert_log_close(jet(0, 0)[1:], np.array([by_s[0], by_p[0], by_s[1], by_p[1], by_p[2]]), 1e-6)


@given(
    log_uniform(1e-12, 1e3),
    st.sampled_from([-1, 1]),
    st.floats(1, 6) | st.sampled_from([1 + 1e-12, 2 - 1e-12, 2.0]),
)
def test_deviance_is_accurate_everywhere(distance, side, p):
    y = 3 * (1 + distance) ** side
    with mpmath.workdps(40):
        ends = mpmath.linspace(mpmath.log(3), mpmath.log(y), 4)
        exact = 2 * mpmath.quad(
            lambda s: (y - mpmath.exp(s)) * mpmath.exp((1 - mpmath.mpf(p)) * s), ends
        )
    assert core.unit_deviance(y, 3, p) == pytest.approx(float(exact), rel=1e-13, abs=0)
