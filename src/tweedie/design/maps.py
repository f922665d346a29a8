"""The map of a place() term, from the columns that say where each row's place is."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from tweedie import limits
from tweedie.design.sample import Sample
from tweedie.errors import DataError, counted, first_few
from tweedie.formula.grammar import Variable
from tweedie.frames.columns import Level, as_level, as_numbers, factorise, looks_numeric
from tweedie.frames.levels import Lookup, tidy
from tweedie.frames.parts import Parts
from tweedie.terms.kind import MISSING
from tweedie.terms.maps import Borders, Map, Positions, coordinates_of, in_space, named_in
from tweedie.terms.place import is_latitude, is_longitude

_ROUNDING = 1e-3  # of the map's radius, within which two positions are one
_SCATTERED = 0.5  # of that radius; rows so far from their place's middle are not in a place


def _some(levels: Sequence[Level], chosen: Any) -> str:
    return first_few([repr(levels[k]) for k in chosen])


def _positions_seen(sample: Sample, variable: Variable, codes_of: Callable[[Any], Any]) -> Any:
    """Return the distinct places and coordinates, with their rows."""
    codes = codes_of(sample.values[variable.name]).astype(np.intp)
    x, y = (as_numbers(sample.values[key], own.text) for key, own in variable.beside.items())
    rows, examples = np.bincount(codes), np.zeros(codes.max(initial=0) + 1, np.intp)
    examples[codes] = np.arange(codes.size)
    examples = examples[: rows.size]
    others = np.flatnonzero((x[examples].take(codes) != x) | (y[examples].take(codes) != y))
    rows -= np.bincount(codes[others], minlength=rows.size)
    chosen = np.append(examples[rows > 0], others)
    counts = np.append(rows[rows > 0], np.ones(others.size, int))
    table = pd.DataFrame({"place": codes[chosen], "x": x[chosen], "y": y[chosen], "rows": counts})
    return table.groupby(["place", "x", "y"], as_index=False, dropna=False).sum()


def _medians(places: Any, values: Any, rows: Any) -> Any:
    """Return for each entry the median over the rows of its place. The places are rising."""
    order, totals = np.lexsort([values, places]), np.bincount(places, rows)
    middles = rows[order].cumsum().searchsorted(totals.cumsum() - totals / 2)
    return values[order[middles[places]]]


def _positions(variable: Variable, levels: list[Level], seen: Any) -> Positions:
    """A place with several positions gets the one that is nearest to their median."""
    label, names = variable.name, [own.text for own in variable.beside.values()]
    is_globe, seen = "lon" in variable.options, seen.sort_values(["place", "x", "y"])
    given = coordinates_of([seen["x"].to_numpy(), seen["y"].to_numpy()], names, is_globe)
    is_place = np.array([level != MISSING for level in levels])
    kept = ~np.isnan(given[:, 0]) & is_place[seen["place"]]
    given, places, rows = given[kept], *(seen[x].to_numpy()[kept] for x in ("place", "rows"))
    points = in_space(given, is_globe)
    gaps = np.sqrt(sum((x - _medians(places, x, rows)) ** 2 for x in points.T))
    order = np.lexsort([gaps, places])
    chosen = order[np.diff(places, prepend=-1) > 0]
    coordinates = np.full((len(levels), 2), np.nan)
    coordinates[places[chosen]] = given[chosen]
    found = Positions((), coordinates, names, is_globe)
    if not (chosen.size and found.radius > 0):
        raise DataError(
            f"{label} needs places at two or more positions. For places without, use re()."
        )

    notes, gaps = [], np.linalg.norm(points - found.points[places], axis=1)
    if rows[gaps > _SCATTERED * found.radius].sum() > rows.sum() / 2:
        raise DataError(
            f"In {label}, the rows of one place lie as far apart as the places do, so {names[0]} "
            f"and {names[1]} are not their positions."
        )
    if (several := np.unique(places[gaps > _ROUNDING * found.radius])).size:
        worst = pd.unique(places[np.argsort(-gaps)])[: several.size]
        notes.append(
            f"In {label}, the rows of {counted(several.size, 'place')} have several positions, up "
            f"to {gaps.max():.3g}{' km' * is_globe} from the middle one that is used: "
            f"{_some(levels, worst)}."
        )
    if (lost := np.flatnonzero(np.isnan(coordinates[:, 0]) & is_place)).size:
        notes.append(
            f"In {label}, no row gives a position for {counted(lost.size, 'place')}, rated without "
            f"neighbours: {_some(levels, lost)}."
        )
    if (far := np.flatnonzero(found.remote(found.points))).size:
        notes.append(
            f"In {label}, the position is far from the rest of the map for "
            f"{counted(far.size, 'place')}: {_some(levels, far)}. Check for swapped coordinates."
        )
    for lon, lat in () if is_globe else (names, names[::-1]):
        if is_longitude(lon) and is_latitude(lat):
            notes.append(
                f"{label} takes its coordinates for those of a flat grid. If they are degrees, "
                f"write lon={lon}, lat={lat}."
            )
    return Positions(tuple(notes), coordinates, names, is_globe)


def _lists_seen(
    sample: Sample, variable: Variable, codes_of: Callable[[Any], Any]
) -> list[tuple[int, Level]]:
    """Return the distinct places and lists of neighbours."""
    codes, lists = (
        codes_of(sample.values[variable.name]),
        factorise(sample.values[next(iter(variable.beside))]),
    )
    keys = pd.unique((codes.astype(np.int64) * len(lists.levels) + lists.codes)[lists.codes >= 0])
    places, texts = np.divmod(keys, max(len(lists.levels), 1))
    return [(place, lists.levels[k]) for place, k in zip(places.tolist(), texts, strict=True)]


def _borders(
    variable: Variable, levels: list[Level], seen: list[tuple[int, Level]]
) -> tuple[list[Level], Borders]:
    """A place that is only named as a neighbour becomes a level, as it links the others."""
    label, column = variable.name, next(iter(variable.beside.values())).text
    lookup, codes = Lookup(column, levels, range(len(levels))), dict[Level, int]()

    def find(name: Level) -> int:
        return codes[name] if name in codes else codes.setdefault(name, lookup(name))

    are_numbers = not any(isinstance(level, str) and level != MISSING for level in levels)

    def spelt(name: Level) -> Level:
        if are_numbers:
            return as_level(float(name)) if looks_numeric(name) else name
        return tidy(str(name))

    named = [(place, name) for place, text in seen for name in named_in(text, find)]
    named = [(place, name) for place, name in named if levels[place] != MISSING]
    if not any(find(name) not in {-1, place} for place, name in named):
        example = f", such as {named[0][1]!r}," if named else ""
        raise DataError(
            f"{column!r}{example} names no other place of {label}. Each cell must list the "
            'neighbours of its row\'s place, as in "1030; 1040".'
        )
    new = sorted({spelt(name) for _, name in named if find(name) < 0}, key=str)
    more = {name: len(levels) + k for k, name in enumerate(new)}
    if (size := len(levels) + len(new)) > limits.LEVELS:
        raise DataError(f"{column!r} names {size:,} places; a map may have {limits.LEVELS:,}.")
    pairs = [(place, find(name) if find(name) >= 0 else more[spelt(name)]) for place, name in named]
    low, high = np.sort(pairs).T
    found = np.array(np.divmod(np.unique((low * size + high)[low < high]), size))
    notes, counts = [], np.bincount(found.ravel(), minlength=size)
    if len(new) > len(levels):
        notes.append(
            f"Most places that {column!r} names have no rows: {_some(new, range(len(new)))}. Are "
            f"they spelt as in {variable.expression.text!r}?"
        )
    if alone := [k for k in np.flatnonzero(counts == 0) if levels[k] != MISSING]:
        notes.append(
            f"In {label}, there are no neighbours for {counted(len(alone), 'place')}, rated as "
            f"islands: {_some(levels, alone)}."
        )
    return [*levels, *new], Borders(tuple(notes), size, found)


def learn_map(
    variable: Variable, levels: list[Level], codes_of: Callable[[Any], Any], samples: Parts[Sample]
) -> tuple[list[Level], Map]:
    """Return the places, which begin with `levels`, and their map."""
    if "neighbours" in variable.options:
        return _borders(variable, levels, samples.total(_lists_seen, variable, codes_of))
    seen = pd.concat(samples.collect(_positions_seen, variable, codes_of))
    return levels, _positions(variable, levels, seen)
