"""`read_triangle`: a wide or long file as a Triangle."""

import re
from dataclasses import replace
from typing import Any

from tweedie.errors import DataError, first_few, warn
from tweedie.io.grid import TOTAL
from tweedie.io.options import Options, flag
from tweedie.io.tables import read_frame, refuse_stray_text
from tweedie.io.writing import FilePath
from tweedie.triangles.periods import values_of
from tweedie.triangles.triangle import Triangle

_USUAL_NAMES = {
    "origin": r"(origin|accident|underwriting|policy|loss|occurrence)"
    r"(year|period|quarter|month|date)?|ay|uy|uwy|year",
    "development": r"(development|dev)(year|period|quarter|month|lag|age)?s?"
    r"|lag|age|dy|delay|valuation(date)?",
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
        The options of `read_table`, and `exclude`, `fill` and `duplicates` as in
        `Triangle.from_long`.
    """
    building = {
        key: reading.pop(key) for key in ("exclude", "fill", "duplicates") if key in reading
    }
    frame = read_frame(path, replace(Options(**reading), ragged=True))
    periods = [name for name in frame.columns[1:] if any(map(str.isdigit, name))]
    if (
        development
        or amount
        or 2 * len(periods) < frame.shape[1] - 1
        or not (periods and values_of(periods))
    ):
        given = {"origin": origin, "development": development, "amount": amount}
        names: dict[str, Any] = {
            role: name or _find_column(frame, role) for role, name in given.items()
        }
        refuse_stray_text(frame, [*names.values(), counts, exposure])
        return Triangle.from_long(
            frame, cumulative=cumulative, counts=counts, exposure=exposure, **names, **building
        )

    if counts is not None:
        raise DataError(
            "A wide file has no room for counts. Use a long file, or Triangle.from_wide."
        )
    if TOTAL.fullmatch(frame.columns[-1]):
        warn(f"Left out the last column, {frame.columns[-1]!r}, as a totals column.")
        frame = frame.iloc[:, :-1]
    refuse_stray_text(frame, list(frame.columns[1:]))
    first = frame.columns[0]
    origin = origin or (None if _is_period(first, periods) else first)
    return Triangle.from_wide(
        frame,
        cumulative=cumulative,
        origin=origin,
        exposure=exposure,
        exclude=building.get("exclude", ()),
    )


def _is_period(name: str, periods: list[str]) -> bool:
    """Return whether a header is spelt like the development periods."""
    return re.sub(r"\d+", "0", name) == re.sub(r"\d+", "0", periods[0])
