from typing import Any

from numpy.typing import NDArray

def pack(
    score: NDArray[Any], information: NDArray[Any], unit: float, out: NDArray[Any]
) -> None: ...
def add_pairs(
    scores: NDArray[Any], columns: list[NDArray[Any]], tables: NDArray[Any], out: NDArray[Any]
) -> None: ...
def add_levels(scores: NDArray[Any], codes: NDArray[Any], out: NDArray[Any]) -> None: ...
def move(
    scores: NDArray[Any],
    first: NDArray[Any],
    second: NDArray[Any],
    width: int,
    factors: NDArray[Any],
    out: NDArray[Any],
) -> None: ...
def weigh(
    table: NDArray[Any],
    rows: NDArray[Any],
    columns: NDArray[Any],
    most_cells: int,
    margin: float,
    most: float,
    out: NDArray[Any],
) -> None: ...
