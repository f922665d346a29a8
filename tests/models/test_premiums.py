"""Premiums are means, and a fit says what pulls them away."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from scipy.special import exprel, softmax

import tweedie as tw
from tweedie.estimation.level_means import log_mean_over_mode


def brokers(seed=0):
    """300 thin brokers of 10 policies, and 30 of 500."""
    rng = np.random.default_rng(seed)
    broker = np.append(np.arange(300).repeat(10), np.arange(300, 330).repeat(500))
    rate = 0.2 * rng.lognormal(0, 0.7, 330)[broker]
    claims, x = rng.poisson(rate), rng.random(broker.size)
    amounts = {"claims": claims, "amount": rng.gamma(2 * claims, 500), "rate": 1000 * rate}
    return pd.DataFrame({"broker": broker, "x": x, **amounts})


DATA = brokers()
MODELS = {
    "glm": lambda: tw.glm("amount ~ x + re(broker)", DATA, p=1.6),
    "power": lambda: tw.glm("amount ~ re(broker)", DATA, counts="claims"),
    "lasso": lambda: tw.lasso("amount ~ x + re(broker)", DATA, p=1.4, penalty=0.01),
    "double": lambda: tw.double_glm("amount ~ re(broker)", DATA, dispersion="~ x", p=1.4),
    "parts": lambda: tw.frequency_severity("claims ~ re(broker)", "amount ~ x", DATA),
}


@given(st.floats(0.05, 50), st.floats(0, 5), st.floats(0.1, 1), st.sampled_from([1, 1.3, 1.7, 2]))
def test_a_level_gets_its_posterior_mean(exposure, experience, sd, p):
    def slope(b):
        return exposure * (experience * np.exp((1 - p) * b) - np.exp((2 - p) * b)) - b / sd**2

    b, mode = np.linspace(-12, 12, 48_001), brentq(slope, -12, 12, xtol=1e-14)
    heights = exposure * b * (experience * exprel((1 - p) * b) - exprel((2 - p) * b))
    wanted = np.log(softmax(heights - b**2 / 2 / sd**2) @ np.exp(b)) - mode
    information = np.array([3 * exposure * np.exp((2 - p) * mode)])
    found = log_mean_over_mode(np.array([mode]), information, 3 / sd**2, 3, p)
    assert found[0] == pytest.approx(wanted, abs=1e-5)


@pytest.mark.parametrize("name", MODELS)
def test_the_total_matches_and_a_new_level_gets_the_mean(name, tmp_path):
    fit = MODELS[name]()
    assert fit.predict().sum() == pytest.approx(DATA.amount.sum(), 1e-9)
    levels = pd.DataFrame({"broker": [*range(330), -1], "x": 0.5})
    fit.save(tmp_path / "fit.json")
    copies = fit, tw.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fit))
    for own in (*copies, fit.tariff(tolerance=1e-4)):
        rates = own.predict(levels)
        assert_allclose(rates, fit.predict(levels), 1e-4)
        assert rates[-1] == pytest.approx(rates[:-1].mean(), 1e-9)


def test_thin_levels_pay_their_own_way():
    ratios = []
    for data in map(brokers, range(6)):
        rates = pd.Series(tw.glm("amount ~ re(broker)", data, p=1.35).predict())
        ratios.append(
            rates.groupby(data.broker < 300).sum() / data.amount.groupby(data.broker < 300).sum()
        )
    assert_allclose(np.mean(ratios, axis=0), 1, 0.04)


def test_tests_stay_at_the_maximum(request):
    tests = MODELS["glm"]().drop1()
    request.getfixturevalue("at_maximum")
    assert_allclose(tests, MODELS["glm"]().drop1(), 1e-7)


def test_balance_and_the_note_without_it(tmp_path):
    data = DATA.assign(amount=DATA.amount * np.exp(4 * DATA.x**6))
    plain, fit = (tw.glm("amount ~ x", data, p=1.8, balance=x) for x in (False, True))
    gap = 1 - plain.predict().sum() / data.amount.sum()
    assert f"{gap:.1%} below the claims" in " ".join(plain.notes)
    plain.report(tmp_path / "report.html")
    doubts = (tmp_path / "report.html").read_text().rpartition("What is doubtful")[2]
    assert "balance=True" in doubts
    assert_allclose(fit.predict(), plain.predict() / (1 - gap), 1e-10)
    assert (plain.balance, fit.balance) == (1, pytest.approx(1 / (1 - gap)))
    assert "balance" not in " ".join(fit.notes)
    for formula, link in (("amount ~ 0 + x", 0), ("amount ~ x", 0.5)):
        with pytest.raises(tw.DataError, match="balance=True needs"):
            tw.glm(formula, data, p=1.5, link_power=link, balance=True)


@pytest.mark.parametrize("name", ["glm", "double", "parts"])
def test_a_large_claim_that_shapes_a_term_is_named(name):
    def notes(data):
        formula = "amount ~ cut(x, 5)"
        fits = {
            "glm": lambda: tw.glm(formula, data, p=1.5),
            "double": lambda: tw.double_glm(formula, data, p=1.5),
            "parts": lambda: tw.frequency_severity("claims ~ 1", formula, data),
        }
        return [note for note in fits[name]().notes if "cap=" in note]

    data = DATA.copy()
    data.loc[77, ["claims", "amount"]] = 1, 900_000.0
    (note,) = notes(data)
    assert note.startswith("cut(x, 5) is shaped by 1 large claim (900,000; positions 77)")
    assert not notes(DATA)


@pytest.mark.parametrize(("sd", "side"), [(0.8, 1), (2, 1), (1.5, -1)])
def test_a_curve_in_a_skewed_column_is_about_as_good_as_in_its_logarithm(sd, side, tmp_path):
    rng = np.random.default_rng(5)
    z = rng.normal(size=20_000)
    truth = 0.5 * np.tanh(z) + 0.2 * np.cos(2 * z)
    data = pd.DataFrame({"x": side * np.exp(6 + sd * z), "z": z, "n": rng.poisson(np.exp(truth))})
    fits = [tw.glm(f"n ~ s({name})", data, p=1) for name in "xz"]
    ours, best = (np.mean((np.log(fit.predict()) - truth) ** 2) ** 0.5 for fit in fits)
    assert ours < 1.3 * best
    assert_allclose(fits[0].tariff().predict(data), fits[0].predict(), 0.005)
    fits[0].save(tmp_path / "fit.json")
    assert_allclose(tw.load(tmp_path / "fit.json").predict(data), fits[0].predict(), 1e-12)


def test_a_wild_value_in_a_fold_is_named():
    data = DATA.assign(amount=DATA.amount * np.exp(2 * DATA.x))
    data.loc[9, ["x", "amount"]] = 1e6, 500.0
    with pytest.raises(tw.DataError, match="positions 9, where x is"):
        tw.cross_validate(tw.glm("amount ~ x", data, p=1.5), 2)


def test_a_lasso_with_more_columns_than_rows_estimates_p():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(90, 110))).add_prefix("x")
    formula = "y ~ " + " + ".join(data.columns)
    data["y"] = rng.gamma(rng.poisson(3 * np.exp(0.8 * data.x0)), 500)
    fit = tw.lasso(formula, data, folds=3)
    assert fit.p == pytest.approx(1.5, abs=0.25)
    assert fit.coef.drop("Intercept").abs().idxmax() == "x0"


@pytest.mark.parametrize(
    ("formula", "options"),
    [("amount ~ C(broker % 7)", {}), ("amount ~ 0 + C(broker % 7)", {"ridge": 30})],
)
def test_at_p_of_1_only_a_free_intercept_balances_the_total(formula, options):
    fit = tw.glm(formula, DATA, p=1, **options)
    gap = abs(fit.predict().sum() / DATA.amount.sum() - 1)
    assert gap > 0.01 if options else gap < 1e-10
    assert any("fitted total" in note for note in fit.notes) == bool(options)
