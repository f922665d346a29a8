"""Comparisons between fits, and the refits behind `profile`, `drop1` and `test_merge`."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc, fdtrc

from tweedie.errors import DataError, check_number, refitting
from tweedie.fitting.power import HIGHEST_COMPOUND, LOWEST
from tweedie.formula.grammar import Formula
from tweedie.results import nesting
from tweedie.results.job import Term
from tweedie_core.arrays import Floats

if TYPE_CHECKING:
    from tweedie.results.fit import Fit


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

    def __str__(self) -> str:
        tests = {
            "Chi-squared": (self.statistic, self.p_value),
            "F, deviance scale": (self.f_deviance, self.f_deviance_p_value),
            "F, Pearson scale": (self.f_pearson, self.f_pearson_p_value),
        }
        lines = [f"{'Degrees of freedom':20}{self.df:.4g}"]
        lines += [
            f"{k:20}{x:.4f}  (p-value {p:.3g})" for k, (x, p) in tests.items() if x is not None
        ]
        if self.aic_small is not None:
            lines.append(f"{'AIC':20}{self.aic_small:,.2f} small, {self.aic_large:,.2f} large")
        return "\n".join([*lines, *self.notes])


def _check_comparable(small: "Fit", large: "Fit") -> None:
    for fit in (small, large):
        if getattr(fit, "_maximises_likelihood", None) is None:
            raise DataError(f"compare takes two fitted pricing models, not {type(fit).__name__}.")
        if not fit._maximises_likelihood:
            raise DataError("A GEE maximises no likelihood. Compare its qic, or use wald_tests().")
    if small.likelihood != large.likelihood:
        raise DataError(
            "One model has the joint likelihood and the other the marginal one, which cannot be "
            "compared. Fit both with counts=, or both without."
        )
    if small.p != large.p and {small.p, large.p} & {0, 1}:
        raise DataError("The likelihoods at p = 0 and p = 1 cannot be compared with any other.")
    ours, theirs = (np.array(list(vars(fit._totals).values())) for fit in (small, large))
    shared = slice(None if small.likelihood == "joint" else -1)
    if not np.allclose(ours[shared], theirs[shared], rtol=1e-10, atol=0):
        raise DataError(
            f"The models were fitted to different data: {small.nobs:,} rows with an amount of "
            f"{small._totals.amount:,.2f}, and {large.nobs:,} with {large._totals.amount:,.2f}. "
            "Give both the same rows, response and exposure."
        )


def _f_tests(small: "Fit", large: "Fit") -> dict[str, float]:
    gained, left = large.degrees - small.degrees, large.nobs - large.degrees
    if not (small._f_scales() and large._f_scales()) or min(gained, left) <= 0:
        return {}
    if small.p != large.p:  # deviances at different powers have different units
        if small._job is None:
            return {}
        with refitting():
            small = replace(small._job, p=large.p).run()
    tests, fall = dict[str, float](), max(small.deviance - large.deviance, 0) / gained
    for name, statistic in large._f_scales().items():
        ratio = fall / max(statistic / left, 1e-300)
        tests |= {f"f_{name}": ratio, f"f_{name}_p_value": float(fdtrc(gained, left, ratio))}
    return tests


def _compare(small: "Fit", large: "Fit", nested: bool) -> Comparison:
    df, figures, notes = large.n_parameters - small.n_parameters, {}, []
    try:
        figures = {"aic_small": small.aic, "aic_large": large.aic}
    except DataError as error:
        notes.append(str(error))
    if not nested or df <= 0:
        notes.append("The first model is not a special case of the second, so only AIC applies.")
    else:
        if figures:
            statistic = max(2 * (large.loglik - small.loglik), 0)
            figures |= {"statistic": statistic, "p_value": float(chdtrc(df, statistic))}
        figures |= _f_tests(small, large)
    return Comparison(df, **figures, notes=tuple(notes))


def compare(small: "Fit", large: "Fit") -> Comparison:
    """Compare two models of the same rows (Jørgensen and de Souza 1994, section 4.1).

    The tests need the model with fewer parameters to be a special case of the other, which is
    checked where both still hold their rows. AIC needs no nesting.

    Raises
    ------
    DataError
        If the rows differ, or one likelihood is joint and the other marginal.
    """
    _check_comparable(small, large)
    if small.n_parameters > large.n_parameters and nesting.is_nested(large, small):
        raise DataError("The first model contains the second. Give the smaller one first.")
    return _compare(small, large, nesting.is_nested(small, large))


def droppable(formula: Formula) -> list[Term]:
    """Return the terms that no other term contains."""
    terms = formula.terms
    if len(terms) == 1 and not formula.intercept:
        return []
    return [term for term in terms if not any(set(term) < set(other) for other in terms)]


def drop1(fit: "Fit") -> Any:
    job, rows = fit._refit_job(), {}
    for part, formula in job.formulas.items():
        for term in droppable(formula):
            with refitting():
                test = _compare(job.without(part, term).run(), fit, nested=True)
            rows[_label(fit, part, term)] = vars(test) | {"aic": test.aic_small}
    columns = ["df", "aic", "statistic", "p_value", "f_pearson", "f_pearson_p_value"]
    table = pd.DataFrame(rows.values(), pd.Index(rows, name="term"), columns).astype(float)
    return table.dropna(axis=1, how="all") if rows else table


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


def _label(fit: "Fit", part: str, term: Term) -> str:
    return (f"{part}: " if len(fit._parts) > 1 else "") + ":".join(term)


def wald_tests(fit: "Fit") -> Any:
    rows = {}
    for name, part in fit._parts.items():
        for term in part.layout.formula.terms:
            chosen = np.zeros_like(part.coding.free)
            for block in part.layout.blocks:
                chosen[block.columns] = block.term == term
            chosen &= part.coding.free
            rows[_label(fit, name, term)] = wald(
                part.coefficients[chosen], part.covariance.among(chosen)
            )
    return pd.DataFrame(rows.values(), pd.Index(rows, name="term"), ["df", "statistic", "p_value"])


def test_merge(fit: "Fit", factor: str, levels: list[Any]) -> Comparison:
    with refitting():
        return _compare(fit._refit_job().merging(factor, levels).run(), fit, nested=True)


def profile_grid(fit: "Fit", powers: Iterable[float] | None) -> list[float]:
    power = fit._power
    compound = fit.likelihood == "joint" or fit._totals.claim_rows < fit.nobs
    if powers is None:
        if power.stderr is None:
            return [k / 10 for k in range(11, 20)]
        low, high = power.interval(0.9999)
        low, high = max(low, LOWEST), min(high, HIGHEST_COMPOUND if compound else 10)
        return [*np.linspace(low, power.p, 8)[:-1], *np.linspace(power.p, high, 8)]
    rule = "between 1 and 2 for these data" if compound else "above 1"
    return [check_number("each power", p, rule, 1, 2 if compound else 1e3) for p in powers]


def profile(fit: "Fit", powers: Iterable[float] | None) -> Any:
    for network in fit.networks.values():
        if powers is None and network.powers.size:
            return pd.DataFrame(network.powers, columns=["p", "loglik"], copy=True)
    job, grid = fit._refit_job(), profile_grid(fit, powers)
    with refitting():
        return pd.DataFrame({"p": grid, "loglik": [replace(job, p=p).run().loglik for p in grid]})
