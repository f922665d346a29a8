/* The functions of tweedie.h at one point. */
#include "../distribution/point.h"

#define DEFINE(name, function)                                                                   \
    double tweedie_##name(double y, double mu, double phi, double p)                             \
    {                                                                                            \
        return tw_point_alone(function, y, TW_MARGINAL, mu, phi, p, NULL);                       \
    }

#define DEFINE_GRADIENT(name, function)                                                          \
    double tweedie_##name(double y, double mu, double phi, double p, double gradient[3])         \
    {                                                                                            \
        double out[4];                                                                           \
        tw_point_alone(function, y, TW_MARGINAL, mu, phi, p, out);                               \
        memcpy(gradient, out + 1, 3 * sizeof *out);                                              \
        return out[0];                                                                           \
    }

DEFINE(logpdf, TWEEDIE_LOGPDF)
DEFINE(pdf, TWEEDIE_PDF)
DEFINE(cdf, TWEEDIE_CDF)
DEFINE(sf, TWEEDIE_SF)
DEFINE(logcdf, TWEEDIE_LOGCDF)
DEFINE(logsf, TWEEDIE_LOGSF)
DEFINE(ppf, TWEEDIE_PPF)
DEFINE(isf, TWEEDIE_ISF)
DEFINE(stop_loss, TWEEDIE_STOP_LOSS)
DEFINE(limited_mean, TWEEDIE_LIMITED_MEAN)
DEFINE(tvar, TWEEDIE_TVAR)
DEFINE(crps, TWEEDIE_CRPS)
DEFINE_GRADIENT(logpdf_gradient, TWEEDIE_LOGPDF_GRADIENT)
DEFINE_GRADIENT(logcdf_gradient, TWEEDIE_LOGCDF_GRADIENT)
DEFINE_GRADIENT(logsf_gradient, TWEEDIE_LOGSF_GRADIENT)

double tweedie_unit_deviance(double y, double mu, double p)
{
    return tw_point_alone(TWEEDIE_UNIT_DEVIANCE, y, TW_MARGINAL, mu, 1, p, NULL);
}

double tweedie_joint_logpdf(double y, double n, double mu, double phi, double p)
{
    return tw_point_alone(TWEEDIE_LOGPDF, y, tw_given_count(n), mu, phi, p, NULL);
}

double tweedie_expected_count(double y, double phi, double p)
{
    return tw_point_alone(TWEEDIE_EXPECTED_COUNT, y, TW_MARGINAL, 1, phi, p, NULL);
}

double tweedie_loglik_derivatives(double y, double log_mu, double log_phi, double p,
                                  const double *n, double gradient[3], double hessian[9])
{
    double out[TWEEDIE_MOST_OUTPUTS], count = n ? tw_given_count(*n) : TW_MARGINAL;
    tw_point_alone(TWEEDIE_LOGLIK_DERIVATIVES, y, count, log_mu, log_phi, p, out);
    memcpy(gradient, out + 1, 3 * sizeof *out);
    memcpy(hessian, out + 4, 9 * sizeof *out);
    return out[0];
}
