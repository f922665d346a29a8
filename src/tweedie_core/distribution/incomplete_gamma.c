#include "incomplete_gamma.h"

#include "contour.h"

double tw_gamma_front(double shape, double x, double log_x)
{
    double log_shape = log(shape);
    double log_ratio = x > 1e-300 ? tw_any_log_ratio(shape, x) : log_shape - log_x;
    return -tw_poisson_divergence(shape, x, shape - x, log_ratio) - tw_stirling_error(shape) -
           0.5 * (TW_LOG_TWO_PI + log_shape);
}

/* 1 + x / (s + 1) + x^2 / ((s + 1)(s + 2)) + ..., four terms to a division. */
static double lower_series(double shape, double x)
{
    double sum = 1, term = 1, x2 = x * x;
    for (double s = shape; term > 1e-17 * sum; s += 4) {
        double two = (s + 3) * (s + 4), three = (s + 2) * two;
        double common = term * (x / ((s + 1) * three));
        sum += common * (three + x * two + x2 * (s + 4 + x));
        term = common * x * x2;
    }
    return sum;
}

/* Legendre's continued fraction, by the recurrence of its convergents. */
static double upper_fraction(double shape, double x)
{
    double denominator = x + 1 - shape, scale = 1 / denominator;
    double top_before = 0, top = scale, bottom_before = scale; /* the last bottom is scaled to 1 */
    for (double k = 1; k < 1e5; k += 2) {
        double first = k * (shape - k), second = (k + 1) * (shape - k - 1);
        double top_next = (denominator + 2) * top + first * top_before;
        double bottom_next = denominator + 2 + first * bottom_before;
        denominator += 4;
        scale = 1 / (denominator * bottom_next + second);
        double value = (denominator * top_next + second * top) * scale;
        if (!(fabs(value - top) > 4e-16 * value))
            return shape * value;
        top_before = top_next * scale;
        bottom_before = bottom_next * scale;
        top = value;
    }
    return NAN;
}

/* The gamma law is the Tweedie law with p = 2, mu = shape and delta = 1 / shape. */
static tw_gamma_tail by_contour(double shape, double x, double log_x)
{
    double r = x > 1e-300 ? tw_any_log_ratio(x, shape) : log_x - log(shape);
    double deviance = tw_poisson_divergence(shape, x, shape - x, -r);
    tw_contour integral = tw_contour_integrate(NULL, 2, -log(shape), r, TW_CONTOUR_TAILS);
    if (r > 0)
        return (tw_gamma_tail){-deviance, integral.upper, 1};
    if (log(integral.lower) - deviance < -0.7)
        return (tw_gamma_tail){-deviance, integral.lower, 0};
    return (tw_gamma_tail){0, exp(-deviance) * integral.upper - expm1(-deviance), 1};
}

tw_gamma_tail tw_incomplete_gamma(double shape, double x, double log_x, double log_front)
{
    if (isinf(x))
        return (tw_gamma_tail){-INFINITY, 1, 1};
    /* Both expansions take sqrt(shape) terms near the mean, and at a tiny shape the upper tail
     * is small on both sides of it. */
    if ((shape > 1e5 && fabs(x - shape) < 0.05 * shape) || (shape < 0.01 && x < 2))
        return by_contour(shape, x, log_x);
    if (x > 1e17 * (shape + 1))
        return (tw_gamma_tail){log_front + log(shape) - log_x, 1, 1};
    if (shape > 1e50) /* both are geometric series by now, whose products would overflow */
        return (tw_gamma_tail){log_front, shape / fabs(shape - x), x > shape};
    if (x < shape + 1.5)
        return (tw_gamma_tail){log_front, lower_series(shape, x), 0};
    return (tw_gamma_tail){log_front, upper_fraction(shape, x), 1};
}

double tw_log_gamma_tail(double shape, double x, double log_x, int upper)
{
    tw_gamma_tail tail = tw_incomplete_gamma(shape, x, log_x, tw_gamma_front(shape, x, log_x));
    double logarithm = tail.log_scale + log(tail.ratio);
    return tail.is_upper == upper ? logarithm : tw_log_complement(logarithm);
}
