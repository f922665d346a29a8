"""A search finds the best point of a dense grid, or says that it has not."""

import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

import support
import tweedie as tw

pytestmark = pytest.mark.filterwarnings(
    "ignore::tweedie.ConvergenceWarning", "ignore::tweedie.DataWarning"
)


def sample(seed, rows, p, phi, level=2.0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=rows)
    return pd.DataFrame({"x": x, "y": tw.Tweedie(level * np.exp(0.3 * x), phi, p).rvs(rng=rng)})


def highest_on_a_grid(y, mean):
    """Over p and phi, at fixed means."""
    phi = np.exp(np.linspace(-2.5, 2.5, 301))[:, None] * np.mean((y - mean) ** 2 / mean)
    powers = [*(1 + np.geomspace(0.002, 0.2, 12)), *np.arange(1.3, 1.95, 0.1)]
    return max(tw.Tweedie(mean, phi, p).logpdf(y).sum(axis=1).max() for p in powers)


@settings(max_examples=20)
@example(4, 100, 1.02, 1.0)
@example(9, 400, 1.01, 1.0)
@given(
    st.integers(0, 10**6),
    st.sampled_from([20, 60]),
    st.sampled_from([1.01, 1.04, 1.1, 1.3, 1.7]),
    st.sampled_from([0.3, 1.0, 3.0]),
)
def test_an_estimate_of_p_is_the_highest_or_says_so(seed, rows, p, phi):
    data = sample(seed, rows, p, phi)
    fit = tw.glm("y ~ x", data)
    if not any("it is higher" in note for note in fit.notes):
        assert fit.loglik >= highest_on_a_grid(data.y.to_numpy(), fit.predict()) - 1e-6
    if fit.converged:
        beside = (
            tw.Tweedie(fit.predict(), fit.phi, fit.p + h).logpdf(data.y).sum()
            for h in (-1e-6, 1e-6)
        )
        assert max(beside) < fit.loglik + 1e-8


def test_average_costs_with_no_zeros():
    data = pd.DataFrame({"y": np.random.default_rng(1).normal(137, 25, 174).round(2)})
    fit = tw.glm("y ~ 1", data)
    assert fit.loglik >= highest_on_a_grid(data.y.to_numpy(), fit.predict())


def test_the_interval_of_p_on_a_triangle_is_the_profiles(tmp_path):
    cells = tw.datasets.lumber().incremental.stack().dropna().reset_index(name="y")
    formula = "y ~ C(origin) + C(development)"
    tw.glm(formula, cells).save(tmp_path / "model.json")
    fit = tw.load(tmp_path / "model.json")
    for level in (0.8, 0.95):
        end = tw.glm(formula, cells, p=fit.p_interval(level)[1])
        assert 2 * (fit.loglik - end.loglik) == pytest.approx(stats.chi2.ppf(level, 1), abs=0.02)


def test_taylor_ashe():
    triangle = tw.read_triangle(support.public_data("taylor_ashe"), cumulative=True)
    cells = triangle.incremental.stack().dropna().reset_index(name="y")
    end = float(re.search(r"95% interval \S+ to ([\d.]+)", tw.reserving.glm(triangle).summary())[1])
    fits = [tw.glm("y ~ C(origin) + C(development)", cells, p=p) for p in (None, end)]
    assert 2 * (fits[0].loglik - fits[1].loglik) == pytest.approx(3.841, abs=0.02)


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.sampled_from([2.5, 3.0]))
def test_above_two_the_lowest_minimum_is_found(seed, p):
    data = sample(seed, 12, p, 2.0, 1.0)
    fit, (x, y) = tw.glm("y ~ x", data, p=p), data.to_numpy().T
    level, slope = np.meshgrid(np.linspace(-4, 10, 141), np.linspace(-8, 8, 161))
    mu = np.exp(level[..., None] + slope[..., None] * x)
    units = y ** (2 - p) / (1 - p) / (2 - p) - y * mu ** (1 - p) / (1 - p) + mu ** (2 - p) / (2 - p)
    assert fit.deviance <= 2 * units.sum(axis=-1).min() + 1e-9


@settings(max_examples=25)
@given(st.integers(0, 10**6))
def test_the_identity_link_reaches_a_mean_of_zero(seed):
    x = np.arange(12.0)
    y = np.random.default_rng(seed).poisson(np.maximum(9 - x, 0)) + (x == 0)
    fit = tw.glm("y ~ x", pd.DataFrame({"x": x, "y": y}), p=1, link_power=1)

    def loss(ends):
        return -stats.poisson.logpmf(y, np.interp(x, [0, 11], ends)).sum()

    best = optimize.minimize(loss, [5, 1], bounds=[(0.1, 50), (0, 50)], tol=1e-13)
    assert fit.converged
    np.testing.assert_allclose(fit.predict()[[0, -1]], best.x, atol=1e-4)
    assert any("a mean of 0" in note for note in fit.notes) == (best.x[1] == 0)


@settings(max_examples=20)
@given(st.integers(0, 10**6), st.sampled_from([1.1, 1.5]), st.sampled_from([0.5, 1]))
def test_other_links_give_a_fit_or_a_named_error(seed, p, link):
    data = sample(seed, 60, p, 2.0, 0.7).assign(a=list("abc") * 20)
    try:
        fit = tw.glm("y ~ x * a", data, p=p, link_power=link)
    except tw.DataError as error:
        assert "link" in str(error)
    else:
        assert fit.deviance <= tw.glm("y ~ 1", data, p=p).deviance
        assert np.isfinite(fit.coef).all()
