# The C kernels, as Cython sees them. The headers document them.
from libc.stddef cimport ptrdiff_t
from libc.stdint cimport int32_t, int64_t, uint8_t


cdef extern from "distribution/point.h" nogil:
    ctypedef int tweedie_function

    enum:
        TWEEDIE_MOST_OUTPUTS
    double TW_MARGINAL

    int tw_outputs(tweedie_function function)
    double tw_given_count(double n)
    double tw_point_alone(tweedie_function function, double y, double count, double mu, double phi,
                          double p, double *out)


cdef extern from "vector/kernels.h" nogil:
    enum:
        TW_SCALARS
        TW_MOST_CURVES

    ctypedef struct tw_strided:
        const double *data
        ptrdiff_t stride

    ctypedef struct tw_density_job:
        ptrdiff_t size
        tw_strided y, mu, phi, p, count, weight
        tweedie_function wanted
        int shared, single
        double *out[TWEEDIE_MOST_OUTPUTS]
        ptrdiff_t out_stride
        double *sums

    ctypedef struct tw_codes:
        const void *data
        int width
        ptrdiff_t levels

    ctypedef struct tw_curve:
        tw_codes pieces
        const double *x
        const double *breaks
        const double *origin
        const double *scale
        const double *polynomials
        const int32_t *first
        int degree, width, pitch
        ptrdiff_t columns

    ctypedef struct tw_term:
        tw_codes factor
        const double *values
        int curves
        ptrdiff_t curve[TW_MOST_CURVES]
        ptrdiff_t first, columns, entries

    ctypedef struct tw_design:
        ptrdiff_t columns, dense, numerics, terms, curves
        const tw_strided *numeric
        const ptrdiff_t *position
        const tw_term *term
        const tw_curve *curve
        const uint8_t *replaced
        const int64_t *sparse_starts
        const int32_t *sparse_columns
        const double *sparse_values

    ctypedef struct tw_loss:
        const double *coefficients
        const double *offset
        const double *a
        const double *b
        double alpha, beta, curvature_u, curvature_v
        const double *log_factor
        double factor_rate
        const double *gradient
        const double *curvature

    ctypedef struct tw_sums:
        double *predictor
        double *scalars
        double *gradient
        double *tilt
        double *matrix
        double *diagonal
        double *discard
        double *weights
        int apart

    ctypedef struct tw_symmetric:
        const double *left
        const double *diagonal
        const double *links
        const int32_t *link_starts
        const int32_t *link_columns

    ctypedef struct tw_kernels:
        const char *name
        ptrdiff_t (*density)(const tw_density_job *job) noexcept nogil
        int (*sweep)(const tw_design *design, const tw_loss *loss, ptrdiff_t start,
                     ptrdiff_t stop, const tw_sums *sums) noexcept nogil
        int (*squared_lengths)(const tw_design *design, const double *factor, ptrdiff_t width,
                               ptrdiff_t start, ptrdiff_t stop, double *out) noexcept nogil
        int (*quadratic_forms)(const tw_design *design, const tw_symmetric *matrix,
                               ptrdiff_t start, ptrdiff_t stop, double *out) noexcept nogil
        double (*dot)(ptrdiff_t size, const double *x, const double *y) noexcept nogil
        void (*add_multiple)(ptrdiff_t size, double factor, const double *x,
                             double *y) noexcept nogil
        void (*rotate)(ptrdiff_t size, const double *matrix, double *x, double *y) noexcept nogil
        void (*outer_products)(const double *vectors, int count, ptrdiff_t pitch, ptrdiff_t size,
                               double *matrix) noexcept nogil
        void (*standardise)(ptrdiff_t rows, const double *weight, const double *total, double p,
                            double *eta_to_slope, double *residual) noexcept nogil
        void (*mean_derivatives)(ptrdiff_t rows, const double *rate, const double *mean,
                                 const double *weight, double p, double link_power, double *score,
                                 double *expected, double *observed) noexcept nogil

    const tw_kernels *tw_kernel_set(int level)
    void tw_mirror(double *matrix, ptrdiff_t size)
    void tw_term_row(const tw_design *design, const tw_term *term, ptrdiff_t row,
                     ptrdiff_t *columns, double *values)


cdef extern from "library/evaluate.h" nogil:
    ctypedef struct tweedie_arguments:
        tw_strided y, mu, phi, p, n

    tw_density_job tw_job(tweedie_function function, ptrdiff_t size,
                          const tweedie_arguments *arguments)
    ptrdiff_t tw_evaluate(const tw_kernels *kernels, const tw_density_job *job)


cdef inline const tw_kernels *kernels_at(int level) except NULL:
    cdef const tw_kernels *kernels = tw_kernel_set(level)
    if kernels == NULL:
        raise ValueError(f"this processor has no instruction set number {level}")
    return kernels


cdef inline tw_strided strided(const double[:] array, ptrdiff_t size) except *:
    """An array of `size` values, or of one that stands for all. None gives a null pointer."""
    cdef tw_strided result = tw_strided(NULL, 0)
    if array is None or size == 0:
        return result
    if array.shape[0] != size and array.shape[0] != 1:
        raise ValueError(f"expected {size} values, not {array.shape[0]}")
    result.data = &array[0]
    if array.strides[0] % 8 or <size_t>result.data % 8:
        raise ValueError("the array is not aligned")
    result.stride = array.strides[0] // 8 if array.shape[0] > 1 else 0
    return result
