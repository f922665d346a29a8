/* Tails for 1 < p < 2 as Poisson mixtures of gamma tails, where few claim counts matter. */
#ifndef TW_MIXTURE_H
#define TW_MIXTURE_H

#include "power.h"

typedef struct {
    double expected, log_expected; /* the expected count */
    double peak;                   /* the index of the density's largest term */
    double x, log_x;               /* y over the gamma scale */
} tw_mixture;

/* The point as the mixture sees it. Also gives l = log delta. */
tw_mixture tw_mixture_place(const tw_power *power, double y, double mu, double phi, double *l);

/* log P(Y > y) or log P(Y <= y). Also gives log(y f(y)), accurate enough for Newton's method. */
double tw_mixture_log_tail(tw_power *power, const tw_mixture *at, int upper, double *log_slope);

/* The logarithm of E(Y - y)+ or E(y - Y)+, over the gamma scale. */
double tw_mixture_log_excess(tw_power *power, const tw_mixture *at, int upper);

/* E min(Y, y) over the gamma scale, for an expected count of a few at most. */
double tw_mixture_limited(tw_power *power, const tw_mixture *at);

#endif
