"""The power links of R's statmod: eta = mu^power, and log(mu) at power 0."""

import numpy as np

from tweedie_core.arrays import Floats


def link(mean: float, power: float) -> float:
    return float(np.log(mean) if power == 0 else mean**power)


def inverse_link(eta: Floats, power: float) -> Floats:
    """Return the mean. It is NaN where there is none, but the identity link takes any value."""
    with np.errstate(all="ignore"):
        if power == 0:
            return np.exp(eta)
        return eta if power == 1 else np.where(eta > 0, eta, np.nan) ** (1 / power)
