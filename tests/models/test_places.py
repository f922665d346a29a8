"""place() against dense kriging, and in every model."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize
from scipy.stats import chi2

import mapped
import tweedie as tw
from mapped import BORDERS, PLACE, SCALE, Kriged, P
from tweedie.estimation.problem import Problem
from tweedie.formula.grammar import parse
from tweedie.models.fit import run_of

DATA = mapped.policies()


def fitted(data=DATA, term=PLACE, **options):
    options = {"p": P, "scale": SCALE} | options
    return tw.glm(f"amount ~ age + {term}", data, exposure="exposure", **options)


def sizes(fit):
    """Return the field's deviation, the towns' own, and the range."""
    row = fit.smooths.iloc[-1]
    return np.sqrt(row.sd**2 - row.own_sd**2), row.own_sd, row.range


def record(fit):
    return run_of(fit).record.main


def middle_range(fit):
    return np.prod(next(e.map for e in record(fit).layout.encoders.values() if e.map).ranges) ** 0.5


def best_sizes(dense, prior, start, middle):
    def criterion(logs):
        return dense.restricted(prior(*np.exp(logs))) + (logs[-1] - np.log(middle)) ** 2 / 4

    found = minimize(criterion, np.log(start), method="Nelder-Mead", options={"xatol": 1e-5})
    return np.exp(found.x), criterion(np.log(start)) - found.fun


@pytest.fixture(scope="module")
def fit():
    return fitted()


@pytest.fixture(scope="module")
def dense(fit):
    return Kriged.of(DATA, mapped.field_covariance(DATA, *sizes(fit)))


def test_a_map_of_eleven_towns_is_kriged_exactly():
    data = mapped.policies(3000, 11, seed=6, own_sd=0.2)
    fit = fitted(data)
    dense = Kriged.of(data, mapped.field_covariance(data, *sizes(fit)))
    np.testing.assert_allclose(record(fit).maximum, dense.mode, atol=1e-6)
    errors = np.sqrt((dense.design @ dense.covariance * dense.design).sum(axis=1))
    np.testing.assert_allclose(fit.predict_interval().stderr_link, errors, rtol=1e-5)
    contrasts = np.diff(np.eye(13)[1:], axis=0)[1:]
    ours, theirs = (contrasts @ x @ contrasts.T for x in (fit.cov.to_numpy(), dense.covariance))
    np.testing.assert_allclose(ours, theirs, atol=1e-7)
    information = np.linalg.inv(dense.covariance)
    prior = np.linalg.inv(mapped.field_covariance(data, *sizes(fit)))
    assert fit.degrees == pytest.approx(13 - np.vdot(prior, dense.covariance[2:, 2:]), abs=1e-4)
    own = (information[2:, 2:] - prior).diagonal()
    others = 1 / np.linalg.inv(information[2:, 2:]).diagonal() - own
    at_mean = own * np.exp((P - 2) * dense.mode[2:])
    np.testing.assert_allclose(
        fit.relativities().credibility[2:], at_mean / (at_mean + others), rtol=1e-4
    )
    found = best_sizes(
        dense, lambda *x: mapped.field_covariance(data, *x), sizes(fit), middle_range(fit)
    )
    np.testing.assert_allclose(sizes(fit), found[0], rtol=2e-3)


def test_a_larger_map_is_close_to_dense_kriging(fit, dense):
    errors = np.sqrt((dense.design @ dense.covariance * dense.design).sum(axis=1))
    gaps = dense.design @ (record(fit).maximum - dense.mode) / errors
    assert np.sqrt(np.mean(gaps**2)) < 0.03
    np.testing.assert_allclose(fit.predict_interval().stderr_link, errors, rtol=0.01)
    prior = lambda *x: mapped.field_covariance(DATA, *x)  # noqa: E731
    assert best_sizes(dense, prior, sizes(fit), middle_range(fit))[1] < 0.05


def test_neighbours_give_the_autoregression():
    fit = fitted(term=BORDERS)
    row, unit = fit.smooths.iloc[0], (DATA.amount.sum() / DATA.exposure.sum()) ** (2 - P) / SCALE

    def prior(weight, reach):
        return np.linalg.inv(mapped.border_precision(DATA, weight, reach))

    dense = Kriged.of(DATA, own := prior(*(found := (row.penalty * unit, row.range))))
    np.testing.assert_allclose(record(fit).maximum, dense.mode, atol=1e-6)
    np.testing.assert_allclose(found, best_sizes(dense, prior, found, middle_range(fit))[0], 2e-3)
    assert row.sd == pytest.approx(np.sqrt(own.diagonal().mean()))


def test_each_place_is_charged_its_mean_rate(fit, dense):
    prior = mapped.field_covariance(DATA, *sizes(fit))
    effects, weights = dense.draws(DATA, prior)
    means = np.average(np.exp(effects), 0, weights)
    ours = fit.relativities().relativity[2:].to_numpy()
    assert ours.mean() == pytest.approx(1)
    # The lift from the mode to the mean differs between towns, and ours explains most of that.
    lifts = np.log(means) - dense.mode[2:]
    assert np.std(np.log(ours) - record(fit).maximum[2:] - lifts) < 0.25 * lifts.std()
    assert fit.predict(total=True).sum() == pytest.approx(DATA.amount.sum())


def test_a_new_place_gets_the_conditional_mean(fit, dense):
    sites = np.random.default_rng(1).uniform(-10, 110, (40, 2))
    new = pd.DataFrame(
        {"town": 1000 + np.arange(40), "x": sites[:, 0], "y": sites[:, 1], "age": 40}
    )
    sd, own_sd, reach = sizes(fit)
    prior = mapped.field_covariance(DATA, sd, own_sd, reach)
    cross = mapped.exponential(sites, mapped.positions(DATA), sd, reach)
    slopes = np.linalg.solve(prior, cross.T).T
    left = sd**2 + own_sd**2 - (slopes * cross).sum(axis=1)
    effects, weights = dense.draws(DATA, prior)
    # Effects are against the mean town, which is also what a place far from all others gets.
    level = np.log(np.average(np.exp(effects), 0, weights).mean())
    means = np.log(np.average(np.exp(effects @ slopes.T), 0, weights)) + left / 2 - level
    means -= (1 - slopes.sum(axis=1)) * ((sd**2 + own_sd**2) / 2 - level)
    found = fit.predict_interval(new)
    base = np.exp(fit.coef["Intercept"] + 40 * fit.coef["age"])
    np.testing.assert_allclose(np.log(found.prediction / base), means, atol=0.015)
    rows = np.column_stack([np.ones(40), new.age, slopes])
    errors = np.sqrt(left + (rows @ dense.covariance * rows).sum(axis=1))
    np.testing.assert_allclose(found.stderr_link, errors, rtol=0.03)
    np.testing.assert_allclose(fit.predict(new[5:6]), found.prediction[5])


@pytest.mark.parametrize("term", [PLACE, BORDERS])
def test_a_new_place_is_rated_as_one_without_claims_would_be(term):
    """A town whose only row has almost no exposure is in the field, and tells it nothing."""
    is_new = DATA.town.isin([5, 40, 77])
    idle = DATA[is_new].drop_duplicates("town").assign(exposure=1e-9, amount=0.0)
    within = fitted(pd.concat([DATA[~is_new], idle]), term).predict_interval(idle)
    without = fitted(DATA[~is_new], term).predict_interval(idle.assign(town=idle.town + 500))
    np.testing.assert_allclose(without.prediction, within.prediction, rtol=0.05)
    ratios = without.stderr_link / within.stderr_link
    # From a list of neighbours the error is a bound.
    assert ratios.between(*((0.97, 1.03) if term == PLACE else (1, 1.3))).all()


@pytest.mark.parametrize("term", [PLACE, BORDERS])
def test_it_is_nearer_the_truth_than_a_random_effect(term):
    data = mapped.policies(3000, 400, own_sd=0.05)
    ours, plain = (np.log(fitted(data, x).predict() / data.truth).std() for x in (term, "re(town)"))
    best = Kriged.of(data, mapped.field_covariance(data, 0.35, 0.05, 25))
    least = np.std(best.design @ best.mode - np.log(data.truth))
    assert ours - least < (plain - least) / 4


def test_a_range_can_be_given():
    fit = fitted(term="place(town, x, y, range=12)")
    assert fit.smooths.range.iloc[0] == pytest.approx(12)
    dense = Kriged.of(DATA, mapped.field_covariance(DATA, *sizes(fit)))
    np.testing.assert_allclose(record(fit).maximum, dense.mode, atol=0.02)


@pytest.mark.parametrize("term", [PLACE, BORDERS])
def test_without_an_effect_it_settles_and_its_test_holds(term):
    fits = [fitted(mapped.policies(1500, 60, k, 0, 0), term, scale="pooled") for k in range(25)]
    assert all(fit.converged for fit in fits)
    assert np.median([fit.smooths.degrees.iloc[0] for fit in fits]) < 2
    values = np.array([fit.smooths.p_value.iloc[0] for fit in fits])
    assert (values < 0.05).sum() <= 3
    assert 0.35 < values.mean() < 0.65


def test_the_statistic_of_the_test_is_the_dense_one():
    data = mapped.policies(4000, 120, 4, 0.07, 0.03)
    fit = fitted(data)
    dense = Kriged.of(data, mapped.field_covariance(data, *sizes(fit)))
    whole = np.linalg.inv(dense.covariance)
    whole[2:, 2:] -= np.linalg.inv(mapped.field_covariance(data, *sizes(fit)))
    own = whole[2:, 2:] - whole[2:, :2] @ np.linalg.solve(whole[:2, :2], whole[:2, 2:])
    scores = own @ dense.mode[2:] - dense.gradient[2:]
    shape = mapped.field_covariance(data, 0.5**0.5, 0.1**0.5, middle_range(fit))
    values = np.linalg.eigvals(shape @ own).real
    degrees = values.sum() ** 2 / (values @ values)
    expected = chi2.sf(scores @ shape @ scores / values.sum() * degrees, degrees)
    assert np.log(fit.smooths.p_value.iloc[0]) == pytest.approx(np.log(expected), rel=0.25)


@settings(max_examples=5, derandomize=True, deadline=None)
@given(st.floats(0, 6.3), st.sampled_from([1e-6, 1e3]), st.floats(-1e3, 1e3))
def test_the_grid_and_the_order_of_the_rows_do_not_matter(angle, unit, shift):
    data = mapped.policies(1500, 11, seed=3)
    turned = (data.x + 1j * data.y + shift) * np.exp(1j * angle) * unit
    moved = data.assign(x=turned.to_numpy().real, y=turned.to_numpy().imag)[::-1]
    np.testing.assert_allclose(fitted(moved).predict()[::-1], fitted(data).predict(), rtol=0.01)


def test_degrees_are_kilometres_on_the_globe_and_may_cross_180(fit):
    lat, lon = (DATA.y - 50) / 111.195, (DATA.x - 50) / 111.195
    for middle in (20, 180):
        data = DATA.assign(lat=lat, long=(lon + middle + 180) % 360 - 180)
        found = fitted(data, "place(town, lon=long, lat=lat)")
        np.testing.assert_allclose(sizes(found), sizes(fit), rtol=0.02)
        np.testing.assert_allclose(found.predict(), fit.predict(), rtol=0.01)
    assert data.long.min() < -179 < 179 < data.long.max()


def test_places_may_share_a_point():
    data = mapped.policies(3000, 11, seed=6, own_sd=0.2)
    data.loc[data.town < 4, ["x", "y"]] = 30.0
    fit = fitted(data)
    dense = Kriged.of(data, mapped.field_covariance(data, *sizes(fit)))
    np.testing.assert_allclose(record(fit).maximum, dense.mode, atol=1e-5)
    crowded = DATA.assign(x=DATA.x // 50, y=DATA.y // 50)
    assert fitted(crowded).converged


@pytest.mark.parametrize(("rows", "towns", "seed"), [(4000, 120, 0), (3000, 400, 2)])
@pytest.mark.slow
def test_a_table_of_totals_is_smoothed_and_not_copied(rows, towns, seed):
    data = mapped.policies(rows, towns, seed).assign(truth=lambda x: x.truth * x.exposure)
    totals = data.groupby(["town", "x", "y", "borders"], as_index=False).sum(numeric_only=True)

    def of(term, **options):
        return tw.glm(f"amount ~ {term}", totals, exposure="exposure", p=P, **options)

    fits = of(PLACE), of(PLACE, scale=SCALE), of(BORDERS, scale=SCALE)
    errors = [np.log(fit.predict(total=True) / totals.truth).std() for fit in fits]
    assert max(errors) < 1.1 * min(errors) < np.log(totals.truth / totals.exposure).std()
    assert ["one row for each place" in " ".join(fit.notes) for fit in fits] == [True, False, False]
    with pytest.raises(tw.DataError, match="cannot tell their effects from noise"):
        of(BORDERS)


# ---- Beside other terms, and in other models ----

OTHERS = 's(age, monotone="decreasing") + re(cover) + re(town, cover) + '


def test_it_shares_the_sparse_block_with_a_large_random_effect():
    rng = np.random.default_rng(2)
    data = mapped.policies(5000, 11, seed=3, own_sd=0.3).assign(model=rng.permutation(5000) % 450)
    data["amount"] *= np.exp(rng.normal(0, 0.4, 450))[data.model]
    fit = fitted(data, f"re(model) + {PLACE}")
    prior = np.linalg.inv(mapped.field_covariance(data, *sizes(fit)))
    design = np.column_stack(
        [np.ones(5000), data.age, np.eye(450)[data.model], np.eye(11)[data.town]]
    )
    penalty = np.pad(prior, (452, 0))
    penalty[2:452, 2:452] = np.eye(450) / fit.smooths.sd.iloc[0] ** 2
    mode = record(fit).maximum[record(fit).shown]
    mu = np.exp(design @ mode)
    up, down = data.exposure * mu ** (2 - P) / SCALE, data.amount * mu ** (1 - P) / SCALE
    np.testing.assert_allclose(design.T @ (down - up), penalty @ mode, atol=1e-4)
    inverse = np.linalg.inv(design.T * up.to_numpy() @ design + penalty)
    errors = np.sqrt((design @ inverse * design).sum(axis=1))
    np.testing.assert_allclose(fit.predict_interval().stderr_link, errors, rtol=1e-4)
    assert fit.degrees == pytest.approx(463 - np.vdot(inverse, penalty), abs=1e-3)


def test_two_maps_fit_together():
    work = DATA[["town", "x", "y"]].sample(frac=1, random_state=0).to_numpy().T
    data = DATA.assign(work=work[0], u=work[1], v=work[2])
    fit = fitted(data, f"{PLACE} + place(work, u, v)")
    assert fit.converged
    assert fit.smooths.degrees.iloc[1] < 10 < fit.smooths.degrees.iloc[0]
    new = data[:50].assign(town=np.arange(50) + 500, work=np.arange(50) + 500)
    assert np.corrcoef(fit.predict_interval(new).prediction, data.truth[:50])[0, 1] > 0.7


@pytest.mark.slow
def test_a_warm_start_ends_where_a_cold_one_does():
    formula = f"amount ~ cover + s(age) + re(town, cover) + {PLACE}"
    source = run_of(tw.glm(formula, DATA, exposure="exposure", p=P)).job.source
    problem = Problem(source.samples, source.encoders, P)
    cold = problem.solve(parse(formula))
    for start in (f"amount ~ {PLACE}", "amount ~ s(age)", formula):
        warm = problem.solve(parse(formula), problem.solve(parse(start)))
        np.testing.assert_allclose(
            warm.mean.point.coefficients, cold.mean.point.coefficients, atol=1e-4
        )


MODELS = {
    "power": lambda term: tw.glm(
        f"amount ~ age + {term}", DATA, exposure="exposure", counts="claims"
    ),
    "monotone": lambda term: fitted(term=OTHERS.replace("age", "I(age)") + term + " - age"),
    "robust": lambda term: fitted(term=term, covariance="robust", scale="pooled"),
    "lasso": lambda term: tw.lasso(
        f"amount ~ age + cover + {term}",
        DATA,
        exposure="exposure",
        p=P,
        penalty=[0.1, 0.01],
        folds=2,
    ),
    "double": lambda term: tw.double_glm(
        f"amount ~ age + {term}", DATA, dispersion=f"~ {term}", exposure="exposure", counts="claims"
    ),
    "two parts": lambda term: tw.frequency_severity(
        f"claims ~ age + {term}",
        f"amount ~ age + {term}",
        DATA,
        exposure="exposure",
        dependent=True,
    ),
}


@pytest.mark.parametrize("term", [PLACE, BORDERS])
@pytest.mark.parametrize("name", MODELS)
def test_every_model_fits_saves_and_tabulates_it(name, term, tmp_path):
    fit = MODELS[name](term)
    assert fit.converged
    assert fit.predict(total=True).sum() == pytest.approx(DATA.amount.sum())
    assert np.corrcoef(fit.predict(), DATA.truth)[0, 1] > 0.75
    new = DATA[:200].assign(
        town=np.where(DATA.town[:200] % 3, DATA.town[:200], DATA.town[:200] + 500)
    )
    found = fit.predict_interval(new)
    assert ((found.lower < DATA.truth[:200]) & (DATA.truth[:200] < found.upper)).mean() > 0.7
    fit.save(tmp_path / "model.json")
    for copy in (tw.load(tmp_path / "model.json"), pickle.loads(pickle.dumps(fit))):
        pd.testing.assert_frame_equal(copy.predict_interval(new), found)
        pd.testing.assert_frame_equal(copy.smooths, fit.smooths)
        pd.testing.assert_frame_equal(copy.cov, fit.cov)
        np.testing.assert_allclose(copy.tariff(new).predict(new), found.prediction, rtol=0.005)


def test_the_sandwich_agrees_where_the_model_is_right(fit):
    robust = fitted(covariance="robust").predict_interval().stderr_link
    assert np.median(robust / fit.predict_interval().stderr_link) == pytest.approx(1, abs=0.1)


def test_tests_and_folds(fit):
    assert (fit.drop1().robust_p_value < 1e-4).all()
    noise = fitted(term=f"cover + {PLACE}", scale="pooled")
    assert noise.drop1().robust_p_value["cover"] == pytest.approx(
        noise.wald_tests().p_value["cover"], abs=0.05
    )
    ours, plain = (tw.cross_validate(x, 3, "town") for x in (fit, fitted(term="re(town)")))
    assert ours.deviance < 0.98 * plain.deviance
    with pytest.raises(tw.DataError, match="zones="):
        fit.test_merge(PLACE, [1, 2])
    with pytest.raises(tw.DataError, match=r"GEE cannot fit place\(town"):
        tw.gee(f"amount ~ {PLACE}", DATA, groups="age", p=P)
