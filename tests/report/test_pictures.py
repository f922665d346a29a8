import gc
import io
from functools import partial
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from matplotlib.backends.backend_agg import RendererAgg
from matplotlib.figure import Figure
from matplotlib.image import imread

from tweedie.report import canvas, pricing_plots
from tweedie.report.lettering import Renderer
from tweedie.report.picture import picture
from tweedie.report.ruler import Ruler


def by_level(names, size, ax):
    rates = size * np.linspace(1, 2, len(names))
    table = pd.DataFrame({"actual_rate": rates, "expected_rate": rates, "exposure": rates}, names)
    return pricing_plots.actual_vs_expected(table, names[0] * 3, ax)


def long_numbers(ax):
    ax = canvas.axes(ax, "A title over the offset", "x", "y")
    ax.plot([0, 8e9], [1e-9, 2e-9])
    canvas.with_thousands(ax.xaxis)
    return ax


def mapped(ax):
    ax = canvas.axes(ax, "Map", "x", "y")
    canvas.colour_bar(ax.imshow([[1, 2e6]], extent=(0, 9e6, 0, 3e6)), "Colour", [1, 2e6])
    return ax


def legend_beside(ax):
    ax = canvas.axes(ax, "Lines", "x", "y")
    canvas.legend(ax, ax.plot([0, 1]), ["W" * 16], loc="center left", bbox_to_anchor=(1, 0.5))
    return ax


@pytest.mark.parametrize(
    "plot",
    [
        partial(by_level, ["W" * 30, "M" * 30, "O" * 30], 1e9),
        partial(by_level, [f"{k} is a long name of a level" for k in range(90)], 1e-9),
        partial(by_level, ["Ελλάδα", "Россия", "$a$", " "], 1),
        long_numbers,
        mapped,
        legend_beside,
    ],
)
def test_no_text_is_clipped_or_overlaps(plot, monkeypatch):
    texts, draw_text = [], Renderer.draw_text

    def noting(self, gc, x, y, s, prop, angle, ismath=False, mtext=None):
        texts.append((mtext.get_window_extent(self), angle))
        draw_text(self, gc, x, y, s, prop, angle, ismath, mtext)

    monkeypatch.setattr(Renderer, "draw_text", noting)
    image = imread(io.BytesIO(picture(plot)[1]))
    assert image.shape == (520, 936, 4)
    assert (image[[0, -1]] == 1).all()
    assert (image[:, [0, -1]] == 1).all()
    assert all(box.x0 > 0 and box.y0 > 0 and box.x1 < 936 and box.y1 < 520 for box, _ in texts)
    upright = [box for box, angle in texts if angle % 90 == 0]
    assert len(upright) > 5
    assert not any(a.fully_overlaps(b) for a, b in combinations(upright, 2))


@pytest.mark.parametrize("angle", [0, 45, 90])
def test_letters_stand_where_matplotlib_puts_them(angle):
    figure, found = Figure((3, 3), 130), []
    figure.text(0.2, 0.1, "Typé, AVA \N{MINUS SIGN}1,234.5…", rotation=angle, color="red")
    for renderer in (Renderer(390, 390, 130), RendererAgg(390, 390, 130)):
        figure.draw(renderer)
        pixels = np.asarray(renderer.buffer_rgba())
        assert (pixels[..., 0] >= 254).all()
        ink = np.argwhere(pixels[..., 1] < 128)
        found.append([ink.min(axis=0), ink.mean(axis=0), ink.max(axis=0)])
    np.testing.assert_allclose(*found, atol=4)


def test_a_failed_plot_leaves_the_collector_on():
    with pytest.raises(ZeroDivisionError):
        picture(lambda ax: 1 / 0)
    assert gc.isenabled()


@pytest.mark.parametrize("limits", [(0, 1), (2e-9, 1e-9), (0.03, 700)])
def test_a_ruler_has_the_axis_s_own_ticks(limits):
    found = []
    for is_ruled in (False, True):
        ax = Figure((3, 3), 130).add_subplot(xticks=[], ylim=limits)
        if limits[1] > 100:
            ax.set_yscale("log")
            ax.minorticks_off()
        ax.yaxis.get_offset_text().set_visible(False)
        if is_ruled:
            Ruler(ax.yaxis)
        ax.figure.draw(renderer := Renderer(390, 390, 130))
        found.append(np.asarray(renderer.buffer_rgba()))
    np.testing.assert_array_equal(*found)


def test_every_level_s_label_is_slanted_and_keeps_to_its_place():
    ax = by_level([f"level number {k}" for k in range(9)], 1, Figure().add_subplot())
    assert {(x.get_rotation(), x.get_ha()) for x in ax.get_xticklabels()} == {(45, "right")}
    ax.set_xticks([7])
    assert [x.get_text() for x in ax.get_xticklabels()] == ["level number 7"]
