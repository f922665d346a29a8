/* The inversion integral along its path of steepest descent, where nothing oscillates. */
#ifndef TW_CONTOUR_H
#define TW_CONTOUR_H

#include "normaliser.h"

typedef struct {
    double normaliser, slope, curvature; /* N and its first two derivatives in l */
    double lower, upper; /* P(Y <= y) and P(Y > y), each over exp(-D / delta), for the tail that
                          * does not hold mu; the other also holds 1 - exp(-D / delta) */
    double log_excess;   /* log E|Y - y| over that tail, less log y - D / delta */
} tw_contour;

/* Below this log delta the law is normal to the last digit, and the contour would underflow. */
#define TW_NORMAL_LIMIT (-600.0)

enum { TW_CONTOUR_DENSITY, TW_CONTOUR_TAILS, TW_CONTOUR_EXCESS };

/* Whether the one path gives the whole integral. For p < 2 there are other saddle points: they
 * make the ripples of the density, and die out as the peak index grows. */
int tw_contour_applies(const tw_power *power, double peak);

/* l = log delta and r = log(y / mu). Each value of `wanted` includes those before it. All is NaN
 * if the path leaves the range of a double, or does not end. */
tw_contour tw_contour_integrate(tw_paths *paths, double p, double l, double r, int wanted);

/* NULL if memory is short. Release with free(). */
tw_paths *tw_paths_create(void);

#endif
