"""Each row's derivatives of the quasi-likelihood, in the predictor of a power link."""

from typing import Any, NamedTuple

import numpy as np

from tweedie_core import parallel
from tweedie_core._derivatives import fill
from tweedie_core.arrays import Floats


class MeanDerivatives(NamedTuple):
    """The score, and the expected and the observed information."""

    score: Floats
    expected: Floats
    observed: Floats


def mean_derivatives(
    rate: Any, mean: Floats, weight: Floats, p: float, link_power: float = 0.0, threads: int = 1
) -> MeanDerivatives:
    """The predictor is mean ** link_power, or its logarithm at 0. Nothing is checked."""
    rate, mean, weight = (
        np.ascontiguousarray(np.broadcast_to(x, mean.shape), np.float64)
        for x in (rate, mean, weight)
    )
    out = np.empty((3, mean.size))
    parallel.run(
        lambda part: fill(rate, mean, weight, p, link_power, out, *part, parallel.level),
        parallel.split(mean.size, threads, 1 << 16),
        threads,
    )
    return MeanDerivatives(*out)
