"""A plot as a PNG file. Matplotlib's own layout and writer would take most of a report's time."""

import gc
import struct
import warnings
import zlib
from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox

from tweedie.report.canvas import SIZE
from tweedie.report.lettering import Renderer
from tweedie.report.ruler import Ruler

_DPI = 130
_MARGIN = 9  # pixels
_USUAL = {"left": 0.12, "bottom": 0.14, "right": 0.88, "top": 0.92}


def _shrink_to_fit(text: Any, along: int, renderer: Renderer) -> None:
    """Make a title or a label smaller if it runs off the picture."""
    ends = text.get_window_extent(renderer).get_points()[:, along]
    anchor = text.get_transform().transform(text.get_position())[along]
    room = np.array([2, text.figure.bbox.size[along] - 2]) - anchor
    if (excess := ((ends - anchor) / room).max()) > 1:
        text.set_fontsize(text.get_fontsize() / excess)


def _take_shape(figure: Any, renderer: Renderer) -> None:
    for ax in figure.axes:
        locator = ax.get_axes_locator()
        ax.apply_aspect(locator and locator(ax, renderer))


def _lay_out(ax: Any, renderer: Renderer) -> None:
    """Set the margins by one measurement, and by more only if they change the ticks."""
    figure, size, legend = ax.figure, ax.figure.bbox.size, ax.get_legend()
    area = np.reshape(list(_USUAL.values()), (2, 2)) * size
    _take_shape(figure, renderer)
    rulers = [Ruler(x) for each in figure.axes for x in (each.xaxis, each.yaxis) if x.get_visible()]
    for _ in range(5):
        boxes = [ruler.measure(renderer) for ruler in rulers]
        if legend and legend.get_bbox_to_anchor().x0 >= ax.bbox.x1 - 1:  # it is beside the axes
            boxes.append(legend.get_window_extent(renderer))
        box = Bbox.union(boxes).get_points()
        offset = ax.yaxis.get_offset_text()  # such as 1e6, which the title must clear
        pad = 6 + offset.get_fontsize() * bool(offset.get_text())
        title = ax.set_title(ax.get_title("left"), loc="left", y=1, pad=pad)
        box[1, 1] = max(box[1, 1], title.get_window_extent(renderer).y1)
        margins = _MARGIN + np.maximum([area[0] - box[0], box[1] - area[1]], 0)
        margins *= np.minimum(0.8 * size / margins.sum(axis=0), 1)
        area, width = np.array([margins[0], size - margins[1]]), ax.bbox.width
        figure.subplots_adjust(*(area / size).ravel())
        _take_shape(figure, renderer)
        changes = [ruler.mark() for ruler in rulers] + [ax.bbox.width < width - 2 * _MARGIN]
        if not (any(changes) or rulers[0].slant_if_crowded()):
            break
    for text, along in ((title, 0), (ax.xaxis.label, 0), (ax.yaxis.label, 1)):
        _shrink_to_fit(text, along, renderer)


def _png(pixels: Any) -> bytes:
    """The rows are not filtered: on flat colours that takes longer, and saves nothing."""
    height, width, _ = pixels.shape
    rows = np.zeros((height, 1 + 4 * width), np.uint8)
    rows[:, 1:] = pixels.reshape(height, -1)
    chunks = (
        b"IHDR" + struct.pack(">2I5B", width, height, 8, 6, 0, 0, 0),  # 8 bits of each of RGBA
        b"IDAT" + zlib.compress(rows.data, 3),
        b"IEND",
    )
    framed = (struct.pack(">I", len(x) - 4) + x + struct.pack(">I", zlib.crc32(x)) for x in chunks)
    return b"\x89PNG\r\n\x1a\n" + b"".join(framed)


def _drawn(plot: Callable[..., Any]) -> tuple[str, bytes]:
    figure = FigureCanvasAgg(Figure(SIZE, _DPI, layout="none")).figure
    figure.subplots_adjust(**_USUAL)
    ax = plot(ax=figure.add_subplot())
    renderer = Renderer(*figure.canvas.get_width_height(), _DPI)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the tables have the text in full
        _lay_out(ax, renderer)
        figure.draw(renderer)
    return ax.get_title("left"), _png(np.asarray(renderer.buffer_rgba()))


def picture(plot: Callable[..., Any]) -> tuple[str, bytes]:
    """Return a plot's title and its image. It is drawn without pyplot, so it opens no window."""
    # A figure is thousands of objects in cycles. If they outlived a collection they would count
    # as old, and every few figures would set off a collection of the program's whole heap.
    was_collecting = gc.isenabled()
    gc.disable()
    try:
        return _drawn(plot)
    finally:
        if was_collecting:
            gc.enable()
            gc.collect(0)
