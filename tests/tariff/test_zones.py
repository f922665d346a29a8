"""Places in a tariff: their rows, new ones, zones, and the map of them."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mapped
import tweedie as tw
from mapped import BORDERS, PLACE
from tweedie.cli import main
from tweedie.tariff.zones import grouped

WHOLE = mapped.policies()
DATA, NEW = WHOLE[WHOLE.town < 110], WHOLE[WHOLE.town >= 110]


@pytest.fixture(scope="module")
def fit():
    return tw.glm(f"amount ~ cover + age + {PLACE}", DATA, exposure="exposure", p=1.5)


def squares(values, weights, groups):
    means = np.bincount(groups, weights * values) / np.bincount(groups, weights)
    return weights @ (values - means[groups]) ** 2


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.integers(0, 2**32), st.integers(1, 9), st.integers(1, 5))
def test_the_zones_are_the_best_of_all_groupings(seed, size, count):
    rng = np.random.default_rng(seed)
    values, weights = np.sort(rng.normal(size=size)), rng.lognormal(0, 2, size)
    cuts = combinations(range(1, size), min(count, size) - 1)
    best = min(squares(values, weights, np.searchsorted(x, range(size), "right")) for x in cuts)
    order = rng.permutation(size)
    found = grouped(values[order], weights[order], count)
    assert squares(values[order], weights[order], found) == pytest.approx(best, abs=1e-12)


def test_many_values_come_to_the_known_quantiser():
    values = np.random.default_rng(0).normal(size=100_000)
    found = squares(values, np.ones(values.size), grouped(values, np.ones(values.size), 4))
    assert found / values.size == pytest.approx(0.1175, rel=0.02)  # Max (1960), for the normal law


def test_a_place_has_one_row(fit):
    tariff = fit.tariff()
    table, rated = tariff.tables["town"], fit.relativities().query("term == @PLACE")
    assert table.town.tolist() == [*range(110), "(other)"]
    for name in ("relativity", "lower", "upper", "exposure", "credibility"):
        np.testing.assert_allclose(table[name][:-1], rated[name])
    np.testing.assert_allclose(tariff.predict(DATA), fit.predict(DATA))
    assert "does not list gets the rate of (other)" in tariff.notes[-1]


def test_intervals_against_a_place_allow_for_what_neighbours_share(fit):
    table, cov = fit.tariff(base={"town": 3}).tables["town"][:-1], fit.cov.to_numpy()[3:, 3:]
    errors = np.sqrt(np.maximum(cov.diagonal() + cov[3, 3] - 2 * cov[3], 0))
    np.testing.assert_allclose(
        np.log(table.upper / table.relativity), 1.959964 * errors, 1e-5, 1e-7
    )


def test_new_places_get_rows_from_the_policies_or_from_a_list(fit):
    listed = WHOLE[["town", "x", "y"]].drop_duplicates()
    for tariff in (
        fit.tariff(WHOLE),
        fit.tariff(places=listed),
        fit.tariff(NEW, places=listed[:115]),
    ):
        assert sorted(tariff.tables["town"].town[:-1]) == list(range(120))
        np.testing.assert_allclose(tariff.predict(WHOLE), fit.predict(WHOLE))
        assert tariff.error["largest"] < 1e-12
    with pytest.raises(tw.DataError, match="places= needs 'y'"):
        fit.tariff(places=listed[["town", "x"]])
    with pytest.raises(tw.DataError, match="places= is for a model with a place"):
        tw.glm("amount ~ re(town)", DATA, p=1.5).tariff(places=listed)


def test_a_new_place_at_two_positions_has_the_usual_one(fit):
    moved = NEW.assign(x=NEW.x.mask(NEW.index == 110, 50.0), y=NEW.y.mask(NEW.index == 111))
    with pytest.warns(tw.DataWarning, match="1 new place in town differ.*: 110"):
        tariff = fit.tariff(moved)
    np.testing.assert_allclose(tariff.predict(moved), fit.predict(NEW))


def test_zones_keep_their_premiums_and_tell_their_error(fit):
    tariff = fit.tariff(zones={"town": 6})
    table = tariff.tables["town"]
    by_zone = table.groupby("rating_zone").relativity
    assert by_zone.nunique().tolist() == [1] * 6
    assert by_zone.first().is_monotonic_increasing
    assert table.relativity.iloc[-1] == 1
    zone = table.rating_zone.to_numpy()[DATA.town]
    ours, model = tariff.predict(DATA, total=True), fit.predict(DATA, total=True)
    np.testing.assert_allclose(np.bincount(zone, ours), np.bincount(zone, model))
    gaps = np.abs(ours / model - 1)
    assert tariff.error["largest"] == pytest.approx(gaps.max())
    assert tariff.error["mean"] == pytest.approx(np.average(gaps, weights=DATA.exposure))
    assert tariff.error["bound"] >= tariff.error["largest"] > 0.05
    assert fit.tariff(zones={"town": 1}).tables["town"].relativity.tolist() == [1] * 111


@pytest.mark.parametrize(
    ("zones", "message"),
    [({"age": 3}, "can take zones for 'age'"), ({"town": 0}, "from 1 to 100"), (4, "must map")],
)
def test_wrong_zones_are_refused(fit, zones, message):
    with pytest.raises(tw.DataError, match=message):
        fit.tariff(zones=zones)


@pytest.mark.parametrize("name", ["tariff.csv", "tariff.xlsx"])
def test_zones_survive_the_file(fit, name, tmp_path):
    (tariff := fit.tariff(zones={"town": 4}).round(3)).export(tmp_path / name)
    back = tw.read_tariff(tmp_path / name)
    pd.testing.assert_frame_equal(back.tables["town"], tariff.tables["town"], check_dtype=False)
    np.testing.assert_allclose(back.predict(WHOLE), tariff.predict(WHOLE))


def test_a_zone_that_was_changed_alone_is_doubted(fit, tmp_path):
    fit.tariff(zones={"town": 4}).export(path := tmp_path / "tariff.csv")
    table = pd.read_csv(path, dtype=str)
    table.loc[(table.rating_zone == "1").idxmax(), "rating_zone"] = "3"
    table.to_csv(path, index=False)
    with pytest.warns(tw.DataWarning, match="others in zone 3"):
        tw.read_tariff(path)


@pytest.mark.parametrize("term", [PLACE, BORDERS])
def test_from_the_command_line(term, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    DATA.to_csv("policies.csv", index=False)
    WHOLE[["town", "x", "y", "borders"]].drop_duplicates().to_csv("towns.csv", index=False)
    formula = f"amount ~ age + {term}"
    options = ["--exposure", "exposure", "--p", "1.5", "--save", "model.json"]
    assert main(["fit", "policies.csv", formula, *options]) == 0
    assert (
        main(["tariff", "model.json", "t.csv", "--zones", "town=5", "--places", "towns.csv"]) == 0
    )
    table = tw.read_tariff("t.csv").tables["town"]
    assert (len(table), table.relativity.nunique()) == (121, 5)
    NEW.to_csv("new.csv", index=False)
    assert main(["predict", "model.json", "new.csv", "--output", "rated.csv"]) == 0
    expected = tw.glm(formula, DATA, exposure="exposure", p=1.5).predict(NEW)
    np.testing.assert_allclose(pd.read_csv("rated.csv").predicted_rate, expected, rtol=1e-6)


@pytest.mark.parametrize("zones", [None, 5])
def test_the_map_has_each_relativity_at_its_place(fit, zones):
    ax = tw.plots.territory(fit, zones=zones)
    image, (left, right, low, high) = ax.images[0].get_array(), ax.images[0].get_extent()
    x, y = mapped.positions(DATA).T
    rows, columns = (
        (y - low) / (high - low) * len(image),
        (x - left) / (right - left) * len(image.T),
    )
    table = fit.tariff(zones=zones and {"town": zones}).tables["town"]
    shown = image[rows.astype(int), columns.astype(int)]
    assert np.isclose(shown, table.relativity[:-1]).mean() > 0.97


def test_a_map_across_180_degrees_is_in_one_piece():
    data = DATA.assign(long=(DATA.x / 50 + 359) % 360 - 180, lat=DATA.y / 50 - 17)
    ax = tw.plots.territory(tw.glm("amount ~ place(town, lon=long, lat=lat)", data, p=1.5))
    assert np.ptp(ax.get_xlim()) < 3


def test_neighbours_are_drawn_at_given_positions():
    fit = tw.glm(f"amount ~ {BORDERS}", DATA, p=1.5)
    with pytest.raises(tw.DataError, match="Give positions="):
        tw.plots.territory(fit)
    ax = tw.plots.territory(fit, "town", zones=3, positions=WHOLE[["town", "x", "y"]])
    assert np.unique(ax.images[0].get_array().compressed().round(9)).size == 3
    with pytest.raises(tw.DataError, match="no place"):
        tw.plots.territory(tw.glm("amount ~ age", DATA, p=1.5))


def test_the_summary_and_the_report_show_it(fit, tmp_path):
    assert f"{fit.smooths.range.iloc[0]:.1f}" in str(fit.summary())
    fit.report(tmp_path / "report.html", WHOLE)
    assert "Relativities of town" in (tmp_path / "report.html").read_text(encoding="utf-8")
