"""Cholesky factors of dense matrices, by LAPACK and in place. SciPy is imported on first use."""

import math
from contextvars import ContextVar
from functools import cache
from typing import Any

import numpy as np

from tweedie_core import parallel
from tweedie_core._dense import mirror
from tweedie_core.arrays import Floats

# For the products of tall matrices, while the BLAS is held to one thread.
threads = ContextVar("threads", default=1)
_LEAST_WORK = 100_000_000  # multiplications, below which a product stays whole
_PIECES = 4


@cache
def _linalg() -> Any:
    import scipy.linalg

    return scipy.linalg


def factor(matrix: Floats) -> Floats:
    """Return L, from the lower triangle of a matrix that it may overwrite. Raises LinAlgError
    unless that is positive."""
    if not matrix.size:
        return matrix
    upper, failed = _linalg().lapack.dpotrf(matrix.T, overwrite_a=True)
    if failed or not math.isfinite(sum(upper.diagonal().tolist())):
        raise np.linalg.LinAlgError
    return np.asarray(upper.T)


def solve(lower: Floats, vectors: Floats) -> Floats:
    return np.asarray(_linalg().lapack.dpotrs(lower.T, vectors)[0]) if vectors.size else vectors


def inverse_root(lower: Floats) -> Floats:
    """Return the transposed inverse of L."""
    return np.asarray(_linalg().lapack.dtrtri(lower.T)[0]) if lower.size else lower


def invert(lower: Floats) -> None:
    """Overwrite L, which is stored by rows, with the inverse of L L'."""
    if lower.size:
        _linalg().lapack.dpotri(lower.T, overwrite_c=True)
        mirror(lower)


def _pieces(tall: Floats) -> list[slice]:
    """They do not depend on the threads, and so neither does any result."""
    is_large = tall.size * tall.shape[1] > _LEAST_WORK
    return [slice(*span) for span in parallel.split(len(tall), _PIECES if is_large else 1, 1)]


def times(tall: Floats, square: Floats) -> Floats:
    out = np.empty((len(tall), square.shape[1]))
    parallel.run(lambda k: np.matmul(tall[k], square, out=out[k]), _pieces(tall), threads.get())
    return out


def squares(tall: Floats) -> Floats:
    """Return its transpose times itself."""
    return parallel.total(lambda k: tall[k].T @ tall[k], _pieces(tall), threads.get())


def subtract_products(square: Floats, one: Floats, other: Floats) -> None:
    """Take one' other from the lower triangle of a square that is stored by rows."""
    blas = _linalg().blas
    if one is other and len(one) > 2 * len(square):
        square -= squares(one)
    elif one.size and one is other:
        blas.dsyrk(-1.0, one.T, 1.0, square.T, overwrite_c=True)
    elif one.size:
        blas.dgemm(-1.0, other.T, one.T, 1.0, square.T, trans_b=True, overwrite_c=True)


def squared_lengths(lower: Floats, rows: Floats) -> Floats:
    """Return x' (L L')^-1 x for each row x, which it may overwrite."""
    solved = _linalg().blas.dtrsm(1.0, lower.T, rows.T, trans_a=True, overwrite_b=True)
    return np.asarray(np.einsum("ij,ij->j", solved, solved))
