"""Compiled kernels of the Tweedie distribution, for use as a backend.

The names in ``__all__`` and the functions of ``tweedie_core.scalar`` are stable. The other
modules serve the ``tweedie`` package and may change.
"""

from tweedie_core.arrays import (
    cdf,
    expected_count,
    isf,
    joint_logpdf,
    limited_mean,
    logcdf,
    logpdf,
    logpdf_derivatives,
    logsf,
    ppf,
    sf,
    stop_loss,
    unit_deviance,
)
from tweedie_core.parallel import instruction_set
from tweedie_core.sampling import rvs

__all__ = [
    "cdf",
    "expected_count",
    "instruction_set",
    "isf",
    "joint_logpdf",
    "limited_mean",
    "logcdf",
    "logpdf",
    "logpdf_derivatives",
    "logsf",
    "ppf",
    "rvs",
    "sf",
    "stop_loss",
    "unit_deviance",
]
