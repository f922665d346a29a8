"""A renderer that loads each letter once, where matplotlib's does so whenever it meets one."""

import re
from functools import lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from matplotlib import ft2font
from matplotlib.backends.backend_agg import RendererAgg
from matplotlib.font_manager import findfont, get_font
from matplotlib.path import Path
from matplotlib.transforms import Affine2D

# Other scripts may need shaping, so they are left to matplotlib.
_LATIN = re.compile("[ -~\xae-\u024f\N{MINUS SIGN}…]+")
_EM = 100  # the size at which letters are loaded
_UNHINTED, _UNFITTED = (
    (ft2font.LoadFlags.NO_HINTING, ft2font.Kerning.UNFITTED)
    if hasattr(ft2font, "LoadFlags")  # from matplotlib 3.10
    else (vars(ft2font)["LOAD_NO_HINTING"], vars(ft2font)["KERNING_UNFITTED"])
)


class _Outline(NamedTuple):
    """Text on its baseline, at a size of `_EM`."""

    points: Any
    codes: Any
    width: float
    low: float
    high: float


def _font(file: str) -> Any:
    font = get_font(file)
    font.clear()
    font.set_size(_EM, 72)
    return font


@lru_cache(1024)
def _letter(file: str, letter: str) -> _Outline:
    font = _font(file)
    glyph = font.load_char(ord(letter), flags=_UNHINTED)
    points, codes = font.get_path()
    heights = points[codes != Path.CLOSEPOLY, 1]
    width = glyph.linearHoriAdvance / 65536
    return _Outline(points, codes, width, heights.min(initial=0), heights.max(initial=0))


@lru_cache(256)
def _line(file: str, text: str) -> _Outline | None:
    """Return the kerned letters, if the font has them all."""
    font = _font(file)
    indices = [font.get_char_index(ord(letter)) for letter in text]
    if not all(indices):
        return None
    kerns = [0, *(font.get_kerning(*pair, _UNFITTED) / 64 for pair in pairwise(indices))]
    points, codes, widths, lows, highs = zip(*(_letter(file, x) for x in text), strict=True)
    ends, joined = np.add(widths, kerns).cumsum(), np.concatenate(points)
    joined[:, 0] += (ends - widths).repeat(list(map(len, points)))
    return _Outline(joined, np.concatenate(codes), ends[-1], min(lows), max(highs))


def _outline(text: str, style: Any, is_math: Any) -> _Outline | None:
    return _line(findfont(style), text) if not is_math and _LATIN.fullmatch(text) else None


class Renderer(RendererAgg):  # type: ignore[misc]
    def _scale(self, style: Any) -> float:
        return float(self.points_to_pixels(style.get_size_in_points()) / _EM)

    def get_text_width_height_descent(self, s: str, prop: Any, ismath: Any) -> Any:
        if (line := _outline(s, prop, ismath)) is None:
            return super().get_text_width_height_descent(s, prop, ismath)
        scale = self._scale(prop)
        return scale * line.width, scale * (line.high - line.low), scale * -line.low

    def draw_text(
        self,
        gc: Any,
        x: float,
        y: float,
        s: str,
        prop: Any,
        angle: float,
        ismath: Any = False,
        mtext: Any = None,
    ) -> None:
        if (line := _outline(s, prop, ismath)) is None:
            super().draw_text(gc, x, y, s, prop, angle, ismath, mtext)
            return
        place = Affine2D().scale(self._scale(prop)).rotate_deg(angle)
        place.translate(np.rint(x), np.rint(self.height - y))  # a whole pixel's baseline is sharp
        gc.set_linewidth(0)
        gc.set_snap(False)
        self.draw_path(gc, Path(line.points, line.codes), place, gc.get_rgb())
