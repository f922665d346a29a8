"""re() of bands and of missing values."""

import numpy as np
import pandas as pd
import pytest

import tweedie as tw
from support import policies

FIT = {"exposure": "exposure", "p": 1.5}


@pytest.fixture(scope="module")
def data():
    data = policies(6000).assign(age=lambda d: d.age.round())
    data["amount"] *= np.where((data.age > 40) & (data.zone == "b"), 2, 1)
    data["amount"] *= np.where((data.age > 60) & (data.value > 9000), 2, 1)
    return data.assign(score=data.value.where(np.arange(len(data)) % 7 > 0))


def test_bands_are_fitted_as_a_column_of_them_would_be(data):
    banded = data.assign(
        old=pd.cut(data.age, [0, 40, 60, 100]), dear=pd.cut(data.value, [0, 9000, np.inf])
    )
    inside = "re(cut(age, [40, 60]), zone) + re(cut(age, [40, 60]), cut(value, [9000]))"
    ours = tw.glm(f"amount ~ s(age) + {inside}", data, **FIT)
    theirs = tw.glm("amount ~ s(age) + re(old, zone) + re(old, dear)", banded, **FIT)
    np.testing.assert_allclose(ours.predict(data), theirs.predict(banded), rtol=1e-6)


@pytest.mark.parametrize(
    "terms",
    [
        "s(age) + re(zone) + re(cut(age, [40, 60]), zone)",
        "re(cut(age, [40, 60]), qcut(value, 3)) + re(cut(age, [30]), cut(value, [9000]))",
        "s(value) + re(qcut(value, 5)) + re(age in [20, 30, 45], cut(value, [9000]))",
        's(score, missing="level") + re(missing(score))',
        're(zone) + re(cut(score, [9000]), zone, missing="level")',
    ],
)
def test_their_tariff_and_files_give_the_same_rates(data, terms, tmp_path):
    fit = tw.glm(f"amount ~ {terms}", data, **FIT)
    fit.save(tmp_path / "model.json")
    fit.tariff().export(tmp_path / "tariff.csv")
    new = data.assign(zone=data.zone.where(data.index % 10 > 0, "new"))
    np.testing.assert_array_equal(tw.load(tmp_path / "model.json").predict(new), fit.predict(new))
    tariff = tw.read_tariff(tmp_path / "tariff.csv")
    np.testing.assert_allclose(tariff.predict(new), fit.predict(new), rtol=0.005)


def test_a_few_missing_values_without_claims_keep_a_rate(data):
    lost = data.index[data.amount == 0][:3]
    data = data.assign(age=data.age.mask(data.index.isin(lost)))
    fit = tw.glm('amount ~ s(age, missing="level") + re(missing(age))', data, **FIT)
    assert "missing(age)" not in set(fit.relativities().term)
    assert 0 < fit.predict(data.loc[lost]).min() < fit.predict().mean()


def test_an_option_without_a_meaning_there_is_refused(data):
    with pytest.raises(tw.DataError, match="monotone= has no meaning inside re"):
        tw.glm('amount ~ re(cut(age, [40], monotone="increasing"), zone)', data, **FIT)
