#include "point.h"

#include "risk.h"

static void likelihood(tweedie_function function, tw_power *power, double y, double count,
                       double mu, double phi, double *out)
{
    double p = power->p, jet[TW_JET], all[TWEEDIE_MOST_OUTPUTS];
    tw_log_density(power, y, count, mu, phi, 1, jet);
    double scale = pow(mu, 2 - p) / phi;
    if (!(scale > 0 && scale < INFINITY))
        scale = exp((2 - p) * log(mu) - log(phi));
    tw_extend(function, y, mu, phi, p, p > 1 ? log(mu) : NAN, scale, jet, all, 1);
    if (p == 0 && function != TWEEDIE_LOGLIK_DERIVATIVES) { /* where the mean may be 0 */
        all[1] = (y - mu) / phi;
        all[4] = -1 / phi;
        all[5] = all[7] = -all[1] / phi;
    }
    if (p == 1)
        all[5] = all[7] = NAN;
    out[0] = all[0];
    for (int k = 1; k < tw_outputs(function); k++)
        out[k] = isfinite(all[0]) ? all[k] : isnan(all[0]) ? NAN : 0;
    if (p <= 1 && isinf(all[0]) && isnan(jet[TW_P])) { /* those that do not exist stay NaN */
        out[2] = p == 1 ? NAN : 0;
        out[3] = NAN;
    }
}

static double single(tweedie_function function, tw_power *power, double y, double mu, double phi)
{
    switch (function) {
    case TWEEDIE_UNIT_DEVIANCE:
        return tw_unit_deviance(power, y, mu) / phi;
    case TWEEDIE_LOGCDF:
        return tw_both_tails(power, y, mu, phi).log_lower;
    case TWEEDIE_LOGSF:
        return tw_both_tails(power, y, mu, phi).log_upper;
    case TWEEDIE_CDF:
        return exp(tw_both_tails(power, y, mu, phi).log_lower);
    case TWEEDIE_SF:
        return exp(tw_both_tails(power, y, mu, phi).log_upper);
    case TWEEDIE_PPF:
    case TWEEDIE_ISF:
        return tw_quantile(power, y, mu, phi, function == TWEEDIE_ISF);
    case TWEEDIE_STOP_LOSS:
        return tw_stop_loss(power, y, mu, phi);
    case TWEEDIE_LIMITED_MEAN:
        return tw_limited_mean(power, y, mu, phi);
    case TWEEDIE_TVAR:
        return tw_tail_value_at_risk(power, y, mu, phi);
    case TWEEDIE_CRPS:
        return tw_crps(power, y, mu, phi);
    case TWEEDIE_EXPECTED_COUNT:
        return tw_expected_count(power, y, phi);
    default:
        return NAN;
    }
}

void tw_point(tweedie_function function, tw_power *power, double y, double count, double mu,
              double phi, double *out)
{
    switch (function) {
    case TWEEDIE_LOGPDF:
    case TWEEDIE_LOGPDF_DERIVATIVES:
        tw_log_density(power, y, count, mu, phi, function != TWEEDIE_LOGPDF, out);
        break;
    case TWEEDIE_PDF:
        tw_log_density(power, y, count, mu, phi, 0, out);
        out[0] = exp(out[0]);
        break;
    case TWEEDIE_LOGPDF_GRADIENT:
    case TWEEDIE_LOGPDF_HESSIAN:
        likelihood(function, power, y, count, mu, phi, out);
        break;
    case TWEEDIE_LOGLIK_DERIVATIVES:
        likelihood(function, power, y, count, mu > -745 ? exp(mu) : NAN, exp(phi), out);
        break;
    case TWEEDIE_LOGCDF_GRADIENT:
    case TWEEDIE_LOGSF_GRADIENT:
        tw_tail_gradient(power, y, mu, phi, function == TWEEDIE_LOGSF_GRADIENT, out);
        break;
    default:
        out[0] = single(function, power, y, mu, phi);
    }
}

double tw_point_alone(tweedie_function function, double y, double count, double mu, double phi,
                      double p, double *out)
{
    double only;
    tw_power power;
    tw_power_prepare(&power, p);
    tw_point(function, &power, y, count, mu, phi, out ? out : &only);
    return out ? out[0] : only;
}
