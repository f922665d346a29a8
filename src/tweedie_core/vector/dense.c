/* The few operations on dense vectors that an updated Cholesky factor needs. */
#include "lanes.h"

double TW_VARIANT(tw_dot)(ptrdiff_t size, const double *x, const double *y)
{
    lanes sum[4] = {0};
    ptrdiff_t i = 0;
    for (; i + 4 * LANES <= size; i += 4 * LANES)
        UNROLLED(k, 4) sum[k] += AT(x + i + k * LANES) * AT(y + i + k * LANES);
    for (; i + LANES <= size; i += LANES)
        sum[0] += AT(x + i) * AT(y + i);
    double total = add_lanes((sum[0] + sum[1]) + (sum[2] + sum[3]));
    for (; i < size; i++)
        total += x[i] * y[i];
    return total;
}

void TW_VARIANT(tw_add_multiple)(ptrdiff_t size, double factor, const double *restrict x,
                                 double *restrict y)
{
#pragma omp simd
    for (ptrdiff_t i = 0; i < size; i++)
        y[i] += factor * x[i];
}

void TW_VARIANT(tw_rotate)(ptrdiff_t size, const double *matrix, double *restrict x, double *restrict y)
{
    double xx = matrix[0], xy = matrix[1], yx = matrix[2], yy = matrix[3];
#pragma omp simd
    for (ptrdiff_t i = 0; i < size; i++) {
        double first = xx * x[i] + xy * y[i];
        y[i] = yx * x[i] + yy * y[i];
        x[i] = first;
    }
}
