"""A reserve beside the data: its residuals, later payments, and periods with nothing paid."""

from typing import Any

import numpy as np
import pandas as pd

from tweedie.errors import DataError, check_choice, counted, warn
from tweedie.reserving.forecast import Forecast
from tweedie.triangles.matching import later_payments
from tweedie.triangles.triangle import Triangle, check_triangle


def residual_table(forecast: Forecast, by: str | None) -> Any:
    triangle = forecast.triangle
    assert forecast.residuals is not None
    assert forecast.fitted is not None
    i, j = np.nonzero(~np.isnan(forecast.residuals))
    table = pd.DataFrame(
        {
            "origin": forecast.origin_index[i],
            "development": pd.Index(forecast.developments)[j],
            "calendar": triangle._cells.calendar_labels(triangle._calendar[i, j]),
            "actual": triangle._increments[i, j],
            "fitted": forecast.fitted[i, j],
            "residual": forecast.residuals[i, j],
        }
    )
    if by is None:
        return table
    check_choice("by", by, ("origin", "development", "calendar"))
    order = np.argsort(
        {"origin": i, "development": j}.get(by, triangle._calendar[i, j]), kind="stable"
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


def against_outcome(forecast: Forecast, outcome: Triangle) -> Any:
    check_triangle(outcome)
    ages = np.isnan(forecast.future).sum(axis=1)
    labels, known = (forecast.origins, forecast.developments), (ages, forecast.latest)
    later = later_payments(outcome._cells, outcome._running, outcome._increments, labels, known)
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


def zero_notes(triangle: Triangle) -> list[str]:
    """Warn of origins and development periods in which nothing was paid."""
    notes: list[str] = []
    used = triangle._fitted_cells
    for axis, role, labels in (
        (1, "origin", triangle.origins),
        (0, "development period", triangle.developments),
    ):
        empty = used.any(axis) & ~(used & (triangle._increments != 0)).any(axis)
        if empty.any():
            names = ", ".join(str(labels[k]) for k in np.flatnonzero(empty))
            notes.append(
                warn(
                    f"Only zeros in {counted(int(empty.sum()), role)} ({names}), so the "
                    "reserve from there is 0."
                )
            )
    return notes
