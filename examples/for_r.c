/* The log density for R's .C, which passes every argument by pointer. for_r.R calls it.
 *
 *     PKG_CPPFLAGS=$(pkg-config --cflags tweedie) PKG_LIBS=$(pkg-config --libs tweedie) \
 *         R CMD SHLIB for_r.c
 */
#include <tweedie.h>

void log_density(const int *size, const double *y, const double *mu, const double *phi,
                 const double *p, double *out)
{
    tweedie_arguments arguments = {.y = {y, 1}, .mu = {mu, 1}, .phi = {phi, 0}, .p = {p, 0}};
    tweedie_evaluate(TWEEDIE_LOGPDF, *size, &arguments, out);
}
