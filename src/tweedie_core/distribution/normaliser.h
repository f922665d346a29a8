/* The part of the density that does not involve mu.
 *
 * With delta = phi y^(p-2) and l = log delta,
 *     log f(y) = N(l, p) - log y - D(r, p) / delta,
 * where D is the deviance of deviance.h and N(l, p) = log(y f(y)) at mu = y.
 */
#ifndef TW_NORMALISER_H
#define TW_NORMALISER_H

#include "power.h"

/* Positions in the output of every function that gives derivatives, in l (or log phi) and p. */
enum { TW_VALUE, TW_L, TW_P, TW_LL, TW_LP, TW_PP, TW_JET };

/* Each writes jet[TW_VALUE], and all of `jet` if `derivatives` is 1. */

/* N for any p > 1, by the method that suits the region. `peak` is m = 1 / (delta (2 - p)) where
 * the caller has it more accurately than exp(-l) would give it, else 0. */
void tw_normaliser(tw_power *power, double l, double peak, int derivatives, double *jet);

/* Dunn and Smyth's (2005) series, for 1 < p < 2. Returns the mean of N given Y. */
double tw_series(tw_power *power, double peak, double log_peak, int derivatives, double *jet);

/* Its term with `count` claims: the normaliser of the joint density of (Y, N). */
void tw_series_term(tw_power *power, double count, double peak, double log_peak, int derivatives,
                    double *jet);

#endif
