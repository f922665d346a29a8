"""A frame's usable rows, in one part or in many."""

from dataclasses import replace
from typing import Any

from tweedie.design import problems
from tweedie.design.sample import Request, Sample, columns_used, read_sample
from tweedie.errors import DataError, check_choice
from tweedie.frames.partitions import DaskParts, check_named
from tweedie.frames.parts import Parts
from tweedie.frames.table import Table, is_dask


def as_parts(data: Any, request: Request, threads: int | None) -> tuple[Parts[Any], Request]:
    """Return a frame as parts, and the request as each part should read it."""
    if not is_dask(data):
        return Parts([data]), request
    check_named({**request.roles, **request.keys})
    table = Table(data._meta)
    wanted = list(dict.fromkeys(map(table.label, columns_used(table, request)[1])))
    parts: Parts[Any] = DaskParts([(piece,) for piece in data[wanted].to_delayed()])
    # The scheduler already runs a task on every core.
    return parts, replace(request, threads=threads or 1, shared=False)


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
    return samples, notes
