"""Neural networks on PyTorch (Delong, Lindholm and Wüthrich 2021, section 4.2.2)."""

from typing import TYPE_CHECKING

from tweedie.errors import require

if not TYPE_CHECKING:
    require("torch", "neural")
from tweedie.neural.autograd import logpdf
from tweedie.neural.models import frequency_severity, gamma, poisson, tweedie
from tweedie.neural.training import Training

__all__ = ["Training", "frequency_severity", "gamma", "logpdf", "poisson", "tweedie"]
