"""The exact log density as a differentiable PyTorch function that refuses a bad parameter."""

from typing import Any

import torch

from tweedie import torch as functions
from tweedie.distribution import Tweedie


def logpdf(y: Any, mu: Any, phi: Any, p: Any) -> Any:
    """Return ``tweedie.torch.logpdf``, but raise a DataError where that gives NaN for a fault.

    The arguments broadcast. The work is done on the CPU in double precision, and the result has
    the type and device of the first floating tensor among mu, phi, p and y. At p = 1 the law is
    discrete, and only the derivative in mu exists: the others are NaN.
    """
    value = functions.logpdf(y, mu, phi, p)
    if value.isnan().any():
        plain = [x.detach().cpu().double() if torch.is_tensor(x) else x for x in (y, mu, phi, p)]
        Tweedie(*plain[1:]).logpdf(plain[0])
    return value
