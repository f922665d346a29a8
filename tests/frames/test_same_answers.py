"""One table, held in every way, gives the same fits, joins, triangles and bands."""

import tempfile
from datetime import date, datetime
from decimal import Decimal
from pathlib import Path
from uuid import UUID
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import tweedie as tw
from tweedie.frames.table import as_pandas

pytestmark = pytest.mark.filterwarnings("ignore::tweedie.DataWarning")

NULLABLE = {pa.float32(): pd.Float32Dtype(), pa.int16(): pd.Int16Dtype(), pa.bool_(): "boolean"}
ZONES = st.sampled_from(["Europe/Zurich", "Pacific/Auckland", "America/Denver"])
SEEDS = st.integers(0, 2**32 - 1)


def from_parquet(table):
    with tempfile.TemporaryDirectory() as folder:
        pq.write_table(table, path := Path(folder, "table.parquet"), row_group_size=50)
        return tw.read_table(path)


def exotic(table):
    """The same values as string views, and as chunks with dictionaries of their own."""
    columns = dict(zip(table.column_names, table.columns, strict=True))
    for name, column in columns.items():
        if column.type == pa.string() and name == "line":
            halves = column[:40].combine_chunks(), column[40:].combine_chunks()
            columns[name] = pa.chunked_array([x.dictionary_encode("encode") for x in halves])
        elif column.type == pa.string():
            columns[name] = pa.array(column.to_pylist(), pa.string_view())
    return pa.table(columns)


HOLDERS = {
    "numpy": lambda t: t.to_pandas(),
    "nullable": lambda t: t.to_pandas(
        types_mapper=lambda x: pd.api.types.pandas_dtype(NULLABLE[x]) if x in NULLABLE else None
    ),
    "pandas-arrow": lambda t: exotic(t).to_pandas(types_mapper=pd.ArrowDtype),
    "polars": pl.from_arrow,
    "arrow": lambda t: t,
    "exotic": exotic,
    "mapping": lambda t: dict(zip(t.column_names, exotic(t).columns, strict=True)),
    "parquet": from_parquet,
}


@pytest.fixture(params=[*HOLDERS, "dask", "dask-parquet"])
def hold(request, tmp_path):
    if request.param in HOLDERS:
        yield HOLDERS[request.param]
        return
    frames, dask = pytest.importorskip("dask.dataframe"), pytest.importorskip("dask")

    def from_folder(table):
        pq.write_table(table, path := Path(tempfile.mkdtemp(dir=tmp_path), "0.parquet"))
        return frames.read_parquet(path)

    with dask.config.set(scheduler="synchronous"):
        is_file = request.param == "dask-parquet"
        yield from_folder if is_file else lambda t: frames.from_pandas(t.to_pandas(), 2)


def drawn(rng, values, size=120):
    return [values[k] for k in rng.permutation(np.arange(size) % len(values))]


@settings(max_examples=3)
@given(seed=SEEDS)
def test_fits_and_bands(hold, seed):
    rng = np.random.default_rng(seed)
    low, mid, high = (Decimal(int(k)) / 100 for k in np.sort(rng.choice(99, 3, replace=False)))
    columns = {
        "ncd": (drawn(rng, [low, mid, high, None]), pa.decimal128(10, 2)),
        "single": (drawn(rng, [float(low), float(mid), float(high), None]), pa.float32()),
        "seats": (drawn(rng, [2, 5, 7, None]), pa.int16()),
        "line": (drawn(rng, ["fire", "motor", None]), pa.string()),
        "zone": (drawn(rng, ["Łódź", "b", None]), pa.string()),
        "urban": (drawn(rng, [True, False, None]), pa.bool_()),
    }
    y = rng.gamma(2, 50, 120)
    data = hold(pa.table({name: pa.array(*x) for name, x in columns.items()} | {"y": y}))
    plain = pd.DataFrame({name: pd.Series(x, dtype=object) for name, (x, _) in columns.items()})
    plain = plain.astype(dict.fromkeys(["ncd", "single", "seats"], float)).assign(y=y)
    for name in ("ncd", "single"):
        table = tw.one_way(data, f"cut({name}, [{mid}])", amount="y")
        right = [y[plain[name] <= float(mid)], y[plain[name] > float(mid)], y[plain[name].isna()]]
        assert_allclose(table.amount, list(map(sum, right)), 1e-12)
    for terms in (f"ncd + cut(single, [{mid}]) + seats", "line + zone + urban"):
        fit, right = (tw.glm(f"y ~ {terms}", x, p=1.5, missing="drop") for x in (data, plain))
        assert (len(fit.coef), fit.nobs) == (len(right.coef), right.nobs)
        assert_allclose(np.asarray(fit.predict(data)), right.predict(plain), 1e-7)


@settings(max_examples=3)
@given(seed=SEEDS, zone=ZONES)
def test_joins_and_triangles(hold, seed, zone):
    """Each time is within an hour of New Year, so in UTC many are in another year."""
    rng, ends = np.random.default_rng(seed), [(1, 1, 0, 30), (12, 31, 23, 30)]
    cells = [(x, i, j) for x in ("fire", "motor", None) for i in range(5) for j in range(5 - i)]
    cents = rng.integers(100, 99_999, len(cells))
    times = [
        datetime(2015 + i + j, *ends[(i + j + 1) % 2], tzinfo=ZoneInfo(zone)) for _, i, j in cells
    ]
    keys = [str(UUID(int=i)) for _, i, _ in cells]
    claims = hold(
        pa.table(
            {
                "line": [line for line, _, _ in cells],
                "key": keys,
                "origin": [date(2015 + i, 1, 1) for _, i, _ in cells],
                "date": pa.array(times, pa.timestamp("us", zone)),
                "amount": pa.array([Decimal(int(x)) / 100 for x in cents], pa.decimal128(9, 2)),
            }
        )
    )
    square = np.zeros((5, 5))
    np.add.at(square, tuple(np.array([cell[1:] for cell in cells]).T), cents / 100)

    pairs = [(str(UUID(int=i)), 2015 + i + j) for i in range(5) for j in range(5)]
    policies = hold(pa.table({"key": [k for k, _ in pairs], "year": [y for _, y in pairs]}))
    joined = tw.join_claims(policies, claims, "key", date="date", start="year", end="year")
    assert_allclose(as_pandas(joined.data)["amount"], square.ravel(), 1e-12)

    results = tw.reserving.each(claims, "line", grain="year", valuation="2019-12-31")
    assert set(results) == {"fire", "motor", "(missing)"}
    for line, own in zip(("fire", "motor", "(missing)"), cents.reshape(3, -1) / 100, strict=True):
        wide = np.full((5, 5), np.nan)
        wide[tuple(np.array([cell[1:] for cell in cells[:15]]).T)] = own
        right = tw.reserving.mack(tw.Triangle.from_wide(wide, cumulative=False, transposed=False))
        assert results[line].total["reserve"] == pytest.approx(right.total["reserve"], 1e-10)
