"""The error of the claims development result of the next year (Merz and Wüthrich 2008)."""

import numpy as np

from tweedie.reserving.ratios import Ladder, Ratios, openings
from tweedie.reserving.tails import Tail
from tweedie_core.arrays import Floats


def merz_wuthrich(ratios: Ratios, ladder: Ladder, tail: Tail | None) -> Floats:
    """Return the covariance between origins, to first order as in their (3.17) and (3.18).

    Each cell of the next year differs from its forecast by chance and by the error in one factor.
    Each such surprise moves its own origin's ultimate, and through that factor every younger
    origin's. A tail is one more step, which the origins that reach it in the year take at once.
    """
    factors, variance, future = ladder.factors, ladder.variance, ratios.future
    uncertainty, volume = variance / ladder.volume, ladder.volume
    if tail:
        factors, variance = np.append(factors, tail.factor), np.append(variance, tail.sigma**2)
        uncertainty, volume = np.append(uncertainty, tail.stderr**2), np.append(volume, tail.volume)
        future = np.pad(future, ((0, 0), (0, 1)), constant_values=True)
    onward = ladder._replace(factors=factors).onward
    before = openings(ratios.latest, factors, future)
    if tail:
        before[:, -1] *= tail.left
    is_next = future & (future.cumsum(axis=1) <= ratios.grid.periods_in_a_year)
    opening, later = before * is_next, before * onward * ~is_next
    total = np.where(np.isinf(volume), 0, volume) + np.maximum(opening, 0).sum(axis=0)
    pull = np.maximum(opening, 0) / np.where(total > 0, total, 1)  # on the factor, for a unit ratio
    by_factor = opening * onward + later * pull.sum(axis=0)
    both = (pull * variance * onward) @ later.T
    shared = (later * variance * pull.sum(axis=0) / np.where(total > 0, total, 1)) @ later.T
    chance = np.diag(np.abs(opening) @ (variance * onward**2)) + both + both.T + shared
    return np.asarray(chance + (by_factor * uncertainty) @ by_factor.T)
