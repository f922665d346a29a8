import numpy as np
import pytest
from scipy import stats

import tweedie_core as core


@pytest.mark.parametrize("p", [0, 1.05, 1.5, 1.95, 2, 2.001, 2.3, 3, 8])
@pytest.mark.parametrize("phi", [1e-8, 0.01, 0.4, 3])
def test_draws_follow_the_distribution(p, phi):
    edges = np.unique(
        core.ppf([0.001, 0.01, *np.linspace(0.05, 0.95, 15), 0.99, 0.999], 1.5, phi, p)
    )
    draws = core.rvs(1.5, phi, p, size=60_000, rng=5)
    observed = np.bincount(np.searchsorted(edges, draws), minlength=edges.size + 1)
    expected = draws.size * np.diff([0, *core.cdf(edges, 1.5, phi, p), 1])
    assert stats.chisquare(observed, expected).pvalue > 1e-4


def test_powers_can_be_mixed():
    p = np.array([0, 1, 1.5, 2, 3, np.nan])
    draws = core.rvs(2, 0.25, p, size=(100_000, 6), rng=1)
    np.testing.assert_allclose(draws.mean(axis=0), 2 + 0 * p, rtol=0.01)
    np.testing.assert_allclose(draws.var(axis=0), 0.25 * 2**p, rtol=0.05)
    assert (draws[:, 1] % 0.25 == 0).all()


def test_a_seed_gives_the_same_draws_on_any_threads():
    one, many = (core.rvs(2, 1, 1.5, size=200_000, rng=3, threads=threads) for threads in (1, 5))
    np.testing.assert_array_equal(one, many)
    assert np.unique(one).size == np.count_nonzero(one) + 1


def test_size_must_hold_the_parameters():
    with pytest.raises(ValueError, match="size"):
        core.rvs([[1, 2], [3, 4]], 1, 1.5, size=2)
