"""A portfolio of forty rating columns, against the peers."""

from dataclasses import replace
from functools import cache, partial

import numpy as np
import pandas as pd

import smooths
from cases import P, fit
from harness import Case

NUMBERS, LABELS = ([f"{letter}{k:02}" for k in range(20)] for letter in "xf")


@cache
def portfolio(rows=1_000_000, seed=0):
    """Twenty correlated numbers, half of them whole, and factors of 3 to 60 uneven levels. Every
    third column has an effect, and so have three pairs."""
    truth, rng = np.random.default_rng(2029), np.random.default_rng(seed)
    shared = rng.normal(size=rows)
    scores = [0.5 * shared + 0.87 * rng.normal(size=rows) for _ in NUMBERS]
    columns, log_rate = {}, np.full(rows, np.log(150.0))
    for k, (name, z) in enumerate(zip(NUMBERS, scores, strict=True)):
        columns[name] = np.exp(8 + 0.6 * z) if k % 2 else (45 + 12 * z).clip(0, 99).astype(int)
        speed, phase = truth.uniform(0.5, 2), truth.uniform(0, 6)
        log_rate += 0 if k % 3 else 0.2 * np.sin(speed * z + phase)
    for k, name in enumerate(LABELS):
        sizes = truth.lognormal(0, 1, 3 * (k + 1))
        codes = rng.choice(sizes.size, rows, p=sizes / sizes.sum())
        names = [f"{name}_{level:02}" for level in range(sizes.size)]
        columns[name] = pd.Categorical.from_codes(codes, names)
        effects = truth.normal(0, 0.15, sizes.size)
        log_rate += 0 if k % 3 else effects[codes]
    log_rate += 0.25 * np.tanh(scores[0]) * np.tanh(scores[3])
    log_rate += 0.4 * (columns["f00"].codes == 1) * (scores[6] < -0.5)
    log_rate += truth.normal(0, 0.15, (12, 21))[columns["f03"].codes, columns["f06"].codes]
    rate, phi = np.exp(log_rate), 200.0
    exposure = np.where(rng.random(rows) < 0.4, 1.0, rng.uniform(0.02, 1, rows))
    claims = rng.poisson(exposure * rate ** (2 - P) / (phi * (2 - P)))
    amount = rng.gamma(claims * (2 - P) / (P - 1), phi * (P - 1) * rate ** (P - 1))
    return pd.DataFrame(columns).assign(exposure=exposure, claims=claims, amount=amount, rate=rate)


def speed():
    data, model = portfolio(), ([], NUMBERS, LABELS)
    ours, head = partial(fit, data, smooths.terms(*model), p=P), data[:20_000]

    def compared(rates):
        """Each library has its own bases, and forty terms' differences add up on single rows. So
        compare the mean rate in each tenth of the true one."""
        print(f"  (error of the log rate {np.mean(np.log(rates / head.rate) ** 2) ** 0.5:.4f})")
        return pd.Series(rates).groupby(pd.qcut(head.rate, 10), observed=True).mean().to_numpy()

    alike = {"pick": lambda ours: compared(ours[0].predict(head))}
    superglm, mgcv = smooths.superglm(data, model, 40), smooths.mgcv(data, model, None, len(head))
    others = [
        replace(superglm, read=lambda theirs: compared(theirs.predict(head)), **alike),
        replace(mgcv, read=compared, **alike),
    ]
    yield Case("Twenty smooths and twenty random effects, 1M rows", ours, others)
