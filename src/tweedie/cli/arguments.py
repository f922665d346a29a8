"""The command's flags and help. It imports nothing heavy, so that --help is quick."""

import argparse
from typing import Any, NoReturn

import tweedie
from tweedie.cli import filing_arguments
from tweedie.cli.shared_arguments import add_reading, add_unseen, number, setting
from tweedie.errors import SCALES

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
_CORRELATIONS = ("exchangeable", "ar1", "unstructured", "independence")

_EXAMPLES = """examples:
  tweedie demo
  tweedie search policies.csv amount --exposure exposure --counts claims
  tweedie fit policies.csv "amount ~ zone" --exposure exposure
  tweedie reserve paid.csv --cumulative"""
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
_PREDICT_EXAMPLES = """examples:
  tweedie predict model.json quotes.csv --output rated.csv
  tweedie predict model.json quotes.xlsx --unseen base --interval
  tweedie predict tariff.xlsx quotes.csv"""
_TARIFF_EXAMPLES = """example:
  tweedie tariff model.json tariff.xlsx --data policies.csv --bands age=25,40,60 --round 3"""
_EVALUATE_EXAMPLES = """examples:
  tweedie evaluate model.json last-year.csv --current premium --by zone --report review.html
  tweedie evaluate new.xlsx policies.csv --current old.xlsx"""
_ONE_WAY_EXAMPLES = """example:
  tweedie one-way policies.csv zone --amount amount --exposure exposure --counts claims"""
_JOIN_EXAMPLES = """example:
  tweedie join policies.csv claims.csv joined.csv --on policy --amount paid --cap 100000"""
_CURRENT = "compare with these premiums, or this tariff or saved model"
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


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"tweedie: error: {message} (see {self.prog} --help)\n")


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any) -> None:
        print(f"tweedie {tweedie.__version__}")
        parser.exit()


def scale(text: str) -> str | float:
    return text if text in SCALES else float(text)


def cap(text: str) -> str | float | None:
    return text if text == "auto" else None if text == "none" else float(text)


def rows(text: str) -> tuple[str, int]:
    name, _, count = text.rpartition("=")
    return name, int(count)


def bands(text: str) -> tuple[str, list[float]]:
    name, values = setting(text)
    return name, list(map(float, values.split(",")))


def zones(text: str) -> tuple[str, int]:
    name, count = setting(text)
    return name, int(count)


def tail(text: str) -> str | float:
    return text if text.replace("_", "-") in {"exponential", "inverse-power"} else float(text)


def factor(text: str) -> tuple[str, float]:
    development, size = setting(text)
    return development, float(size)


def cell(text: str) -> tuple[str, str]:
    origin, development = map(str.strip, text.split(","))
    return origin, development


def _add_outputs(command: argparse.ArgumentParser, table: str) -> Any:
    add = command.add_argument_group("output").add_argument
    add("--save", metavar="FILE", help="save the result as JSON")
    add("--report", metavar="FILE", help="write an HTML report")
    add("--export", metavar="FILE", help=f"write {table} as .csv or .xlsx")
    add("--json", action="store_true", help="print JSON in place of the summary")
    return add


def _add_power_and_scale(add: Any) -> None:
    add("--p", type=float, help="fix the power (default: estimate it)")
    add(
        "--scale",
        type=scale,
        help="behind the errors: pearson (default), pooled, deviance, ml or a number",
    )
    add("--threads", type=int, metavar="N", help="default: all cores")


def _add_rows(add: Any) -> None:
    add("--missing", choices=("drop", "raise"), help="rows with a missing value (default: drop)")
    add("--invalid", choices=("raise", "drop"), help="impossible rows (default: raise)")
    add("--scheduler", metavar="ADDRESS", help="for a folder: a Dask scheduler, or local")


def _add_search(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("file", help="as for fit")
    add("response", help="the column of total amounts, or of claim counts")
    add("--exposure", metavar="COL", help="over which the response is a total")
    add("--counts", metavar="COL", help="claim counts: search frequency and severity too")
    add("--offset", metavar="COL", help="added to the linear predictor")
    add("--hold", metavar="TARIFF", help="a tariff's file, as the offset; the rest is searched")
    add("--groups", action="append", metavar="COL", help="clusters; may be repeated")
    add("--p", type=float, help="fix the power (default: estimate it)")
    add("--threads", type=int, metavar="N", help="default: all cores")
    _add_rows(add)
    add = command.add_argument_group("what it may use").add_argument
    add("--columns", action="extend", nargs="+", metavar="COL", help="default: all the others")
    add("--avoid", action="extend", nargs="+", metavar="COL", help="leave these out")
    add("--avoid-pair", action="append", nargs=2, metavar="COL", help="do not cross these two")
    add("--start", action="append", metavar="TERMS", help='those that must stay: "cover + s(age)"')
    add(
        "--monotone",
        type=setting,
        action="append",
        metavar="COL=WAY",
        help="increasing or decreasing",
    )
    add("--max-cells", type=int, metavar="N", help="of an added table (default: 1000 for a pair)")
    add(
        "--cap",
        type=cap,
        default="auto",
        help="on a row's amount: a number, none, or auto (default)",
    )
    add("--quiet", action="store_true", help="do not report the steps on standard error")
    _add_checks_and_files(command)


def _add_fit(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("file", help="text, a workbook, Parquet, SAS or Stata; - to pipe; or a folder of Parquet")
    add("formula", help='such as "amount ~ zone + s(age) + re(postcode)"')
    add("--exposure", metavar="COL", help="the left side is a total over this exposure")
    add("--weights", metavar="COL", help="the left side is a rate with this weight")
    add("--offset", metavar="COL", help="added to the linear predictor")
    add("--hold", metavar="TARIFF", help="a tariff's file, as the offset; the rest is fitted")
    add("--counts", metavar="COL", help="claim counts, for the joint likelihood")
    _add_power_and_scale(add)
    add("--ridge", type=number, action="append", metavar="TERM=SIZE", help="shrink a term")
    _add_rows(add)

    add = command.add_argument_group("model (default: the one that these flags imply)").add_argument
    add("--model", choices=("glm", "gee", "double-glm", "frequency-severity", "lasso"))
    add(
        "--link-power", type=float, metavar="POWER", help="glm: the link is mu^POWER (default: log)"
    )
    add("--covariance", choices=("model", "robust"), help="default: model, or with groups robust")
    add("--groups", action="append", metavar="COL", help="clusters; may be repeated")
    add("--correction", action="store_true", default=None, help="glm, gee: for few clusters")
    add("--correlation", choices=_CORRELATIONS, help="gee (default: exchangeable)")
    add("--time", metavar="COL", help="gee: the period of each row")
    add("--dispersion", metavar="FORMULA", help='double-glm: such as "~ zone"')
    add(
        "--frequency",
        metavar="FORMULA",
        help="frequency-severity (default: --counts on the same terms)",
    )
    add(
        "--dependent",
        action="store_true",
        default=None,
        help="frequency-severity: add a count effect",
    )
    add("--balance", action="store_true", default=None, help="match the total of the claims")
    add("--l1-ratio", type=float, metavar="SHARE", help="lasso: below 1, an elastic net")
    add("--penalty", type=float, nargs="+", metavar="SIZE", help="lasso (default: a path of 30)")
    add("--folds", type=int, metavar="N", help="lasso: to choose the penalty (default: 5)")
    add("--whole", action="append", metavar="TERM", help="lasso: a term that is in or out whole")
    _add_checks_and_files(command)


def _add_checks_and_files(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("validation").add_argument
    add("--cross-validate", type=int, nargs="?", const=5, metavar="N", help="score on N folds (5)")
    add("--fold-groups", action="append", metavar="COL", help="rows that share a fold")
    add("--current", metavar="COL|FILE", help=_CURRENT)
    _add_outputs(command, "the relativities")(
        "--tariff", metavar="FILE", help="write tables to rate from, as .xlsx, .csv or .json"
    )
    add_reading(command)


def _add_tariff(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("model", help="a file written by fit --save")
    add("output", help=".xlsx, .csv or .json")
    add("--data", dest="file", metavar="FILE", help="policies, for exposures and the error")
    add("--tolerance", type=float, metavar="FRACTION", help="on a premium (default: 0.005)")
    add("--bands", type=bands, action="append", metavar="COL=A,B", help="where your bands start")
    add("--base", type=setting, action="append", metavar="COL=VALUE", help="has relativity 1")
    add("--zones", type=zones, action="append", metavar="COL=N", help="group its levels in N zones")
    add("--rows", type=rows, action="append", metavar="[TABLE=]N", help="the most rows")
    add("--places", metavar="FILE", help="further places to list, with their positions")
    add("--round", type=int, metavar="DECIMALS", help="of the relativities")
    add("--loading", type=float, metavar="FRACTION", help="such as that for large claims")
    add_reading(command)


def _add_evaluate(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("model", help="a saved model or a tariff")
    add("file", help="policies with their claims, best not those of the fit")
    add("--current", metavar="COL|FILE", help=_CURRENT)
    add("--total", action=argparse.BooleanOptionalAction, help="COL is earned premium, not a rate")
    add("--by", action="append", metavar="COL", help="also by this variable, or by two")
    add("--p", type=float, help="the power of the deviance (default: the model's)")
    add_unseen(add, "levels that are new")
    add("--invalid", choices=("raise", "drop"), default="raise", help="impossible rows")
    add("--report", metavar="FILE", help="write a saved model's HTML report on these rows")
    add("--export", metavar="FILE", help="write the table of --by, or else the lift")
    add_reading(command)


def _add_one_way(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("file", help="policies with their claims")
    add("by", nargs="+", help='one or two columns, or such as "cut(age, [25, 60])"')
    for role in ("amount", "exposure", "counts", "premium"):
        add(f"--{role}", metavar="COL")
    add("--bins", type=int, default=20, metavar="N", help="the most bands of a number (20)")
    add("--export", metavar="FILE", help="write the table as .csv or .xlsx")
    add("--plot", metavar="FILE", help="draw it as .png, .svg or .pdf")
    add_reading(command)


def _add_join(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("file", help="the policies")
    add("claims", help="the claims")
    add("output", help="the policies with claims, amount and excess: .csv, .xlsx or .parquet")
    add("--on", action="append", required=True, metavar="COL[=COL]", help="the key in each file")
    add("--amount", default="amount", metavar="COL", help="of the claims (default: amount)")
    add("--exposure", metavar="COL", help="of the policies, to find rows with none")
    add(
        "--cap",
        type=number,
        action="append",
        metavar="[PERIL=]AMOUNT",
        help="the most that one claim keeps",
    )
    add("--peril", metavar="COL", help="of the claims: each peril gets columns of its own")
    add("--claim", metavar="COL", help="identifies a claim that has several rows")
    add("--date", metavar="COL", help="of each claim, if a policy has several periods")
    for end in ("start", "end"):
        add(f"--{end}", metavar="COL", help="of each policy's period")
    add("--spelling", help="of ambiguous dates, such as day-first")
    add("--unmatched", choices=("drop", "load", "raise"), help="claims with no policy (drop)")
    add("--prefix", help="for the names of the new columns")
    add_reading(command)


def _add_predict(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("model", help="a saved model or a tariff")
    add("file", help="the rows to score; all are kept, with the predictions added")
    add("-o", "--output", metavar="FILE", help=".csv, .xlsx or .parquet (default: print CSV)")
    add_unseen(add, "levels that the fit did not see")
    add("--interval", action="store_true", help="add a 95%% interval for each rate")
    add("--exposure", metavar="COL", help="default: the fit's column, if the file has it")
    add("--offset", metavar="COL", help="default: the fit's column")
    add_reading(command)


def _add_reserve(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    source = command.add_mutually_exclusive_group(required=True).add_argument
    source("file", nargs="?", help="a wide or long triangle, in any format that fit reads")
    source("--example", choices=("swiss", "lumber"), help="use a published triangle")
    kind = command.add_mutually_exclusive_group().add_argument
    kind("--cumulative", action="store_true", default=None, help="the amounts are totals to date")
    kind(
        "--incremental", dest="cumulative", action="store_false", help="they are each period's own"
    )
    add(
        "--method",
        choices=RESERVING_METHODS,
        help=(
            "default: glm, or the one that --prior, --recent or --factor implies; all compares them"
        ),
    )
    _add_power_and_scale(add)
    add("--correlation", choices=_CORRELATIONS, help="gee (default: ar1)")
    add(
        "--sigmas",
        type=float,
        nargs="+",
        metavar="SIGMA",
        help="mack, lognormal: set the last sigmas",
    )
    add("--size", type=int, metavar="N", help="bootstrap, dynamic: replicates (default: 10000)")
    add("--seed", type=int, help="bootstrap, dynamic (default: 0)")

    add = command.add_argument_group("the year-end").add_argument
    add("--tail", type=tail, metavar="FACTOR", help="such as 1.05, exponential or inverse-power")
    add("--recent", type=int, metavar="N", help="take factors from the last N diagonals")
    add(
        "--factor",
        type=factor,
        action="append",
        dest="factors",
        metavar="DEV=FACTOR",
        help="choose the factor into DEV",
    )
    add(
        "--prior",
        type=float,
        nargs="+",
        metavar="SIZE",
        help="loss ratios or ultimates: one, or one for each origin",
    )
    add("--per-exposure", action=argparse.BooleanOptionalAction, help="the prior is a loss ratio")
    add(
        "--discount",
        type=float,
        nargs="+",
        metavar="RATE",
        help="such as 0.03, or estimate rates for 1, 2, ... years",
    )
    add("--months", type=int, metavar="N", help="in a period, if its labels do not tell")
    add("--by", action="append", metavar="COL", help="reserve each line or company apart")
    add("--incurred", metavar="COL", help="incurred amounts, to use with the paid ones")
    add("--line-method", type=setting, action="append", metavar="LINE=METHOD", help="with --by")
    add(
        "--combine", metavar="NUMBER|FILE", help="join the lines at this rank correlation or matrix"
    )
    add("--since", metavar="FILE", help="explain the change from this saved reserve")

    add = command.add_argument_group(
        "the triangle (columns with the usual names are found)"
    ).add_argument
    for role in ("origin", "development", "amount"):
        add(f"--{role}", metavar="COL")
    add("--counts", metavar="COL", help="payment counts, for the joint likelihood")
    add("--exposure", metavar="COL", help="the volume of each origin")
    add(
        "--exclude",
        type=cell,
        action="append",
        default=[],
        metavar="ORIGIN,DEV",
        help="leave a cell out",
    )
    add("--duplicates", choices=("raise", "sum"), default="raise", help="several rows for one cell")
    add(
        "--segment", action="append", metavar="COL", help="add up the segments that COL tells apart"
    )
    add("--ignore", action="append", metavar="LABEL", help="leave out an origin or a development")
    for name, meaning in {
        "fill": "a blank or absent cell up to the last diagonal is no payment",
        "padded": "cells after the last diagonal with a payment are the future",
        "transposed": "each column is an origin",
    }.items():
        add(f"--{name}", action=argparse.BooleanOptionalAction, help=meaning)
    add("--history", choices=("complete", "late"), help="whether all early payments are there")
    add("--spelling", help="of ambiguous periods, such as day-first, quarter or ages")
    add("--grain", choices=("year", "half-year", "quarter", "month"), help="group transactions")
    add("--date", metavar="COL", help="transactions: the date of each")
    add("--valuation", metavar="DATE", help="transactions: the end of the last diagonal")
    add("--year-end", type=int, metavar="MONTH", help="transactions: 6 for years that end in June")
    add("--basis", choices=("paid", "incurred"), help="default: paid, or as the column is named")
    add("--upper", action="store_true", help="use only the upper half of a full square")
    _add_outputs(command, "the reserves")
    add_reading(command)


def _add_demo(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--rows", type=int, default=1_000_000, metavar="N", help="default: a million"
    )
    _add_outputs(command, "the relativities")


_COMMANDS = {
    "join": ("add a file of claims to policies", _JOIN_EXAMPLES, _add_join, "experience"),
    "one-way": ("tabulate the experience", _ONE_WAY_EXAMPLES, _add_one_way, "experience"),
    "search": ("find a pricing model in a file", _SEARCH_EXAMPLES, _add_search, "fitting"),
    "fit": ("fit a pricing model to a file", _FIT_EXAMPLES, _add_fit, "fitting"),
    "tariff": ("turn a saved model into tables", _TARIFF_EXAMPLES, _add_tariff, "scoring"),
    "predict": ("score a file with a model or tariff", _PREDICT_EXAMPLES, _add_predict, "scoring"),
    "evaluate": ("check a model against claims", _EVALUATE_EXAMPLES, _add_evaluate, "scoring"),
    **{name: (*own, "filing") for name, own in filing_arguments.COMMANDS.items()},
    "reserve": ("estimate reserves from a triangle", _RESERVE_EXAMPLES, _add_reserve, "reserving"),
    "demo": (
        "search a simulated motor portfolio",
        "example:\n  tweedie demo --report demo.html",
        _add_demo,
        "fitting",
    ),
}


def parser() -> argparse.ArgumentParser:
    style: dict[str, Any] = {
        "formatter_class": argparse.RawDescriptionHelpFormatter,
        "allow_abbrev": False,
    }
    top = _Parser(
        prog="tweedie",
        description="Tweedie compound Poisson models for pricing and reserving.",
        epilog=_EXAMPLES,
        **style,
    )
    top.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, (summary, examples, add, module) in _COMMANDS.items():
        command = commands.add_parser(
            name, help=summary, description=f"{summary.capitalize()}.", epilog=examples, **style
        )
        add(command)
        command.set_defaults(module=module)
    return top
