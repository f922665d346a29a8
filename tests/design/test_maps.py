"""The columns that put places on a map, and what is wrong with them."""

import json

import numpy as np
import pandas as pd
import polars as pl
import pytest

import mapped
import tweedie as tw
from mapped import BORDERS, PLACE

DATA = mapped.policies(1500, 40).assign(long=lambda x: 3 + x.x / 70, lat=lambda x: 50 + x.y / 111)
GLOBE = "place(town, lon=long, lat=lat)"
LATER = (DATA.town == 7) & DATA.town.duplicated()


def fitted(data=DATA, term=PLACE, **options):
    return tw.glm(f"amount ~ {term}", data, exposure="exposure", p=1.5, **options)


def relativities(data=DATA, term=PLACE):
    return fitted(data, term).relativities().relativity.to_numpy()


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("place(town)", "needs to know where"),
        ("place(town, x)", "needs to know where"),
        ("place(town, x, y, lon=long, lat=lat)", "needs to know where"),
        ("place(town, x, x)", "same column twice"),
        ("place(town, x, z)", "no column 'z'"),
        ("place(town, x, cover)", "'cover' must hold numbers"),
        ("place(town, x, y, k=3)", "place takes a column, then"),
        ("place(town, x, y, range=0)", "a positive distance"),
        ("place(town, neighbours={1: [2]})", "name of a column"),
        ("place(town, neighbours=cover)", "names no other place"),
        ("place(town, neighbours=town)", "names no other place"),
        ("place(town, lon=lat, lat=long)", "swapped. Write lon=long, lat=lat"),
        ("place(town, lon=x, lat=y)", "not a longitude and a latitude"),
        ("place(town, lon=long, lat=lat + 70)", "Are they swapped"),
        ("place(town, lon=x * 1000, lat=y * 1000)", "Give a grid's as"),
        ("place(town, x / 0, y)", "holds inf"),
        ("place(town, 0 * x, 0 * y)", "two or more positions"),
        ("place(town, age, exposure)", "are not their positions"),
        (f"{PLACE}:cover", "cannot be part of an interaction"),
        (f"s(age, by={PLACE})", "cannot be part of an interaction"),
    ],
)
def test_a_wrong_term_is_refused(term, message):
    with pytest.raises(tw.DataError, match=message):
        fitted(term=term)


def test_columns_may_be_quoted_or_computed_and_in_any_frame():
    data = DATA.rename(columns={"x": "to the east"})
    expected = relativities()
    for term in ("place(town, `to the east`, y)", 'place(town, x="to the east", y=1 * y)'):
        np.testing.assert_allclose(relativities(data, term), expected)
    np.testing.assert_allclose(relativities(pl.from_pandas(DATA)), expected)


def test_a_row_without_a_position_has_that_of_its_place():
    fit = fitted(DATA.assign(x=DATA.x.mask(DATA.town.duplicated())), missing="raise")
    assert fit.nobs == len(DATA)
    np.testing.assert_allclose(fit.predict(DATA.drop(columns=["x", "y"])), fitted().predict())


@pytest.mark.parametrize("absent", [np.nan, 0])
def test_a_place_without_a_position_stands_alone(absent):
    data = DATA.copy()
    data.loc[data.town == 7, ["long", "lat"]] = absent
    with pytest.warns(tw.DataWarning, match="no row gives a position for 1 place.*: 7"):
        found = relativities(data, GLOBE)
    data.loc[data.town == 7, ["long", "lat"]] = -170, -50
    with pytest.warns(tw.DataWarning, match="far from the rest of the map for 1 place: 7"):
        np.testing.assert_allclose(relativities(data, GLOBE), found, rtol=0.02)


def test_a_place_with_two_positions_gets_the_usual_one():
    data = DATA.copy()
    data.loc[LATER.idxmax(), "x"] += 30
    with pytest.warns(tw.DataWarning, match="1 place have several positions, up to 30 .*: 7"):
        np.testing.assert_allclose(relativities(data), relativities())
    rounded = DATA.assign(x=DATA.x.mask(LATER, DATA.x.round(3)))
    np.testing.assert_allclose(relativities(rounded), relativities(), rtol=1e-3)


def test_degrees_given_as_a_grid_are_doubted():
    with pytest.warns(tw.DataWarning, match="write lon=long, lat=lat"):
        fitted(term="place(town, lat, long)")


@pytest.mark.parametrize("term", [PLACE, BORDERS])
def test_rows_without_a_place_may_be_a_level(term):
    data = DATA.assign(town=DATA.town.mask(DATA.index % 9 == 8))
    fit = fitted(data, term.replace(")", ', missing="level")'))
    assert fit.nobs == len(data)
    assert "(missing)" in fit.relativities().level.tolist()
    np.testing.assert_allclose(fit.tariff().predict(data), fit.predict())


@pytest.mark.parametrize("mark", [";", " | ", " ", "', '"])
def test_neighbours_may_be_listed_in_any_usual_way(mark):
    lists = DATA.borders.str.replace(", ", mark)
    data = DATA.assign(borders="['" + lists + "']" if "'" in mark else lists)
    np.testing.assert_allclose(relativities(data, BORDERS), relativities(DATA, BORDERS))


def test_names_with_spaces_stay_whole():
    lists = DATA.borders.str.replace(r"(\d+)", r"AB \1", regex=True)
    data = DATA.assign(town="AB " + DATA.town.astype(str), borders=lists)
    np.testing.assert_allclose(relativities(data, BORDERS), relativities(DATA, BORDERS))


def test_a_border_need_be_listed_once_and_rows_may_share_the_list():
    lists, turns = DATA.borders.str.split(", "), DATA.groupby("town").cumcount()
    shares = [
        names[k] if k < 3 else ",".join(names[3:]) for names, k in zip(lists, turns, strict=True)
    ]
    thin = DATA.groupby("town").town.transform("size") < 4
    data = DATA.assign(borders=DATA.borders.where(thin, shares))
    np.testing.assert_allclose(relativities(data, BORDERS), relativities(DATA, BORDERS))


def test_a_neighbour_without_rows_has_a_rate():
    fit = fitted(DATA[DATA.town != 7], BORDERS)
    table = fit.tariff().tables["town"].set_index("town")
    assert table.exposure[7] == table.credibility[7] == 0
    rate = fit.predict(pd.DataFrame({"town": [7]}))
    assert rate == pytest.approx(table.relativity[7] * fit.tariff().base_rate)
    assert table.relativity[7] != 1


def test_an_island_is_named_and_shrunk():
    lists = DATA.borders.str.replace(r"\b7\b", "", regex=True).mask(DATA.town == 7)
    data = DATA.assign(borders=lists, amount=DATA.amount.mask(DATA.town == 7, 0))
    with pytest.warns(tw.DataWarning, match="no neighbours for 1 place, rated as islands: 7"):
        fit = fitted(data, BORDERS)
    assert fit.nobs == len(data)
    assert fit.relativities().set_index("level").relativity[7] > 0
    mainland = fit.cov.filter(like="[7]").drop(["Intercept", f"{BORDERS}[7]"])
    assert np.abs(mainland).max().item() < 0.01 * fit.stderr[f"{BORDERS}[7]"] ** 2


def test_a_new_place_that_is_not_on_the_map_is_named():
    fit = fitted(term=GLOBE)
    mean = np.exp(fit.coef["Intercept"])
    new = pd.DataFrame({"town": [99], "long": [50.5], "lat": [4.0]})
    for data, message in [
        (new, "far off the map: 99"),
        (new.assign(lat=np.nan), "nothing in long and lat"),
        (new[["town"]], "nothing in long and lat"),
    ]:
        with pytest.warns(tw.DataWarning, match=message):
            assert fit.predict(data) == pytest.approx(mean)
    with pytest.raises(tw.DataError, match="not a longitude and a latitude"):
        fit.predict(new.assign(lat=100))


@pytest.mark.parametrize("term", [PLACE, BORDERS])
def test_a_saved_map_is_checked(term, tmp_path):
    fitted(term=term).save(path := tmp_path / "model.json")
    text = json.dumps(json.loads(path.read_text()))
    for old, new in [('"map"', '"chart"'), ('"information"', '"other"')]:
        assert old in text
        path.write_text(text.replace(old, new))
        with pytest.raises(tw.DataError):
            tw.load(path)
