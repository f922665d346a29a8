"""Plots of pricing models, from their tables and residuals, and of distributions."""

from typing import Any

import numpy as np
from scipy.special import ndtri

from tweedie.distribution import Tweedie
from tweedie.errors import DataError, require, suggestion
from tweedie.estimation.power import Power, critical_value
from tweedie.report.canvas import (
    BLUE,
    GREY,
    ORANGE,
    PALE,
    axes,
    colour_bar,
    exposure_bars,
    label_ticks,
    legend,
    plain,
    with_thousands,
)
from tweedie.report.views import Curve
from tweedie_core.arrays import Floats
from tweedie_core.scans import bands_of

MOST_LEVELS = 60
_MOST_POINTS = 3000
MOST_CURVES = 8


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


def largest_levels(table: Any, name: str, most: int = MOST_LEVELS) -> tuple[Any, str]:
    if len(table) <= most:
        return table, name
    rank = table["exposure"].rank(method="first", ascending=False, na_option="bottom")
    return table[rank <= most], f"{name} (the {most} largest of {len(table):,} levels)"


def solid_top(ax: Any, values: Any, exposure: Any, least: float = 0.0) -> None:
    """Set the height by the levels that hold nearly all exposure, and mark any above it."""
    values, exposure = np.nan_to_num(np.asarray(values, float), posinf=0), np.asarray(exposure)
    order = np.argsort(exposure)
    solid = values[order][exposure[order].cumsum() > 0.02 * exposure.sum()]
    top = 1.2 * max(min(values.max(), 1.5 * solid.max(initial=0)) or values.max(), least) or 1
    ax.set_ylim(min(0, 1.1 * values.min()), top)
    for line in list(ax.lines):
        x, y = (np.asarray(each, float) for each in line.get_data())
        ax.plot(x[y > top], np.full((y > top).sum(), 0.985 * top), "^", color=line.get_color())


def thinned(curve: Any) -> Any:
    return curve.iloc[np.unique(np.linspace(0, len(curve) - 1, _MOST_POINTS).astype(int))]


def _logarithmic(axis: Any) -> None:
    """Call it once the limits are set. The ticks are plain numbers, however short the range."""
    getattr(axis.axes, f"set_{axis.axis_name}scale")("log")
    low, high = axis.get_view_interval()
    ticker = require("matplotlib.ticker", "plots")
    steps = (1,) if high > 300 * low else (1, 2, 5) if high > 12 * low else (1, 1.5, 2, 3, 5, 7)
    axis.set_major_locator(
        ticker.LogLocator(subs=steps) if high > 3 * low else ticker.AutoLocator()
    )
    axis.set_minor_locator(ticker.NullLocator())
    with_thousands(axis)


def drivers(table: Any, ax: Any) -> Any:
    table = table[:15][::-1]
    ax = axes(
        ax, "What moves the rate", "Rate over the typical one, for the middle 90% of exposure", ""
    )
    ax.barh(range(len(table)), table["high"] - table["low"], 0.6, table["low"], color=BLUE)
    ax.axvline(1, color=GREY, linewidth=0.8)
    label_ticks(ax.yaxis, table.index)
    ax.set_xlim(min(table["low"].min(), 1) / 1.05, max(table["high"].max(), 1) * 1.05)
    _logarithmic(ax.xaxis)
    return ax


def _along(curve: Curve, levels: Any) -> Floats:
    return np.asarray(np.interp(levels.astype(float), curve.levels, curve.values))


def _curves(rows: Any, curve: Curve, ax: Any) -> None:
    """Draw a curve for each level, over the exposure of all."""
    pieces = rows["level"].map(str).str.rpartition(":")
    rows = rows.assign(group=pieces[0], x=_along(curve, pieces[2]))
    sizes = rows.groupby("group", sort=False)["exposure"].sum()
    for group in sizes.index[sizes.rank(method="first", ascending=False) <= MOST_CURVES]:
        own = rows[rows["group"] == group]
        label = plain(group, 22 if len(sizes) > 4 else 50)  # the legend must fit the axes
        (line,) = ax.plot(own["x"], own["relativity"], label=label, color=None if group else BLUE)
        ax.fill_between(
            own["x"],
            own["lower"],
            own["upper"].clip(upper=1e100),
            color=line.get_color(),
            alpha=0.15,
            linewidth=0,
        )
    if len(sizes) > 1:
        cut = f"The {MOST_CURVES} largest of {len(sizes):,}" if len(sizes) > MOST_CURVES else None
        lines = ax.get_lines()
        legend(
            ax,
            lines,
            [x.get_label() for x in lines],
            frameon=False,
            title=cut,
            ncols=1 + (len(sizes) > 4),
        )
    if np.isfinite(curve.exposure).all() and curve.exposure.any():
        edges = curve.edges
        exposure_bars(ax, curve.exposure, (edges[:-1] + edges[1:]) / 2, np.diff(edges))
    if curve.is_logarithmic:
        ax.set_xlim(curve.edges[0], curve.edges[-1])
        _logarithmic(ax.xaxis)


def _surface(rows: Any, name: str, curves: list[Curve], ax: Any) -> Any:
    """Draw a term of two curves, for its largest level, blank where there is no exposure."""
    pieces = (":" + rows["level"]).str.rsplit(":", n=2, expand=True)
    rows = rows.assign(
        group=pieces[0], x=_along(curves[-2], pieces[1]), y=_along(curves[-1], pieces[2])
    )
    group = rows.groupby("group", sort=False)["exposure"].sum().idxmax()
    own = rows[rows["group"] == group]
    grid = own.assign(relativity=own["relativity"].mask(own["exposure"] == 0)).pivot(
        index="y", columns="x", values="relativity"
    )
    reach = max(np.nanmax(np.abs(np.log(grid))), 0.01)
    ax = axes(
        ax,
        f"Relativities of {name}{group and ' for ' + group[1:]}",
        curves[-2].name,
        curves[-1].name,
    )
    mesh = ax.pcolormesh(
        grid.columns,
        grid.index,
        grid,
        cmap="RdBu_r",
        norm="log",
        vmin=np.exp(-reach),
        vmax=np.exp(reach),
    )
    for axis, curve in zip((ax.xaxis, ax.yaxis), curves[-2:], strict=True):
        if curve.is_logarithmic:
            ax.set(**{f"{axis.axis_name}lim": (curve.values.min(), curve.values.max())})
            _logarithmic(axis)
    colour_bar(mesh, "Relativity", np.exp(np.linspace(-reach, reach, 5)))
    return ax


def relativities(
    table: Any, term: str, level: float, ax: Any, curves: dict[str, list[Curve]]
) -> Any:
    name = term if (table["term"] == term).any() else term.removeprefix("C(").removesuffix(")")
    if not (table["term"] == name).any():
        raise DataError(f"The model has no term {term!r}. {suggestion(term, table['term'])}")
    rows = table[table["term"] == name]
    if len(own := curves.get(name, [])) > 1:
        return _surface(rows, name, own, ax)
    rows, label = (rows, own[0].name) if own else largest_levels(rows, name)
    ax = axes(ax, f"Relativities of {name}", label, f"Relativity, with {100 * level:g}% interval")
    if own:
        _curves(rows, own[0], ax)
    else:
        x = np.arange(len(rows))
        ax.vlines(x, rows["lower"], rows["upper"].clip(upper=1e100), color=BLUE)
        ax.plot(x, rows["relativity"], "o", color=BLUE, markersize=5)
        label_ticks(ax.xaxis, rows["level"])
        if rows["exposure"].notna().all():
            exposure_bars(ax, rows["exposure"])
    ax.axhline(1, color=GREY, linewidth=0.8)
    _frame_relativities(rows, ax)
    return ax


def _frame_relativities(rows: Any, ax: Any) -> None:
    """Neither a thin level nor its interval may flatten the others. What is cut off is marked."""
    solid = rows[(rows["relativity"] > 0) & ~(rows["upper"] > 4 * rows["lower"])]
    sure = np.append(solid["relativity"], 1)
    every = rows[["lower", "relativity", "upper"]].to_numpy().ravel()
    every = np.append(every[(every > 0) & (every < np.inf)], 1)
    slack = 1.6 if len(solid) > 1 else 10
    low, high = max(every.min(), sure.min() / slack), min(every.max(), sure.max() * slack)
    margin = max((high / low) ** 0.05, 1.01)
    ax.set_ylim(low / margin, high * margin)
    _logarithmic(ax.yaxis)
    for line in [x for x in ax.lines if x.get_marker() == "o"]:
        x, y = (np.asarray(each, float) for each in line.get_data())
        for beyond, end, marker in ((y < low / margin, low, "v"), (y > high * margin, high, "^")):
            if beyond.any():
                ax.plot(x[beyond], np.full(beyond.sum(), end), marker, color=BLUE)


def lasso_path(table: Any, effects: Any, chosen: float, ax: Any) -> Any:
    """`effects` has a column for each coefficient, and `table` the held-out deviance."""
    ax = axes(ax, "Lasso path", "Penalty", "Effect on the log rate")
    largest = effects.abs().max().nlargest(MOST_CURVES)
    ax.plot(
        table["penalty"],
        effects.drop(columns=largest.index).iloc[:, :500],
        color=GREY,
        linewidth=0.5,
        alpha=0.4,
    )
    named = [ax.plot(table["penalty"], effects[x], ".-"[len(table) > 1])[0] for x in largest.index]
    ax.axvline(chosen, color=GREY, linestyle=":")
    ax.set_xscale("log" if chosen > 0 else "linear")
    ax.invert_xaxis()
    legend(
        ax,
        named,
        list(map(plain, largest.index)),
        frameon=False,
        fontsize="x-small",
        ncols=2,
        loc="lower left",
    )
    if table["held_out_deviance"].notna().all():
        right = ax.twinx()
        right.plot(
            table["penalty"],
            100 * (table["held_out_deviance"] / table["held_out_deviance"].min() - 1),
            "k--",
        )
        right.set_ylabel("Held-out deviance over its least, % (dashed)")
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
    values, rate = (values, rate) if shown.all() else (values[shown], rate[shown])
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
        ticks = np.outer(10 ** np.arange(10), [1] if counts.max() > 300 else [1, 2, 5]).ravel()
        colour_bar(mesh, "Rows", ticks[ticks <= counts.max()], "{x:,.0f}")
    if values.size >= 200:
        group = bands_of(np.sort(rate)[rate.size * np.arange(1, 20) // 20], rate)
        rows = np.bincount(group)
        means = [np.bincount(group, x)[rows > 0] / rows[rows > 0] for x in (rate, values)]
        ax.plot(*means, color=ORANGE, label="Mean in 20 groups")
        ax.legend(loc="upper right")
    ax.axhline(0, color=GREY, linewidth=0.8)
    with_thousands(ax.xaxis)
    if values.size and rate.max() > 20 * rate.min():
        _logarithmic(ax.xaxis)
    return ax


def _rates(table: Any, ax: Any) -> None:
    x = np.arange(len(table))
    ax.plot(x, table["actual_rate"], "o", color=ORANGE, label="Actual")
    ax.plot(x, table["expected_rate"], "_-", color=BLUE, label="Expected")
    solid_top(ax, table[["actual_rate", "expected_rate"]].max(axis=1), table["exposure"])
    ax.set_ylim(bottom=min(0, 1.1 * table["actual_rate"].min()))
    label_ticks(ax.xaxis, table.index)
    with_thousands(ax.yaxis)
    ax.legend(loc="upper left", ncols=2, frameon=False)


def actual_vs_expected(table: Any, by: str, ax: Any) -> Any:
    if table.index.nlevels > 1:
        by, table = " and ".join(by), table.set_axis([f"{a}, {b}" for a, b in table.index])
    table, label = largest_levels(table, by)
    ax = axes(ax, f"Actual against expected by {by}", label, "Rate")
    _rates(table, ax)
    exposure_bars(ax, table["exposure"])
    return ax


def lift(table: Any, ax: Any) -> Any:
    ax = axes(ax, "Lift", "Group of equal exposure, from the lowest predicted rate", "Rate")
    _rates(table, ax)
    return ax


def lorenz(curve: Any, gini: float, ax: Any) -> Any:
    curve = thinned(curve)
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
