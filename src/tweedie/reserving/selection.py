"""The reserve that an actuary selects: methods weighed by origin, and ultimates set by hand."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tweedie.errors import DataError, first_few, suggestion, warn
from tweedie.reserving.forecast import Forecast
from tweedie.reserving.ratios import stated
from tweedie.reserving.result import Reserve, forecast_of, with_forecast
from tweedie.triangles import matching
from tweedie_core.arrays import Floats

_MIXED = "the errors of choosing among methods. It is the weighted mean of their own variances"


def blend(base: Forecast, parts: Sequence[Forecast], weights: Floats, reserves: Floats) -> Forecast:
    """Return `base` with these reserves, and with the parts' timing, errors and response to new
    amounts in these weights. A part on another basis has the timing of `base`."""
    longest = max((base, *parts), key=lambda each: len(each.calendar))
    flows = np.zeros((base.latest.size, max(len(longest.calendar), 1)))
    for part, weight in zip(parts, weights, strict=True):
        own = (part if part.basis == base.basis else base).flows.nominal
        flows[:, : own.shape[1]] += weight[:, None] * own
    sizes = np.abs(flows)
    sizes[~sizes.any(axis=1), 0] = 1  # what no method expects is due at once
    gaps = reserves - flows.sum(axis=1)
    gaps[np.abs(gaps) < 1e-12 * np.abs(base.latest)] = 0
    flows += gaps[:, None] * sizes / sizes.sum(axis=1, keepdims=True)
    shares = np.clip(weights, 0, 1)
    pairs = list(zip(parts, shares, strict=True))
    return replace(
        base,
        process=np.sum([share * part.process for part, share in pairs], axis=0),
        estimation=np.sum([np.outer(x, x) ** 0.5 * part.estimation for part, x in pairs], axis=0),
        response=np.sum([share * part.responses for part, share in pairs], axis=0),
        before_tail=None,
        calendar=longest.calendar or [1],
    ).with_flows(flows)


def _nominal(results: Mapping[Any, Any]) -> dict[Any, Forecast]:
    for name, result in results.items():
        if not isinstance(result, Reserve):
            raise DataError(f"{name} must be a reserve, not {type(result).__name__}.")
        if forecast_of(result).discount is not None:
            raise DataError(f"{name} is discounted. Select first, and discount the selection.")
    return {name: forecast_of(result) for name, result in results.items()}


def _check_alike(parts: Mapping[Any, Forecast]) -> None:
    (first, base), latest = next(iter(parts.items())), dict[str, Floats]()
    for name, part in parts.items():
        if not part.has_cells_of(base) or not np.allclose(
            part.latest, latest.setdefault(part.basis, part.latest), 1e-9, 0
        ):
            raise DataError(
                f"{name} and {first} differ in their origins, ages or amounts to date. Reserve the "
                'same triangle with each, and give an incurred one basis="incurred".'
            )


def _by_origin(given: Any, base: Forecast, name: str) -> Floats:
    """Return a number for each origin, or NaN where a mapping has none."""
    size, months = base.latest.size, base.data.months if base.data else None
    if isinstance(given, pd.Series) and given.index.equals(pd.RangeIndex(size)):
        given = given if 0 in base.origins else list(given)
    if isinstance(given, Mapping | pd.Series):
        items = [
            (matching.position(k, base.origins, "origin", months), x) for k, x in given.items()
        ]
    elif np.ndim(given) == 0 or np.shape(given) == (size,):
        items = list(enumerate([given] * size if np.ndim(given) == 0 else given))
    else:
        raise DataError(f"{name} has {len(given)} values for {size} origins.")
    values = stated(items, name, "a number", -1e100)
    return np.array([values.get(row, np.nan) for row in range(size)])


def _weights(given: Any, names: list[Any], base: Forecast, is_manual: Any) -> Floats:
    if given is None:
        given = dict.fromkeys(names, 1)
    if not isinstance(given, Mapping | pd.DataFrame | pd.Series):
        raise DataError('weights must map each method to its weights, as in {"mack": [1, 1, 0]}.')
    if unknown := [name for name, _ in given.items() if name not in names]:
        raise DataError(f"There is no method {unknown[0]!r}. {suggestion(str(unknown[0]), names)}")
    rows = [_by_origin(given.get(name, 0), base, f"The weight of {name}") for name in names]
    weights = np.nan_to_num(rows)
    weights[:, is_manual & ~weights.any(axis=0)] = 1  # which gives the timing alone
    if (wrong := (weights < 0).any(axis=0) | ~weights.any(axis=0)).any():
        origins = first_few([base.origins[k] for k in np.flatnonzero(wrong)])
        raise DataError(f"Origin {origins} has a negative weight, or none at all.")
    return np.asarray(weights / weights.sum(axis=0))


def _with_spread(chosen: Forecast, spread: Forecast, reserves: Floats) -> Forecast:
    """The draws move to the selection's mean, and keep their distances from it."""
    draws, notes = spread.draws, chosen.notes
    own, error = spread.total[["ultimate", "rmsep"]]
    if abs(gap := chosen.total["ultimate"] - own) > 2 * error:
        text = (
            f"The selection is {gap:+,.6g} from the mean of its spread, which is over two errors."
        )
        notes += (warn(f"{text} The range around it does not allow for such a difference."),)
    one_year, totals = spread.next_period()
    return replace(
        chosen,
        notes=notes,
        facts=chosen.facts | {"Spread": spread.method},
        process=spread.process,
        estimation=spread.estimation,
        draws=None if draws is None else draws - draws.mean(axis=0) + reserves,
        failed=spread.failed,
        one_year=one_year,
        one_year_totals=totals,
        horizon=spread.horizon,
        left_out=spread.left_out,
    )


def select(
    results: Mapping[Any, Reserve],
    weights: Any = None,
    ultimates: Any = None,
    spread: Reserve | None = None,
) -> Reserve:
    """Return a weighted mean of several methods' ultimates, as a reserve like any other.

    Parameters
    ----------
    results : mapping
        Undiscounted reserves of one book, by name. If some are paid and some incurred, the
        selection is of all that is unpaid, and has its `case` and `ibnr`.
    weights : mapping or DataFrame, optional
        For each name a number, or one for each origin as a list or by label. An origin's weights
        are scaled to add up to 1, and one that is not given is 0. By default all are equal.
    ultimates : mapping, optional
        Your own ultimates, for some origins.
    spread : Reserve, optional
        The result whose errors and draws are put around the selection. Without one, the variance
        is the weighted mean of the methods'.
    """
    if not isinstance(results, Mapping) or not results:
        raise DataError('Give the results by name, as in {"mack": a, "bf": b}.')
    parts = _nominal(results)
    around = _nominal({} if spread is None else {"The spread": spread})
    _check_alike(parts | around)
    lead = min(parts, key=lambda name: parts[name].basis != "paid")
    base, forecasts = parts[lead], list(parts.values())
    if np.ndim(ultimates) == 0 and not isinstance(ultimates, Mapping | None):
        raise DataError("ultimates must map origins to amounts, as in {2023: 1.2e6}.")
    manual = _by_origin({} if ultimates is None else ultimates, base, "An ultimate")
    is_manual = ~np.isnan(manual)
    shares = _weights(weights, list(parts), base, is_manual)
    each = np.array([part.figures(False)["ultimate"] for part in forecasts])
    reserves = np.where(is_manual, manual, (shares * each).sum(axis=0)) - base.latest

    used = [name for name, share in zip(parts, shares, strict=True) if share.any()]
    notes = list(dict.fromkeys(note for name in used for note in parts[name].notes))
    notes = [
        x if all(x in parts[name].notes for name in used)
        else f"{next(name for name in used if x in parts[name].notes)}: {x}"
        for x in notes
    ]  # fmt: skip
    facts = {"Methods": ", ".join(f"{name} ({parts[name].method})" for name in used)}
    if is_manual.any():
        facts["Set by hand"] = first_few([base.origins[k] for k in np.flatnonzero(is_manual)], 12)
    if base.basis == "paid" and (low := is_manual & (reserves < 0)).any():
        origins = first_few([base.origins[k] for k in np.flatnonzero(low)])
        notes.append(warn(f"The ultimate given for origin {origins} is less than it has paid."))
    cases = [x.latest - base.latest if x.basis != base.basis else x.case for x in forecasts]
    blended = blend(base, forecasts, shares, reserves)
    kept = (
        "origins", "developments", "latest", "months", "ratios", "basis", "valuation", "data",
        "fitted", "residuals", "future", "tail_payments", "calendar", "process", "estimation",
    )  # fmt: skip
    chosen = Forecast(
        **{name: getattr(blended, name) for name in kept},
        method="Selected",
        notes=tuple(notes),
        facts=facts,
        left_out=_MIXED,
        response=blended.responses * ~is_manual,
        case=next((case for case in cases if case is not None), None),
        selection={
            str(k): np.array([x, w * ~is_manual])
            for k, x, w in zip(parts, each, shares, strict=True)
        },
    )
    if around:
        chosen = _with_spread(chosen, around["The spread"], reserves)
    return with_forecast(results[lead], chosen)
