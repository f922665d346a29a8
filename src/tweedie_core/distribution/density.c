#include "density.h"

static void constant(double value, int derivatives, double *jet)
{
    jet[TW_VALUE] = value;
    for (int k = 1; derivatives && k < TW_JET; k++)
        jet[k] = isnan(value) ? value : 0;
}

/* p = 0 and p = 1 are isolated from the other powers: they have no derivative in p. */
static void isolated(double value, double by_l, double by_ll, int derivatives, double *jet)
{
    jet[TW_VALUE] = value;
    if (derivatives) {
        jet[TW_L] = by_l;
        jet[TW_LL] = by_ll;
        jet[TW_P] = jet[TW_LP] = jet[TW_PP] = NAN;
    }
}

/* The probability that Y / phi, which is Poisson, equals y / phi. */
static double log_poisson_mass(double y, double mu, double phi)
{
    double count = rint(y / phi), mean = mu / phi;
    if (!(fabs(y / phi - count) <= 1e-12 * count))
        return -INFINITY;
    if (count == 0)
        return -mean;
    double log_ratio = tw_any_log_ratio(count * phi, mu);
    return -tw_poisson_divergence(count, mean, count - mean, log_ratio) -
           tw_stirling_error(count) - 0.5 * (TW_LOG_TWO_PI + log(count));
}

static void mass_at_zero(const tw_power *power, double mu, double phi, int derivatives, double *jet)
{
    double unused, expected = tw_count_scale(power, mu, phi, &unused);
    jet[TW_VALUE] = -expected;
    if (derivatives) {
        double inverse_gap = 1 / (2 - power->p), rate = inverse_gap - log(mu);
        jet[TW_L] = expected;
        jet[TW_LL] = -expected;
        jet[TW_P] = -expected * rate;
        jet[TW_LP] = expected * rate;
        jet[TW_PP] = -expected * (rate * rate + inverse_gap * inverse_gap);
    }
}

static void positive(tw_power *power, double y, double count, double mu, double phi,
                     int derivatives, double *jet)
{
    double log_y = log(y), r = tw_any_log_ratio(y, mu), peak = 0, l;
    if (power->p < 2) {
        double log_peak;
        peak = tw_count_scale(power, y, phi, &log_peak);
        l = -log_peak - power->log_gap;
        if (count != TW_MARGINAL)
            tw_series_term(power, count, peak, log_peak, derivatives, jet);
    } else {
        l = log(phi) + (power->p - 2) * log_y;
    }
    if (count == TW_MARGINAL)
        tw_normaliser(power, l, peak, derivatives, jet);

    double deviance = tw_scaled_deviance(&power->deviance, r, -l);
    if (!derivatives) {
        jet[TW_VALUE] -= log_y + deviance;
        return;
    }
    double slope, curvature, inverse_delta = exp(-l);
    tw_deviance_slopes(&power->deviance, r, &slope, &curvature);
    tw_assemble(log_y, deviance, slope * inverse_delta, curvature * inverse_delta, &jet[TW_VALUE],
                &jet[TW_L], &jet[TW_P], &jet[TW_LL], &jet[TW_LP], &jet[TW_PP]);
}

void tw_log_density(tw_power *power, double y, double count, double mu, double phi,
                    int derivatives, double *jet)
{
    double p = power->p;
    int joint = count != TW_MARGINAL;
    if (isnan(y) || isnan(count) || !tw_is_valid(mu, phi, p) || (joint && !tw_is_compound(p))) {
        constant(NAN, derivatives, jet);
    } else if (p == 0) {
        double z = (y - mu) / sqrt(phi), half_square = 0.5 * z * z;
        isolated(-0.5 * (TW_LOG_TWO_PI + log(phi)) - half_square, half_square - 0.5, -half_square,
                 derivatives, jet);
    } else if (y < 0 || isinf(y) ||
               (joint && (count < 0 || isinf(count) || count != rint(count) || !count != !y))) {
        constant(-INFINITY, derivatives, jet);
    } else if (p == 1) {
        isolated(log_poisson_mass(y, mu, phi), NAN, NAN, derivatives, jet);
    } else if (y > 0) {
        positive(power, y, count, mu, phi, derivatives, jet);
    } else if (p < 2) {
        mass_at_zero(power, mu, phi, derivatives, jet);
    } else {
        constant(p > 2 || phi < 1 ? -INFINITY : phi == 1 ? -log(mu) : INFINITY, derivatives, jet);
    }
}

double tw_unit_deviance(const tw_power *power, double y, double mu)
{
    double p = power->p;
    if (isnan(y) || !tw_is_valid(mu, 1, p))
        return NAN;
    if (p == 0)
        return (y - mu) * (y - mu);
    if (y < 0 || isinf(y))
        return INFINITY;
    if (y == 0)
        return p < 2 ? 2 * pow(mu, 2 - p) / (2 - p) : INFINITY;
    return 2 * tw_scaled_deviance(&power->deviance, tw_any_log_ratio(y, mu), (2 - p) * log(y));
}

double tw_expected_count(tw_power *power, double y, double phi)
{
    if (!(y >= 0) || !tw_is_valid(1, phi, power->p) || !tw_is_compound(power->p))
        return NAN;
    if (y == 0 || isinf(y))
        return y;
    double log_peak, unused, peak = tw_count_scale(power, y, phi, &log_peak);
    return peak > 1e17 ? peak : tw_series(power, peak, log_peak, 0, &unused);
}
