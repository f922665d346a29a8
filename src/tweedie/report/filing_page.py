"""The filing: a tariff as it will be charged, how it came about, and whom it moves."""

from dataclasses import dataclass, replace
from functools import partial
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from tweedie.errors import counted
from tweedie.io.writing import FilePath
from tweedie.report import experience, filing_plots, pricing_plots
from tweedie.report.document import Document, Table, number, printable
from tweedie.report.experience import signed
from tweedie.report.html import Plot, figures, paragraph, write_page
from tweedie.report.views import Premiums
from tweedie_core.arrays import Floats

_MOST_PLOTS, _MOST_ROWS = 60, 500


@dataclass(frozen=True)
class Relativities:
    """A row for each of a table's, by its labels. `limits` are those of its one key, if banded."""

    name: str
    frame: Any
    cells: Any
    limits: Floats | None
    is_implied: bool  # whether any current relativities were found from the premiums


@dataclass(frozen=True)
class Peril:
    name: str
    facts: dict[str, str]
    premium: float  # before any cap
    tables: list[Relativities]


@dataclass(frozen=True, kw_only=True)
class Moves:
    """`held` has the shares of exposure that the cap holds up, and holds down."""

    rows: int
    current: float
    change: float
    extremes: tuple[float, float]
    held: tuple[float, float] | None
    by_size: Any
    by_variable: dict[str, Any]
    notes: tuple[str, ...]


@dataclass(frozen=True, kw_only=True)
class Experience:
    rows: int
    actual: float
    expected: float
    lift: Any
    gini: float | None
    premiums: Premiums | None
    is_fitted: bool
    is_held_out: bool
    lacks_cap: bool


@dataclass(frozen=True, kw_only=True)
class Filing:
    premium: float
    exposure: float
    cap: str
    perils: list[Peril]
    edits: Table
    moves: Moves | None
    experience: Experience | None
    account: dict[str, str]
    claims: Document | None
    notes: list[str]


def _facts(facts: dict[str, str]) -> str:
    return Document("", facts, []).facts_html()


def _notes(notes: Any) -> str:
    return Document("", {}, [], list(notes)).notes_html()


def _heading(name: str) -> str:
    return f"<h3>{escape(printable(name))}</h3>" if name else ""


def _rating(filing: Filing) -> str:
    text = "A rate is the base rate, times a relativity from each table, times any multipliers."
    if not filing.perils[0].name:
        shown = _facts(
            {k: x for k, x in filing.perils[0].facts.items() if k.startswith(("Base", "Times"))}
        )
    else:
        text += " The rates of the perils add up."
        whole = sum(x.premium for x in filing.perils)
        rows = [
            (
                x.name,
                "; ".join(
                    f"{k.removeprefix('Times the ')} {v:.60}"
                    for k, v in x.facts.items()
                    if k.startswith("Times")
                ),
                x.facts["Base rate"],
                len(x.tables),
                x.premium,
                x.premium / whole,
            )
            for x in filing.perils
        ]
        premium = "Premium before the cap" if filing.cap else "Premium"
        frame = pd.DataFrame(
            rows, columns=["Peril", "Multipliers", "Base rate", "Tables", premium, "Share"]
        )
        formats: dict[str, Any] = {"Base rate": str, "Tables": str, "Share": "{:.1%}".format}
        shown = Table.of("", frame, 2, formats).html()
    text += f" Last, the rate of a renewal is held to {filing.cap}." * bool(filing.cap)
    return paragraph(text) + shown


def _edits(table: Table) -> str:
    if not table.rows:
        return paragraph("No edit is on record.")
    return f'<div class="wrapped">{replace(table, title="").html()}</div>'


def _moves(moves: Moves | None) -> str:
    if moves is None:
        return paragraph("No current premiums were given, so no move is shown.")
    text = (
        f"The {counted(moves.rows, 'row')} with a current premium pay {number(moves.current)} "
        f"today. That changes by {signed(moves.change)}, and a policy's premium by "
        f"{signed(moves.extremes[0])} to {signed(moves.extremes[1])}."
    )
    if moves.held:
        text += " The cap holds {:.1%} of the exposure up, and {:.1%} down.".format(*moves.held)
    plots: list[tuple[Plot, str]] = [(partial(filing_plots.moves, moves.by_size), "")]
    sizes = {
        name: np.average((table["change"] - moves.change) ** 2, weights=table["current"])
        for name, table in moves.by_variable.items()
    }
    largest = sorted(sizes, key=lambda x: -sizes[x])[:3]
    plots += [(partial(filing_plots.change_by, moves.by_variable[x], x), "") for x in largest]
    columns = ["exposure", "current", "proposed", "change"]
    by_size = moves.by_size[moves.by_size["exposure"] > 0][[*columns, "share"]]
    tables = experience.levels_table("By the size of the change", by_size).html()
    tables += experience.by_level("By", moves.by_variable, [*columns, "up", "down"])
    legend = paragraph(experience.UP_AND_DOWN, "footnote")
    return paragraph(text) + _notes(moves.notes) + figures(plots) + tables + legend


def _lift(found: Experience | None) -> str:
    if found is None:
        return paragraph(
            "These policies have no claims to check the tariff against. Give held_out=."
        )
    whose = "the held-out rows" if found.is_held_out else "the rows given"
    whose = "the rows that the model was fitted to, which flatter it" if found.is_fitted else whose
    aside = " These rows have no current rate, so they are rated without the cap." * found.lacks_cap
    text = (
        f"On {whose} ({found.rows:,}), the premium is {number(found.expected)} and the claims are "
        f"{number(found.actual)}: a loss ratio of {found.actual / found.expected:.1%}. "
        f"{experience.lift_in_words(found.lift, found.gini, aside)}"
    )
    scaled = found.lift.assign(
        expected_rate=found.lift["expected_rate"] * found.actual / found.expected
    )
    caption = (
        "The line is the premium, scaled to the total of the claims. The dots should follow it."
    )
    plots: list[tuple[Plot, str]] = [(partial(pricing_plots.lift, scaled), caption)] * (
        found.actual > 0
    )
    if found.premiums and found.premiums.gini:
        text += (
            f" {experience.verdict(found.premiums).replace('The model finds', 'The tariff finds')}"
        )
        plot = partial(experience.double_lift, found.premiums.double_lift)
        plots.append((plot, experience.BETTER_LINE))
    names = ["Claims rate", "Premium rate", "Loss ratio"]
    table = experience.lift_table("From the lowest rate up", found.lift, names)
    return paragraph(text) + figures(plots) + table


def _table(own: Relativities) -> str:
    frame, title = pricing_plots.largest_levels(own.frame, own.name, _MOST_ROWS)
    shown = frame.drop(columns="thin")
    if "current" in frame:
        shown = shown.assign(change=frame["selected"] / frame["current"] - 1)
    table = experience.levels_table(title, shown)
    rows = [
        [*row, "few claims" * thin] for row, thin in zip(table.rows, frame["thin"], strict=True)
    ]
    return replace(table, header=[*table.header, ""], rows=rows).folded(most=0)


def _relativities(filing: Filing) -> str:
    text = (
        "The indicated relativity is the model's, with its interval from lower to upper, and the "
        "selected one is charged. Claims counts the model's rows that had one."
    )
    tables = [x for peril in filing.perils for x in peril.tables]
    if any("current" in x.frame and x.is_implied for x in tables):
        text += (
            " Where today's tariff has no such table, the current relativities are those whose "
            "product best gives the current premiums."
        )
    found = paragraph(text)
    for peril in filing.perils:
        plots: list[tuple[Plot, str]] = [
            (partial(filing_plots.relativities, x.frame, x.name, x.cells, x.limits), "")
            for x in peril.tables[: _MOST_PLOTS // len(filing.perils)]
        ]
        found += _heading(peril.name) + figures(plots) + "".join(map(_table, peril.tables))
        found += paragraph("One rate is for all policies.") * (not peril.tables)
    return found


def _account(filing: Filing) -> str:
    found = _facts(filing.account)
    if claims := filing.claims:
        found += _heading("The claims") + claims.facts_html() + claims.notes_html()
        found += "".join(replace(table, title="").html() for table in claims.tables)
    for peril in filing.perils:
        if facts := {k: x for k, x in peril.facts.items() if not k.startswith(("Base", "Times"))}:
            found += _heading(f"The model of {peril.name}" if peril.name else "The model") + _facts(
                facts
            )
    return found


def write(filing: Filing, path: FilePath) -> None:
    lead = (
        f"The tariff charges {number(filing.premium)} on these policies, which is "
        f"{number(filing.premium / filing.exposure)} per unit of exposure."
    )
    lead += f" Renewals move by {signed(filing.moves.change)} in total." if filing.moves else ""
    sections = {
        "How a policy is rated": _rating(filing),
        "Edits": _edits(filing.edits),
        "Dislocation": _moves(filing.moves),
        "Lift": _lift(filing.experience),
        "Relativities": _relativities(filing),
        "What is doubtful": _notes(filing.notes),
        "The data": _account(filing),
    }
    write_page(path, "Rate filing", lead, sections)
