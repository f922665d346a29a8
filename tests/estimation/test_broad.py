"""A broad model of penalised terms is surveyed without its cross tables."""

import numpy as np
import pandas as pd
import pytest

import support
import tweedie as tw

LABELS = [f"f{k}" for k in range(15)]


def portfolio(rows, phi):
    """The factors mostly agree with each other, so they are far from independent."""
    rng = np.random.default_rng(0)
    shared, age = rng.integers(4, size=rows), rng.uniform(18, 80, rows)
    own = {x: np.where(rng.random(rows) < 0.7, shared, rng.integers(5, size=rows)) for x in LABELS}
    mu = 100 * np.exp(0.2 * own["f0"] - 0.3 * (own["f7"] == 2) + 0.3 * np.sin(age / 12))
    exposure = rng.uniform(0.1, 1, rows)
    rate = support.draw(rng, mu, phi / exposure, 1.5)[1]
    return pd.DataFrame(own).assign(age=age, exposure=exposure, rate=rate)


def survey_of(fit):
    return fit._record.dispersion.portfolio.survey


@pytest.mark.parametrize("phi", [20, 150, 1000])
@pytest.mark.parametrize("p", [1, 1.5])
@pytest.mark.usefixtures("at_maximum")
def test_given_penalties_give_the_dense_fit(p, phi):
    data = portfolio(21_000, phi)
    terms = " + ".join(f"re({x}, penalty=40)" for x in LABELS)
    fit = tw.glm(f"rate ~ {terms}", data, weights="exposure", p=p, scale=1)
    assert survey_of(fit).apart
    X = np.column_stack([np.ones(len(data)), *(np.eye(5)[data[x]] for x in LABELS)])
    ridge = 40 * np.average(data.rate, weights=data.exposure) ** (2 - p) * (np.arange(76) > 0)
    _, inverse, mu = support.dense_glm(X, data.rate.values, data.exposure.values, p, ridge=ridge)
    np.testing.assert_allclose(fit.predict(), mu, rtol=1e-7)
    assert fit.degrees == pytest.approx(76 - ridge @ inverse.diagonal(), rel=1e-7)


def test_chosen_penalties_are_those_after_a_whole_survey(monkeypatch):
    data = portfolio(200_000, 150)
    formula = f"rate ~ s(age) + {' + '.join(f're({x})' for x in LABELS)}"
    apart = tw.glm(formula, data, weights="exposure", p=1.5)
    monkeypatch.setattr("tweedie.design.portfolio._may_be_apart", lambda _: False)
    monkeypatch.setattr("tweedie.estimation.mean.MeanObjective.can_reuse", False)
    whole = tw.glm(formula, data, weights="exposure", p=1.5)
    assert (survey_of(apart).apart, survey_of(whole).apart) == (True, False)
    one, other = (fit.predict_interval(data[:500]) for fit in (apart, whole))
    assert (np.abs(np.log(one.prediction / other.prediction)) < 0.02 * other.stderr_link).all()
    np.testing.assert_allclose(one.stderr_link, other.stderr_link, rtol=0.01)
    assert apart.scale == pytest.approx(whole.scale, rel=3e-4)
    pd.testing.assert_series_equal(
        apart.relativities().exposure, whole.relativities().exposure, rtol=1e-12
    )
