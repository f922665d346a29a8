# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False
"""Loops over the distribution's kernels. Each input is as long as the output, or of length 1."""

from libc.math cimport NAN

from tweedie_core cimport _c


cdef extern from "include/tweedie.h":
    const char *TW_VERSION  # from the build

    cpdef enum Function "tweedie_function":
        LOGPDF "TWEEDIE_LOGPDF"
        PDF "TWEEDIE_PDF"
        UNIT_DEVIANCE "TWEEDIE_UNIT_DEVIANCE"
        LOGCDF "TWEEDIE_LOGCDF"
        LOGSF "TWEEDIE_LOGSF"
        CDF "TWEEDIE_CDF"
        SF "TWEEDIE_SF"
        PPF "TWEEDIE_PPF"
        ISF "TWEEDIE_ISF"
        STOP_LOSS "TWEEDIE_STOP_LOSS"
        LIMITED_MEAN "TWEEDIE_LIMITED_MEAN"
        EXPECTED_COUNT "TWEEDIE_EXPECTED_COUNT"
        TVAR "TWEEDIE_TVAR"
        CRPS "TWEEDIE_CRPS"
        LOGPDF_GRADIENT "TWEEDIE_LOGPDF_GRADIENT"
        LOGCDF_GRADIENT "TWEEDIE_LOGCDF_GRADIENT"
        LOGSF_GRADIENT "TWEEDIE_LOGSF_GRADIENT"
        LOGPDF_HESSIAN "TWEEDIE_LOGPDF_HESSIAN"
        LOGLIK_DERIVATIVES "TWEEDIE_LOGLIK_DERIVATIVES"
        LOGPDF_DERIVATIVES "TWEEDIE_LOGPDF_DERIVATIVES"


VERSION = TW_VERSION.decode()


def instruction_sets():
    """The names of the instruction sets that this processor runs, from the slowest."""
    names = []
    while _c.tw_kernel_set(len(names)) != NULL:
        names.append(_c.tw_kernel_set(len(names)).name.decode())
    return names


def outputs(int function):
    """The number of values that the function gives at each point."""
    return _c.tw_outputs(function)


cdef inline double _number(value) noexcept:
    if isinstance(value, float) or (type(value) is int and -2**53 < value < 2**53):
        return value
    return NAN


def at_point(int function, y, mu, phi, p):
    """A function of one output at one point. It is NaN unless all four are plain numbers."""
    cdef double a = _number(y), b = _number(mu), c = _number(phi), d = _number(p), value
    if a != a or b != b or c != c or d != d or _c.tw_outputs(function) != 1:
        return NAN
    with nogil:
        value = _c.tw_point_alone(function, a, _c.TW_MARGINAL, b, c, d, NULL)
    return value


def evaluate(int function, const double[:] y not None, const double[:] mu not None,
             const double[:] phi not None, const double[:] p not None, const double[:] count,
             const double[:] weight, Py_ssize_t size, double[:, :] out, double[::1] sums,
             Py_ssize_t whole, int level):
    """Write one row of `out` per output, add each output to `sums`, and count the NaN values.

    `out` or `sums` may be None. The points are part of an array of `whole`, whose length decides
    whether they share a table.
    """
    cdef const _c.tw_kernels *kernels = _c.kernels_at(level)
    cdef Py_ssize_t rows = _c.tw_outputs(function), missing, k
    if size <= 0:
        return 0
    if out is not None and (out.shape[0] != rows or out.shape[1] != size
                            or (size > 1 and out.strides[1] != 8)):
        raise ValueError("out has the wrong shape or layout")
    if sums is not None and sums.shape[0] != rows:
        raise ValueError("sums has the wrong length")

    cdef _c.tweedie_arguments arguments = _c.tweedie_arguments(
        _c.strided(y, size), _c.strided(mu, size), _c.strided(phi, size), _c.strided(p, size),
        _c.strided(count, size))
    cdef _c.tw_density_job job = _c.tw_job(function, whole, &arguments)
    job.size, job.weight = size, _c.strided(weight, size)
    job.sums = NULL if sums is None else &sums[0]
    for k in range(0 if out is None else rows):
        job.out[k] = &out[k, 0]
    with nogil:
        missing = _c.tw_evaluate(kernels, &job)
    return missing
