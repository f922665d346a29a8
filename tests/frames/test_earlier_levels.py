"""Models saved by commit 970a357, which spelt some levels by the library that held them."""

from datetime import UTC, datetime, timedelta
from decimal import Decimal
from itertools import product
from uuid import UUID

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

import support
import tweedie as tw
from tweedie.frames.columns import as_level
from tweedie.frames.levels import Lookup

FOLDER = support.ROOT / "tests" / "saved" / "970a357"
CELLS = np.array(list(product([0, 1], repeat=5)))
RATES = 100 * np.prod(np.array([2, 3, 5, 7, 11]) ** CELLS, axis=1)


def rows():
    """`levels.json` was fitted to these, with `start` as Polars gave it: in UTC, with no zone."""
    starts = [datetime(2024, 1, 1, 23, tzinfo=UTC), datetime(2024, 6, 1, tzinfo=UTC)]
    ends = [datetime(2025, 1, 1), datetime(9999, 12, 31, 12)]
    levels = {
        "broker": pa.array([UUID(int=7).bytes, UUID(int=2**127 + 39).bytes], pa.binary(16)),
        "term": pa.array([timedelta(365), timedelta(hours=3, microseconds=5)]),
        "share": pa.array([Decimal("0.35"), Decimal("1.15")]),
        "start": pa.array(starts, pa.timestamp("us", "Europe/Zurich")),
        "end": pa.array(ends, pa.timestamp("us", "UTC")),
    }
    return pa.table({name: x.take(CELLS[:, k]) for k, (name, x) in enumerate(levels.items())})


@pytest.mark.parametrize("hold", [pa.table, pl.from_arrow, pa.Table.to_pandas])
def test_they_rate_as_they_did(hold):
    for model in (tw.load(FOLDER / "levels.json"), tw.read_tariff(FOLDER / "levels-tariff.csv")):
        assert model.predict(hold(rows())) == pytest.approx(RATES)


@given(st.binary(min_size=16, max_size=16) | st.timedeltas(timedelta(-99_999), timedelta(99_999)))
def test_python_s_spelling_is_found(value):
    assert Lookup("x", ["other", str(value)], [0, 1])(as_level(value)) == 1


def test_a_zoned_time_that_may_be_either_of_two_levels_is_refused():
    data = pd.DataFrame(
        {"t": ["2024-01-01 11:00:00", "2024-01-01 12:00:00"] * 2, "y": [1, 2, 3, 6]}
    )
    noon = pd.DataFrame({"t": [pd.Timestamp("2024-01-01 12:00", tz="Europe/Zurich")]})
    with pytest.raises(tw.DataError, match="in UTC or .* on the clock"):
        tw.glm("y ~ t", data, p=1.5).predict(noon)
