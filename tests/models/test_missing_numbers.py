"""With missing="level", rows that lack a number get a rate of their own."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import tweedie as tw

RNG, ROWS = np.random.default_rng(1), 4000
SCORE, LACKS = RNG.uniform(300, 900, ROWS), RNG.random(ROWS) < 0.2
DATA = pd.DataFrame({"x": np.where(LACKS, np.nan, SCORE), "g": RNG.choice(["a", "b"], ROWS)})
DATA["y"] = RNG.gamma(RNG.poisson(np.where(LACKS, 0.9, np.exp(-SCORE / 600))), 100)
DATA = DATA.assign(whole=(DATA.x / 30).round(), z=RNG.random(ROWS))
TERMS = [
    "s(x, penalty=1",
    "s(whole, monotone='decreasing', penalty=1",
    "s(log(x), penalty=1",
    "bs(x, df=5",
    "cr(x, df=4",
    "poly(x, 1",
    "cut(x, [400, 600]",
    "cut(x, 8, monotone='decreasing'",
    "qcut(whole, 4",
]


def rates_everywhere(fit, data, folder):
    """Yield the rates of the model and its tariff, as they are and after a journey."""
    fit.save(folder / "model.json")
    tariff = fit.tariff(tolerance=0.01)
    for suffix in ("csv", "xlsx"):
        tariff.export(folder / f"tariff.{suffix}")
        yield tw.read_tariff(folder / f"tariff.{suffix}").predict(data)
    loaded = tw.load(folder / "model.json")
    for own in (tariff, pickle.loads(pickle.dumps(tariff)), loaded, loaded.tariff(tolerance=0.01)):
        yield own.predict(data)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("term", TERMS)
def test_they_get_their_mean_and_leave_the_others_alone(term, tmp_path):
    fit = tw.glm(f"y ~ {term}, missing='level')", DATA, p=1.5, scale=30)
    rates, apart = fit.predict(DATA), tw.glm(f"y ~ {term})", DATA[~LACKS], p=1.5, scale=30)
    assert fit.nobs == ROWS
    assert_allclose(rates[LACKS], DATA.y[LACKS].mean(), 1e-8)
    # A penalty is in units of the mean rate, which the other rows move a little.
    assert_allclose(rates[~LACKS], apart.predict(), 0.01 if "penalty" in term else 1e-8)
    table = fit.relativities().set_index("level")
    listed = table.relativity["base rate"] * table.relativity["(missing)"]
    assert listed == pytest.approx(DATA.y[LACKS].mean())
    for found in rates_everywhere(fit, DATA, tmp_path):
        assert_allclose(found, rates, 0.01)
    (own,) = fit.tariff().tables.values()
    assert (own.iloc[-1, 0], own.exposure.iloc[-1]) == ("(missing)", LACKS.sum())
    assert own.exposure.sum() == pytest.approx(ROWS)


@pytest.mark.parametrize(
    ("model", "terms"),
    [
        (tw.glm, "s(x, by=g, missing='level')"),
        (tw.glm, "g + s(x, z, k=4, missing='level')"),
        (tw.glm, "g + re(whole, missing='level')"),
        (tw.lasso, "g + fuse(x, k=8, missing='level')"),
        (tw.lasso, "g + fuse(whole, missing='level', monotone='decreasing')"),
    ],
)
def test_other_terms_and_models(model, terms, tmp_path):
    light = {"penalty": 1e-4} if model is tw.lasso else {}  # or the folds choose how far it shrinks
    fit = model(f"y ~ {terms}", DATA, p=1.5, **light)
    assert fit.predict()[LACKS].mean() == pytest.approx(DATA.y[LACKS].mean(), 0.04)
    assert "(missing)" in set(fit.relativities().level)
    for found in rates_everywhere(fit, DATA, tmp_path):
        assert_allclose(found, fit.predict(), 0.01)
    assert np.isfinite(tw.cross_validate(fit, 2).deviance)
    fit.report(tmp_path / "report.html") if "by=" in terms else fit.summary()


def test_an_undefined_value_is_not_a_missing_one():
    with pytest.raises(tw.DataError, match="infinite or undefined"):
        tw.glm("y ~ s(log(x - 400), missing='level')", DATA, p=1.5)
    with pytest.raises(tw.DataError, match="missing in every row"):
        tw.glm("y ~ s(x, missing='level')", DATA.assign(x=np.nan), p=1.5)


@pytest.mark.filterwarnings("error")
def test_a_fit_that_saw_none_has_no_rate_for_them():
    fit = tw.glm("y ~ s(x, missing='level')", DATA[~LACKS], p=1.5)
    with pytest.raises(tw.DataError, match="has not seen"):
        fit.predict(DATA)
