"""Teach numba the ufuncs. It calls `register` through the entry point ``numba_extensions``.

Compiled code names the kernels by symbol and not by address, so it can be cached.
"""

from typing import Any

import numpy as np
from llvmlite.binding import add_symbol
from numba import types
from numba.extending import overload, register_jitable

from tweedie_core import ufuncs

_N = 4  # the field of the counts, which follow y, mu, phi and p
_NUMBERS = (types.Float, types.Integer, types.Boolean)
_at_point = types.ExternalFunction(
    "tweedie_numba_at_point", types.float64(types.intc, *[types.float64] * 5, types.intc)
)
_over_arrays = types.ExternalFunction(
    "tweedie_numba_over_arrays", types.void(types.intc, types.intp, types.voidptr, types.voidptr)
)


@register_jitable  # type: ignore[untyped-decorator]
def _flat(values: Any, shape: Any) -> Any:
    """Return the broadcast values in one dimension, or one value that stands for all."""
    array = np.asarray(values)
    if array.size == 1:
        return array.ravel().astype(np.float64)
    return np.broadcast_to(array, shape).astype(np.float64).ravel()


@register_jitable  # type: ignore[untyped-decorator]
def _evaluate(function: int, fields: Any, columns: Any, shape: Any) -> Any:
    out, arguments = np.empty(shape), np.zeros((_N + 1, 2), np.intp)  # a tweedie_arguments
    for k, column in enumerate(columns):
        arguments[fields[k], 0], arguments[fields[k], 1] = column.ctypes.data, column.size > 1
    _over_arrays(function, out.size, arguments.ctypes, out.ctypes)
    return out, columns  # numba would free the columns before the call, were they not used after it


def _of_numbers(function: int, fields: tuple[int, ...], result: Any) -> Any:
    y, mu, phi, p, n = (fields.index(k) if k in fields else -1 for k in range(_N + 1))
    joint = n >= 0

    def call(*given: Any) -> Any:
        x = (*given, 1.0)  # the last stands for what the function does not take
        return result(_at_point(function, x[y], x[mu], x[phi], x[p], x[n], joint))

    return call


def _of_arrays(function: int, fields: tuple[int, ...], result: Any) -> Any:
    def call(*given: Any) -> Any:
        a, b, c, d, e = (*given, 1.0, 1.0)[:5]
        shape = np.broadcast_shapes(np.shape(a), np.shape(b), np.shape(c), np.shape(d), np.shape(e))
        columns = (
            _flat(a, shape),
            _flat(b, shape),
            _flat(c, shape),
            _flat(d, shape),
            _flat(e, shape),
        )
        return _evaluate(function, fields, columns[:count], shape)[0].astype(result)

    count = len(fields)
    return call


def _teach(ufunc: np.ufunc, function: int, fields: tuple[int, ...]) -> None:
    def choose(*given: Any) -> Any:
        kinds = [each.dtype if isinstance(each, types.Array) else each for each in given]
        if len(given) != len(fields) or not all(isinstance(kind, _NUMBERS) for kind in kinds):
            return None
        result = np.float32 if all(kind == types.float32 for kind in kinds) else np.float64
        arrays = any(isinstance(each, types.Array) for each in given)
        return (_of_arrays if arrays else _of_numbers)(function, fields, result)

    overload(ufunc)(choose)


def register() -> None:
    for name, address in ufuncs.ADDRESSES.items():
        add_symbol(f"tweedie_numba_{name}", address)
    for ufunc, (function, fields) in ufuncs.DEFINITIONS.items():
        _teach(ufunc, function, tuple(fields))
