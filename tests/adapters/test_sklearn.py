import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import support
import tweedie as tw
from support import FORMULA, dense_design

pytest.importorskip("sklearn")
from sklearn import (
    compose,
    config_context,
    linear_model,
    metrics,
    model_selection,
    pipeline,
    preprocessing,
)
from sklearn.utils.estimator_checks import parametrize_with_checks

from tweedie.sklearn import TweedieRegressor, deviance_scorer, log_likelihood_scorer, mean_deviance


@pytest.mark.filterwarnings("ignore::tweedie.DataWarning", "ignore::tweedie.ConvergenceWarning")
@parametrize_with_checks([TweedieRegressor(), TweedieRegressor(1.5, ridge=0.1)])
def test_conventions(estimator, check):
    check(estimator)


@pytest.mark.parametrize("form", [np.array, scipy.sparse.csc_matrix])
def test_against_scikit_learn(policies, form):
    X, y, w = dense_design(policies)[:, 1:], policies.rate, policies.exposure
    peer = linear_model.TweedieRegressor(
        power=1.4, alpha=0, solver="newton-cholesky", tol=1e-12
    ).fit(X, y, w)
    ours = TweedieRegressor(1.4).fit(form(X), y, w)
    np.testing.assert_allclose(
        [ours.intercept_, *ours.coef_], [peer.intercept_, *peer.coef_], rtol=1e-8
    )
    assert ours.score(form(X), y, w) == pytest.approx(peer.score(X, y, w))
    expected = metrics.mean_tweedie_deviance(y, peer.predict(X), sample_weight=w, power=1.7)
    assert deviance_scorer(1.7)(ours, form(X), y, sample_weight=w) == pytest.approx(-expected)


def test_frames_with_factors(policies):
    X = policies[["zone", "cover", "age"]].astype({"cover": "category"})
    model = TweedieRegressor().fit(X, policies.rate, policies.exposure)
    expected = tw.glm(FORMULA, policies, exposure="exposure")
    assert (model.power_, model.dispersion_) == pytest.approx((expected.p, expected.phi))
    np.testing.assert_allclose(model.predict(X), expected.predict())
    assert 3000 * log_likelihood_scorer(
        model, X, policies.rate, policies.exposure
    ) == pytest.approx(expected.loglik)


def test_a_grid_search_over_a_pipeline_finds_the_power():
    data = support.policies(4000)
    data["rate"] = support.draw(np.random.default_rng(0), data.truth, 30, 1.5)[1]
    encode = compose.make_column_transformer(
        (preprocessing.OneHotEncoder(), ["zone", "cover"]),
        (preprocessing.StandardScaler(), ["age"]),
    )
    search = model_selection.GridSearchCV(
        pipeline.make_pipeline(encode, TweedieRegressor()),
        {"tweedieregressor__power": [1.3, 1.5, 1.7]},
        scoring=log_likelihood_scorer,
        cv=3,
        error_score="raise",
    )
    assert search.fit(data, data.rate).best_params_ == {"tweedieregressor__power": 1.5}


def test_the_weights_reach_the_scorer_or_it_warns():
    rng = np.random.default_rng(0)
    X, w = rng.normal(size=(4000, 1)), np.exp(rng.uniform(-4, 3, 4000))
    y = support.draw(rng, 100 * np.exp(0.3 * X[:, 0]), 50 / w, 1.4)[1]
    with config_context(enable_metadata_routing=True):
        steps = pipeline.make_pipeline(TweedieRegressor().set_fit_request(sample_weight=True))
        grid = {"tweedieregressor__power": [1.3, 1.4, 1.5, 1.6]}
        search = model_selection.GridSearchCV(steps, grid, scoring=log_likelihood_scorer, cv=2)
        assert search.fit(X, y, sample_weight=w).best_params_ == {"tweedieregressor__power": 1.4}
    with pytest.warns(tw.DataWarning, match="scored without"):
        log_likelihood_scorer(search, X, y)


@pytest.mark.parametrize("zone", ["a", "d"])
def test_a_dummy_column_with_no_claims_warns(policies, zone):
    X = preprocessing.OneHotEncoder().fit_transform(policies[["zone"]])
    with pytest.warns(tw.DataWarning, match="no claims"):
        TweedieRegressor(1.5).fit(X, policies.rate.mask(policies.zone == zone, 0))


def test_bad_input_is_explained():
    with pytest.raises(tw.DataError, match=r"negative .*Correct the data\.$"):
        TweedieRegressor(1.5).fit([[0], [1], [2]], [1, -1, 2])
    with pytest.raises(tw.DataError, match="negative in 1 row"):
        mean_deviance([1, 0], [1, -5], power=1.5)
    assert mean_deviance([1, 0], [[1], [4]], power=1.5) == pytest.approx(4)


@pytest.mark.parametrize("others", [[], ["cover"]])
def test_boolean_columns_are_numbers(policies, others):
    dummies = pd.get_dummies(policies[["zone"]], drop_first=True)
    frames = [x.join(policies[others]) for x in (dummies, dummies.astype(float))]
    ours, theirs = (TweedieRegressor(1.5, ridge=500).fit(X, policies.rate) for X in frames)
    np.testing.assert_allclose(ours.coef_, theirs.coef_)
    np.testing.assert_allclose(ours.predict(frames[0]), theirs.predict(frames[1]))


def test_scorers_work_together_in_a_weighted_search(policies):
    scorers = {"likelihood": log_likelihood_scorer, "deviance": deviance_scorer(1.5)}

    def search(scoring):
        found = model_selection.GridSearchCV(
            TweedieRegressor(), {"power": [1.5]}, scoring=scoring, refit=False, cv=2
        )
        return found.fit(
            policies[["age"]], policies.rate, sample_weight=policies.exposure
        ).cv_results_

    both = search(scorers)
    for name, scorer in scorers.items():
        assert both[f"mean_test_{name}"] == search(scorer)["mean_test_score"]


def test_the_dispersion_of_a_small_fit_is_that_of_its_own_rows(policies):
    X = np.array(dense_design(policies)[:300, -2:], float)
    y, w = np.array(policies.rate[:300]), np.array(policies.exposure[:300])
    expected = tw.glm_arrays(np.column_stack([np.ones(300), X]), y, weights=w, p=1.4).phi
    model = TweedieRegressor(1.4)
    assert model.fit(X, 3 * y, w).dispersion_ != pytest.approx(expected)
    model.fit(X, y, w)
    rows = X.tobytes()[:800], w.tobytes()[:800]
    X[:], y[:], w[:] = 1, 2, 3
    assert not any(each in pickle.dumps(model) for each in rows)
    for each in (pickle.loads(pickle.dumps(model)), model):
        assert each.dispersion_ == pytest.approx(expected, rel=1e-9)
