# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False
"""A design's columns as the C kernels read them, and the pass over its rows."""

from cpython.mem cimport PyMem_Calloc, PyMem_Free
from libc.stdint cimport int32_t, int64_t, uint8_t, uint16_t, uint32_t
from libc.string cimport memcpy

from tweedie_core cimport _c


cdef double *_output(double[::1] array, Py_ssize_t size) except? NULL:
    if array is None:
        return NULL
    if array.shape[0] != size:
        raise ValueError(f"expected room for {size} values, not {array.shape[0]}")
    return &array[0] if size else NULL


cdef class Columns:
    """Checked pointers to a design's arrays, which it keeps alive."""

    def __cinit__(self, Py_ssize_t rows, list numerics not None, list terms not None, sparse):
        cdef _c.tw_strided *numeric = <_c.tw_strided *>PyMem_Calloc(
            len(numerics) + 1, sizeof(_c.tw_strided))
        cdef _c.tw_term *term = <_c.tw_term *>PyMem_Calloc(len(terms) + 1, sizeof(_c.tw_term))
        cdef const double[:] column
        cdef const unsigned char[::1] code_bytes
        self.design.numeric = numeric
        self.design.term = term
        if numeric == NULL or term == NULL:
            raise MemoryError
        if rows < 0 or (sparse is not None and terms):
            raise ValueError("a design has rows >= 0, and either terms or sparse columns")
        self.rows = rows
        self.views = []
        self.design.numerics = len(numerics)
        self.design.terms = len(terms)
        self.design.columns = 1 + len(numerics)
        for j in range(len(numerics)):
            column = numerics[j]
            if column is None:
                raise ValueError("a numeric column is None")
            numeric[j] = _c.strided(column, rows)
            self.views.append(column)
        if sparse is not None:
            self._attach_sparse(*sparse)
        self.design.dense = self.design.columns

        for j, (codes, levels, values) in enumerate(terms):
            code_bytes = codes.view("uint8")
            term[j].width = codes.itemsize
            term[j].levels = levels
            if (term[j].width not in (1, 2, 4) or code_bytes.shape[0] != rows * term[j].width
                    or not 1 <= term[j].levels < 2**31 or not codes.flags.aligned):
                raise ValueError("a term needs a code of at most 32 bits per row, and a level")
            term[j].codes = &code_bytes[0] if rows else NULL
            term[j].values = self._values(values)
            term[j].first = self.design.dense = self.design.columns
            self.design.columns += term[j].levels
            self.views.append((code_bytes, values))

    def _attach_sparse(self, const int64_t[::1] starts not None,
                       const int32_t[::1] columns not None, const double[::1] values not None,
                       Py_ssize_t width):
        cdef Py_ssize_t i, k
        cdef bint valid = (starts.shape[0] == self.rows + 1 and starts[0] == 0 and width >= 0
                           and starts[self.rows] == columns.shape[0] == values.shape[0])
        for i in range(self.rows if valid else 0):
            valid &= starts[i] <= starts[i + 1]
        for i in range(self.rows if valid else 0):
            for k in range(starts[i], starts[i + 1]):
                valid &= 0 <= columns[k] < width and (k == starts[i] or columns[k] > columns[k - 1])
        if not valid:
            raise ValueError("the sparse matrix is not in canonical compressed-row form")
        self.design.sparse_starts = &starts[0]
        self.design.sparse_columns = &columns[0]
        self.design.sparse_values = &values[0]
        self.design.columns += width
        self.views.append((starts, columns, values))

    def __dealloc__(self):
        PyMem_Free(<void *>self.design.numeric)
        PyMem_Free(<void *>self.design.term)

    @property
    def columns(self):
        return self.design.columns

    @property
    def dense(self):
        return self.design.dense

    cdef const double *_values(self, const double[::1] array) except? NULL:
        if array is None:
            return NULL
        if array.shape[0] != self.rows:
            raise ValueError(f"expected {self.rows} values, not {array.shape[0]}")
        return &array[0]

    def sweep(self, Py_ssize_t start, Py_ssize_t stop, int level, *,
              const double[::1] coefficients=None, offset=None, a=None, b=None, double alpha=0,
              double beta=0, double curvature_u=0, double curvature_v=0, log_factor=None,
              double factor_rate=0, gradient_weight=None, curvature_weight=None, predictor=None,
              scalars=None, gradient=None, tilt=None, matrix=None, diagonal=None):
        """One pass over rows start to stop. ``vector/kernels.h`` defines the arguments."""
        cdef const _c.tw_kernels *kernels = _c.kernels_at(level)
        cdef Py_ssize_t columns = self.design.columns, dense = self.design.dense
        if not 0 <= start <= stop <= self.rows:
            raise ValueError("the rows are out of range")
        if coefficients is not None and coefficients.shape[0] != columns:
            raise ValueError(f"expected {columns} coefficients")
        if (matrix is None) != (diagonal is None) or (a is None and (
                tilt is not None or (gradient is not None and gradient_weight is None)
                or (matrix is not None and curvature_weight is None))):
            raise ValueError("a sum was asked for without its weights")

        if matrix is not None and columns * dense >= 2**32:
            raise ValueError("the matrix is too large")

        cdef _c.tw_loss loss
        loss.coefficients = NULL
        if coefficients is not None:
            loss.coefficients = &coefficients[0]
        loss.offset, loss.a, loss.b = self._values(offset), self._values(a), self._values(b)
        loss.alpha, loss.beta = alpha, beta
        loss.curvature_u, loss.curvature_v = curvature_u, curvature_v
        loss.log_factor, loss.factor_rate = self._values(log_factor), factor_rate
        loss.gradient = self._values(gradient_weight)
        loss.curvature = self._values(curvature_weight)
        cdef _c.tw_sums sums
        sums.predictor = _output(predictor, self.rows)
        sums.scalars = _output(scalars, _c.TW_SCALARS)
        sums.gradient, sums.tilt = _output(gradient, columns), _output(tilt, columns)
        sums.matrix = _output(matrix, columns * dense)
        sums.diagonal = _output(diagonal, columns - dense)
        cdef int status
        with nogil:
            status = kernels.sweep(&self.design, &loss, start, stop, &sums)
        if status:
            raise MemoryError


ctypedef fused code:
    uint8_t
    uint16_t
    uint32_t


def mark_levels(const code[::1] codes not None, uint8_t[::1] seen not None):
    """Set seen[c] for each code c. The last entry stands for all codes out of range."""
    cdef Py_ssize_t i = 0, last = seen.shape[0] - 1, unseen = last, level, size = codes.shape[0]
    cdef const code *values = &codes[0]
    cdef code largest = 0
    if last < 0:
        raise ValueError("seen is empty")
    with nogil:
        while unseen and i < size:
            level = min(<Py_ssize_t>values[i], last)
            if not seen[level]:
                seen[level] = 1
                unseen -= level < last
            i += 1
        for i in range(i, size):  # every level has turned up, which usually happens early
            largest = max(largest, values[i])
        if size and largest >= last:
            seen[last] = 1


def addresses(items, Py_ssize_t[::1] out not None):
    """Write the identity of each item of a contiguous array of objects, without touching them."""
    cdef Py_ssize_t size = out.shape[0]
    if items.dtype != object or items.shape != (size,) or not items.flags.c_contiguous:
        raise ValueError("expected a contiguous array of objects, as long as out")
    if size:
        memcpy(&out[0], <void *><size_t>items.ctypes.data, size * sizeof(Py_ssize_t))
