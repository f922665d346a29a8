/* The unit deviance, in a form with no cancellation at p = 1, p = 2 or y = mu.
 *
 * With r = log(y / mu), d(y, mu) / 2 = y^(2-p) D(r, p), where
 *     D = integral from 0 to r of e^((p-1)s) - e^((p-2)s) ds.
 */
#ifndef TW_DEVIANCE_H
#define TW_DEVIANCE_H

#include "elementary.h"

#define TW_DEVIANCE_TERMS 11

typedef struct {
    double above, below;                 /* p - 1 and p - 2 */
    double inverse_above, inverse_below; /* their reciprocals */
    double radius;                       /* the series serves |r| below this */
    double series[TW_DEVIANCE_TERMS];    /* coefficients of r^2, r^3, ... */
} tw_deviance_form;

TW_INLINE void tw_deviance_prepare(tw_deviance_form *form, double p)
{
    /* expm1(c r) / c at a tiny power of two is r exactly: the limit at c = 0 needs no branch. */
    form->above = p == 1 ? 0x1p-200 : p - 1;
    form->below = p == 2 ? 0x1p-200 : p - 2;
    form->inverse_above = 1 / form->above;
    form->inverse_below = 1 / form->below;
    form->radius = 0.125 / tw_at_least(fabs(p - 1), fabs(p - 2));
    double difference = 1, power = 1, factorial = 1; /* (p-1)^k - (p-2)^k, (p-2)^k, (k+1)! */
#pragma GCC unroll 11
    for (int k = 1; k <= TW_DEVIANCE_TERMS; k++) {
        factorial *= k + 1;
        form->series[k - 1] = difference * (1 / factorial);
        power *= p - 2;
        difference = (p - 1) * difference + power;
    }
}

/* Whether the exponentials of D stay in range. */
TW_INLINE int tw_deviance_in_range(const tw_deviance_form *form, double r)
{
    return (form->above * r < 300.0) & (form->below * r < 300.0);
}

TW_INLINE double tw_deviance_ratio(const tw_deviance_form *form, double r)
{
    double far = tw_expm1(form->above * r) * form->inverse_above -
                 tw_expm1(form->below * r) * form->inverse_below;
    const double *c = form->series;
    double r2 = r * r, r4 = r2 * r2;
    double low = (c[0] + r * c[1]) + r2 * (c[2] + r * c[3]);
    double middle = (c[4] + r * c[5]) + r2 * (c[6] + r * c[7]);
    double high = (c[8] + r * c[9]) + r2 * c[10];
    double near = r2 * (low + r4 * (middle + r4 * high));
    return fabs(r) < form->radius ? near : far;
}

/* The integrals over [0, 1] of t e^(zt) and t^2 e^(zt). */
TW_INLINE void tw_tilted_moments(double z, double *first, double *second)
{
    double growth = tw_exp(z), inverse = 1 / z;
    double far_first = (growth - (growth - 1) * inverse) * inverse;
    double far_second = (growth - 2 * far_first) * inverse;
    double z2 = z * z, z4 = z2 * z2; /* the sum of z^k / (k! (k + 3)) */
    double low = (1.0 / 3 + z * (1.0 / 4)) + z2 * (1.0 / 10 + z * (1.0 / 36));
    double middle = (1.0 / 168 + z * (1.0 / 960)) + z2 * (1.0 / 6480 + z * (1.0 / 50400));
    double high = (1.0 / 443520 + z * (1.0 / 4354560)) +
                  z2 * (1.0 / 47174400 + z * (1.0 / 558835200));
    double near_second = low + z4 * (middle + z4 * high);
    int near = fabs(z) < 0.3;
    *second = near ? near_second : far_second;
    *first = near ? 0.5 * (growth - z * near_second) : far_first;
}

/* The first and second derivatives of D in p. */
TW_INLINE void tw_deviance_slopes(const tw_deviance_form *form, double r, double *slope,
                                  double *curvature)
{
    double first_above, second_above, first_below, second_below;
    tw_tilted_moments(form->above * r, &first_above, &second_above);
    tw_tilted_moments(form->below * r, &first_below, &second_below);
    *slope = r * r * (first_above - first_below);
    *curvature = r * r * r * (second_above - second_below);
}

/* D e^log_factor for any r: one exponential is all that is left where the other overflows. */
static inline double tw_scaled_deviance(const tw_deviance_form *form, double r, double log_factor)
{
    if (tw_deviance_in_range(form, r)) {
        double ratio = tw_deviance_ratio(form, r);
        return fabs(log_factor) < 700 ? ratio * exp(log_factor) : exp(log(ratio) + log_factor);
    }
    if (r > 0)
        return exp(form->above * r + log_factor) *
               (form->below > 0.1 ? form->inverse_above - exp(-r) * form->inverse_below
                                  : form->inverse_above);
    return exp(form->below * r + log_factor) *
           (form->above < -0.1 ? exp(r) * form->inverse_above - form->inverse_below
                               : -form->inverse_below);
}

#endif
