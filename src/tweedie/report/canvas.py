"""What all plots share: axes, colours, and labels that stay plain text."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from tweedie.errors import require
from tweedie.report.document import printable

BLUE, ORANGE, GREY, PALE = "#1f5fa8", "#d1600f", "#666666", "#dfe3e8"
SIZE = (7.2, 4.0)


def plain(text: object, longest: int = 70) -> str:
    """Return a label that matplotlib will not read as mathematics."""
    label = printable(f"{text:.6g}" if isinstance(text, float) else text)
    return (label if len(label) <= longest else label[: longest - 1] + "…").replace("$", r"\$")


def axes(ax: Any, title: str, x: str, y: str) -> Any:
    if ax is None:
        ax = require("matplotlib.pyplot", "plots").subplots(figsize=SIZE, layout="constrained")[1]
    ax.set_title(plain(title), loc="left")
    ax.set(xlabel=plain(x), ylabel=plain(y))
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def legend(ax: Any, lines: Sequence[Any], names: Iterable[str], **options: Any) -> None:
    """Name these lines, though matplotlib would hide a name that starts with an underscore."""
    box = ax.legend(lines, ["-"] * len(lines), **options)
    for text, line, name in zip(box.get_texts(), lines, names, strict=True):
        text.set_text(name)
        line.set_label(name)


def with_thousands(axis: Any) -> None:
    axis.set_major_formatter(lambda value, _: f"{value + 0.0:,.10g}")


def colour_bar(colours: Any, label: str, ticks: Any, style: str = "{x:.2f}") -> None:
    ax = colours.axes
    ax.figure.colorbar(colours, ax=ax, label=label, ticks=ticks, format=style).minorticks_off()


def _tick_at(axis: Any, places: Iterable[float]) -> None:
    """Unlike `set_ticks`, leave the ticks to be built when they are needed."""
    axis.set_major_locator(require("matplotlib.ticker", "plots").FixedLocator(list(places)))


def slant(axis: Any, angle: float) -> None:
    """Turn an x axis's labels, each to end under its tick. Later ticks copy the first."""
    axis.set_tick_params(labelrotation=angle)
    shift = require("matplotlib.transforms", "plots").ScaledTranslation
    for label in (tick.label1 for tick in axis.majorTicks):
        inches = label.get_fontsize() / 72 * np.sin(np.radians(angle)) / 2
        label.set_transform(label.get_transform() + shift(inches, 0, axis.figure.dpi_scale_trans))
        label.set_horizontalalignment("right")


def label_ticks(axis: Any, labels: Iterable[object], most: int = 30) -> None:
    """Label positions 0, 1, ... or, where there are many, evenly spaced ones."""
    texts = dict(enumerate(plain(label, 22) for label in labels))
    places = range(0, len(texts), -(-len(texts) // most) or 1)
    _tick_at(axis, places)
    axis.set_major_formatter(lambda place, _: texts.get(place, ""))
    if places:
        axis.set_view_interval(0, places[-1])
    if axis.axis_name == "x" and len(places) * (1 + max(map(len, texts.values()), default=0)) > 66:
        slant(axis, 60 if len(places) > 24 else 45)


def exposure_bars(ax: Any, exposure: Any, at: Any = None, widths: Any = 0.8) -> None:
    """Draw exposure behind the plot, on a scale of its own at the right."""
    heights, twin = np.asarray(exposure, float), ax.twinx()
    middles = np.arange(heights.size) if at is None else np.asarray(at)
    x = middles + np.outer([-0.5, -0.5, 0.5, 0.5], widths)
    corners = np.stack([x, np.outer([0, 1, 1, 0], heights)]).T
    bars = require("matplotlib.collections", "plots").PolyCollection
    twin.add_collection(bars(corners, facecolors=PALE, linewidths=0))
    twin.autoscale_view(scaley=False)
    twin.set_ylim(0, 2.5 * max(exposure.max(), 1e-300))
    twin.tick_params("y", colors=GREY)
    _tick_at(twin.yaxis, (tick for tick in twin.get_yticks() if tick <= 1.3 * exposure.max()))
    twin.set_ylabel("Exposure (bars)", color=GREY, loc="bottom")
    twin.spines[:].set_visible(False)
    with_thousands(twin.yaxis)
    ax.set_zorder(twin.get_zorder() + 1)
    ax.patch.set_visible(False)
