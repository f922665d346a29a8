"""Cross-validation of any pricing model."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from tweedie import progress as progressing
from tweedie.design import folds as folding
from tweedie.design.sample import Sample
from tweedie.errors import DataError, check_power, counted, first_few, refitting, warn
from tweedie.experience.evaluation import Evaluation, check_deviance_exists, unit_deviances
from tweedie.fitted.record import Record
from tweedie.models.fit import Fit, run_of
from tweedie.report.document import Document, Table, number
from tweedie_core.arrays import Floats

_FIGURES = ["mean_deviance", "gini", "balance"]


@dataclass(frozen=True, eq=False, repr=False)
class CrossValidation:
    """How a model predicts rows that it was not fitted to.

    Attributes
    ----------
    folds : DataFrame
        By fold: rows, exposure, deviance, mean_deviance (per unit of exposure), gini, and balance
        (actual over expected).
    deviance, gini, balance : float
        The folds' total deviance, their mean Gini index, and the balance of all rows.
    p : float
        The power of every deviance.
    predictions : ndarray
        Each row's rate from the fit without its fold, for the rows that the model used.
    fold : ndarray
        The fold of each of those rows.
    notes : tuple of str
    """

    folds: Any
    deviance: float
    gini: float
    balance: float
    p: float
    predictions: Floats
    fold: Any
    notes: tuple[str, ...] = ()

    @property
    def spread(self) -> Any:
        """The mean, standard deviation and standard error across the folds, of each figure."""
        with np.errstate(invalid="ignore"):  # of an infinite deviance
            table = self.folds[_FIGURES].agg(["mean", "std", "sem"])
        return table.set_axis(["mean", "sd", "stderr"])

    def _document(self) -> Document:
        facts = {
            "Held-out deviance": f"{number(self.deviance, 7)} at p = {self.p:.5g}",
            "Gini": f"{self.gini:.4f}",
            "Actual / expected": f"{self.balance:.4f}",
        }
        table = pd.concat([self.folds[_FIGURES].rename(index=str), self.spread]).reset_index()
        table.columns = ["Fold", "Mean deviance", "Gini", "Actual / expected"]
        return Document(
            "Cross-validation", facts, [Table.of("By fold", table, 1)], list(self.notes)
        )

    def __repr__(self) -> str:
        return self._document().text()


def _training(part: tuple[Sample, folding.Labels], fold: int) -> Sample:
    return part[0].take(np.flatnonzero(part[1] != fold))


def _held_out(part: tuple[Sample, folding.Labels], fold: int, fit: Record, p: float) -> Floats:
    """Return the amounts, exposures, rates and unit deviances."""
    sample = part[0].take(np.flatnonzero(part[1] == fold)).uncapped()
    if fit.inputs.matrix is None:
        sample = sample.with_variables(fit.reader.variables)
    with refitting():
        rates = fit.rates(sample, "base") if sample.total.size else np.zeros(0)
    if not np.isfinite(rates).all():
        wild = np.flatnonzero(~np.isfinite(rates))
        rows = wild if sample.kept is None else sample.kept[wild]
        numbers = {n: x for n, x in sample.values.items() if isinstance(x, np.ndarray)}
        far = {
            n: abs(x[wild[0]] - np.median(x)) / (np.median(abs(x)) or 1) for n, x in numbers.items()
        }
        name = max(far, key=far.__getitem__, default="")
        raise DataError(
            f"The other folds give no finite rate at positions {first_few(rows.tolist())}"
            + (f", where {name} is {numbers[name][wild[0]]:g}" if name else "")
            + ". Correct the value, or limit it with clip() or s()."
        )
    check_deviance_exists(sample, rates, p)
    return np.array([sample.total, sample.weight, rates, unit_deviances(sample, rates, p)])


def _figures(rows: Floats, p: float) -> dict[str, float]:
    total, weight, rates, units = rows
    deviance = float(weight @ units)
    sample = Sample({}, total, weight, None, None, np.flatnonzero(total), 1)
    found = Evaluation(total.size, deviance, p, float, sample, rates, None)
    return {
        "rows": total.size,
        "exposure": weight.sum(),
        "deviance": deviance,
        "mean_deviance": deviance / weight.sum(),
        "gini": found.gini if found.actual > 0 else np.nan,
        "balance": found.actual / found.expected if found.expected else np.nan,
    }


def cross_validate(
    fit: Fit,
    folds: Any = 5,
    groups: Any = None,
    *,
    p: float | None = None,
    rng: np.random.Generator | int | None = 0,
    progress: bool | None = None,
) -> CrossValidation:
    """Fit a model again without each fold of its rows, and score it on that fold.

    All that was estimated is estimated again: p, the weights of s() and re(), a lasso's penalty,
    and the terms that a search chose. Only knots and levels, which no claim informs, are kept. A
    level that the other folds lack is rated as the base.

    Parameters
    ----------
    folds : int, str or array
        Their number, which share the claims evenly; or a column that gives each row's own.
    groups : str, list of str or array, optional
        Rows that agree in these share a fold. Defaults to the model's own `groups=`.
    p : float, optional
        The power of the deviance, by default the model's. To compare models, give all one.
    rng : Generator or seed
        Deals the folds. Models of the same rows get the same folds from one seed.
    progress : bool, optional
        Print a line for each fold. By default only a long run does.
    """
    if not isinstance(fit, Fit):
        raise DataError(f"cross_validate takes a fitted pricing model, not {type(fit).__name__}.")
    run, p = run_of(fit), fit.p if (p := check_power(p)) is None else p
    if run.record.steps is not None and run.retraining is None:
        raise DataError(
            "The search that chose this model would have to be repeated in each fold, which a "
            "saved or pickled model cannot do. Run the search again, and validate its result."
        )
    job = run.retraining or run.refit_job()
    source, notes = job.source, []
    labels, names = folding.assign(source.samples, source.frame, folds, groups, rng)
    parts, fold = source.samples.zip(labels), np.concatenate(labels.collect(np.asarray))
    rows, figures = np.empty((4, fold.size)), []
    for k in progressing.steps(range(len(names)), "Cross-validation: fold", progress):
        try:
            with refitting():
                trained = job.on(
                    replace(source, samples=parts.map(_training, k)).capped(source.cap)
                )
        except DataError as error:
            raise DataError(f"Without fold {names[k]}: {error}") from None
        notes += [f"The fit without fold {names[k]} did not converge."] * (not trained.converged)
        rows[:, fold == k] = own = np.hstack(
            parts.collect(_held_out, k, trained.for_predicting(), p)
        )
        figures.append(_figures(own, p))
    if lost := int(np.isinf(rows[3]).sum()):
        notes.append(
            warn(
                f"The deviance is infinite: {counted(lost, 'claim')} fell in levels that have none "
                "in the other folds, and so a rate of 0. Shrink thin levels with re()."
            )
        )
    table = pd.DataFrame(figures, pd.Index(names, name="fold"))
    balance = float(rows[0].sum() / (rows[1] @ rows[2]))
    return CrossValidation(
        table,
        float(table["deviance"].sum()),
        float(table["gini"].mean()),
        balance,
        p,
        rows[2].copy(),
        np.array(names)[fold],
        tuple(notes),
    )
