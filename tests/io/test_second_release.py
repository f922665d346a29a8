"""Every kind of result that commit 970a357 could save or pickle opens, and gives what it gave."""

import gzip
import json
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import support
import tweedie as tw

FOLDER = support.ROOT / "tests" / "saved" / "970a357"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())
ROWS = pd.read_csv(FOLDER / "rows.csv")
MATRIX = np.column_stack([np.ones(len(ROWS)), ROWS.driver_age, ROWS.bonus])


def unpickled(name):
    return pickle.loads(gzip.decompress((FOLDER / f"{name}.pickle.gz").read_bytes()))


def numbers(*items):
    tables = (x.select_dtypes("number") if isinstance(x, pd.DataFrame) else x for x in items)
    return np.concatenate([np.ravel(np.asarray(x, float)) for x in tables])


def of_fit(fit):
    rows = MATRIX if "column" in fit.formula else ROWS
    figures = [fit.p, fit.degrees, fit.deviance, fit.scale, fit.converged, len(fit.notes)]
    return numbers(fit.predict_interval(rows), figures, fit.stderr[:9], fit.smooths)


def of_rows(fit):
    """A pickle holds the rows, and all that is needed to fit them again."""
    return numbers(fit.predict()[:8], tw.cross_validate(fit, 2, p=1.5).deviance)


def of_reserve(reserve):
    has_draws = any(word in reserve.method.lower() for word in ("bootstrap", "dynamic"))
    return numbers(reserve.by_origin, reserve.by_calendar, reserve.draws[:3] if has_draws else 0)


OTHERS = {
    "comparison": lambda x: numbers(x.df, x.statistic, x.robust_p_value),
    "dispersion": lambda x: numbers(x.p, x.phi, x.p_interval()),
    "independence": numbers,
    "joined": lambda x: numbers(x.loading, x.data.amount.sum()),
    "law": lambda x: numbers(x.cdf(100.0)),
    "predictor": lambda x: numbers(x.coef, x.relativities()),
    "regressor": lambda x: numbers(x.predict(MATRIX[:, 1:]), x.coef_),
    "segments": lambda x: numbers(x.table),
    "summary": lambda x: numbers(len(str(x))),
    "trained": lambda x: numbers(x.history),
    "triangle": lambda x: numbers(x.cumulative, x.exposure),
    "validation": lambda x: numbers(x.deviance, x.spread, x.predictions[:8]),
}


@pytest.mark.parametrize("name", EXPECTED["fits"])
def test_fits_predict_as_they_did(name, tmp_path):
    pickled = unpickled(name)
    pickled.save(tmp_path / "again.json")
    for fit in (pickled, tw.load(FOLDER / f"{name}.json"), tw.load(tmp_path / "again.json")):
        assert_allclose(of_fit(fit), np.array(EXPECTED["fits"][name], float), 1e-10, 1e-14)
        assert fit.title in fit.summary()


@pytest.fixture
def folds_in_turns(monkeypatch):
    """That commit dealt each run of rows to the folds in turn, from a hashed start."""

    def dealt(first, count, total, folds, seed):
        runs, turns = np.divmod(np.arange(first, first + count, dtype="u8"), np.uint64(folds))
        starts = pd.util.hash_array(runs ^ np.uint64(seed[0])) % np.uint64(folds)
        return (starts + turns) % np.uint64(folds)

    monkeypatch.setattr("tweedie.design.folds._dealt", dealt)


@pytest.mark.filterwarnings("ignore::tweedie.DataWarning")
@pytest.mark.parametrize("name", EXPECTED["rows"])
@pytest.mark.usefixtures("at_maximum", "folds_in_turns")
def test_pickled_fits_are_fitted_again_as_they_were(name):
    assert_allclose(of_rows(unpickled(name)), EXPECTED["rows"][name], 1e-4)


@pytest.mark.parametrize("name", EXPECTED["tariffs"])
def test_tariffs_rate_as_they_did(name):
    files = [tw.read_tariff(FOLDER / f"{name}.{suffix}") for suffix in ("csv", "xlsx")]
    for tariff in (unpickled(name), *files):
        assert_allclose(tariff.predict(ROWS), EXPECTED["tariffs"][name], 1e-10)


@pytest.mark.parametrize("name", EXPECTED["reserves"])
def test_reserves_are_as_they_were(name):
    for reserve in (unpickled(name), tw.load(FOLDER / f"{name}.json")):
        assert_allclose(of_reserve(reserve), np.array(EXPECTED["reserves"][name], float), 1e-10)


@pytest.mark.parametrize("name", EXPECTED["others"])
def test_other_pickles_open(name):
    if name == "regressor":
        pytest.importorskip("sklearn")
    if name in {"joined", "validation"}:  # they hold frames, which no older pandas can unpickle
        pytest.importorskip("pandas", "3")
    found = OTHERS[name](unpickled(name))
    assert_allclose(found, np.array(EXPECTED["others"][name], float), 1e-10)
