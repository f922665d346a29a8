import io
import json
import os
import select
import signal
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest

import tweedie as tw
from support import FORMULA
from tweedie.cli import main

FIT = ["fit", "policies.csv", FORMULA, "--exposure", "exposure"]


def test_fit_prints_the_summary(run, policies):
    policies.to_parquet("policies.parquet")
    expected = tw.glm(FORMULA, policies, exposure="exposure", counts="claims").summary()
    for file in ("policies.csv", "policies.parquet"):
        assert run("fit", file, *FIT[2:], "--counts", "claims").out.strip() == expected


@pytest.mark.parametrize(
    ("flags", "kind"),
    [
        (["--p", "1", "--ridge", "zone=5"], "glm"),
        (["--link-power", "0.5", "--groups", "policy"], "glm"),
        (["--groups", "policy", "--correlation", "ar1", "--time", "year"], "gee"),
        (["--dispersion", "~ cover"], "double_glm"),
        (["--frequency", "claims ~ zone", "--dependent"], "frequency_severity"),
        (["--model", "frequency-severity", "--counts", "claims"], "frequency_severity"),
    ],
)
def test_every_model_can_be_fitted_saved_and_used(run, policies, flags, kind):
    figures = json.loads(run(*FIT, *flags, "--save", "model.json", "--json").out)
    model = tw.load("model.json")
    assert (figures["model"], figures["coef"]) == (kind, model.coef.to_dict())
    scored = pd.read_csv(
        io.StringIO(run("predict", "model.json", "policies.csv", "--interval").out)
    )
    np.testing.assert_allclose(scored.predicted_total, model.predict(policies, total=True))


def test_predict_keeps_every_row(run, policies):
    run(*FIT, "--save", "model.json", "--export", "tariff.xlsx")
    quotes = policies[["zone", "cover", "age"]][:4].assign(
        age=[30, None, 50, 60], id=["001", "002", "003", "004"]
    )
    quotes.loc[2, "zone"] = "new"
    quotes.to_csv("quotes.csv", index=False)
    assert "--unseen base" in run("predict", "model.json", "quotes.csv", status=1).err
    assert (
        "NaN for 1 row"
        in run("predict", "model.json", "quotes.csv", "--unseen", "base", "-o", "rated.csv").err
    )
    rated = tw.read_table("rated.csv")
    assert (list(rated.id), list(rated.predicted_rate.isna())) == (
        list(quotes.id),
        [False, True, False, False],
    )


@pytest.mark.parametrize(
    "method", ["glm", "gee", "mack", "lognormal", "bootstrap", "residual-bootstrap"]
)
def test_reserve(run, method):
    tw.datasets.lumber().cumulative.to_csv("paid.csv")
    figures = json.loads(
        run(
            "reserve",
            "paid.csv",
            "--cumulative",
            "--method",
            method,
            "--json",
            "--export",
            "out.csv",
        ).out
    )
    assert figures["total"]["reserve"] == pytest.approx(43_341, rel=0.03)
    assert pd.read_csv("out.csv").reserve.iloc[-1] == pytest.approx(figures["total"]["reserve"])


def test_examples_and_demo(run):
    assert (
        "271,791"
        in run("reserve", "--example", "swiss", "--method", "all", "--scale", "deviance").out
    )
    assert "Fitted 20,000 simulated policies" in run("demo", "--rows", "20000").out
    assert all(
        "example" in run(*command, "--help").out
        for command in ([], ["fit"], ["predict"], ["reserve"], ["demo"])
    )


@pytest.mark.parametrize(
    ("arguments", "message", "status"),
    [
        (["fit", "absent.csv", FORMULA], "absent.csv: No such file", 1),
        (["fit", "policies.csv", "amount ~ zon"], "Did you mean 'zone'", 1),
        ([*FIT, "--p", "0.5"], "p must be", 1),
        ([*FIT, "--p", "2"], "--invalid drop", 1),
        ([*FIT, "--p", "x"], "invalid float", 2),
        ([*FIT, "--dispersion", "~ zone", "--scale", "ml"], "--scale does not apply", 1),
        ([*FIT, "--model", "gee"], "needs --groups", 1),
        ([*FIT, "--save", "no/model.json"], "no folder", 1),
        ([*FIT, "--export", "policies.csv"], "would be overwritten", 1),
        ([*FIT, "--export", "tariff.doc"], "end it in .csv", 1),
        (["predict", "policies.csv", "policies.csv"], "not a saved model", 1),
        (["reserve", "policies.csv"], "--cumulative or --incremental", 1),
        ([], "required", 2),
    ],
)
def test_errors_take_one_line(run, arguments, message, status):
    printed = run(*arguments, status=status)
    assert (printed.out, printed.err.count("\n")) == ("", 1)
    assert message in printed.err


def test_a_stray_word_stops_the_fit_only_where_it_matters(run, policies):
    policies.assign(year=policies.year.astype(object).mask(policies.index == 4, "unknown")).to_csv(
        "policies.csv", index=False
    )
    assert "'unknown' in data row 5" in run("fit", "policies.csv", "amount ~ year", status=1).err
    assert not run(*FIT).err


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
def test_progress_shows_on_a_terminal_and_ctrl_c_is_prompt():
    ours, theirs = os.openpty()
    command = [
        sys.executable,
        "-m",
        "tweedie",
        "reserve",
        "--example",
        "lumber",
        "--method",
        "bootstrap",
        "--size",
        "1000000",
    ]
    with subprocess.Popen(
        command,
        stderr=theirs,
        stdout=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        shown, deadline = b"", time.monotonic() + 60
        while b"Fitting" not in shown and time.monotonic() < deadline:
            shown += os.read(ours, 1000) if select.select([ours], [], [], 1)[0] else b""
        process.send_signal(signal.SIGINT)
        assert process.communicate()[0] == b""
    assert process.returncode == 130
    assert b"Traceback" not in os.read(ours, 10_000)


def test_a_refusal_names_a_flag_that_settles_it(run):
    paid = tw.datasets.lumber().cumulative
    paid.assign(Premium=9000).to_csv("paid.csv")
    command = ["reserve", "paid.csv", "--cumulative", "--method", "mack", "--json"]
    assert "--ignore" in run(*command, status=1).err
    total = json.loads(run(*command, "--ignore", "Premium").out)["total"]
    assert total["reserve"] == pytest.approx(
        tw.reserving.mack(tw.datasets.lumber()).total["reserve"]
    )


def test_codes_that_are_one_number_stay_apart(run, policies):
    codes = policies.zone.map({"a": "1.1", "b": "1.10", "c": "1.2", "d": "2"})
    policies.assign(zone=codes).to_csv("policies.csv", index=False)
    found = json.loads(run("fit", "policies.csv", "amount ~ C(zone)", "--p", "1.5", "--json").out)
    assert len(found["coef"]) == 4


def test_no_traceback_reaches_the_user(run, monkeypatch):
    monkeypatch.setattr("tweedie.cli.fitting.fit", lambda *_: 1 / 0)
    printed = run(*FIT, status=1)
    assert printed.err.count("\n") == 1
    assert "ZeroDivisionError" in printed.err


def test_smooths_the_lasso_and_cross_validation(run, policies):
    given, formula = (
        ["--exposure", "exposure", "--p", "1.5", "--json"],
        "amount ~ s(age) + re(zone)",
    )
    found = json.loads(run("fit", "policies.csv", formula, *given, "--cross-validate", "3").out)
    fit = tw.glm(formula, policies, exposure="exposure", p=1.5)
    assert [row["degrees"] for row in found["smooths"]] == pytest.approx(list(fit.smooths.degrees))
    assert found["cross_validation"]["gini"] == pytest.approx(tw.cross_validate(fit, 3).gini)

    formula = "amount ~ zone + fuse(age, k=10)"
    found = json.loads(run("fit", "policies.csv", formula, *given, "--whole", "zone").out)
    fit = tw.lasso(formula, policies, exposure="exposure", p=1.5, whole=["zone"])
    assert (found["model"], found["penalty"]) == ("lasso", pytest.approx(fit.penalty))


def test_an_example_refuses_a_flag_that_would_not_be_applied(capsys):
    assert main(["reserve", "--example", "swiss", "--ignore", "3"]) != 0
    assert "--ignore is for a file" in capsys.readouterr().err
