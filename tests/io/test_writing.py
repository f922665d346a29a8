"""A written table gives back what went in, or is refused and leaves nothing behind."""

import datetime
import io
import os
import re
import signal
import subprocess
import sys
import zipfile
from decimal import Decimal

import openpyxl
import pandas as pd
import pyarrow as pa
import pytest

import tweedie as tw
from tweedie.io.workbook import read_sheets
from tweedie.io.writing import write_table


@pytest.mark.parametrize(
    ("value", "cell"),
    [
        (999_999_999_999_999, 999_999_999_999_999),
        (1234567890123456, "1234567890123456"),
        (-1234567890123456.0, "-1234567890123456"),
        (Decimal("1234567890123456"), "1234567890123456"),
        (Decimal("12.50"), 12.5),
        (1e300, 1e300),
        (datetime.date(1880, 5, 1), "1880-05-01"),
        (datetime.date(1900, 3, 1), datetime.date(1900, 3, 1)),
        *((text, text) for text in ("a_x0020_b", "_x005F_x0041_", "a\r\x01b", "x" * 32_767)),
    ],
    ids=lambda x: repr(x)[:20],
)
def test_a_cell_keeps_its_value(value, cell, tmp_path):
    write_table(pd.DataFrame({"a": [value]}, dtype=object), tmp_path / "t.xlsx")
    assert read_sheets((tmp_path / "t.xlsx").read_bytes())["table"][1] == [cell]


@pytest.mark.parametrize(
    ("frame", "limit"),
    [(pd.DataFrame([range(16_385)]), "16,384 columns"), (pd.DataFrame(["x" * 32_768]), "32,767")],
)
def test_the_limits_of_a_sheet_are_named(frame, limit, tmp_path):
    with pytest.raises(tw.DataError, match=limit):
        write_table(frame, tmp_path / "t.xlsx")
    assert not list(tmp_path.iterdir())


@pytest.mark.skipif(not hasattr(pa, "string_view"), reason="needs Arrow's views")
@pytest.mark.parametrize("defuse", [True, False])
def test_views_of_text_with_nulls(defuse, tmp_path):
    table = pa.table({"a": pa.array(["x", None], pa.string_view()), "n": [1, 2]})
    write_table(table.to_pandas(types_mapper=pd.ArrowDtype), tmp_path / "t.csv", defuse)
    assert (tmp_path / "t.csv").read_text() == "a,n\nx,1\n,2\n"


@pytest.mark.parametrize("stored", [(0, 0), (0, 4)])
def test_zeros_that_stand_for_uncalculated_formulas(stored, tmp_path):
    book, values = openpyxl.Workbook(), iter(stored)
    for row in (["paid", "twice"], [0, "=2*A2"], [2, "=2*A3"]):
        book.active.append(row)
    book.calculation.fullCalcOnLoad = True
    book.save(draft := io.BytesIO())
    with zipfile.ZipFile(draft) as old, zipfile.ZipFile(tmp_path / "t.xlsx", "w") as new:
        for name in old.namelist():
            text = old.read(name)
            new.writestr(
                name, re.sub(rb"<v ?/>|<v></v>", lambda _: b"<v>%d</v>" % next(values), text)
            )
    if any(stored):
        assert tw.read_table(tmp_path / "t.xlsx").twice.tolist() == [0, 4]
    else:
        with pytest.warns(tw.DataWarning, match="no stored value in B2"):
            tw.read_table(tmp_path / "t.xlsx")


FAULTS = """
import gc, os, resource, signal, pandas as pd, tweedie as tw
from tweedie.io.writing import write_table

class Fatal:
    def __str__(self):
        os.kill(os.getpid(), signal.SIGTERM)

for most, cells in [(2000, [1]), (2000, range(50_000)), (10**9, ["a", "x" * 40_000])]:
    resource.setrlimit(resource.RLIMIT_FSIZE, (most, resource.RLIM_INFINITY))
    try:
        write_table(pd.DataFrame({"a": cells}), "t.xlsx")
    except (OSError, tw.DataError) as error:
        print(getattr(error, "filename", "refused"), flush=True)
    gc.collect()
write_table(pd.DataFrame({"a": [1, Fatal()]}), "t.xlsx")
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs signals and limits")
def test_a_failed_or_terminated_write_leaves_the_old_file_and_no_noise(tmp_path):
    (tmp_path / "t.xlsx").write_text("old")
    run = subprocess.run(
        [sys.executable, "-B", "-c", FAULTS],
        cwd=tmp_path,
        env=os.environ | {"TMPDIR": str(tmp_path)},
        capture_output=True,
        text=True,
        check=False,
    )
    assert (run.stderr, run.returncode) == ("", -signal.SIGTERM)
    assert run.stdout.split() == ["t.xlsx", "t.xlsx", "refused"]
    assert [(x.name, x.read_text()) for x in tmp_path.iterdir()] == [("t.xlsx", "old")]
