"""The Tweedie distribution for NumPyro."""

from typing import TYPE_CHECKING, Any, ClassVar

from tweedie.errors import require

if not TYPE_CHECKING:
    require("numpyro", "numpyro")
import jax.numpy as jnp
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.util import promote_shapes, validate_sample

from tweedie.jax import logcdf, logpdf, logsf, ppf, rvs

__all__ = ["Tweedie"]


class Tweedie(Distribution):  # type: ignore[misc]
    """The law with mean `mu` and variance ``phi * mu**p``, for p of at least 1.

    Below p = 2 it has a mass at zero, so NUTS can observe it but cannot sample it as a latent
    variable.
    """

    arg_constraints: ClassVar = {
        "mu": constraints.positive,
        "phi": constraints.positive,
        "p": constraints.greater_than_eq(1.0),
    }
    support = constraints.nonnegative

    def __init__(self, mu: Any, phi: Any, p: Any, *, validate_args: bool | None = None) -> None:
        self.mu, self.phi, self.p = promote_shapes(mu, phi, p)
        shape = jnp.broadcast_shapes(jnp.shape(mu), jnp.shape(phi), jnp.shape(p))
        super().__init__(batch_shape=shape, validate_args=validate_args)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Any:
        return rvs(key, self.mu, self.phi, self.p, (*sample_shape, *self.batch_shape))

    @validate_sample  # type: ignore[untyped-decorator]
    def log_prob(self, value: Any) -> Any:
        return logpdf(value, self.mu, self.phi, self.p)

    def log_cdf(self, value: Any) -> Any:
        return logcdf(value, self.mu, self.phi, self.p)

    def log_sf(self, value: Any) -> Any:
        return logsf(value, self.mu, self.phi, self.p)

    def cdf(self, value: Any) -> Any:
        return jnp.exp(self.log_cdf(value))

    def icdf(self, q: Any) -> Any:
        return ppf(q, self.mu, self.phi, self.p)

    @property
    def mean(self) -> Any:
        return jnp.broadcast_to(self.mu, self.batch_shape)

    @property
    def variance(self) -> Any:
        return self.phi * self.mean**self.p
