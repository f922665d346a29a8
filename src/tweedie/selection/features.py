"""What each raw column is: a number, a date or a factor, or nothing to rate by."""

import re
from collections.abc import Container, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from tweedie import limits
from tweedie.design import encoders
from tweedie.design.sample import Sample
from tweedie.errors import DataError, Note, first_few, warn
from tweedie.formula.expressions import Expression, parse_python
from tweedie.formula.grammar import Variable
from tweedie.frames.columns import Coded, Level, Times, as_level, as_numbers, looks_numeric
from tweedie.frames.numbers import Counted, Numbers
from tweedie.frames.parts import Parts
from tweedie.frames.spellings import CERTAIN, NO_VALUE, meanings
from tweedie.selection import axes
from tweedie.selection.axes import Axis
from tweedie.terms.kind import MISSING
from tweedie_core import parallel
from tweedie_core.arrays import Floats
from tweedie_core.scans import levels_seen, tally

_FEW_VALUES = 4  # up to which a number is a factor
_MOST_TALLIED = 2000  # different values of a number that is not whole
_QUANTILES = np.sin(np.linspace(0, np.pi / 2, 241)) ** 2
_DATES_READ = 500  # to learn their spelling
_FEW_DATES = 60  # up to which those that cannot be read are a factor
_KEY_WORDS = {"id", "uuid", "key", "ref", "no", "nr", "num", "number", "policy", "contract"}
_IDENTIFIER, _CONSTANT = "as identifiers", "as they do not vary"


@dataclass(frozen=True, eq=False)
class Feature:
    """A column to rate by. A number has `bands`. A factor has `values`, and so has a number whose
    values repeat."""

    column: str
    bands: Axis | None
    values: Axis | None
    direction: str | None = None  # in which the rate must be monotone
    place: str | None = None  # its term, if its levels lie on a map

    @property
    def axes(self) -> list[Axis]:
        return [axis for axis in (self.bands, self.values) if axis]

    @property
    def main(self) -> Axis:
        return self.axes[0]


class _Contents(NamedTuple):
    """One part of a column. `counted` is None for a number whose values seldom repeat."""

    known: int
    missing: int
    levels: list[Level] | None = None
    counted: Counted | None = None
    is_time: bool = False
    is_infinite: bool = False


class _Unusable(Exception):
    """Its text says why a column is left out."""


def _known(sample: Sample, name: str) -> Counted:
    values = as_numbers(sample.raw[name], name)
    return Counted(values[~np.isnan(values)] if np.isnan(values.min(initial=0)) else values)


def _contents(sample: Sample, name: str) -> _Contents | None:
    if (column := sample.raw.get(name)) is None:
        return None
    if isinstance(column, Coded):
        seen = np.flatnonzero(levels_seen(column.codes, len(column.levels))[:-1])
        missing, levels = int((column.codes < 0).sum()), [column.levels[k] for k in seen]
        return _Contents(len(column) - missing, missing, levels, is_time=isinstance(column, Times))
    values, counted = _known(sample, name).values, None
    if found := tally(values):
        counted = Counted(found.values, found.counts)
    elif values.size < 10 * _MOST_TALLIED or _are_whole(values[:100]):
        counted = Counted(*np.unique(values, return_counts=True))
    is_infinite = not np.isfinite((counted or Counted(values)).extent()).all() and values.size > 0
    return _Contents(values.size, len(column) - values.size, None, counted, False, is_infinite)


def _are_whole(values: Any) -> bool:
    return bool((values == np.rint(values)).all())


def _all_contents(sample: Sample, names: list[str]) -> list[_Contents | None]:
    return parallel.run(lambda name: _contents(sample, name), names, sample.busy_threads)


def _is_named_as_key(name: str) -> bool:
    """The last word says what a column is: `policy_no` is a key, and `policy_limit` is not."""
    words = [word.lower() for word in re.findall(r"[A-Z]{2,}|[A-Z]?[a-z]+", name)]
    return "id" in words or not _KEY_WORDS.isdisjoint(words[-1:])


def _is_drawn_at_random(values: Floats) -> bool:
    """Keys of one length are spread evenly over their range, where amounts have a tail."""
    if not (values[0] > 1e6 and values[-1] < 10 * values[0]):
        return False
    gaps = (values - values[0]) / (values[-1] - values[0]) - np.linspace(0, 1, values.size)
    return bool(np.abs(gaps).max() < 2 / values.size**0.5)


def _number_is_identifier(name: str, values: Any, rows: int) -> bool:
    """Amounts that lie this close together would often tie, where identifiers never do."""
    if values.size < 50 or not _are_whole(values):
        return False
    if _is_named_as_key(name) and rows < 10 * values.size:
        return True
    expected_ties = values.size / np.mean(np.sort(np.diff(values))[: int(0.8 * values.size)]) / 5
    return bool(
        rows < 1.02 * values.size
        and (expected_ties > 5 + 2 * (rows - values.size) or _is_drawn_at_random(values))
    )


def _number(name: str, source: str, parts: list[_Contents], samples: Parts[Sample]) -> Feature:
    has_missing, rows = any(x.missing for x in parts), sum(x.known for x in parts)
    if any(part.is_infinite for part in parts):
        raise _Unusable("as they hold infinities")
    is_date = source.startswith("years(")
    is_listed = all(part.counted for part in parts)
    if is_listed:
        counted: list[Any] = [part.counted for part in parts]
        values, places = np.unique(np.hstack([x.values for x in counted]), return_inverse=True)
        shares = np.bincount(places, np.hstack([x.counts for x in counted])) / max(rows, 1)
        if values.size + has_missing < 2:
            raise _Unusable(_CONSTANT)
        if _number_is_identifier(name, values, rows):
            raise _Unusable(_IDENTIFIER)
        is_listed = values.size <= (limits.LEVELS - 1 if _are_whole(values) else _MOST_TALLIED)
    if not is_listed:
        points = Numbers(samples.map(_known, source if is_date else name)).quantiles(
            _QUANTILES[1:-1]
        )
        values, last = np.unique(points[::-1], return_index=True)
        shares = np.diff(np.append(0, _QUANTILES[1:-1][::-1][last]))
        values, shares = (
            np.append(values, 2 * values[-1] - values[0] + 1),
            np.append(shares, 1 - shares.sum()),
        )
    each, is_few = None, values.size <= (1 if is_date else _FEW_VALUES)
    if is_listed and (is_few or (rows >= 3 * values.size and not is_date)):
        levels = [*map(as_level, values.tolist()), *[MISSING] * has_missing]
        each = axes.of_levels(name, source, levels, edges=values[:-1])
        if is_few:
            return Feature(name, None, each)
    return Feature(name, axes.of_bands(name, source, values, shares, has_missing), each)


def _factor(name: str, source: str, parts: list[_Contents], samples: Parts[Sample]) -> Feature:
    count, rows = len(_levels(parts)), sum(x.known for x in parts)
    if count >= limits.LEVELS or (
        count >= 20 and rows < count * (10 if _is_named_as_key(name) else 1.5)
    ):
        raise _Unusable(_IDENTIFIER)
    variable = Variable(source, name, Expression.column(name), "C", {"missing": "level"})
    encoder = encoders.learn([variable], samples.map(Sample.with_variables, [variable]))[name]
    levels = sorted(encoder.levels or [], key=lambda level: level == MISSING)
    if len(levels) < 2:
        raise _Unusable(_CONSTANT)
    encoder = replace(encoder, levels=levels)
    return Feature(name, None, axes.of_levels(name, source, levels, encoder=encoder))


def _levels(parts: list[_Contents]) -> list[Level]:
    return list(dict.fromkeys(x for part in parts for x in (part.levels or [])))


def _is_day(text: str) -> bool:
    return not looks_numeric(text) and any(x.length == 0 for x in meanings(text).values())


def _is_dated(parts: list[_Contents]) -> bool:
    """A few codes such as 1.2.10 may look like dates, unless they have whole years."""
    if any(part.is_time for part in parts):
        return True
    texts = [text for x in _levels(parts)[:50] if (text := str(x).strip()) not in NO_VALUE]
    is_clear = len(texts) > 12 or all(re.search(r"(19|20)\d\d", text) for text in texts)
    return is_clear and sum(map(_is_day, texts)) > 0.9 * len(texts)


def _in_years(source: str, parts: list[_Contents]) -> str:
    """Name the order of day and month, which a few new rows or one partition may not show."""
    levels = [] if any(part.is_time for part in parts) else _levels(parts)
    readings = (meanings(x).keys() for x in levels[:: 1 + len(levels) // _DATES_READ])
    open_to = [set(each) for each in readings if each and CERTAIN not in each]
    common = set.intersection(*open_to) if open_to else set()
    return f'years({source}, spelling="{common.pop()}")' if len(common) == 1 else f"years({source})"


def _with_years(sample: Sample, source: str) -> Sample:
    years = Expression.of(parse_python(source)).evaluate(sample.raw)
    return replace(sample, raw=sample.raw | {source: years})


def _numbers_as_text(name: str, parts: list[_Contents]) -> list[str]:
    """Warn of a column that is text through a few words, or whose text is all decimal numbers."""
    levels = _levels(parts)
    if len(levels) < 20 or sum(map(looks_numeric, levels[:20])) < 10:
        return []
    words = [repr(x) for x in levels if not looks_numeric(x)]
    if not words and any(isinstance(x, str) and float(x) % 1 for x in levels):
        return [warn(f"{name!r} can have no curve, as its numbers are held as text.")]
    if 0 < len(words) <= len(levels) / 20:
        return [warn(f"{name!r} can have no curve: beside numbers it has {first_few(words)}.")]
    return []


def survey(
    samples: Parts[Sample], sources: Mapping[str, str], given: Container[str] = ()
) -> tuple[list[Feature], Parts[Sample], list[str]]:
    """Return the features among some spare columns, the rows with their dates in years, and notes.
    `sources` gives the text by which a formula reads each column. Those `given` have a term."""
    names, features, notes = list(sources), [], list[str]()
    left_out: dict[str, list[str]] = {}
    for name, found in zip(
        names, zip(*samples.collect(_all_contents, names), strict=True), strict=True
    ):
        source, parts = (
            sources[name],
            [part for part in found if part and (part.known or part.missing)],
        )
        try:
            if None in found or len({part.levels is None for part in parts if part.known}) > 1:
                raise _Unusable("as they hold neither levels nor numbers")
            if not any(part.known for part in parts):
                raise _Unusable(_CONSTANT)
            if _is_dated(parts):
                try:
                    dated = samples.map(_with_years, years := _in_years(source, parts))
                    parts = [x for x in dated.collect(_contents, years) if x]
                    samples, source = dated, years
                except DataError as error:
                    if any(x.is_time for x in parts) or len(_levels(parts)) > _FEW_DATES:
                        text = (
                            f"{name!r} was left out of the search, but start= may give it a term."
                        )
                        notes += [] if name in given else [warn(f"{text} {error}")]
                        continue
            notes += [] if _is_named_as_key(name) else _numbers_as_text(name, parts)
            is_factor = any(part.levels for part in parts)
            features.append((_factor if is_factor else _number)(name, source, parts, samples))
        except _Unusable as reason:
            left_out.setdefault(str(reason), []).append(name)
    notes += [
        Note(f"Left out of the search, {reason}: {first_few(columns, 20)}.", "search")
        for reason, columns in left_out.items()
    ]
    return features, samples, notes
