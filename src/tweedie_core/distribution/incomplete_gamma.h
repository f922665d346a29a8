/* The regularised incomplete gamma functions, on a scale that does not underflow. */
#ifndef TW_INCOMPLETE_GAMMA_H
#define TW_INCOMPLETE_GAMMA_H

/* One tail, as ratio * exp(log_scale). It is small enough that 1 minus it gives the other. */
typedef struct {
    double log_scale, ratio;
    int is_upper;
} tw_gamma_tail;

/* log(x^shape e^-x / Gamma(shape + 1)), the Poisson probability of `shape` at mean x. log x is
 * given because x may have underflowed. */
double tw_gamma_front(double shape, double x, double log_x);

tw_gamma_tail tw_incomplete_gamma(double shape, double x, double log_x, double log_front);

/* The logarithm of the tail that is asked for. */
double tw_log_gamma_tail(double shape, double x, double log_x, int upper);

#endif
