"""`tweedie reserve`."""

from argparse import Namespace
from typing import Any

import tweedie as tw
from tweedie.cli import flags, output
from tweedie.cli.terminal import Progress
from tweedie.errors import DataError

_BUILDING = (
    "cumulative", "origin", "development", "amount", "counts", "exposure", "exclude", "duplicates",
    "segment", "ignore", "fill", "padded", "transposed", "history", "spelling", "grain", "date",
    "valuation", "year_end", "basis",
)  # fmt: skip
_FITTING = (
    "p", "scale", "threads", "correlation", "sigmas", "size", "seed", "tail", "recent", "factors",
    "prior", "per_exposure",
)  # fmt: skip
_IMPLIES = {"prior": "bornhuetter-ferguson", "recent": "mack", "factors": "mack"}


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
        example = tw.datasets.swiss_motor() if options.example == "swiss" else tw.datasets.lumber()
        return example.exclude(options.exclude)
    triangle = tw.read_triangle(options.file, **_reading(options))
    return triangle.upper() if options.upper else triangle


def _method(options: Namespace) -> tuple[Any, dict[str, Any]]:
    """Return the function that the flags ask for, and its arguments."""
    given = flags.given(options, _FITTING)
    chosen = options.method or next((x for flag, x in _IMPLIES.items() if flag in given), "glm")
    if "seed" in given:
        given["rng"] = abs(given.pop("seed"))
    if "factors" in given:
        given["factors"] = dict(given["factors"])
    if len(given.get("prior", ())) == 1:
        (given["prior"],) = given["prior"]
    name = {"all": "compare", "residual-bootstrap": "bootstrap"}.get(chosen, chosen)
    method = getattr(tw.reserving, name.replace("-", "_"))
    flags.check(method, given, f"--method {chosen}")
    if chosen == "bornhuetter-ferguson" and "prior" not in given:
        raise DataError("Bornhuetter-Ferguson needs --prior.")
    if options.months and not options.discount:
        raise DataError("--months is for --discount.")
    return method, given | ({"kind": "residual"} if chosen == "residual-bootstrap" else {})


def reserve(options: Namespace, progress: Progress) -> None:
    def discounted(result: Any) -> Any:
        return (
            result.discount(options.discount, months=options.months) if options.discount else result
        )

    method, given = _method(options)
    if options.method == "all" and (options.discount or options.by):
        raise DataError("--discount and --by need one --method.")
    if options.by and (options.example or options.save or options.report):
        raise DataError("--by takes a file, and writes only --export and --json.")
    output.check_targets(options)
    if options.by:
        found = tw.reserving.each(
            options.file, options.by, method, upper=options.upper, **_reading(options), **given
        )
        output.segments(discounted(found), options, progress)
        return
    progress.stage("Reading")
    triangle = _triangle(options)
    progress.stage("Fitting")
    if options.method != "all":
        output.reserve(discounted(method(triangle, **given)), options, progress)
    else:
        lead = tw.reserving.glm(triangle, **given) if options.report or options.save else None
        output.comparison(method(triangle, **given), lead, options, progress)
