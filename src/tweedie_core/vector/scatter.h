/* Add a block's weights to the cells of its groups, and to its sparse columns.
 *
 * These loops are bound by their count of instructions. So each row's address is worked out
 * first, by vector code, which leaves a load, an addition and a store per row and table.
 */
#ifndef TW_SCATTER_H
#define TW_SCATTER_H

#include "block.h"

#define PANEL_PARTS (TW_PANEL / LANES)
#define MOST_STREAMS 16

/* A block that waits for its crosses. `weighted` is one group's values times the curvature. */
typedef struct {
    block rows;
    double *curvature, *buffer;
    const double *weighted;
} tiled;

typedef struct {
    block rows;
    tiled *tile;
    int filled;
    const tw_loss *loss;
    const tw_sums *sums;
    int streams;
    const double *stream[MOST_STREAMS]; /* arrays worth prefetching */

    uintptr_t (*address)[BLOCK]; /* per group, of each row's cell in a panel */
    const double **summand;      /* what the plan sums per cell, then zeros to fill a panel */
    double (*product)[BLOCK];
    double *weight_sums; /* gradient, tilt and curvature, times the constant and each numeric */
    double *products;    /* of the numerics with each other, where curves lie between them */

    double eta[BLOCK] ALIGNED, gradient[BLOCK], tilt[BLOCK], curvature[BLOCK];
    double zeros[BLOCK], buffer[3][BLOCK];
} pass;

/* Ask for the next block's share of each array, so that memory works while we scatter. */
TW_INLINE void prefetch(const pass *at, int row)
{
    for (int s = 0; s < at->streams; s++)
        for (int i = 0; i < STRIP; i += 8)
            __builtin_prefetch(at->stream[s] + at->rows.start + BLOCK + row + i, 0, 2);
}

TW_INLINE void add_rows(const uintptr_t *cell, const double *values, lanes (*turned)[LANES])
{
    UNROLLED(i, LANES) {
        double *sums = (double *)cell[i];
        UNROLLED(k, PANEL_PARTS) AT(sums + k * LANES) += (values ? values[i] : 1) * turned[k][i];
    }
}

/* Turn a few rows of eight summands on their side, and add each to its cell in every coded group. */
static void add_panel(pass *at, ptrdiff_t panel)
{
    const double *const *summand = at->summand + panel * TW_PANEL;
    const tw_plan *plan = &at->rows.plan;
    ptrdiff_t groups = plan->coded_groups, plain = plan->plain_groups;
    uintptr_t(*cell)[BLOCK] = at->address;
    int rows = at->rows.padded;
    for (ptrdiff_t g = 0; g < groups; g++) {
        const uint32_t *code = at->rows.group[g].code;
        uintptr_t table = (uintptr_t)tw_sum(plan, &plan->group[g], panel * TW_PANEL, 0);
        EACH(i, rows) cell[g][i] = table + code[i] * (TW_PANEL * sizeof(double));
    }
    for (int row = 0; row < rows; row += LANES) {
        if (panel == 0 && row % STRIP == 0)
            prefetch(at, row);
        lanes turned[PANEL_PARTS][LANES];
        UNROLLED(k, PANEL_PARTS) {
            UNROLLED(i, LANES) turned[k][i] = AT(summand[k * LANES + i] + row);
            transpose(turned[k]);
        }
        for (ptrdiff_t g = 0; g < plain; g++)
            add_rows(cell[g] + row, NULL, turned);
        for (ptrdiff_t g = plain; g < groups; g++)
            add_rows(cell[g] + row, at->rows.group[g].values + row, turned);
    }
}

/* table[major * stride + minor] += weight */
static void scatter(double *table, const uint32_t *major, uint32_t stride, const uint32_t *minor,
                    const double *weight, int rows)
{
    uintptr_t cell[BLOCK] ALIGNED;
    EACH(i, rows) cell[i] = (uintptr_t)table + (major[i] * stride + minor[i]) * sizeof(double);
    for (const uintptr_t *next = cell; next < cell + rows; next += STRIP, weight += STRIP)
        UNROLLED(i, STRIP) *(double *)next[i] += weight[i];
}

TW_INLINE void add_vectors(const uintptr_t *cell, const double *weight, ptrdiff_t step,
                           const double *values, ptrdiff_t pitch, int rows)
{
    for (int row = 0; row < rows; row += 4) {
        UNROLLED(k, 4) {
            double *sum = (double *)cell[row + k], size = weight ? weight[(row + k) * step] : 1;
            const double *own = values + (row + k) * pitch;
            ptrdiff_t j = 0;
            for (; LANES == 8 && j + 8 <= pitch; j += 8)
                AT(sum + j) += size * AT(own + j);
            for (; j < pitch; j += 4)
                FOUR(sum + j) += size * FOUR(own + j);
        }
    }
}

/* table[major * stride + minor * pitch ...] += a row of values, times any weight */
static void scatter_wide(double *table, const uint32_t *major, uint32_t stride, const uint32_t *minor,
                         const double *weight, ptrdiff_t step, const double *values, uint32_t pitch,
                         int rows)
{
    uintptr_t cell[BLOCK] ALIGNED;
    EACH(i, rows) cell[i] = (uintptr_t)table + (major[i] * stride + minor[i] * pitch) * sizeof(double);
    if (pitch == 4 && !weight)
        add_vectors(cell, NULL, 0, values, 4, rows);
    else if (pitch == 4)
        add_vectors(cell, weight, step, values, 4, rows);
    else if (pitch == 8 && !weight)
        add_vectors(cell, NULL, 0, values, 8, rows);
    else if (pitch == 16 && !weight)
        add_vectors(cell, NULL, 0, values, 16, rows);
    else if (pitch == 16)
        add_vectors(cell, weight, step, values, 16, rows);
    else
        add_vectors(cell, weight, step, values, pitch, rows);
}

/* The weights times a coded group's values, if it has any. */
static const double *times_values(const block *at, ptrdiff_t g, const double *weight,
                                  double *restrict buffer)
{
    const double *values = at->group[g].values;
    if (!values)
        return weight;
    EACH(i, at->padded) buffer[i] = weight[i] * values[i];
    return buffer;
}

/* Add the summands to the cells of each group, unless a cross table will give them. */
static void add_sums(pass *at)
{
    const block *rows = &at->rows;
    const tw_plan *plan = &rows->plan;
    for (ptrdiff_t panel = 0; plan->coded_groups && panel < plan->panels; panel++)
        add_panel(at, panel);
    for (ptrdiff_t g = plan->panels ? plan->coded_groups : 0; g < plan->groups; g++) {
        const tw_group *group = &plan->group[g];
        const uint32_t *code = rows->group[g].code;
        for (int row = g * STRIP; !plan->panels && row < BLOCK; row += plan->groups * STRIP)
            prefetch(at, row);
        for (ptrdiff_t s = 0; s < plan->sums; s++) {
            double *table = tw_sum(plan, group, s, 0);
            if (s == plan->vectors && group->margin >= 0)
                continue;
            if (group->pitch == 1)
                scatter(table, code, 0, code, times_values(rows, g, at->summand[s], at->buffer[0]),
                        rows->padded);
            else
                scatter_wide(table, code, 0, code, at->summand[s], 1, rows->group[g].values,
                             group->pitch, rows->padded);
        }
    }
}

/* A design with sparse columns has no terms, so they meet only each other and the numeric ones. */
static void add_sparse(pass *at)
{
    const tw_design *design = at->rows.design;
    const tw_sums *sums = at->sums;
    ptrdiff_t first = 1 + design->numerics, vectors = at->rows.plan.vectors;
    for (int i = 0; i < at->rows.rows; i++) {
        int64_t begin = design->sparse_starts[at->rows.start + i];
        for (int64_t k = begin; k < design->sparse_starts[at->rows.start + i + 1]; k++) {
            ptrdiff_t column = first + design->sparse_columns[k];
            double value = design->sparse_values[k];
            if (sums->gradient)
                sums->gradient[column] += value * at->summand[0][i];
            if (sums->tilt)
                sums->tilt[column] += value * at->tilt[i];
            if (!sums->matrix)
                continue;
            double *row = sums->matrix + column * design->dense;
            for (ptrdiff_t j = 0; j < first; j++)
                row[j] += value * at->summand[vectors + j][i];
            value *= at->summand[vectors][i];
            for (int64_t j = begin; j <= k; j++)
                row[first + design->sparse_columns[j]] += value * design->sparse_values[j];
        }
    }
}

#endif
