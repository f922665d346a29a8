"""The flags and kinds of value that several commands have."""

import argparse
from typing import Any


def setting(text: str) -> tuple[str, str]:
    name, value = text.split("=", 1)
    return name, value


def number(text: str) -> tuple[str, float]:
    """It may have a name before it."""
    name, _, size = text.rpartition("=")
    return name, float(size)


def _delimiter(text: str) -> str:
    return "\t" if text in {"tab", r"\t"} else text


def add_reading(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group(
        "reading the file (needed only where it is ambiguous)"
    ).add_argument
    add("--encoding", help="such as cp1250")
    add("--delimiter", type=_delimiter, help="one character, or tab")
    add("--decimal", choices=".,", metavar="MARK", help="the decimal mark, . or ,")
    add("--sheet", help="the sheet of a workbook")
    add("--range", metavar="CELLS", help="the cells that hold the table, such as B3:H40")
    add("--quotes", choices=("standard", "literal"), help="whether quotes enclose cells")
    add("--skip-rows", type=int, metavar="N", help="rows above the header")
    add("--text", action="append", default=[], metavar="COL", help="keep a column as text")
    add("--na", action="append", default=[], metavar="TEXT", help="a text that means missing")


def add_unseen(add: Any, meaning: str = "values that a table lacks") -> None:
    add("--unseen", choices=("raise", "base"), default="raise", help=meaning)
