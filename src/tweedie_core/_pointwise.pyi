from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

class Function(IntEnum):
    LOG_DENSITY = 0
    LOG_DENSITY_JET = 1
    DEVIANCE = 2
    LOGCDF = 3
    LOGSF = 4
    CDF = 5
    SF = 6
    PPF = 7
    ISF = 8
    STOP_LOSS = 9
    LIMITED_MEAN = 10
    EXPECTED_COUNT = 11

def instruction_sets() -> list[str]: ...
def evaluate(
    function: Function,
    y: NDArray[np.float64],
    mu: NDArray[np.float64],
    phi: NDArray[np.float64],
    p: NDArray[np.float64],
    count: NDArray[np.float64] | None,
    weight: NDArray[np.float64] | None,
    size: int,
    out: NDArray[np.float64] | None,
    sums: NDArray[np.float64] | None,
    shared: bool,
    level: int,
) -> int: ...
