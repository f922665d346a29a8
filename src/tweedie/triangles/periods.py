"""Putting the labels of periods in order by what they mean, not by how they are spelt."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import datetime

import numpy as np

from tweedie import limits
from tweedie.errors import DataError, first_few
from tweedie.frames.columns import Level, as_level, looks_numeric

_NUMBER = re.compile(r"\d+(?:\.\d+)?")
_PART_OF_YEAR = re.compile(
    r"(?:(\d{4})[-/ ]?([QH])([1-4])|([QH])([1-4])[-/ ']*(\d{4}|\d{2}))", re.I
)
_DATES = ("%Y-%m-%d", "%Y/%m/%d", "%d.%m.%Y", "%d-%b-%Y", "%d %b %Y", "%d %B %Y", "%b %d, %Y")
_MONTHS = ("%Y-%m", "%Y/%m", "%YM%m", "%m/%Y", "%m.%Y", "%b %Y", "%B %Y", "%b-%Y", "%b-%y", "%b %y")


def _quarter(text: str) -> float:
    match = _PART_OF_YEAR.fullmatch(text)
    if not match:
        raise ValueError
    year, kind, part = match[1] or match[6], match[2] or match[4], match[3] or match[5]
    full_year = datetime.strptime(year, "%Y" if len(year) == 4 else "%y").year
    return 12 * full_year + (int(part) - 1) * (3 if kind.upper() == "Q" else 6)


def _in_months(texts: list[str], pattern: str) -> list[float]:
    dates = [datetime.strptime(re.sub(r"[ T]\d\d:\d\d.*", "", text), pattern) for text in texts]
    months = [12.0 * date.year + date.month - 1 for date in dates]
    return months if len(set(months)) == len(set(dates)) else [d.toordinal() for d in dates]


def _slashed(texts: list[str]) -> list[float]:
    """Read 01/02/2024 whichever way fits all labels, or else gives evenly spaced periods."""
    found = []
    for pattern in ("%d/%m/%Y", "%m/%d/%Y"):
        try:
            found.append(_in_months(texts, pattern))
        except ValueError:
            continue
    if not found:
        raise ValueError
    return min(found, key=lambda values: np.unique(np.diff(np.sort(values))).size)


def _year_months(texts: list[str]) -> list[float]:
    if not all(re.fullmatch(r"(19|20)\d{4}", text) for text in texts):
        raise ValueError
    return _in_months(texts, "%Y%m")


def _first_numbers(texts: list[str]) -> list[float]:
    """Read labels that differ only in their numbers, such as 12m, Dev 3 or 2019/20."""
    numbers = [_NUMBER.search(text) for text in texts]
    values = [float(number[0]) for number in numbers if number]
    if len(set(values)) < len(texts):
        raise ValueError
    return values


def values_of(labels: Sequence[Level]) -> tuple[list[float], str] | None:
    """Return a number for each label, and "date" or "number"; or None if they have no order."""
    texts = [str(label).strip() for label in labels]
    readers: list[tuple[Callable[[], list[float]], str]] = [(lambda: _year_months(texts), "date")]
    if all(map(looks_numeric, texts)):
        readers.append((lambda: list(map(float, texts)), "number"))
    readers += [(lambda: list(map(_quarter, texts)), "date"), (lambda: _slashed(texts), "date")]
    readers += [(lambda p=p: _in_months(texts, p), "date") for p in (*_DATES, *_MONTHS)]
    for reader, kind in [*readers, (lambda: _first_numbers(texts), "number")]:
        try:
            return reader(), kind
        except ValueError:
            continue
    return None


@dataclass(frozen=True)
class Periods:
    """Labels in order. `numbers` count periods from the first, and skip any that are absent."""

    labels: list[Level]
    numbers: list[int]
    values: list[float]
    ranks: list[int]  # of the labels as they were given
    kind: str  # "date", "number", or "" where the labels were taken in the order given

    @classmethod
    def of(cls, labels: Sequence[Level], name: str) -> "Periods":
        if len(labels) > limits.TRIANGLE_SIDE:
            raise DataError(
                f"There are {len(labels):,} {name}s; the limit is {limits.TRIANGLE_SIDE:,}."
            )
        values, kind = values_of(labels) or (list(map(float, range(len(labels)))), "")
        keys = values if kind else labels
        if twice := [label for label, key in zip(labels, keys, strict=True) if keys.count(key) > 1]:
            raise DataError(f"The same {name} appears twice: {first_few(twice)}.")
        order = np.argsort(values)
        values = [values[k] for k in order]
        gaps = np.round(np.diff(values), 9)
        numbers = list(range(len(values)))
        # A period can be absent only where the others are evenly spaced.
        if gaps.size and Counter(sorted(gaps)).most_common(1)[0][0] == gaps.min():
            steps = gaps / gaps.min()
            if np.allclose(steps, np.rint(steps)) and steps.sum() < 3 * len(values):
                numbers = [0, *np.cumsum(np.rint(steps)).astype(int).tolist()]
        ordered = [labels[k] for k in order]
        if kind == "number" and all(map(looks_numeric, ordered)):
            ordered = [as_level(value) for value in values]
        return cls(ordered, numbers, values, np.argsort(order).tolist(), kind)

    def without_gaps(self) -> list[Level]:
        """Return the labels, with one made up for each absent period."""
        known = dict(zip(self.numbers, self.labels, strict=True))
        between = np.interp(range(self.numbers[-1] + 1), self.numbers, self.values)
        return [known.get(k, as_level(round(value, 9))) for k, value in enumerate(between.tolist())]
