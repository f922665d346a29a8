"""A claim goes to its own policy, or is reported."""

from datetime import date, datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import tweedie as tw

ZONED = pa.array([datetime(2020, 12, 31), datetime.max], pa.timestamp("us", "Asia/Tokyo"))


@pytest.mark.parametrize("blank", ["", "  ", None])
@pytest.mark.parametrize("kind", [object, "category"])
def test_empty_text_is_no_key(blank, kind):
    policies = pd.DataFrame({"key": ["A", "B", blank, blank]}, dtype=kind)
    claims = pd.DataFrame(
        {"key": [*"AABB", blank], "id": ["k", "k ", blank, blank, "m"]}, dtype=kind
    )
    claims["amount"] = [600.0, 500, 600, 700, 300]
    with pytest.warns(tw.DataWarning, match="No policy matches 1 row"):
        joined = tw.join_claims(policies, claims, "key", claim="id", cap=1000)
    assert joined.data.amount.tolist() == [1000, 1300, 0, 0]
    assert joined.data.claims.tolist() == [1, 2, 0, 0]


@pytest.mark.parametrize(
    "keys",
    [
        [1e17, 2e17],
        np.float32([2**24, 5]),
        pd.Series([1e17, 5], dtype=object),
        pd.Categorical([1e17, 5]),
        pl.Series([1e17, 5]),
        ["1.23457E+17", "5"],
    ],
)
def test_keys_that_lost_digits_are_refused(keys):
    sound, rounded = {"key": [1, 2], "id": [1, 2]}, {"key": keys, "id": [1, 2]}
    for policies, claims in ((sound, rounded), (rounded, sound), (sound, sound | {"id": keys})):
        with pytest.raises(tw.DataError, match="has lost digits"):
            tw.join_claims(policies, claims | {"amount": [1.0, 2]}, "key", claim="id")


@pytest.mark.parametrize("key", ["1.2345678901234568E17", "123456789012345680.0"])
def test_a_long_float_printed_as_text_is_refused(key):
    with pytest.raises(tw.DataError, match="has lost digits"):
        tw.join_claims({"key": [key, "1E17"]}, {"key": ["1E17"], "amount": [5.0]}, "key")


def test_empty_bytes_are_no_key():
    claims = {"key": [b"a", b"a", b""], "amount": [1.0, 2, 4]}
    with pytest.warns(tw.DataWarning, match="No policy matches 1 row"):
        assert tw.join_claims({"key": [b"a", b""]}, claims, "key").data.amount.tolist() == [3, 0]


def test_long_whole_keys_are_exact():
    keys = pd.array([10**17 + 1, 10**17 + 2, None], "Int64")
    joined = tw.join_claims({"key": keys}, {"key": [10**17 + 2], "amount": [5.0]}, "key")
    assert joined.data.amount.tolist() == [0, 5, 0]


@pytest.mark.parametrize(
    "ends",
    [
        ["2020-12-31", "9999-12-31"],
        ["2020-12-31 23:59:59.9999", "9999-12-31 23:59:59"],
        ["31/12/2020", "31/12/9999"],
        ["31DEC2020", "31DEC9999:00:00:00"],
        ["2020-12-31", ""],
        [20201231, 99991231],
        [2020, 9999],
        [44196, 2958465],
        [date(2020, 12, 31), date.max],
        np.array(["2020-12-31", "9999-12-31"], "datetime64[s]"),
        ZONED,
        pl.from_arrow(ZONED),
    ],
)
def test_an_end_in_9999_is_open(ends):
    policies = {"key": [1, 1], "start": ["2020-01-01", "2021-01-01"], "end": ends}
    claims = {"key": [1, 1], "day": ["2020-06-15", "2041-06-15"], "amount": [10.0, 20]}
    joined = tw.join_claims(policies, claims, "key", date="day", start="start", end="end")
    assert joined.data.amount.tolist() == [10, 20]


def test_missing_exposure_is_no_silent_loading():
    policies = {"key": [1, 2, 3], "years": [1, np.nan, 0]}
    given = policies, {"key": [1, 2, 3], "amount": [100.0, 50, 10]}, "key"
    for unmatched, loading in (("drop", 0.1), ("load", 0.6)):
        with pytest.warns(tw.DataWarning, match="'years' is missing.* 1 row.*amount of 50.00"):
            joined = tw.join_claims(*given, exposure="years", unmatched=unmatched)
        assert joined.loading == pytest.approx(loading)
        assert joined.account.amount["missing exposure"] == 50
        assert joined.account.amount.sum() == 160
        assert "no exposure add 10.00%" in joined.notes[-1]
    with pytest.raises(tw.DataError, match="'years' is missing"):
        tw.join_claims(*given, exposure="years", unmatched="raise")
