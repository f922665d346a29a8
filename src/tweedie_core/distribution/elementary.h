/* exp, expm1 and log without branches or tables, so that loops over them vectorise.
 * Each is good to about one unit in the last place inside its stated range. */
#ifndef TW_ELEMENTARY_H
#define TW_ELEMENTARY_H

#include <math.h>
#include <stdint.h>
#include <string.h>

#define TW_INLINE static inline __attribute__((always_inline))

#define TW_PI 3.14159265358979323846
#define TW_LOG_TWO_PI 1.83787706640934548356
#define TW_LN2_HIGH 6.93147180369123816490e-01 /* ends in 21 zero bits: k times it is exact */
#define TW_LN2_LOW 1.90821492927058770002e-10
#define TW_ROUNDER 6755399441055744.0 /* 1.5 * 2^52: adding it rounds to an integer */

TW_INLINE uint64_t tw_bits(double x)
{
    uint64_t bits;
    memcpy(&bits, &x, sizeof bits);
    return bits;
}

TW_INLINE double tw_from_bits(uint64_t bits)
{
    double x;
    memcpy(&x, &bits, sizeof x);
    return x;
}

/* e^x = power_of_two * (1 + result), with x held to [-708, 709]. NaN stays NaN. */
TW_INLINE double tw_exp_parts(double x, double *power_of_two)
{
    x = x < -708.0 ? -708.0 : x;
    x = x > 709.0 ? 709.0 : x;
    double shifted = x * 1.44269504088896340736 + TW_ROUNDER;
    double k = shifted - TW_ROUNDER;
    double r = (x - k * TW_LN2_HIGH) - k * TW_LN2_LOW;
    *power_of_two = tw_from_bits((tw_bits(shifted) << 52) + tw_bits(1.0));

    /* Taylor's series to r^13, in Estrin's order for a short chain of dependencies. */
    double r2 = r * r, r4 = r2 * r2;
    double low = (1.0 / 2 + r * (1.0 / 6)) + r2 * (1.0 / 24 + r * (1.0 / 120));
    double middle = (1.0 / 720 + r * (1.0 / 5040)) + r2 * (1.0 / 40320 + r * (1.0 / 362880));
    double high = (1.0 / 3628800 + r * (1.0 / 39916800)) +
                  r2 * (1.0 / 479001600 + r * (1.0 / 6227020800.0));
    return r + r2 * (low + r4 * (middle + r4 * high));
}

TW_INLINE double tw_exp(double x)
{
    double scale, fraction = tw_exp_parts(x, &scale);
    return scale + scale * fraction;
}

TW_INLINE double tw_expm1(double x)
{
    double scale, fraction = tw_exp_parts(x, &scale);
    return (scale - 1.0) + scale * fraction;
}

/* Whether tw_log_ratio may be given x. */
TW_INLINE int tw_is_ordinary(double x)
{
    return (x >= 1e-150) & (x <= 1e150);
}

/* log(x / y), to full relative accuracy also where x is next to y. */
TW_INLINE double tw_log_ratio(double x, double y)
{
    /* The difference of the bit patterns is log2(x / y) to within 0.09. */
    uint64_t biased = (tw_bits(x) - tw_bits(y) + (UINT64_C(4097) << 51)) >> 52;
    double k = tw_from_bits(tw_bits(TW_ROUNDER) + biased) - (TW_ROUNDER + 2048.0);
    double scaled = tw_from_bits(tw_bits(x) - ((biased - 2048) << 52));

    /* 2 atanh(s), with |s| < 0.21. */
    double s = (scaled - y) / (scaled + y), z = s * s, z2 = z * z, z4 = z2 * z2;
    double low = (2.0 / 3 + z * (2.0 / 5)) + z2 * (2.0 / 7 + z * (2.0 / 9));
    double middle = (2.0 / 11 + z * (2.0 / 13)) + z2 * (2.0 / 15 + z * (2.0 / 17));
    double high = (2.0 / 19 + z * (2.0 / 21)) + z2 * (2.0 / 23);
    double tail = s * z * (low + z4 * (middle + z4 * high));
    return k * TW_LN2_HIGH + (2.0 * s + (tail + k * TW_LN2_LOW));
}

/* log(x / y) for any positive x and y. */
TW_INLINE double tw_any_log_ratio(double x, double y)
{
    if (tw_is_ordinary(x) && tw_is_ordinary(y))
        return tw_log_ratio(x, y);
    return (x < 2 * y && y < 2 * x) ? log1p((x - y) / y) : (double)(logl(x) - logl(y));
}

/* fmax and fmin that keep a NaN in x, where those would give the bound in its place. */
TW_INLINE double tw_at_least(double x, double bound)
{
    return x < bound ? bound : x;
}

TW_INLINE double tw_at_most(double x, double bound)
{
    return x > bound ? bound : x;
}

/* log(1 - e^x) for x <= 0. */
TW_INLINE double tw_log_complement(double x)
{
    return x > -0.693 ? log(-expm1(x)) : log1p(-exp(x));
}

#endif
