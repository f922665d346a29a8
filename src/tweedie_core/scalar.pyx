# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False
"""The Tweedie distribution at one point. ``scalar.pxd`` declares these for ``cimport``."""


cdef extern from "include/tweedie.h" nogil:
    double tweedie_logpdf(double y, double mu, double phi, double p)
    double tweedie_logcdf(double y, double mu, double phi, double p)
    double tweedie_logsf(double y, double mu, double phi, double p)
    double tweedie_cdf(double y, double mu, double phi, double p)
    double tweedie_sf(double y, double mu, double phi, double p)
    double tweedie_ppf(double q, double mu, double phi, double p)
    double tweedie_isf(double q, double mu, double phi, double p)
    double tweedie_stop_loss(double y, double mu, double phi, double p)
    double tweedie_limited_mean(double y, double mu, double phi, double p)
    double tweedie_tvar(double q, double mu, double phi, double p)
    double tweedie_crps(double y, double mu, double phi, double p)
    double tweedie_joint_logpdf(double y, double n, double mu, double phi, double p)
    double tweedie_unit_deviance(double y, double mu, double p)
    double tweedie_logpdf_gradient(double y, double mu, double phi, double p, double *gradient)


cpdef double logpdf(double y, double mu, double phi, double p) noexcept nogil:
    """The log density; at an atom, the log probability."""
    return tweedie_logpdf(y, mu, phi, p)


cpdef double logcdf(double y, double mu, double phi, double p) noexcept nogil:
    """log P(Y <= y)."""
    return tweedie_logcdf(y, mu, phi, p)


cpdef double logsf(double y, double mu, double phi, double p) noexcept nogil:
    """log P(Y > y)."""
    return tweedie_logsf(y, mu, phi, p)


cpdef double cdf(double y, double mu, double phi, double p) noexcept nogil:
    """P(Y <= y)."""
    return tweedie_cdf(y, mu, phi, p)


cpdef double sf(double y, double mu, double phi, double p) noexcept nogil:
    """P(Y > y)."""
    return tweedie_sf(y, mu, phi, p)


cpdef double ppf(double q, double mu, double phi, double p) noexcept nogil:
    """The least y with P(Y <= y) >= q."""
    return tweedie_ppf(q, mu, phi, p)


cpdef double isf(double q, double mu, double phi, double p) noexcept nogil:
    """The least y with P(Y > y) <= q."""
    return tweedie_isf(q, mu, phi, p)


cpdef double stop_loss(double y, double mu, double phi, double p) noexcept nogil:
    """E max(Y - y, 0)."""
    return tweedie_stop_loss(y, mu, phi, p)


cpdef double limited_mean(double y, double mu, double phi, double p) noexcept nogil:
    """E min(Y, y)."""
    return tweedie_limited_mean(y, mu, phi, p)


cpdef double tvar(double q, double mu, double phi, double p) noexcept nogil:
    """The mean of the quantiles above q."""
    return tweedie_tvar(q, mu, phi, p)


cpdef double crps(double y, double mu, double phi, double p) noexcept nogil:
    """The continuous ranked probability score of the outcome y."""
    return tweedie_crps(y, mu, phi, p)


cpdef double joint_logpdf(double y, double n, double mu, double phi, double p) noexcept nogil:
    """The joint log density of the amount and the claim count, for 1 < p < 2."""
    return tweedie_joint_logpdf(y, n, mu, phi, p)


cpdef double unit_deviance(double y, double mu, double p) noexcept nogil:
    """The unit deviance d(y, mu)."""
    return tweedie_unit_deviance(y, mu, p)


cdef double logpdf_gradient(double y, double mu, double phi, double p,
                            double *gradient) noexcept nogil:
    return tweedie_logpdf_gradient(y, mu, phi, p, gradient)
