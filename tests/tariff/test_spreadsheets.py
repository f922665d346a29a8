"""A tariff gives the same rates once a spreadsheet has saved it with 15 digits."""

import csv
import pickle
import shutil
import subprocess

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import tweedie as tw

TWELFTHS = np.repeat(np.arange(1, 13) / 12, 5)
TERMS = [
    "cut(x, 11)",
    "cut(x, 11, right=False)",
    f"cut(x, [{1 / 3}, {2 / 3}])",
    f"cut(x, [{1 / 3}, {2 / 3}], right=False)",
    "qcut(x, 4)",
    f"I(x > {1 / 3}) + I(x >= {2 / 3})",
    "C(x)",
]
SINGLES = ["cut(x, 11)", "cut(x * 12, 11)", "cut(x, [0.25], right=False) + cut(x, [0.5])"]


def fitted(term, x=TWELFTHS):
    data = pd.DataFrame({"x": x, "y": np.arange(1.0, len(x) + 1)})
    return tw.glm(f"y ~ {term}", data, p=1.5), data


def rewritten(path, change):
    with path.open(newline="") as file:
        rows = change(list(csv.reader(file)))
    with path.open("w", newline="") as file:
        csv.writer(file).writerows(rows)
    return tw.read_tariff(path)


def with_15_digits(rows):
    def saved(text):
        try:
            return f"{float(text):.15g}"
        except ValueError:
            return text

    return [list(map(saved, row)) for row in rows]


@pytest.mark.parametrize("term", TERMS)
@pytest.mark.parametrize("has_rows", [True, False])
def test_values_on_the_limits_keep_their_bands(term, has_rows, tmp_path):
    fit, data = fitted(term)
    fit.save(tmp_path / "model.json")
    (fit if has_rows else tw.load(tmp_path / "model.json")).tariff().export(tmp_path / "t.csv")
    copy = rewritten(tmp_path / "t.csv", with_15_digits)
    assert_allclose(copy.predict(data), fit.predict(data), 1e-12)


@pytest.mark.parametrize(
    ("term", "x"),
    [*((term, TWELFTHS.astype(np.float32)) for term in SINGLES), ("x + cut(x, 3)", 1e6 + TWELFTHS)],
)
def test_limits_in_single_precision_or_far_from_zero(term, x, tmp_path):
    fit, data = fitted(term, x)
    fit.tariff().export(tmp_path / "t.csv")
    copy = rewritten(tmp_path / "t.csv", with_15_digits)
    assert_allclose(copy.predict(data), fit.predict(data), 0.005)


def test_own_bands_start_at_their_values(tmp_path):
    fit, data = fitted("x")
    fit.tariff(bands={"x": [1 / 3, 2 / 3]}).export(tmp_path / "t.csv")
    rates = rewritten(tmp_path / "t.csv", with_15_digits).predict(data)
    assert np.unique(rates, return_counts=True)[1].tolist() == [15, 20, 25]


def test_a_limit_between_neighbouring_numbers_is_text_in_a_workbook(tmp_path):
    fit, data = fitted(f"cut(x, [{1 / 3}])", np.repeat([0, 1 / 3, np.nextafter(1 / 3, 1), 1], 2))
    fit.tariff().export(tmp_path / "t.xlsx")
    assert_allclose(tw.read_tariff(tmp_path / "t.xlsx").predict(data), [2.5] * 4 + [6.5] * 4)
    sheet = openpyxl.load_workbook(tmp_path / "t.xlsx")["x"]
    assert isinstance(sheet["B2"].value, str)


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("soffice"), reason="needs LibreOffice")
@pytest.mark.parametrize("kind", ["xlsx", "csv"])
def test_through_libreoffice(kind, tmp_path):
    fits = [fitted(term) for term in TERMS]
    fits.append(fitted("cut(x, 11, missing='level')", np.append(TWELFTHS, [np.nan] * 2)))
    if kind == "xlsx":
        fits.append(fitted("C(x)", np.repeat([1234567890123456, 1234567890123457], 2)))
        fits.append(fitted("x", ["a_x0020_b", "a b"] * 2))
    names = [f"{k}.{kind}" for k in range(len(fits))]
    for name, (fit, _) in zip(names, fits, strict=True):
        fit.tariff().export(tmp_path / name)
    profile = f"-env:UserInstallation={(tmp_path / 'profile').as_uri()}"
    command = ["soffice", profile, "--headless", "--convert-to", kind, "--outdir", "out"]
    subprocess.run([*command, *names], cwd=tmp_path, check=True, timeout=120)
    for name, (fit, data) in zip(names, fits, strict=True):
        copy = tw.read_tariff(tmp_path / "out" / name)
        assert_allclose(copy.predict(data), fit.predict(data), 1e-12)


@pytest.mark.parametrize(
    "change",
    [
        lambda rows: [[x.upper() for x in rows[0]], *rows[1:]],
        lambda rows: [rows[0], *rows[:0:-1]],
        lambda rows: [rows[0], *sorted(rows[1:], key=lambda row: row[::-1])],
        lambda rows: [row[::-1] for row in rows],
        lambda rows: [[*row[1:], row[0]] for row in rows],
        lambda rows: [[row[0].upper(), *row[1:]] for row in rows],
        lambda rows: [[*row[:3], *(x.replace(".", ",") for x in row[3:])] for row in rows],
    ],
    ids=[
        "upper case",
        "rows reversed",
        "rows mixed",
        "columns reversed",
        "first column last",
        "tables in upper case",
        "decimal commas beside the cover",
    ],
)
def test_a_csv_file_in_another_case_or_order(change, data, new, tmp_path):
    formula = "amount ~ zone * cover + cut(age, [25, 60]) + log(value) + I(extra > ncd)"
    tariff = tw.glm(formula, data, exposure="exposure", p=1.5).tariff()
    tariff.export(tmp_path / "t.csv")
    assert_allclose(rewritten(tmp_path / "t.csv", change).predict(new), tariff.predict(new), 1e-12)


def test_sheets_that_start_further_right(tmp_path):
    fit, data = fitted("cut(x, 3)")
    fit.tariff().export(tmp_path / "t.xlsx")
    book = openpyxl.load_workbook(tmp_path / "t.xlsx")
    for sheet in book:
        sheet.insert_cols(1, 2)
    book.save(tmp_path / "t.xlsx")
    assert_allclose(tw.read_tariff(tmp_path / "t.xlsx").predict(data), fit.predict(data), 1e-12)


def test_tables_are_a_dict_for_reading():
    tables = fitted("C(x)")[0].tariff().tables
    assert isinstance(tables, dict)
    assert list(pickle.loads(pickle.dumps(tables))) == list(tables.copy()) == ["x"]
    for change in (lambda: tables.__setitem__("x", 1), lambda: tables.update(x=1), tables.clear):
        with pytest.raises(tw.DataError, match="export.. it, edit the file"):
            change()


def test_only_endings_that_work_are_advised(tmp_path):
    with pytest.raises(tw.DataError, match=r"end it in \.csv, .*\.xlsx, \.json\.$"):
        fitted("x")[0].tariff().export(tmp_path / "t.txt")
