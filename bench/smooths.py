"""Smooths, credibility and the lasso: their speed, and how well they predict."""

from functools import cache, partial

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import peers
import r
import tweedie as tw
from cases import P, belgium, fit
from curves import tariff
from harness import Case, Peer, Unavailable
from tweedie.datasets import TARIFF_CURVES

FACTORS, CURVES = ["cover", "fuel", "region", "brand"], list(TARIFF_CURVES)


def terms(factors, curves, random):
    return [*factors, *(f"s({name})" for name in curves), *(f"re({name})" for name in random)]


def _superglm(data, factors, curves, random):
    import superglm as sg

    own = [*map(sg.cat, factors), *map(sg.s, curves), *map(sg.re, random)]
    model = sg.SuperGLM(family=sg.Tweedie(p=P), discrete=True, terms=own)
    rate, weight = peers.response(data)
    return model.fit_reml(data, rate, sample_weight=weight, runtime_validation=False)


def _warm_superglm(data, model):
    """Let it compile off the clock. It is quickest without BLAS's threads."""
    _superglm(data[:30_000], *model)
    return threadpool_limits(1, "blas")


def _mgcv(data, factors, curves, random, new):
    """Return its rates on the new rows. R's clock times the fit alone."""
    both = pd.concat([data, new])
    columns = {name: pd.factorize(both[name])[0] for name in (*factors, *random)}
    columns |= {name: both[name] for name in (*curves, "amount", "exposure")}
    parts = [f"{name} = factor({name})" for name in (*factors, *random)]
    frame = f"data.frame({', '.join([*parts, *curves])}, exposure, rate = amount / exposure)"
    right = [*factors, *(f"s({x}, bs = 'cr')" for x in curves)]
    right += [f"s({name}, bs = 're')" for name in random]
    return r.run(
        "mgcv",
        f"bam(rate ~ {' + '.join(right)}, Tweedie({P}), d[1:{len(data)}, ], weights = exposure, "
        "discrete = TRUE, nthreads = 2, drop.unused.levels = FALSE)",
        setup=f"d <- {frame}",
        finish=f"predict(answer, d[-(1:{len(data)}), ], type = 'response')",
        **columns,
    )


def superglm(data, model, target):
    """Each library has its own bases, so the answers agree as far as their errors allow."""
    return Peer(
        "superglm",
        partial(_superglm, data, *model),
        target,
        0.1,
        pick=peers.rates,
        read=lambda fitted: fitted.predict(data[: peers.ROWS]),
        setting=partial(_warm_superglm, data, model),
    )


def mgcv(data, model, target, rows=peers.ROWS):
    run = partial(_mgcv, data, *model, data[:rows])
    return Peer("R mgcv", run, target, 0.1, pick=peers.rates)


def _on_tariff(random, target):
    data, model = tariff(), (FACTORS, CURVES, random)
    ours, others = partial(fit, data, terms(*model)), [superglm(data, model, target)]
    if not random:  # mgcv takes a dense column for each of the 2,000 postcodes
        others.append(mgcv(data, model, target))
    title = f"Four factors and five smooths{', and a random postcode' * len(random)}, 1M rows"
    yield Case(title, partial(ours, p=P), others)
    fixed = Peer("our fit", partial(ours, p=P), 0.5, 0.01, pick=peers.rates, read=peers.rates)
    yield Case("The same with p estimated", ours, [fixed])


def _lasso():
    data, factors, numbers = tariff(), [*FACTORS, "colour"], [*CURVES, "noise"]
    ours = partial(fit, data, [*factors, *numbers], tw.lasso, p=P, folds=None)
    rate, weight = peers.response(data)
    sizes = ours()[0].path.penalty.to_numpy() * np.average(rate, weights=weight) ** (2 - P)
    spreads = {name: np.cov(data[name], aweights=weight, ddof=0) ** 0.5 for name in numbers}
    X = data[factors].assign(**{name: data[name] / unit for name, unit in spreads.items()})
    options = {"alpha": list(sizes), "alpha_search": True, "l1_ratio": 1, "drop_first": False}
    estimator, setting = peers.glum_estimator(P, 1, **options)
    glum = Peer(
        "glum",
        lambda: estimator().fit(X, rate, sample_weight=weight),
        15,
        0.02,
        pick=peers.rates,
        read=lambda model: model.predict(X[: peers.ROWS]),
        setting=setting,
    )
    return Case("A lasso path of 30 penalties, five factors and six numbers, 1M rows", ours, [glum])


def speed():
    yield from _on_tariff([], 40)
    yield from _on_tariff(["postcode"], 60)


def lasso():
    yield _lasso()


def _each(model, with_mgcv=True):
    """Return each library's way from some rows to its rates on others."""
    ways = {
        "tweedie": lambda d, new: fit(d, terms(*model), p=P)[0].predict(new),
        "superglm": lambda d, new: _superglm(d, *model).predict(new),
    }
    return ways | {"R mgcv": lambda d, new: _mgcv(d, *model, new).answer} if with_mgcv else ways


def _print(ways, figure):
    for name, way in ways.items():
        try:
            print(f"  {name:22}{figure(way)}", flush=True)
        except (ImportError, Unavailable) as reason:
            print(f"  {name:22}not run: {reason}")


def prediction():
    print("\nError of the log rate on new rows, five smooths and a random postcode, 1M rows")
    data, new = tariff(), tw.datasets.tariff(200_000, 1)
    ways = _each((FACTORS, CURVES, ["postcode"]), with_mgcv=False)
    _print(ways, lambda way: f"{np.mean(np.log(way(data, new) / new.rate) ** 2) ** 0.5:.4f}")
    if (data := belgium()) is None:
        return
    print("\nBelgium, three folds by row number: held-out deviance against the linear GLM's")
    model = ["coverage", "fuel"], ["ageph", "bm", "power", "agec"], ["postcode"]
    data, fold = data.astype({"postcode": "category"}), np.arange(len(data)) % 3

    @cache
    def deviance(way):
        rates = np.empty(len(data))
        for k in range(3):
            rates[fold == k] = way(data[fold != k], data[fold == k])
        return tw.Tweedie(rates, 1, P).unit_deviance(data.amount / data.exposure) @ data.exposure

    def linear(d, new):
        return fit(d, [*model[0], *model[1]], p=P)[0].predict(new)

    _print(_each(model), lambda way: f"{deviance(way) / deviance(linear) - 1:+.2%}")
