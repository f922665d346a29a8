"""The distribution's functions on arrays. Arguments broadcast, and NaN in gives NaN out."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from tweedie_core import parallel
from tweedie_core._pointwise import Function, at_point, evaluate, outputs

Floats: TypeAlias = NDArray[np.float64]

_OF_DENSITY = {
    Function.LOGPDF,
    Function.LOGPDF_DERIVATIVES,
    Function.LOGPDF_GRADIENT,
    Function.LOGPDF_HESSIAN,
    Function.LOGLIK_DERIVATIVES,
}
_OF_TAILS = {Function.LOGCDF, Function.LOGSF, Function.CDF, Function.SF}


class Derivatives(NamedTuple):
    """The leading axis of `gradient`, and the two of `hessian`, run over the parameters."""

    value: Floats
    gradient: Floats
    hessian: Floats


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
    if function == Function.UNIT_DEVIANCE or (function in _OF_DENSITY and p.size == 1):
        return 1 << 18
    if function == Function.LOGPDF:
        return 1 << 16
    return 1024 if function in _OF_DENSITY | _OF_TAILS else 256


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
    function: Function,
    given: dict[str, ArrayLike],
    out: Floats | None,
    threads: int | None,
    checked: bool = True,
) -> Floats:
    arrays = {name: as_floats(values, name) for name, values in given.items()}
    shape = common_shape(arrays)
    flat = {name: flatten(array, shape) for name, array in arrays.items()}
    x, count, one, p = next(iter(flat.values())), flat.get("n"), np.ones(1), flat["p"]
    mu, phi = (flat.get(name, flat.get(f"log_{name}", one)) for name in ("mu", "phi"))
    if p.size > 1 and p[0] == p[-1] and (p == p[0]).all():
        p = p[:1]

    rows = outputs(function)
    full_shape = (rows, *shape) if rows > 1 else shape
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
    table = np.asarray(result).reshape(rows, -1)
    size = table.shape[1]

    def task(part: tuple[int, int]) -> int:
        inputs = [span(array, *part) for array in (x, mu, phi, p, count)]
        return evaluate(
            function, inputs[0], inputs[1], inputs[2], inputs[3], inputs[4], None,
            part[1] - part[0], table[:, part[0] : part[1]], None, size, parallel.level,
        )  # fmt: skip

    parts = parallel.chunks(size, _chunk_length(function, p))
    # The kernels give NaN for a bad argument or a failure, so only then is there a cause to find.
    if sum(parallel.run(task, parts, parallel.thread_count(threads))) and checked:
        if function == Function.LOGLIK_DERIVATIVES:
            for name, values in {"log_mu": mu, "log_phi": phi}.items():
                _refuse(name, "between -745 and 709", values, (values <= -745) | (values > 709))
            mu = phi = one
        check_parameters(mu, phi, p)
        if count is not None or function == Function.EXPECTED_COUNT:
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
        if out is None and threads is None and (one := at_point(function, y, mu, phi, p)) == one:
            return np.array(one)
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
        if out is None and threads is None and (one := at_point(function, q, mu, phi, p)) == one:
            return np.array(one)
        return _apply(function, {"q": q, "mu": mu, "phi": phi, "p": p}, out, threads)

    return _named(apply, function, summary)


def _named(apply: Callable[..., Floats], function: Function, summary: str) -> Callable[..., Floats]:
    name = function.name.lower()
    apply.__name__, apply.__qualname__, apply.__doc__ = name, name, f"Return {summary}."
    return apply


logpdf = _of_amount(Function.LOGPDF, "the log density, or at an atom the log probability")
logcdf = _of_amount(Function.LOGCDF, "log P(Y <= y)")
logsf = _of_amount(Function.LOGSF, "log P(Y > y)")
cdf = _of_amount(Function.CDF, "P(Y <= y)")
sf = _of_amount(Function.SF, "P(Y > y)")
stop_loss = _of_amount(Function.STOP_LOSS, "E max(Y - y, 0)")
limited_mean = _of_amount(Function.LIMITED_MEAN, "E min(Y, y)")
ppf = _of_probability(Function.PPF, "the least y with P(Y <= y) >= q")
isf = _of_probability(Function.ISF, "the least y with P(Y > y) <= q")
tvar = _of_probability(Function.TVAR, "the tail value at risk: the mean of the quantiles above q")
crps = _of_amount(Function.CRPS, "the continuous ranked probability score of the outcome y")
_WITH_GRADIENT = "and its derivatives in mu, phi and p, along a first axis of four"
logcdf_gradient = _of_amount(Function.LOGCDF_GRADIENT, f"log P(Y <= y) {_WITH_GRADIENT}")
logsf_gradient = _of_amount(Function.LOGSF_GRADIENT, f"log P(Y > y) {_WITH_GRADIENT}")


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
    return _apply(Function.LOGPDF, {"y": y, "n": n, "mu": mu, "phi": phi, "p": p}, out, threads)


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
    return _apply(Function.LOGPDF_DERIVATIVES, given, out, threads)


def logpdf_gradient(
    y: ArrayLike,
    mu: ArrayLike,
    phi: ArrayLike,
    p: ArrayLike,
    *,
    n: ArrayLike | None = None,
    out: Floats | None = None,
    threads: int | None = None,
) -> Floats:
    """Return the log density and its derivatives in mu, phi and p, along a first axis of four.

    With the counts `n` they are those of the joint density.
    """
    given = {"y": y, "mu": mu, "phi": phi, "p": p} | ({} if n is None else {"n": n})
    return _apply(Function.LOGPDF_GRADIENT, given, out, threads)


def loglik_derivatives(
    y: ArrayLike,
    log_mu: ArrayLike,
    log_phi: ArrayLike,
    p: ArrayLike,
    n: ArrayLike | None = None,
    *,
    threads: int | None = None,
) -> Derivatives:
    """Return each point's log density, with its gradient and Hessian in (log mu, log phi, p).

    Their shapes are (...), (3, ...) and (3, 3, ...). With the counts `n` they are those of the
    joint density. Those that do not exist are NaN: the ones in p at p = 0, and the ones in log phi
    or p at p = 1.
    """
    given = {"y": y, "log_mu": log_mu, "log_phi": log_phi, "p": p} | ({} if n is None else {"n": n})
    rows = _apply(Function.LOGLIK_DERIVATIVES, given, None, threads)
    return Derivatives(rows[0, ...], rows[1:4], rows[4:].reshape(3, 3, *rows.shape[1:]))


def unchecked(function: Function, *arguments: ArrayLike) -> Floats:
    """Return a function of (y, mu, phi, p) that gives NaN for any fault."""
    given = dict(zip(("y", "mu", "phi", "p"), arguments, strict=True))
    return _apply(function, given, None, None, checked=False)


def unit_deviance(
    y: ArrayLike,
    mu: ArrayLike,
    p: ArrayLike,
    *,
    out: Floats | None = None,
    threads: int | None = None,
) -> Floats:
    """Return the unit deviance d(y, mu), which is infinite outside the support."""
    return _apply(Function.UNIT_DEVIANCE, {"y": y, "mu": mu, "p": p}, out, threads)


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
        sums = np.zeros(outputs(function))
        inputs = [span(array, *part) for array in (y, mu, phi, *rest)]
        evaluate(
            function, inputs[0], inputs[1], inputs[2], np.array([p], float), inputs[3], inputs[4],
            part[1] - part[0], None, sums, y.size, parallel.level,
        )  # fmt: skip
        return sums

    first, *others = parallel.run(task, parallel.split(y.size, threads, 8192), threads)
    return sum(others, first)


def total_derivatives(
    y: Floats, mu: Floats, phi: Floats, p: float, n: Floats | None, weight: Floats, threads: int
) -> Floats:
    """Sum `logpdf_derivatives` over rows with dispersions phi / weight. Nothing is checked."""
    return _total(Function.LOGPDF_DERIVATIVES, y, mu, phi, p, n, weight, threads=threads)


def total_deviance(y: Floats, mu: Floats, p: float, weight: Floats, threads: int) -> float:
    """Sum the weighted unit deviances. Nothing is checked."""
    return float(
        _total(Function.UNIT_DEVIANCE, y, mu, np.ones(1), p, None, weight, threads=threads)[0]
    )
