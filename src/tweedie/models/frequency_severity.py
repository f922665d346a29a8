"""A Poisson GLM for the count and a gamma GLM for the size of claims.

Delong, Lindholm and Wüthrich (2021, section 3.1); with a count effect, Schulz (2013, chapter 5).
"""

from typing import Any

from tweedie.design.grouping import group_keys
from tweedie.design.inputs import Source
from tweedie.errors import PEARSON, DataError, check_power, check_scale
from tweedie.formula.grammar import parse
from tweedie.inference.sandwich import check_covariance
from tweedie.models.frequency_severity_fit import FrequencySeverityFit
from tweedie.models.frequency_severity_job import FrequencySeverityJob
from tweedie.models.job import refuse_priors, ridge_by_term


def frequency_severity(
    frequency: str,
    severity: str,
    data: Any,
    *,
    exposure: Any = None,
    offset: Any = None,
    dependent: bool = False,
    balance: bool = False,
    p: float | None = None,
    scale: str | float = PEARSON,
    ridge: float | dict[str, float] | None = None,
    covariance: str | None = None,
    groups: Any = None,
    missing: str = "drop",
    invalid: str = "raise",
    threads: int | None = None,
    progress: bool | None = None,
) -> FrequencySeverityFit:
    """Fit a Poisson GLM to the claim counts and a gamma GLM to the mean claim.

    Parameters
    ----------
    frequency : str
        A formula for the number of claims, such as ``"claims ~ zone"``.
    severity : str
        A formula whose left side is the total amount, such as ``"amount ~ cover"``.
    offset : str or array, optional
        Added to the frequency's predictor.
    dependent : bool
        Let the mean claim depend on the number of claims (Schulz 2013, equation 5.1). A policy's
        rate then depends on its exposure.
    balance : bool
        Scale the severities so that the expected total equals the actual one. `loglik` and `aic`
        stay those of the maximum.
    p : float, optional
        Fixes the gamma shape at (2 - p) / (p - 1). By default the shape is estimated.
    scale : {"pearson", "pooled", "deviance", "ml"} or float
        The dispersion behind the severity's standard errors. The frequency's is 1.

    The other arguments are those of `glm`.
    """
    formulas = {"frequency": parse(frequency), "severity": parse(severity)}
    if (p := check_power(p)) is not None and not 1 < p < 2:
        raise DataError(f"A gamma shape needs a power between 1 and 2, not {p:g}.")
    both, scale = list(formulas.values()), check_scale(scale, bool(formulas["severity"].tuned))
    refuse_priors(both, "frequency_severity", tuned=True)
    roles = {
        "response": both[1].response,
        "counts": both[0].response,
        "exposure": exposure,
        "offset": offset,
    }
    covariance = check_covariance(covariance, groups is not None)
    keys = None if groups is None else group_keys(groups)
    source = Source.read(
        data, both, roles, p=p, missing=missing, invalid=invalid, threads=threads, keys=keys
    )
    job = FrequencySeverityJob(
        source=source,
        formulas=formulas,
        p=p,
        ridge=ridge_by_term(ridge, both),
        dependent=dependent,
        balance=balance,
        covariance=covariance,
        scale=scale,
        progress=progress,
    )
    return FrequencySeverityFit(job.run())
