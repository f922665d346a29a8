"""The two methods on ratios of cumulative amounts that Wüthrich (2003, section 6c) compares."""

from collections.abc import Iterable
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tweedie.errors import check_count, refitting
from tweedie.reserving.one_year import merz_wuthrich
from tweedie.reserving.ratios import Ratios
from tweedie.reserving.result import Reserve
from tweedie.reserving.tails import Tail, with_tail
from tweedie.triangles.triangle import Triangle, grid_of


def mack(
    triangle: Triangle,
    *,
    sigmas: Any = None,
    tail: Any = None,
    recent: int | None = None,
    factors: Any = None,
) -> Reserve:
    """Return the chain-ladder reserves, with the MSEP of Mack (1993) and its one-year part.

    Parameters
    ----------
    triangle : Triangle
        An excluded cell drops the ratio into it.
    sigmas : list or mapping, optional
        Values to use in place of the estimates: the last few, or by the development period that
        the ratio leads into.
    tail : float, {"exponential", "inverse_power"} or mapping, optional
        The factor from the last period to the ultimate, or the curve to fit to the factors less 1.
        A mapping gives its "factor", and its "stderr" and "sigma" if those are not to be
        extrapolated.
    recent : int, optional
        Use only the ratios into this many last diagonals.
    factors : list or mapping, optional
        Your own: all of them, with None for one to estimate, or by period as for `sigmas`. Each
        keeps the error of the estimate that it replaces.
    """
    ratios = Ratios(grid_of(triangle), recent=recent, factors=factors)
    ratios.note_empty_origins()
    with np.errstate(over="ignore", invalid="ignore"):  # the result refuses what is not finite
        ladder = ratios.ladder(sigmas)
        opening, means = ratios.project(ladder.factors)
        by_factor = opening * ladder.onward
        process = np.abs(opening) @ (ladder.variance * ladder.onward**2)
        estimation = (by_factor * ladder.variance / ladder.volume) @ by_factor.T
        result = ratios.reserve(
            "Mack",
            means,
            ladder.errors,
            np.sqrt(ladder.variance),
            process=process,
            estimation=estimation,
            parameters={"factor": ladder.factors, "sigma": np.sqrt(ladder.variance)},
        )
        last = Tail.of(tail, ratios.grid, ladder.factors, ladder, result.ultimates)
        result = replace(result, one_year=merz_wuthrich(ratios, ladder, last))
    return Reserve(last.added_to(result) if last else result, triangle)


def lognormal(
    triangle: Triangle, *, sigmas: Any = None, tail: Any = None, recent: int | None = None
) -> Reserve:
    """Return reserves for independent log-normal link ratios (Wüthrich 2003, equation 6.2).

    The arguments are those of `mack`, with sigmas of the logarithms of the ratios.
    """
    ratios = Ratios(grid_of(triangle), True, recent)
    ratios.note_empty_origins()
    (location, errors), variance = ratios.estimates(), ratios.variances(sigmas)
    count = np.maximum(ratios.weights.sum(axis=0), 1)
    with np.errstate(over="ignore", invalid="ignore"):  # the result refuses what is not finite
        factors = np.exp(location + variance / 2)
        _, means = ratios.project(factors)
        ultimate = ratios.latest * np.where(ratios.future, factors, 1).prod(axis=1)
        process = ultimate**2 * np.expm1(ratios.future @ variance)
        shared = (ratios.future * variance / count) @ ratios.future.T
        estimation = np.outer(ultimate, ultimate) * np.expm1(shared)
    result = ratios.reserve(
        "Log-normal link ratios",
        means,
        errors,
        np.sqrt(variance),
        process=process,
        estimation=estimation,
        parameters={"factor": factors, "xi": location, "sigma": np.sqrt(variance)},
    )
    return Reserve(with_tail(result, tail), triangle)


def averages(triangle: Triangle, recent: int | Iterable[int] = (3, 5)) -> Any:
    """Return averages of the link ratios, by the period that they lead into.

    The rows are "volume", "simple" and "without high and low", and the same for each number of
    `recent` diagonals, as in "volume, last 3". Any row serves as `factors=`. A period with under
    three ratios keeps its highest and lowest, and one with none has NaN.
    """
    grid, rows = grid_of(triangle), {}
    spans = list(recent) if isinstance(recent, Iterable) else [recent]
    for span in (None, *(check_count("recent", x, 1, 10**6) for x in spans)):
        with refitting() if span else nullcontext():
            ratios = Ratios(grid, recent=span, factors=np.ones(grid.shape[1] - 1))
        weights, each = ratios.weights, ratios.after / ratios.before
        ranks = np.where(ratios.usable, each, np.inf).argsort(axis=0).argsort(axis=0)
        inner = ((ranks > 0) & (ranks < ratios.count - 1)) | (ratios.count < 3)
        kinds = {"volume": ratios.before, "simple": 1, "without high and low": inner}
        for name, more in kinds.items():
            total = (weights * more).sum(axis=0)
            mean = (weights * more * each).sum(axis=0) / np.where(total > 0, total, np.nan)
            rows[f"{name}, last {span}" if span else name] = mean
    columns = pd.Index(grid.developments[1:], name="development")
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="average"), columns)
