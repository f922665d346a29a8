import subprocess
import sys

import numpy as np
import pytest

import support
import tweedie as tw

torch = pytest.importorskip("torch")
from tweedie import neural  # noqa: E402

QUICK = neural.Training(hidden=(8, 5), epochs=25, patience=5, learning_rate=0.01)


@pytest.fixture(scope="module")
def data():
    """Risk is U-shaped in age, which a GLM that is linear in age cannot follow."""
    data = support.policies(12_000)
    data["truth"] *= np.exp(((data.age - 50) / 25) ** 2)
    data["claims"], rate = support.draw(
        np.random.default_rng(0), data.truth, 30 / data.exposure, 1.5
    )
    return data.assign(amount=rate * data.exposure)


TERMS = "zone + cover + age"
MODELS = {
    "poisson": lambda data, how: neural.poisson(
        f"claims ~ {TERMS}", data, exposure="exposure", training=how
    ),
    "gamma": lambda data, how: neural.gamma(
        f"amount ~ {TERMS}", data, counts="claims", training=how
    ),
    "two networks": lambda data, how: neural.frequency_severity(
        f"claims ~ {TERMS}", f"amount ~ {TERMS}", data, exposure="exposure", training=how
    ),
    "tweedie": lambda data, how: neural.tweedie(
        f"amount ~ {TERMS}",
        data,
        exposure="exposure",
        counts="claims",
        p=[1.4, 1.5, 1.6],
        training=how,
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_networks_learn_balance_and_come_back(data, tmp_path, name):
    fit = MODELS[name](data, QUICK)
    frequency = data.truth**0.5 / 15
    truth = {"poisson": frequency, "gamma": data.truth / frequency}.get(name, data.truth)
    linear = tw.glm(f"truth ~ {TERMS}", data.assign(truth=truth), p=2).predict()
    assert np.std(np.log(fit.predict(data) / truth)) < 0.4 * np.std(np.log(linear / truth))
    actual = data.claims if name == "poisson" else data.amount
    assert fit.predict(data, total=True).sum() == pytest.approx(actual.sum(), rel=1e-10)
    assert fit.evaluate(data).loglik == pytest.approx(fit.loglik)

    fit.save(tmp_path / "network.json")
    loaded = tw.load(tmp_path / "network.json")
    np.testing.assert_array_equal(loaded.predict(data), fit.predict(data))
    assert loaded.summary() == fit.summary()
    if name == "tweedie":
        assert fit.p == pytest.approx(1.5, abs=0.015)
        assert loaded.profile().set_index("p").loglik.idxmax() == 1.5
        np.testing.assert_allclose(np.median(fit.predict_phi(data)), 30, rtol=0.1)
        code = "import sys, tweedie; tweedie.load(sys.argv[1]); assert 'torch' not in sys.modules"
        subprocess.run([sys.executable, "-c", code, tmp_path / "network.json"], check=True)


def test_seeds_progress_and_early_stopping(data):
    seen = []
    how = {"hidden": (30, 30), "epochs": 500, "patience": 3, "learning_rate": 0.02}
    fits = [
        MODELS["poisson"](
            data[:500], neural.Training(**how, seed=seed, progress=lambda *x: seen.append(x))
        )
        for seed in (1, 1, 2)
    ]
    history = fits[0].networks["mean"].history
    assert len(history) == history.validation.idxmin() + 3
    assert seen[: len(history)] == list(history.itertuples(name=None))
    np.testing.assert_array_equal(fits[0].predict(data), fits[1].predict(data))
    assert not np.allclose(fits[0].predict(data), fits[2].predict(data))


def test_the_default_profile_and_bad_arguments(data):
    brief = neural.Training(epochs=2)
    assert (
        len(neural.tweedie("amount ~ zone", data, counts="claims", training=brief).profile()) == 5
    )
    with pytest.raises(tw.DataError, match="at least one input"):
        neural.poisson("claims ~ 1", data)
    with pytest.raises(tw.DataError, match="validation must be"):
        neural.Training(validation=1)
    with pytest.raises(tw.DataError, match="must be a neural.Training"):
        neural.poisson("claims ~ zone", data, training={"epochs": 3})
    with pytest.raises(TypeError, match="training=Training"):
        neural.poisson("claims ~ zone", data, epochs=3)
    np.testing.assert_allclose(
        neural.logpdf(data.amount[5:9], 90, 30, 1.5),
        support.marginal_logpdf(data.amount[5:9], 90, 30, 1.5),
    )


@pytest.mark.parametrize("p", [1.1, 1.6, 2.5])
def test_the_log_density_passes_gradcheck(p):
    y = torch.tensor([0.0 if p < 2 else 0.3, 0.5, 4.0], dtype=torch.float64)
    mu, phi, power = (
        torch.tensor(x, dtype=torch.float64, requires_grad=True)
        for x in ([[1.0], [3.0]], [0.7, 1.0, 2.0], p)
    )
    assert torch.autograd.gradcheck(lambda *x: neural.logpdf(y, *x), (mu, phi, power))
    assert torch.autograd.gradcheck(
        lambda v: neural.logpdf(v, 2.0, 0.7, p), y[1:].clone().requires_grad_()
    )
    single = neural.logpdf(0.5, torch.tensor(2.0, requires_grad=True), 0.7, p)
    assert (single.dtype, single.item()) == (
        torch.float32,
        pytest.approx(tw.Tweedie(2, 0.7, p).logpdf(0.5)),
    )
