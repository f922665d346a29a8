"""The lasso, against its optimality conditions and scikit-learn's coordinate descent."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import support
import tweedie as tw
from penalised import P, curved

DATA = support.policies().assign(noise=np.random.default_rng(1).normal(size=3000))
FORMULA = "amount ~ zone + cover + age + noise"


def lasso(formula=FORMULA, data=DATA, **options):
    return tw.lasso(formula, data, **{"exposure": "exposure", "p": P} | options)


def scores(mu, data):
    """Each row's pull on the log rate, in the penalty's units."""
    mean = data.amount.sum() / data.exposure.sum()
    pull = (data.amount - data.exposure * mu) * mu ** (1 - P)
    return pull.to_numpy() / data.exposure.sum() / mean ** (2 - P)


def spread(x, data=DATA):
    return np.cov(x, aweights=data.exposure, ddof=0) ** 0.5


def assert_optimal(pulls, sizes, penalty, tolerance=1e-7):
    assert_allclose(pulls[sizes != 0], penalty * np.sign(sizes[sizes != 0]), atol=tolerance)
    assert (np.abs(pulls[sizes == 0]) <= penalty + tolerance).all()


@settings(max_examples=25)
@given(support.log_uniform(1e-4, 0.3), st.sampled_from([1, 0.5, 0.05]), st.integers(0, 5))
def test_the_optimality_conditions(penalty, share, seed):
    data = support.policies(800, seed).assign(noise=DATA.noise[:800])
    fit = lasso(data=data, penalty=penalty, l1_ratio=share)
    X = pd.get_dummies(data[["zone", "cover"]], prefix_sep="[", dtype=float).add_suffix("]")
    units = {name: spread(data[name], data) for name in ("age", "noise")}
    X = X.assign(**{name: data[name] / unit for name, unit in units.items()})[fit.coef.index[1:]]
    sizes = (fit.coef[1:] * pd.Series(units).reindex(X.columns, fill_value=1)).to_numpy()
    pull = scores(fit.predict(), data)
    assert abs(pull.sum()) < 1e-9
    assert_optimal(pull @ X.to_numpy() - penalty * (1 - share) * sizes, sizes, penalty * share)


@pytest.mark.parametrize("penalty", [0.002, 0.02, 0.1])
def test_whole_factors_meet_the_conditions_of_the_group_lasso(penalty):
    data = DATA.assign(colour=np.array(list("rgbyk"))[np.arange(3000) % 5])
    fit = lasso("amount ~ zone + colour + age", data, penalty=penalty, whole=True)
    pull, out = pd.Series(scores(fit.predict(), data)), []
    for name in ("zone", "colour"):
        shares = data.exposure.groupby(data[name]).sum() / data.exposure.sum()
        weights = np.sqrt(shares.to_numpy() * (len(shares) - 1))
        pulls = pull.groupby(data[name]).sum().to_numpy() / weights
        sizes = fit.coef.filter(like=name).to_numpy() * weights
        out.append(not sizes.any())
        if out[-1]:
            assert np.linalg.norm(pulls) <= penalty
        else:
            assert_allclose(pulls, penalty * sizes / np.linalg.norm(sizes), atol=1e-7)
    assert out[1] >= out[0]


def test_fused_bands_are_optimal_and_fill_the_table():
    data = curved(20_000).assign(age=lambda d: d.age.astype(int))
    fit = lasso("amount ~ fuse(age)", data, penalty=0.004)
    ages = np.arange(18, 80)
    steps = np.diff(np.log(fit.predict(pd.DataFrame({"age": ages})))).round(12)
    above = scores(fit.predict(), data) @ (data.age.to_numpy()[:, None] >= ages[1:])
    assert_optimal(above, steps, 0.004)
    table = fit.relativities()[1:]
    starts = [float(level[1:].split(",")[0]) for level in table.level]
    assert starts == [-np.inf, *ages[1:][steps != 0]]
    assert 3 < len(table) < 50
    assert table.exposure.sum() == pytest.approx(data.exposure.sum())


def test_ordered_levels_fuse_and_others_need_an_order():
    fit = lasso('amount ~ fuse(zone, order=["c", "b", "a", "d"])', penalty=0.1)
    steps = np.diff(np.log(fit.predict(pd.DataFrame({"zone": list("cbad")})))).round(12)
    above = np.array([DATA.zone.isin(list(rest)) for rest in ("bad", "ad", "d")])
    assert_optimal(above @ scores(fit.predict(), DATA), steps, 0.1)
    assert list(fit.relativities().level[1:]) == ["c to b", "a to d"]
    with pytest.raises(tw.DataError, match="order of its levels"):
        lasso("amount ~ fuse(zone)")


def test_the_path_starts_empty_is_continuous_and_ends_near_the_glm():
    fit = lasso(folds=None)
    path, coefs = fit.path, fit.coef_path
    assert len(path) == 30
    assert path.nonzero[0] == 0 < path.nonzero[1]
    assert (np.diff(path.deviance) < 0).all()
    for k in (4, 15):
        alone = lasso(penalty=path.penalty[k] * (1 + 1e-7))
        assert_allclose(coefs.iloc[k], alone.coef, atol=1e-6)
        assert path.deviance[k] == pytest.approx(alone.deviance, rel=1e-7)
    assert_allclose(fit.predict(), tw.glm(FORMULA, DATA, exposure="exposure", p=P).predict(), 1e-3)


@settings(max_examples=5)
@given(support.log_uniform(1e-4, 1e6), support.log_uniform(1e-4, 1e4))
def test_the_path_does_not_depend_on_units(currency, unit):
    data = DATA.assign(amount=DATA.amount * currency, age=DATA.age * unit + 5)
    one, other = lasso(), lasso(data=data)
    assert_allclose(other.path.penalty, one.path.penalty, rtol=1e-7)
    assert_allclose(other.predict() / currency, one.predict(), rtol=1e-7)


def test_the_held_out_deviance_is_that_of_fits_without_each_fold():
    fit = lasso("amount ~ zone + cover", penalty=[0.05, 0.01, 0.001], groups="year", folds=4)
    expected = np.zeros(3)
    for year in DATA.year.unique():
        rest, own = DATA[DATA.year != year], DATA[DATA.year == year]
        means = [d.amount.sum() / d.exposure.sum() for d in (DATA, rest)]
        for k, penalty in enumerate(fit.path.penalty * (means[0] / means[1]) ** (2 - P)):
            model = lasso("amount ~ zone + cover", rest, penalty=penalty)
            expected[k] += model.evaluate(own).deviance
    assert_allclose(fit.path.held_out_deviance, expected, rtol=1e-7)
    assert fit.penalty == fit.path.penalty[expected.argmin()]


def test_it_is_a_fit_like_any_other(tmp_path):
    data = curved()
    fit = lasso("amount ~ zone + cover + fuse(age, k=20) + s(value) + re(town)", data, p=None)
    plain = tw.glm(
        "amount ~ zone + cover + s(age) + s(value) + re(town)", data, exposure="exposure"
    )
    assert abs(fit.p - plain.p) < plain.p_stderr / 2
    assert "ignore the selection" in str(fit)
    with pytest.raises(tw.DataError, match="cross_validate"):
        fit.drop1()
    fit.save(tmp_path / "model.json")
    for copy in (tw.load(tmp_path / "model.json"), pickle.loads(pickle.dumps(fit))):
        assert (copy.predict(data) == fit.predict(data)).all()
        assert copy.summary() == fit.summary()
        pd.testing.assert_frame_equal(copy.path, fit.path)
    fit.report(tmp_path / "model.html")
    assert tw.plots.lasso_path(fit).get_xscale() == "log"


@pytest.mark.parametrize("share", [1, 0.4])
def test_the_regressor_equals_reweighted_coordinate_descent(share):
    linear = pytest.importorskip("sklearn.linear_model")
    X = np.column_stack([support.dense_design(DATA)[:, 1:], DATA.noise])
    y, w = DATA.rate.to_numpy(), DATA.exposure.to_numpy()
    ours = tw.sklearn.TweedieRegressor(P, ridge=20, l1_ratio=share).fit(X, y, w)
    mu = np.full(y.size, mean := np.average(y, weights=w))
    for _ in range(30):
        h = w * mu ** (2 - P)
        net = linear.ElasticNet(20 * mean ** (2 - P) / h.sum(), l1_ratio=share, tol=1e-13)
        mu = np.exp(net.fit(X, np.log(mu) + y / mu - 1, h).predict(X))
    assert_allclose(ours.coef_, net.coef_, atol=1e-8)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"penalty": -1}, "penalty"),
        ({"l1_ratio": 2}, "from 0 to 1"),
        ({"folds": 1}, "folds"),
        ({"whole": ["zoen"]}, "Did you mean 'zone'"),
        ({"groups": "cover"}, "2 groups cannot fill 5 folds"),
        ({"formula": "amount ~ s(age)"}, "a term to select"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(tw.DataError, match=message):
        lasso(**options)


@pytest.mark.parametrize("term", ["s(age)", "re(zone)"])
def test_it_is_named_where_a_gee_refuses_a_term_that_it_takes(term):
    assert list(lasso(f"amount ~ cover + {term}", penalty=0.01).smooths.index) == [term]
    with pytest.raises(tw.DataError, match=r"cannot fit .* frequency_severity and lasso"):
        tw.gee(f"amount ~ cover + {term}", DATA, groups="policy")


def test_a_comparison_says_why_it_has_no_tests():
    large, plain = lasso(penalty=0.01), tw.glm("amount ~ zone", DATA, exposure="exposure", p=P)
    for small in (lasso("amount ~ zone", penalty=0.01), plain):
        found = tw.compare(small, large)
        assert found.p_value is found.robust_p_value is None
        assert found.notes[0].startswith("A lasso has no such tests")
