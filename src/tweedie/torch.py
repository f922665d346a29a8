"""The exact log density and log tails as PyTorch functions, and a ``torch.distributions`` law.

Arguments broadcast, and a parameter outside the family gives NaN. The work is done on the CPU in
double precision. A result has the type and device of the first floating tensor among mu, phi, p
and y.
"""

from typing import TYPE_CHECKING, Any, ClassVar

from tweedie.errors import as_data_error, require
from tweedie.scaling import by_amount, falls_of_gradient
from tweedie_core import autodiff
from tweedie_core.arrays import as_floats
from tweedie_core.autodiff import Function

if not TYPE_CHECKING:
    require("torch", "neural")
import torch
from torch.distributions import Distribution, constraints
from torch.distributions.utils import broadcast_all

__all__ = ["Tweedie", "logcdf", "logpdf", "logsf"]


def _on_host(tensors: Any) -> list[Any]:
    return [tensor.detach().to("cpu", torch.float64).numpy() for tensor in tensors]


def _call(function: Function, point: Any) -> Any:
    return torch.from_numpy(autodiff.evaluate(function, *_on_host(point))).to(point[1].device)


def _all_slopes(point: Any, slopes: Any, fall: Any) -> tuple[Any, ...]:
    return by_amount(torch.where, point, slopes, fall), *slopes


class _Value(torch.autograd.Function):  # type: ignore[misc]
    @staticmethod
    def forward(context: Any, function: Function, *point: Any) -> Any:
        rows = _call(autodiff.GRADIENTS[function], point)
        context.function = function
        context.save_for_backward(rows[1:], *point)
        return rows[0].clone()

    @staticmethod
    def backward(context: Any, upstream: Any) -> tuple[Any, ...]:
        known, *point = context.saved_tensors
        slopes = _Slopes.apply(context.function, known, *point)
        every = _all_slopes(point, slopes, int(context.function == Function.LOGPDF))
        pairs = zip(every, context.needs_input_grad[1:], strict=True)
        return None, *(upstream * slope if needed else None for slope, needed in pairs)


class _Slopes(torch.autograd.Function):  # type: ignore[misc]
    """The derivatives in mu, phi and p that `_Value` found, as functions of the point."""

    @staticmethod
    def forward(context: Any, function: Function, known: Any, *point: Any) -> Any:
        context.function = function
        context.save_for_backward(*point)
        context.set_materialize_grads(False)  # at p = 0 and p = 1 an unused slope may be NaN
        return tuple(row.detach() for row in known)

    @staticmethod
    @torch.autograd.function.once_differentiable  # type: ignore[untyped-decorator]
    def backward(context: Any, *upstream: Any) -> tuple[Any, ...]:
        if context.function != Function.LOGPDF:
            raise NotImplementedError("logpdf has two derivatives, and logcdf and logsf have one.")
        point = context.saved_tensors
        gradient, *hessian = _call(Function.LOGPDF_HESSIAN, point)[1:].split(3)
        rows = zip(upstream, hessian, falls_of_gradient(point, gradient), strict=True)
        terms = [
            [weight * slope for slope in _all_slopes(point, row, fall)]
            for weight, row, fall in rows
            if weight is not None
        ]
        return None, None, *(sum(term[k] for term in terms) if terms else None for k in range(4))


def _evaluate(function: Function, y: Any, mu: Any, phi: Any, p: Any) -> Any:
    floating = (x for x in (mu, phi, p, y) if torch.is_tensor(x) and x.is_floating_point())
    like = next(floating, torch.zeros((), dtype=torch.float64))
    with as_data_error():
        given = [
            x if torch.is_tensor(x) else as_floats(x, name).copy()
            for name, x in {"y": y, "mu": mu, "phi": phi, "p": p}.items()
        ]
    tensors = (torch.as_tensor(x, dtype=torch.float64, device=like.device) for x in given)
    point = torch.broadcast_tensors(*tensors)
    if torch.is_grad_enabled() and any(x.requires_grad for x in point):
        return _Value.apply(function, *point).to(like.dtype)
    return _call(function, point)[0].to(like.dtype)


def logpdf(y: Any, mu: Any, phi: Any, p: Any) -> Any:
    """Return the log density, with first and second derivatives in all four arguments."""
    return _evaluate(Function.LOGPDF, y, mu, phi, p)


def logcdf(y: Any, mu: Any, phi: Any, p: Any) -> Any:
    """Return log P(Y <= y), with first derivatives."""
    return _evaluate(Function.LOGCDF, y, mu, phi, p)


def logsf(y: Any, mu: Any, phi: Any, p: Any) -> Any:
    """Return log P(Y > y), with first derivatives."""
    return _evaluate(Function.LOGSF, y, mu, phi, p)


class Tweedie(Distribution):  # type: ignore[misc]
    """The law with mean `mu` and variance ``phi * mu**p``, for p of at least 1."""

    arg_constraints: ClassVar = {
        "mu": constraints.positive,
        "phi": constraints.positive,
        "p": constraints.greater_than_eq(1.0),
    }
    support = constraints.nonnegative

    def __init__(self, mu: Any, phi: Any, p: Any, validate_args: bool | None = None) -> None:
        # Whole numbers would give their type to the others, and so round p.
        whole = (x * 1.0 if torch.is_tensor(x) else x for x in (mu, phi, p))
        self.mu, self.phi, self.p = broadcast_all(*whole)
        super().__init__(self.mu.shape, validate_args=validate_args)

    def expand(self, batch_shape: Any, _instance: Any = None) -> "Tweedie":
        law: Tweedie = self._get_checked_instance(Tweedie, _instance)
        parameters = (x.expand(batch_shape) for x in (self.mu, self.phi, self.p))
        Tweedie.__init__(law, *parameters, validate_args=self._validate_args)  # type: ignore[misc]
        return law

    @property
    def mean(self) -> Any:
        return self.mu

    @property
    def variance(self) -> Any:
        return self.phi * self.mu**self.p

    def sample(self, sample_shape: Any = ()) -> Any:
        """Return exact draws, which ``torch.manual_seed`` fixes."""
        seed, shape = torch.randint(2**62, (2,)).tolist(), tuple(self._extended_shape(sample_shape))
        draws = autodiff.draw(seed, shape, *_on_host((self.mu, self.phi, self.p)))
        return torch.from_numpy(draws).to(self.mu)

    def _at(self, function: Function, value: Any) -> Any:
        if self._validate_args:
            self._validate_sample(value)
        return _evaluate(function, value, self.mu, self.phi, self.p)

    def log_prob(self, value: Any) -> Any:
        return self._at(Function.LOGPDF, value)

    def cdf(self, value: Any) -> Any:
        return self._at(Function.LOGCDF, value).exp()

    def icdf(self, value: Any) -> Any:
        """Return the quantile. No gradient flows through it."""
        with torch.no_grad():
            return _evaluate(Function.PPF, value, self.mu, self.phi, self.p)
