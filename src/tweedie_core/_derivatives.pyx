# cython: boundscheck=False, wraparound=False, initializedcheck=False
"""Each row's score and information in the predictor."""

from tweedie_core cimport _c


def fill(const double[::1] rate not None, const double[::1] mean not None,
         const double[::1] weight not None, double p, double link_power,
         double[:, ::1] out not None, Py_ssize_t start, Py_ssize_t stop, int level):
    cdef const _c.tw_kernels *kernels = _c.kernels_at(level)
    if not (rate.shape[0] == mean.shape[0] == weight.shape[0] == out.shape[1] >= stop >= start >= 0
            and out.shape[0] == 3):
        raise ValueError("the arrays do not match")
    with nogil:
        kernels.mean_derivatives(stop - start, &rate[start], &mean[start], &weight[start], p,
                                 link_power, &out[0, start], &out[1, start], &out[2, start])
