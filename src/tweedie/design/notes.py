"""What the user is told of levels and coefficients that were left out, or look wrong."""

from collections.abc import Callable

import numpy as np

from tweedie.design.coding import Coding
from tweedie.design.layout import Layout
from tweedie.errors import counted, first_few, warn
from tweedie.frames.columns import Coded, Level
from tweedie.frames.levels import Lookup
from tweedie.frames.table import name_key
from tweedie_core.arrays import Floats

# A factor with more levels holds codes, which nobody typed.
_TYPED_LEVELS = 200


def _loosely(level: Level) -> str:
    return name_key(level, True).rstrip(".")


def _lookalikes(layout: Layout) -> list[str]:
    """Return the levels that differ only in case, spacing or a final full stop."""
    found = []
    for name, encoder in layout.encoders.items():
        spellings: dict[str, list[str]] = {}
        for level in layout.levels(name) if len(encoder.levels or []) <= _TYPED_LEVELS else []:
            if isinstance(level, str) and len(level) > 2:
                spellings.setdefault(_loosely(level), []).append(repr(level))
        found += [f"{' and '.join(same)} in {name}" for same in spellings.values() if len(same) > 1]
    return found


def coding_notes(coding: Coding) -> list[str]:
    """Warn of what was left out of the model, and return the messages."""
    layout = coding.layout
    notes: list[str] = []
    if coding.claimless.any():
        names = layout.names_of(coding.claimless)
        notes.append(
            warn(
                f"No claims in {counted(len(names), 'level')}, whose rate is reported as 0: "
                f"{first_few(names, 12)}. Merge them with others, or shrink them with re() "
                "or ridge=.",
                kind="zero rate",
            )
        )
    if coding.aliased.any():
        names = layout.names_of(coding.aliased)
        notes.append(
            warn(
                f"Left out {counted(len(names), 'aliased coefficient')}, which no row has or "
                f"earlier terms determine: {first_few(names, 12)}."
            )
        )
    named = (name for name, x in layout.formula.variables.items() if x.transform != "missing")
    if constant := [name for name in named if len(layout.levels(name)) == 1]:
        notes.append(warn(f"Aliased, with only one level in the data: {first_few(constant)}."))
    if alike := _lookalikes(layout):
        notes.append(warn(f"These levels look alike, but are fitted apart: {first_few(alike)}."))
    notes += [warn(note) for e in layout.encoders.values() if e.map for note in e.map.notes]
    if unused := unused_levels(layout):
        notes.append(f"Left out {counted(len(unused), 'unused level')}: {first_few(unused, 12)}.")
    return notes


def unused_levels(layout: Layout) -> list[str]:
    return [f"{name}[{level}]" for name, e in layout.encoders.items() for level in e.unused]


def warn_of_zeros(rates: Floats) -> None:
    """Say if some policies would be insured for nothing."""
    if (free := np.flatnonzero(rates == 0)).size:
        warn(
            f"The rate is 0 for {counted(free.size, 'row')} of {rates.size:,}, in levels that had "
            "no claims. Give thin levels a rate with re() or lump() in the formula."
        )


def misspelling(find: Lookup) -> Callable[[Level], Level | None]:
    """Return a function that gives the known level which a new one looks like, if there is one."""
    known = {_loosely(level).lstrip("0"): level for level in find.exact}
    return lambda level: known.get(_loosely(level).lstrip("0"))


def doubt_new_levels(column: Coded, find: Lookup, is_mapped: bool = False) -> None:
    """A term that rates any new level would also rate a slip, or the wrong column. On a map, it is
    no slip if most are new."""
    if not (new := [k for k, level in enumerate(column.levels) if find(level) < 0]):
        return
    sizes = np.bincount(column.codes[column.codes >= 0], minlength=len(column.levels))
    twin_of = misspelling(find)
    twins = {k: twin_of(column.levels[k]) for k in new if sizes[k]}
    if alike := [k for k, twin in twins.items() if twin is not None]:
        pairs = [f"{column.levels[k]!r} for {twins[k]!r}" for k in alike]
        warn(
            f"In {find.name}, {counted(int(sizes[alike].sum()), 'row')} get the rate of a new "
            f"level, but may have a known one misspelt: {first_few(pairs)}."
        )
    elif not is_mapped and (rows := int(sizes[new].sum())) > max(column.codes.size / 2, 10):
        warn(
            f"In {find.name}, {rows:,} rows of {column.codes.size:,} get the rate of a new level: "
            f"{first_few([repr(column.levels[k]) for k in twins])}. Is it the right column?"
        )
