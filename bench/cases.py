"""The work that is timed. Each function yields cases, and makes their data when it is reached."""

import json
import os
import subprocess
import sys
import tempfile
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd

import peers
import r
import tweedie as tw
from harness import Case, Peer
from tweedie.datasets import MOTOR_FACTORS, MOTOR_NUMERIC

P = tw.datasets.MOTOR_POWER
TERMS = [*MOTOR_FACTORS, *MOTOR_NUMERIC]
BELGIAN_FACTORS = ["coverage", "fuel", "use", "sex"]
BELGIAN_NUMERIC = ["ageph", "bm", "power", "agec"]
motor = cache(tw.datasets.motor)


def belgium():
    file = Path(os.environ.get("TWEEDIE_DATA", "../shared/data"), "belgium.csv.gz")
    if file.exists():
        return pd.read_csv(file, dtype=dict.fromkeys(BELGIAN_FACTORS, "category"))
    print("\nThe Belgian portfolio was not run: set TWEEDIE_DATA to its folder.")
    return None


def formula(terms=TERMS, response="amount"):
    return f"{response} ~ {' + '.join(terms)}"


def fit(data, terms=TERMS, model=tw.glm, **options):
    return peers.figures(model(formula(terms), data, **{"exposure": "exposure"} | options), data)


def density_points(rows=1_000_000):
    """Return y, mu, phi and p with every y positive, so that each point needs the series."""
    rng = np.random.default_rng(0)
    mu = np.exp(rng.normal(5, 0.7, rows))
    return mu * rng.gamma(2.0, 0.5, rows), mu, 4.0, P


def fixed_power(title, data, terms, names, target=1, **glum):
    """A fit at a fixed p, against the peers that are named."""
    design = cache(lambda: peers.dense(data, terms))
    every = {
        "glum": peers.glum(data, terms, P, target, **glum),
        "scikit-learn": peers.scikit_learn(design, data, P),
        "statsmodels": peers.statsmodels(design, data, P),
    }
    return Case(title, lambda: fit(data, terms, p=P), [every[name] for name in names])


def glm():
    data = motor()
    yield fixed_power(
        "1M rows, 55 coefficients", data, TERMS, ["glum", "scikit-learn", "statsmodels"], 30
    )
    yield fixed_power("1M rows, 1,054 coefficients", data, [*TERMS, "postcode"], ["glum"], 20)
    for kind in (str, object):
        strings = data.astype(dict.fromkeys(MOTOR_FACTORS, kind))
        yield fixed_power(
            f"1M rows, factors as strings ({strings.region.dtype})", strings, TERMS, ["glum"], 20
        )


def power():
    data = motor()
    peer = peers.superglm_power(data, MOTOR_FACTORS, MOTOR_NUMERIC, 100)
    yield Case("p and phi by marginal likelihood, 1M rows", lambda: fit(data), [peer])


def against_our_glm(title, ours, most):
    """The models differ, so this checks only that their rates are alike."""
    baseline = partial(fit, motor(), p=P)
    peer = Peer("our fixed-p GLM", baseline, 1 / most, 0.15, pick=peers.rates, read=peers.rates)
    return Case(title, ours, [peer])


def models():
    data, counts = motor(), formula(response="claims")
    yield against_our_glm(
        "p and phi by joint likelihood, 1M rows", lambda: fit(data, counts="claims"), 3
    )
    two_parts = partial(tw.frequency_severity, counts)
    yield against_our_glm("Frequency-severity, 1M rows", lambda: fit(data, model=two_parts), 3)
    for title, options in (("joint", {"counts": "claims"}), ("marginal", {})):
        ours = partial(
            fit, data, model=tw.double_glm, dispersion="~ region + age + bonus", **options
        )
        yield against_our_glm(f"Double GLM, {title}, p estimated, 1M rows", ours, 10)
    for structure in ("exchangeable", "ar1", "unstructured"):
        ours = partial(
            fit, data, model=tw.gee, groups="policy", time="year", correlation=structure, p=P
        )
        yield against_our_glm(f"GEE, {structure}, 1M rows", ours, 10)
    ours = partial(fit, data, model=tw.gee, groups=["region", "cover", "fuel"], p=P)
    yield against_our_glm("GEE, 132 tariff classes, 1M rows", ours, 10)


def gee():
    data = motor(100_000)
    design = cache(lambda: peers.dense(data, TERMS))
    peer = peers.statsmodels_gee(design, data, P, 500)
    yield Case(
        "Exchangeable GEE, 100,000 rows",
        lambda: fit(data, model=tw.gee, groups="policy", exposure=None, p=P),
        [peer],
    )


def _through_the_estimator(X, data, peer):
    from tweedie.sklearn import TweedieRegressor

    features, outcomes = np.ascontiguousarray(X[:, 1:]), peers.response(data)
    return Case(
        "The same through our scikit-learn estimator",
        lambda: TweedieRegressor(P).fit(features, *outcomes),
        [replace(peer, target=1.5, pick=lambda ours: ours.predict(features[: peers.ROWS]))],
    )


def shapes():
    everyone, rng = ["glum", "scikit-learn", "statsmodels"], np.random.default_rng(0)

    def with_amounts(data, mean):  # on every row, or nearly
        return data.assign(amount=data.exposure * rng.gamma(2, mean / 2, len(data)))

    small, terms = with_amounts(motor(200), 100), ["area", "fuel", "bonus", "log_value"]
    case = fixed_power("200 rows, 9 coefficients, from the frame", small, terms, everyone)
    yield case
    X, given = peers.dense(small, terms), {"exposure": small.exposure.to_numpy(), "p": P}
    ours = partial(tw.glm_arrays, X, small.amount.to_numpy(), **given)
    title = "The same from the ready matrix that these two are given"
    yield Case(title, lambda: (ours(), X), case.peers[1:])
    yield _through_the_estimator(X, small, case.peers[1])
    columns = pd.DataFrame(rng.normal(size=(200_000, 100))).add_prefix("x")
    wide = pd.concat([columns, motor(200_000)[["exposure", "amount"]]], axis=1)
    yield fixed_power(
        "200,000 rows, 100 dense columns", wide, list(columns), everyone[:2], blas_threads=None
    )
    yield fixed_power(
        "1M rows, no zeros",
        with_amounts(motor(), 100 * np.exp(0.2 * motor().bonus)),
        TERMS,
        everyone[:2],
    )
    data = motor().assign(district=pd.Categorical(rng.integers(10_000, size=1_000_000)))
    data = data[data.groupby("district", observed=True).amount.transform("sum") > 0]
    data = data.assign(district=data.district.cat.remove_unused_categories())
    title = "1M rows, a factor of 10,000 levels (glum without standard errors)"
    yield fixed_power(title, data, [*TERMS, "district"], ["glum"], errors=False, blas_threads=None)
    if (data := belgium()) is not None:
        terms = [*BELGIAN_FACTORS, *BELGIAN_NUMERIC]
        yield fixed_power("The Belgian portfolio, 163,212 rows", data, terms, everyone)


def distribution():
    y, mu, phi, p = density_points()
    given = f"mu = mu, phi = {phi}, power = {p}"

    def superglm():
        from superglm import tweedie_logpdf

        return tweedie_logpdf(y, mu, phi, p)

    yield Case(
        "Log density, 1M points",
        lambda: tw.Tweedie(mu, phi, p).logpdf(y),
        [
            Peer("superglm", superglm, 15, 1e-9),
            Peer(
                "R dtweedie",
                lambda: r.run("tweedie", f"dtweedie(y, {given})", y=y, mu=mu),
                40,
                pick=np.exp,
            ),
            Peer(
                "R mgcv ldTweedie",
                lambda: r.run("mgcv", f"ldTweedie(y, mu, {p}, {phi})[, 1]", y=y, mu=mu),
                None,
                1e-9,
            ),
        ],
    )
    some = 100_000
    peer = Peer(
        "R ptweedie",
        lambda: r.run("tweedie", f"ptweedie(y, {given})", y=y[:500], mu=mu[:500]),
        500,
        share=500 / some,
        pick=lambda ours: ours[:500],
    )
    yield Case(
        "cdf, 100,000 points (R scaled from 500)",
        lambda: tw.Tweedie(mu[:some], phi, p).cdf(y[:some]),
        [peer],
    )
    q = tw.Tweedie(mu[:some], phi, p).cdf(y[:some])
    peer = Peer(
        "R qtweedie",
        lambda: r.run("tweedie", f"qtweedie(q, {given})", q=q[:40], mu=mu[:40]),
        2000,
        share=40 / some,
        pick=lambda ours: ours[:40],
    )
    yield Case(
        "Quantiles, 100,000 points (R scaled from 40)",
        lambda: tw.Tweedie(mu[:some], phi, p).ppf(q),
        [peer],
    )
    peer = Peer(
        "R rtweedie",
        lambda: r.run("tweedie", f"mean(rtweedie(length(mu), {given}))", mu=mu),
        20,
        1e-2,
        pick=np.mean,
    )
    yield Case("Random draws, 1M", lambda: tw.Tweedie(mu, phi, p).rvs(rng=0), [peer])


def profile():
    # From p = 1.7 R falls short of the maximum, or returns no finite likelihood.
    data, powers = motor(100_000), [1.35, 1.4, 1.45, 1.5, 1.55, 1.6]
    columns = {
        name: data[name].cat.codes if name in MOTOR_FACTORS else data[name]
        for name in [*TERMS, "amount"]
    }
    setup = "; ".join(f"{name} <- factor({name})" for name in MOTOR_FACTORS)
    flags = "method = 'series', link.power = 0, do.smooth = FALSE, do.ci = FALSE"
    call = f"tweedie_profile({formula()}, p.vec = c{tuple(powers)}, {flags})$L"
    peer = Peer("R tweedie_profile", lambda: r.run("tweedie", call, setup, **columns), 500, 1e-6)
    yield Case(
        "Profile of six powers, 100,000 rows, no weights",
        lambda: tw.glm(formula(), data, p=powers[0]).profile(powers).loglik,
        [peer],
    )


def _statsmodels_reserve(cells, amounts):
    import statsmodels.api as sm

    X, past = cells
    return np.exp(
        X[~past] @ sm.GLM(amounts, X[past], sm.families.Tweedie(var_power=1.5)).fit().params
    ).sum()


def _cells(triangle):
    size, past = triangle.shape[0], triangle.incremental.notna().to_numpy().ravel()
    i, j = np.divmod(np.arange(size * size), size)
    return np.hstack([np.eye(size)[i], np.eye(size)[j, 1:]]), past


def reserving():
    lumber, rng = tw.datasets.lumber(), np.random.default_rng(0)
    point, cells = tw.reserving.glm(lumber, p=1.5), _cells(lumber)
    pasts = tw.Tweedie(point.residuals().fitted, point.scale, 1.5).rvs((300, 55), rng)
    peer = Peer(
        "statsmodels loop",
        lambda: np.mean([_statsmodels_reserve(cells, past) for past in pasts]),
        100,
        2e-2,
        share=0.03,
    )
    yield Case(
        "10,000 bootstrap refits, 10 by 10 (peer scaled from 300)",
        lambda: tw.reserving.bootstrap(lumber, p=1.5).total.reserve,
        [peer],
    )

    months = np.arange(120)
    square = tw.Tweedie(np.outer(1 + months / 100, 1e4 * np.exp(-months / 30)), 5, 1.5).rvs(rng=rng)
    square[np.add.outer(months, months) >= 120] = np.nan

    def monthly():
        return tw.Triangle.from_wide(square, cumulative=False)

    cells = _cells(monthly())
    peer = Peer(
        "statsmodels", lambda: _statsmodels_reserve(cells, square.ravel()[cells[1]]), 20, 1e-6
    )
    yield Case(
        "A 120 by 120 triangle with its MSEP",
        lambda: tw.reserving.glm(monthly(), p=1.5).total.reserve,
        [peer],
    )


def _motor_csv(folder):
    import pyarrow.csv

    path, options = Path(folder, "motor.csv"), pyarrow.csv.WriteOptions(quoting_style="none")
    pyarrow.csv.write_csv(pyarrow.table(motor()), path, options)
    return path


def _process(*arguments):
    return subprocess.run([sys.executable, *arguments], capture_output=True, check=True).stdout


def command():
    with tempfile.TemporaryDirectory() as folder:
        path = _motor_csv(folder)
        ours = partial(_process, "-m", "tweedie", "fit", path, formula(), "--exposure", "exposure")
        reading = "import sys, pandas; print(len(pandas.read_csv(sys.argv[1], engine='pyarrow')))"
        peer = Peer(
            "pandas, reading it",
            partial(_process, "-c", reading, path),
            1 / 2,
            0,
            pick=lambda _: json.loads(ours("--json"))["nobs"],
            read=int,
        )
        yield Case("`tweedie fit` on a CSV of 1M rows, p estimated, the process", ours, [peer])


def files():
    import pyarrow.csv

    with tempfile.TemporaryDirectory() as folder:
        path = _motor_csv(folder)
        peer = Peer(
            "pyarrow to pandas",
            lambda: pyarrow.csv.read_csv(path).to_pandas().amount.sum(),
            1 / 1.5,
            1e-14,
        )

        def total(file):
            return lambda: tw.read_table(file).amount.sum()

        yield Case("A clean CSV of 1M rows", total(path), [peer])
        noted = path.with_name("noted.csv")
        noted.write_bytes(path.read_bytes() + b"\nSource: the claims system\n")
        yield Case(
            "The same with a footer", total(noted), [Peer("without", total(path), 0.5, 1e-14)]
        )

        book = path.with_name("motor.xlsx")
        motor()[:50_000].to_excel(book, index=False)
        peer = Peer("pandas, openpyxl", lambda: pd.read_excel(book).amount.sum(), 5, 1e-14)
        yield Case("A workbook of 50,000 rows", total(book), [peer])


GROUPS = {
    each.__name__: each
    for each in (glm, power, models, gee, shapes, distribution, profile, reserving, files, command)
}
