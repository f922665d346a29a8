"""The one rule for when two values are the same level, in frames and in files."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np

from tweedie.errors import DataError
from tweedie.frames.columns import Level, as_level, looks_numeric
from tweedie.frames.earlier_levels import has_zone, instant, respelt

_WHOLE = re.compile(r"(-?(?:0|[1-9][0-9]*))(?:\.0*)?")


def tidy(text: str) -> str:
    """Return text without padding, and with each accented letter as one character."""
    return text.strip() if text.isascii() else unicodedata.normalize("NFC", text).strip()


def level_key(level: Level) -> str:
    """Return text that is equal for equal levels.

    Padding does not count, 1 is 1.0, and TRUE is true. Other digits are a code's: 1.10 is not
    1.1, and 01 is not 1.
    """
    if not isinstance(level, str):
        return str(level).lower()
    text = tidy(level)
    if len(text) in {4, 5} and text.lower() in {"true", "false"}:
        return text.lower()
    whole = text.endswith(("0", ".")) and "." in text and _WHOLE.fullmatch(text)
    return whole[1] if whole else text


def canonical(levels: Iterable[Level]) -> dict[Level, Level]:
    """Return for each value the level that stands for all that equal it."""
    same: dict[str, list[Level]] = {}
    for level in levels:
        same.setdefault(level_key(level), []).append(level)
    found = {}
    for group in same.values():
        first = group[0]
        if len(group) > 1:
            first = min(group, key=lambda x: (isinstance(x, str), len(str(x).strip()), str(x)))
        for level in group:
            found[level] = tidy(first) if isinstance(first, str) else first
    return found


class Lookup:
    """Finds values among known levels: as they are, by their key, as numbers, or as an earlier
    release spelt them. Levels that `are_fitted` were read from data, and not typed, so their times
    may have been put in UTC."""

    def __init__(
        self, name: str, levels: Sequence[Level], places: Sequence[int], are_fitted: bool = False
    ) -> None:
        self.name, self.exact = name, dict(zip(levels, places, strict=True))
        self.are_fitted = are_fitted

    @cached_property
    def _keys(self) -> dict[str, int]:
        return {level_key(level): place for level, place in reversed(self.exact.items())}

    @cached_property
    def _numbers(self) -> dict[float, list[Level]]:
        numbers: dict[float, list[Level]] = {}
        for level in filter(looks_numeric, self.exact):
            if abs(value := float(level)) <= 2**53:
                numbers.setdefault(value, []).append(level)
        return numbers

    @cached_property
    def _respelt(self) -> dict[Level, int]:
        return {now: place for x, place in self.exact.items() if (now := respelt(x)) != x}

    @cached_property
    def _instants(self) -> dict[object, Level]:
        return {key: level for level in self.exact if (key := instant(level))}

    def _as_earlier(self, level: Level) -> int:
        if not (self.are_fitted and has_zone(level)):
            return self._respelt.get(level, -1)
        if (known := self._instants.get(instant(level))) is None:
            return -1
        local = self._instants.get(instant(level, on_the_clock=True), known)
        if local != known and not has_zone(known):
            raise DataError(
                f"{self.name!r} has the time {level}, which may be the level {known!r} in UTC or "
                f"{local!r} on the clock. Give the column without its time zone."
            )
        return self.exact[known]

    def __call__(self, level: Level) -> int:
        """Return the value's place, or -1."""
        if level in self.exact:
            return self.exact[level]
        key = level_key(level)
        alike = self._numbers.get(float(level), []) if looks_numeric(level) else []
        if isinstance(level, str):  # two texts are two codes, but a number has no spelling
            if key in self._keys:
                return self._keys[key]
            alike = [known for known in alike if not isinstance(known, str)]
            if key in {"true", "false"} and (key == "true") in self.exact:
                alike = [key == "true"]
        elif len(set(map(level_key, alike))) > 1:
            raise DataError(
                f"{self.name!r} has the number {level}, which may be the level {alike[0]!r} or "
                f"{alike[1]!r}. Read the column as text."
            )
        elif key in self._keys:
            return self._keys[key]
        elif not alike and isinstance(level, float) and abs(level) < 1e38:  # once single precision
            single = np.float32(level)
            forms = (
                [float(single), as_level(single)]
                if float(single) == level or as_level(single) == level
                else []
            )
            alike = [known for form in forms for known in self._numbers.get(float(form), [])]
        return self.exact[alike[0]] if alike else self._as_earlier(level)
