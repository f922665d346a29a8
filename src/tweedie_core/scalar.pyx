# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False
"""The Tweedie distribution at one point. ``scalar.pxd`` declares these for ``cimport``."""

from libc.math cimport NAN, exp, isinf, pow

from tweedie_core cimport _c


cdef inline double _log_density(double y, double count, double mu, double phi, double p,
                                bint derivatives, double *jet) noexcept nogil:
    cdef _c.tw_power power
    _c.tw_power_prepare(&power, p)
    _c.tw_log_density(&power, y, count, mu, phi, derivatives, jet)
    return jet[0]


cdef inline _c.tw_tails _tails(double y, double mu, double phi, double p) noexcept nogil:
    cdef _c.tw_power power
    _c.tw_power_prepare(&power, p)
    return _c.tw_both_tails(&power, y, mu, phi)


cdef inline double _quantile(double q, double mu, double phi, double p, bint upper) noexcept nogil:
    cdef _c.tw_power power
    _c.tw_power_prepare(&power, p)
    return _c.tw_quantile(&power, q, mu, phi, upper)


cpdef double logpdf(double y, double mu, double phi, double p) noexcept nogil:
    """The log density; at an atom, the log probability."""
    cdef double value
    return _log_density(y, _c.TW_MARGINAL, mu, phi, p, False, &value)


cpdef double joint_logpdf(double y, double n, double mu, double phi, double p) noexcept nogil:
    """The joint log density of the amount and the claim count, for 1 < p < 2."""
    cdef double value
    return _log_density(y, -1 if n < 0 else n, mu, phi, p, False, &value)


cdef double logpdf_gradient(double y, double mu, double phi, double p,
                            double *gradient) noexcept nogil:
    cdef double[6] jet
    cdef double value = _log_density(y, _c.TW_MARGINAL, mu, phi, p, True, jet)
    gradient[0] = NAN if value != value else 0 if isinf(value) else (y - mu) / (phi * pow(mu, p))
    gradient[1] = jet[1] / phi
    gradient[2] = jet[2]
    return value


cpdef double logcdf(double y, double mu, double phi, double p) noexcept nogil:
    """log P(Y <= y)."""
    return _tails(y, mu, phi, p).log_lower


cpdef double logsf(double y, double mu, double phi, double p) noexcept nogil:
    """log P(Y > y)."""
    return _tails(y, mu, phi, p).log_upper


cpdef double cdf(double y, double mu, double phi, double p) noexcept nogil:
    """P(Y <= y)."""
    return exp(logcdf(y, mu, phi, p))


cpdef double sf(double y, double mu, double phi, double p) noexcept nogil:
    """P(Y > y)."""
    return exp(logsf(y, mu, phi, p))


cpdef double ppf(double q, double mu, double phi, double p) noexcept nogil:
    """The least y with P(Y <= y) >= q."""
    return _quantile(q, mu, phi, p, False)


cpdef double isf(double q, double mu, double phi, double p) noexcept nogil:
    """The least y with P(Y > y) <= q."""
    return _quantile(q, mu, phi, p, True)


cpdef double unit_deviance(double y, double mu, double p) noexcept nogil:
    """The unit deviance d(y, mu)."""
    cdef _c.tw_power power
    _c.tw_power_prepare(&power, p)
    return _c.tw_unit_deviance(&power, y, mu)
