"""Where the exposure lies along each numeric column, for tables at values that people use."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np

from tweedie.design.cells import joint_codes
from tweedie.design.encoders import Encoder
from tweedie.design.layout import Layout
from tweedie.design.sample import Sample
from tweedie.frames.columns import Coded, as_numbers
from tweedie.frames.numbers import roundest
from tweedie.frames.parts import Parts
from tweedie_core.arrays import Floats
from tweedie_core.scans import bands_of

_MOST_WHOLE = 1000  # past this span, whole numbers are treated as continuous
MOST_CELLS = 200_000


def _grid(low: float, high: float) -> Floats:
    """Return round numbers across a range: evenly spaced, and closer where they are small."""
    width = high - low
    unit = 10 ** np.floor(np.log10(width / 120))
    step = unit * max(k for k in (1, 2.5, 5) if k == 1 or k * unit <= width / 120)
    even = np.arange(np.ceil(low / step), np.floor(high / step) + 1) * step
    exponents = np.floor(np.log10(step)) + np.arange(-5, 2)
    small = np.outer(10**exponents, np.arange(10, 100))[10**exponents < step].ravel()
    values = np.array([float(f"{x:.14g}") for x in (*even, *small, *-small, 0)])
    return np.unique([low, *values[(values > low) & (values <= high)]])


@dataclass(frozen=True)
class Spread:
    """The exposure from each of `values` up to the next. If `is_whole`, they are every whole number
    in the range. The exposure is NaN for a model that was saved without it."""

    values: Floats
    exposure: Floats
    high: float
    is_whole: bool

    @classmethod
    def across(cls, low: float, high: float, is_whole: bool = False) -> "Spread":
        is_listed = is_whole and high - low <= _MOST_WHOLE
        values = np.arange(low, high + 1) if is_listed or low == high else _grid(low, high)
        values = values[values % 1 == 0] if is_whole else values
        return cls(values, np.full(values.size, np.nan), high, is_listed)

    @property
    def _shares(self) -> Floats:
        widths = np.diff(self.values, append=self.high)
        known = np.where(np.isnan(self.exposure), widths, self.exposure)
        return np.asarray(known.cumsum() / (known.sum() or 1))

    @property
    def median(self) -> float:
        return float(self.values.take(self._shares.searchsorted(0.5 - 1e-9), mode="clip"))

    def points(self, most: int, scale: Floats | None = None) -> Floats:
        """Return every value if there are few; else round ones, closer where the exposure is.
        They are otherwise even in `scale`, a function of the values, if there is one."""
        values = self.values
        if values.size <= (8 * most if self.is_whole and most > 20 else most):
            return values
        ranks = (
            np.linspace(0, 1, values.size)
            if scale is None
            else (scale - scale[0]) / (scale[-1] - scale[0])
        )
        along = (
            (self._shares + ranks) / 2
            if np.isfinite(self.exposure).all()
            else (values - values[0]) / np.ptp(values)
        )
        inner = np.unique(
            along.searchsorted((np.arange(most) + 0.5) / most).clip(1, values.size - 1)
        )
        ends = np.array([0 if self.is_whole else 1, *inner, values.size - 1])
        middles = values[(ends[:-1] + ends[1:]) // 2]
        low, high = (values[ends[:-1]] + middles) / 2, (values[ends[1:]] + middles) / 2
        low[0], high[-1] = values[0], values[-1]
        chosen = values[(values.searchsorted(roundest(low, high), "right") - 1).clip(0)]
        return np.unique([*chosen, *values[[0, -1]]] if self.is_whole else chosen)

    def within(self, starts: Floats) -> Floats:
        """Return the exposure from each start up to the next, with the outer bands open. Between
        this spread's own values it is interpolated."""
        edges = np.append(
            self.values, self.high + 1 if self.is_whole else np.nextafter(self.high, np.inf)
        )
        below = np.interp(
            np.ceil(starts[1:]) if self.is_whole else starts[1:],
            edges,
            np.append(0, self.exposure.cumsum()),
        )
        return np.diff([0, *below, self.exposure.sum()])


def numbers_of(sample: Sample, text: str, encoders: Collection[Encoder]) -> Any:
    """Return the numbers of a column or an expression, if the sample has them."""
    names = (e.variable.name for e in encoders if e.variable.expression.text == text)
    found = [sample.raw.get(text), *map(sample.values.get, names)]
    return next((x for x in found if x is not None and not isinstance(x, Coded)), None)


def _extents(sample: Sample, texts: list[str], encoders: list[Encoder]) -> Floats:
    def extent(x: Any) -> list[float]:
        if x is not None and x.dtype.kind == "f" and np.isnan(x.min(initial=0)):
            x = x[~np.isnan(x)]
        if x is None or not x.size:
            return [np.inf, -np.inf, True]
        is_whole = x.dtype.kind != "f" or (not (x[:100] % 1).any() and (x == np.rint(x)).all())
        return [float(str(x.min())), float(str(x.max())), is_whole]

    return np.array([extent(numbers_of(sample, text, encoders)) for text in texts], float)


def places(starts: Floats, x: Any) -> Any:
    """Return the band of each number, with the outer ones open."""
    edges = starts[1:].astype(np.float32) if x.dtype == np.float32 else starts[1:]
    return bands_of(edges, x)


def _exposures(
    sample: Sample, axes: list[list[Encoder | tuple[str, Floats]]], encoders: list[Encoder]
) -> list[Floats]:
    """An axis is a factor, or the text of some numbers with the starts of their bands."""
    found = []
    for table in axes:
        codes, shape, weight = [], [], sample.weight
        for axis in table:
            if isinstance(axis, Encoder):
                shape.append(len(axis.levels or []))
                codes.append(axis.codes(sample.values[axis.variable.name]))
            else:
                shape.append(axis[1].size)
                numbers = numbers_of(sample, axis[0], encoders) if weight.size else weight
                codes.append(places(axis[1], numbers))
                weight = weight * ~np.isnan(numbers) if np.isnan(numbers.min(initial=0)) else weight
        found.append(np.bincount(joint_codes(codes, shape), weight, prod(shape)).astype(float))
    return found


class Usage:
    """What is known of a fit's columns. It is summed when first asked for, while there are rows."""

    def __init__(
        self, samples: Parts[Sample] | None = None, encoders: Collection[Encoder] = ()
    ) -> None:
        self.samples, self.encoders = samples, list(encoders)
        self.known: dict[str, Spread] = {}
        self.crossed: dict[str, Floats] = {}  # the exposure of each row of an interaction's table

    @classmethod
    def joined(cls, others: list["Usage"]) -> "Usage":
        usage = cls()
        usage.known = {text: x for other in others for text, x in other.known.items()}
        return usage

    def detached(self) -> "Usage":
        usage = Usage()
        usage.known, usage.crossed = self.known, self.crossed
        return usage

    def exposures(self, axes: list[list[Encoder | tuple[str, Floats]]]) -> list[Floats]:
        assert self.samples is not None
        parts = self.samples.collect(_exposures, axes, self.encoders)
        return [sum(each[1:], each[0]) for each in zip(*parts, strict=True)]

    def spreads(self, texts: Sequence[str]) -> dict[str, Spread]:
        """Return those of some columns or expressions, where they are known."""
        wanted = [text for text in dict.fromkeys(texts) if text not in self.known]
        if wanted and self.samples is not None:
            found: Any = np.array(self.samples.collect(_extents, wanted, self.encoders))
            extents = zip(
                wanted,
                found[..., 0].min(0),
                found[..., 1].max(0),
                found[..., 2].all(0),
                strict=True,
            )
            new = {
                text: Spread.across(low, high, bool(whole))
                for text, low, high, whole in extents
                if low <= high
            }
            sums = self.exposures([[(text, spread.values)] for text, spread in new.items()])
            for (text, spread), exposure in zip(new.items(), sums, strict=True):
                self.known[text] = Spread(
                    spread.values, exposure, float(spread.high), spread.is_whole
                )
        return {text: self.known[text] for text in texts if text in self.known}

    def of_curve(self, encoder: Encoder) -> Spread:
        text = encoder.variable.expression.text
        return self.spreads([text]).get(text) or Spread.across(*encoder.span)

    def own_units(self, encoder: Encoder) -> tuple[Spread, Floats] | None:
        """If a curve is in a monotone function of one column, such as its logarithm, return the
        column's spread and that function of its values."""
        expression = encoder.variable.expression
        if not (column := expression.transformed) or expression.is_time:
            return None
        if not (spread := self.spreads([column]).get(column)) or spread.values.size < 2:
            return None
        scale = as_numbers(expression.evaluate({column: spread.values}), expression.text)
        is_monotone = (
            np.isfinite(scale).all() and abs(np.sign(np.diff(scale)).sum()) == scale.size - 1
        )
        return (spread, scale) if is_monotone else None

    def points(self, layout: Layout, term: tuple[str, ...]) -> dict[str, Floats]:
        """Return the values at which each of a term's curves is tabulated."""
        curves = [name for name in term if layout.encoders[name].basis]
        room = (MOST_CELLS / 8 / layout.by_term[term][0].size) ** (1 / max(len(curves), 1))
        most = max(min(30 if len(curves) == 1 else 12, int(room)), 2)
        return {name: self._points(layout.encoders[name], most) for name in curves}

    def _points(self, encoder: Encoder, most: int) -> Floats:
        if own := self.own_units(encoder):
            spread, scale = own
            points = np.sort(scale[spread.values.searchsorted(spread.points(most, scale))])
        else:
            points = self.of_curve(encoder).points(most)
        return points if encoder.filler is None else np.union1d(points, [encoder.filler])

    def of_term(self, layout: Layout, term: tuple[str, ...]) -> Floats | float:
        """Return the exposure of each cell of a term with curves, at each of their points."""
        points, key = self.points(layout, term), layout.formula.label(term)
        factors = layout.by_term[term][0].factors
        if len(points) == 1 and not factors:
            ((name, starts),) = points.items()
            own = self.own_units(layout.encoders[name])
            if own and own[1][0] < own[1][-1]:
                return own[0].within(np.interp(starts, own[1], own[0].values))
            return self.of_curve(layout.encoders[name]).within(starts)
        if key not in self.crossed and self.samples is not None:
            numbers = [
                (layout.encoders[name].variable.expression.text, x) for name, x in points.items()
            ]
            self.crossed[key] = self.exposures(
                [[*map(layout.encoders.__getitem__, factors), *numbers]]
            )[0]
        return self.crossed.get(key, np.nan)

    def completed(self, layout: Layout) -> "Usage":
        """Return all that a layout's tables need, without the rows."""
        texts = [
            e.variable.expression.text
            for e in layout.encoders.values()
            if e.levels is None or e.knots.size
        ]
        texts += filter(None, (e.variable.expression.transformed for e in layout.encoders.values()))
        usage = Usage()
        usage.known = self.spreads(texts)
        for term in layout.formula.terms:
            if (
                len(term) > 1
                and self.points(layout, term)
                and np.ndim(found := self.of_term(layout, term))
            ):
                usage.crossed[layout.formula.label(term)] = np.asarray(found)
        return usage
