"""For boosted trees: p and phi around any model's means, and a loss that learns phi as well."""

from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import pandas as pd

import tweedie_core as core
from tweedie.distribution import Tweedie
from tweedie.errors import DataError, as_data_error, check_number, counted
from tweedie.estimation.given_means import fit_columns
from tweedie.estimation.power import Power
from tweedie.frames.columns import as_numbers, read_column
from tweedie.frames.table import Table
from tweedie_core.arrays import Floats, as_floats

__all__ = ["Objective", "fit_dispersion"]


def _over_exposure(mean: Any, phi: Any, p: float, exposure: Any, total: bool) -> Tweedie:
    with as_data_error():
        rates, volume = as_floats(mean, "mean"), as_floats(exposure, "exposure")
    if (volume <= 0).any():
        raise DataError("exposure must be positive.")
    if total:
        return Tweedie(rates * volume, phi * volume ** (1 - p), p)
    return Tweedie(rates, phi / volume, p)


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
        return _over_exposure(mean, self.phi, self.p, exposure, total)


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


@dataclass(frozen=True)
class Objective:
    """The exact likelihood as a loss for LightGBM and XGBoost, which learn the mean and phi.

    The label is a rate, and its weight is the exposure. The model has two raw scores for each row:
    the logarithms of its mean over `mu`, and of its dispersion over `phi`. So keep this object
    with the model. It is itself the custom objective of either library.
    """

    mu: float
    phi: float
    p: float

    def __post_init__(self) -> None:
        for name in ("mu", "phi"):
            check_number(name, getattr(self, name), "positive and finite", 0, np.inf)
        check_number("p", self.p, "above 1 and at most 2", 1, np.nextafter(2, 3))

    @classmethod
    def from_rates(cls, rates: Any, *, exposure: Any = None, p: float | None = None) -> Self:
        """Start from the one law that fits all rows best, with its p unless that is given."""
        law = Tweedie.fit(rates, weights=exposure, p=p)
        if p is None and law.p > 2:
            law = Tweedie.fit(rates, weights=exposure, p=2)
        return cls(float(law.mu), float(law.phi), float(law.p))

    @property
    def lightgbm_parameters(self) -> dict[str, Any]:
        return {"objective": self, "num_class": 2, "metric": "None"}

    @property
    def xgboost_parameters(self) -> dict[str, Any]:
        return {"num_class": 2, "base_score": 0.0, "disable_default_eval_metric": True}

    def _logarithms(self, scores: Any) -> tuple[Floats, Floats]:
        with as_data_error():
            table = as_floats(scores, "scores")
        if table.shape[-1:] != (2,) or table.ndim != 2:
            raise DataError(
                f"scores must have two columns, not the shape {table.shape}. Train with this "
                "objective's parameters, and predict with raw_score=True or output_margin=True."
            )
        return table[:, 0] + np.log(self.mu), table[:, 1] + np.log(self.phi)

    def _rows(self, scores: Any, data: Any) -> tuple[Floats, Floats, Floats, Any]:
        """Return the rates, log mu and log phi, and which rows have any exposure."""
        rates, exposure = np.asarray(data.get_label(), float), data.get_weight()
        exposure = np.ones(rates.size) if exposure is None or not len(exposure) else exposure
        used = exposure > 0
        possible = (rates < np.inf) & (rates >= 0 if self.p < 2 else rates > 0)
        if wrong := int(np.where(used, ~possible, (exposure != 0) | (rates > 0)).sum()):
            raise DataError(
                f"The label must be a finite rate, {'at least' if self.p < 2 else 'above'} 0, with "
                f"a positive exposure as its weight. It is not in {counted(wrong, 'row')}."
            )
        log_mu, log_phi = self._logarithms(scores)
        log_exposure = np.log(np.where(used, exposure, 1), dtype=float)
        return np.where(used, rates, self.mu), log_mu, log_phi - log_exposure, used

    def __call__(self, scores: Any, data: Any) -> tuple[Floats, Floats]:
        """Return the loss's gradient and curvature, for a Dataset or a DMatrix."""
        rates, log_mu, log_phi, used = self._rows(scores, data)
        with as_data_error():
            _, gradient, hessian = core.loglik_derivatives(rates, log_mu, log_phi, self.p)
        # The loss is convex in log mu, but not always in log phi. There the curvature is raised
        # to the size of the gradient, so that no leaf moves by more than 1.
        curvature = np.array([-hessian[0, 0], np.maximum(-hessian[1, 1], abs(gradient[1]))])
        return (-gradient[:2] * used).T, (curvature * used).T

    def loss(self, scores: Any, data: Any) -> float:
        """Return minus the mean log-likelihood of a row."""
        rates, log_mu, log_phi, used = self._rows(scores, data)
        return -float(Tweedie(np.exp(log_mu), np.exp(log_phi), self.p).logpdf(rates)[used].mean())

    def lightgbm_metric(self, scores: Any, data: Any) -> tuple[str, float, bool]:
        """The `loss`, for ``feval=``."""
        return "tweedie_loss", self.loss(scores, data), False

    def xgboost_metric(self, scores: Any, data: Any) -> tuple[str, float]:
        """The `loss`, for ``custom_metric=``."""
        return "tweedie_loss", self.loss(scores, data)

    def distribution(self, scores: Any, *, exposure: Any = 1.0, total: bool = False) -> Tweedie:
        """Return the law of rates with these raw scores over this exposure, or of their totals."""
        mu, phi = np.exp(self._logarithms(scores))
        return _over_exposure(mu, phi, self.p, exposure, total)
