import pickle

import pandas as pd

from tweedie.models.noted_table import noted


def test_it_is_pickled_as_a_plain_frame_with_its_notes():
    table = pd.DataFrame({"statistic": [1.5, 2.5]}, index=["zone", "age"])
    copy = pickle.loads(pickle.dumps(noted(table.copy(), ["One claim is large."])))
    assert type(copy) is pd.DataFrame
    pd.testing.assert_frame_equal(copy, table)
    assert copy.attrs["notes"] == ("One claim is large.",)
