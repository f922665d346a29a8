import gzip
import io
import warnings
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import tweedie as tw
from tweedie.io.numbers import readings

ROWS = 40
CLEAN = pd.DataFrame(
    {
        "zone": ["Zürich", "Genève, Vaud", "NA", 'the "old" town'] * 10,
        "postcode": ["0100", "2000"] * 20,
        "claims": np.arange(ROWS) * 500,
        "amount": np.arange(ROWS) * 1234.25 - 2000,
    }
)
TEXT = CLEAN.to_csv(index=False)


def dressed(style, **options):
    return CLEAN.assign(amount=CLEAN.amount.map(style)).to_csv(index=False, **options).encode()


def workbook(*sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for k, rows in enumerate(sheets):
        sheet = book.create_sheet(f"s{k}")
        for row in rows:
            sheet.append(row)
    book.save(file)
    return file.getvalue()


CELLS = [list(CLEAN.columns), *CLEAN.to_numpy().tolist()]
SAME = {
    "plain": TEXT.encode(),
    "gzip": gzip.compress(TEXT.encode()),
    "parquet": CLEAN.to_parquet(),
    "xlsx": workbook([["Motor book"], [], *([None, *row] for row in CELLS)]),
    "split accents": TEXT.replace("ü", "u\u0308", 3).encode(),
    "tabs": CLEAN.to_csv(index=False, sep="\t").encode(),
    "mark": TEXT.encode("utf-8-sig"),
    "utf-16": TEXT.encode("utf-16"),
    "utf-16, no mark": TEXT.encode("utf-16-be"),
    "windows lines": TEXT.replace("\n", "\r\n").encode(),
    "old mac lines": TEXT.replace("\n", "\r").encode(),
    "decimal commas": CLEAN.to_csv(index=False, sep=";", decimal=",").encode(),
    "declared": b"sep=;\n" + CLEAN.to_csv(index=False, sep=";").encode(),
    "commas": dressed("{:,.2f}".format),
    "spaces": dressed(lambda x: f"{x:,.2f} €".replace(",", "\u202f").replace(".", ","), sep=";"),
    "points": dressed(lambda x: f"{x:,.2f}".translate(str.maketrans(",.", ".,")), sep=";"),
    "apostrophes": dressed(lambda x: f"CHF {x:,.2f}".replace(",", "'")),
    "accounting": dressed(lambda x: f" $({-x:,.2f})" if x < 0 else f" ${x:,.2f} "),
    "titles": ("Motor book, 2024\nExported:,today,,\n\n" + TEXT).encode(),
    "blank rows": (TEXT.replace("\nNA", "\n\n,,,\nNA") + ",,,\n").encode(),
    "padded header": TEXT.replace("zone,postcode", " zone , postcode", 1).encode(),
    "trailing delimiter": TEXT.replace("\n", ",\n").encode(),
}
WARNED = {
    "Windows-1252": TEXT.encode("cp1252"),
    "labelled 'Total'": (TEXT + f"Total,,{CLEAN.claims.sum()},{CLEAN.amount.sum()}\n").encode(),
    "sums of the others": (TEXT + f",,{CLEAN.claims.sum()},{CLEAN.amount.sum()}\n").encode(),
    "a note below": (TEXT + "\nSource: the claims system\n").encode(),
}


@pytest.mark.parametrize("name", SAME)
def test_each_form_reads_as_the_clean_file(read, name):
    frame = read(SAME[name])
    pd.testing.assert_frame_equal(frame, CLEAN)
    frame.loc[0, ["claims", "amount"]] = 1  # it is the user's to change


@pytest.mark.parametrize("message", WARNED)
def test_what_is_assumed_or_left_out_is_said(read, message):
    with pytest.warns(tw.DataWarning, match=message):
        pd.testing.assert_frame_equal(read(WARNED[message]), CLEAN)


def test_a_level_called_total_is_data(read):
    assert len(read("cover,amount\nTotal,1\nPartial,2\nTotal,3\n")) == 3


def test_surprises_far_down_a_file(read):
    frame = read("code,amount\n" + "7,1.5\n" * 500 + '007,"1,234.5"\n')
    assert frame.iloc[-1].tolist() == ["007", 1234.5]


def test_an_ambiguous_mark_needs_the_flag(read):
    text = "zone;amount\n" + "a;1.234\nb;15\n" * 20
    with pytest.raises(tw.DataError, match="'1.234' in data row 1.*--decimal"):
        read(text)
    assert [read(text, decimal=mark).amount[0] for mark in ".,"] == [1.234, 1234]
    assert read("exposure;amount\n" + "0,5;1.234\n" * 30).amount[0] == 1234


def test_a_stray_word_is_never_silent(read):
    text = "claims,band\n" + "0,1\n1,2\n2,3+\n" * 20 + "two,1\n"
    with pytest.warns(
        tw.DataWarning, match="'claims' holds numbers.*'two' in data row 61"
    ) as caught:
        read(text)
    assert len(caught) == 1
    assert np.isnan(read(text, na=["two"]).claims[60])
    assert read(text, text=["Claims"]).claims[0] == "0"
    assert read(TEXT.replace("NA", "Bern"), text=["zone", "amount"]).amount[0] == "-2000.0"


def test_headers_match_in_any_case(read, policies):
    frame = read(policies.rename(columns=str.upper).to_csv(index=False))
    fits = [tw.glm("amount ~ zone", data, exposure="exposure") for data in (frame, policies)]
    pd.testing.assert_series_equal(fits[0].coef, fits[1].coef)


def zip_bomb():
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/workbook.xml", bytes(4 << 20))
    return file.getvalue()


@pytest.mark.parametrize(
    ("raw", "message"),
    [
        (b"", "no table"),
        (b"a,b\n", "no rows"),
        (bytes(range(256)), "binary data"),
        (b"a,b\n1,2\n" + b"1,2\n" * 200 + b"3,4,5\n", "Row 203 has 3 cells"),
        (b"a,b\n" + b"1,x\n" * 30 + b'1,"2\n3,4\n', "quote that is not closed"),
        (SAME["gzip"][:-20], "cut short"),
        (SAME["parquet"][:-20], "not a sound Parquet"),
        (SAME["xlsx"][:-99], "not a sound xlsx"),
        (workbook(CELLS, CELLS), "s0, s1.*--sheet"),
        (b"\xd0\xcf\x11\xe0", "Save it as plain .xlsx"),
        (b"a;b\n1,5;1\n2.25;1\n", "no number with the decimal mark"),
        (gzip.compress(bytes(4 << 20)), "unpacks to more"),
        (zip_bomb(), "unpacks to more"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_files_are_explained(read, monkeypatch, raw, message):
    monkeypatch.setattr("tweedie.limits.UNPACKED_FREELY", 1 << 20)
    with pytest.raises(tw.DataError, match=message):
        read(raw)


def test_triangles_wide_and_long(read):
    lumber = tw.datasets.lumber()
    wide = lumber.cumulative.rename(columns=lambda j: f"{12 * j}m").rename_axis("Accident year")
    ragged = "\n".join(line.rstrip(",") for line in wide.to_csv().splitlines())
    tall = lumber.cumulative.stack().dropna().rename("Paid").rename_axis(["AY", "Lag"])
    for text in (
        ragged,
        "Paid claims\n\n" + wide.rename_axis(None).to_csv(sep=";", decimal=","),
        tall.to_csv(),
    ):
        np.testing.assert_array_equal(
            read(text, tw.read_triangle, cumulative=True).incremental, lumber.incremental
        )
    with pytest.raises(tw.DataError, match="Cannot tell which column holds the origin.*--origin"):
        read("a,b,c\n1,1,1\n", tw.read_triangle, cumulative=True)
    with pytest.raises(tw.DataError, match="'24m' holds numbers, but also text.*'tbd'"):
        read(ragged.replace("7605.0", "tbd"), tw.read_triangle, cumulative=True)


@given(
    st.integers(-(10**13), 10**13),
    st.sampled_from([",.", ".,", " ,", "'.", "\xa0."]),
    st.sampled_from(["{}", "€{}", "{} kr", "USD {}"]),
    st.sampled_from(["-{}", "({})", "{}-", "−{}"]),
)
def test_numbers_round_trip(cents, marks, currency, negative):
    digits = f"{abs(cents) // 100:,}.{abs(cents) % 100:02}".translate(str.maketrans(",.", marks))
    assert (
        readings(currency.format(negative.format(digits) if cents < 0 else digits))[marks[1] == ","]
        == cents / 100
    )


@given(st.floats(allow_nan=False))
def test_python_numbers_read_exactly(value):
    assert readings(repr(value)).point == value


@pytest.mark.parametrize(
    "text",
    ["1,23,4", "1.2.3", "12 34", "--1", "(1", "1-2", "2020-01-01", "$1€", "1e", ".", "A1", "١٢"],
)
def test_these_are_not_numbers(text):
    assert readings(text) == (None, None)


@settings(max_examples=300)
@given(st.text('ab01.,;\t"\n\r -e%(é', max_size=60), st.sampled_from([1, 12]))
def test_any_text_gives_a_frame_or_a_data_error(tmp_path_factory, text, repeats):
    path = tmp_path_factory.getbasetemp() / "any.csv"
    path.write_bytes((text * repeats).encode())
    with warnings.catch_warnings(action="ignore", category=tw.DataWarning):
        try:
            assert len(tw.read_table(path)) > 0
        except tw.DataError as error:
            assert "any.csv" in str(error)


def test_a_folder_is_refused(tmp_path):
    with pytest.raises(tw.DataError, match="It is a folder"):
        tw.read_table(tmp_path)


@pytest.mark.parametrize("end", ["\n", "\r\n"])
def test_a_markdown_fence_is_no_row(end, tmp_path):
    path = tmp_path / "pasted.csv"
    path.write_bytes(end.join(["```csv", "zone,age", "a,30", "b,40", "```", ""]).encode())
    assert tw.read_table(path).to_dict("list") == {"zone": ["a", "b"], "age": [30, 40]}
