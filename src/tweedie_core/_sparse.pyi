from typing import Any

from numpy.typing import NDArray

from tweedie_core.arrays import Floats

def minimum_degree(
    size: int, starts: NDArray[Any], nodes: NDArray[Any], density: float, most_work: float
) -> tuple[list[int], list[NDArray[Any]]] | None: ...

class Columns:
    def __init__(self, size: int, *pattern: NDArray[Any]) -> None: ...
    def factor(self, pivots: Floats, values: Floats, corner: Floats) -> bool: ...
    def substitute(self, values: Floats, vectors: Floats, backward: bool) -> None: ...
    def invert(
        self, pivots: Floats, values: Floats, corner: Floats, diagonal: Floats, entries: Floats
    ) -> None: ...

def products_at(
    starts: NDArray[Any], columns: NDArray[Any], left: Floats, right: Floats
) -> Floats: ...
def conjugate_gradients(
    diagonal: Floats,
    pivots: Floats,
    starts: NDArray[Any],
    columns: NDArray[Any],
    values: Floats,
    vectors: Floats,
    tolerance: float,
    most: int,
) -> Floats | None: ...
