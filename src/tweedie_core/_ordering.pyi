from typing import Any

from numpy.typing import NDArray

def least_fill(
    starts: NDArray[Any], adjacent: NDArray[Any], most_entries: float
) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any], NDArray[Any]] | None: ...
