import runpy
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import optimize

import support
import tweedie as tw
from tweedie.boosting import Objective


@pytest.mark.parametrize("joint", [True, False])
def test_against_a_dense_likelihood(joint):
    data = support.policies(600)
    mean, w = 1.3 * data.truth.to_numpy(), data.exposure.to_numpy()  # the bias must not be refitted

    def loss(x):
        if joint:
            return -support.joint_logpdf(data.rate, data.claims, mean, x[0] / w, x[1]).sum()
        return -support.marginal_logpdf(data.rate, mean, x[0] / w, x[1], 25).sum()

    best = optimize.minimize(loss, [30, 1.5], method="Nelder-Mead", tol=1e-7)
    fit = tw.fit_dispersion(data.amount, mean, exposure=w, counts=data.claims if joint else None)
    assert (fit.phi, fit.p, fit.loglik) == pytest.approx((*best.x, -best.fun), rel=1e-6)
    np.testing.assert_allclose(
        fit.distribution(mean, exposure=w, total=True).var(), w * fit.phi * mean**fit.p
    )


@pytest.mark.parametrize(
    ("mean", "options", "message"),
    [
        ([1, -1, 2], {}, "mean must be positive and finite, and is not in 1 row"),
        ([1, np.nan, 2], {}, "mean must be positive and finite"),
        (np.ones((3, 1)), {}, r"one value per row, not the shape \(3, 1\)"),
        (1.0, {"exposure": "years"}, "exposure must have one value per row, not 'years'"),
    ],
)
def test_bad_arguments_are_named(mean, options, message):
    with pytest.raises(tw.DataError, match=message):
        tw.fit_dispersion([0, 1, 2], mean, **options)


def test_the_lightgbm_example():
    pytest.importorskip("lightgbm")
    found = runpy.run_path(str(support.ROOT / "examples" / "lightgbm_power.py"))
    assert found["power"] == pytest.approx(1.6, abs=0.02)
    assert (found["held_out"].amount > found["law"].ppf(0.99)).mean() == pytest.approx(
        0.01, abs=0.002
    )


def rows(label, weight):
    return SimpleNamespace(get_label=lambda: np.array(label), get_weight=lambda: np.array(weight))


def test_the_objective_against_a_dense_likelihood():
    objective, y, w = Objective(100, 30, 1.3), [0, 40, 900, 0], np.array([0.5, 1, 0.2, 0])
    scores = np.array([[0.1, -0.3], [0.4, 0.2], [-1, 0], [0, 0]])

    def losses(shift):
        mu, phi = (np.exp(scores + shift) * [100, 30])[:3].T
        return np.append(-support.marginal_logpdf(y[:3], mu, phi / w[:3], 1.3), 0)

    up, down = (np.column_stack([losses(h) for h in side * np.eye(2)]) for side in (1e-4, -1e-4))
    slopes, bends = (up - down) / 2e-4, (up + down - 2 * losses(0)[:, None]) / 1e-8
    bends[:, 1] = np.maximum(bends[:, 1], abs(slopes[:, 1]))
    np.testing.assert_allclose(objective(scores, rows(y, w)), [slopes, bends], rtol=1e-5)
    assert objective.loss(scores, rows(y, w)) == pytest.approx(losses(0)[:3].mean())


@pytest.mark.parametrize(
    ("scores", "label", "weight", "message"),
    [
        (np.zeros(2), [0, 1], [1, 1], "two columns"),
        (np.zeros((2, 2)), [-1, np.nan], [1, 1], "not in 2 rows"),
        (np.zeros((2, 2)), [0, 1], [0, 0], "not in 1 row"),
    ],
)
def test_the_objective_names_bad_input(scores, label, weight, message):
    with pytest.raises(tw.DataError, match=message):
        Objective(1, 1, 1.5)(scores, rows(label, weight))


@pytest.mark.parametrize("library", ["lightgbm", "xgboost"])
def test_trees_learn_the_mean_and_the_dispersion(library):
    trees, rng = pytest.importorskip(library), np.random.default_rng(0)
    X, exposure = rng.integers(2, size=(12_000, 2)).astype(float), rng.uniform(0.1, 2, 12_000)
    mu, phi = 100 * 2 ** X[:, 0], 10 * 3 ** X[:, 1]
    y = support.draw(rng, mu, phi / exposure, 1.5)[1]
    objective, history = Objective.from_rates(y, exposure=exposure, p=1.5), {}
    if library == "lightgbm":
        data = trees.Dataset(X, y, weight=exposure)
        settings = objective.lightgbm_parameters | {
            "verbose": -1,
            "learning_rate": 0.3,
            "num_threads": 1,
        }
        watch = {
            "feval": objective.lightgbm_metric,
            "callbacks": [trees.record_evaluation(history)],
        }
        scores = trees.train(settings, data, 30, [data], **watch).predict(X, raw_score=True)
    else:
        data, settings = (
            trees.DMatrix(X, y, weight=exposure),
            objective.xgboost_parameters | {"nthread": 1},
        )
        watch = {"evals": [(data, "training")], "evals_result": history, "verbose_eval": False}
        model = trees.train(
            settings, data, 30, obj=objective, custom_metric=objective.xgboost_metric, **watch
        )
        scores = model.predict(data, output_margin=True)
    law = objective.distribution(scores, exposure=exposure)
    np.testing.assert_allclose([law.mu, law.phi * exposure], [mu, phi], rtol=0.08)
    loss = -support.marginal_logpdf(y, law.mu, law.phi, 1.5, 40).mean()
    assert history["training"]["tweedie_loss"][-1] == pytest.approx(loss, rel=1e-5)


def test_the_advice_names_no_argument_that_is_not_there():
    with pytest.raises(tw.DataError, match=r"zero 'weights'.*Correct the data\.$"):
        tw.fit_dispersion([0, 1, 2], 1.0, weights=[1, 0, 1])
