"""The result that every pricing model returns."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

import tweedie_core as core
from tweedie.design.formula import Variable
from tweedie.design.frames import Column, Table, read_column
from tweedie.design.notes import unused_levels
from tweedie.design.partitions import is_dask, lazily
from tweedie.design.portfolio import Portfolio
from tweedie.design.sample import Sample
from tweedie.distribution import Tweedie
from tweedie.errors import (
    DataError,
    check_choice,
    check_count,
    check_power,
    check_threads,
    counted,
    warn,
)
from tweedie.fitting.links import inverse_link
from tweedie.fitting.power import Power, critical_value
from tweedie.io import envelope
from tweedie.io.writing import FilePath, write_table
from tweedie.models import hypotheses, residuals, simulation, state
from tweedie.models.evaluation import Evaluation
from tweedie.models.inputs import Inputs, row_index, spread
from tweedie.models.job import Job
from tweedie.models.network import Network
from tweedie.models.predictor import Predictor
from tweedie.models.relativities import rating_table
from tweedie.report import html, pricing
from tweedie.report.document import Summary
from tweedie_core.arrays import Floats

# Stands for a rate of 0 where a distribution needs a positive mean.
TINY = 1e-300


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


_TOTALS = {"rows": int, "claim_rows": int} | dict.fromkeys(
    ("exposure", "amount", "square", "claims"), float
)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Fit:
    """A fitted pricing model. It never changes.

    Attributes
    ----------
    converged : bool
    deviance : float
        The weighted sum of unit deviances of the rates.
    degrees : float
        The number of regression coefficients, or under a ridge their effective number.
    scale : float
        The dispersion behind the standard errors.
    likelihood : {"joint", "marginal"}
        Whether `loglik` is that of amounts and counts, or of amounts alone.
    link_power : float
    notes : tuple of str
        What was left out or is doubtful: every warning that the fit gave.
    """

    title: ClassVar[str]
    kind: ClassVar[str]
    # The attributes that a saved model holds under their own names, with their types.
    _stored: ClassVar[dict[str, Any]] = {
        "converged": bool,
        "deviance": float,
        "degrees": float,
        "scale": float,
        "likelihood": str,
        "link_power": float,
        "notes": list,
    }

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

    # ---- What each model defines ----

    @property
    def _main(self) -> Predictor:
        return self._parts["mean"]

    @property
    def _rating_parts(self) -> list[Predictor]:
        """The independent predictors whose sum is the rate's."""
        return [self._main]

    def _predictor(self, sample: Sample, unseen: str) -> tuple[Floats, Any]:
        """Return the rate's linear predictor, and a mask of rows whose rate is 0 or None."""
        eta, claimless = sample.offset, None
        for part in self._rating_parts:
            design = part.design(sample, unseen)
            eta = part.value(design, eta, sample.threads)
            if (marked := part.is_claimless(design, sample.threads)) is not None:
                claimless = marked if claimless is None else marked | claimless
        assert eta is not None
        return eta, claimless

    def _predictor_variance(self, sample: Sample, unseen: str) -> Floats:
        parts = self._rating_parts
        return sum(
            (p.variance(p.design(sample, unseen), sample.threads) for p in parts), np.zeros(())
        )

    def _dispersions(self, sample: Sample, unseen: str) -> Any:
        """Return phi for each row, or one for all."""
        raise NotImplementedError

    def _facts(self) -> dict[str, str]:
        """Return the summary's lines that are particular to this model."""
        return {}

    @property
    def _needs_exposure(self) -> bool:
        """Whether a row's rate depends on its exposure."""
        return False

    @property
    def _extra_parameters(self) -> int:
        return int(self._power.estimated)

    # ---- Estimates ----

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
        names = [n for p in parts for n in (*p.names(p.coding.aliased), *unused_levels(p.layout))]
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
    def parameters(self) -> float:
        """The number that AIC counts: coefficients, and phi and p where they were estimated."""
        return self.degrees + self._extra_parameters

    @property
    def aic(self) -> float:
        return 2 * (self.parameters - self.loglik)

    def relativities(self, level: float = 0.95) -> Any:
        """Return the rating table: term, level, relativity, lower, upper and exposure.

        A policy's rate is the base rate times the relativity of each term. That of a numeric
        term is per unit, and a spline is tabulated across its range.
        """
        if self.link_power != 0:
            raise DataError("Only the log link gives a multiplicative tariff. Read coef instead.")
        return rating_table(self._rating_parts, level)

    # ---- Predictions ----

    @cached_property
    def _variables(self) -> list[Variable]:
        layouts = [part.inputs.layout for part in self._parts.values()]
        return list(
            {n: v for layout in layouts for n, v in layout.formula.variables.items()}.values()
        )

    def _refit_job(self) -> Job[Any]:
        if self._job is None:
            raise DataError(
                "This needs the rows of the fit, which a saved model or a network lacks."
            )
        return self._job

    def _without_rows(self) -> Self:
        return replace(self, _job=None)

    def __getstate__(self) -> dict[str, Any]:
        """Rows on a cluster cannot go into a pickle."""
        remote = self._job is not None and not self._job.source.samples.is_local
        return vars(self._without_rows() if remote else self)

    def _own_rows(self) -> Sample:
        if self._job is None or not self._job.source.samples.is_local:
            raise DataError("This model does not hold its rows here. Pass the data.")
        sample: Sample = self._job.source.samples.items[0]
        return sample

    def _new_rows(
        self, data: Any, weighted: bool, unseen: str, exposure: Any, offset: Any
    ) -> Sample:
        check_choice("unseen", unseen, ("raise", "base"))
        if data is None:
            if exposure is not None or offset is not None:
                raise DataError("exposure= and offset= describe new rows, so pass data too.")
            return replace(self._own_rows(), kept=None)
        weighted |= self._needs_exposure
        return self._inputs.new_rows(data, self._variables, weighted, exposure, offset)

    def _rates(self, sample: Sample, unseen: str) -> Floats:
        eta, claimless = self._predictor(sample, unseen)
        rates = inverse_link(eta, self.link_power)
        if claimless is not None:
            rates[claimless] = 0
        if self.link_power != 0 and self.p != 0:
            rates[rates < 0] = np.nan
        if not np.isfinite(rates.max(initial=0)):
            count = int(np.count_nonzero(~np.isfinite(rates)))
            warn(f"The rate is out of range for {counted(count, 'row')}, far from the fitted data.")
        return rates

    def predict(
        self,
        data: Any = None,
        *,
        total: bool = False,
        unseen: str = "raise",
        exposure: Any = None,
        offset: Any = None,
    ) -> Any:
        """Return the expected rate of each row, as a NumPy array or a lazy Dask Series.

        Parameters
        ----------
        data : data frame, optional
            Defaults to the rows that the fit used. A row with a missing value gets NaN, with a
            warning.
        total : bool
            Multiply by the exposure, or by the weights.
        unseen : {"raise", "base"}
            What a level that the fit has not seen gets: an error, or the base level's rate.
        exposure, offset : str, number or array, optional
            Default to the columns that the fit used.
        """
        if is_dask(data):
            model, how = (
                self._without_rows(),
                {"unseen": unseen, "exposure": exposure, "offset": offset},
            )
            model.predict(data._meta, total=total, **how)  # so that a wrong column is refused now
            return lazily(data, partial(model.predict, total=total, **how))
        sample = self._new_rows(data, total, unseen, exposure, offset)
        rates = self._rates(sample, unseen)
        return spread(sample, rates * sample.weight if total else rates)

    def predict_interval(
        self,
        data: Any = None,
        level: float = 0.95,
        *,
        total: bool = False,
        unseen: str = "raise",
        exposure: Any = None,
        offset: Any = None,
    ) -> Any:
        """Return prediction, lower, upper and stderr_link: a confidence interval for each mean.

        For the spread of the claims themselves, see `distribution`. Arguments are as in `predict`.
        """
        sample = self._new_rows(data, total, unseen, exposure, offset)
        rates, (eta, _) = self._rates(sample, unseen), self._predictor(sample, unseen)
        error = np.where(rates == 0, np.nan, np.sqrt(self._predictor_variance(sample, unseen)))
        half = critical_value(level) * error * (np.sign(self.link_power) or 1)
        lower, upper = (inverse_link(eta + sign * half, self.link_power) for sign in (-1, 1))
        known = ~np.isnan(error + rates)  # an end past the link's range is 0 or infinity
        lower[known & np.isnan(lower)], upper[known & np.isnan(upper)] = 0, np.inf
        size = sample.weight if total else 1
        columns = {"prediction": rates * size, "lower": lower * size, "upper": upper * size}
        columns["stderr_link"] = error
        return pd.DataFrame({k: spread(sample, x) for k, x in columns.items()}, row_index(data))

    def _law(self, sample: Sample, unseen: str, total: bool = False) -> Tweedie:
        mean, weight = self._rates(sample, unseen), sample.weight
        if not total and not weight.all():
            warn("A row with zero exposure has no rate, so its distribution is NaN.")
        volume = np.where(weight > 0, weight, 1 if total else np.nan)
        phi = self._dispersions(sample, unseen) * (volume ** (1 - self.p) if total else 1 / volume)
        mean = np.where(np.isinf(mean), np.nan, mean * weight if total else mean)
        mean = mean if self.p == 0 else np.maximum(mean, TINY)
        return Tweedie(mean, phi, self.p, threads=self._inputs.threads)

    def distribution(
        self,
        data: Any = None,
        *,
        total: bool = False,
        unseen: str = "raise",
        exposure: Any = None,
        offset: Any = None,
    ) -> Tweedie:
        """Return the law of each row's rate over its own exposure, or with `total` of its amount.

        The parameters are taken as known. Arguments are as in `predict`.
        """
        sample = self._new_rows(data, True, unseen, exposure, offset)
        law = self._law(sample, unseen, total)
        return Tweedie(spread(sample, law.mu), spread(sample, law.phi), self.p, threads=law.threads)

    def _simulate(self, sample: Sample, unseen: str, size: int, rng: np.random.Generator) -> Floats:
        threads = check_threads(self._inputs.threads)
        return simulation.totals(self._law(sample, unseen, True), size, rng, threads)

    def simulate(
        self,
        data: Any = None,
        size: int = 1000,
        rng: np.random.Generator | int | None = None,
        *,
        unseen: str = "raise",
        exposure: Any = None,
        offset: Any = None,
    ) -> Floats:
        """Return `size` draws of the portfolio's total amount, with the parameters as known."""
        sample = self._new_rows(data, True, unseen, exposure, offset)
        if sample.problems:
            raise DataError(f"The total is unknown: the data has {sample.problems[0]}.")
        size = check_count("size", size, 1, 10**8)
        return self._simulate(sample, unseen, size, np.random.default_rng(rng))

    # ---- Checks ----

    def _observed_rows(self, data: Any, unseen: str, **given: Any) -> Sample:
        check_choice("unseen", unseen, ("raise", "base"))
        if data is None:
            return self._own_rows()
        how = {
            key: given.pop(key, default)
            for key, default in (("missing", "drop"), ("invalid", "raise"))
        }
        given["response"] = given.pop("y", None)
        if unknown := given.keys() - {"response", "exposure", "weights", "offset", "counts"}:
            raise TypeError(f"unexpected argument {min(unknown)!r}")
        return self._inputs.observed_rows(data, self._variables, self.p, given, **how)

    def _residuals(self, kind: str, sample: Sample, unseen: str, rng: Any) -> Floats:
        rate, mean = sample.total / sample.weight, self._rates(sample, unseen)
        if kind == "response":
            return rate - mean
        if kind == "quantile":
            law = self._law(sample, unseen)
            return residuals.quantile_residuals(rate, law, rng)
        positive = np.where(mean == 0, 1, mean) if self.p else mean
        unit = residuals.UNIT_RESIDUALS[kind](rate, positive, self.p)
        if self.p:
            unit = np.where(mean == 0, np.where(rate == 0, 0, np.inf), unit)
        return np.asarray(unit * np.sqrt(self._residual_weights(sample, unseen)))

    def _residual_weights(self, sample: Sample, unseen: str) -> Floats:
        return np.asarray(sample.weight / self._dispersions(sample, unseen))

    def residuals(
        self,
        kind: str = "deviance",
        data: Any = None,
        *,
        rng: np.random.Generator | int | None = 0,
        unseen: str = "raise",
        **options: Any,
    ) -> Floats:
        """Return a residual of the rate for each row that the fit used, or each row of `data`.

        Parameters
        ----------
        kind : {"deviance", "response", "pearson", "anscombe", "quantile"}
            Quantile residuals are standard normal if the model is right. As in R, the others are
            not divided by a constant dispersion; they are by one that varies between rows.
        data : data frame, optional
            Rows that cannot be used get NaN.
        rng : Generator or seed
            Places the quantile residuals of zeros within the mass at zero.
        **options
            As in `evaluate`.
        """
        check_choice("kind", kind, residuals.KINDS)
        sample = self._observed_rows(data, unseen, **options)
        values = self._residuals(kind, sample, unseen, rng)
        return values if data is None else np.asarray(spread(sample, values))

    def _unit_deviances(self, sample: Sample, mean: Floats) -> Floats:
        rate, impossible = sample.total / sample.weight, (mean == 0) & (self.p != 0)
        units = core.unit_deviance(rate, mean + impossible, self.p, threads=sample.threads)
        units[impossible] = np.where(rate[impossible] == 0, 0, np.inf)
        return units

    def _log_densities(self, sample: Sample, unseen: str) -> Floats:
        law, rate = self._law(sample, unseen), sample.total / sample.weight
        joint = self.likelihood == "joint"
        return np.asarray(law.joint_logpdf(rate, sample.counts) if joint else law.logpdf(rate))  # type: ignore[arg-type]

    def evaluate(self, data: Any = None, *, unseen: str = "raise", **options: Any) -> Evaluation:
        """Return deviance, log-likelihood, actual against expected, lift and Gini on some rows.

        Parameters
        ----------
        data : data frame, optional
            Usually held-out rows. Defaults to those that the fit used.
        unseen : {"raise", "base"}
        **options
            `missing` and `invalid` as in `glm`; and `y`, `exposure`, `weights`, `offset` and
            `counts` where they are not the columns that the fit used.
        """
        sample = self._observed_rows(data, unseen, **options)
        mean = self._rates(sample, unseen)
        units = self._unit_deviances(sample, mean)
        if lost := int(np.count_nonzero(np.isinf(units))):
            warn(
                f"The deviance is infinite: claims in {counted(lost, 'row')} that the model "
                "rates at 0."
            )

        def column(name: str) -> Column:
            if data is None:
                return sample.values[hypotheses.find_variable(name, sample.values)]
            values = read_column(Table(data).native(name), name)
            return values if sample.kept is None else values[sample.kept]

        def loglik() -> float:
            return float(self._log_densities(sample, unseen).sum())

        deviance = float(sample.weight @ units)
        return Evaluation(mean.size, deviance, loglik, sample.total, sample.weight, mean, column)

    def profile(self, powers: Iterable[float] | None = None) -> Any:
        """Return the log-likelihood at each of some powers, with all else refitted.

        The default is a grid around an estimated p, or from 1.1 to 1.9.
        """
        return hypotheses.profile(self, powers)

    def drop1(self) -> Any:
        """Test each term that no interaction contains, by refitting without it."""
        return hypotheses.drop1(self)

    def wald_tests(self) -> Any:
        """Test that all coefficients of each term are zero, from their covariance."""
        return hypotheses.wald_tests(self)

    def test_merge(self, factor: str, levels: list[Any]) -> "hypotheses.Comparison":
        """Test whether some levels of a factor can share one relativity."""
        return hypotheses.test_merge(self, factor, levels)

    # ---- Output ----

    def summary(self) -> Summary:
        """Return the fit at a glance, as text that also displays in a notebook."""
        return Summary(pricing.describe(self))

    def report(self, path: FilePath, data: Any = None) -> None:
        """Write a self-contained HTML report, with its checks on `data` if that is given."""
        html.write_pricing_report(self, path, data)

    def export(self, path: FilePath, level: float = 0.95) -> None:
        """Write the rating table as CSV, TSV, xlsx or Parquet, by the path's suffix."""
        write_table(self.relativities(level), path)

    def save(self, path: FilePath) -> None:
        """Write the model as JSON, without its rows, for `tw.load`."""
        envelope.save(path, self.kind, self._state())

    def _state(self) -> dict[str, Any]:
        return {
            **state.packed(self, tuple(self._stored)),
            "parts": [[name, state.predictor_state(part)] for name, part in self._parts.items()],
            "power": state.packed(self._power, ("p", "estimated", "stderr", "compound")),
            "totals": state.packed(self._totals, tuple(_TOTALS)),
            "inputs": state.packed(self._inputs, ("roles", "matrix")),
            "loglik": envelope.pack(self._loglik),
        }

    @classmethod
    def _fields_from(cls, saved: dict[str, Any]) -> dict[str, Any]:
        values = state.unpacked(saved, cls._stored)
        power = {"p": float, "estimated": bool, "stderr": float | None, "compound": bool}
        return values | {
            "notes": tuple(map(str, values["notes"])),
            "_parts": {name: state.predictor_from(part) for name, part in saved["parts"]},
            "_power": Power(**state.unpacked(saved["power"], power)),
            "_totals": Totals(**state.unpacked(saved["totals"], _TOTALS)),
            "_inputs": Inputs(
                **state.unpacked(saved["inputs"], {"roles": dict, "matrix": list | None})
            ),
            "_loglik": state.unpacked(saved, {"loglik": float | None})["loglik"],
        }

    @classmethod
    def _from_state(cls, saved: dict[str, Any]) -> "Fit":
        fit = cls(**cls._fields_from(saved))
        check_power(fit.p)
        with np.errstate(all="ignore"):
            fit.summary()  # which fails if the parts do not fit together
        return fit

    def __repr__(self) -> str:
        return f"<{self.title}: {self.formula}, p = {self.p:.4f}, {counted(self.nobs, 'row')}>"

    def __str__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
