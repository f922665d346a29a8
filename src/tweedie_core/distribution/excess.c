/* The mean excess over a point, and the measures that follow from it. */
#include <float.h>

#include "contour.h"
#include "incomplete_gamma.h"
#include "mixture.h"
#include "quadrature.h"
#include "risk.h"

static int has_closed_form(double y, double phi, double p)
{
    return p == 0 || (p == 1 && y / phi < INFINITY) || tw_is_plain_gamma(phi, p);
}

/* For those laws, the logarithm of E(Y - mu; Y > y) over the standard deviation at p = 0, and
 * otherwise over the mean. */
static double log_partial_moment(double y, double mu, double phi, double p)
{
    if (p == 0) {
        double z = (y - mu) / sqrt(phi);
        return -0.5 * (z * z + TW_LOG_TWO_PI);
    }
    if (p == 2)
        return tw_gamma_front(1 / phi, y / mu / phi, tw_any_log_ratio(y, mu) - log(phi));
    double count = tw_whole_count(y, phi);
    return count == 0 ? -mu / phi : tw_gamma_front(count, mu / phi, tw_any_log_ratio(mu, phi));
}

/* For the others, the logarithm of tw_excess over y. */
static double log_relative_excess(tw_power *power, double y, double mu, double phi)
{
    double p = power->p, r = tw_any_log_ratio(y, mu), l = log(phi) + (p - 2) * log(y);
    if (tw_is_compound(p)) {
        tw_mixture at = tw_mixture_place(power, y, mu, phi, &l);
        if (!tw_contour_applies(power, at.peak)) {
            if (isinf(at.x) || isinf(at.expected))
                return -INFINITY;
            if (at.x < 1e-300 && at.expected < 1e-300) /* no claim, or one far above y */
                return fmin(0, -r);
            return tw_mixture_log_excess(power, &at, y > mu) - at.log_x;
        }
    }
    if (l < TW_NORMAL_LIMIT)
        return r == 0 ? 0.5 * (l - TW_LOG_TWO_PI) : -INFINITY;
    return tw_contour_integrate(power->paths, p, l, r, TW_CONTOUR_EXCESS).log_excess -
           tw_scaled_deviance(&power->deviance, r, -l);
}

double tw_distance_beyond(tw_power *power, double y, double mu, double phi, double log_far)
{
    double p = power->p, gap = fabs(y - mu);
    /* The excess is about gap / |log_far|. Here that is less than the error of a ratio that is
     * taken from two such logarithms. */
    if (log_far < -1e8)
        return p == 1 ? fabs(phi * (tw_whole_count(y, phi) + (y > mu)) - mu) : gap;
    if (has_closed_form(y, phi, p))
        return (p == 0 ? sqrt(phi) : mu) * exp(log_partial_moment(y, mu, phi, p) - log_far);
    return gap + (y > 0 ? y * exp(log_relative_excess(power, y, mu, phi) - log_far) : 0);
}

double tw_excess(tw_power *power, double y, double mu, double phi)
{
    if (isinf(y) || (y <= 0 && power->p != 0))
        return 0;
    double p = power->p;
    if (!has_closed_form(y, phi, p))
        return y * exp(log_relative_excess(power, y, mu, phi));
    tw_tails tails = tw_both_tails(power, y, mu, phi);
    double far = exp(y > mu ? tails.log_upper : tails.log_lower);
    double moment = (p == 0 ? sqrt(phi) : mu) * exp(log_partial_moment(y, mu, phi, p));
    /* A subnormal tail has too few digits for the difference. */
    return far < DBL_MIN && p != 1 ? 0 : tw_at_least(moment - (far ? fabs(y - mu) * far : 0), 0);
}

double tw_stop_loss(tw_power *power, double y, double mu, double phi)
{
    if (isnan(y) || !tw_is_valid(mu, phi, power->p))
        return NAN;
    return fmax(mu - y, 0) + tw_excess(power, y, mu, phi);
}

typedef struct {
    tw_power *power;
    double y, mu, phi;
} limited;

/* P(Y > t) dt / y, at t = y exp(-exp(w - exp(-w))). */
static double survival(double w, const void *context)
{
    const limited *at = context;
    double v = exp(w - exp(-w)), t = at->y * exp(-v);
    return exp(tw_both_tails(at->power, t, at->mu, at->phi).log_upper - v) * v * (1 + exp(-w));
}

double tw_limited_mean(tw_power *power, double y, double mu, double phi)
{
    double p = power->p, l;
    if (isnan(y) || !tw_is_valid(mu, phi, p))
        return NAN;
    if (isinf(y) || (y <= 0 && p != 0))
        return fmin(y, mu);

    /* When the law is very skew the excess is nearly all of min(y, mu), and the difference
     * cancels. There each kind of law has a sum of positive terms. */
    if (p == 1 && mu < phi) {
        double count = tw_whole_count(y, phi);
        double below = count ? tw_both_tails(power, (count - 1) * phi, mu, phi).log_lower : -INFINITY;
        return mu * exp(below) + y * exp(tw_both_tails(power, y, mu, phi).log_upper);
    }
    if (tw_is_compound(p)) {
        tw_mixture at = tw_mixture_place(power, y, mu, phi, &l);
        if (at.expected < 1 && at.x < INFINITY)
            return exp(log(tw_mixture_limited(power, &at)) - at.log_x) * y;
    }
    double mean = fmin(y, mu) - tw_excess(power, y, mu, phi);
    if (p > 1 && mean < 1e-3 * fmin(y, mu))
        return y * tw_trapezoid(survival, &(limited){power, y, mu, phi}, 0.5, 0);
    return p == 0 ? mean : tw_at_least(mean, 0);
}

double tw_tail_value_at_risk(tw_power *power, double probability, double mu, double phi)
{
    double quantile = tw_quantile(power, probability, mu, phi, 0);
    if (!isfinite(quantile))
        return quantile < 0 ? mu : quantile;
    return quantile + tw_stop_loss(power, quantile, mu, phi) / (1 - probability);
}
