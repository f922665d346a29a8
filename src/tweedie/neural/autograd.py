"""The exact log density as a differentiable PyTorch function."""

from typing import Any

import numpy as np
import torch

import tweedie_core as core
from tweedie.errors import as_data_error
from tweedie_core.arrays import as_floats


class _LogDensity(torch.autograd.Function):  # type: ignore[misc]
    @staticmethod
    def forward(context: Any, *tensors: Any) -> Any:
        y, mu, phi, p = (tensor.detach().to("cpu", torch.float64).numpy() for tensor in tensors)
        with as_data_error():
            if not any(context.needs_input_grad):
                return torch.from_numpy(core.logpdf(y, mu, phi, p)).to(tensors[1])
            value, by_log_phi, by_p = core.logpdf_derivatives(y, mu, phi, p)[:3]
        with np.errstate(all="ignore"):
            by_mu = np.where(np.isinf(value), 0, (y - mu) / (phi * mu**p))
            # A change of currency scales y, mu and phi^(1/(2-p)) alike, which gives the slope in y.
            inside = np.where(y > 0, -(1 + mu * by_mu + (2 - p) * by_log_phi) / y, 0)
            slopes = np.where(p == 0, -by_mu, inside), by_mu, by_log_phi / phi, by_p
        context.save_for_backward(*(torch.as_tensor(slope).to(tensors[1]) for slope in slopes))
        return torch.tensor(value).to(tensors[1])

    @staticmethod
    @torch.autograd.function.once_differentiable  # type: ignore[untyped-decorator]
    def backward(context: Any, upstream: Any) -> tuple[Any, ...]:
        pairs = zip(context.saved_tensors, context.needs_input_grad, strict=True)
        return tuple(upstream * slope if needed else None for slope, needed in pairs)


def logpdf(y: Any, mu: Any, phi: Any, p: Any) -> Any:
    """Return the marginal Tweedie log density, with first derivatives in all four arguments.

    The arguments broadcast. The work is done on the CPU in double precision, and the result has
    the type and device of the first floating tensor among mu, phi, p and y. At p = 1 the law is
    discrete, and only the derivative in mu exists: the others are NaN.
    """
    floating = (x for x in (mu, phi, p, y) if torch.is_tensor(x) and x.is_floating_point())
    like = next(floating, torch.zeros((), dtype=torch.float64))
    with as_data_error():
        given = [
            x if torch.is_tensor(x) else as_floats(x, name).copy()
            for name, x in {"y": y, "mu": mu, "phi": phi, "p": p}.items()
        ]
    tensors = (torch.as_tensor(x, dtype=torch.float64, device=like.device) for x in given)
    return _LogDensity.apply(*torch.broadcast_tensors(*tensors)).to(like.dtype)
