import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import support
import tweedie as tw
from support import FORMULA, dense_design, dense_glm

STRUCTURES = ["independence", "exchangeable", "ar1", "unstructured"]


def panel(rows=1200, seed=0):
    """Policies with a risk of their own, seen in some of four years, in no order."""
    data, rng = support.policies(rows, seed), np.random.default_rng(seed)
    risk = data.truth * rng.gamma(2, 0.5, rows)[data.policy]
    data["claims"], data["rate"] = support.draw(rng, risk, 6 / data.exposure, 1.5)
    return data.assign(amount=data.rate * data.exposure).sample(frac=0.7, random_state=seed)


def dense_gee(data, structure, p=1.5):
    """Section 2.3.2 of Smolárová (2017), with n by n matrices."""
    X, y, w = dense_design(data), data.rate.to_numpy(), data.exposure.to_numpy()
    (n, k), time = X.shape, data.year.to_numpy() - 2020
    same, lag = np.equal.outer(*[data.policy.to_numpy()] * 2), np.subtract.outer(time, time)
    beta = dense_glm(X, y, w, p)[0]
    for _ in range(40):
        mu = np.exp(X @ beta)
        deviation = np.sqrt(mu**p / w)
        r = (y - mu) / deviation
        phi, products = r @ r / (n - k), np.outer(r, r)

        def moment(pairs, products=products, phi=phi):
            return products[same & pairs].sum() / (phi * ((same & pairs).sum() - k))

        if structure == "unstructured":
            rho = np.array(
                [
                    [1 if s == t else moment(np.outer(time == s, time == t)) for s in range(4)]
                    for t in range(4)
                ]
            )
            R = rho[np.ix_(time, time)]
        else:
            rho = {"independence": 0, "exchangeable": moment(lag > 0), "ar1": moment(lag == 1)}[
                structure
            ]
            R = rho ** (abs(lag) if structure == "ar1" else lag != 0)
        D = X * mu[:, None]
        weighted = np.linalg.solve(R * same * np.outer(deviation, deviation), D)
        bread = np.linalg.inv(D.T @ weighted)
        beta = beta + (step := bread @ weighted.T @ (y - mu))
        if abs(step).max() < 1e-12:
            break
    robust = bread @ weighted.T @ (same * np.outer(y - mu, y - mu)) @ weighted @ bread
    return beta, rho, phi * bread, robust, np.trace((X.T * w * mu ** (2 - p)) @ X @ robust) / phi


def gee(data, structure, formula=FORMULA, **options):
    given = {"groups": "policy", "time": "year", "exposure": "exposure", "p": 1.5} | options
    return tw.gee(formula, data, correlation=structure, **given)


@pytest.mark.parametrize("structure", STRUCTURES)
def test_against_a_dense_implementation(structure):
    data = panel(800)
    fit, (beta, rho, model, robust, cic) = gee(data, structure), dense_gee(data, structure)
    assert fit.converged
    for ours, theirs in (
        (fit.coef, beta),
        (fit.correlation, rho),
        (fit.cov_model, model),
        (fit.cov, robust),
        (fit.cov_robust, robust),
    ):
        np.testing.assert_allclose(ours, theirs, rtol=1e-8, atol=1e-13)
    assert (fit.cic, fit.qic) == pytest.approx((cic, fit.deviance / fit.scale + 2 * cic))
    if structure == "unstructured":
        table = fit.correlation_table()
        assert list(table) == sorted(set(data.year))
        np.testing.assert_allclose(table, rho, rtol=1e-8)
    corrected = gee(data, structure, correction=True)
    np.testing.assert_allclose(corrected.cov, robust * fit.clusters / (fit.clusters - 6), rtol=1e-7)
    z = beta[1:4]
    assert fit.drop1().statistic["zone"] == pytest.approx(z @ np.linalg.solve(robust[1:4, 1:4], z))
    spread = robust[1, 1] + robust[3, 3] - 2 * robust[1, 3]
    assert fit.test_merge("zone", ["a", "d"]).statistic == pytest.approx(
        (beta[1] - beta[3]) ** 2 / spread
    )


@pytest.mark.parametrize("structure", ["independence", "exchangeable"])
def test_against_statsmodels(structure):
    data = panel().sort_values(["policy", "year"])
    working = getattr(sm.cov_struct, structure.capitalize())()
    model = sm.GEE(
        data.amount,
        dense_design(data),
        data.policy,
        family=sm.families.Tweedie(var_power=1.5),
        cov_struct=working,
    )
    peer, fit = model.fit(ctol=1e-10, maxiter=200), gee(data, structure, exposure=None)
    np.testing.assert_allclose(
        [*fit.coef, *fit.stderr, fit.scale], [*peer.params, *peer.bse, peer.scale], rtol=1e-7
    )


@pytest.mark.parametrize("structure", STRUCTURES)
def test_threads_and_wide_designs_agree(instructions, structure):
    data = panel(40_000).assign(cell=lambda d: d.policy % 210)
    one, many = (gee(data, structure, threads=k) for k in (1, 3))
    np.testing.assert_allclose([*one.coef, *one.stderr], [*many.coef, *many.stderr], rtol=1e-10)
    # Shrunk to nothing, a wide factor takes the sparse path to the same answer.
    wide = gee(data, structure, FORMULA + " + C(cell)", ridge={"cell": 1e15})
    np.testing.assert_allclose(wide.stderr[:6], one.stderr, rtol=1e-6)


def test_large_clusters_from_several_columns():
    data = support.policies(60_000)
    data["tariff"] = data.zone + data.cover + data.year.astype(str)
    joined = gee(data, "exchangeable", "amount ~ cover + age", groups="tariff")
    several = gee(data, "exchangeable", "amount ~ cover + age", groups=["zone", "cover", "year"])
    assert (several.clusters, several.converged) == (32, True)
    assert several.correlation > 0
    np.testing.assert_allclose(several.coef, joined.coef)


def test_the_power_comes_from_the_independence_fit():
    data = panel()
    assert gee(data, "ar1", p=None).p == pytest.approx(tw.glm(FORMULA, data, exposure="exposure").p)


def test_times_of_other_kinds():
    data = panel()
    expected = gee(data, "ar1").correlation
    for time in (
        12 * data.year,
        "Y" + (data.year - 2012).astype(str),
        pd.to_datetime(data.year.astype(str)),
    ):
        assert gee(data.assign(year=time), "ar1").correlation == pytest.approx(expected)
    with pytest.raises(tw.DataError, match="same time twice"):
        gee(data.assign(year=data.year // 2), "ar1")


def test_too_few_clusters_fall_back_on_the_model(policies):
    with pytest.warns(tw.DataWarning, match="sandwich is singular"):
        fit = gee(policies, "independence", groups="year")
    np.testing.assert_allclose(fit.cov, tw.glm(FORMULA, policies, exposure="exposure", p=1.5).cov)


@pytest.mark.parametrize("structure", STRUCTURES[1:])
def test_a_correlation_out_of_range_is_pulled_inside(structure):
    # Pairs that agree perfectly, and are much more spread than the single rows.
    paired = np.repeat(np.tile([1.0, 19], 20), 2)
    data = pd.DataFrame(
        {
            "amount": [*paired, *[10] * 100],
            "policy": [*np.arange(80) // 2, *range(100, 200)],
            "year": np.arange(180) % 2,
        }
    )
    with pytest.warns(tw.DataWarning, match="pulled inside"):
        fit = gee(data, structure, "amount ~ 1", exposure=None)
    assert 0.9 < np.min(fit.correlation) < 1
    assert np.isfinite(fit.stderr).all()


@pytest.mark.parametrize(
    "names",
    [
        ["Q3 2019", "Q4 2019", "Q1 2020", "Q2 2020"],
        ["Nov 2019", "Dec 2019", "Jan 2020", "Feb 2020"],
        [201911, 201912, 202001, 202002],
        ["30/09/2019", "31/12/2019", "31/03/2020", "30/06/2020"],
        ["98/99", "99/00", "00/01", "01/02"],
    ],
)
def test_periods_follow_the_calendar(names):
    data = panel()
    spelt = pd.Series(np.array(names)[data.year - 2020], data.index)
    categories = pd.Categorical(spelt, spelt.unique())
    found = [
        tw.gee(FORMULA, data.assign(t=t), groups="policy", time="t", correlation="ar1", p=1.5)
        for t in (data.year, spelt, categories)
    ]
    assert [fit.correlation for fit in found[1:]] == pytest.approx([found[0].correlation] * 2)


def test_a_total_that_misses_is_noted_without_an_option_that_a_gee_lacks():
    data = support.policies(2000)
    data["amount"] *= np.where(data.age > 70, 6, 1)
    fit = tw.gee("amount ~ age", data, exposure="exposure", groups="policy", p=1.9)
    (note,) = (note for note in fit.notes if "fitted total" in note)
    assert "balance=" not in note
