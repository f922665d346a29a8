"""Models that were saved in format version 3 predict as they did then."""

import gzip
import json
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import support
import tweedie as tw

FOLDER = support.ROOT / "tests" / "saved" / "v3"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())


@pytest.mark.parametrize("name", EXPECTED)
def test_fits_predict_as_they_did(name):
    pickled = pickle.loads(gzip.decompress((FOLDER / f"{name}.pickle.gz").read_bytes()))
    rows = "places.csv" if "place(" in pickled.formula else "rows.csv"
    for fit in (pickled, tw.load(FOLDER / f"{name}.json")):
        found = fit.predict_interval(pd.read_csv(FOLDER / rows))
        assert_allclose(np.ravel(found), EXPECTED[name], 1e-10)
