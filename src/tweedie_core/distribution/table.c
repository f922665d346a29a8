#include "table.h"

#include <stdlib.h>

tw_table *tw_table_create(const tw_power *power, int derivatives)
{
    if (power->p < TW_TABLE_LOWEST)
        return NULL;
    size_t per_slot = TW_TABLE_TERMS * (derivatives ? 8 : 1);
    tw_table *table = malloc(sizeof *table + TW_TABLE_SLOTS * per_slot * sizeof(double));
    if (!table)
        return NULL;
    /* The normaliser is analytic within about pi (p - 1) / 2 of the real axis. */
    table->density = 12 * fmax(1, 1 / (power->p - 1));
    table->derivatives = derivatives;
    memset(table->taken, 0, sizeof table->taken);
    for (int slot = 0; slot < TW_TABLE_SLOTS; slot++)
        table->piece[slot] = INT32_MIN;
    return table;
}

/* Chebyshev's points in [-1/2, 1/2]. */
static void place_nodes(double *node)
{
#pragma GCC unroll 8
    for (int k = 0; k < TW_TABLE_TERMS; k++)
        node[k] = 0.5 * cos(TW_PI * (k + 0.5) / TW_TABLE_TERMS);
}

/* Interpolate through Newton's divided differences, then expand in powers of x. */
static void interpolate(const double *node, double *value)
{
    for (int order = 1; order < TW_TABLE_TERMS; order++)
        for (int k = TW_TABLE_TERMS - 1; k >= order; k--)
            value[k] = (value[k] - value[k - 1]) / (node[k] - node[k - order]);
    for (int order = TW_TABLE_TERMS - 2; order >= 0; order--)
        for (int k = order; k < TW_TABLE_TERMS - 1; k++)
            value[k] -= node[order] * value[k + 1];
}

int tw_table_build(tw_table *table, tw_power *power, int32_t piece)
{
    int slot = (int)((uint32_t)piece % TW_TABLE_SLOTS);
    if (table->taken[slot])
        return 0;
    table->taken[slot] = 1;

    int functions = table->derivatives ? TW_JET : 1, width = table->derivatives ? 8 : 1;
    double node[TW_TABLE_TERMS], value[TW_JET][TW_TABLE_TERMS], jet[TW_JET];
    place_nodes(node);
    for (int k = 0; k < TW_TABLE_TERMS; k++) {
        tw_normaliser(power, (piece + node[k]) / table->density, 0, table->derivatives, jet);
        for (int f = 0; f < functions; f++)
            value[f][k] = jet[f];
    }
    double *coefficients = table->coefficients + (size_t)slot * TW_TABLE_TERMS * width;
    for (int f = 0; f < width; f++) {
        if (f < functions)
            interpolate(node, value[f]);
        for (int k = 0; k < TW_TABLE_TERMS; k++)
            coefficients[k * width + f] = f < functions ? value[f][k] : 0;
    }

    /* Check against the direct method at two of the points where the error peaks. */
    for (double x = 0; x <= 0.5; x += 0.5) {
        double fitted = 0;
        for (int k = TW_TABLE_TERMS - 1; k >= 0; k--)
            fitted = fitted * x + value[TW_VALUE][k];
        tw_normaliser(power, (piece + x) / table->density, 0, 0, jet);
        if (!(fabs(fitted - jet[TW_VALUE]) <= 2e-14 + 4e-15 * fabs(fitted)))
            return 0;
    }
    table->piece[slot] = piece;
    return 1;
}

tw_term_table *tw_term_table_create(void)
{
    tw_term_table *table = malloc(sizeof *table);
    if (!table)
        return NULL;
    memset(table->built, 0, sizeof table->built);
    for (int k = 0; k < TW_TERM_COUNTS; k++) {
        long double logarithm = logl(k + 1);
        table->count[k] = k + 1;
        table->log_high[k] = (double)logarithm;
        table->log_low[k] = (double)(logarithm - table->log_high[k]);
    }
    return table;
}

void tw_term_table_extend(tw_term_table *table, int band)
{
    int row = band - TW_TERM_FIRST_BAND, next = table->built[row]++;
    double node[TW_TABLE_TERMS], shape[TW_TABLE_TERMS], value[TW_TABLE_TERMS];
    place_nodes(node);
    for (int k = 0; k < TW_TABLE_TERMS; k++)
        shape[k] = exp((band + node[k]) / TW_TERM_DENSITY);
    for (int lane = 0; lane < TW_TERM_TILE; lane++) {
        double j = table->count[next * TW_TERM_TILE + lane];
        for (int k = 0; k < TW_TABLE_TERMS; k++)
            value[k] = tw_stirling_error(j * shape[k]);
        interpolate(node, value);
        value[0] += tw_stirling_error(j);
        for (int k = 0; k < TW_TABLE_TERMS; k++)
            table->tiles[row][next].coefficients[k][lane] = value[k];
    }
}
