"""The codes of strings, against a dictionary."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tweedie.frames.columns import read_column
from tweedie_core.scans import text_codes

# Texts that agree in their first 8, 16 or 24 bytes, or but for their length.
ALIKE = st.builds(
    lambda length, end: "a" * length + end,
    st.sampled_from([0, 7, 8, 15, 16, 17, 24, 40]),
    st.text("a\0é", max_size=2),
)


@pytest.mark.parametrize("kind", [pa.string(), pa.large_string()])
@given(st.lists(st.lists(st.none() | ALIKE, max_size=30), max_size=3), st.integers(0, 11))
def test_any_texts_in_any_chunks(kind, lists, skipped):
    rows = [text for own in lists for text in own[skipped:]]
    codes, texts = text_codes([pa.array(own, kind)[skipped:] for own in lists])
    assert texts == [text for text in dict.fromkeys(rows) if text is not None]
    assert [None if code < 0 else texts[code] for code in codes] == rows


@pytest.mark.parametrize("levels", [4096, 4097])
def test_many_levels(levels):
    rows = [f"a long name that differs at {k} in its middle" for k in range(levels)] * 2
    column = read_column(pa.array(rows), "name")
    np.testing.assert_array_equal(np.array(column.levels)[column.codes], rows)
    assert len(column.levels) == levels


@pytest.mark.parametrize("objects", [3, 4000, 5000])
def test_python_strings_that_repeat_as_objects(objects):
    """The first and the last are equal, though they are two objects."""
    known = np.array([None, *(f"a{k % (objects - 1)}" for k in range(objects))], object)
    rows = known[np.arange(12_000) % known.size]
    column = read_column(pd.Series(rows, dtype=object), "name")
    np.testing.assert_array_equal(np.array([*column.levels, None], object)[column.codes], rows)
    assert len(column.levels) == objects - 1
