# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False
"""The distribution's functions as NumPy ufuncs, in single and double precision.

A parameter outside the family gives NaN, with no error or warning. They run on the calling thread,
and may be called inside numba's ``njit``.
"""

cimport numpy as cnp
from libc.stdint cimport uintptr_t

from tweedie_core cimport _c

from tweedie_core import parallel
from tweedie_core._pointwise import Function

cnp.import_array()
cnp.import_ufunc()


cdef extern from "<fenv.h>" nogil:
    int FE_DIVBYZERO, FE_INVALID, FE_OVERFLOW, FE_UNDERFLOW
    int fetestexcept(int flags)
    int feclearexcept(int flags)


cdef enum:
    FIELDS = 5  # of tweedie_arguments
    MOST_UFUNCS = 16

ctypedef struct Signature:
    _c.tweedie_function function
    int inputs
    int[FIELDS] field  # which field each input fills
    void *loops[2]
    void *data[2]
    char[2 * (FIELDS + 1)] types


cdef Signature[MOST_UFUNCS] signatures
cdef const _c.tw_kernels *kernels = _c.kernels_at(parallel.level)


cdef inline void _loop(char **pointers, cnp.npy_intp size, const cnp.npy_intp *steps,
                       const Signature *signature, int width) noexcept nogil:
    cdef _c.tw_strided[FIELDS] given
    cdef int k, last = signature.inputs
    for k in range(FIELDS):
        given[k] = _c.tw_strided(NULL, 0)
    for k in range(last):
        given[signature.field[k]] = _c.tw_strided(<double *>pointers[k], steps[k] // width)
    cdef _c.tweedie_arguments arguments = _c.tweedie_arguments(
        given[0], given[1], given[2], given[3], given[4])
    cdef _c.tw_density_job job = _c.tw_job(signature.function, size, &arguments)
    job.single, job.out_stride = width == 4, steps[last] // width
    job.out[0] = <double *>pointers[last]
    _c.tw_evaluate(kernels, &job)
    # The kernels compute both sides of a choice, so these flags say nothing of the result.
    cdef int raised = fetestexcept(FE_DIVBYZERO | FE_INVALID | FE_OVERFLOW | FE_UNDERFLOW)
    if raised:
        feclearexcept(raised)


cdef void _single(char **pointers, const cnp.npy_intp *sizes, const cnp.npy_intp *steps,
                  void *signature) noexcept nogil:
    _loop(pointers, sizes[0], steps, <Signature *>signature, 4)


cdef void _double(char **pointers, const cnp.npy_intp *sizes, const cnp.npy_intp *steps,
                  void *signature) noexcept nogil:
    _loop(pointers, sizes[0], steps, <Signature *>signature, 8)


cdef double _at_point(int function, double y, double mu, double phi, double p, double n,
                      int joint) noexcept nogil:
    cdef double count = _c.tw_given_count(n) if joint else _c.TW_MARGINAL
    return _c.tw_point_alone(function, y, count, mu, phi, p, NULL)


cdef void _over_arrays(int function, Py_ssize_t size, const _c.tweedie_arguments *arguments,
                       double *out) noexcept nogil:
    cdef _c.tw_density_job job = _c.tw_job(function, size, arguments)
    job.out[0] = out
    _c.tw_evaluate(kernels, &job)


# What numba needs: two entry points, and each ufunc's function and the fields of its inputs.
ADDRESSES = {"at_point": <uintptr_t>&_at_point, "over_arrays": <uintptr_t>&_over_arrays}
DEFINITIONS = {}
_FIELDS = {"y": 0, "q": 0, "mu": 1, "phi": 2, "p": 3, "n": 4}
_texts = []  # NumPy keeps pointers into these


cdef _ufunc(str name, function, str summary, str inputs="y, mu, phi, p"):
    fields = [_FIELDS[each] for each in inputs.split(", ")]
    assert len(DEFINITIONS) < MOST_UFUNCS
    cdef Signature *signature = &signatures[len(DEFINITIONS)]
    cdef int k, count = len(fields)
    signature.function, signature.inputs = function, count
    for k in range(count):
        signature.field[k] = fields[k]
    for k in range(count + 1):
        signature.types[k], signature.types[count + 1 + k] = cnp.NPY_FLOAT, cnp.NPY_DOUBLE
    signature.loops[0], signature.loops[1] = <void *>_single, <void *>_double
    signature.data[0] = signature.data[1] = signature
    cdef bytes label = name.encode(), text = f"Of ({inputs}), return {summary}.".encode()
    _texts.extend([label, text])
    ufunc = cnp.PyUFunc_FromFuncAndData(
        <cnp.PyUFuncGenericFunction *>signature.loops, signature.data, signature.types, 2, count, 1,
        cnp.PyUFunc_None, label, text, 0)
    try:
        ufunc.__module__ = __name__  # which spares pickle a search of all modules
    except AttributeError:  # before NumPy 2.2
        pass
    DEFINITIONS[ufunc] = int(function), fields
    return ufunc


logpdf = _ufunc("logpdf", Function.LOGPDF, "the log density, or at an atom the log probability")
pdf = _ufunc("pdf", Function.PDF, "the density, or at an atom the probability")
cdf = _ufunc("cdf", Function.CDF, "P(Y <= y)")
sf = _ufunc("sf", Function.SF, "P(Y > y)")
logcdf = _ufunc("logcdf", Function.LOGCDF, "log P(Y <= y)")
logsf = _ufunc("logsf", Function.LOGSF, "log P(Y > y)")
ppf = _ufunc("ppf", Function.PPF, "the least y with P(Y <= y) >= q", "q, mu, phi, p")
isf = _ufunc("isf", Function.ISF, "the least y with P(Y > y) <= q", "q, mu, phi, p")
stop_loss = _ufunc("stop_loss", Function.STOP_LOSS, "E max(Y - y, 0)")
limited_mean = _ufunc("limited_mean", Function.LIMITED_MEAN, "E min(Y, y)")
tvar = _ufunc("tvar", Function.TVAR, "the mean of the quantiles above q", "q, mu, phi, p")
crps = _ufunc("crps", Function.CRPS, "the continuous ranked probability score of the outcome y")
unit_deviance = _ufunc("unit_deviance", Function.UNIT_DEVIANCE, "d(y, mu)", "y, mu, p")
expected_count = _ufunc("expected_count", Function.EXPECTED_COUNT, "E(N | Y = y)", "y, phi, p")
joint_logpdf = _ufunc(
    "joint_logpdf", Function.LOGPDF, "the log density of Y and N", "y, n, mu, phi, p")

__all__ = sorted(ufunc.__name__ for ufunc in DEFINITIONS)
