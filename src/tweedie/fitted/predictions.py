"""A fitted pricing model on new rows: rates, intervals, distributions and draws."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from tweedie.design.inputs import row_index, spread
from tweedie.design.notes import doubt_new_levels, warn_of_zeros
from tweedie.design.sample import Sample
from tweedie.distribution import Tweedie
from tweedie.errors import DataError, check_choice, check_count, counted, first_few, warn
from tweedie.estimation.links import inverse_link
from tweedie.estimation.power import critical_value
from tweedie.fitted.new_places import doubt_sites
from tweedie.fitted.record import Record
from tweedie.frames.partitions import check_named, lazily
from tweedie.frames.table import in_memory, is_dask
from tweedie_core.arrays import Floats


def new_rows(
    fit: Record, data: Any, weighted: bool, unseen: str, exposure: Any, offset: Any
) -> Sample:
    check_choice("unseen", unseen, ("raise", "base"))
    if data is None:
        if exposure is not None or offset is not None:
            raise DataError("exposure= and offset= describe new rows, so pass data too.")
        return replace(fit.own_rows(), kept=None)
    weighted |= fit.count_effect is not None
    sample = fit.reader.new_rows(data, weighted, exposure, offset, unseen)
    return noting_unseen(fit, sample, unseen)


def noting_unseen(fit: Record, sample: Sample, unseen: str) -> Sample:
    """Say how many rows `unseen="base"` touches, and doubt other terms' new levels."""
    codings = [part.inputs for part in fit.parts.values()]
    for name, encoder in {k: e for x in codings for k, e in x.layout.encoders.items()}.items():
        if encoder.variable.prior.is_exchangeable or encoder.pools_unseen:
            column = encoder.as_factor(sample.values[name])
            doubt_new_levels(column, encoder.position, bool(encoder.map))
            if encoder.map:
                doubt_sites(encoder, sample)
        elif (
            unseen == "base"
            and encoder.levels is not None
            and (new := encoder.codes(sample.values[name]) < 0).any()
        ):
            levels = encoder.unseen(sample.values[name], new)
            is_shrunk = all(name in x.shrunk for x in codings if name in x.layout.encoders)
            warn(
                f"Rated {counted(int(new.sum()), 'row')} of {new.size:,} at the "
                f"{'mean of the levels' if is_shrunk else 'base'} of {name!r}, "
                f"for {counted(len(levels), 'level')} that the fit has not seen: "
                f"{first_few(levels)}."
            )
    return sample


def _noting_free(fit: Record, rates: Floats) -> None:
    if any(part.coding.claimless.any() for part in fit.rating_parts):
        warn_of_zeros(rates)


def predict(fit: Record, data: Any, total: bool, unseen: str, exposure: Any, offset: Any) -> Any:
    if is_dask(data):
        given = {"exposure": exposure, "offset": offset}
        check_named(given)
        own: Callable[[Any], Any] = partial(
            predict, fit.for_predicting(), total=total, unseen=unseen, **given
        )
        own(data._meta)  # so that a wrong column is refused now
        return lazily(data, own)
    sample = new_rows(fit, data, total, unseen, exposure, offset)
    rates = fit.rates(sample, unseen)
    if data is not None:  # the fit itself has warned of its own rows
        _noting_free(fit, rates)
    return spread(sample, rates * sample.weight if total else rates)


def predict_interval(
    fit: Record, data: Any, level: float, total: bool, unseen: str, exposure: Any, offset: Any
) -> Any:
    data = in_memory(data)
    sample = new_rows(fit, data, total, unseen, exposure, offset)
    rates, (eta, _) = fit.rates(sample, unseen), fit.predictor(sample, unseen)
    if data is not None:
        _noting_free(fit, rates)
    error = np.where(rates == 0, np.nan, np.sqrt(fit.predictor_variance(sample, unseen)))
    half = critical_value(level) * error * (np.sign(fit.link_power) or 1)
    lower, upper = (inverse_link(eta + sign * half, fit.link_power) for sign in (-1, 1))
    known = ~np.isnan(error + rates)  # an end past the link's range is 0 or infinity
    lower[known & np.isnan(lower)], upper[known & np.isnan(upper)] = 0, np.inf
    size = sample.weight if total else 1
    columns = {"prediction": rates * size, "lower": lower * size, "upper": upper * size}
    columns["stderr_link"] = error
    return pd.DataFrame({k: spread(sample, x) for k, x in columns.items()}, row_index(data))


def distribution(
    fit: Record, data: Any, total: bool, unseen: str, exposure: Any, offset: Any
) -> Tweedie:
    sample = new_rows(fit, data, True, unseen, exposure, offset)
    law = fit.law(sample, unseen, total=total)
    return Tweedie(spread(sample, law.mu), spread(sample, law.phi), fit.p, threads=law.threads)


def simulate(
    fit: Record, data: Any, size: int, rng: Any, unseen: str, exposure: Any, offset: Any
) -> Floats:
    sample = new_rows(fit, data, True, unseen, exposure, offset)
    if sample.problems:
        raise DataError(f"The total is unknown: the data has {sample.problems[0]}.")
    size = check_count("size", size, 1, 10**8)
    return fit.simulate(sample, unseen, size, np.random.default_rng(rng))
