/* Risk measures at one point, for every p. NaN is given as in tails.h. */
#ifndef TW_RISK_H
#define TW_RISK_H

#include "tails.h"

/* E(Y - y)+ and E min(Y, y). */
double tw_stop_loss(tw_power *power, double y, double mu, double phi);
double tw_limited_mean(tw_power *power, double y, double mu, double phi);

/* The mean of the quantiles above this probability (Acerbi and Tasche 2002). */
double tw_tail_value_at_risk(tw_power *power, double probability, double mu, double phi);

/* The continuous ranked probability score of the outcome y. */
double tw_crps(tw_power *power, double y, double mu, double phi);

/* E(Y - y)+ if y > mu, else E(y - Y)+: the smaller of the two, which differ by mu - y. */
double tw_excess(tw_power *power, double y, double mu, double phi);

/* E|Y - mu| given that Y is on the side of y that does not hold mu, whose log probability is
 * `log_far`. y is finite and inside the support. */
double tw_distance_beyond(tw_power *power, double y, double mu, double phi, double log_far);

#endif
