"""p, phi and a predictive distribution for the means of any model, such as boosted trees."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from tweedie.distribution import Tweedie
from tweedie.errors import DataError, as_data_error, counted
from tweedie.estimation.given_means import fit_columns
from tweedie.estimation.power import Power
from tweedie.frames.columns import as_numbers, read_column
from tweedie.frames.table import Table
from tweedie_core.arrays import as_floats


@dataclass(frozen=True)
class DispersionFit:
    """The maximum-likelihood power and dispersion around given means."""

    p: float
    phi: float
    loglik: float
    converged: bool
    _power: Power = field(repr=False)

    @property
    def p_stderr(self) -> float:
        return self._power.error()

    def p_interval(self, level: float = 0.95) -> tuple[float, float]:
        return self._power.interval(level)

    def distribution(self, mean: Any, *, exposure: Any = 1.0, total: bool = False) -> Tweedie:
        """Return the law of rates with these means over this exposure, or of their totals."""
        with as_data_error():
            rates, volume = as_floats(mean, "mean"), as_floats(exposure, "exposure")
        if (volume <= 0).any():
            raise DataError("exposure must be positive.")
        if total:
            return Tweedie(rates * volume, self.phi * volume ** (1 - self.p), self.p)
        return Tweedie(rates, self.phi / volume, self.p)


def fit_dispersion(
    y: Any,
    mean: Any,
    *,
    exposure: Any = None,
    weights: Any = None,
    counts: Any = None,
    p: float | None = None,
    threads: int | None = None,
) -> DispersionFit:
    """Estimate p and phi, taking a model's predicted rates as the true means.

    Use predictions for rows that the model was not trained on: on its own rows a flexible model
    understates phi.

    Parameters
    ----------
    y : array
        Totals if `exposure` is given, else rates.
    mean : array
        The predicted rate of each row.

    The other arguments are those of `glm_arrays`.
    """
    rows = len(read_column(y, "y"))
    rates = as_numbers(
        read_column(np.full(rows, mean) if np.isscalar(mean) else mean, "mean"), "mean"
    )
    if isinstance(y, pd.Series) and isinstance(mean, pd.Series) and rates.size == rows:
        Table(y.to_frame()).beside(mean, "mean")  # which refuses another order
    if rates.size != rows:
        raise DataError(f"mean has {rates.size:,} values, and y has {rows:,}.")
    if wrong := int(np.count_nonzero(~((rates > 0) & (rates < np.inf)))):
        raise DataError(f"mean must be positive and finite, and is not in {counted(wrong, 'row')}.")
    roles = {"response": y, "exposure": exposure, "weights": weights, "counts": counts}
    found = fit_columns(roles | {"offset": np.log(rates)}, p, threads)
    return DispersionFit(found.power.p, found.phi, found.loglik, found.power.converged, found.power)
