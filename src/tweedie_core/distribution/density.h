/* The log density at one point. Invalid or NaN arguments give NaN. */
#ifndef TW_DENSITY_H
#define TW_DENSITY_H

#include "normaliser.h"

/* For `count`: the marginal density of Y, not the joint one of (Y, N). */
#define TW_MARGINAL (-INFINITY)

/* The log density, and if `derivatives` is 1 its derivatives in log phi and p. */
void tw_log_density(tw_power *power, double y, double count, double mu, double phi,
                    int derivatives, double *jet);

double tw_unit_deviance(const tw_power *power, double y, double mu);

/* E(N | Y = y), equation 14 of Jorgensen and de Souza (1994). */
double tw_expected_count(tw_power *power, double y, double phi);

/* Turn the normaliser's jet into the density's. `deviance` is D / delta and its two derivatives
 * in p, and l moves with p at the rate log y. */
TW_INLINE void tw_assemble(double log_y, double deviance, double slope, double curvature,
                           double *value, double *by_l, double *by_p, double *by_ll, double *by_lp,
                           double *by_pp)
{
    double l = *by_l + deviance, ll = *by_ll - deviance, lp = *by_lp + slope;
    *value -= log_y + deviance;
    *by_p += l * log_y - slope;
    *by_pp += (2 * lp + ll * log_y) * log_y - curvature;
    *by_lp = lp + ll * log_y;
    *by_l = l;
    *by_ll = ll;
}

#endif
