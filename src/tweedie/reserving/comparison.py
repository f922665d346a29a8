"""Methods side by side, and against what happened next."""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

import pandas as pd

from tweedie.errors import DataError, check_count, check_power, check_scale, kind_of, refitting
from tweedie.reserving.dynamic_model import dynamic
from tweedie.reserving.expected_losses import cape_cod
from tweedie.reserving.link_ratios import lognormal, mack
from tweedie.reserving.result import Reserve
from tweedie.reserving.tweedie_gee import gee
from tweedie.reserving.tweedie_glm import glm
from tweedie.triangles.triangle import Triangle, grid_of

_COLUMNS = ["reserve", "rmsep", "process_error", "estimation_error", "p", "scale", "note"]


def _row(result: Reserve) -> dict[str, Any]:
    note = "" if result.converged else "p is at the edge of its range, and is not an estimate."
    said = [x for x in result.notes if kind_of(x) == "other model"]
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


def backtest(
    triangle: Triangle, method: Callable[..., Reserve] = glm, *, diagonals: int = 1, **options: Any
) -> Any:
    """Fit `method` without the last diagonals, and set its forecast of them against the truth.

    `options` go to the method. For a known outcome, use `Reserve.backtest`.
    """
    grid_of(triangle)  # which refuses anything else
    earlier = triangle.hold_back(check_count("diagonals", diagonals, 1, 10**4))
    return method(earlier, **options).backtest(triangle)
