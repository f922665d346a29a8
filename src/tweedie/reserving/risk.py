"""Quantiles and tail values at risk of simulated totals, with their Monte Carlo errors."""

from typing import Any

import numpy as np
import pandas as pd

from tweedie.errors import DataError
from tweedie_core.arrays import Floats


def check_levels(q: Any) -> Floats:
    levels = np.asarray(q, float)
    if not ((levels > 0) & (levels < 1)).all():
        raise DataError(f"q must lie between 0 and 1, such as 0.995, not {q!r}.")
    return levels


def risk_table(totals: Floats, levels: Floats) -> Any:
    quantile, half = np.quantile(totals, levels), np.sqrt(levels * (1 - levels) / totals.size)
    low, high = (np.quantile(totals, np.clip(levels + sign * half, 0, 1)) for sign in (-1, 1))
    excess = np.maximum(totals[:, None] - quantile, 0) / (1 - levels)
    columns = {
        "quantile": quantile,
        "quantile_error": (high - low) / 2,
        "tvar": quantile + excess.mean(axis=0),
        "tvar_error": excess.std(axis=0) / np.sqrt(totals.size),
    }
    return pd.DataFrame(columns, pd.Index(levels, name="q"))
