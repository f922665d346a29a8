"""The relativities that rest on next to no claims."""

from typing import Any

import numpy as np

from tweedie.errors import counted
from tweedie.tariff.tables import CLAIMS, ZONE, RatingTable

FEW = 5  # rows with a claim
_NEAR = 0.05  # bands whose relativities differ by less than this share their claims


def is_thin(table: RatingTable) -> Any:
    """Mark the rows that policies fall in, but that have few claims behind them.

    A curve is estimated from its neighbouring bands too, so a band counts the claims of all that
    have the same levels and about the same relativity. A zone counts those of its levels.
    """
    if CLAIMS not in table.figures:
        return np.zeros(table.relativity.size, bool)
    claims: Any = np.nan_to_num(table.figures[CLAIMS])
    if ZONE in table.figures:
        zones = np.unique(table.figures[ZONE], return_inverse=True)[1]
        claims = np.bincount(zones, claims)[zones]
    elif any(key.limits is not None for key in table.keys):
        levels = table.cells[[k for k, key in enumerate(table.keys) if key.limits is None]]
        groups = np.unique(np.vstack([0 * claims, levels]), axis=1, return_inverse=True)[1].ravel()
        along = 1e4 * groups + np.log(np.nan_to_num(table.relativity) + 1e-300)
        order = np.argsort(along)
        sums = np.append(0, claims[order].cumsum())
        low, high = (along[order].searchsorted(along + x) for x in (-_NEAR, _NEAR))
        claims = sums[high] - sums[low]
    return (claims < FEW) & (table.figures.get("exposure", 1) > 0)


def thin_notes(tables: tuple[RatingTable, ...]) -> list[str]:
    """A relativity near 1 says little, however few its claims."""
    notes = []
    for table in tables:
        away = np.abs(np.log(np.nan_to_num(table.relativity, nan=1) + 1e-300))
        if (rows := np.flatnonzero(is_thin(table) & (away > 2 * _NEAR))).size:
            exposure = table.figures["exposure"]
            worst = [
                f"{table.label(k)} ({table.relativity[k]:.2f})"
                for k in rows[np.argsort(-away[rows])][:3]
            ]
            notes.append(
                f"In {table.name}, fewer than {FEW} rows with a claim lie behind "
                f"{counted(rows.size, 'row')} of the table, with "
                f"{exposure[rows].sum() / exposure.sum():.1%} "
                f"of the exposure. Furthest from 1: {'; '.join(worst)}."
            )
    return notes
