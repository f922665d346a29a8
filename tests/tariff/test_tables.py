"""Exported tables give the model's premiums, by a lookup that uses nothing of ours."""

import pickle
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import support
import tweedie as tw

FIGURES = ["relativity", "lower", "upper", "exposure", "credibility", "frequency"]
FORMULAS = [
    "1",
    "zone * cover + age + log(value)",
    "cover * bs(age, df=4) + cr(value, df=4)",
    "s(age, by=cover) + s(value) + re(town)",
    "s(age, value, k=5) + re(zone, cover)",
    "0 + zone + zone:poly(extra, 2) + I(age < 25)",
    "cut(age, [25, 60]) + qcut(value, 6) + cut(log1p(extra), [0.5, 1], right=False)",
    "extra + I(extra == 0) + I(extra > 2) + C(year)",
    'group(zone, {"far": ["c", "d"]}) + lump(town, exposure=280) + C(job, missing="level")',
    "I(value / age) + years(start)",
]


def glm(terms, data, **options):
    return tw.glm(f"amount ~ {terms}", data, **{"exposure": "exposure", "p": 1.5} | options)


def value_of(text, policies):
    years = lambda dates: (dates - pd.Timestamp("2000-01-01")).dt.days / 365.25  # noqa: E731
    functions = {"I": lambda x: x, "years": years, "exp": np.exp, "log": np.log}
    return eval(str(text), functions, dict(policies.items()))


def look_up(table, policies, figure="relativity"):
    """Follow the cover's words, a row at a time."""
    found = np.full(len(policies), np.nan)
    keys = [name for name in table if name not in FIGURES]
    for _, row in table[::-1].iterrows():  # (other) comes last, so any other row overrides it
        match = np.ones(len(policies), bool)
        for key in keys:
            name, _, end = key.rpartition("_")
            if end not in {"from", "below", "above", "to"}:
                own = value_of(key, policies).astype(object).fillna("(missing)").map(str)
                match &= (own == str(row[key]).lstrip("'")) | (row[key] == "(other)")
            elif row[key] != "":
                x, limit = value_of(name, policies), float(row[key])
                tests = {
                    "from": x >= limit,
                    "below": x < limit,
                    "above": x > limit,
                    "to": x <= limit,
                }
                match &= tests[end]
        found[match] = float(row[figure])
    return found


def rate_from(path, policies):
    if path.suffix == ".xlsx":
        tables = pd.read_excel(path, None, engine="openpyxl", dtype=object, keep_default_na=False)
        cover = tables.pop("Cover").to_numpy().tolist()
    else:
        rows = pd.read_csv(path, dtype=str, keep_default_na=False)
        tables = {
            name: own.loc[:, (own != "").any()].iloc[:, 1:] for name, own in rows.groupby("table")
        }
        cover = tables.pop("Cover").to_numpy().tolist()
    items, rates = dict(cover), np.ones(len(policies))
    for item, text in cover:
        if item == "Table":
            rates = rates * look_up(tables[text], policies)
        elif item == "Base rate" or item.startswith("Multiplier"):
            rates = rates * value_of(text, policies)
    if "Count effect" in items:
        claims = np.prod([look_up(table, policies, "frequency") for table in tables.values()], 0)
        claims *= float(items["Base frequency"]) * value_of(items["Multiplier: offset"], policies)
        effect = float(items["Count effect"])
        rates = rates * np.exp(effect + np.expm1(effect) * claims * policies.exposure)
    return rates


@pytest.mark.parametrize("terms", FORMULAS)
def test_the_files_alone_give_the_premiums(terms, data, new, tmp_path):
    fit = glm(terms, data)
    tolerance = 0.05 if terms.startswith(("s(age, value", "0 +")) else 0.005
    tariff = fit.tariff(tolerance=tolerance)
    gaps = np.abs(tariff.predict(data) / fit.predict() - 1)
    assert gaps.max() == pytest.approx(tariff.error.largest, abs=1e-12)
    assert gaps.max() <= tariff.error.bound + 1e-12 <= tolerance
    assert_allclose(tariff.predict(new), fit.predict(new), tolerance)
    for table in tariff.tables.values():
        assert table.exposure.sum() == pytest.approx(data.exposure.sum())
    path = tmp_path / ("tariff.xlsx" if FORMULAS.index(terms) % 2 else "tariff.csv")
    tariff.export(path)
    assert_allclose(rate_from(path, new[:200]), tariff.predict(new[:200]), 1e-12)
    for copy in (tw.read_tariff(path), pickle.loads(pickle.dumps(tariff))):
        assert_allclose(copy.predict(new, total=True), tariff.predict(new, total=True), 1e-12)
        assert copy.evaluate(new).deviance == pytest.approx(fit.evaluate(new).deviance, tolerance)
    fit.save(tmp_path / "model.json")
    saved = tw.load(tmp_path / "model.json").tariff(tolerance=tolerance)
    assert_allclose(saved.predict(new), tariff.predict(new), 1e-12)


MODELS = {
    "offset": lambda d: glm("zone + age", d, offset="log(ncd)"),
    "gee": lambda d: tw.gee(
        "amount ~ zone + log(value)", d, groups="policy", exposure="exposure", p=1.5
    ),
    "double": lambda d: tw.double_glm(
        "amount ~ zone + age", d, dispersion="~ cover", exposure="exposure"
    ),
    "lasso": lambda d: tw.lasso(
        "amount ~ zone + fuse(age)", d, exposure="exposure", p=1.5, penalty=0.01
    ),
    "balanced": lambda d: tw.frequency_severity(
        "claims ~ zone + age", "amount ~ cover + s(age)", d, exposure="exposure", balance=True
    ),
    "dependent": lambda d: tw.frequency_severity(
        "claims ~ zone + log(value)",
        "amount ~ cover",
        d,
        exposure="exposure",
        offset="log(ncd)",
        dependent=True,
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_every_model_with_its_multipliers(name, data, new, tmp_path):
    fit = MODELS[name](data)
    fit.tariff().rebase(zone="d").export(tmp_path / "tariff.xlsx")
    assert_allclose(rate_from(tmp_path / "tariff.xlsx", new), fit.predict(new), 0.005)
    assert_allclose(tw.read_tariff(tmp_path / "tariff.xlsx").predict(new), fit.predict(new), 0.005)
    if name in {"offset", "dependent"}:
        assert fit.tariff().multipliers["offset"] == "ncd"
        with pytest.warns(tw.DataWarning, match="also multiplied"):
            fit.export(tmp_path / "relativities.csv")


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("soffice"), reason="needs LibreOffice")
@pytest.mark.parametrize(("given", "saved"), [("xlsx", "xlsx"), ("xlsx", "ods"), ("csv", "xlsx")])
def test_a_copy_that_libreoffice_saved(given, saved, data, new, tmp_path):
    fit = glm("cover * bs(age, df=4) + s(value) + zone + I(age < 25)", data, offset="log(ncd)")
    fit.tariff().export(tmp_path / f"tariff.{given}")
    profile = f"-env:UserInstallation={(tmp_path / 'profile').as_uri()}"
    command = ["soffice", profile, "--headless", "--convert-to", saved, "--outdir", "out"]
    subprocess.run([*command, f"tariff.{given}"], cwd=tmp_path, check=True, timeout=120)
    copy = tmp_path / "out" / f"tariff.{saved}"
    assert_allclose(tw.read_tariff(copy).predict(new), fit.tariff().predict(new), 1e-12)
    if given == saved:
        assert_allclose(rate_from(copy, new), fit.predict(new), 0.005)


@settings(max_examples=5)
@given(support.log_uniform(1e-3, 0.2), support.log_uniform(1e-6, 1e6), st.floats(-50, 50))
def test_any_tolerance_holds_between_the_rows_in_any_units(tolerance, unit, shift):
    data = support.policies(1500).assign(x=lambda d: (d.value / 3000 + shift) * unit)
    fit = glm("bs(x, df=5) + age", data)
    grid = pd.DataFrame(
        {
            "x": np.linspace(data.x.min(), data.x.max(), 5000),
            "age": data.age.sample(5000, replace=True, random_state=0).to_numpy(),
        }
    )
    assert_allclose(fit.tariff(tolerance=tolerance).predict(grid), fit.predict(grid), tolerance)


def test_whole_numbers_have_a_row_each_and_the_base_is_typical(data):
    fit = glm("zone + bs(age, df=4)", data)
    tariff, by_age = fit.tariff(), data.groupby("age").exposure.sum()
    ages, median = tariff.tables["age"], (by_age.cumsum() >= by_age.sum() / 2).idxmax()
    assert ages.age_below.tolist() == [*(by_age.index[:-1] + 1), np.inf]
    assert_allclose(ages.exposure, by_age)
    typical = {"zone": data.groupby("zone").exposure.sum().idxmax(), "age": median}
    assert tariff.base_rate == pytest.approx(fit.predict(typical)[0])


def test_intervals_are_those_of_the_contrast_with_the_base(data):
    fit = glm("zone + age", data)
    tables = fit.tariff(base={"zone": "c", "age": 30}, level=0.9).tables
    other = glm('C(zone, base="c") + age', data).relativities(0.9)
    assert_allclose(tables["zone"].upper, other.upper[other.term == "zone"])
    ages = tables["age"]
    half = 1.6448536269514722 * fit.stderr["age"] * abs(ages.age_from - 30)
    assert_allclose(ages.lower, np.exp(fit.coef["age"] * (ages.age_from - 30) - half), 1e-6)


def test_own_bands_rounding_and_a_loading_report_their_cost(data):
    fit = glm("zone + age + log(value)", data)
    tariff = fit.tariff(bands={"age": [25, 40, 60], "value": [6000, 9000]}).round(2)
    assert tariff.tables["age"].age_from.tolist() == [-np.inf, 25, 40, 60]
    assert all((x.relativity == x.relativity.round(2)).all() for x in tariff.tables.values())
    ratio = tariff.predict(data) / fit.predict()
    total = tariff.predict(data, total=True).sum() / fit.predict(total=True).sum() - 1
    mean = np.average(abs(ratio - 1), weights=data.exposure)
    assert_allclose(tariff.error[:3], [abs(ratio - 1).max(), mean, total])
    assert abs(total) < 0.01 < mean
    loaded = tariff.with_loading(0.08)
    assert_allclose(loaded.predict(data), 1.08 * tariff.predict(data))
    assert_allclose(loaded.error, tariff.error)
    moved = tariff.rebase(zone="d", age=70)
    assert_allclose(moved.predict(data), tariff.predict(data))
    assert moved.tables["age"].relativity.iloc[-1] == 1


def test_policies_beyond_the_tables(data):
    fit = glm("zone + age + re(town)", data)
    tariff, policy = fit.tariff(), {"zone": "a", "age": 40, "town": "nowhere"}
    assert_allclose(tariff.predict(policy), fit.predict(policy))
    for change, message in ({"age": 400}, "runs from"), ({"zone": "aa"}, "Did you mean 'a'"):
        with pytest.raises(tw.DataError, match=message):
            tariff.predict(policy | change)
    with pytest.warns(tw.DataWarning, match="at the base"):
        assert_allclose(*(x.predict(policy | {"zone": "e"}, unseen="base") for x in (tariff, fit)))


def test_a_rate_of_zero_warns(data):
    data = data.assign(zone=data.zone.mask((data.amount == 0) & (data.age == 30), "rare"))
    with pytest.warns(tw.DataWarning):
        fit = glm("zone", data)
    with pytest.warns(tw.DataWarning, match="relativity of 0"):
        tariff = fit.tariff()
    for model in (fit, tariff):
        with pytest.warns(tw.DataWarning, match=r"re\(\) or lump\(\)"):
            assert model.predict({"zone": "rare"}) == 0


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        ({"link_power": 1}, {}, "Only the log link"),
        ({"offset": np.zeros(4000)}, {}, "Name its column"),
        ({}, {"tolerance": 2e-7}, "Raise the tolerance"),
        ({}, {"bands": {"valeu": [1]}}, "Did you mean 'value'"),
        ({}, {"bands": {"value": [3, 2]}}, "rising list"),
        ({}, {"base": {"zone": "q"}}, "outside the table"),
    ],
)
def test_refusals(model, options, message, data):
    with pytest.raises(tw.DataError, match=message):
        glm("zone + value", data, **model).tariff(**options)


def test_a_trend_on_whole_years():
    data = pd.DataFrame({"year": [2019, 2020, 2021, 2023] * 5, "y": np.arange(1.0, 21)})
    for term in ("years(year)", "poly(years(year), 2)"):
        fit = tw.glm(f"y ~ {term}", data, p=1.5)
        np.testing.assert_allclose(fit.tariff().predict(data), fit.predict(), 0.005)
