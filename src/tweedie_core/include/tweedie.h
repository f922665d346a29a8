/* The Tweedie distribution with mean mu and variance phi mu^p, for C and C++.
 *
 * p is 0, or at least 1. phi is positive, and so is mu unless p = 0. Any other parameter, a NaN
 * argument, or a sum that does not converge gives NaN. No function keeps state, so all may be
 * called from any thread. Link with libtweedie.a and the C maths library.
 */
#ifndef TWEEDIE_H
#define TWEEDIE_H

#include <stddef.h>

#ifdef __cplusplus
extern "C" {
#endif

/* ---- At one point. These allocate nothing. ---- */

/* The log density. At y = 0 for 1 < p < 2, and at p = 1, it is the log probability. */
double tweedie_logpdf(double y, double mu, double phi, double p);
double tweedie_pdf(double y, double mu, double phi, double p);

/* P(Y <= y) and P(Y > y). Each is accurate however small. */
double tweedie_cdf(double y, double mu, double phi, double p);
double tweedie_sf(double y, double mu, double phi, double p);
double tweedie_logcdf(double y, double mu, double phi, double p);
double tweedie_logsf(double y, double mu, double phi, double p);

/* The least y with P(Y <= y) >= q, and the least with P(Y > y) <= q. */
double tweedie_ppf(double q, double mu, double phi, double p);
double tweedie_isf(double q, double mu, double phi, double p);

/* E max(Y - y, 0) and E min(Y, y). */
double tweedie_stop_loss(double y, double mu, double phi, double p);
double tweedie_limited_mean(double y, double mu, double phi, double p);

/* The tail value at risk: the mean of the quantiles above q. */
double tweedie_tvar(double q, double mu, double phi, double p);

/* The continuous ranked probability score of the outcome y. */
double tweedie_crps(double y, double mu, double phi, double p);

double tweedie_unit_deviance(double y, double mu, double p);

/* For 1 < p < 2: the log density of the amount and the claim count, and E(N | Y = y). */
double tweedie_joint_logpdf(double y, double n, double mu, double phi, double p);
double tweedie_expected_count(double y, double phi, double p);

/* Each returns its function's value, and writes the derivatives in mu, phi and p. Those that do
 * not exist are NaN: in p at p = 0, and in phi and p at p = 1. */
double tweedie_logpdf_gradient(double y, double mu, double phi, double p, double gradient[3]);
double tweedie_logcdf_gradient(double y, double mu, double phi, double p, double gradient[3]);
double tweedie_logsf_gradient(double y, double mu, double phi, double p, double gradient[3]);

/* Returns the log density, and writes its gradient and 3 x 3 Hessian in log mu, log phi and p.
 * `n` points to the claim count for the joint likelihood, and is NULL for the marginal one. */
double tweedie_loglik_derivatives(double y, double log_mu, double log_phi, double p,
                                  const double *n, double gradient[3], double hessian[9]);

/* ---- Over arrays, with the processor's vector instructions ---- */

typedef enum tweedie_function {
    /* One output */
    TWEEDIE_LOGPDF = 0,
    TWEEDIE_PDF = 1,
    TWEEDIE_UNIT_DEVIANCE = 2,
    TWEEDIE_LOGCDF = 3,
    TWEEDIE_LOGSF = 4,
    TWEEDIE_CDF = 5,
    TWEEDIE_SF = 6,
    TWEEDIE_PPF = 7,
    TWEEDIE_ISF = 8,
    TWEEDIE_STOP_LOSS = 9,
    TWEEDIE_LIMITED_MEAN = 10,
    TWEEDIE_EXPECTED_COUNT = 11,
    TWEEDIE_TVAR = 12,
    TWEEDIE_CRPS = 13,
    /* Four: the value, and the derivatives in mu, phi and p */
    TWEEDIE_LOGPDF_GRADIENT = 14,
    TWEEDIE_LOGCDF_GRADIENT = 15,
    TWEEDIE_LOGSF_GRADIENT = 16,
    /* Thirteen: those four, and the Hessian row by row */
    TWEEDIE_LOGPDF_HESSIAN = 17,
    /* The same thirteen, where the arguments and the derivatives are in log mu and log phi */
    TWEEDIE_LOGLIK_DERIVATIVES = 18,
    /* Six: the log density and, with s = log phi, its derivatives in s, p, ss, sp and pp */
    TWEEDIE_LOGPDF_DERIVATIVES = 19
} tweedie_function;

#define TWEEDIE_MOST_OUTPUTS 13

/* Element i is data[i * stride], so a stride of 0 repeats one value. */
typedef struct {
    const double *data;
    ptrdiff_t stride;
} tweedie_array;

/* y holds q for the functions of a probability. Where the data of mu or phi are NULL, 1 stands for
 * them. With counts `n` the density and its derivatives are the joint ones; else its data are NULL. */
typedef struct {
    tweedie_array y, mu, phi, p, n;
} tweedie_arguments;

/* Write output k of point i to out[k * size + i], and return how many points gave NaN. `out`
 * must not overlap an argument. Memory is borrowed for tables; without it the call is slower. */
ptrdiff_t tweedie_evaluate(tweedie_function function, ptrdiff_t size,
                           const tweedie_arguments *arguments, double *out);

#ifdef __cplusplus
}
#endif

#endif
