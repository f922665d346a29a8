/* The two pieces of a Poisson or gamma density that Loader (2000) keeps apart. */
#ifndef TW_STIRLING_H
#define TW_STIRLING_H

#include "elementary.h"

/* From here on Stirling's series is good to 1e-17; below it we recur up to it. */
#define TW_STIRLING_FROM 10
#define TW_STIRLING_TERMS 8

/* B_2k / (2k (2k - 1)) */
static const double TW_STIRLING[TW_STIRLING_TERMS] = {
    1.0 / 12,   -1.0 / 360,      1.0 / 1260, -1.0 / 1680,
    1.0 / 1188, -691.0 / 360360, 1.0 / 156,  -3617.0 / 122400,
};

/* That series for s(x), given 1 / x. */
TW_INLINE double tw_stirling_series(double inverse)
{
    double z = inverse * inverse, sum = TW_STIRLING[TW_STIRLING_TERMS - 1];
#pragma GCC unroll 8
    for (int k = TW_STIRLING_TERMS - 2; k >= 0; k--)
        sum = sum * z + TW_STIRLING[k];
    return sum * inverse;
}

/* s(x) = log Gamma(x + 1) - log(sqrt(2 pi x) (x / e)^x), for x > 0. */
double tw_stirling_error(double x);

/* x s'(x) and x^2 s''(x). */
void tw_stirling_slopes(double x, double *slope, double *curvature);

/* b(j, m) = j log(j / m) + m - j, given gap = j - m and log(j / m). */
TW_INLINE double tw_poisson_divergence(double j, double m, double gap, double log_ratio)
{
    double middle = 0.5 * j + 0.5 * m;
    if (fabs(gap) >= 0.2 * middle)
        return fabs(gap) == INFINITY ? INFINITY : j * log_ratio - gap;
    double v = 0.5 * gap / middle, z = v * v, z2 = z * z;
    double odd = (1.0 / 3 + z * (1.0 / 5)) + z2 * (1.0 / 7 + z * (1.0 / 9)) +
                 z2 * z2 * ((1.0 / 11 + z * (1.0 / 13)) + z2 * (1.0 / 15 + z * (1.0 / 17)));
    return v * (gap + j * (2 * z * odd));
}

#endif
