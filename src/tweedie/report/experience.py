"""Tables and plots of the raw experience, and of a model against the current premiums."""

from typing import Any

import numpy as np

from tweedie.errors import DataError, suggestion
from tweedie.report.canvas import (
    BLUE,
    GREY,
    ORANGE,
    axes,
    exposure_bars,
    label_ticks,
    legend,
    plain,
    with_thousands,
)
from tweedie.report.document import Document, Table, number
from tweedie.report.pricing_plots import MOST_CURVES, largest_levels, solid_top, thinned
from tweedie.report.views import Premiums

UP_AND_DOWN = "Up and down are the shares of exposure that move by more than 10%."
BETTER_LINE = "The dots should follow the better of the two lines."
_MOST_LEVELS = 200
_FIGURES = ("pure_premium", "frequency", "loss_ratio", "severity", "exposure")


def signed(value: float) -> str:
    return f"{value:+.1%}" if np.isfinite(value) else ""


def verdict(view: Premiums) -> str:
    if view.gini is None:
        return "These rows have no claims to judge the two by."
    gini, error = view.gini
    found = "The model finds risks that the current premiums misprice"
    if not gini > 2 * error:
        found = "These rows do not show that the model improves on the current premiums"
    elif view.is_in_sample:
        found = (
            "The model was fitted to these rows, which flatter it, so only held-out rows can show "
            "that it improves on the current premiums"
        )
    return (
        f"{found}: the Gini index of the ordered Lorenz curve is {gini:.3f}, with a standard "
        f"error of {error:.3f}."
    )


def lift_in_words(lift: Any, gini: float | None, aside: str = "") -> str:
    low, high = map(number, lift["actual_rate"].iloc[[0, -1]])
    text = (
        f"The group that it rates lowest cost {low} per unit of exposure, and the highest {high}."
    )
    score = (
        "" if gini is None else f" Its Gini index is {gini:.3f}, where one rate for all scores 0."
    )
    return text + aside + score


def lift_table(title: str, lift: Any, names: list[str]) -> str:
    """`names` are those of the actual rate, the expected one and their ratio."""
    shown = lift[["exposure", "actual_rate", "expected_rate", "ratio"]].rename_axis("Group")
    return levels_table(title, shown.set_axis(["exposure", *names], axis=1)).folded(most=0)


def describe(view: Premiums) -> Document:
    lift = view.double_lift.filter(regex="exposure|_index").reset_index()
    lift.columns = ["Group", "Exposure", "Actual", "Model", "Current"]
    moves = view.dislocation[["share", "change"]].reset_index()
    moves.columns = ["Change of premium", "Share of exposure", "Mean change"]
    formats = {"Share of exposure": "{:.1%}".format, "Mean change": signed}
    tables = [
        Table.of(
            "Double lift: rates over their means, from where the model is lowest against the "
            "current premium",
            lift,
        ),
        Table.of("Dislocation, with the model scaled to the current total", moves, 1, formats),
    ]
    facts = {
        "Rows": f"{view.rows:,}",
        "Verdict": verdict(view),
        "Total": f"the model's is {signed(view.change)} on the current premiums, before scaling",
    }
    return Document("The model against the current premiums", facts, tables, list(view.notes))


def levels_table(title: str, table: Any) -> Table:
    """Show a frame whose index holds one or two variables."""
    shown = table.reset_index(allow_duplicates=True)
    shown.columns = [*table.index.names, *(x.replace("_", " ").capitalize() for x in table.columns)]
    formats = dict.fromkeys(("Loss ratio", "Share", "Up", "Down"), lambda x: f"{x:.1%}" * (x == x))
    formats |= {"Change": signed, "Claims": lambda x: f"{x:,.0f}" if x % 1 == 0 else number(x)}
    return Table.of(title, shown, table.index.nlevels, formats)


def by_level(title: str, tables: dict[str, Any], columns: list[str]) -> str:
    """Return a folded table for each variable, whose name ends its title."""
    shown = (largest_levels(table, name, _MOST_LEVELS) for name, table in tables.items())
    return "".join(levels_table(f"{title} {name}", x[columns]).folded(most=0) for x, name in shown)


def one_way(table: Any, figure: str | None, ax: Any) -> Any:
    """With two variables, the second has a line for each of its largest levels."""
    figure = figure or next(name for name in _FIGURES if name in table)
    if figure not in table:
        raise DataError(f"The table has no column {figure!r}. {suggestion(figure, table.columns)}")
    words, names = figure.replace("_", " ").capitalize(), table.index.names
    totals, label = largest_levels(table[["exposure"]].groupby(level=0, sort=False).sum(), names[0])
    ax = axes(ax, f"{words} by {' and '.join(names)}", label, words)
    lines = {"": table}
    if len(names) > 1:
        sizes = table["exposure"].groupby(level=1, sort=False).sum()
        kept = sizes.index[sizes.rank(method="first", ascending=False) <= MOST_CURVES]
        lines = {plain(level): table.xs(level, level=1) for level in kept}
    drawn = []
    for name, own in lines.items():
        values, colour = own[figure].reindex(totals.index).to_numpy(), None if name else BLUE
        drawn += ax.plot(values, "o-", markersize=4, linewidth=0.8, color=colour)
    if len(lines) > 1:
        legend(ax, drawn, lines, title=plain(names[1]), frameon=False, ncols=1 + (len(lines) > 4))
    solid_top(ax, table[figure], table["exposure"])
    label_ticks(ax.xaxis, totals.index)
    with_thousands(ax.yaxis)
    exposure_bars(ax, totals["exposure"])
    return ax


def double_lift(table: Any, ax: Any) -> Any:
    x = "Group of equal exposure, by the model over the current premium"
    ax = axes(ax, "Double lift", x, "Rate over its mean")
    ax.plot(table.index, table["actual_index"], "o", color=ORANGE, label="Actual")
    ax.plot(table.index, table["expected_index"], color=BLUE, label="Model")
    ax.plot(table.index, table["current_index"], "--", color=GREY, label="Current")
    ax.set_xticks(table.index[:: -(-len(table) // 20)])
    ax.legend(frameon=False, ncols=3)
    return ax


def ordered_lorenz(curve: Any, gini: tuple[float, float], ax: Any) -> Any:
    x = "Share of current premium, by the model over the current premium"
    ax, curve = axes(ax, "Ordered Lorenz curve", x, "Share of claims"), thinned(curve)
    ax.plot([0, 1], [0, 1], color=GREY, linewidth=0.8, label="Current premiums")
    ax.plot(
        curve["current"],
        curve["actual"],
        color=BLUE,
        label="Model, Gini {:.3f} ± {:.3f}".format(*gini),
    )
    ax.legend(loc="upper left", frameon=False)
    return ax


def dislocation(table: Any, ax: Any) -> Any:
    ax = axes(ax, "Dislocation", "Change of premium, at the same total", "Share of exposure")
    sides = np.sign(np.arange(len(table)) - len(table) // 2)
    ax.bar(range(len(table)), table["share"], color=np.array([GREY, ORANGE, BLUE])[sides])
    label_ticks(ax.xaxis, table.index)
    ax.yaxis.set_major_formatter(lambda value, _: f"{value:.0%}")
    return ax
