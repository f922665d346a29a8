"""Plots of reserves."""

from typing import Any

import numpy as np
import pandas as pd

from tweedie.errors import require
from tweedie.report.canvas import (
    BLUE,
    GREY,
    ORANGE,
    PALE,
    axes,
    label_ticks,
    legend,
    plain,
    with_thousands,
)
from tweedie.report.reserve_book import name_of
from tweedie.report.reserves import money
from tweedie.report.views import Book, Development
from tweedie_core.arrays import Floats


def development(view: Development, ax: Any) -> Any:
    square, ages = view.square, view.ages
    amounts = "Cumulative payments" if view.basis == "paid" else "Incurred amounts"
    ax = axes(ax, "Development, with forecasts dashed", "Development period", amounts)
    colours = require("matplotlib", "plots").colormaps["viridis"](np.linspace(0, 0.9, len(ages)))
    x, step, lines = np.arange(square.shape[1]), -(-len(ages) // 12), []
    for row, age, colour in zip(square.to_numpy(), ages, colours, strict=True):
        lines += ax.plot(x[:age], row[:age], "o-", markevery=[age - 1], markersize=3, color=colour)
        ax.plot(x[age - 1 :], row[age - 1 :], "--", color=colour, linewidth=1)
    label_ticks(ax.xaxis, square.columns, 15)
    with_thousands(ax.yaxis)
    names = [plain(origin, 16) for origin in square.index]
    legend(
        ax,
        lines[::step],
        names[::step],
        title="Origin",
        loc="center left",
        bbox_to_anchor=(1, 0.5),
        frameon=False,
        fontsize="small",
    )
    return ax


def residual_map(view: Development, ax: Any) -> Any:
    values = np.ma.masked_invalid(view.residuals)
    ax = axes(ax, "Standardised residuals", "Development period", "Origin")
    image = ax.imshow(
        values, cmap="RdBu_r", vmin=-3, vmax=3, aspect="auto", interpolation="nearest"
    )
    ax.figure.colorbar(image, ax=ax, extend="both", label=f"Red: more {view.basis} than fitted")
    if max(values.shape) <= 15:
        for i, j in np.argwhere(~np.ma.getmaskarray(values)):
            colour = "white" if abs(values[i, j]) > 1.8 else "black"
            ax.text(
                j,
                i,
                f"{round(values[i, j], 1) + 0.0:.1f}",
                ha="center",
                va="center",
                fontsize=8,
                color=colour,
            )
    label_ticks(ax.xaxis, view.square.columns, 15)
    label_ticks(ax.yaxis, view.square.index, 15)
    return ax


def reserve_distribution(totals: Floats, reserve: float, ax: Any) -> Any:
    ax = axes(ax, "Distribution of the outcome", "Total", "Replicates")
    low, high = np.quantile(totals, [0, 0.999])
    ax.hist(
        totals,
        bins=60,
        range=(low, max(high, low + 1e-6 * abs(low))),
        color=PALE,
        edgecolor=GREY,
        linewidth=0.4,
    )
    marks = {
        "Mean": (reserve, BLUE, "-"),
        "75%": (np.quantile(totals, 0.75), ORANGE, "--"),
        "99.5%": (np.quantile(totals, 0.995), ORANGE, "-"),
    }
    for name, (value, colour, style) in marks.items():
        ax.axvline(value, color=colour, linestyle=style, label=f"{name}: {money(reserve)(value)}")
    ax.locator_params("x", nbins=6)
    with_thousands(ax.xaxis)
    ax.legend(loc="upper right")
    return ax


def run_off(book: Book, ax: Any) -> Any:
    """Draw the largest lines apart, and the periods after the fifteenth as one."""
    ax = axes(ax, "Run-off", "Calendar period", "Expected amount")
    flows = pd.concat([line.by_calendar for line in book.lines.values()], axis=1).fillna(0)
    flows = flows.set_axis(list(map(name_of, book.lines)), axis=1)
    flows = flows.iloc[:, np.argsort(-flows.sum().to_numpy(), kind="stable")]
    if flows.shape[1] > 9:
        flows = flows.iloc[:, :8].assign(Others=flows.iloc[:, 8:].sum(axis=1))
    if len(flows) > 16:
        flows = pd.concat([flows.iloc[:15], flows.iloc[15:].sum().to_frame("Later").T])
    tops, bars = np.zeros((2, len(flows))), []  # of the negative amounts, and of the positive
    for amounts in flows.to_numpy().T:
        place = (amounts >= 0).astype(int), np.arange(len(flows))
        bars.append(ax.bar(place[1], amounts, bottom=tops[place]))
        tops[place] += amounts
    label_ticks(ax.xaxis, flows.index, 16)
    with_thousands(ax.yaxis)
    legend(ax, bars, [plain(name, 24) for name in flows.columns], frameon=False)
    return ax
