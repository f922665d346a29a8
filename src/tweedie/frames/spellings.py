"""What the label of a period may mean. A label that is ambiguous has several meanings."""

import re
from calendar import monthrange
from collections.abc import Iterator
from datetime import date, timedelta
from typing import NamedTuple

# The ways to read an ambiguous label, from the likeliest. One axis is read in one of them.
SPELLINGS = (
    "month", "quarter", "half-year", "split-year", "short-year",
    "day-first", "month-first", "year-first", "serial",
)  # fmt: skip
CERTAIN = ""

NO_VALUE = frozenset(
    ["", "NA", "N/A", "n/a", "na", "#N/A", "NaN", "nan", "NAN", "NULL", "null", "None", "<NA>", "."]
)
_MONTH_NAMES = (
    "jan janv", "feb fev fevr", "mar mars mrz maer mrt", "apr avr", "may mai mei maj", "jun juin",
    "jul juil", "aug aou aout", "sep sept", "oct okt", "nov", "dec dez",
)  # fmt: skip
_FULL_NAMES = (
    "january", "february", "march", "april", "may", "june", "july", "august", "september",
    "october", "november", "december",
)  # fmt: skip
MONTHS = {
    name: number
    for number, (short, full) in enumerate(zip(_MONTH_NAMES, _FULL_NAMES, strict=True), 1)
    for name in (*short.split(), full)
}
# Words beside a period that say what it is a period of.
_NOISE = re.compile(
    r"(?<![a-z])(?:[acfplu]y|uwy?|[fy]y?e|fye|yoa|yr|year|accident|acc|underwriting|policy|loss"
    r"|origin|calendar|fiscal|as (?:at|of)|val(?:uation)?|eval(?:uation)?|x(?=\d)"
    r"|(?:and|&|\+) ?(?:prior|earlier|before))(?![a-z])|^(?:<=|≤)|(?<=\d)(?:st|nd|rd|th)\b"
)
_TIME = re.compile(r"(?<=\d)[ t:]\d\d?:\d\d.*")


class Period(NamedTuple):
    """`length` months from `month`, which counts from the year 0. A date has length 0."""

    month: int
    length: int
    day: int = 1

    @property
    def date(self) -> date:
        return date(self.month // 12, self.month % 12 + 1, self.day)

    @property
    def ends_month(self) -> bool:
        """Whether it is a date in the last days of its month, as the last working day is."""
        return self.day >= monthrange(self.month // 12, self.month % 12 + 1)[1] - 3


def _year(digits: str) -> int | None:
    if len(digits) <= 2:
        return int(digits) + (2000 if int(digits) < 50 else 1900)
    return int(digits) if len(digits) == 4 and 1800 <= int(digits) <= 2200 else None


def _part(year: str, number: str | int, length: int) -> Period | None:
    full = _year(year)
    if full is None or not 1 <= int(number) <= 12 // length:
        return None
    return Period(12 * full + (int(number) - 1) * length, length)


def _date(year: str, month: str | int, day: str) -> Period | None:
    whole = _part(year, month, 1) if len(year) > 1 else None
    if whole is None or not 1 <= int(day) <= monthrange(whole.month // 12, int(month))[1]:
        return None
    return Period(whole.month, 0, int(day))


def _split_year(first: str, second: str) -> Period | None:
    year = _year(first)
    if year is None or len(second) == 3 or int(second) != (year + 1) % 10 ** max(len(second), 2):
        return None
    return Period(12 * year, 12)


def _of_digits(digits: str) -> Iterator[tuple[str, Period | None]]:
    size = len(digits)
    if size <= 4:
        yield "short-year" if size <= 2 else CERTAIN, _part(digits, 1, 12)
    if size == 6:
        yield "month", _part(digits[:4], digits[4:], 1)
        yield "split-year", _split_year(digits[:4], digits[4:])
    if size in {5, 6}:
        yield "quarter", _part(digits[:4], digits[4:], 3)
        yield "half-year", _part(digits[:4], digits[4:], 6)
    if size == 5 and 20_000 <= int(digits) < 80_000:  # a spreadsheet's days from 1900
        day = date(1899, 12, 30) + timedelta(int(digits))
        yield "serial", Period(12 * day.year + day.month - 1, 0, day.day)
    if size == 8:
        yield "year-first", _date(digits[:4], digits[4:6], digits[6:])
    if size in {7, 8}:  # as a number, it has lost its leading zero
        yield "day-first", _date(digits[-4:], digits[-6:-4], digits[:-6])
        yield "month-first", _date(digits[-4:], digits[:-6], digits[-6:-4])


def _of_numbers(parts: list[str]) -> Iterator[tuple[str, Period | None]]:
    if len(parts) == 1:
        yield from _of_digits(parts[0])
    elif len(parts) == 2:
        yield "split-year", _split_year(*parts)
        year, number = sorted(parts, key=len, reverse=True)
        if len(year) == 4 and len(number) <= 2:
            for spelling, length in (("month", 1), ("quarter", 3), ("half-year", 6)):
                yield spelling, _part(year, number, length)
        elif len(year) == 2:
            yield "month-first", _part(parts[1], parts[0], 1)
            yield "year-first", _part(parts[0], parts[1], 1)
    elif len(parts) == 3 and len(parts[0]) == 4:
        yield CERTAIN, _date(*parts)
    elif len(parts) == 3:
        yield "day-first", _date(parts[2], parts[1], parts[0])
        yield "month-first", _date(parts[2], parts[0], parts[1])
        yield "year-first", _date(*parts)


def _of_words(tokens: list[str]) -> Iterator[tuple[str, Period | None]]:
    """Read a label that has one word, and one or two numbers."""
    (word,) = (token for token in tokens if not token.isdigit())
    numbers, place = [token for token in tokens if token.isdigit()], tokens.index(word)
    length = {"q": 3, "qtr": 3, "t": 3, "k": 3, "h": 6, "s": 6, "m": 1}.get(word)
    if word in MONTHS and len(numbers) == 1:
        yield CERTAIN, _part(numbers[0], MONTHS[word], 1)
    elif word in MONTHS and len(numbers) == 2:
        day, year = numbers[::-1] if len(numbers[0]) == 4 else numbers
        yield CERTAIN, _date(year, MONTHS[word], day)
    elif length and len(numbers) == 2:  # Q1 2023, 1Q23, 2023Q1 or 2023 1Q
        leads = place == 0 or (place == 1 and len(numbers[0]) == 1)
        year, number = numbers[::-1] if leads else numbers
        yield CERTAIN, _part(year, number, length)


def meanings(label: object) -> dict[str, Period]:
    """Return the periods or dates that a label may stand for, by spelling."""
    text = _TIME.sub("", str(label).strip().casefold()[:100])
    bare = _NOISE.sub(" ", text.translate(str.maketrans("éûä", "eua")))
    tokens = re.findall(r"[0-9]+|[a-z]+", bare)
    words = sum(not token.isdigit() for token in tokens)
    if words > 1 or not tokens or re.search(r"[^a-z0-9 ./,'’_:–-]|^-", bare):
        return {}
    found = {k: x for k, x in (_of_words if words else _of_numbers)(tokens) if x is not None}
    if "short-year" in found and re.search(r"[a-z]y|'|’", text) and len(tokens[0]) == 2:
        return {CERTAIN: found["short-year"]}  # AY16 is no mere number
    return found


def period_name(end: int, length: int) -> str | int:
    """Return the usual name of the `length` months that end where month number `end` starts."""
    year, month = divmod(end - 1, 12)
    if length == 12 and month == 11:
        return year
    if length in {3, 6} and (month + 1) % length == 0:
        return f"{year}{'Q' if length == 3 else 'H'}{(month + 1) // length}"
    return f"{year}-{month + 1:02}"
