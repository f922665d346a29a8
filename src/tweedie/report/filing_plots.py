"""The plots of a filing."""

from typing import Any

import numpy as np

from tweedie.report import experience
from tweedie.report.canvas import BLUE, GREY, ORANGE, axes, exposure_bars, label_ticks, plain
from tweedie.report.pricing_plots import largest_levels
from tweedie_core.arrays import Floats

_STYLES: dict[str, dict[str, Any]] = {
    "current": {"color": GREY, "linestyle": "--", "marker": "s", "markersize": 4},
    "indicated": {
        "color": ORANGE,
        "linewidth": 1,
        "marker": "o",
        "markersize": 8,
        "fillstyle": "none",
    },
    "selected": {"color": BLUE, "linewidth": 2, "marker": "o", "markersize": 4},
}


def _percent(axis: Any, sign: str = "") -> None:
    axis.set_major_formatter(lambda value, _: f"{100 * value + 0.0:{sign}.3g}%")


def moves(table: Any, ax: Any) -> Any:
    experience.dislocation(table, ax).set_xlabel("Change of premium, as charged")
    return ax


def change_by(table: Any, name: str, ax: Any) -> Any:
    table, label = largest_levels(table, name)
    ax = axes(ax, f"Change of premium by {name}", label, "Change")
    ax.axhline(0, color=GREY, linewidth=0.8)
    ax.plot(table["change"].to_numpy(), "o", color=BLUE)
    label_ticks(ax.xaxis, table.index)
    _percent(ax.yaxis, "+")
    exposure_bars(ax, table["exposure"])
    return ax


def _grid(frame: Any, name: str, cells: Any, ax: Any) -> Any:
    """Show the selected relativities of two keys, where there are policies."""
    places = [np.unique(codes, return_index=True, return_inverse=True)[1:] for codes in cells]
    logs = np.full([firsts.size for firsts, _ in places], np.nan)
    shown = frame["selected"].where((frame["exposure"] > 0) & (frame["selected"] > 0))
    logs[places[0][1], places[1][1]] = np.log(shown)
    most = max(np.nanmax(np.abs(np.append(logs, 0))), 0.01)
    ax = axes(ax, f"Selected relativities of {name}", *frame.index.names[::-1])
    mesh = ax.imshow(
        logs,
        "RdBu_r",
        vmin=-most,
        vmax=most,
        aspect="auto",
        origin="lower",
        interpolation="nearest",
    )
    ax.set_facecolor("#eeeeee")
    ax.figure.colorbar(mesh, ax=ax, format=lambda value, _: f"{np.exp(value):.2f}")
    for k, axis in enumerate((ax.yaxis, ax.xaxis)):
        label_ticks(axis, frame.index.get_level_values(k)[places[k][0]], 12)
    return ax


def _steps(frame: Any, limits: Floats) -> tuple[Any, Floats]:
    """Return the bands from the first with policies to the last, and their finite edges."""
    used = np.flatnonzero(frame["exposure"].to_numpy()[: limits.size - 1] > 0)
    edges = limits[used[0] : used[-1] + 2].copy()
    inner = limits[np.isfinite(limits)]
    width = np.median(np.diff(inner)) if inner.size > 1 else 1
    edges[0] = edges[1] - width if np.isinf(edges[0]) else edges[0]
    edges[-1] = edges[-2] + width if np.isinf(edges[-1]) else edges[-1]
    return frame.iloc[used[0] : used[-1] + 1], edges


def relativities(frame: Any, name: str, cells: Any, limits: Floats | None, ax: Any) -> Any:
    if len(cells) == 2 and len(frame) > 30 and np.prod(cells.max(axis=1) + 1.0) < 1e5:
        return _grid(frame, name, cells, ax)
    frame = frame.iloc[np.lexsort(cells[::-1])]
    bars: tuple[Any, ...]
    drawn = [x for x in _STYLES if x in frame]
    if limits is not None and limits.size > 13 and frame["exposure"].iloc[: limits.size - 1].any():
        (frame, edges), ax = _steps(frame, limits), axes(ax, name, name, "Relativity")
        for x in drawn:
            style = {k: v for k, v in _STYLES[x].items() if k.startswith(("color", "line"))}
            ax.stairs(frame[x], edges, baseline=None, label=x.capitalize(), **style)
        bars = (
            frame["exposure"] * np.diff(edges).min() / np.diff(edges),
            (edges[1:] + edges[:-1]) / 2,
            np.diff(edges),
        )
    else:
        frame, label = largest_levels(frame[frame["exposure"] > 0], name)
        ax, bars = axes(ax, name, label, "Relativity"), (frame["exposure"], None, 0.8)
        for x in drawn:
            style = _STYLES[x] | ({"linestyle": "none"} if limits is None else {})
            ax.plot(frame[x].to_numpy(), label=x.capitalize(), **style)
        label_ticks(ax.xaxis, (plain(", ".join(x)) for x in frame.index))
    solid = frame[frame["exposure"] > 1e-3 * frame["exposure"].max()]
    ax.set_ylim(0, 1.25 * (np.nanmax([*solid[drawn].max(), frame["selected"].max(), 0]) or 1))
    ax.legend(loc="upper left", ncols=3, frameon=False)
    exposure_bars(ax, *bars)
    return ax
