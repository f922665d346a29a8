"""What a reserve says of itself."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from tweedie.report.document import Document, Table, number
from tweedie.report.views import Reserving

_TITLES = {
    "latest": "Paid to date",
    "reserve": "Reserve",
    "ultimate": "Ultimate",
    "rmsep": "Root MSEP",
    "process_error": "Process error",
    "estimation_error": "Estimation error",
}


def money(size: float) -> Callable[[float], str]:
    """Return a format with the decimals that amounts of this size need."""
    decimals = (
        int(np.clip(3 - np.floor(np.log10(abs(size))), 0, 12)) if np.isfinite(size) and size else 0
    )
    return lambda value: "" if np.isnan(value) else f"{round(value, decimals) + 0.0:,.{decimals}f}"


def money_table(
    title: str, frame: Any, size: float, formats: dict[str, Any] | None = None, footnote: str = ""
) -> Table:
    return Table.of(
        title, frame, 1, dict.fromkeys(frame.columns, money(size)) | (formats or {}), footnote
    )


def _share(value: float) -> str:
    return f"{value:.1%}" if np.isfinite(value) else ""


def comparison(table: Any) -> Document:
    shown = (
        table.drop(columns="note")
        .rename(columns=_TITLES | {"scale": "Scale"})
        .reset_index(names="Method")
    )
    notes = [f"{name}: {note}" for name, note in table["note"].items() if note]
    formats = {"p": lambda p: "" if np.isnan(p) else f"{p:.4g}", "Scale": str}
    return Document(
        "Reserving methods compared",
        {},
        [money_table("", shown, table["reserve"].max(), formats)],
        notes,
    )


def describe(result: Reserving, in_full: bool = False) -> Document:
    total, origins = result.total, result.by_origin
    size = total["reserve"] or total["latest"]
    amount = money(size)
    facts = {
        "Reserve": amount(total["reserve"]),
        "Root MSEP": f"{amount(total['rmsep'])} (process {amount(total['process_error'])}, "
        f"estimation {amount(total['estimation_error'])})",
        **result.facts,
    }
    if result.scale is not None:
        facts["Scale"] = f"{number(result.scale, 5)}, {result.scale_name}"
    if result.correlation is not None and not np.ndim(result.correlation):
        facts["Correlation"] = f"{result.correlation:.4f}"

    rows = pd.concat([origins, total.to_frame("Total").T]).rename(columns=_TITLES)
    rows.insert(4, "% of reserve", rows["Root MSEP"] / rows["Reserve"].abs())
    tables = [
        money_table("By origin", rows.reset_index(names="Origin"), size, {"% of reserve": _share})
    ]
    if len(scales := result.scales) > 1 or result.scale_name == "given":
        frame = scales.reset_index().set_axis(["Estimate", "Scale", "Root MSEP"], axis=1)
        tables.append(
            money_table(
                "The error under each estimate of the scale",
                frame,
                size,
                {"Scale": lambda x: number(x, 5)},
            )
        )
    if result.totals is not None and result.monte_carlo_error is not None:
        facts["Replicates"] = (
            f"{len(result.totals):,}, and {result.failed:,} failed; "
            f"Monte Carlo error of the mean {amount(result.monte_carlo_error)}"
        )
        risk = result.risk.reset_index().set_axis(
            ["Level", "Quantile", "±", "Tail value at risk", "± "], axis=1
        )
        risk["Level"] = risk["Level"].map(_share)
        tables.append(
            money_table(
                "Distribution of future payments",
                risk,
                size,
                footnote="± is the Monte Carlo standard error.",
            )
        )
    if in_full:
        calendar = result.by_calendar.reset_index().set_axis(
            ["Calendar period", "Expected payments"], axis=1
        )
        tables.append(money_table("By future calendar period", calendar, size))
        if not result.parameters.empty:
            frame = result.parameters.reset_index().rename(columns=str.capitalize)
            formats = {"Share": lambda x: f"{x:.2%}", "Factor": lambda x: f"{x:.4f}"}
            tables.append(Table.of("Development", frame, 1, formats))
    return Document(f"Reserve: {result.method}", facts, tables, list(result.notes))
