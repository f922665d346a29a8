"""Large portfolios with few claims take their first steps on the moments of the other rows."""

import numpy as np
import pytest

import support
import tweedie as tw
from support import FORMULA, dense_design, dense_glm
from tweedie.estimation import moments

DATA = support.policies(25_000, phi=150)
DATA["skewed"] = (DATA.value / 1e4) ** 5  # far from normal, so the moments mislead


@pytest.mark.parametrize("p", [1, 1.4, 1.9])
@pytest.mark.parametrize("extra", ["value", "skewed"])
def test_the_fit_is_still_exact(p, extra):
    assert (DATA.amount > 0).mean() < 0.2
    X = np.column_stack([dense_design(DATA), DATA[extra]])
    beta, unit, _ = dense_glm(X, DATA.rate.to_numpy(), DATA.exposure.to_numpy(), p)
    fit = tw.glm(f"{FORMULA} + {extra}", DATA, exposure="exposure", p=p, scale=1)
    np.testing.assert_allclose(fit.coef, beta, rtol=1e-9)
    np.testing.assert_allclose(fit.stderr, np.sqrt(unit.diagonal()), rtol=1e-7)


def test_the_path_does_not_depend_on_the_order_of_the_rows():
    one, other = (
        tw.glm(FORMULA, data, exposure="exposure", p=1.5)
        for data in (DATA, DATA.sort_values("age"))
    )
    np.testing.assert_allclose(one.stderr, other.stderr, rtol=1e-12)


def test_the_gradient_is_close():
    fit = tw.glm(FORMULA, DATA, exposure="exposure", p=1.5)
    portfolio, main = fit._record.dispersion.portfolio, fit._record.main
    zeros = (DATA.amount == 0).to_numpy()
    exact = dense_design(DATA).T @ (zeros * DATA.exposure * fit.predict() ** 0.5)
    gram = moments.zeros_gram(portfolio)
    found = moments.zeros_sums(portfolio, gram, 1.5, 0, main.coefficients).gradient[main.shown]
    np.testing.assert_allclose(found, exact, rtol=2e-3)


@pytest.mark.parametrize("error", [50, np.nan])
def test_a_start_that_is_no_better_is_set_aside(monkeypatch, error):
    expected = tw.glm(FORMULA, DATA, exposure="exposure", p=1.5).coef
    monkeypatch.setattr(
        "tweedie.estimation.mean.MeanObjective._approach", lambda _, __, start, ___: start + error
    )
    np.testing.assert_allclose(
        tw.glm(FORMULA, DATA, exposure="exposure", p=1.5).coef, expected, rtol=1e-10
    )
