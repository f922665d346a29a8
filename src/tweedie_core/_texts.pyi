from typing import Any

from numpy.typing import NDArray

class Texts:
    def number(
        self,
        offsets: NDArray[Any],
        data: NDArray[Any],
        valid: NDArray[Any] | None,
        first_bit: int,
        out: NDArray[Any],
    ) -> bool: ...
    def found(self) -> list[str]: ...
