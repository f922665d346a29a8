"""A column that is declared monotone is monotone in the rate."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import isotonic_regression

import tweedie as tw

RNG = np.random.default_rng(0)
X, ROWS = RNG.integers(0, 12, 4000), 4000
DATA = pd.DataFrame({"x": X, "z": RNG.random(ROWS), "e": RNG.uniform(0.2, 1, ROWS)})
DATA["n"] = RNG.poisson(DATA.e * np.exp(0.08 * X + 0.4 * np.sin(X))) * (X != 7)
DATA["y"] = RNG.gamma(2 * DATA.n, 50)
DATA["grade"] = pd.Categorical.from_codes(X, list("lkjihgfedcba"), ordered=True)
GRID = DATA.drop_duplicates("x").sort_values("x").assign(z=0.5)
BREAKS = list(range(11))


@pytest.mark.parametrize("p", [1, 1.6])
@pytest.mark.parametrize("direction", ["increasing", "decreasing"])
@pytest.mark.parametrize("term", [f"cut(x, {BREAKS}", "C(grade", "C(x"])
def test_one_factor_is_the_isotonic_regression(term, direction, p):
    fit = tw.glm(f"y ~ {term}, monotone='{direction}')", DATA, exposure="e", p=p)
    sums = DATA.groupby("x")[["y", "e"]].sum()
    wanted = isotonic_regression(sums.y / sums.e, weights=sums.e, increasing=direction[0] == "i").x
    assert_allclose(fit.predict(GRID), wanted, 1e-7)
    assert_allclose(fit.tariff().predict(GRID), wanted, 1e-7)


UP = "monotone='increasing'"
MODELS = {
    "fused": lambda: tw.lasso(f"y ~ z + fuse(x, {UP})", DATA, exposure="e", p=1.5, folds=2),
    "lasso": lambda: tw.lasso(f"y ~ z + C(grade, {UP})", DATA, exposure="e", penalty=1e-4),
    "power": lambda: tw.glm(f"y ~ z + qcut(x, 6, {UP})", DATA, exposure="e"),
    "double": lambda: tw.double_glm(f"y ~ C(x, {UP})", DATA, dispersion="~ z", exposure="e", p=1.5),
    "parts": lambda: tw.frequency_severity(
        f"n ~ C(x, {UP})", f"y ~ s(x, {UP})", DATA, exposure="e"
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_every_model_keeps_it(name):
    rates = MODELS[name]().predict(GRID)
    assert (np.diff(np.log(rates)) > -1e-10).all()
    assert rates[-1] > 1.2 * rates[0]


def test_a_fused_term_with_a_light_penalty_is_nearly_isotonic():
    fit = tw.lasso(f"y ~ fuse(x, {UP})", DATA, exposure="e", p=1.5, penalty=1e-9)
    bounded = tw.glm(f"y ~ C(x, {UP})", DATA, exposure="e", p=1.5)
    assert_allclose(fit.predict(GRID), bounded.predict(GRID), 1e-5)


@pytest.mark.parametrize(
    ("terms", "offset"),
    [
        (f"s(x, {UP}) + s(x, z)", None),
        (f"s(x, {UP}) + I(x > 5)", None),
        (f"s(x, {UP}) + z:log1p(x)", None),
        (f"s(x, {UP}) + cut(x, 3, monotone='decreasing')", None),
        (f"s(x, by=z, {UP})", None),
        (f"cut(x, 3, {UP}):cut(z, 2)", None),
        (f"s(x, {UP})", "log1p(x)"),
    ],
)
def test_a_term_that_could_undo_it_is_refused(terms, offset):
    with pytest.raises(tw.DataError, match="monotone"):
        tw.glm(f"y ~ {terms}", DATA, offset=offset, p=1.5)


def test_the_other_part_of_the_rate_counts_too():
    with pytest.raises(tw.DataError, match="could undo"):
        tw.frequency_severity(f"n ~ s(x, {UP})", "y ~ x", DATA)
    with pytest.raises(tw.DataError, match="monotone"):
        tw.gee(f"y ~ C(x, {UP})", DATA, groups="x", p=1.5)


@pytest.mark.parametrize("term", ["fuse(grade)", f"C(grade, {UP})"])
def test_unordered_categories_are_refused(term):
    with pytest.raises(tw.DataError, match="order of its levels"):
        tw.lasso(f"y ~ {term}", DATA.assign(grade=DATA.grade.cat.as_unordered()), p=1.5)
