/* Any of the distribution's functions at one point. Every route into the kernels comes here. */
#ifndef TW_POINT_H
#define TW_POINT_H

#include "../include/tweedie.h"
#include "density.h"

static inline int tw_outputs(tweedie_function function)
{
    switch (function) {
    case TWEEDIE_LOGPDF_DERIVATIVES:
        return TW_JET;
    case TWEEDIE_LOGPDF_GRADIENT:
    case TWEEDIE_LOGCDF_GRADIENT:
    case TWEEDIE_LOGSF_GRADIENT:
        return 4;
    case TWEEDIE_LOGPDF_HESSIAN:
    case TWEEDIE_LOGLIK_DERIVATIVES:
        return TWEEDIE_MOST_OUTPUTS;
    default:
        return 1;
    }
}

/* A count that the caller gave, which is then never taken for TW_MARGINAL. */
TW_INLINE double tw_given_count(double n)
{
    return tw_at_least(n, -1);
}

/* Write the function's outputs. `count` may be TW_MARGINAL. */
void tw_point(tweedie_function function, tw_power *power, double y, double count, double mu,
              double phi, double *out);

/* The same from p itself. Returns the first output; `out` may be NULL if there is no other. */
double tw_point_alone(tweedie_function function, double y, double count, double mu, double phi,
                      double p, double *out);

/* Add the derivatives in mu to the density's jet, and write the value, the gradient and, if the
 * function has one, the Hessian. `scale` is mu^(2-p) / phi. Each array has a step of `pitch`. */
TW_INLINE void tw_extend(tweedie_function function, double y, double mu, double phi, double p,
                         double log_mu, double scale, const double *jet, double *out, int pitch)
{
    int logarithms = function == TWEEDIE_LOGLIK_DERIVATIVES;
    double per_mu = logarithms ? 1 : 1 / mu, per_phi = logarithms ? 1 : 1 / phi;
    double by_mu = scale * ((y - mu) / mu) * per_mu, by_l = jet[TW_L * pitch];
    out[0] = jet[TW_VALUE * pitch];
    out[1 * pitch] = by_mu;
    out[2 * pitch] = by_l * per_phi;
    out[3 * pitch] = jet[TW_P * pitch];
    if (function == TWEEDIE_LOGPDF_GRADIENT)
        return;
    double order = logarithms ? p - 1 : p;
    out[4 * pitch] = -scale * (order * (y / mu) + (1 - order)) * per_mu * per_mu;
    out[5 * pitch] = out[7 * pitch] = -by_mu * per_phi;
    out[6 * pitch] = out[10 * pitch] = -by_mu * log_mu;
    out[8 * pitch] = (jet[TW_LL * pitch] - (logarithms ? 0 : by_l)) * per_phi * per_phi;
    out[9 * pitch] = out[11 * pitch] = jet[TW_LP * pitch] * per_phi;
    out[12 * pitch] = jet[TW_PP * pitch];
}

#endif
