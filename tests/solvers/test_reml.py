"""The search for a penalty's weights, against the restricted likelihood written out densely."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import tweedie as tw
from tweedie.solvers import stiff
from tweedie.solvers.cholesky import Cholesky
from tweedie_core import sparse
from tweedie_core.gram import Gram

P, SCALE = 1.5, 200.0
CROSSED = "amount ~ cover + re(postcode) + re(brand, region)"


def crossed(**options):
    data = tw.datasets.tariff(20_000)
    data = data.assign(postcode=data.postcode.cat.codes % 450)
    return data, tw.glm(CROSSED, data, exposure="exposure", p=P, **options)


@pytest.mark.usefixtures("at_maximum")
def test_crossed_effects_settle_at_the_restricted_likelihoods_maximum():
    data, fit = crossed(scale=SCALE)
    cells = data.brand.cat.codes.astype(int) * 22 + data.region.cat.codes
    X = np.hstack([np.eye(x.max() + 1)[x] for x in (data.cover.cat.codes, data.postcode, cells)])
    mu, w = fit.predict(), data.exposure.to_numpy()
    y = data.amount.to_numpy() / w
    h = w * mu ** (1 - P) * ((2 - P) * mu + (P - 1) * y)
    gram, pull = (X.T * h) @ X, X.T @ (h * np.log(mu) + w * (y - mu) * mu ** (1 - P))

    def criterion(spreads):
        prior = np.repeat([0, *SCALE / spreads**2], [3, 450, X.shape[1] - 453])
        volume = np.linalg.slogdet(gram + np.diag(prior))[1] - np.log(prior[3:]).sum()
        return volume - pull @ np.linalg.solve(gram + np.diag(prior), pull) / SCALE

    ours = fit.smooths.sd.to_numpy()
    assert fit.converged
    assert ours.min() > 0.03
    for change in 1e-3 * np.eye(2):
        assert abs(criterion(ours * (1 + change)) - criterion(ours * (1 - change))) < 1e-6


def test_a_block_too_large_to_factor_gives_nearly_the_same_weights(monkeypatch):
    exact = crossed()[1]
    monkeypatch.setattr(sparse, "_analysed", lambda *_: None)
    fit = crossed()[1]
    assert fit.converged
    assert_allclose(fit.smooths.sd, exact.smooths.sd, 0.01)


@pytest.mark.parametrize("model", [tw.glm, tw.double_glm])
def test_weights_that_do_not_settle_are_reported(model, monkeypatch):
    monkeypatch.setattr("tweedie.solvers.tuning.MOST_ROUNDS", 2)
    with pytest.warns(tw.ConvergenceWarning, match="did not settle"):
        fit = model("amount ~ s(bonus)", tw.datasets.tariff(5000), exposure="exposure", p=P)
    assert not fit.converged
    assert any("did not settle" in note for note in fit.notes)


def test_stiff_coefficients_are_left_out_of_the_factor():
    rng = np.random.default_rng(0)
    X = np.hstack([rng.normal(0.3, 1, (900, 420)), np.eye(7)[rng.integers(7, size=900)]])
    full, free = X.T @ X, np.arange(427) % 50 != 9
    gram = Gram(full[:, :420].copy(), full.diagonal()[420:].copy())
    precisions = full.diagonal() * np.where(rng.random(427) < 0.5, 1e6, 0.5)
    solver, vector = stiff.factored(gram, free, precisions, False), rng.normal(size=427)
    assert not isinstance(solver, Cholesky)
    matrix = (full + np.diag(precisions))[np.ix_(free, free)]
    inverse = np.linalg.inv(matrix)
    assert_allclose(solver.solve(vector)[free], inverse @ vector[free], 1e-8, 1e-16)
    left_out = 1e-6 * np.count_nonzero(precisions > full.diagonal())  # the most that it can be
    assert 0 <= solver.log_determinant() - np.linalg.slogdet(matrix)[1] < left_out
    degrees = 1 - precisions[free] * solver.variances()[free]
    assert_allclose(degrees, 1 - precisions[free] * inverse.diagonal(), 2e-5)
