# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False
"""Loops over the distribution's kernels. Each input is as long as the output, or of length 1."""

from libc.math cimport exp

from tweedie_core cimport _c


cpdef enum Function:
    LOG_DENSITY = 0
    LOG_DENSITY_JET = 1
    DEVIANCE = 2
    LOGCDF
    LOGSF
    CDF
    SF
    PPF
    ISF
    STOP_LOSS
    LIMITED_MEAN
    EXPECTED_COUNT


def instruction_sets():
    """The names of the instruction sets that this processor runs, from the slowest."""
    names = []
    while _c.tw_kernel_set(len(names)) != NULL:
        names.append(_c.tw_kernel_set(len(names)).name.decode())
    return names


cdef inline double _at(_c.tw_strided array, Py_ssize_t i) noexcept nogil:
    return array.data[i * array.stride]


cdef inline void _point(Function function, _c.tw_power *power, double y, double count, double mu,
                        double phi, double *out) noexcept nogil:
    if function == LOG_DENSITY or function == LOG_DENSITY_JET:
        _c.tw_log_density(power, y, count, mu, phi, function == LOG_DENSITY_JET, out)
    elif function == DEVIANCE:
        out[0] = _c.tw_unit_deviance(power, y, mu) / phi
    elif function == LOGCDF:
        out[0] = _c.tw_both_tails(power, y, mu, phi).log_lower
    elif function == LOGSF:
        out[0] = _c.tw_both_tails(power, y, mu, phi).log_upper
    elif function == CDF:
        out[0] = exp(_c.tw_both_tails(power, y, mu, phi).log_lower)
    elif function == SF:
        out[0] = exp(_c.tw_both_tails(power, y, mu, phi).log_upper)
    elif function == PPF or function == ISF:
        out[0] = _c.tw_quantile(power, y, mu, phi, function == ISF)
    elif function == STOP_LOSS:
        out[0] = _c.tw_stop_loss(power, y, mu, phi)
    elif function == LIMITED_MEAN:
        out[0] = _c.tw_limited_mean(power, y, mu, phi)
    else:
        out[0] = _c.tw_expected_count(power, y, phi)


def evaluate(Function function, const double[:] y not None, const double[:] mu not None,
             const double[:] phi not None, const double[:] p not None, const double[:] count,
             const double[:] weight, Py_ssize_t size, double[:, :] out, double[::1] sums,
             bint shared, int level):
    """Write one row of `out` per output, add each output to `sums`, and count the NaN values.

    `out` or `sums` may be None. `shared` says whether the points are many enough for a table.
    """
    cdef const _c.tw_kernels *kernels = _c.kernels_at(level)
    cdef Py_ssize_t outputs = _c.TW_JET if function == LOG_DENSITY_JET else 1
    if size <= 0:
        return 0
    if out is not None and (out.shape[0] != outputs or out.shape[1] != size
                            or (size > 1 and out.strides[1] != 8) or out.strides[0] % 8):
        raise ValueError("out has the wrong shape or layout")
    if sums is not None and sums.shape[0] != outputs:
        raise ValueError("sums has the wrong length")

    cdef _c.tw_strided powers = _c.strided(p, size)
    cdef _c.tw_density_job job
    job.size, job.p, job.wanted, job.shared = size, p[0], <int>function, shared
    job.y, job.mu, job.phi = _c.strided(y, size), _c.strided(mu, size), _c.strided(phi, size)
    job.count, job.weight = _c.strided(count, size), _c.strided(weight, size)
    job.out = NULL if out is None else &out[0, 0]
    job.out_stride = 0 if out is None else out.strides[0] // 8
    job.sums = NULL if sums is None else &sums[0]
    cdef Py_ssize_t missing = 0, i, k
    cdef _c.tw_power power
    cdef double[6] values
    with nogil:
        if function <= DEVIANCE and powers.stride == 0:
            missing = kernels.density(&job)
        else:
            for i in range(size):
                if i == 0 or _at(powers, i) != power.p:
                    _c.tw_power_prepare(&power, _at(powers, i))
                _point(function, &power, _at(job.y, i),
                       _c.TW_MARGINAL if job.count.data == NULL else _at(job.count, i),
                       _at(job.mu, i),
                       _at(job.phi, i) / (1 if job.weight.data == NULL else _at(job.weight, i)),
                       values)
                missing += values[0] != values[0]
                for k in range(outputs):
                    if job.out != NULL:
                        job.out[k * job.out_stride + i] = values[k]
                    if job.sums != NULL:
                        job.sums[k] += values[k]
    return missing
