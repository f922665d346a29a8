"""The Tweedie GEE, for rows that are correlated within clusters (Smolárová 2017, section 3.4)."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any, ClassVar, Self, cast

import numpy as np
import pandas as pd

from tweedie.design.grouping import TIME, find_clusters, group_keys
from tweedie.design.notes import coding_notes
from tweedie.design.portfolio import Portfolio
from tweedie.errors import DataError, check_choice, check_power, check_scale
from tweedie.estimation import gee as equations
from tweedie.estimation.mean import MeanObjective
from tweedie.estimation.power import Power
from tweedie.estimation.problem import Solution
from tweedie.fitted.one_dispersion import GEERecord
from tweedie.fitted.predictor import Predictor
from tweedie.formula.grammar import parse
from tweedie.inference.sandwich import (
    cluster_count,
    robust_power_of_glm,
    small_sample_factor,
    too_few_clusters,
)
from tweedie.models import hypotheses
from tweedie.models.fit import recorded
from tweedie.models.glm import read_source
from tweedie.models.glm_fit import GLMFit
from tweedie.models.glm_job import GLMJob, solver_notes
from tweedie.models.job import find_term, refuse_priors, ridge_by_term
from tweedie.solvers.covariance import sandwich


@dataclass(frozen=True, kw_only=True)
class GEEJob(GLMJob):
    options = (*GLMJob.options, "structure", "timed")

    structure: str
    timed: bool

    def _remedy(self, portfolio: Portfolio) -> str:
        return ""

    def balances_itself(self, solution: Solution) -> bool:
        """A working correlation weights the residuals unevenly."""
        return False

    def _fit(self) -> tuple[GEERecord, Self]:
        structure = equations.STRUCTURES[self.structure]
        samples, clusters, calendar = find_clusters(
            self.source.samples, self.timed, self.structure == "unstructured"
        )
        portfolio = self.portfolio("mean", samples)
        notes, count = coding_notes(portfolio.coding), clusters.total(cluster_count)
        maximum = None
        if self.p is None:
            independent = self.solve(portfolio)
            power, maximum, start = independent.power, independent.maximum, independent.mean.optimum
        else:
            power, start = Power(self.p), MeanObjective(portfolio, self.p).minimise(None, 1e-3)
        fit = equations.solve(MeanObjective(portfolio, power.p), clusters, structure, start)
        solution = Solution(portfolio, fit.mean, "counts" in self.source.inputs.roles, power)
        notes += power.notes() + solver_notes(fit.mean.optimum, portfolio)
        notes += equations.correlation_notes(fit)

        scale, degrees = self.choose_scale(solution, notes), fit.mean.degrees
        model, robust, covariance = fit.bread * scale, None, "model"
        if count > degrees:
            factor = small_sample_factor(count, degrees) if self.correction else 1
            robust = sandwich(fit.bread, fit.meat * factor)
        if self.covariance == "robust" and not too_few_clusters(clusters, degrees, notes):
            covariance = "robust"
            if maximum:
                scored = self._scored(portfolio, start.coefficients, power.p).by(clusters)
                power = robust_power_of_glm(power, scored, maximum[0], solution.joint)
        chosen = robust if robust and covariance == "robust" else model
        information = fit.mean.penalty.added_to(fit.mean.information).toarray()
        cic = np.sum(information * (robust or model).among(slice(None))) / scale
        beta = fit.mean.point.coefficients
        record = GEERecord(
            **self.result(solution, power, scale, (covariance, chosen), notes),
            converged=power.converged and fit.mean.converged,
            structure=self.structure,
            correlation=fit.correlation,
            periods=tuple(dict(zip(calendar.periods, calendar.times, strict=True)).values())
            if calendar and np.ndim(fit.correlation)
            else (),
            clusters=count,
            cic=float(cic),
            dispersion=solution,
            model_based=Predictor.of(portfolio, beta, model),
            sandwich=None if robust is None else Predictor.of(portfolio, beta, robust),
        )
        return record, self.remembering(mean=(portfolio, fit.mean))


@dataclass(frozen=True, eq=False, repr=False)
class GEEFit(GLMFit):
    """A fitted GEE. `phi` and `loglik` are those of independent rows at its means.

    Attributes
    ----------
    structure : str
        The kind of working correlation, as `correlation=` named it.
    correlation : float or ndarray
        For the unstructured correlation, the matrix over `periods`.
    periods : tuple
        The times of an unstructured correlation's rows and columns. Any other has none.
    clusters : int
        Their number.
    cic : float
        The trace of the information under independence times the sandwich (Hin and Wang 2009).
    """

    _record_type, _job_type = GEERecord, GEEJob

    structure = recorded("structure", str)
    correlation: ClassVar[Any] = recorded("correlation", object)
    periods = recorded("periods", tuple[Any, ...])
    clusters = recorded("clusters", int)
    cic = recorded("cic", float)

    @property
    def _record(self) -> GEERecord:
        return cast(GEERecord, self._run.record)

    @property
    def cov_model(self) -> Any:
        """The covariance that holds if the working correlation is right."""
        return self._record.model_based.cov

    @property
    def cov_robust(self) -> Any:
        """The sandwich covariance."""
        if self._record.sandwich is None:
            raise DataError("With no more clusters than coefficients, the sandwich is singular.")
        return self._record.sandwich.cov

    @property
    def qic(self) -> float:
        """Pan's (2001) criterion, deviance / scale + 2 cic. Compare formulas at one `scale=`."""
        return self._record.qic

    @property
    def aic(self) -> float:
        """A GEE maximises no likelihood, so this raises a DataError. Read `qic`."""
        return self._record.aic

    def correlation_table(self) -> Any:
        """Return the unstructured correlation, labelled by period."""
        if not np.ndim(self.correlation):
            raise DataError("Only the unstructured correlation is a matrix. Read .correlation.")
        return pd.DataFrame(self.correlation, list(self.periods), list(self.periods), copy=True)

    def drop1(self) -> Any:
        """Return Wald's test of each term that no interaction contains, and if the model has its
        rows the robust one."""
        terms = hypotheses.droppable(self._record.main.layout.formula)
        table = self.wald_tests().loc[[":".join(term) for term in terms]]
        with suppress(DataError):  # a saved model has no rows, nor has one whose cluster is gone
            table.insert(
                1,
                "robust_p_value",
                hypotheses.drop1(hypotheses.independent(self._run, self.p)).get("robust_p_value"),
            )
        return table

    def test_merge(self, factor: str, levels: list[Any]) -> hypotheses.Comparison:
        """Return the robust test and Wald's that some levels of a factor share one relativity."""
        main = self._record.main
        term = find_term(
            factor, [b.term for b in main.layout.blocks if b.factors == b.term[:1] == b.term]
        )
        if term not in hypotheses.droppable(main.layout.formula):
            raise DataError(f"{factor!r} is part of an interaction, which this test cannot merge.")
        first = next(block.first for block in main.layout.blocks if block.term == term)
        columns = first + np.array(main.layout.encoders[term[0]].positions(levels))
        if (main.coding.claimless | main.coding.aliased)[columns].any():
            raise DataError("A level with no claims, or an aliased one, has no Wald test.")
        contrast = np.diff(np.eye(columns.size), axis=0)
        covariance = contrast @ main.covariance.among(columns) @ contrast.T
        test: dict[str, Any] = hypotheses.wald(contrast @ main.coefficients[columns], covariance)
        with suppress(DataError):
            plain = hypotheses.independent(self._run, self.p)
            test["robust_p_value"] = hypotheses.test_merge(plain, factor, levels).robust_p_value
        return hypotheses.Comparison(**test, notes=("The statistic is Wald's.",))


def gee(
    formula: str,
    data: Any,
    *,
    groups: Any,
    time: Any = None,
    correlation: str = "exchangeable",
    exposure: Any = None,
    weights: Any = None,
    offset: Any = None,
    counts: Any = None,
    p: float | None = None,
    scale: str | float = "pearson",
    ridge: float | dict[str, float] | None = None,
    covariance: str = "robust",
    correction: bool = False,
    missing: str = "drop",
    invalid: str = "raise",
    threads: int | None = None,
) -> GEEFit:
    """Fit a Tweedie GEE with the log link. Rows may come in any order.

    Parameters
    ----------
    groups : str, list of str or array
        Rows that agree in these columns form a cluster.
    time : str or array, optional
        The period of each row, for "ar1" and "unstructured". It is read as a triangle's periods
        are, and may have gaps. Without it, "ar1" takes a cluster's rows in the order given.
    correlation : {"exchangeable", "independence", "ar1", "unstructured"}
    p : float, optional
        By default, the maximum-likelihood power of the independence fit.
    covariance : {"robust", "model"}
        Which of `cov_robust` and `cov_model` is behind `cov`, `stderr` and the intervals.

    The other arguments are those of `glm`.
    """
    parsed, p = parse(formula), check_power(p)
    refuse_priors([parsed], "A GEE")
    check_choice("correlation", correlation, equations.STRUCTURES)
    check_choice("covariance", covariance, ("robust", "model"))
    timed = time is not None and correlation in {"ar1", "unstructured"}
    keys = group_keys(groups) | ({TIME: time} if timed else {})
    roles = {"exposure": exposure, "weights": weights, "offset": offset, "counts": counts}
    reading = {"missing": missing, "invalid": invalid, "threads": threads, "keys": keys}
    job = GEEJob(
        scale=check_scale(scale),
        ridge=ridge_by_term(ridge, [parsed]),
        source=read_source(data, [parsed], {"response": parsed.response, **roles}, p, **reading),
        formulas={"mean": parsed},
        p=p,
        covariance=covariance,
        correction=correction,
        structure=correlation,
        timed=timed,
    )
    return GEEFit(job.run())
