"""A family for statsmodels' GLM with the exact log-likelihood, and so a usable AIC."""

from typing import TYPE_CHECKING, Any

import tweedie_core as core
from tweedie.errors import as_data_error, check_power, require
from tweedie.scipy_distribution import tweedie

if not TYPE_CHECKING:
    require("statsmodels", "statsmodels")
from statsmodels.genmod import families

__all__ = ["Tweedie"]


class Tweedie(families.Tweedie):  # type: ignore[misc]
    """statsmodels' own family, with the exact density at every `var_power`.

    The coefficients are the same. At a power of 1 the responses must be multiples of
    ``scale / var_weights``, as any other has no probability.
    """

    def __init__(self, link: Any = None, var_power: float = 1.5, check_link: bool = True) -> None:
        super().__init__(link, check_power(var_power), check_link=check_link)

    def loglike_obs(self, endog: Any, mu: Any, var_weights: Any = 1.0, scale: Any = 1.0) -> Any:
        """Return each row's log density, at the dispersion ``scale / var_weights``."""
        with as_data_error():
            return core.logpdf(endog, mu, scale / var_weights, self.var_power)

    def get_distribution(self, mu: Any, scale: Any, var_weights: Any = 1.0) -> Any:
        """Return the predictive law, as a frozen SciPy distribution."""
        return tweedie(p=self.var_power, mu=mu, phi=scale / var_weights)
