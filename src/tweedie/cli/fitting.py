"""`tweedie search`, `tweedie fit` and `tweedie demo`."""

import time
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

import tweedie as tw
from tweedie.cli import flags, output, scoring
from tweedie.cli.terminal import Progress
from tweedie.errors import DataError, require
from tweedie.formula.expressions import quoted
from tweedie.formula.grammar import parse
from tweedie.formula.spans import right_side
from tweedie.frames.columns import looks_numeric
from tweedie.io.numbers import LEADING_ZERO
from tweedie.io.options import Options
from tweedie.io.tables import read_frame, refuse_stray_text, with_options
from tweedie_core import instruction_set
from tweedie_core.parallel import thread_count

_FITTING = (
    "exposure",
    "weights",
    "offset",
    "counts",
    "p",
    "scale",
    "threads",
    "ridge",
    "missing",
    "invalid",
    "link_power",
    "covariance",
    "groups",
    "correction",
    "correlation",
    "time",
    "dispersion",
    "frequency",
    "dependent",
    "balance",
    "l1_ratio",
    "penalty",
    "folds",
    "whole",
)
_SEARCHING = (
    "exposure", "counts", "offset", "groups", "p", "threads", "missing", "invalid", "columns",
    "start", "max_cells",
)  # fmt: skip
_IMPLIES = {"dispersion": "double-glm", "correlation": "gee", "time": "gee"}
_IMPLIES |= dict.fromkeys(("frequency", "dependent"), "frequency-severity")
_IMPLIES |= dict.fromkeys(("l1_ratio", "penalty", "folds", "whole"), "lasso")


def _pricing_model(
    options: Namespace, held: dict[str, Any]
) -> tuple[Callable[..., Any], list[str]]:
    """Return the function of the data that the flags ask for, and its formulas."""
    given = flags.given(options, _FITTING) | held
    is_fused = any(v.prior.is_fused for v in parse(options.formula).variables.values())
    name = options.model or next(
        (model for flag, model in _IMPLIES.items() if flag in given), "lasso" if is_fused else "glm"
    )
    if {"balance", "counts"} <= given.keys() and not options.model and name == "glm":
        name = "frequency-severity"
    if "ridge" in given:
        sizes = dict(given["ridge"])
        given["ridge"] = sizes[""] if list(sizes) == [""] else sizes
    formulas = [options.formula]
    if name == "gee" and "groups" not in given:
        raise DataError("A GEE needs --groups, the column that identifies a cluster.")
    if name == "frequency-severity":
        counts = given.pop("counts", None)
        if counts is None and "frequency" not in given:
            raise DataError(
                "A frequency-severity model needs --frequency FORMULA, or --counts COL."
            )
        formulas.insert(
            0, given.pop("frequency", f"{quoted(str(counts))} ~{right_side(options.formula)}")
        )
    function = getattr(tw, name.replace("-", "_"))
    flags.check(function, given, f"--model {name}")
    dispersion = [f"y ~{right_side(options.dispersion)}"] if options.dispersion else []
    return partial(function, *formulas, **given), formulas + dispersion


@contextmanager
def _folder(options: Namespace) -> Iterator[Any]:
    """Yield a folder of Parquet files as a Dask frame, on the scheduler that was named."""
    frames, distributed = require("dask.dataframe", "dask"), require("distributed", "dask")
    if not any(Path(options.file).rglob("*.par*")):
        raise DataError(f"The folder {options.file} holds no Parquet files.")
    try:
        frame = frames.read_parquet(options.file)
    except (OSError, ValueError) as error:
        raise DataError(f"Cannot read {options.file} as Parquet: {error}") from None
    # A column that names the folders comes back as categories, whatever it held.
    keys = {
        part.partition("=")[0] for file in Path(options.file).rglob("*=*") for part in file.parts
    }
    for name in keys & set(frame.columns):
        values = list(getattr(frame[name].dtype, "categories", ["text"]))
        if all(looks_numeric(x) and not LEADING_ZERO.fullmatch(str(x)) for x in values):
            frame = frame.assign(**{name: frame[name].astype(pd.to_numeric(values).dtype)})
    if options.text or options.na:
        typed = partial(with_options, options=Options(text=options.text, na=options.na))
        frame = frame.map_partitions(typed, meta=typed(frame._meta), enforce_metadata=False)
    if options.scheduler is None:
        yield frame
        return
    try:
        local = {"dashboard_address": None, "host": "127.0.0.1", "silence_logs": 50}
        client = (
            distributed.Client(**local)
            if options.scheduler == "local"
            else distributed.Client(options.scheduler, timeout=10)
        )
    except (OSError, ValueError) as error:
        raise DataError(f"Cannot reach the Dask scheduler {options.scheduler}: {error}") from None
    with client:
        yield frame


def _fit_and_show(
    model: Callable[..., Any], data: Any, options: Namespace, progress: Progress
) -> None:
    current = scoring.current_premiums(options)
    fit, validation = model(data), None
    if options.cross_validate is not None:
        progress.stage("")  # it shows its own
        validation = tw.cross_validate(fit, options.cross_validate, options.fold_groups)
    output.pricing(fit, options, progress, validation, current)


def _run(
    model: Callable[..., Any],
    formulas: list[str],
    numbers: list[str | None],
    held: dict[str, Any],
    options: Namespace,
    progress: Progress,
    stage: str,
) -> None:
    """Read the rows, and apply a model to them. The `numbers` are columns that must be such."""
    variables = [variable for text in formulas for variable in parse(text).variables.values()]
    if options.fold_groups and options.cross_validate is None:
        raise DataError("--fold-groups needs --cross-validate.")
    output.check_targets(options)
    if Path(options.file).is_dir():
        with _folder(options) as data:
            progress.stage(stage)
            _fit_and_show(model, data, options, progress)
        return
    if options.scheduler:
        raise DataError("--scheduler is for a folder of Parquet files.")
    progress.stage("Reading")
    factors = [v.expression.text for v in variables if v.is_coded]
    factors += (options.groups or []) + (options.fold_groups or [])
    data = read_frame(options.file, scoring.reading_for(held.values(), options, factors))
    plain = [v.name for v in variables if not v.is_coded]
    refuse_stray_text(data, [*plain, *numbers, options.exposure, options.counts])
    progress.stage(stage)
    _fit_and_show(model, data, options, progress)


def fit(options: Namespace, progress: Progress) -> None:
    held = scoring.held(options)
    model, formulas = _pricing_model(options, held)
    _run(
        model,
        formulas,
        [parse(options.formula).response, options.weights],
        held,
        options,
        progress,
        "Fitting",
    )


def search(options: Namespace, progress: Progress) -> None:
    held = scoring.held(options)
    model = partial(
        tw.search,
        options.response,
        **flags.given(options, _SEARCHING) | held,
        monotone=dict(options.monotone or []),
        avoid=[*(options.avoid or []), *map(tuple, options.avoid_pair or [])],
        cap=options.cap,
        progress=not options.quiet,
    )
    start = [f"y ~{right_side(terms)}" for terms in options.start or []]
    _run(model, start, [options.response], held, options, progress, "")


def demo(options: Namespace, progress: Progress) -> None:
    output.check_targets(options)
    progress.stage("Simulating")
    data, find = tw.datasets.tariff(options.rows), tw.search
    progress.stage("Searching")
    start = time.perf_counter()
    result = find(
        "amount", data, exposure="exposure", counts="claims", avoid=["rate"], progress=False
    )
    seconds = time.perf_counter() - start
    output.pricing(result, options, progress)
    if not options.json:
        print(
            f"\nFitted {options.rows:,} simulated policies, with the search, in {seconds:.2f} s "
            f"({instruction_set()}, threads: {thread_count(None)}).\nIn truth p = "
            f"{tw.datasets.MOTOR_POWER}, colour and noise have no effect, and no pair has one."
        )
