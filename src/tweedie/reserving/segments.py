"""Several lines of business or companies in one call."""

import os
import warnings
import zlib
from collections import defaultdict
from collections.abc import Callable, Mapping
from contextlib import suppress
from inspect import signature
from typing import Any

import numpy as np
import pandas as pd

from tweedie import progress
from tweedie.errors import (
    ConvergenceWarning,
    DataError,
    DataWarning,
    counted,
    first_few,
    refitting,
    warn,
)
from tweedie.experience.groups import in_order
from tweedie.frames.columns import factorise, looks_numeric, read_column
from tweedie.frames.spellings import period_name
from tweedie.frames.table import Table, as_pandas
from tweedie.reserving.book import Reserves, with_valuations_noted
from tweedie.reserving.link_ratios import mack
from tweedie.reserving.result import Reserve
from tweedie.triangles import reading
from tweedie.triangles.triangle import grid_of

Method = Callable[..., Reserve]


def _varying(options: dict[str, Any], segments: Any) -> list[str]:
    """A mapping is by segment if it has their names. One with numbers is by origin or period,
    unless the option takes no such mapping."""
    named = {
        x for x in segments if isinstance(x, tuple) or (isinstance(x, str) and not looks_numeric(x))
    }
    return [
        name
        for name, x in options.items()
        if isinstance(x, Mapping) and (named & x.keys() or name in {"method", "exclude"})
    ]


def _takes(method: Method, name: str) -> bool:
    known = signature(method).parameters
    return name in known or any(x.kind == x.VAR_KEYWORD for x in known.values())


def _own_options(options: dict[str, Any], varying: list[str], segment: Any) -> dict[str, Any]:
    """Return a segment's options, without those that only other segments' methods take."""
    own = {name: x for name, x in options.items() if name not in varying}
    own |= {name: options[name][segment] for name in varying if segment in options[name]}
    if "method" not in own:
        raise DataError("method= has no entry for it.")
    wanted = {"method", *reading.OPTIONS, *(x for x in options if _takes(own["method"], x))}
    if lacking := [x for x in varying if x in wanted and x not in own and x != "exclude"]:
        raise DataError(f"{lacking[0]}= has no entry for it.")
    seeding = signature(own["method"]).parameters.get("rng")
    if "rng" not in varying and (seeding or "rng" in own):
        seed = own.get("rng", seeding.default if seeding else None)
        entropy = int(np.random.default_rng(seed).integers(2**63))
        own["rng"] = np.random.default_rng([entropy, zlib.crc32(str(segment).encode())])
        wanted |= {"rng"} if seeding else set()
    return {name: x for name, x in own.items() if name in wanted}


def _ledger_valuation(frame: Any, options: dict[str, Any], varying: list[str]) -> Any:
    """Return the date up to which the transactions of all segments together run."""
    is_ledger = options.get("grain") or options.get("date")
    if options.get("valuation") is not None or not is_ledger:
        return options.get("valuation")
    shared = options.keys() & set(reading.OPTIONS) - {*varying, "exclude", "exposure"}
    with suppress(DataError), refitting():  # each segment then gives its own reason
        grid = grid_of(reading.triangle_of(frame, **{name: options[name] for name in shared}))
        return period_name(grid.valuation or 0, 1)
    return None


def by_segment(frame: Any, by: list[str], options: dict[str, Any], is_square: bool) -> Reserves:
    table = Table(frame)
    if not by or not table.rows:
        raise DataError("Give rows, and as by= the columns that tell their triangles apart.")
    columns = [in_order(factorise(read_column(table.native(name), name))) for name in by]
    cells, codes = np.unique([x.codes for x in columns], axis=1, return_inverse=True)
    index = pd.MultiIndex([pd.Index(x.levels, object) for x in columns], cells, names=by)
    index = index if len(by) > 1 else index.get_level_values(0)
    rest, results, failures = frame.drop(columns=list(map(table.label, by))), {}, {}
    varying = _varying(options, index)
    spelt = {str(key): key for key in index}  # a command line names even a number as text
    for name in {"exclude", "method"} & set(varying):
        given = options[name]
        others = {key: given.copy()[key] for key in index if isinstance(given, defaultdict)}
        options = options | {name: others | {spelt.get(k, k): x for k, x in given.items()}}
        if odd := [x for x in options[name] if x not in set(index)]:
            raise DataError(
                f"{name}= names {first_few(odd)}, but the segments are {first_few(index)}."
            )
    if (valuation := _ledger_valuation(rest, options, varying)) is not None:
        options = options | {"valuation": valuation}
    for k in progress.steps(range(len(index)), "Reserving: segment", None):
        try:
            with warnings.catch_warnings():  # each result has them as its notes
                warnings.simplefilter("ignore", DataWarning)
                warnings.simplefilter("ignore", ConvergenceWarning)
                own = _own_options(options, varying, index[k])
                building = {name: own.pop(name) for name in reading.OPTIONS if name in own}
                rows = rest[codes.ravel() == k].reset_index(drop=True)
                triangle = reading.triangle_of(rows, **building)
                method = own.pop("method")
                if isinstance(column := own.get("incurred"), str):
                    building.update(amount=column, basis="incurred", counts=None)
                    second = reading.triangle_of(rows, **building)
                    own["incurred"] = second.upper() if is_square else second
                results[index[k]] = method(triangle.upper() if is_square else triangle, **own)
        except DataError as error:
            failures[index[k]] = str(error)
    if not results:
        raise DataError(f"No segment has a reserve. For {index[0]}: {failures[index[0]]}")
    if failures:
        warn(
            f"There is no reserve for {counted(len(failures), 'segment')}: {first_few(failures)}. "
            "The result's failures say why."
        )
    return Reserves(failures, with_valuations_noted(results), index)


def each(
    data: Any, by: str | list[str], method: Method | Mapping[Any, Method] = mack, **options: Any
) -> Reserves:
    """Reserve each segment of a table or file. One that fails does not stop the others.

    Parameters
    ----------
    data : data frame or path
    by : str or list of str
        The columns that tell the triangles apart.
    method : function or mapping
        Such as `mack` or `dynamic`, for all or by segment; a defaultdict has one for the rest.
        Each segment has its own random numbers.
    **options
        Those of `read_triangle`, and of the method. With ``upper=True``, only the upper half of
        each full square is used. Any may be a mapping from the segments' names,
        as in ``prior={"motor": 0.7, "liability": 0.6}``. Transactions share one valuation date. For
        `paid_incurred`, ``incurred=`` names the column of incurred amounts.
    """
    by, is_square = [by] if isinstance(by, str) else list(by), options.pop("upper", False)
    methods = list(method.values()) if isinstance(method, Mapping) else [method]
    if isinstance(method, defaultdict) and method.default_factory:
        methods.append(method.default_factory())
    own = {name: options.pop(name) for name in [*options] if name not in reading.OPTIONS}
    for each_method in methods:
        theirs = {
            x for x in own if _takes(each_method, x) or not any(_takes(m, x) for m in methods)
        }
        signature(each_method).bind(None, **dict.fromkeys(theirs))
    if isinstance(data, str | os.PathLike):
        data, options = reading.read_cells(data, options, by)
    return by_segment(as_pandas(data), by, options | own | {"method": method}, is_square)
