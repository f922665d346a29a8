"""Plots of pricing models, from their tables and residuals, and of distributions."""

from typing import Any

import numpy as np
from scipy.special import ndtri

from tweedie.distribution import Tweedie
from tweedie.errors import DataError, suggestion
from tweedie.fitting.power import Power, critical_value
from tweedie.report.canvas import (
    BLUE,
    GREY,
    ORANGE,
    PALE,
    axes,
    exposure_bars,
    label_ticks,
    plain,
    with_thousands,
)
from tweedie_core.arrays import Floats

MOST_LEVELS = 60
_MOST_POINTS = 3000


def profile(table: Any, power: Power, level: float, ax: Any) -> Any:
    ax = axes(ax, "Profile likelihood of the power", "p", "Log-likelihood, less its maximum")
    ax.plot(table["p"], table["loglik"] - table["loglik"].max(), "o-", color=BLUE, markersize=3)
    if power.stderr is not None:
        low, high = power.interval(level)
        ax.axvspan(
            low, high, color=PALE, label=f"{100 * level:g}% interval, {low:.4f} to {high:.4f}"
        )
        ax.axhline(-(critical_value(level) ** 2) / 2, color=GREY, linestyle=":")
    if table["p"].min() <= power.p <= table["p"].max():
        ax.axvline(power.p, color=ORANGE, label=f"p = {power.p:.4f}")
        ax.legend(loc="lower center")
    return ax


def _largest(table: Any, name: str) -> tuple[Any, str]:
    if len(table) <= MOST_LEVELS:
        return table, name
    rank = table["exposure"].rank(method="first", ascending=False, na_option="bottom")
    return table[
        rank <= MOST_LEVELS
    ], f"{name} (the {MOST_LEVELS} largest of {len(table):,} levels)"


def relativities(table: Any, term: str, level: float, ax: Any) -> Any:
    name = term if (table["term"] == term).any() else term.removeprefix("C(").removesuffix(")")
    if not (table["term"] == name).any():
        raise DataError(f"The model has no term {term!r}. {suggestion(term, table['term'])}")
    rows, label = _largest(table[table["term"] == name], name)
    ax = axes(ax, f"Relativities of {name}", label, f"Relativity, with {100 * level:g}% interval")
    if rows["exposure"].isna().all() and all(isinstance(x, float) for x in rows["level"]):
        x = rows["level"].to_numpy(float)
        ax.fill_between(x, rows["lower"], rows["upper"], color=PALE)
        ax.plot(x, rows["relativity"], color=BLUE)
    else:
        x = np.arange(len(rows))
        ax.vlines(x, rows["lower"], rows["upper"].clip(upper=1e100), color=BLUE)
        ax.plot(x, rows["relativity"], "o", color=BLUE, markersize=5)
        label_ticks(ax.xaxis, rows["level"])
        if rows["exposure"].notna().all():
            exposure_bars(ax, rows["exposure"])
    ax.axhline(1, color=GREY, linewidth=0.8)
    # One thin level's interval must not flatten the others.
    ax.set_ylim(
        0, 1.05 * max(1, min(np.nan_to_num(rows["upper"]).max(), 2 * rows["relativity"].max()))
    )
    return ax


def qq(values: Floats, ax: Any) -> Any:
    values = np.sort(values[np.isfinite(values)])
    ends = (
        np.unique(np.geomspace(1, max(values.size / 2, 1), _MOST_POINTS // 2).astype(int))[
            : values.size
        ]
        - 1
    )
    ranks = (
        np.union1d(ends, values.size - 1 - ends)
        if values.size > _MOST_POINTS
        else np.arange(values.size)
    )
    ax = axes(
        ax, "Quantile residuals against the normal law", "Normal quantile", "Quantile residual"
    )
    ax.axline((0, 0), slope=1, color=GREY, linewidth=0.8)
    ax.plot(ndtri((ranks + 0.5) / values.size), values[ranks], ".", color=BLUE, markersize=3)
    return ax


def _histogram(x: Floats, y: Floats, shape: tuple[int, int]) -> tuple[Any, Floats, Floats]:
    """Return the counts and edges of even bins, which need no search."""
    cell, edges = np.zeros(x.size, np.intp), []
    for values, bins in zip((x, y), shape, strict=True):
        low, width = values.min(), np.ptp(values) or 1
        cell = cell * bins + np.minimum((values - low) * (bins / width), bins - 1).astype(np.intp)
        edges.append(np.linspace(low, low + width, bins + 1))
    return np.bincount(cell, minlength=shape[0] * shape[1]).reshape(shape), edges[0], edges[1]


def residuals(values: Floats, rate: Floats, kind: str, ax: Any) -> Any:
    shown = np.isfinite(values) & (rate > 0)
    values, rate = values[shown], rate[shown]
    ax = axes(ax, f"{kind.capitalize()} residuals", "Fitted rate", "Residual")
    if values.size <= _MOST_POINTS or np.ptp(rate) == 0:
        step = -(-values.size // _MOST_POINTS) or 1
        ax.plot(rate[::step], values[::step], ".", color=BLUE, markersize=3, alpha=0.6)
    else:
        counts, x, y = _histogram(np.log(rate), values, (90, 70))
        mesh = ax.pcolormesh(
            np.exp(x),
            y,
            np.ma.masked_equal(counts.T, 0),
            norm="log",
            cmap="viridis_r",
            rasterized=True,
        )
        ax.figure.colorbar(mesh, ax=ax, label="Rows")
    if values.size >= 200:
        group = np.sort(rate)[rate.size * np.arange(1, 20) // 20].searchsorted(rate, "right")
        rows = np.bincount(group)
        means = [np.bincount(group, x)[rows > 0] / rows[rows > 0] for x in (rate, values)]
        ax.plot(*means, color=ORANGE, label="Mean in 20 groups")
        ax.legend(loc="upper right")
    ax.axhline(0, color=GREY, linewidth=0.8)
    ax.set_xscale("log" if values.size and rate.max() > 20 * rate.min() else "linear")
    with_thousands(ax.xaxis)
    return ax


def _rates(table: Any, ax: Any) -> None:
    x = np.arange(len(table))
    ax.plot(x, table["actual_rate"], "o", color=ORANGE, label="Actual")
    ax.plot(x, table["expected_rate"], "_-", color=BLUE, label="Expected")
    ax.set_ylim(
        bottom=min(0, table["actual_rate"].min()),
        top=1.2 * table[["actual_rate", "expected_rate"]].max().max(),
    )
    label_ticks(ax.xaxis, table.index)
    with_thousands(ax.yaxis)
    ax.legend(loc="upper left", ncols=2, frameon=False)


def actual_vs_expected(table: Any, by: str, ax: Any) -> Any:
    table, label = _largest(table, by)
    ax = axes(ax, f"Actual against expected by {by}", label, "Rate")
    _rates(table, ax)
    exposure_bars(ax, table["exposure"])
    return ax


def lift(table: Any, ax: Any) -> Any:
    ax = axes(ax, "Lift", "Group of equal exposure, from the lowest predicted rate", "Rate")
    _rates(table, ax)
    return ax


def lorenz(curve: Any, gini: float, ax: Any) -> Any:
    curve = curve.iloc[np.unique(np.linspace(0, len(curve) - 1, _MOST_POINTS).astype(int))]
    ax = axes(
        ax, "Lorenz curve", "Share of exposure, from the lowest predicted rate", "Share of claims"
    )
    ax.plot([0, 1], [0, 1], color=GREY, linewidth=0.8, label="One rate for all")
    ax.plot(curve["exposure"], curve["actual"], color=BLUE, label=f"Model, Gini {gini:.3f}")
    ax.legend(loc="upper left", frameon=False)
    return ax


def density(law: Tweedie, *, ax: Any = None) -> Any:
    """Plot one distribution's density, or a few, each with its mass at zero."""
    laws = np.broadcast(law.mu, law.phi, law.p)
    if laws.size > 10:
        raise DataError(f"That is {laws.size:,} distributions. Plot at most 10.")
    ax, heights = axes(ax, "Tweedie distribution", "y", "Density"), []
    for mu, phi, p in laws:
        one = type(law)(mu, phi, p)
        mass, label = float(one.zero_probability()), plain(f"mu {mu:.4g}, phi {phi:.4g}, p {p:.4g}")
        low, high = one.ppf([1e-4, 1 - 0.005 * (1 - mass)])
        if p == 1:
            y = np.unique(np.rint(np.linspace(low, high, 200) / phi)) * phi
            ax.plot(y, values := one.pdf(y), "o", markersize=4, label=label)
        else:
            y = np.linspace(low, high, 601)[1:]
            label += f"; P(Y = 0) = {mass:.3g}" if mass > 1e-4 else ""
            (line,) = ax.plot(y, values := one.pdf(y), label=label)
            if mass > 1e-4:  # on the axes' own height, as a probability has not a density's units
                ax.plot(
                    [0, 0],
                    [0, mass],
                    "-o",
                    markevery=[1],
                    linewidth=3,
                    color=line.get_color(),
                    transform=ax.get_xaxis_transform(),
                    clip_on=False,
                )
        heights.append(values[values.size // 100 :].max())
    ax.set_ylim(0, 1.15 * max(heights))
    if (np.asarray(law.zero_probability()) * (np.asarray(law.p) != 1) > 1e-4).any():
        top = ax.get_ylim()[1]
        right = ax.secondary_yaxis("right", functions=(lambda y: y / top, lambda q: q * top))
        right.set_ylabel("Mass at zero (dot)")
    ax.legend(frameon=False)
    return ax
