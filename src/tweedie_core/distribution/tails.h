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

/* E(Y - y)+ and E min(Y, y), for 1 < p < 2. */
double tw_stop_loss(tw_power *power, double y, double mu, double phi);
double tw_limited_mean(tw_power *power, double y, double mu, double phi);

#endif
