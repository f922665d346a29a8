from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from tweedie_core.arrays import Floats

class Outcome(IntEnum):
    SOLVED = 0
    FLOORED = 1
    FAILED = 2

def refit(
    totals: Floats, weight: Floats, p: float, rows: Floats, columns: Floats
) -> NDArray[np.uint8]: ...
