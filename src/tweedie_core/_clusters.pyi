from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from tweedie_core._rows import Columns
from tweedie_core.arrays import Floats

class Structure(IntEnum):
    INDEPENDENCE = 0
    EXCHANGEABLE = 1
    AR1 = 2
    UNSTRUCTURED = 3

class Blocks:
    def __init__(
        self, starts: NDArray[np.int64], periods: NDArray[np.int64], patterns: NDArray[np.int64]
    ) -> None: ...
    def standardise(
        self,
        first: int,
        last: int,
        weight: Floats,
        total: Floats,
        p: float,
        eta_to_slope: Floats,
        residual: Floats,
        level: int,
    ) -> None: ...
    def moments(self, first: int, last: int, structure: Structure, residual: Floats) -> Floats: ...
    def solve(
        self,
        first: int,
        last: int,
        structure: Structure,
        rho: float,
        whitening: Floats | None,
        values: Floats,
        out: Floats,
    ) -> None: ...
    def products(
        self,
        first: int,
        last: int,
        structure: Structure,
        rho: float,
        whitening: Floats | None,
        columns: Columns,
        weight: Floats,
        matrix: Floats,
        level: int,
    ) -> None: ...
