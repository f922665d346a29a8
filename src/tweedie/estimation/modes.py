"""Where to look for higher maxima of the marginal likelihood near p = 1.

Claims there are nearly of one size, so the density has a mode at each multiple of a size that phi
sets. The means play little part in that, and a size that fits all the claims shows in a few.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from tweedie.design.portfolio import Portfolio
from tweedie.design.rows import Claims
from tweedie.estimation.passes import Point
from tweedie_core.arrays import Floats, logpdf, total_deviance

POWERS = 1 + 0.001 * 2.0 ** np.arange(7)
_MOST_CLAIMS = 500
_REACH = 3.0  # in log phi


def _some(claims: Claims, at: Point, most: int) -> Floats:
    chosen = np.unique(
        np.linspace(0, claims.rate.size - 1, min(most, claims.rate.size)).astype(int)
    )
    return np.array([claims.rate[chosen], at.mean(claims)[chosen], claims.weight[chosen]])


def moments_at(moments: Floats, change: float) -> Floats:
    """Return the sums of w mu^(2-p) log(mu)^k after a change in p, as if log(mu) were normal."""
    if not moments[0]:
        return moments
    mean = moments[1] / moments[0]
    variance = max(moments[2] / moments[0] - mean**2, 0)
    size, mean = (
        moments[0] * np.exp(change * (change * variance / 2 - mean)),
        mean - change * variance,
    )
    return np.asarray(size * np.array([1, mean, variance + mean**2]))


@dataclass(frozen=True)
class ModeScan:
    """Some of the claims, with their share of the rows that have none, at a fit's means."""

    claims: Floats  # rates, means and weights
    zero_moments: Floats
    p: float

    @classmethod
    def of(cls, portfolio: Portfolio, at: Point, zero_moments: Floats) -> "ModeScan":
        each = -(-_MOST_CLAIMS // len(portfolio.claims))
        claims = np.hstack(portfolio.claims.collect(_some, at, each))
        return cls(claims, zero_moments * claims.shape[1] / portfolio.survey.claim_rows, at.p)

    def _heights(self, p: float, first: float, step: float, count: int) -> Floats:
        """Return the log-likelihood on a grid of log phi.

        A claim's is a function of phi y^(p-2) / w, less its deviance over 2 phi. So one table of
        that function serves all claims, each shared between its two nearest entries.
        """
        rate, _, weight = self.claims
        shifts = ((p - 2) * np.log(rate) - np.log(weight)) / step
        lower, share = np.divmod(shifts - shifts.min(), 1)
        shares = np.bincount(np.append(lower, lower + 1).astype(int), np.append(1 - share, share))
        entries = first + step * (shifts.min() + np.arange(count + shares.size - 1))
        table = np.fmax(logpdf(1, 1, np.exp(np.clip(entries, -600, 600)), p), -1e100)
        used = np.flatnonzero(shares)
        heights = shares[used] @ sliding_window_view(table, count)[used]
        return np.asarray(
            heights - np.log(rate).sum() - self._misfit(p) / np.exp(first + step * np.arange(count))
        )

    def _misfit(self, p: float) -> float:
        rate, mean, weight = self.claims
        zeros = moments_at(self.zero_moments, p - self.p)[0]
        return total_deviance(rate, mean, p, weight, 1) / 2 + (zeros and float(zeros) / (2 - p))

    def height(self, phi: float) -> float:
        """Return the log-likelihood at the fit's own power."""
        rate, _, weight = self.claims
        return float(logpdf(rate, rate, phi / weight, self.p).sum() - self._misfit(self.p) / phi)

    def maxima(self, p: float, log_phi: float) -> list[tuple[float, float]]:
        """Return the heights and places of the highest few maxima in log phi, given its value at
        the fit's own power. A mode's width goes as the root of p - 1."""
        step = 0.16 * np.sqrt(p - 1)
        first = log_phi + (self.p - p) * self.log_mean - _REACH
        heights = self._heights(p, first, step, int(2 * _REACH / step))
        left, middle, right = heights[:-2], heights[1:-1], heights[2:]
        tops = np.flatnonzero((middle > left) & (middle >= right))
        rise, bend = (right - left)[tops] / 2, (2 * middle - left - right)[tops]
        found = zip(
            middle[tops] + rise**2 / bend / 2, first + step * (1 + tops + rise / bend), strict=True
        )
        return sorted(found, reverse=True)[:4]

    @property
    def log_mean(self) -> float:
        return float(np.log(self.claims[1]).mean())
