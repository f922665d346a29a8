"""Methods side by side, and against what happened next."""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from tweedie.errors import DataError, check_count, check_power, check_scale, kind_of, refitting
from tweedie.reserving.dynamic_model import dynamic
from tweedie.reserving.expected_losses import cape_cod
from tweedie.reserving.link_ratios import lognormal, mack
from tweedie.reserving.result import Reserve
from tweedie.reserving.tweedie_gee import gee
from tweedie.reserving.tweedie_glm import glm
from tweedie.triangles.grid import Grid
from tweedie.triangles.matching import label_key
from tweedie.triangles.triangle import Triangle, grid_of

_COLUMNS = ["reserve", "rmsep", "process_error", "estimation_error", "p", "scale", "note"]


def _row(result: Reserve) -> dict[str, Any]:
    note = "" if result.converged else "p is at the edge of its range, and is not an estimate."
    said = [x for x in result.notes if kind_of(x) in {"other model", "unfitted"}]
    note = note or " ".join(said)
    return {**result.total, "p": result.p, "scale": result.scale_name or "", "note": note}


def compare(
    methods: Triangle | Iterable[Reserve] | Mapping[str, Reserve],
    *,
    p: float | None = None,
    scale: str | float = "pearson",
    tail: Any = None,
) -> Any:
    """Return one table of total reserves and errors.

    Give results, or a triangle to run the usual methods on with this `p`, `scale` and `tail`. A
    method that has no solution for it gets a row with the reason in `note`.
    """
    rows = []
    if isinstance(methods, Triangle):
        p, scale = check_power(p), check_scale(scale)
        usual: dict[str, Callable[..., Reserve]] = {
            "Tweedie GLM": partial(glm, p=p, scale=scale),
            "Over-dispersed Poisson": partial(glm, p=1, scale=scale),
            "Gamma GLM": partial(glm, p=2, scale=scale),
            "Tweedie GEE, ar1": partial(gee, p=p, scale=scale),
            "Mack": mack,
            "Log-normal link ratios": lognormal,
            "Dynamic Tweedie model": dynamic,
        }
        usual |= {} if methods.exposure is None else {"Cape Cod": cape_cod}
        for name, method in usual.items():
            try:
                with refitting():
                    rows.append((name, _row(method(methods, tail=tail))))
            except DataError as error:
                rows.append((name, {"scale": "", "note": str(error)}))
    else:
        results = list(methods.values() if isinstance(methods, Mapping) else methods)
        if not all(isinstance(result, Reserve) for result in results):
            raise DataError("compare takes a Triangle, or a list or mapping of reserves.")
        names = list(methods) if isinstance(methods, Mapping) else [r.method for r in results]
        rows = list(zip(names, map(_row, results), strict=True))
    index = pd.Index([name for name, _ in rows], name="method")
    return pd.DataFrame([row for _, row in rows], index, _COLUMNS).astype(
        dict.fromkeys(_COLUMNS[:5], float)
    )


def _held_back(options: dict[str, Any], now: Grid, then: Grid) -> dict[str, Any]:
    """Return a method's options without the entries for periods and origins that were held back."""
    options, lost = dict(options), now.developments[then.shape[1] :]
    for name in options.keys() & {"factors", "sigmas"}:
        if isinstance(given := options[name], Mapping | pd.Series):
            keys = set(map(label_key, lost))
            options[name] = {k: x for k, x in given.items() if label_key(k) not in keys}
        elif np.ndim(given) == 1 and (name == "sigmas" or len(given) == now.shape[1] - 1):
            options[name] = list(given)[: max(len(given) - len(lost), 0)]
    prior = options.get("prior", ())
    is_bare = not isinstance(prior, pd.Series) or prior.index.equals(pd.RangeIndex(len(prior)))
    if is_bare and np.shape(prior) == (now.shape[0],):
        options["prior"] = list(prior)[: then.shape[0]]
    return options


def backtest(
    triangle: Triangle, method: Callable[..., Reserve] = glm, *, diagonals: int = 1, **options: Any
) -> Any:
    """Fit `method` without the last diagonals, and set its forecast of them against the truth.

    `options` go to the method, as they would for the whole triangle. A tail that is given as a
    number starts after the whole triangle's last period, so its payments are not tested. For a
    known outcome, use `Reserve.backtest`.
    """
    now = grid_of(triangle)
    earlier = triangle.hold_back(check_count("diagonals", diagonals, 1, 10**4))
    tail = options.get("tail")
    tail = tail.get("factor") if isinstance(tail, Mapping) else tail
    if not isinstance(tail, str | bool | None):
        triangle = Triangle(now.cut(np.minimum(now.ages, earlier.shape[1])))
    if isinstance(incurred := options.get("incurred"), Triangle):
        options["incurred"] = incurred.hold_back(diagonals)
    return method(earlier, **_held_back(options, now, grid_of(earlier))).backtest(triangle)
