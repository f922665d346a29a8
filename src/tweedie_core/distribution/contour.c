/* Scale the Laplace variable so that the saddle point is z = 1, and let alpha = (p-2) / (p-1).
 * The path of steepest descent is z = rho e^(iu) with rho^(1-alpha) = sin(alpha u) / (alpha sin u):
 * Zolotarev's path for the stable laws, which also serves alpha <= 0. Along it the integrand is
 * exp(-D / delta - E), with E rising from 0 to infinity. Integrating by parts leaves means over
 * E ~ Exp(1) of positive functions of z, with z0 = (y / mu)^(p-1) the pole of the tail integral:
 *
 *     y f(y)  = e^(-D/delta) mean(Im z) / (pi delta (p - 1))
 *     tail    = e^(-D/delta) mean(arg(z - z0), or pi minus it) / pi
 *     excess  = e^(-D/delta) mean(Im z / |z - z0|^2) y delta (p - 1) / pi
 *
 * The trapezoidal rule runs in a variable t that is close to log E at both ends. There the pole
 * stays a fixed distance from the axis, wherever z0 is, so one step size serves all. The nodes
 * then depend on p alone, and the points of an array share them.
 */
#include <float.h>
#include <stdlib.h>

#include "contour.h"

#define STEP 0.125
#define MOST_NODES 40000
#define LARGEST_EXPONENT 48.0
#define SMALLEST_ANGLE 1e-312 /* a subnormal number with eleven digits */

int tw_contour_applies(const tw_power *power, double peak)
{
    double a = power->shape;
    /* Near 2^53 counts cannot be stepped through, and the ripples are below e^-39 for any p. */
    if (power->p >= 2 || peak > 9e15)
        return 1;
    double half_angle = sin(TW_PI / fmax(4, 1 + a));
    return peak > 45 && 2 * half_angle * half_angle * (1 + a) * peak > 45;
}

/* log(sin x / x), given sin x. */
static double log_sinc(double x, double sine)
{
    if (fabs(x) > 0.5)
        return log(sine / x);
    double z = x * x, sum = 0;
    static const double inverse[] = {1.0 / 6,   1.0 / 20,  1.0 / 42, 1.0 / 72,
                                     1.0 / 110, 1.0 / 156, 1.0 / 210};
    for (int k = 6; k >= 0; k--)
        sum = -z * inverse[k] * (1 + sum);
    return log1p(sum);
}

typedef struct {
    double height, rise; /* E and dE/dt, over rho / delta */
    double log_rho, rho, inverse_rho, complement; /* the last is 1 - 1 / rho */
    double sine, versine;                         /* sin u and 1 - cos u */
} node;

#define KEPT_NODES 512
#define KEPT_PATHS 13 /* one p, and its neighbours in differences at three step sizes */

typedef struct {
    double p;
    int32_t held[KEPT_NODES]; /* which node each slot has */
    node nodes[KEPT_NODES];
} path;

struct tw_paths {
    int used, oldest;
    path kept[KEPT_PATHS];
};

tw_paths *tw_paths_create(void)
{
    tw_paths *paths = malloc(sizeof *paths);
    if (paths)
        paths->used = paths->oldest = 0;
    return paths;
}

static path *path_for(tw_paths *paths, double p)
{
    for (int k = 0; k < paths->used; k++)
        if (paths->kept[k].p == p)
            return &paths->kept[k];
    path *fresh = &paths->kept[paths->oldest];
    paths->oldest = (paths->oldest + 1) % KEPT_PATHS;
    paths->used += paths->used < KEPT_PATHS;
    fresh->p = p;
    for (int slot = 0; slot < KEPT_NODES; slot++)
        fresh->held[slot] = INT32_MIN;
    return fresh;
}

/* The node at t. Every quantity is divided by rho, which may be far out of range. */
static node locate(double p, double t)
{
    double alpha = (p - 2) / (p - 1), stretch = fmax(1, p - 1), range = TW_PI / fmax(1, -alpha);
    double softplus = t > 36 ? t : log1p(exp(t));
    double v = stretch * expm1(softplus / stretch);
    double rest = range / (1 + v), u = rest * v;
    double speed = rest * ((1 + v / stretch) / (1 + v)) * -expm1(-softplus); /* du/dt */
    if (v > 1e300) { /* v may overflow, where pi - u is still in range */
        rest = range / stretch * exp(-softplus / stretch);
        if (rest < SMALLEST_ANGLE)
            return (node){.height = NAN};
        u = range;
        speed = rest / stretch;
    }

    double half = sin(0.5 * u), half_tilted = sin(0.5 * alpha * u);
    double sine = sin(v > 1 && alpha >= -1 ? rest : u);
    double tilted_sine = alpha * u > 2 ? sin(rest + u / (p - 1)) : sin(alpha * u);
    double log_rho = (p - 1) * (log_sinc(alpha * u, tilted_sine) - log_sinc(u, sine));

    /* (Re z - 1) / rho and (Re z^alpha - 1) / rho */
    double complement = -expm1(-log_rho), real = complement - 2 * half * half;
    double shrink = exp(-log_rho / (p - 1));
    double tilted = shrink * (-expm1(-alpha * log_rho) - 2 * half_tilted * half_tilted);
    double tilted_over_alpha = alpha == 0 ? shrink * log_rho : tilted / alpha;

    double across = real - tilted, along = sine / (p - 1), rho = exp(log_rho);
    return (node){(tilted_over_alpha - real) / (p - 1),
                  (across * across + along * along) * (speed / sine),
                  log_rho, rho, 1 / rho, complement, sine, 2 * half * half};
}

TW_INLINE const node *node_at(path *kept, double p, int32_t k, node *scratch)
{
    uint32_t slot = (uint32_t)k % KEPT_NODES;
    node *found = kept ? &kept->nodes[slot] : scratch;
    if (!kept || kept->held[slot] != k)
        *found = locate(p, k * STEP);
    if (kept)
        kept->held[slot] = k;
    return found;
}

/* Most nodes lie far down the path, where E and the angle are small and short series serve. */
TW_INLINE double decay(double x)
{
    return x < 2e-4 ? 1 - x * (1 - x * (1.0 / 2 - x * (1.0 / 6))) : exp(-x);
}

TW_INLINE double acute_angle(double height, double base)
{
    if (!(64 * height < base))
        return atan2(height, base);
    double x = height / base, z = x * x;
    return x - x * z * ((1.0 / 3 - z * (1.0 / 5)) + z * z * (1.0 / 7 - z * (1.0 / 9)));
}

/* Two numbers whose logarithms are below this in size have a product in range. */
#define MODERATE 300.0

typedef struct {
    double logarithm, value, less_one; /* of z0 */
} pole;

/* Re(z - z0) / rho */
TW_INLINE double from_pole(const node *at, const pole *z0)
{
    if (!(fabs(at->log_rho) < MODERATE && fabs(z0->logarithm) < MODERATE))
        return -expm1(fmin(z0->logarithm - at->log_rho, 340)) - at->versine;
    if (fabs(z0->logarithm) < 0.5)
        return (at->complement - z0->less_one * at->inverse_rho) - at->versine;
    return (1 - z0->value * at->inverse_rho) - at->versine;
}

enum { DENSITY, FIRST, SECOND, LOWER, UPPER, EXCESS, SUMS };

/* `weight` is e^-E dE/dt. */
TW_INLINE void tail_integrands(const node *at, const pole *z0, double weight, int wanted,
                               double *value)
{
    double real = from_pole(at, z0), angle = acute_angle(at->sine, fabs(real));
    value[LOWER] = weight * (real > 0 ? angle : TW_PI - angle);
    value[UPPER] = weight * (real > 0 ? TW_PI - angle : angle);
    if (wanted == TW_CONTOUR_EXCESS) {
        double inverse = at->log_rho < MODERATE ? at->inverse_rho : exp(-at->log_rho);
        value[EXCESS] = weight * inverse / (at->sine + real * (real / at->sine));
    }
}

tw_contour tw_contour_integrate(tw_paths *paths, double p, double l, double r, int wanted)
{
    const tw_contour failed = {NAN, NAN, NAN, NAN, NAN, NAN};
    /* Start near E = 1. */
    double spread = l + 2 * log(fmax(p - 1, 2 - p) * 0.45);
    double start = rint((spread < 0 ? 0.5 * spread : spread) / STEP);
    if (!(fabs(start) < 2e9))
        return failed;
    path *kept = paths ? path_for(paths, p) : NULL;
    pole z0 = {(p - 1) * r, exp((p - 1) * r), expm1((p - 1) * r)};
    /* sqrt(delta) is the size of Im z when delta is small. */
    double inverse_delta = exp(-l), size = l < 0 ? exp(0.5 * l) : 1;

    double sum[SUMS] = {0};
    for (int direction = 1; direction >= -1; direction -= 2) {
        for (int k = direction > 0 ? 0 : 1;; k++) {
            node scratch;
            const node *at = node_at(kept, p, (int32_t)start + direction * k, &scratch);
            double growth = fabs(l) < MODERATE && fabs(at->log_rho) < MODERATE
                                ? at->rho * inverse_delta
                                : exp(at->log_rho - l);
            double exponent = growth * at->height;
            if (k == MOST_NODES || isnan(exponent))
                return failed;
            if (exponent >= LARGEST_EXPONENT) {
                if (direction > 0)
                    break;
                continue;
            }
            double weight = growth * at->rise * decay(exponent);
            double density = weight * at->sine * (growth * size);
            double value[SUMS] = {density, density * exponent, density * exponent * exponent};
            if (wanted != TW_CONTOUR_DENSITY)
                tail_integrands(at, &z0, weight, wanted, value);
            int negligible = direction < 0 && exponent < 1;
#pragma GCC unroll 6
            for (int i = 0; i < SUMS; i++) {
                sum[i] += value[i];
                negligible = negligible && !(value[i] > 1e-17 * sum[i]);
            }
            if (negligible)
                break;
        }
    }

    double mean = sum[FIRST] / sum[DENSITY], unit = STEP / TW_PI;
    return (tw_contour){
        .normaliser = log(sum[DENSITY] * unit / (p - 1)) - (l < 0 ? 0.5 * l : 0),
        .slope = mean - 2,
        .curvature = sum[SECOND] / sum[DENSITY] - mean * mean - mean,
        .lower = tw_at_least(sum[LOWER] * unit, DBL_TRUE_MIN),
        .upper = tw_at_least(sum[UPPER] * unit, DBL_TRUE_MIN),
        .log_excess = log(sum[EXCESS] * unit * (p - 1)) + l,
    };
}
