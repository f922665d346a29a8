from typing import Any

from numpy.typing import NDArray

from tweedie_core.arrays import Floats

def farthest_first(points: Floats, first: int, most: int) -> NDArray[Any]: ...
def conditionals(
    distances: Floats,
    places: NDArray[Any],
    sizes: NDArray[Any],
    nugget: float,
    decay: float,
    out: Floats,
) -> tuple[float, float, float]: ...
