import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

import support
import tweedie as tw
from support import FORMULA, dense_design, dense_glm


def glm(data, formula=FORMULA, **options):
    return tw.glm(formula, data, exposure="exposure", **options)


def test_compare(policies):
    small, large = glm(policies, "amount ~ cover + age"), glm(policies)
    test = tw.compare(small, large)
    assert (test.df, test.statistic) == pytest.approx((3, 2 * (large.loglik - small.loglik)))
    assert test.p_value == pytest.approx(stats.chi2.sf(test.statistic, 3))
    fall = (glm(policies, "amount ~ cover + age", p=large.p).deviance - large.deviance) / 3
    assert (test.f_pearson, test.f_deviance) == pytest.approx(
        (fall / large.scale, fall / large.scales["deviance"])
    )
    assert test.f_pearson_p_value == pytest.approx(stats.f.sf(test.f_pearson, 3, 2994))
    assert large.drop1().loc["zone", ["statistic", "aic"]].tolist() == pytest.approx(
        [test.statistic, small.aic]
    )
    assert "p-value" in str(test)


def test_compare_refuses_or_limits_itself(policies):
    fit = glm(policies)
    for other, message in (
        (glm(policies[1:]), "different data"),
        (glm(policies.assign(amount=2 * policies.amount)), "different data"),
        (glm(policies, counts="claims"), "joint likelihood and the other the marginal"),
        (glm(policies, "amount ~ zone"), "smaller one first"),
        (tw.gee(FORMULA, policies, groups="policy", exposure="exposure"), "qic"),
    ):
        with pytest.raises(tw.DataError, match=message):
            tw.compare(fit, other)
    apart = tw.compare(glm(policies, "amount ~ log(value)"), fit)
    assert apart.statistic is None
    assert apart.aic_large < apart.aic_small


def test_merging_levels(policies):
    fit, merged = glm(policies), glm(policies.replace({"zone": {"d": "a"}}))
    assert fit.test_merge("zone", ["a", "d"]).statistic == pytest.approx(
        tw.compare(merged, fit).statistic
    )
    with pytest.raises(tw.DataError, match="no level 'e'"):
        fit.test_merge("zone", ["a", "e"])


def test_drop1_respects_interactions(policies):
    assert list(glm(policies, "amount ~ zone * cover + age", p=1).drop1().index) == [
        "age",
        "zone:cover",
    ]


@pytest.mark.parametrize("groups", [None, "policy"])
def test_sandwiches(policies, groups):
    X, y, w = dense_design(policies), policies.rate.to_numpy(), policies.exposure.to_numpy()
    _, bread, mu = dense_glm(X, y, w, 1.5)
    scores = X * (w * (y - mu) / mu**0.5)[:, None]
    scores = scores.reshape(-1, 4, 6).sum(axis=1) if groups else scores
    fit = glm(policies, p=1.5, covariance="robust", groups=groups, correction=True)
    np.testing.assert_allclose(
        fit.cov, bread @ scores.T @ scores @ bread * len(scores) / (len(scores) - 6), rtol=1e-8
    )


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_residuals_against_statsmodels(policies):
    model = sm.GLM(
        policies.rate,
        dense_design(policies),
        sm.families.Tweedie(var_power=1.4),
        var_weights=policies.exposure,
    )
    peer, fit = model.fit(tol=1e-13), glm(policies, p=1.4)
    expected = {
        "response": peer.resid_response,
        "pearson": peer.resid_pearson,
        "deviance": peer.resid_deviance,
        "anscombe": peer.resid_anscombe_unscaled,
    }
    for kind, values in expected.items():
        np.testing.assert_allclose(fit.residuals(kind), values, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize(("formula", "p"), [(FORMULA, None), ("claims ~ zone + cover + age", 1)])
def test_quantile_residuals_are_normal(formula, p):
    fit = glm(support.policies(20_000), formula, p=p)
    assert stats.kstest(fit.residuals("quantile"), "norm").pvalue > 0.01
    np.testing.assert_array_equal(fit.residuals("quantile"), fit.residuals("quantile"))


def test_an_enormous_claim_has_a_finite_residual(policies):
    assert 100 < glm(policies).residuals("quantile", policies[:1].assign(amount=1e8))[0] < np.inf


@pytest.mark.parametrize("phi", [30, 1])
def test_distribution_and_simulation(phi):
    data = support.policies(300, phi=phi)
    fit = glm(data, counts="claims")
    rates, totals = fit.distribution(data), fit.distribution(data, total=True)
    assert rates.joint_logpdf(data.rate, data.claims).sum() == pytest.approx(fit.loglik)
    np.testing.assert_allclose(totals.cdf(data.amount), rates.cdf(data.rate))
    draws = fit.simulate(data, 20_000, rng=1)
    assert draws.mean() == pytest.approx(totals.mean().sum(), rel=0.005)
    assert draws.var() == pytest.approx(totals.var().sum(), rel=0.05)


def test_held_out_figures(policies):
    fit, new = glm(policies), support.policies(500, seed=1)
    found, rate = fit.evaluate(new), fit.predict(new)
    w, total = new.exposure.to_numpy(), new.amount.to_numpy()
    assert found.deviance == pytest.approx(
        sm.families.Tweedie(var_power=fit.p).deviance(new.rate, rate, w)
    )
    assert found.loglik == pytest.approx(
        support.marginal_logpdf(new.rate, rate, fit.phi / w, fit.p).sum()
    )
    assert found.gini == pytest.approx(
        total @ np.sign(np.subtract.outer(rate, rate)) @ w / (total.sum() * w.sum())
    )
    np.testing.assert_allclose(found.by("zone").actual, new.groupby("zone").amount.sum())
    assert len(found.by("value", 7)) == 7
    lift = found.lift(5)
    assert lift.expected_rate.is_monotonic_increasing
    np.testing.assert_allclose(lift.exposure, w.sum() / 5, atol=1)
    assert glm(policies, "amount ~ 1").evaluate(new).gini == pytest.approx(0, abs=1e-12)


def test_ridge_against_a_dense_fit(policies):
    X = np.column_stack([np.ones(3000), *(policies.zone == zone for zone in "abcd"), policies.age])
    y, w = policies.rate.to_numpy(), policies.exposure.to_numpy()
    penalty = np.array([0, 1, 1, 1, 1, 0]) * 200 * np.average(y, weights=w) ** 0.5
    beta, inverse, _ = dense_glm(X, y, w, 1.5, ridge=penalty)
    fit = glm(policies, "amount ~ zone + age", p=1.5, ridge={"C(zone)": 200})
    np.testing.assert_allclose(fit.coef, beta, rtol=1e-8)
    assert fit.degrees == pytest.approx(6 - penalty @ inverse.diagonal())
    with pytest.raises(tw.DataError, match="Rate them as the mean of the levels"):
        fit.predict({"zone": "new", "age": 0})
    with pytest.warns(tw.DataWarning, match="Rated 1 row of 1 at the mean of the levels of 'zone'"):
        rate = fit.predict({"zone": "new", "age": 0}, unseen="base")[0]
    assert rate == pytest.approx(np.exp(beta[0]))


def test_ridge_shrinks_thin_levels_toward_the_mean_in_any_currency(policies):
    formula, ridge = FORMULA + " + C(policy)", {"policy": 50}
    fit, cents = (
        glm(policies.assign(amount=k * policies.amount), formula, ridge=ridge) for k in (1, 100)
    )
    assert fit.relativities().query("term == 'policy'").relativity.between(0.8, 1.6).all()
    assert 6 < fit.degrees < 60
    np.testing.assert_allclose([*cents.coef[1:], cents.p], [*fit.coef[1:], fit.p], atol=1e-7)
    others = [
        tw.double_glm(formula, policies, exposure="exposure", ridge=ridge),
        tw.frequency_severity(
            "claims ~ zone + C(policy)", formula, policies, exposure="exposure", ridge=ridge
        ),
    ]
    assert all(other.converged and other.degrees < 120 for other in others)


@pytest.mark.slow
def test_intervals_cover():
    hits = {name: [] for name in ("p joint", "p marginal", "rate", "gee", "double", "two parts")}
    for seed in range(150):
        data = support.policies(1500, seed)
        row, truth = data[:1], data.truth[0]
        joint = glm(data, counts="claims")
        for name, fit in (("p joint", joint), ("p marginal", glm(data))):
            hits[name].append(fit.p_interval()[0] < 1.5 < fit.p_interval()[1])
        fits = {
            "rate": joint,
            "gee": tw.gee(FORMULA, data, groups="policy", exposure="exposure", p=1.5),
            "double": tw.double_glm(
                FORMULA, data, dispersion="~ cover", exposure="exposure", counts="claims", p=1.5
            ),
            "two parts": tw.frequency_severity(
                "claims ~ zone + cover + age", FORMULA, data, exposure="exposure"
            ),
        }
        for name, fit in fits.items():
            interval = fit.predict_interval(row).iloc[0]
            hits[name].append(interval.lower < truth < interval.upper)
    for name, covered in hits.items():
        assert stats.binomtest(sum(covered), len(covered), 0.95).pvalue > 0.005, name
