"""Where places hardly differ by their position, REML is nearly flat in the field's variance."""

import pytest

import tweedie as tw


def test_the_search_for_p_ends_at_the_weights_of_that_p(capsys):
    data = tw.datasets.territory(15_000, places=60)
    given = {"formula": "amount ~ place(postcode, x, y)", "data": data, "exposure": "exposure"}
    found = tw.glm(**given, progress=True)
    assert capsys.readouterr().err.count("step") < 200
    assert found.degrees == pytest.approx(tw.glm(**given, p=found.p).degrees, abs=0.01)
