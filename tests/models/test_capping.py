"""capped() on the left of a formula."""

import pickle

import numpy as np
import pytest

import tweedie as tw
from support import dense_design, dense_glm, policies

CAP = 400
FORMULA = f"capped(amount, {CAP}) ~ zone + cover + age"


@pytest.fixture(scope="module")
def data():
    data = policies()
    data.loc[data.amount.idxmax(), "amount"] = 1e5
    return data


@pytest.fixture(scope="module")
def fit(data):
    return tw.glm(FORMULA, data, exposure="exposure", p=1.5)


def expected_rates(train, test):
    limited = train.amount.clip(upper=CAP)
    beta = dense_glm(
        dense_design(train), (limited / train.exposure).values, train.exposure.values, 1.5
    )[0]
    return np.exp(dense_design(test) @ beta) * train.amount.sum() / limited.sum()


def test_the_rates_are_those_of_limited_amounts_times_a_loading(data, fit):
    np.testing.assert_allclose(fit.predict(), expected_rates(data, data), rtol=1e-8)
    assert f"{(data.amount > CAP).sum()} amounts above 400" in fit.notes[0]


def test_a_rate_is_capped_as_it_is_written(data):
    limited = data.rate.clip(upper=CAP)
    loading = (data.rate @ data.exposure) / (limited @ data.exposure)
    ours, theirs = (
        tw.glm(f"{left} ~ zone", data.assign(own=limited * loading), weights="exposure", p=1.5)
        for left in (f"capped(rate, {CAP})", "own")
    )
    np.testing.assert_allclose(ours.coef, theirs.coef, rtol=1e-9)


def test_it_is_judged_on_the_whole_amounts(data, fit):
    assert fit.evaluate().deviance == pytest.approx(fit.evaluate(data).deviance)
    assert fit.evaluate().deviance > 1.1 * fit.deviance


def test_each_fold_has_its_own_loading(data, fit):
    odd = np.arange(len(data)) % 2
    found = tw.cross_validate(pickle.loads(pickle.dumps(fit)), odd)
    expected = expected_rates(data[odd == 0], data[odd == 1])
    np.testing.assert_allclose(found.predictions[odd == 1], expected, rtol=1e-7)
    assert found.balance == pytest.approx(data.amount.sum() / (found.predictions @ data.exposure))


@pytest.mark.parametrize(
    ("formulas", "message"),
    [
        (["capped(claims, 2) ~ zone", "amount ~ zone"], "not for the number of claims"),
        (["claims ~ zone", "capped(amount) ~ zone"], "the amounts and their limit"),
        (["claims ~ zone", "capped(amount, 0) ~ zone"], "must be positive"),
    ],
)
def test_a_wrong_cap_is_refused(data, formulas, message):
    with pytest.raises(tw.DataError, match=message):
        tw.frequency_severity(*formulas, data, exposure="exposure")
