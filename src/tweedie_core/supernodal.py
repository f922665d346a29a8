"""A sparse Cholesky factor for a matrix whose links follow a map.

Crossed factors fill one dense corner, which is what `sparse.py` is made for. A map fills many small
ones, along the borders that divide it. So here every run of columns with the same rows is a dense
panel for the BLAS. The matrix is given as there: a diagonal, and the links above it.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from tweedie_core._ordering import least_fill
from tweedie_core._supernodal import Panels
from tweedie_core.arrays import Floats

MOST_ENTRIES = 100_000_000
# A panel of its own costs about as many products as this, and this many more for each entry of the
# square that it passes on.
_PANEL_COST, _EXCHANGE_COST = 40_000, 10

Indices = NDArray[np.intp]


class TooDenseError(MemoryError):
    """The factor would have more than `MOST_ENTRIES`."""


@dataclass(frozen=True)
class _Pattern:
    order: Indices
    panels: Panels
    entries: int
    diagonal_places: Indices
    link_places: Indices


def _joined(widths: list[int], depths: list[int], parents: list[int]) -> Indices:
    """Return the run in whose panel each lies. One joins its parent if the zeros that this stores
    cost less than a panel."""
    homes = list(range(len(widths)))
    for run, parent in enumerate(parents):
        if depth := depths[run]:
            padded = widths[parent] + depths[parent]
            more = widths[run] * (padded - depth) * (padded + depth + widths[run])
            if more < _PANEL_COST + _EXCHANGE_COST * depth**2:
                homes[run] = parent
                widths[parent] += widths[run]
    for run in reversed(range(len(homes))):
        homes[run] = homes[homes[run]]
    return np.array(homes)


@lru_cache(3)
def _analysed(indptr: bytes, indices: bytes) -> _Pattern:
    """A fit factors one pattern many times, so it is kept."""
    starts, columns = np.frombuffer(indptr, np.int32), np.frombuffer(indices, np.int32)
    size = starts.size - 1
    graph = sparse.csr_array((np.ones(columns.size, bool), columns, starts), shape=(size, size))
    graph = graph + graph.T
    if (found := least_fill(graph.indptr, graph.indices, MOST_ENTRIES)) is None:
        raise TooDenseError
    order, ends, below, below_ends = found
    widths, depths = np.diff(ends, prepend=0), np.diff(below_ends, prepend=0)
    runs, parents = np.arange(ends.size).repeat(widths)[order.argsort()], np.zeros(ends.size, int)
    parents[depths > 0] = np.minimum.reduceat(runs[below], (below_ends - depths)[depths > 0])
    homes = _joined(widths.tolist(), depths.tolist(), parents.tolist())
    is_home = homes == np.arange(homes.size)

    owners = (is_home.cumsum() - 1)[homes[runs]]
    order = owners.argsort(kind="stable")
    rank, owners, depths_kept = order.argsort(), owners[order], depths[is_home]
    widths = np.bincount(owners)
    lower = np.arange(widths.size).repeat(depths_kept) * size + rank[below[is_home.repeat(depths)]]
    keys = np.sort(np.append(owners * size + np.arange(size), lower))
    heights = widths + depths_kept
    firsts, row_starts, offsets = (
        np.append(0, x.cumsum()) for x in (widths, heights, widths * heights)
    )

    def places(early: Indices, late: Indices) -> Indices:
        panel = owners[early]
        row = keys.searchsorted(panel * size + late) - row_starts[panel]
        return np.asarray(offsets[panel] + (early - firsts[panel]) * heights[panel] + row)

    pairs = rank.repeat(np.diff(starts)), rank[columns]
    return _Pattern(
        order,
        Panels(firsts, row_starts, offsets, *(x.astype(np.int32) for x in (keys % size, owners))),
        int(offsets[-1]),
        places(rank, rank),
        places(np.minimum(*pairs), np.maximum(*pairs)),
    )


class SupernodalCholesky:
    """Raises LinAlgError unless the matrix is positive."""

    def __init__(self, diagonal: Floats, links: Any) -> None:
        compressed = (x.astype(np.int32).tobytes() for x in (links.indptr, links.indices))
        self.pattern = pattern = _analysed(*compressed)
        self.values = values = np.zeros(pattern.entries)
        values[pattern.diagonal_places], values[pattern.link_places] = diagonal, links.data
        if not (pattern.panels.factor(values) and np.isfinite(self.log_determinant())):
            raise np.linalg.LinAlgError

    def solve(self, vectors: Floats) -> Floats:
        own = vectors.reshape(len(vectors), -1).take(self.pattern.order, 0)
        if own.size:
            self.pattern.panels.solve(self.values, own)
        solution = np.empty_like(own)
        solution[self.pattern.order] = own
        return solution.reshape(vectors.shape)

    def log_determinant(self) -> float:
        return float(-2 * np.log(self.values[self.pattern.diagonal_places]).sum())

    def selected_inverse(self) -> tuple[Floats, Floats]:
        """Return the inverse's diagonal, and its entries where the matrix has links."""
        self.pattern.panels.invert(values := self.values.copy())
        return values[self.pattern.diagonal_places], values[self.pattern.link_places]
