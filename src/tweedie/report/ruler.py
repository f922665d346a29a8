"""An axis of a finished plot, drawn with one tick that is moved along it."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.transforms import Bbox

from tweedie.report.canvas import slant

_GAP = 7  # pixels between the ticks' labels and the axis's own


class Ruler(Artist):  # type: ignore[misc]
    """Stands in for an axis, which would build five artists for each tick, in view or not, and
    measure them all again whenever it is drawn. It has no minor ticks."""

    def __init__(self, axis: Any) -> None:
        super().__init__()
        self._axis, self._tick = axis, axis.get_major_ticks(1)[0]
        self._across = "yx".index(axis.axis_name)
        self._side = int(axis.get_label_position() in {"top", "right"})
        self._text = self._tick.label2 if self._side else self._tick.label1
        self._marks: list[tuple[float, str]] = []
        self._boxes: list[Any] = []
        self._depth = 0.0  # of the ticks' labels, from the edge of the axes
        self.mark()
        self.set_zorder(axis.get_zorder())
        axis.set_visible(False)
        axis.axes.add_artist(self)

    def mark(self) -> bool:
        """Find the ticks that are in view at the present size, and say whether they changed."""
        axis, before = self._axis, self._marks
        places, formatter = axis.get_majorticklocs(), axis.get_major_formatter()
        scaled = axis.get_transform().transform(np.append(axis.get_view_interval(), places))
        is_shown = np.abs((scaled[2:] - scaled[0]) / (scaled[1] - scaled[0]) - 0.5) < 0.5 + 1e-9
        marks = zip(places, formatter.format_ticks(places), is_shown, strict=True)
        self._marks = [(place, text) for place, text, shown in marks if shown]
        axis.get_offset_text().set_text(formatter.get_offset())
        return self._marks != before

    def _ticks(self) -> Iterator[Any]:
        for place, text in self._marks:
            self._tick.update_position(place)
            self._text.set_text(text)
            yield self._tick

    def _labels(self) -> list[Any]:
        """Put the axis's label, and an offset such as 1e6, in their places."""
        label, offset, box = self._axis.label, self._axis.get_offset_text(), self._axis.axes.bbox
        beyond = box.get_points()[self._side, self._across] + self._depth
        offset.set_y(beyond - _GAP if self._across else box.y1 + _GAP)
        if not self._across:
            label.set_x(beyond + (_GAP if self._side else -_GAP))
        else:
            line = offset.get_fontsize() / 72 * self._axis.figure.dpi
            label.set_y(beyond - _GAP - line * bool(offset.get_text()))
        return [text for text in (label, offset) if text.get_text()]

    def measure(self, renderer: Any) -> Any:
        """Return the box around the axes and all of this, but for the length of its label."""
        inner, edge = self._axis.axes.bbox, (self._side, self._across)
        self._boxes = [self._text.get_window_extent(renderer) for _ in self._ticks()]
        box = Bbox.union([inner, *self._boxes]).get_points()
        self._depth = box[edge] - inner.get_points()[edge]
        for text in self._labels():
            own = text.get_window_extent(renderer).get_points()
            box[edge] = (max if self._side else min)(box[edge], own[edge])
        return Bbox(box)

    def slant_if_crowded(self) -> bool:
        """Slant the labels of an x axis if they touched when measured, and say whether they did."""
        touch = (a.padded(2).overlaps(b) for a, b in pairwise(self._boxes))
        if is_crowded := bool(self._across) and not self._text.get_rotation() and any(touch):
            slant(self._axis, 45)
        return is_crowded

    def draw(self, renderer: Any) -> None:
        for tick in self._ticks():
            tick.draw(renderer)
        for text in self._labels():
            text.draw(renderer)
