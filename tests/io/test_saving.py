import json
import pickle
from functools import cache

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import support
import tweedie as tw
from support import FORMULA
from tweedie.io import envelope

DATA = support.policies()
RICH = (
    "amount ~ zone * cover + bs(age, df=4) + cut(value, [6000, 9000])"
    " + C(year, base=2022):log(value)"
)
MODELS = {
    "glm": lambda: tw.glm(RICH, DATA, exposure="exposure", counts="claims", offset="value / 1e6"),
    "quasi-poisson": lambda: tw.glm(
        "rate ~ zone + poly(age, 2)", DATA, weights="exposure", p=1, ridge={"zone": 9}
    ),
    "power link": lambda: tw.glm(
        "amount ~ cr(age, df=3)", DATA, exposure="exposure", link_power=0.5, groups="policy"
    ),
    "gee": lambda: tw.gee(
        FORMULA, DATA, groups="policy", time="year", correlation="unstructured", exposure="exposure"
    ),
    "double_glm": lambda: tw.double_glm(FORMULA, DATA, dispersion="~ cover", exposure="exposure"),
    "frequency_severity": lambda: tw.frequency_severity(
        "claims ~ zone", FORMULA, DATA, exposure="exposure", dependent=True, balance=True
    ),
}
RESERVES = {
    "reserve": lambda: tw.reserving.bootstrap(tw.datasets.swiss_motor(), size=20),
    "mack": lambda: tw.reserving.mack(tw.datasets.lumber()),
}
SAVED = support.ROOT / "tests" / "saved"


@cache
def fitted(name):
    return (MODELS | RESERVES)[name]()


def copies(result, folder):
    result.save(folder / "model.json")
    tw.load(folder / "model.json").save(folder / "again.json")
    assert (folder / "again.json").read_bytes() == (folder / "model.json").read_bytes()
    return tw.load(folder / "model.json"), pickle.loads(pickle.dumps(result))


@pytest.mark.parametrize("name", MODELS)
def test_models_come_back_to_the_bit(tmp_path, name):
    fit = fitted(name)
    for copy in copies(fit, tmp_path):
        assert type(copy) is type(fit)
        assert copy.summary() == fit.summary()
        pd.testing.assert_frame_equal(
            copy.predict_interval(DATA, total=True),
            fit.predict_interval(DATA, total=True),
            check_exact=True,
        )
        pd.testing.assert_frame_equal(copy.cov, fit.cov, check_exact=True)
        assert copy.evaluate(DATA).deviance == pytest.approx(fit.deviance)
    assert (tmp_path / "model.json").stat().st_size < 8 * 2 * len(DATA)  # less than two columns
    with pytest.raises(tw.DataError, match="Pass the data"):
        tw.load(tmp_path / "model.json").residuals()


@pytest.mark.parametrize("name", RESERVES)
def test_reserves_come_back(tmp_path, name):
    for copy in copies(fitted(name), tmp_path):
        assert copy.summary() == fitted(name).summary()
        pd.testing.assert_series_equal(copy.by_calendar, fitted(name).by_calendar, check_exact=True)


def test_a_wide_matrix_model_comes_back(tmp_path):
    X = np.random.default_rng(0).random((3000, 150))
    fit = tw.glm_arrays(X, DATA.rate, weights=DATA.exposure, p=1.5)
    for copy in copies(fit, tmp_path):
        pd.testing.assert_frame_equal(
            copy.predict_interval(X), fit.predict_interval(X), check_exact=True
        )


@pytest.mark.parametrize(
    "path",
    sorted(SAVED.glob("v*/*.model.json")),
    ids=lambda path: f"{path.parent.name}/{path.name}",
)
def test_files_from_released_versions_open(path):
    result = tw.load(path)
    expected = json.loads((path.parent / "expected.json").read_text())[path.name]
    found = (
        result.predict(pd.read_csv(path.parent / "rows.csv"))
        if isinstance(result, tw.Fit)
        else result.total
    )
    np.testing.assert_allclose(found, expected, rtol=1e-12)
    assert result.summary()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[:-40], "cut short"),
        (lambda text: "", "cut short"),
        (lambda text: "[1]", "not a model"),
        (lambda text: "[" * 10**5, "not valid JSON"),
        (lambda text: text.replace('"converged": true', '"converged": false'), "edited"),
        (lambda text: text.replace('"version": 3', '"version": 4'), "newer"),
    ],
)
def test_damaged_files_are_refused(tmp_path, change, message):
    path = tmp_path / "model.json"
    fitted("glm").save(path)
    path.write_text(change(path.read_text()))
    with pytest.raises(tw.DataError, match=message):
        tw.load(path)


@pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore::tweedie.DataWarning")
@settings(max_examples=400)
@given(st.sampled_from([*MODELS, *RESERVES]), st.data())
def test_a_forged_file_loads_or_gives_a_data_error(tmp_path_factory, name, data):
    """Even with its checksum mended, a file can neither run code nor fail obscurely."""
    path = tmp_path_factory.getbasetemp() / "forged.json"
    fitted(name).save(path)
    document = json.loads(path.read_text())
    owner, key = document, "model"
    while isinstance(node := owner[key], dict | list) and node and data.draw(st.integers(0, 9)) < 9:
        owner = node
        key = data.draw(st.sampled_from(list(node) if isinstance(node, dict) else range(len(node))))
    owner[key] = data.draw(
        st.sampled_from(
            [None, -1, 0, 10**30, 0.5, "", "__import__('os').abort()", [], [[]], {}, True]
        )
    )
    envelope.save(path, document["kind"], document["model"])
    try:
        assert tw.load(path).summary()
    except tw.DataError as error:
        assert "forged.json" in str(error)


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def fail(_):
        raise OSError("the disk is full")

    (tmp_path / "model.json").write_text("old")
    monkeypatch.setattr("os.fsync", fail)
    with pytest.raises(OSError, match="disk is full"):
        fitted("glm").save(tmp_path / "model.json")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_exported_text_stays_text(tmp_path):
    fit = tw.glm(
        "amount ~ zone", DATA.replace({"zone": {"a": "=1+1", "b": "@SUM(A1)", "c": "-5"}}), p=1.5
    )
    for suffix in ("csv", "xlsx", "parquet"):
        fit.export(tmp_path / f"tariff.{suffix}")
        np.testing.assert_allclose(
            tw.read_table(tmp_path / f"tariff.{suffix}").relativity, fit.relativities().relativity
        )
    assert set(pd.read_csv(tmp_path / "tariff.csv").level) == {
        "base rate",
        "'=1+1",
        "'@SUM(A1)",
        "-5",
        "d",
    }
    cells = {
        cell.value: cell.data_type
        for cell in openpyxl.load_workbook(tmp_path / "tariff.xlsx").active["B"]
    }
    assert cells["=1+1"] == "s"
