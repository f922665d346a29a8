/* The gradient of a log tail.
 *
 * The derivative in mu is exact: that of P(Y > y) is E(Y - mu; Y > y) / (phi mu^p). Those in phi
 * and p are five-point differences of the smaller tail's logarithm. They are taken in
 * l = log(phi y^(p-2)), and in p at a fixed l, so that the unit of y has no part in them.
 */
#include <float.h>

#include "contour.h"
#include "density.h"
#include "risk.h"

typedef struct {
    tw_power *power;
    double y, mu, phi;
    int upper;
    double value;
} tail;

static double moved(const tail *at, double step, int in_power)
{
    tw_power other, *power = at->power;
    if (in_power) {
        tw_power_prepare(&other, power->p + step);
        other.paths = power->paths;
        power = &other;
    }
    double phi = at->phi * exp(in_power ? -step * log(at->y) : step);
    tw_tails tails = tw_both_tails(power, at->y, at->mu, phi);
    return at->upper ? tails.log_upper : tails.log_lower;
}

/* `scale` is the distance over which the slope is expected to change. The step shrinks until the
 * two central differences agree, so that their extrapolation is good to about ten digits. */
static double difference(const tail *at, double scale, int in_power)
{
    double step = exp2(floor(log2(1e-3 * scale))); /* so p + step is exact */
    if (step < 4 * DBL_EPSILON)
        return NAN;
    double wide = (moved(at, 2 * step, in_power) - moved(at, -2 * step, in_power)) / (4 * step);
    for (; step >= DBL_EPSILON; step /= 2) {
        double slope = (moved(at, step, in_power) - moved(at, -step, in_power)) / (2 * step);
        double rounding = 1e-13 * fmax(1, -at->value) / step;
        if (!(fabs(slope - wide) > 1e-5 * fabs(slope) + rounding))
            return slope + (slope - wide) / 3;
        wide = slope;
    }
    return NAN;
}

/* The derivatives in log phi and p, for y > 0 and p > 1. */
static void differences(const tail *at, double *by_log_phi, double *by_p)
{
    double p = at->power->p, scale = 1, unused;
    if (p < 2) { /* the tail may climb in steps, one for each count */
        double peak = tw_count_scale(at->power, at->y, at->phi, &unused);
        if (!tw_contour_applies(at->power, peak))
            scale = fmin(1, 3 * sqrt((p - 1) / fmax(1, peak)));
    }
    *by_log_phi = difference(at, scale, 0);
    scale = fmin(fmin(scale, p - 1), 3 / fabs(tw_any_log_ratio(at->y, at->mu)));
    *by_p = difference(at, scale, 1) + *by_log_phi * log(at->y);
}

/* The tails add up to 1, which gives the slope of the wanted one's logarithm from the other's. */
static double exchanged(double slope, int known_upper, int upper, const tw_tails *tails)
{
    double log_odds = tails->log_lower - tails->log_upper;
    if (known_upper == upper)
        return slope;
    double odds = exp(upper ? log_odds : -log_odds);
    return odds == 0 && isinf(slope) ? 0 : -slope * odds;
}

void tw_tail_gradient(tw_power *power, double y, double mu, double phi, int upper, double *out)
{
    tw_tails tails = tw_both_tails(power, y, mu, phi);
    double p = power->p, least = fmin(tails.log_lower, tails.log_upper);
    out[0] = upper ? tails.log_upper : tails.log_lower;
    if (!isfinite(least)) {
        out[1] = out[2] = out[3] = isnan(least) ? NAN : 0;
        return;
    }

    int above = y > mu;
    double log_far = above ? tails.log_upper : tails.log_lower;
    double distance = (above ? 1 : -1) * tw_distance_beyond(power, y, mu, phi, log_far);
    double by_mu = p == 0 ? distance / phi : distance / mu * (pow(mu, 1 - p) / phi);
    out[1] = exchanged(by_mu, above, upper, &tails);

    double by_log_phi = NAN, by_p = NAN;
    int known_upper = upper;
    if (p == 0) {
        by_log_phi = 0.5 * (y - mu) * out[1];
    } else if (p > 1 && y == 0) {
        double jet[TW_JET];
        tw_log_density(power, 0, TW_MARGINAL, mu, phi, 1, jet);
        by_log_phi = jet[TW_L], by_p = jet[TW_P], known_upper = 0;
    } else if (p > 1) {
        known_upper = tails.log_upper < tails.log_lower;
        differences(&(tail){power, y, mu, phi, known_upper, least}, &by_log_phi, &by_p);
    }
    out[2] = exchanged(by_log_phi, known_upper, upper, &tails) / phi;
    out[3] = exchanged(by_p, known_upper, upper, &tails);
}
