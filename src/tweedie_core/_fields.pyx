# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False
"""The loops of Vecchia's (1988) approximation. `fields.py` has the plan."""

from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport INFINITY, exp, log, sqrt
from libc.stdint cimport int32_t

import numpy as np

cdef enum Sizes:
    LEAF = 64  # points in a box
    MOST = 32  # points in a conditional law, with its own; the side of the squares below


cdef inline double _square(const double *one, const double *other) noexcept nogil:
    return (one[0] - other[0]) ** 2 + (one[1] - other[1]) ** 2 + (one[2] - other[2]) ** 2


cdef inline double _to_box(const double *point, const double *low,
                           const double *high) noexcept nogil:
    cdef double gap, total = 0
    cdef int k
    for k in range(3):
        gap = max(low[k] - point[k], point[k] - high[k], 0)
        total += gap * gap
    return total


def farthest_first(const double[:, ::1] points not None, Py_ssize_t first, Py_ssize_t most):
    """Take next the point that is farthest from all those taken (Guinness 2018). Return for each
    point the `most` nearest among those before it, padded with -1.

    The points have three coordinates. It is quick if those that are listed together lie together.
    """
    cdef Py_ssize_t size = points.shape[0], boxes = (size + LEAF - 1) // LEAF
    if points.shape[1] != 3 or not 0 <= first < size or not 0 < most < MOST:
        raise ValueError("the arrays do not match")
    cdef double[:, ::1] low = np.minimum.reduceat(points, np.arange(0, size, LEAF))
    cdef double[:, ::1] high = np.maximum.reduceat(points, np.arange(0, size, LEAF))
    cdef double[::1] gaps = np.full(size, np.inf), widest = np.full(boxes, np.inf)
    cdef int32_t[:, ::1] nearest = np.full((size, most), -1, np.int32)
    cdef double squares[MOST]
    cdef double square, reach
    cdef Py_ssize_t i, k, turn, box, point = first
    for _ in range(size):
        gaps[point] = -1
        for k in range(most):
            squares[k] = INFINITY
        for turn in range(boxes):
            box = (point // LEAF + turn) % boxes
            reach = _to_box(&points[point, 0], &low[box, 0], &high[box, 0])
            if turn and reach >= max(widest[box], squares[most - 1]):
                continue
            widest[box] = -1
            for i in range(box * LEAF, min(box * LEAF + LEAF, size)):
                square = _square(&points[point, 0], &points[i, 0])
                if gaps[i] >= 0:
                    gaps[i] = min(gaps[i], square)
                    widest[box] = max(widest[box], gaps[i])
                elif square < squares[most - 1] and i != point:
                    k = most - 1
                    while k and squares[k - 1] > square:
                        squares[k], nearest[point, k] = squares[k - 1], nearest[point, k - 1]
                        k -= 1
                    squares[k], nearest[point, k] = square, i
        box = 0
        for k in range(boxes):
            box = k if widest[k] > widest[box] else box
        point = box * LEAF
        for i in range(box * LEAF, min(box * LEAF + LEAF, size)):
            point = i if gaps[i] > gaps[point] else point
        PyErr_CheckSignals()
    return np.asarray(nearest)


cdef inline void _forward(double lower[32][32], double *x, int size) noexcept nogil:
    """The diagonal holds its reciprocals."""
    cdef int j, k
    for j in range(size):
        x[j] *= lower[j][j]
        for k in range(j + 1, size):
            x[k] -= lower[j][k] * x[j]


cdef inline void _backward(double lower[32][32], double *x, int size) noexcept nogil:
    cdef int j, k
    for j in range(size - 1, -1, -1):
        x[j] *= lower[j][j]
        for k in range(j):
            x[k] -= lower[j][k] * x[j]


def conditionals(const double[:, ::1] distances not None, const int32_t[:, ::1] places not None,
                 const int32_t[::1] sizes not None, double nugget, double decay,
                 double[:, ::1] out not None):
    """Add up the precision of a field with the covariance exp(-decay * distance) + nugget * I.

    Law i is of the last of sizes[i] points given the others. Its pairs of points are listed as a
    lower triangle, with their `distances` and their `places` among the rows of `out`. That has
    three columns: the precision, and minus its derivatives in the logarithms of the nugget and of
    the range. Returns the same three of the log-determinant.
    """
    cdef double lower[32][32]  # and its transpose
    cdef double correlation[32 * 32]
    cdef double row[MOST]
    cdef double by_nugget[MOST]
    cdef double by_range[MOST]
    cdef double total, value = 0, nugget_slope = 0, range_slope = 0
    cdef double *entry
    cdef Py_ssize_t i
    cdef int j, k, n, at, size
    with nogil:
        for i in range(sizes.shape[0]):
            size, at = sizes[i], 0
            for j in range(size):
                for k in range(j):
                    # A floor keeps the pattern whole, and slow subnormal numbers out.
                    lower[k][j] = correlation[at + k] = exp(-min(decay * distances[i, at + k], 30))
                lower[j][j], row[j], by_range[j] = 1 + nugget, 0, 0
                at += j + 1
            for j in range(size):
                lower[j][j] = 1 / sqrt(lower[j][j])
                for k in range(j + 1, size):
                    lower[k][j] = lower[j][k] = lower[j][k] * lower[j][j]
                for k in range(j + 1, size):
                    for n in range(k, size):
                        lower[k][n] -= lower[j][k] * lower[j][n]
            # The last row of the factor's inverse is the law's standardised residual.
            row[size - 1], at = 1, 0
            _backward(lower, row, size)
            for j in range(size):
                for k in range(j):
                    total = correlation[at + k] * decay * distances[i, at + k]
                    by_range[j] += total * row[k]
                    by_range[k] += total * row[j]
                by_nugget[j] = nugget * row[j]
                at += j + 1
            _forward(lower, by_nugget, size)
            _forward(lower, by_range, size)
            value += 2 * log(row[size - 1])
            nugget_slope += by_nugget[size - 1]
            range_slope += by_range[size - 1]
            by_nugget[size - 1] /= 2
            by_range[size - 1] /= 2
            _backward(lower, by_nugget, size)
            _backward(lower, by_range, size)
            at = 0
            for j in range(size):
                for k in range(j + 1):
                    entry = &out[places[i, at + k], 0]
                    entry[0] += row[j] * row[k]
                    entry[1] += row[j] * by_nugget[k] + by_nugget[j] * row[k]
                    entry[2] += row[j] * by_range[k] + by_range[j] * row[k]
                at += j + 1
    return value, nugget_slope, range_slope
