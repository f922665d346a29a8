"""The result of a frequency-severity model, with or without Schulz's (2013) dependence."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc

import tweedie_core as core
from tweedie.design.coding import Coding
from tweedie.design.encoders import Encoder
from tweedie.design.inputs import spread
from tweedie.design.layout import Layout
from tweedie.design.sample import Sample
from tweedie.errors import DataError, check_threads
from tweedie.fitted import simulation, state
from tweedie.fitted.predictions import TINY, new_rows
from tweedie.fitted.predictor import Predictor
from tweedie.formula.grammar import Variable
from tweedie.models.fit import Fit
from tweedie.models.job import Job
from tweedie.models.varying import VaryingDispersionFit
from tweedie_core.arrays import Floats

COUNT = "count effect"


def with_count(layout: Layout) -> tuple[Layout, int]:
    """Return a severity's layout with the number of claims as one more term, and its column."""
    formula, variable = layout.formula, Variable.column(COUNT)
    terms, variables = (*formula.terms, (COUNT,)), formula.variables | {COUNT: variable}
    wider = Layout(
        replace(formula, terms=terms, variables=variables),
        layout.encoders | {COUNT: Encoder(variable)},
    )
    return wider, wider.blocks[-1].first


@dataclass(frozen=True)
class Dependence:
    """The count's coefficient in the severity model, its row of that model's covariance factor,
    and twice the log-likelihood that it gains."""

    effect: float
    factor: Floats
    gain: float


class IndependenceTest(NamedTuple):
    """The likelihood-ratio test that the count effect is zero, and Wald's beside it."""

    statistic: float
    p_value: float
    z: float
    wald_p_value: float


def tweedie_dispersion(frequency: Floats, severity: Floats, p: float) -> Floats:
    """Return phi (Delong, Lindholm and Wüthrich 2021, theorem 3.8)."""
    return np.asarray(np.maximum(frequency, 1e-150) ** (1 - p) * severity ** (2 - p) / (2 - p))


def joint_log_densities(sample: Sample, frequency: Floats, severity: Floats, p: float) -> Floats:
    """Return the log density of each row's count and rate, as the Tweedie models count it."""
    assert sample.counts is not None
    phi = tweedie_dispersion(frequency, severity, p) / sample.weight
    rate, mean = sample.total / sample.weight, np.maximum(frequency * severity, TINY)
    return core.joint_logpdf(rate, sample.counts, mean, phi, p, threads=sample.threads)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class FrequencySeverityFit(VaryingDispersionFit):
    """A fitted frequency-severity model. See `Fit` for what all models share.

    `coef` and `relativities` are the rate's: the sums of the two parts' coefficients. `p` and
    `predict_phi` complete its Tweedie form. `scale` is the severity model's.

    Attributes
    ----------
    balance : float
        The factor on all severities that makes the expected total the actual one, or 1.
    """

    title, kind = "Frequency-severity model", "frequency_severity"
    _stored = Fit._stored | {"balance": float, "scale_name": str}

    balance: float = 1.0
    scale_name: str
    _dependence: Dependence | None = None

    @classmethod
    def _job_type(cls) -> type[Job[Any]]:
        from tweedie.models.frequency_severity import (
            FrequencySeverityJob,  # which imports this class
        )

        return FrequencySeverityJob

    @property
    def frequency(self) -> Predictor:
        """The Poisson model, with its own `coef`, `stderr`, `cov` and `relativities`."""
        return self._parts["frequency"]

    @property
    def severity(self) -> Predictor:
        """The gamma model of one claim, likewise, without the count effect."""
        return self._parts["severity"]

    @property
    def _rating_parts(self) -> list[Predictor]:
        return [self.frequency, self.severity]

    @property
    def _count_effect(self) -> float | None:
        return self._dependence.effect if self._dependence else None

    @property
    def coef(self) -> Any:
        both = pd.concat([self.frequency.coef, self.severity.coef])
        return both.groupby(level=0, sort=False).sum()

    @property
    def stderr(self) -> Any:
        both = pd.concat([self.frequency.stderr, self.severity.stderr]) ** 2
        return both.groupby(level=0, sort=False).sum() ** 0.5

    @property
    def cov(self) -> Any:
        names = self.coef.index
        return sum(
            part.cov.reindex(index=names, columns=names, fill_value=0)
            for part in self._rating_parts
        )

    @property
    def shape(self) -> float:
        """The gamma shape of one claim."""
        return (2 - self.p) / (self.p - 1)

    @property
    def shape_stderr(self) -> float:
        return self.p_stderr / (self.p - 1) ** 2

    @property
    def count_effect(self) -> float:
        """The change in the log of the mean claim for each further claim; 0 under independence."""
        return self._dependence.effect if self._dependence else 0.0

    @property
    def count_effect_stderr(self) -> float:
        return float(np.linalg.norm(self._dependent().factor))

    def _dependent(self) -> Dependence:
        if self._dependence is None:
            raise DataError("This needs the model with dependent=True.")
        return self._dependence

    def independence_test(self) -> IndependenceTest:
        """Test whether claim size depends on the number of claims."""
        gain, z = self._dependent().gain, self.count_effect / self.count_effect_stderr
        return IndependenceTest(gain, float(chdtrc(1, gain)), z, float(chdtrc(1, z * z)))

    def _state(self) -> dict[str, Any]:
        dependence = self._dependence and state.packed(
            self._dependence, ("effect", "factor", "gain")
        )
        return super()._state() | {"dependence": dependence}

    @classmethod
    def _fields_from(cls, saved: dict[str, Any]) -> dict[str, Any]:
        types = {"effect": float, "factor": np.ndarray, "gain": float}
        dependence = saved["dependence"] and Dependence(
            **state.unpacked(saved["dependence"], types)
        )
        return super()._fields_from(saved) | {"_dependence": dependence}

    def _unit_scale(self, part: str) -> float | None:
        return 1.0 if part == "frequency" else 1 / self.shape

    def _tested_parts(self) -> dict[str, tuple[Coding, Floats]]:
        parts = super()._tested_parts()
        if self._dependence:
            (coding, coefficients), (layout, k) = (
                parts["severity"],
                with_count(self.severity.layout),
            )
            more = {"free": True, "claimless": False, "aliased": False, "exposure": np.nan}
            arrays: dict[str, Any] = {
                name: np.insert(getattr(coding, name), k, x) for name, x in more.items()
            }
            parts["severity"] = (
                replace(coding, layout=layout, **arrays),
                np.insert(coefficients, k, self.count_effect),
            )
        return parts

    def _facts(self) -> dict[str, str]:
        error = f" (standard error {self.shape_stderr:.3g})" if self._power.stderr else ""
        facts = {
            "Gamma shape": f"{self.shape:.5g}{error}",
            "Scale": f"1 for the frequency; {self.scale:,.6g}, {self.scale_name}, for the severity",
        } | super()._facts()
        if self._dependence:
            facts["Count effect"] = (
                f"{self.count_effect:.4g} (standard error {self.count_effect_stderr:.3g}); "
                f"independence has p-value {self.independence_test().p_value:.3g} by "
                "likelihood ratio. "
                "Rates are the relativities times a correction that depends on the exposure."
            )
        return facts | ({"Balance factor": f"{self.balance:.6f}"} if self.balance != 1 else {})

    def _means(self, sample: Sample, unseen: str) -> tuple[Floats, Floats]:
        """Return claims per unit of exposure, and the mean claim before any count effect."""
        count, size = (part.design(sample, unseen) for part in self._rating_parts)
        frequency = np.exp(self.frequency.value(count, sample.offset, sample.threads))
        if (claimless := self.frequency.is_claimless(count, sample.threads)) is not None:
            frequency[claimless] = 0
        return frequency, np.exp(self.severity.value(size, None, sample.threads))

    def _log_correction(self, expected: Floats) -> Floats:
        """Schulz's (5.3), for the expected count over the policy's own exposure."""
        return np.asarray(expected * np.expm1(self.count_effect) + self.count_effect)

    def _predictor(self, sample: Sample, unseen: str) -> tuple[Floats, Any]:
        eta, claimless = super()._predictor(sample, unseen)
        if self._dependence:
            eta += self._log_correction(sample.weight * self._means(sample, unseen)[0])
        return eta, claimless

    def _predictor_variance(self, sample: Sample, unseen: str) -> Floats:
        if self._dependence is None:
            return super()._predictor_variance(sample, unseen)
        count, size = (part.design(sample, unseen) for part in self._rating_parts)
        expected, threads = sample.weight * self._means(sample, unseen)[0], sample.threads
        by_count = 1 + expected * np.expm1(self.count_effect)
        by_effect = 1 + expected * np.exp(self.count_effect)
        with_effect = size.predictor(
            self.severity.covariance.factor @ self._dependence.factor, None, threads
        )
        return np.asarray(
            by_count**2 * self.frequency.variance(count, threads)
            + self.severity.variance(size, threads)
            + by_effect * (2 * with_effect + by_effect * self.count_effect_stderr**2)
        )

    def _dispersions(self, sample: Sample, unseen: str) -> Floats:
        if self._dependence:
            raise DataError(
                "With a count effect the amounts follow no Tweedie law. Use predict_variance, "
                "simulate, or Pearson or deviance residuals."
            )
        return tweedie_dispersion(*self._means(sample, unseen), self.p)

    def predict_frequency(
        self, data: Any = None, *, unseen: str = "raise", offset: Any = None
    ) -> Any:
        """Return each row's expected claims per unit of exposure."""
        sample = new_rows(self, data, False, unseen, None if data is None else 1, offset)
        return spread(sample, self._means(sample, unseen)[0])

    def predict_severity(
        self, data: Any = None, *, unseen: str = "raise", exposure: Any = None, offset: Any = None
    ) -> Any:
        """Return each row's expected amount per claim, so that frequency times it is the rate."""
        sample = new_rows(self, data, False, unseen, exposure, offset)
        frequency, severity = self._means(sample, unseen)
        return spread(sample, severity * np.exp(self._log_correction(sample.weight * frequency)))

    def _total_variances(self, sample: Sample, unseen: str) -> Floats:
        """Schulz's (5.5), with the factor 2 that its last term lacks, arranged not to cancel."""
        frequency, severity = self._means(sample, unseen)
        expected, effect = sample.weight * frequency, self.count_effect
        excess = expected * np.expm1(effect) ** 2
        bracket = (1 + 1 / self.shape) * np.exp(excess) + expected * np.expm1(excess + 2 * effect)
        return np.asarray(
            expected * (severity * np.exp(self._log_correction(expected))) ** 2 * bracket
        )

    def predict_variance(
        self,
        data: Any = None,
        *,
        total: bool = False,
        unseen: str = "raise",
        exposure: Any = None,
        offset: Any = None,
    ) -> Any:
        """Return the variance of each row's rate over its own exposure, or of its total."""
        sample = new_rows(self, data, True, unseen, exposure, offset)
        variance = self._total_variances(sample, unseen)
        infinite = np.full(variance.size, np.inf)  # the rate over no exposure
        rate = np.divide(variance, sample.weight**2, infinite, where=sample.weight > 0)
        return spread(sample, variance if total else rate)

    def _means_given_counts(self, sample: Sample, unseen: str) -> tuple[Floats, Floats]:
        assert sample.counts is not None
        frequency, severity = self._means(sample, unseen)
        return frequency, severity * np.exp(self.count_effect * sample.counts)

    def _log_densities(self, sample: Sample, unseen: str) -> Floats:
        return joint_log_densities(sample, *self._means_given_counts(sample, unseen), self.p)

    def _residuals(self, kind: str, sample: Sample, unseen: str, rng: Any, mean: Floats) -> Floats:
        """Pearson and deviance residuals are those of Schulz (2013, section 6.2)."""
        if kind not in {"pearson", "deviance"}:
            return super()._residuals(kind, sample, unseen, rng, mean)
        assert sample.counts is not None
        difference = sample.total - sample.weight * mean
        if kind == "pearson":
            return np.asarray(difference / np.sqrt(self._total_variances(sample, unseen) + TINY))
        (frequency, severity), counts = self._means_given_counts(sample, unseen), sample.counts
        average = np.where(counts > 0, sample.total / np.maximum(counts, 1), severity)
        deviance = core.unit_deviance(counts, np.maximum(sample.weight * frequency, TINY), 1)
        deviance += counts * self.shape * core.unit_deviance(average, severity, 2)
        return np.copysign(np.sqrt(deviance), difference)

    def _simulate(self, sample: Sample, unseen: str, size: int, rng: np.random.Generator) -> Floats:
        if self._dependence is None:
            return super()._simulate(sample, unseen, size, rng)
        frequency, severity = self._means(sample, unseen)

        def draw(generator: np.random.Generator, count: int) -> Floats:
            counts = generator.poisson(sample.weight * frequency, (count, frequency.size))
            amounts = generator.standard_gamma(counts * self.shape) / self.shape
            return np.asarray((amounts * np.exp(self.count_effect * counts)) @ severity)

        return np.concatenate(
            simulation.in_batches(
                draw, size, frequency.size, rng, check_threads(self._inputs.threads)
            )
        )
