"""The ways to put a set of labels on one line of time."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from tweedie.frames.columns import Level, looks_numeric
from tweedie.frames.spellings import CERTAIN, MONTHS, SPELLINGS, Period, meanings
from tweedie_core.arrays import Floats

_NUMBER = re.compile(r"\d+(?:\.\d+)?")
_UNIT = re.compile(r"m|mos?|mths?|month|y|yrs?|year|q|dev|lag|age")


@dataclass(frozen=True, eq=False)
class Axis:
    """One reading of some labels: a value for each.

    `unit` is "month" or "day" on the calendar, "number" for plain numbers, "rank" where only their
    order counts, and "words" where that is the order given. On the calendar, `periods` holds
    what each label means.
    """

    values: Floats
    unit: str
    spelling: str = CERTAIN
    periods: Sequence[Period] = ()

    @property
    def is_dated(self) -> bool:
        return bool(self.periods)

    @property
    def is_years(self) -> bool:
        return self.is_dated and all(period.length == 12 for period in self.periods)

    @property
    def ends_months(self) -> bool:
        return self.is_dated and all(period.ends_month for period in self.periods)

    @cached_property
    def distinct(self) -> Floats:
        return np.unique(self.values)

    @cached_property
    def step(self) -> float:
        """The greatest step that reaches every value. One label alone has its own length."""
        gaps = np.rint(np.diff(self.distinct) * 1e6)
        if not gaps.size or gaps.max() > 2**62:
            return (
                float(gaps.min() / 1e6 if gaps.size else self.is_dated and self.periods[0].length)
                or 1
            )
        # Thirds and twelfths are written to a few decimals, and have no common divisor.
        steps = gaps / max(gaps.min(), 1)
        if gaps.min() % 1e6 and np.allclose(steps, np.rint(steps), atol=0.15, rtol=0):
            return float(gaps.sum() / np.rint(steps).sum() / 1e6) or 1
        return float(np.gcd.reduce(gaps.astype(np.int64)) / 1e6) or 1

    @cached_property
    def numbers(self) -> Any:
        """Each label's steps from the first."""
        return np.rint(np.minimum((self.values - self.distinct[0]) / self.step, 1e15)).astype(
            np.int64
        )

    @cached_property
    def is_regular(self) -> bool:
        """Whether most neighbours are one step apart, so that a longer gap is absent periods."""
        gaps = Counter(sorted(np.diff(np.unique(self.numbers)).tolist()))
        return not gaps or (
            gaps.most_common(1)[0][0] == 1 and self.numbers.max() < 3 * gaps.total() + 3
        )

    def ranked(self) -> "Axis":
        return Axis(self.distinct.searchsorted(self.values).astype(float), "rank")


def _dated(periods: list[Period], spelling: str) -> Axis:
    dates = {period for period in periods if not period.length}
    if len({period.month for period in dates}) == len(dates):
        return Axis(
            np.array([period.month for period in periods], float), "month", spelling, periods
        )
    return Axis(np.array([p.date.toordinal() for p in periods], float), "day", spelling, periods)


def dated_axes(labels: Sequence[Level]) -> list[Axis]:
    """Return each reading on the calendar that fits all the labels, from the likeliest."""
    found = []
    for label in labels:
        found.append(meanings(label))
        if not found[-1]:
            return []
    axes: dict[tuple[Period, ...], Axis] = {}
    for spelling in (CERTAIN, *SPELLINGS):
        periods = [each.get(CERTAIN) or each.get(spelling) for each in found]
        known = [period for period in periods if period is not None]
        if len(known) == len(labels) and len({period.length for period in known}) == 1:
            axes.setdefault(tuple(known), _dated(known, spelling))

    def oddness(axis: Axis) -> tuple[bool, bool]:
        return axis.unit == "day", any(p.day > 1 and not p.ends_month for p in axis.periods)

    return sorted(axes.values(), key=oddness)


def skeleton(label: Level) -> str:
    """Return a label without its numbers, so that 12 months and 24 months are alike."""
    return re.sub(r"(?<=\w{3})s\b|[\s+_.:'-]|\d+(?:st|nd|rd|th)?", "", str(label).casefold())


def numbered_axis(labels: Sequence[Level]) -> Axis | None:
    """Read numbers, names of months, or labels that differ only in their numbers, as 12m does."""
    texts = [str(label).strip().casefold() for label in labels]
    if all(map(looks_numeric, texts)):
        return Axis(np.array(list(map(float, texts))), "number")
    if all(text in MONTHS for text in texts):
        return Axis(np.array([MONTHS[text] for text in texts], float), "number")
    numbers = [_NUMBER.findall(text) for text in texts]
    forms = set(map(skeleton, texts))
    forms -= {""} if any(map(_UNIT.fullmatch, forms)) else set()  # 12 beside 24m
    if not all(numbers) or len(forms) > 1:
        return None
    # Of 0-12, 12-24 the ends are ages. A number that never changes is part of the name.
    varying: list[Any] = [each for each in zip(*numbers, strict=False) if len(set(each)) > 1]
    columns = np.array(varying or [[found[0] for found in numbers]], float)
    if (np.diff(columns[:, columns[0].argsort()]) < 0).any() or len(set(map(len, numbers))) > 1:
        return None  # such as dates in an unknown form, which their first number would misorder
    return Axis(columns[0], "number")


def axes_of(labels: Sequence[Level]) -> list[Axis]:
    """Return every reading of some labels, from the likeliest. There is none for mere words."""
    dated = dated_axes(labels)
    if any(axis.spelling != "short-year" for axis in dated):
        return dated
    numbered = numbered_axis(labels)
    if numbered is None:
        return dated
    return [*dated, numbered] if dated and numbered.values.max() >= 50 else [numbered, *dated]


def odd_labels(labels: Sequence[Level]) -> list[Level]:
    """Return the labels that are not spelt like most of the others, if those are periods."""

    def form(label: Level) -> str | None:
        if any(spelling != "short-year" for spelling in meanings(label)):
            return "dated"
        return skeleton(label) if _NUMBER.search(str(label)) else None

    forms = list(map(form, labels))
    usual = Counter(filter(lambda each: each is not None, forms)).most_common(1)
    return [label for label, own in zip(labels, forms, strict=True) if usual and own != usual[0][0]]
