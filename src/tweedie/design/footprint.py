"""The memory that an object's arrays hold, by which Dask decides what to spill to disk."""

from typing import Any

import numpy as np


def footprint(item: Any) -> int:
    arrays: dict[int, int] = {}
    pending = [item]
    while pending:
        item = pending.pop()
        if isinstance(item, np.ndarray):
            arrays[id(item)] = item.nbytes
        elif isinstance(item, dict):
            pending += item.values()
        elif isinstance(item, list | tuple):
            pending += item
        elif type(item).__module__.startswith("tweedie"):
            pending += getattr(item, "__dict__", {}).values()
    return sum(arrays.values())
