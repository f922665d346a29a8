"""Each type of column, against values that are known."""

import io
import sys
from contextlib import suppress
from datetime import date, timedelta
from decimal import Decimal
from uuid import UUID

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import tweedie as tw
from tweedie.cli import main
from tweedie.frames.columns import Times, Unranked, factorise, read_column

KEY = UUID(int=7)
FIRST, LAST = -62_135_596_800_000, 253_402_300_799_000  # of the years 1 to 9999, in milliseconds


def values(column):
    coded = factorise(read_column(column, "x"))
    return [[*coded.levels, None][code] for code in coded.codes]


@pytest.mark.parametrize(
    ("column", "right"),
    [
        (pa.array([Decimal("0.35"), None]), [0.35, None]),
        (pl.Series([Decimal("0.35"), None]), [0.35, None]),
        (pa.array([Decimal(10**20 + 1), None]), [10**20 + 1, None]),
        (pa.array([Decimal("0.35"), None]).dictionary_encode(), [0.35, None]),
        (pd.array([0.2, None], "Float32"), [0.2, None]),
        (pd.Categorical(np.float32([0.2, np.nan])), [0.2, None]),
        (pa.array([0.2, None], pa.float32()).dictionary_encode(), [0.2, None]),
        (pa.DictionaryArray.from_arrays([0, 1, 2, None], ["a", None, "a"]), ["a", None] * 2),
        (pa.array(["a", None], pa.string_view()), ["a", None]),
        (pa.RunEndEncodedArray.from_arrays([2, 3], ["a", None]), ["a", "a", None]),
        (pa.array([timedelta(2)]), ["2 days"]),
        (pl.Series([timedelta(2)]), ["2 days"]),
        (pa.array(pd.Series(pd.period_range("2024-01", periods=1, freq="M"))), ["2024-01"]),
        (np.array([1.5, 2], ">f8"), [1.5, 2]),
        (pd.Series([KEY, None]), [str(KEY), None]),
    ],
)
def test_values(column, right):
    assert values(column) == right


def test_chunks_together_have_more_levels_than_their_codes_hold():
    names = [[f"{letter}{k}" for k in range(100)] for letter in "ab"]
    column = pa.chunked_array([pa.array(pd.Categorical(x)) for x in names])
    assert values(column) == names[0] + names[1]
    assert isinstance(read_column(column, "x"), Unranked)


@pytest.mark.parametrize("hold", [pd.Series, pl.Series, pa.array])
def test_dates_are_times_in_any_library(hold):
    assert isinstance(read_column(hold([date(2024, 1, 1)]), "x"), Times)


def test_a_model_with_a_level_for_each_date_rates_dates():
    data = pd.DataFrame({"day": ["2024-01-01", "2024-01-02"] * 2, "y": [1.0, 2, 3, 6]})
    fit = tw.glm("y ~ day", data, p=1.5)
    assert fit.predict(pd.DataFrame({"day": [date(2024, 1, 2)]})) == pytest.approx([4])


@pytest.mark.parametrize(
    "column",
    [
        pa.array([[1], [2]]),
        pa.array([(1, 2, 3)] * 2, pa.month_day_nano_interval()),
        pl.Series([{"a": 1, "b": 2}] * 2),
        pl.Series([[1, 2]] * 2, dtype=pl.Array(pl.Int8, 2)),
        pd.Series([{}, {}]),
        pd.Series([1j, 2j], dtype=object),
    ],
)
def test_an_unusable_type_is_refused_by_name(column):
    with pytest.raises(tw.DataError, match="'odd' holds"):
        tw.one_way({"odd": column, "y": [1.0, 2]}, "odd", amount="y")


def test_uuids_are_their_text(tmp_path):
    table = pa.table({"id": pa.array([KEY.bytes, None], pa.uuid()), "y": [1, 2]})
    pq.write_table(table, tmp_path / "t.parquet")
    stored = table.set_column(0, "id", table["id"].chunk(0).storage)
    with suppress(pl.exceptions.ComputeError):  # older versions of Polars take only the bytes
        stored = pl.from_arrow(table)
    for data in (table, tw.read_table(tmp_path / "t.parquet"), pl.DataFrame(stored)):
        assert values(data["id"]) == [str(KEY), None]


def to_parquet(table, path):
    try:
        pq.write_table(table, path)
    except pa.ArrowNotImplementedError:
        pytest.skip("this version of Arrow writes no views of text to Parquet")


@pytest.mark.parametrize("kind", [pa.string(), pa.string_view()], ids=str)
def test_scored_rows_keep_their_text(tmp_path, monkeypatch, kind):
    notes = pa.array(["Łódź", None] * 2, kind)
    keys = pa.array([KEY.bytes] * 4, pa.uuid())
    table = pa.table({"note": notes, "id": keys, "y": [1.0, 2, 3, 6]})
    to_parquet(table, tmp_path / "t.parquet")
    tw.glm("y ~ 1", table, p=1.5).save(tmp_path / "m.json")
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(raw := io.BytesIO(), "cp1252"))
    assert main(["predict", str(tmp_path / "m.json"), str(tmp_path / "t.parquet")]) == 0
    rows = [line.split(",")[:2] for line in raw.getvalue().decode().splitlines()]
    assert rows[1:3] == [["Łódź", str(KEY)], ["", str(KEY)]]


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
@pytest.mark.parametrize(
    ("column", "right"),
    [
        (pa.array([["a"], None], pa.list_(pa.string_view())), "['a']"),
        (pa.array([{"a": 1}, None]), "{'a': 1}"),
        (
            pa.array([LAST, None], pa.timestamp("ms", "Europe/Zurich")),
            "9999-12-31 23:59:59.000+00:00",
        ),
        (pa.array([FIRST, None], pa.timestamp("ms", "-05:00")), "0001-01-01 00:00:00.000+00:00"),
        (pa.array([LAST + 1000, None], pa.timestamp("ms")), "10000-01-01 00:00:00.000"),
    ],
)
def test_scored_rows_keep_values_that_python_or_pandas_cannot_hold(tmp_path, column, right, suffix):
    model, rows, scored = (str(tmp_path / x) for x in ("m.json", "t.parquet", f"out.{suffix}"))
    to_parquet(pa.table({"odd": column, "y": [1.0, 3]}), rows)
    tw.glm("y ~ 1", {"y": [1.0, 3]}, p=1.5).save(model)
    assert main(["predict", model, rows, "-o", scored]) == 0
    found = pd.read_csv(scored) if suffix == "csv" else pd.read_excel(scored, engine="openpyxl")
    assert found.odd.fillna("").tolist() == [right, ""]
    assert found.predicted_rate.tolist() == pytest.approx([2, 2])


def test_a_column_that_cannot_be_read_from_parquet_is_named(tmp_path):
    pq.write_table(pa.table({"odd": pa.array([3_000_000], pa.date32())}), tmp_path / "t.parquet")
    with pytest.raises(tw.DataError, match="'odd', of Arrow's type date32"):
        tw.read_table(tmp_path / "t.parquet")


def test_the_first_instant_has_a_day_in_any_zone():
    column = pa.array([FIRST], pa.timestamp("ms", "-05:00"))
    assert values(column)[0].startswith("0001-01-01")


@pytest.mark.parametrize("version", [114, 118])
def test_stata_codes_that_share_a_label_are_one_level(tmp_path, version):
    labels = {"zone": {1: "North", 2: "Other", 3: "Other"}}
    data = pd.DataFrame({"zone": [3, 1, 2, 4], "y": 1.0})
    data.to_stata(tmp_path / "t.dta", write_index=False, value_labels=labels, version=version)
    assert tw.read_table(tmp_path / "t.dta").zone.tolist() == ["Other", "North", "Other", 4]


def test_dask_text_that_may_have_been_numbers():
    frames, dask = pytest.importorskip("dask.dataframe"), pytest.importorskip("dask")
    data = pd.DataFrame({"x": list(map(Decimal, ["0.35", "1.10", "2.50"] * 4)), "y": range(1, 13)})
    with dask.config.set(scheduler="synchronous"):
        lazy = frames.from_pandas(data, 2)
        assert list(tw.glm("y ~ x", lazy[lazy.x.astype(float) > 0], p=1.5).coef.index) == [
            "Intercept",
            "x",
        ]
        for text in (lazy.persist(), lazy.assign(x=lazy.x + "0")):
            with pytest.warns(tw.DataWarning, match="all its text is numbers: x"):
                assert len(tw.glm("y ~ x", text, p=1.5).coef) == 3
