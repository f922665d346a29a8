from functools import partial

import mpmath
import numpy as np
import pytest
from scipy import integrate, optimize, stats

import support
import tweedie as tw
from tweedie import tweedie


def expectation(law, function):
    def integrand(s):
        return function(np.exp(s)) * np.exp(s + law.logpdf(np.exp(s)))

    return (
        function(0.0) * law.zero_probability()
        + integrate.quad(integrand, -60, 6, points=[-2, 0, 1, 2], limit=200)[0]
    )


@pytest.mark.parametrize(
    ("arguments", "name"),
    [((1, 1, 0.5), "p"), ((1, 1, -1), "p"), ((1, 0, 1.5), "phi"), (([1, -2], 1, 1.5), "mu"),
     ((np.inf, 1, 1.5), "mu"), (("one", 1, 1.5), "mu"), (([1, 2], [1, 2, 3], 1.5), "the shapes")],
)  # fmt: skip
def test_a_bad_parameter_is_named(arguments, name):
    with pytest.raises(tw.DataError, match=f"^{name} "):
        tw.Tweedie(*arguments)


def test_nan_in_gives_nan_out_and_negative_amounts_have_no_density():
    law = tw.Tweedie([np.nan, 1, 1, 1], [1, np.nan, 1, 1], [1.5, 1.5, np.nan, 1.5])
    for method in (law.logpdf, law.cdf, law.sf, law.ppf, law.mgf, law.stop_loss, law.count_mean):
        assert np.isnan(method([0.5, 0.5, 0.5, np.nan])).all()
    assert tw.Tweedie(1, 1, 1.5).pdf(-1) == 0
    with pytest.raises(tw.DataError, match="q must be between 0 and 1"):
        tw.Tweedie(1, 1, 1.5).ppf(1.5)
    with pytest.raises(tw.DataError, match="p must be between 1 and 2"):
        tw.Tweedie(1, 1, 2.5).joint_logpdf(1, 1)


def test_everything_broadcasts_and_scalars_stay_scalars():
    law = tw.Tweedie(np.ones((2, 1, 1)), np.ones((3, 1)), [0, 1, 1.5, 2, 3])
    for value in (
        law.pdf(1),
        law.cdf(1),
        law.isf(0.1),
        law.mean(),
        law.var(),
        law.rvs(rng=0),
        law.moment(3),
    ):
        assert value.shape == (2, 3, 5)
    one = tw.Tweedie(1, 1, 1.5)
    assert all(isinstance(x, float) for x in (one.pdf(1), one.ppf(0.5), one.mean(), one.rvs()))
    assert one.logpdf([]).shape == (0,)


@pytest.mark.parametrize("p", [1.2, 1.7, 2, 2.6])
def test_moments_are_integrals_of_the_density(p):
    law = tw.Tweedie(2, 0.4, p)
    raw = [expectation(law, lambda y, k=k: y**k) for k in range(5)]
    np.testing.assert_allclose([law.moment(k) for k in range(5)], raw, rtol=1e-7)
    central = [expectation(law, lambda y, k=k: ((y - 2) / law.std()) ** k) for k in (2, 3, 4)]
    np.testing.assert_allclose([1, law.skewness(), law.kurtosis() + 3], central, rtol=1e-7)
    assert law.mgf(0.2) == pytest.approx(expectation(law, lambda y: np.exp(0.2 * y)), rel=1e-7)
    assert law.mgf(100) == np.inf


def test_moments_of_the_normal_and_poisson_laws():
    law = tw.Tweedie([-1, 3], [4, 1], [0, 1])
    np.testing.assert_allclose(
        law.moment(4), [stats.norm(-1, 2).moment(4), stats.poisson(3).moment(4)]
    )
    np.testing.assert_allclose(law.mgf(0.5), [np.exp(-0.5 + 0.5), np.exp(3 * np.expm1(0.5))])
    np.testing.assert_allclose(law.zero_probability(), [0, np.exp(-3)])


def test_counts_given_the_amount():
    law, n = tw.Tweedie(5, 0.7, 1.4), np.arange(80)
    posterior = np.exp(support.joint_logpdf(8.0, n, 5, 0.7, 1.4))
    posterior /= posterior.sum()
    np.testing.assert_allclose(law.count_pmf(n, 8), posterior, rtol=1e-10)
    assert law.count_mean(8) == pytest.approx(n @ posterior, rel=1e-12)
    assert (law.count_mean(0), law.count_pmf(0, 0)) == (0, 1)


def test_poisson_gamma_parameters():
    law = tw.Tweedie.from_poisson_gamma(0.1, 1.5, 2000)
    assert (law.mean(), law.var(), law.p) == pytest.approx((300, 0.1 * 1.5 * 2.5 * 2000**2, 1.4))
    assert law.to_poisson_gamma() == pytest.approx((0.1, 1.5, 2000))


def test_the_saddlepoint_density_is_exact_for_the_inverse_gaussian():
    y = np.array([0.2, 1, 7])
    np.testing.assert_allclose(
        tw.Tweedie(2, 0.5, 3).saddlepoint_pdf(y), stats.invgauss.pdf(y, 1, scale=2)
    )
    assert tw.Tweedie(1, 2, 1.5).saddlepoint_pdf(0) == pytest.approx(np.exp(-1))


@pytest.mark.parametrize(("y", "p"), [(0, 1.3), (3, 1.3), (3, 2.4)])
def test_gradient(y, p):
    at = np.array([2, 0.8, p])
    slopes = [
        (tw.Tweedie(*at + h).logpdf(y) - tw.Tweedie(*at - h).logpdf(y)) / 2e-6
        for h in 1e-6 * np.eye(3)
    ]
    np.testing.assert_allclose(tw.Tweedie(*at).logpdf_gradient(y), slopes, rtol=1e-7)


def test_fit_finds_the_maximum_likelihood():
    y = support.draw(np.random.default_rng(0), np.full(500, 3.0), 2.0, 1.4)[1]
    best = optimize.minimize(
        lambda x: -support.marginal_logpdf(y, y.mean(), *x, terms=40).sum(),
        [2, 1.4],
        method="Nelder-Mead",
        tol=1e-8,
    )
    law = tw.Tweedie.fit(y)
    assert (law.mu, law.phi, law.p) == pytest.approx((y.mean(), *best.x), rel=1e-6)
    assert tweedie.fit(y) == pytest.approx((law.p, law.mu, law.phi, 0, 1))


def test_the_scipy_distribution():
    frozen, y = tweedie(p=1.5, mu=2, phi=3), np.array([-1, 0, 0.5, 9])
    assert isinstance(tweedie, stats.rv_continuous)
    counts = np.arange(1, 60)[:, None]  # of exponential claims with this mean
    claim, chances = 1.5 * 2**0.5, stats.poisson.pmf(counts, 2**0.5 / 1.5)
    sf = np.where(y < 0, 1, (chances * stats.gamma.sf(y, counts, scale=claim)).sum(axis=0))
    pdf = np.append(0, np.exp(support.marginal_logpdf(y[1:], 2, 3, 1.5)))
    for name, expected in {"pdf": pdf, "cdf": 1 - sf, "sf": sf}.items():
        np.testing.assert_allclose(getattr(frozen, name)(y), expected, rtol=1e-12)
        np.testing.assert_allclose(np.exp(getattr(frozen, f"log{name}")(y)), expected, rtol=1e-12)
    np.testing.assert_allclose(frozen.ppf([0.1, *(1 - sf[2:]), 1]), [0, 0.5, 9, np.inf], rtol=1e-10)
    assert frozen.stats("mv") == pytest.approx((2, 3 * 2**1.5))
    assert frozen.rvs(20_000, random_state=0).mean() == pytest.approx(2, rel=0.05)
    assert tweedie(p=0, mu=1, phi=4).cdf(-1) == pytest.approx(stats.norm.cdf(-1))
    assert np.isnan(tweedie.pdf(1, p=0.5, mu=1, phi=1))


@pytest.mark.parametrize("p", [0, 1, 1.05, 1.5, 1.95, 3])
def test_scipys_expectations_count_the_masses(p):
    law = tweedie(p=p, mu=3, phi=2, scale=10)
    moments = [law.expect(f) for f in (lambda x: 1, None, lambda x: (x - 30) ** 2)]
    assert moments == pytest.approx([1, 30, 100 * 2 * 3**p], rel=1e-7)


def test_scipys_scale_leaves_the_mass_at_zero_and_its_fit_takes_a_method():
    assert tweedie.pdf(0, 1.5, 1, 2, scale=10) == pytest.approx(np.exp(-1))
    assert tweedie.logpdf([0, 10], 1.5, 1, 2, scale=10) == pytest.approx(
        support.marginal_logpdf([0, 1], 1, 2, 1.5) - [0, np.log(10)]
    )
    y = support.draw(np.random.default_rng(0), np.ones(200), 2.0, 1.5)[1]
    assert tweedie.fit(y, method="MLE") == tweedie.fit(y)


def test_the_normal_law_is_fitted_whatever_its_sign():
    y, weights = np.array([-2, -1.5, -1, 0.5]), np.array([1, 2, 3, 0.5])
    law, mean = tw.Tweedie.fit(y, weights=weights, p=0), np.average(y, weights=weights)
    assert (law.mu, law.phi) == pytest.approx((mean, np.mean(weights * (y - mean) ** 2)))


@pytest.mark.parametrize("delta", [1e-12, 1e-5, 0.01, 1, 300])
@pytest.mark.parametrize("mu", [1e-3, 2000])
def test_the_entropy_of_the_named_laws(delta, mu):
    gamma = stats.gamma(1 / delta, scale=mu * delta).entropy()
    assert tweedie.entropy(2, mu, delta) == pytest.approx(gamma, rel=1e-8)
    inverse_gaussian = 0.5 * np.log(2 * np.pi * np.e * delta * mu**2)
    inverse_gaussian -= 1.5 * float(mpmath.exp(2 / delta) * mpmath.e1(2 / delta))
    assert tweedie.entropy(3, mu, delta / mu) == pytest.approx(inverse_gaussian, rel=1e-8)
    normal = stats.norm(0, 3 * delta**0.5).entropy()
    assert tweedie.entropy(0, -mu, delta, scale=3) == pytest.approx(normal)
    if delta >= 0.01:
        poisson = stats.poisson(1 / delta).entropy()
        assert tweedie.entropy(1, mu, mu * delta, scale=3) == pytest.approx(poisson)


@pytest.mark.parametrize(("p", "phi"), [(1.002, 1), (1.3, 0.2), (1.6, 30)])
def test_the_entropy_counts_the_mass_by_its_probability(p, phi):
    s = np.concatenate([np.linspace(-50, -4, 2000), np.linspace(-4, 8, 6000)])
    logs = support.marginal_logpdf(np.exp(s), 2, phi, p, 60)
    zero = support.marginal_logpdf([0], 2, phi, p)[0]
    right = -integrate.trapezoid(np.exp(logs + s) * logs, s) - np.exp(zero) * zero
    found = tweedie.entropy(p, 2, phi, scale=[1, 10, -1])
    np.testing.assert_allclose(
        found, right - np.expm1(zero) * np.array([0, np.log(10), np.nan]), rtol=1e-6
    )


def test_scipys_likelihoods_and_its_general_fit():
    y = 10 * support.draw(np.random.default_rng(0), np.full(100, 2.0), 3.0, 1.5)[1]
    right = -support.marginal_logpdf(y, 20, 3 * 10**0.5, 1.5).sum()
    assert tweedie.nnlf((1.5, 2, 3, 0, 10), y) == pytest.approx(right)
    assert tweedie.nnlf((1.5, 2, 3, 0, -1), y) == np.inf
    bounds = {"p": (1.5, 1.5), "mu": (1, 1), "phi": (0.5, 9), "scale": (1, 100)}
    found = stats.fit(
        tweedie, y, bounds, optimizer=partial(optimize.differential_evolution, seed=0)
    )
    assert found.params.scale == pytest.approx(y.mean(), rel=1e-3)
    assert tweedie.expect(args=(1.5, 1, 2), points=np.array([1.0, 2.0])) == pytest.approx(1)


@pytest.mark.skipif(not hasattr(stats, "make_distribution"), reason="needs SciPy 1.15")
def test_scipys_new_interface_keeps_the_mass_at_zero():
    law, zero = stats.make_distribution(tweedie)(p=1.5, mu=1.0, phi=2.0), np.exp(-1)
    assert law.cdf([-1e-300, 0]) == pytest.approx([0, zero])
    assert (law.ccdf(0), (0.1 * law + 1).cdf(1), law.icdf(0.2)) == pytest.approx(
        (1 - zero, zero, 0)
    )
    assert (law.mean(), law.variance()) == pytest.approx((1, 2))
    assert law.entropy() == tweedie.entropy(1.5, 1, 2)
    assert (law.sample(5000, rng=np.random.default_rng(0)) == 0).mean() == pytest.approx(
        zero, abs=0.03
    )
