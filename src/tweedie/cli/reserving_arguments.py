"""The flags of `tweedie reserve`."""

import argparse

from tweedie.cli.shared_arguments import (
    CORRELATIONS,
    SCALE,
    THREADS,
    add_outputs,
    add_reading,
    scale,
    setting,
)

RESERVING_METHODS = (
    "glm",
    "gee",
    "mack",
    "lognormal",
    "bootstrap",
    "residual-bootstrap",
    "dynamic",
    "bornhuetter-ferguson",
    "cape-cod",
    "benktander",
    "paid-incurred",
    "all",
)
_RESERVE_EXAMPLES = """examples:
  tweedie reserve --example swiss --method all
  tweedie reserve paid.csv --cumulative --p 1 --report reserve.html
  tweedie reserve payments.csv --incremental --counts claims --exposure volume --scale deviance
  tweedie reserve paid.xlsx --cumulative --method mack --exclude 2019,24 --recent 5
  tweedie reserve paid.csv --cumulative --exposure premium --method dynamic --tail exponential \\
      --discount 0.03 --by line --export reserves.xlsx
  tweedie reserve book.csv --cumulative --by line --amount paid --incurred incurred \\
      --combine 0.25 --since last-year.json --report year-end.html --save year-end.json
  tweedie reserve payments.csv --grain quarter --origin loss_date --date paid_on --amount paid"""


def tail(text: str) -> str | float:
    return text if text.replace("_", "-") in {"exponential", "inverse-power"} else float(text)


def factor(text: str) -> tuple[str, float]:
    development, size = setting(text)
    return development, float(size)


def cell(text: str) -> tuple[str, str]:
    origin, development = map(str.strip, text.split(","))
    return origin, development


def _add_reserve(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    source = command.add_mutually_exclusive_group(required=True).add_argument
    source(
        "file",
        nargs="?",
        help=(
            "the file of a triangle, with a row for each origin, for each cell or for each "
            "transaction, in any format that fit reads"
        ),
    )
    source(
        "--example",
        choices=("swiss", "lumber"),
        help="reserve this published triangle in place of a file",
    )
    kind = command.add_mutually_exclusive_group().add_argument
    kind(
        "--cumulative",
        action="store_true",
        default=None,
        help=(
            "the amounts are totals to date; a triangle's file needs this flag or "
            "--incremental, unless it holds transactions"
        ),
    )
    kind(
        "--incremental",
        dest="cumulative",
        action="store_false",
        help="the amounts are those of each development period alone",
    )
    add(
        "--method",
        choices=RESERVING_METHODS,
        help=(
            "the reserving method, or all to compare several (default: paid-incurred with "
            "--incurred, bornhuetter-ferguson with --prior, mack with --recent or --factor, and "
            "otherwise glm)"
        ),
    )
    add(
        "--p",
        type=float,
        help=(
            "glm, gee, the bootstraps, dynamic: fix the Tweedie power at this value (default: "
            "estimate it, or 1.5 for dynamic)"
        ),
    )
    add("--scale", type=scale, help=f"glm, gee, the bootstraps: {SCALE} (default: pearson)")
    add("--threads", type=int, metavar="N", help=THREADS)
    add(
        "--correlation",
        choices=CORRELATIONS,
        help="gee: the pattern of correlation between the payments of one origin (default: ar1)",
    )
    add(
        "--sigmas",
        type=float,
        nargs="+",
        metavar="SIGMA",
        help=(
            "mack, lognormal, bornhuetter-ferguson, cape-cod, benktander: the sigmas of the "
            "last development periods, in order (default: estimate them)"
        ),
    )
    add(
        "--size",
        type=int,
        metavar="N",
        help=(
            "the bootstraps, dynamic, paid-incurred: the number of outcomes to simulate "
            "(default: 10000)"
        ),
    )
    add(
        "--seed",
        type=int,
        help="the bootstraps, dynamic, paid-incurred: the seed of the random numbers (default: 0)",
    )

    add = command.add_argument_group("the year-end").add_argument
    add(
        "--tail",
        type=tail,
        metavar="FACTOR",
        help=(
            "allow for development after the last period, by a factor such as 1.05, or by a "
            "fitted curve: exponential or inverse-power (default: no tail)"
        ),
    )
    add(
        "--recent",
        type=int,
        metavar="N",
        help="estimate the development factors from only the last N diagonals (default: from all)",
    )
    add(
        "--factor",
        type=factor,
        action="append",
        dest="factors",
        metavar="DEV=FACTOR",
        help="set the development factor that leads into period DEV, as in 24=1.8; may be repeated",
    )
    add(
        "--prior",
        type=float,
        nargs="+",
        metavar="SIZE",
        help=(
            "bornhuetter-ferguson, benktander: the expected loss ratio on --exposure, such as "
            "0.7, or the expected ultimate amount; give one for all origins, or one for each"
        ),
    )
    add(
        "--per-exposure",
        action=argparse.BooleanOptionalAction,
        help=(
            "whether --prior gives loss ratios, and not ultimate amounts (default: tell from "
            "the payments so far)"
        ),
    )
    add(
        "--discount",
        type=float,
        nargs="+",
        metavar="RATE",
        help=(
            "discount the reserve at a yearly rate such as 0.03, or at spot rates for 1, 2, ... "
            "years (default: no discounting)"
        ),
    )
    add(
        "--months",
        type=int,
        metavar="N",
        help=(
            "for --discount, the number of months in a development period, if the triangle's "
            "labels do not show it"
        ),
    )
    add(
        "--by",
        action="append",
        metavar="COL",
        help=(
            "reserve each value of this column separately, such as each line or company; may be "
            "repeated"
        ),
    )
    add(
        "--incurred",
        metavar="COL",
        help=(
            "the column of incurred amounts, which the paid-incurred method uses beside the "
            "paid ones"
        ),
    )
    add(
        "--line-method",
        type=setting,
        action="append",
        metavar="LINE=METHOD",
        help="with --by, give one line a method of its own, as in motor=mack; may be repeated",
    )
    add(
        "--combine",
        metavar="NUMBER|FILE",
        help=(
            "with --by, find the distribution of the lines' total, at this rank correlation "
            "between every pair of lines, or with the correlation matrix in this file"
        ),
    )
    add(
        "--since",
        metavar="FILE",
        help=(
            "explain how the ultimates have changed since the reserve in this file, which "
            "--save wrote"
        ),
    )

    add = command.add_argument_group("the triangle").add_argument
    add(
        "--origin",
        metavar="COL",
        help=(
            "the column of origin periods, such as accident years, or for transactions that of "
            "the dates of loss (default: find it by its name)"
        ),
    )
    add(
        "--development",
        metavar="COL",
        help=(
            "the column of development ages or valuation dates, in a file with a row for each "
            "cell (default: find it by its name)"
        ),
    )
    add(
        "--amount",
        metavar="COL",
        help=(
            "the column of amounts, in a file with a row for each cell or transaction (default: "
            "find it by its name)"
        ),
    )
    add(
        "--counts",
        metavar="COL",
        help=(
            "the column of the numbers of payments; the likelihood is then the joint one of "
            "amounts and counts"
        ),
    )
    add("--exposure", metavar="COL", help="the column of each origin's premium or other volume")
    add(
        "--exclude",
        type=cell,
        action="append",
        default=[],
        metavar="ORIGIN,DEV",
        help=(
            "leave the cell at this origin and development period out of the fit, though it "
            "still counts as paid; may be repeated"
        ),
    )
    add(
        "--duplicates",
        choices=("raise", "sum"),
        default="raise",
        help=(
            "what to do with several rows for one cell: raise an error, or sum them (default: "
            "raise)"
        ),
    )
    add(
        "--segment",
        action="append",
        metavar="COL",
        help="a column that tells apart segments to be added into one triangle; may be repeated",
    )
    add(
        "--ignore",
        action="append",
        metavar="LABEL",
        help=(
            "leave out the origin or development period with this label, such as a row of "
            "averages; may be repeated"
        ),
    )
    add(
        "--fill",
        action=argparse.BooleanOptionalAction,
        help=(
            "whether a blank or absent cell up to the last diagonal means that nothing was paid "
            "(default: an absent row means that, but a blank does not)"
        ),
    )
    add(
        "--padded",
        action=argparse.BooleanOptionalAction,
        help=(
            "whether the cells after the last diagonal with a payment are only padding for the "
            "future (default: tell from the amounts)"
        ),
    )
    add(
        "--transposed",
        action=argparse.BooleanOptionalAction,
        help="whether each origin has a column, and not a row (default: tell from the labels)",
    )
    add(
        "--history",
        choices=("complete", "late"),
        help=(
            "whether a triangle with no amounts before some diagonal is complete, as nothing "
            "was paid, or has records that start late (default: late if it is cumulative and "
            "those cells are absent; otherwise you are asked)"
        ),
    )
    add(
        "--spelling",
        help=(
            "how to read labels of periods that are ambiguous, such as day-first, month-first, "
            "quarter, ages or valuations"
        ),
    )
    add(
        "--grain",
        choices=("year", "half-year", "quarter", "month"),
        help=(
            "read the file as transactions, and add them up in periods of this length (default "
            "with --date: year)"
        ),
    )
    add(
        "--date",
        metavar="COL",
        help="read the file as transactions, whose dates are in this column",
    )
    add(
        "--valuation",
        metavar="DATE",
        help=(
            "for transactions, the date on which the last diagonal ends; later ones are left "
            "out (default: the end of the last period that has a transaction)"
        ),
    )
    add(
        "--year-end",
        type=int,
        metavar="MONTH",
        help=(
            "for transactions, the number of the fiscal year's last month, such as 6 for June "
            "(default: 12)"
        ),
    )
    add(
        "--basis",
        choices=("paid", "incurred"),
        help=(
            "whether the amounts are paid or incurred; the reserve of an incurred triangle is "
            "only its IBNR (default: paid, unless the column is named as incurred or reported)"
        ),
    )
    add(
        "--upper",
        action="store_true",
        help=(
            "use only the upper triangle of a full square, as it was known at the end of the "
            "last origin's first period"
        ),
    )
    add_outputs(command, "the reserves")
    add_reading(command)


COMMANDS = {"reserve": ("estimate reserves from a triangle", _RESERVE_EXAMPLES, _add_reserve)}
