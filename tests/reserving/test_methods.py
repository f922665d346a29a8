import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import support
import tweedie as tw
from tweedie import reserving

LUMBER = tw.datasets.lumber()
METHODS = {
    "poisson": partial(reserving.glm, p=1),
    "tweedie": partial(reserving.glm, p=1.5),
    "gamma": partial(reserving.glm, p=2),
    "estimated": reserving.glm,
    "gee": partial(reserving.gee, p=1.3),
    "mack": reserving.mack,
    "lognormal": reserving.lognormal,
    "parametric": partial(reserving.bootstrap, p=1.3, size=50),
    "residual": partial(reserving.bootstrap, size=50, kind="residual"),
}
doubtful = pytest.mark.filterwarnings(
    "ignore::tweedie.DataWarning", "ignore::tweedie.ConvergenceWarning"
)


def lumber_with(change):
    cells = LUMBER.incremental.to_numpy().copy()
    changed = change(cells)
    return tw.Triangle.from_wide(cells if changed is None else changed, cumulative=False)


def chain_ladder(triangle):
    square = triangle.cumulative.to_numpy().copy()
    for j in range(1, square.shape[1]):
        known = triangle.cumulative.iloc[:, j].notna()
        square[~known, j] = (
            square[~known, j - 1] * square[known, j].sum() / square[known, j - 1].sum()
        )
    return square


@given(st.integers(3, 9), st.integers(3, 9), st.integers(0, 1000), st.booleans())
def test_p_one_is_the_chain_ladder_on_any_trapezoid(origins, periods, seed, with_volume):
    rng = np.random.default_rng(seed)
    ages = np.maximum(origins, periods) - np.arange(origins)
    cells = np.where(
        np.arange(periods) < ages[:, None], rng.gamma(2, 50, (origins, periods)), np.nan
    )
    cells[0, 1] = -0.3 * np.nansum(cells[1:, 1]) * min(1, cells[0, 0] / np.nansum(cells[1:, 1]))
    triangle = tw.Triangle.from_wide(
        cells, cumulative=False, exposure=rng.uniform(1, 9, origins) if with_volume else None
    )
    for result in (reserving.glm(triangle, p=1), reserving.mack(triangle)):
        np.testing.assert_allclose(result.completed(), chain_ladder(triangle), rtol=1e-9)
        assert result.by_calendar.sum() == pytest.approx(result.total.reserve)


def dense_parts(triangle, p):
    (height, width), used = triangle.shape, triangle.incremental.notna().to_numpy().ravel()
    i, j = np.divmod(np.arange(height * width), width)
    X = np.hstack([np.eye(height)[i], np.eye(width)[j, 1:]])
    w = np.ones(i.size) if triangle.exposure is None else triangle.exposure.to_numpy()[i]
    y = triangle.incremental.to_numpy().ravel() / w
    beta, unit, _ = support.dense_glm(X[used], y[used], w[used], p)
    return X, w, np.exp(X @ beta), unit, i, j, used


@pytest.mark.parametrize("p", [1, 1.4, 2, 2.5])
def test_msep_against_equation_5_2(p):
    triangle = tw.datasets.swiss_motor()
    result = reserving.glm(triangle, p=p, scale=3.0)
    (X, w, mu, unit, i, _, used) = dense_parts(triangle, p)
    for row, cells in ((result.total, ~used), (result.by_origin.loc[5], ~used & (i == 5))):
        gradient = (w * mu)[cells] @ X[cells]
        expected = [np.sum(3 * (w * mu**p)[cells]), 3 * gradient @ unit @ gradient]
        np.testing.assert_allclose(
            row[["process_error", "estimation_error"]] ** 2, expected, rtol=1e-8
        )


def test_gee_error_is_the_variance_of_the_linearised_forecast_error():
    result = reserving.gee(LUMBER, p=1.3)
    X, _, _, _, i, j, past = dense_parts(LUMBER, 1.3)
    mu = result.completed(cumulative=False).to_numpy().ravel().copy()
    mu[past] = result.residuals().fitted
    V = (
        result.scale
        * np.outer(mu, mu) ** 0.65
        * np.equal.outer(i, i)
        * result.correlation ** abs(np.subtract.outer(j, j))
    )
    D = X * mu[:, None]
    weighted = np.linalg.solve(V[np.ix_(past, past)], D[past])
    error = -np.ones(100)
    error[past] = weighted @ np.linalg.solve(D[past].T @ weighted, D[~past].sum(axis=0))
    assert result.total.rmsep**2 == pytest.approx(error @ V @ error)
    independent = reserving.gee(LUMBER, p=1.3, correlation="independence")
    pd.testing.assert_frame_equal(independent.by_origin, reserving.glm(LUMBER, p=1.3).by_origin)


@pytest.mark.parametrize("name", list(METHODS)[:7])
def test_twin_origins_get_equal_rows(name):
    table = METHODS[name](
        lumber_with(lambda cells: cells[[0, 1, 2, 3, 4, 5, 5, 6, 7, 8, 9]])
    ).by_origin
    np.testing.assert_allclose(table.iloc[5], table.iloc[6])


@pytest.mark.parametrize("name", METHODS)
def test_periods_with_only_zeros(name):
    def zeroed(cells):
        cells[7] *= 0
        cells[:, 8:] *= 0

    with pytest.warns(tw.DataWarning, match="zero"):
        result = METHODS[name](lumber_with(zeroed))
    assert np.isfinite(result.by_origin).all(axis=None)
    assert (result.by_origin.reserve[[1, 2, 3, 8]] == 0).all()
    assert result.total.rmsep > 0
    if name == "mack":
        assert result.parameters.sigma[[9, 10]].tolist() == [0, 0]


def test_negative_payments():
    mild = lumber_with(lambda cells: cells.__setitem__((2, 5), -30))
    cells = reserving.glm(mild, p=1.5).residuals()
    score = (cells.actual - cells.fitted) / cells.fitted**0.5
    np.testing.assert_allclose(
        [score.groupby(cells[side]).sum() for side in ("origin", "development")], 0, atol=1e-9
    )
    with pytest.raises(tw.DataError, match=r"\(3, 6\)"):
        reserving.glm(mild, p=1.5, scale="deviance")
    with pytest.warns(tw.DataWarning, match="p is set to 1"):
        default = reserving.glm(mild)
    assert default.p == 1
    assert "(3, 6). So p is set to 1" in default.notes[0]
    np.testing.assert_allclose(default.completed(), chain_ladder(mild))


@doubtful
@pytest.mark.parametrize("p", [1, 1.5, 2])
def test_the_reserve_is_continuous_as_a_period_turns_negative(p):
    above, below = (
        reserving.glm(lumber_with(lambda cells, x=x: cells.__setitem__((0, 9), x)), p=p)
        for x in (1e-4, -1e-4)
    )
    assert "Development 10 is negative on balance" in below.notes[0]
    assert below.by_origin.reserve[2] < 0
    np.testing.assert_allclose(below.total, above.total, rtol=2e-5)


@doubtful
def test_a_power_that_one_small_diagonal_would_rule_is_not_used():
    data = pd.read_csv(support.chainladder_data("clrd")).query("GRCODE == 86 and LOB == 'wkcomp'")
    names = {"origin": "AccidentYear", "development": "DevelopmentLag", "amount": "CumPaidLoss"}
    result = reserving.glm(triangle := tw.Triangle.from_long(data, cumulative=True, **names))
    np.testing.assert_allclose(result.completed(), chain_ladder(triangle))
    assert "smallest cells" in result.notes[0]


def incurred(seed):
    rng = np.random.default_rng(seed)
    growth = rng.normal([1.4, 1.1, 0.97, 0.96, 1, 0.99], 0.02, (7, 6))
    square = np.cumprod(np.column_stack([rng.uniform(800, 1200, 7), growth]), axis=1)
    return np.where(np.add.outer(range(7), range(7)) < 7, square, np.nan)


@pytest.mark.filterwarnings("ignore:Negative payments")
def test_an_incurred_triangle_has_the_delta_methods_error():
    def total(cells):
        return np.nansum(
            chain_ladder(tw.Triangle.from_wide(cells, cumulative=False))[:, -1]
        ) - np.nansum(cells)

    cells = np.diff(incurred(0), prepend=0)
    triangle = tw.Triangle.from_wide(cells, cumulative=False)
    result, gross = (
        reserving.glm(triangle),
        reserving.glm(tw.Triangle.from_wide(abs(cells), cumulative=False), p=1),
    )
    assert result.total.reserve == pytest.approx(total(cells))
    slopes = [
        (total(cells + 1e-4 * (np.arange(49) == k).reshape(7, 7)) - total(cells)) / 1e-4
        for k in np.flatnonzero(~np.isnan(cells))
    ]
    sizes = np.maximum(gross.residuals().fitted, abs(result.residuals().fitted))
    assert result.total.estimation_error**2 == pytest.approx(
        result.scale * np.square(slopes) @ sizes, 1e-5
    )
    for kind in ("parametric", "residual"):
        np.testing.assert_allclose(
            reserving.bootstrap(triangle, kind=kind).total, result.total, rtol=0.03, atol=3
        )


def test_an_infinite_factor_is_refused():
    triangle = lumber_with(lambda cells: cells.__setitem__((slice(9), 0), 0))
    for name in ("poisson", "tweedie", "mack"):
        with pytest.raises(tw.DataError, match=r"cells \(origin, development\): \(1, [12]\)"):
            METHODS[name](triangle)


def test_an_excluded_cell_plays_no_part_but_counts_as_paid():
    wild = lumber_with(lambda cells: cells.__setitem__((2, 3), 1e6)).exclude([(3, 4)])
    with pytest.warns(tw.DataWarning, match="missing"):
        missing = lumber_with(lambda cells: cells.__setitem__((2, 3), np.nan))
    result = reserving.glm(wild)
    assert result.total.reserve == pytest.approx(reserving.glm(missing).total.reserve)
    assert result.by_origin.latest[3] > 1e6
    assert reserving.mack(wild).parameters.factor[4] < 1.2
    with pytest.raises(tw.DataError, match=r"unknown for want of 1 cell .*\(3, 4\)"):
        reserving.mack(missing)


@pytest.mark.parametrize("kind", ["parametric", "residual"])
@pytest.mark.parametrize("p", [1, 1.5, 2])
def test_the_bootstrap_agrees_with_the_formula(kind, p):
    formula, result = reserving.glm(LUMBER, p=p), reserving.bootstrap(LUMBER, p=p, kind=kind)
    assert result.total.reserve == pytest.approx(formula.total.reserve, rel=0.01)
    np.testing.assert_allclose(result.total, formula.total, rtol=0.04)
    totals = result.draws.sum(axis=1)
    assert totals.std() == pytest.approx(formula.total.rmsep, rel=0.05)
    assert result.tvar(0.99) == pytest.approx(totals.nlargest(100).mean(), rel=1e-4)
    assert result.quantile([0.5, 0.99]).tolist() == pytest.approx(
        totals.quantile([0.5, 0.99]).tolist()
    )
    assert (result.failed, result.monte_carlo_error) == pytest.approx((0, totals.std() / 100))


def test_the_bootstrap_is_seeded_and_bounded():
    one, many = (reserving.bootstrap(LUMBER, size=3000, rng=7, threads=k).draws for k in (1, 3))
    pd.testing.assert_frame_equal(one, many, check_exact=True)
    with pytest.raises(tw.DataError, match="size must be"):
        reserving.bootstrap(LUMBER, size=10**9)


def test_tables():
    result = reserving.glm(LUMBER)
    assert list(result.by_calendar.index) == list(range(1998, 2007))
    square = result.completed(cumulative=False)
    assert result.by_calendar[1998] == pytest.approx(np.fliplr(square).diagonal(-1).sum())
    assert result.residuals("calendar").cells.tolist() == list(range(1, 11))
    assert (result.residuals().residual ** 2).sum() == pytest.approx(55 - 19)
    back = reserving.backtest(LUMBER, reserving.mack, diagonals=1)
    assert back.actual["total"] == np.fliplr(LUMBER.incremental).diagonal()[1:-1].sum()
    table = reserving.compare(lumber_with(lambda cells: cells.__setitem__((2, 5), -30)))
    assert "So p is set to 1" in table.note["Tweedie GLM"]
    assert table.reserve["Mack"] == pytest.approx(table.reserve["Over-dispersed Poisson"])


def finite_or_refused_by_cell(method, triangle):
    try:
        result = method(triangle)
    except tw.DataError as error:
        assert "(origin, development)" in str(error)
        return None
    assert np.isfinite(result.by_origin).all(axis=None)
    assert np.isfinite(result.total).all()
    assert result.summary()
    return result


def assert_all_go_where_mack_does(triangle):
    results = {name: finite_or_refused_by_cell(m, triangle) for name, m in METHODS.items()}
    del results["lognormal"]
    assert all(results.values()) or not results["mack"]
    if (triangle.cumulative.fillna(1) > 0).all(axis=None) and results["mack"]:
        np.testing.assert_allclose(
            results["poisson"].completed(), chain_ladder(triangle), rtol=1e-7
        )


@doubtful
@given(st.integers(1, 6), st.integers(1, 6), st.integers(0, 10**6))
def test_any_small_triangle(origins, periods, seed):
    rng = np.random.default_rng(seed)
    cells = rng.choice([0, 0, 1, 5, 300, 1e5, -2, 40, 7], (origins, periods))
    cells[np.add.outer(range(origins), range(periods)) >= max(origins, periods)] = np.nan
    assert_all_go_where_mack_does(tw.Triangle.from_wide(cells, cumulative=False))


@doubtful
@pytest.mark.slow
def test_the_company_triangles_of_the_casualty_actuarial_society():
    data = pd.read_csv(support.chainladder_data("clrd"))
    names = {"origin": "AccidentYear", "development": "DevelopmentLag", "amount": "CumPaidLoss"}
    for _, rows in data.groupby(["GRCODE", "LOB"]):
        assert_all_go_where_mack_does(tw.Triangle.from_long(rows, cumulative=True, **names))


@pytest.mark.slow
def test_the_squares_of_companies_that_went_on_paying_are_read_whole():
    data = pd.read_csv(support.chainladder_data("clrd2025"))
    names = {"origin": "AccidentYear", "development": "DevelopmentLag", "amount": "CumPaidLoss"}
    count = 0
    for _, rows in data.groupby(["GRCODE", "LOB"]):
        paid = rows.pivot(index="AccidentYear", columns="DevelopmentLag", values="CumPaidLoss")
        if len(rows) == 100 and (paid > 0).all(axis=None) and paid.loc[2007, 3] > paid.loc[2007, 2]:
            with warnings.catch_warnings(action="ignore", category=tw.DataWarning):
                triangle = tw.Triangle.from_long(rows, cumulative=True, **names)
            np.testing.assert_array_equal(triangle.cumulative, paid)
            count += 1
    assert count > 200
