"""A formula or a frame means what its writer meant."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import support
import tweedie as tw

DATA = support.policies().assign(urban=lambda d: d.policy % 3 == 0)


def fit(terms, data=DATA, **options):
    return tw.glm(f"amount ~ {terms}", data, exposure="exposure", p=1.5, **options)


def rates_by(groups):
    """The fit of a factor gives each level its own rate."""
    sums = DATA.groupby(np.asarray(groups))[["amount", "exposure"]].transform("sum")
    return sums.amount / sums.exposure


@pytest.mark.parametrize(
    "left", ["amount - claims", "amount + claims", "amount - 1", "-amount", "amount * amount"]
)
def test_arithmetic_on_the_left_is_refused(left):
    with pytest.raises(tw.DataError, match=r"as I\("):
        tw.glm(f"{left} ~ zone", DATA, p=1.5)


@pytest.mark.parametrize(
    "condition",
    [
        "claims == 1 | year == 2021",
        "age > 40 & urban",
        "age < 30 | age > 60 & zone == 'a'",
        "(age < 30 | age > 60) & ~urban",
    ],
)
def test_and_and_or_bind_more_loosely_than_comparisons(condition):
    expected = rates_by(DATA.eval(condition))
    np.testing.assert_allclose(fit(f"I({condition})").predict(), expected, rtol=1e-9)


@pytest.mark.parametrize("spline", ["cr({}, df=4)", "bs({}, df=4)"])
@pytest.mark.parametrize(
    ("short", "full"),
    [
        ("zone:{0}", "zone * {0}"),
        ("0 + {0}", "{0}"),
        ("{0}:{1}", "{0} * {1}"),
        ("0 + zone:{0}", "zone * {0}"),
        ("value:{0}", "value + value:{0}"),
    ],
)
def test_a_spline_without_its_margin_spans_its_whole_space(tmp_path, spline, short, full):
    curves = spline.format("age"), spline.format("exposure")
    ours, theirs = (fit(terms.format(*curves)) for terms in (short, full))
    ours.save(tmp_path / "model.json")
    assert ours.degrees == theirs.degrees
    assert not ours.aliased
    np.testing.assert_allclose(
        tw.load(tmp_path / "model.json").predict(DATA), theirs.predict(), 1e-7
    )


@pytest.mark.parametrize("rounded", [lambda x: x.round(9), lambda x: x.round(3), np.float32])
def test_shares_that_sum_to_one_within_rounding_are_aliased(rounded):
    shares = rounded(np.random.default_rng(0).dirichlet([1, 1, 1], len(DATA)))
    data = DATA.assign(a=shares[:, 0], b=shares[:, 1], c=shares[:, 2])
    with pytest.warns(tw.DataWarning, match="c"):
        found = fit("a + b + c", data)
    assert list(found.aliased) == ["c"]
    np.testing.assert_allclose(found.predict(), fit("a + b", data).predict())


def test_single_precision_compares_as_it_prints():
    excess = DATA.zone.map({"a": 0.1, "b": 0.2, "c": 0.5, "d": 0.5})
    data = DATA.assign(excess=excess.astype("float32"))
    for terms in ("I(excess <= 0.2)", "cut(excess, [0.2])", "I(excess in [0.1, 0.2])"):
        np.testing.assert_allclose(fit(terms, data).predict(), rates_by(excess <= 0.2))
    np.testing.assert_allclose(fit("C(excess)", data).predict({"excess": excess}), rates_by(excess))


IDS = 2024 * 10**14 + DATA.policy.to_numpy()


@pytest.mark.parametrize(
    "data",
    [
        DATA.assign(id=IDS.astype(object)),
        pa.table(DATA).append_column("id", pa.array(IDS).cast(pa.decimal128(38, 0))),
        pl.from_pandas(DATA.assign(id=IDS)).cast({"id": pl.Decimal(38, 0)}),
    ],
)
def test_long_identifiers_keep_every_digit(data):
    np.testing.assert_allclose(fit("zone", data, groups="id").cov, fit("zone", groups="policy").cov)


@pytest.mark.parametrize(
    "spellings", [("A", "A ", " A"), (1, 1.0, "1"), ("1", "1.0", "1 "), (True, "TRUE", "true")]
)
def test_one_level_in_several_spellings(spellings, tmp_path):
    cells = [spellings[k % 3] if urban else "other" for k, urban in enumerate(DATA.urban)]
    data, expected = DATA.assign(area=pd.Series(cells, dtype=object)), rates_by(DATA.urban)
    data.to_csv(tmp_path / "rows.csv", index=False)
    sources = data, tw.read_table(tmp_path / "rows.csv", text=["area"])
    for source in sources:
        for scored in sources:
            np.testing.assert_allclose(fit("C(area)", source).predict(scored), expected)


@pytest.mark.parametrize("codes", [("1.1", "1.10"), ("01", "1"), ("", "x")])
def test_codes_that_differ_stay_apart(codes, tmp_path):
    data = DATA.assign(area=np.where(DATA.urban, *codes))
    data.to_csv(tmp_path / "rows.csv", index=False)
    for scored in (data, tw.read_table(tmp_path / "rows.csv", text=["area"])):
        np.testing.assert_allclose(fit("area", data).predict(scored), rates_by(DATA.urban))


def test_codes_that_a_file_merged_are_refused_as_levels(tmp_path):
    DATA.assign(area=np.where(DATA.urban, "1.1", "1.10")).to_csv(tmp_path / "rows.csv")
    with pytest.raises(tw.DataError, match="both as 1.1 and as 1.10.*text="):
        fit("C(area)", tw.read_table(tmp_path / "rows.csv"))
