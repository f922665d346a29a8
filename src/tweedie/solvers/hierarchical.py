"""A linear Gaussian model whose prior variances and noise are themselves uncertain.

The coefficients have the covariance fixed + sum of s[k]^2 shapes[k], and each log s[k] is normal.
The coefficients are integrated out exactly, and the s[k] by importance sampling about their mode.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from tweedie_core.arrays import Floats


@dataclass(frozen=True)
class Prior:
    """Each of `shapes` is a matrix for the coefficients in its span."""

    fixed: Floats
    shapes: list[tuple[slice, Floats]]
    medians: Floats
    spread: float  # of each log s[k]

    def covariance(self, sizes: Floats) -> Floats:
        total = self.fixed.copy()
        for (span, shape), size in zip(self.shapes, sizes, strict=False):
            total[span, span] += size**2 * shape
        return total


class Evidence:
    """Weighted observations of `design` times the coefficients, reduced to as many as matter:
    `values` are `root` times the coefficients, plus noise of one variance."""

    def __init__(self, design: Any, weights: Floats, values: Floats) -> None:
        information = design.T @ (design * weights[:, None])
        is_dense = isinstance(information, np.ndarray)
        sizes, axes = np.linalg.eigh(information if is_dense else information.toarray())
        kept = sizes > 1e-12 * sizes[-1]
        self.root = (axes[:, kept] * np.sqrt(sizes[kept])).T
        self.values = axes[:, kept].T @ (design.T @ (weights * values)) / np.sqrt(sizes[kept])
        residuals = values - design @ (axes[:, kept] @ (self.values / np.sqrt(sizes[kept])))
        self.rest, self.rest_square = values.size - kept.sum(), float(weights @ residuals**2)

    def _inverse(self, covariance: Floats, noise: float) -> tuple[Floats, Floats]:
        cross = self.root @ covariance
        return cross, np.asarray(np.linalg.inv(cross @ self.root.T + noise * np.eye(len(cross))))

    def step(self, covariance: Floats, noise: float) -> tuple[Floats, float]:
        """Return the coefficients' mean, and the residuals' mean square."""
        cross, inverse = self._inverse(covariance, noise)
        solved = inverse @ self.values
        square = self.rest_square + noise**2 * solved @ solved
        return solved @ cross, float(square / (self.rest + noise * inverse.trace()))

    def posterior(self, covariance: Floats, noise: float) -> tuple[Floats, Floats]:
        """Return the coefficients' mean, and a root of their covariance."""
        cross = self.root @ covariance
        lower = np.linalg.cholesky(cross @ self.root.T + noise * np.eye(len(cross)))
        solved = np.linalg.solve(lower, np.column_stack([self.values, cross]))
        left = covariance - solved[:, 1:].T @ solved[:, 1:]
        left[np.diag_indices(len(left))] += 1e-11 * covariance.diagonal().max()  # for rounding
        return solved[:, 0] @ solved[:, 1:], np.asarray(np.linalg.cholesky(left))


@dataclass(frozen=True)
class Hierarchy:
    """`noise` is a rough estimate of the noise's variance."""

    prior: Prior
    evidence: Evidence
    noise: float

    @cached_property
    def _seen(self) -> tuple[Floats, Floats]:
        root = self.evidence.root
        shapes = [root[:, span] @ shape @ root[:, span].T for span, shape in self.prior.shapes]
        return root @ self.prior.fixed @ root.T, np.array([*shapes, np.eye(len(root))])

    def log_likelihoods(self, logs: Floats) -> Floats:
        """Take a row of each log s[k], and last the log of the noise's standard deviation."""
        (fixed, shapes), own, found = self._seen, self.evidence, []
        for variances in np.array_split(np.exp(2 * logs), 1 + len(logs) * fixed.size // 2_000_000):
            # With the values as a last row, the factor's last row is their solution.
            bordered = np.full((len(variances), len(fixed) + 1, len(fixed) + 1), 1e200)
            bordered[:, :-1, :-1] = fixed + np.tensordot(variances, shapes, 1)
            bordered[:, -1, :-1] = own.values
            lower = np.linalg.cholesky(bordered)
            square = (lower[:, -1, :-1] ** 2).sum(axis=1) + own.rest_square / variances[:, -1]
            found.append(-np.log(lower.diagonal(0, 1, 2)[:, :-1]).sum(axis=1) - square / 2)
        return np.asarray(np.concatenate(found) - own.rest * logs[:, -1])

    @cached_property
    def _log_prior(self) -> tuple[Floats, Floats]:
        """The mean and the standard deviation of each logarithm."""
        centre = np.log(np.append(self.prior.medians, np.sqrt(self.noise)))
        return centre, np.append(np.full(centre.size - 1, self.prior.spread), 1.5)

    def _bounded(self, logs: Floats) -> Floats:
        """A noise far below its rough estimate would leave no Cholesky factor."""
        logs[..., -1] = np.maximum(logs[..., -1], self._log_prior[0][-1] - 3)
        return logs

    def _log_posteriors(self, logs: Floats) -> Floats:
        centre, spread = self._log_prior
        return np.asarray(self.log_likelihoods(logs) - (((logs - centre) / spread) ** 2).sum(1) / 2)

    def _slopes(self, logs: Floats) -> tuple[Floats, Floats]:
        """Return the log posterior's gradient, and its average information."""
        (fixed, shapes), (centre, spread), own = self._seen, self._log_prior, self.evidence
        variances = np.exp(2 * logs)
        inverse = np.linalg.inv(fixed + np.tensordot(variances, shapes, 1))
        solved = inverse @ own.values
        moves = variances[:, None] * (shapes @ solved)
        gradient = moves @ solved - variances * np.tensordot(shapes, inverse)
        information = 2 * moves @ inverse @ moves.T + np.diag(spread**-2)
        gradient[-1] += own.rest_square / variances[-1] - own.rest
        information[-1, -1] += own.rest_square / variances[-1] + own.rest
        # On the log scale a variance that the data push toward 0 curves by twice its slope.
        information += np.diag(np.maximum(-2 * gradient, 0))
        return gradient - (logs - centre) / spread**2, information

    @cached_property
    def mode(self) -> tuple[Floats, Floats]:
        """The most probable logarithms, and the information there."""
        logs = self._log_prior[0].copy()
        for turn in range(30):
            gradient, information = self._slopes(logs)
            step = np.linalg.solve(information, gradient)
            if gradient @ step < 1e-2:
                break
            logs = self._bounded(logs + 0.93**turn * step / max(np.abs(step).max(), 1))
        return logs, information

    def sample(self, count: int, trials: int) -> Floats:
        """Return `count` rows of sizes and the noise's deviation, from their posterior. They are
        the same at every call."""
        mode, information = self.mode
        normal = np.random.default_rng(0).standard_normal((trials // 2, mode.size))
        normal = np.vstack([normal, -normal])
        root = np.linalg.cholesky(np.linalg.inv(information))
        logs = self._bounded(mode + 1.1 * normal @ root.T)
        weights = self._log_posteriors(logs) + (normal**2).sum(axis=1) / 2
        shares = np.exp(weights - weights.max()).cumsum()
        return np.asarray(
            np.exp(logs[shares.searchsorted((np.arange(count) + 0.5) / count * shares[-1])])
        )
