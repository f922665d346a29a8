"""The flags of the commands that take a saved model: `tariff`, `predict` and `evaluate`."""

import argparse

from tweedie.cli.shared_arguments import (
    CURRENT,
    TARIFF_OUTPUT,
    TOTAL,
    add_reading,
    add_unseen,
    setting,
)

_TARIFF_EXAMPLES = """example:
  tweedie tariff model.json tariff.xlsx --data policies.csv --bands age=25,40,60 --round 3"""
_PREDICT_EXAMPLES = """examples:
  tweedie predict model.json quotes.csv --output rated.csv
  tweedie predict model.json quotes.xlsx --unseen base --interval
  tweedie predict tariff.xlsx quotes.csv"""
_EVALUATE_EXAMPLES = """examples:
  tweedie evaluate model.json last-year.csv --current premium --by zone --report review.html
  tweedie evaluate new.xlsx policies.csv --current old.xlsx"""
_MODEL = "a model's JSON file, from fit --save or search --save, or a tariff's file"


def rows(text: str) -> tuple[str, int]:
    name, _, count = text.rpartition("=")
    return name, int(count)


def bands(text: str) -> tuple[str, list[float]]:
    name, values = setting(text)
    return name, list(map(float, values.split(",")))


def zones(text: str) -> tuple[str, int]:
    name, count = setting(text)
    return name, int(count)


def _add_tariff(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("model", help="a model's JSON file, from fit --save or search --save")
    add("output", help=TARIFF_OUTPUT)
    add(
        "--data",
        dest="file",
        metavar="FILE",
        help=(
            "a file of policies, whose range the tables must cover, and on which the exposures "
            "and the tariff's distance from the model are measured"
        ),
    )
    add(
        "--tolerance",
        type=float,
        metavar="FRACTION",
        help=(
            "the most that cutting numbers into bands may move any policy's rate, as a fraction "
            "(default: 0.005)"
        ),
    )
    add(
        "--bands",
        type=bands,
        action="append",
        metavar="COL=A,B",
        help=(
            "cut a numeric column into your own bands, which start at these values, as in "
            "age=25,40,60; the tolerance then no longer holds; may be repeated"
        ),
    )
    add(
        "--base",
        type=setting,
        action="append",
        metavar="COL=VALUE",
        help=(
            "give this value of a column the relativity 1; may be repeated (default: a factor's "
            "base level, or a number's median)"
        ),
    )
    add(
        "--zones",
        type=zones,
        action="append",
        metavar="COL=N",
        help="group the levels of a factor into N zones, each with one relativity; may be repeated",
    )
    add(
        "--rows",
        type=rows,
        action="append",
        metavar="[TABLE=]N",
        help=(
            "merge bands until the named table, or else every table of bands, has at most N "
            "rows; may be repeated"
        ),
    )
    add(
        "--places",
        metavar="FILE",
        help=(
            "a file of further places with their coordinates, for a place() term; each gets the "
            "rate that its neighbours give it"
        ),
    )
    add(
        "--round",
        type=int,
        metavar="DECIMALS",
        help=(
            "round the relativities to this many decimals, and the base rate to 2 (default: no "
            "rounding)"
        ),
    )
    add(
        "--loading",
        type=float,
        metavar="FRACTION",
        help="multiply every rate by 1 plus this fraction, as to allow for large claims",
    )
    add_reading(command)


def _add_predict(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("model", help=_MODEL)
    add(
        "file",
        help=(
            "the file of policies to rate; every row is written out again, with its "
            "predicted_rate beside it"
        ),
    )
    add(
        "-o",
        "--output",
        metavar="FILE",
        help="write the rows to this .csv, .xlsx or .parquet file (default: print them as CSV)",
    )
    add_unseen(add)
    add(
        "--interval",
        action="store_true",
        help=(
            "add the ends of a 95%% confidence interval for each rate; it needs a saved model, "
            "not a tariff"
        ),
    )
    add(
        "--exposure",
        metavar="COL",
        help=(
            "the column of exposures, which turn each rate into a predicted_total (default: the "
            "model's own column, if the file has it)"
        ),
    )
    add(
        "--offset",
        metavar="COL",
        help=(
            "the column or expression of offsets (default: the one that the model was fitted with)"
        ),
    )
    add_reading(command)


def _add_evaluate(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("model", help=_MODEL)
    add(
        "file",
        help="a file of policies with their claims, best ones that the model was not fitted to",
    )
    add("--current", metavar="COL|FILE", help=CURRENT)
    add("--total", action=argparse.BooleanOptionalAction, help=TOTAL)
    add(
        "--by",
        action="append",
        metavar="COL",
        help=(
            "show actual against expected claims for each level of this column, in place of the "
            "lift table; repeat it to cross two columns"
        ),
    )
    add(
        "--p",
        type=float,
        help="the Tweedie power at which the deviance is measured (default: the model's)",
    )
    add_unseen(add)
    add(
        "--invalid",
        choices=("raise", "drop"),
        default="raise",
        help=(
            "what to do with an impossible row, such as one with a negative amount: raise an "
            "error, or drop it (default: raise)"
        ),
    )
    add(
        "--report",
        metavar="FILE",
        help=(
            "write a report on these policies to this HTML file; it needs a saved model, not a "
            "tariff"
        ),
    )
    add(
        "--export",
        metavar="FILE",
        help="write the table of --by, or else the lift table, to this .csv or .xlsx file",
    )
    add_reading(command)


COMMANDS = {
    "tariff": ("turn a saved model into tables", _TARIFF_EXAMPLES, _add_tariff),
    "predict": ("score a file with a model or tariff", _PREDICT_EXAMPLES, _add_predict),
    "evaluate": ("check a model against claims", _EVALUATE_EXAMPLES, _add_evaluate),
}
