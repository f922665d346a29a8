"""Slips in an edit or a policy, which would otherwise give a plausible rate."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest

import tweedie as tw
from tweedie import DataError, DataWarning, Tariff

ZONES = Tariff.from_tables(100, {"zone": {"north": 1.2, "(other)": 0.5}})


def test_a_double_just_short_of_a_listed_value_is_not_rounded_down_in_silence(data):
    rows = data.assign(bonus=(50 + data.age % 30) / 100)
    tariff = tw.glm("amount ~ log(bonus)", rows, exposure="exposure", p=1.5).tariff()
    single = pd.DataFrame({"bonus": np.float32([0.57])})
    with warnings.catch_warnings(action="error"):
        assert tariff.predict(single)[0] == pytest.approx(tariff.quote({"bonus": 0.57}), rel=1e-14)
    for value in float(np.float32(0.57)), np.nextafter(0.57, 0):
        with pytest.warns(DataWarning, match=r"rounds down 1 row: 0\.569999"):
            assert tariff.quote({"bonus": value}) == pytest.approx(tariff.quote({"bonus": 0.56}))


def test_a_new_table_for_a_misspelt_peril_does_not_go_to_every_peril():
    both = tw.perils({"glass": ZONES, "theft": ZONES})
    garage = pd.DataFrame({"garage": ["yes", "no"], "relativity": [0.8, 1]})
    with pytest.raises(DataError, match=r"'glas', which is no peril.*glass"):
        both.with_table("glas/garage", garage)
    assert both.with_table("glass/garage", garage).quote({"zone": "x", "garage": "yes"}) == 90


def test_the_record_says_that_only_removes_the_cap():
    kept = ZONES.capped("current", up=0.1).only("zone")
    assert kept.edits.edit.iloc[-1] == "Kept only zone; removed the cap"


def test_fix_tells_of_a_doubtful_value():
    assert ZONES.fix(zone="nroth").edits.edit.iloc[-1] == "Fixed zone at nroth, as (other)"
    assert ZONES.fix(zone="north").edits.edit.iloc[-1] == "Fixed zone at north"
    ages = pd.DataFrame({"age_from": [None, 25], "age_below": [25, None], "relativity": [2, 1]})
    with pytest.warns(DataWarning, match="below 0"):
        Tariff.from_tables(100, {"age": ages}).fix(age=-1)


def test_a_multiplier_that_could_not_be_read_back_is_refused():
    with pytest.raises(DataError, match="A loading needs a name"):
        ZONES.with_loading(0.1, "")
    with pytest.raises(DataError, match="'offset' must be a formula"):
        Tariff.from_tables(100, {}, multipliers={"offset": 1.1})


def test_a_peril_or_a_multiplier_may_be_typed_in_any_letter_case(tmp_path):
    path = tmp_path / "tariff.csv"
    tw.perils({"glass": ZONES, "theft": ZONES.with_loading(0.5)}).export(path)
    text = path.read_text("utf-8").replace("Peril: ", "PERIL:\xa0")
    path.write_text(text.replace("Multiplier: ", "multiplier:"), "utf-8")
    found = tw.read_tariff(path)
    assert list(found.perils) == ["glass", "theft"]
    assert found.quote({"zone": "north"}) == pytest.approx(300)


@pytest.mark.parametrize(
    ("cap", "said"),
    [
        (None, "An edit in the file removed the cap"),
        (
            {"column": "now", "down": None, "up": 0.5},
            "Capped each rate to at most 50% above now, in the file",
        ),
    ],
)
def test_a_cap_that_was_changed_in_the_file_joins_the_record_once(tmp_path, cap, said):
    path, capped = tmp_path / "tariff.json", ZONES.capped("now", up=0.1)
    capped.export(path)
    path.write_text(json.dumps(json.loads(path.read_text()) | {"cap": cap}))
    tw.read_tariff(path).export(again := tmp_path / "again.csv")
    assert list(tw.read_tariff(again).edits.edit) == [*capped.edits.edit, said]


@pytest.mark.parametrize(("ends", "limit"), [(("above", "to"), 0.2), (("from", "below"), 0.7)])
def test_a_single_that_is_widened_across_a_limit_is_warned_of(ends, limit):
    bands = {f"x_{ends[0]}": [None, limit], f"x_{ends[1]}": [limit, None], "relativity": [1, 2]}
    tariff = tw.Tariff.from_tables(100, {"x": pd.DataFrame(bands)})
    at_limit, widened = 100 if ends[1] == "to" else 200, float(np.float32(limit))
    assert tariff.quote({"x": limit}) == tariff.quote({"x": np.float32(limit)}) == at_limit
    for rate in tariff.quote, lambda policy: tariff.predict(pd.DataFrame([policy]))[0]:
        with pytest.warns(tw.DataWarning, match=f"looks like the limit {limit} in single"):
            assert rate({"x": widened}) == 300 - at_limit
        assert rate({"x": np.nextafter(widened, 1)}) == 300 - at_limit
