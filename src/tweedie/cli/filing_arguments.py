"""The flags of the commands that take a tariff to its filing."""

import argparse
from functools import partial
from typing import Any

from tweedie.cli.shared_arguments import (
    TARIFF_OUTPUT,
    TOTAL,
    add_reading,
    add_unseen,
    number,
    setting,
)

_EDIT_EXAMPLES = """Edits are made in the order given. examples:
  tweedie edit indicated.xlsx held.xlsx --clip age=0.7,2.5 --table zone=zones.csv --only age,zone
  tweedie edit new.xlsx filed.json --data renewals.csv --fix year=2027 \\
      --cap current --down 0.1 --up 0.1 --balance current --change 0.03
  tweedie edit - typed.xlsx --base-rate 250 --table zone=zones.csv --exposure exposure"""
_QUOTE_EXAMPLES = "example:\n  tweedie quote filed.json age=23 zone=north current="
_REPORT_EXAMPLES = """example:
  tweedie report filed.json renewals.csv filing.html --current current --held-out last-year.csv"""
_TARIFF = "a tariff's .xlsx, .csv or .json file"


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
        help=(
            "what is charged today: a column of premiums, or the file of a tariff or saved "
            "model; for several perils, it may be repeated as PERIL=COL (default: the column of "
            "the tariff's cap)"
        ),
    )
    add("--total", action=argparse.BooleanOptionalAction, help=TOTAL)
    add_unseen(add)


def _add_edit(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    command.set_defaults(steps=[])
    add(
        "model",
        metavar="tariff",
        help="the file of the tariff to edit, or - to start a new one from --base-rate",
    )
    add("output", help=TARIFF_OUTPUT)
    add(
        "--data",
        dest="file",
        metavar="FILE",
        help="a file of policies on which to measure the effect of each edit; --balance needs it",
    )
    add(
        "--base-rate",
        type=float,
        metavar="RATE",
        help="the base rate of a new tariff, for one unit of exposure",
    )
    add(
        "--exposure",
        metavar="COL",
        help=(
            "the column of exposures, for a new tariff or for --balance (default: the tariff's own)"
        ),
    )
    add(
        "--amount",
        metavar="COL",
        help=(
            "the column of claim amounts, for a new tariff or for --balance (default: the "
            "tariff's own)"
        ),
    )
    add_unseen(add)
    add = command.add_argument_group("edits").add_argument
    step = partial(add, action=_Step)
    step(
        "--table",
        type=table,
        metavar="TABLE=FILE",
        help="replace the named table, or add it, with the relativities in a file",
    )
    step(
        "--clip",
        type=limits,
        metavar="TABLE=LOW,HIGH",
        help=(
            "keep a table's relativities between two limits, as in age=0.7,2.5; either may be blank"
        ),
    )
    step(
        "--only",
        metavar="TABLE,...",
        help="keep the base rate and only these tables or multipliers",
    )
    step("--without", metavar="TABLE,...", help="remove these tables or multipliers")
    step(
        "--fix",
        type=setting,
        metavar="COL=VALUE",
        help=(
            "rate every policy at this value of a column, as in year=2027; its factor goes into "
            "the base rate, and policies no longer need the column"
        ),
    )
    step(
        "--rebase",
        type=setting,
        metavar="COL=VALUE",
        help="give this value of a column the relativity 1, without changing any policy's rate",
    )
    step(
        "--loading",
        type=number,
        metavar="[PERIL=]FRACTION",
        help=(
            "multiply every rate, or one peril's, by 1 plus this fraction, as to allow for "
            "large claims"
        ),
    )
    step(
        "--round",
        type=int,
        metavar="DECIMALS",
        help="round the relativities to this many decimals, and the base rate to 2",
    )
    step(
        "--cap",
        metavar="COL",
        help=(
            "limit how far each policy's rate may move from its current annual rate, which is "
            "in this column; give the limits with --down and --up"
        ),
    )
    add(
        "--down",
        type=float,
        metavar="FRACTION",
        help="the largest fall that --cap allows, as a fraction such as 0.1 (default: no limit)",
    )
    add(
        "--up",
        type=float,
        metavar="FRACTION",
        help="the largest rise that --cap allows, as a fraction such as 0.1 (default: no limit)",
    )
    step(
        "--balance",
        nargs="?",
        metavar="TOTAL|COL",
        help=(
            "set the base rate so that the premiums of --data add up to a target: an amount, "
            "the total of a column of current premiums, or that of another tariff's file (with "
            "no value: the claims, plus any loadings)"
        ),
    )
    add(
        "--change",
        type=float,
        metavar="FRACTION",
        help=(
            "move the target of --balance by this fraction, such as 0.03 for a rise of 3%% "
            "(default: 0)"
        ),
    )
    add(
        "--total",
        action=argparse.BooleanOptionalAction,
        help=(
            "whether the column of --balance holds earned premiums, and not rates per unit of "
            "exposure (default: tell from whether it grows with the exposure)"
        ),
    )
    add_reading(command)


def _add_perils(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("output", help=TARIFF_OUTPUT)
    add(
        "parts",
        type=setting,
        nargs="+",
        metavar="PERIL=TARIFF",
        help="the name of each peril and the file of its tariff, as in glass=glass.xlsx",
    )


def _add_quote(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("model", metavar="tariff", help=_TARIFF)
    add(
        "policy",
        type=setting,
        nargs="*",
        metavar="COL=VALUE",
        help=(
            "the policy's value in each column that the tariff reads, as in age=23; nothing "
            "after the = means a missing value"
        ),
    )
    add("--json", action="store_true", help="print the steps as JSON in place of the table")
    add_unseen(add)


def _add_sql(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("model", metavar="tariff", help=_TARIFF)
    add("table", help="the name of the database table that holds the policies")
    add(
        "--dialect",
        choices=("sqlite", "duckdb", "postgres", "spark"),
        default="sqlite",
        help="the kind of database to write the query for (default: sqlite)",
    )
    add(
        "--schema",
        action="append",
        default=[],
        help=(
            "the schema that holds the table; to name a catalogue too, repeat the flag and give "
            "the catalogue first"
        ),
    )
    add(
        "--column",
        default="rate",
        metavar="NAME",
        help="the name of the query's column of rates (default: rate)",
    )
    add("-o", "--output", metavar="FILE", help="write the query to this file (default: print it)")
    add_unseen(add)


def _add_dislocation(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("model", metavar="tariff", help=_TARIFF)
    add("file", help="the file of policies to be renewed; it need not have their claims")
    _add_current(add)
    add(
        "--by",
        action="append",
        metavar="COL",
        help=(
            "show the change in premium for each level of this column; repeat it to cross two "
            "columns (default: group the policies by the size of their change)"
        ),
    )
    add("--export", metavar="FILE", help="write the table to this .csv or .xlsx file")
    add_reading(command)


def _add_report(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("model", metavar="tariff", help=_TARIFF)
    add(
        "file", help="the file of policies that the tariff will rate; it need not have their claims"
    )
    add("report", metavar="output", help="the HTML file to write")
    _add_current(add)
    add(
        "--held-out",
        metavar="FILE",
        help=(
            "a file of policies with claims that the model was not fitted to, on which the lift "
            "is measured (default: the main file, if it has claims)"
        ),
    )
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
