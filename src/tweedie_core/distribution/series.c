/* The series of Dunn and Smyth (2005), summed outward from its peak.
 *
 * With m the peak index and a the gamma shape, term j is exp(t_j) sqrt(a) / (2 pi), where
 *     t_j = -(1 + a) b(j, m) - s(j) - s(ja)
 * in the notation of stirling.h. No part of t_j is large near the peak, so nothing cancels.
 */
#include "normaliser.h"

/* Terms this far below the largest, in logarithms, are below its rounding. */
#define NEGLIGIBLE 39.0

typedef struct {
    double log_term;
    double gap;       /* j - m */
    double slope;     /* a dt/da */
    double curvature; /* a^2 d2t/da2 */
} term;

/* Weighted means over the terms, that is, given Y. */
typedef struct {
    double gap, slope, curvature;
    double gap_variance, slope_variance, covariance;
} moments;

TW_INLINE term evaluate(tw_power *power, double j, double gap, double peak, double log_peak,
                        int derivatives)
{
    const tw_count *count = tw_power_count(power, j, derivatives);
    double a = power->shape;
    /* A large shape magnifies the rounding in a difference of logarithms. */
    int careful = (a > 8 || j >= TW_SHARED_COUNTS) && tw_is_ordinary(peak) && tw_is_ordinary(j);
    double log_ratio = careful ? tw_log_ratio(j, peak) : count->log_count - log_peak;
    double divergence = tw_poisson_divergence(j, peak, gap, log_ratio);
    term result = {-(1 + a) * divergence - count->stirling, gap, 0, 0};
    if (derivatives) {
        result.slope = -a * divergence - count->slope;
        result.curvature = -count->curvature;
    }
    return result;
}

/* From moments, which are derivatives in log m and a, to derivatives in l and p. */
static void chain_rule(const tw_power *power, double peak, const moments *mean, double *jet)
{
    double a = power->shape, above = power->p - 1, inverse_gap = 1 / (2 - power->p);
    double by_m = (1 + a) * mean->gap;
    double by_mm = (1 + a) * ((1 + a) * mean->gap_variance - peak);
    double by_a = mean->slope + 0.5; /* these three are times a, a^2 and a */
    double by_aa = mean->curvature + mean->slope_variance - 0.5;
    double by_ma = a * mean->gap + (1 + a) * mean->covariance;
    double a_slope = -inverse_gap / above, a_curvature = -2 * a_slope / above; /* over a */

    jet[TW_L] = -by_m;
    jet[TW_LL] = by_mm;
    jet[TW_P] = by_m * inverse_gap + by_a * a_slope;
    jet[TW_LP] = -(by_mm * inverse_gap + by_ma * a_slope);
    jet[TW_PP] = (by_mm + by_m) * inverse_gap * inverse_gap + 2 * by_ma * a_slope * inverse_gap +
                 by_aa * a_slope * a_slope + by_a * a_curvature;
}

void tw_series_term(tw_power *power, double count, double peak, double log_peak, int derivatives,
                    double *jet)
{
    term only = evaluate(power, count, count - peak, peak, log_peak, derivatives);
    jet[TW_VALUE] = only.log_term + 0.5 * power->log_shape - TW_LOG_TWO_PI;
    if (derivatives)
        chain_rule(power, peak, &(moments){only.gap, only.slope, only.curvature, 0, 0, 0}, jet);
}

double tw_series(tw_power *power, double peak, double log_peak, int derivatives, double *jet)
{
    /* The terms form a bell of width sigma. Clear of j = 1, every h-th term times h gives the
     * same sum to exp(-2 pi^2 sigma^2 / h^2), so about 27 terms serve however large m is. */
    double sigma = sqrt(peak / (1 + power->shape));
    double stride = peak > 45 ? fmax(1, floor(sigma / 1.5)) : 1;

    double centre = fmax(1, floor(peak));
    term top = evaluate(power, centre, centre - peak, peak, log_peak, derivatives);
    if (stride == 1) {
        term next = evaluate(power, centre + 1, top.gap + 1, peak, log_peak, derivatives);
        if (next.log_term > top.log_term) {
            top = next;
            centre += 1;
        }
    }

    double total = 1;
    moments sum = {0, 0, top.curvature, 0, 0, 0}; /* gap and slope are taken about the top's */
    for (int direction = -1; direction <= 1; direction += 2) {
        for (double step = direction * stride; centre + step >= 1; step += direction * stride) {
            term next = evaluate(power, centre + step, top.gap + step, peak, log_peak, derivatives);
            double log_weight = next.log_term - top.log_term;
            if (!(log_weight > -NEGLIGIBLE))
                break;
            double weight = tw_exp(log_weight), slope = next.slope - top.slope;
            total += weight;
            sum.gap += weight * step;
            if (derivatives) {
                sum.slope += weight * slope;
                sum.curvature += weight * next.curvature;
                sum.gap_variance += weight * step * step;
                sum.slope_variance += weight * slope * slope;
                sum.covariance += weight * step * slope;
            }
        }
    }

    double gap = sum.gap / total, slope = sum.slope / total;
    jet[TW_VALUE] = top.log_term + log(total * stride) + 0.5 * power->log_shape - TW_LOG_TWO_PI;
    if (derivatives) {
        moments mean = {top.gap + gap,
                        top.slope + slope,
                        sum.curvature / total,
                        sum.gap_variance / total - gap * gap,
                        sum.slope_variance / total - slope * slope,
                        sum.covariance / total - gap * slope};
        chain_rule(power, peak, &mean, jet);
    }
    return centre + gap;
}
