import numpy as np
import pytest
from scipy import optimize, stats

import support
import tweedie as tw

Y = support.draw(np.random.default_rng(0), np.full(400, 3.0), 2.0, 1.4)[1]


def survival(y, mu, phi, p):
    counts = np.arange(1, 40)[:, None]
    chances = stats.poisson.pmf(counts, mu ** (2 - p) / (phi * (2 - p)))
    claims = stats.gamma.sf(y, counts * (2 - p) / (p - 1), scale=phi * (p - 1) * mu ** (p - 1))
    return (chances * claims).sum(axis=0)


def assert_is_the_maximum(law, loglik):
    found = np.array([law.mu, law.phi, law.p])
    best = optimize.minimize(lambda x: -loglik(*x), found * 1.01, method="Nelder-Mead", tol=1e-7)
    np.testing.assert_allclose(found, best.x, rtol=1e-5)


def test_limits_deductibles_and_weights():
    rng = np.random.default_rng(1)
    weight, limit, deductible = (rng.choice(x, 400) for x in ([0.5, 2], [4, 9], [-np.inf, 0, 1]))
    y = support.draw(rng, 3.0, 2 / weight, 1.4)[1]
    y, weight, limit, deductible = (x[y > deductible] for x in (y, weight, limit, deductible))
    over, cut = y > limit, deductible >= 0

    def loglik(mu, phi, p):
        exact = support.marginal_logpdf(y[~over], mu, phi / weight[~over], p, 40).sum()
        exact += np.log(survival(limit[over], mu, phi / weight[over], p)).sum()
        return exact - np.log(survival(deductible[cut], mu, phi / weight[cut], p)).sum()

    law = tw.Tweedie.fit(np.minimum(y, limit), weights=weight, censored=over, truncated=deductible)
    assert_is_the_maximum(law, loglik)


def test_scipys_censored_data():
    left, right, band = Y < 0.5, Y > 8, (Y > 1) & (Y < 7)
    exact, low = Y[~(left | right | band)], np.floor(Y[band])
    data = stats.CensoredData(
        exact,
        left=0.5 + 0 * Y[left],
        right=8 + 0 * Y[right],
        interval=np.column_stack([low, low + 1]),
    )

    def loglik(*x):
        total = support.marginal_logpdf(exact, *x, 40).sum()
        total += left.sum() * np.log1p(-survival(0.5, *x)) + right.sum() * np.log(survival(8, *x))
        return total[0] + np.log(survival(low, *x) - survival(low + 1, *x)).sum()

    p, mu, phi, *_ = tw.tweedie.fit(data)
    assert_is_the_maximum(tw.Tweedie(mu, phi, p), loglik)


def test_a_band_from_zero_holds_the_zeros_unless_they_are_recorded():
    small, rest = Y <= 1, Y[Y > 1]
    banded = tw.Tweedie.fit(stats.CensoredData(rest, interval=[[0, 1]] * small.sum()))
    below = tw.Tweedie.fit(stats.CensoredData(rest, left=np.ones(small.sum())))
    assert (banded.phi, banded.p) == pytest.approx((below.phi, below.p))
    exact, bands = Y[~small | (Y == 0)], (small & (Y > 0)).sum()

    def loglik(*x):
        band = np.log(survival(0, *x) - survival(1, *x))[0]
        return support.marginal_logpdf(exact, *x, 40).sum() + bands * band

    assert_is_the_maximum(
        tw.Tweedie.fit(stats.CensoredData(exact, interval=[[0, 1]] * bands)), loglik
    )


@pytest.mark.parametrize(("p", "phi"), [(1.2, 0.5), (1.8, 20), (2.5, 0.2), (3, 1e-8)])
@pytest.mark.parametrize("unit", [1e-4, 1e7])
def test_with_nothing_censored_it_is_the_plain_fit(p, phi, unit):
    y = unit * tw.Tweedie(1, phi, p).rvs(500, rng=0)
    given = p if phi < 1e-6 else None
    found, plain = tw.Tweedie.fit(y, p=given, censored=False), tw.Tweedie.fit(y, p=given)
    assert (found.mu, found.phi, found.p) == pytest.approx((plain.mu, plain.phi, plain.p), rel=1e-4)


def test_a_sample_without_its_zeros_is_not_lost_among_ever_rarer_claims():
    amounts = support.portfolio("belgium").amount.to_numpy()
    y = amounts[amounts > 0]
    found, plain = (
        tw.Tweedie.fit(np.minimum(y, 1e4), censored=y > 1e4, truncated=t) for t in (0, None)
    )
    assert plain.p > 2  # where there is no mass at zero to lose
    assert (found.mu, found.phi, found.p) == pytest.approx((plain.mu, plain.phi, plain.p), rel=1e-5)


def test_the_normal_and_gamma_laws_against_scipy():
    y = stats.gamma.rvs(2, scale=5, size=300, random_state=0)
    data = stats.CensoredData.right_censored(np.minimum(y, 12), y > 12)
    shape, _, scale = stats.gamma.fit(data, floc=0)
    assert tw.tweedie.fit(data, fp=2)[1:3] == pytest.approx((shape * scale, 1 / shape), rel=1e-4)
    data = stats.CensoredData.left_censored(np.maximum(-y, -12), y > 12)
    mean, deviation = stats.norm.fit(data)
    assert tw.tweedie.fit(data, fp=0)[1:3] == pytest.approx((mean, deviation**2), rel=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"censored": True}, "no maximum"),
        ({"censored": [True, False]}, "censored has 2 values"),
        ({"censored": Y}, "censored must be true or false"),
        ({"truncated": 1}, "y must be above truncated"),
        ({"censored": Y > 5, "weights": -Y}, "weights must be positive"),
        ({"censored": Y > 5, "counts": Y > 0}, "counts= cannot"),
        ({"censored": Y > 5, "p": 2}, "has zeros"),
        ({"censored": Y > 5, "p": 1}, "At p = 1"),
    ],
)
def test_what_cannot_be_fitted_is_named(options, message):
    with pytest.raises(tw.DataError, match=message):
        tw.Tweedie.fit(Y, **options)


def test_missing_rows_and_the_edge_of_the_range_are_announced():
    with pytest.warns(tw.DataWarning, match="Left out 1 row"):
        law = tw.Tweedie.fit(np.append(Y, np.nan), censored=np.append(Y > 9, False))
    assert law.mu == tw.Tweedie.fit(Y, censored=Y > 9).mu
    y = np.random.default_rng(0).pareto(0.5, 200) * 0.01 + 1
    with pytest.warns(tw.ConvergenceWarning, match="edge of p's range"):
        tw.Tweedie.fit(np.minimum(y, 3), censored=y > 3)
