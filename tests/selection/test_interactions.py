"""The pairs that a fitted model lacks."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import tweedie as tw
from searched import book, error
from tweedie.models.fit import run_of
from tweedie.selection.interactions import actual_over_expected

DATA, TERMS = book(), "bs(age, df=5) + log(bonus) + zone + cover"
GIVEN = {"data": DATA, "exposure": "exposure"}
MODELS = {
    "glm": lambda: tw.glm(f"amount ~ {TERMS}", **GIVEN, p=1.5),
    "gee": lambda: tw.gee(f"amount ~ {TERMS}", **GIVEN, p=1.5, groups=np.arange(len(DATA)) // 2),
    "double": lambda: tw.double_glm(f"amount ~ {TERMS}", **GIVEN, dispersion="~ cover", p=1.5),
    "two parts": lambda: tw.frequency_severity(f"claims ~ {TERMS}", f"amount ~ {TERMS}", **GIVEN),
    "lasso": lambda: tw.lasso(f"amount ~ {TERMS}", **GIVEN, p=1.5, penalty=1e-4),
}


@pytest.fixture(scope="module")
def fit():
    return MODELS["glm"]()


@pytest.mark.parametrize("kind", MODELS)
def test_the_true_pair_comes_first_and_alone(kind):
    table = MODELS[kind]().interactions()
    assert len(table) == 6 * table.part.nunique()
    chosen = table[table.evidence > table.needed]
    assert set(zip(chosen["first"], chosen["second"], strict=True)) == {("age", "zone")}
    assert chosen.index[0] == 0


def test_its_term_can_be_added_and_then_leaves_nothing(fit):
    larger = tw.glm(f"{fit.formula} + {fit.interactions().term[0]}", **GIVEN, p=1.5)
    assert error(larger, DATA) < 0.7 * error(fit, DATA)
    assert (larger.interactions().eval("evidence - needed") < 0).all()


def test_other_rows_and_columns_may_be_given(fit, tmp_path):
    fit.save(tmp_path / "model.json")
    loaded = tw.load(tmp_path / "model.json")
    pd.testing.assert_frame_equal(loaded.interactions(DATA), fit.interactions())
    for table in (
        fit.interactions(columns=["colour", "age", "zone"]),
        loaded.interactions(DATA, columns=["colour", "age", "zone"]),
    ):
        assert table["first"].tolist() == ["age", "colour", "colour"]
    with pytest.raises(tw.DataError, match="Pass the data"):
        loaded.interactions()
    with pytest.raises(tw.DataError, match="'claims' gives away"):
        fit.interactions(columns=["age", "claims"])


def test_the_plot_has_each_cell_s_ratio_and_interval(fit):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    ax = tw.plots.interaction(fit, ("cover", "colour"))
    rows = DATA.assign(expected=fit.predict(total=True)).eval("square = (amount - expected) ** 2")
    cells = rows[rows.cover == "basic"].groupby("colour")[["amount", "expected", "square"]].sum()
    assert_allclose(ax.lines[0].get_ydata(), cells.amount / cells.expected, rtol=1e-4)
    lengths = np.ptp([x[:, 1] for x in ax.collections[0].get_segments()], axis=1)
    assert_allclose(lengths, 2 * 1.96 * cells.square**0.5 / cells.expected, rtol=0.25)
    assert {tw.plots.interaction(fit).get_xlabel()} <= {"age", "zone"}
    pyplot.close("all")


@pytest.mark.parametrize("pair", [("age", "zone"), ("cover", "colour")])
def test_a_pair_s_rows_are_read_once(fit, pair):
    data = DATA.assign(amount=DATA.amount.mask(DATA.index == DATA.index[3]))
    with pytest.warns(tw.DataWarning) as caught:
        table = actual_over_expected(run_of(fit).record, pair, data, 0.95)
    assert len(caught) == 1
    assert set(table.index.names) == set(pair)
