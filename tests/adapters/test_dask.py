"""Fits on a real cluster of worker processes, on loopback."""

import json
import os
import pickle
import signal

import numpy as np
import pandas as pd
import pytest

import mapped
import searched
import support
import tweedie as tw
from support import FORMULA
from tweedie.cli import main
from tweedie.frames.partitions import DaskParts

dd = pytest.importorskip("dask.dataframe")
distributed = pytest.importorskip("distributed")

DATA = support.policies(4000)
DATA.loc[3990:, "zone"] = "rare"  # in the last partition alone
DATA.loc[3995, ["claims", "amount"]] = 1, 70.0
PIECES = [DATA[:0], DATA[:1000], DATA[1000:2400], DATA[:0], DATA[2400:]]
RICH = "amount ~ zone + bs(age, df=5) + cr(value, df=3) + poly(exposure, 2) + cut(policy, 3) + year"
SMOOTH = "amount ~ re(zone) + s(age, by=cover)"
MODELS = {
    "fixed": lambda data: tw.glm(RICH, data, exposure="exposure", p=1.5, groups="policy"),
    "joint": lambda data: tw.glm(FORMULA, data, exposure="exposure", counts="claims"),
    "marginal": lambda data: tw.glm(FORMULA, data, exposure="exposure"),
    "double": lambda data: tw.double_glm(FORMULA, data, dispersion="~ cover", exposure="exposure"),
    "two parts": lambda data: tw.frequency_severity(
        "claims ~ zone", FORMULA, data, exposure="exposure", dependent=True, balance=True
    ),
    "smooths": lambda data: tw.glm(SMOOTH, data, exposure="exposure"),
    "lasso": lambda data: tw.lasso(
        "amount ~ zone + fuse(age, k=9)",
        data,
        exposure="exposure",
        p=1.5,
        penalty=[0.1, 0.01],
        folds=2,
    ),
    "gee": lambda data: tw.gee(
        FORMULA,
        data,
        groups="policy",
        time="year",
        correlation="unstructured",
        exposure="exposure",
        p=1.5,
    ),
}


@pytest.fixture(scope="module")
def client():
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with (
        distributed.LocalCluster(**options, silence_logs=50) as cluster,
        cluster.get_client() as client,
    ):
        yield client


def partitioned(pieces=PIECES):
    return dd.from_map(pd.DataFrame.copy, pieces, meta=DATA[:0])


def assert_same(ours, theirs, tolerance=1e-9):
    figures = [[*fit.coef, *fit.stderr, fit.p, fit.loglik, fit.deviance] for fit in (ours, theirs)]
    assert list(ours.coef.index) == list(theirs.coef.index)
    np.testing.assert_allclose(*figures, rtol=tolerance)


@pytest.mark.parametrize("name", MODELS)
def test_equals_the_fit_in_memory(client, name):
    fit, expected = MODELS[name](partitioned()), MODELS[name](DATA)
    # Estimated penalties are held once a step is below 1e-7, so the order of the rows moves them
    # that much, in memory too.
    tolerance = 1e-7 if name == "smooths" else 1e-9
    assert_same(fit, expected, tolerance)
    lazy = fit.predict(partitioned(), total=True)
    assert isinstance(lazy, dd.Series)
    np.testing.assert_allclose(lazy.compute(), expected.predict(DATA, total=True), rtol=tolerance)
    assert pickle.loads(pickle.dumps(fit)).summary() == fit.summary()


@pytest.mark.parametrize("term", [mapped.PLACE, mapped.BORDERS])
def test_places_equal_those_in_memory(client, term):
    data = mapped.policies(3000, 60)
    data.loc[:999, ["x", "borders"]] = np.nan  # so that no one partition has the whole map
    frame = dd.from_map(pd.DataFrame.copy, [data[:0], data[:1000], data[1000:1100], data[1100:]])
    fit, expected = (
        tw.glm(f"amount ~ {term}", x, exposure="exposure", p=1.5) for x in (frame, data)
    )
    assert_same(fit, expected, 1e-5)
    new = data[1000:].assign(town=lambda x: x.town + 100 * (x.town < 9))
    rates = fit.predict(dd.from_pandas(new, 3)).compute()
    np.testing.assert_allclose(rates, expected.predict(new), rtol=1e-6)
    ours, theirs = (tw.cross_validate(x, 2).deviance for x in (fit, expected))
    assert ours == pytest.approx(theirs)


def test_groupings_and_their_tariff_equal_those_in_memory(client):
    formula = 'amount ~ lump(zone, 50) + qcut(age, 4) + C(cover, missing="level") + log(value)'
    fit, expected = (tw.glm(formula, x, exposure="exposure", p=1.5) for x in (partitioned(), DATA))
    assert_same(fit, expected)
    rates = fit.tariff().predict(partitioned()).compute()
    np.testing.assert_allclose(rates, expected.predict(DATA), rtol=0.005)


def test_cross_validation_equals_that_in_memory(client):
    ours, expected = (
        tw.cross_validate(tw.glm("amount ~ re(zone) + age", data, exposure="exposure", p=1.5), 2)
        for data in (partitioned(), DATA)
    )
    np.testing.assert_allclose(ours.predictions, expected.predictions, rtol=1e-8)


def test_a_worker_may_die_in_mid_fit(client, monkeypatch):
    total, rounds, before = DaskParts.total, [], set(client.run(os.getpid).values())

    def interrupted(self, function, *arguments):
        rounds.append(function)
        if len(rounds) == 5:
            holder = next(iter(client.who_has(distributed.futures_of(self.items[1][0])).values()))[
                0
            ]
            os.kill(client.run(os.getpid, workers=[holder])[holder], signal.SIGKILL)
        return total(self, function, *arguments)

    monkeypatch.setattr(DaskParts, "total", interrupted)
    assert_same(MODELS["marginal"](partitioned()), MODELS["marginal"](DATA))
    client.wait_for_workers(2)
    assert set(client.run(os.getpid).values()) != before


def test_only_a_few_sums_travel_and_they_repeat_to_the_bit(client):
    async def balance(wanted, dask_scheduler):  # left on, it may move a part to an idle worker
        stealing = dask_scheduler.extensions["stealing"]
        await (stealing.start() if wanted else stealing.stop())

    def arrivals(dask_worker):
        return [key for entry in dask_worker.transfer_incoming_log for key in entry["keys"]]

    pieces = [DATA[k : k + 250] for k in range(0, 4000, 250)]
    client.run_on_scheduler(balance, False)
    client.run(lambda dask_worker: dask_worker.transfer_incoming_log.clear())
    fit = MODELS["double"](partitioned(pieces))
    moved = [key for keys in client.run(arrivals).values() for key in keys]
    client.run_on_scheduler(balance, True)
    assert moved
    assert all(str(key).startswith("_added") for key in moved)
    assert (MODELS["double"](partitioned(pieces)).coef == fit.coef).all()


def test_problems_are_counted_across_partitions(client):
    spoilt = DATA.assign(amount=DATA.amount.mask(DATA.index.isin([3, 2500]), -1))
    with pytest.raises(tw.DataError, match="2 rows with a negative 'amount' .positions 3, 2500"):
        MODELS["marginal"](partitioned([spoilt[:2000], spoilt[2000:]]))
    with pytest.raises(tw.DataError, match="1 cluster would span two partitions"):
        MODELS["gee"](partitioned([DATA[:1002], DATA[1002:]]))
    with pytest.raises(tw.DataError, match="Did you mean 'zone'"):
        tw.glm("amount ~ zon", partitioned())


@pytest.mark.filterwarnings("error::FutureWarning")
def test_other_methods_bring_the_rows_here(client, tmp_path):
    fit, rows = tw.glm(FORMULA, DATA, exposure="exposure", p=1.5), partitioned([DATA[7:400:3]])
    pd.testing.assert_frame_equal(fit.predict_interval(rows), fit.predict_interval(DATA[7:400:3]))
    assert fit.evaluate(rows).deviance == fit.evaluate(DATA[7:400:3]).deviance
    fit.report(tmp_path / "report.html", rows)
    assert "given for this report (131)" in (tmp_path / "report.html").read_text(encoding="utf-8")
    with pytest.raises(tw.DataError, match="exposure= must name a column"):
        fit.predict(rows, exposure=np.ones(131), total=True)


def test_a_fit_outlives_its_client(client):
    with distributed.Client(client.scheduler.address):
        fit = tw.glm(FORMULA, partitioned(), exposure="exposure", p=1.5)
    assert_same(fit, tw.glm(FORMULA, DATA, exposure="exposure", p=1.5))
    for refit in (fit.drop1, fit.profile):
        with pytest.raises(tw.DataError, match="client that held the rows"):
            refit()


def test_the_command_takes_a_folder(client, tmp_path, capsys):
    for k, piece in enumerate(PIECES[1:]):
        piece.to_parquet(tmp_path / f"part.{k}.parquet", index=False)
    for flags in (["--scheduler", client.scheduler.address], []):
        assert (
            main(["fit", str(tmp_path), FORMULA, "--exposure", "exposure", "--json", *flags]) == 0
        )
        assert json.loads(capsys.readouterr().out)["p"] == pytest.approx(
            MODELS["marginal"](DATA).p, rel=1e-9
        )


@pytest.mark.parametrize("name", ["fixed", "double", "gee"])
def test_parts_come_back_from_disk(client, monkeypatch, name):
    total = DaskParts.total

    def spill(dask_worker):
        return sum(dask_worker.data.evict() > 0 for _ in range(len(dask_worker.data.fast)))

    def spilling(self, *arguments):
        spilled.append(sum(client.run(spill).values()))
        return total(self, *arguments)

    spilled = []
    monkeypatch.setattr(DaskParts, "total", spilling)
    halves = partitioned([DATA[:2400], DATA[2400:]])
    assert_same(MODELS[name](halves), MODELS[name](DATA))
    assert any(spilled)


def test_a_gee_keeps_its_wald_tests_when_the_cluster_is_gone():
    data = support.policies(400)
    with distributed.Client(processes=False, n_workers=1, dashboard_address=None):
        fit = tw.gee("amount ~ zone", dd.from_pandas(data, npartitions=2), groups="policy", p=1.5)
    assert fit.drop1().equals(fit.wald_tests())
    assert fit.test_merge("zone", ["a", "b"]).robust_p_value is None


@pytest.mark.slow
def test_a_search_is_the_same_on_a_cluster(client):
    data = searched.book(8000)
    data = data.assign(bonus=data.bonus.mask(data.noise > 2), serial=np.arange(len(data)))
    data.loc[data.amount.idxmax(), "amount"] *= 100
    ours, local = (searched.search(x, counts="claims") for x in (dd.from_pandas(data, 3), data))
    assert ours.formula == local.formula
    np.testing.assert_allclose(ours.predict(data), local.predict(), rtol=1e-6)
    np.testing.assert_allclose(
        ours.interactions().evidence, local.interactions().evidence, atol=0.01
    )
