"""A random effect of several factors has columns only for the cells that occur."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import tweedie as tw


def vehicles(makes, models, rows=6000):
    rng = np.random.default_rng(0)
    model = rng.integers(models, size=rows)
    claims = rng.poisson(0.8 * rng.lognormal(0, 0.5, models)[model])
    sizes = 1000 * rng.lognormal(0, 0.3, models)[model]
    names = {"make": [f"k{k % makes}" for k in model], "model": [f"m{k}" for k in model]}
    amounts = {"claims": claims, "amount": rng.gamma(claims, sizes)}
    return pd.DataFrame(names | amounts | {"x": rng.random(rows)})


# A known cell, one whose levels are known apart, and new levels.
NEW = pd.DataFrame({"make": ["k1", "k2", "k1", "z"], "model": ["m1", "m1", "z", "z"], "x": 0.5})
MODELS = {
    "glm": lambda term, data: tw.glm(f"amount ~ x + {term}", data, p=1.5),
    "two parts": lambda term, data: tw.frequency_severity(
        f"claims ~ {term}", f"amount ~ {term}", data, dependent=True
    ),
    "double": lambda term, data: tw.double_glm(f"amount ~ {term}", data, dispersion="~ x", p=1.5),
}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize(("makes", "models"), [(20, 300), (1500, 4000)])
def test_it_is_the_pasted_key(name, makes, models, tmp_path):
    data = vehicles(makes, models, 3 * models + 3000)
    new = pd.concat([data[:3], NEW], ignore_index=True)
    pasted, new_pasted = (x.assign(key=x.make + x.model) for x in (data, new))
    peer, fit = MODELS[name]("re(key)", pasted), MODELS[name]("re(make, model)", data)
    expected = peer.predict_interval(new_pasted)
    fit.save(tmp_path / "fit.json")
    for own in (fit, pickle.loads(pickle.dumps(fit)), tw.load(tmp_path / "fit.json")):
        assert_allclose(own.predict_interval(new), expected, 1e-6)
    assert fit.degrees == pytest.approx(peer.degrees, 1e-6)
    table = fit.relativities().query("term == 're(make, model)'")
    assert set(table.level) == set(data.make + ":" + data.model)

    tariff = fit.tariff(tolerance=1e-4)
    tariff.export(tmp_path / "tariff.csv")
    assert len(tariff.tables["make:model"]) == len(table) + 1
    for own in (tariff, tw.read_tariff(tmp_path / "tariff.csv")):
        assert_allclose(own.predict(new), expected.prediction, 2e-4)


def test_refits_give_what_the_whole_product_gives(monkeypatch):
    data = vehicles(12, 100, 2000)

    def figures():
        fit = tw.glm("amount ~ x + make + re(make, model)", data, p=1.5)
        merged = fit.test_merge("re(make, model)", ["k1", "k2"])
        tests = [fit.drop1().aic, [merged.aic_small, tw.cross_validate(fit, 2).deviance]]
        return len(fit.coef), np.concatenate(tests)

    columns, sparse = figures()
    monkeypatch.setattr("tweedie.design.cells._FEW_CELLS", np.inf)
    all_columns, whole = figures()
    assert (columns, all_columns) == (13 + 100, 13 + 1200)
    assert_allclose(sparse, whole, 1e-6)
