"""Why the ultimates have moved since an earlier valuation."""

from typing import Any

import numpy as np
import pandas as pd

from tweedie.errors import DataError, first_few, warn
from tweedie.reserving.forecast import Forecast
from tweedie.triangles.matching import find_origins, label_key


def _rows(now: Forecast, then: Forecast) -> Any:
    """Return today's row of each earlier origin, or -1."""
    if now.basis != then.basis:
        raise DataError(f"This reserve is of {now.basis} amounts, and the other of {then.basis}.")
    rows = find_origins(then.origins, now.origins, now.data.months if now.data else None)
    pairs = zip(now.developments, then.developments, strict=False)
    if (rows < 0).all() or any(label_key(a) != label_key(b) for a, b in pairs):
        raise DataError(
            "The two reserves must share origins, and label their developments alike. They have "
            f"origins {first_few(now.origins)} and {first_few(then.origins)}, and developments "
            f"{first_few(now.developments)} and {first_few(then.developments)}."
        )
    if (now.ages[rows] < then.ages)[rows >= 0].any():
        raise DataError("The reserve given as since= is the later of the two. Swap them.")
    if (rows < 0).any():
        lost = first_few([then.origins[k] for k in np.flatnonzero(rows < 0)])
        warn(f"Origin {lost} is no longer in the triangle, and is left out of the change.")
    return rows


def _warn_if_restated(now: Forecast, then: Forecast, rows: Any, line: Any) -> None:
    """Today's triangle should pass through the earlier amounts. That of another line does not."""
    if now.data is None:
        return
    gaps = now.data.running[rows, (then.ages - 1) * (rows >= 0)] - then.latest
    if (restated := (rows >= 0) & (np.abs(gaps) > 1e-9 * np.abs(then.latest))).any():
        names = first_few([then.origins[k] for k in np.flatnonzero(restated)])
        which = "The triangle" if line is None else f"The triangle of {line}"
        warn(
            f"{which} restates the earlier amounts to date of origin {names}, by "
            f"{gaps[restated].sum():,.6g} on {then.latest[restated].sum():,.6g}. That counts as "
            "actual. Check that both reserves are of one book, in one unit."
        )


def movement(now: Forecast, then: Forecast, line: Any = None) -> Any:
    """Experience is the move that the earlier method would have made on seeing the new amounts,
    with its factors and priors as they were. All else is a change of assumptions."""
    rows = _rows(now, then)
    _warn_if_restated(now, then, rows, line)
    kept, flows = rows >= 0, then.flows.nominal
    elapsed = np.arange(flows.shape[1]) < (now.ages[rows] - then.ages)[:, None]
    expected, later = (flows * elapsed).sum(axis=1), (flows * ~elapsed).sum(axis=1)
    actual, reached = now.latest[rows] - then.latest, then.latest + expected
    gearing = 1 + then.responses * np.divide(
        later, reached, np.zeros(rows.size), where=reached != 0
    )
    earlier = {
        "previous": then.figures(False)["ultimate"],
        "expected": expected,
        "actual": actual,
        "experience": gearing * (actual - expected),
    }
    table = pd.DataFrame(earlier)[kept].set_axis(rows[kept])
    table = table.reindex(range(now.latest.size), fill_value=0.0)
    ultimate, is_new = now.figures(False)["ultimate"], ~table.index.isin(rows)
    table["assumptions"] = np.where(is_new, 0, ultimate - table["previous"] - table["experience"])
    table = table.assign(
        new=ultimate * is_new, change=ultimate - table["previous"], ultimate=ultimate
    )
    table.loc[len(table)] = table.sum()
    return table.set_axis(pd.Index([*now.origins, "total"], name="origin"))
