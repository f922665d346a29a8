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
 * stays a fixed distance from the axis, wherever z0 is, so one step size serves all.
 */
#include <float.h>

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
    double exponent; /* E */
    double weight;   /* e^-E dE/dt */
    double log_rho, sine, versine; /* log rho, sin u and 1 - cos u */
} node;

/* The node at t. Every quantity is divided by rho, which may be far out of range. */
static node locate(double p, double l, double t)
{
    double alpha = (p - 2) / (p - 1), stretch = fmax(1, p - 1), range = TW_PI / fmax(1, -alpha);
    double softplus = t > 36 ? t : log1p(exp(t));
    double v = stretch * expm1(softplus / stretch);
    double rest = range / (1 + v), u = rest * v;
    double speed = rest * ((1 + v / stretch) / (1 + v)) * -expm1(-softplus); /* du/dt */
    if (v > 1e300) { /* v may overflow, where pi - u is still in range */
        rest = range / stretch * exp(-softplus / stretch);
        if (rest < SMALLEST_ANGLE)
            return (node){.exponent = NAN};
        u = range;
        speed = rest / stretch;
    }

    double half = sin(0.5 * u), half_tilted = sin(0.5 * alpha * u);
    double sine = sin(v > 1 && alpha >= -1 ? rest : u);
    double tilted_sine = alpha * u > 2 ? sin(rest + u / (p - 1)) : sin(alpha * u);
    double log_rho = (p - 1) * (log_sinc(alpha * u, tilted_sine) - log_sinc(u, sine));

    /* (Re z - 1) / rho and (Re z^alpha - 1) / rho */
    double real = -expm1(-log_rho) - 2 * half * half;
    double shrink = exp(-log_rho / (p - 1));
    double tilted = shrink * (-expm1(-alpha * log_rho) - 2 * half_tilted * half_tilted);
    double tilted_over_alpha = alpha == 0 ? shrink * log_rho : tilted / alpha;

    double growth = exp(log_rho - l), exponent = growth * (tilted_over_alpha - real) / (p - 1);
    double across = real - tilted, along = sine / (p - 1);
    double rise = growth * (across * across + along * along) * (speed / sine);
    return (node){exponent, rise * exp(-exponent), log_rho, sine, 2 * half * half};
}

enum { DENSITY, FIRST, SECOND, LOWER, UPPER, EXCESS, SUMS };

static void integrands(const node *at, double l, double log_pole, int wanted, double *value)
{
    /* sqrt(delta) is the size of Im z when delta is small. */
    double density = at->weight * at->sine * exp(at->log_rho - (l < 0 ? 0.5 * l : l));
    value[DENSITY] = density;
    value[FIRST] = density * at->exponent;
    value[SECOND] = density * at->exponent * at->exponent;
    value[LOWER] = value[UPPER] = value[EXCESS] = 0;
    if (wanted == TW_CONTOUR_DENSITY)
        return;
    double real = -expm1(fmin(log_pole - at->log_rho, 340)) - at->versine;
    double angle = atan2(at->sine, fabs(real));
    value[LOWER] = at->weight * (real > 0 ? angle : TW_PI - angle);
    value[UPPER] = at->weight * (real > 0 ? TW_PI - angle : angle);
    if (wanted == TW_CONTOUR_EXCESS)
        value[EXCESS] = at->weight * exp(-at->log_rho) / (at->sine + real * (real / at->sine));
}

tw_contour tw_contour_integrate(double p, double l, double r, int wanted)
{
    /* Start near E = 1. */
    double spread = l + 2 * log(fmax(p - 1, 2 - p) * 0.45);
    double start = spread < 0 ? 0.5 * spread : spread;

    double sum[SUMS] = {0}, value[SUMS];
    for (int direction = 1; direction >= -1; direction -= 2) {
        for (int k = direction > 0 ? 0 : 1;; k++) {
            node at = locate(p, l, start + direction * k * STEP);
            if (k == MOST_NODES || isnan(at.exponent))
                return (tw_contour){NAN, NAN, NAN, NAN, NAN, NAN};
            if (at.exponent >= LARGEST_EXPONENT) {
                if (direction > 0)
                    break;
                continue;
            }
            integrands(&at, l, (p - 1) * r, wanted, value);
            int negligible = direction < 0 && at.exponent < 1;
            for (int i = 0; i < SUMS; i++) {
                sum[i] += value[i];
                negligible &= !(value[i] > 1e-17 * sum[i]);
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
