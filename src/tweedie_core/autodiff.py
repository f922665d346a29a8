"""The distribution for samplers and optimisers, such as JAX's and PyTorch's. They must be able to
try any parameter, so a bad one gives NaN and never an error."""

import numpy as np
from numpy.typing import ArrayLike

from tweedie_core import ufuncs
from tweedie_core._pointwise import Function, outputs
from tweedie_core._xla import handler as xla_handler
from tweedie_core.arrays import Floats, unchecked
from tweedie_core.sampling import rvs

__all__ = ["GRADIENTS", "Function", "draw", "evaluate", "outputs", "xla_handler"]

GRADIENTS = {
    Function.LOGPDF: Function.LOGPDF_GRADIENT,
    Function.LOGCDF: Function.LOGCDF_GRADIENT,
    Function.LOGSF: Function.LOGSF_GRADIENT,
}


def evaluate(function: Function, *point: ArrayLike) -> Floats:
    """Return the outputs at (y, mu, phi, p) along a first axis, even if there is only one."""
    values = unchecked(function, *point)
    return values if outputs(function) > 1 else values[np.newaxis]


def draw(seed: list[int], shape: tuple[int, ...], *parameters: ArrayLike) -> Floats:
    """Return draws for (mu, phi, p)."""
    arrays = [np.asarray(x, np.float64) for x in parameters]
    faulty = np.isnan(ufuncs.cdf(np.inf, *arrays))
    mu, phi, p = (np.where(faulty, np.nan, x) for x in arrays) if faulty.any() else arrays
    return rvs(mu, phi, p, size=shape, rng=np.random.default_rng(seed))
