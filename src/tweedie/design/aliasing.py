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
# Rounding to two decimals leaves about this share of a sum unexplained.
_ROUNDED = 2e-3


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


def are_distinct(products: Floats, share: float = _ROUNDED) -> bool:
    """Return whether every combination of columns keeps this share of its parts' squares."""
    lowered = products.copy()
    lowered.ravel()[:: len(lowered) + 1] *= 1 - share
    return not lapack.dpotrf(lowered.T, overwrite_a=True)[1]


def weak_columns(products: Floats, helpers: Mask, share: float = _WEAK) -> dict[int, Floats]:
    """Find the columns that earlier helpers nearly determine, such as a year and its square.

    `products` is X'X for a few columns. Returns for each weak one the combination of columns
    that is its residual.
    """
    if (helpers.size < 100 or helpers.mean() > 0.3) and are_distinct(products, share):
        return {}
    size, weak, first, count = len(products), {}, 0, 0
    ends, squares = [*helpers[:-1].nonzero()[0].tolist(), size - 1], products.diagonal()
    sound, least = np.empty((len(ends), size)), share * squares  # orthonormal combinations
    for last in ends:
        run, first = slice(first, last + 1), last + 1  # in which no earlier column is a helper
        loadings = products[run].dot(sound[:count].T)
        left = squares[run] - np.einsum("ij,ij->i", loadings, loadings)
        for k in (left < least[run]).nonzero()[0].tolist():
            weak[run.start + k] = np.eye(1, size, run.start + k)[0] - loadings[k] @ sound[:count]
        if last not in weak and left[-1] > 0:
            sound[count] = loadings[-1].dot(sound[:count])
            sound[count, last] -= 1
            sound[count] /= left[-1] ** 0.5
            count += 1
    return weak


def near_sums(products: Floats, helpers: Mask) -> dict[int, Floats]:
    """Return the columns that are nearly a plain sum of others and a constant, each with the signs
    of that relation."""
    found = {}
    for column, residual in weak_columns(products, helpers, _ROUNDED).items():
        signs = np.append(0, np.rint(residual[1:]))
        if (
            np.abs(residual - signs)[1:].max(initial=0) < 0.05
            and np.abs(signs).max() == 1 < np.abs(signs).sum()
        ):
            found[column] = signs
    return found


def digits_used(values: Floats) -> int:
    """Return the significant digits that some values were rounded to. Whole numbers have 0."""
    values = np.abs(values[values != 0])
    if not (values % 1).any():
        return 0
    with np.errstate(all="ignore"):
        leading = values / 10 ** np.floor(np.log10(values))
        is_single = (values.astype(np.float32) == values).all()
    for digits in range(1, 8 if is_single else 14):
        scaled = leading * 10 ** (digits - 1)
        if (
            np.abs(scaled - np.rint(scaled))
            <= (2e-7 if is_single and digits < 6 else 2e-15) * scaled
        ).all():
            return digits
    return 7 if is_single else 16


def rounding_unit(largest: float, digits: float) -> float:
    """Return the last place that a column keeps. Whole numbers are taken as exact."""
    return float(10 ** (np.ceil(np.log10(largest)) - digits)) if digits else 0.0
