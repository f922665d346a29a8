"""The record of a frequency-severity model, with or without Schulz's (2013) dependence."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import chdtrc

import tweedie_core as core
from tweedie.design.coding import Coding, constant_of
from tweedie.design.encoders import Encoder
from tweedie.design.layout import Layout
from tweedie.design.sample import Sample
from tweedie.errors import DataError, check_threads
from tweedie.fitted import simulation
from tweedie.fitted.double_glm import VaryingRecord
from tweedie.fitted.predictor import Predictor
from tweedie.fitted.record import TINY, Record
from tweedie.fitted.state import packed, unpacked
from tweedie.formula.grammar import Variable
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

    @property
    def stderr(self) -> float:
        return float(np.linalg.norm(self.factor))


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
class FrequencySeverityRecord(VaryingRecord):
    title, kind = "Frequency-severity model", "frequency_severity"
    stored = Record.stored | {"scale_name": str}

    scale_name: str
    dependence: Dependence | None = None

    @property
    def frequency(self) -> Predictor:
        return self.parts["frequency"]

    @property
    def severity(self) -> Predictor:
        return self.parts["severity"]

    @property
    def shape(self) -> float:
        return (2 - self.p) / (self.p - 1)

    @property
    def shape_stderr(self) -> float:
        return self.power.error() / (self.p - 1) ** 2

    @property
    def effect(self) -> float:
        return self.count_effect or 0.0

    @property
    def rating_parts(self) -> list[Predictor]:
        return [self.frequency, self.severity]

    @property
    def count_effect(self) -> float | None:
        return self.dependence.effect if self.dependence else None

    def dependent(self) -> Dependence:
        if self.dependence is None:
            raise DataError("This needs the model with dependent=True.")
        return self.dependence

    def state(self) -> dict[str, Any]:
        dependence = self.dependence and packed(self.dependence, ("effect", "factor", "gain"))
        return super().state() | {"dependence": dependence}

    @classmethod
    def fields_from(cls, saved: dict[str, Any]) -> dict[str, Any]:
        types = {"effect": float, "factor": np.ndarray, "gain": float}
        dependence = saved["dependence"] and Dependence(**unpacked(saved["dependence"], types))
        return super().fields_from(saved) | {"dependence": dependence}

    def unit_scale(self, part: str) -> float | None:
        return 1.0 if part == "frequency" else 1 / self.shape

    def tested_parts(self) -> dict[str, tuple[Coding, Floats]]:
        parts = super().tested_parts()
        if self.balance != 1 and self.severity.shift is None:  # as format 2 saved it
            coding, coefficients = parts["severity"]
            parts["severity"] = coding, coefficients - np.log(self.balance) * constant_of(coding)
        if self.dependence:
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
                np.insert(coefficients, k, self.effect),
            )
        return parts

    def facts(self) -> dict[str, str]:
        error = f" (standard error {self.shape_stderr:.3g})" if self.power.stderr else ""
        facts = {
            "Gamma shape": f"{self.shape:.5g}{error}",
            "Scale": f"1 for the frequency; {self.scale:,.6g}, {self.scale_name}, for the severity",
        } | super().facts()
        if self.dependence:
            facts["Count effect"] = (
                f"{self.effect:.4g} (standard error {self.dependent().stderr:.3g}); "
                f"independence has p-value {chdtrc(1, self.dependence.gain):.3g} by "
                "likelihood ratio. "
                "Rates are the relativities times a correction that depends on the exposure."
            )
        return facts

    def means(self, sample: Sample, unseen: str) -> tuple[Floats, Floats]:
        """Return claims per unit of exposure, and the mean claim before any count effect."""
        frequency, size = self.frequency.rates(sample, unseen), self.severity.design(sample, unseen)
        return frequency, np.exp(self.severity.value(size, None, sample.threads))

    def log_correction(self, expected: Floats) -> Floats:
        """Schulz's (5.3), for the expected count over the policy's own exposure."""
        return np.asarray(expected * np.expm1(self.effect) + self.effect)

    def predictor(self, sample: Sample, unseen: str) -> tuple[Floats, Any]:
        eta, claimless = super().predictor(sample, unseen)
        if self.dependence:
            eta += self.log_correction(sample.weight * self.means(sample, unseen)[0])
        return eta, claimless

    def predictor_variance(self, sample: Sample, unseen: str) -> Floats:
        if self.dependence is None:
            return super().predictor_variance(sample, unseen)
        count, size = (part.design(sample, unseen) for part in self.rating_parts)
        expected, threads = sample.weight * self.means(sample, unseen)[0], sample.threads
        by_count = 1 + expected * np.expm1(self.effect)
        by_effect = 1 + expected * np.exp(self.effect)
        with_effect = size.predictor(
            self.severity.covariance.factor @ self.dependence.factor, None, threads
        )
        return np.asarray(
            by_count**2 * self.frequency.variance(count, threads)
            + self.severity.variance(size, threads)
            + by_effect * (2 * with_effect + by_effect * self.dependent().stderr ** 2)
        )

    def dispersions(self, sample: Sample, unseen: str) -> Floats:
        if self.dependence:
            raise DataError(
                "With a count effect the amounts follow no Tweedie law. Use predict_variance, "
                "simulate, or Pearson or deviance residuals."
            )
        return tweedie_dispersion(*self.means(sample, unseen), self.p)

    def total_variances(self, sample: Sample, unseen: str) -> Floats:
        """Schulz's (5.5), with the factor 2 that its last term lacks, arranged not to cancel."""
        frequency, severity = self.means(sample, unseen)
        expected, effect = sample.weight * frequency, self.effect
        excess = expected * np.expm1(effect) ** 2
        bracket = (1 + 1 / self.shape) * np.exp(excess) + expected * np.expm1(excess + 2 * effect)
        return np.asarray(
            expected * (severity * np.exp(self.log_correction(expected))) ** 2 * bracket
        )

    def _means_given_counts(self, sample: Sample, unseen: str) -> tuple[Floats, Floats]:
        assert sample.counts is not None
        frequency, severity = self.means(sample, unseen)
        return frequency, severity * np.exp(self.effect * sample.counts)

    def log_densities(self, sample: Sample, unseen: str) -> Floats:
        return joint_log_densities(sample, *self._means_given_counts(sample, unseen), self.p)

    def residuals(self, kind: str, sample: Sample, unseen: str, rng: Any, mean: Floats) -> Floats:
        """Pearson and deviance residuals are those of Schulz (2013, section 6.2)."""
        if kind not in {"pearson", "deviance"}:
            return super().residuals(kind, sample, unseen, rng, mean)
        assert sample.counts is not None
        difference = sample.total - sample.weight * mean
        if kind == "pearson":
            return np.asarray(difference / np.sqrt(self.total_variances(sample, unseen) + TINY))
        (frequency, severity), counts = self._means_given_counts(sample, unseen), sample.counts
        average = np.where(counts > 0, sample.total / np.maximum(counts, 1), severity)
        deviance = core.unit_deviance(counts, np.maximum(sample.weight * frequency, TINY), 1)
        deviance += counts * self.shape * core.unit_deviance(average, severity, 2)
        return np.copysign(np.sqrt(deviance), difference)

    def simulate(self, sample: Sample, unseen: str, size: int, rng: np.random.Generator) -> Floats:
        if self.dependence is None:
            return super().simulate(sample, unseen, size, rng)
        frequency, severity = self.means(sample, unseen)

        def draw(generator: np.random.Generator, count: int) -> Floats:
            counts = generator.poisson(sample.weight * frequency, (count, frequency.size))
            amounts = generator.standard_gamma(counts * self.shape) / self.shape
            return np.asarray((amounts * np.exp(self.effect * counts)) @ severity)

        return np.concatenate(
            simulation.in_batches(
                draw, size, frequency.size, rng, check_threads(self.inputs.threads)
            )
        )
