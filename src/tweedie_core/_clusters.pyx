# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False
"""Work on clusters of rows, in time linear in their size: GEE's blocks, and sandwiches."""

cimport cython
from libc.math cimport fabs, pow, sqrt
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
    BATCH = 64  # vectors whose outer products are added together
    PITCH = 72  # not a power of two, so that the columns spread over the cache
    WIDEST_BATCH = 200


@cython.final
cdef class _OuterProducts:
    """Adds t t' to a lower triangle, for vectors t that are sums of weighted rows of a design.

    Narrow vectors are batched for the vector kernel. Wide ones are mostly zeros, and are not.
    """

    cdef _c.tw_design *design
    cdef const _c.tw_kernels *kernels
    cdef bint batched
    cdef Py_ssize_t filled, touched
    cdef double[:, ::1] matrix
    cdef double[::1] buffer
    cdef size_t[::1] entries  # pointers into the batch, or the columns touched
    cdef uint8_t[::1] is_touched

    def __cinit__(self, Columns columns not None, double[:, ::1] matrix not None, int level):
        cdef Py_ssize_t size = columns.design.columns, column
        if matrix.shape[0] != size or matrix.shape[1] != size:
            raise ValueError("the matrix does not match the design")
        self.design, self.kernels, self.matrix = &columns.design, _c.kernels_at(level), matrix
        self.batched = size <= WIDEST_BATCH
        self.buffer = np.zeros(size * (PITCH if self.batched else 1))
        self.entries, self.is_touched = np.zeros(size, np.uintp), np.zeros(size, np.uint8)
        for column in range(size if self.batched else 0):
            self.entries[column] = <size_t>&self.buffer[column * PITCH]

    cdef inline void _add(self, Py_ssize_t column, double value) noexcept nogil:
        if self.batched:
            self.buffer[column * PITCH + self.filled] += value
            return
        self.buffer[column] += value
        if not self.is_touched[column]:
            self.is_touched[column] = True
            self.entries[self.touched] = column
            self.touched += 1

    cdef inline void add_row(self, Py_ssize_t row, double weight) noexcept nogil:
        cdef const _c.tw_design *design = self.design
        cdef const _c.tw_term *term
        cdef Py_ssize_t j, code
        self._add(0, weight)
        for j in range(design.numerics):
            self._add(1 + j, weight * design.numeric[j].data[row * design.numeric[j].stride])
        for j in range(design.terms):
            term = &design.term[j]
            if term.width == 1:
                code = (<const uint8_t *>term.codes)[row]
            elif term.width == 2:
                code = (<const uint16_t *>term.codes)[row]
            else:
                code = (<const uint32_t *>term.codes)[row]
            self._add(term.first + min(code, term.levels - 1),
                      weight if term.values == NULL else weight * term.values[row])
        if design.sparse_starts != NULL:
            for j in range(design.sparse_starts[row], design.sparse_starts[row + 1]):
                self._add(1 + design.numerics + design.sparse_columns[j],
                          weight * design.sparse_values[j])

    cdef void end_vector(self) noexcept nogil:
        cdef Py_ssize_t a, b
        cdef size_t i, j
        if self.batched:
            self.filled += 1
            if self.filled == BATCH:
                self.flush()
            return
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
            self.kernels.outer_products(<const double **>&self.entries[0], self.design.columns,
                                        BATCH, &self.matrix[0, 0])
            memset(&self.buffer[0], 0, self.buffer.shape[0] * sizeof(double))
            self.filled = 0


@cython.final
cdef class Blocks:
    """Cluster c holds the rows order[starts[c]:starts[c + 1]], whose periods, if any, rise.

    `periods` is in the same order. For the unstructured correlation they count from 0, and
    `patterns` says for each cluster which matrix of a stack belongs to its set of periods.
    """

    cdef const int64_t[::1] order, starts, periods, patterns
    cdef readonly Py_ssize_t rows, count
    cdef int64_t last_period, last_pattern

    def __cinit__(self, order, starts, periods, patterns):
        self.order, self.starts, self.periods, self.patterns = order, starts, periods, patterns
        self.rows, self.count = len(order), len(starts) - 1
        if (self.count < 0 or starts[0] != 0 or starts[self.count] != self.rows
                or len(periods) != self.rows or len(patterns) != self.count
                or (np.diff(starts) < 1).any() or order.max(initial=-1) >= self.rows
                or min(order.min(initial=0), periods.min(initial=0), patterns.min(initial=0)) < 0):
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

    def standardise(self, Py_ssize_t first, Py_ssize_t last, const double[::1] eta not None,
                    const double[::1] weight not None, const double[::1] total not None, double p,
                    double[::1] slope not None, double[::1] residual not None):
        """Write d mu / d eta and y - mu, each over the root of mu^p / w, for the log link."""
        cdef Py_ssize_t i, k
        self._check(first, last, (eta, weight, total, slope, residual))
        with nogil:
            for k in range(self.starts[first], self.starts[last]):
                i = self.order[k]
                slope[i] = sqrt(weight[i]) * _c.tw_exp((1 - p / 2) * eta[i])
                residual[i] = -slope[i]
                if total[i] != 0:
                    residual[i] *= 1 - total[i] / weight[i] * _c.tw_exp(-eta[i])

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
                    value = residual[self.order[k]]
                    if structure == EXCHANGEABLE:
                        products += total * value
                        pairs += k - self.starts[c]
                        total += value
                    elif structure == AR1:
                        if k > self.starts[c] and self.periods[k] == self.periods[k - 1] + 1:
                            products += value * residual[self.order[k - 1]]
                            pairs += 1
                    elif structure == UNSTRUCTURED:
                        for j in range(self.starts[c], k):
                            sums[0, self.periods[k], self.periods[j]] += (
                                value * residual[self.order[j]])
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
                            total += row[self.periods[j]] * values[self.order[j]]
                        out[self.order[k]] = 0
                        for j in range(begin, k + 1):
                            out[self.order[j]] += row[self.periods[j]] * total
                elif structure == AR1:
                    out[self.order[begin]] = values[self.order[begin]]
                    for k in range(begin + 1, end):
                        decay = self._decay(k, rho)
                        total = values[self.order[k]] - decay * values[self.order[k - 1]]
                        out[self.order[k]] = total / (1 - decay * decay)
                        out[self.order[k - 1]] -= decay * out[self.order[k]]
                else:
                    total = 0
                    for k in range(begin, end):
                        total += values[self.order[k]]
                    total *= rho / (1 + (end - begin - 1) * rho)
                    for k in range(begin, end):
                        out[self.order[k]] = (values[self.order[k]] - total) / (1 - rho)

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
                            outer.add_row(self.order[j],
                                          row[self.periods[j]] * weight[self.order[j]])
                    elif structure == AR1 and k > begin:
                        decay = self._decay(k, rho)
                        factor = 1 / sqrt(1 - decay * decay)
                        outer.add_row(self.order[k - 1],
                                      -decay * factor * weight[self.order[k - 1]])
                    outer.add_row(self.order[k], factor * weight[self.order[k]])
                    if structure >= AR1 or k == end - 1:
                        outer.end_vector()
            outer.flush()
