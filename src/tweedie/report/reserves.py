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
    "tail": "Of which tail",
    "undiscounted": "Undiscounted",
    "case": "Case reserves",
    "ibnr": "IBNR",
    "one_year": "One-year error",
}
FUTURE = {"paid": "future payments", "incurred": "amounts still to be reported"}


def titles(bases: set[str]) -> dict[str, str]:
    if "incurred" not in bases:
        return dict(_TITLES)
    if "paid" in bases:
        return _TITLES | {"latest": "Paid or incurred", "reserve": "Reserve or IBNR"}
    return _TITLES | {"latest": "Incurred to date", "reserve": "IBNR"}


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
    groups = table.groupby("note", sort=False)
    notes = [f"{'; '.join(map(str, rows.index))}: {note}" for note, rows in groups if note]
    formats = {"p": lambda p: "" if np.isnan(p) else f"{p:.4g}", "Scale": str}
    return Document(
        "Reserving methods compared",
        {},
        [money_table("", shown, table["reserve"].max(), formats)],
        notes,
    )


def risk_table(title: str, risk: Any, one_year: Any, size: float) -> Table:
    frame = risk.reset_index().set_axis(
        ["Level", "Quantile", "±", "Tail value at risk", "± "], axis=1
    )
    frame["Level"] = frame["Level"].map(_share)
    if one_year is not None:
        frame["Rise in one year"] = one_year["quantile"].to_numpy()
    return money_table(title, frame, size, footnote="± is the Monte Carlo standard error.")


def change_table(change: Any) -> Table:
    frame = change.reset_index().rename(columns=lambda name: str(name).capitalize())
    return money_table("Change in the ultimate", frame, change["ultimate"].iloc[-1] / 10)


def _selection(selection: Any, size: float) -> Table:
    weights = [name for name in selection.columns if name.endswith(" weight")]
    frame, formats = selection.reset_index(names="Origin"), dict.fromkeys(weights, "{:.0%}".format)
    return money_table("Each method's ultimate, and its weight", frame, size, formats)


def by_origin(result: Reserving) -> Any:
    table = result.by_origin.set_axis(result.by_origin.index.astype(object))
    table.loc["Total"] = result.total
    return table if result.one_year is None else table.assign(one_year=result.one_year.to_numpy())


def _development(result: Reserving) -> list[Table]:
    """Return the link ratios above the factors, a dozen periods to a table."""
    if result.link_ratios is None or result.link_ratios.empty or result.parameters.empty:
        return []
    own = result.parameters[["factor", "cumulative_factor"]].T[result.link_ratios.columns]
    rows = pd.concat([result.link_ratios, own.set_axis(["Factor", "Cumulative"])])
    tables = []
    for start in range(0, min(rows.shape[1], 36), 12):
        shown = rows.iloc[:, start : start + 12].dropna(how="all")[-22:].reset_index(names="Origin")
        formats = dict.fromkeys(shown.columns, lambda x: f"{x:.3f}" * bool(np.isfinite(x)))
        tables.append(Table.of("Link ratios, by the period that they lead into", shown, 1, formats))
    return tables


def by_calendar(result: Reserving) -> Any:
    table = result.by_calendar.to_frame()
    return table if result.undiscounted is None else table.assign(undiscounted=result.undiscounted)


def sheets(result: Reserving, cells: dict[str, Any]) -> dict[str, Any]:
    """Return a workbook's frames. The reserves by origin come first."""
    document = describe(result)
    items = [*document.facts.items(), *(("Note", note) for note in document.notes)]
    tables = {
        "Payments" if result.basis == "paid" else "Reported": by_calendar(result),
        "Development": result.parameters,
        "Selection": result.selection,
        "Distribution": result.risk,
        "One-year distribution": result.one_year_risk,
        "Link ratios": result.link_ratios,
    }
    cover = pd.DataFrame(items, columns=[document.title, ""])
    rest = {name: x.reset_index() for name, x in (tables | cells).items() if x is not None}
    return {"Reserves": by_origin(result).reset_index(), "Summary": cover} | rest


def describe(result: Reserving, in_full: bool = False) -> Document:
    total = result.total
    size = total["reserve"] or total["latest"]
    amount, names = money(size), titles({result.basis})
    if result.horizon not in {None, 12}:
        names["one_year"] = f"{result.horizon}-month error"
    is_paid = result.basis == "paid"
    facts = {
        names["reserve"]: amount(total["reserve"]) + ", without the case reserves" * (not is_paid),
        "Root MSEP": f"{amount(total['rmsep'])} (process {amount(total['process_error'])}, "
        f"estimation {amount(total['estimation_error'])})",
        **result.facts,
    }
    if (tail := result.tail) is not None:
        facts["Tail"] = (
            f"{facts.get('Tail', '')} (standard error {tail['stderr']:.2g}). It adds "
            f"{amount(tail['reserve'])}, and brings {tail['share_of_msep']:.0%} of the MSEP"
        )
    if result.one_year is not None:
        span = (
            f"{result.horizon} months" if result.horizon else "year, as the ages seem to count it"
        )
        facts[names["one_year"]] = f"{amount(result.one_year.iloc[-1])}, over the next {span}"
    if result.scale is not None:
        facts["Scale"] = f"{number(result.scale, 5)}, {result.scale_name}"
    if result.correlation is not None and not np.ndim(result.correlation):
        facts["Correlation"] = f"{result.correlation:.4f}"

    if result.left_out:
        facts["Error leaves out"] = "any tail; " * ("tail" not in total) + result.left_out

    rows = by_origin(result).rename(columns=names)
    rows.insert(4, "% of reserve", rows["Root MSEP"] / rows[names["reserve"]].abs())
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
        title = f"Distribution of {FUTURE[result.basis]}"
        tables.append(risk_table(title, result.risk, result.one_year_risk, size))
    if result.selection is not None:
        tables.append(_selection(result.selection, size))
    tables += _development(result)
    if in_full:
        heads = ["Present value"] * (result.undiscounted is not None)
        heads.append("Expected payments" if is_paid else "Expected to be reported")
        calendar = by_calendar(result).set_axis(heads, axis=1).reset_index(names="Calendar period")
        tables.append(money_table("By future calendar period", calendar, size))
        if not result.parameters.empty:
            frame = result.parameters.reset_index()
            frame.columns = [name.replace("_", " ").capitalize() for name in frame.columns]
            formats = dict.fromkeys(
                ("Factor", "Cumulative factor"), lambda x: f"{x:.4f}" * (x == x)
            )
            formats["Share"] = "{:.2%}".format
            tables.append(Table.of("Development", frame, 1, formats))
    return Document(f"Reserve: {result.method}", facts, tables, list(result.notes))
