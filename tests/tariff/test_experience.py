"""Before and after the fit: one-way tables, new terms, joined claims, and the current premiums."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import tweedie as tw


def glm(terms, data):
    return tw.glm(f"amount ~ {terms}", data, exposure="exposure", p=1.5)


@pytest.mark.parametrize("by", ["job", ["zone", "year"]])
def test_one_way_equals_a_group_by(by, data):
    data = data.assign(premium=150 * data.exposure)
    roles = {"amount": "amount", "exposure": "exposure", "counts": "claims", "premium": "premium"}
    table = tw.one_way(pl.from_pandas(data), by, **roles)
    sums = data.groupby(by, dropna=False)[list(roles.values())].sum()
    assert_allclose(table[sums.columns], sums)
    assert_allclose(table.severity * table.frequency, sums.amount / sums.exposure)
    assert_allclose(table.loss_ratio * 150, table.pure_premium)
    assert tw.plots.one_way(table).get_ylabel() == "Pure premium"


def test_one_way_bands_numbers(data):
    table = tw.one_way(data, "value", exposure="exposure", bins=5)
    assert_allclose(table.exposure, data.exposure.sum() / 5, 0.01)
    table = tw.one_way(data, "cut(age, [25, 60])", amount="amount")
    assert_allclose(
        table.amount, data.groupby(pd.cut(data.age, [0, 25, 60, 200]), observed=True).amount.sum()
    )


def by_hand(rows, fitted):
    """The same columns, learnt from the fitted rows."""
    sizes = fitted.groupby("town").exposure.sum()
    return rows.assign(
        zone=rows.zone.replace({"c": "far", "d": "far"}),
        town=rows.town.where(rows.town.map(sizes) >= 280, "thin"),
        job=rows.job.fillna("none"),
        start=(rows.start - pd.Timestamp("2021-07-01")).dt.days / 365.25,
    )


def test_new_terms_equal_columns_made_by_hand_and_are_saved(data, new, tmp_path):
    terms = 'group(zone, {"far": ["c", "d"]}) + lump(town, exposure=280)'
    fit = glm(f'{terms} + C(job, missing="level") + years(start)', data)
    plain = glm("zone + town + job + start", by_hand(data, data))
    assert fit.coef["years(start)"] == pytest.approx(plain.coef["start"])
    fit.save(tmp_path / "model.json")
    new = new.assign(town=new.town.mask(new.age > 70, "a new town"))
    for dates in (new.start, new.start.dt.strftime("%d/%m/%Y"), new.start.dt.date):
        found = tw.load(tmp_path / "model.json").predict(new.assign(start=dates))
        assert_allclose(found, plain.predict(by_hand(new, data)), 1e-8)
    with pytest.raises(tw.DataError, match='spelling="day-first" or'):
        fit.predict(new[:1].assign(start="02/03/2024"))
    merged = fit.test_merge(terms.partition(" + ")[0], ["a", "far"])
    assert merged.statistic == pytest.approx(plain.test_merge("zone", ["a", "far"]).statistic)


def test_qcut_has_equal_exposure_not_equal_rows(data):
    data = data.assign(exposure=data.exposure * (data.value / 8000) ** 2)
    assert_allclose(
        glm("qcut(value, 8)", data).relativities().exposure[1:], data.exposure.sum() / 8, 0.03
    )
    tied = glm("qcut(x, 4)", data.assign(x=1.0 * (data.age > 22)))
    assert len(tied.relativities()) == 3


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ('group(zone, {"x": ["a"], "y": ["a"]})', "two groups"),
        ("group(zone)", "needs its groups"),
        ("lump(zone)", "exposure=500"),
        ('C(job, missing="zero")', "'level'"),
        ("years(zone)", "must hold dates"),
        ("start", r"years\(\)"),
    ],
)
def test_terms_that_are_refused(term, message, data):
    with pytest.raises(tw.DataError, match=message):
        glm(term, data)


POLICIES = pd.DataFrame({"id": [1, 2, 3, 4], "years": [1, 0.5, 0, 1]})
CLAIMS = pd.DataFrame(
    [("1", "a", 80), ("1", "a", 70), (" 1", "b", 30), ("2", "c", 0), ("2", "d", -10),
     ("3", "e", 40), ("9", "f", 25)],
    columns=["policy", "claim", "paid"],
)  # fmt: skip


def test_joined_claims_by_hand():
    options = {"amount": "paid", "exposure": "years", "cap": 100, "claim": "claim"}
    with pytest.warns(tw.DataWarning, match="No policy matches 1 row"):
        joined = tw.join_claims(POLICIES, CLAIMS, {"id": "policy"}, **options)
    assert joined.data.iloc[:, 2:].to_numpy().tolist() == [[2, 130, 50], *[[0, 0, 0]] * 3]
    assert joined.account.amount.tolist() == [130, 50, -10, 40, 0, 25]
    assert joined.loading == pytest.approx(80 / 130)
    loaded = tw.join_claims(
        pl.from_pandas(POLICIES), CLAIMS, {"id": "policy"}, unmatched="load", **options
    )
    assert loaded.data["amount"].sum() * (1 + loaded.loading) == pytest.approx(CLAIMS.paid.sum())


@settings(max_examples=30)
@given(st.lists(st.tuples(st.integers(1, 4), st.floats(-50, 500)), max_size=20), st.floats(1, 300))
def test_no_amount_or_exposure_is_lost(rows, cap):
    claims = pd.DataFrame([(1, 10.0), *rows], columns=["id", "amount"])
    joined = tw.join_claims(POLICIES, claims, "id", exposure="years", cap=cap)
    pd.testing.assert_frame_equal(joined.data[POLICIES.columns], POLICIES)
    assert joined.data.amount.sum() * (1 + joined.loading) == pytest.approx(
        claims.amount.sum(), abs=1e-9
    )
    assert ((joined.data.claims > 0) == (joined.data.amount > 0)).all()
    assert (joined.data.amount <= cap * joined.data.claims * (1 + 1e-12)).all()


def test_claims_find_their_period():
    policies = pd.DataFrame(
        {"id": 1, "a": ["2020-01-01", "2021-01-01"], "b": ["2021-01-01", "2021-12-31"]}
    )
    days = pd.to_datetime(["2020-06-30 09:00", "2021-01-01 00:00", "2021-12-31 23:00"])
    claims = pd.DataFrame({"id": 1, "day": days, "amount": [1.0, 10, 100]})
    joined = tw.join_claims(policies, claims, "id", date="day", start="a", end="b")
    assert joined.data.amount.tolist() == [1, 110]
    with pytest.raises(tw.DataError, match="count twice"):
        tw.join_claims(policies, claims, "id")
    with pytest.raises(tw.DataError, match="Check the keys"):
        tw.join_claims(policies[:1], claims.assign(id="P1"), "id")


def ordered_gini(loss, premium, score):
    """The mean over all pairs, where a tie counts a half."""
    ratio = np.round(score / premium, 11)
    return premium @ np.sign(ratio - ratio[:, None]) @ loss / premium.sum() / loss.sum()


def test_the_ordered_gini_and_its_error(data, new):
    fit, old, rows = glm("zone + cover + age", data), glm("cover", data), new[:400]
    found = fit.evaluate(rows).against(old)
    columns = np.array([rows.amount, old.predict(rows, total=True), fit.predict(rows, total=True)])
    assert found.gini == pytest.approx(ordered_gini(*columns))
    left_out = [ordered_gini(*np.delete(columns, k, axis=1)) for k in range(400)]
    assert found.gini_stderr == pytest.approx(np.std(left_out) * 399**0.5, 0.04)
    assert fit.evaluate(rows).against(fit).gini == pytest.approx(0, abs=1e-12)


def test_a_column_is_a_rate_or_a_total_as_the_data_show(data, new):
    fit, old = glm("zone + cover + age", data), glm("cover", data)
    new = new.assign(rate=1.6 * old.predict(new), earned=1.6 * old.predict(new, total=True))
    evaluation = fit.evaluate(new)
    change = fit.predict(new, total=True).sum() / new.earned.sum() - 1
    for current in ("rate", "earned", new.earned, old.tariff().with_loading(0.6)):
        found = evaluation.against(current)
        assert (found.change, found.gini) == pytest.approx((change, evaluation.against(old).gini))
    with pytest.raises(tw.DataError, match="total=True"):
        evaluation.against(new.rate * new.exposure**0.5)
    with pytest.warns(tw.DataWarning, match="Left out 3 rows"):
        assert evaluation.against(new.earned.mask(new.index < 3)).rows == len(new) - 3


def test_the_double_lift_and_the_dislocation(data):
    fit, old = glm("zone + cover + age", data), glm("cover", data)
    found = fit.evaluate().against(old)
    rows = data.assign(old=old.predict(total=True), new=fit.predict(total=True))
    rows["new"] *= rows.old.sum() / rows.new.sum()
    rows["up"] = rows.exposure * (rows.new > 1.1 * rows.old)
    sums = rows.groupby(["zone", "job"], dropna=False)[["old", "new", "up", "exposure"]].sum()
    table = found.dislocation(["zone", "job"])
    assert_allclose(table[["change", "up"]].T, [sums.new / sums.old - 1, sums.up / sums.exposure])
    assert found.dislocation().exposure["+10% to +25%":].sum() == pytest.approx(rows.up.sum())
    lift = found.double_lift(5)
    assert (lift.expected / lift.current).is_monotonic_increasing
    assert_allclose(lift.exposure, data.exposure.sum() / 5, 0.05)
    assert lift.actual.sum() == pytest.approx(data.amount.sum())
    actual = rows.groupby(["zone", "cover"]).amount.sum()
    assert_allclose(fit.evaluate().by(["zone", "cover"]).actual, actual)


def test_the_report_opens_with_the_first_questions(data, new, tmp_path):
    new = new.assign(
        zone=new.zone.mask(new.index < 2, "e"),
        amount=new.amount * np.where(new.cover == "full", 3, 1),
    )
    glm("zone + cover + s(age)", data).report(
        tmp_path / "r.html", new, current=glm("cover", data), unseen="base"
    )
    text = (tmp_path / "r.html").read_text(encoding="utf-8")
    first = [
        "How well it predicts",
        "What drives it",
        "What is doubtful",
        "Against the current premiums",
    ]
    assert [piece.partition("<")[0] for piece in text.split("<h2>")[1:5]] == first
    for words in (
        "Rated 2 rows",
        "chance explains for cover",
        "Actual against expected by age",
        "<details>",
    ):
        assert words in text


def test_a_fits_own_rows_give_no_verdict_of_mispricing(data, tmp_path):
    priced = data.assign(premium=100 * data.exposure)
    fit = glm("zone + age", priced.iloc[1:])
    fit.save(tmp_path / "fit.json")

    def verdict(evaluation):
        return evaluation.against("premium", total=True).summary().document.facts["Verdict"]

    assert "flatter" in verdict(fit.evaluate())
    assert "flatter" in verdict(tw.load(tmp_path / "fit.json").evaluate(priced.iloc[:0:-1]))
    other = glm("zone + age", priced.iloc[::2])
    assert "finds risks" in verdict(other.evaluate(priced.iloc[1::2]))


def test_a_legend_keeps_a_name_with_an_underscore():
    figure = pytest.importorskip("matplotlib.figure").Figure()
    rows = {"a": list("xxyy"), "b": ["_other", "main"] * 2, "y": [1.0, 2, 3, 4]}
    ax = tw.plots.one_way(tw.one_way(rows, ["a", "b"], amount="y"), ax=figure.add_subplot())
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["_other", "main"]


@pytest.mark.parametrize("term", ["log(years(start))", "I(years(start) > 21.5)"])
def test_a_function_of_time_is_rated_as_the_model_rates_it(term, data, new):
    fit, later = glm(term, data), new.assign(start=new.start + pd.Timedelta(days=900))
    assert_allclose(fit.tariff().predict(later), fit.predict(later), 1e-10)
