"""What a reading's rows, columns and calendar periods are called."""

import numpy as np

from tweedie.frames.columns import Level, as_level, looks_numeric
from tweedie.frames.periods import Axis
from tweedie.frames.spellings import period_name
from tweedie.triangles.calendar import Placement
from tweedie.triangles.cells import Entries

_LENGTHS = {1: "months", 3: "quarters", 6: "half-years", 12: "years"}


def _shown(label: Level, axis: Axis, k: int) -> Level:
    """A label stays as it was written, unless nobody would know it for a period."""
    if axis.spelling == "serial":
        return axis.periods[k].date.isoformat()
    if axis.spelling == "short-year" and np.ptp(axis.values // 1200):  # 98, 99, 0, 1
        return axis.periods[k].month // 12
    is_number = looks_numeric(label) and (axis.unit == "number" or axis.is_years)
    return as_level(float(label)) if is_number else label


def _with_absent(
    labels: list[Level], axis: Axis, places: np.ndarray, steps: np.ndarray
) -> list[Level]:
    known = {
        int(place): _shown(labels[k], axis, k) for k, place in reversed(list(enumerate(places)))
    }

    def made_up(value: float) -> Level:
        if axis.unit == "day":
            return str(np.datetime64("0000-12-31") + int(value))
        if axis.unit != "month":
            return as_level(round(value, 9))
        length = axis.periods[0].length or 1
        return period_name(int(value) + length, length)

    values = (axis.distinct[0] + axis.step * steps).tolist()
    return [known[k] if k in known else made_up(value) for k, value in enumerate(values)]


def origin_labels(entries: Entries, found: Placement) -> list[Level]:
    return _with_absent(entries.origins, found.origin, found.rows, found.offsets)


def origin_months(found: Placement) -> tuple[list[int], int] | None:
    """Return the first month of each origin, and their length."""
    if not (length := found.origin_length):
        return None
    first = int(found.origin.distinct[0]) - (length - 1) * found.origin.ends_months
    return (first + length * found.offsets).tolist(), length


def _first_age(found: Placement, start: int) -> int:
    """Return the months from the start of the first origin to its first valuation."""
    period = found.development.periods[0]
    return int(found.origin.distinct[0] + found.lag) + (period.length or period.day > 1) - start


def development_labels(entries: Entries, found: Placement) -> list[Level]:
    """Valuations become ages. Those count from 0 where origin and valuation are spelt alike, and
    are otherwise the months since the origin began."""
    origin, axis, months = found.origin, found.development, origin_months(found)
    if not found.by_valuation:
        places = found.times.searchsorted(axis.numbers)
        return _with_absent(entries.developments, axis, places, found.times)
    first, unit = found.lag, found.unit or 1
    if months and found.unit:
        month_ends = axis.ends_months and not origin.ends_months and unit > 1
        if origin.is_years and axis.is_years:
            first, unit = first / 12, 1
        elif origin.is_years or axis.is_years or first < 0 or (month_ends and not entries.is_wide):
            first = _first_age(found, months[0][0])
            first = (first - 1) % unit + 1 if origin.spelling == "split-year" else first
        elif entries.is_wide:
            first, unit = 0, 1
    return [as_level(first + unit * k) for k in found.times.tolist()]


def calendar(found: Placement) -> tuple[int, int, bool] | None:
    """Return the month after the first cell's period, the length of one, and whether years are
    split."""
    months, axis = origin_months(found), found.development
    split = found.origin.spelling == "split-year"
    if months is None or found.slope % 1 or np.ptp(np.diff(found.times, prepend=-1)):
        return None
    start, length = months[0][0], months[1] / found.slope
    if length % 1:
        return None
    age = length
    if found.unit:
        age = _first_age(found, start)
        named_by_start = axis.periods[0].length == 1 and age % length == 1 < length
        age = age - 1 + length if named_by_start else age or length
        split &= axis.is_years
    elif found.stated_slope == found.slope and not split and axis.distinct[0] % 1 == 0:
        age = axis.distinct[0] or length
    return None if split and length != 12 else (int(start + age), int(length), split)


def account(found: Placement, origins: list[Level], developments: list[Level], last: object) -> str:
    """Say how the table was read."""
    kind = _LENGTHS.get(found.origin_length, "origins")
    text = f"{'origin ' * (kind != 'origins')}{kind} {origins[0]} to {origins[-1]}; "
    text += f"{'valuations as ' * found.by_valuation}ages {developments[0]} to {developments[-1]}"
    if found.slope != 1 and not found.past.all():
        text += f", {found.slope:.3g} to an origin"
    return f"{text}; last diagonal {last}"
