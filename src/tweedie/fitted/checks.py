"""A fitted pricing model against outcomes: residuals, deviance and log-likelihood."""

from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from tweedie.design.inputs import spread
from tweedie.design.sample import Sample
from tweedie.errors import check_choice, check_power
from tweedie.experience.evaluation import (
    Evaluation,
    check_deviance_exists,
    evaluate,
    unit_deviances,
)
from tweedie.fitted import residuals
from tweedie.fitted.predictions import noting_unseen
from tweedie.fitted.record import Record
from tweedie.frames.parts import Parts
from tweedie.frames.table import in_memory
from tweedie_core.arrays import Floats

Result = TypeVar("Result", bound=Record)


def observed_rows(fit: Record, data: Any, unseen: str, **options: Any) -> Sample:
    check_choice("unseen", unseen, ("raise", "base"))
    if data is None:
        return fit.own_rows().uncapped()
    return noting_unseen(fit, fit.reader.observed_rows(data, fit.p, unseen, **options), unseen)


def deviance_of(sample: Sample, fit: Record) -> float:
    return float(unit_deviances(sample, fit.rates(sample, "raise"), fit.p) @ sample.weight)


def with_deviance(fit: Result, samples: Parts[Sample]) -> Result:
    """Return a record with its deviance, where that takes the finished model to compute."""
    with np.errstate(all="ignore"):
        return replace(fit, deviance=samples.total(deviance_of, fit))


def residuals_of(
    fit: Record, kind: str, data: Any, rng: Any, unseen: str, options: dict[str, Any]
) -> Floats:
    check_choice("kind", kind, residuals.KINDS)
    sample = observed_rows(fit, data, unseen, **options)
    values = fit.residuals(kind, sample, unseen, rng, fit.rates(sample, unseen))
    return values if data is None else np.asarray(spread(sample, values))


def evaluation_on(
    fit: Record, data: Any, p: float | None, unseen: str, options: dict[str, Any]
) -> Evaluation:
    data, p = in_memory(data), check_power(p)
    return evaluation_of(fit, data, observed_rows(fit, data, unseen, **options), unseen, p)


def evaluation_of(
    fit: Record, data: Any, sample: Sample, unseen: str, p: float | None = None
) -> Evaluation:
    mean, p = fit.rates(sample, unseen), fit.p if p is None else p
    if p != fit.p:
        check_deviance_exists(sample, mean, p)
    data = fit.frame if data is None else data
    own, sums = fit.totals, (sample.total.sum(), sample.weight.sum())
    is_own = mean.size == own.rows and np.allclose(sums, (own.amount, own.exposure), 1e-9, 0)
    return evaluate(
        sample, mean, p, lambda: float(fit.log_densities(sample, unseen).sum()), data, is_own
    )
