# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False
"""Work on clusters of rows, in time linear in their size: GEE's blocks, and sandwiches."""

cimport cython
from libc.math cimport fabs, pow, sqrt
from libc.stddef cimport ptrdiff_t
from libc.stdint cimport int64_t, uint8_t, uint16_t, uint32_t
from libc.string cimport memset

import numpy as np

from tweedie_core cimport _c
from tweedie_core._rows cimport Columns

cpdef enum Structure:
    INDEPENDENCE
    EXCHANGEABLE
    AR1
    UNSTRUCTURED

cdef enum:
    BATCH = 48  # vectors whose outer products are added together
    WIDEST_BATCH = 200
    QUEUE = 256  # rows that are added to their vectors together, a column at a time

ctypedef fused code:
    uint8_t
    uint16_t
    uint32_t


@cython.final
cdef class _OuterProducts:
    """Adds t t' to a lower triangle, for vectors t that are sums of weighted rows of a design.

    Narrow vectors are batched for the vector kernel. Wide ones are mostly zeros, and are not.
    """

    cdef _c.tw_design *design
    cdef const _c.tw_kernels *kernels
    cdef bint batched
    cdef Py_ssize_t pitch, filled, touched
    cdef double[:, ::1] matrix
    cdef double[::1] buffer
    cdef Py_ssize_t[::1] entries  # of a wide vector, the columns touched
    cdef uint8_t[::1] is_touched
    cdef Py_ssize_t[::1] row_columns  # of one row of a term with a curve
    cdef double[::1] row_values
    cdef Py_ssize_t queued
    cdef Py_ssize_t[QUEUE] rows
    cdef double[QUEUE] weights
    cdef double *vectors[QUEUE]

    def __cinit__(self, Columns columns not None, double[:, ::1] matrix not None, int level):
        cdef Py_ssize_t size = columns.design.columns
        if matrix.shape[0] != size or matrix.shape[1] != size:
            raise ValueError("the matrix does not match the design")
        self.design, self.kernels, self.matrix = &columns.design, _c.kernels_at(level), matrix
        self.batched, self.pitch = size <= WIDEST_BATCH, (size + 15) // 16 * 16
        room = np.zeros(self.pitch * (BATCH if self.batched else 1) + 8)
        self.buffer = room[(64 - room.ctypes.data % 64) // 8:]  # on a cache line
        self.entries, self.is_touched = np.zeros(size, np.intp), np.zeros(size, np.uint8)
        self.row_columns, self.row_values = np.zeros(size, np.intp), np.zeros(size)

    cdef inline void add_row(self, Py_ssize_t row, double weight) noexcept nogil:
        self.rows[self.queued], self.weights[self.queued] = row, weight
        self.vectors[self.queued] = &self.buffer[self.filled * self.pitch]
        self.queued += 1
        if self.queued == QUEUE:
            self._drain()

    cdef inline void _touch(self, Py_ssize_t column) noexcept nogil:
        if not self.batched and not self.is_touched[column]:
            self.is_touched[column] = True
            self.entries[self.touched] = column
            self.touched += 1

    cdef inline void _add_term(self, const _c.tw_term *term, const code *codes) noexcept nogil:
        cdef Py_ssize_t k, column, first = term.first, last = term.factor.levels - 1
        cdef const double *values = term.values
        for k in range(self.queued):
            column = first + min(<Py_ssize_t>codes[self.rows[k]], last)
            self.vectors[k][column] += (
                self.weights[k] if values == NULL else self.weights[k] * values[self.rows[k]])
        for k in range(0 if self.batched else self.queued):
            self._touch(first + min(<Py_ssize_t>codes[self.rows[k]], last))

    cdef void _add_curved(self, const _c.tw_term *term) noexcept nogil:
        cdef Py_ssize_t k, e
        cdef ptrdiff_t *columns = <ptrdiff_t *>&self.row_columns[0]
        cdef double *values = &self.row_values[0]
        for k in range(self.queued):
            _c.tw_term_row(self.design, term, self.rows[k], columns, values)
            for e in range(term.entries):
                self.vectors[k][columns[e]] += self.weights[k] * values[e]
                self._touch(columns[e])

    cdef void _drain(self) noexcept nogil:
        cdef const _c.tw_design *design = self.design
        cdef const _c.tw_term *term
        cdef _c.tw_strided numeric
        cdef Py_ssize_t j, k, column
        for k in range(self.queued):
            self.vectors[k][0] += self.weights[k]
        self._touch(0)
        for j in range(design.numerics):
            numeric, column = design.numeric[j], design.position[1 + j]
            for k in range(self.queued):
                self.vectors[k][column] += (
                    self.weights[k] * numeric.data[self.rows[k] * numeric.stride])
            self._touch(column)
        for j in range(design.terms):
            term = &design.term[j]
            if term.curves:
                self._add_curved(term)
            elif term.factor.width == 1:
                self._add_term(term, <const uint8_t *>term.factor.data)
            elif term.factor.width == 2:
                self._add_term(term, <const uint16_t *>term.factor.data)
            else:
                self._add_term(term, <const uint32_t *>term.factor.data)
        for k in range(self.queued if design.sparse_starts != NULL else 0):
            for j in range(design.sparse_starts[self.rows[k]],
                           design.sparse_starts[self.rows[k] + 1]):
                column = 1 + design.numerics + design.sparse_columns[j]
                self.vectors[k][column] += self.weights[k] * design.sparse_values[j]
                self._touch(column)
        self.queued = 0

    cdef void end_vector(self) noexcept nogil:
        cdef Py_ssize_t a, b, i, j
        if self.batched:
            self.filled += 1
            if self.filled == BATCH:
                self.flush()
            return
        self._drain()
        for a in range(self.touched):
            i = self.entries[a]
            for b in range(a + 1):
                j = self.entries[b]
                self.matrix[max(i, j), min(i, j)] += self.buffer[i] * self.buffer[j]
        for a in range(self.touched):
            self.buffer[self.entries[a]] = 0
            self.is_touched[self.entries[a]] = False
        self.touched = 0

    cdef void flush(self) noexcept nogil:
        if self.filled:
            self._drain()
            self.kernels.outer_products(&self.buffer[0], self.filled, self.pitch,
                                        self.design.columns, &self.matrix[0, 0])
            memset(&self.buffer[0], 0, self.buffer.shape[0] * sizeof(double))
            self.filled = 0


@cython.final
cdef class Blocks:
    """Cluster c holds the rows from starts[c] up to starts[c + 1], whose periods rise.

    For the unstructured correlation the periods count from 0, and `patterns` says for each
    cluster which matrix of a stack belongs to its set of periods.
    """

    cdef const int64_t[::1] starts, periods, patterns
    cdef Py_ssize_t rows, count
    cdef int64_t last_period, last_pattern

    def __cinit__(self, starts, periods, patterns):
        self.starts, self.periods, self.patterns = starts, periods, patterns
        self.rows, self.count = len(periods), len(starts) - 1
        if (self.count < 0 or starts[0] != 0 or starts[self.count] != self.rows
                or len(patterns) != self.count or (np.diff(starts) < 1).any()
                or min(periods.min(initial=0), patterns.min(initial=0)) < 0):
            raise ValueError("the clusters do not partition the rows")
        self.last_period, self.last_pattern = periods.max(initial=0), patterns.max(initial=0)

    cdef _check(self, Py_ssize_t first, Py_ssize_t last, tuple arrays):
        if not 0 <= first <= last <= self.count:
            raise ValueError("the clusters are out of range")
        for array in arrays:
            if array.shape[0] != self.rows:
                raise ValueError("an array does not have one value per row")

    cdef _check_stack(self, Structure structure, const double[:, :, ::1] stack):
        if structure == UNSTRUCTURED and (stack is None or stack.shape[0] <= self.last_pattern
                                          or min(stack.shape[1], stack.shape[2])
                                          <= self.last_period):
            raise ValueError("a pattern or a period has no matrix")

    def standardise(self, Py_ssize_t first, Py_ssize_t last, const double[::1] weight not None,
                    const double[::1] total not None, double p, double[::1] eta_to_slope not None,
                    double[::1] residual not None, int level):
        """Write d mu / d eta over eta, and y - mu, each over sqrt(mu^p / w), for the log link."""
        cdef const _c.tw_kernels *kernels = _c.kernels_at(level)
        self._check(first, last, (weight, total, eta_to_slope, residual))
        cdef Py_ssize_t start = self.starts[first]
        with nogil:
            kernels.standardise(self.starts[last] - start, &weight[start], &total[start], p,
                                &eta_to_slope[start], &residual[start])

    def moments(self, Py_ssize_t first, Py_ssize_t last, Structure structure,
                const double[::1] residual not None):
        """Return the sums of products of residuals, and the numbers of pairs, stacked.

        There is one of each per pair of periods for the unstructured correlation, else one.
        """
        cdef Py_ssize_t width = self.last_period + 1 if structure == UNSTRUCTURED else 1, c, j, k
        cdef double total, products = 0, pairs = 0, value
        self._check(first, last, (residual,))
        result = np.zeros((2, width, width))
        cdef double[:, :, ::1] sums = result
        with nogil:
            for c in range(first, last):
                total = 0
                for k in range(self.starts[c], self.starts[c + 1]):
                    value = residual[k]
                    if structure == EXCHANGEABLE:
                        products += total * value
                        pairs += k - self.starts[c]
                        total += value
                    elif structure == AR1:
                        if k > self.starts[c] and self.periods[k] == self.periods[k - 1] + 1:
                            products += value * residual[k - 1]
                            pairs += 1
                    elif structure == UNSTRUCTURED:
                        for j in range(self.starts[c], k):
                            sums[0, self.periods[k], self.periods[j]] += value * residual[j]
                            sums[1, self.periods[k], self.periods[j]] += 1
        sums[0, 0, 0] += products
        sums[1, 0, 0] += pairs
        return result

    cdef inline double _decay(self, Py_ssize_t k, double rho) noexcept nogil:
        cdef int64_t gap = self.periods[k] - self.periods[k - 1]
        return rho if gap == 1 else pow(rho, <double>gap)

    def solve(self, Py_ssize_t first, Py_ssize_t last, Structure structure, double rho,
              const double[:, :, ::1] whitening, const double[::1] values not None,
              double[::1] out not None):
        """Write R^-1 values, cluster by cluster. `whitening` stacks inverse Cholesky factors."""
        cdef Py_ssize_t c, j, k, begin, end
        cdef double total, decay
        cdef const double *row
        self._check(first, last, (values, out))
        self._check_stack(structure, whitening)
        with nogil:
            for c in range(first, last):
                begin, end = self.starts[c], self.starts[c + 1]
                if structure == UNSTRUCTURED:
                    for k in range(begin, end):
                        row, total = &whitening[self.patterns[c], self.periods[k], 0], 0
                        for j in range(begin, k + 1):
                            total += row[self.periods[j]] * values[j]
                        out[k] = 0
                        for j in range(begin, k + 1):
                            out[j] += row[self.periods[j]] * total
                elif structure == AR1:
                    out[begin] = values[begin]
                    for k in range(begin + 1, end):
                        decay = self._decay(k, rho)
                        total = values[k] - decay * values[k - 1]
                        out[k] = total / (1 - decay * decay)
                        out[k - 1] -= decay * out[k]
                else:
                    total = 0
                    for k in range(begin, end):
                        total += values[k]
                    total *= rho / (1 + (end - begin - 1) * rho)
                    for k in range(begin, end):
                        out[k] = (values[k] - total) / (1 - rho)

    def products(self, Py_ssize_t first, Py_ssize_t last, Structure structure, double rho,
                 const double[:, :, ::1] whitening, Columns columns not None,
                 const double[::1] weight not None, matrix, int level):
        """Add to a lower triangle, with Z = diag(weight) X and t a cluster's sum of Z's rows:

        the sum of t t' (INDEPENDENCE); the same, each times |rho| / (1 + (n - 1) rho)
        (EXCHANGEABLE); or Z' R^-1 Z (AR1 and UNSTRUCTURED).
        """
        cdef _OuterProducts outer = _OuterProducts(columns, matrix, level)
        cdef Py_ssize_t c, j, k, begin, end
        cdef double factor, decay
        cdef const double *row
        self._check(first, last, (weight,))
        self._check_stack(structure, whitening)
        if columns.rows != self.rows:
            raise ValueError("the design does not have the clusters' rows")
        with nogil:
            for c in range(first, last):
                begin, end, factor = self.starts[c], self.starts[c + 1], 1
                if structure == EXCHANGEABLE:
                    factor = sqrt(fabs(rho) / (1 + (end - begin - 1) * rho))
                for k in range(begin, end):
                    if structure == UNSTRUCTURED:
                        row = &whitening[self.patterns[c], self.periods[k], 0]
                        factor = row[self.periods[k]]
                        for j in range(begin, k):
                            outer.add_row(j, row[self.periods[j]] * weight[j])
                    elif structure == AR1 and k > begin:
                        decay = self._decay(k, rho)
                        factor = 1 / sqrt(1 - decay * decay)
                        outer.add_row(k - 1, -decay * factor * weight[k - 1])
                    outer.add_row(k, factor * weight[k])
                    if structure >= AR1 or k == end - 1:
                        outer.end_vector()
            outer.flush()
