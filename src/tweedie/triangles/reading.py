"""`read_triangle`: a wide or long file as a Triangle."""

import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import fields, replace
from inspect import signature
from typing import Any

import pandas as pd

from tweedie.errors import DataError, first_few
from tweedie.frames.periods import axes_of, odd_labels
from tweedie.io.options import Options, flag
from tweedie.io.tables import read_frame, refuse_stray_text
from tweedie.io.writing import FilePath
from tweedie.triangles.triangle import Triangle

_BUILDING = (
    "exclude", "fill", "duplicates", "segment", "transposed", "padded", "history", "spelling",
    "ignore", "grain", "date", "valuation", "year_end", "basis",
)  # fmt: skip
_NAMING = ("cumulative", "origin", "development", "amount", "counts", "exposure")
OPTIONS = (*_NAMING, *_BUILDING, *(each.name for each in fields(Options)))
_UNITS = "year|halfyear|quarter|month|period"
_USUAL_NAMES = {
    "date": r"(payment|paid|transaction|booking)?date",
    "origin": rf"(orig(in)?|accident|underwriting|policy|loss|occurrence)({_UNITS}|date)?"
    r"|ay|uy|uwy|year",
    "development": rf"(development|dev)({_UNITS}|lag|age)?s?"
    rf"|lag|age|dy|delay|(e?valuation|calendar)({_UNITS}|date)?|as(at|of)(date)?",
    "amount": r"(cumulative|cum|incremental|incr?)?"
    r"(amount|paid|payment|value|loss|paidloss|incurred)(s|es)?",
}


def _find_column(frame: Any, role: str) -> str:
    found = [
        n
        for n in frame.columns
        if re.fullmatch(_USUAL_NAMES[role], re.sub(r"[\W_]", "", n.lower()))
    ]
    found = [name for name in found if name.lower() == role] or found
    if role == "development" and len(found) > 1:  # an age beside its valuation says the same
        found = [name for name in found if re.search("lag|age|delay", name.lower())] or found
    if len(found) != 1:
        raise DataError(
            f"Cannot tell which column holds the {role}, among "
            f"{first_few(list(frame.columns), 12)}. "
            f"Set {flag(role)}."
        )
    return str(found[0])


def read_triangle(
    path: FilePath,
    *,
    cumulative: bool | None = None,
    origin: str | None = None,
    development: str | None = None,
    amount: str | None = None,
    counts: str | None = None,
    exposure: str | None = None,
    **reading: Any,
) -> Triangle:
    """Read a triangle from any file that `read_table` reads.

    The file is wide if its headers are development periods, and otherwise long. Columns with the
    usual names are found without being named; counts and exposure are used only if named.

    Parameters
    ----------
    path : str or path
    cumulative : bool
        It must be stated.
    origin, development, amount, counts, exposure : str, optional
        As in `Triangle.from_long`.
    **reading
        The options of `read_table`, and the others of `Triangle.from_long` and `from_wide`. With
        `grain` or `date`, the file is one of transactions, as in `Triangle.from_transactions`.
    """
    frame, building = read_cells(path, reading)
    names = {"origin": origin, "development": development, "amount": amount, "counts": counts}
    return triangle_of(frame, cumulative, exposure=exposure, **names, **building)


def read_cells(
    path: FilePath, options: dict[str, Any], codes: Collection[str] = ()
) -> tuple[Any, dict[str, Any]]:
    """Return a file's table, and the options that were not for reading it."""
    rest = {key: x for key, x in options.items() if key in (*_NAMING, *_BUILDING)}
    own = Options(**{key: x for key, x in options.items() if key not in rest})
    return read_frame(path, replace(own, is_triangle=True, codes=codes)), rest


def triangle_of(
    frame: Any,
    cumulative: bool | None = None,
    origin: str | None = None,
    development: str | None = None,
    amount: str | None = None,
    counts: str | None = None,
    exposure: str | None = None,
    **building: Any,
) -> Triangle:
    """Return the triangle in a pandas frame of any layout."""
    building = {key: value for key, value in building.items() if value is not None}
    frame = frame.rename(columns=str)
    ignored = set(map(str, building.get("ignore", ())))
    if "grain" in building or "date" in building:
        if cumulative:
            raise DataError(
                "Transactions are each payment's own amount, so they are not cumulative."
            )
        given = {"origin": origin, "date": building.pop("date", development), "amount": amount}
        names: dict[str, Any] = {
            role: name or _find_column(frame, role) for role, name in given.items()
        }
        refuse_stray_text(frame, [names["amount"], counts])
        if exposure is not None and not isinstance(exposure, Mapping | pd.Series):
            raise DataError(
                "A file of transactions has no room for the exposure of each origin. Give it as a "
                "mapping by origin."
            )
        options = _only(building, Triangle.from_transactions, "transactions")
        return Triangle.from_transactions(
            frame, counts=counts, exposure=exposure, **names, **options
        )

    periods = [name for name in frame.columns[1:] if any(map(str.isdigit, name))]
    odd = odd_labels(periods)
    usual = [name for name in periods if name not in odd]
    if (
        development
        or amount
        or 2 * len(periods) < frame.shape[1] - 1
        or not (usual and axes_of(usual))
    ):
        given = {"origin": origin, "development": development, "amount": amount}
        names = {role: name or _find_column(frame, role) for role, name in given.items()}
        refuse_stray_text(
            frame,
            [names["amount"], counts, *[exposure] * isinstance(exposure, str)] * (not ignored),
        )
        options = _only(building, Triangle.from_long, "a long table")
        return Triangle.from_long(
            frame, cumulative=cumulative, counts=counts, exposure=exposure, **names, **options
        )

    if counts is not None:
        raise DataError(
            "A wide file has no room for counts. Use a long file, or Triangle.from_wide."
        )
    refuse_stray_text(frame, [name for name in usual if name not in ignored])
    building.pop("duplicates", None)
    options = _only(building, Triangle.from_wide, "a wide table")
    return Triangle.from_wide(
        frame, cumulative=cumulative, origin=origin, exposure=exposure, **options
    )


def _only(options: dict[str, Any], builder: Callable[..., Triangle], layout: str) -> dict[str, Any]:
    known = signature(builder).parameters
    if foreign := [
        key for key, x in options.items() if key not in known and x not in ("raise", [], ())
    ]:
        raise DataError(f"{flag(foreign[0])} does not apply to {layout}.")
    return {key: value for key, value in options.items() if key in known}
