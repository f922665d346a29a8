"""A realistic tariff: curves in the fit, and all that follows a fit."""

import tempfile
from functools import cache, partial
from pathlib import Path

import numpy as np

import peers
import tweedie as tw
from cases import BELGIAN_FACTORS, BELGIAN_NUMERIC, P, belgium, fit
from harness import Case, Peer
from tweedie.datasets import TARIFF_TERMS

tariff = cache(tw.datasets.tariff)


def against_glum(title, data, terms, target):
    peer = peers.glum_formula(data, terms, P, target)
    return Case(title, lambda: fit(data, [terms], p=P), [peer])


def curves():
    yield against_glum("Four factors and five splines, 1M rows", tariff(), TARIFF_TERMS, 20)
    if (data := belgium()) is None:
        return
    data = data.sample(1_000_000, replace=True, random_state=0, ignore_index=True)
    age, _, *others = (f"bs({name}, df=5)" for name in BELGIAN_NUMERIC)
    bonus = "bs(bm, knots=[2, 9])"  # quantiles fall on its lowest value, which glum cannot solve
    for title, own in {
        "four splines": [age, bonus],
        "one by sex": [f"sex * {age}", bonus],
        "a tensor of two": [f"{age} * {bonus}"],
    }.items():
        terms = " + ".join([*BELGIAN_FACTORS, *own, *others])
        yield against_glum(f"Belgium resampled to 1M rows, {title}", data, terms, 20)


def in_fits(title, work, most, check, tolerance=1e-9):
    """Some work against the time of one fit. `check` gives a ratio that should be 1, from the
    work's result and another route to it."""
    peer = Peer(
        "our fit",
        partial(fit, tariff(), [TARIFF_TERMS], p=P),
        1 / most,
        tolerance,
        pick=check,
        read=lambda _: 1.0,
    )
    return Case(title, work, [peer])


def _dense_errors(model, rows):
    """Return the errors of the log rate, from formulaic's columns and the full covariance."""
    import formulaic

    X = formulaic.model_matrix(TARIFF_TERMS, tariff(), ensure_full_rank=False)[:rows]
    X = X.rename(columns=lambda name: name.replace("[T.", "["))[model.cov.index].to_numpy(float)
    return np.exp(X @ model.coef.to_numpy()), np.sqrt(((X @ model.cov.to_numpy()) * X).sum(axis=1))


def after():
    data, rows = tariff(), 1000
    model, _ = fit(data, [TARIFF_TERMS], p=P)
    rates, errors = _dense_errors(model, rows)
    yield in_fits(
        "The same with p estimated",
        lambda: fit(data, [TARIFF_TERMS]),
        2,
        lambda found: found[0].p / P,
        5e-3,
    )
    yield in_fits("predict", lambda: model.predict(data), 0.5, lambda found: found[:rows] / rates)
    yield in_fits(
        "predict_interval",
        lambda: model.predict_interval(data),
        1.5,
        lambda found: found.stderr_link[:rows] / errors,
    )

    def by_cold_fits(table):
        terms = TARIFF_TERMS.split(" + ")
        fits = (fit(data, [t for t in terms if t != term], p=P)[0] for term in terms)
        return table.statistic / [2 * (model.loglik - each.loglik) for each in fits]

    yield in_fits("drop1, nine terms", model.drop1, 9, by_cold_fits, 1e-6)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "report.html")
        total = f"{model.predict(data, total=True).sum():,.0f}"
        yield in_fits("report", lambda: model.report(path), 20, lambda _: total in path.read_text())
