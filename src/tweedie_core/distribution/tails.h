/* The distribution function and its relatives at one point. Invalid or NaN arguments give NaN,
 * and so does a sum or a search that does not converge. */
#ifndef TW_TAILS_H
#define TW_TAILS_H

#include "power.h"

typedef struct {
    double log_lower, log_upper; /* log P(Y <= y) and log P(Y > y) */
    double log_slope;            /* log(y f(y)), for y > 0 and p > 1 */
} tw_tails;

/* The smaller tail is computed, and the larger is 1 minus it. */
tw_tails tw_both_tails(tw_power *power, double y, double mu, double phi);

/* The least y with P(Y <= y) >= probability, or if `upper` with P(Y > y) <= probability. */
double tw_quantile(tw_power *power, double probability, double mu, double phi, int upper);

/* log P(Y > y) or log P(Y <= y), and then its derivatives in mu, phi and p. Those that do not
 * exist are NaN: in p at p = 0, and in phi and p at p = 1. */
void tw_tail_gradient(tw_power *power, double y, double mu, double phi, int upper, double *out);

/* At p = 1, the largest count whose amount is at most y. */
static inline double tw_whole_count(double y, double phi)
{
    return floor(y / phi * (1 + 4e-16)); /* k * phi / phi may round to just below k */
}

/* Whether the incomplete gamma function serves in place of the contour. */
static inline int tw_is_plain_gamma(double phi, double p)
{
    return p == 2 && phi > 1e-5 && phi < 1e100;
}

#endif
