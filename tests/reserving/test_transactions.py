import numpy as np
import pandas as pd
import pytest

import support
import tweedie as tw


def payments(rows=3000):
    rng = np.random.default_rng(0)
    loss = pd.Timestamp("2018-01-01") + pd.to_timedelta(rng.integers(1461, size=rows), "D")
    paid = loss + pd.to_timedelta(rng.exponential(300, rows).round(), "D")
    data = pd.DataFrame({"origin": loss, "date": paid, "amount": rng.integers(1, 900, rows)})
    return data[data.date < "2022-01-01"]


def by_pandas(origin, date, amount, grain):
    start, end = (pd.to_datetime(x).dt.to_period(grain).astype("int64") for x in (origin, date))
    size = end.max() - start.min() + 1
    cells = amount.groupby([start - start.min(), end - start]).sum().unstack()
    cells = cells.reindex(index=range(start.max() - start.min() + 1), columns=range(size)).fillna(0)
    return cells.where(np.add.outer(cells.index.to_numpy(), np.arange(size)) < size)


@pytest.mark.parametrize(
    ("grain", "first"), [("year", 2018), ("quarter", "2018Q1"), ("month", "2018-01")]
)
def test_payments_are_grouped_as_pandas_groups_them(grain, first):
    data, code = payments(), grain[0].upper()
    as_text = data.assign(
        origin=data.origin.dt.strftime("%d/%m/%Y"), date=data.date.dt.strftime("%d%b%Y")
    )
    for given in (data, as_text):
        triangle = tw.Triangle.from_transactions(given, grain=grain, counts=True)
        np.testing.assert_array_equal(
            triangle.incremental, by_pandas(data.origin, data.date, data.amount, code)
        )
        np.testing.assert_array_equal(
            triangle.counts, by_pandas(data.origin, data.date, data.amount * 0 + 1, code)
        )
        assert triangle.origins[0] == first


def test_an_extract_within_a_year_needs_its_date():
    data = payments().query("date < '2021-10-01'")
    with pytest.raises(tw.DataError, match="2021-09.*valuation="):
        tw.Triangle.from_transactions(data)
    with pytest.warns(tw.DataWarning, match="9 months of its 12"):
        triangle = tw.Triangle.from_transactions(data, valuation="2021-09-30")
    assert triangle.developments == [9, 21, 33, 45]
    assert (
        triangle.cumulative.loc[2019, 21]
        == data.amount[(data.origin.dt.year == 2019) & (data.date < "2020-10-01")].sum()
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"date": "2001-01-01"}, "'date' is before 'origin' in 1 row"),
        ({"date": None}, "'date' is missing in 1 row"),
        ({"origin": "soon"}, "must hold dates.*soon"),
        ({"amount": np.nan}, "missing or infinite in 1 row"),
    ],
)
def test_bad_transactions_are_explained(change, message):
    data = payments().astype({"origin": str, "date": str, "amount": float})
    data.loc[data.index[5], list(change)] = list(change.values())
    with pytest.raises(tw.DataError, match=message):
        tw.Triangle.from_transactions(data)


def test_the_claims_of_prism():
    path = support.chainladder_data("prism")
    data = pd.read_csv(path)
    names = {"origin": "AccidentDate", "date": "PaymentDate", "amount": "Paid"}
    triangle = tw.read_triangle(path, grain="quarter", **names)
    expected = by_pandas(data.AccidentDate, data.PaymentDate, data.Paid, "Q")
    np.testing.assert_allclose(triangle.incremental, expected, rtol=1e-12)
