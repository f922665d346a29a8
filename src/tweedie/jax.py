"""The exact log density and log tails as JAX functions, for ``jit``, ``vmap`` and ``grad``.

Arguments broadcast, and a parameter outside the family gives NaN. The work is done in double
precision, whatever the arrays' type. On the CPU, XLA calls the kernels directly; from any other
device the arrays go to the host and back.
"""

import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from tweedie.errors import require
from tweedie.scaling import by_amount, falls_of_gradient
from tweedie_core import autodiff
from tweedie_core.autodiff import Function
from tweedie_core.parallel import thread_count

if not TYPE_CHECKING:
    require("jax", "jax")
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

__all__ = ["logcdf", "logpdf", "logsf", "ppf", "rvs"]

_TARGET = "tweedie_evaluate"


def _register_handler() -> bool:
    """Return whether XLA's foreign function interface has the major version that we speak."""
    try:
        header = Path(jax.ffi.include_dir(), "xla", "ffi", "api", "c_api.h").read_text("utf-8")
    except OSError:
        return False
    version = dict(re.findall(r"#define XLA_FFI_API_(MAJOR|MINOR) (\d+)", header))
    if version.get("MAJOR") != "0":
        return False
    jax.ffi.register_ffi_target(
        _TARGET, autodiff.xla_handler(int(version["MINOR"])), platform="cpu"
    )
    return True


_has_handler = _register_handler()


def _on_host(work: Callable[..., Any], results: Any, arrays: Any, vmap_method: str) -> Any:
    """Call back with arrays of the results' type, and return the results.

    They travel as 32-bit words. A callback may run on a thread that does not see
    ``jax.enable_x64``, where JAX would round doubles to single precision.
    """
    dtype = np.dtype(results[0].dtype)
    last = (2,) if dtype == np.float64 else ()

    def with_words(*words: Any) -> list[Any]:
        given = (np.array(x, order="C").view(dtype) for x in words)
        found = work(*(x[..., 0] if last else x for x in given))
        return [
            np.ravel(x).astype(dtype).view(np.uint32).reshape(np.shape(x) + last) for x in found
        ]

    shapes = [jax.ShapeDtypeStruct(result.shape + last, np.uint32) for result in results]
    words = (jax.lax.bitcast_convert_type(x, np.uint32) for x in arrays)
    returned = jax.pure_callback(with_words, shapes, *words, vmap_method=vmap_method)
    return tuple(jax.lax.bitcast_convert_type(x, dtype) for x in returned)


def _call(function: Function, *point: Any) -> tuple[Any, ...]:
    """Return each output of a function. The arrays have one rank and one type."""
    one = jax.ShapeDtypeStruct(jnp.broadcast_shapes(*(x.shape for x in point)), point[0].dtype)
    results = [one] * autodiff.outputs(function)

    def by_callback(*arrays: Any) -> Any:
        return _on_host(partial(autodiff.evaluate, function), results, arrays, "expand_dims")

    def by_handler(*arrays: Any) -> Any:
        call = jax.ffi.ffi_call(_TARGET, results, vmap_method="expand_dims")
        return tuple(
            call(*arrays, function=np.int32(function), threads=np.int32(thread_count(None)))
        )

    on_cpu = by_handler if _has_handler else by_callback
    return tuple(jax.lax.platform_dependent(*point, cpu=on_cpu, default=by_callback))


def _change(point: Any, tangents: Any, slopes: Any, fall: Any) -> Any:
    """Leave out the arguments that are held fixed: at p = 0 and p = 1 some slopes are NaN."""
    pairs = zip((by_amount(jnp.where, point, slopes, fall), *slopes), tangents, strict=True)
    terms = (slope * tangent for slope, tangent in pairs if not isinstance(tangent, SymbolicZero))
    return sum(terms, jnp.zeros_like(slopes[0]))


def _value_rule(function: Function, point: Any, tangents: Any) -> tuple[Any, Any]:
    value, *slopes = _gradient(autodiff.GRADIENTS[function], *point)
    return value, _change(point, tangents, slopes, int(function == Function.LOGPDF))


def _gradient_rule(function: Function, point: Any, tangents: Any) -> tuple[Any, Any]:
    if function != Function.LOGPDF_GRADIENT:
        raise NotImplementedError("logpdf has two derivatives, and logcdf and logsf have one.")
    value, *rest = _gradient(Function.LOGPDF_HESSIAN, *point)
    rows = [rest[k : k + 3] for k in range(0, 12, 3)]
    falls = 1, *falls_of_gradient(point, rows[0])
    changes = (_change(point, tangents, *pair) for pair in zip(rows, falls, strict=True))
    return (value, *rows[0]), tuple(changes)


_value = jax.custom_jvp(lambda function, *point: _call(function, *point)[0], nondiff_argnums=(0,))
_value.defjvp(_value_rule, symbolic_zeros=True)
_gradient = jax.custom_jvp(_call, nondiff_argnums=(0,))
_gradient.defjvp(_gradient_rule, symbolic_zeros=True)


def _aligned(*given: Any) -> tuple[list[Any], Any]:
    """Return arrays of one rank and of a type that the kernels read, and the result's type."""
    arrays = [jnp.asarray(x) for x in given]
    dtype, rank = jnp.result_type(float, *arrays), max(x.ndim for x in arrays)
    if not jnp.issubdtype(dtype, jnp.floating):
        raise TypeError(f"The arguments must be real numbers, not {dtype}.")
    working = jnp.float64 if dtype == jnp.float64 else jnp.float32
    return [x.astype(working).reshape((1,) * (rank - x.ndim) + x.shape) for x in arrays], dtype


@partial(jax.jit, static_argnums=0)
def _apply(function: Function, *point: Any) -> Any:
    if function in autodiff.GRADIENTS:
        return _value(function, *point)
    return _call(function, *point)[0]


def _evaluate(function: Function, *given: Any) -> Any:
    point, dtype = _aligned(*given)
    return _apply(function, *point).astype(dtype)


def logpdf(y: Any, mu: Any, phi: Any, p: Any) -> Any:
    """Return the log density, with first and second derivatives in all four arguments."""
    return _evaluate(Function.LOGPDF, y, mu, phi, p)


def logcdf(y: Any, mu: Any, phi: Any, p: Any) -> Any:
    """Return log P(Y <= y), with first derivatives."""
    return _evaluate(Function.LOGCDF, y, mu, phi, p)


def logsf(y: Any, mu: Any, phi: Any, p: Any) -> Any:
    """Return log P(Y > y), with first derivatives."""
    return _evaluate(Function.LOGSF, y, mu, phi, p)


def ppf(q: Any, mu: Any, phi: Any, p: Any) -> Any:
    """Return the least y with P(Y <= y) >= q. It cannot be differentiated."""
    return _evaluate(Function.PPF, q, mu, phi, p)


def rvs(key: Any, mu: Any, phi: Any, p: Any, shape: tuple[int, ...] = ()) -> Any:
    """Return exact draws, of the shape that the parameters and `shape` broadcast to."""
    parameters, dtype = _aligned(mu, phi, p)
    shape = jnp.broadcast_shapes(shape, *(x.shape for x in parameters))

    def draw(seed: Any, *arrays: Any) -> list[Any]:
        return [autodiff.draw(seed.astype(int).tolist(), shape, *arrays)]

    result = jax.ShapeDtypeStruct(shape, parameters[0].dtype)
    seed = jax.random.bits(key, (8,), jnp.uint16).astype(result.dtype)  # exact in either type
    arrays = seed, *map(jax.lax.stop_gradient, parameters)
    return _on_host(draw, [result], arrays, "sequential")[0].astype(dtype)
