/* The parts of the work on clusters that vectorise. */
#include "lanes.h"

#define HEIGHT 4
#define WIDTH 2 /* in vectors of LANES */

void TW_VARIANT(tw_outer_products)(const double *vectors, int count, ptrdiff_t pitch,
                                   ptrdiff_t size, double *matrix)
{
    for (ptrdiff_t i = 0; i < size; i += HEIGHT) {
        for (ptrdiff_t j = 0; j < i + HEIGHT; j += WIDTH * LANES) {
            lanes sum[HEIGHT][WIDTH] = {0};
            for (const double *vector = vectors; vector < vectors + count * pitch; vector += pitch)
#pragma GCC unroll 4
                for (int a = 0; a < HEIGHT; a++)
#pragma GCC unroll 2
                    for (int b = 0; b < WIDTH; b++)
                        sum[a][b] += vector[i + a] * AT(vector + j + b * LANES);
            double tile[HEIGHT][WIDTH * LANES];
            memcpy(tile, sum, sizeof tile);
            for (int a = 0; a < HEIGHT && i + a < size; a++)
                for (int b = 0; b < WIDTH * LANES && j + b <= i + a; b++)
                    matrix[(i + a) * size + j + b] += tile[a][b];
        }
    }
}

void TW_VARIANT(tw_standardise)(ptrdiff_t rows, const double *weight, const double *total, double p,
                                double *eta_to_slope, double *residual)
{
#pragma omp simd
    for (ptrdiff_t i = 0; i < rows; i++) {
        double eta = eta_to_slope[i], slope = sqrt(weight[i]) * tw_exp((1 - p / 2) * eta);
        double ratio = total[i] == 0 ? 0.0 : total[i] / weight[i] * tw_exp(-eta);
        eta_to_slope[i] = slope;
        residual[i] = slope * (ratio - 1);
    }
}
