"""A tariff after edits in a spreadsheet."""

import re

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import tweedie as tw


@pytest.fixture(scope="module")
def tariff(data):
    formula = "amount ~ zone + town + cover * cut(value, [6000, 9000], right=False) + bs(age, df=3)"
    return tw.glm(formula, data, exposure="exposure", p=1.5).tariff(bands={"age": [25, 40, 60]})


@pytest.fixture
def edited(tariff, tmp_path):
    def read(change):
        tariff.export(tmp_path / "tariff.xlsx")
        book = openpyxl.load_workbook(tmp_path / "tariff.xlsx")
        if callable(change):
            change(book)
        else:
            for place, value in change.items():
                book[place.partition("!")[0]][place.partition("!")[2]] = value
        book.save(tmp_path / "tariff.xlsx")
        return tw.read_tariff(tmp_path / "tariff.xlsx")

    return read


def test_edits_move_the_premiums(tariff, edited, new):
    def change(book):
        book["Cover"]["B2"] = 2 * tariff.base_rate
        book["zone"]["B2"], book["zone"]["H2"] = 1.5, "agreed with the underwriters"
        book["zone"].append(["e", 0.9])
        book["age"]["B2"] = book["age"]["A3"] = 30
        book["Cover"].append(["Table", "year"])
        book["Cover"].append(["Multiplier: discount", "ncd"])
        for row in ["year_above", "year_to", "relativity"], [2021, None, 1.1], [None, 2021, 1]:
            (book["year"] if "year" in book else book.create_sheet("year")).append(row)

    zones, ages = (tariff.tables[name].relativity for name in ("zone", "age"))
    expected = 2 * tariff.predict(new) * new.ncd * np.where(new.year > 2021, 1.1, 1)
    expected *= np.where(new.zone == "a", 1.5 / zones[0], 1)
    expected *= np.where(new.age.between(25, 29), ages[0] / ages[1], 1)
    found = edited(change)
    assert_allclose(found.predict(new), expected)
    assert_allclose(*(found.predict(new.assign(zone=x)) * k for x, k in (("e", 1.5), ("a", 0.9))))


def test_one_level_may_have_bands_of_its_own(tariff, edited, new):
    found = edited({"cover by value!C2": 7000, "cover by value!B3": 7000})
    table = tariff.tables["cover:value"]
    moved = (new.cover == table.cover[0]) & new.value.between(6000, 7000, "left")
    change = np.where(moved, table.relativity[0] / table.relativity[1], 1)
    assert_allclose(found.predict(new), tariff.predict(new) * change)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"age!A3": 26}, r"age!A3 .* age!B2 .* a gap"),
        ({"age!B3": 45}, r"age!A4 .* age!B3 .* an overlap"),
        ({"age!A4": None}, r"age!A4.* an overlap"),
        ({"age!B3": 20}, r"age!B3 ends at 20"),
        ({"age!A3": "2S"}, r"age!A3 holds '2S'"),
        ({"zone!B3": "1,05"}, r"zone!B3 holds '1,05'"),
        ({"zone!B3": None}, r"zone!B3 is blank"),
        ({"zone!B3": -1}, r"zone!B3 holds -1"),
        ({"zone!B3": True}, r"zone!B3 holds 'True'"),
        ({"zone!B3": "=B2*2"}, r"zone!B3 has a formula"),
        ({"zone!A3": "a"}, r"zone!A3 repeats zone 'a', which zone!A2"),
        ({"zone!A3": "bb"}, r"zone!A3 holds 'bb'.* Did you mean 'b'"),
        ({"age!B1": "age_to"}, r"age!A1 must be age_from, with age_below"),
        ({"age!A1": "Youngest", "age!B1": "Oldest"}, r"age!A1 .* limits .* x_above and x_to"),
        ({"Cover!B2": "1OO"}, r"Cover!B2 holds '1OO'"),
        ({"Cover!A3": "Tabel"}, r"Cover!A3 .* Did you mean 'Table'"),
        (lambda book: book["age"].delete_rows(3), r"age!A3 .* a gap"),
        (lambda book: book["cover by value"].delete_rows(2), "no row for cover .* a gap"),
        (lambda book: book.remove(book["zone"]), r"Cover!B3 lists the table 'zone' but"),
        (lambda book: book.copy_worksheet(book["zone"]), "does not list the table 'zone Copy'"),
        (
            lambda book: book["Cover"].append(["Multiplier: x", "open('f')"]),
            "is no number or formula",
        ),
    ],
)
def test_a_fault_is_named_by_its_cell(edited, change, message):
    with pytest.raises(tw.DataError, match=message):
        edited(change)


def test_a_lost_decimal_point_warns(edited):
    with pytest.warns(tw.DataWarning, match="zone!B2 holds 135"):
        edited({"zone!B2": 135})


def test_a_csv_file_from_a_continental_spreadsheet(tariff, new, tmp_path):
    tariff.export(path := tmp_path / "tariff.csv")
    rows = pd.read_csv(path, dtype=str, keep_default_na=False)
    numbers = rows.drop(columns="town").map(lambda x: re.sub(r"^(\d+)\.(\d+)$", r"\1,\2", x))
    rows = rows.assign(**numbers)
    rows.to_csv(path, sep=";", index=False, encoding="utf-16")
    assert_allclose(tw.read_tariff(path).predict(new), tariff.predict(new))
    row = rows.index[rows.table == "zone"][1]
    rows.loc[row, "relativity"] = "1.050"
    rows.to_csv(path, sep=";", index=False)
    with pytest.raises(tw.DataError, match=rf"Cell [A-Z]{row + 2} holds '1.050'"):
        tw.read_tariff(path)


@pytest.mark.parametrize("name", ["relativities.csv", "relativities.xlsx"])
def test_another_file_is_refused(name, data, tmp_path):
    tw.glm("amount ~ zone", data, p=1.5).export(tmp_path / name)
    with pytest.raises(tw.DataError, match="table, item"):
        tw.read_tariff(tmp_path / name)
