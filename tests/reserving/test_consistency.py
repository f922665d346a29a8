"""A reserve is continuous in its data, counts time in years, and is true to its triangle."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import tweedie as tw
from tweedie import reserving

doubtful = pytest.mark.filterwarnings("ignore::tweedie.DataWarning")


def payments(origins=8, periods=None, decay=0.7, freq="Y", seed=0, shape=50):
    """Return incremental amounts whose means fall by `decay` in each period."""
    periods, months = periods or origins, {"Y": 12, "Q": 3, "M": 1}[freq]
    means = 1e6 * decay ** np.arange(periods)
    cells = np.random.default_rng(seed).gamma(shape, means / shape, (origins, periods))
    cells[np.add.outer(range(origins), range(periods)) >= origins] = np.nan
    index = pd.period_range(end="2023-12", periods=origins, freq=freq).astype(str)
    return pd.DataFrame(cells, index, months * np.arange(1, periods + 1))


def triangle(table, **options):
    return tw.Triangle.from_wide(table, cumulative=False, padded=False, **options)


def book(lines=("fire", "motor")):
    tables = {line: payments(6, seed=k).stack().dropna() for k, line in enumerate(lines)}
    return pd.concat(tables, names=["line", "origin", "development"]).reset_index(name="amount")


# ---- Time is in years ----


def test_a_monthly_tail_runs_as_long_as_a_yearly_one():
    curve = np.cumprod(np.append(1, 1 + 0.01 * np.exp(-np.arange(4000) / 60)))
    table = payments(60, freq="M") * 0 + curve[:60]
    result = reserving.mack(tw.Triangle.from_wide(table, cumulative=True), tail="exponential")
    assert result.tail.factor == pytest.approx(curve[-1] / curve[59], 1e-6)


@pytest.mark.parametrize("method", [reserving.mack, reserving.cape_cod, reserving.bootstrap])
def test_an_old_origin_keeps_only_the_rest_of_its_tail(method):
    wide = triangle(payments(12, 6, shape=1e8), exposure=np.ones(12))
    result = method(
        wide, tail=1.1, **({"p": 1, "size": 50} if method is reserving.bootstrap else {})
    )
    steps = np.arange(5)
    decay = np.exp(np.polyfit(steps, np.log(result.parameters.factor.iloc[-5:] - 1), 1)[0])
    whole = 0.1 * wide.latest.iloc[:7]
    assert_allclose(result.by_origin.reserve.iloc[:7], whole * decay ** np.arange(6, -1, -1), 1e-3)
    assert result.by_calendar.sum() == pytest.approx(result.total.reserve)
    assert result.by_origin.rmsep.iloc[0] < result.by_origin.rmsep.iloc[6] / 2


def test_one_year_of_quarters_is_four_diagonals():
    table = payments(12, decay=0.8, freq="Q")
    result, rng = reserving.mack(triangle(table)), np.random.default_rng(0)
    factor, sigma = result.parameters[["factor", "sigma"]].to_numpy().T
    square, time = table.cumsum(axis=1).to_numpy(), np.add.outer(range(12), range(12))
    paths = np.tile(square, (20_000, 1, 1))
    for j in range(11):
        new, seen = (time[:, j] >= 11) & (time[:, j] < 15), time[:, j] < 15
        error = sigma[j] / np.sqrt(square[: 11 - j, j].sum()) * rng.normal(size=(20_000, 1))
        start = paths[:, new, j]
        paths[:, new, j + 1] = rng.normal(start * (factor[j] + error), sigma[j] * start**0.5)
        again = paths[:, seen, j + 1].sum(axis=1) / paths[:, seen, j].sum(axis=1)
        paths[:, ~seen, j + 1] = paths[:, ~seen, j] * again[:, None]
    ultimates = paths[:, :, -1]
    expected = [*ultimates.std(axis=0), ultimates.sum(axis=1).std()]
    assert_allclose(result.one_year, expected, 0.02, 1e-3)


@doubtful
@pytest.mark.parametrize("last", [1e5, -1e5])
def test_a_bootstraps_year_ends_the_origins_with_four_quarters_left(last):
    table = payments(10, decay=0.8, freq="Q")
    table.iloc[0, -1] = last
    result = reserving.bootstrap(triangle(table), p=1, size=500)
    assert_allclose(result.one_year.iloc[:5], result.draws.std().iloc[:5], atol=1e-6)
    assert result.one_year.iloc[9] < result.draws.std().iloc[9]


def test_the_one_year_view_is_discounted_with_the_rest():
    nominal = reserving.bootstrap(triangle(payments()), p=1, size=500)
    present = nominal.discount(0.08)
    scales = (present.by_origin.reserve / nominal.by_origin.reserve).fillna(1)
    assert_allclose(present.one_year.iloc[:-1], nominal.one_year.iloc[:-1] * scales.to_numpy())
    assert present.quantile(0.9, one_year=True) < 0.95 * nominal.quantile(0.9, one_year=True)


@pytest.mark.parametrize("form", ["period", "date", "end", "start", "split"])
def test_fiscal_years(form):
    rng = np.random.default_rng(0)
    accident = pd.Timestamp("2020-04-01") + pd.to_timedelta(rng.integers(0, 1095, 900), "D")
    year, date = (
        accident.to_period("Y-MAR"),
        accident + pd.to_timedelta(rng.integers(0, 700, 900), "D"),
    )
    origin = {
        "period": year,
        "date": accident,
        "end": year.year,
        "start": year.year - 1,
        "split": [f"{x - 1}/{x % 100}" for x in year.year],
    }[form]
    data = pd.DataFrame({"origin": origin, "date": date, "amount": 1.0})[date <= "2023-03-31"]
    found = tw.Triangle.from_transactions(data, year_end=None if form == "period" else 3)
    expected = pd.crosstab(year.year, date.to_period("Y-MAR").year - year.year).to_numpy()
    assert found.developments == [12, 24, 36]
    assert_allclose(found.incremental, np.where(found.incremental.isna(), np.nan, expected))
    if form == "split":
        with pytest.raises(tw.DataError, match="year_end="):
            tw.Triangle.from_transactions(data)


def test_fiscal_years_beside_their_valuations():
    years = pd.period_range("2021", periods=3, freq="Y-JUN")
    rows = [(years[i], years[j].end_time.normalize(), 1.0) for i in range(3) for j in range(i, 3)]
    data = pd.DataFrame(rows, columns=["origin", "development", "amount"])
    assert tw.Triangle.from_long(data, cumulative=False).developments == [12, 24, 36]


# ---- Continuity ----


@doubtful
@settings(max_examples=20)
@given(st.sampled_from(["mack", "lognormal"]), st.integers(0, 2), st.floats(1e-9, 0.01))
def test_a_cent_does_not_move_a_tail(method, back, cent):
    table = payments()
    table.iloc[:, -1 - back] *= 0
    without = getattr(reserving, method)(triangle(table), tail="exponential")
    table.iloc[0, -1 - back] += cent
    with_it = getattr(reserving, method)(triangle(table), tail="exponential")
    assert_allclose(with_it.total, without.total, 1e-4)
    others = np.delete(np.arange(7), 6 - back)
    line = np.polyfit(others, np.log(without.parameters.factor.iloc[others] - 1), 1)
    expected = np.prod(1 + np.exp(np.polyval(line, np.arange(7, 107))))
    assert without.tail.factor == pytest.approx(expected)


def test_quiet_months_do_not_end_a_tail():
    table = payments(36, decay=0.95, freq="M")
    table.iloc[:, 33:35] *= 0
    assert reserving.mack(triangle(table), tail=True).tail.factor > 1.05


@pytest.mark.parametrize("method", [reserving.mack, reserving.lognormal, reserving.cape_cod])
@pytest.mark.parametrize("placeholder", [1e-9, 0.01, 1])
def test_a_placeholder_is_as_good_as_a_zero(method, placeholder):
    table, results = payments(), []
    for table.iloc[2, 0] in (0, placeholder):
        with pytest.warns(tw.DataWarning, match=r"\(2018, 24\)"):
            results.append(method(triangle(table, exposure=np.ones(8))).total)
    assert_allclose(*results, 1e-5)


# ---- Choices ----


@pytest.mark.parametrize("method", [reserving.mack, reserving.lognormal])
def test_the_last_diagonal_alone_has_the_whole_triangles_sigmas(method):
    found = triangle(payments())
    recent = method(found, recent=1).parameters
    assert_allclose(recent.sigma, method(found).parameters.sigma)
    ratios = np.exp(recent.xi) if method is reserving.lognormal else recent.factor
    assert_allclose(ratios, np.flipud(found.link_ratios[:-1]).diagonal())


def test_an_excluded_loss_does_not_move_the_loss_ratio():
    table, results = payments(), []
    for table.iloc[5, 2] in (5e5, 5e7):
        found = triangle(table, exposure=np.full(8, 4e6), exclude=[(2021, 36)])
        results.append(reserving.cape_cod(found).by_origin[["reserve", "rmsep"]])
    assert_allclose(*results)


@doubtful
@pytest.mark.parametrize("method", [reserving.cape_cod, reserving.dynamic])
def test_an_origin_with_no_payment_needs_its_premium(method):
    table, premium = payments(), pd.Series(4e6, range(2016, 2024))
    table.iloc[-1, 0] = 0
    result = method(triangle(table, exposure=premium))
    assert result.by_origin.reserve[2023] > 0
    assert not result.notes
    with pytest.raises(tw.DataError, match="missing for origin 2023"):
        method(triangle(table, exposure=premium[:-1]))


def test_only_a_method_that_uses_a_bad_premium_refuses_it():
    with pytest.warns(tw.DataWarning, match="-5 for origin 2017"):
        found = triangle(payments(), exposure=[9, -5, *[9] * 6])
    assert_allclose(reserving.mack(found).total, reserving.mack(triangle(payments())).total)
    for method in (reserving.glm, reserving.gee, reserving.cape_cod, reserving.dynamic):
        with pytest.raises(tw.DataError, match="-5 for origin 2017"):
            method(found)


@doubtful
def test_a_closed_book_has_no_reserve_for_its_empty_years_in_any_unit():
    table = payments()
    table.iloc[6:] *= 0
    small, large = (
        reserving.dynamic(triangle(table, exposure=unit * np.repeat([4, 0], [6, 2])), size=200)
        for unit in (1, 2**20)
    )
    assert_allclose(small.by_origin, large.by_origin)
    assert not small.draws.iloc[:, 6:].any(axis=None)


def test_a_prior_in_two_units():
    found, mixed = triangle(payments(), exposure=np.full(8, 4e6)), [3e6] * 6 + [0.75] * 2
    with pytest.raises(tw.DataError, match="a loss ratio for origin 2022, 2023"):
        reserving.bornhuetter_ferguson(found, mixed)
    with pytest.warns(tw.DataWarning, match="an ultimate for origin 2016"):
        reserving.bornhuetter_ferguson(found, mixed, per_exposure=True)


@pytest.mark.parametrize("method", [reserving.glm, reserving.gee])
def test_falling_back_to_the_chain_ladder_warns_and_is_remembered(method, tmp_path):
    table = payments()
    table.iloc[1, 5] = -1
    with pytest.warns(tw.DataWarning, match="p is set to 1"):
        method(triangle(table)).save(tmp_path / "r.json")
    assert "p is set to 1" in reserving.compare([tw.load(tmp_path / "r.json")]).note.iloc[0]


def test_an_incurred_triangle_is_never_called_paid(tmp_path):
    rows = book(["fire"]).rename(columns={"amount": "Incurred"})
    found = tw.Triangle.from_long(rows, amount="Incurred", cumulative=False)
    assert (found.basis, found.hold_back(1).basis) == ("incurred", "incurred")
    reserving.bootstrap(found, size=50).save(tmp_path / "r.json")
    result = tw.load(tmp_path / "r.json")
    assert "Incurred to date" in result.summary()
    assert not any(word in result.summary().lower() for word in ("paid", "payments"))
    with pytest.warns(tw.DataWarning, match="no present value of cash"):
        result.discount(0.03)
    with pytest.raises(tw.DataError, match="same basis="):
        result.backtest(triangle(payments(6)))


# ---- Back-tests ----


def test_a_back_test_counts_the_tail_and_restated_history():
    table = payments()
    earlier = reserving.mack(triangle(table).hold_back(1), tail=1.2)
    paid = np.fliplr(table).diagonal()[:-1].sum()
    total = earlier.discount(0.05).backtest(triangle(table)).loc["total"]
    assert (total.actual, total.expected) == pytest.approx((paid, earlier.by_calendar.iloc[0]))
    table.iloc[3, 1] += 5e5
    with pytest.warns(tw.DataWarning, match="restates the amounts to date of origin 2019"):
        total = earlier.backtest(triangle(table)).loc["total"]
    assert (total.actual, total.restated) == pytest.approx((paid + 5e5, 5e5))


@pytest.mark.parametrize("method", [reserving.mack, reserving.glm])
def test_a_back_tests_error_is_that_of_the_cells_that_it_counts(method):
    square = tw.datasets.lumber(outcome=True)
    expected = method(square.upper()).backtest(square)
    assert "z" in expected
    assert_allclose(method(square.upper(), tail=1.1).discount(0.05).backtest(square), expected)


def test_a_back_test_takes_the_whole_triangles_choices():
    found = triangle(payments(6), exposure=np.full(6, 4e6))
    expected = reserving.mack(found.hold_back(1), factors={24: 1.6}).backtest(found)
    for factors in ({24: 1.6, 72: 1.03}, [1.6, None, None, None, 1.03]):
        table = reserving.backtest(found, reserving.mack, factors=factors, tail=1.05)
        assert_allclose(table, expected)
    listed, one = (
        reserving.backtest(found, reserving.bornhuetter_ferguson, prior=x) for x in ([0.8] * 6, 0.8)
    )
    assert_allclose(listed, one)


# ---- Lines ----


def test_each_line_has_its_own_method_exclusions_and_draws():
    methods = {"fire": reserving.bootstrap, "marine": reserving.mack, "motor": reserving.bootstrap}
    options = {"cumulative": False, "size": 2000, "p": 1, "exclude": {"marine": [(2020, 24)]}}
    found = reserving.each(book(methods), "line", methods, **options)
    assert [bool(result.notes) for result in found.values()] == [False, True, False]
    assert found["marine"].method == "Mack"
    assert abs(found["fire"].draws.sum(axis=1).corr(found["motor"].draws.sum(axis=1))) < 0.07
    alone = reserving.each(
        book(["fire"]), "line", reserving.bootstrap, cumulative=False, size=2000, p=1
    )
    assert_allclose(alone["fire"].draws, found["fire"].draws)
    with pytest.raises(tw.DataError, match="exclude= names marine"):
        reserving.each(book(), "line", reserving.bootstrap, **options)


def test_lines_share_a_ledgers_valuation():
    rows = book()
    year = rows.origin.astype(int) + rows.development // 12 - 1
    rows = rows[(rows.line == "motor") | (year < 2023)]
    ledger = rows.drop(columns="development").assign(date=year.astype(str) + "-12-31").dropna()
    found = reserving.each(ledger, "line", grain="year")
    assert [result.by_calendar.index[0] for result in found.values()] == [2024, 2024]
    with pytest.warns(tw.DataWarning, match="stop earlier for fire"):
        found = reserving.each(rows, "line", cumulative=False)
    assert "valued at 2022-12" in found["fire"].notes[0]
