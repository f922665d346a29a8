"""The search, beside LightGBM tuned by cross-validation and an explainable boosting machine."""

from functools import partial
from itertools import product

import numpy as np
import pandas as pd

import broad
import portfolios
import tweedie as tw
from harness import Unavailable, duration, once
from portfolios import OUTCOMES

P, FOLDS = 1.6, 4
TASKS = {"claims": 1, "amount": P}
GRID = [
    {"num_leaves": leaves, "min_data_in_leaf": least}
    for leaves, least in product((4, 10, 31, 63), (50, 500))
]


def _columns(data):
    return [name for name in data if name not in {*OUTCOMES, "rate"}]


def deviances(data, response, rates):
    """Return each row's, from the definition."""
    p, weight = TASKS[response], data.exposure.to_numpy()
    y = data[response].to_numpy() / weight
    if p == 1:
        return 2 * weight * (y * np.log(np.where(y > 0, y, 1) / rates) - y + rates)
    own = y ** (2 - p) / (1 - p) / (2 - p) - y * rates ** (1 - p) / (1 - p)
    return 2 * weight * (own + rates ** (2 - p) / (2 - p))


def ours(data, response):
    more = {"p": 1} if response == "claims" else {"counts": "claims"}
    return tw.search(
        response, data, exposure="exposure", columns=_columns(data), progress=False, **more
    )


def _boosting(data, response):
    import lightgbm

    rows = lightgbm.Dataset(
        data[_columns(data)], data[response] / data.exposure, weight=data.exposure,
        params={"feature_pre_filter": False, "verbose": -1},
    )  # fmt: skip
    loss = {"objective": "poisson", "poisson_max_delta_step": 0.05}
    loss = loss if response == "claims" else {"objective": "tweedie", "tweedie_variance_power": P}
    shared = {"learning_rate": 0.05, "feature_fraction": 0.7, "verbose": -1, "seed": 0}
    return lightgbm, rows, loss | shared


def tuning(data, response, grid=GRID):
    """Return the settings and the number of trees with the least deviance across folds."""
    lightgbm, rows, shared = _boosting(data, response)

    def tried(own):
        stop = [lightgbm.early_stopping(40, verbose=False)]
        found = lightgbm.cv(shared | own, rows, 3000, nfold=FOLDS, stratified=False, callbacks=stop)
        losses = next(x for name, x in found.items() if name.endswith("mean"))
        return losses[-1], own | {"num_iterations": len(losses)}

    return min(map(tried, grid), key=lambda item: item[0])[1]


def boosted(data, response, settings):
    lightgbm, rows, shared = _boosting(data, response)
    model = lightgbm.train(shared | settings, rows)
    return lambda new: model.predict(new[_columns(data)])


def explainable(data, response):
    """Its defaults but for the bags, of which it would fit fourteen."""
    from interpret.glassbox import ExplainableBoostingRegressor

    loss = "poisson_deviance" if response == "claims" else f"tweedie_deviance:variance_power={P}"
    model = ExplainableBoostingRegressor(objective=loss, outer_bags=1, n_jobs=1, random_state=0)
    model.fit(data[_columns(data)], data[response] / data.exposure, sample_weight=data.exposure)
    return lambda new: model.predict(new[_columns(data)])


def _gap(one, other, unit):
    """Return the difference of two sums over rows, and its standard error."""
    if not len(differences := (one - other) / unit):
        return np.nan, np.nan
    return differences.sum(), differences.std() * differences.size**0.5


def france():
    learn, test = portfolios.france()
    ours(learn[:20_000], "claims")
    fit, seconds = min((once(partial(ours, learn, "claims")) for _ in range(2)), key=lambda x: x[1])
    tariff = fit.tariff()
    own, rows = (
        deviances(test, "claims", tariff.predict(test, unseen="base")),
        sum(map(len, tariff.tables.values())),
    )
    print(
        f"\nFrench counts: Poisson deviance on the test rows, times 100\n"
        f"  {'the tariff':14}{100 * own.mean():8.3f}{duration(seconds):>12}, {rows:,} table rows"
    )
    peers = {
        "LightGBM": lambda: boosted(learn, "claims", tuning(learn, "claims")),
        "EBM": partial(explainable, learn, "claims"),
    }
    for name, peer in peers.items():
        predict, theirs = once(peer)
        other = deviances(test, "claims", predict(test))
        gap, error = _gap(own, other, len(test) / 100)
        print(
            f"  {name:14}{100 * other.mean():8.3f}{duration(theirs):>12}{theirs / seconds:6.0f}x, "
            f"ours less that {gap:+.3f} ({error:.3f})",
            flush=True,
        )


def others():
    """LightGBM is tuned on the first fold's learning rows, and keeps those settings. EBM is slow,
    so it is compared on that fold alone, and only up to twenty columns."""
    print("\nPoints of held-out deviance gained over a flat rate; our lead and its standard error")
    leads = []
    for (name, load), response in product(portfolios.OTHERS.items(), TASKS):
        data = load()
        fold = np.random.default_rng(0).permutation(len(data)) % FOLDS
        settings = tuning(data[fold > 0], response)
        models = {
            "flat": lambda x, y: lambda new: np.full(len(new), x[y].sum() / x.exposure.sum()),
            "ours": lambda x, y: partial(_with_usual_values, ours(x, y), x),
            "LightGBM": partial(boosted, settings=settings),
            "EBM": explainable,
        }
        found = pd.DataFrame(np.nan, data.index, list(models))
        for (model, fitter), k in product(models.items(), range(FOLDS)):
            if model == "EBM" and (k or len(_columns(data)) > 20):
                continue
            rates = fitter(data[fold != k], response)(held := data[fold == k])
            found.loc[held.index, model] = deviances(held, response, rates)
        unit = found["flat"].sum() / 100
        both = {peer: found[found[peer].notna()] for peer in ("LightGBM", "EBM")}
        leads.append([_gap(x[peer], x["ours"], x["flat"].sum() / 100) for peer, x in both.items()])
        gaps = "".join(
            f"  {peer} {x:+.2f} ({e:.2f})"
            for peer, (x, e) in zip(("LightGBM", "EBM"), leads[-1], strict=True)
        )
        print(f"  {name:28}{response:8}{100 - found['ours'].sum() / unit:6.2f}{gaps}", flush=True)
    counts = np.isfinite(leads).sum(axis=0)[:, 0]
    means, errors = (
        np.nanmean(leads, axis=0)[:, 0],
        np.nansum(np.square(leads), axis=0)[:, 1] ** 0.5,
    )
    print(f"  Mean lead {means.round(2)}, standard errors {(errors / counts).round(2)}")


def _with_usual_values(fit, learn, new):
    """A column that the learning rows never lack has no rate for a missing value."""
    full = [name for name in new if learn[name].notna().all() and new[name].isna().any()]
    return fit.predict(new.fillna({name: learn[name].mode()[0] for name in full}))


def forty_columns():
    """LightGBM's settings are tuned on one split, and only its last fit is timed."""
    learn, test = broad.portfolio(), broad.portfolio(200_000, 1)

    def show(name, rates, seconds):
        squares = np.log(rates / test.rate) ** 2
        error = squares.mean() ** 0.5
        print(
            f"  {name:28}{error:7.3f} ({squares.sem() / 2 / error:.4f}){duration(seconds):>10}",
            flush=True,
        )

    print("\nForty columns, 1M rows: root mean square error of the log rate")
    alone = partial(
        tw.search, "amount", learn, exposure="exposure", columns=_columns(learn), progress=False
    )
    for name, search in {"amounts": alone, "with counts": partial(ours, learn, "amount")}.items():
        fit, seconds = once(search)
        show(f"the search, {name}", fit.predict(test), seconds)
        print(f"    pairs: {fit.steps['columns'][fit.steps.kind == 'pair'].tolist()}")
    lightgbm, rows, shared = _boosting(learn, "amount")
    inner, held = (rows.subset(x) for x in np.split(np.arange(len(learn)), [800_000]))

    def tried(own):
        stop = [lightgbm.early_stopping(40, verbose=False)]
        model = lightgbm.train(shared | own, inner, 3000, [held], callbacks=stop)
        return model.best_score["valid_0"]["tweedie"], own | {
            "num_iterations": model.best_iteration
        }

    settings = min(map(tried, GRID[1:6:2]), key=lambda item: item[0])[1]
    predict, seconds = once(partial(boosted, learn, "amount", settings))
    show(f"LightGBM, {settings['num_iterations']} trees", predict(test), seconds)


def _noise(rows, rng):
    draws = [rng.normal, partial(rng.integers, 18, 80), rng.lognormal] * 2
    columns = {f"number{k}": draw(size=rows) for k, draw in enumerate(draws)}
    for levels in (2, 5, 12, 30, 80):
        shares = rng.lognormal(size=levels)
        codes = rng.choice(levels, rows, p=shares / shares.sum())
        columns[f"factor{levels}"] = pd.Categorical(codes)
    return pd.DataFrame(columns)


def noise(runs=100, rows=30_000):
    """Belgian claims, with their amounts whole, beside eleven columns of noise."""
    data = pd.read_csv(portfolios.path_of("belgium.csv.gz"))
    print(f"\nRuns of {runs} in which a pair with a column of noise was added")
    cases = {
        "counts, noise alone": ("claims", [], {}),
        "amounts, noise alone": ("amount", [], {}),
        "both, beside real columns": (
            "amount",
            ["ageph", "bm", "coverage", "fuel"],
            {"counts": "claims"},
        ),
    }
    for name, (response, real, more) in cases.items():
        added = 0
        for rng in map(np.random.default_rng, range(runs)):
            fake = _noise(rows, rng)
            own = data.sample(rows, random_state=rng).reset_index(drop=True).join(fake)
            steps = tw.search(
                response, own, exposure="exposure", columns=[*fake, *real], progress=False, **more
            ).steps
            added += any(set(x) - set(real) for x in steps["columns"][steps.kind == "pair"])
        print(f"  {name:28}{added:4}", flush=True)


def _if_available(report):
    try:
        report()
    except (ImportError, Unavailable) as reason:
        print(f"\n{report.__name__} was not run to its end: {reason}")


REPORTS = {
    f"search-{name}": partial(_if_available, report)
    for name, report in {
        "france": france,
        "others": others,
        "broad": forty_columns,
        "noise": noise,
    }.items()
}
