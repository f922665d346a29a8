/* The choice of method for N(l, p), region by region. */
#include "contour.h"

/* Small delta: the saddlepoint density and two terms of its expansion. The next is below 1e-16. */
static void expansion(double p, double l, double *jet)
{
    double delta = exp(l), q = p * (p - 3), q_slope = 2 * p - 3;
    double first = q / 24 * delta, second = -q * (q + 2) / 48 * delta * delta;
    double first_slope = q_slope / 24 * delta;
    double second_slope = -(q + 1) * q_slope / 24 * delta * delta;
    jet[TW_VALUE] = -0.5 * (TW_LOG_TWO_PI + l) + first + second;
    jet[TW_L] = -0.5 + first + 2 * second;
    jet[TW_LL] = first + 4 * second;
    jet[TW_P] = first_slope + second_slope;
    jet[TW_LP] = first_slope + 2 * second_slope;
    jet[TW_PP] = delta / 12 - (q_slope * q_slope + 2 * (q + 1)) / 24 * delta * delta;
}

/* The derivatives in p are five-point differences, good to about 1e-10 and 1e-8. */
static void contour(tw_paths *paths, double p, double l, int derivatives, double *jet)
{
    tw_contour centre = tw_contour_integrate(paths, p, l, 0, TW_CONTOUR_DENSITY);
    jet[TW_VALUE] = centre.normaliser;
    if (!derivatives)
        return;
    jet[TW_L] = centre.slope;
    jet[TW_LL] = centre.curvature;

    /* Few sizes of step, so that many points share the paths. */
    double step = 2e-3 * (p - 1) / exp2(rint(log2(fmax(1, l / (p - 1) / 2))));
    static const double slope_weight[] = {1, -8, 0, 8, -1}, curvature_weight[] = {-1, 16, 0, 16, -1};
    jet[TW_P] = jet[TW_LP] = jet[TW_PP] = 0;
    for (int k = 0; k < 5; k++) {
        if (k == 2)
            continue;
        tw_contour side =
            tw_contour_integrate(paths, p + (k - 2) * step, l, 0, TW_CONTOUR_DENSITY);
        double change = side.normaliser - centre.normaliser;
        jet[TW_P] += slope_weight[k] * change / (12 * step);
        jet[TW_LP] += slope_weight[k] * side.slope / (12 * step);
        jet[TW_PP] += curvature_weight[k] * change / (12 * step * step);
    }
}

void tw_normaliser(tw_power *power, double l, double peak, int derivatives, double *jet)
{
    double p = power->p, log_peak = -l - power->log_gap;
    if (p < 2 && peak == 0)
        peak = exp(log_peak);
    double all[TW_JET];

    if (l < -11.5 && l + 2 * log(p) < -11.5 && tw_contour_applies(power, peak)) {
        expansion(p, l, all);
    } else if (p < 2 && !(derivatives && p > 1.9995 && peak > 45)) {
        /* Next to p = 2 the series' derivatives in p cancel, and the contour's do not. */
        tw_series(power, peak, log_peak, derivatives, all);
    } else if (p == 2 && !derivatives) {
        all[TW_VALUE] = l > 40 ? -l : -0.5 * (TW_LOG_TWO_PI + l) - tw_stirling_error(exp(-l));
    } else if (p == 3 && !derivatives) {
        all[TW_VALUE] = -0.5 * (TW_LOG_TWO_PI + l);
    } else {
        contour(power->paths, p, l, derivatives, all);
    }
    memcpy(jet, all, (derivatives ? TW_JET : 1) * sizeof *jet);
}
