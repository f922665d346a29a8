"""The job of a frequency-severity model: two GLMs, and the gamma shape."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from tweedie.design.coding import Coding
from tweedie.design.layout import Layout
from tweedie.design.notes import coding_notes
from tweedie.design.portfolio import Portfolio, prepare
from tweedie.design.rows import Claims, Rows
from tweedie.design.sample import Sample
from tweedie.errors import DataError
from tweedie.estimation.mean import MeanFit, MeanObjective
from tweedie.estimation.passes import Point
from tweedie.estimation.power import Power
from tweedie.estimation.shape import power_from_shape
from tweedie.experience.evaluation import unit_deviances
from tweedie.fitted.checks import with_deviance
from tweedie.fitted.frequency_severity import (
    COUNT,
    Dependence,
    FrequencySeverityRecord,
    joint_log_densities,
    with_count,
)
from tweedie.fitted.predictor import Predictor
from tweedie.fitted.totals import Totals
from tweedie.frames.parts import Parts
from tweedie.inference.cautions import interval_notes
from tweedie.inference.sandwich import Scored, shape_meat, too_few_clusters
from tweedie.models import balance
from tweedie.models.glm_job import solver_notes
from tweedie.models.job import Job
from tweedie.models.large_claims import large_claim_notes
from tweedie.models.scales import from_residuals
from tweedie.solvers.covariance import Covariance
from tweedie_core.arrays import Floats
from tweedie_core.clusters import Clusters


def _claims_sample(sample: Sample) -> Sample:
    claims = sample.of_claims()
    return replace(claims, values=claims.values | {COUNT: claims.weight})


def _claims_figures(pair: tuple[Claims, Rows], count: Point, size: Point, p: float) -> Floats:
    """Return the log-likelihood of the rows with a claim, and their sum of amount times rate."""
    frequency, severity = pair
    sample = replace(severity.sample, weight=frequency.weight)
    loglik = joint_log_densities(sample, count.mean(frequency), size.mean(severity.claims), p).sum()
    return np.array([loglik, np.sum(sample.total**2 / sample.weight)])


def _total_and_deviance(sample: Sample, fit: FrequencySeverityRecord) -> Floats:
    with np.errstate(all="ignore"):
        rates = fit.rates(sample, "raise")
        return np.array(
            [rates @ sample.weight, unit_deviances(sample, rates, fit.p) @ sample.weight]
        )


def _solve(portfolio: Portfolio, p: float, start: Floats | None, notes: list[str]) -> MeanFit:
    objective = MeanObjective(portfolio, p)
    fit = objective.finish(objective.minimise(start))
    notes += solver_notes(fit.optimum, portfolio)
    return fit


def _split_off_count(part: Predictor, layout: Layout) -> tuple[Predictor, float, Floats]:
    """Return the severity model in `layout`, which lacks the count, and that coefficient."""
    column, old = with_count(layout)[1], part.coding
    if not old.free[column]:
        raise DataError(
            "The count effect cannot be estimated: policies with claims all have the same number "
            "of them, or the severity's terms determine it. Fit with dependent=False."
        )

    def cut(array: Any) -> Any:
        return np.delete(array, column, axis=0)

    arrays = {
        name: cut(getattr(old, name)) for name in ("free", "claimless", "aliased", "exposure")
    }
    links = None if part.covariance.links is None else part.covariance.links - [[1], [1], [0]]
    covariance = Covariance(cut(part.covariance.diagonal), cut(part.covariance.factor), links)
    rest = Predictor(
        replace(old, layout=layout, **arrays), cut(part.coefficients), covariance, terms=part.terms
    )
    return rest, float(part.coefficients[column]), part.covariance.factor[column]


Held = dict[str, dict[tuple[str, ...], list[float]]]


class _Portfolios(NamedTuple):
    counts: Portfolio
    whole: Coding  # the severity's, on all rows
    sizes: Portfolio
    widest: Portfolio  # the same, with any count effect
    clusters: tuple[Parts[Clusters] | None, Parts[Clusters] | None]

    def scored(self, frequency: Floats, severity: Floats, held: Held) -> dict[str, Scored]:
        parts = {"frequency": (self.counts, frequency, 1), "severity": (self.widest, severity, 2)}
        return {
            name: Scored.of_mean(
                own,
                coefficients,
                MeanObjective(replace(own, held=held.get(name, {})), p).penalty,
                p,
            ).by(clusters)
            for (name, (own, coefficients, p)), clusters in zip(
                parts.items(), self.clusters, strict=True
            )
        }


@dataclass(frozen=True)
class _Severity:
    portfolio: Portfolio
    mean: MeanFit
    power: Power
    loglik: float  # of the whole model
    square: float


@dataclass(frozen=True, kw_only=True)
class FrequencySeverityJob(Job[FrequencySeverityRecord]):
    options = (*Job.options, "dependent", "balance", "scale")

    dependent: bool = False
    balance: bool = False
    scale: str | float = "pearson"

    def _severity(
        self, portfolio: Portfolio, counts: Portfolio, frequency: MeanFit, notes: list[str]
    ) -> _Severity:
        mean = _solve(portfolio, 2, self.start("severity", portfolio), notes)
        power = Power(self.p) if self.p else power_from_shape(portfolio.claims, mean.deviance)
        pairs = counts.claims.zip(portfolio.rows)
        loglik, square = pairs.total(_claims_figures, frequency.point, mean.point, power.p)
        return _Severity(
            portfolio, mean, power, float(loglik - frequency.zero_moments[0]), float(square)
        )

    def _scale(self, severity: _Severity) -> float:
        if not isinstance(self.scale, str):
            return self.scale
        left, p = severity.portfolio.survey.rows - severity.mean.degrees, severity.power.p
        if left <= 0:
            raise DataError(
                "The severity has a coefficient for every row with a claim. Use fewer terms."
            )
        return (
            (p - 1) / (2 - p)
            if self.scale == "ml"
            else from_residuals(self.scale, severity.mean, left)
        )

    def _portfolios(self) -> _Portfolios:
        (samples, clusters), formula = (
            self.by_cluster(self.source.samples),
            self.formulas["severity"],
        )
        counts = self.portfolio(
            "frequency", samples.map(Sample.of_counts), clusters=clusters, reorder=True
        )
        # The severity sees only the rows with a claim, but its bases and exposures are of all.
        whole = counts.coding
        if not set(formula.terms) <= set(self.formulas["frequency"].terms):
            whole = self.portfolio("severity", same_rows=False, bases=whole.bases).coding
        claims, claim_clusters = self.by_cluster(samples.map(_claims_sample))
        options: dict[str, Any] = {"has_offset": False, "bases": whole.bases}
        options |= {
            "scale": self.scale,
            "clusters": claim_clusters,
            "held": self.held.get("severity"),
        }
        # A ridge of k units of exposure is worth their expected claims.
        per_claim = counts.survey.total / counts.coding.exposure[0]
        options["ridge"] = {t: k * per_claim for t, k in self.ridge.items() if t in formula.terms}
        sizes = widest = self.portfolio("severity", claims, **options)
        if self.dependent:
            widest = prepare(claims, with_count(sizes.coding.layout)[0], **options)
        return _Portfolios(counts, whole, sizes, widest, (clusters, claim_clusters))

    def scored(self, fit: FrequencySeverityRecord) -> dict[str, Scored]:
        found, (counts, sizes) = self._portfolios(), fit.tested_parts().values()
        return found.scored(
            found.counts.conditioned(counts[1]), found.widest.conditioned(sizes[1]), self.held
        )

    def _fit(self) -> tuple[FrequencySeverityRecord, Self]:
        found = self._portfolios()
        counts, whole, sizes, widest, clusters = found
        notes = coding_notes(counts.coding)
        frequency = _solve(counts, 1, self.start("frequency", counts), notes)
        severity = independent = self._severity(
            sizes, counts, frequency, [] if self.dependent else notes
        )
        job = self.remembering(frequency=(counts, frequency), severity=(sizes, independent.mean))
        if self.dependent:  # under the same penalty, so that the two likelihoods compare
            severity = self._severity(
                replace(widest, held=job.held["severity"]), counts, frequency, notes
            )

        scale, dependence, power = self._scale(severity), None, severity.power
        means, covariance = (frequency, severity.mean), self.covariance
        inverses = [frequency.inverse_information, severity.mean.inverse_information * scale]
        if covariance == "model" or any(
            too_few_clusters(own, mean.degrees, notes)
            for own, mean in zip(clusters, means, strict=True)
        ):
            covariance, claims = "model", counts.survey.claim_rows
            # A count has no size, so its square varies far less than a claim's.
            notes += interval_notes("claim counts", frequency.pooled, 5 * claims)
            notes += interval_notes("claim sizes", severity.mean.pooled / (scale or 1), claims)
        else:
            counted, sized = (mean.point.coefficients for mean in means)
            parts = list(found.scored(counted, sized, job.held).values())
            inverses = [
                x.jackknifed().sandwich(mean.inverse_information, mean.pooled)
                for x, mean in zip(parts, means, strict=True)
            ]
            scorers: Parts[Any] = parts[1].scorers
            power = power.widened(scorers.total(shape_meat, parts[1].estimate, power.p))
        size = Predictor.of(
            widest, severity.mean.point.coefficients, inverses[1], severity.mean.terms
        )
        if self.dependent:
            size, effect, factor = _split_off_count(size, sizes.coding.layout)
            dependence = Dependence(
                effect, factor, max(2 * (severity.loglik - independent.loglik), 0)
            )
        size = _with_exposure(balance.with_mean_levels(size, sizes.constant), whole, counts.coding)
        count = Predictor.of(counts, frequency.point.coefficients, inverses[0], frequency.terms)
        if balance.random_terms(count):
            count = balance.premiums(counts, count)[0]
        notes += coding_notes(size.coding) + severity.power.notes()
        if not self.is_trial:
            notes += large_claim_notes(widest, means[1].point, means[1].inverse_information)
        totals = replace(
            Totals.of(counts),
            amount=sizes.survey.total,
            square=severity.square,
            claims=counts.survey.total,
        )
        fit = FrequencySeverityRecord(
            converged=frequency.converged and severity.mean.converged and severity.power.converged,
            deviance=np.nan,
            degrees=frequency.degrees + severity.mean.degrees,
            scale=scale,
            scale_name=self.scale if isinstance(self.scale, str) else "given",
            likelihood="joint",
            notes=(*self.source.notes, *dict.fromkeys(notes)),
            parts={"frequency": count, "severity": size},
            power=power,
            covariance=covariance,
            totals=totals,
            inputs=self.source.inputs,
            maximum=severity.loglik,
            dependence=dependence,
        )
        return self._balanced(fit, sizes.constant), job

    def _balanced(self, fit: FrequencySeverityRecord, constant: Floats) -> FrequencySeverityRecord:
        """The gamma GLM's log link is not canonical, so its expected total misses the actual
        one."""
        if self.balance and not constant.any():
            raise DataError("balance=True needs an intercept in the severity's formula.")
        expected, deviance = self.source.samples.total(_total_and_deviance, fit).tolist()
        factor = fit.totals.amount / expected
        if balance.is_balanced(self.balance, fit.rating_parts, constant):
            severity = balance.balanced(fit.severity, constant, factor)
            fit = replace(fit, balance=factor, parts=fit.parts | {"severity": severity})
            return with_deviance(fit, self.source.samples)
        notes = balance.balance_notes(factor, balance.balance_remedy(constant))
        return replace(fit, deviance=deviance, notes=(*fit.notes, *notes))


def _with_exposure(part: Predictor, whole: Coding, frequency: Coding) -> Predictor:
    """Give the severity's levels their exposure, and excuse those whose frequency is already 0."""
    names = part.layout.names
    exposure = dict(zip(whole.layout.names, whole.exposure, strict=True))
    excused = set(frequency.layout.names[frequency.claimless])
    aliased = part.coding.aliased & np.array([name not in excused for name in names])
    coding = replace(
        part.coding, exposure=np.array([exposure[name] for name in names]), aliased=aliased
    )
    return replace(part, coding=coding)
