"""The flags of the commands that take a tariff to its filing."""

import argparse
from functools import partial
from typing import Any

from tweedie.cli.shared_arguments import add_reading, add_unseen, number, setting

_EDIT_EXAMPLES = """Edits are made in the order given. examples:
  tweedie edit indicated.xlsx held.xlsx --clip age=0.7,2.5 --table zone=zones.csv --only age,zone
  tweedie edit new.xlsx filed.json --data renewals.csv --fix year=2027 \\
      --cap current --down 0.1 --up 0.1 --balance current --change 0.03
  tweedie edit - typed.xlsx --base-rate 250 --table zone=zones.csv --exposure exposure"""
_QUOTE_EXAMPLES = "example:\n  tweedie quote filed.json age=23 zone=north current="
_REPORT_EXAMPLES = """example:
  tweedie report filed.json renewals.csv filing.html --current current --held-out last-year.csv"""


def table(text: str) -> tuple[str, str]:
    name, path = text.rsplit("=", 1)
    return name, path


def limits(text: str) -> tuple[str, float | None, float | None]:
    name, ends = text.rsplit("=", 1)
    low, high = (float(end) if end.strip() else None for end in ends.split(","))
    return name, low, high


class _Step(argparse.Action):
    """Keeps the edits in the order of the command line."""

    def __call__(self, _: Any, options: argparse.Namespace, value: Any, flag: Any = None) -> None:
        options.steps = [*options.steps, (self.dest, value)]


def _add_current(add: Any) -> None:
    add(
        "--current",
        action="append",
        metavar="COL|FILE",
        help="today's premiums or tariff (default: the cap's column); or PERIL=COL for each peril",
    )
    add("--total", action=argparse.BooleanOptionalAction, help="COL is earned premium, not a rate")
    add_unseen(add)


def _add_edit(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    command.set_defaults(steps=[])
    add("model", metavar="tariff", help="a tariff's file, or - to start from --base-rate")
    add("output", help=".xlsx, .csv or .json")
    add("--data", dest="file", metavar="FILE", help="policies, to balance on and measure effects")
    add("--base-rate", type=float, metavar="RATE", help="of a new tariff")
    add("--exposure", metavar="COL", help="of a new tariff, or for --balance")
    add("--amount", metavar="COL", help="likewise, the column of claim amounts")
    add_unseen(add)
    add = command.add_argument_group("edits").add_argument
    step = partial(add, action=_Step)
    step("--table", type=table, metavar="TABLE=FILE", help="replace or add a table")
    step("--clip", type=limits, metavar="TABLE=LOW,HIGH", help="either limit may be blank")
    step("--only", metavar="TABLE,...", help="keep just these tables")
    step("--without", metavar="TABLE,...", help="remove these tables or multipliers")
    step("--fix", type=setting, metavar="COL=VALUE", help="fold a control into the base rate")
    step("--rebase", type=setting, metavar="COL=VALUE", help="has relativity 1")
    step("--loading", type=number, metavar="[PERIL=]FRACTION", help="such as that for large claims")
    step("--round", type=int, metavar="DECIMALS", help="of the relativities")
    step("--cap", metavar="COL", help="limit each move from this column of annual rates")
    add("--down", type=float, metavar="FRACTION", help="the cap's largest fall, such as 0.1")
    add("--up", type=float, metavar="FRACTION", help="the cap's largest rise")
    step("--balance", nargs="?", metavar="TOTAL|COL", help="to this total (default: the claims)")
    add("--change", type=float, metavar="FRACTION", help="moves the target of --balance")
    add("--total", action=argparse.BooleanOptionalAction, help="its COL is earned premium")
    add_reading(command)


def _add_perils(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("output", help=".xlsx, .csv or .json")
    add(
        "parts",
        type=setting,
        nargs="+",
        metavar="PERIL=TARIFF",
        help="a peril's name, and its file",
    )


def _add_quote(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("model", metavar="tariff", help="a tariff's file")
    add("policy", type=setting, nargs="*", metavar="COL=VALUE", help="a blank value is missing")
    add("--json", action="store_true", help="print JSON in place of the table")
    add_unseen(add)


def _add_sql(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("model", metavar="tariff", help="a tariff's file")
    add("table", help="the table of policies")
    add("--dialect", choices=("sqlite", "duckdb", "postgres", "spark"), default="sqlite")
    add("--schema", action="append", default=[], help="that holds the table; a catalogue first")
    add("--column", default="rate", metavar="NAME", help="of the rates (default: rate)")
    add("-o", "--output", metavar="FILE", help="default: print it")
    add_unseen(add)


def _add_dislocation(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("model", metavar="tariff", help="a tariff's file")
    add("file", help="the renewals, which need have no claims")
    _add_current(add)
    add("--by", action="append", metavar="COL", help="by this variable, or by two")
    add("--export", metavar="FILE", help="write the table as .csv or .xlsx")
    add_reading(command)


def _add_report(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("model", metavar="tariff", help="a tariff's file")
    add("file", help="the policies that it will rate")
    add("report", metavar="output", help="an HTML page")
    _add_current(add)
    add("--held-out", metavar="FILE", help="policies with claims, for the lift")
    add_reading(command)


COMMANDS = {
    "edit": ("change, cap or balance a tariff", _EDIT_EXAMPLES, _add_edit),
    "perils": (
        "add tariffs into one premium",
        "example:\n  tweedie perils motor.xlsx glass=glass.xlsx theft=theft.xlsx",
        _add_perils,
    ),
    "quote": ("rate one policy, step by step", _QUOTE_EXAMPLES, _add_quote),
    "dislocation": (
        "show whom a tariff moves",
        "example:\n  tweedie dislocation filed.json renewals.csv --current premium --by age",
        _add_dislocation,
    ),
    "report": ("write a tariff's filing", _REPORT_EXAMPLES, _add_report),
    "sql": (
        "write a tariff as a query",
        "example:\n  tweedie sql filed.json policies --dialect postgres --output rate.sql",
        _add_sql,
    ),
}
