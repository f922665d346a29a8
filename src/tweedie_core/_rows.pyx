# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False
"""A design's columns as the C kernels read them, and the pass over its rows."""

import numpy as np

from libc.stddef cimport ptrdiff_t
from libc.stdint cimport int32_t, int64_t, uint8_t
from libc.string cimport memset

from tweedie_core cimport _c


cdef double *_output(double[::1] array, Py_ssize_t size) except? NULL:
    if array is None:
        return NULL
    if array.shape[0] != size:
        raise ValueError(f"expected room for {size} values, not {array.shape[0]}")
    return &array[0] if size else NULL


cdef class Columns:
    """Checked pointers to a design's arrays, which it keeps alive."""

    def __cinit__(self, Py_ssize_t rows, list numerics not None, list positions not None,
                  list curves not None, list terms not None, sparse, Py_ssize_t last_factors=1):
        """Each term is (codes, levels, values, its curves' numbers, its first column)."""
        if rows < 0 or (sparse is not None and terms) or len(positions) != len(numerics):
            raise ValueError("a design has rows >= 0, and either terms or sparse columns")
        self.rows, self.views = rows, []
        self._attach_numerics(numerics, positions)
        self._attach_curves(curves)
        if sparse is not None:
            self._attach_sparse(*sparse)
        self.design.dense = self.design.columns
        self._attach_terms(terms)
        if last_factors != 1:
            if not 1 < last_factors <= len(terms) or any(
                    term[0] is None or term[3] for term in terms[len(terms) - last_factors:]):
                raise ValueError("the last terms must be factors without curves")
            self.design.dense = self.design.term[len(terms) - last_factors].first
        if curves:
            self._mark_replaced(positions)
        elif positions != list(range(1, 1 + len(numerics))):
            raise ValueError("only curves may lie between the numeric columns")

    cdef void *_allocate(self, size_t count, size_t size) except NULL:
        memory = bytearray(count * size + 1)
        self.views.append(memory)
        return <char *>memory

    cdef _c.tw_codes _codes(self, codes, Py_ssize_t levels) except *:
        cdef _c.tw_codes result = _c.tw_codes(NULL, 0, levels)
        if codes is None and levels == 1:
            return result
        cdef const unsigned char[::1] code_bytes = codes.view("uint8")
        cdef int width = codes.itemsize
        if (width not in (1, 2, 4) or code_bytes.shape[0] != self.rows * width
                or not 1 <= levels < 2**31 or not codes.flags.aligned):
            raise ValueError("a term needs a code of at most 32 bits per row, and a level")
        self.views.append(code_bytes)
        if self.rows:
            result.data = &code_bytes[0]
        result.width = width
        return result

    def _attach_numerics(self, list numerics, list positions):
        cdef Py_ssize_t j, count = len(numerics)
        cdef _c.tw_strided *numeric = <_c.tw_strided *>self._allocate(count, sizeof(_c.tw_strided))
        cdef ptrdiff_t *position = <ptrdiff_t *>self._allocate(1 + count, sizeof(ptrdiff_t))
        cdef const double[:] column
        for j in range(count):
            column, position[1 + j] = numerics[j], positions[j]
            if column is None or position[1 + j] <= position[j]:
                raise ValueError("a numeric column is None, or out of order")
            numeric[j] = _c.strided(column, self.rows)
            self.views.append(column)
        self.design.numeric, self.design.position = numeric, position
        self.design.numerics, self.design.columns = count, 1 + position[count]

    def _attach_curves(self, list curves):
        cdef _c.tw_curve *curve = <_c.tw_curve *>self._allocate(len(curves), sizeof(_c.tw_curve))
        cdef const double[:, :, ::1] polynomials
        cdef const double[::1] breaks, origin, scale
        cdef const int32_t[::1] first
        cdef Py_ssize_t k, pieces
        self.design.curve, self.design.curves = curve, len(curves)
        for given in curves:
            basis = given.basis
            polynomials, first = basis.padded, basis.first
            breaks, origin, scale = basis.breaks, basis.origin, basis.scale
            pieces, curve.degree = polynomials.shape[0], polynomials.shape[1] - 1
            curve.width, curve.pitch = basis.width, polynomials.shape[2]
            curve.columns = basis.columns
            if (min(pieces, curve.degree + 1, curve.width) < 1
                    or curve.pitch != (curve.width + 3) // 4 * 4
                    or not (pieces == first.shape[0] == origin.shape[0] == scale.shape[0]
                            == breaks.shape[0] + 1)):
                raise ValueError("a curve's arrays do not match")
            for k in range(pieces):
                if not 0 <= first[k] <= curve.columns - curve.width:
                    raise ValueError("a piece's columns are out of range")
            if given.data.dtype.kind == "f":
                curve.x, curve.pieces = self._values(given.data), _c.tw_codes(NULL, 0, pieces)
            elif curve.degree:
                raise ValueError("a curve with codes must have degree 0")
            else:
                curve.pieces = self._codes(given.data, pieces)
            curve.polynomials, curve.first = &polynomials[0, 0, 0], &first[0]
            curve.breaks, curve.origin, curve.scale = &breaks[0], &origin[0], &scale[0]
            self.views.append((given, polynomials, first, breaks, origin, scale))
            curve += 1

    def _attach_terms(self, list terms):
        cdef _c.tw_term *term = <_c.tw_term *>self._allocate(len(terms), sizeof(_c.tw_term))
        cdef Py_ssize_t c, end = 1
        self.design.term, self.design.terms = term, len(terms)
        for codes, levels, values, curves, first in terms:
            if len(curves) > _c.TW_MOST_CURVES or not (curves or codes is not None):
                raise ValueError(f"a term has a factor, or 1 to {_c.TW_MOST_CURVES} curves")
            term.factor, term.values = self._codes(codes, levels), self._values(values)
            term.curves, term.first, term.columns, term.entries = len(curves), first, levels, 1
            for c in range(term.curves):
                term.curve[c] = curves[c]
                if not 0 <= term.curve[c] < self.design.curves:
                    raise ValueError("a term's curve is not the design's")
                term.columns *= self.design.curve[term.curve[c]].columns
                term.entries *= self.design.curve[term.curve[c]].width
                if term.columns >= 2**31:
                    raise ValueError("a term has too many columns")
            if term.first < (end if codes is None else self.design.columns):
                raise ValueError("the terms overlap, or a factor precedes a numeric column")
            end = term.first + term.columns
            self.design.columns = max(self.design.columns, end)
            self.design.dense = self.design.columns if codes is None else end - levels
            self.views.append(values)
            term += 1

    def _mark_replaced(self, list positions):
        cdef uint8_t *replaced = <uint8_t *>self._allocate(self.design.columns, 1)
        cdef const _c.tw_term *term
        cdef Py_ssize_t t, column
        for column in positions:
            for t in range(self.design.terms):
                term = &self.design.term[t]
                if term.first <= column < term.first + term.columns:
                    replaced[column], self.design.replaced = True, replaced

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

    cdef const double *_coefficients(self, const double[::1] array) except? NULL:
        if array is None:
            return NULL
        if array.shape[0] != self.design.columns:
            raise ValueError(f"expected {self.design.columns} coefficients")
        return &array[0]

    cdef int _sweep(self, Py_ssize_t start, Py_ssize_t stop, int level, const _c.tw_loss *loss,
                    const _c.tw_sums *sums) except -1:
        cdef const _c.tw_kernels *kernels = _c.kernels_at(level)
        cdef int status
        if not 0 <= start <= stop <= self.rows:
            raise ValueError("the rows are out of range")
        with nogil:
            status = kernels.sweep(&self.design, loss, start, stop, sums)
        if status:
            raise MemoryError
        return 0

    def predict(self, Py_ssize_t start, Py_ssize_t stop, int level, coefficients not None, offset,
                out not None):
        """Write the linear predictor of rows start to stop into their places in `out`."""
        cdef _c.tw_loss loss
        cdef _c.tw_sums sums
        memset(&loss, 0, sizeof(loss))
        memset(&sums, 0, sizeof(sums))
        loss.coefficients, loss.offset = self._coefficients(coefficients), self._values(offset)
        sums.predictor = _output(out, self.rows)
        self._sweep(start, stop, level, &loss, &sums)

    def sums(self, Py_ssize_t start, Py_ssize_t stop, int level, bint with_gradient,
             bint with_tilt, bint with_matrix, *, coefficients=None, offset=None, a=None, b=None,
             double alpha=0, double beta=0, double curvature_u=0, double curvature_v=0,
             log_factor=None, double factor_rate=0, gradient_weight=None, curvature_weight=None,
             predictor=None, weights=None, bint apart=False):
        """One pass over rows start to stop. ``vector/kernels.h`` defines the arguments.

        Returns in one array the scalars, the gradient, the tilt, and any matrix and diagonal.
        """
        cdef Py_ssize_t columns = self.design.columns, dense = self.design.dense
        if a is None and (with_tilt or (with_gradient and gradient_weight is None)
                          or (with_matrix and curvature_weight is None)):
            raise ValueError("a sum was asked for without its weights")
        if with_matrix and columns * dense >= 2**32:
            raise ValueError("the matrix is too large")

        cdef _c.tw_loss loss
        loss.coefficients = self._coefficients(coefficients)
        loss.offset, loss.a, loss.b = self._values(offset), self._values(a), self._values(b)
        loss.alpha, loss.beta = alpha, beta
        loss.curvature_u, loss.curvature_v = curvature_u, curvature_v
        loss.log_factor, loss.factor_rate = self._values(log_factor), factor_rate
        loss.gradient = self._values(gradient_weight)
        loss.curvature = self._values(curvature_weight)

        cdef Py_ssize_t first = _c.TW_SCALARS + 2 * columns
        cdef Py_ssize_t size = first + with_matrix * (columns * dense + columns - dense)
        found = np.zeros(size)
        cdef double discard = 0
        cdef _c.tw_sums sums
        sums.scalars, sums.discard, sums.apart = _output(found, size), &discard, apart
        sums.gradient = sums.scalars + _c.TW_SCALARS if with_gradient else NULL
        sums.tilt = sums.scalars + _c.TW_SCALARS + columns if with_tilt else NULL
        sums.matrix = sums.scalars + first if with_matrix else NULL
        sums.diagonal = sums.matrix + columns * dense if with_matrix else NULL
        sums.weights = _output(weights if with_matrix else None, self.rows)
        sums.predictor = _output(predictor, self.rows)
        self._sweep(start, stop, level, &loss, &sums)
        return found

    def toarray(self):
        """Return every column of a design that has no sparse ones."""
        cdef const _c.tw_design *design = &self.design
        cdef Py_ssize_t i, j, e
        cdef double[:, ::1] full = np.zeros((self.rows, design.columns))
        cdef Py_ssize_t[::1] columns = np.empty(design.columns, np.intp)
        cdef double[::1] values = np.empty(design.columns)
        for i in range(self.rows):
            full[i, 0] = 1
            for j in range(design.numerics):
                full[i, design.position[1 + j]] = (
                    design.numeric[j].data[i * design.numeric[j].stride])
            for j in range(design.terms):
                _c.tw_term_row(design, &design.term[j], i, <ptrdiff_t *>&columns[0], &values[0])
                for e in range(design.term[j].entries):
                    full[i, columns[e]] += values[e]
        return np.asarray(full)

    def squared_lengths(self, Py_ssize_t start, Py_ssize_t stop, int level,
                        const double[:, ::1] factor not None, out not None):
        """Add to `out` the squared length of each row times `factor`."""
        cdef const _c.tw_kernels *kernels = _c.kernels_at(level)
        cdef double *lengths = _output(out, self.rows)
        cdef int status
        if not 0 <= start <= stop <= self.rows or factor.shape[0] != self.design.columns:
            raise ValueError("the rows are out of range, or the factor does not match")
        with nogil:
            status = kernels.squared_lengths(
                &self.design, &factor[0, 0], factor.shape[1], start, stop, lengths)
        if status:
            raise MemoryError

    def quadratic_forms(self, Py_ssize_t start, Py_ssize_t stop, int level, gram, out not None):
        """Add to `out` each row times a `Gram` matrix times its transpose."""
        cdef const _c.tw_kernels *kernels = _c.kernels_at(level)
        cdef double *forms = _output(out, self.rows)
        cdef const double[:, ::1] left = gram.left
        cdef const double[::1] tail = gram.tail, links
        cdef const int32_t[::1] starts, columns
        cdef _c.tw_symmetric matrix = _c.tw_symmetric(&left[0, 0], &tail[0], NULL, NULL, NULL)
        cdef int status
        if (not 0 <= start <= stop <= self.rows or self.design.sparse_starts
                or left.shape[0] != self.design.columns or left.shape[1] != self.design.dense
                or tail.shape[0] != self.design.columns - self.design.dense):
            raise ValueError("the rows are out of range or sparse, or the matrix does not match")
        if gram.links is not None:
            links, starts, columns = gram.links.data, gram.links.indptr, gram.links.indices
            if starts.shape[0] != tail.shape[0] + 1:
                raise ValueError("the links do not match")
            matrix.links, matrix.link_starts = &links[0], &starts[0]
            matrix.link_columns = &columns[0]
        with nogil:
            status = kernels.quadratic_forms(&self.design, &matrix, start, stop, forms)
        if status:
            raise MemoryError
