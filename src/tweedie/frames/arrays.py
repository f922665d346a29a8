"""A ready-made matrix, dense or sparse, seen as a table of numeric columns."""

from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from tweedie.errors import DataError, as_data_error, counted
from tweedie.frames.table import Table
from tweedie_core.arrays import as_floats


class ArrayTable(Table):
    """Its columns are called x0, x1, ... or by the given names, and are read in place unless the
    table is to be `kept`."""

    is_guarded = True

    def __init__(self, matrix: Any, names: list[str] | None = None, kept: bool = False) -> None:
        self.index, self.is_copy = None, kept
        self._order = matrix.index if isinstance(matrix, pd.DataFrame) else None
        if not isinstance(matrix, np.ndarray) and scipy.sparse.issparse(matrix):
            self.sparse = scipy.sparse.csr_array(matrix, dtype=np.float64, copy=True)
            self.sparse.sum_duplicates()
            self._array = self.sparse
            if wrong := int(np.count_nonzero(~np.isfinite(self.sparse.data))):
                raise DataError(f"The sparse X has {counted(wrong, 'value')} not finite.")
        else:
            with as_data_error():
                self._array = as_floats(matrix, "X")
            if kept:
                self._array = self._array.copy("K")
        if self._array.ndim != 2 or not self._array.shape[1]:
            raise DataError(f"X must have rows and columns, not the shape {self._array.shape}.")
        self.rows, width = self._array.shape
        if names is not None and len(names) != width:
            raise DataError(f"X has {counted(width, 'column')}, but the model has {len(names)}.")
        self.names = names or [f"x{k}" for k in range(width)]
        self._positions = {name: k for k, name in enumerate(self.names)}
        # One pass in memory order, where a pass per column would stride across the whole array.
        with np.errstate(all="ignore"):
            self.is_finite = bool(np.isfinite(self._array.sum()))

    def __contains__(self, name: str) -> bool:
        return name in self._positions

    def native(self, name: str) -> Any:
        if name not in self:
            raise DataError(f"With a matrix, give one value per row instead of the name {name!r}.")
        return self._array[:, self._positions[name]]
