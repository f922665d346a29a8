"""The distribution's functions on arrays. Arguments broadcast, and NaN in gives NaN out."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from tweedie_core import parallel
from tweedie_core._pointwise import Function, evaluate

Floats: TypeAlias = NDArray[np.float64]

# From this many points on, sharing a table of the series costs less than summing each.
_TABLE_PAYS = 1500
_COMPOUND_ONLY = (Function.STOP_LOSS, Function.LIMITED_MEAN, Function.EXPECTED_COUNT)


def as_floats(values: ArrayLike, name: str) -> Floats:
    """Return `values` as an aligned float64 array, or raise an error that names them."""
    try:
        array = np.asarray(values)
        if array.dtype.kind not in "biufO":
            raise TypeError(f"it holds {array.dtype}")
        array = array.astype(np.float64, copy=False)
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"{name} must be real numbers: {error}") from None
    if isinstance(values, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(values), np.nan, array)
    return array if array.flags.aligned else array.copy()


def _refuse(name: str, rule: str, values: Floats, wrong: NDArray[np.bool_]) -> None:
    if wrong.any():
        more = f" ({wrong.sum():,} of {wrong.size:,} values)" if wrong.size > 1 else ""
        first = np.broadcast_to(values, wrong.shape)[wrong].flat[0]
        raise ValueError(f"{name} must be {rule}, not {first:g}{more}")


def _all_positive(values: Floats) -> bool:
    return values.size == 0 or bool(values.min() > 0 and values.max() < np.inf)


def check_parameters(mu: Floats, phi: Floats, p: Floats) -> None:
    """Raise a ValueError that names any parameter outside the family. NaN passes."""
    _refuse("p", "0, or finite and at least 1", p, (p < 1) & (p != 0) | np.isinf(p))
    if not _all_positive(phi):
        _refuse("phi", "positive and finite", phi, (phi <= 0) | np.isinf(phi))
    if not _all_positive(mu):
        _refuse("mu", "positive and finite", mu, (mu <= 0) & (p != 0) | np.isinf(mu))


def check_compound(p: Floats) -> None:
    """Raise a ValueError unless the law is a compound Poisson one."""
    _refuse("p", "between 1 and 2, where claims can be counted", p, (p <= 1) | (p >= 2))


def common_shape(arrays: dict[str, Floats]) -> tuple[int, ...]:
    """Return the shape that the arrays broadcast to."""
    try:
        return np.broadcast(*arrays.values()).shape
    except ValueError:
        shapes = ", ".join(f"{name} {array.shape}" for name, array in arrays.items())
        raise ValueError(f"the shapes do not broadcast: {shapes}") from None


def flatten(array: Floats, shape: tuple[int, ...]) -> Floats:
    """Return the broadcast array in one dimension, or one value that stands for all."""
    return (array if array.size == 1 else np.broadcast_to(array, shape)).reshape(-1)


def span(array: Any, start: int, stop: int) -> Any:
    """Return part of a flattened array."""
    return array if array is None or array.size == 1 else array[start:stop]


def _chunk_length(function: Function, p: Floats) -> int:
    """Points per task: few enough for a prompt Ctrl-C, and many enough to share a table."""
    if function == Function.DEVIANCE or (function < Function.DEVIANCE and p.size == 1):
        return 1 << 18
    return 256 if function in {Function.PPF, Function.ISF} else 1024


def _refuse_unanswered(arrays: dict[str, Floats], values: Floats) -> None:
    """Raise a ValueError if a value is NaN although none of its arguments is."""
    lost = np.isnan(values)
    for array in arrays.values():
        lost = lost & ~np.isnan(array)
    if lost.any():
        point = ", ".join(
            f"{name} = {np.broadcast_to(array, lost.shape)[lost][0]}"
            for name, array in arrays.items()
        )
        more = f" ({lost.sum():,} of {lost.size:,} values)" if lost.size > 1 else ""
        raise ValueError(f"the computation does not converge in double precision at {point}{more}")


def _apply(
    function: Function, given: dict[str, ArrayLike], out: Floats | None, threads: int | None
) -> Floats:
    arrays = {name: as_floats(values, name) for name, values in given.items()}
    shape = common_shape(arrays)
    flat = {name: flatten(array, shape) for name, array in arrays.items()}
    x, count, one = next(iter(flat.values())), flat.get("n"), np.ones(1)
    mu, phi, p = flat.get("mu", one), flat.get("phi", one), flat["p"]
    if p.size > 1 and p[0] == p[-1] and (p == p[0]).all():
        p = p[:1]
    if count is not None:
        count = np.maximum(count, -1.0)

    outputs = 6 if function == Function.LOG_DENSITY_JET else 1
    full_shape = (6, *shape) if outputs == 6 else shape
    if out is not None and not (
        isinstance(out, np.ndarray)
        and (out.shape, out.dtype.str) == (full_shape, np.dtype(float).str)
        and out.flags.writeable
    ):
        raise ValueError(f"out must be a writeable float64 array of shape {full_shape}")
    direct = (
        out is not None
        and out.flags.carray
        and not any(np.may_share_memory(out, array) for array in arrays.values())
    )
    result = out if direct and out is not None else np.empty(full_shape)
    table = np.asarray(result).reshape(outputs, -1)
    size = table.shape[1]

    def task(part: tuple[int, int]) -> int:
        inputs = [span(array, *part) for array in (x, mu, phi, p, count)]
        return evaluate(
            function, inputs[0], inputs[1], inputs[2], inputs[3], inputs[4], None,
            part[1] - part[0], table[:, part[0] : part[1]], None, size >= _TABLE_PAYS,
            parallel.level,
        )  # fmt: skip

    parts = parallel.chunks(size, _chunk_length(function, p))
    # The kernels give NaN for a bad argument or a failure, so only then is there a cause to find.
    if sum(parallel.run(task, parts, parallel.thread_count(threads))):
        check_parameters(mu, phi, p)
        if count is not None or function in _COMPOUND_ONLY:
            check_compound(p)
        if "q" in flat:
            _refuse("q", "between 0 and 1", x, (x < 0) | (x > 1))
        if function == Function.EXPECTED_COUNT:
            _refuse("y", "at least 0", x, x < 0)
        _refuse_unanswered(arrays, table[0].reshape(shape))
    if out is None:
        return result
    if not direct:
        out[...] = result
    return out


def _of_amount(function: Function, summary: str) -> Callable[..., Floats]:
    def apply(
        y: ArrayLike,
        mu: ArrayLike,
        phi: ArrayLike,
        p: ArrayLike,
        *,
        out: Floats | None = None,
        threads: int | None = None,
    ) -> Floats:
        return _apply(function, {"y": y, "mu": mu, "phi": phi, "p": p}, out, threads)

    return _named(apply, function, summary)


def _of_probability(function: Function, summary: str) -> Callable[..., Floats]:
    def apply(
        q: ArrayLike,
        mu: ArrayLike,
        phi: ArrayLike,
        p: ArrayLike,
        *,
        out: Floats | None = None,
        threads: int | None = None,
    ) -> Floats:
        return _apply(function, {"q": q, "mu": mu, "phi": phi, "p": p}, out, threads)

    return _named(apply, function, summary)


def _named(apply: Callable[..., Floats], function: Function, summary: str) -> Callable[..., Floats]:
    name = "logpdf" if function == Function.LOG_DENSITY else function.name.lower()
    apply.__name__, apply.__qualname__, apply.__doc__ = name, name, f"Return {summary}."
    return apply


logpdf = _of_amount(Function.LOG_DENSITY, "the log density, or at an atom the log probability")
logcdf = _of_amount(Function.LOGCDF, "log P(Y <= y)")
logsf = _of_amount(Function.LOGSF, "log P(Y > y)")
cdf = _of_amount(Function.CDF, "P(Y <= y)")
sf = _of_amount(Function.SF, "P(Y > y)")
stop_loss = _of_amount(Function.STOP_LOSS, "E max(Y - y, 0), for 1 < p < 2")
limited_mean = _of_amount(Function.LIMITED_MEAN, "E min(Y, y), for 1 < p < 2")
ppf = _of_probability(Function.PPF, "the least y with P(Y <= y) >= q")
isf = _of_probability(Function.ISF, "the least y with P(Y > y) <= q")


def joint_logpdf(
    y: ArrayLike,
    n: ArrayLike,
    mu: ArrayLike,
    phi: ArrayLike,
    p: ArrayLike,
    *,
    out: Floats | None = None,
    threads: int | None = None,
) -> Floats:
    """Return the joint log density of Y and N (Jørgensen and de Souza 1994, equation 11)."""
    return _apply(
        Function.LOG_DENSITY, {"y": y, "n": n, "mu": mu, "phi": phi, "p": p}, out, threads
    )


def logpdf_derivatives(
    y: ArrayLike,
    mu: ArrayLike,
    phi: ArrayLike,
    p: ArrayLike,
    *,
    n: ArrayLike | None = None,
    out: Floats | None = None,
    threads: int | None = None,
) -> Floats:
    """Return the log density with its first and second derivatives in s = log(phi) and p.

    The first axis holds six results: the value, d/ds, d/dp, d2/ds2, d2/dsdp and d2/dp2. With
    the counts `n` they are those of the joint density. Those that do not exist are NaN: the
    ones in p at p = 0, and all at p = 1.
    """
    given = {"y": y, "mu": mu, "phi": phi, "p": p} | ({} if n is None else {"n": n})
    return _apply(Function.LOG_DENSITY_JET, given, out, threads)


def unit_deviance(
    y: ArrayLike,
    mu: ArrayLike,
    p: ArrayLike,
    *,
    out: Floats | None = None,
    threads: int | None = None,
) -> Floats:
    """Return the unit deviance d(y, mu), which is infinite outside the support."""
    return _apply(Function.DEVIANCE, {"y": y, "mu": mu, "p": p}, out, threads)


def expected_count(
    y: ArrayLike,
    phi: ArrayLike,
    p: ArrayLike,
    *,
    out: Floats | None = None,
    threads: int | None = None,
) -> Floats:
    """Return E(N | Y = y), which is free of mu (Jørgensen and de Souza 1994, equation 14)."""
    return _apply(Function.EXPECTED_COUNT, {"y": y, "phi": phi, "p": p}, out, threads)


def _total(
    function: Function, y: Floats, mu: Floats, phi: Floats, p: float, *rest: Any, threads: int
) -> Floats:
    def task(part: tuple[int, int]) -> Floats:
        sums = np.zeros(6 if function == Function.LOG_DENSITY_JET else 1)
        inputs = [span(array, *part) for array in (y, mu, phi, *rest)]
        evaluate(
            function, inputs[0], inputs[1], inputs[2], np.array([p], float), inputs[3], inputs[4],
            part[1] - part[0], None, sums, y.size >= _TABLE_PAYS, parallel.level,
        )  # fmt: skip
        return sums

    totals: Floats = np.sum(parallel.run(task, parallel.split(y.size, threads, 8192), threads), 0)
    return totals


def total_derivatives(
    y: Floats, mu: Floats, phi: Floats, p: float, n: Floats | None, weight: Floats, threads: int
) -> Floats:
    """Sum `logpdf_derivatives` over rows with dispersions phi / weight. Nothing is checked."""
    return _total(Function.LOG_DENSITY_JET, y, mu, phi, p, n, weight, threads=threads)


def total_deviance(y: Floats, mu: Floats, p: float, weight: Floats, threads: int) -> float:
    """Sum the weighted unit deviances. Nothing is checked."""
    return float(_total(Function.DEVIANCE, y, mu, np.ones(1), p, None, weight, threads=threads)[0])
