import json

import numpy as np

import tweedie as tw
from searched import book, search

SEARCH = ["search", "book.csv", "amount", "--exposure", "exposure"]


def test_it_goes_from_a_file_to_a_tariff(run):
    (data := book().drop(columns="truth")).to_csv("book.csv", index=False)
    flags = ["--counts", "claims", "--monotone", "bonus=increasing", "--start", "cover"]
    flags += ["--avoid", "noise", "--avoid-pair", "zone", "cover", "--max-cells", "20"]
    done = run(*SEARCH, *flags, "--tariff", "tariff.csv", "--json")
    options = {"monotone": {"bonus": "increasing"}, "avoid": ["noise", ("zone", "cover")]}
    expected = search(data, counts="claims", start="cover", max_cells=20, **options)
    assert [step["term"] for step in json.loads(done.out)["steps"]] == list(expected.steps.term)
    assert "added the pair of age and zone" in done.err
    rates = tw.read_tariff("tariff.csv").predict(data)
    np.testing.assert_allclose(rates, expected.predict(), rtol=0.005)


def test_a_leak_is_refused_with_the_flag_that_leaves_it_out(run):
    book(2000).to_csv("book.csv", index=False)
    assert "--avoid 'claims'" in run(*SEARCH, status=1).err
