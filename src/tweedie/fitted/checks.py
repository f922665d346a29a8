"""A fitted pricing model against outcomes: residuals, deviance and log-likelihood."""

from typing import TYPE_CHECKING, Any

import numpy as np

from tweedie.design.inputs import spread
from tweedie.design.sample import Sample
from tweedie.errors import check_choice, check_power
from tweedie.experience.evaluation import Evaluation, check_deviance_exists, unit_deviances
from tweedie.fitted import residuals
from tweedie.fitted.predictions import law_of, noting_unseen, rates_of
from tweedie.frames.table import in_memory
from tweedie_core.arrays import Floats

if TYPE_CHECKING:
    from tweedie.models.fit import Fit


def observed_rows(
    fit: "Fit", data: Any, unseen: str, missing: str = "drop", invalid: str = "raise", **given: Any
) -> Sample:
    check_choice("unseen", unseen, ("raise", "base"))
    if data is None:
        return fit._own_rows()
    sample = fit._inputs.observed_rows(
        data, fit._variables, fit.p, given, missing, invalid, fit._empty_levels
    )
    return noting_unseen(fit, sample, unseen)


def rate_residuals(
    fit: "Fit", kind: str, sample: Sample, unseen: str, rng: Any, mean: Floats
) -> Floats:
    rate = sample.total / sample.weight
    if kind == "response":
        return rate - mean
    if kind == "quantile":
        law = law_of(fit, sample, unseen, mean)
        return residuals.quantile_residuals(rate, law, rng)
    positive = np.where(mean == 0, 1, mean) if fit.p else mean
    unit = residuals.UNIT_RESIDUALS[kind](rate, positive, fit.p)
    if fit.p:
        unit = np.where(mean == 0, np.where(rate == 0, 0, np.inf), unit)
    return np.asarray(unit * np.sqrt(fit._residual_weights(sample, unseen)))


def deviance_of(sample: Sample, fit: "Fit") -> float:
    return float(unit_deviances(sample, rates_of(fit, sample, "raise"), fit.p) @ sample.weight)


def log_densities(fit: "Fit", sample: Sample, unseen: str) -> Floats:
    law, rate = law_of(fit, sample, unseen), sample.total / sample.weight
    joint = fit.likelihood == "joint"
    return np.asarray(law.joint_logpdf(rate, sample.counts) if joint else law.logpdf(rate))  # type: ignore[arg-type]


def residuals_of(
    fit: "Fit", kind: str, data: Any, rng: Any, unseen: str, options: dict[str, Any]
) -> Floats:
    check_choice("kind", kind, residuals.KINDS)
    sample = observed_rows(fit, data, unseen, **options)
    values = fit._residuals(kind, sample, unseen, rng, rates_of(fit, sample, unseen))
    return values if data is None else np.asarray(spread(sample, values))


def evaluate(
    fit: "Fit", data: Any, p: float | None, unseen: str, options: dict[str, Any]
) -> Evaluation:
    data, p = in_memory(data), check_power(p)
    return evaluation_of(fit, data, observed_rows(fit, data, unseen, **options), unseen, p)


def evaluation_of(
    fit: "Fit", data: Any, sample: Sample, unseen: str, p: float | None = None
) -> Evaluation:
    mean, p = rates_of(fit, sample, unseen), fit.p if p is None else p
    if p != fit.p:
        check_deviance_exists(sample, mean, p)
    if data is None and fit._job is not None:
        data = fit._job.source.frame
    return Evaluation._of(
        sample, mean, p, lambda: float(fit._log_densities(sample, unseen).sum()), data
    )
