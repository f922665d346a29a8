"""Compiled kernels of the Tweedie distribution, for use as a backend.

The names in ``__all__`` and the functions of ``tweedie_core.scalar`` are stable. The other
modules serve the ``tweedie`` package and may change.
"""

from tweedie_core import ufuncs
from tweedie_core._pointwise import VERSION
from tweedie_core.arrays import (
    cdf,
    crps,
    expected_count,
    isf,
    joint_logpdf,
    limited_mean,
    logcdf,
    logcdf_gradient,
    loglik_derivatives,
    logpdf,
    logpdf_derivatives,
    logpdf_gradient,
    logsf,
    logsf_gradient,
    ppf,
    sf,
    stop_loss,
    tvar,
    unit_deviance,
)
from tweedie_core.linking import get_include, get_library
from tweedie_core.parallel import instruction_set
from tweedie_core.sampling import rvs

__version__ = VERSION
__all__ = [
    "cdf",
    "crps",
    "expected_count",
    "get_include",
    "get_library",
    "instruction_set",
    "isf",
    "joint_logpdf",
    "limited_mean",
    "logcdf",
    "logcdf_gradient",
    "loglik_derivatives",
    "logpdf",
    "logpdf_derivatives",
    "logpdf_gradient",
    "logsf",
    "logsf_gradient",
    "ppf",
    "rvs",
    "sf",
    "stop_loss",
    "tvar",
    "ufuncs",
    "unit_deviance",
]
