#include "stirling.h"

/* s(1), s(2), ... */
static const double WHOLE[TW_STIRLING_FROM - 1] = {
    0.08106146679532726, 0.0413406959554093, 0.02767792568499834,
    0.020790672103765093, 0.016644691189821193, 0.013876128823070748,
    0.01189670994589177, 0.010411265261972096, 0.009255462182712733,
};

double tw_stirling_error(double x)
{
    if (!(x < TW_STIRLING_FROM))
        return tw_stirling_series(1 / x);
    if (x >= 1 && x == (int)x)
        return WHOLE[(int)x - 1];
    /* Gamma(x + 1) = Gamma(x + n + 1) / ((x + 1) ... (x + n)). Dividing the product by
     * (x + n)^n first keeps the logarithms, and so their rounding, small. */
    int steps = (int)(TW_STIRLING_FROM - x) + 1;
    double top = x + steps, inverse = 1 / top, product = 1;
    for (int k = 1; k < steps; k++)
        product *= (x + k) * inverse;
    return tw_stirling_series(inverse) + (x + 0.5) * tw_any_log_ratio(top, x) - log(product) - steps;
}

void tw_stirling_slopes(double x, double *slope, double *curvature)
{
    int steps = x < TW_STIRLING_FROM ? (int)(TW_STIRLING_FROM - x) + 1 : 0;
    double top = x + steps, inverse = 1 / top, z = inverse * inverse, first = 0, second = 0;
    for (int k = TW_STIRLING_TERMS - 1; k >= 0; k--) {
        first = first * z - (2 * k + 1) * TW_STIRLING[k];
        second = second * z + (2 * k + 1) * (2 * k + 2) * TW_STIRLING[k];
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
