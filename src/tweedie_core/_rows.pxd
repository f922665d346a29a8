from tweedie_core cimport _c


cdef class Columns:
    cdef _c.tw_design design
    cdef readonly Py_ssize_t rows
    cdef list views
    cdef const double *_values(self, const double[::1] array) except? NULL
    cdef void *_allocate(self, size_t count, size_t size) except NULL
    cdef _c.tw_codes _codes(self, codes, Py_ssize_t levels) except *
    cdef const double *_coefficients(self, const double[::1] array) except? NULL
    cdef int _sweep(self, Py_ssize_t start, Py_ssize_t stop, int level, const _c.tw_loss *loss,
                    const _c.tw_sums *sums) except -1
