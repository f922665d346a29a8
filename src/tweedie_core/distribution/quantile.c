/* Quantiles by Newton's method on the logarithm of the smaller tail, inside a bracket. */
#include <float.h>

#include "tails.h"

/* After this many steps only bisection is used, which ends within 63 more. */
#define NEWTON_STEPS 40

/* Newton's step needs the density over the tail, as a difference of their logarithms. Both hold
 * the deviance, and below this log tail its rounding is a visible part of that difference. */
#define LOWEST_SLOPED (-1e13)

/* The standard normal deviate with this upper tail, of one half at most, to within 3e-3
 * (Abramowitz and Stegun 1964, 26.2.22). */
static double rough_deviate(double log_tail)
{
    double t = sqrt(-2 * log_tail);
    return t - (2.30753 + 0.27061 * t) / (1 + t * (0.99229 + 0.04481 * t));
}

/* Each step at least squares the error, so four take 3e-3 far below the rounding. */
static double normal_deviate(double log_tail)
{
    tw_power normal = {.p = 0};
    double z = rough_deviate(log_tail);
    for (int step = 0; step < 4; step++) {
        double log_upper = tw_both_tails(&normal, z, 0, 1).log_upper;
        z += (log_upper - log_tail) * exp(log_upper + 0.5 * (z * z + TW_LOG_TWO_PI));
    }
    return log_tail == log(0.5) ? 0 : z;
}

/* Bisection on the count, from a bracket about the normal approximation. Skewness moves the
 * quantile by z^2 / 3 at most, and the rough deviate by 3e-3 sigma, so the bracket holds it. */
static double poisson_quantile(tw_power *power, double log_tail, double mu, double phi, int upper)
{
    double mean = mu / phi, z = rough_deviate(log_tail), sigma = sqrt(mean);
    if (mean > 1e15)
        return mu + (upper ? 1 : -1) * normal_deviate(log_tail) * sqrt(mu) * sqrt(phi);
    double guess = mean + (upper ? z : -z) * sigma, margin = 2 + z * z + 0.01 * sigma;
    double low = fmax(-1, floor(guess - margin)), high = ceil(guess + margin);
    /* A probability that came from the distribution function must give its own point back. */
    double slack = 4 * DBL_EPSILON * (1 - log_tail);
    while (high - low > 1) {
        double middle = floor(0.5 * (low + high));
        tw_tails tails = tw_both_tails(power, middle, mean, 1);
        if (isnan(tails.log_lower))
            return NAN;
        if (upper ? tails.log_upper <= log_tail + slack : tails.log_lower >= log_tail - slack)
            high = middle;
        else
            low = middle;
    }
    return high * phi;
}

/* The quantile of a gamma law with the mean and variance of Y given Y > 0. */
static double first_guess(const tw_power *power, double log_tail, int upper, double mu, double phi,
                          double positive_mass)
{
    double spread = fmax(phi * pow(mu, power->p - 2) * positive_mass - (1 - positive_mass), 1e-300);
    double z = (upper ? 1 : -1) * rough_deviate(log_tail);
    double root = 1 - spread / 9 + z * sqrt(spread) / 3; /* Wilson and Hilferty (1931) */
    double guess = mu / positive_mass * (root > 0.1 ? root * root * root : 1e-3);
    return guess > DBL_MIN && guess < DBL_MAX ? guess : mu;
}

/* Newton's step in log y, or NaN where the slope is not known. */
static double newton_move(double value, double target, double log_slope, int upper)
{
    if (!(value > LOWEST_SLOPED))
        return NAN;
    double run = (upper ? 1 : -1) * exp(value - log_slope);
    /* Far out it is the tail's logarithm that goes like a power of y. A plain step would take
     * only a factor of e off it. */
    if (value < 4 * target - 10)
        return run * value * log(value / target);
    double move = run * (value - target);
    /* An upper tail falls like exp(-c y) rather than like a power: step in y, not log y. */
    return upper && move > -0.9 ? log1p(move) : move;
}

/* The middle one of the doubles from low to high, which may be 0 and infinity. */
static double halfway(double low, double high)
{
    return tw_from_bits((tw_bits(low) + tw_bits(high)) / 2);
}

/* Solve for the tail of Y given Y > 0, whose two sides are both smooth in log y. The search ends
 * only where the tail meets its target, or the bracket holds no other double. */
static double continuous_quantile(tw_power *power, double log_lower, double log_upper, double mu,
                                  double phi)
{
    tw_tails zero = tw_both_tails(power, 0, mu, phi);
    int upper = log_upper < zero.log_upper + log(0.5);
    double target = upper ? log_upper : log_lower + tw_log_complement(zero.log_lower - log_lower);

    double low = 0, high = INFINITY, reach = 2, last_move = INFINITY;
    double y = first_guess(power, fmin(target - zero.log_upper, log(0.5)), upper, mu, phi,
                           exp(zero.log_upper));
    for (int step = 0;; step++) {
        tw_tails tails = tw_both_tails(power, y, mu, phi);
        double value = upper ? tails.log_upper : tails.log_lower;
        if (isnan(value))
            return NAN;
        if (!upper)
            value = value > zero.log_lower ? value + tw_log_complement(zero.log_lower - value)
                                           : -INFINITY;
        double shortfall = upper ? value - target : target - value; /* positive if y is too low */
        if (shortfall == 0)
            return y;
        *(shortfall > 0 ? &low : &high) = y;

        double move = newton_move(value, target, tails.log_slope, upper), next = y * exp(move);
        if (fabs(shortfall) < 1e-8 && fabs(move) < 1e-7)
            return next;
        double middle = halfway(low, high);
        if (middle == low)
            return low > 0 ? high : 0;
        if (next == y) /* the root should be within one place: see that it is */
            next = nextafter(y, shortfall > 0 ? high : low);

        int bracketed = low > 0 && high < INFINITY;
        int useful = next > low && next < high && fabs(move) <= (bracketed ? last_move / 2 : reach);
        if (step >= NEWTON_STEPS || (bracketed && !useful)) {
            next = middle;
        } else if (!useful) {
            next = fmin(fmax(y * exp(copysign(reach, shortfall)), DBL_TRUE_MIN), DBL_MAX);
            reach = fmin(2 * reach, 700);
        }
        if (bracketed)
            last_move = fabs(useful ? move : tw_any_log_ratio(next, y));
        y = next;
    }
}

double tw_quantile(tw_power *power, double probability, double mu, double phi, int upper)
{
    double p = power->p;
    if (!(probability >= 0 && probability <= 1) || !tw_is_valid(mu, phi, p))
        return NAN;
    if (probability == (upper ? 0 : 1))
        return INFINITY;
    double log_given = log(probability), log_other = log1p(-probability);
    double log_lower = upper ? log_other : log_given, log_upper = upper ? log_given : log_other;
    int upper_is_smaller = log_upper < log_lower;
    double log_smaller = fmin(log_lower, log_upper);
    if (p == 0)
        return isinf(log_lower)
                   ? -INFINITY
                   : mu + (upper_is_smaller ? 1 : -1) * normal_deviate(log_smaller) * sqrt(phi);

    tw_tails zero = tw_both_tails(power, 0, mu, phi);
    if (log_lower <= zero.log_lower ||
        (upper ? probability >= exp(zero.log_upper) : probability <= exp(zero.log_lower)))
        return 0;
    if (p > 1)
        return continuous_quantile(power, log_lower, log_upper, mu, phi);
    /* 1 - probability carries the rounding of the probability, so widen it by that much. */
    if (probability > 0.5)
        log_smaller = log(1 - probability + (upper ? -1 : 1) * 0.5 * DBL_EPSILON * 0.99);
    return poisson_quantile(power, log_smaller, mu, phi, upper_is_smaller);
}
