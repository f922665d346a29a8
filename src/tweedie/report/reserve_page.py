"""The report of a reserve."""

from functools import partial
from html import escape
from typing import Any

from tweedie.io.writing import FilePath
from tweedie.report import reserve_book, reserve_plots, reserves
from tweedie.report.document import printable
from tweedie.report.html import Plot, figures, notes_and_facts, paragraph, write_page
from tweedie.report.views import Book, Development, Reserving

_MOST_DRAWN = 25  # lines with their triangle and its pictures


def _parts(
    result: Reserving, development: Development | None, comparison: Any = None
) -> tuple[str, str, dict[str, str]]:
    """Return a reserve's title, its opening paragraph and its sections."""
    document, total = reserves.describe(result, in_full=True), result.total
    amount = reserves.money(total["reserve"])
    future = reserves.FUTURE[result.basis]
    lead = (
        f"{future.capitalize()} on {len(result.by_origin)} origins are estimated at "
        f"{amount(total['reserve'])}, "
        f"{'discounted' if 'undiscounted' in total else 'undiscounted'} and with "
        f"{'a' if 'tail' in total else 'no'} tail past the last development period. The "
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
    opening = {"Warnings, and data left out": notes, "Data and model": facts}
    return document.title, lead, opening | sections


def write(
    result: Reserving, development: Development | None, path: FilePath, comparison: Any
) -> None:
    write_page(path, *_parts(result, development, comparison))


def write_book(book: Book, developments: dict[Any, Development], path: FilePath) -> None:
    """The first page needs no actuary. Each line's own report follows, folded."""
    document, (lead, *more) = reserve_book.describe(book), reserve_book.in_plain_words(book)
    plots: list[tuple[Plot, str]] = []
    if (joint := book.joint) is not None:
        totals, reserve = joint.draws.sum(axis=1), joint.total["reserve"]
        plot = partial(reserve_plots.reserve_distribution, totals, reserve)
        plots.append((plot, "Simulated outcomes of all lines together."))
    plots.append((partial(reserve_plots.run_off, book), "The reserve, by when it falls due."))
    notes, facts = notes_and_facts(document)
    opening = "".join(map(paragraph, more)) + reserve_book.overview(book).html() + figures(plots)
    sections = {
        "In brief": opening,
        "Warnings, and data left out": notes,
        "The lines together": facts
        + "".join(table.folded("Lines", 40) for table in document.tables),
    }
    for k, (key, line) in enumerate(book.lines.items()):
        _, own, parts = _parts(line, developments.get(key) if k < _MOST_DRAWN else None)
        body = "".join(f"<h3>{name}</h3>{part}" for name, part in parts.items() if part)
        details = f"<details><summary>{escape(line.method)}, in full</summary>{body}</details>"
        sections[f"Line: {escape(printable(reserve_book.name_of(key)))}"] = paragraph(own) + details
    write_page(path, "Claims reserves", lead, sections)
