"""Levels that earlier releases spelt by the library that held them, as saved models still do."""

import ast
import re
from contextlib import suppress
from datetime import datetime, timedelta

from tweedie.frames.columns import EARLIEST, LATEST, Level, as_level

_BYTES = re.compile(r"""b(['"])(?:\\x[0-9a-f]{2}|\\[tnr\\']|[ -\[\]-~]){16}\1""")
_DURATION = re.compile(r"(?:(-?\d{1,5}) days?, )?(\d\d?):(\d\d):(\d\d)(?:\.(\d{6}))?")
_TIME = re.compile(r"(\d{4}-\d\d-\d\d(?: \d\d:\d\d:\d\d)?)(\.\d+)?([-+]\d\d:\d\d(?::\d\d)?)?")


def instant(level: Level, on_the_clock: bool = False) -> tuple[timedelta, str] | None:
    """Return a key that is equal for equal instants, or None for what is no time. One without a
    zone is in UTC, as Polars' zoned times were once read. `on_the_clock` ignores the zone."""
    if not (isinstance(level, str) and (match := _TIME.fullmatch(level))):
        return None
    try:
        time = datetime.fromisoformat(match[1] + (match[3] or ""))
    except ValueError:
        return None
    ahead = timedelta(0) if on_the_clock else time.utcoffset() or timedelta(0)
    before = LATEST - time.replace(tzinfo=None) + ahead
    return min(max(before, timedelta(0)), LATEST - EARLIEST), match[2] or ""


def has_zone(level: Level) -> bool:
    return bool(isinstance(level, str) and (match := _TIME.fullmatch(level)) and match[3])


def respelt(level: Level) -> Level:
    """Return the level that the same value is read as now."""
    if isinstance(level, float):  # Arrow's own cast of a decimal may miss by a bit or two
        return float(f"{level:.15g}") if level % 1 else level
    if not isinstance(level, str):
        return level
    if _BYTES.fullmatch(level):
        with suppress(SyntaxError, ValueError):
            return as_level(ast.literal_eval(level))
    if match := _DURATION.fullmatch(level):
        days, hours, minutes, seconds, micro = (int(x or 0) for x in match.groups())
        return as_level(timedelta(days, seconds, micro, minutes=minutes, hours=hours))
    return level
