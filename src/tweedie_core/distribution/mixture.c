#include "mixture.h"

#include "incomplete_gamma.h"

/* Far more than any sum needs. One that gets this far is NaN. */
#define MOST_TERMS 400

tw_mixture tw_mixture_place(const tw_power *power, double y, double mu, double phi, double *l)
{
    tw_mixture at;
    double log_peak;
    at.peak = tw_count_scale(power, y, phi, &log_peak);
    at.expected = tw_count_scale(power, mu, phi, &at.log_expected);
    at.x = at.expected * power->shape * (y / mu);
    if (at.x > 1e-300 && at.x < 1e300) {
        at.log_x = log(at.x);
    } else {
        at.log_x = at.log_expected + power->log_shape + tw_any_log_ratio(y, mu);
        at.x = exp(at.log_x);
    }
    *l = -log_peak - power->log_gap;
    return at;
}

/* A sum of value * exp(log_scale) whose terms may all underflow. */
typedef struct {
    double log_scale, total, slope;
} scaled_sum;

TW_INLINE double admit(scaled_sum *sum, double log_scale)
{
    if (log_scale > sum->log_scale + 30) {
        double shrink = exp(sum->log_scale - log_scale);
        *sum = (scaled_sum){log_scale, sum->total * shrink, sum->slope * shrink};
    }
    return log_scale > sum->log_scale - 700 ? tw_exp(log_scale - sum->log_scale) : 0;
}

typedef struct {
    double log_weight; /* of the Poisson law */
    double shape, log_front;
    tw_gamma_tail tail;
} component;

TW_INLINE component component_at(tw_power *power, const tw_mixture *at, double j)
{
    const tw_count *count = tw_power_count(power, j, 0);
    double shape = j * power->shape, log_shape = count->log_count + power->log_shape;
    int careful = (shape > 16 || j > 64) && tw_is_ordinary(at->x) && tw_is_ordinary(at->expected);
    double count_ratio = careful ? tw_log_ratio(j, at->expected) : count->log_count - at->log_expected;
    double shape_ratio = careful ? tw_log_ratio(shape, at->x) : log_shape - at->log_x;

    component result = {.shape = shape};
    result.log_weight = -tw_poisson_divergence(j, at->expected, j - at->expected, count_ratio) -
                        count->count_stirling - 0.5 * (TW_LOG_TWO_PI + count->log_count);
    result.log_front = -tw_poisson_divergence(shape, at->x, shape - at->x, shape_ratio) -
                       (count->stirling - count->count_stirling) -
                       0.5 * (TW_LOG_TWO_PI + log_shape);
    result.tail = tw_incomplete_gamma(shape, at->x, at->log_x, result.log_front);
    return result;
}

/* log P(N > j) or log P(N <= j). */
static double log_count_tail(const tw_mixture *at, double j, int upper)
{
    if (j < 0)
        return upper ? 0 : -INFINITY;
    if (j == 0 && !upper)
        return -at->expected;
    return tw_log_gamma_tail(j + 1, at->expected, at->log_expected, !upper);
}

/* Add one component's tail, or its excess. Returns whether its gamma tail has reached 1. */
TW_INLINE int add_component(scaled_sum *sum, const component *part, double x, int upper, int excess,
                            double *added)
{
    const tw_gamma_tail *tail = &part->tail;
    int direct = tail->is_upper == upper;
    double log_scale = direct ? tail->log_scale : 0;
    double front = part->log_front == log_scale ? 1 : tw_exp(part->log_front - log_scale);
    double other = direct ? 1
                          : tail->ratio *
                                (tail->log_scale == part->log_front ? front : exp(tail->log_scale));
    double value = direct ? tail->ratio : 1 - other;
    if (excess)
        value = tw_at_least((upper ? 1 : -1) * (part->shape - x) * value + part->shape * front, 0);

    double factor = admit(sum, part->log_weight + log_scale);
    *added = factor * value;
    sum->total += *added;
    sum->slope += factor * part->shape * front;
    return other < 1e-17;
}

/* Add all counts beyond j, on the side where the gamma tails are 1. */
static void add_remainder(scaled_sum *sum, const tw_power *power, const tw_mixture *at, double j,
                          int upper, int excess)
{
    double edge = upper ? j : j - 1, log_mass = log_count_tail(at, edge, upper), value = 1;
    if (excess) { /* the mean of N over the range is lambda times a shifted mass over this one */
        double mean = exp(at->log_expected + log_count_tail(at, edge - 1, upper) - log_mass);
        value = fabs(power->shape * mean - at->x);
    }
    double factor = admit(sum, log_mass);
    sum->total += factor * value;
}

static scaled_sum walk(tw_power *power, const tw_mixture *at, int upper, int excess)
{
    scaled_sum sum = {-1.79e308, 0, 0};
    double centre = fmax(1, rint(at->peak));
    for (int direction = 1; direction >= -1; direction -= 2) {
        double j = direction > 0 ? centre : centre - 1;
        for (int terms = 0;; terms++, j += direction) {
            if (terms == MOST_TERMS)
                return (scaled_sum){NAN, NAN, NAN};
            if (j == 0) {
                if (!upper)
                    add_remainder(&sum, power, at, 1, upper, excess);
                break;
            }
            component part = component_at(power, at, j);
            double added;
            int saturated = add_component(&sum, &part, at->x, upper, excess, &added);
            if (!(added > 2e-17 * sum.total) && (terms > 0 || direction < 0))
                break;
            if (saturated && (direction > 0) == upper) {
                add_remainder(&sum, power, at, j, upper, excess);
                break;
            }
        }
    }
    return sum;
}

double tw_mixture_log_tail(tw_power *power, const tw_mixture *at, int upper, double *log_slope)
{
    scaled_sum sum = walk(power, at, upper, 0);
    *log_slope = sum.log_scale + log(sum.slope);
    return tw_at_most(sum.log_scale + log(sum.total), 0);
}

double tw_mixture_log_excess(tw_power *power, const tw_mixture *at, int upper)
{
    scaled_sum sum = walk(power, at, upper, 1);
    return sum.log_scale + log(sum.total);
}

double tw_mixture_limited(tw_power *power, const tw_mixture *at)
{
    /* E min(G, x) = shape P(shape + 1, x) + x Q(shape, x) for a standard gamma G. */
    double total = 0, weight = exp(-at->expected);
    for (int j = 1; j < MOST_TERMS; j++) {
        double shape = j * power->shape;
        weight *= at->expected / j;
        double term = weight * (shape * exp(tw_log_gamma_tail(shape + 1, at->x, at->log_x, 0)) +
                                at->x * exp(tw_log_gamma_tail(shape, at->x, at->log_x, 1)));
        total += term;
        if (!(term > 1e-17 * total))
            return total;
    }
    return NAN;
}
