"""`robust_p_value`: its algebra against dense matrices, and its level on heavy tails."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import support
import tweedie as tw
from support import FORMULA, dense_design, dense_glm
from tweedie.inference.rao_scott import Subspace, _Extra
from tweedie_core.gram import Gram

MODELS = {
    "glm": lambda terms, d, **more: tw.glm(
        f"amount ~ {terms}", d, exposure="exposure", p=1.5, **more
    ),
    "double": lambda terms, d, **more: tw.double_glm(
        f"amount ~ {terms}",
        d,
        dispersion=f"~ {terms}",
        exposure="exposure",
        counts="claims",
        **more,
    ),
    "two parts": lambda terms, d, **more: tw.frequency_severity(
        f"claims ~ {terms}", f"amount ~ {terms}", d, exposure="exposure", **more
    ),
    "gee": lambda terms, d, groups="policy": tw.gee(
        f"amount ~ {terms}", d, exposure="exposure", p=1.5, groups=groups
    ),
}


def heavy(seed, levels=5, rows=4000, clustered=False):
    """Log-normal claims with over-dispersed counts, on which `noise` has no effect."""
    rng = np.random.default_rng(seed)
    policy = np.arange(rows) // (20 if clustered else 1)
    exposure, noise = rng.uniform(0.1, 1, rows), rng.integers(levels, size=rows)[policy]
    claims = rng.poisson(0.6 * exposure * rng.gamma(0.5, 2, rows)[policy])
    owners = np.repeat(np.arange(rows), claims)
    amount = np.bincount(owners, rng.lognormal(5, 1.5, owners.size), rows)
    columns = {"amount": amount, "claims": claims, "exposure": exposure, "policy": policy}
    return pd.DataFrame(columns | {"noise": pd.Categorical(noise)})


def left_out(X, y, w, p):
    """Return one Newton step for leaving out each row, and its ratio to the plain influence."""
    _, unit, mu = dense_glm(X, y, w, p)
    observed = w * mu ** (2 - p) * (2 - p + (p - 1) * y / mu)
    inflation = 1 / (1 - observed * np.sum(X @ unit * X, axis=1))
    return X @ unit * (w * (y - mu) * mu ** (1 - p) * inflation)[:, None], inflation


def test_the_traces_are_those_of_dense_matrices():
    rng = np.random.default_rng(0)
    X = np.column_stack([np.ones(200), rng.normal(size=(200, 3)), np.eye(5)[np.arange(200) % 5]])
    H, B = ((X.T * rng.gamma(1, 1, 200)) @ X for _ in range(2))
    R = np.column_stack([np.eye(9)[:, [0, 2, 4, 5]], np.eye(9)[:, 6:8].sum(1), np.eye(9)[:, 8]])
    free, kept = np.arange(9) != 4, np.arange(6) != 2
    small = Subspace(np.array([0, 2, 4, 5, -1, 8]), R[:, [4]], 2, kept, None)
    G = -R[:, kept] @ np.linalg.inv((R.T @ H @ R)[np.ix_(kept, kept)]) @ R[:, kept].T
    G[np.ix_(free, free)] += np.linalg.inv(H[np.ix_(free, free)])
    information, meat = (Gram(M[:, :4], M.diagonal()[4:]) for M in (H, B))
    extra = _Extra(information, free, small)
    assert extra.traces(meat) == pytest.approx([np.trace(G @ B), np.trace(G @ B @ G @ B)])
    assert extra.traces(information) == pytest.approx([3, 3])


def test_for_normal_data_it_is_nearly_the_f_test():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": list("abcd") * 100, "x": rng.normal(size=400)})
    data["y"] = 10 + 0.1 * data.x + 0.2 * (data.g == "a") + rng.normal(size=400)
    table = tw.glm("y ~ g + x", data, p=0, link_power=1).drop1()
    np.testing.assert_allclose(*np.log([table.robust_p_value, table.f_pearson_p_value]), atol=0.4)


@pytest.mark.parametrize("model", MODELS)
def test_every_route_to_a_test_gives_the_same(model):
    data = support.policies(phi=100)
    fit, merged = MODELS[model]("zone + age", data), data.assign(area=data.zone.replace("c", "b"))
    by_merge = (test := fit.test_merge("zone", ["b", "c"])).robust_p_value
    assert by_merge == pytest.approx(test.p_value, abs=0.05)  # as the model is exact
    coarse = MODELS[model]("area + I(2 * age)", merged)
    assert tw.compare(coarse, fit).robust_p_value == pytest.approx(by_merge, rel=1e-4)
    if model in {"glm", "gee"}:
        test = tw.compare(MODELS[model]("age", data), fit)
        assert test.robust_p_value == pytest.approx(fit.drop1().robust_p_value["zone"], rel=1e-6)
        assert str(test).startswith("Robust p-value")
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(fit)).drop1(), fit.drop1(), rtol=1e-5)


def test_a_year_and_its_square_test_as_their_centred_forms(policies):
    raw, centred = (
        MODELS["glm"](f"zone + I({year}) + I(({year}) ** 2)", policies).drop1().robust_p_value
        for year in ("year + 0", "year - 2021")
    )
    np.testing.assert_allclose(raw.iloc[[0, 2]], centred.iloc[[0, 2]], rtol=1e-5)


def test_the_sums_that_a_large_fit_shares_give_the_same_test(monkeypatch):
    fit = MODELS["glm"]("zone + C(year) + value", support.policies(60_000))
    shared = fit.drop1().robust_p_value
    monkeypatch.setattr("tweedie.inference.rao_scott._MANY_CLAIMS", np.inf)
    np.testing.assert_allclose(shared[1:], fit.drop1().robust_p_value[1:], rtol=0.02)


def test_other_kinds_of_smaller_model(policies):
    plain = tw.glm(FORMULA, policies, exposure="exposure", counts="claims")
    double = tw.double_glm(
        FORMULA, policies, dispersion="~ zone", exposure="exposure", counts="claims"
    )
    parts = [MODELS["two parts"]("zone", policies, dependent=x) for x in (False, True)]
    shrunk = [
        MODELS["glm"](x, policies, ridge=k)
        for x, k in (("zone", None), ("zone + C(year)", {"year": 500}))
    ]
    for pair in ((plain, double), parts):
        test = tw.compare(*pair)
        assert np.log(test.robust_p_value) == pytest.approx(np.log(test.p_value), abs=0.3)
    assert tw.compare(*shrunk).robust_p_value > 0.05


@pytest.mark.filterwarnings("ignore::tweedie.DataWarning")
def test_levels_with_no_claims_count(policies):
    data = policies.assign(
        area=np.where((policies.claims == 0) & (policies.policy < 100), "x", "y")
    )
    assert MODELS["glm"]("zone + area", data).drop1().robust_p_value["area"] < 1e-10


@pytest.mark.parametrize("clustered", [False, True])
@pytest.mark.parametrize("model", MODELS)
def test_noise_is_seldom_significant(model, clustered):
    """A test at 8% would pass this 99 times in 100."""
    groups = {"groups": "policy"} if clustered else {}
    fits = (
        MODELS[model]("noise", heavy(seed, clustered=clustered), **groups) for seed in range(25)
    )
    found = np.array([fit.drop1().robust_p_value for fit in fits])
    assert (found < 0.05).sum(axis=0).max() <= stats.binom.ppf(0.99, 25, 0.08)
    assert np.median(found, axis=0).max() < 0.85


def test_a_contradiction_is_said_in_words(policies):
    fit = MODELS["glm"]("noise", heavy(0))
    test = tw.compare(MODELS["glm"]("1", heavy(0)), fit)
    for text in (fit.summary(), str(test), str(fit.drop1()), fit.drop1()._repr_html_()):
        assert "take noise for an effect" in " ".join(text.split())
    assert any("deviance scale" in note for note in test.notes)
    exact = MODELS["glm"]("zone + cover + age", policies)
    assert "robust_p_value" not in exact.summary()
    assert type(exact.drop1()) is pd.DataFrame


@pytest.mark.parametrize("p", [1, 1.5, 2.5])
def test_the_pooled_scale(policies, p):
    data = policies[policies.claims > 0] if p > 2 else policies
    y, w = data.rate.to_numpy(), data.exposure.to_numpy()
    for formula, X in ((FORMULA, dense_design(data)), ("amount ~ 1", np.ones((len(y), 1)))):
        _, unit, mu = dense_glm(X, y, w, p)
        pooled = np.sum((w * (y - mu) * mu ** (1 - p)) ** 2) / np.sum(w * mu ** (2 - p))
        fit = tw.glm(formula, data, exposure="exposure", p=p, scale="pooled")
        assert (fit.scale, fit.scales["pooled"]) == pytest.approx((pooled, pooled), rel=1e-8)
        np.testing.assert_allclose(fit.cov, pooled * unit, rtol=1e-7)


def test_the_row_that_rules_pearsons_scale_is_named(policies):
    policies.loc[17, ["exposure", "amount"]] = 0.002, 3000
    (note,) = MODELS["glm"]("zone", policies).notes
    assert "from 1 row (positions 17; weights 0.002)" in note
    assert not MODELS["glm"]("zone", policies, scale="pooled").notes


@pytest.mark.parametrize("groups", [None, "policy"])
def test_the_sandwiches_of_two_parts(groups, tmp_path):
    data = heavy(0, levels=2, clustered=True)
    MODELS["two parts"]("noise", data, covariance="robust", groups=groups).save(tmp_path / "m.json")
    fit, claimed = tw.load(tmp_path / "m.json"), data[data.claims > 0]
    assert fit.covariance == ("clustered" if groups else "robust")
    for part, rows, total, weight, p in (
        (fit.frequency, data, "claims", "exposure", 1),
        (fit.severity, claimed, "amount", "claims", 2),
    ):
        X = np.column_stack([np.ones(len(rows)), rows.noise == int(part.coef.index[1][6])])
        y, w = (rows[total] / rows[weight]).to_numpy(), rows[weight].to_numpy()
        influence = pd.DataFrame(left_out(X, y, w, p)[0])
        influence = influence.groupby(rows.policy.to_numpy()).sum() if groups else influence
        np.testing.assert_allclose(part.cov, influence.T @ influence, rtol=1e-7)


def test_the_sandwich_of_a_double_glm_and_of_p():
    data = heavy(0, levels=2)
    fit = MODELS["double"]("noise", data, covariance="robust")
    y, w, n = (
        (data.amount / data.exposure).to_numpy(),
        data.exposure.to_numpy(),
        data.claims.to_numpy(),
    )
    X = np.column_stack([np.ones(len(y)), data.noise == int(fit.coef.index[1][6])])

    def rows(x):
        mu, phi = np.exp(X @ x[:2]), np.exp(X @ x[2:4])
        return support.joint_logpdf(y, n, mu, phi / w, x[4])

    def slopes(function, x):
        return np.array([(function(x + h) - function(x - h)) / 2e-4 for h in 1e-4 * np.eye(5)])

    at = np.array([*fit.coef, *fit.dispersion.coef, fit.p])
    scores, hessian = slopes(rows, at), slopes(lambda x: slopes(rows, x).sum(axis=1), at)

    def errors(chosen, factor=1):
        influence = np.linalg.solve(hessian[chosen, chosen], scores[chosen] * factor)
        return np.linalg.norm(influence, axis=1)

    inflation = left_out(X, y, w / fit.phi, fit.p)[1]
    np.testing.assert_allclose(fit.stderr, errors(slice(2), inflation), rtol=1e-4)
    np.testing.assert_allclose(fit.dispersion.stderr, errors(slice(2, 4), inflation), rtol=1e-4)
    other = MODELS["two parts"]("noise", data, covariance="robust")
    assert [fit.p_stderr, other.p_stderr] == pytest.approx([errors(slice(5))[4]] * 2, rel=1e-3)
    plain = [
        tw.glm("amount ~ noise", data, exposure="exposure", counts="claims", covariance=x)
        for x in ("model", "robust")
    ]
    assert plain[1].p_stderr == pytest.approx(fit.p_stderr, rel=0.1)
    assert np.ptp(plain[1].p_interval()) > 1.3 * np.ptp(plain[0].p_interval())


@pytest.mark.parametrize("model", ["double", "two parts"])
def test_the_default_says_when_it_should_not_be_trusted(model, policies):
    assert any("should not be trusted" in note for note in MODELS[model]("noise", heavy(1)).notes)
    assert not MODELS[model]("noise", heavy(1), covariance="robust").notes
    assert not MODELS[model]("zone + cover + age", policies).notes


def test_held_out_deviance_at_one_power(policies):
    fit = tw.glm(FORMULA, policies, exposure="exposure")
    y, mu = policies.rate, fit.predict()
    found = fit.evaluate(policies, p=1.5)
    assert (found.p, fit.evaluate().p) == (1.5, fit.p)
    assert found.deviance == pytest.approx(
        policies.exposure @ (4 * (y**0.5 - mu**0.5) ** 2 / mu**0.5)
    )
    with pytest.raises(tw.DataError, match="does not exist"):
        fit.evaluate(p=2)
