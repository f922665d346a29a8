"""The report of a reserve."""

from functools import partial
from typing import Any

from tweedie.io.writing import FilePath
from tweedie.report import reserve_plots, reserves
from tweedie.report.html import Plot, figures, notes_and_facts, paragraph, write_page
from tweedie.report.views import Development, Reserving


def write(
    result: Reserving, development: Development | None, path: FilePath, comparison: Any
) -> None:
    document, total = reserves.describe(result, in_full=True), result.total
    amount = reserves.money(total["reserve"])
    future = reserves.FUTURE[result.basis]
    lead = (
        f"{future.capitalize()} on {len(result.by_origin)} origins are estimated at "
        f"{amount(total['reserve'])}, "
        f"{'discounted' if 'undiscounted' in total else 'undiscounted'} and with "
        f"{'no' if result.tail is None else 'a'} tail past the last development period. The "
        "typical error of that figure, its root mean square error of prediction (MSEP), is "
        f"{amount(total['rmsep'])}. Process "
        "error is the chance in the amounts themselves; estimation error comes from the "
        "limited data."
    )
    plots: list[tuple[Plot, str]] = []
    if development is not None:
        caption = f"Solid lines are {result.basis}; dashed lines are expected."
        plots.append((partial(reserve_plots.development, development), caption))
        caption = (
            "A band of one colour along a diagonal points to a calendar effect that the method "
            "misses."
        )
        plots.append((partial(reserve_plots.residual_map, development), caption))
    if result.totals is not None:
        plot = partial(reserve_plots.reserve_distribution, result.totals, total["reserve"])
        plots.append((plot, "Simulated outcomes, with both kinds of error."))
    sections = {
        "Pictures": figures(plots),
        "Results": "".join(table.folded(most=25) for table in document.tables),
    }
    if comparison is not None:
        others = reserves.comparison(comparison)
        sections["Other methods"] = others.tables[0].html() + others.notes_html()
    if development is not None:
        given = development.given
        legend = " A ? is missing, and a figure in brackets is excluded." * development.has_gaps
        sections["The triangle"] = paragraph(f"{given.title}.{legend}") + given.tables[0].html()
    notes, facts = notes_and_facts(document)
    write_page(
        path,
        document.title,
        lead,
        {"Warnings, and data left out": notes, "Data and model": facts} | sections,
    )
