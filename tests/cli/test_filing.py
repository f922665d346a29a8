import json
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import tweedie as tw


@pytest.fixture
def typed(run):
    Path("zones.csv").write_text("zone,relativity\na,1.2\nb,1\nc,0.8\nd,1.5\n")
    Path("ages.csv").write_text("age_from,age_below,relativity\n,25,2\n25,,1\n")
    tables = ["--table", "zone=zones.csv", "--table", "age=ages.csv"]
    run("edit", "-", "typed.json", "--base-rate", "100", "--exposure", "exposure", *tables)
    return tw.read_tariff("typed.json")


def test_edits_are_made_in_order(run, typed, policies):
    book = policies.assign(current=150.0).drop(columns="amount")
    book.to_csv("book.csv", index=False)
    edits = "--clip age=,1.5 --loading 0.1 --cap current --down 0.1 --up 0.2 --balance current"
    printed = run(
        "edit", "typed.json", "filed.csv", "--data", "book.csv", *edits.split(), "--change", "0.03"
    )
    expected = typed.clip("age", high=1.5, data=book).with_loading(0.1).capped("current", 0.1, 0.2)
    expected, found = (
        expected.balance(book, 1.03 * 150 * book.exposure.sum()),
        tw.read_tariff("filed.csv"),
    )
    assert_allclose(found.predict(book), expected.predict(book), 1e-12)
    assert_allclose(found.edits["effect"], expected.edits["effect"], 1e-5)
    assert "Clipped age" in printed.out
    run("dislocation", "filed.csv", "book.csv", "--by", "zone", "--export", "moves.csv")
    assert_allclose(
        pd.read_csv("moves.csv")["change"], found.dislocation(book, by="zone")["change"]
    )
    pytest.importorskip("matplotlib")
    run("report", "filed.csv", "book.csv", "filing.html", "--current", "typed.json")
    assert "Capped each rate" in Path("filing.html").read_text()


def test_a_held_tariff_and_perils(run, typed, policies):
    run("edit", "typed.json", "held.json", "--only", "age")
    hold = ["--exposure", "exposure", "--p", "1.5", "--hold", "held.json"]
    run("fit", "policies.csv", "amount ~ zone", *hold, "--tariff", "fit.json")
    run("search", "policies.csv", "amount", *hold, "--columns", "zone", "--tariff", "found.json")
    assert list(tw.read_tariff("found.json").tables) == ["age", "zone"]
    fit = tw.glm("amount ~ zone", policies, exposure="exposure", p=1.5, offset=typed.only("age"))
    run("perils", "both.json", "own=fit.json", "glass=typed.json")
    run("predict", "both.json", "policies.csv", "-o", "rated.csv")
    rated = pd.read_csv("rated.csv")
    assert_allclose(rated["predicted_rate_own"], fit.predict(), 1e-8)
    assert_allclose(rated["predicted_rate"], fit.predict() + typed.predict(policies), 1e-8)


def test_quote_and_sql(run, typed, policies):
    assert json.loads(run("quote", "typed.json", "age=20", "zone=a", "--json").out)["rate"] == 240
    assert "below 0" in run("quote", "typed.json", "age=-1", "zone=a").err
    assert "missing 'age'" in run("quote", "typed.json", "age=", "zone=a", status=1).err
    pytest.importorskip("sqlglot")
    with closing(sqlite3.connect(":memory:")) as database:
        policies[["age", "zone"]].to_sql("book", database, index=False)
        rows = database.execute(run("sql", "typed.json", "book").out).fetchall()
    assert_allclose([row[-1] for row in rows], typed.predict(policies), 1e-12)


def test_claims_are_joined_by_peril(run):
    Path("book.csv").write_text("id\n1\n2\n")
    Path("paid.csv").write_text("id,kind,amount\n1,glass,50\n1,theft,900\n2,glass,700\n")
    run(
        "join",
        "book.csv",
        "paid.csv",
        "out.csv",
        "--on",
        "id",
        "--peril",
        "kind",
        "--cap",
        "glass=100",
    )
    found = pd.read_csv("out.csv")[["amount", "glass_amount", "glass_excess", "theft_claims"]]
    assert np.array_equal(found, [[950, 50, 0, 1], [100, 100, 600, 0]])
    assert found.theft_claims.dtype.kind == "i"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("out.json --table age=gap.csv", "of the table 'age'"),
        ("out.json --balance", "needs --data"),
        ("out.json --up 0.1", "--up needs --cap"),
        ("typed.json --round 2", "overwritten"),
    ],
)
def test_a_bad_edit_writes_nothing(run, typed, arguments, message):
    Path("gap.csv").write_text("age_from,age_below,relativity\n,25,2\n26,,1\n")
    assert message in run("edit", "typed.json", *arguments.split(), status=1).err
    assert not Path("out.json").exists()
