from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

VERSION: str

class Function(IntEnum):
    LOGPDF = 0
    PDF = 1
    UNIT_DEVIANCE = 2
    LOGCDF = 3
    LOGSF = 4
    CDF = 5
    SF = 6
    PPF = 7
    ISF = 8
    STOP_LOSS = 9
    LIMITED_MEAN = 10
    EXPECTED_COUNT = 11
    TVAR = 12
    CRPS = 13
    LOGPDF_GRADIENT = 14
    LOGCDF_GRADIENT = 15
    LOGSF_GRADIENT = 16
    LOGPDF_HESSIAN = 17
    LOGLIK_DERIVATIVES = 18
    LOGPDF_DERIVATIVES = 19

def instruction_sets() -> list[str]: ...
def outputs(function: Function) -> int: ...
def at_point(function: Function, y: object, mu: object, phi: object, p: object) -> float: ...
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
    whole: int,
    level: int,
) -> int: ...
