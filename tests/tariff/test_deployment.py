"""SQL, the JSON form, `quote` and `explain` each give the rates of `predict`."""

import bisect
import json
import math
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import databases
import tweedie as tw
from tweedie import DataError, DataWarning, Tariff

pytest.importorskip("sqlglot")
INF = np.inf


@pytest.fixture(scope="module", params=databases.DIALECTS)
def run(request):
    with databases.connected(request.param) as connection:

        def rates(tariff, frame, table="policies", types=None, **options):
            query = tariff.sql(table, request.param, **options)
            names, rows = databases.select(request.param, connection, frame, query, table, types)
            assert names == ["n", *frame.columns, "rate"]
            assert len(rows) == len(frame)
            return np.array([row[-1] for row in rows], float)

        rates.dialect = request.param
        yield rates


def one_by_one(tariff, frame, **options):
    """Return the rates of `predict`, with NaN for each policy that it refuses."""
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        try:
            return tariff.predict(frame, **options)
        except DataError:
            if len(frame) == 1:
                return np.array([np.nan])
    halves = frame[: len(frame) // 2], frame[len(frame) // 2 :]
    return np.concatenate([one_by_one(tariff, half, **options) for half in halves])


def quotes(tariff, frame, **options):
    def quote(policy):
        try:
            return tariff.quote(policy, **options)
        except DataError:
            return np.nan

    with warnings.catch_warnings(action="ignore", category=DataWarning):
        return np.array(list(map(quote, frame.to_dict("records"))))


def bands(name, limits, sizes, ends=("_from", "_below")):
    return pd.DataFrame(
        {name + ends[0]: limits[:-1], name + ends[1]: limits[1:], "relativity": sizes}
    )


def awkward(new, tariff):
    """Return policies at every kind of limit, with missing values and new levels."""
    rng, frame = np.random.default_rng(3), new[:160].reset_index(drop=True)
    frame = frame.astype({"age": float, "zone": object, "cover": object, "town": object})
    for table in tariff.tables.values():
        for heading in table.filter(regex="^(age|value|extra|ncd)_(from|below|above|to)$"):
            limits = pd.to_numeric(table[heading], "coerce").to_numpy(float)
            if (limits := limits[np.isfinite(limits)]).size:
                at = rng.choice(limits, 16)
                at[:6] = np.nextafter(at[:6], rng.choice([-INF, INF], 6))
                frame.loc[rng.choice(160, 16, False), heading.rpartition("_")[0]] = at * (
                    abs(at) > 1e-300
                )
    for name, values in {
        "age": [np.nan, -1, 500, INF],
        "value": [np.nan, 0, -5],
        "zone": [None, "new", " b "],
        "town": [None, "1", "Paris", "Lie\u0300ge"],
        "start": [pd.NaT],
    }.items():
        for value in values:
            frame.loc[rng.choice(160, 2, False), name] = value
    return frame


CASES = {}
FORMULAS = [
    "zone * cover + s(age) + log(value) + re(town) + C(job, missing='level')",
    "cut(age, [25, 60]) + re(cut(age, [30, 50]), cut(extra, [0.3, 1])) + re(town, zone) + re(age)",
    "I(age in [30, 31, 44]) + I(zone == 'b') + I((age < 25) & (cover != 'basic')) + C(ncd)",
    "s(age, missing='level') + I(value / age) + years(start) + C(age // 20)",
    "s(age, value, k=4) + cut(years(start), [21, 22.5])",
]


@pytest.fixture(scope="module", params=[*FORMULAS, "dependent", "ridge", "perils"])
def case(request, data, new):
    if request.param not in CASES:  # each database asks for it anew
        CASES[request.param] = made(request.param, data, new)
    return CASES[request.param]


def made(formula, data, new):
    rows = data.assign(age=data.age.where(data.index % 50 > 0))
    common = {"exposure": "exposure", "p": 1.5}
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        if formula == "dependent":
            formulas = "claims ~ zone + age", "amount ~ cover"
            fit = tw.frequency_severity(
                *formulas, data, exposure="exposure", offset="log(ncd)", dependent=True
            )
            tariff = fit.tariff()
        elif formula == "ridge":
            tariff = tw.glm("amount ~ zone * cover + town", data, ridge=30, **common).tariff()
        elif formula == "perils":
            first = tw.glm("amount ~ zone + age", data, offset="log(ncd)", **common).tariff()
            second = tw.glm("amount ~ re(town) + cut(age, [40])", data, **common).tariff()
            tariff = tw.perils({"glass": first, "fire & theft": second.with_loading(0.1)})
            size = np.median(tariff.predict(data))
            tariff = tariff.capped(f"extra * {size:.0f}", down=0.1, up=0.25)
            new = new.assign(extra=new.extra.where(new.index % 7 > 0))
        else:
            tariff = tw.glm(f"amount ~ {formula}", rows, **common).tariff(tolerance=0.05)
    frame = awkward(new, tariff)
    return tariff, frame, {x: one_by_one(tariff, frame, unseen=x) for x in ("raise", "base")}


@pytest.mark.parametrize("unseen", ["raise", "base"])
def test_sql_gives_the_rates_of_predict(case, run, unseen):
    tariff, frame, expected = case
    assert 80 < np.isfinite(expected[unseen]).sum() < len(frame)
    assert_allclose(run(tariff, frame, unseen=unseen), expected[unseen], 1e-12)


def test_quote_and_explain_give_them(case):
    tariff, frame, expected = case
    for unseen, rates in expected.items():
        assert_allclose(quotes(tariff, frame, unseen=unseen), rates, 1e-13)
    row = np.flatnonzero(np.isfinite(expected["raise"]))[0]
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        steps = tariff.explain(frame.iloc[row])
    assert steps["rate"].iloc[-1] == pytest.approx(expected["raise"][row], 1e-13)
    if not tariff.perils:
        assert steps["factor"].prod() == pytest.approx(expected["raise"][row], 1e-13)
        assert set(steps["step"]) == {"base rate", *tariff.tables, *tariff.multipliers}


def test_a_plain_policy_is_quoted_without_a_frame(case, new, monkeypatch):
    tariff, policies = case[0], new[:40].assign(extra=new.extra[:40] + 0.1)
    expected = one_by_one(tariff, policies)
    monkeypatch.delattr("tweedie.tariff.quoting.one_row")
    for policy, rate in zip(policies.to_dict("records"), expected, strict=True):
        if np.isfinite(rate):
            assert tariff.quote(policy) == pytest.approx(rate, 1e-13)


@pytest.mark.parametrize("suffix", ["json", "xlsx", "csv", "pickle"])
def test_every_file_gives_them_back(case, suffix, tmp_path):
    tariff, frame, expected = case
    if suffix == "pickle":
        again = pickle.loads(pickle.dumps(tariff))
    else:
        tariff.export(tmp_path / f"tariff.{suffix}")
        again = tw.read_tariff(tmp_path / f"tariff.{suffix}")
    assert list(again.tables) == list(tariff.tables)
    assert list(again.edits["edit"]) == list(tariff.edits["edit"])
    assert_allclose(again.edits["effect"], tariff.edits["effect"], 1e-5)
    assert_allclose(one_by_one(again, frame), expected["raise"], 1e-13)


def test_spark_can_parse_its_query(case):
    sqlglot = pytest.importorskip("sqlglot")
    tree = sqlglot.parse_one(case[0].sql(("motor", "policies"), "spark"), "spark")
    assert tree.named_selects == ["*", "rate"]


EXPRESSIONS = [
    "abs(x // y) + abs(x % y)",
    "abs(x // 0.1) + x % 0.3",
    "abs(x) ** y + sqrt(x) + 2 ** -y",
    "abs(x ** y) + 1 / 3 + 0 * (x + y)",
    "clip(log(x), -2, None) + 3",
    "clip(x / y, 0.5, 4)",
    "clip(x, y, 2) + 10",
    "abs(log1p(x / 1e9)) + abs(log1p(x))",
    "1 + exp(-400 * abs(y)) + (exp(400 * x) > 2)",
    "1 + (0 < x <= y) + 2 * ((x > 0) | (not y)) + 4 * (~(x == y))",
    "1 + (x in [0.1, 2]) + 2 * (y not in [0, 1]) + 4 * flag + 8 * (flag & (x != 1))",
    "1 + (word == 'a') + 2 * (word not in ['b', \"o'c\", 3])",
]


@pytest.mark.parametrize("text", EXPRESSIONS)
def test_an_expression_means_the_same_everywhere(text, run):
    values = [-2.5, -1, 0, 0.1, 0.3, 1, 2, 7.7, np.nan]
    frame = pd.DataFrame([(x, y) for x in values for y in values], columns=["x", "y"])
    frame["flag"] = pd.array(np.resize([True, False, True, None], len(frame)), "boolean")
    frame["word"] = np.resize(np.array(["a", "b", "o'c", "3", None, " a", "A"]), len(frame))
    tariff = Tariff.from_tables(1, {}, multipliers={"m": text})
    expected = one_by_one(tariff, frame)
    assert np.isfinite(expected).sum() > 20
    assert_allclose(run(tariff, frame), expected, 1e-12)
    assert_allclose(quotes(tariff, frame), expected, 1e-13)


@pytest.mark.parametrize(
    ("labels", "more"),
    [
        (["2024-02-29", "2021-12-31 10:30:00", None], ""),
        (["2020-07", "2023-11"], ""),
        (["2020Q1", "2023Q4"], ", since=2019"),
        ([2020, 2027], ""),
        (["03/04/2021", "28/02/2022"], ", spelling='day-first'"),
        (["2023-02-30"], ""),
    ],
)
def test_dates(labels, more, run):
    tariff = Tariff.from_tables(9, {}, multipliers={"trend": f"exp(0.04 * years(day{more}))"})
    frame = pd.DataFrame({"day": labels})
    assert_allclose(run(tariff, frame), one_by_one(tariff, frame), 1e-12)
    assert_allclose(quotes(tariff, frame), one_by_one(tariff, frame), 1e-13)


def test_a_word_for_no_date_gets_the_row_for_a_missing_one(run):
    table = bands("years(day)", [-INF, 20, INF], [1, 2]).astype(object)
    table.loc[2] = "(missing)", "(missing)", 3
    tariff = Tariff.from_tables(10, {"years(day)": table})
    frame = pd.DataFrame({"day": ["2019-05-01", "2024-02-29", None, "NA", "", " null", "soon"]})
    for rates in run, one_by_one, quotes:
        assert_allclose(rates(tariff, frame), [10, 20, 30, 30, 30, 30, np.nan])


def test_names_and_levels_stay_text(run):
    levels = [
        "o'c",
        'a"b',
        "a\\",
        "\\'",
        "%s ?",
        ":x $1 ${y}",
        "--",
        "/*",
        "_0_",
        "{0}",
        "é\nb",
        "NULL",
    ]
    name, sizes = "select \"a\", 'b' _1_ {0}", np.arange(1.0, 1 + len(levels))
    tariff = Tariff.from_tables(2, {name: dict(zip(levels, sizes, strict=True))})
    frame = pd.DataFrame({name: [*levels, "other"]})
    for table in ('my "policies"; 2', "tariff_1"):
        assert_allclose(run(tariff, frame, table), [*2 * sizes, np.nan])


@pytest.mark.parametrize(
    ("levels", "values", "kind"),
    [
        (["01", "75", "2A"], [1, 75, 3], None),
        (["01", "75", "2A"], ["1", "01", "75.0", "2A\r"], None),
        ([0, 1, 2.5], ["0", "01", "2.50", "x", "1x"], None),
        ([0, 1, 2.5], [0, 1, 2.5, 3], "NUMERIC(6, 2)"),
        ([0, 1], [True, False], None),
        ([True, False], [1, 0, 2], None),
        ([True, False], ["TRUE", "false"], None),
        ([0.1, 0.7], np.array([0.1, 0.7, 0.2], np.float32), None),
        ([2**60, 2**60 + 1], [2**60 + 1, 2**60, 5], None),
    ],
)
def test_a_level_is_found_in_a_column_of_any_type(levels, values, kind, run):
    sizes = dict(zip([*levels, "(other)"], (2, 3, 5, 7), strict=False))
    tariff, frame = Tariff.from_tables(1, {"code": sizes}), pd.DataFrame({"code": values})
    found = run(tariff, frame, types=kind and {"code": kind})
    assert_allclose(found, one_by_one(tariff, frame))


def test_single_precision_at_a_limit(run):
    table = bands("x", [-INF, 0.2, 0.7, INF], [1, 2, 3], ("_above", "_to"))
    frame = pd.DataFrame({"x": np.array([0.2, 0.7, 0.71], np.float32)})
    assert_allclose(run(Tariff.from_tables(1, {"x": table}), frame), [1, 2, 3])
    tariff = Tariff.from_tables(1, {}, multipliers={"m": "x + (x > 0.2) + (x >= 0.7)"})
    if run.dialect != "sqlite":  # which has no single precision
        assert_allclose(run(tariff, frame), tariff.predict(frame), 1e-12)


@pytest.mark.slow
def test_a_table_of_36_000_places(run):
    rng = np.random.default_rng(0)
    sizes = pd.Series(rng.lognormal(0, 0.2, 36_000), [f"{k:05}" for k in range(1000, 37_000)])
    tariff = Tariff.from_tables(100, {"place": sizes.to_dict() | {"(other)": 1.5}})
    places = [*rng.choice(sizes.index, 20_000), "99999", None]
    expected = [*100 * sizes[places[:-2]], 150, np.nan]
    assert_allclose(run(tariff, pd.DataFrame({"place": places})), expected, 1e-12)


@pytest.mark.slow
def test_more_large_tables_than_a_database_will_join(run):
    tables = {f"x{k}": {f"a{j}": 1 + (j + k) / 1e4 for j in range(260)} for k in range(66)}
    frame = pd.DataFrame({name: ["a3", "a259"] for name in tables})
    tariff = Tariff.from_tables(1, tables)
    assert_allclose(run(tariff, frame), tariff.predict(frame), 1e-12)


def rate_from_json(form, policy):
    """Rate a policy as the manual says, with no part of the library."""

    def value(source):
        if "column" in source:
            return policy[source["column"]]
        return eval(source["formula"], {"I": lambda x: x, "exp": math.exp}, dict(policy))

    def code(key):
        x = value(key)
        if "levels" in key:
            x = "(missing)" if x is None else x
            return key["levels"].index(x if x in key["levels"] else "(other)")
        if x is None:
            return len(key["limits"]) - 1
        find = bisect.bisect_right if key["holds"] == "lower" else bisect.bisect_left
        return find(key["limits"][1:-1], x)

    def relativity(table):
        cell = list(map(code, table["keys"]))
        if cell not in table["cells"]:
            cell = [key["levels"].index("(other)") for key in table["keys"]]
        return table["relativity"][table["cells"].index(cell)]

    rate = sum(
        peril["base_rate"]
        * math.prod(map(relativity, peril["tables"]))
        * math.prod(x["value"] if "value" in x else value(x) for x in peril["multipliers"])
        for peril in form["perils"]
    )
    if (cap := form["cap"]) and (current := value(cap)):
        rate = min(max(rate, current * (1 - cap["down"])), current * (1 + cap["up"]))
    return rate


@pytest.fixture(scope="module")
def motor(data):
    terms = "re(town, zone) + C(job, missing='level') + cut(age, [25, 60]) + C(age in [30, 44])"
    first = tw.glm(f"amount ~ {terms}", data, exposure="exposure", offset="log(ncd)", p=1.5)
    second = tw.glm("amount ~ s(age)", data, exposure="exposure", p=1.5).tariff()
    both = tw.perils({"a": first.tariff(), "b": second.with_loading(0.2)})
    return both.capped("current", 0.1, 0.2)


def test_a_rater_can_be_written_from_the_json_form(motor, new, tmp_path):
    policies = new[:200].assign(current=np.resize([0.6, 1, 2, np.nan], 200) * motor.base_rate.sum())
    motor.export(tmp_path / "t.json")
    form = json.loads((tmp_path / "t.json").read_text(), parse_constant=pytest.fail)
    rows = policies.astype(object).where(policies.notna(), None).to_dict("records")
    assert_allclose([rate_from_json(form, x) for x in rows], motor.predict(policies), 1e-13)


@pytest.mark.parametrize(
    ("path", "value", "message"),
    [
        (["version"], 2, "newer version"),
        (["cap", "up"], -1, "In the cap: up must be"),
        (["perils", 1, "base_rate"], 0, "'b'.*'base_rate' cannot be 0"),
        (["perils", 1, "tabels"], [], "Did you mean 'tables'"),
        (["perils", 1, "tables", 0, "relativity", 3], -1, "table 'age': Row 3"),
        (["perils", 1, "tables", 0, "relativity", 3], "1.2", "table 'age': Row 3"),
        (["perils", 1, "tables", 0, "cells", 3], [2], "Row 3 repeats"),
        (["perils", 1, "tables", 0, "cells", 3], [999], "no cell"),
        (["perils", 1, "tables", 0, "keys", 0, "limits", 4], 0, "must rise"),
        (["perils", 0, "multipliers", 0, "formula"], "open('x')", "cannot call"),
    ],
)
def test_a_bad_json_form_is_refused(motor, path, value, message, tmp_path):
    motor.export(file := tmp_path / "t.json")
    item = form = json.loads(file.read_text())
    for step in path[:-1]:
        item = item[step]
    item[path[-1]] = value
    file.write_text(json.dumps(form))
    with pytest.raises(DataError, match=message):
        tw.read_tariff(file)


def test_an_impossible_value_is_doubted(data):
    fitted = tw.glm("amount ~ s(age) + zone", data, exposure="exposure", p=1.5).tariff()
    typed = Tariff.from_tables(9, {"age": bands("age", [None, 25, None], [2, 1])})
    for tariff in (fitted, typed):
        for method in (tariff.quote, tariff.explain, tariff.predict):
            with pytest.warns(DataWarning, match="age.*: -1"):
                method({"age": -1, "zone": "a"})
    with pytest.raises(DataError, match="a missing 'age'"):
        fitted.quote({"age": None, "zone": "a"})
    with pytest.raises(DataError, match="no column 'age'"):
        fitted.quote({"Age ": 30, "zone": "a"})
    with pytest.raises(DataError, match="use predict"):
        fitted.quote(data)
