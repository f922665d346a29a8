# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False
"""The loops of a sparse Cholesky factor, and of conjugate gradients. `sparse.py` has the plan."""

from cpython.exc cimport PyErr_CheckSignals
from libc.stdint cimport int32_t, int64_t, uint8_t, uint64_t

import numpy as np


cdef extern from * nogil:
    int __builtin_ctzll(uint64_t word)
    int __builtin_popcountll(uint64_t word)


cdef inline void _add_multiple(Py_ssize_t size, double factor, const double *x,
                               double *y) noexcept nogil:
    cdef Py_ssize_t k
    for k in range(size):
        y[k] += factor * x[k]


cdef class _Graph:
    """Each node's neighbours, as a row of bits that includes the node itself."""

    cdef uint64_t[:, ::1] bits
    cdef int32_t[::1] degrees, filled
    cdef uint64_t[::1] clique

    def __cinit__(self, Py_ssize_t size):
        self.bits = np.zeros((size, size // 64 + 1), np.uint64)
        self.clique = np.zeros(size // 64 + 1, np.uint64)
        self.degrees = np.zeros(size, np.int32)
        self.filled = np.zeros(size // 64 + 1, np.int32)

    cdef void join(self, const int32_t *nodes, Py_ssize_t count) noexcept:
        """Make these nodes all neighbours."""
        cdef Py_ssize_t i, k, words = 0
        cdef uint64_t new
        cdef uint64_t *row
        for i in range(count):
            if not self.clique[nodes[i] >> 6]:
                self.filled[words] = nodes[i] >> 6
                words += 1
            self.clique[nodes[i] >> 6] |= <uint64_t>1 << (nodes[i] & 63)
        for i in range(count):
            row = &self.bits[nodes[i], 0]
            for k in range(words):
                new = self.clique[self.filled[k]] & ~row[self.filled[k]]
                if new:
                    row[self.filled[k]] |= new
                    self.degrees[nodes[i]] += __builtin_popcountll(new)
        for k in range(words):
            self.clique[self.filled[k]] = 0

    cdef Py_ssize_t eliminate(self, Py_ssize_t node, int32_t *neighbours) noexcept:
        cdef Py_ssize_t k, other, count = 0
        cdef uint64_t word
        for k in range(self.bits.shape[1]):
            word = self.bits[node, k]
            while word:
                other, word = 64 * k + __builtin_ctzll(word), word & (word - 1)
                if other != node:
                    neighbours[count] = other
                    count += 1
                    self.bits[other, node >> 6] &= ~(<uint64_t>1 << (node & 63))
                    self.degrees[other] -= 1
        self.join(neighbours, count)
        self.degrees[node] = 2**31 - 1
        return count


def minimum_degree(Py_ssize_t size, const int32_t[::1] starts not None,
                   const int32_t[::1] nodes not None, double density, double most_work):
    """Eliminate the node of fewest neighbours until all have `density` of those that are left.

    The graph is a union of cliques, in compressed rows. Returns the nodes in their order and the
    neighbours of each at its turn, or None once the sum of their squared counts passes `most_work`.
    """
    cdef _Graph graph = _Graph(size)
    cdef Py_ssize_t k, node, count
    cdef int32_t[::1] neighbours = np.empty(size + 1, np.int32)
    for k in range(starts.shape[0] - 1):
        graph.join(&nodes[starts[k]], starts[k + 1] - starts[k])
    degrees, order, columns = np.asarray(graph.degrees), [], []
    for k in range(size):
        node = degrees.argmin()
        if graph.degrees[node] > 2 + density * (size - k):
            break
        count = graph.eliminate(node, &neighbours[0])
        most_work -= count * count
        if most_work < 0:
            return None
        order.append(node)
        columns.append(np.array(neighbours[:count]))
        PyErr_CheckSignals()
    return order, columns


cdef class Columns:
    """The pattern of a factor's sparse columns, which come first. The rest is a dense corner.

    Column j has entries starts[j] to starts[j + 1] below its diagonal, in rising `rows`, of which
    those from splits[j] on lie in the corner. Row j's entries are `uses`, from use_starts[j], and
    they are in the columns `owners`. What a `heavy` column does to the corner is left to the BLAS.
    """

    cdef const int64_t[::1] starts, splits, use_starts, uses
    cdef const int32_t[::1] rows, owners
    cdef const uint8_t[::1] heavy
    cdef Py_ssize_t size, sparse

    def __cinit__(self, Py_ssize_t size, starts, splits, rows, owners, use_starts, uses, heavy):
        self.starts, self.splits, self.rows, self.owners = starts, splits, rows, owners
        self.use_starts, self.uses, self.heavy = use_starts, uses, heavy
        self.size, self.sparse = size, len(heavy)

    def factor(self, double[::1] pivots, double[::1] values, double[:, ::1] corner):
        """Turn the matrix into L D L' with a unit diagonal, and the lower triangle of the corner
        into its Schur complement. Returns whether every pivot is positive."""
        cdef double[::1] work = np.zeros(self.size)
        cdef Py_ssize_t j, k, use, at, other, first = self.sparse
        cdef const int32_t *rows = &self.rows[0]
        cdef double *row
        cdef double size
        with nogil:
            for j in range(self.sparse):
                for use in range(self.use_starts[j], self.use_starts[j + 1]):
                    at, k = self.uses[use], self.owners[self.uses[use]]
                    size = values[at] * pivots[k]
                    pivots[j] -= size * values[at]
                    for other in range(at + 1, self.starts[k + 1]):
                        work[rows[other]] += size * values[other]
                if not pivots[j] > 0:
                    with gil:
                        return False
                for at in range(self.starts[j], self.starts[j + 1]):
                    values[at] = (values[at] - work[rows[at]]) / pivots[j]
                    work[rows[at]] = 0
                for at in range(self.splits[j], 0 if self.heavy[j] else self.starts[j + 1]):
                    row, size = &corner[rows[at] - first, 0], values[at] * pivots[j]
                    for other in range(self.splits[j], at + 1):
                        row[rows[other] - first] -= size * values[other]
        return True

    def substitute(self, const double[::1] values, double[:, ::1] vectors, bint backward):
        """Solve in place with the sparse columns of L, or `backward` with their transpose."""
        cdef Py_ssize_t j, at, width = vectors.shape[1]
        cdef double *x = &vectors[0, 0]
        with nogil:
            for j in range(0 if backward else self.sparse):
                for at in range(self.starts[j], self.starts[j + 1]):
                    _add_multiple(width, -values[at], x + j * width, x + self.rows[at] * width)
            for j in range(self.sparse - 1 if backward else -1, -1, -1):
                for at in range(self.starts[j], self.starts[j + 1]):
                    _add_multiple(width, -values[at], x + self.rows[at] * width, x + j * width)

    def invert(self, const double[::1] pivots, const double[::1] values,
               const double[:, ::1] corner, double[::1] diagonal, double[::1] entries):
        """Find the inverse on the pattern of L, by the recursion of Takahashi, Fagan and Chin
        (1973). `corner` is the inverse's. `entries` come in as 0, or in a heavy column as minus
        the corner times that column."""
        cdef double[::1] column = np.zeros(self.size), found = np.zeros(self.size)
        cdef Py_ssize_t j, k, at, other, first = self.sparse
        cdef const int32_t *rows = &self.rows[0]
        cdef const double *row
        cdef double total
        with nogil:
            for j in range(self.sparse - 1, -1, -1):
                for at in range(self.splits[j], 0 if self.heavy[j] else self.starts[j + 1]):
                    row = &corner[rows[at] - first, 0]
                    total = row[rows[at] - first] * values[at]
                    for other in range(self.splits[j], at):
                        total += row[rows[other] - first] * values[other]
                        entries[other] -= row[rows[other] - first] * values[at]
                    entries[at] -= total
                for at in range(self.starts[j], self.starts[j + 1]):
                    column[rows[at]], found[rows[at]] = values[at], entries[at]
                for at in range(self.starts[j], self.splits[j]):
                    k = rows[at]
                    total = diagonal[k] * values[at]
                    for other in range(self.starts[k], self.starts[k + 1]):
                        total += entries[other] * column[rows[other]]
                        found[rows[other]] -= entries[other] * values[at]
                    found[k] -= total
                diagonal[j] = 1 / pivots[j]
                for at in range(self.starts[j], self.starts[j + 1]):
                    entries[at], column[rows[at]] = found[rows[at]], 0
                    diagonal[j] -= values[at] * entries[at]


def products_at(const int32_t[::1] starts not None, const int32_t[::1] columns not None,
                const double[:, ::1] left not None, const double[:, ::1] right not None):
    """Return the entries of left right' on a pattern in compressed rows."""
    cdef double[::1] out = np.zeros(columns.shape[0])
    cdef Py_ssize_t i, at, k, width = left.shape[1]
    cdef double total
    if not (starts.shape[0] - 1 == left.shape[0] == right.shape[0]) or right.shape[1] != width:
        raise ValueError("the arrays do not match")
    with nogil:
        for i in range(left.shape[0]):
            for at in range(starts[i], starts[i + 1]):
                total = 0
                for k in range(width):
                    total += left[i, k] * right[columns[at], k]
                out[at] = total
    return np.asarray(out)


cdef void _precondition(const double[::1] pivots, const int32_t[::1] starts,
                        const int32_t[::1] columns, const double[::1] values,
                        const double[:, ::1] residual, double[:, ::1] out) noexcept nogil:
    """Solve with (U + D) D^-1 (U' + D), where U is the matrix above its diagonal."""
    cdef Py_ssize_t i, k, at, size = out.shape[0], width = out.shape[1]
    for i in range(size - 1, -1, -1):
        for k in range(width):
            out[i, k] = residual[i, k]
        for at in range(starts[i], starts[i + 1]):
            _add_multiple(width, -values[at], &out[columns[at], 0], &out[i, 0])
        for k in range(width):
            out[i, k] /= pivots[i]
    for i in range(size):
        for at in range(starts[i], starts[i + 1]):
            _add_multiple(width, -values[at] / pivots[columns[at]], &out[i, 0],
                          &out[columns[at], 0])


def conjugate_gradients(const double[::1] diagonal not None, const double[::1] pivots not None,
                        const int32_t[::1] starts not None, const int32_t[::1] columns not None,
                        const double[::1] values not None, vectors, double tolerance, int most):
    """Solve for each column of `vectors`, or return None if `most` steps do not.

    The matrix has this diagonal, and these compressed rows above it. The preconditioner is its
    incomplete factor with these `pivots`, and no other change.
    """
    cdef double[:, ::1] residual = np.array(vectors, np.float64, order="C"), solution, direction
    cdef double[:, ::1] work = np.zeros_like(residual)
    cdef Py_ssize_t i, k, at, size = residual.shape[0], width = residual.shape[1]
    cdef double[::1] first, square, before, length
    cdef bint is_done
    if not size == diagonal.shape[0] == pivots.shape[0] == starts.shape[0] - 1:
        raise ValueError("the arrays do not match")
    solution, direction = np.zeros((2, size, width))
    first, square, before, length = np.zeros((4, width))
    for step in range(most):
        with nogil:
            _precondition(pivots, starts, columns, values, residual, work)
            _inner_products(residual, work, square)
        if not step:
            first[:] = square
        is_done = True
        for k in range(width):
            is_done &= not square[k] > tolerance * tolerance * first[k]
            length[k], before[k] = square[k] / before[k] if before[k] > 0 else 0, square[k]
        if is_done:
            return np.asarray(solution)
        with nogil:
            for i in range(size):
                for k in range(width):
                    direction[i, k] = work[i, k] + length[k] * direction[i, k]
                    work[i, k] = diagonal[i] * direction[i, k]
            for i in range(size):
                for at in range(starts[i], starts[i + 1]):
                    _add_multiple(width, values[at], &direction[columns[at], 0], &work[i, 0])
                    _add_multiple(width, values[at], &direction[i, 0], &work[columns[at], 0])
            _inner_products(direction, work, length)
            for k in range(width):
                length[k] = square[k] / length[k] if length[k] > 0 else 0
            for i in range(size):
                for k in range(width):
                    solution[i, k] += length[k] * direction[i, k]
                    residual[i, k] -= length[k] * work[i, k]
        PyErr_CheckSignals()
    return None


cdef void _inner_products(const double[:, ::1] one, const double[:, ::1] other,
                          double[::1] out) noexcept nogil:
    cdef Py_ssize_t i, k
    out[:] = 0
    for i in range(one.shape[0]):
        for k in range(one.shape[1]):
            out[k] += one[i, k] * other[i, k]
