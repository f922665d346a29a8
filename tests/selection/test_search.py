"""What the search finds, and that its result is an ordinary fit."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import support
import tweedie as tw
from searched import COLUMNS, book, error, found, refitted, search, with_claims

DATA, NEW = book(), book(5000, 1)


@pytest.fixture(scope="module")
def fit():
    return search(DATA)


def test_it_finds_the_columns_their_forms_and_the_pair(fit):
    assert set(found(fit, "curve")) == {frozenset({"age"}), frozenset({"bonus"})}
    assert set(found(fit, "levels")) == {frozenset({"zone"}), frozenset({"cover"})}
    assert found(fit, "pair") == [{"age", "zone"}]
    assert "no effect of noise, colour" in " ".join(fit.notes)
    additive = tw.glm("amount ~ s(age) + s(bonus) + zone + cover", DATA, exposure="exposure")
    assert error(fit, NEW) < 0.7 * error(additive, NEW)


def test_its_formula_gives_the_same_rates(fit):
    assert fit.formula == f"amount ~ {' + '.join(fit.steps.term)}"
    assert (fit.steps.evidence >= fit.steps.needed).all()
    assert_allclose(refitted(fit, DATA).predict(NEW), fit.predict(NEW), rtol=1e-12)


def test_it_has_a_tariff_a_report_and_files(fit, tmp_path):
    fit.tariff().export(tmp_path / "tariff.xlsx")
    assert_allclose(tw.read_tariff(tmp_path / "tariff.xlsx").predict(NEW), fit.predict(NEW), 0.005)
    fit.save(tmp_path / "model.json")
    for kept in (tw.load(tmp_path / "model.json"), pickle.loads(pickle.dumps(fit))):
        pd.testing.assert_frame_equal(kept.steps, fit.steps)
        assert_allclose(kept.predict(NEW), fit.predict(NEW), rtol=1e-14)
        with pytest.raises(tw.DataError, match="would have to be repeated"):
            tw.cross_validate(kept)
    fit.report(tmp_path / "report.html")
    assert "The effect of age depends on zone" in (tmp_path / "report.html").read_text("utf-8")


def test_its_tests_say_that_they_ignore_the_selection(fit):
    for shown in (fit.summary(), fit.drop1(), fit.wald_tests(), fit.smooths):
        assert "ignore that selection" in " ".join(str(shown).split())


def test_cross_validation_repeats_the_search(fit):
    half = np.arange(len(DATA)) % 2
    expected = search(DATA[half == 0]).predict(DATA[half == 1])
    assert_allclose(tw.cross_validate(fit, half).predictions[half == 1], expected, rtol=1e-9)


def test_neither_units_nor_the_order_of_rows_and_columns_matter(fit):
    other = DATA.sample(frac=1, random_state=0)[DATA.columns[::-1]]
    again = search(other.assign(amount=1e6 * other.amount))
    assert_allclose(again.predict(NEW) / 1e6, fit.predict(NEW), rtol=1e-4)


def test_counts_as_the_response_are_poisson():
    fit = search(DATA, "claims")
    assert (fit.p, found(fit, "pair")) == (1, [{"age", "zone"}])
    assert_allclose(refitted(fit, DATA, p=1).predict(NEW), fit.predict(NEW), rtol=1e-12)


def test_with_counts_it_keeps_the_better_kind_of_model():
    assert search(DATA, counts="claims").kind == "glm"
    # Claims are more frequent and smaller in some zones, which no Tweedie model can have.
    rng, side = np.random.default_rng(3), DATA.zone.isin(["a", "b"])
    frequency = 0.5 * np.exp(0.02 * (40 - DATA.age) + side + 0.5 * np.sin(DATA.bonus / 8))
    claims = rng.poisson(DATA.exposure * frequency)
    data = DATA.assign(claims=claims, amount=rng.gamma(0.3 * claims, 1000 * np.exp(-1.0 * side)))
    fit = search(data, counts="claims")
    assert fit.kind == "frequency_severity"
    assert fit.steps.term[fit.steps.part == "severity"].tolist() == ["re(zone)"]
    assert_allclose(refitted(fit, data).predict(NEW), fit.predict(NEW), rtol=1e-12)


@pytest.mark.parametrize("options", [{}, {"counts": "claims"}])
def test_one_huge_claim_hides_nothing_and_is_paid_for(fit, options):
    data = DATA.copy()
    data.loc[data.amount.idxmax(), "amount"] = DATA.amount.sum()
    own = search(data, **options)
    assert "capped(amount" in own.formula
    assert {"age", "zone"} in found(own, "pair")
    assert own.predict(total=True).sum() == pytest.approx(data.amount.sum())
    assert np.std(np.log(own.predict(NEW) / fit.predict(NEW))) < 0.05
    again = refitted(own, data, **options if own.kind == "glm" else {})
    assert_allclose(again.predict(NEW), own.predict(NEW), rtol=1e-12)
    assert "capped" not in search(data, cap=None).formula


def test_large_risks_are_not_mistaken_for_large_claims():
    size = np.random.default_rng(4).lognormal(0, 2, len(DATA))
    data = DATA.assign(size=size, amount=DATA.amount * size, truth=DATA.truth * size)
    fit = search(data, counts="claims")
    assert "capped" not in fit.formula
    largest = data.nlargest(200, "size")
    assert fit.predict(largest).sum() == pytest.approx(largest.truth.sum(), rel=0.25)


def test_values_with_effects_of_their_own_are_found_and_paired_by_rank():
    rng = np.random.default_rng(5)
    is_dear = (rng.random(100) < 0.4)[DATA.age]
    data = with_claims(DATA, 100 * np.exp(is_dear * (0.9 + 0.6 * (DATA.cover == "full"))))
    fit = search(data)
    assert found(fit, "values") == [{"age"}]
    assert fit.steps.term[fit.steps.kind == "pair"].str.contains(r"age in \[").all()
    assert found(fit, "pair") == [{"age", "cover"}]
    assert_allclose(fit.tariff().predict(data), fit.predict(data), rtol=0.005)


def test_a_pair_needs_no_effect_of_either_column_alone():
    data = with_claims(
        DATA,
        100
        * np.exp(
            0.3
            * np.sign(DATA.noise)
            * DATA.colour.map(dict(zip("uvwxyz", [1, -1] * 3, strict=True)))
        ),
    )
    assert set(found(search(data), "pair")) == {frozenset({"noise", "colour"})}


def test_noise_beside_real_claims_seldom_gives_a_pair():
    real, added = support.portfolio("belgium")[["exposure", "claims", "amount"]], 0
    for seed in range(20):
        data = book(8000, seed)[COLUMNS].join(
            real.sample(8000, random_state=seed).reset_index(drop=True)
        )
        added += bool(found(search(data), "pair"))
    assert added <= 1


def test_given_terms_stay_and_what_is_avoided_is_absent():
    fit = search(DATA, start="colour + cut(noise, [0])", avoid=["cover", ("zone", "age")])
    assert fit.formula.startswith("amount ~ colour + cut(noise, [0]) + ")
    assert "cover" not in fit.formula
    assert not found(fit, "pair")
    small = search(DATA, max_cells=12).steps
    assert 0 < small.cells[small.kind == "pair"].max() <= 12


@pytest.mark.parametrize("counts", [None, "claims"])
def test_a_monotone_column_is_so_for_every_policy(counts):
    fit = search(DATA, monotone={"age": "decreasing", "bonus": "increasing"}, counts=counts)
    ages = pd.concat([NEW[:50].assign(age=age) for age in range(18, 80)])
    steps = np.diff(fit.predict(ages).reshape(-1, 50), axis=0)
    assert steps.max() <= 1e-9 < -steps.min()


def test_with_the_truth_as_its_offset_it_finds_no_table():
    fit = search(DATA, offset="log(truth)")
    assert not found(fit, "pair")
    assert error(fit, NEW) < 0.04


def test_rows_that_repeat_are_not_counted_as_evidence():
    options = {"columns": COLUMNS, "p": 1.5, "max_cells": 20}
    data = book(1500, pair=0).rename_axis("holder").reset_index()
    data = data.loc[data.index.repeat(4)]
    with pytest.warns(tw.DataWarning, match="repeat another"):
        assert found(search(data, **options), "pair")
    assert not found(search(data, **options, groups="holder"), "pair")


def test_coordinates_put_their_places_on_a_map():
    rng = np.random.default_rng(6)
    town, (east, north) = rng.integers(300, size=len(DATA)), rng.uniform(2, 6, (2, 300))
    data = DATA.assign(town=town, long=east[town], lat=45 + north[town])
    data = with_claims(
        data, DATA.truth * np.exp(0.3 * np.sin(2 * data.long) * np.cos(2 * data.lat))
    )
    fit = search(data)
    assert "place(town, lon=long, lat=lat)" in fit.formula
    assert_allclose(refitted(fit, data).predict(), fit.predict(), rtol=1e-12)
    assert error(search(data, start="place(town, lon=long, lat=lat)"), data) < 1.1 * error(
        fit, data
    )


def test_it_reports_its_steps(capsys):
    tw.search("amount", DATA, exposure="exposure", columns=COLUMNS, progress=True)
    assert "added the pair of age and zone" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"response": "amount ~ age"}, "and no formula"),
        ({"columns": ["aeg"]}, "Did you mean 'age'"),
        ({"columns": []}, "no column to search"),
        ({"avoid": ("age", "zone")}, "two columns or their pair"),
        ({"avoid": [("age", "zone", "cover")]}, "a column, or a pair"),
        ({"monotone": {"age": "up"}}, "must be one of"),
        ({"monotone": {"zone": "increasing"}}, "order of its levels"),
        ({"monotone": {"age": "increasing"}, "start": "s(age)"}, "in its term there"),
        ({"start": "amount ~ zone"}, "only the terms"),
        ({"start": "0 + zone"}, "needs the intercept"),
        ({"start": "fuse(age)"}, "cannot fit"),
        ({"cap": -1}, "cap must be"),
        ({"max_cells": 1}, "max_cells must be"),
    ],
)
def test_a_wrong_request_is_refused(options, message):
    with pytest.raises(tw.DataError, match=message):
        search(DATA, **options)
