"""The flags of the commands that fit a pricing model: `search`, `fit` and `demo`."""

import argparse
from typing import Any

from tweedie.cli.shared_arguments import (
    CORRELATIONS,
    CURRENT,
    SCALE,
    THREADS,
    add_outputs,
    add_reading,
    number,
    scale,
    setting,
)

_FIT_EXAMPLES = """examples:
  tweedie fit policies.csv "amount ~ zone + log(value)" --exposure exposure --counts claims
  tweedie fit policies.xlsx "amount ~ zone + C(postcode)" --exposure years --p 1.6 \\
      --ridge postcode=200 --save model.json --tariff tariff.xlsx --report model.html
  tweedie fit policies.csv "amount ~ s(age) + re(postcode)" --exposure exposure --cross-validate
  tweedie fit policies.csv "amount ~ zone + fuse(age)" --exposure exposure --model lasso
  tweedie fit panel.parquet "amount ~ zone" --exposure exposure --model gee --groups policy
  tweedie fit policies.csv "amount ~ zone" --exposure exposure --dispersion "~ cover"
  tweedie fit policies.csv "amount ~ cover" --exposure exposure --frequency "claims ~ zone"
  tweedie fit folder-of-parquet/ "amount ~ zone" --exposure exposure --scheduler local"""
_SEARCH_EXAMPLES = """examples:
  tweedie search policies.csv amount --exposure exposure --counts claims --tariff tariff.xlsx
  tweedie search policies.parquet amount --exposure exposure --avoid sex --avoid-pair age zone \\
      --start "cover" --monotone bonus=increasing --report model.html --cross-validate"""
_DEMO_EXAMPLES = "example:\n  tweedie demo --report demo.html"
_EXPOSURE = (
    "the column of exposures, such as policy years, over which the response is a total "
    "(default: 1 for each row)"
)
_POLICIES = (
    "the policies with their claims: a text file such as CSV, a workbook, a Parquet, SAS or "
    "Stata file, a folder of Parquet files, or - for standard input"
)


def cap(text: str) -> str | float | None:
    return text if text == "auto" else None if text == "none" else float(text)


def _add_rows(add: Any) -> None:
    add(
        "--missing",
        choices=("drop", "raise"),
        help=(
            "what to do with a row that has a missing value which the model cannot use: drop it "
            "with a warning, or raise an error (default: drop)"
        ),
    )
    add(
        "--invalid",
        choices=("raise", "drop"),
        help=(
            "what to do with an impossible row, such as one with a negative amount: raise an "
            "error, or drop it (default: raise)"
        ),
    )
    add(
        "--scheduler",
        metavar="ADDRESS",
        help=(
            "fit a folder of Parquet files on the Dask scheduler at this address; local starts "
            "a cluster on this machine (default: work in this process)"
        ),
    )


def _add_search(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("file", help=_POLICIES)
    add(
        "response",
        help=(
            "the column to model, which holds each row's total claim amount or its number of claims"
        ),
    )
    add("--exposure", metavar="COL", help=_EXPOSURE)
    add(
        "--counts",
        metavar="COL",
        help=(
            "the column of claim counts; frequency and severity are then searched too, and the "
            "better kind of model is kept"
        ),
    )
    add(
        "--offset",
        metavar="COL",
        help=(
            'a column or expression to add to the log of the rate, such as "log(current)"; the '
            "search finds only what it misses"
        ),
    )
    add(
        "--hold",
        metavar="TARIFF",
        help=(
            "a tariff's file, whose rates are held fixed as the offset; the search finds only "
            "what they miss"
        ),
    )
    add(
        "--groups",
        action="append",
        metavar="COL",
        help=(
            "a column that marks rows which are not independent, such as the years of one "
            "policy; may be repeated"
        ),
    )
    add(
        "--p",
        type=float,
        help=(
            "fix the Tweedie power at this value (default: estimate it, or 1 if the response "
            "holds counts)"
        ),
    )
    add("--threads", type=int, metavar="N", help=THREADS)
    _add_rows(add)
    add = command.add_argument_group("what the search may use").add_argument
    add(
        "--columns",
        action="extend",
        nargs="+",
        metavar="COL",
        help="the columns to rate by (default: all that no other argument reads)",
    )
    add(
        "--avoid",
        action="extend",
        nargs="+",
        metavar="COL",
        help="columns to leave out of the search",
    )
    add(
        "--avoid-pair",
        action="append",
        nargs=2,
        metavar="COL",
        help="two columns that must not interact; may be repeated",
    )
    add(
        "--start",
        action="append",
        metavar="TERMS",
        help='terms that must stay in the model, such as "cover + s(age)"; may be repeated',
    )
    add(
        "--monotone",
        type=setting,
        action="append",
        metavar="COL=WAY",
        help=(
            "make the rate increasing or decreasing in a column, as in bonus=increasing; may be "
            "repeated"
        ),
    )
    add(
        "--max-cells",
        type=int,
        metavar="N",
        help="the most cells that an added table may have (default: 1000 for an interaction)",
    )
    add(
        "--cap",
        type=cap,
        default="auto",
        help=(
            "the limit on each row's amount, whose excess is spread over all claims: an amount, "
            "none, or auto, which sets a limit only if a few claims would decide the fit "
            "(default: auto)"
        ),
    )
    add(
        "--quiet",
        action="store_true",
        help="do not print the steps of the search on standard error",
    )
    _add_checks_and_files(command)


def _add_fit(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("file", help=_POLICIES)
    add(
        "formula",
        help=(
            'the response and the terms of the model, such as "amount ~ zone + s(age) + '
            're(postcode)"'
        ),
    )
    add("--exposure", metavar="COL", help=_EXPOSURE)
    add(
        "--weights",
        metavar="COL",
        help="the column of weights, in place of --exposure, if the response is already a rate",
    )
    add(
        "--offset",
        metavar="COL",
        help='a column or expression to add to the linear predictor, such as "log(discount)"',
    )
    add(
        "--hold",
        metavar="TARIFF",
        help=(
            "a tariff's file, whose rates are held fixed as the offset while the formula is "
            "fitted on top of them"
        ),
    )
    add(
        "--counts",
        metavar="COL",
        help=(
            "the column of claim counts; the likelihood is then the joint one of amounts and counts"
        ),
    )
    add("--p", type=float, help="fix the Tweedie power at this value (default: estimate it)")
    add(
        "--scale",
        type=scale,
        help=f"{SCALE} (default: pearson, or pooled for lasso and with s() or re())",
    )
    add("--threads", type=int, metavar="N", help=THREADS)
    add(
        "--ridge",
        type=number,
        action="append",
        metavar="TERM=SIZE",
        help=(
            "shrink a term, so that a level with SIZE units of exposure gets about half its own "
            "experience; a SIZE alone applies to all terms; may be repeated"
        ),
    )
    _add_rows(add)

    add = command.add_argument_group("the kind of model").add_argument
    add(
        "--model",
        choices=("glm", "gee", "double-glm", "frequency-severity", "lasso"),
        help=(
            "the kind of model (default: the one that the flags below imply, lasso if the "
            "formula has fuse(), and otherwise glm)"
        ),
    )
    add(
        "--link-power",
        type=float,
        metavar="POWER",
        help="glm: make the link function the mean to this power (default: 0, the log link)",
    )
    add(
        "--covariance",
        choices=("model", "robust"),
        help=(
            "whether the standard errors rest on the model's own variance, or are robust to a "
            "wrong one (default: model, or robust with --groups)"
        ),
    )
    add(
        "--groups",
        action="append",
        metavar="COL",
        help=(
            "a column that marks clusters of rows which are not independent, such as a policy's "
            "years; gee needs one, and lasso keeps each cluster in one fold; may be repeated"
        ),
    )
    add(
        "--correction",
        action="store_true",
        default=None,
        help="glm, gee: enlarge the robust covariance to allow for a small number of clusters",
    )
    add(
        "--correlation",
        choices=CORRELATIONS,
        help=(
            "gee: the pattern of correlation between the rows of a cluster (default: exchangeable)"
        ),
    )
    add(
        "--time",
        metavar="COL",
        help=(
            "gee: the column of each row's period, for the ar1 and unstructured correlations "
            "(without it, ar1 takes a cluster's rows in the file's order)"
        ),
    )
    add(
        "--dispersion",
        metavar="FORMULA",
        help='double-glm: the formula for the dispersion, such as "~ zone" (default: a constant)',
    )
    add(
        "--frequency",
        metavar="FORMULA",
        help=(
            'frequency-severity: the formula for the claim counts, such as "claims ~ zone"; the '
            "main formula is then the severity's (default: the column of --counts, on the main "
            "formula's terms)"
        ),
    )
    add(
        "--dependent",
        action="store_true",
        default=None,
        help="frequency-severity: let the mean claim depend on the number of claims",
    )
    add(
        "--balance",
        action="store_true",
        default=None,
        help=(
            "glm, lasso, frequency-severity: scale all rates so that the fitted total equals "
            "the total of the claims; with --counts and no --model, it implies "
            "frequency-severity"
        ),
    )
    add(
        "--l1-ratio",
        type=float,
        metavar="SHARE",
        help=(
            "lasso: the share of the penalty that is a lasso, from 0 for a ridge to 1; between "
            "them it is an elastic net (default: 1)"
        ),
    )
    add(
        "--penalty",
        type=float,
        nargs="+",
        metavar="SIZE",
        help=(
            "lasso: the strength of the penalty, or several for cross-validation to choose from "
            "(default: a path of 30)"
        ),
    )
    add(
        "--folds",
        type=int,
        metavar="N",
        help="lasso: the number of folds on which the penalty is chosen (default: 5)",
    )
    add(
        "--whole",
        action="append",
        metavar="TERM",
        help="lasso: a term to keep or drop as a whole, not level by level; may be repeated",
    )
    _add_checks_and_files(command)


def _add_checks_and_files(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("validation").add_argument
    add(
        "--cross-validate",
        type=int,
        nargs="?",
        const=5,
        metavar="N",
        help=(
            "refit the model without each of N folds of the rows, and score it on that fold (N "
            "is 5 if it is left out)"
        ),
    )
    add(
        "--fold-groups",
        action="append",
        metavar="COL",
        help=(
            "with --cross-validate, keep rows that agree in this column in one fold; may be "
            "repeated (default: the columns of --groups)"
        ),
    )
    add("--current", metavar="COL|FILE", help=CURRENT)
    add_outputs(command, "the relativities")(
        "--tariff",
        metavar="FILE",
        help="write the model as a tariff of lookup tables, to this .xlsx, .csv or .json file",
    )
    add_reading(command)


def _add_demo(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--rows",
        type=int,
        default=1_000_000,
        metavar="N",
        help="the number of policies to simulate (default: 1000000)",
    )
    add_outputs(command, "the relativities")


COMMANDS = {
    "search": ("find a pricing model in a file", _SEARCH_EXAMPLES, _add_search),
    "fit": ("fit a pricing model to a file", _FIT_EXAMPLES, _add_fit),
}
DEMO = {"demo": ("search a simulated motor portfolio", _DEMO_EXAMPLES, _add_demo)}
