from typing import Any

from numpy.typing import NDArray

class Texts:
    def number(
        self,
        offsets: NDArray[Any],
        data: NDArray[Any],
        is_null: NDArray[Any] | None,
        out: NDArray[Any],
    ) -> bool: ...
    def found(self) -> list[str]: ...
