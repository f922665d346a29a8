"""What a search added, and the claims against the rates in a pair of columns."""

import re
from typing import Any

import numpy as np

from tweedie.report.canvas import GREY, axes, label_ticks, legend, plain
from tweedie.report.document import Table

_MOST_LINES, _MOST_POINTS = 6, 30
_LONG_LIST = re.compile(r"\[([^][,]+), [^][]{16,}, ([^][,]+)\]")


def abridged(term: str) -> str:
    """Return a term with only the ends of its long lists."""
    return _LONG_LIST.sub(r"[\1, ..., \2]", term)


def steps_table(steps: Any) -> Table:
    names = ["part"] * (steps["part"].nunique() > 1) + ["reason", "cells", "evidence", "needed"]
    shown = steps[names].rename(columns=str.capitalize)
    footnote = (
        "The evidence is a term's gain in log marginal likelihood, given the terms before it. A "
        "column's own term must also pass its test in the fitted model."
    )
    formats = dict.fromkeys(("Evidence", "Needed"), "{:,.1f}".format) | {"Cells": "{:,.0f}".format}
    return Table.of("What the search added, in order", shown, len(names) - 3, formats, footnote)


def _largest(table: Any, level: int, most: int) -> list[Any]:
    sizes = table["share"].groupby(level=level, sort=False).sum()
    return list(sizes.index[(sizes.rank(method="first", ascending=False) <= most) & (sizes > 0)])


def interaction(table: Any, level: float, ax: Any) -> Any:
    """Draw a series for each level of the shorter side."""
    sizes = [table.index.unique(k).size for k in (0, 1)]
    what = {"frequency": " claims", "severity": " sizes of claims"}.get(table.attrs["part"], "")
    table = table.swaplevel() if sizes[0] > sizes[1] else table
    (by, along), lines = table.index.names, _largest(table, 0, _MOST_LINES)
    points = _largest(table, 1, _MOST_POINTS)
    cut = [
        f" (the {n} largest)" * (n < size)
        for n, size in zip((len(lines), len(points)), sorted(sizes), strict=True)
    ]
    title = f"Actual over expected{what}, with {100 * level:g}% intervals"
    ax, drawn = axes(ax, title, along + cut[1], "Actual / expected"), []
    for k, name in enumerate(lines):
        own = table.xs(name, level=0).loc[points]
        at = np.arange(len(points)) + 0.6 * ((k + 0.5) / len(lines) - 0.5)
        drawn += ax.plot(at, own["ratio"], "o", markersize=4)
        ax.vlines(at, own["lower"], own["upper"], color=drawn[-1].get_color(), linewidth=1)
    solid = table[table["share"] >= 0.3 * table["share"][table["share"] > 0].median()]
    low, high = min(solid["lower"].min(), 1), max(solid["upper"].max(), 1)
    ax.set_ylim(low - 0.05 * (high - low) - 1e-3, high + 0.25 * (high - low) + 1e-3)
    ax.axhline(1, color=GREY, linewidth=0.8)
    label_ticks(ax.xaxis, points)
    options = {"frameon": False, "loc": "upper left", "ncols": 3, "fontsize": "small"}
    legend(ax, drawn, map(plain, lines), title=plain(by + cut[0]), **options)
    return ax
