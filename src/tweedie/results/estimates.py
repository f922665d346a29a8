"""What a fitted pricing model holds, and the estimates that are read from it."""

from dataclasses import dataclass, replace
from typing import Any, Self

from tweedie.design.notes import unused_levels
from tweedie.design.portfolio import Portfolio
from tweedie.design.sample import Sample
from tweedie.errors import DataError
from tweedie.fitting.power import Power
from tweedie.results.inputs import Inputs
from tweedie.results.job import Job
from tweedie.results.network import Network
from tweedie.results.predictor import Predictor
from tweedie.results.relativities import rating_table


@dataclass(frozen=True)
class Totals:
    """The rows that a model was fitted to, in sums that do not depend on their order."""

    rows: int
    claim_rows: int
    exposure: float
    amount: float
    square: float
    claims: float

    @classmethod
    def of(cls, portfolio: Portfolio) -> "Totals":
        survey, exposure = portfolio.survey, float(portfolio.coding.exposure[0])
        return cls(
            survey.rows, survey.claim_rows, exposure, survey.total, survey.square, survey.claims
        )


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Estimates:
    """The first layer of `Fit`, which documents the attributes."""

    converged: bool
    deviance: float
    degrees: float
    scale: float = 1.0
    likelihood: str
    link_power: float = 0.0
    notes: tuple[str, ...]
    _parts: dict[str, Predictor]
    _power: Power
    _totals: Totals
    _inputs: Inputs
    _loglik: float | None = None
    _job: Job[Any] | None = None  # a loaded model has none

    @property
    def _main(self) -> Predictor:
        return self._parts["mean"]

    @property
    def _rating_parts(self) -> list[Predictor]:
        """The independent predictors whose sum is the rate's."""
        return [self._main]

    @property
    def _extra_parameters(self) -> int:
        return int(self._power.estimated)

    def _without_rows(self) -> Self:
        return replace(self, _job=None)

    def _own_rows(self) -> Sample:
        if self._job is None or not self._job.source.samples.is_local:
            raise DataError("This model does not hold its rows here. Pass the data.")
        sample: Sample = self._job.source.samples.items[0]
        return sample

    @property
    def formula(self) -> str:
        return "; ".join(part.layout.formula.text for part in self._parts.values())

    @property
    def coef(self) -> Any:
        """The coefficients, as a Series. Base, aliased and claimless levels have none."""
        return self._main.coef

    @property
    def stderr(self) -> Any:
        """Their standard errors."""
        return self._main.stderr

    @property
    def cov(self) -> Any:
        """Their covariance, as a DataFrame."""
        return self._main.cov

    @property
    def aliased(self) -> list[str]:
        """The names of the coefficients that the data cannot give, and of unused levels."""
        parts = self._parts.values()
        names = [
            n
            for p in parts
            for n in (*p.layout.names_of(p.coding.aliased), *unused_levels(p.layout))
        ]
        return list(dict.fromkeys(names))

    @property
    def networks(self) -> dict[str, Network]:
        """The network behind each part that has one, with its training `history`."""
        return {name: part.network for name, part in self._parts.items() if part.network}

    @property
    def p(self) -> float:
        return self._power.p

    @property
    def p_stderr(self) -> float:
        """The standard error of an estimated p, from the curvature of its profile likelihood."""
        return self._power.error()

    def p_interval(self, level: float = 0.95) -> tuple[float, float]:
        """Return the Wald interval for p on log(shape) (Jørgensen and de Souza 1994, section 4)."""
        return self._power.interval(level)

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._totals.rows

    @property
    def loglik(self) -> float:
        """The exact log-likelihood of the rates, at the maximum-likelihood dispersion."""
        assert self._loglik is not None
        return self._loglik

    @property
    def n_parameters(self) -> float:
        """The number that AIC counts: coefficients, and phi and p where they were estimated."""
        return self.degrees + self._extra_parameters

    @property
    def aic(self) -> float:
        return 2 * (self.n_parameters - self.loglik)

    def relativities(self, level: float = 0.95) -> Any:
        """Return the rating table: term, level, relativity, lower, upper and exposure.

        A policy's rate is the base rate times the relativity of each term. That of a numeric
        term is per unit, and a spline is tabulated across its range.
        """
        if self.link_power != 0:
            raise DataError("Only the log link gives a multiplicative tariff. Read coef instead.")
        return rating_table(self._rating_parts, level)
