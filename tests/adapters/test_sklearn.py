import numpy as np
import pytest
import scipy.sparse

import support
import tweedie as tw
from support import FORMULA, dense_design

pytest.importorskip("sklearn")
from sklearn import compose, linear_model, metrics, model_selection, pipeline, preprocessing
from sklearn.utils.estimator_checks import parametrize_with_checks

from tweedie.sklearn import TweedieRegressor, deviance_scorer, log_likelihood_scorer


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
