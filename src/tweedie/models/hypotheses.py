"""Comparisons between fits, and the refits behind `profile`, `drop1` and `test_merge`."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc, fdtrc

from tweedie.errors import DataError, Note, check_number, kind_of, refitting
from tweedie.estimation.power import HIGHEST_COMPOUND, LOWEST
from tweedie.estimation.variance_components import Shrunk
from tweedie.fitted.record import Record
from tweedie.formula.grammar import Formula
from tweedie.inference.cautions import NO_TESTS, SELECTED, is_far, likelihood_notes
from tweedie.inference.rao_scott import Verdict
from tweedie.models import nesting
from tweedie.models.glm_job import GLMJob
from tweedie.models.job import Job, Run
from tweedie.models.noted_table import noted
from tweedie.models.robust_tests import RobustTests
from tweedie.solvers.newton import SINGULAR
from tweedie.solvers.penalty import Term
from tweedie_core.arrays import Floats


@dataclass(frozen=True)
class Comparison:
    """Two models side by side. A figure that does not apply is None, and `notes` says why.

    Attributes
    ----------
    df : float
        The difference in the number of parameters.
    statistic, p_value : float or None
        Twice the gain in log-likelihood, each model at its own phi and p, and its chi-squared tail.
    f_deviance, f_deviance_p_value, f_pearson, f_pearson_p_value : float or None
        The fall in deviance per coefficient at the larger model's p, over its scale of that name.
    aic_small, aic_large : float or None
    notes : tuple of str
        They also say which of the other figures the data contradict.
    robust_p_value : float or None
        The test to read. It holds with heavy-tailed claims, over-dispersed counts, a dispersion
        that varies, and the larger model's `groups=`.
    """

    df: float
    statistic: float | None = None
    p_value: float | None = None
    f_deviance: float | None = None
    f_deviance_p_value: float | None = None
    f_pearson: float | None = None
    f_pearson_p_value: float | None = None
    aic_small: float | None = None
    aic_large: float | None = None
    notes: tuple[str, ...] = ()
    robust_p_value: float | None = None

    def __str__(self) -> str:
        tests = {
            "Chi-squared": (self.statistic, self.p_value),
            "F, deviance scale": (self.f_deviance, self.f_deviance_p_value),
            "F, Pearson scale": (self.f_pearson, self.f_pearson_p_value),
        }
        lines = [f"{'Degrees of freedom':20}{self.df:.4g}"]
        if self.robust_p_value is not None:
            lines.insert(0, f"{'Robust p-value':20}{self.robust_p_value:.3g}")
        lines += [
            f"{k:20}{x:.4f}  (p-value {p:.3g})" for k, (x, p) in tests.items() if x is not None
        ]
        if self.aic_small is not None:
            lines.append(f"{'AIC':20}{self.aic_small:,.2f} small, {self.aic_large:,.2f} large")
        return "\n".join([*lines, *self.notes])


def _check_comparable(small: Record, large: Record) -> None:
    if small.maximises_likelihood != large.maximises_likelihood:
        raise DataError(
            "A GEE maximises no likelihood. Compare it with a GEE, by a test or by qic."
        )
    if small.likelihood != large.likelihood:
        raise DataError(
            "One model has the joint likelihood and the other the marginal one, which cannot be "
            "compared. Fit both with counts=, or both without."
        )
    if small.p != large.p and {small.p, large.p} & {0, 1}:
        raise DataError("The likelihoods at p = 0 and p = 1 cannot be compared with any other.")
    ours, theirs = (np.array(list(vars(fit.totals).values())) for fit in (small, large))
    shared = slice(None if small.likelihood == "joint" else -1)
    if not np.allclose(ours[shared], theirs[shared], rtol=1e-10, atol=0):
        raise DataError(
            f"The models were fitted to different data: {small.nobs:,} rows with an amount of "
            f"{small.totals.amount:,.2f}, and {large.nobs:,} with {large.totals.amount:,.2f}. "
            "Give both the same rows, response and exposure."
        )


def _f_tests(smaller: Run[Any], large: Record) -> dict[str, float]:
    small = smaller.record
    gained, left = large.degrees - small.degrees, large.nobs - large.degrees
    if not (small.f_scales() and large.f_scales()) or min(gained, left) <= 0:
        return {}
    if small.p != large.p:  # deviances at different powers have different units
        if smaller.job is None:
            return {}
        with refitting():
            small = replace(smaller.job, p=large.p).run().record
    tests, fall = dict[str, float](), max(small.deviance - large.deviance, 0) / gained
    for name, statistic in large.f_scales().items():
        ratio = fall / max(statistic / left, 1e-300)
        tests |= {f"f_{name}": ratio, f"f_{name}_p_value": float(fdtrc(gained, left, ratio))}
    return tests


def _contradictions(large: Record, verdicts: dict[str, Verdict], has_f: bool) -> list[str]:
    """Say which classical figures assume a variance that the data do not have."""
    notes, claims = list[str](), large.totals.claim_rows / 3  # a term rests on some of them
    for name, verdict in verdicts.items():
        if unit := large.unit_scale(name):
            found = likelihood_notes(verdict.scale / unit, claims)
            part = f"{name.capitalize()}: " * (len(large.parts) > 1)
            notes += [Note(part + note, kind_of(note) + part) for note in found]
        for kind, statistic in large.f_scales().items() if has_f else ():
            ratio = statistic / (large.nobs - large.degrees) / verdict.scale
            if is_far(ratio, claims):
                side = "large" if ratio > 1 else "small"
                text = (
                    f"The F test on the {kind.replace('p', 'P')} scale takes the variance for "
                    f"{ratio:.2g} times what it is, so its p-value is too {side}. Read "
                    "robust_p_value."
                )
                notes.append(Note(text, f"test: F too {side}" * (kind == "pearson")))
    return notes


def _robust_figures(
    smaller: Run[Any], larger: Run[Any], tests: RobustTests | None, figures: dict[str, float]
) -> list[str]:
    """Add the robust test to the figures, and return the notes."""
    large = larger.record
    try:
        tests = tests or RobustTests.between(smaller, larger)
        verdicts = tests.verdicts(smaller.record)
    except (DataError, np.linalg.LinAlgError) as error:
        absent = f"There is no robust_p_value. {str(error) or SINGULAR}"
        return [absent, *likelihood_notes(large.variance_ratio(), large.totals.claim_rows)]
    if not verdicts:
        return ["There is no robust_p_value: it needs a term to test, and rows to spare."]
    figures["robust_p_value"] = tests.p_value(verdicts)
    return _contradictions(large, verdicts, "f_pearson" in figures)


def _terms(fit: Record) -> set[tuple[str, Term]]:
    return {(name, term) for name, part in fit.parts.items() for term in part.layout.formula.terms}


def _added_smooths(small: Record, large: Record) -> list[Shrunk]:
    known = _terms(small)
    return [
        x
        for name, part in large.parts.items()
        for t, x in part.terms.items()
        if (name, t) not in known
    ]


def _compare(
    smaller: Run[Any], larger: Run[Any], nested: bool, tests: RobustTests | None = None
) -> Comparison:
    small, large = smaller.record, larger.record
    df, figures, notes = large.n_parameters - small.n_parameters, {}, []
    try:
        figures = {"aic_small": small.aic, "aic_large": large.aic}
    except DataError as error:
        notes.append(str(error))
    if nested and (added := _added_smooths(small, large)):
        is_alone = (
            len(added) == 1
            and len(_terms(large) - _terms(small)) == 1
            and _terms(small) < _terms(large)
        )
        if is_alone:
            figures["robust_p_value"] = added[0].p_value
        notes.append(
            "The classical tests do not hold for a term whose penalty is estimated."
            + " Its own test is in smooths; beside a plain x, that of s(x) is a test of curvature."
            * (not is_alone)
        )
    elif not nested or df <= 0:
        unrelated = "The first model is not a special case of the second, so only AIC applies."
        notes.append(unrelated if small.has_tests and large.has_tests else NO_TESTS)
        if (ratio := large.variance_ratio()) and is_far(ratio, large.totals.claim_rows):
            notes.append(
                f"But the data vary {ratio:.2g} times as much as AIC assumes. Compare the deviance "
                "of held-out rows at one power, with evaluate(data, p=)."
            )
    else:
        if figures:
            statistic = max(2 * (large.loglik - small.loglik), 0)
            figures |= {"statistic": statistic, "p_value": float(chdtrc(df, statistic))}
        figures |= _f_tests(smaller, large)
        notes += _robust_figures(smaller, larger, tests, figures)
    return Comparison(df, **figures, notes=tuple(notes))


def independent(gee: Run[Any], p: float) -> Run[Any]:
    """Return the GLM of a GEE's rows. Its robust tests, by cluster, hold for the GEE too."""
    job = gee.refit_job()
    with refitting():
        plain = GLMJob(source=job.source, formulas=job.formulas, p=p, ridge=job.ridge).run()
    return replace(plain, job=replace(plain.refit_job(), covariance="clustered"))


def compare(smaller: Run[Any], larger: Run[Any]) -> Comparison:
    small, large = smaller.record, larger.record
    _check_comparable(small, large)
    if not large.maximises_likelihood:
        test = compare(independent(smaller, large.p), independent(larger, large.p))
        notes = () if test.robust_p_value is not None else ("There is no test: compare their qic.",)
        return Comparison(test.df, notes=notes, robust_p_value=test.robust_p_value)
    if (
        small.n_parameters > large.n_parameters
        and not _added_smooths(small, large)
        and nesting.is_nested(large, small)
    ):
        raise DataError("The first model contains the second. Give the smaller one first.")
    return _compare(smaller, larger, nesting.is_nested(small, large))


def droppable(formula: Formula) -> list[Term]:
    """Return the terms that no other term contains."""
    terms = formula.terms
    if len(terms) == 1 and not formula.intercept:
        return []
    return [term for term in terms if not any(set(term) < set(other) for other in terms)]


def _plainly(job: Job[Any]) -> Job[Any]:
    """A refit for a test needs no sandwich, and no notes."""
    return replace(job, covariance="model", is_trial=True)


def _selection(*fits: Record) -> list[str]:
    return [SELECTED] * any(fit.steps is not None for fit in fits)


def drop1(run: Run[Any]) -> Any:
    fit, job, rows, notes = run.record, run.refit_job(), {}, dict[str, str]()
    tests = RobustTests(fit, job)
    for part, formula in job.formulas.items():
        for term in droppable(formula):
            with refitting():
                test = _compare(_plainly(job).without(part, term).run(), run, True, tests)
            rows[_label(fit, part, term)] = vars(test) | {"aic": test.aic_small}
            for note in test.notes:  # one of each kind, and none on a figure that is not shown
                if kind_of(note).startswith("test"):
                    notes.setdefault(kind_of(note), f"{formula.label(term)}: {note}")
    columns = [
        "df",
        "robust_p_value",
        "aic",
        "statistic",
        "p_value",
        "f_pearson",
        "f_pearson_p_value",
    ]
    table = pd.DataFrame(rows.values(), pd.Index(rows, name="term"), columns).astype(float)
    return noted(
        table.dropna(axis=1, how="all") if rows else table, [*notes.values(), *_selection(fit)]
    )


def wald(effects: Floats, covariance: Floats) -> dict[str, float]:
    """Return Wald's test that the effects are all zero."""
    errors = np.sqrt(covariance.diagonal())
    if not effects.size or not (errors > 0).all():
        return {"df": effects.size, "statistic": np.nan, "p_value": np.nan}
    z = effects / errors
    solution, _, df, _ = np.linalg.lstsq(covariance / errors / errors[:, None], z, rcond=1e-13)
    return {
        "df": int(df),
        "statistic": float(z @ solution),
        "p_value": float(chdtrc(df, z @ solution)),
    }


def _label(fit: Record, part: str, term: Term) -> str:
    return (f"{part}: " if len(fit.parts) > 1 else "") + fit.parts[part].layout.formula.label(term)


def smooths(fit: Record) -> Any:
    rows = {
        _label(fit, name, t): vars(x)
        for name, part in fit.parts.items()
        for t, x in part.terms.items()
    }
    columns = ["degrees", "penalty", "sd", "p_value"]
    columns += ["range", "own_sd"] * any(row["evidence"] for row in rows.values())
    table = pd.DataFrame(rows.values(), pd.Index(rows, name="term"), columns).astype(float)
    return noted(table, _selection(fit))


def wald_tests(fit: Record) -> Any:
    rows = {}
    for name, part in fit.parts.items():
        for term in part.layout.formula.terms:
            if shrunk := part.terms.get(term):
                rows[_label(fit, name, term)] = {"df": shrunk.degrees, "p_value": shrunk.p_value}
                continue
            chosen = part.columns_of(term)
            rows[_label(fit, name, term)] = wald(
                part.coefficients[chosen], part.covariance.among(chosen)
            )
    columns = ["df", "statistic", "p_value"]
    return noted(pd.DataFrame(rows.values(), pd.Index(rows, name="term"), columns), _selection(fit))


def test_merge(run: Run[Any], factor: str, levels: list[Any]) -> Comparison:
    job = run.refit_job()
    with refitting():
        return _compare(
            _plainly(job).merging(factor, levels).run(), run, True, RobustTests(run.record, job)
        )


def profile_grid(fit: Record, powers: Iterable[float] | None) -> list[float]:
    power = fit.power
    compound = fit.likelihood == "joint" or fit.totals.claim_rows < fit.nobs
    if powers is None:
        if power.stderr is None:
            return [k / 10 for k in range(11, 20)]
        low, high = power.interval(0.9999)
        low, high = max(low, LOWEST), min(high, HIGHEST_COMPOUND if compound else 10)
        return [*np.linspace(low, power.p, 8)[:-1], *np.linspace(power.p, high, 8)]
    rule = "between 1 and 2 for these data" if compound else "above 1"
    return [check_number("each power", p, rule, 1, 2 if compound else 1e3) for p in powers]


def profile(run: Run[Any], powers: Iterable[float] | None) -> Any:
    fit = run.record
    for network in fit.networks.values():
        if powers is None and network.powers.size:
            return pd.DataFrame(network.powers, columns=["p", "loglik"], copy=True)
    job, grid = run.refit_job(), profile_grid(fit, powers)
    with refitting():
        heights = [replace(job, p=p).run().record.loglik for p in grid]
    return pd.DataFrame({"p": grid, "loglik": heights})
