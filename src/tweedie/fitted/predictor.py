"""A fitted linear predictor: its coefficients, their covariance, and its value on new rows."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import ndtr

from tweedie import released
from tweedie.design.coding import Coding, is_plain
from tweedie.design.portfolio import Portfolio
from tweedie.design.sample import Sample
from tweedie.errors import DataError, counted, first_few
from tweedie.estimation.variance_components import Shrunk
from tweedie.fitted import state
from tweedie.fitted.estimates import Estimates
from tweedie.fitted.network import Network
from tweedie.fitted.new_places import NewPlaces, WithNewPlaces
from tweedie.fitted.relativities import rating_table
from tweedie.io.envelope import pack
from tweedie.solvers.cholesky import Cholesky
from tweedie.solvers.covariance import Covariance, LastInverse
from tweedie.solvers.penalty import Term
from tweedie.terms.kind import Smooth
from tweedie_core.arrays import Floats
from tweedie_core.gram import Gram
from tweedie_core.matrix import Matrix


@dataclass(frozen=True)
class Predictor(Estimates):
    """One linear predictor, with `coef`, `stderr`, `cov`, `table` and `relativities`."""

    @classmethod
    def of(
        cls,
        portfolio: Portfolio,
        coefficients: Floats,
        covariance: Covariance,
        terms: dict[Term, Shrunk] | None = None,
    ) -> "Predictor":
        """Return the predictor for a solution in the portfolio's conditioned columns."""
        # Sheared columns are numeric, so the diagonal part, which is a factor's, is untouched.
        restored = replace(covariance, factor=portfolio.restore(covariance.factor))
        layout = portfolio.coding.layout
        for term in (t for t in layout.formula.tuned if layout.formula.prior(t).is_mapped):
            restored = restored.without_links(layout.span(term))
        return cls(portfolio.coding, portfolio.restore(coefficients), restored, terms=terms or {})

    @property
    def inputs(self) -> Coding:
        """The terms that are read from the data."""
        return self.network.inputs if self.network else self.coding

    @cached_property
    def shown(self) -> NDArray[np.intp]:
        """The columns that have a coefficient, in the formula's order."""
        return self.layout.order[self.coding.free[self.layout.order]]

    @cached_property
    def _labels(self) -> Any:
        return pd.Index(self.layout.names[self.shown], object, copy=False)

    @property
    def coef(self) -> Any:
        """The coefficients, as a Series. Base, aliased and claimless levels have none."""
        return pd.Series(self.coefficients[self.shown], self._labels, name="coef", copy=False)

    @property
    def stderr(self) -> Any:
        """Their standard errors."""
        errors = np.sqrt(self.covariance.variances()[self.shown])
        return pd.Series(errors, self._labels, name="stderr", copy=False)

    @cached_property
    def whole_covariance(self) -> Covariance:
        """With how the errors of places go together, which is too large to keep, and follows from
        their field and information."""
        layout, own = self.layout, self.covariance
        size = layout.columns - layout.dense
        block = Gram(np.empty((size, 0)), np.ones(size))
        for term, shrunk in self.terms.items():
            if (evidence := shrunk.evidence) and (atlas := layout.encoders[term[0]].map):
                span = layout.span(term)
                places = slice(span.start - layout.dense, span.stop - layout.dense)
                block.tail[places] = evidence.information
                block = block.plus_map(places, atlas.field.at(evidence.weights).matrix)
        if not block.is_map:
            return own
        solver = Cholesky(block, np.ones(size, bool)).last
        scaled = np.sqrt(own.diagonal[layout.dense :] / solver.selected_inverse()[0])
        return replace(own, last=LastInverse(solver, scaled))

    @property
    def cov(self) -> Any:
        """Their covariance, as a DataFrame."""
        return pd.DataFrame(self.whole_covariance.among(self.shown), self._labels, self._labels)

    def columns_of(self, term: tuple[str, ...]) -> NDArray[np.bool_]:
        """Mark a term's columns that have a coefficient."""
        chosen = np.zeros_like(self.coding.free)
        chosen[self.layout.span(term)] = True
        return chosen & self.coding.free

    def is_tuned(self) -> NDArray[np.bool_]:
        """Mark the coefficients of s() and re() terms, which are not worth reading one by one."""
        tuned = np.zeros(self.layout.columns, bool)
        for term in self.terms:
            tuned[self.layout.span(term)] = True
        return tuned[self.shown]

    def relativities(self, level: float = 0.95) -> Any:
        """Return the rating table of this predictor alone."""
        return rating_table([self], level)

    def table(self) -> Any:
        """Return the coefficients with Wald's z and its two-sided p-value."""
        coef, stderr = self.coef, self.stderr
        z = coef / stderr
        return pd.DataFrame({"coef": coef, "stderr": stderr, "z": z, "p_value": 2 * ndtr(-abs(z))})

    def design(self, sample: Sample, unseen: str) -> Matrix:
        """Encode rows as the fit's were, matching levels by value."""
        coding, layout = self.inputs, self.inputs.layout
        codes, present, places = layout.codes(sample.values), {}, []
        for name, encoder in layout.encoders.items():
            if name in codes and (new := codes[name] < 0).any():
                if unseen != "base" and not encoder.variable.prior.is_exchangeable:
                    levels = encoder.unseen(sample.values[name], new)
                    stand_in = "mean of the levels" if name in coding.shrunk else "base level"
                    raise DataError(
                        f"{name!r} has {counted(len(levels), 'level')} that the fit has not seen, "
                        f"in {counted(int(new.sum()), 'row')}: {first_few(levels)}. "
                        f'Rate them as the {stand_in} with unseen="base".'
                    )
                codes[name] = np.where(new, coding.bases[name], codes[name])
                # The mean of the levels stands in for a base.
                if name in coding.shrunk or encoder.variable.prior.is_exchangeable:
                    present[name] = np.where(new, 0.0, 1.0)
                if encoder.map and (own := NewPlaces.of(self, name, sample, new)):
                    places.append(own)
        design = layout.matrix(sample, codes, present)
        for encoder in layout.encoders.values():
            if isinstance(kind := encoder.variable.kind, Smooth):
                kind.check_new(encoder.span, encoder.knots, encoder.numbers(sample))
        if self.network:
            return Matrix(design.rows, self.network.features(design, sample.threads), [])
        return WithNewPlaces(design, places) if places else design

    def value(self, design: Matrix, offset: Floats | None, threads: int) -> Floats:
        eta = design.predictor(self.coefficients, offset, threads)
        if isinstance(design, WithNewPlaces) and self.shift is not None:
            eta += design.lifts()
        return eta

    def is_claimless(self, design: Matrix, threads: int) -> NDArray[np.bool_] | None:
        """Mark the rows in a level that had no claims, if there is such a level."""
        if not self.coding.claimless.any():
            return None
        return np.asarray(design.predictor(self.coding.claimless.astype(float), None, threads) != 0)

    def rates(self, sample: Sample, unseen: str) -> Floats:
        """Return its means under the log link, with the rows' offset."""
        design = self.design(sample, unseen)
        rates = np.exp(self.value(design, sample.offset, sample.threads))
        if (claimless := self.is_claimless(design, sample.threads)) is not None:
            rates[claimless] = 0
        return rates

    def variance(self, design: Matrix, threads: int) -> Floats:
        """Return the sampling variance of each row's predictor. A level that an re() has not seen
        adds that term's own."""
        plain = design.plain if isinstance(design, WithNewPlaces) else design
        total = self.covariance.of_rows(plain, threads)
        for term, shrunk in self.terms.items():
            if is_plain(block := self.layout.by_term[term][0]):
                present = next(own.values for own in design.terms if own.first == block.first)
                total += 0 if present is None else shrunk.sd**2 * (1 - present)
        if isinstance(design, WithNewPlaces):
            priors = {term: shrunk.sd**2 for term, shrunk in self.terms.items()}
            total += design.more_variance(self.covariance, priors, threads)
        return total

    def state(self) -> dict[str, Any]:
        return {
            **state.coding_state(self.coding),
            "coefficients": pack(self.coefficients),
            "covariance": state.covariance_state(self.covariance),
            "network": self.network and self.network.state(),
            **state.later_state(self.terms, self.usage.completed(self.layout)),
            **({} if self.shift is None else {"shift": pack(self.shift)}),
        }

    @classmethod
    def from_state(cls, saved: dict[str, Any]) -> "Predictor":
        coding = state.coding_from(saved)
        columns = coding.layout.columns
        names = [name for name in ("coefficients", "shift") if name in saved]
        vectors = state.unpacked(saved, dict.fromkeys(names, np.ndarray))
        if any((x.shape, x.dtype) != ((columns,), float) for x in vectors.values()):
            raise ValueError("the coefficients do not match the terms")
        network = None if saved["network"] is None else Network.from_state(saved["network"])
        if network and 1 + network.layers[-1].shape[1] != columns:
            raise ValueError("the network's features do not match")
        return cls(
            coding,
            vectors["coefficients"],
            state.covariance_from(saved["covariance"], columns),
            network,
            *state.later_from(saved, coding.layout),
            vectors.get("shift"),
        )

    def __getstate__(self) -> dict[str, Any]:
        return state.pickled(self.state())

    def __setstate__(self, found: dict[str, Any]) -> None:
        vars(self).update(vars(self.from_state(state.unpickled(found, released.predictor_state))))
