"""A map of the relativities of places."""

from typing import Any

import numpy as np

from tweedie.errors import require
from tweedie.report.canvas import axes, colour_bar, with_thousands
from tweedie.report.views import Territory
from tweedie_core.arrays import Floats

_PIXELS = 450  # along the longer side


def _flattened(territory: Territory) -> tuple[Floats, float]:
    """Return the coordinates with no jump at 180 degrees, and the length of a unit of x."""
    x, y = territory.coordinates.T
    if not territory.is_globe:
        return territory.coordinates, 1.0
    middle = np.degrees(np.angle(np.exp(1j * np.radians(x)).mean()))
    unit = max(np.cos(np.radians(np.median(y))), 0.05)
    return np.column_stack([(x - middle + 180) % 360 - 180 + middle, y]), float(unit)


def _painted(points: Floats, values: Floats) -> tuple[Any, Floats]:
    """Return an image with the value of the nearest point, blank far from any, and its corners."""
    from scipy.spatial import KDTree

    tree, width = KDTree(points), np.ptp(points, axis=0).max() or 1
    gaps = tree.query(points, [min(5, len(points))])[0][:, 0]
    reach = np.clip(0.8 * gaps, width / 200, min(max(2 * np.median(gaps), width / 100), width / 8))
    corners = np.array([points.min(axis=0) - reach.max(), points.max(axis=0) + reach.max()])
    step = np.ptp(corners, axis=0).max() / _PIXELS
    grid = np.meshgrid(*(np.arange(low + step / 2, high, step) for low, high in corners.T))
    distances, nearest = tree.query(np.stack(grid, axis=-1), range(1, min(6, len(points)) + 1))
    is_blank = (distances > reach[nearest]).all(axis=-1)
    return np.ma.masked_where(is_blank, values[nearest[..., 0]]), corners


def territory(view: Territory, ax: Any) -> Any:
    """Each place colours the ground that is nearest to it. Places at one point show their mean."""
    coordinates, unit = _flattened(view)
    points, owners = np.unique(coordinates * [unit, 1], axis=0, return_inverse=True)
    owners, weights = owners.ravel(), np.nan_to_num(view.exposure) + 1e-9
    values = np.bincount(owners, weights * view.relativities) / np.bincount(owners, weights)
    image, corners = _painted(points, values)
    reach = max(np.quantile(np.abs(np.log(values)), 1 if view.is_zoned else 0.995), 0.01)
    ax = axes(ax, f"{'Zones' if view.is_zoned else 'Relativities'} of {view.name}", *view.names)
    colours = require("matplotlib", "plots").colormaps["RdYlBu_r"]
    shown = ax.imshow(
        image,
        colours,
        "log",
        aspect=1 / unit,
        interpolation="nearest",
        vmin=np.exp(-reach),
        vmax=np.exp(reach),
        origin="lower",
        extent=(corners / [unit, 1]).T.ravel(),
    )
    with_thousands(ax.xaxis)
    with_thousands(ax.yaxis)
    if view.is_globe:
        ax.xaxis.set_major_formatter(lambda x, _: f"{round(180 - (180 - x) % 360, 8):g}")
    ticks = np.unique(view.relativities)
    ticks = ticks if view.is_zoned and ticks.size <= 12 else np.exp(np.linspace(-reach, reach, 5))
    colour_bar(shown, "Relativity", ticks)
    return ax
