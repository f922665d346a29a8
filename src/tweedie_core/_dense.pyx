# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False
"""The steps around LAPACK's factors, which NumPy does several times as slowly."""

import numpy as np

from libc.math cimport sqrt
from libc.stdint cimport uint8_t

from tweedie_core cimport _c


def mirror(double[:, ::1] square not None):
    """Copy the lower triangle into the upper one."""
    if square.shape[0] != square.shape[1]:
        raise ValueError("the matrix is not square")
    with nogil:
        _c.tw_mirror(&square[0, 0], square.shape[0])


cdef int _check(const Py_ssize_t[::1] places, Py_ssize_t size) except -1:
    cdef Py_ssize_t k
    for k in range(places.shape[0]):
        if not 0 <= places[k] < size:
            raise IndexError("a row or column is out of range")
    return 0


def submatrix(const double[:, ::1] matrix not None, const Py_ssize_t[::1] rows not None,
              const Py_ssize_t[::1] columns not None):
    cdef double[:, ::1] part = np.empty((rows.shape[0], columns.shape[0]))
    cdef Py_ssize_t i, j
    _check(rows, matrix.shape[0])
    _check(columns, matrix.shape[1])
    with nogil:
        for i in range(rows.shape[0]):
            for j in range(columns.shape[0]):
                part[i, j] = matrix[rows[i], columns[j]]
    return np.asarray(part)


def weighted_squares(const double[:, ::1] matrix not None, weights):
    """Return (matrix ** 2) @ weights.T without the matrix's diagonal. It is quick where each row
    of `weights` is 0 outside a short span."""
    cdef const double[:, ::1] w = np.ascontiguousarray(weights)
    cdef const Py_ssize_t[::1] starts = (weights != 0).argmax(axis=1)
    cdef const Py_ssize_t[::1] stops = weights.any(axis=1) * (
        w.shape[1] - (weights[:, ::-1] != 0).argmax(axis=1))
    cdef double[:, ::1] sums = np.empty((matrix.shape[0], w.shape[0]))
    cdef Py_ssize_t i, j, k
    cdef double total
    if w.shape[1] != matrix.shape[1]:
        raise ValueError("the arrays do not match")
    with nogil:
        for i in range(matrix.shape[0]):
            for k in range(w.shape[0]):
                total = 0
                for j in range(starts[k], stops[k]):
                    total += matrix[i, j] * matrix[i, j] * w[k, j] if i != j else 0
                sums[i, k] = total
    return np.asarray(sums)


def place(const double[:, ::1] part not None, const Py_ssize_t[::1] rows not None,
          const Py_ssize_t[::1] columns not None, double[:, ::1] matrix not None):
    """Undo `submatrix`."""
    cdef Py_ssize_t i, j
    _check(rows, matrix.shape[0])
    _check(columns, matrix.shape[1])
    if part.shape[0] != rows.shape[0] or part.shape[1] != columns.shape[0]:
        raise ValueError("the arrays do not match")
    with nogil:
        for i in range(rows.shape[0]):
            for j in range(columns.shape[0]):
                matrix[rows[i], columns[j]] = part[i, j]


def with_identity(const double[:, :] left not None, const double[:] tail not None,
                  const uint8_t[:] free not None, const double[:] extra):
    """Return a copy of the two parts of a `Gram` matrix, with any `extra` on its diagonal, and the
    identity's columns for those that are not free. Raises LinAlgError unless that diagonal is
    positive."""
    cdef Py_ssize_t i, j, columns = left.shape[0], dense = left.shape[1]
    if (not columns == free.shape[0] == dense + tail.shape[0]
            or (extra is not None and extra.shape[0] != columns)):
        raise ValueError("the arrays do not match")
    copies = np.empty((columns, dense)), np.empty(columns - dense)
    cdef double[:, ::1] own = copies[0]
    cdef double[::1] own_tail = copies[1]
    cdef double pivot
    cdef bint is_positive = True
    with nogil:
        for i in range(columns):
            for j in range(dense):
                own[i, j] = left[i, j] if free[i] & free[j] else 0
            pivot = left[i, i] if i < dense else tail[i - dense]
            pivot = 1 if not free[i] else pivot if extra is None else pivot + extra[i]
            is_positive &= pivot > 0
            if i < dense:
                own[i, i] = pivot
            else:
                own_tail[i - dense] = pivot
    if not is_positive:
        raise np.linalg.LinAlgError
    return copies


def divide_rows(double[:, ::1] rows not None, const double[::1] pivots not None):
    """Return the rows over their pivots, and divide them in place by the pivots' roots."""
    cdef Py_ssize_t i, j
    if pivots.shape[0] != rows.shape[0]:
        raise ValueError("the arrays do not match")
    slopes = np.empty((rows.shape[0], rows.shape[1]))
    cdef double[:, ::1] out = slopes
    cdef double inverse, root
    with nogil:
        for i in range(rows.shape[0]):
            inverse, root = 1 / pivots[i], 1 / sqrt(pivots[i])
            for j in range(rows.shape[1]):
                out[i, j] = rows[i, j] * inverse
                rows[i, j] *= root
    return slopes
