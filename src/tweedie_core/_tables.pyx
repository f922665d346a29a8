# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False
"""Rows' scores summed into the cells of many tables, and the evidence that each holds."""

from libc.math cimport log, sqrt
from libc.stdint cimport int32_t, uint8_t
from libc.stdlib cimport calloc, free, malloc
from libc.string cimport memset


cdef extern from * nogil:
    """
    typedef float tw_four __attribute__((vector_size(16), aligned(4)));

    static void tw_scatter_four(Py_ssize_t rows, const float *scores, const uint8_t *first,
                                const uint8_t *second, size_t width, float *cells) {
        const tw_four *from = (const tw_four *)scores;
        tw_four *to = (tw_four *)cells;
        _Pragma("GCC unroll 4")
        for (Py_ssize_t i = 0; i < rows; i++) to[first[i] * width + second[i]] += from[i];
    }
    """
    void tw_scatter_four(Py_ssize_t rows, const float *scores, const uint8_t *first,
                         const uint8_t *second, size_t width, float *cells)


ctypedef fused code:
    uint8_t
    int32_t

# The scores of this many rows stay in cache for all the tables, and their sums in single precision
# keep five digits.
cdef enum:
    CHUNK = 16384


def pack(const double[::1] score not None, const double[::1] information not None, double unit,
         float[:, ::1] out not None):
    """Write each row's score, information and squared score, in a `unit` that suits floats."""
    cdef Py_ssize_t i, rows = out.shape[0]
    if score.shape[0] != rows or information.shape[0] != rows or out.shape[1] != 4:
        raise ValueError("the arrays do not match")
    with nogil:
        for i in range(rows):
            out[i, 0], out[i, 1] = score[i] / unit, information[i] / unit
            out[i, 2], out[i, 3] = out[i, 0] * out[i, 0], 0


def add_pairs(const float[:, ::1] scores not None, list columns not None,
              const Py_ssize_t[:, ::1] tables not None, double[:, ::1] out not None):
    """Each row of `tables` has two columns' places, a width, and the table's start and stop in
    `out`. A row's cell is its first code times the width, plus its second."""
    cdef Py_ssize_t k, i, j, chunk, start, size, rows = scores.shape[0], count = len(columns)
    cdef const uint8_t[::1] column
    if scores.shape[1] != 4 or tables.shape[1] != 5 or out.shape[1] != 3:
        raise ValueError("the arrays do not match")
    for k in range(tables.shape[0]):
        if not (0 <= tables[k, 0] < count and 0 <= tables[k, 1] < count and 0 <= tables[k, 2] <= 256
                and 0 <= tables[k, 3] <= tables[k, 4] <= min(out.shape[0], tables[k, 3] + 65536)):
            raise ValueError("a table is out of range")
    cdef const uint8_t **codes = <const uint8_t **>malloc((count + 1) * sizeof(void *))
    cdef float *cells = <float *>calloc(4 * 65536, sizeof(float))  # no two bytes can pass its end
    try:
        if not (codes and cells):
            raise MemoryError
        for k in range(count):
            column = columns[k]
            if column.shape[0] != rows:
                raise ValueError("the arrays do not match")
            codes[k] = &column[0]
        with nogil:
            for chunk in range((rows + CHUNK - 1) // CHUNK):
                start = chunk * CHUNK
                for k in range(tables.shape[0]):
                    size = tables[k, 4] - tables[k, 3]
                    memset(cells, 0, 4 * size * sizeof(float))
                    tw_scatter_four(min(CHUNK, rows - start), &scores[start, 0],
                                    codes[tables[k, 0]] + start, codes[tables[k, 1]] + start,
                                    tables[k, 2], cells)
                    for i in range(size):
                        for j in range(3):
                            out[tables[k, 3] + i, j] += cells[4 * i + j]
    finally:
        free(codes)
        free(cells)


def add_levels(const float[:, ::1] scores not None, const int32_t[::1] codes not None,
               double[:, ::1] out not None):
    cdef Py_ssize_t i, j
    if scores.shape[1] != 4 or scores.shape[0] != codes.shape[0] or out.shape[1] != 3:
        raise ValueError("the arrays do not match")
    with nogil:
        for i in range(codes.shape[0]):
            if 0 <= codes[i] < out.shape[0]:
                for j in range(3):
                    out[codes[i], j] += scores[i, j]


def move(const float[:, ::1] scores not None, const code[::1] first not None,
         const code[::1] second not None, Py_ssize_t width, const float[:, ::1] factors not None,
         float[:, ::1] out not None):
    """Write the scores after each cell's expected and actual sides grow by its two factors."""
    cdef Py_ssize_t i, cell, rows = scores.shape[0]
    cdef float expected, score
    if not (rows == first.shape[0] == second.shape[0] == out.shape[0] and factors.shape[0]
            and scores.shape[1] == out.shape[1] == 4 and factors.shape[1] == 2):
        raise ValueError("the arrays do not match")
    with nogil:
        for i in range(rows):
            cell = min(max(first[i] * width + second[i], 0), factors.shape[0] - 1)
            expected = scores[i, 1] * factors[cell, 0]
            score = (scores[i, 0] + scores[i, 1]) * factors[cell, 1] - expected
            out[i, 0], out[i, 1], out[i, 2], out[i, 3] = score, expected, score * score, 0


cdef void _merge(const double[:, :, ::1] table, const Py_ssize_t *rows, const Py_ssize_t *columns,
                 Py_ssize_t row_step, Py_ssize_t column_step, double *out) noexcept nogil:
    cdef Py_ssize_t i, j, k
    for i in range(table.shape[0]):
        for j in range(table.shape[1]):
            for k in range(3):
                out[3 * (rows[i] * row_step + columns[j] * column_step) + k] += table[i, j, k]


cdef double _height(const double *table, Py_ssize_t height, Py_ssize_t width, double variance,
                    double margin, double *work) noexcept nogil:
    """Return the log marginal likelihood, with the margins integrated out at the precision
    `margin`. The rows' are eliminated one by one, which leaves a dense system for the columns'."""
    cdef Py_ssize_t _, i, j, k
    cdef const double *cell = table
    cdef double *matrix = work
    cdef double *pulls = work + width * width
    cdef double *weights = pulls + width
    cdef double twice = 0, product = 1, score, size, shrunk, row_pull, row_size
    memset(work, 0, (width + 1) * width * sizeof(double))
    for _ in range(height):
        row_pull, row_size = 0, margin
        for j in range(width):
            score, size = cell[0], cell[1]
            shrunk = 1 / (1 + variance * size)
            twice += variance * shrunk * (score * score - cell[2] + size)
            cell += 3
            product *= shrunk
            if product < 1e-200:
                twice, product = twice + log(product), 1
            weights[j] = size * shrunk
            matrix[j * width + j] += weights[j]
            pulls[j] += score * shrunk
            row_pull += score * shrunk
            row_size += weights[j]
        if width > 1:
            twice += row_pull * row_pull / row_size - log(row_size)
            for j in range(width):
                shrunk = weights[j] / row_size
                pulls[j] -= shrunk * row_pull
                for k in range(j + 1):
                    matrix[j * width + k] -= shrunk * weights[k]
    for j in range(width - 1, -1, -1):
        size = max(matrix[j * width + j], 0) + margin
        twice += pulls[j] * pulls[j] / size - log(size)
        for i in range(j):
            shrunk = matrix[j * width + i] / size
            pulls[i] -= shrunk * pulls[j]
            for k in range(i + 1):
                matrix[i * width + k] -= shrunk * matrix[j * width + k]
    return (twice + log(product)) / 2


cdef (double, double) _climb(const double *table, Py_ssize_t height, Py_ssize_t width,
                             double margin, double most, double *work) noexcept nogil:
    """Return the highest gain over a variance of 0, and its variance."""
    cdef Py_ssize_t _, i, j
    cdef double squares = 0, best = 0, chosen = 0, step = 2.5, variance, trial, gain
    cdef double floor = _height(table, height, width, 0, margin, work)
    for i in range(height * width):
        squares += table[3 * i + 1] * table[3 * i + 1]
    # Chance alone puts the maximum at about 1.4 over the root of those squares.
    variance = min(max(1 / sqrt(squares + 1e-300), 1e-12), most)
    while True:
        gain = _height(table, height, width, variance, margin, work) - floor
        if gain > best:
            best, chosen = gain, variance
        if variance >= most or not gain > best - 3:
            break
        variance = min(variance * step, most)
    for _ in range(3 * (best > 0)):
        step, variance = sqrt(step), chosen
        for j in range(2):
            trial = min(variance * step if j else variance / step, most)
            gain = _height(table, height, width, trial, margin, work) - floor
            if gain > best:
                best, chosen = gain, trial
    return best, chosen


cdef Py_ssize_t _groups(const Py_ssize_t[::1] codes) noexcept nogil:
    """Return their number, or -1 if a code is out of range."""
    cdef Py_ssize_t i, count = 0
    for i in range(codes.shape[0]):
        if not 0 <= codes[i] < codes.shape[0]:
            return -1
        count = max(count, codes[i] + 1)
    return count


def weigh(const double[:, :, ::1] table not None, const Py_ssize_t[:, ::1] rows not None,
          const Py_ssize_t[:, ::1] columns not None, Py_ssize_t most_cells, double margin,
          double most, double[:, :, ::1] out not None):
    """Write the gain and its variance for each grouping of the rows with each of the columns, or
    a gain of -1 where those make too many cells."""
    cdef Py_ssize_t a, b, m, n, side = min(table.shape[0], table.shape[1])
    cdef Py_ssize_t size = 3 * table.shape[0] * table.shape[1]
    if not (table.shape[0] == rows.shape[1] and table.shape[1] == columns.shape[1] and size
            and table.shape[2] == 3 and out.shape[0] == rows.shape[0]
            and out.shape[1] == columns.shape[0] and out.shape[2] == 2):
        raise ValueError("the arrays do not match")
    cdef double *merged = <double *>malloc((size + (side + 2) * side) * sizeof(double))
    if not merged:
        raise MemoryError
    with nogil:
        for a in range(rows.shape[0]):
            for b in range(columns.shape[0]):
                m, n = _groups(rows[a]), _groups(columns[b])
                out[a, b, 0], out[a, b, 1] = -1, 0
                if m < 0 or n < 0 or m * n > most_cells:
                    continue
                memset(merged, 0, 3 * m * n * sizeof(double))
                _merge(table, &rows[a, 0], &columns[b, 0], n if m >= n else 1, 1 if m >= n else m,
                       merged)
                out[a, b, 0], out[a, b, 1] = _climb(merged, max(m, n), min(m, n), margin, most,
                                                    merged + size)
    free(merged)
