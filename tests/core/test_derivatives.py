import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from tweedie_core.derivatives import mean_derivatives


@given(
    st.floats(0, 50),
    st.floats(-8, 8),
    st.sampled_from([0, 1, 1.3, 1.5, 2, 3]),
    st.sampled_from([0, 0.5, 1, -1]),
)
def test_they_are_the_derivatives_of_the_quasi_likelihood(rate, log_mean, p, link):
    def mean_of(eta):
        return mpmath.exp(eta) if link == 0 else eta ** (1 / mpmath.mpf(link))

    def score(eta, y):
        return 3 * (y - mean_of(eta)) / mean_of(eta) ** p * mpmath.diff(mean_of, eta)

    mean = np.exp(log_mean)
    with mpmath.workdps(40):
        eta = mpmath.log(mean) if link == 0 else mpmath.mpf(mean) ** link
        bends = [-mpmath.diff(lambda x, y=y: score(x, y), eta) for y in (mean, rate)]
        wanted = np.array([score(eta, rate), *bends], float)
    found = mean_derivatives(rate, np.full(19, mean), np.full(19, 3.0), p, link)
    atol = 1e-13 * wanted[1] * (1 + rate / mean)
    assert_allclose(np.transpose(found), np.tile(wanted, (19, 1)), 1e-12, atol)


@pytest.mark.parametrize("mean", [1e-200, 1e200])
def test_extreme_means(mean):
    found = mean_derivatives(0.0, np.array([mean]), np.ones(1), 1.5)
    assert_allclose(np.ravel(found), np.sqrt(mean) * np.array([-1, 1, 0.5]))


def test_the_normal_law_takes_any_mean():
    found = mean_derivatives(1.0, np.array([-2.0, 0]), np.ones(2), 0, 1)
    assert_allclose(found, [[3, 1], [1, 1], [1, 1]])
