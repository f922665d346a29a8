"""A frame's usable rows, in one part or in many."""

import re
from dataclasses import replace
from typing import Any

from tweedie.design import problems
from tweedie.design.held import Held
from tweedie.design.sample import Request, Sample, columns_used, read_sample
from tweedie.errors import DataError, check_choice, first_few, warn
from tweedie.frames.columns import Coded
from tweedie.frames.partitions import DaskParts, check_named, with_own_types
from tweedie.frames.parts import Parts
from tweedie.frames.table import Table, is_dask

_NUMBER = re.compile(r"-?(0|[1-9]\d*)(\.\d+)?(E[-+]\d+)?")


def as_parts(data: Any, request: Request, threads: int | None) -> tuple[Parts[Any], Request]:
    """Return a frame as parts, and the request as each part should read it."""
    if not is_dask(data):
        return Parts([data]), request
    check_named(
        {k: x for k, x in {**request.roles, **request.keys}.items() if not isinstance(x, Held)}
    )
    table = Table(data._meta)
    wanted = list(dict.fromkeys(map(table.label, columns_used(table, request)[1])))
    pieces = with_own_types(data[wanted]).to_delayed()
    parts: Parts[Any] = DaskParts([(piece,) for piece in pieces])
    # The scheduler already runs a task on every core.
    return parts, replace(request, threads=threads or 1, shared=False)


def _may_be_numbers(sample: Sample, name: str) -> bool:
    column = sample.values.get(name)
    return (
        isinstance(column, Coded)
        and not column.ordered
        and all(isinstance(level, str) and _NUMBER.fullmatch(level) for level in column.levels)
    )


def _numeric_texts(sample: Sample, names: list[str]) -> set[str]:
    return {name for name in names if _may_be_numbers(sample, name)}


def _doubt_texts(samples: Parts[Sample], request: Request) -> list[str]:
    """Dask makes text of decimals, and its graph does not always show which columns held them."""
    names = [variable.name for variable in request.variables if not variable.kind]
    if not (found := sorted(set.intersection(*samples.collect(_numeric_texts, names)))):
        return []
    return [
        warn(
            f"Fitted as a factor, though all its text is numbers: {first_few(found)}. Dask makes "
            f"text of decimals, so convert the column with astype(float), or write C({found[0]})."
        )
    ]


def read_samples(
    frames: Parts[object], request: Request, missing: str, invalid: str
) -> tuple[Parts[Sample], list[str]]:
    """Return each frame's usable rows, and notes on the others."""
    check_choice("missing", missing, ("drop", "raise"))
    check_choice("invalid", invalid, ("drop", "raise"))
    if request.roles.get("exposure") is not None and request.roles.get("weights") is not None:
        raise DataError(
            "Give exposure= if the left side is a total, or weights= if it is a rate, not both."
        )
    samples = frames.map(read_sample, request)
    accounts = samples.collect(Sample.account)
    found = problems.merge(accounts)
    notes = problems.settle(found, missing, invalid)
    if sum(rows for rows, _ in accounts) == sum(problem.rows for problem in found):
        raise DataError(" ".join(["The data has no usable rows.", *notes]))
    return samples, notes if samples.is_local else notes + _doubt_texts(samples, request)
