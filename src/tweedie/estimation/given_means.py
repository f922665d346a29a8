"""p and phi for a plain sample, or for means that some other model has supplied."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from tweedie.design.layout import Layout
from tweedie.design.portfolio import prepare
from tweedie.design.sample import Request
from tweedie.design.source import read_samples
from tweedie.errors import DataError, RowsError, check_power, check_threads, warn
from tweedie.estimation import dispersion
from tweedie.estimation.mean import MeanObjective
from tweedie.estimation.power import Power
from tweedie.estimation.profile_search import fit_power
from tweedie.formula.grammar import Formula
from tweedie.frames.columns import as_numbers, read_column
from tweedie.frames.parts import Parts


@dataclass(frozen=True)
class GivenMeansFit:
    level: float  # the mean of a plain sample
    power: Power
    phi: float
    loglik: float


def fit_columns(roles: dict[str, Any], p: float | None, threads: int | None) -> GivenMeansFit:
    """Fit one mean for all rows or, if `roles` has an offset, take its exponential as the means."""
    p, fixed = check_power(p), roles.get("offset") is not None
    joint = roles.get("counts") is not None
    if joint and p is not None and not 1 < p < 2:
        raise DataError("counts= needs a power between 1 and 2.")
    for name, given in roles.items():
        if isinstance(given, str):  # there is no table for it to name a column of
            raise DataError(f"{name} must have one value per row, not {given!r}.")
    y = roles["response"]
    frame = pd.DataFrame(
        index=y.index if isinstance(y, pd.Series) else range(len(read_column(y, "y")))
    )
    shift = 0.0
    if p == 0 and not fixed:  # the link is the logarithm, but a normal law can be moved
        values = as_numbers(read_column(y, "y"), "y")
        shift = -2 * float(np.min(values, initial=0, where=np.isfinite(values)))
        roles = roles | {"response": values + shift}
    request = Request([], roles, p, check_threads(threads), signed=p == 0, shared=False)
    try:
        samples, _ = read_samples(Parts([frame]), request, "drop", "raise")
    except RowsError as error:
        raise DataError(error.without_option) from None
    portfolio = prepare(samples, Layout(Formula("y ~ 1", None, True, (), {}), {}), has_offset=fixed)
    if fixed:
        coding = replace(portfolio.coding, free=np.zeros(1, bool))
        portfolio = replace(portfolio, coding=coding, rank=0)
    if p is None:
        power, mean, maximum = fit_power(portfolio, 0, joint)
        if power.notes() and power.converged:  # these results have no notes to hold it
            warn(power.doubt)
    else:
        objective = MeanObjective(portfolio, p)
        power, mean = Power(p), objective.finish(objective.minimise())
        maximum = dispersion.estimate(portfolio, mean, joint)
    return GivenMeansFit(float(np.exp(mean.point.coefficients[0])) - shift, power, *maximum)
