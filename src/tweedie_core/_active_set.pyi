from typing import Any

from numpy.typing import NDArray

from tweedie_core.arrays import Floats
from tweedie_core.gram import Gram

class ActiveSet:
    def __init__(self, gram: Gram, free: NDArray[Any], level: int) -> None: ...
    def minimise(
        self,
        point: Floats,
        gradient: Floats,
        extra: Floats,
        up: Floats,
        down: Floats,
        slopes: Floats,
        groups: NDArray[Any],
    ) -> bool: ...
