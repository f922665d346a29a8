from functools import partial

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

import support
import tweedie as tw
from support import FITS, FORMULA, dense_design, dense_glm
from tweedie.estimation.power import Power


@pytest.mark.parametrize("name", FITS)
@pytest.mark.parametrize(
    ("kind", "options"), [("fixed", {"p": 1.5}), ("joint", {"counts": "claims"}), ("marginal", {})]
)
def test_public_portfolios_against_r(name, kind, options):
    data, expected = support.portfolio(name), dict(FITS[name][kind])
    fit = tw.glm(FITS[name]["formula"], data, exposure="exposure", **options)
    table = fit.predict_interval(data.iloc[FITS[name]["rows"]])
    np.testing.assert_allclose(table.prediction, expected.pop("rate"), rtol=1e-6)
    if kind == "fixed":
        np.testing.assert_allclose(table.stderr_link, expected.pop("stderr_log_rate"), rtol=1e-6)
    for figure, value in expected.items():
        assert getattr(fit, figure) == pytest.approx(
            value, rel=1e-11 if figure == "loglik" else 1e-6
        )


def test_smolarova_table_4_2():
    data, formula = support.portfolio("motorcycles"), FITS["motorcycles"]["formula"]
    printed = [4.8476, -0.8021, 2.6981, 1.3559, 0.1952, 0.3627, -1.0582, -2.7435, 0.4828, 0.2827,
               -0.6084, -2.3514, -1.8002, -5.5416, -1.3516, -0.1318, -1.0081, -0.1335, 0.4827,
               -1.2397]  # fmt: skip
    printed[7] = -2.7438  # R's glm stops at the printed -2.7435, and gives this when run to the end
    fit = tw.glm(formula, data, weights="exposure", p=1.5673)
    np.testing.assert_allclose(fit.coef, printed, atol=2e-4)
    assert fit.scale == pytest.approx(2454.5, abs=0.1)  # one unit of the last digit
    premium = tw.glm(formula, data, exposure="exposure", p=1.5673)
    assert premium.coef["Intercept"] == pytest.approx(2.9635, abs=5e-5)


@pytest.mark.parametrize("p", [0, 1, 1.0005, 1.3, 1.9995, 2, 2.5, 4])
def test_fixed_powers_against_a_dense_fit(instructions, p):
    data = support.policies(phi=30 if p < 2 else 0.2)
    X = dense_design(data)
    y = data.rate.to_numpy()
    w = data.exposure.to_numpy()
    offset = data.value / 1e5
    beta, unit, mu = dense_glm(X, y, w, p, offset.to_numpy())
    fit = tw.glm(FORMULA, data, exposure="exposure", offset="value / 1e5", p=p)
    pearson = np.sum(w * (y - mu) ** 2 / mu**p) / (len(y) - 6)
    assert list(fit.coef.index) == [
        "Intercept",
        "zone[a]",
        "zone[c]",
        "zone[d]",
        "cover[full]",
        "age",
    ]
    np.testing.assert_allclose(fit.coef, beta, rtol=1e-9)
    np.testing.assert_allclose(fit.cov, pearson * unit, rtol=1e-8)
    np.testing.assert_allclose(fit.predict(data, total=True), mu * w, rtol=1e-10)
    family = sm.families.Poisson() if p == 1 else sm.families.Tweedie(var_power=p)
    assert fit.deviance == pytest.approx(family.deviance(y, mu, var_weights=w), rel=1e-9)
    assert fit.scales["deviance"] == pytest.approx(fit.deviance / (len(y) - 6))


@pytest.mark.parametrize("joint", [True, False])
def test_power_against_a_dense_profile(joint):
    data = support.policies(800)
    X, y, w = dense_design(data), data.rate.to_numpy(), data.exposure.to_numpy()

    def profile(p):
        mu = dense_glm(X, y, w, p)[2]

        def loss(log_phi):
            if joint:
                return -support.joint_logpdf(y, data.claims, mu, np.exp(log_phi) / w, p).sum()
            return -support.marginal_logpdf(y, mu, np.exp(log_phi) / w, p, 25).sum()

        best = optimize.minimize_scalar(loss, (3, 3.5), tol=1e-9)
        return np.exp(best.x), -best.fun

    fit = tw.glm(FORMULA, data, exposure="exposure", counts="claims" if joint else None)
    powers = fit.p + np.array([-3e-4, 0, 3e-4])
    phi, loglik = np.transpose([profile(p) for p in powers])
    curvature = np.diff(loglik, 2)[0] / 9e-8
    assert abs((loglik[2] - loglik[0]) / 6e-4 / curvature) < 2e-7
    assert fit.p_stderr == pytest.approx((-curvature) ** -0.5, rel=1e-4)
    assert (fit.phi, fit.loglik) == pytest.approx((phi[1], loglik[1]), rel=1e-6)
    assert fit.aic == pytest.approx(2 * 8 - 2 * loglik[1], rel=1e-12)
    np.testing.assert_allclose(fit.profile(powers).loglik, loglik, rtol=1e-11)
    assert fit.profile().loglik.max() == pytest.approx(fit.loglik, rel=1e-11)


def test_the_interval_of_jorgensen_and_de_souza():
    p = 1 + 1 / (1 + np.exp(0.5179))
    interval = Power(p, True, 0.0853 * (p - 1) * (2 - p)).interval(0.95)
    assert interval == pytest.approx((1.335, 1.413), abs=5e-4)


def test_likelihoods_of_the_classical_families(policies):
    poisson = tw.glm("claims ~ zone", policies, exposure="exposure", p=1)
    expected = stats.poisson.logpmf(policies.claims, poisson.predict(total=True)).sum()
    assert (poisson.phi, poisson.loglik, poisson.aic) == pytest.approx(
        (1, expected, 8 - 2 * expected)
    )
    with pytest.raises(tw.DataError, match="only whole numbers"):
        _ = tw.glm(FORMULA, policies, p=1).loglik

    claimed = policies[policies.claims > 0]
    gamma = tw.glm("amount ~ 1", claimed, p=2)
    shape, _, scale = stats.gamma.fit(claimed.amount, floc=0)
    expected = stats.gamma.logpdf(claimed.amount, shape, scale=scale).sum()
    assert (gamma.phi, gamma.loglik) == pytest.approx((1 / shape, expected), rel=1e-9)

    normal = tw.glm("rate ~ zone", policies, weights="exposure", p=0, link_power=1)
    peer = sm.WLS(policies.rate, dense_design(policies)[:, :4], policies.exposure).fit()
    np.testing.assert_allclose(
        [*normal.coef, *normal.stderr, normal.loglik], [*peer.params, *peer.bse, peer.llf]
    )


def test_power_above_two():
    rng = np.random.default_rng(4)
    x = rng.normal(size=4000)
    data = pd.DataFrame({"x": x, "y": rng.wald(np.exp(0.5 * x), 2)})
    fit = tw.glm("y ~ x", data)
    low, high = fit.p_interval()
    assert 2.8 < low < 3 < high < 3.2
    assert (fit.profile([fit.p - 1e-3, fit.p + 1e-3]).loglik < fit.loglik).all()


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")
@pytest.mark.parametrize("link_power", [1, 0.5, -0.5, -1])
def test_power_links_against_statsmodels(policies, link_power):
    family = sm.families.Tweedie(sm.families.links.Power(link_power), var_power=1.5)
    model = sm.GLM(policies.rate, dense_design(policies), family, var_weights=policies.exposure)
    fit = tw.glm(FORMULA, policies, exposure="exposure", p=1.5, link_power=link_power)
    # From a constant, statsmodels steps out of the reciprocal link's range.
    peer = model.fit(1.05 * fit.coef.to_numpy(), tol=1e-13, tol_criterion="params", maxiter=500)
    np.testing.assert_allclose(fit.coef, peer.params, rtol=1e-6)
    np.testing.assert_allclose(fit.stderr, peer.bse, rtol=1e-6)
    interval = fit.predict_interval()
    assert ((interval.lower < peer.mu) & (peer.mu < interval.upper)).all()
    free = tw.glm(FORMULA, policies, exposure="exposure", link_power=link_power)
    assert (free.profile([free.p - 1e-4, free.p + 1e-4]).loglik < free.loglik).all()


@pytest.mark.parametrize(
    "form",
    [np.array, np.asfortranarray, scipy.sparse.csr_matrix, scipy.sparse.coo_array, pd.DataFrame],
)
def test_arrays_give_the_formula_fit(policies, form):
    X = form(dense_design(policies))
    fit = tw.glm_arrays(X, policies.rate, weights=policies.exposure)
    expected = tw.glm(FORMULA, policies, exposure="exposure")
    np.testing.assert_allclose(
        [*fit.coef, *fit.stderr, fit.p], [*expected.coef, *expected.stderr, expected.p], rtol=1e-8
    )
    np.testing.assert_allclose(fit.predict(X), expected.predict(), rtol=1e-9)
    assert "Coefficients" in fit.summary()


def test_arrays_get_no_intercept(policies):
    X, y = policies[["age", "value"]].to_numpy(), policies.rate.to_numpy()
    np.testing.assert_allclose(
        tw.glm_arrays(X, y, p=1.5).coef, dense_glm(X, y, 1 + 0 * y, 1.5)[0], rtol=1e-9
    )
    with pytest.raises(tw.DataError, match="X has 1 column, but the model has 2"):
        tw.glm_arrays(X, y, p=1.5).predict(X[:, :1])


def test_threads_agree_and_runs_repeat():
    data = support.policies(250_000)
    one, many, again = (tw.glm(FORMULA, data, exposure="exposure", threads=k) for k in (1, 3, 3))
    figures = [np.array([*fit.coef, *fit.stderr, fit.p, fit.phi]) for fit in (one, many, again)]
    np.testing.assert_allclose(figures[0], figures[1], rtol=1e-12)
    np.testing.assert_array_equal(figures[1], figures[2])


@settings(max_examples=15)
@given(
    support.log_uniform(1e-9, 1e9),
    support.log_uniform(1e-3, 1e7),
    st.sampled_from([None, "claims"]),
)
def test_units_change_only_the_intercept_and_phi(currency, volume, counts):
    data = support.policies(600)
    plain = tw.glm(FORMULA, data, exposure="exposure", counts=counts)
    other = data.assign(amount=data.amount * currency * volume, exposure=data.exposure * volume)
    fit = tw.glm(FORMULA, other, exposure="exposure", counts=counts)
    np.testing.assert_allclose(fit.coef - plain.coef, [np.log(currency), 0, 0, 0, 0, 0], atol=1e-8)
    np.testing.assert_allclose(fit.stderr, plain.stderr, rtol=1e-7)
    assert (fit.p, fit.phi) == pytest.approx(
        (plain.p, plain.phi * volume * currency ** (2 - fit.p)), rel=1e-7
    )


def test_row_order_and_split_policies_do_not_matter(policies):
    halves = policies.assign(exposure=policies.exposure / 2)
    split = pd.concat([halves, halves.assign(amount=0.0, claims=0)]).sample(frac=1, random_state=0)
    whole, parts = (
        tw.glm(FORMULA, d, exposure="exposure", counts="claims") for d in (policies, split)
    )
    np.testing.assert_allclose(
        [*parts.coef, parts.p, parts.phi], [*whole.coef, whole.p, whole.phi], rtol=1e-9
    )


@pytest.mark.parametrize(
    ("raw", "scaled"),
    [
        ("year + I(year ** 2) + I(year ** 3)", "t + I(t ** 2) + I(t ** 3)"),
        ("I(value * 1e9)", "I(value / 1e4)"),
        ("0 + zone + year + I(year ** 2)", "zone + t + I(t ** 2)"),
        ("zone * year", "zone * t"),
    ],
)
def test_unscaled_columns(policies, raw, scaled):
    data = policies.assign(year=2012 + policies.index % 12, t=policies.index % 12 - 5.5)
    one, other = (tw.glm(f"amount ~ {terms}", data, exposure="exposure") for terms in (raw, scaled))
    assert one.converged
    assert (one.p, one.deviance) == pytest.approx((other.p, other.deviance), rel=1e-8)
    np.testing.assert_allclose(one.predict_interval(data), other.predict_interval(data), rtol=1e-6)


def test_a_maximum_at_the_edge_is_not_passed_off_as_an_estimate(policies):
    with pytest.warns(tw.ConvergenceWarning, match="edge of p's range"):
        fit = tw.glm("I(100 * claims) ~ 1", policies, exposure="exposure", counts="claims")
    assert not fit.converged
    assert "NOT an estimate" in fit.summary()
    with pytest.raises(tw.DataError, match="no interior maximum"):
        fit.p_interval()


def test_saturated_and_perfect_fits():
    data = pd.DataFrame({"cell": list("abcd"), "amount": [1.0, 5, 2, 9]})
    with pytest.raises(tw.DataError, match="fits every row exactly"):
        tw.glm("amount ~ cell", data)
    with pytest.raises(tw.DataError, match="fits every row exactly"):
        tw.glm("amount ~ cell", pd.concat([data] * 3))
    with pytest.warns(tw.DataWarning, match="saturated"):
        fit = tw.glm("amount ~ cell", data, p=1.5)
    np.testing.assert_allclose(fit.predict(), data.amount)
    assert "saturated" in fit.summary()


def test_a_tiny_dispersion():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=500)})
    data["y"] = np.exp(data.x) + 1e-7 * np.exp(0.75 * data.x) * rng.normal(size=500)
    fit = tw.glm("y ~ x", data)
    assert fit.converged

    def normal_limit(p):
        """Return minus twice the log-likelihood, and phi, at the weighted least squares."""
        mu, X = np.exp(data.x.to_numpy()), np.column_stack([np.ones(500), data.x])
        errors, slopes = (data.y - mu) / mu ** (p / 2), X * mu[:, None] ** (1 - p / 2)
        phi = np.linalg.lstsq(slopes, errors, rcond=None)[1][0] / 500
        return 500 * np.log(phi) + p * data.x.sum(), phi

    p = optimize.minimize_scalar(lambda p: normal_limit(p)[0], (1.2, 1.8)).x
    assert (fit.p, fit.phi * 1e14) == pytest.approx((p, normal_limit(p)[1] * 1e14), rel=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"p": 0.5}, "p must be"),
        ({"p": "1.5"}, "p must be"),
        ({"p": np.nan}, "p must be"),
        ({"weights": "exposure", "exposure": "exposure"}, "not both"),
        ({"scale": "mle"}, "scale must be"),
        ({"threads": 0}, "threads must be"),
        ({"missing": "skip"}, "missing must be"),
        ({"p": 2}, "Zeros need a power below 2"),
        ({"offset": "value"}, "as a logarithm"),
        ({"exposure": [1, 2]}, "2 values for 3,000 rows"),
    ],
)
def test_bad_arguments_are_named(policies, options, message):
    with pytest.raises(tw.DataError, match=message):
        tw.glm(FORMULA, policies, **options)


def test_scales_set_the_standard_errors(policies):
    fits = {
        s: tw.glm(FORMULA, policies, exposure="exposure", p=1.5, scale=s)
        for s in ("pearson", "pooled", "deviance", "ml", 1)
    }
    for name, value in fits[1].scales.items():
        np.testing.assert_allclose(fits[name].stderr, fits[1].stderr * np.sqrt(value))
        assert f"{value:,.6g}, {name}" in fits[name].summary()


def test_relativities_rebuild_the_predictions(policies):
    fit = tw.glm(FORMULA, policies, exposure="exposure", p=1.5)
    table = fit.relativities(0.9).set_index(["term", "level"]).sort_index()
    factor = table.relativity
    rate = factor["Intercept", "base rate"] * factor["age", "per unit"] ** policies.age
    rate *= policies.zone.map(factor["zone"]) * policies.cover.map(factor["cover"])
    np.testing.assert_allclose(rate, fit.predict(policies))
    np.testing.assert_allclose(table.exposure["zone"], policies.groupby("zone").exposure.sum())
    assert table.upper["zone", "a"] == pytest.approx(
        np.exp(fit.coef["zone[a]"] + 1.6448536 * fit.stderr["zone[a]"])
    )


@pytest.mark.parametrize("two_parts", [False, True])
def test_a_curve_is_measured_from_where_the_rate_is_best_known(policies, two_parts):
    right, given = "cover + bs(value, df=4)", {"data": policies, "exposure": "exposure"}
    model = partial(tw.frequency_severity, f"claims ~ {right}") if two_parts else tw.glm
    fit = model(f"amount ~ {right}", **given)
    table = fit.relativities()
    base, curve = table.iloc[0], table[table.term == "bs(value, df=4)"].reset_index()
    rates = fit.predict_interval({"cover": "basic", "value": curve.level.astype(float)})
    np.testing.assert_allclose(base.relativity * curve.relativity, rates.prediction)
    best = rates.stderr_link.idxmin()
    assert curve.loc[best, ["relativity", "lower", "upper"]].tolist() == [1, 1, 1]
    assert [base.lower, base.upper] == pytest.approx([rates.lower[best], rates.upper[best]])


def test_a_fit_does_not_follow_later_changes_to_arrays(policies):
    claimed = policies[policies.claims > 0]
    X, y, n = dense_design(claimed), claimed.amount.to_numpy(copy=True), np.array(claimed.claims)
    first, second = (tw.glm_arrays(X, y, counts=n, p=1.5) for _ in range(2))
    expected = first.phi, first.predict().tolist()
    X[:, -1] += 10
    y *= 3
    n *= 2
    assert (second.phi, second.predict().tolist()) == expected


@pytest.mark.parametrize("kind", ["frame", "arrays"])
def test_nor_changes_to_columns(policies, kind):
    def look():
        return fit.evaluate().deviance, fit.drop1().statistic.tolist(), fit.predict(total=True)[0]

    data = {name: policies[name].to_numpy(copy=True) for name in ("amount", "age", "value")}
    data, exposure = pd.DataFrame(data) if kind == "frame" else data, policies.exposure.copy()
    fit = tw.glm("amount ~ age + bs(value, df=4)", data, exposure=exposure, p=1.5)
    expected = look()
    exposure.clip(upper=0.5, inplace=True)
    if kind == "frame":
        data.loc[:1000, ["age", "value", "amount"]] = 1.0
    else:
        for column in data.values():
            column[:1000] = 1
    assert look() == expected
