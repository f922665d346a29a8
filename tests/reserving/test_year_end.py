"""Tails, chosen factors, priors, the one-year view, discounting and segments."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import support
import tweedie as tw
from tweedie import reserving
from tweedie.cli import main
from tweedie.reserving.result import forecast_of

LUMBER = tw.datasets.lumber()
PREMIUM = np.array([18.0, 12, 7, 6, 13, 21, 24, 25, 34, 36]) * 1000
PRICED = tw.Triangle.from_wide(LUMBER.cumulative, cumulative=True, exposure=PREMIUM)


def public(name):
    return tw.read_triangle(support.public_data(name), cumulative=True)


@pytest.mark.parametrize(
    ("name", "one_year", "tail"),
    [("taylor_ashe", 1_778_967.66, 1.029499), ("raa", 25_181.95, 1.009436)],
)
def test_the_figures_of_r(name, one_year, tail):
    assert reserving.mack(public(name)).one_year["total"] == pytest.approx(one_year, abs=0.005)
    assert reserving.mack(public(name), tail="exponential").tail.factor == pytest.approx(
        tail, abs=5e-7
    )


def test_merz_and_wuthrichs_own_triangle():
    result = reserving.mack(tw.read_triangle(support.chainladder_data("mw2008"), cumulative=True))
    assert result.one_year["total"] == pytest.approx(81_080.55, abs=0.005)
    assert result.one_year[2002] == pytest.approx(result.by_origin.rmsep[2002])


def test_the_one_year_error_is_that_of_reserving_again_under_macks_model():
    result, rng = reserving.mack(LUMBER), np.random.default_rng(0)
    known = LUMBER.cumulative.to_numpy()
    factor, sigma = result.parameters[["factor", "sigma"]].to_numpy().T
    volume = np.nansum(np.where(np.isnan(known[:, 1:]), 0, known[:, :-1]), axis=0)
    latest = np.fliplr(known).diagonal()[:0:-1]  # by the step that comes next
    true = factor + sigma / volume**0.5 * rng.standard_normal((200_000, 9))
    new = latest * true + sigma * latest**0.5 * rng.standard_normal(true.shape)
    again = (factor * volume + new) / (volume + latest)
    ultimates = np.array([new[:, j] * again[:, j + 1 :].prod(axis=1) for j in range(9)])
    assert_allclose(
        result.one_year[1:], [*ultimates.std(axis=1)[::-1], ultimates.sum(0).std()], 0.01
    )


def test_the_bootstrap_reserves_again_on_the_real_triangle():
    result = reserving.bootstrap(LUMBER, p=1, size=4000)
    by_origin, errors = result.one_year, result.draws.std()
    assert by_origin[1989] == pytest.approx(errors[1989])  # which has one period left
    assert (by_origin[:-1][3:] < errors[3:]).all()
    replicates, diagonals, _ = forecast_of(result).rereserving.__wrapped__.args
    cells = LUMBER.incremental.to_numpy().copy()
    cells[np.add.outer(range(10), range(10)) == 10] = diagonals[0]
    later = reserving.mack(tw.Triangle.from_wide(cells, cumulative=False)).by_origin.ultimate
    assert_allclose(
        replicates.again(diagonals[:1])[0],
        later.to_numpy() - reserving.mack(LUMBER).by_origin.ultimate,
        atol=1e-3,
    )
    assert result.quantile(0.995, one_year=True) == pytest.approx(2.58 * by_origin["total"], 0.15)


@pytest.fixture(scope="module")
def peer():
    return pytest.importorskip("chainladder")


@pytest.mark.parametrize("curve", ["exponential", "inverse_power"])
@pytest.mark.filterwarnings("ignore:The inverse power")
def test_tails_and_recent_factors_equal_chainladders(peer, curve):
    ours = tw.read_triangle(support.chainladder_data("genins"), cumulative=True)
    for recent in (None, 5):
        developed = peer.Development(n_periods=recent or -1, sigma_interpolation="mack")
        theirs = peer.TailCurve(curve).fit_transform(
            developed.fit_transform(peer.load_sample("genins"))
        )
        result, expected = (
            reserving.mack(ours, tail=curve, recent=recent),
            peer.Chainladder().fit(theirs),
        )
        assert_allclose(result.by_origin.ultimate, expected.ultimate_.values.ravel(), 1e-8)
        assert_allclose(result.parameters.cumulative_factor, theirs.cdf_.values.ravel()[:9], 1e-8)


def test_the_tails_error_is_rs():
    """From MackChainLadder(GenIns, est.sigma = "Mack") with tail = TRUE, and with a given tail."""
    triangle = public("taylor_ashe")
    assert reserving.mack(triangle, tail=True).total.rmsep == pytest.approx(2_566_247.63, abs=0.01)
    given = reserving.mack(triangle, tail={"factor": 1.05, "stderr": 0.02, "sigma": 71})
    assert given.total.rmsep == pytest.approx(2_827_488.73, abs=0.01)
    plain = 1.05 * reserving.mack(triangle).total.rmsep
    assert given.tail.share_of_msep == pytest.approx(1 - (plain / given.total.rmsep) ** 2)


@pytest.mark.parametrize("method", ["glm", "gee", "lognormal", "bootstrap", "dynamic"])
def test_every_method_takes_a_tail(method):
    plain, tailed = (getattr(reserving, method)(LUMBER, tail=x) for x in (None, 1.08))
    assert_allclose(tailed.by_origin.ultimate, 1.08 * plain.by_origin.ultimate)
    assert tailed.by_calendar.sum() == pytest.approx(tailed.total.reserve)
    assert tailed.total.rmsep > 1.08 * plain.total.rmsep
    if plain.failed is not None:
        totals = tailed.draws.sum(axis=1)
        assert (totals.mean(), totals.std()) == pytest.approx(
            tuple(tailed.total[["reserve", "rmsep"]]), 0.03
        )


def test_chosen_factors():
    estimated, chosen = reserving.mack(LUMBER), reserving.mack(LUMBER, factors={2: 2.5, 10: 1.0})
    changes = [2.5, 1.0] / estimated.parameters.factor[[2, 10]]
    expected = estimated.by_origin.ultimate * [1, *[changes[10]] * 8, changes.prod()]
    assert_allclose(chosen.by_origin.ultimate, expected)
    assert_allclose(reserving.mack(LUMBER, factors=[2.5, *[None] * 7, 1]).total, chosen.total)
    assert f"{LUMBER.cumulative.iloc[3, 2] / LUMBER.cumulative.iloc[3, 1]:.3f}" in chosen.summary()


def test_bornhuetter_ferguson_and_cape_cod_by_hand():
    paid = LUMBER.latest / reserving.mack(LUMBER, tail=1.03).by_origin.ultimate
    by_label = pd.Series(0.7 * PREMIUM, LUMBER.origins)[::-1]
    for triangle, prior in (
        (PRICED, 0.7),
        (PRICED, [0.7] * 10),
        (PRICED, by_label),
        (LUMBER, by_label),
    ):
        result = reserving.bornhuetter_ferguson(triangle, prior=prior, tail=1.03)
        assert_allclose(result.by_origin.reserve, 0.7 * PREMIUM * (1 - paid))
    ratio = LUMBER.latest.sum() / (PREMIUM @ paid)
    assert_allclose(
        reserving.cape_cod(PRICED, tail=1.03).by_origin.reserve, ratio * PREMIUM * (1 - paid)
    )


def test_cape_cod_equals_chainladders(peer):
    theirs = peer.load_sample("raa")
    volume = theirs.latest_diagonal * 0 + np.linspace(2e4, 3e4, 10)[:, None]
    ours = tw.Triangle.from_wide(
        theirs.values[0, 0], cumulative=True, exposure=volume.values.ravel()
    )
    expected = peer.CapeCod().fit(theirs, sample_weight=volume).ultimate_.values.ravel()
    assert_allclose(reserving.cape_cod(ours).by_origin.ultimate, expected)


def test_cape_cods_error_is_of_the_size_of_its_misses():
    rng, scores = np.random.default_rng(0), []
    past = np.add.outer(range(10), range(10)) < 10
    for _ in range(100):
        means = np.outer(1000 * rng.lognormal(0, 0.1, 10), 0.7 ** np.arange(10))
        cells = rng.gamma(means / 5, 5)
        triangle = tw.Triangle.from_wide(
            np.where(past, cells, np.nan), cumulative=False, exposure=np.ones(10)
        )
        total = reserving.cape_cod(triangle).total
        scores.append((cells[~past].sum() - total.reserve) / total.rmsep)
    assert np.std(scores) == pytest.approx(1, abs=0.25)


def test_discounting():
    result = reserving.bootstrap(LUMBER, tail=1.05, size=500)
    flows = result.by_calendar
    years = np.arange(len(flows)) + 0.5
    present = result.discount(0.04)
    assert present.total.reserve == pytest.approx(flows @ 1.04**-years)
    assert present.total.undiscounted == pytest.approx(result.total.reserve)
    assert present.draws.sum(axis=1).mean() == pytest.approx(present.total.reserve, 0.01)
    assert 0.7 < present.total.rmsep / result.total.rmsep < 1
    spots = np.array([0.01, 0.02, *[0.03] * (len(flows) - 2)])
    for curve in ([0.01, 0.02, 0.03], {3: 0.03, 1: 0.01}):
        assert result.discount(curve, timing=1).total.reserve == pytest.approx(
            flows @ (1 + spots) ** -(years + 0.5)
        )
    quarters = LUMBER.cumulative.set_axis(
        pd.period_range("2020Q1", periods=10, freq="Q").astype(str)
    )
    quarterly = reserving.mack(tw.Triangle.from_wide(quarters, cumulative=True))
    assert quarterly.discount(0.04).total.reserve == pytest.approx(
        quarterly.by_calendar @ 1.04 ** -(years[:9] / 4)
    )


@pytest.mark.parametrize(
    ("work", "message"),
    [
        (lambda: reserving.mack(LUMBER, tail=0.05), "a factor such as 1.05"),
        (lambda: reserving.mack(LUMBER, tail="weibull"), "'exponential'"),
        (
            lambda: reserving.mack(LUMBER, tail=True, factors=np.linspace(1.1, 1.3, 9)),
            "do not fall",
        ),
        (lambda: reserving.mack(LUMBER, factors=[2.5]), "list all 9"),
        (lambda: reserving.mack(LUMBER, recent=0), "recent must be"),
        (lambda: reserving.bornhuetter_ferguson(PRICED, prior=70), "Cannot tell what the prior is"),
        (
            lambda: reserving.bornhuetter_ferguson(LUMBER, prior=0.7),
            "Cannot tell what the prior is",
        ),
        (
            lambda: reserving.bornhuetter_ferguson(LUMBER, prior={1988: 1e4}),
            "missing.* origin 1989",
        ),
        (lambda: reserving.cape_cod(LUMBER), "exposure="),
        (lambda: reserving.mack(LUMBER).discount(3), "such as 0.03"),
        (lambda: reserving.glm(LUMBER).one_year, "one-year view"),
    ],
)
def test_refusals(work, message):
    with pytest.raises(tw.DataError, match=message):
        work()


@pytest.mark.parametrize("method", ["mack", "bootstrap", "cape_cod", "dynamic"])
def test_results_are_saved_and_exported_whole(method, tmp_path):
    result = getattr(reserving, method)(PRICED, tail="exponential").discount(0.02)
    assert "Error leaves out" in result.summary()
    result.save(tmp_path / "reserve.json")
    for copy in (tw.load(tmp_path / "reserve.json"), pickle.loads(pickle.dumps(result))):
        assert copy.summary() == result.summary()
    result.export(tmp_path / "reserve.xlsx")
    sheets = pd.read_excel(tmp_path / "reserve.xlsx", None, engine="openpyxl", index_col=0)
    assert sheets["Reserves"].reserve["Total"] == pytest.approx(result.total.reserve)
    assert sheets["Payments"].payments.sum() == pytest.approx(result.total.reserve)
    assert sheets["Payments"].undiscounted.sum() == pytest.approx(result.total.undiscounted)
    assert_allclose(sheets["Triangle"], LUMBER.cumulative)


@pytest.mark.filterwarnings("default:There is no reserve")
def test_one_bad_segment_does_not_stop_the_rest(tmp_path, capsys):
    cells = LUMBER.cumulative.stack().dropna().rename("paid").reset_index()
    lines = {
        "motor": cells,
        "fire": cells.assign(paid=2 * cells.paid),
        "bad": pd.concat([cells] * 2),
    }
    data = pd.concat(lines, names=["line"]).reset_index(0)
    with pytest.warns(tw.DataWarning, match="no reserve for 1 segment: bad"):
        found = reserving.each(data, "line", cumulative=True, tail=1.02)
    one = reserving.mack(LUMBER, tail=1.02)
    assert_allclose(found.table.reserve, [np.nan, 2 * one.total.reserve, one.total.reserve])
    assert "WITHOUT the 1 that failed" in found.summary()
    data.to_csv(file := tmp_path / "lines.csv", index=False)
    flags = (
        "--cumulative --by line --recent 20 --tail 1.02 --discount 0.03 --json --export "
        f"{tmp_path}/r.xlsx"
    )
    assert main(["reserve", str(file), *flags.split()]) == 0
    bad, _, motor = json.loads(capsys.readouterr().out)["segments"]
    assert motor["reserve"] == pytest.approx(one.discount(0.03).total.reserve)
    assert bad["failure"] == found.failures["bad"]
    assert len(pd.read_excel(tmp_path / "r.xlsx", "By origin", engine="openpyxl")) == 20


def test_the_command_takes_factors_and_a_prior(capsys):
    flags = "reserve --example lumber --prior 15000 --factor 2=2.5 --tail exponential --json"
    assert main(flags.split()) == 0
    expected = reserving.bornhuetter_ferguson(LUMBER, 15000, factors={2: 2.5}, tail=True)
    assert json.loads(capsys.readouterr().out)["total"] == pytest.approx(dict(expected.total))


def with_factors(factors):
    """Return a triangle whose link ratios scatter about these, more widely when young."""
    size, rng = len(factors) + 1, np.random.default_rng(0)
    noise = rng.normal(size=(size, size - 1)) * 0.2 * 0.3 ** np.arange(size - 1)
    past = np.add.outer(np.arange(size), np.arange(size)) < size
    noise -= np.mean(noise, axis=0, where=past[:, 1:])
    square = 1e5 * np.cumprod(np.column_stack([np.ones(size), factors + noise]), axis=1)
    return tw.Triangle.from_wide(np.where(past, square, np.nan), cumulative=True)


def test_flat_factors_fit_no_tail_and_lend_it_no_wild_error():
    flat = with_factors([1.003, 0.995, 1.001, 1.004, 0.998, 1.002, 1.002, 1.001, 1.002])
    with pytest.raises(tw.DataError, match="do not fall"):
        reserving.mack(flat, tail="exponential")
    assert reserving.mack(flat, tail=1.02).tail.stderr == pytest.approx(0.01)


def test_a_tail_far_beyond_the_last_factors():
    with pytest.warns(tw.DataWarning, match="far more than the last 3 factors"):
        reserving.mack(with_factors([1.2, 1.17, 1.15, 0.95, 0.95, 1.09, 1.08]), tail="exponential")


def test_amounts_of_the_other_kind():
    with pytest.warns(tw.DataWarning, match="given as cumulative, but look incremental"):
        tw.Triangle.from_wide(LUMBER.incremental, cumulative=True)
    with pytest.warns(tw.DataWarning, match="given as incremental, but look cumulative"):
        tw.Triangle.from_wide(LUMBER.cumulative, cumulative=False)
    slow = LUMBER.incremental * 0 + 100 * 0.93 ** np.arange(10)
    assert not tw.Triangle.from_wide(slow, cumulative=False).notes


def test_a_long_tailed_lines_payments_do_not_pass_as_cumulative():
    """They rise for four years, so they fall in only 15 of the 45 steps."""
    payments = LUMBER.incremental * 0 + [10, 30, 50, 70, 80, 60, 40, 25, 15, 10]
    with pytest.warns(tw.DataWarning, match='fall in 15 of 45 steps.*basis="incurred"'):
        tw.Triangle.from_wide(payments, cumulative=True)
    assert not tw.Triangle.from_wide(payments, cumulative=True, basis="incurred").notes


@pytest.mark.parametrize("header", ["orig,dev", "Accident Half-Year,Development Half-Year"])
def test_usual_names_of_the_periods(header, tmp_path):
    (path := tmp_path / "paid.csv").write_text(f"{header},paid\n1,1,10\n1,2,15\n2,1,20\n")
    assert tw.read_triangle(path, cumulative=True).latest.tolist() == [15, 20]


def test_a_summary_says_what_a_figure_is_not():
    assert "upper()" in str(reserving.mack(tw.datasets.lumber(outcome=True)))
    quarters = LUMBER.cumulative.set_axis(pd.period_range("2020Q1", periods=10, freq="Q"))
    text = str(reserving.mack(tw.Triangle.from_wide(quarters, cumulative=True)))
    assert "over the next 12 months" in text
    drifting = reserving.dynamic(LUMBER, size=200)
    gap = drifting.total.reserve / reserving.mack(LUMBER).total.reserve - 1
    assert f"{gap:+.1%}, before any tail" in str(drifting)


def test_an_option_for_each_segment():
    rows = LUMBER.cumulative.stack().dropna().reset_index(name="amount")
    data = pd.concat([rows.assign(line=name) for name in ("motor", "fire", "marine")])
    tails = {"motor": 1.05, "fire": {"factor": 1.0}}
    with pytest.warns(tw.DataWarning, match="no reserve for 1 segment: marine"):
        found = reserving.each(data, "line", cumulative=True, tail=tails)
    assert found["motor"].total.ultimate == pytest.approx(1.05 * found["fire"].total.ultimate)
    assert "tail= has no entry" in found.failures["marine"]


def test_the_summary_gives_each_segment_its_own_choices():
    rows = LUMBER.cumulative.stack().dropna().reset_index(name="amount")
    data = pd.concat([rows.assign(line=name) for name in ("motor", "fire", "marine")])

    def facts(**options):
        return reserving.each(data, "line", cumulative=True, **options).summary().document.facts

    mixed = facts(
        tail={"fire": None, "marine": "exponential", "motor": 1.05},
        recent={"fire": 5, "marine": 5, "motor": None},
    )
    assert mixed["Tail"] == "exponential (marine); 1.050000, given (motor)"
    assert mixed["Ratios"] == "from the last 5 diagonals (fire, marine)"
    assert facts(tail=1.02)["Tail"] == "1.020000, given"
    assert facts().keys() == {"Segments", "Reserve"}


@pytest.mark.parametrize("method", [reserving.mack, reserving.glm, reserving.lognormal])
def test_a_result_is_frozen_and_keeps_the_triangle_that_it_was_given(method):
    result = method(LUMBER, tail=1.05).discount(0.03)
    assert result.triangle is LUMBER
    with pytest.raises(AttributeError):
        result.method = "Another"
