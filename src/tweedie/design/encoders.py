"""What a fit learns about each variable, so that any later frame is encoded the same way."""

import re
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tweedie import limits
from tweedie.design.maps import learn_map
from tweedie.design.sample import Sample
from tweedie.errors import DataError, first_few, suggestion
from tweedie.formula.grammar import Variable
from tweedie.frames.columns import (
    Coded,
    Column,
    Level,
    Unranked,
    as_level,
    as_numbers,
    code_type,
    factorise,
    looks_numeric,
)
from tweedie.frames.levels import Lookup, canonical
from tweedie.frames.numbers import Counted, Numbers, roundest
from tweedie.frames.parts import Parts
from tweedie.terms.kind import MISSING, OTHER, Factor, Smooth
from tweedie.terms.maps import Map
from tweedie_core import parallel
from tweedie_core.arrays import Floats
from tweedie_core.curves import Basis
from tweedie_core.scans import Tally, levels_seen, recoded


def natural_order(level: Level) -> tuple[Any, ...]:
    """Return a key that sorts numbers by value, and text with z2 before z10."""
    if not isinstance(level, str):
        return (0, level)
    if level in {OTHER, MISSING}:
        return (2, level)
    pieces: list[Any] = re.split(r"([0-9]{1,30})", level)
    pieces[1::2] = map(int, pieces[1::2])
    return (1, pieces, level)


@dataclass(frozen=True)
class Encoder:
    """A variable with its levels, if it is a factor, and the numbers that fix its basis."""

    variable: Variable
    levels: list[Level] | None = None
    knots: Floats = field(default_factory=lambda: np.zeros(0))
    span: tuple[float, float] = (0.0, 0.0)
    unused: list[Level] = field(default_factory=list)  # categories that no row has
    merged: dict[Level, Level] = field(default_factory=dict)  # values that count as a level
    means: Floats = field(default_factory=lambda: np.zeros(0))  # of a centred curve's columns
    filler: float | None = None  # where a curve is read for a row with no value
    origin: float | None = None  # from which a skewed curve's distances count by their logarithms
    # For sparse products of factors that begin with this one, the codes of the cells that occur.
    cells: dict[tuple[str, ...], NDArray[np.intp]] = field(default_factory=dict)
    map: Map | None = None  # on which its levels lie

    @cached_property
    def basis(self) -> Basis | None:
        """A curve's columns. The first is left out, as the constant stands for it; under a
        penalty the coding chooses which."""
        if not isinstance(kind := self.variable.kind, Smooth):
            return None
        return kind.basis(self.knots) if kind.prior else kind.basis(self.knots).without_first()

    @cached_property
    def whole_basis(self) -> Basis | None:
        """Its columns in a term where nothing stands for the constant, if those are others."""
        kind = self.variable.kind
        return kind.whole_basis(self.knots, self.means) if isinstance(kind, Smooth) else None

    def numbers(self, sample: Sample) -> Floats | Tally:
        return sample.numbers(self.variable.name, self.filler)

    def as_factor(self, values: Column) -> Coded:
        kind = self.variable.kind
        if kind and kind.reads_numbers and self.variable.released:
            values = as_numbers(values, self.variable.name)
        return kind.levels(self.knots, values) if isinstance(kind, Factor) else factorise(values)

    @cached_property
    def position(self) -> Lookup:
        """Gives a level's code, or -1."""
        levels = self.levels or []
        known = {level: k for k, level in enumerate(levels)}
        known |= {value: known[level] for value, level in self.merged.items()}
        return Lookup(self.variable.name, list(known), list(known.values()), are_fitted=True)

    @property
    def is_derived(self) -> bool:
        """Whether its kind makes its columns or its levels from numbers."""
        kind = self.variable.kind
        return bool(kind and kind.reads_numbers and (self.knots.size or not kind.reads_levels))

    @property
    def is_numeric(self) -> bool:
        """Whether it reads numbers, though it may put them in bands."""
        return self.levels is None or self.is_derived

    @property
    def pools_unseen(self) -> bool:
        kind = self.variable.kind
        return isinstance(kind, Factor) and kind.pools_unseen and OTHER in (self.levels or [])

    def unseen(self, values: Column, rows: Any) -> list[str]:
        column = self.as_factor(values)
        return [repr(column.levels[k]) for k in np.unique(column.codes[rows])]

    def positions(self, levels: list[Any]) -> list[int]:
        """Return the codes of two or more levels that a user named."""
        found = {
            self.position(as_level(level)): level
            for level in ([levels] if isinstance(levels, str) else levels)
        }
        if -1 in found:
            hint = suggestion(str(found[-1]), self.levels or [])
            raise DataError(f"{self.variable.name!r} has no level {found[-1]!r}. {hint}")
        if len(found) < 2:
            raise DataError("Name at least two different levels.")
        return list(found)

    def codes(self, values: Column) -> NDArray[Any]:
        """Return each row's code, matching levels by value. An unknown level gives -1."""
        column = self.as_factor(values)
        if column.levels == self.levels and not self.merged:
            return column.codes
        own = np.array([*map(self.position, column.levels), -1], code_type(len(self.levels or [])))
        if self.pools_unseen:
            own[:-1][own[:-1] < 0] = self.position(OTHER)
        return recoded(column.codes, own)


def _counted(sample: Sample, variable: Variable, by_exposure: bool) -> Counted:
    """Return a variable's values, less any missing ones that it keeps apart."""
    name, has_gaps = variable.name, variable.keeps_missing
    if not (by_exposure or has_gaps):
        return Counted.of(sample.numbers(name))
    own = Counted(as_numbers(sample.values[name], name), sample.weight if by_exposure else None)
    return own.between(-np.inf, np.inf) if has_gaps else own


def _exposures(sample: Sample, encoder: Encoder) -> Floats:
    codes = encoder.codes(sample.values[encoder.variable.name])
    return np.bincount(codes, sample.weight, len(encoder.levels or [])).astype(float)


def _merging(encoder: Encoder, samples: Parts[Sample]) -> Encoder:
    """Return the encoder in which the values that its kind puts together are one level."""
    kind, levels = encoder.variable.kind, encoder.levels or []
    if not isinstance(kind, Factor) or kind.reads_numbers:
        return encoder
    sizes = samples.total(_exposures, encoder) if kind.by_exposure else np.zeros(len(levels))
    if not (merged := kind.merges(dict(zip(levels, sizes.tolist(), strict=True)))):
        return encoder
    kept = dict.fromkeys(merged[level] for level in levels)
    return replace(
        encoder,
        levels=sorted(kept, key=lambda level: level == OTHER),
        merged={value: level for value, level in merged.items() if level in kept},
        unused=[],
    )


def _mapped(encoder: Encoder, samples: Parts[Sample]) -> Encoder:
    if not encoder.variable.prior.is_mapped:
        return encoder
    levels, found = learn_map(encoder.variable, encoder.levels or [], encoder.codes, samples)
    unused = encoder.unused and sorted(set(encoder.unused) - set(levels), key=natural_order)
    return replace(encoder, levels=levels, map=found, unused=unused)


def _has_levels(sample: Sample, name: str) -> bool:
    return isinstance(sample.values[name], Coded)


def _describe(sample: Sample, encoders: list[Encoder]) -> list[Any]:
    """Return per variable its levels, those that occur and whether they are in order; or None."""

    def describe(encoder: Encoder) -> Any:
        name = encoder.variable.name
        if not (
            isinstance(sample.values[name], Coded) or isinstance(encoder.variable.kind, Factor)
        ):
            return None
        column = encoder.as_factor(sample.values[name])
        seen = None if encoder.variable.needs_order else sample.seen.get(name)
        if seen is None:
            seen = levels_seen(column.codes, len(column.levels))[:-1]
        used = column.levels if seen.all() else [column.levels[k] for k in np.flatnonzero(seen)]
        if len(used) > limits.LEVELS:
            raise DataError(
                f"{name!r} has {len(used):,} levels; a factor may have {limits.LEVELS:,}. "
                "Is it an identifier, or a number that was read as text?"
            )
        is_unranked = encoder.variable.needs_order and isinstance(column, Unranked)
        return column.levels, used, column.ordered and not is_unranked

    return [describe(encoder) for encoder in encoders] if sample.total.size else []


def _refuse_stray_text(variable: Variable, levels: list[Level]) -> None:
    if sum(map(looks_numeric, levels[:20])) < min(len(levels), 20) / 2:
        return  # sorted levels start with the numbers
    words = [level for level in levels if not looks_numeric(level)]
    mixed = any(not isinstance(level, str) for level in levels)
    if words and (mixed or len(words) <= len(levels) / 10):
        raise DataError(
            f"{variable.name!r} holds numbers, but also {first_few(list(map(repr, words)))}. "
            f"Correct those values, or write C({variable.name}) if it is a factor."
        )


def _agree(encoder: Encoder, descriptions: list[Any]) -> Encoder:
    variable = encoder.variable
    if all(description is None for description in descriptions):
        return encoder
    if any(description is None for description in descriptions):
        raise DataError(f"{variable.name!r} holds numbers in some partitions and text in others.")
    categories, _, ordered = descriptions[0]
    is_derived = encoder.is_derived
    used = dict.fromkeys(level for _, levels, _ in descriptions for level in levels)
    names = {level: level for level in used} if is_derived else canonical(used)
    if ordered and all(other == categories for other, _, _ in descriptions[1:]):
        levels = list(dict.fromkeys(names[level] for level in categories if level in used))
        unused = [] if is_derived else [c for c in categories if c not in used]
    else:
        levels, unused = sorted(set(names.values()), key=natural_order), []
        if variable.needs_order and any(isinstance(x, str) and x != MISSING for x in levels):
            listed = f", or list them as in order={levels[:3]}" * variable.prior.is_fused
            raise DataError(
                f"{variable.source} needs to know the order of its levels. Make the column an "
                f"ordered categorical{listed}."
            )
        if not ordered and not variable.transform:
            _refuse_stray_text(variable, levels)
    return Encoder(variable, levels, encoder.knots, encoder.span, unused)


def learn(variables: list[Variable], samples: Parts[Sample]) -> dict[str, Encoder]:
    """Return an encoder for each variable, agreed across the parts."""

    def fix_knots(variable: Variable) -> Encoder:
        if variable.kind is None or not variable.kind.reads_numbers:
            return Encoder(variable)
        if variable.kind.reads_levels and any(samples.collect(_has_levels, variable.name)):
            return Encoder(variable)
        kind = variable.kind
        if not (numbers := Numbers(samples.map(_counted, variable, kind.by_exposure))).rows:
            raise DataError(f"{variable.expression.text!r} is missing in every row.")
        knots, origin = kind.fixed(numbers)
        encoder = Encoder(variable, None, knots, numbers.span, origin=origin)
        if not isinstance(kind, Smooth):
            return encoder
        if kind.keeps_missing:
            low, high = numbers.quantiles(np.array([0.45, 0.55]))
            encoder = replace(encoder, filler=float(roundest(low, high)))
        return replace(encoder, means=kind.means(encoder.knots, numbers))

    with_knots = samples.is_local and any(variable.transform for variable in variables)
    encoders = parallel.run(
        fix_knots, variables, samples.items[0].busy_threads if with_knots else 1
    )
    described = [part for part in samples.collect(_describe, encoders) if part]
    agreed = (_agree(each, [part[k] for part in described]) for k, each in enumerate(encoders))
    return {each.variable.name: _mapped(_merging(each, samples), samples) for each in agreed}
