/* All that depends on p alone, kept between the points of an array. One per thread. */
#ifndef TW_POWER_H
#define TW_POWER_H

#include "deviance.h"
#include "stirling.h"

#define TW_SHARED_COUNTS 128

/* The gamma functions in the term of the series with j claims. */
typedef struct {
    double log_count; /* log j */
    double stirling;  /* s(j) + s(ja) */
    double count_stirling;
    double slope, curvature; /* ja s'(ja) and (ja)^2 s''(ja) */
} tw_count;

/* The nodes of contour.c, which an array of points can share. */
typedef struct tw_paths tw_paths;

typedef struct {
    double p;
    tw_paths *paths; /* or NULL. They save time, and change no result. */
    double shape; /* a = (2 - p) / (p - 1), the gamma shape of one claim when 1 < p < 2 */
    double log_shape, log_gap; /* log a and log(2 - p), likewise */
    tw_deviance_form deviance;
    unsigned char known[TW_SHARED_COUNTS]; /* 0: nothing, 1: the values, 2: the slopes too */
    tw_count counts[TW_SHARED_COUNTS + 1]; /* the last is scratch, for any other j */
} tw_power;

static inline int tw_is_compound(double p)
{
    return p > 1 && p < 2;
}

static inline int tw_is_valid(double mu, double phi, double p)
{
    int mean_is_valid = p == 0 ? isfinite(mu) : mu > 0 && mu < INFINITY;
    return mean_is_valid && phi > 0 && phi < INFINITY && (p == 0 || (p >= 1 && p < INFINITY));
}

static inline void tw_power_prepare(tw_power *power, double p)
{
    power->p = p;
    power->paths = NULL;
    power->shape = (2 - p) / (p - 1);
    power->log_shape = tw_is_compound(p) ? log(power->shape) : NAN;
    power->log_gap = tw_is_compound(p) ? log(2 - p) : NAN;
    tw_deviance_prepare(&power->deviance, p);
    memset(power->known, 0, sizeof power->known);
}

/* The entry for j >= 1. It stays valid until the next call. */
TW_INLINE const tw_count *tw_power_count(tw_power *power, double j, int with_slopes)
{
    int shared = j < TW_SHARED_COUNTS && j == (int)j;
    int index = shared ? (int)j : TW_SHARED_COUNTS, known = shared ? power->known[index] : 0;
    tw_count *count = &power->counts[index];
    if (known > with_slopes)
        return count;
    if (!known) {
        count->log_count = log(j);
        count->count_stirling = tw_stirling_error(j);
        count->stirling = count->count_stirling + tw_stirling_error(j * power->shape);
    }
    if (with_slopes)
        tw_stirling_slopes(j * power->shape, &count->slope, &count->curvature);
    if (shared)
        power->known[index] = (unsigned char)(1 + with_slopes);
    return count;
}

/* x^(2-p) / (phi (2 - p)) and its logarithm: the expected count at x = mu, and the index of
 * the largest term of the series at x = y. */
static inline double tw_count_scale(const tw_power *power, double x, double phi, double *logarithm)
{
    double scale = pow(x, 2 - power->p) / phi / (2 - power->p);
    if (scale > 1e-300 && scale < 1e300) {
        *logarithm = log(scale);
        return scale;
    }
    *logarithm = (2 - power->p) * log(x) - log(phi) - power->log_gap;
    return exp(*logarithm);
}

#endif
