"""How often each test of a term rejects at 5%: noise, and last a real effect under the exact model.

python bench/term_tests.py [runs] [part of a row's name]
"""

import os
import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import tweedie as tw

ROWS, FREQUENCY = 20_000, 0.1
TERMS = {"Numeric": 0, "2 levels": 2, "5 levels": 5, "30 levels": 30}
TESTS = ["robust_p_value", "p_value", "f_pearson_p_value"]
SIZES = {
    "gamma": lambda rng, n: rng.gamma(2, 0.5, n),
    "log-normal": lambda rng, n: rng.lognormal(-1.125, 1.5, n),
    "Pareto": lambda rng, n: 0.8 * rng.pareto(1.8, n),
}
REAL = {
    "Belgium": ("belgium.csv.gz", "coverage + fuel + ageph + bm"),
    "Motorcycles": ("motorcycles.csv.gz", "gender + vehicle_age + owner_age + zone + mc_class"),
    "Sweden, 1977": ("sweden1977.csv", "kilometres + zone + bonus + make"),
}


def noise(rng, levels, rows):
    """Return a term, and its place from -1 to 1."""
    if not levels:
        return (values := rng.normal(size=rows)), np.tanh(values)
    codes = rng.integers(levels, size=rows)
    return pd.Categorical(codes), np.linspace(-1, 1, levels)[codes]


def simulated(rng, levels, sizes="gamma", short=False, clusters=0, spread=1.0, effect=0.0):
    """Policies whose rate depends on the term only with an `effect`. With a `spread`, claims are
    up to that many times larger and rarer."""
    cluster = np.arange(ROWS) % (clusters or ROWS)
    term, place = (x[cluster] for x in noise(rng, levels, clusters or ROWS))
    exposure = np.exp(rng.uniform(-6, 0, ROWS)) * 3 if short else rng.uniform(0.1, 1, ROWS)
    x, size = rng.normal(size=ROWS), spread**place
    rate = np.exp(0.3 * x + effect * max(levels - 1, 1) ** 0.2 * place / place.std())
    risk = rng.gamma(2, 0.5, clusters)[cluster] if clusters else 1
    counts = rng.poisson(FREQUENCY * exposure * risk * rate ** (2 / 3) / size)
    owners = np.repeat(np.arange(ROWS), counts)
    amount = np.bincount(owners, SIZES[sizes](rng, owners.size), ROWS) * size * rate ** (1 / 3)
    data = pd.DataFrame(
        {"amount": amount, "exposure": exposure, "x": x, "term": term, "id": cluster}
    )
    return data, "x", {"p": 4 / 3} | ({"groups": "id"} if clusters else {})


def real(rng, levels, data, terms):
    return data.assign(term=noise(rng, levels, len(data))[0]), terms, {"p": 1.6}


def rejections(make, levels, runs):
    rng, found = np.random.default_rng(levels), []
    for _ in range(runs):
        data, terms, options = make(rng, levels)
        small, large = (
            tw.glm(f"amount ~ {terms}{more}", data, exposure="exposure", **options)
            for more in ("", " + term")
        )
        test = tw.compare(small, large)
        found.append([getattr(test, name) for name in TESTS])
    return " / ".join(f"{100 * share:.0f}" for share in (np.array(found) < 0.05).mean(axis=0))


def cases():
    for name, (file, terms) in REAL.items():
        if (path := Path(os.environ.get("TWEEDIE_DATA", "../shared/data"), file)).exists():
            data = tw.read_table(path)
            data = data.astype(dict.fromkeys(data.select_dtypes(exclude="number"), "category"))
            yield name, partial(real, data=data, terms=terms)
    for name in SIZES:
        yield f"Claims are {name}", partial(simulated, sizes=name)
    yield "Log-normal, exposures down to 3 days", partial(simulated, sizes="log-normal", short=True)
    yield "200 clusters, with the term constant in each", partial(simulated, clusters=200)
    yield "Gamma, φ varying ninefold with the term", partial(simulated, spread=3)
    yield "Log-normal, likewise", partial(simulated, sizes="log-normal", spread=3)
    yield "**Power**, under the exact model", partial(simulated, effect=0.08)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    runs, wanted = int(sys.argv[1]) if sys.argv[1:] else 400, "".join(sys.argv[2:3])
    print(f"| Robust / chi-squared / Pearson's F | {' | '.join(TERMS)} |")
    print("| --- |" + " ---: |" * len(TERMS))
    for name, make in cases():
        if wanted in name:
            cells = (rejections(make, levels, runs) for levels in TERMS.values())
            print(f"| {name} | {' | '.join(cells)} |", flush=True)
