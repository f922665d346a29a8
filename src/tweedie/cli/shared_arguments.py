"""The flags and kinds of value that several commands have."""

import argparse
from typing import Any

from tweedie.errors import SCALES

CORRELATIONS = ("exchangeable", "ar1", "unstructured", "independence")
THREADS = "the number of threads to compute on (default: one for each available core)"
CURRENT = (
    "compare the model with what is charged today: a column of premiums, or the file of a "
    "tariff or saved model"
)
TOTAL = (
    "whether the column of --current holds earned premiums, and not rates per unit of exposure "
    "(default: tell from whether it grows with the exposure)"
)
SCALE = (
    "the estimate of the dispersion on which the errors rest: pearson, pooled, deviance, ml "
    "(maximum likelihood) or a number of your own"
)
TARIFF_OUTPUT = "the .xlsx, .csv or .json file to write the tariff to"


def setting(text: str) -> tuple[str, str]:
    name, value = text.split("=", 1)
    return name, value


def number(text: str) -> tuple[str, float]:
    """It may have a name before it."""
    name, _, size = text.rpartition("=")
    return name, float(size)


def scale(text: str) -> str | float:
    return text if text in SCALES else float(text)


def _delimiter(text: str) -> str:
    return "\t" if text in {"tab", r"\t"} else text


def add_reading(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group(
        "reading the file (needed only where it is ambiguous)"
    ).add_argument
    add(
        "--encoding",
        help=(
            "the encoding of a text file, such as cp1250 (default: that of a byte-order mark, "
            "or UTF-8, or with a warning Windows-1252)"
        ),
    )
    add(
        "--delimiter",
        type=_delimiter,
        help="the character between the cells of a text file, or the word tab (default: detect it)",
    )
    add(
        "--decimal",
        choices=".,",
        metavar="MARK",
        help="the decimal mark, which is a point or a comma (default: detect it)",
    )
    add(
        "--sheet",
        help=(
            "the name of the sheet to read in a workbook, or of the file in a zip archive "
            "(default: the only one that holds a table)"
        ),
    )
    add(
        "--range",
        metavar="CELLS",
        help="the cells that hold the table with its header, such as B3:H40 (default: detect them)",
    )
    add(
        "--quotes",
        choices=("standard", "literal"),
        help=(
            "whether quotation marks enclose cells, as is standard, or are literal characters "
            "(default: detect it)"
        ),
    )
    add(
        "--skip-rows",
        type=int,
        metavar="N",
        help="the number of rows to skip above the header (default: detect it)",
    )
    add(
        "--text",
        action="append",
        default=[],
        metavar="COL",
        help="keep this column as text, even if it looks like numbers; may be repeated",
    )
    add(
        "--na",
        action="append",
        default=[],
        metavar="TEXT",
        help="a further text or number that means a missing value, such as -999; may be repeated",
    )


def add_unseen(add: Any) -> None:
    add(
        "--unseen",
        choices=("raise", "base"),
        default="raise",
        help=(
            "what a level that the model or tariff does not know gets: an error, or the base "
            "level's rate; with base, a number beyond a tariff's limits gets the nearest band "
            "(default: raise)"
        ),
    )


def add_outputs(command: argparse.ArgumentParser, table: str) -> Any:
    add = command.add_argument_group("output").add_argument
    add(
        "--save",
        metavar="FILE",
        help="save the result to this JSON file, which other commands and tweedie.load can read",
    )
    add("--report", metavar="FILE", help="write a report to this HTML file")
    add("--export", metavar="FILE", help=f"write {table} to this .csv or .xlsx file")
    add("--json", action="store_true", help="print the figures as JSON in place of the summary")
    return add
