"""Columns that the others determine, and columns that they very nearly do."""

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from tweedie.frames.columns import Mask
from tweedie_core.arrays import Floats
from tweedie_core.gram import Gram

# The share of a column's square that the others must leave unexplained, for it to be estimated.
# Sums over millions of rows are good to about 1e-12.
_ALIASED = 1e-9
# Below this share, solving from X'X would cost more digits than we can spare.
_WEAK = 1e-5


def aliased_columns(gram: Gram, wanted: Mask, order: NDArray[np.intp]) -> Mask:
    """Mark each wanted column that is a combination of earlier ones in `order`, as R does."""
    squares = gram.diagonal()
    aliased = wanted & ~(squares > 0)
    head, tail, reduced, slopes = gram.eliminate_tail(wanted & ~aliased)
    norms = np.sqrt(squares[head])
    reduced = reduced / norms / norms[:, None]
    factor, failed = lapack.dpotrf(reduced) if head.size else (np.eye(1), 0)
    if not failed and factor.diagonal().min() ** 2 > 100 * _ALIASED:
        return aliased

    values, vectors = np.linalg.eigh(reduced)
    small = vectors[:, values < _ALIASED]
    null = np.zeros((wanted.size, small.shape[1]))
    null[head] = small
    null[tail] = -(slopes @ (small / norms[:, None])) * np.sqrt(squares[tail, None])
    null = np.linalg.qr(null[order])[0]
    # The last column that takes part in any relation goes, and with it one relation.
    for _ in range(null.shape[1]):
        sizes = np.linalg.norm(null, axis=1)
        last = np.flatnonzero(sizes > 1e-6)[-1]
        aliased[order[last]] = True
        direction = null[last] / sizes[last]
        null = null[:last] - np.outer(null[:last] @ direction, direction)
    return aliased


def weak_columns(products: Floats, helpers: Mask) -> dict[int, Floats]:
    """Find the columns that earlier helpers nearly determine, such as a year and its square.

    `products` is X'X for a few columns. Returns for each weak one the combination of columns
    that is its residual.
    """
    if not lapack.dpotrf(products - np.diag(_WEAK * products.diagonal()))[1]:
        return {}
    size, weak = len(products), {}
    orthonormal = np.zeros((size, size))  # combinations, for the helpers that are sound
    for k in range(size):
        residual = -orthonormal.T @ (orthonormal @ products[k])
        residual[k] += 1
        square = residual @ products[k]
        if square < _WEAK * products[k, k]:
            weak[k] = residual
        elif helpers[k] and square > 0:
            orthonormal[k] = residual / np.sqrt(square)
    return weak
