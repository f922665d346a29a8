"""`tweedie reserve`."""

from argparse import Namespace
from collections import defaultdict
from functools import partial
from inspect import signature
from typing import Any

import tweedie as tw
from tweedie.cli import flags, output
from tweedie.cli.reserving_arguments import RESERVING_METHODS
from tweedie.cli.terminal import Progress
from tweedie.errors import DataError, check_choice

_SHAPING = (
    "segment", "ignore", "fill", "padded", "transposed", "history", "grain", "valuation",
    "year_end",
)  # fmt: skip
_BUILDING = (
    "cumulative", "origin", "development", "amount", "counts", "exposure", "exclude", "duplicates",
    "spelling", "date", "basis", *_SHAPING,
)  # fmt: skip
_FITTING = (
    "p", "scale", "threads", "correlation", "sigmas", "size", "seed", "tail", "recent", "factors",
    "prior", "per_exposure", "incurred",
)  # fmt: skip
_IMPLIES = {
    "incurred": "paid-incurred",
    "prior": "bornhuetter-ferguson",
    "recent": "mack",
    "factors": "mack",
}


def _reading(options: Namespace) -> dict[str, Any]:
    if options.cumulative is None and not (options.grain or options.date):
        raise DataError(
            "Say whether the amounts are --cumulative or --incremental. It is never guessed."
        )
    return flags.given(options, (*_BUILDING, *flags.READING))


def _triangle(options: Namespace) -> Any:
    if options.example:
        if options.cumulative:
            raise DataError("The examples are incremental.")
        if unused := list(flags.given(options, _SHAPING)):
            flag = unused[0].replace("_", "-")
            raise DataError(f"--{flag} is for a file. An example takes only --exclude.")
        example = tw.datasets.swiss_motor() if options.example == "swiss" else tw.datasets.lumber()
        return example.exclude(options.exclude)
    triangle = tw.read_triangle(options.file, **_reading(options))
    return triangle.upper() if options.upper else triangle


def _function(chosen: str, given: dict[str, Any]) -> Any:
    name = {"all": "compare", "residual-bootstrap": "bootstrap"}.get(chosen, chosen)
    method = getattr(tw.reserving, name.replace("-", "_"))
    if chosen == "bornhuetter-ferguson" and "prior" not in given:
        raise DataError("Bornhuetter-Ferguson needs --prior.")
    if chosen == "paid-incurred" and "incurred" not in given:
        raise DataError("Name the column of incurred amounts with --incurred.")
    return partial(method, kind="residual") if chosen == "residual-bootstrap" else method


def _method(options: Namespace) -> tuple[Any, dict[str, Any]]:
    """Return the function that the flags ask for, or one for each line, and the arguments."""
    given = flags.given(options, _FITTING)
    chosen = options.method or next((x for flag, x in _IMPLIES.items() if flag in given), "glm")
    if "seed" in given:
        given["rng"] = abs(given.pop("seed"))
    if "factors" in given:
        given["factors"] = dict(given["factors"])
    if len(given.get("prior", ())) == 1:
        (given["prior"],) = given["prior"]
    if options.months and not options.discount:
        raise DataError("--months is for --discount.")
    method, lines = _function(chosen, given), {}
    for line, name in options.line_method or ():
        check_choice("--line-method", name, RESERVING_METHODS[:-1])
        lines[line] = _function(name, given)
    theirs = {name for own in lines.values() for name in signature(own).parameters}
    flags.check(method, {k: x for k, x in given.items() if k not in theirs}, f"--method {chosen}")
    return defaultdict(lambda: method, lines) if lines else method, given


def _correlation(text: str) -> Any:
    """Return a number, or the matrix in a file that has the lines' names in its first column."""
    try:
        return float(text)
    except ValueError:
        table = tw.read_table(text)
        return table.set_index(table.columns[0])


def _book(options: Namespace, method: Any, given: dict[str, Any]) -> Any:
    found = tw.reserving.each(
        options.file, options.by, method, upper=options.upper, **_reading(options), **given
    )
    found = _discounted(found, options)
    return found if options.combine is None else found.combined(_correlation(options.combine))


def _discounted(result: Any, options: Namespace) -> Any:
    return result.discount(options.discount, months=options.months) if options.discount else result


def reserve(options: Namespace, progress: Progress) -> None:
    method, given = _method(options)
    if options.method == "all" and (options.discount or options.by or options.since):
        raise DataError("--discount, --by and --since need one --method.")
    if options.example and (options.by or options.incurred):
        raise DataError("--by and --incurred take a file.")
    if not options.by and (options.combine is not None or options.line_method):
        raise DataError("--combine and --line-method need --by.")
    output.check_targets(options)
    since = tw.load(options.since) if options.since else None
    if options.by:
        output.segments(_book(options, method, given), since, options, progress)
        return
    progress.stage("Reading")
    triangle = _triangle(options)
    if options.incurred:
        named = {"amount": options.incurred, "basis": "incurred", "counts": None}
        given["incurred"] = _triangle(Namespace(**vars(options) | named))
    progress.stage("Fitting")
    if options.method != "all":
        output.reserve(_discounted(method(triangle, **given), options), since, options, progress)
    else:
        lead = tw.reserving.glm(triangle, **given) if options.report or options.save else None
        output.comparison(method(triangle, **given), lead, options, progress)
