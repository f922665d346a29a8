"""What a book of lines says of itself."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from tweedie.errors import counted, first_few
from tweedie.report import reserves
from tweedie.report.document import Document, Table
from tweedie.report.reserves import money
from tweedie.report.views import Book, Joint

LEVEL = 0.99  # of the tail value at risk that is shared out


def name_of(key: Any) -> str:
    return ", ".join(map(str, key)) if isinstance(key, tuple) else str(key)


def _choices(facts: dict[Any, dict[str, str]]) -> dict[str, str]:
    """Return what was chosen, and for which segments if they differ."""
    found = {}
    for name in ("Ratios", "Factors", "Discounted", "Tail"):
        groups: dict[str, list[Any]] = {}
        for segment, own in facts.items():
            text = own.get(name, "")
            if name == "Tail" and not text.endswith("given"):  # each has its own fitted factor
                text = text.partition(", ")[2]
            groups.setdefault(text, []).append(segment)
        stated = [
            text if len(groups) == 1 else f"{text} ({first_few(members)})"
            for text, members in groups.items()
            if text
        ]
        if stated:
            found[name] = "; ".join(stated[:6] + ["and others"] * (len(stated) > 6))
    return found


def _titles(book: Book) -> dict[str, str]:
    return reserves.titles({line.basis for line in book.lines.values()})


def _correlation(joint: Joint) -> str:
    matrix = joint.correlation.to_numpy()
    pairs = matrix[np.triu_indices(len(matrix), 1)]
    if not pairs.size:
        return "none, as there is one line"
    return f"{pairs[0]:g}" if not np.ptp(pairs) else f"from {pairs.min():g} to {pairs.max():g}"


def _benefit(joint: Joint) -> float:
    return float(joint.shares["alone"].sum() - joint.shares["allocation"].sum())


def _shares(joint: Joint) -> Table:
    rows = joint.shares.set_axis(list(map(name_of, joint.shares.index)))
    rows = pd.concat([rows, rows.sum().to_frame("Total").T])
    rows["benefit"] = rows["alone"] - rows["allocation"]
    frame = rows.reset_index().set_axis(["Line", "Alone", "In the book", "Benefit"], axis=1)
    title = f"Tail value at risk at {LEVEL:.0%}, by line"
    footnote = f"In the book, a line has its mean over the worst {1 - LEVEL:.0%} of the totals."
    return reserves.money_table(title, frame, joint.total["reserve"], None, footnote)


def describe(book: Book) -> Document:
    table, joint, titles = book.table, book.joint, _titles(book)
    failed = table["failure"][table["failure"] != ""]
    shown = table.drop(columns=["failure", "process_error", "estimation_error"])
    shown = shown.rename(columns=titles | {"notes": "Notes"}).reset_index(allow_duplicates=True)
    amount = money(table["reserve"].abs().max())
    total = amount(table["reserve"].sum())
    total += f", WITHOUT the {len(failed):,} that failed" * bool(len(failed))
    formats = dict.fromkeys(shown.columns, amount) | {"Notes": str}
    facts = {"Segments": f"{len(table):,}", titles["reserve"]: total}
    tables = [Table.of("By line" * bool(joint), shown, table.index.nlevels, formats)]
    notes = [f"{key}: {note}" for key, line in book.lines.items() for note in line.notes]
    notes = notes[:20] + [f"The results have {len(notes) - 20:,} more notes."] * (len(notes) > 20)
    if joint is not None:
        facts["Root MSEP"] = amount(joint.total["rmsep"])
        facts["Rank correlation"] = _correlation(joint)
        title, size = "Distribution of the total", joint.total["reserve"]
        tables += [reserves.risk_table(title, joint.risk, None, size), _shares(joint)]
        notes = [*joint.notes, *notes]
    methods = ", ".join(dict.fromkeys(line.method for line in book.lines.values()))
    return Document(
        f"Reserves by segment: {methods}",
        facts | _choices({key: line.facts for key, line in book.lines.items()}),
        tables,
        [*(f"{key}: {reason}" for key, reason in failed.items()), *notes],
    )


def in_plain_words(book: Book) -> list[str]:
    """Return the paragraphs that open a report."""
    table, joint, lines = book.table, book.joint, book.lines
    total, bases = table["reserve"].sum(), {line.basis for line in lines.values()}
    amount = money(total)
    what = "Unpaid claims" if bases == {"paid"} else "Claims without all their case reserves"
    first = f"{what} in {counted(len(lines), 'line')} are estimated at {amount(total)}"
    if "undiscounted" in table and table["undiscounted"].count() == len(lines):
        first += f", which is the present value of {amount(table['undiscounted'].sum())}"
    elif "undiscounted" not in table:
        first += ", without discounting"
    else:
        plain = [name_of(key) for key, line in lines.items() if "undiscounted" not in line.total]
        first += f", which is discounted except for {first_few(plain, 12)}"
    texts = [first + "."]
    if "case" in table and table["case"].count() == len(lines):
        texts[0] += f" Claims handlers hold {amount(table['case'].sum())} as case reserves."
    if failed := [name_of(key) for key in table.index if key not in lines]:
        texts[0] += f" That is WITHOUT {first_few(failed)}, for which there is no estimate."
    if joint is None:
        texts.append("No correlation between the lines was given, so the total has no range.")
    else:
        low, high, worst = np.quantile(joint.draws.sum(axis=1), [0.05, 0.95, 0.995])
        excess = joint.shares["allocation"].to_numpy() - table["reserve"].to_numpy()
        riskiest = name_of(table.index[excess.argmax()])
        texts += [
            f"Nine outcomes in ten lie between {amount(low)} and {amount(high)}. One in 200 is "
            f"above {amount(worst)}, which is {amount(worst - total)} more than the estimate.",
            f"The line that adds most to the worst outcomes is {riskiest}. "
            f"The lines do not all go wrong at once, which takes {amount(_benefit(joint))} off the "
            f"mean of the worst {1 - LEVEL:.0%} of outcomes. That rests on a judgement: their rank "
            f"correlation is taken as {_correlation(joint)}.",
        ][: 1 + (len(lines) > 1)]
    if bare := [name_of(key) for key, line in lines.items() if "tail" not in line.total]:
        texts.append(f"Nothing is held for development past the data of {first_few(bare, 12)}.")
    return texts


def overview(book: Book) -> Table:
    """Return each line's reserve and range, in the fewest columns."""
    titles, lines, joint = _titles(book), book.lines, book.joint
    names = [x for x in ("latest", "case", "ibnr", "reserve") if x in book.table]
    rows = book.table.loc[list(lines), names]
    rows = rows.set_axis(list(map(name_of, lines)))
    rows = pd.concat([rows, rows.sum(skipna=False).to_frame("Total").T]).rename(columns=titles)
    if joint is None:
        rows["Typical error"] = [*(line.total["rmsep"] for line in lines.values()), np.nan]
    else:
        draws = np.column_stack([joint.draws, joint.draws.sum(axis=1)])
        for name, level in (("Low: 1 in 20", 0.05), ("High: 1 in 20", 0.95), ("1 in 200", 0.995)):
            rows[name] = np.quantile(draws, level, axis=0)
    rows.insert(0, "Method", [*(line.method for line in lines.values()), ""])
    frame = rows.reset_index(names="Line")
    formats = dict.fromkeys(frame.columns, money(book.table["reserve"].sum()))
    footnote = "The lines' ranges and errors do not add up to the total's."
    footnote += " IBNR is the rest of the reserve, after the case reserves." * ("case" in names)
    return Table.of("", frame, 2, formats, footnote)


def sheets(book: Book, cells: dict[Any, dict[str, Any]]) -> dict[str, Any]:
    """Return a workbook's frames. Each has the rows of all lines, one below the other."""
    parts: dict[str, Callable[[Any], Any]] = {
        "By origin": lambda x: x.by_origin,
        "Payments": lambda x: reserves.by_calendar(x) if x.basis == "paid" else None,
        "Reported": lambda x: None if x.basis == "paid" else reserves.by_calendar(x),
        "Notes": lambda x: pd.Series(x.notes, name="note", dtype=object).rename_axis("number"),
        "Development": lambda x: None if x.parameters.empty else x.parameters,
        "Selection": lambda x: x.selection,
        "Distributions": lambda x: x.risk,
        "One year": lambda x: x.one_year,
    }
    found = {name: {k: part(x) for k, x in book.lines.items()} for name, part in parts.items()}
    for key, own in cells.items():
        for name, table in own.items():
            found.setdefault(name, {})[key] = table
    frames, names = {"Segments": book.table}, book.table.index.names
    if (joint := book.joint) is not None:
        correlation = joint.correlation.set_axis(list(map(name_of, book.lines)), axis=1)
        frames |= {"Total": joint.risk, "Allocation": joint.shares, "Correlation": correlation}
    for name, tables in found.items():
        if kept := {key: x for key, x in tables.items() if x is not None}:
            keys = [name_of(x) if isinstance(x, tuple) and len(names) == 1 else x for x in kept]
            frames[name] = pd.concat(kept.values(), keys=keys, names=names)
    about = describe(book)
    items = [*about.facts.items(), *(("Note", note) for note in (joint.notes if joint else ()))]
    cover = pd.DataFrame(items, columns=[about.title, ""])
    return {k: x.reset_index(allow_duplicates=True) for k, x in frames.items()} | {"Summary": cover}
