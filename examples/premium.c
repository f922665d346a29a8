/* Price a layer from C:
 *
 *     cc premium.c $(pkg-config --cflags --libs tweedie)
 */
#include <stdio.h>
#include <tweedie.h>

int main(void)
{
    double mu = 250, phi = 40, p = 1.6;
    double layer = tweedie_stop_loss(1000, mu, phi, p) - tweedie_stop_loss(5000, mu, phi, p);
    printf("no claim  %.15g\n", tweedie_cdf(0, mu, phi, p));
    printf("layer     %.15g\n", layer);
    printf("tvar      %.15g\n", tweedie_tvar(0.99, mu, phi, p));
    return 0;
}
