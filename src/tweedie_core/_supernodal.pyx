# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False
"""The loops of a Cholesky factor in dense panels. `supernodal.py` has the plan."""

from cpython.exc cimport PyErr_CheckSignals
from cpython.pycapsule cimport PyCapsule_GetName, PyCapsule_GetPointer
from libc.stdint cimport int32_t, int64_t
from libc.string cimport memcpy

import numpy as np
from scipy.linalg import cython_blas, cython_lapack

ctypedef void (*general_t)(char *, char *, int *, int *, int *, double *, const double *, int *,
                           const double *, int *, double *, double *, int *) noexcept nogil
ctypedef void (*symmetric_t)(char *, char *, int *, int *, double *, const double *, int *,
                             const double *, int *, double *, double *, int *) noexcept nogil
ctypedef void (*square_t)(char *, char *, int *, int *, double *, const double *, int *, double *,
                          double *, int *) noexcept nogil
ctypedef void (*triangular_t)(char *, char *, char *, char *, int *, int *, double *,
                              const double *, int *, double *, int *) noexcept nogil
ctypedef void (*in_place_t)(char *, int *, double *, int *, int *) noexcept nogil
ctypedef void (*invert_t)(char *, char *, int *, double *, int *, int *) noexcept nogil


cdef void *_routine(module, name) except NULL:
    """SciPy's own BLAS, which is found at run time so that building needs no SciPy."""
    capsule = module.__pyx_capi__[name]
    if b", int *" not in PyCapsule_GetName(capsule):
        raise ImportError(f"SciPy's {name} does not take 32-bit sizes")
    return PyCapsule_GetPointer(capsule, PyCapsule_GetName(capsule))


cdef general_t dgemm = <general_t>_routine(cython_blas, "dgemm")
cdef symmetric_t dsymm = <symmetric_t>_routine(cython_blas, "dsymm")
cdef square_t dsyrk = <square_t>_routine(cython_blas, "dsyrk")
cdef triangular_t dtrmm = <triangular_t>_routine(cython_blas, "dtrmm")
cdef in_place_t dpotrf = <in_place_t>_routine(cython_lapack, "dpotrf")
cdef in_place_t dlauum = <in_place_t>_routine(cython_lapack, "dlauum")
cdef invert_t dtrtri = <invert_t>_routine(cython_lapack, "dtrtri")
cdef double ONE = 1, ZERO = 0, MINUS = -1


cdef class Panels:
    """Panel j has the columns firsts[j] to firsts[j + 1], and lies by columns from offsets[j]. Its
    rising `rows`, from starts[j], begin with those columns. `owners` has each column's panel."""

    cdef const int64_t[::1] firsts, starts, offsets
    cdef const int32_t[::1] rows, owners
    cdef Py_ssize_t count, deepest, largest

    def __cinit__(self, firsts, starts, offsets, rows, owners):
        self.firsts, self.starts, self.offsets = firsts, starts, offsets
        self.rows, self.owners, self.count = rows, owners, len(firsts) - 1
        below = np.diff(starts) - np.diff(firsts)
        self.deepest, self.largest = below.max() + 1, (below * np.diff(firsts)).max() + 1

    def __reduce__(self):
        arrays = [self.firsts, self.starts, self.offsets, self.rows, self.owners]
        return Panels, tuple(map(np.asarray, arrays))

    cdef void exchange(self, Py_ssize_t panel, double *values, double *square, int32_t *places,
                       bint fetch) noexcept nogil:
        """Add to later panels the lower triangle of a square on a panel's rows below its own
        columns, or `fetch` it from them."""
        cdef Py_ssize_t first = self.starts[panel] + self.firsts[panel + 1] - self.firsts[panel]
        cdef Py_ssize_t i, j, at, height = 0, owner = -1, size = self.starts[panel + 1] - first
        cdef const int32_t *rows = &self.rows[0] + first
        cdef const int32_t *theirs
        cdef double *column
        for j in range(size):
            if self.owners[rows[j]] != owner:
                owner = self.owners[rows[j]]
                theirs, at = &self.rows[self.starts[owner]], rows[j] - self.firsts[owner]
                height = self.starts[owner + 1] - self.starts[owner]
                for i in range(j, size):
                    while theirs[at] != rows[i]:
                        at += 1
                    places[i] = at
            column = values + self.offsets[owner] + places[j] * height
            if fetch:
                for i in range(j, size):
                    square[j * size + i] = column[places[i]]
            else:
                for i in range(j, size):
                    column[places[i]] += square[j * size + i]

    def factor(self, double[::1] values):
        """Turn the matrix into its factor L, with each panel's own triangle inverted. Returns
        whether the matrix is positive."""
        cdef double[::1] square = np.empty(self.deepest * self.deepest)
        cdef int32_t[::1] places = np.empty(self.deepest, np.int32)
        cdef int width, height, below, failed
        cdef double *own
        cdef Py_ssize_t j
        for j in range(self.count):
            width, height = self.firsts[j + 1] - self.firsts[j], self.starts[j + 1] - self.starts[j]
            own, below = &values[self.offsets[j]], height - width
            with nogil:
                dpotrf("L", &width, own, &height, &failed)
                if not failed:
                    dtrtri("L", "N", &width, own, &height, &failed)
                if below and not failed:
                    dtrmm("R", "L", "T", "N", &below, &width, &ONE, own, &height, own + width,
                          &height)
                    dsyrk("L", "N", &below, &width, &MINUS, own + width, &height, &ZERO,
                          &square[0], &below)
                    self.exchange(j, &values[0], &square[0], &places[0], False)
            if failed:
                return False
            PyErr_CheckSignals()
        return True

    def solve(self, const double[::1] values, double[:, ::1] vectors):
        """Solve in place for each column of `vectors`."""
        cdef int width, height, below, many = vectors.shape[1]
        cdef double[:, ::1] work = np.empty((self.deepest, many))
        cdef const double *own
        cdef const int32_t *rows
        cdef double *x
        cdef Py_ssize_t i, j, k, turn
        with nogil:
            for turn in range(2 * self.count):
                j = min(turn, 2 * self.count - 1 - turn)
                width = self.firsts[j + 1] - self.firsts[j]
                height = self.starts[j + 1] - self.starts[j]
                own, below = &values[self.offsets[j]], height - width
                x, rows = &vectors[self.firsts[j], 0], &self.rows[self.starts[j]] + width
                if turn == j:
                    dtrmm("R", "L", "T", "N", &many, &width, &ONE, own, &height, x, &many)
                    dgemm("N", "T", &many, &below, &width, &ONE, x, &many, own + width, &height,
                          &ZERO, &work[0, 0], &many)
                    for i in range(below):
                        for k in range(many):
                            vectors[rows[i], k] -= work[i, k]
                else:
                    for i in range(below):
                        for k in range(many):
                            work[i, k] = vectors[rows[i], k]
                    dgemm("N", "N", &many, &width, &below, &MINUS, &work[0, 0], &many,
                          own + width, &height, &ONE, x, &many)
                    dtrmm("R", "L", "N", "N", &many, &width, &ONE, own, &height, x, &many)

    def invert(self, double[::1] values):
        """Turn the factor into the inverse on its own pattern, by the recursion of Takahashi, Fagan
        and Chin (1973), a panel at a time."""
        cdef double[::1] square = np.empty(self.deepest * self.deepest)
        cdef double[::1] slopes = np.empty(self.largest)
        cdef int32_t[::1] places = np.empty(self.deepest, np.int32)
        cdef int width, height, below, failed
        cdef double *own
        cdef Py_ssize_t j, k
        for j in range(self.count - 1, -1, -1):
            width, height = self.firsts[j + 1] - self.firsts[j], self.starts[j + 1] - self.starts[j]
            own, below = &values[self.offsets[j]], height - width
            with nogil:
                if below:
                    for k in range(width):
                        memcpy(&slopes[k * below], own + k * height + width, below * sizeof(double))
                    dtrmm("R", "L", "N", "N", &below, &width, &ONE, own, &height, &slopes[0],
                          &below)
                dlauum("L", &width, own, &height, &failed)
                if below:
                    self.exchange(j, &values[0], &square[0], &places[0], True)
                    dsymm("L", "L", &below, &width, &MINUS, &square[0], &below, &slopes[0], &below,
                          &ZERO, own + width, &height)
                    dgemm("T", "N", &width, &width, &below, &MINUS, &slopes[0], &below,
                          own + width, &height, &ONE, own, &height)
            PyErr_CheckSignals()
