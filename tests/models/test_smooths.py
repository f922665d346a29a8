"""s() and re(), against mgcv, dense algebra and the theory of credibility."""

import json
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize

import penalised
import support
import tweedie as tw
from penalised import MODELS, SCALE, P, curved
from tweedie.models.glm_fit import GLMFit

MGCV = json.loads((support.REFERENCE / "smooths.json").read_text())
DATA = curved()


def fitted(terms, data=DATA, **options):
    return tw.glm(f"amount ~ {terms}", data, **{"exposure": "exposure", "p": P} | options)


def curvature(data):
    """A penalty in units of exposure, as one on half the deviance."""
    return (data.amount.sum() / data.exposure.sum()) ** (2 - P)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.usefixtures("at_maximum")
def test_mgcv_at_the_same_penalty(name):
    (factor, labels), expected = MODELS[name], MGCV[name]
    job = fitted(" + ".join([factor, *labels]), scale=SCALE)._run.job
    weights = iter(np.array(expected["weights"]) / curvature(DATA))
    held = {term: [next(weights) for _ in own] for term, own in job.held["mean"].items()}
    fit = GLMFit(replace(job, held={"mean": held}).run())
    table = fit.predict_interval(DATA[:20])
    assert_allclose(np.log(table.prediction), expected["log_rate"], atol=1e-6)
    assert_allclose(table.stderr_link, expected["stderr"], rtol=1e-5)
    assert_allclose(fit.smooths.degrees, expected["degrees"], rtol=1e-5)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.usefixtures("at_maximum")
def test_mgcv_chooses_the_same_smoothness(name):
    """By its Fellner-Schall iteration, which like ours holds the working weights."""
    (factor, labels), expected = MODELS[name], MGCV[name]
    fit = fitted(" + ".join([factor, *labels]), scale=SCALE)
    assert_allclose(fit.smooths.degrees, expected["degrees"], rtol=0.01)
    gaps = np.log(fit.predict(DATA[:20])) - expected["log_rate"]
    assert np.abs(gaps / expected["stderr"]).max() < 0.02


def test_the_weights_maximise_the_restricted_likelihood_of_the_working_model():
    labels = ["s(age, k=8)", "re(town)"]
    fit = fitted(" + ".join(["cover", *labels]), scale=SCALE)
    X, penalties, _ = penalised.design(fit, "cover", labels, DATA)
    mu, y, w = fit.predict(), DATA.rate.to_numpy(), DATA.exposure.to_numpy()
    h = w * mu ** (1 - P) * ((2 - P) * mu + (P - 1) * y)
    z = np.log(mu) + w * (y - mu) * mu ** (1 - P) / h
    gram, pull = (X.T * h) @ X, X.T @ (h * z)

    def criterion(logs):
        S = np.tensordot(np.exp(logs), penalties, 1)
        determinants = np.linalg.slogdet(gram + S)[1] - np.linalg.slogdet(S[2:, 2:])[1]
        return determinants - pull @ np.linalg.solve(gram + S, pull) / SCALE

    ours = np.log(np.concatenate(list(fit._run.job.held["mean"].values())) * curvature(DATA))
    best = optimize.minimize(criterion, ours + 0.5, method="Nelder-Mead", options={"fatol": 1e-7})
    assert criterion(ours) < best.fun + 1e-4


def test_credibility_is_that_of_buhlmann_and_straub():
    """Their linear estimate is the limit of ours as the levels' differences become small."""
    rng = np.random.default_rng(0)
    level = np.arange(600) % 30
    w = rng.uniform(0.5, 2, 600) * rng.lognormal(0, 1, 30)[level]
    y = 100 + rng.normal(0, 0.01, 30)[level] + rng.normal(0, 0.04, 600) / np.sqrt(w)
    data = pd.DataFrame({"level": level, "exposure": w, "amount": w * y})
    fit = fitted("re(level)", data)
    volume = np.bincount(level, w)
    means, k = np.bincount(level, w * y) / volume, fit.smooths.penalty.iloc[0]
    z = volume / (volume + k)
    premiums = z * means + (1 - z) * (z @ means) / z.sum()
    assert_allclose(fit.predict(data[:30]) - 100, premiums - 100, atol=1e-5)
    assert_allclose(fit.relativities().credibility[1:], z, rtol=1e-3)

    # With equal weights their estimates of the two variances are REML's too.
    fit = fitted("re(level)", data.assign(exposure=1.0, amount=y))
    groups = y.reshape(20, 30)
    within = groups.var(axis=0, ddof=1).mean()
    between = groups.mean(axis=0).var(ddof=1) - within / 20
    assert fit.smooths.penalty.iloc[0] == pytest.approx(within / between, rel=2e-3)
    assert 100 * fit.smooths.sd.iloc[0] == pytest.approx(between**0.5, rel=2e-3)


def test_a_thin_or_unseen_level_gets_the_mean():
    data = DATA.assign(amount=DATA.amount.where(DATA.town != 3, 0))
    fit = fitted("re(town)", data)
    rates = fit.predict_interval(pd.DataFrame({"town": [3, 999]}))
    assert 0 < rates.prediction[0] < rates.prediction[1]
    assert rates.prediction[1] == pytest.approx(np.exp(fit.coef["Intercept"]))
    assert rates.stderr_link[1] == pytest.approx(
        np.hypot(fit.stderr["Intercept"], fit.smooths.sd.iloc[0])
    )


@pytest.mark.parametrize("is_nested", [False, True])
@pytest.mark.usefixtures("at_maximum")
@pytest.mark.slow
def test_two_large_factors_equal_the_dense_fit(is_nested):
    data = curved(6000, towns=520)
    other = data.town // 1.25 if is_nested else np.random.default_rng(5).integers(420, size=6000)
    data["agent"] = np.asarray(other, int)
    labels = ["re(town, penalty=9)", "re(agent, penalty=14)"]
    fit = fitted(" + ".join(["cover", *labels]), data, scale=SCALE)
    assert fit._record.main.layout.last_factors == 2
    X, penalties, _ = penalised.design(fit, "cover", labels, data)
    ridge = (9 * penalties[0] + 14 * penalties[1]).diagonal() * curvature(data)
    _, inverse, mu = support.dense_glm(X, data.rate.values, data.exposure.values, P, ridge=ridge)
    assert_allclose(fit.predict(), mu, rtol=1e-8)
    errors = np.sqrt(SCALE * ((X[:500] @ inverse) * X[:500]).sum(axis=1))
    assert_allclose(fit.predict_interval(data[:500]).stderr_link, errors, rtol=1e-6)
    assert fit.degrees == pytest.approx(X.shape[1] - ridge @ inverse.diagonal(), rel=1e-8)


@pytest.mark.parametrize(("levels", "spreads"), [([6000, 6000], [0.3, 0.15]), ([100_000], [0.3])])
@pytest.mark.slow
def test_many_levels_give_back_their_spread(levels, spreads):
    rng, rows = np.random.default_rng(0), 400_000
    codes = {f"f{k}": rng.integers(size, size=rows) for k, size in enumerate(levels)}
    eta = sum(
        rng.normal(0, s, c.max() + 1)[c] for s, c in zip(spreads, codes.values(), strict=True)
    )
    data = pd.DataFrame(codes).assign(
        exposure=1.0, amount=support.draw(rng, np.exp(eta), 0.5, P)[1]
    )
    fit = fitted(" + ".join(f"re({name})" for name in codes), data)
    assert_allclose(fit.smooths.sd, spreads, rtol=0.06)


@pytest.mark.parametrize(("way", "sign"), [("increasing", 1), ("decreasing", -1)])
def test_a_monotone_curve_is_the_best_that_is_monotone_everywhere(way, sign):
    label = f's(age, k=8, monotone="{way}")'
    fit = fitted(f"cover + {label}")
    grid = pd.DataFrame({"age": np.linspace(0, 100, 5001), "cover": "full"})
    assert (sign * np.diff(np.log(fit.predict(grid))) > -1e-13).all()

    X, penalties, _ = penalised.design(fit, "cover", [label], DATA)
    S = np.tensordot(*fit._run.job.held["mean"].values(), penalties, 1) * curvature(DATA)
    rises = np.eye(9)
    rises[2:, 2:] = sign * np.tri(7)
    y, w = DATA.rate.to_numpy(), DATA.exposure.to_numpy()

    def objective(t):
        b = rises @ t
        mu = np.exp(X @ b)
        value = w @ (mu ** (2 - P) / (2 - P) - y * mu ** (1 - P) / (1 - P)) + b @ S @ b / 2
        return value, rises.T @ (X.T @ (w * (mu - y) * mu ** (1 - P)) + S @ b)

    bounds, options = [(None, None)] * 2 + [(0, None)] * 7, {"ftol": 0, "gtol": 1e-9}
    best = optimize.minimize(objective, [4, 4, *[0] * 7], jac=True, bounds=bounds, options=options)
    assert_allclose(fit.predict(), np.exp(X @ rises @ best.x), rtol=1e-4)


def test_a_curve_is_flat_beyond_its_data():
    fit = fitted("s(age)")
    ends = fit.predict(pd.DataFrame({"age": [DATA.age.max(), 90]}))
    assert ends[0] == pytest.approx(ends[1])
    with pytest.warns(tw.DataWarning, match="1 row far outside"):
        assert fit.predict(pd.DataFrame({"age": [999]})) == pytest.approx(ends[0])


def test_a_basis_that_is_too_small_is_named():
    data = DATA.assign(amount=DATA.amount * np.exp(np.sin(DATA.age / 6)))
    assert "of its 5 degrees" in fitted("s(age, k=6)", data).notes[0]
    assert not fitted("s(age, k=25)", data).notes


@settings(max_examples=10)
@given(support.log_uniform(1e-4, 1e6), support.log_uniform(1e-3, 1e3), st.integers(0, 99))
def test_units_and_order_do_not_matter(currency, unit, seed):
    data = DATA.assign(amount=DATA.amount * currency, age=DATA.age * unit + 7)
    other = fitted("s(age) + re(town)", data.sample(frac=1, random_state=seed))
    assert_allclose(
        other.predict(data) / currency, fitted("s(age) + re(town)").predict(), rtol=1e-5
    )


@pytest.mark.slow
def test_the_test_of_a_term_and_the_intervals_hold_their_level():
    p_values, covered = [], []
    for seed in range(60):
        data = curved(1500, seed)
        data["noise"] = np.random.default_rng(seed + 99).uniform(size=1500)
        fit = fitted("cover + s(age) + s(value) + re(town) + s(noise) + re(zone)", data)
        p_values.append(fit.smooths.p_value[["s(noise)", "re(zone)", "s(age)"]])
        table = fit.predict_interval()
        covered.append(data.truth.between(table.lower, table.upper).mean())
    rejected = (np.array(p_values) < 0.05).sum(axis=0)
    assert rejected[:2].sum() <= 13  # the binomial law's 99.5% point
    assert rejected[2] == 60
    assert 0.92 < np.mean(covered) < 0.98


def test_the_simulated_tariff():
    curves = [f"s({name})" for name in [*tw.datasets.TARIFF_CURVES, "noise"]]
    terms = " + ".join([*tw.datasets.TARIFF_FACTORS, *curves, "re(postcode) + re(colour)"])
    fit = fitted(terms, tw.datasets.tariff(500_000), p=None)
    assert fit.p == pytest.approx(1.6, abs=0.005)
    assert fit.smooths.sd["re(postcode)"] == pytest.approx(0.15, abs=0.02)
    assert (fit.smooths.sd[["s(noise)", "re(colour)"]] < 0.02).all()


OTHERS = {
    "glm": lambda: fitted("s(age, by=cover) + s(value, year) + re(town)", p=None, groups="policy"),
    "double": lambda: tw.double_glm(
        "amount ~ cover + s(age) + s(value) + re(town)",
        DATA,
        dispersion="~ s(age) + re(zone)",
        exposure="exposure",
        counts="claims",
    ),
    "two parts": lambda: tw.frequency_severity(
        "claims ~ cover + s(age) + s(value) + re(town)",
        "amount ~ cover + s(age) + s(value) + re(town)",
        DATA,
        exposure="exposure",
    ),
}


@pytest.mark.parametrize("name", OTHERS)
@pytest.mark.slow
def test_every_model_finds_the_curves_and_keeps_them(name, tmp_path):
    fit = OTHERS[name]()
    assert fit.converged
    assert fit.p == pytest.approx(P, abs=0.02)
    assert np.log(fit.predict() / DATA.truth).std() < 0.45 * np.log(DATA.truth).std()
    assert len(fit.drop1()) >= 3
    fit.save(tmp_path / "model.json")
    for copy in (tw.load(tmp_path / "model.json"), pickle.loads(pickle.dumps(fit))):
        pd.testing.assert_frame_equal(copy.predict_interval(DATA), fit.predict_interval(DATA))
        pd.testing.assert_frame_equal(copy.relativities(), fit.relativities())
        assert copy.summary() == fit.summary()
    fit.report(tmp_path / "model.html")
    assert "Smooths and random effects" in (tmp_path / "model.html").read_text(encoding="utf-8")


def test_the_parts_of_a_frequency_severity_model_are_glms():
    fit, terms = OTHERS["two parts"](), "cover + s(age) + s(value) + re(town)"
    counts = tw.glm(f"claims ~ {terms}", DATA, exposure="exposure", p=1)
    assert_allclose(fit.predict_frequency(), counts.predict(), rtol=1e-5)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("s(age, k=3)", "k in s"),
        ("s(age, monotone='up')", "'increasing', 'decreasing'"),
        ("s(age, value, monotone='increasing')", "one column"),
        ("s(age, age)", "twice"),
        ("s(zone)", "zone"),
        ("s(age * 0)", "two distinct values"),
        ("re(town, penalty=-1)", "positive"),
        ("fuse(age)", "tw.lasso"),
    ],
)
def test_refusals(terms, message):
    with pytest.raises(tw.DataError, match=message):
        fitted(terms)
