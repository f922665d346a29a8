"""From a group of terms to its lookup table."""

from dataclasses import dataclass, field
from functools import cached_property, partial
from math import prod
from typing import Any

import numpy as np

from tweedie import limits
from tweedie.design.sample import Sample
from tweedie.design.usage import numbers_of
from tweedie.errors import DataError
from tweedie.frames.columns import as_numbers
from tweedie.tariff import banding
from tweedie.tariff.banding import Bands, Profile
from tweedie.tariff.ranges import Range
from tweedie.tariff.tables import Key, RatingTable, heading
from tweedie.tariff.term_groups import Axis, Group
from tweedie.terms.kind import OTHER
from tweedie_core.arrays import Floats

_MOST_SAMPLES = 2_000_000
_MOST_LISTED = 2000
_MOST_TO_MERGE = 100_000


@dataclass(eq=False)
class Tabulation:
    """`breaks` and `bases` are the user's, by column. With a `count_effect`, the first part is the
    frequency, which then counts by itself too."""

    group: Group
    breaks: dict[str, Floats]
    bases: dict[str, Any]
    quantile: float
    count_effect: float | None
    rows: Sample | None
    has_budget: bool = False  # whether its bands will be merged, and so need not be the finest
    is_coarse: bool = False  # whether they are not
    _listed: set[Axis] = field(default_factory=set)
    _fixed: dict[Axis, Bands] = field(default_factory=dict)
    _counted: dict[Axis, tuple[Any, Any]] = field(default_factory=dict)
    _values: dict[Axis, Floats] = field(default_factory=dict)

    def _seen(self, axis: Axis) -> Floats:
        """Return a number's values in the rows. Without rows, guess those that matter."""
        if axis not in self._values:
            text = axis.expression.text
            own = numbers_of(self.rows, text, axis.encoders.values()) if self.rows else None
            self._values[axis] = (
                banding.likely_values(np.append(axis.marks, self.breaks.get(text, [])))
                if own is None
                else np.unique(own if own.dtype == np.float32 else as_numbers(own, text))
            )
        return self._values[axis]

    def _few_values(self, axis: Axis) -> Floats | None:
        """Return the values of a number that takes few, each many times. A whole number keeps its
        row for every value if a gap among them may be chance, as where one occurs only once."""
        text, spread = axis.expression.text, axis.spread
        own = numbers_of(self.rows, text, axis.encoders.values()) if self.rows else None
        if own is None or spread is None or axis.is_stepped or text in self.breaks:
            return None
        if axis not in self._counted:
            self._counted[axis] = np.unique(own[~np.isnan(own)], return_counts=True)
        values, counts = self._counted[axis]
        if not 2 < values.size <= min(_MOST_LISTED, counts.sum() / 10):
            return None
        if spread.is_whole and (values.size == spread.values.size or counts.min() == 1):
            return None
        return np.array([float(str(x)) for x in values])  # 0.1 of single precision is 0.1

    def _along(self, axis: Axis, values: Floats) -> Floats:
        """Return the effects along one axis, for each level and some values of the others."""
        grids = [
            values
            if other is axis
            else np.union1d(other.spread.points(12), [other.spread.values[0], other.spread.high])
            if other.spread
            else np.arange(len(other.levels))
            for other in self.group.axes
        ]
        effects = np.moveaxis(self.group.effects(grids), 1 + self.group.axes.index(axis), 1)
        rate = effects.sum(axis=0).reshape(values.size, -1)
        if not self.count_effect:
            return np.asarray(rate)
        return np.hstack(
            [rate, effects[0].reshape(values.size, -1) * abs(np.expm1(self.count_effect))]
        )

    @cached_property
    def profiles(self) -> dict[Axis, Profile]:
        """Those of the numbers whose bands are still to be found."""
        found = {}
        for axis in self.group.axes:
            if (spread := axis.spread) is None:
                continue
            if axis.expression.text in self.breaks:
                self._fixed[axis] = banding.chosen(spread, self.breaks[axis.expression.text])
            elif spread.is_whole and not axis.is_stepped:
                self._fixed[axis] = banding.whole_numbers(partial(self._along, axis), spread)
            else:
                found[axis] = Profile(
                    partial(self._along, axis), spread, axis.marks, axis.is_stepped
                )
        return found

    def _base_code(self, axis: Axis, key: Key, middles: Any) -> int:
        """Return the user's base, or the model's base level, or a number's median."""
        if (name := axis.expression.text) in self.bases:
            if (code := key.code_of(self.bases[name])) < 0:
                raise DataError(f"The base {self.bases[name]!r} is outside the table of {name}.")
            return code
        if axis.is_random:
            return key.code_of(axis.spread.median) if axis.spread else key.position(OTHER)
        if axis.spread and (name in self.breaks or not axis.is_stepped):
            return key.code_of(axis.spread.median)
        name, encoder = next(
            x for x in axis.encoders.items() if not x[1].variable.prior.is_exchangeable
        )
        if axis.spread and encoder.variable.prior:
            return key.code_of(axis.spread.median)
        base = next(
            part.coding.bases[name] for part in self.group.parts if name in part.coding.bases
        )
        return int(np.argmax(encoder.codes(axis.value_of(encoder, middles)) == base))

    def _grid(self, scale: float) -> tuple[list[Key], list[Any], list[Any]]:
        """Return the keys, and for each a row of values or codes for every band or level: as the
        exposure lies, and evenly."""
        seen = {axis: partial(self._seen, axis) for axis in self.group.axes}
        bands = {
            axis: x.bands(scale * np.sqrt(x.variation), seen[axis])
            for axis, x in self.profiles.items()
        }
        bands |= self._fixed
        self._listed = set()
        for axis, own in bands.items():
            if (values := self._few_values(axis)) is not None and values.size < len(own.inner):
                bands[axis] = banding.listed(values, own)
                self._listed.add(axis)
        keys = [
            Key(
                heading(axis.expression, True),
                None,
                banding.durable(bands[axis].limits, bands[axis].holds_upper, seen[axis]),
                bands[axis].holds_upper,
                axis.has_missing,
            )
            if axis.spread
            else Key(heading(axis.expression, False), axis.levels)
            for axis in self.group.axes
        ]
        listed = self.group.cells
        rows = prod(key.size for key in keys) if listed is None else listed.shape[1]
        if self.has_budget and rows > _MOST_TO_MERGE and scale < 1 and self.profiles:
            self.is_coarse = True
            return self._grid(2 * scale)
        if rows > limits.TARIFF_ROWS:
            raise DataError(f"It would take {rows:,} rows.")
        sampled = sum(own.samples(3).shape[1] > 1 for own in bands.values())
        most = int(
            np.clip((_MOST_SAMPLES / rows) ** (1 / max(sampled, 1)), 3, 101 if self.breaks else 17)
        )

        def grids(own: dict[Axis, Bands]) -> list[Any]:
            return [
                np.pad(
                    own[axis].samples(most),
                    ((0, int(key.has_missing)), (0, 0)),
                    constant_values=np.nan,
                )
                if axis.spread
                else np.arange(key.size)[:, None]
                for axis, key in zip(self.group.axes, keys, strict=True)
            ]

        return keys, grids(bands), grids({axis: x.even or x for axis, x in bands.items()})

    def _cells(self, grids: list[Any]) -> Floats:
        """Return the effects on the rate and on the first part, at the points of each cell."""
        if self.group.cells is not None:
            effects = self.group.effects_at(list(self.group.cells))
            return np.array([effects.sum(axis=0), effects[0]])[..., None]
        effects, count = self.group.effects([grid.ravel() for grid in grids]), len(grids)
        effects = np.array([effects.sum(axis=0), effects[0]]).reshape(
            2, *(n for x in grids for n in x.shape)
        )
        effects = effects.transpose(0, *range(1, 2 * count, 2), *range(2, 2 * count + 1, 2))
        return effects.reshape(2, prod(map(len, grids)), -1)

    @property
    def ranges(self) -> dict[str, Range]:
        return {
            heading(axis.expression, True): Range(
                float(spread.values[0]),
                spread.high,
                bool(spread.is_whole)
                and not (axis.is_stepped or axis.expression.text in self.breaks),
                axis in self._listed,
            )
            for axis in self.group.axes
            if (spread := axis.spread)
        }

    def table(self, scale: float) -> tuple[RatingTable, Floats]:
        """Return the table, with the effect at its base on the rate and on the first part.

        A band's effects range over `scale` times the root of its curve's variation. That shares a
        total error between curves so that their rows are fewest.
        """
        try:
            keys, grids, evenly = self._grid(scale)
        except DataError as error:
            raise DataError(
                f"{self.group.name} cannot be tabulated so finely. {error} Raise the tolerance, or "
                "give bands=."
            ) from None
        shape, count = [key.size for key in keys], len(keys)
        effects = self._cells(grids)
        low, high = np.fmin.reduce(effects, axis=2), np.fmax.reduce(effects, axis=2)
        values = (low + high) / 2
        if any(axis.expression.text in self.breaks for axis in self.group.axes):
            top = np.where(np.isfinite(high), high, 0)
            with np.errstate(all="ignore"):  # the mean keeps each band's premium
                sizes = np.exp(effects - top[..., None])
                values = top + np.log(np.nansum(sizes, axis=2) / (sizes >= 0).sum(axis=2))
            effects = np.concatenate([effects, self._cells(evenly)], axis=2)
            low, high = np.fmin.reduce(effects, axis=2), np.fmax.reduce(effects, axis=2)

        middles = [grid[:, grid.shape[1] // 2] for grid in grids]
        codes = list(map(self._base_code, self.group.axes, keys, middles))
        if (cells := self.group.cells) is None:
            cells = np.indices(shape).reshape(count, -1)
        found = np.flatnonzero((codes == cells.T).all(axis=1))
        base = int(found[0]) if found.size else cells.shape[1] - 1
        if not np.isfinite(values[0, base]):
            if any(axis.expression.text in self.bases for axis in self.group.axes):
                raise DataError(f"That base has no rate in the table of {self.group.name}.")
            base = int(np.argmax(np.isfinite(values[0])))
        kept = np.ones(cells.shape[1], bool)
        if self.group.is_random:  # cells without data are left to the last row
            kept[:-1] = values[0, :-1] != values[0, -1] if count > 1 else True
            kept[base] = True
        cells, base = cells[:, kept], int(kept[:base].sum())
        level = values[:, kept][:, base]
        values, reach = (
            values[:, kept] - level[:, None],
            np.array([low[0], high[0]])[:, kept] - level[0],
        )

        is_mean = all(axis.is_random for axis in self.group.axes) and any(
            key.levels and key.position(OTHER) == code
            for key, code in zip(keys, cells[:, base], strict=True)
        )
        points = [own[k] for own, k in zip(middles, cells, strict=True)]
        half = self.quantile * np.sqrt(self.group.variances(points, None if is_mean else base))
        half[~np.isfinite(values[0])] = np.nan
        with np.errstate(over="ignore"):
            logs = {"relativity": values[0], "lower": values[0] - half, "upper": values[0] + half}
            logs |= {"frequency": values[1]} if self.count_effect is not None else {}
            figures = {name: np.exp(x) for name, x in logs.items()}
            return RatingTable(tuple(keys), cells, figures, base, np.exp(reach)), level
