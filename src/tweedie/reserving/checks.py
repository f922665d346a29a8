"""A reserve beside the data: its residuals, later payments, and periods with nothing paid."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tweedie.errors import DataError, check_choice, counted, first_few, warn
from tweedie.reserving.forecast import Forecast
from tweedie.triangles.grid import Grid
from tweedie.triangles.matching import label_key, later_payments
from tweedie_core.arrays import Floats


def residual_table(forecast: Forecast, by: str | None) -> Any:
    grid = forecast.grid
    assert forecast.residuals is not None
    assert forecast.fitted is not None
    i, j = np.nonzero(~np.isnan(forecast.residuals))
    table = pd.DataFrame(
        {
            "origin": forecast.origin_index[i],
            "development": pd.Index(forecast.developments)[j],
            "calendar": grid.calendar_labels(grid.calendar_periods[i, j]),
            "actual": grid.increments[i, j],
            "fitted": forecast.fitted[i, j],
            "residual": forecast.residuals[i, j],
        }
    )
    if by is None:
        return table
    check_choice("by", by, ("origin", "development", "calendar"))
    order = np.argsort(
        {"origin": i, "development": j}.get(by, grid.calendar_periods[i, j]), kind="stable"
    )
    return (
        table.iloc[order]
        .groupby(by, sort=False)
        .agg(
            cells=("residual", "size"),
            residual=("residual", "mean"),
            actual=("actual", "sum"),
            fitted=("fitted", "sum"),
        )
    )


def _with_tail(forecast: Forecast, outcome: Grid) -> tuple[Floats, list[Any]]:
    """Return the expected cells and their periods, as far into the tail as the outcome goes."""
    own, later = forecast.developments, outcome.developments
    goes_on = list(map(label_key, later[: len(own)])) == list(map(label_key, own))
    if forecast.tail_payments is None or not goes_on:
        return forecast.future, own
    tail = forecast.tail_payments[:, : len(later) - len(own)]
    return np.hstack([forecast.future, tail]), [*own, *later[len(own) : len(own) + tail.shape[1]]]


def against_outcome(forecast: Forecast, outcome: Grid) -> Any:
    if outcome.basis != forecast.basis:
        raise DataError(
            f"The reserve is of {forecast.basis} amounts, and the outcome of {outcome.basis} ones. "
            "If they are alike, give both the same basis=."
        )
    forecast = replace(forecast, discount=None)
    ages, (expected, periods) = forecast.ages, _with_tail(forecast, outcome)
    labels, known = (forecast.origins, periods), (ages, forecast.latest)
    later, running = later_payments(outcome, outcome.running, outcome.increments, labels, known)
    shared = ~np.isnan(later + expected)
    if not shared.any():
        raise DataError("The outcome knows none of the cells that this reserve forecasts.")
    columns = {"cells": shared, "expected": expected, "actual": later}
    sums = {name: np.where(shared, x, 0).sum(axis=1) for name, x in columns.items()}
    then = running[np.arange(ages.size), ages - 1]
    is_restated = ~np.isnan(then) & ~np.isclose(then, forecast.latest, 1e-9, 0)
    if is_restated.any() and np.nan_to_num(then).any():  # or it holds only the future
        sums["restated"] = np.where(is_restated, then - forecast.latest, 0)
        sums["actual"] += sums["restated"]
        names = first_few([forecast.origins[k] for k in np.flatnonzero(is_restated)])
        warn(
            f"The outcome restates the amounts to date of origin {names}, by "
            f"{sums['restated'].sum():,.6g} in all. That counts as actual."
        )
    table = pd.DataFrame(
        {k: np.append(x, x.sum()) for k, x in sums.items()},
        pd.Index([*forecast.origins, "total"], name="origin"),
    )
    table["error"] = table["actual"] - table["expected"]
    inside, errors = ~np.isnan(forecast.future), None
    if shared[:, : inside.shape[1]].sum() == inside.sum():
        beyond, tail = shared[:, inside.shape[1] :].sum(), forecast.tail_payments
        if tail is None or beyond == np.count_nonzero(~np.isnan(tail)):
            errors = forecast.errors
        elif not beyond:
            errors = forecast.before_tail
    if errors is not None:
        table["rmsep"] = errors
        table["z"] = (table["error"] / table["rmsep"]).where(table["error"] != 0, 0.0)
    return table[(table["cells"] > 0) | (table["error"] != 0)]


def unfitted_notes(grid: Grid) -> list[str]:
    """Warn of amounts that a chain ladder develops, and that a fit to the payments cannot use."""
    lumps = ~np.isnan(grid.amounts) & np.isnan(grid.increments)
    amount = grid.latest.sum() - np.nansum(grid.increments)
    if not lumps.any() or abs(amount) <= 1e-9 * grid.latest.abs().sum():
        return []
    text = (
        f"The amount to date is known, but not the period's own, in {grid.name(lumps)}. This "
        f"method fits each period's own, so it makes no use of {amount:,.6g} in all, and may be "
        "far from the chain ladder. Compare it with Mack's method."
    )
    return [warn(text, kind="unfitted")]


def zero_notes(grid: Grid) -> list[str]:
    """Warn of origins and development periods in which nothing was paid."""
    notes: list[str] = []
    used = grid.fitted_cells
    for axis, role, labels in (
        (1, "origin", grid.origins),
        (0, "development period", grid.developments),
    ):
        empty = used.any(axis) & ~(used & (grid.increments != 0)).any(axis)
        if empty.any():
            names = ", ".join(str(labels[k]) for k in np.flatnonzero(empty))
            notes.append(
                warn(
                    f"Only zeros in {counted(int(empty.sum()), role)} ({names}), so the "
                    "reserve from there is 0."
                )
            )
    return notes
