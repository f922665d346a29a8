#include "stirling.h"

/* Above this Stirling's series is good to 1e-17; below it we recur up to it. */
#define ASYMPTOTIC 10.0
#define TERMS 8

/* B_2k / (2k (2k - 1)) */
static const double COEFFICIENTS[TERMS] = {
    1.0 / 12,   -1.0 / 360,      1.0 / 1260, -1.0 / 1680,
    1.0 / 1188, -691.0 / 360360, 1.0 / 156,  -3617.0 / 122400,
};

static double asymptotic_error(double x)
{
    double inverse = 1 / x, z = inverse * inverse, sum = 0;
    for (int k = TERMS - 1; k >= 0; k--)
        sum = sum * z + COEFFICIENTS[k];
    return sum * inverse;
}

double tw_stirling_error(double x)
{
    if (!(x < ASYMPTOTIC))
        return asymptotic_error(x);
    /* Gamma(x + 1) = Gamma(x + n + 1) / ((x + 1) ... (x + n)). Dividing the product by
     * (x + n)^n first keeps the logarithms, and so their rounding, small. */
    int steps = (int)(ASYMPTOTIC - x) + 1;
    double top = x + steps, inverse = 1 / top, product = 1;
    for (int k = 1; k < steps; k++)
        product *= (x + k) * inverse;
    return asymptotic_error(top) + (x + 0.5) * tw_any_log_ratio(top, x) - log(product) - steps;
}

void tw_stirling_slopes(double x, double *slope, double *curvature)
{
    int steps = x < ASYMPTOTIC ? (int)(ASYMPTOTIC - x) + 1 : 0;
    double top = x + steps, inverse = 1 / top, z = inverse * inverse, first = 0, second = 0;
    for (int k = TERMS - 1; k >= 0; k--) {
        first = first * z - (2 * k + 1) * COEFFICIENTS[k];
        second = second * z + (2 * k + 1) * (2 * k + 2) * COEFFICIENTS[k];
    }
    double share = x * inverse;
    first *= inverse * share;
    second *= inverse * share * share;
    if (steps) {
        first += x * tw_any_log_ratio(top, x) + 0.5 * (share - 1);
        second += x * (share - 1) - 0.5 * (share * share - 1);
        for (int k = 1; k <= steps; k++) {
            double term = x / (x + k);
            first -= term;
            second += term * term;
        }
    }
    *slope = first;
    *curvature = second;
}
