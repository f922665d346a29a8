"""Joining lines' draws at a rank correlation, and sharing out the risk of their total."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from tweedie.errors import DataError, check_number, first_few
from tweedie.reserving.forecast import Forecast
from tweedie_core.arrays import Floats

_MOST_SKEWED = 2  # the coefficient of variation up to which a log-normal law is not shifted


def correlation_matrix(given: Any, lines: list[Any]) -> Floats:
    """Return the matrix for one number, an array, or a frame or mapping of pairs by name."""
    size = len(lines)
    if isinstance(given, Mapping):
        matrix, seen = np.eye(size), dict[Any, float]()
        for pair, entry in given.items():
            if not isinstance(pair, tuple) or not len(pair) == len(set(pair) & set(lines)) == 2:
                raise DataError(
                    f"{pair!r} is no pair of the lines, which are {first_few(lines, 12)}."
                )
            i, j = map(lines.index, pair)
            value = check_number("A correlation", entry, "from -1 to 1", -2, 2)
            if seen.setdefault(frozenset(pair), value) != value:
                raise DataError(f"{pair!r} has two correlations, {matrix[i, j]:g} and {value:g}.")
            matrix[i, j] = matrix[j, i] = value
    elif np.ndim(given) == 0:
        value = check_number(
            "correlation", given, "from -1 to 1, or a matrix", -1 - 1e-12, 1 + 1e-12
        )
        matrix = np.where(np.eye(size), 1, value)
    else:
        if isinstance(given, pd.DataFrame):
            # A file's header is text, even where the lines have numbers.
            given, names = given.rename(index=str, columns=str), list(map(str, lines))
            if lacking := [x for x in names if x not in given.index or x not in given.columns]:
                raise DataError(f"The correlations have no row or column for {first_few(lacking)}.")
            given = given.loc[names, names]
        try:
            matrix = np.array(given, float).reshape(size, size)
        except (TypeError, ValueError):
            raise DataError(
                f"The correlations must be {size} by {size} numbers, for {first_few(lines, 12)}."
            ) from None
    is_square = np.allclose(matrix, matrix.T, 0, 1e-9) and np.allclose(
        matrix.diagonal(), 1, 0, 1e-9
    )
    if not is_square or np.abs(matrix).max() > 1 + 1e-9:
        raise DataError("The correlations must be symmetric, from -1 to 1, and 1 on the diagonal.")
    if (least := np.linalg.eigvalsh(matrix)[0]) < -1e-9:
        raise DataError(
            "No lines can have all these correlations at once: the matrix has a negative "
            f"eigenvalue, {least:.3g}. Those off the diagonal, times "
            f"{np.floor(100 / (1 - least)) / 100:.2f}, would be possible."
        )
    return matrix


def ordered_totals(forecast: Forecast, size: int) -> Floats:
    """Return `size` outcomes in rising order. Without draws they are the quantiles of a log-normal
    law with the reserve's mean and error. One with a mean near 0 would hide its error in outcomes
    too rare to draw, so it is shifted there, and passes into a normal law as the mean reaches 0."""
    levels = (np.arange(size) + 0.5) / size
    if forecast.draws is not None:
        totals = np.sort(forecast.flows.discounted(forecast.draws).sum(axis=1))
        return totals[(levels * totals.size).astype(np.intp)]
    reserve, error = forecast.total[["reserve", "rmsep"]]
    if reserve <= 0 or not error:
        return np.asarray(reserve + error * ndtri(levels))
    variation = max(min(error / reserve, _MOST_SKEWED**2 * reserve / error), 1e-6)
    values = np.exp(np.sqrt(np.log1p(variation**2)) * ndtri(levels))
    return np.asarray(reserve + error * (values / values.mean() - 1) / variation)


def _power(matrix: Floats, power: float) -> Floats:
    sizes, axes = np.linalg.eigh(matrix)
    return np.asarray(axes * np.where(sizes > 1e-12, sizes, 0) ** power @ axes.T)


def joined(ordered: Floats, matrix: Floats, rng: np.random.Generator) -> Floats:
    """Reorder each column by the ranks of normal scores, as Iman and Conover (1982) do. Normal
    scores have a rank correlation r where their own is 2 sin(pi r / 6)."""
    scores = rng.standard_normal(ordered.shape)
    if len(scores) > 2 * len(matrix):  # take out the correlation that they have by chance
        scores = scores @ _power(np.atleast_2d(np.cov(scores, rowvar=False)), -0.5)
    scores = scores @ _power(2 * np.sin(np.pi * matrix / 6), 0.5)
    return np.take_along_axis(ordered, scores.argsort(axis=0).argsort(axis=0), axis=0)


def contributions(draws: Floats, level: float) -> Floats:
    """Return each column's mean over the worst 1 - level of the totals. The outcome at the quantile
    has the weight that is left, so that they add up to the total's tail value at risk."""
    draws = draws[draws.sum(axis=1).argsort(kind="stable")]
    below, share = divmod(level * (len(draws) - 1), 1)
    edge = (1 - share) * draws[int(below)] + share * draws[int(below) + 1]
    return np.asarray(
        edge + (draws[int(below) + 1 :] - edge).sum(axis=0) / len(draws) / (1 - level)
    )
