/* The series of distribution/series.c for points that each have their own p, so that no table of
 * the normaliser can be shared. A point's terms are summed eight at a time. */
#ifndef TW_VECTOR_SERIES_H
#define TW_VECTOR_SERIES_H

#include "../distribution/table.h"
#include "lanes.h"

#define TILE TW_TERM_TILE

/* Nearer to p = 1 the modes are so sharp that the rounding of the peak index would show. */
TW_INLINE int series_serves(double p, double peak)
{
    return (p >= TW_TABLE_LOWEST) & (p <= TW_TERM_HIGHEST) & (peak < 1e9) & (peak > 1e-100);
}

typedef struct {
    double peak[BLOCK] ALIGNED, shape[BLOCK];
    double first[BLOCK], last[BLOCK];    /* the counts outside these are negligible */
    double centre[BLOCK], offset[BLOCK]; /* the count nearest the peak, and log(centre / peak) */
    double band[BLOCK], place[BLOCK];    /* of the shape, in the table of terms */
    double reference[BLOCK], total[BLOCK]; /* the sum is total * exp(reference) */
} series_block;

TW_INLINE double nearest(double x)
{
    return (x + TW_ROUNDER) - TW_ROUNDER;
}

TW_INLINE double add_tile(const double *sum)
{
    lanes total = AT(sum);
    UNROLLED(part, TILE / LANES - 1) total += AT(sum + (part + 1) * LANES);
    return add_lanes(total);
}

/* b(j, m) is at least gap^2 / 2m below the peak, and gap^2 / 2(m + gap / 3) above it. */
static void bound_terms(series_block *restrict at, int points)
{
    EACH(i, points) {
        double peak = at->peak[i], order = 1 + at->shape[i], depth = 38 / order + 0.125;
        double top = tw_at_least(peak, 1), centre = nearest(top);
        at->first[i] = tw_at_least(nearest(peak - sqrt(2 * depth * peak)), 1);
        at->last[i] = top + depth * (1.0 / 3) + sqrt(depth * (depth * (1.0 / 9) + 2 * top));
        at->centre[i] = centre;
        at->offset[i] = tw_log_ratio(centre, peak);
        at->reference[i] = -order * (centre * at->offset[i] - (centre - peak));
        double position = tw_log_ratio(at->shape[i], 1) * TW_TERM_DENSITY;
        at->band[i] = nearest(position);
        at->place[i] = position - at->band[i];
    }
}

/* Few claims: every count, with its logarithm and gamma functions from the table. */
TW_INLINE double sum_tabulated(const series_block *at, int i, tw_term_table *table)
{
    int centre = (int)at->centre[i] - 1, tiles = ((int)at->last[i] + TILE - 1) / TILE;
    const tw_term_tile *tile = tw_term_tiles(table, (int)at->band[i], tiles);
    double high = table->log_high[centre], low = table->log_low[centre] - at->offset[i];
    double peak = at->peak[i], order = 1 + at->shape[i], reference = at->reference[i];
    double x = at->place[i], x2 = x * x, sum[TILE] = {0};
    for (int t = ((int)at->first[i] - 1) / TILE; t < tiles; t++) {
        const double(*c)[TILE] = tile[t].coefficients;
        const double *counts = table->count + t * TILE;
        const double *log_high = table->log_high + t * TILE, *log_low = table->log_low + t * TILE;
        EACH(k, TILE) {
            double log_ratio = (log_high[k] - high) + (log_low[k] - low);
            double errors = ((c[0][k] + x * c[1][k]) + x2 * (c[2][k] + x * c[3][k])) +
                            x2 * x2 * ((c[4][k] + x * c[5][k]) + x2 * (c[6][k] + x * c[7][k]));
            double divergence = counts[k] * log_ratio - (counts[k] - peak);
            sum[k] += tw_exp(-order * divergence - (reference + errors));
        }
    }
    return add_tile(sum);
}

/* Many claims: every h-th count, as in the scalar series. All are above TW_STIRLING_FROM. */
static double sum_strided(const series_block *at, int i)
{
    double peak = at->peak[i], shape = at->shape[i], reference = at->reference[i], sum[TILE] = {0};
    double stride = fmax(1, floor(sqrt(peak / (1 + shape)) / 1.5));
    for (double first = at->first[i]; first <= at->last[i]; first += TILE * stride) {
        EACH(k, TILE) {
            double j = first + k * stride, x = j * shape;
            double divergence = tw_poisson_divergence(j, peak, j - peak, tw_log_ratio(j, peak));
            /* A small x recurs upward by ten, and the nine factors between pair off. */
            double steps = x < TW_STIRLING_FROM ? 10.0 : 0.0, top = x + steps, u = x * top;
            double inverse = 1 / top, cube = inverse * inverse * inverse;
            double product = ((u + 9) * (u + 16)) * ((u + 21) * (u + 24)) * (x + 5);
            double errors = tw_stirling_series(1 / j) + tw_stirling_series(inverse) +
                            ((x + 0.5) * tw_log_ratio(top, x) - steps);
            sum[k] += tw_exp(-(1 + shape) * divergence - (reference + errors)) *
                      (x < TW_STIRLING_FROM ? product * (cube * cube * cube) : 1.0);
        }
    }
    return add_tile(sum) * stride;
}

/* From each point's peak and shape, leave its normaliser in `total`. */
static void sum_series(series_block *restrict at, int points, tw_term_table *table)
{
    bound_terms(at, points);
    for (int i = 0; i < points; i++)
        at->total[i] = at->last[i] < TW_TERM_COUNTS ? sum_tabulated(at, i, table) : sum_strided(at, i);
    EACH(i, points) {
        double sum = at->total[i] * sqrt(at->shape[i]);
        at->total[i] = at->reference[i] + tw_log_ratio(sum, 2 * TW_PI);
    }
}

#endif
