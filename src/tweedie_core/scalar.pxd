# The Tweedie distribution at one point, for other Cython modules:
#
#     from tweedie_core.scalar cimport logpdf
#
# None of these needs the GIL, allocates or keeps state. An invalid parameter gives NaN.

cpdef double logpdf(double y, double mu, double phi, double p) noexcept nogil
cpdef double joint_logpdf(double y, double n, double mu, double phi, double p) noexcept nogil
cpdef double logcdf(double y, double mu, double phi, double p) noexcept nogil
cpdef double logsf(double y, double mu, double phi, double p) noexcept nogil
cpdef double cdf(double y, double mu, double phi, double p) noexcept nogil
cpdef double sf(double y, double mu, double phi, double p) noexcept nogil
cpdef double ppf(double q, double mu, double phi, double p) noexcept nogil
cpdef double isf(double q, double mu, double phi, double p) noexcept nogil
cpdef double stop_loss(double y, double mu, double phi, double p) noexcept nogil
cpdef double limited_mean(double y, double mu, double phi, double p) noexcept nogil
cpdef double tvar(double q, double mu, double phi, double p) noexcept nogil
cpdef double crps(double y, double mu, double phi, double p) noexcept nogil
cpdef double unit_deviance(double y, double mu, double p) noexcept nogil

# Returns the log density, and writes its derivatives in mu, phi and p to gradient[0:3].
cdef double logpdf_gradient(double y, double mu, double phi, double p,
                            double *gradient) noexcept nogil
