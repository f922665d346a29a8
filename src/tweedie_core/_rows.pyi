from typing import Any

from numpy.typing import NDArray

class Columns:
    def __init__(
        self,
        rows: int,
        numerics: list[NDArray[Any]],
        positions: list[int],
        curves: list[Any],
        terms: list[Any],
        sparse: tuple[NDArray[Any], NDArray[Any], NDArray[Any], int] | None,
        last_factors: int = 1,
    ) -> None: ...
    @property
    def rows(self) -> int: ...
    @property
    def columns(self) -> int: ...
    @property
    def dense(self) -> int: ...
    def predict(
        self,
        start: int,
        stop: int,
        level: int,
        coefficients: NDArray[Any],
        offset: NDArray[Any] | None,
        out: NDArray[Any],
    ) -> None: ...
    def sums(
        self,
        start: int,
        stop: int,
        level: int,
        with_gradient: bool,
        with_tilt: bool,
        with_matrix: bool,
        **loss: Any,
    ) -> NDArray[Any]: ...
    def toarray(self) -> NDArray[Any]: ...
    def squared_lengths(
        self, start: int, stop: int, level: int, factor: NDArray[Any], out: NDArray[Any]
    ) -> None: ...
    def quadratic_forms(
        self, start: int, stop: int, level: int, gram: Any, out: NDArray[Any]
    ) -> None: ...
