/* Each row's derivatives in the predictor of a power link, for work that needs them row by row. */
#include "lanes.h"

/* `slope` is d mu / d eta, and `factor` is weight * slope / mu^p. */
TW_INLINE void write_row(double rate, double mean, double slope, double factor, double bend,
                         double *score, double *expected, double *observed)
{
    *score = (rate - mean) * factor;
    *expected = factor * slope;
    *observed = bend == 0 ? *expected : *expected * (1 + bend * (1 - rate / mean));
}

void TW_VARIANT(tw_mean_derivatives)(ptrdiff_t rows, const double *rate, const double *mean,
                                     const double *weight, double p, double link_power,
                                     double *restrict score, double *restrict expected,
                                     double *restrict observed)
{
    double rise = 1 - link_power, bend = rise - p, unit = link_power == 0 ? 1 : 1 / link_power;
    double most = exp(fmin(700 / fmax(fabs(rise), fabs(bend)), 340)), least = 1 / most;
#pragma omp simd
    for (ptrdiff_t i = 0; i < rows; i++) {
        double log_mean = tw_log_ratio(mean[i], 1);
        write_row(rate[i], mean[i], unit * tw_exp(rise * log_mean),
                  weight[i] * unit * tw_exp(bend * log_mean), bend, score + i, expected + i,
                  observed + i);
    }
    for (ptrdiff_t i = 0; i < rows; i++)
        if (!(mean[i] > least && mean[i] < most))
            write_row(rate[i], mean[i], unit * pow(mean[i], rise),
                      weight[i] * unit * pow(mean[i], bend), bend, score + i, expected + i,
                      observed + i);
}
