"""The columns of one layout among those of another, matched by their terms and levels."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from tweedie.design.encoders import Encoder
from tweedie.design.layout import Layout


def _places(small: Encoder, large: Encoder) -> NDArray[np.intp] | None:
    """Return the smaller model's level for each of the larger's, if they read a variable alike."""
    if not (
        np.array_equal(small.knots, large.knots)
        and (small.levels is None) == (large.levels is None)
    ):
        return None
    if small.levels == large.levels:
        return np.arange(len(small.levels or [0]))
    places = np.array([small.position(level) for level in large.levels or []], np.intp)
    return places if places.min() >= 0 else None


def by_name(small: Layout, large: Layout) -> tuple[NDArray[np.intp], dict[int, NDArray[np.intp]]]:
    """Return the larger's column for each of the smaller's, or -1; and the columns whose sum is
    each merged level's."""
    known = {(block.term, block.numerics, block.whole): block for block in large.blocks}
    places: dict[str, Any] = {
        name: _places(encoder, large.encoders[name])
        for name, encoder in small.encoders.items()
        if name in large.encoders
    }
    columns, sums = np.append(0, np.full(small.columns - 1, -1)), {}
    for block in small.blocks:
        other = known.get((block.term, block.numerics, block.whole))
        if other is None or any(places[name] is None for name in block.term):
            continue
        cells = np.zeros(1, np.intp)  # the smaller's for each of the larger's
        if block.factors:
            own = zip(block.factors, other.cell_codes, strict=True)
            cells = block.places([places[name][codes] for name, codes in own]).astype(np.intp)
        (known_cells,) = (cells >= 0).nonzero()
        columns[block.first + cells[known_cells]] = other.first + known_cells
        for cell in np.flatnonzero(np.bincount(cells[known_cells]) > 1).tolist():
            columns[block.first + cell] = -1
            sums[block.first + cell] = other.first + np.flatnonzero(cells == cell)
    return columns, sums
