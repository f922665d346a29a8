"""Edits and their record, a tariff as an offset, perils, capped moves and small tables."""

import pickle
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import support
import tweedie as tw
from tweedie import DataError, DataWarning, Tariff

COMMON = {"exposure": "exposure", "p": 1.5}
ZONES = {"a": 1.2, "b": 1.0, "c": 0.8, "d": 1.5}
AGES = pd.DataFrame(
    {"age_from": [None, 25, 60], "age_below": [25, 60, None], "relativity": [2, 1, 0.9]}
)


def total(tariff, data):
    return tariff.predict(data, total=True).sum()


@pytest.fixture(scope="module")
def indicated(data):
    return tw.glm("amount ~ zone + cover + s(age)", data, **COMMON).tariff()


@pytest.fixture(scope="module")
def typed():
    return Tariff.from_tables(
        100, {"zone": ZONES, "age": AGES}, exposure="exposure", amount="amount"
    )


def by_hand(data):
    return 100 * data.zone.map(ZONES) * np.select([data.age < 25, data.age < 60], [2, 1], 0.9)


def test_typed_tables(typed, indicated, new):
    assert_allclose(typed.predict(new), by_hand(new))
    again = Tariff.from_tables(indicated.base_rate, indicated.tables)
    assert_allclose(again.predict(new), indicated.predict(new), 1e-15)


def test_a_typed_tariffs_columns_may_be_moved_and_respelt(typed, new, tmp_path):
    typed.export(path := tmp_path / "t.csv")
    cells = pd.read_csv(path, dtype=str, keep_default_na=False)
    cells.iloc[:, ::-1].rename(columns=str.upper).to_csv(path, index=False)
    assert_allclose(tw.read_tariff(path).predict(new), by_hand(new))


def test_each_edit_is_listed_with_its_effect(indicated, data, tmp_path):
    steps = [indicated]
    for edit in (
        lambda x: x.clip("age", 0.9, 1.1),
        lambda x: x.with_table("zone", ZONES),
        lambda x: x.with_table("ncd", {0.5: 0.9, 0.7: 1, 1: 1.3}),
        lambda x: x.without("cover"),
        lambda x: x.balance(data),
        lambda x: x.with_loading(0.05),
        lambda x: x.round(2),
    ):
        steps.append(edit(steps[-1]))
    totals, last = np.array([total(x, data) for x in steps]), steps[-1]
    assert_allclose(last.edits["effect"], totals[1:] / totals[:-1] - 1, atol=1e-12)
    assert totals[5] == pytest.approx(data.amount.sum(), 1e-12)
    assert indicated.edits.empty
    ages = steps[1].tables["age"]
    assert_allclose(ages["indicated_relativity"], indicated.tables["age"]["relativity"])
    assert_allclose(ages["relativity"], ages["indicated_relativity"].clip(0.9, 1.1))
    assert f"{last.edits['effect'][0]:+.2%}" in last.summary()
    last.export(tmp_path / "t.xlsx")
    cover = pd.read_excel(tmp_path / "t.xlsx", engine="openpyxl").set_index("Tariff").iloc[:, 0]
    assert len(cover["Edit"]) == 7
    assert cover["Edit"].iloc[0].startswith("Clipped age to at least 0.9 and at most 1.1")


def test_an_edit_in_the_workbook_joins_the_record(indicated, data, tmp_path):
    openpyxl = pytest.importorskip("openpyxl")
    indicated.export(path := tmp_path / "t.xlsx")
    assert tw.read_tariff(path).edits.empty
    book = openpyxl.load_workbook(path)
    for (cell,) in book["age"]["C2:C20"]:
        cell.value = 2.5
    book.save(path)
    edited = tw.read_tariff(path)
    ((text, effect, basis),) = edited.edits.itertuples(index=False)
    assert text == "Changed the table age in the file"
    assert "estimated" in basis
    assert effect == pytest.approx(total(edited, data) / total(indicated, data) - 1, 0.05)
    assert_allclose(
        edited.tables["age"]["indicated_relativity"], indicated.tables["age"]["relativity"]
    )
    edited.export(path)
    assert len(tw.read_tariff(path).edits) == 1


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (
            lambda x: x.with_table("age", AGES.assign(relativity=[2, -1, 1])),
            "row 1 of the table 'age'",
        ),
        (
            lambda x: x.with_table("age", AGES.assign(relativity=[2, 1, None])),
            "row 2 of the table 'age'",
        ),
        (lambda x: x.with_table("age", AGES.drop(1)), "row 2 of the table 'age'.*a gap"),
        (lambda x: x.with_table("age", AGES.replace({"age_from": {25: 20}})), "row 1 .*overlap"),
        (lambda x: x.with_table("zone", ZONES | {"c": "high"}), "row 'c' of the table 'zone'"),
        (lambda x: x.with_table("zone", {"a": 1, "bb": 1}), "row 'bb' of the table 'zone'"),
        (lambda x: x.with_table("agee", AGES), "call it 'age'"),
        (lambda x: x.with_table("zone", AGES), "'zone' is by zone"),
        (lambda x: x.with_table("zone", 3), "must be a data frame"),
        (lambda x: x.clip("agee", 1), "Did you mean 'age'"),
        (lambda x: x.clip("age", 2, 1), "table 'age'"),
        (lambda x: x.clip("age", np.nan), "table 'age'"),
        (lambda x: x.only("zones"), "Did you mean 'zone'"),
        (lambda x: x.fix(zone="e"), "table 'zone' has no row"),
        (lambda x: x.fix(year=2030), "No table or multiplier reads 'year'"),
        (lambda x: x.capped("current"), "needs down=, up= or both"),
        (lambda x: x.capped("current", down=10), "fraction"),
    ],
)
def test_a_bad_edit_names_the_table_and_the_row(typed, edit, message):
    with pytest.raises(DataError, match=message):
        edit(typed)


@pytest.mark.parametrize(
    ("terms", "values"),
    [
        ("zone + years(start)", {"start": "2027-07-01"}),
        ("zone + year", {"year": 2025}),
        ("zone * C(year) + re(town, C(year))", {"year": 2023}),
        ("zone + age", {"ncd": 0.7, "zone": "c"}),
    ],
)
@pytest.mark.filterwarnings("ignore::tweedie.DataWarning")
def test_a_control_is_folded_into_the_base_rate(data, new, terms, values):
    fit = tw.glm(
        f"amount ~ {terms}".replace("town, C(year)", "town, year"),
        data,
        offset="log(ncd)",
        **COMMON,
    )
    found = fit.tariff().fix(values).predict(new.drop(columns=list(values)))
    assert_allclose(found, fit.predict(new.assign(**values)), 1e-9)


# ---- As an offset ----

MODELS = {
    "glm": lambda data, **x: tw.glm("amount ~ cover + zone", data, **COMMON, **x),
    "gee": lambda data, **x: tw.gee("amount ~ cover", data, groups="policy", **COMMON, **x),
    "lasso": lambda data, **x: tw.lasso("amount ~ cover + town", data, penalty=1e-3, **COMMON, **x),
    "double": lambda data, **x: tw.double_glm(
        "amount ~ cover", data, dispersion="~ zone", **COMMON, **x
    ),
    "dependent": lambda data, **x: tw.frequency_severity(
        "claims ~ cover", "amount ~ zone", data, exposure="exposure", dependent=True, **x
    ),
    "search": lambda data, **x: tw.search(
        "amount", data, columns=["cover", "zone", "age"], **COMMON, **x
    ),
}


@pytest.mark.parametrize("kind", MODELS)
def test_a_tariff_is_the_offset_of_any_model(kind, data, new, tmp_path):
    held = Tariff.from_tables(
        100, {"zone": ZONES, "age": AGES}, multipliers={"n": "ncd", "fee": 1.1}
    )
    data, new = (x.assign(known=np.log(by_hand(x) * x.ncd * 1.1)) for x in (data, new))
    fit, plain = MODELS[kind](data, offset=held), MODELS[kind](data, offset="known")
    expected, new = plain.predict(new), new.drop(columns="known")
    fit.save(tmp_path / "m.json")
    for model in (fit, tw.load(tmp_path / "m.json"), pickle.loads(pickle.dumps(fit))):
        assert_allclose(model.predict(new), expected, 1e-6)
        tariff = model.tariff()
        assert_allclose(tariff.predict(new), expected, 0.005)
        for name, table in held.tables.items():
            assert_allclose(tariff.tables[name]["relativity"], table["relativity"], 0)
    assert fit.tariff().error["largest"] < 0.005
    assert fit.tariff().edits["edit"].iloc[-1].startswith("Held zone, age")


def test_the_rest_is_refitted_as_a_dense_glm_would(typed, data):
    fit = tw.glm("amount ~ cover", data, offset=typed.only("age"), **COMMON)
    held = by_hand(data) / data.zone.map(ZONES)
    # Each level's estimating equation has a closed form.
    sums = pd.DataFrame({"a": data.amount * held**-0.5, "b": data.exposure * held**0.5})
    sums = sums.groupby(data.cover).sum()
    assert_allclose(fit.predict(), held * data.cover.map(sums.a / sums.b), 1e-7)
    assert np.isfinite(tw.cross_validate(fit, 3).deviance)


def test_what_the_held_tariff_cannot_rate(typed, data):
    fit, odd = tw.glm("amount ~ cover", data, offset=typed, **COMMON), data[:3].assign(zone="e")
    with pytest.raises(DataError, match="offset.*zone lacks 'e'"):
        fit.predict(odd)
    with pytest.warns(DataWarning, match="lacks 'e'"):
        assert_allclose(fit.predict(odd, unseen="base"), fit.predict(odd.assign(zone="b")))
    with pytest.warns(DataWarning, match="missing 'zone'"):
        rows = data.assign(zone=data.zone.where(data.index > 4))
        assert tw.glm("amount ~ cover", rows, offset=typed, **COMMON).nobs == len(data) - 5
    for held, options, message in (
        (typed.capped("value", up=0.1), {}, "capped"),
        (typed.with_table("zone", ZONES | {"c": 0}), {}, "'zone'.*row for zone 'c'"),
        (typed, {"link_power": 0.5}, "log link"),
    ):
        with pytest.raises(DataError, match=message):
            tw.glm("amount ~ cover", data, offset=held, **COMMON, **options)


def test_a_held_tariff_on_dask(typed, data):
    frame = pytest.importorskip("dask.dataframe").from_pandas(
        data.drop(columns="job"), npartitions=2
    )
    fit = tw.glm("amount ~ cover", frame, offset=typed, **COMMON)
    expected = tw.glm("amount ~ cover", data, offset=typed, **COMMON).predict()
    assert_allclose(fit.predict(frame).compute(), expected, 1e-8)


@pytest.mark.parametrize(
    "terms", ["zone + cover", "zone * cover", "zone + zone:age", "re(zone) + zone:cover"]
)
@pytest.mark.filterwarnings("ignore::tweedie.DataWarning")
def test_a_ridge_and_its_tariff_agree_on_new_levels(terms, data, new, tmp_path):
    fit = tw.glm(f"amount ~ {terms}", data, ridge=20, **COMMON)
    odd = new.assign(
        zone=new.zone.where(new.index % 2 > 0, "z"), cover=new.cover.where(new.index % 3 > 0, "y")
    )
    fit.tariff().export(tmp_path / "t.csv")
    for tariff in (fit.tariff(), tw.read_tariff(tmp_path / "t.csv")):
        assert_allclose(tariff.predict(odd, unseen="base"), fit.predict(odd, unseen="base"), 1e-9)
        with pytest.raises(DataError, match="lacks"):
            tariff.predict(odd)


# ---- Perils ----


@pytest.fixture(scope="module")
def joined(data):
    claims = data[data.amount > 0].reset_index(names="id")[["id", "amount"]]
    claims["kind"] = np.resize(["glass", "own damage", "glass"], len(claims))
    policies = data.drop(columns=["claims", "amount"]).reset_index(names="id")
    return claims, tw.join_claims(policies, claims, "id", peril="kind", cap={"glass": 300})


@pytest.fixture(scope="module")
def parts(joined):
    formulas = {
        "glass": "glass_amount ~ zone + age",
        "own damage": "`own damage_amount` ~ zone + cover",
    }
    return {name: tw.glm(x, joined[1].data, **COMMON).tariff() for name, x in formulas.items()}


def test_claims_are_split_by_peril(joined):
    claims, found = joined
    policies = found.data[["id"]]
    for name, cap in (("glass", 300), ("own damage", None)):
        alone = tw.join_claims(
            policies, claims[claims.kind == name], "id", cap=cap, prefix=f"{name}_"
        )
        pd.testing.assert_frame_equal(found.data[alone.data.columns], alone.data)
        assert found.loadings[name] == pytest.approx(alone.loading)
    assert found.loadings["glass"] > 0
    assert_allclose(found.data.amount, found.data.glass_amount + found.data["own damage_amount"])
    assert found.account["amount"].sum() == pytest.approx(claims.amount.sum())
    assert "own damage" in repr(found)
    with pytest.raises(DataError, match="Did you mean 'glass'"):
        tw.join_claims(policies, claims, "id", peril="kind", cap={"glas": 1})


def test_perils_add_up(parts, joined):
    data, both = joined[1].data, tw.perils(parts)
    rates = pd.DataFrame({name: x.predict(data) for name, x in parts.items()})
    pd.testing.assert_frame_equal(both.by_peril(data), rates)
    assert_allclose(both.predict(data), rates.sum(axis=1))
    assert both.evaluate(data).actual == pytest.approx(data.amount.sum())
    one, every = both.clip("glass/zone", 1, 1), both.clip("zone", 1, 1)
    assert_allclose(one.by_peril(data)["own damage"], rates["own damage"])
    assert_allclose(every.predict(data), both.without("zone").predict(data))
    assert one.edits["effect"][0] == pytest.approx(total(one, data) / total(both, data) - 1)
    loaded = every.with_loading(joined[1].loadings).balance(data).by_peril(data, total=True).sum()
    assert_allclose(loaded, joined[0].groupby("kind").amount.sum())
    fit = tw.glm("amount ~ town", data, offset=both, **COMMON)
    assert_allclose(fit.tariff().predict(data), fit.predict(), 1e-9)


def test_what_cannot_be_added(parts, typed):
    for other, message in (
        (typed.capped("value", up=0.1), "cap the sum"),
        (tw.perils(parts), "a sum already"),
        (Tariff.from_tables(1, {}, exposure="months"), "one exposure"),
        (3, "no tariff"),
    ):
        with pytest.raises(DataError, match=message):
            tw.perils(parts | {"other": other})


# ---- Moves ----


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.floats(0, 0.5), st.floats(0, 0.5), st.floats(0, 1), st.integers(0, 9))
def test_a_capped_total_meets_any_target_in_reach(typed, data, down, up, share, seed):
    current = np.random.default_rng(seed).lognormal(5, 1, 300)
    book = data[:300].drop(columns="amount").assign(current=current)
    change = -down + share * (down + up)
    found = typed.capped("current", down, up).balance(book, "current", change=change)
    assert total(found, book) == pytest.approx((1 + change) * current @ book.exposure, 1e-11)
    free = by_hand(book) * found.base_rate / 100
    assert_allclose(found.predict(book), free.clip(current * (1 - down), current * (1 + up)), 1e-13)


def test_a_target_out_of_reach(typed, data):
    book, capped = data.assign(current=120.0), typed.capped("current", down=0.1, up=0.1)
    now = 120 * data.exposure.sum()
    for target, nearest in (
        (1.2 * now, f"at most {1.1 * now:,.2f}"),
        (now / 2, f"at least {0.9 * now:,.2f}"),
    ):
        with pytest.raises(DataError, match=f"No level meets.*{nearest}"):
            capped.balance(book, target)
    book.loc[:99, "current"] = np.nan  # new policies are not capped, so they can make up the rest
    assert total(capped.balance(book, 1.2 * now), book) == pytest.approx(1.2 * now, 1e-12)
    with pytest.raises(DataError, match="negative"):
        capped.predict(book.assign(current=-1))
    with pytest.warns(DataWarning, match="earned premium"):
        capped.balance(book.assign(current=120 * data.exposure), 0.7 * now)


def test_dislocation_without_claims(typed, new):
    book = new[["zone", "age"]].assign(current=110.0)
    table = typed.capped("current", down=0.1, up=0.2).dislocation(book, by="zone")
    expected = by_hand(book).clip(99, 132).groupby(book.zone).mean() / 110 - 1
    assert_allclose(table["change"], expected)
    assert "actual" not in table
    assert typed.dislocation(book, "current")["proposed"].sum() == pytest.approx(
        by_hand(book).sum()
    )


def test_the_filing(parts, joined, tmp_path):
    pytest.importorskip("matplotlib")
    data = joined[1].data.assign(glass=lambda x: 30 * x.zone.map(ZONES), other=45.0)
    data["current"] = data.glass + data.other
    filed = tw.perils(parts).clip("glass/age", 0.9, 1.1).capped("current", 0.1, 0.1)
    current, path = {"glass": "glass", "own damage": "other"}, tmp_path / "filing.html"
    book = data.drop(columns=data.filter(like="amount").columns)
    filed.report(path, book, current, held_out=data[:2000], claims=joined[1], total=False)
    page = path.read_text()
    change = total(filed, data) / (data.current @ data.exposure) - 1
    for text in (
        f"Renewals move by {change:+.1%}",
        "Clipped glass/age",
        "held-out rows (2,000)",
        "above the cap",
    ):
        assert text in page
    # The current relativities of glass are found from its premiums.
    zones = page[page.index("<summary>zone (") :].partition("</table>")[0]
    assert all(f">{size:.4f}<" in zones or f">{size:.3f}<" in zones for size in ZONES.values())
    parts["glass"].with_table("ncd", {0.5: 0.9, 0.7: 1, 1: 1.3}).report(path, data)
    added = path.read_text().partition("<summary>ncd (")[2].partition("</table>")[0]
    assert "Selected" in added
    assert "Indicated" not in added  # the model says nothing of it
    assert "which flatter it" in path.read_text()


# ---- Small tables ----


@pytest.mark.parametrize(
    "values", [np.arange(50, 130) / 100, np.arange(80) * 5 + 50, np.arange(80) * 250.0 + 900]
)
def test_a_column_gets_no_more_rows_than_it_has_values(values, data):
    rng = np.random.default_rng(1)
    rows = data.assign(bonus=rng.choice(values, len(data)))
    rows["amount"] *= (rows.bonus / values[40]) ** 2
    fit = tw.glm("amount ~ s(bonus) + s(value)", rows, **COMMON)
    tariff = fit.tariff()
    assert_allclose(tariff.tables["bonus"]["bonus_from"][1:], values[1:], 0)
    assert_allclose(tariff.predict(rows), fit.predict(), 0.005)
    for rate in (tariff.predict, tariff.quote):
        with pytest.warns(DataWarning, match="rounds down"):
            rate({"bonus": values[3] * 1.005, "value": 9000})


def test_a_budget_takes_the_best_cuts():
    rows = support.policies(6000).assign(age=lambda x: (x.age // 5).astype(int))
    fit = tw.glm("amount ~ poly(age, 2)", rows, **COMMON)
    small, logs = fit.tariff(rows=4), np.log(fit.predict())

    def cost(starts):
        band = np.searchsorted(starts, rows.age, "right")
        means = np.bincount(band, rows.exposure * logs) / np.bincount(band, rows.exposure)
        return rows.exposure @ (logs - means[band]) ** 2

    best = min(map(cost, combinations(range(4, 16), 3)))
    assert cost(small.tables["age"]["age_from"][1:].to_numpy()) < 1.1 * best
    assert total(small, rows) == pytest.approx(fit.predict(total=True).sum(), 1e-9)
    assert small.error["largest"] == pytest.approx(
        np.abs(small.predict(rows) / fit.predict() - 1).max()
    )


def test_a_budget_for_a_table_of_two_numbers(data):
    rows = data.assign(age=data.age.where(data.index % 40 > 0))
    fit = tw.glm("amount ~ zone + s(age, missing='level') + log(value) * extra", rows, **COMMON)
    errors = []
    for most in (12, 60, 300):
        tariff = fit.tariff(rows={"value:extra": most, "age": 6}, tolerance=0.03)
        assert most / 2 < len(tariff.tables["value:extra"]) <= most
        assert list(tariff.tables["age"]["age_from"])[5:] == ["(missing)"]
        errors.append(tariff.error["mean"])
    assert errors == sorted(errors, reverse=True)
    with pytest.raises(DataError, match="'zone' has no bands"):
        fit.tariff(rows={"zone": 2})
    with pytest.raises(DataError, match="at least 2 rows"):
        fit.tariff(rows={"age": 1})


def test_a_relativity_on_few_claims_is_named(data):
    rare = data.index.isin(data.amount.nlargest(2).index) | (data.index < 3)
    tariff = tw.glm("amount ~ zone", data.assign(zone=data.zone.mask(rare, "e")), **COMMON).tariff()
    (note,) = (x for x in tariff.notes if "fewer than 5" in x)
    assert "behind 1 row" in note
    assert "zone 'e'" in note
