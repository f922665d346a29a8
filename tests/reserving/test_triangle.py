import numpy as np
import pandas as pd
import polars as pl
import pytest

import tweedie as tw

nan = np.nan
PAID = np.array([[10, 6, 3, 1], [12, 0, 4, nan], [11, 8, nan, nan], [14, nan, nan, nan]])


def long(values=PAID, origins=(2020, 2021, 2022, 2023), developments=(1, 2, 3, 4)):
    rows = [(origins[i], developments[j], values[i, j]) for i, j in np.argwhere(~np.isnan(values))]
    return pd.DataFrame(rows, columns=["origin", "development", "amount"]).sample(
        frac=1, random_state=0
    )


def test_cumulative_is_never_guessed():
    for build in (lambda: tw.Triangle.from_wide(PAID), lambda: tw.Triangle.from_long(long())):
        with pytest.raises(tw.DataError, match="never guessed"):
            build()


def test_all_forms_give_the_same_cells():
    running, wide = np.cumsum(PAID, axis=1), pd.DataFrame(PAID, columns=["12", "24", "36", "48"])
    by_year = long().assign(development=lambda d: d.origin + d.development - 1)
    for triangle in (
        tw.Triangle.from_wide(running, cumulative=True),
        tw.Triangle.from_wide(wide.iloc[::-1, ::-1], cumulative=False),
        tw.Triangle.from_wide(pl.from_pandas(wide.reset_index(names="year")), cumulative=False),
        tw.Triangle.from_wide(
            by_year.pivot(index="origin", columns="development", values="amount"), cumulative=False
        ),
        tw.Triangle.from_long(pl.from_pandas(long(running)), cumulative=True),
        tw.Triangle.from_long(by_year, cumulative=False),
    ):
        np.testing.assert_array_equal(triangle.incremental, PAID)
        np.testing.assert_array_equal(triangle.latest, [20, 16, 19, 14])


@pytest.mark.parametrize(
    "labels",
    [
        (96, 108, 120, 132),
        ("96", "108", "120", "132"),
        ("dev 8", "dev 9", "dev 10", "dev 11"),
        ("Q3 2019", "Q4 2019", "Q1 2020", "Q2 2020"),
        ("2019Q3", "2019Q4", "2020Q1", "2020Q2"),
        ("Nov 2019", "Dec 2019", "Jan 2020", "Feb 2020"),
        (201911, 201912, 202001, 202002),
        ("30/09/2019", "31/12/2019", "31/03/2020", "30/06/2020"),
        ("11/01/2019", "12/01/2019", "01/01/2020", "02/01/2020"),
        ("1998/99", "1999/00", "2000/01", "2001/02"),
        pd.date_range("2019-11-30", periods=4, freq="ME"),
        pd.period_range("2019Q3", periods=4, freq="Q"),
    ],
    ids=lambda labels: str(labels[0]),
)
def test_periods_are_ordered_by_value(labels):
    for data in (long(origins=labels), long(origins=(1, 2, 3, 4), developments=labels)):
        np.testing.assert_array_equal(
            tw.Triangle.from_long(data, cumulative=False).incremental, PAID
        )


@pytest.mark.parametrize("cumulative", [False, True])
def test_absent_cells_before_the_last_diagonal_are_zero(cumulative):
    data = long(np.cumsum(PAID, axis=1) if cumulative else PAID).query(
        "origin != 2021 or development != 2"
    )
    with pytest.warns(tw.DataWarning, match=r"Filled 1 cell .*\(2021, 2\)"):
        np.testing.assert_array_equal(
            tw.Triangle.from_long(data, cumulative=cumulative).incremental, PAID
        )


def test_a_whole_period_may_be_absent():
    with pytest.warns(tw.DataWarning, match="Filled 2 cells"):
        triangle = tw.Triangle.from_long(long().query("development != 3"), cumulative=False)
    assert triangle.incremental[3].tolist()[:2] == [0, 0]


def test_years_developed_by_quarters():
    values = np.where(np.arange(8) < [[8], [4]], 1.0, nan)
    assert not tw.Triangle.from_long(long(values, developments=range(8)), cumulative=False).notes


def test_zero_missing_excluded_and_future_cells_print_differently():
    values = PAID.copy()
    values[0, 1] = nan
    with pytest.warns(tw.DataWarning, match=r"missing in 1 cell .*\(1, 2\)"):
        triangle = tw.Triangle.from_wide(values, cumulative=False, exclude=[(3, 1)])
    rows = [line.split() for line in str(triangle).splitlines()[5:9]]
    assert rows == [
        ["1", "10", "?", "3", "1"],
        ["2", "12", "0", "4"],
        ["3", "[11]", "8"],
        ["4", "14"],
    ]


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (pd.concat([long(), long()[:1]]), {}, "several rows for 1 cell"),
        (long().assign(amount=np.inf), {}, "infinite"),
        (long().assign(amount="x"), {}, "must hold numbers"),
        (long(), {"exposure": "amount"}, "one volume per origin"),
        (long().assign(v=0), {"exposure": "v"}, "must be positive"),
        (long(), {"exclude": [(2023, 2)]}, "Only past cells"),
        (long(), {"exclude": [(1999, 2)]}, "no origin 1999"),
        (long(), {"origin": "orign"}, "Did you mean 'origin'"),
        (long()[:0], {}, "no rows"),
    ],
)
def test_bad_triangles_are_explained(data, options, message):
    with pytest.raises(tw.DataError, match=message):
        tw.Triangle.from_long(data, cumulative=False, **options)


def test_holding_back_diagonals():
    earlier = tw.datasets.swiss_motor().hold_back(3)
    assert earlier.shape == (8, 8)
    assert earlier.incremental.count(axis=1).tolist() == list(range(8, 0, -1))
