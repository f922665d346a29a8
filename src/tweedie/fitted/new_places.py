"""Rows in a place that the fit has not seen, which is rated from its neighbours."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tweedie.design.encoders import Encoder
from tweedie.design.sample import Sample
from tweedie.errors import counted, first_few, warn
from tweedie.fitted.estimates import Estimates
from tweedie.solvers.covariance import Covariance
from tweedie.terms.maps import Kriging
from tweedie_core.arrays import Floats
from tweedie_core.matrix import Matrix


def sites_of(encoder: Encoder, sample: Sample, rows: NDArray[np.intp]) -> tuple[Any, Any]:
    """Return a number for each of some rows' sites, or -1, and the distinct sites."""
    keys = encoder.variable.beside
    if encoder.map is None or not (rows.size and keys.keys() <= sample.values.keys()):
        return np.full(rows.size, -1), []
    return encoder.map.sites([sample.values[key][rows] for key in keys], encoder.position)


def doubt_sites(encoder: Encoder, sample: Sample) -> None:
    """Warn of new places that have no neighbours to be rated from."""
    values, name = sample.values[encoder.variable.name], encoder.variable.name
    rows = np.flatnonzero(encoder.codes(values) < 0)
    codes, sites = sites_of(encoder, sample, rows)
    is_remote = encoder.map.remote(sites) if encoder.map and len(sites) else np.zeros(0, bool)
    columns = " and ".join(own.text for own in encoder.variable.beside.values())
    for marked, fault in (
        (codes < 0, f"with nothing in {columns} to put it on the map"),
        (np.append(is_remote, False)[codes], f"that {columns} put far off the map"),
    ):
        if marked.any():
            warn(
                f"In {name}, the rate is about that of the mean place for "
                f"{counted(int(marked.sum()), 'row')} in a new place {fault}: "
                f"{first_few(encoder.unseen(values, rows[marked]))}."
            )


@dataclass(frozen=True)
class NewPlaces:
    """The `rows` of one term that lie at new `sites`, which index the `kriging`."""

    term: tuple[str, ...]
    columns: slice
    rows: NDArray[np.intp]
    sites: NDArray[np.intp]
    kriging: Kriging

    @classmethod
    def of(cls, part: Estimates, name: str, sample: Sample, new: Any) -> "NewPlaces | None":
        encoder, shrunk, rows = (
            part.layout.encoders[name],
            part.terms.get((name,)),
            new.nonzero()[0],
        )
        codes, sites = sites_of(encoder, sample, rows)
        if not (len(sites) and encoder.map and shrunk and shrunk.evidence):
            return None
        span = part.layout.span((name,))
        kriging = encoder.map.kriging(
            sites, shrunk.evidence, np.sqrt(part.covariance.diagonal[span])
        )
        return cls((name,), span, rows[codes >= 0], codes[codes >= 0], kriging)

    def effects(self, coefficients: Floats) -> Floats:
        own = coefficients[self.columns][self.kriging.neighbours] * self.kriging.weights
        return np.asarray(own.sum(axis=1)[self.sites])


class WithNewPlaces(Matrix):
    """A design whose predictor also has, for a new place, the weighted effects of known ones."""

    def __init__(self, design: Matrix, new: list[NewPlaces]) -> None:
        vars(self).update(vars(design))
        self.plain, self.new = design, new

    def predictor(self, coefficients: Floats, offset: Floats | None, threads: int) -> Floats:
        eta = super().predictor(coefficients, offset, threads)
        for places in self.new:
            eta[places.rows] += places.effects(coefficients)
        return eta

    def lifts(self) -> Floats:
        """Return what takes each row's effects to its mean rate."""
        total = np.zeros(self.rows)
        for places in self.new:
            total[places.rows] += places.kriging.lift[places.sites]
        return total

    def more_variance(
        self, covariance: Covariance, priors: dict[Any, float], threads: int
    ) -> Floats:
        """Return what each row's variance has beyond that of a place with no site, whose own is
        the term's among the `priors`."""
        total, rows = np.zeros(self.rows), np.unique(np.concatenate([x.rows for x in self.new]))
        plain, at = self.take(rows, threads), [rows.searchsorted(x.rows) for x in self.new]
        for column in map(np.ascontiguousarray, covariance.factor.T):
            more = np.zeros(rows.size)
            for places, own in zip(self.new, at, strict=True):
                more[own] += places.effects(column)
            total[rows] += more * (more + 2 * plain.predictor(column, None, threads))
        for places in self.new:
            total[places.rows] += places.kriging.variance[places.sites] - priors[places.term]
        return total
