"""How the time grows with the terms.

TWEEDIE_BEFORE may name a Python that has another release, which then fits the widest models too.
"""

import json
import os
import subprocess
import sys
import warnings
from functools import cache, partial

import numpy as np
import pandas as pd

import peers
import tweedie as tw
from cases import P, fit
from harness import Case, Peer, Timed, Unavailable, once


@cache
def wide(rows):
    """Eighty numbers and eighty factors of 30 levels. Every third of either has an effect on its
    own amount."""
    rng = np.random.default_rng(0)
    numbers, codes = rng.random((80, rows)), rng.integers(30, size=(80, rows))
    curves = 0.15 * np.sin(6 * numbers[:40:3]).sum(axis=0)
    levels = sum(rng.normal(0, 0.15, 30)[own] for own in codes[::3])
    columns = {"x": numbers, "f": map(pd.Categorical, codes)}
    return {
        letter: pd.DataFrame(dict(enumerate(columns[letter])))
        .add_prefix(letter)
        .assign(amount=rng.gamma(rng.poisson(0.07 * np.exp(effect)), 1000.0), exposure=1.0)
        for letter, effect in (("x", curves), ("f", levels))
    }


def _many(term, count, rows, model=tw.glm):
    data = wide(rows)["x" if "x" in term else "f"]
    return partial(fit, data, [term.format(k) for k in range(count)], model, p=P, progress=False)


@cache
def nested(rows):
    """2,000 models of 100 makes, so that 1% of the cells occur."""
    rng = np.random.default_rng(0)
    model = rng.integers(2000, size=rows)
    amount = rng.gamma(rng.poisson(0.2 * rng.lognormal(0, 0.5, 2000)[model]), 1000.0)
    keys = {"make": pd.Categorical(model % 100), "model": pd.Categorical(model)}
    return pd.DataFrame(keys).assign(amount=amount, exposure=1.0)


def _over(title, ours, name, other, most, is_same=False):
    """Hold our time to a multiple of another model's, whose answer differs unless it `is_same`."""
    read = peers.rates if is_same else lambda _: 1.0
    return Case(title, ours, [Peer(name, other, 1 / most, 1e-6, pick=read, read=read)])


def _widest(term):
    terms = [term.format(k) for k in range(80)]
    return partial(fit, wide(20_000)["x" if "x" in term else "f"], terms, p=P)


def _before(term):
    if not (python := os.environ.get("TWEEDIE_BEFORE")):
        raise Unavailable("TWEEDIE_BEFORE is not set")
    rates, seconds = json.loads(subprocess.check_output([python, __file__, term]))
    return Timed(np.array(rates), seconds)


def speed():
    rows = 100_000
    few, many = (_many("s(x{})", count, rows) for count in (10, 40))
    yield _over("40 smooths, 100,000 rows", many, "10 smooths", few, 16)
    for rows in (20_000, 100_000):
        one, ten = (_many("fuse(x{})", count, rows, tw.lasso) for count in (1, 10))
        yield _over(f"A lasso of ten fuse() terms, {rows:,} rows", ten, "of one", one, 15)
        few, many = (_many("f{}", count, rows, tw.lasso) for count in (3, 30))
        yield _over(f"A lasso of 30 factors, {rows:,} rows", many, "of 3", few, 30)
    for rows in (20_000, 1_000_000):
        crossed, data = ["re(postcode)", "re(brand, region)"], tw.datasets.tariff(rows)

        def apart(data=data, crossed=crossed):
            return [fit(data, ["cover", term], p=P) for term in crossed]

        both = partial(fit, data, ["cover", *crossed], p=P)
        yield _over(f"{' + '.join(crossed)}, {rows:,} rows", both, "the two apart", apart, 5)
        cells, key = (
            partial(fit, nested(rows), [f"re({x})"], p=P) for x in ("make, model", "model")
        )
        yield _over(f"re(make, model), {rows:,} rows", cells, "a pasted key", key, 1.2, True)
    for term, name in (("s(x{})", "smooths"), ("re(f{})", "random effects of 30 levels")):
        before = Peer("the other release", partial(_before, term), 5, pick=peers.rates)
        yield Case(f"80 {name}, 20,000 rows", _widest(term), [before])


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    result, seconds = once(_widest(sys.argv[1]))
    print(json.dumps([peers.rates(result).tolist(), seconds]))
