"""The flags of the commands that come before a model: `join` and `one-way`."""

import argparse

from tweedie.cli.shared_arguments import add_reading, number

_JOIN_EXAMPLES = """example:
  tweedie join policies.csv claims.csv joined.csv --on policy --amount paid --cap 100000"""
_ONE_WAY_EXAMPLES = """example:
  tweedie one-way policies.csv zone --amount amount --exposure exposure --counts claims"""


def _add_join(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("file", help="the file of policies")
    add("claims", help="the file of claims")
    add(
        "output",
        help=(
            "the .csv, .xlsx or .parquet file to write: the policies, with new columns for the "
            "number of claims, their amount and any excess over the cap"
        ),
    )
    add(
        "--on",
        action="append",
        required=True,
        metavar="COL[=COL]",
        help=(
            "the column that matches claims to policies; if the files name it differently, give "
            "its name in the policies, then =, then its name in the claims; may be repeated"
        ),
    )
    add(
        "--amount",
        default="amount",
        metavar="COL",
        help="the column of amounts in the file of claims (default: amount)",
    )
    add(
        "--exposure",
        metavar="COL",
        help=(
            "the column of exposures in the file of policies; claims on a row with no exposure "
            "then go into the loading"
        ),
    )
    add(
        "--cap",
        type=number,
        action="append",
        metavar="[PERIL=]AMOUNT",
        help=(
            "the largest amount that one claim keeps, with the excess reported as a loading; "
            "with --peril, it may be repeated as PERIL=AMOUNT (default: no cap)"
        ),
    )
    add(
        "--peril",
        metavar="COL",
        help=(
            "the column of perils in the file of claims; each peril gets columns and a loading "
            "of its own"
        ),
    )
    add(
        "--claim",
        metavar="COL",
        help=(
            "the column that identifies a claim with several rows, which are added up before "
            "the cap (default: each row is a claim)"
        ),
    )
    add(
        "--date",
        metavar="COL",
        help=(
            "the column of dates in the file of claims; with --start and --end, it picks the "
            "right row of a policy that has one for each period"
        ),
    )
    add(
        "--start",
        metavar="COL",
        help="the column of the dates on which the policies' periods start, for --date",
    )
    add(
        "--end",
        metavar="COL",
        help=(
            "the column of the dates on which the policies' periods end, for --date; a blank "
            "means that the period is still open"
        ),
    )
    add("--spelling", help="how to read dates that are ambiguous, such as day-first or month-first")
    add(
        "--unmatched",
        choices=("drop", "load", "raise"),
        help=(
            "what to do with claims that match no policy: drop them with a warning, add them to "
            "the loading, or raise an error (default: drop)"
        ),
    )
    add("--prefix", help="text to put before the names of the new columns (default: none)")
    add_reading(command)


def _add_one_way(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("file", help="a file of policies with their claims")
    add(
        "by",
        nargs="+",
        help=(
            "one or two columns to tabulate by; each may also be an expression, such as "
            '"cut(age, [25, 60])"'
        ),
    )
    add(
        "--amount",
        metavar="COL",
        help=(
            "the column of each row's total claim amount, for the pure premium, severity and "
            "loss ratio"
        ),
    )
    add(
        "--exposure",
        metavar="COL",
        help="the column of exposures, such as policy years (default: 1 for each row)",
    )
    add(
        "--counts", metavar="COL", help="the column of claim counts, for the frequency and severity"
    )
    add("--premium", metavar="COL", help="the column of earned premiums, for the loss ratio")
    add(
        "--bins",
        type=int,
        default=20,
        metavar="N",
        help=(
            "cut a numeric column with more than N values into N bands of about equal exposure "
            "(default: 20)"
        ),
    )
    add("--export", metavar="FILE", help="write the table to this .csv or .xlsx file")
    add("--plot", metavar="FILE", help="draw the table in this .png, .svg or .pdf file")
    add_reading(command)


COMMANDS = {
    "join": ("add a file of claims to policies", _JOIN_EXAMPLES, _add_join),
    "one-way": ("tabulate the experience", _ONE_WAY_EXAMPLES, _add_one_way),
}
