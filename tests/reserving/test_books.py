"""Paid with incurred, selections, changes, and books of several lines."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import tweedie as tw
from tweedie import reserving
from tweedie.cli import main

TIME = np.add.outer(range(8), range(8))
YEARS, AGES = range(2016, 2024), range(12, 97, 12)


def squares(seed=0, margin=1.2):
    """Return paid and incurred squares. Case reserves are a multiple of what is unpaid."""
    rng = np.random.default_rng(seed)
    cells = rng.gamma(30, 1000 * 0.65 ** np.arange(12) / 30, (8, 12))
    paid = cells.cumsum(axis=1)[:, :8]
    unpaid = cells.sum(axis=1, keepdims=True) - paid
    return paid, paid + unpaid * margin * rng.lognormal(0, 0.03, paid.shape), cells.sum(axis=1)


def triangle(square, **options):
    table = pd.DataFrame(square, YEARS, AGES).where(TIME < 8)
    return tw.Triangle.from_wide(table, cumulative=True, exposure=np.full(8, 4000), **options)


PAID, INCURRED = triangle(squares()[0]), triangle(squares()[1], basis="incurred")
LADDER, PRIOR = reserving.mack(PAID, tail=1.03), reserving.bornhuetter_ferguson(PAID, 0.8)


def lines():
    tables = {
        line: pd.DataFrame({"paid": paid.ravel(), "incurred": incurred.ravel()}).assign(
            origin=np.repeat(YEARS, 8), development=np.tile(AGES, 8)
        )[TIME.ravel() < 8]
        for line, (paid, incurred, _) in zip(
            ("fire", "marine", "motor"), map(squares, range(3)), strict=True
        )
    }
    return pd.concat(tables, names=["line"]).reset_index(0)


@pytest.fixture(scope="module")
def book():
    methods = {
        "fire": reserving.paid_incurred,
        "marine": reserving.mack,
        "motor": reserving.dynamic,
    }
    options = {"cumulative": True, "amount": "paid", "incurred": "incurred", "size": 4000}
    return reserving.each(lines(), "line", methods, **options)


# ---- Paid with incurred ----


def test_paid_and_falling_incurred_amounts_give_all_that_is_unpaid():
    errors = []
    for seed in range(8):
        paid, incurred, ultimate = squares(seed)
        result = reserving.paid_incurred(triangle(paid), triangle(incurred), size=500)
        outcome, table = ultimate.sum() - result.total.latest, result.by_origin
        errors.append(result.total.reserve / outcome - 1)
        assert result.quantile(0.01) < outcome < result.quantile(0.99)
    assert np.abs(errors).mean() < 0.05
    assert_allclose(table.case, np.fliplr(incurred - paid).diagonal())
    assert_allclose(table.case + table.ibnr, table.reserve)
    assert table.ibnr[2016] == pytest.approx(0, abs=1e-9)
    assert_allclose(result.draws.mean(), table.reserve)
    assert result.draws.sum(axis=1).std() == pytest.approx(result.total.rmsep)
    assert result.by_calendar.sum() == pytest.approx(result.total.reserve)


def test_a_tail_extends_the_incurred_amounts():
    plain, tailed = (
        reserving.paid_incurred(PAID, INCURRED, size=500, tail=x) for x in (None, 1.04)
    )
    assert_allclose(tailed.by_origin.ultimate, 1.04 * plain.by_origin.ultimate)
    assert tailed.tail.reserve == pytest.approx(0.04 * plain.total.ultimate)
    assert tailed.draws.sum(axis=1).mean() == pytest.approx(tailed.total.reserve, 0.02)


def test_a_back_test_holds_back_both_triangles():
    earlier = reserving.paid_incurred(PAID.hold_back(1), INCURRED.hold_back(1), size=50)
    found = reserving.backtest(PAID, reserving.paid_incurred, incurred=INCURRED, size=50)
    assert found.expected["total"] == pytest.approx(earlier.by_calendar.iloc[0])


@pytest.mark.filterwarnings("ignore::tweedie.DataWarning")
def test_a_claim_closed_at_nil_counts_for_no_more_in_an_empty_origin_than_in_a_small_one():
    errors, options = [], {"padded": False, "history": "complete"}
    for rest in (0, 250):
        paid, incurred, _ = squares()
        paid[2] = incurred[2] = rest
        incurred[2, 1:4] += 1000
        pair = (triangle(x, **options) for x in (paid, incurred))
        errors.append(reserving.paid_incurred(*pair, size=2000).total.rmsep)
    assert errors[0] == pytest.approx(errors[1], rel=0.2)


@pytest.mark.filterwarnings("ignore::tweedie.DataWarning")
def test_no_more_is_released_than_is_reserved():
    paid = np.full((8, 8), 100.0)
    incurred = paid.copy()
    incurred[:4, :4] += 500
    options = {"padded": False, "history": "complete"}
    result = reserving.paid_incurred(*(triangle(x, **options) for x in (paid, incurred)), size=200)
    assert result.total.case == 0
    assert (result.by_origin.reserve >= 0).all()


def test_rounding_does_not_swap_the_triangles():
    rounded = squares()[0]
    rounded[0, 1] -= 1
    assert reserving.paid_incurred(PAID, triangle(rounded), size=50).total.case == 0


def test_incurred_amounts_in_another_unit():
    with pytest.warns(tw.DataWarning, match="one unit"):
        reserving.paid_incurred(PAID, triangle(1000 * squares()[1]), size=50)


def test_a_large_open_claim_is_reserved():
    incurred = squares()[1]
    incurred[5, 2:] += 5000
    large = triangle(incurred, exclude=[(2021, 36)])
    plain, found = (reserving.paid_incurred(PAID, x, size=500).by_origin for x in (INCURRED, large))
    assert found.reserve[2021] - plain.reserve[2021] == pytest.approx(5000, 0.05)
    assert_allclose(found.reserve.drop(2021), plain.reserve.drop(2021), 0.05)


@pytest.mark.filterwarnings("ignore::tweedie.DataWarning")
@settings(max_examples=25)
@given(st.integers(1, 5), st.integers(1, 5), st.integers(0, 10**6))
def test_any_small_pair_of_triangles(origins, periods, seed):
    cells, cases = np.random.default_rng(seed).choice([0, 0, 0, 1, 40, 1e4], (2, origins, periods))
    cells[np.add.outer(range(origins), range(periods)) >= max(origins, periods)] = np.nan
    options = {"cumulative": True, "padded": False, "history": "complete", "transposed": False}
    paid, incurred = (tw.Triangle.from_wide(cells.cumsum(1) + x, **options) for x in (0, cases))
    result = reserving.paid_incurred(paid, incurred, size=20)
    assert np.isfinite(result.by_origin).all(axis=None)
    assert_allclose(result.draws.mean(), result.by_origin.reserve, atol=1e-6)
    assert result.summary()


# ---- Selecting ----


def test_averages_by_hand():
    table, ratios = reserving.averages(PAID, recent=3), PAID.link_ratios
    assert_allclose(table.loc["volume"], LADDER.parameters.factor)
    assert_allclose(table.loc["volume, last 3"], reserving.mack(PAID, recent=3).parameters.factor)
    assert_allclose(table.loc["simple"], ratios.mean())
    assert table.loc["without high and low", 24] == pytest.approx(
        np.sort(ratios[24][:7])[1:-1].mean()
    )
    assert_allclose(
        reserving.mack(PAID, factors=table.loc["simple"]).parameters.factor, ratios.mean()
    )
    without = reserving.averages(PAID.exclude([(2017, 24)])).loc["simple", 24]
    assert without == pytest.approx(ratios[24].drop(2017).mean())


def test_averages_and_benktander_equal_chainladders():
    peer = pytest.importorskip("chainladder")
    theirs = peer.load_sample("genins")
    volume = theirs.latest_diagonal * 0 + 7e6
    ours = tw.Triangle.from_wide(theirs.values[0, 0], cumulative=True, exposure=np.full(10, 7e6))
    expected = peer.Benktander(apriori=0.75, n_iters=2).fit(theirs, sample_weight=volume)
    found = reserving.benktander(ours, 0.75).by_origin.ultimate
    assert_allclose(found, expected.ultimate_.values.ravel())
    for row, options in {
        "simple, last 5": {"n_periods": 5},
        "without high and low": {"drop_high": True, "drop_low": True},
    }.items():
        factors = peer.Development(average="simple", **options).fit(theirs).ldf_.values.ravel()
        assert_allclose(reserving.averages(ours).loc[row], factors)


def test_benktander_is_bornhuetter_ferguson_twice():
    first = reserving.bornhuetter_ferguson(PAID, 0.8, tail=1.03).by_origin.ultimate
    again = reserving.bornhuetter_ferguson(PAID, first, tail=1.03)
    result = reserving.benktander(PAID, 0.8, tail=1.03)
    assert_allclose(result.by_calendar, again.by_calendar)
    assert result.tail.reserve == pytest.approx(again.tail.reserve)


def test_a_selection_weighs_by_origin_and_takes_ultimates():
    weights = {"mack": [1] * 5 + [0.5, 0.5, 0], "bf": {2021: 0.5, 2022: 0.5, 2023: 1}}
    spread = reserving.dynamic(PAID, size=500, tail=1.03)
    result = reserving.select({"mack": LADDER, "bf": PRIOR}, weights, {2016: 3000}, spread)
    share = np.array(weights["mack"])
    expected = share * LADDER.by_origin.ultimate + (1 - share) * PRIOR.by_origin.ultimate
    expected[2016] = 3000
    assert_allclose(result.by_origin.ultimate, expected)
    assert_allclose(result.selection.selected, expected)
    assert_allclose(result.draws.mean(), expected - PAID.latest)
    assert_allclose(result.draws.std(), spread.draws.std())
    assert_allclose(result.one_year, spread.one_year)
    assert result.by_calendar.sum() == pytest.approx(result.total.reserve)
    assert result.discount(0.03).total.reserve < result.total.reserve
    assert pickle.loads(pickle.dumps(result)).summary() == result.summary()


def test_selecting_one_method_changes_nothing():
    result = reserving.select({"mack": LADDER, "bf": PRIOR}, {"mack": 2})
    assert_allclose(result.by_origin, LADDER.by_origin)
    assert_allclose(result.discount(0.05).total, LADDER.discount(0.05).total)


def test_a_selection_of_paid_and_incurred_is_of_all_that_is_unpaid():
    incurred, paid = reserving.mack(INCURRED), reserving.mack(PAID)
    table = reserving.select({"incurred": incurred, "paid": paid}).by_origin
    assert_allclose(
        table.reserve, (incurred.by_origin.ultimate + paid.by_origin.ultimate) / 2 - PAID.latest
    )
    assert_allclose(table.case, INCURRED.latest - PAID.latest)


# ---- Change ----


@pytest.mark.parametrize("method", ["mack", "bornhuetter_ferguson", "benktander"])
def test_with_the_same_assumptions_all_change_is_experience(method):
    factors, options = (
        [1.6, 1.25, 1.1, 1.08, 1.04, 1.02],
        {} if method == "mack" else {"prior": 0.7},
    )
    then = getattr(reserving, method)(PAID.hold_back(1), factors=factors, **options)
    now = getattr(reserving, method)(PAID, factors=[*factors, 1], **options)
    table = now.change(since=then)
    assert_allclose(
        table.previous + table.experience + table.assumptions + table.new, table.ultimate
    )
    assert_allclose(table.ultimate[:-1], now.by_origin.ultimate)
    assert table.new["total"] == now.by_origin.ultimate[2023]
    assert table.expected["total"] == pytest.approx(then.by_calendar.iloc[0])
    # Benktander's weight on the prior falls with age, which is a change of assumptions.
    assert np.allclose(table.assumptions, 0) == (method != "benktander")


def test_with_the_same_data_all_change_is_assumptions():
    table = LADDER.change(since=PRIOR)
    assert not table.experience.any()
    assert table.assumptions["total"] == pytest.approx(LADDER.total.reserve - PRIOR.total.reserve)


def test_a_change_from_another_book_warns():
    other = reserving.mack(triangle(1000 * squares()[0]).hold_back(1))
    then = np.fliplr(squares()[0]).trace(1)
    with pytest.warns(tw.DataWarning, match="restates the earlier amounts") as caught:
        LADDER.change(since=other)
    assert f"by {-999 * then:,.6g} on {1000 * then:,.6g}." in str(caught[0].message)
    now, earlier = (reserving.Reserves.of({"fire": x}) for x in (LADDER, other))
    with pytest.warns(tw.DataWarning, match="The triangle of fire restates"):
        now.change(since=earlier)


def test_a_change_leaves_out_an_origin_that_was_dropped():
    young = tw.Triangle.from_wide(PAID.cumulative.iloc[2:, :6], cumulative=True)
    with pytest.warns(tw.DataWarning, match="2017 is no longer in the triangle"):
        table = reserving.mack(young).change(since=reserving.mack(PAID.hold_back(1)))
    assert_allclose(table.actual[:-2], np.fliplr(PAID.incremental).diagonal()[2:-1])


def test_a_late_history_warns_where_amounts_to_date_go_unused():
    """With the first two diagonals unknown, so are the payments of the third's two oldest cells."""
    square = np.where(TIME < 2, np.nan, squares()[0])
    with pytest.warns(tw.DataWarning, match="missing in 3 cells"):
        late = triangle(square)
    unused = f"makes no use of {square[0, 2] + square[1, 1]:,.6g} in all"
    for method, options in ((reserving.glm, {"p": 1}), (reserving.dynamic, {"size": 20})):
        with pytest.warns(tw.DataWarning, match=unused):
            result = method(late, **options)
        assert unused in reserving.compare([result]).note.iloc[0]
    assert len(reserving.mack(late).notes) == 1


def test_the_fallback_is_called_the_chain_ladder_only_where_it_is():
    square = squares()[0]
    square[1, 3:] -= square[1, 3] - square[1, 2] + 1
    whole = triangle(square)
    for cells, is_ladder in ((whole, True), (whole.exclude([(2018, 24)]), False)):
        with pytest.warns(tw.DataWarning, match="p is set to 1"):
            result = reserving.glm(cells)
        assert np.isclose(result.total.reserve, reserving.mack(cells).total.reserve) == is_ladder
        assert ("the chain ladder's" in result.notes[-1]) == is_ladder


# ---- Several lines ----


@pytest.mark.parametrize("correlation", [-0.4, 0, 0.25, 1])
def test_lines_keep_their_draws_and_get_the_rank_correlation(book, correlation):
    total = book.combined(correlation)
    assert_allclose(stats.spearmanr(total.draws).statistic, total.correlation, atol=0.02)
    assert_allclose(np.sort(total.draws.motor), np.sort(book["motor"].draws.sum(axis=1)))
    moments = total.draws.marine.mean(), total.draws.marine.std()
    assert_allclose(moments, book["marine"].total[["reserve", "rmsep"]], 1e-3)
    assert total.total.reserve == pytest.approx(book.table.reserve.sum())
    worst = total.draws.loc[total.draws.sum(axis=1).nlargest(40).index].mean()
    assert_allclose(total.allocation(0.99), worst)
    assert total.allocation(0.98765).sum() == pytest.approx(total.tvar(0.98765))
    alone = sum(total.draws[line].nlargest(40).mean() for line in book)
    assert total.diversification(0.99) == pytest.approx(alone - worst.sum(), abs=1e-6)
    assert (total.diversification(0.99) > 1e-6) == (correlation < 1)


def test_a_matrix_is_matched_by_name(book):
    names = ["motor", "fire", "marine"]
    frame = pd.DataFrame([[1, 0.6, 0], [0.6, 1, 0], [0, 0, 1]], names, names)
    assert_allclose(book.combined(frame).draws, book.combined({("fire", "motor"): 0.6}).draws)
    assert book.combined(frame).draws.corr("spearman").fire.motor == pytest.approx(0.6, abs=0.02)


@pytest.mark.parametrize("share", [0, 1e-6, 0.01, 0.1, 0.5, 3])
def test_a_line_keeps_its_error_however_small_its_reserve(share):
    error, ultimates = LADDER.total.rmsep, PAID.latest.copy()
    ultimates.iloc[-1] += share * error
    line = reserving.select({"ladder": LADDER}, ultimates=ultimates)
    joint = reserving.Reserves.of({"fire": line}).combined(0)
    assert joint.total.rmsep == pytest.approx(error, rel=0.06)
    assert joint.draws["fire"].mean() == pytest.approx(share * error, abs=1e-6)
    if share < 0.001:
        assert joint.quantile(0.995) == pytest.approx(2.576 * error, rel=0.01)


def test_a_pair_has_one_correlation(book):
    with pytest.raises(tw.DataError, match=r"two correlations, 0\.5 and -0\.5"):
        book.combined({("fire", "motor"): 0.5, ("motor", "fire"): -0.5})
    with pytest.raises(tw.DataError, match="no pair"):
        book.combined({("fire", "motor", "fire"): 0.5})


def test_lines_may_have_numbers_at_the_command_line(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data = lines()
    data["line"] = data["line"].map({"fire": 10, "marine": 20, "motor": 30})
    data.to_csv("book.csv", index=False)
    (tmp_path / "matrix.csv").write_text("line,30,10,20\n30,1,0.3,0\n10,0.3,1,0.1\n20,0,0.1,1\n")
    command = "reserve book.csv --cumulative --by line --amount paid --method mack --save b.json"
    main([*command.split(), "--line-method", "20=glm", "--combine", "matrix.csv"])
    joint = tw.load("b.json")
    assert [line.method == "Mack" for line in joint.lines.values()] == [True, False, True]
    assert joint.correlation.loc[10].tolist() == [1, 0.1, 0.3]


def test_the_board_is_told_which_lines_are_not_discounted(tmp_path):
    pytest.importorskip("matplotlib")
    reserving.Reserves.of({"a": LADDER.discount(0.03), "b": PRIOR}).report(tmp_path / "b.html")
    assert "discounted except for b" in (tmp_path / "b.html").read_text(encoding="utf-8")


def test_a_books_payments_leave_out_what_is_only_reported(tmp_path):
    pytest.importorskip("openpyxl")
    reserving.Reserves.of({"a": LADDER, "b": reserving.mack(INCURRED)}).export(tmp_path / "b.xlsx")
    sheets = pd.read_excel(tmp_path / "b.xlsx", sheet_name=None, engine="openpyxl")
    assert set(sheets["Payments"]["line"]) == {"a"}
    assert set(sheets["Reported"]["line"]) == {"b"}


def test_a_book_is_one_file_one_workbook_and_one_report(book, tmp_path):
    total = book.discount(0.02).combined(0.25)
    for whole in (book, reserving.Reserves.of({("a", 1): LADDER, ("b", 2): PRIOR}), total):
        whole.save(tmp_path / "book.json")
        whole.export(tmp_path / "book.xlsx")
        for copy in (tw.load(tmp_path / "book.json"), pickle.loads(pickle.dumps(whole))):
            assert copy.summary() == whole.summary()
    sheets = pd.read_excel(tmp_path / "book.xlsx", None, engine="openpyxl")
    assert sheets["Payments"].undiscounted.sum() == pytest.approx(book.table.reserve.sum())
    assert sheets["Allocation"].allocation.sum() == pytest.approx(total.tvar(0.99))
    assert len(sheets["Triangle"]) == 24
    total.report(tmp_path / "book.html")
    opening = (tmp_path / "book.html").read_text().partition("Warnings")[0]
    assert f"above {total.quantile(0.995):,.0f}" in opening
    assert "MSEP" not in opening


def test_the_year_end_at_the_command_line(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (data := lines()).to_csv("now.csv", index=False)
    data[data.origin + data.development // 12 < 2024].to_csv("then.csv", index=False)
    flags = "--cumulative --by line --amount paid --incurred incurred --size 200"
    flags += " --line-method marine=mack"
    assert main(f"reserve then.csv {flags} --save then.json".split()) == 0
    capsys.readouterr()
    more = "--combine 0.3 --since then.json --save now.json --json"
    assert main(f"reserve now.csv {flags} {more}".split()) == 0
    shown, saved = json.loads(capsys.readouterr().out), tw.load("now.json")
    assert [x.method for x in saved.lines.values()] == [
        "Paid and incurred",
        "Mack",
        "Paid and incurred",
    ]
    assert shown["total"] == pytest.approx(dict(saved.total))
    assert shown["change"][-1]["previous"] == pytest.approx(
        tw.load("then.json").table.ultimate.sum()
    )
    data[data.line == "fire"].to_csv("one.csv", index=False)
    assert (
        main(["reserve", "one.csv", "--cumulative", "--amount", "paid", "--incurred", "incurred"])
        == 0
    )
    assert "Case reserves" in capsys.readouterr().out


BOTH = {"mack": LADDER, "bf": PRIOR}
THREE = reserving.Reserves.of(dict.fromkeys("abc", LADDER))


@pytest.mark.parametrize(
    ("work", "message"),
    [
        (lambda: reserving.paid_incurred(INCURRED, PAID), "paid amounts first"),
        (lambda: reserving.paid_incurred(PAID, INCURRED.hold_back(1)), "same origins"),
        (lambda: reserving.select(BOTH, {"mac": 1}), "Did you mean 'mack'"),
        (lambda: reserving.select(BOTH, {"mack": {2016: 1}}), "Origin 2017.* none at all"),
        (lambda: reserving.select(BOTH, {"mack": 2, "bf": -1}), "negative weight"),
        (lambda: reserving.select(BOTH, ultimates={2030: 1}), "no origin 2030"),
        (lambda: reserving.select({"a": LADDER.discount(0.1)}), "Select first"),
        (lambda: reserving.select(BOTH, spread=reserving.mack(triangle(squares(1)[0]))), "differ"),
        (lambda: reserving.mack(PAID.hold_back(1)).change(LADDER), "Swap them"),
        (lambda: reserving.mack(INCURRED).change(LADDER), "incurred amounts"),
        (lambda: THREE.combined(-0.6), "negative eigenvalue"),
        (lambda: THREE.combined([[1, 0.9, 0], [0.9, 1, 0.9], [0, 0.9, 1]]), "negative eigenvalue"),
        (lambda: THREE.combined([[1, 0.5, 0], [0, 1, 0], [0, 0, 1]]), "symmetric"),
        (lambda: THREE.combined(np.eye(2)), "3 by 3"),
        (lambda: THREE.combined(25), "from -1 to 1"),
        (lambda: THREE.combined(0).allocation(99), "between 0 and 1"),
        (
            lambda: reserving.Reserves.of(BOTH | {"c": LADDER.discount(0.1)}).combined(0),
            "discounted",
        ),
    ],
)
def test_refusals(work, message):
    with pytest.raises(tw.DataError, match=message):
        work()
