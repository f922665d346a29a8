"""The double GLM (Delong, Lindholm and Wüthrich 2021, section 3.2)."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from tweedie.design.grouping import group_keys
from tweedie.design.layout import Layout
from tweedie.design.notes import coding_notes
from tweedie.design.portfolio import Portfolio
from tweedie.design.rows import Rows
from tweedie.design.sample import Sample
from tweedie.errors import ConvergenceWarning, DataError, check_power, first_few, warn
from tweedie.estimation import power as search
from tweedie.estimation.double import DoubleFit
from tweedie.estimation.passes import Point
from tweedie.estimation.penalties import penalty_of, unreplicated_notes
from tweedie.estimation.warm_start import Earlier
from tweedie.fitted.checks import with_deviance
from tweedie.fitted.double_glm import DoubleRecord
from tweedie.fitted.predictor import Predictor
from tweedie.fitted.totals import Totals
from tweedie.formula.grammar import parse
from tweedie.frames.parts import Parts
from tweedie.inference.cautions import interval_notes
from tweedie.inference.sandwich import (
    Scored,
    check_covariance,
    dispersion_bread,
    robust_power,
    too_few_clusters,
)
from tweedie.inference.scores import Estimate, MeanScorer, Scorer, dispersion_scorer
from tweedie.models.balance import balance_notes, premiums
from tweedie.models.glm import read_source
from tweedie.models.glm_job import unsettled_notes
from tweedie.models.job import Job, refuse_priors, ridge_by_term
from tweedie.models.large_claims import large_claim_notes
from tweedie.models.varying import VaryingDispersionFit
from tweedie.solvers.penalty import Penalty
from tweedie_core.arrays import Floats
from tweedie_core.clusters import Clusters


def _rows_in_play(rows: Rows) -> Sample:
    return replace(rows.sample, weight=rows.weight, offset=None)


def _weighted_by_phi(pair: tuple[Rows, Rows], gamma: Floats, p: float) -> MeanScorer:
    mean, spread = pair
    return MeanScorer.of(mean, p, phi=np.exp(spread.matrix.predictor(gamma, None, mean.threads)))


def _score_products(pair: tuple[Scorer, Scorer], estimates: list[Estimate]) -> Floats:
    scores = np.array(
        [x.by_unit(x.at(estimate).score) for x, estimate in zip(pair, estimates, strict=True)]
    )
    return scores @ scores.T


class DoubleGLMJob(Job[DoubleRecord]):
    def _dispersion_portfolio(self, mean: Portfolio) -> Portfolio:
        samples = mean.rows.map(_rows_in_play)
        spread = self.portfolio("dispersion", samples, has_offset=False, bases=mean.coding.bases)
        if spread.coding.claimless.any():
            names = first_few(spread.coding.layout.names[spread.coding.claimless].tolist())
            raise DataError(
                f"No claims in {names}, so the dispersion there has no finite estimate. "
                "Merge those levels with others, or shrink the term with re() or ridge=."
            )
        return spread

    def _portfolios(self) -> tuple[Portfolio, Portfolio, Parts[Clusters] | None]:
        """Return the mean's and the dispersion's, which may be the same, and any clusters."""
        samples, clusters = self.by_cluster(self.source.samples)
        mean = self.portfolio("mean", samples)
        first, second = self.formulas.values()
        same = (first.intercept, {*map(frozenset, first.terms)}) == (
            second.intercept,
            {*map(frozenset, second.terms)},
        )
        same &= bool(mean.constant.any()) and not mean.has_offset and not mean.is_penalised
        return mean, mean if same else self._dispersion_portfolio(mean), clusters

    def _scored(
        self,
        portfolios: tuple[Portfolio, Portfolio, Parts[Clusters] | None],
        coefficients: list[Floats],
        penalties: tuple[Penalty, ...],
        p: float,
    ) -> tuple[Scored, Scored, Scored]:
        """Return the mean, the same with each row left out, and the dispersion."""
        (mean, spread, clusters), (beta, gamma) = portfolios, coefficients
        scorers: Parts[Any] = mean.rows.zip(spread.rows).map(_weighted_by_phi, gamma, p)
        first = Scored(mean, scorers, beta, penalties[0]).by(clusters)
        left_out = first.jackknifed()
        joint, pairs = "counts" in self.source.inputs.roles, left_out.scorers.zip(spread.rows)
        scorers = pairs.map(dispersion_scorer, first.estimate, joint, False)
        return first, left_out, Scored(spread, scorers, gamma, penalties[1])

    def scored(self, fit: DoubleRecord) -> dict[str, Scored]:
        mean, spread, _ = portfolios = self._portfolios()
        coefficients = [
            mean.conditioned(fit.main.maximum),
            spread.conditioned(fit.parts["dispersion"].coefficients),
        ]
        penalties: tuple[Penalty, ...] = penalty_of(mean), penalty_of(spread)
        if mean.is_penalised or spread.is_penalised:
            joint = fit.likelihood == "joint"
            penalties = DoubleFit(mean, spread, self.p or 1.5, joint, None).penalties
        first, _, second = self._scored(portfolios, coefficients, penalties, fit.p)
        return {"mean": first, "dispersion": second}

    def overlap(self, scored: dict[str, Scored]) -> float:
        mean, spread = scored.values()
        products = mean.scorers.zip(spread.scorers).total(
            _score_products, [mean.estimate, spread.estimate]
        )
        return float(products[0, 1] ** 2 / products.diagonal().prod())

    def _fit(self) -> tuple[DoubleRecord, Self]:
        mean, spread, clusters = portfolios = self._portfolios()
        same, joint = spread is mean, "counts" in self.source.inputs.roles
        notes = coding_notes(mean.coding) + ([] if same else coding_notes(spread.coding))

        state = DoubleFit(mean, spread, self.p or 1.5, joint, self.start("mean", mean))
        if self.p is not None:
            power = search.Power(self.p)
            state.maximise()
        elif same and joint:
            power = state.power_from_one_fit()
        else:
            compound = joint or mean.survey.claim_rows < mean.survey.rows
            power = search.maximise(state.slope, compound, state.tolerance)
            if power.p < search.MULTIMODAL and not joint:
                doubt = "So near p = 1 the likelihood has many maxima, and another may be higher."
                power = replace(power, doubt=doubt)
        notes += power.notes()
        notes += unsettled_notes(*state.penalties) + unreplicated_notes(mean)
        if not (converged := state.optimum.converged):
            message = "The double GLM did not converge. The dispersion may have too many terms."
            notes.append(warn(message, ConvergenceWarning))

        (for_mean, for_spread), loglik, degrees = state.finish()
        earlier = {"mean": Earlier.of(mean, *for_mean[:2])} if converged else {}
        # The rows' dispersions are taken at their typical value.
        typical = (
            spread.survey.gram.left[:, 0] @ for_spread.coefficients / spread.coding.exposure[0]
        )
        at, inverse = Point(for_mean.coefficients, power.p), for_mean.covariance
        if not self.is_trial:
            notes += large_claim_notes(mean, at, inverse * float(np.exp(-typical)))
        covariance = self.covariance
        if covariance == "model" or too_few_clusters(clusters, max(mean.rank, spread.rank), notes):
            covariance = "model"
            notes += interval_notes("amounts", for_mean.scale, mean.survey.claim_rows)
        else:
            beta, gamma = for_mean.coefficients, for_spread.coefficients
            _, left_out, second = self._scored(portfolios, [beta, gamma], state.penalties, power.p)
            given = second.scorers, gamma, spread.coding.free, second.penalty
            for_mean = for_mean._replace(
                covariance=left_out.sandwich(for_mean.covariance, for_mean.scale)
            )
            for_spread = for_spread._replace(
                covariance=second.sandwich(dispersion_bread(*given)[0], for_spread.scale)
            )
            power = robust_power(power, *given)
        dispersion = Predictor.of(spread, *for_spread[:3])
        if same:  # a level with no claims has no dispersion of its own
            coding = spread.coding
            coding = replace(
                coding,
                claimless=coding.claimless & False,
                aliased=coding.aliased | coding.claimless,
            )
            layout = Layout(
                replace(
                    coding.layout.formula, text=self.formulas["dispersion"].text, response=None
                ),
                self.source.encoders,
            )
            dispersion = replace(dispersion, coding=replace(coding, layout=layout))
        part, balance, left = premiums(
            mean, Predictor.of(mean, *for_mean[:3]), measure=not self.is_trial
        )
        notes += balance_notes(left, "")
        record = DoubleRecord(
            balance=balance,
            covariance=covariance,
            converged=converged and power.converged and all(x.settled for x in state.penalties),
            deviance=np.nan,
            degrees=degrees,
            likelihood="joint" if joint else "marginal",
            notes=(*self.source.notes, *dict.fromkeys(notes)),
            parts={"mean": part, "dispersion": dispersion},
            power=power,
            totals=Totals.of(mean),
            inputs=self.source.inputs,
            maximum=loglik,
        )
        held = {part: x.weights for part, x in zip(self.formulas, state.penalties, strict=True)}
        return with_deviance(record, self.source.samples), replace(self, earlier=earlier, held=held)


@dataclass(frozen=True, eq=False, repr=False)
class DoubleGLMFit(VaryingDispersionFit):
    """A fitted double GLM. `coef` and `relativities` are the mean's; see `Fit` for the rest."""

    _record_type, _job_type = DoubleRecord, DoubleGLMJob

    @property
    def dispersion(self) -> Predictor:
        """The model for log(phi), with its own `coef`, `stderr`, `cov` and `relativities`."""
        return self._record.parts["dispersion"]


def double_glm(
    formula: str,
    data: Any,
    *,
    dispersion: str = "~ 1",
    exposure: Any = None,
    weights: Any = None,
    offset: Any = None,
    counts: Any = None,
    p: float | None = None,
    ridge: float | dict[str, float] | None = None,
    covariance: str | None = None,
    groups: Any = None,
    missing: str = "drop",
    invalid: str = "raise",
    threads: int | None = None,
    progress: bool | None = None,
) -> DoubleGLMFit:
    """Fit log-linear models for both the mean and the dispersion, by maximum likelihood.

    Parameters
    ----------
    dispersion : str
        A formula with no response, such as ``"~ zone"``.
    p : float, optional
        Above 1. By default it is estimated.

    The other arguments are those of `glm`. The offset is the mean's alone.
    """
    formulas = {"mean": parse(formula), "dispersion": parse(dispersion, with_response=False)}
    if (p := check_power(p)) is not None and p <= 1:
        raise DataError(f"The double GLM needs a power above 1, not {p:g}.")
    roles = {"exposure": exposure, "weights": weights, "offset": offset, "counts": counts}
    roles["response"], both = formulas["mean"].response, list(formulas.values())
    refuse_priors(both, "double_glm", tuned=True)
    covariance = check_covariance(covariance, groups is not None)
    keys = None if groups is None else group_keys(groups)
    source = read_source(
        data, both, roles, p, missing=missing, invalid=invalid, threads=threads, keys=keys
    )
    job = DoubleGLMJob(
        source=source,
        formulas=formulas,
        p=p,
        ridge=ridge_by_term(ridge, both),
        covariance=covariance,
        progress=progress,
    )
    return DoubleGLMFit(job.run())
