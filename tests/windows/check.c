/* The kernels without Python, against the reference tables and a plain loop. `make check-windows`
 * builds this for Windows and runs it under Wine, from the folder of the tables. */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>

#include "distribution/density.h"
#include "distribution/tails.h"
#include "vector/kernels.h"

static double error(double found, double expected)
{
    return isfinite(found) ? fabs(found - expected) / fmax(1, fabs(expected)) : INFINITY;
}

static int fails(const char *what, int points, int wanted, double worst, double tolerance)
{
    printf("%s: %d points, worst error %.1e\n", what, points, worst);
    return points != wanted || !(worst <= tolerance);
}

static FILE *past_header(const char *name)
{
    FILE *file = fopen(name, "r");
    if (!file || fscanf(file, "%*s") != 0)
        exit(2);
    return file;
}

/* At one point, and as an array that shares a table. */
static int densities(void)
{
    FILE *file = past_header("density.csv");
    double y, mu, phi, p, expected, worst = 0, jet[6], out[16];
    int points = 0;
    for (; fscanf(file, " %*[^,],%lf,%lf,%lf,%lf,%lf", &y, &mu, &phi, &p, &expected) == 5; points++) {
        tw_power power;
        tw_power_prepare(&power, p);
        tw_log_density(&power, y, TW_MARGINAL, mu, phi, 0, jet);
        tw_density_job job = {.size = 16, .y = {&y}, .mu = {&mu}, .phi = {&phi}, .p = {&p},
                              .wanted = TWEEDIE_LOGPDF, .shared = 1, .out = {out}, .out_stride = 1};
        tw_kernel_set(0)->density(&job);
        worst = fmax(worst, fmax(error(jet[0], expected), error(out[15], expected)));
    }
    return fails("log density", points, 1200, worst, 1e-12);
}

static int tails(void)
{
    FILE *file = past_header("tails.csv");
    double y, mu, phi, p, lower, upper, worst = 0;
    int points = 0;
    for (; fscanf(file, "%lf,%lf,%lf,%lf,%lf,%lf", &y, &mu, &phi, &p, &lower, &upper) == 6; points++) {
        tw_power power;
        tw_power_prepare(&power, p);
        tw_tails found = tw_both_tails(&power, y, mu, phi);
        worst = fmax(worst, fmax(error(found.log_lower, lower), error(found.log_upper, upper)));
    }
    return fails("log tails", points, 200, worst, 1e-12);
}

/* The gradient and Hessian of a constant, a number and a factor. */
static int pass_over_rows(void)
{
    enum { ROWS = 5000, LEVELS = 7, COLUMNS = 2 + LEVELS };
    static double x[ROWS], a[ROWS], b[ROWS];
    static int8_t codes[ROWS];
    double beta[COLUMNS], gradient[2][COLUMNS] = {0}, matrix[2][2 * COLUMNS] = {0};
    double diagonal[2][LEVELS] = {0}, scalars[TW_SCALARS] = {0}, discard = 0, worst = 0;
    for (int k = 0; k < COLUMNS; k++)
        beta[k] = sin(k) / 2;
    for (int i = 0; i < ROWS; i++) {
        x[i] = sin(3 * i), a[i] = 1 + i % 5, b[i] = i % 3, codes[i] = i % LEVELS;
        double eta = beta[0] + beta[1] * x[i] + beta[2 + codes[i]], values[] = {1, x[i], 1};
        double u = a[i] * exp(0.4 * eta), v = b[i] * exp(-0.6 * eta), h = 0.4 * u + 0.6 * v;
        int columns[] = {0, 1, 2 + codes[i]};
        diagonal[1][codes[i]] += h;
        for (int k = 0; k < 3; k++) {
            gradient[1][columns[k]] += (u - v) * values[k];
            for (int j = 0; j < 2; j++)
                matrix[1][2 * columns[k] + j] += h * values[k] * values[j];
        }
    }
    tw_term term = {.factor = {codes, 1, LEVELS}, .first = 2, .columns = LEVELS, .entries = 1};
    tw_design design = {.columns = COLUMNS, .dense = 2, .numerics = 1, .terms = 1, .term = &term,
                        .numeric = &(tw_strided){x, 1}, .position = (ptrdiff_t[]){0, 1}};
    tw_loss loss = {.coefficients = beta, .a = a, .b = b, .alpha = 0.4, .beta = -0.6,
                    .curvature_u = 0.4, .curvature_v = 0.6};
    tw_sums sums = {.scalars = scalars, .gradient = gradient[0], .matrix = matrix[0],
                    .diagonal = diagonal[0], .discard = &discard};
    if (tw_kernel_set(0)->sweep(&design, &loss, 0, ROWS, &sums))
        return 1;
    for (int k = 0; k < COLUMNS; k++) {
        worst = fmax(worst, error(gradient[0][k], gradient[1][k]));
        worst = fmax(worst, error(diagonal[0][k % LEVELS], diagonal[1][k % LEVELS]));
        for (int j = 0; j <= (k > 0); j++) /* the lower triangle */
            worst = fmax(worst, error(matrix[0][2 * k + j], matrix[1][2 * k + j]));
    }
    return fails("pass over rows", ROWS, ROWS, worst, 1e-11);
}

int main(void) { return densities() | tails() | pass_over_rows(); }
