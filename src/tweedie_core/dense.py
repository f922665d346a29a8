"""Cholesky factors of dense matrices, by LAPACK and in place. SciPy is imported on first use."""

import math

import numpy as np

from tweedie_core._dense import mirror
from tweedie_core.arrays import Floats


def factor(matrix: Floats) -> Floats:
    """Return L, from the lower triangle of a matrix that it may overwrite. Raises LinAlgError
    unless that is positive."""
    from scipy.linalg import lapack

    if not matrix.size:
        return matrix
    upper, failed = lapack.dpotrf(matrix.T, overwrite_a=True)
    if failed or not math.isfinite(upper.trace()):
        raise np.linalg.LinAlgError
    return np.asarray(upper.T)


def solve(lower: Floats, vectors: Floats) -> Floats:
    from scipy.linalg import lapack

    return np.asarray(lapack.dpotrs(lower.T, vectors)[0]) if vectors.size else vectors


def inverse_root(lower: Floats) -> Floats:
    """Return the transposed inverse of L."""
    from scipy.linalg import lapack

    return np.asarray(lapack.dtrtri(lower.T)[0]) if lower.size else lower


def inverse(lower: Floats) -> Floats:
    """Return the inverse of L L'."""
    from scipy.linalg import lapack

    if not lower.size:
        return lower
    mirror(found := np.asarray(lapack.dpotri(lower.T)[0].T))
    return found


def squared_lengths(lower: Floats, rows: Floats) -> Floats:
    """Return x' (L L')^-1 x for each row x, which it may overwrite."""
    from scipy.linalg import blas

    solved = blas.dtrsm(1.0, lower.T, rows.T, trans_a=True, overwrite_b=True)
    return np.asarray(np.einsum("ij,ij->j", solved, solved))
