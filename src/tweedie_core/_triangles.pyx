# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False
"""Many fits of the two-way model mu[i, j] = row[i] * column[j], for the bootstrap.

Given the columns, each row's score equation has a closed-form root, and likewise the other way
round. On tables this small, alternating the two is cheaper than a Newton step.
"""

from libc.math cimport NAN, exp, fabs, isfinite, log
from libc.stdint cimport uint8_t

import numpy as np

cpdef enum Outcome:
    SOLVED
    FLOORED  # negative cells outweigh the others in some period, whose factor is held at 0
    FAILED

cdef enum:
    MOST_SWEEPS = 3000


cdef inline double _update(const double *total, const double *weight, Py_ssize_t size,
                           Py_ssize_t size_step, Py_ssize_t others, Py_ssize_t others_step,
                           const double *other, double p, double *powers, double *own,
                           bint *floored) noexcept nogil:
    """Solve for one side given the other. Returns the largest relative change, or NaN."""
    cdef Py_ssize_t i, j
    cdef double above, below, change = 0
    for j in range(others):
        powers[j] = 0 if other[j] <= 0 else 1 if p == 1 else exp((1 - p) * log(other[j]))
        powers[others + j] = powers[j] * other[j]
    for i in range(size):
        above = below = 0
        for j in range(others):
            above += total[i * size_step + j * others_step] * powers[j]
            below += weight[i * size_step + j * others_step] * powers[others + j]
        floored[0] |= above < 0
        above = 0 if above <= 0 else above / below
        if not isfinite(above + own[i] + below):
            own[i] = NAN
            return NAN
        if fabs(above - own[i]) > change * (above + own[i]):
            change = fabs(above - own[i]) / (above + own[i])
        own[i] = above
    return change


def refit(const double[:, :, ::1] totals not None, const double[:, ::1] weight not None, double p,
          double[:, ::1] rows not None, double[:, ::1] columns not None):
    """Refine `rows` and `columns`, which hold a start for each table, and return the outcomes.

    `totals` are rates times weights. Cells out of the fit have total and weight 0.
    """
    cdef Py_ssize_t tables = totals.shape[0], height = totals.shape[1], width = totals.shape[2]
    if ((weight.shape[0], weight.shape[1]) != (height, width) or height * width == 0
            or (rows.shape[0], rows.shape[1]) != (tables, height)
            or (columns.shape[0], columns.shape[1]) != (tables, width)):
        raise ValueError("the shapes do not match")
    result = np.full(tables, FAILED, np.uint8)
    cdef uint8_t[::1] outcomes = result
    cdef double[::1] powers = np.empty(2 * max(height, width))
    cdef Py_ssize_t k, i, j, _sweep
    cdef double change, plain
    cdef bint floored
    with nogil:
        for k in range(tables):
            for _sweep in range(MOST_SWEEPS):
                floored = False
                change = _update(&totals[k, 0, 0], &weight[0, 0], width, 1, height, width,
                                 &rows[k, 0], p, &powers[0], &columns[k, 0], &floored)
                change += _update(&totals[k, 0, 0], &weight[0, 0], height, width, width, 1,
                                  &columns[k, 0], p, &powers[0], &rows[k, 0], &floored)
                if not change > 1e-9:
                    break
            if not change <= 1e-9:
                continue
            outcomes[k] = FLOORED if floored else SOLVED
            # A row that paid on balance, yet ends at 0, has fallen toward a pole and not a root.
            for i in range(height if floored else 0):
                plain = 0
                for j in range(width):
                    plain += totals[k, i, j]
                if rows[k, i] == 0 and plain > 0:
                    outcomes[k] = FAILED
    return result
