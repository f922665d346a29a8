"""The search on columns as they come from a file."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import tweedie as tw
from searched import book, error, found, refitted, search, with_claims

DATA = book(12_000)
RNG, ROWS = np.random.default_rng(7), len(DATA)
HAS_CLAIM = DATA.claims > 0


def test_what_cannot_rate_is_left_out_with_a_note():
    data = DATA.assign(
        serial=RNG.permutation(ROWS) + 1000,
        PolicyNo=np.arange(ROWS) // 2,
        reference=[f"P{k}" for k in range(ROWS)],
        one=1,
        same="x",
        nothing=np.nan,
        wild=DATA.noise.mask(DATA.noise > 3, np.inf),
        lists=[[1]] * ROWS,
    )
    notes = " ".join((fit := search(data)).notes)
    assert "as identifiers: serial, PolicyNo, reference." in notes
    assert "do not vary: one, same, nothing." in notes
    assert "infinities: wild." in notes
    assert "neither levels nor numbers: lists." in notes
    assert fit.formula == search(DATA).formula


@pytest.mark.parametrize(
    ("name", "median", "spread"),
    [("value", 5e5, 1), ("yen", 4e6, 0.2), ("policy_limit", 3000, 1), ("num_employees", 3000, 1)],
)
def test_whole_amounts_that_seldom_tie_are_no_identifier(name, median, spread):
    value = (median * np.exp(spread * DATA.noise)).round()
    data = with_claims(DATA.assign(**{name: value}), 100 * np.exp(0.3 * DATA.noise))
    assert {name} in found(search(data.drop(columns="noise")), "curve")


def test_long_numbers_drawn_at_random_are_an_identifier():
    card = np.random.default_rng(9).integers(10**11, 10**12, ROWS)
    assert "as identifiers: card." in " ".join(search(DATA.assign(card=card), p=1.5).notes)


@pytest.mark.parametrize(("word", "cause"), [("0.5", "held as text"), ("tbc", "it has 'tbc'")])
def test_numbers_that_are_text_are_warned_of(word, cause):
    with pytest.warns(tw.DataWarning, match=f"'bonus' can have no curve.*{cause}"):
        search(DATA.assign(bonus=DATA.bonus.astype(str).mask(DATA.noise > 2, word)), p=1.5)


def test_missing_values_lose_no_row_and_may_have_an_effect():
    lost = RNG.random(ROWS) < 0.1
    data = DATA.assign(bonus=DATA.bonus.mask(lost), zone=DATA.zone.mask(RNG.random(ROWS) < 0.05))
    data = with_claims(data, DATA.truth.mask(lost, 2 * DATA.truth))
    fit = search(data)
    assert fit.nobs == ROWS
    assert fit.predict()[lost].mean() == pytest.approx(data.truth[lost].mean(), rel=0.1)
    assert_allclose(refitted(fit, data).predict(data), fit.predict(), rtol=1e-12)
    assert_allclose(fit.tariff().predict(data), fit.predict(), rtol=0.005)


@pytest.mark.parametrize("spelling", [None, "%d/%m/%Y", "%d%b%Y", "%b %d, %Y"])
def test_a_date_is_a_trend(spelling):
    day = pd.Series(pd.Timestamp("2018-01-01") + pd.to_timedelta(RNG.integers(0, 1500, ROWS), "D"))
    data = DATA.assign(start=day.dt.strftime(spelling) if spelling else day)
    data = with_claims(data, DATA.truth * 1.15 ** (day.dt.year - 2020))
    fit = search(data)
    assert "s(years(start" in fit.formula
    first = np.flatnonzero((day.dt.day == 2) & (day.dt.month == 11))[:1]  # ambiguous by itself
    assert_allclose(fit.predict(data.iloc[first]), fit.predict()[first])
    assert_allclose(fit.tariff().predict(data), fit.predict(), rtol=0.005)


DAYS = pd.Series(pd.Timestamp("2018-01-01") + pd.to_timedelta(np.arange(ROWS) % 1400, "D"))
TREND = with_claims(DATA, DATA.truth * 1.25 ** (DAYS.dt.year - 2020))


def test_a_date_may_be_missing_as_r_writes_it(tmp_path):
    data = TREND.assign(start=DAYS.mask(DATA.noise > 1))
    data.to_csv(tmp_path / "book.csv", na_rep="NA", index=False)
    fit = search(read := tw.read_table(tmp_path / "book.csv"), p=1.5)
    assert 's(years(start), missing="level")' in fit.formula
    assert_allclose(fit.predict(read), search(data, p=1.5).predict(), rtol=1e-6)
    assert_allclose(fit.tariff().predict(read), fit.predict(), rtol=0.005)


def test_dates_beside_words_are_left_out_and_the_words_named():
    data = TREND.assign(start=DAYS.astype(str).mask(DATA.noise > 2, "unknown"))
    with pytest.warns(tw.DataWarning, match="'start' was left out.*unknown"):
        assert "start" not in search(data, p=1.5).formula


def test_dates_that_read_in_two_ways_can_be_given_their_term():
    data = TREND.assign(start=DAYS.dt.strftime("%d/%m/%y").mask(DATA.noise > 2, "NA"))
    with pytest.warns(tw.DataWarning, match="start= may give it a term.*day-first"):
        search(data, p=1.5)
    term = 's(years(start, spelling="day-first"), missing="level")'
    assert search(data, p=1.5, start=term).nobs == ROWS


def test_a_few_dates_are_a_trend_too():
    fit = search(data := TREND.assign(start=DAYS.dt.strftime("%Y-01-01")), p=1.5)
    last = fit.predict(data.assign(start="2021-01-01"))
    with pytest.warns(tw.DataWarning, match="held at the nearest end"):
        assert_allclose(fit.predict(data.assign(start="2023-01-01")), last)


@pytest.mark.parametrize("spelling", ["{:02}-AB-34", "01/{:02}/2020"])
def test_codes_that_only_look_like_dates_are_a_factor(spelling):
    codes = 1 + np.arange(ROWS) % (30 if "AB" in spelling else 12)
    data = DATA.assign(code=list(map(spelling.format, codes)))
    assert {"code"} in found(search(with_claims(data, DATA.truth * (1 + codes % 2))), "levels")


def test_codes_that_are_numbers_get_levels_and_no_curve():
    codes, effects = RNG.integers(0, 60, ROWS), RNG.normal(0, 0.4, 60)
    fit = search(with_claims(DATA.assign(area=100 + 7 * codes), 100 * np.exp(effects[codes])))
    assert "re(area)" in fit.formula
    assert "s(area)" not in fit.formula


def test_of_columns_that_repeat_each_other_one_stays():
    data = DATA.assign(
        born=2020 - DATA.age, malus=DATA.bonus + RNG.normal(0, 0.1, ROWS), z=DATA.zone
    )
    fit = search(data)
    assert len(found(fit, "curve")) == len(found(fit, "levels")) == 2
    assert error(fit, data) < 1.1 * error(search(DATA), DATA)


@pytest.mark.slow
def test_a_factor_may_have_100_000_levels():
    data, rng = book(600_000), np.random.default_rng(8)
    codes, effects = rng.integers(0, 100_000, len(data)), rng.normal(0, 0.4, 100_000)
    data = with_claims(
        data.assign(street=pd.Categorical(codes)), data.truth * np.exp(effects[codes])
    )
    fit = search(data, p=1.5)
    assert {"street"} in found(fit, "levels")
    assert {"age", "zone"} in found(fit, "pair")


@pytest.mark.parametrize(
    "leak",
    [
        DATA.claims,
        HAS_CLAIM,
        np.where(HAS_CLAIM | (RNG.random(ROWS) < 0.05), "yes", "no"),  # some were closed unpaid
        DATA.amount * (RNG.random(ROWS) < 0.03),  # one peril's
        DATA.amount / DATA.bonus,
        DATA.amount + DATA.noise,
        pd.Series(pd.Timestamp("2020-01-01") + pd.to_timedelta(DATA.age, "D")).where(HAS_CLAIM),
        pd.Series(RNG.choice(["fire", "theft"], ROWS)).where(HAS_CLAIM),
    ],
)
def test_a_column_that_gives_away_the_response_is_refused_by_name(leak):
    with pytest.raises(tw.DataError, match=r"given away by 'later'.*avoid=\['later'\]"):
        search(DATA.assign(later=leak))


def test_so_is_a_function_of_amounts_that_are_never_zero():
    data = DATA[HAS_CLAIM].assign(later=lambda d: np.log(d.amount))
    with pytest.raises(tw.DataError, match="given away by 'later'"):
        search(data)
    assert search(data, avoid="later").converged


def test_a_strong_column_or_a_large_exposure_is_no_leak():
    exposure = RNG.lognormal(0, 2, ROWS)
    data = DATA.assign(exposure=exposure, turnover=exposure * RNG.lognormal(0, 0.1, ROWS))
    data = with_claims(data, DATA.truth * np.where(DATA.cover == "full", 1, 0.001))
    with pytest.warns(tw.DataWarning, match="by 'cover' than"):
        assert {"cover"} in found(search(data), "levels")


def test_a_sum_insured_that_is_paid_whole_is_no_leak():
    insured = (1e4 * np.exp(DATA.noise)).round()
    data = DATA.assign(insured=insured, amount=insured * HAS_CLAIM).drop(columns="noise")
    assert {"insured"} in found(search(data, p=1.5), "curve")


RARE = with_claims(DATA, DATA.truth / 100)


@pytest.mark.parametrize(
    ("data", "leak"),
    [
        (RARE, RARE.truth * RARE.exposure - RARE.amount),  # the underwriting result
        (RARE, RARE.claims + (DATA.noise > 1)),  # the claims to date
        (RARE, (RARE.claims > 0) & (DATA.noise < 1) | (DATA.noise < -2.3)),  # a flag with errors
        (DATA[HAS_CLAIM], DATA.amount * np.exp(0.1 * DATA.noise)),  # what is paid so far
    ],
)
def test_a_column_that_tells_too_much_is_warned_of(data, leak):
    with pytest.warns(tw.DataWarning, match=r"by 'later' than.*avoid=\['later'\]"):
        search(data.assign(later=leak), columns=["zone", "later"], p=1.5)


def test_every_frame_library_gives_the_same_model():
    data = DATA.assign(bonus=DATA.bonus.mask(DATA.noise > 2), zone=DATA.zone.mask(DATA.noise < -2))
    expected, columns = search(data), list(data.columns[:6])
    for other in (pl.from_pandas(data), pl.from_pandas(data).to_arrow(), data.convert_dtypes()):
        assert_allclose(search(other, columns=columns).predict(data), expected.predict(), 1e-9)


NAMES = st.text(st.characters(categories=["L", "N", "P", "S", "Zs"]), min_size=1, max_size=8)


@settings(max_examples=10)
@given(st.lists(NAMES, min_size=3, max_size=3, unique=True))
def test_any_names_can_be_written_in_the_formula(names):
    age, zone, amount = (f"{name}{k}" for k, name in enumerate(names))
    data = DATA.rename(columns={"age": age, "zone": zone, "amount": amount})
    fit = search(data, amount, columns=[age, zone], p=1.5)
    assert found(fit, "pair") == [{age, zone}]
    again = tw.glm(fit.formula, data, exposure="exposure", p=1.5)
    assert_allclose(again.predict(), fit.predict(), rtol=1e-12)


@pytest.mark.parametrize("rows", [12, 60, 400])
@pytest.mark.parametrize("counts", [None, "claims"])
def test_a_small_book_gets_a_small_model_that_covers_its_claims(rows, counts):
    data = DATA[:rows]
    fit = search(data, p=1.5, counts=counts)
    assert fit.degrees < 2 + rows / 10
    assert fit.predict(total=True).sum() == pytest.approx(data.amount.sum(), rel=0.02)


def test_the_counts_of_large_cells_are_recognised():
    data = DATA[:2000].assign(exposure=np.exp(3.5 + 1.5 * DATA.noise[:2000]))
    data = with_claims(data, data.truth)
    assert 0.01 < (data.claims == 1).mean() < 0.1
    assert search(data, "claims", columns=["age", "zone"]).p == 1


def test_groups_that_hide_the_effects_are_warned_of():
    with pytest.warns(tw.DataWarning, match="count as one, which may hide effects"):
        search(DATA, groups="zone", columns=["age", "bonus"], p=1.5)


def test_missing_coordinates_are_named_as_why_there_is_no_map():
    town = np.arange(ROWS) % 49
    data = DATA.assign(town=town.astype(str), x=town % 7, y=town // 7)
    with pytest.warns(tw.DataWarning, match="no map, as some rows have no x"):
        search(data.assign(x=data.x.mask(DATA.noise > 3)), p=1.5)


PERILS = DATA.assign(glass=DATA.amount * (RNG.random(ROWS) < 0.1), theft=RARE.amount)
PERILS = PERILS.assign(own=DATA.amount - PERILS.glass, total=DATA.amount + PERILS.theft)


def test_the_total_of_all_perils_and_its_other_parts_are_refused_for_one_peril():
    with pytest.raises(tw.DataError, match="given away by") as caught:
        search(PERILS, "glass", columns=["age", "zone", "own", "theft", "total"])
    assert "avoid=['total', 'own', 'theft']" in str(caught.value)


@pytest.mark.parametrize("response", ["new_amount", "new_glass_amount"])
def test_the_columns_of_a_join_are_not_searched(response):
    policies = DATA[["exposure", "zone"]].assign(id=np.arange(ROWS))
    claims = PERILS.assign(id=policies.id).melt("id", ["glass", "own"], "peril", "paid")
    for prefix, own in ("new_", claims), ("old_", claims.assign(id=claims.id[::-1].array)):
        options = {"amount": "paid", "peril": "peril", "cap": 5000, "prefix": prefix}
        policies = tw.join_claims(policies, own, "id", **options).data
    fit = tw.search(response, policies, exposure="exposure", p=1.5)
    (note,) = (x for x in fit.notes if "as joined claims" in x)
    assert note.count("new_") == 8
    assert "old_" not in note
    assert "new_" not in fit.formula.partition("~")[2]


@pytest.mark.parametrize(
    ("response", "columns", "times"),
    [
        ("amount", ["bonus"], np.full(1500, 3)),
        ("claims", ["bonus"], 1 + np.arange(1500) % 4),
        ("claims", ["age"], np.full(1500, 2)),
    ],
)
def test_rows_that_are_copied_are_warned_of(response, columns, times):
    once = DATA[:1500].assign(policy=np.arange(1500))
    once = once.assign(exposure=1.0) if columns == ["age"] else once
    data = once.iloc[np.repeat(np.arange(1500), times)]
    claims = data.loc[data.claims > 0, [response, "exposure", *columns]]
    text = f"Of the {len(claims):,} rows with a claim, {claims.duplicated().sum():,} repeat"
    with pytest.warns(tw.DataWarning, match=text):
        search(data, response, columns=columns, p=1.5, max_cells=2)
    assert not any("repeat another" in x for x in search(once, response, columns=columns).notes)
    grouped = search(data, response, columns=columns, p=1.5, groups="policy")
    assert not any("repeat another" in x for x in grouped.notes)
