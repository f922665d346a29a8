"""Calling the kernels from another package, without the GIL. Build with `cythonize -i`."""

from tweedie_core.scalar cimport logpdf_gradient


def loglik_and_score(const double[:] y, double mu, double phi, double p):
    """Return a sample's log-likelihood, and its derivative in p."""
    cdef double[3] gradient
    cdef double loglik = 0, score = 0
    cdef Py_ssize_t i
    with nogil:
        for i in range(y.shape[0]):
            loglik += logpdf_gradient(y[i], mu, phi, p, gradient)
            score += gradient[2]
    return loglik, score
