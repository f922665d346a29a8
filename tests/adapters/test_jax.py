import numpy as np
import pytest

import support
import tweedie as tw
import tweedie_core as core

jax = pytest.importorskip("jax")
pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def double_precision():
    with jax.enable_x64(True):
        yield


@pytest.fixture(params=["handler", "callback"])
def route(request, monkeypatch):
    assert tw.jax._has_handler
    monkeypatch.setattr(tw.jax, "_has_handler", request.param == "handler")
    jax.clear_caches()
    yield
    jax.clear_caches()


def central(function, x, step=1e-5):
    return np.array([function(x + h) - function(x - h) for h in step * np.eye(4)]) / (2 * step)


def test_the_cpu_calls_the_kernels_without_python():
    text = jax.jit(jax.grad(tw.jax.logpdf, 1)).lower(1.0, 2.0, 3.0, 1.5).as_text()
    assert "tweedie_evaluate" in text
    assert "callback" not in text


@pytest.mark.parametrize("point", [(3, 2, 0.8, 1.3), (0.2, 5, 4, 1.9), (3, 2, 0.8, 2.6)])
def test_the_gradient_and_hessian_in_all_four_arguments(point):
    x = np.array(point, float)

    def value(x):
        return tw.jax.logpdf(*x)

    gradient = jax.jit(jax.grad(value))
    np.testing.assert_allclose(gradient(x), central(lambda x: core.logpdf(*x), x), rtol=1e-7)
    for hessian in (jax.hessian(value), jax.jacrev(jax.grad(value))):
        np.testing.assert_allclose(jax.jit(hessian)(x), central(gradient, x), rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("name", ["logcdf", "logsf"])
def test_the_tails_have_one_derivative(name):
    x = np.array([3, 2, 0.8, 1.3])

    def value(x):
        return getattr(tw.jax, name)(*x)

    right = central(lambda x: getattr(core, name)(*x), x)
    np.testing.assert_allclose(jax.grad(value)(x), right, rtol=1e-7)
    with pytest.raises(NotImplementedError, match="have one"):
        jax.hessian(value)(x)


@pytest.mark.parametrize(("y", "mu", "p", "right"), [(1, 0, 0, (0.5, -0.5)), (6, 2, 1, (1, -0.75))])
def test_a_fixed_power_needs_no_derivative(y, mu, p, right):
    slope = jax.grad(lambda mu: tw.jax.logpdf(y, mu, 2, p))
    assert (slope(1.0 * mu), jax.grad(slope)(1.0 * mu)) == pytest.approx(right)


@pytest.mark.parametrize(
    "shapes",
    [[(2, 1, 3), (4, 1), (), (3,)], [(5, 1), (5, 20), (1, 20), (5, 1)],
     [(2, 3, 1, 4), (3, 1, 4), (2, 1, 1, 1), ()], [(0, 3), (), (3,), ()]],
)  # fmt: skip
def test_broadcasting(route, shapes):
    rng = np.random.default_rng(0)
    point = [rng.uniform(1.1, 1.9, shape) for shape in shapes]
    np.testing.assert_allclose(tw.jax.logpdf(*point), core.logpdf(*point), rtol=1e-13, strict=True)


def test_vmap_of_a_gradient_and_single_precision(route):
    y, p = np.array([0, 1, 5], np.float32), np.array([1.25, 1.5], np.float32)

    def loglik(p):
        return tw.jax.logpdf(y, 2, 3, p).sum()

    def dense(p):
        return np.array([support.marginal_logpdf(y.astype(float), 2, 3, x).sum() for x in p])

    value, slope = jax.jit(jax.vmap(jax.value_and_grad(loglik)))(p)
    assert value.dtype == slope.dtype == np.float32
    p = p.astype(float)
    np.testing.assert_allclose(value, dense(p), rtol=1e-6)
    np.testing.assert_allclose(slope, (dense(p + 1e-6) - dense(p - 1e-6)) / 2e-6, rtol=1e-5)


def test_a_long_array_is_shared_among_threads(monkeypatch):
    monkeypatch.setattr(tw.jax, "thread_count", lambda _: 3)
    y = np.arange(900_001) % 7
    right = support.marginal_logpdf(np.arange(7), 2, 3, 1.5)[y]
    np.testing.assert_allclose(tw.jax.logpdf(y, 2, 3, 1.5), right, rtol=1e-13)


def test_a_bad_parameter_gives_nan(route):
    phi = np.array([3, -1, np.inf, 0])
    assert np.isnan(tw.jax.logpdf(1, 2, phi, 1.5)).tolist() == [False, True, True, True]
    assert np.isnan(tw.jax.rvs(jax.random.key(0), 2, phi, 1.5)).tolist() == [
        False,
        True,
        True,
        True,
    ]


def test_the_numpyro_distribution():
    pytest.importorskip("numpyro")
    law, ours = tw.numpyro.Tweedie(np.array([2.0, 5]), 3, 1.5), tw.Tweedie([2, 5], 3, 1.5)
    keys = jax.random.split(jax.random.key(0))
    draws = jax.jit(jax.vmap(lambda key, law: law.sample(key, (20_000,)), (0, None)))(keys, law)
    assert draws.shape == (2, 20_000, 2)
    assert (draws[0] != draws[1]).any()
    np.testing.assert_array_equal(draws[0], law.sample(keys[0], (20_000,)))
    np.testing.assert_allclose(draws.mean((0, 1)), law.mean, rtol=0.03)
    np.testing.assert_allclose(draws.var((0, 1)), law.variance, rtol=0.06)
    np.testing.assert_allclose(law.expand((3, 2)).log_prob(0.0)[2], ours.logpdf(0))
    np.testing.assert_allclose(law.cdf(law.icdf(0.9)), 0.9)


def test_nuts_recovers_the_parameters():
    numpyro = pytest.importorskip("numpyro")
    prior, truth = numpyro.distributions, {"mu": 3.0, "phi": 2.0, "p": 1.4}
    y = support.draw(np.random.default_rng(0), np.full(1600, 3.0), 2.0, 1.4)[1]

    def model():
        mu = numpyro.sample("mu", prior.LogNormal(0, 3))
        phi = numpyro.sample("phi", prior.Normal(2, 10))  # which invites impossible values
        p = numpyro.sample("p", prior.Uniform(1.05, 2))
        numpyro.sample("y", tw.numpyro.Tweedie(mu, phi, p, validate_args=False), obs=y)

    sampler = numpyro.infer.MCMC(
        numpyro.infer.NUTS(model), num_warmup=200, num_samples=300, progress_bar=False
    )
    with jax.enable_x64(False):
        sampler.run(jax.random.key(0))
    best = tw.Tweedie.fit(y)
    for name, draws in sampler.get_samples().items():
        draws_mean, spread = np.mean(np.asarray(draws)), np.std(np.asarray(draws))
        assert spread < 0.04 * truth[name]
        assert abs(draws_mean - truth[name]) < 3 * spread
        assert abs(draws_mean - getattr(best, name)) < 0.4 * spread
