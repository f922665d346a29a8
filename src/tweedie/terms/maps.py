"""Where the levels of a `place` term lie, and what that says of a place that is not among them."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from tweedie.errors import DataError
from tweedie.frames.columns import Column, Level, as_numbers, factorise
from tweedie_core.arrays import Floats

if TYPE_CHECKING:
    from tweedie_core.fields import Field

_EARTH = 6371.0088  # its mean radius in kilometres
_CONSULTED = 48  # known places, for a new one
_REMOTE = 8  # radii of the map
_BATCH = 200


class Evidence(NamedTuple):
    """A fitted field's `weights`, and the `information` in each place's own claims, both at a
    dispersion of `scale`."""

    weights: Floats
    information: Floats
    scale: float


class Kriging(NamedTuple):
    """For each new site, its effect is that of its `neighbours` times their `weights`, and `lift`
    takes it to its mean rate. `variance` is what the other terms' errors do not explain."""

    neighbours: NDArray[np.intp]
    weights: Floats
    lift: Floats
    variance: Floats


@dataclass(frozen=True, eq=False)
class Map:
    """`notes` are the doubts about it that a fit reports. They are not saved."""

    notes: tuple[str, ...]

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), tuple(getattr(self, each.name) for each in fields(self))

    @cached_property
    def field(self) -> "Field":
        raise NotImplementedError

    @cached_property
    def ranges(self) -> tuple[float, float]:
        """The least and the most that the range may be estimated at."""
        raise NotImplementedError

    def start(self, weight: float) -> Floats:
        """Return the field's first weights, given that which an re() would start at."""
        raise NotImplementedError

    def sizes(self, evidence: Evidence) -> dict[str, float]:
        """Return the `sd` of a place's effect, the `range`, and the `own_sd` if it has one."""
        raise NotImplementedError

    def sites(self, columns: Sequence[Column], find: Callable[[Level], int]) -> tuple[Any, Any]:
        """Return a number for each row's site, or -1 if it has none, and the distinct sites."""
        raise NotImplementedError

    def kriging(self, sites: Any, evidence: Evidence, errors: Floats) -> Kriging:
        """`errors` are those of the known places' effects, with the other terms held."""
        raise NotImplementedError

    def remote(self, sites: Any) -> NDArray[np.bool_]:
        """Mark the sites that are so far from the map as to look like slips."""
        return np.zeros(len(sites), bool)


def coordinates_of(columns: Sequence[Column], names: Sequence[str], is_globe: bool) -> Floats:
    """Return a row of two for each place. Both are NaN if either is, and at 0 degrees of both,
    which is where a failed look-up lands."""
    found = np.column_stack(list(map(as_numbers, columns, names)))
    for values, name in zip(found.T, names, strict=True):
        if (np.abs(values) > 1e100).any():
            raise DataError(
                f"{name!r} holds {values[np.abs(values) > 1e100][0]:g}, which is no position."
            )
    if is_globe:
        lon, lat = found.T
        if (wrong := (np.abs(lat) > 90) | (lon < -180) | (lon > 360)).any():
            might_swap = not ((np.abs(lon) > 90) | (lat < -180) | (lat > 360))[wrong].any()
            raise DataError(
                f"{names[0]} {lon[wrong][0]:g} and {names[1]} {lat[wrong][0]:g} are not a "
                "longitude and a latitude in degrees. "
                + ("Are they swapped?" if might_swap else "Give a grid's as place(postcode, x, y).")
            )
        found[~found.any(axis=1)] = np.nan
    found[np.isnan(found).any(axis=1)] = np.nan
    return found


def in_space(coordinates: Floats, is_globe: bool) -> Floats:
    """Return three coordinates. On the globe, a distance is then the chord in kilometres."""
    if not is_globe:
        return np.pad(coordinates, ((0, 0), (0, 1)))
    lon, lat = np.radians(coordinates).T
    directions = [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    return np.asarray(_EARTH * np.column_stack(directions))


@dataclass(frozen=True, eq=False)
class Positions(Map):
    """`names` are those of the two coordinates, which are NaN for a place that has none."""

    coordinates: Floats
    names: list[str]
    is_globe: bool

    @cached_property
    def points(self) -> Floats:
        return in_space(self.coordinates, self.is_globe)

    @cached_property
    def known(self) -> NDArray[np.intp]:
        return np.flatnonzero(~np.isnan(self.coordinates[:, 0]))

    @cached_property
    def _tree(self) -> Any:
        from scipy.spatial import KDTree

        return KDTree(self.points[self.known])

    @cached_property
    def field(self) -> "Field":
        from tweedie_core.fields import Exponential

        return Exponential(self.points)

    @cached_property
    def _distinct(self) -> Floats:
        return np.unique(self.points[self.known], axis=0)

    def _from_middle(self, points: Floats) -> Floats:
        return np.asarray(np.linalg.norm(points - np.median(self._distinct, axis=0), axis=1))

    @cached_property
    def radius(self) -> float:
        """That of the circle with nine in ten of the positions, or 0 if there is only one."""
        return float(np.quantile(self._from_middle(self._distinct), 0.9, method="higher"))

    @cached_property
    def ranges(self) -> tuple[float, float]:
        """The least and the most. A shorter one is each place's own effect over again, and a longer
        one differs from the most only by a constant."""
        some = self._distinct[:: 1 + len(self._distinct) // 300]
        gaps = self._tree.query(some, 16)[0]
        gaps = np.where(gaps > 0, gaps, np.inf).min(axis=1)
        return min(float(np.median(gaps)), self.radius / 2), 4 * self.radius

    def start(self, weight: float) -> Floats:
        return np.array([2 * weight, 10 * weight, np.prod(self.ranges) ** -0.5])

    def sizes(self, evidence: Evidence) -> dict[str, float]:
        variances = evidence.scale / evidence.weights[:2]
        found = np.sqrt(variances.sum()), 1 / evidence.weights[2], np.sqrt(variances[1])
        return dict(zip(("sd", "range", "own_sd"), map(float, found), strict=True))

    def sites(self, columns: Sequence[Column], find: Callable[[Level], int]) -> tuple[Any, Any]:
        given = coordinates_of(columns, self.names, self.is_globe)
        codes, found = pd.factorize(given[:, 0] + 1j * given[:, 1])
        return codes, in_space(np.column_stack([found.real, found.imag]), self.is_globe)

    def remote(self, sites: Any) -> NDArray[np.bool_]:
        return self._from_middle(sites) > _REMOTE * self.radius

    def covariances(self, points: Floats, weights: Floats) -> Floats:
        """Return, at a dispersion of 1, the matrix of each set of points."""
        from tweedie_core.fields import LEAST_NUGGET

        squares = sum((x[..., None] - x[..., None, :]) ** 2 for x in np.moveaxis(points, -1, 0))
        own = (1 / weights[1] + LEAST_NUGGET / weights[0]) * np.eye(points.shape[-2])
        return np.asarray(np.exp(-weights[2] * np.sqrt(squares)) / weights[0] + own)

    def _kriged(self, sites: Floats, evidence: Evidence, errors: Floats) -> Kriging:
        count = min(_CONSULTED, self.known.size)
        near = self.known[self._tree.query(sites, count)[1].reshape(-1, count)]
        points = np.concatenate([sites[:, None], self.points[near]], axis=1)
        whole = self.covariances(points, evidence.weights)
        prior, cross, among = whole[:, 0, 0], whole[:, 1:, :1], whole[:, 1:, 1:]
        weights: Any = np.linalg.solve(among, cross)[..., 0]
        left = prior - (weights * cross[..., 0]).sum(axis=1)
        # How the neighbours' errors go together is judged from their own claims alone.
        posterior = np.linalg.solve(
            np.eye(count) + among * evidence.information[near][:, None], among
        )
        variances = posterior.diagonal(0, 1, 2)
        scaled = np.array([weights, weights * errors[near] / np.sqrt(variances)])
        local, passed = np.einsum("aki,kij,akj->ak", scaled, posterior, scaled)
        # A mean rate has half the variance in it. What the weights leave goes to the mean place.
        excess = (
            left + local - (weights * variances).sum(axis=1) - (1 - weights.sum(axis=1)) * prior
        )
        return Kriging(near, weights, evidence.scale * excess / 2, evidence.scale * left + passed)

    def kriging(self, sites: Any, evidence: Evidence, errors: Floats) -> Kriging:
        batches = (sites[k : k + _BATCH] for k in range(0, len(sites), _BATCH))
        found = [self._kriged(batch, evidence, errors) for batch in batches]
        return Kriging(*map(np.concatenate, zip(*found, strict=True)))


def named_in(text: Level, find: Callable[[Level], int]) -> list[Level]:
    """Return the places that a cell lists. Spaces divide it only where that yields a known one, as
    some names have them."""
    if not isinstance(text, str):
        return [text]
    found: list[Level] = []
    for piece in [text] if find(text) >= 0 else re.split("[,;|]", text):
        name = piece.strip().strip("[](){}'\" ") if find(piece) < 0 else piece
        words = [word.strip("'\"") for word in name.split()]
        is_several = len(words) > 1 and find(name) < 0 and any(find(x) >= 0 for x in words)
        found += words if is_several else [name] * bool(name)
    return found


@dataclass(frozen=True, eq=False)
class Borders(Map):
    """`pairs` has two rows of places that are neighbours, with each pair once and rising."""

    size: int
    pairs: NDArray[np.intp]

    @cached_property
    def field(self) -> "Field":
        from tweedie_core.fields import Autoregression

        return Autoregression(self.size, self.pairs)

    @cached_property
    def ranges(self) -> tuple[float, float]:
        """In borders, from where neighbours hardly matter to about the width of the map."""
        return 0.1, 2 * max(self.size**0.5, 5)

    def start(self, weight: float) -> Floats:
        return np.array([weight, np.prod(self.ranges) ** -0.5])

    def sizes(self, evidence: Evidence) -> dict[str, float]:
        variances = self.field.at(evidence.weights).factor().selected_inverse()[0]
        sd = np.sqrt(evidence.scale * variances.mean())
        return {"sd": float(sd), "range": float(1 / evidence.weights[1])}

    def sites(self, columns: Sequence[Column], find: Callable[[Level], int]) -> tuple[Any, Any]:
        column, codes, sites = factorise(columns[0]), {}, list[list[int]]()
        for code in np.unique(column.codes[column.codes >= 0]).tolist():
            if known := sorted(set(map(find, named_in(column.levels[code], find))) - {-1}):
                codes[code] = len(sites)
                sites.append(known)
        recoded = np.array([codes.get(code, -1) for code in range(len(column.levels) + 1)])
        return recoded[column.codes], sites

    def kriging(self, sites: Any, evidence: Evidence, errors: Floats) -> Kriging:
        """The neighbours' errors are taken to go wholly together, which is the most they can."""
        from tweedie_core.fields import Autoregression

        (smooth, own), counts = (
            Autoregression.split(evidence.weights),
            np.array(list(map(len, sites))),
        )
        is_used = np.arange(counts.max()) < counts[:, None]
        near = np.zeros(is_used.shape, np.intp)
        near[is_used] = np.concatenate(sites)
        left = 1 / (smooth * counts + own)
        weights, known = (
            is_used * (smooth * left)[:, None],
            evidence.information[near] * left[:, None],
        )
        lift = evidence.scale * left * (weights * known / (1 + known)).sum(axis=1) / 2
        passed = (weights * errors[near]).sum(axis=1) ** 2
        return Kriging(near, weights, lift, evidence.scale * left + passed)
