/* The trapezoidal rule on the whole line, for a smooth positive function that dies out quickly. */
#ifndef TW_QUADRATURE_H
#define TW_QUADRATURE_H

#include <math.h>

#define TW_MOST_NODES (1 << 22)

/* The step is halved until two sums agree; the later one is then far closer still. An `even`
 * function is integrated from 0 alone. NaN if the sums do not settle. */
static inline double tw_trapezoid(double (*function)(double, const void *), const void *context,
                                  double step, int even)
{
    double sum = (even ? 0.5 : 1) * function(0, context);
    long reach[2] = {0, 0}; /* in steps, above and below 0 */
    for (int side = 0; side < (even ? 1 : 2); side++) {
        for (double term = INFINITY; term > 1e-18 * sum; sum += term) {
            if (++reach[side] > TW_MOST_NODES / 2)
                return NAN;
            term = function((side ? -step : step) * reach[side], context);
        }
    }
    double low = -reach[1] * step;
    for (long nodes = reach[0] + reach[1]; nodes <= TW_MOST_NODES && !isnan(sum); nodes *= 2) {
        double between = 0;
        for (long k = 0; k < nodes; k++)
            between += function(low + (k + 0.5) * step, context);
        int settled = fabs(between - sum) <= 1e-11 * sum;
        sum += between;
        step /= 2;
        if (settled)
            return sum * step;
    }
    return NAN;
}

#endif
