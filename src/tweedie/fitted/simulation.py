"""Draws of a portfolio's total claims."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from tweedie.distribution import Tweedie
from tweedie_core import parallel
from tweedie_core.arrays import Floats

_DRAWS_PER_TASK = 1 << 19

Batch = TypeVar("Batch")


def in_batches(
    draw: Callable[[np.random.Generator, int], Batch],
    size: int,
    cost: float,
    rng: np.random.Generator,
    threads: int,
) -> list[Batch]:
    """Call draw(generator, count) on batches whose seeds do not depend on the threads."""
    entropy = rng.integers(1 << 63, size=2).tolist()
    batches = parallel.chunks(size, max(1, int(_DRAWS_PER_TASK / max(cost, 1))))
    return parallel.run(
        lambda span: draw(np.random.default_rng([*entropy, span[0]]), span[1] - span[0]),
        batches,
        threads,
    )


def totals(law: Tweedie, size: int, rng: np.random.Generator, threads: int) -> Floats:
    """Draw sums of independent policies' totals, for one power."""
    policies = np.size(law.mu)
    if 1 < law.p < 2:
        frequency, shape, scale = law.to_poisson_gamma()
        cumulative = np.cumsum(frequency)
        if policies and cumulative[-1] < policies:

            def by_claim(generator: np.random.Generator, count: int) -> Floats:
                # Claims are fewer than policies: draw how many, then whose each one is.
                claims = generator.poisson(cumulative[-1], count)
                owner = cumulative.searchsorted(generator.random(claims.sum()) * cumulative[-1])
                amounts = generator.standard_gamma(shape[0], owner.size) * scale[owner]
                totals = np.bincount(np.repeat(np.arange(count), claims), amounts, count)
                return np.asarray(totals, np.float64)

            return np.concatenate(in_batches(by_claim, size, cumulative[-1], rng, threads))
    serial = Tweedie(law.mu, law.phi, law.p, threads=1)

    def by_policy(generator: np.random.Generator, count: int) -> Floats:
        return np.asarray(serial.rvs((count, policies), generator).sum(axis=1))

    return np.concatenate(in_batches(by_policy, size, policies, rng, threads))
