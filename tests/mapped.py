"""Policies on a map, and dense kriging of them that shares no code with the library."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

import support

P, SCALE = 1.5, 12.0
PLACE = "place(town, x, y)"
BORDERS = "place(town, neighbours=borders)"


def exponential(one, other, sd, reach):
    return sd**2 * np.exp(-cdist(one, other) / reach)


def policies(rows=4000, towns=120, seed=0, sd=0.35, own_sd=0.15):
    """Every town has rows. Its `borders` are its four nearest."""
    rng = np.random.default_rng(seed)
    where, sizes = rng.uniform(0, 100, (towns, 2)), rng.lognormal(0, 0.8, towns)
    covariance = exponential(where, where, sd, 25) + (own_sd**2 + 1e-12) * np.eye(towns)
    effects = np.linalg.cholesky(covariance) @ rng.normal(size=towns)
    town = np.append(np.arange(towns), rng.choice(towns, rows - towns, p=sizes / sizes.sum()))
    lists = np.array([", ".join(map(str, k)) for k in cdist(where, where).argsort()[:, 1:5]])
    data = pd.DataFrame({"town": town, "x": where[town, 0], "y": where[town, 1]}).assign(
        borders=lists[town],
        age=rng.integers(18, 80, rows),
        cover=rng.choice(["basic", "full"], rows),
        exposure=rng.uniform(0.2, 1, rows),
    )
    truth = 100 * np.exp(effects[town] - 0.01 * (data.age - 40))
    claims, rate = support.draw(rng, truth, SCALE / data.exposure, P)
    return data.assign(truth=truth, claims=claims, amount=rate * data.exposure)


def positions(data):
    return data.groupby("town")[["x", "y"]].first().to_numpy()


def field_covariance(data, sd, own_sd, reach):
    where = positions(data)
    return exponential(where, where, sd, reach) + own_sd**2 * np.eye(len(where))


def border_precision(data, weight, reach):
    """Leroux's, for a map that is all of one piece."""
    size = data.town.max() + 1
    joined = np.zeros((size, size))
    for town, text in data.groupby("town").borders.first().items():
        joined[town, list(map(int, text.split(",")))] = 1
    joined = np.maximum(joined, joined.T)
    rough = np.diag(joined.sum(axis=1) + 2 / size) - joined
    return weight * (reach**2 * rough + np.eye(size)) / (reach**2 + 1)


class Kriged(NamedTuple):
    """The model amount ~ age + town at its mode. The derivatives are without the prior."""

    design: np.ndarray
    mode: np.ndarray
    gradient: np.ndarray
    observed: np.ndarray
    covariance: np.ndarray

    @classmethod
    def of(cls, data, prior):
        design = np.column_stack([np.ones(len(data)), data.age, np.eye(len(prior))[data.town]])
        penalty, mode = np.pad(np.linalg.inv(prior), (2, 0)), np.zeros(2 + len(prior))
        mode[0], exposure, amount = 5, data.exposure.to_numpy(), data.amount.to_numpy()
        for _ in range(15):
            mu = np.exp(design @ mode)
            up, down = exposure * mu ** (2 - P) / SCALE, amount * mu ** (1 - P) / SCALE
            gradient = design.T @ (up - down)
            observed = design.T * ((2 - P) * up + (P - 1) * down) @ design
            mode = mode - np.linalg.solve(observed + penalty, gradient + penalty @ mode)
        return cls(
            design, mode, gradient, observed, np.linalg.inv(design.T * up @ design + penalty)
        )

    def restricted(self, prior):
        """Return minus twice the restricted log-likelihood of its quadratic model."""
        whole = self.observed + np.pad(np.linalg.inv(prior), (2, 0))
        pull = self.observed @ self.mode - self.gradient
        volume = np.linalg.slogdet(whole)[1] + np.linalg.slogdet(prior)[1]
        return volume - pull @ np.linalg.solve(whole, pull)

    def draws(self, data, prior, size=20_000):
        """Return draws of the towns' effects with their importance weights, with the rest held."""
        precision, rng = np.linalg.inv(prior), np.random.default_rng(0)
        root = np.linalg.cholesky(np.linalg.inv(self.observed[2:, 2:] + precision))
        normal = rng.normal(size=(size // 2, len(prior)))
        normal = np.vstack([normal, -normal])
        effects, rest = self.mode[2:] + normal @ root.T, np.exp(self.design[:, :2] @ self.mode[:2])
        up = np.bincount(data.town, data.exposure * rest ** (2 - P)) / (2 - P)
        down = np.bincount(data.town, data.amount * rest ** (1 - P)) / (1 - P)
        logs = (np.exp((1 - P) * effects) @ down - np.exp((2 - P) * effects) @ up) / SCALE
        logs += ((normal**2).sum(axis=1) - (effects @ precision * effects).sum(axis=1)) / 2
        return effects, np.exp(logs - logs.max())
