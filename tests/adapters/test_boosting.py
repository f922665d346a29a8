import runpy

import numpy as np
import pytest
from scipy import optimize

import support
import tweedie as tw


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
