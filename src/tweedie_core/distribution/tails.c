#include "tails.h"

#include "contour.h"
#include "incomplete_gamma.h"
#include "mixture.h"

static tw_tails from_one(double log_tail, int upper, double log_slope)
{
    double other = tw_log_complement(log_tail);
    return upper ? (tw_tails){other, log_tail, log_slope} : (tw_tails){log_tail, other, log_slope};
}

static tw_tails normal_tails(double z)
{
    double x = 0.5 * z * z;
    double log_tail = fabs(z) < 30 ? log(0.5 * erfc(fabs(z) * sqrt(0.5)))
                                   : log(0.5) + tw_log_gamma_tail(0.5, x, log(x), 1);
    return from_one(log_tail, z > 0, NAN);
}

static tw_tails gamma_tails(double shape, double x, double log_x)
{
    double log_front = tw_gamma_front(shape, x, log_x);
    tw_gamma_tail tail = tw_incomplete_gamma(shape, x, log_x, log_front);
    return from_one(tail.log_scale + log(tail.ratio), tail.is_upper, log_front + log(shape));
}

static tw_tails poisson_tails(double y, double mu, double phi)
{
    double count = tw_whole_count(y, phi);
    if (isinf(count))
        return from_one(y == mu ? log(0.5) : -INFINITY, y > mu, NAN);
    tw_tails gamma = gamma_tails(count + 1, mu / phi, tw_any_log_ratio(mu, phi));
    return (tw_tails){gamma.log_upper, gamma.log_lower, NAN};
}

static tw_tails contour_tails(const tw_power *power, double l, double r)
{
    double deviance = tw_scaled_deviance(&power->deviance, r, -l);
    if (l < TW_NORMAL_LIMIT) {
        tw_tails tails = normal_tails(copysign(sqrt(2 * deviance), r));
        tails.log_slope = -0.5 * (TW_LOG_TWO_PI + l) - deviance;
        return tails;
    }
    tw_contour integral = tw_contour_integrate(power->paths, power->p, l, r, TW_CONTOUR_TAILS);
    double log_slope = integral.normaliser - deviance;
    double log_far = log(r > 0 ? integral.upper : integral.lower) - deviance;
    if (log_far < -0.7)
        return from_one(log_far, r > 0, log_slope);
    double near = exp(-deviance) * (r > 0 ? integral.lower : integral.upper) - expm1(-deviance);
    return from_one(log(near), r <= 0, log_slope);
}

static tw_tails compound_tails(tw_power *power, double y, double mu, double phi)
{
    double l, log_slope;
    tw_mixture at = tw_mixture_place(power, y, mu, phi, &l);
    if (tw_contour_applies(power, at.peak))
        return contour_tails(power, l, tw_any_log_ratio(y, mu));
    if (isinf(at.x) || isinf(at.expected))
        return from_one(-INFINITY, y > mu, -INFINITY);

    int upper = y > mu || at.expected < 1;
    double log_tail = tw_mixture_log_tail(power, &at, upper, &log_slope);
    if (log_tail > -0.1) { /* skewness has put nearly all the mass on this side of the mean */
        upper = !upper;
        log_tail = tw_mixture_log_tail(power, &at, upper, &log_slope);
    }
    tw_tails tails = from_one(log_tail, upper, log_slope);
    tails.log_lower = tw_at_least(tails.log_lower, -at.expected); /* the mass at zero */
    return tails;
}

tw_tails tw_both_tails(tw_power *power, double y, double mu, double phi)
{
    double p = power->p, unused;
    if (isnan(y) || !tw_is_valid(mu, phi, p))
        return (tw_tails){NAN, NAN, NAN};
    if (isinf(y) || (y < 0 && p != 0) || (y == 0 && p >= 2))
        return from_one(-INFINITY, y > 0, -INFINITY);
    if (p == 0)
        return normal_tails((y - mu) / sqrt(phi));
    if (y == 0)
        return from_one(-(p == 1 ? mu / phi : tw_count_scale(power, mu, phi, &unused)), 0, NAN);
    if (p == 1)
        return poisson_tails(y, mu, phi);
    if (p < 2)
        return compound_tails(power, y, mu, phi);
    double r = tw_any_log_ratio(y, mu);
    if (tw_is_plain_gamma(phi, p))
        return gamma_tails(1 / phi, y / mu / phi, r - log(phi));
    return contour_tails(power, log(phi) + (p - 2) * log(y), r);
}
