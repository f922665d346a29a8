/* The continuous ranked probability score, E|Y - y| - G (Gneiting and Raftery 2007).
 *
 * With Y' another draw, G = E|Y - Y'| / 2 and M = E min(Y, Y') add up to mu. Each is an integral
 * over t > 0 of the characteristic function psi, which has a closed form:
 *
 *     pi G = integral of (1 - |psi|^2) / t^2        pi M = integral of |1 - psi|^2 / t^2
 *
 * When G is nearly all of mu the score cancels, and it is found as M + y - 2 E min(Y, y).
 */
#include "quadrature.h"
#include "risk.h"

enum { HALF_DIFFERENCE, MINIMUM };

/* log psi = (1 - (1 - i tau)^alpha) / (alpha spread), at tau = t mu spread. */
typedef struct {
    double alpha, spread, scale;
    int wanted;
} transform;

/* The integrand over mu, at tau = scale sinh(sinh u). */
static double integrand(double u, const void *context)
{
    const transform *law = context;
    double alpha = law->alpha, v = sinh(fmax(u, 1e-20)), growth = sinh(v), tau = law->scale * growth;
    double log_modulus = tau < 1e8 ? 0.5 * log1p(tau * tau) : log(tau), angle = alpha * atan(tau);
    double rise = expm1(alpha * log_modulus), half = sin(0.5 * angle), versine = 2 * half * half;
    double real = (versine - rise * (1 - versine)) / alpha / law->spread;
    double speed = sqrt(1 + v * v) * (growth < 1e8 ? sqrt(1 + 1 / (growth * growth)) : 1) / tau;
    if (law->wanted == HALF_DIFFERENCE)
        return -expm1(2 * real) * law->spread * speed;
    double across = expm1(real), along = sin(0.5 * (1 + rise) * sin(angle) / alpha / law->spread);
    return (across * law->spread * across + 4 * exp(real) * along * law->spread * along) * speed;
}

/* For a Poisson count psi is periodic, and G / mu is the mean over [0, pi] of
 * |psi|^2 (1 + cos t). */
static double poisson_share(double expected, int wanted)
{
    enum { NODES = 32 };
    double range = 2 * asin(fmin(1, sqrt(11.25 / expected))), sum = 0;
    for (int k = 0; k < NODES; k++) {
        double half = sin(0.5 * range * (k + 0.5) / NODES), exponent = -4 * half * half * expected;
        sum += (wanted == MINIMUM ? -expm1(exponent) : exp(exponent)) * 2 * (1 - half * half);
    }
    return sum * range / (TW_PI * NODES);
}

/* G or M, over mu. */
static double share(double p, double mu, double phi, int wanted)
{
    double log_delta = log(phi) + (p - 2) * log(mu), delta = phi * pow(mu, p - 2);
    if (log_delta + 2 * log(p) < -40) /* the law is normal to the last digit */
        return exp(0.5 * log_delta) / sqrt(TW_PI);
    if (!(delta > 0 && delta < INFINITY))
        delta = exp(log_delta);
    if (p == 1)
        return poisson_share(1 / delta, wanted);
    /* Near p = 1, |psi| returns close to 1 about 1 / sqrt(p - 1) times, unless claims are so many
     * that their sums overlap. The map is nearly linear across those peaks. */
    double narrow = fmin(1, p - 1), fine = narrow < 2 * delta ? sqrt(narrow) : 1;
    double width = fmin(narrow, (p - 1) * sqrt(delta));
    transform law = {p == 2 ? 0x1p-200 : (p - 2) / (p - 1), delta * (p - 1), width / fine, wanted};
    return tw_trapezoid(integrand, &law, 0.25 * fine, 1) / TW_PI;
}

double tw_crps(tw_power *power, double y, double mu, double phi)
{
    double p = power->p;
    if (isnan(y) || !tw_is_valid(mu, phi, p))
        return NAN;
    if (isinf(y))
        return INFINITY;
    double half_difference = p == 0 ? sqrt(phi / TW_PI) : mu * share(p, mu, phi, HALF_DIFFERENCE);
    if (p != 0 && half_difference > 0.99 * mu)
        return mu * share(p, mu, phi, MINIMUM) + y - 2 * tw_limited_mean(power, y, mu, phi);
    return fabs(y - mu) + 2 * tw_excess(power, y, mu, phi) - half_difference;
}
