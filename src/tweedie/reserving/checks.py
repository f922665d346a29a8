"""A reserve beside the data: its residuals, later payments, and periods with nothing paid."""

from typing import Any

import numpy as np
import pandas as pd

from tweedie.errors import DataError, check_choice, counted, warn
from tweedie.reserving.forecast import Forecast
from tweedie.triangles.grid import Grid
from tweedie.triangles.matching import later_payments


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


def against_outcome(forecast: Forecast, outcome: Grid) -> Any:
    ages = np.isnan(forecast.future).sum(axis=1)
    labels, known = (forecast.origins, forecast.developments), (ages, forecast.latest)
    later = later_payments(outcome, outcome.running, outcome.increments, labels, known)
    shared = ~np.isnan(later + forecast.future)
    if not shared.any():
        raise DataError("The outcome knows none of the cells that this reserve forecasts.")
    columns = {"cells": shared, "expected": forecast.future, "actual": later}
    sums = {name: np.where(shared, x, 0).sum(axis=1) for name, x in columns.items()}
    table = pd.DataFrame(
        {k: np.append(x, x.sum()) for k, x in sums.items()},
        pd.Index([*forecast.origins, "total"], name="origin"),
    )
    table["error"] = table["actual"] - table["expected"]
    if shared.sum() == np.count_nonzero(~np.isnan(forecast.future)):
        table["rmsep"] = [*forecast.figures(False)["rmsep"], forecast.total["rmsep"]]
        table["z"] = (table["error"] / table["rmsep"]).where(table["error"] != 0, 0.0)
    return table[table["cells"] > 0]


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
