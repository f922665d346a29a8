import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import tweedie as tw

Figure = pytest.importorskip("matplotlib.figure").Figure

RNG = np.random.default_rng(0)
DATA = pd.DataFrame({"density": RNG.lognormal(6, 2, 8000).clip(1, 27_000).round()})
DATA = DATA.assign(age=RNG.integers(18, 70, 8000), value=RNG.uniform(1, 9, 8000))
DATA = DATA.assign(e=RNG.uniform(0.1, 1, 8000), kind=RNG.choice(["_a", "b"], 8000))
DATA["y"] = RNG.gamma(RNG.poisson(0.2 * DATA.e * DATA.density**0.15), 100)


def plotted(term):
    fit = tw.glm(f"y ~ {term}", DATA, exposure="e", p=1.5)
    return fit, tw.plots.relativities(fit, term, ax=Figure().subplots())


@pytest.mark.parametrize(
    ("term", "column"),
    [("s(log(density))", "density"), ("s(age)", "age"), ("s(1 / value)", "value")],
)
def test_a_curve_is_drawn_in_its_columns_own_units(term, column):
    fit, ax = plotted(term)
    assert (ax.get_xlabel(), ax.get_yscale()) == (column, "log")
    x, y = ax.lines[0].get_data()
    ratios = fit.predict(pd.DataFrame({column: np.asarray(x)})) / y
    assert_allclose(ratios, ratios.mean(), 1e-9)
    (bars,) = ax.figure.axes[1].collections
    boxes = [bar.get_extents() for bar in bars.get_paths()]
    edges = [-np.inf, *(box.x0 - 1e-9 for box in boxes[1:]), np.inf]
    wanted = np.histogram(DATA[column], edges, weights=DATA.e)[0]
    heights = [box.height for box in boxes]
    assert sum(heights) == pytest.approx(DATA.e.sum())
    assert_allclose(heights, wanted, atol=0.1 * wanted.max())  # they are interpolated


def test_rows_of_a_logarithm_stand_at_values_that_the_column_takes():
    values = np.exp(plotted("s(log(density))")[0].relativities().level[1:].astype(float))
    assert_allclose(values, values.round(), 1e-12)


def test_names_reach_the_axes_and_the_legend():
    ax = plotted("s(age, log(density), k=4)")[1]
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_yscale()) == ("age", "density", "log")
    legend = plotted("s(age, by=kind)")[1].get_legend()
    assert [text.get_text() for text in legend.get_texts()] == ["_a", "b"]
