/* Add a block's weights to the cells of its factors, and to its sparse columns.
 *
 * These loops are bound by their count of instructions. So each row's address is worked out
 * first, by vector code, which leaves a load, an addition and a store per row and table.
 */
#ifndef TW_SCATTER_H
#define TW_SCATTER_H

#include "block.h"

#define PANEL_PARTS (TW_PANEL / LANES)

/* Ask for the next block's share of each array, so that memory works while we scatter. */
TW_INLINE void prefetch(const pass *at, int row)
{
    for (int s = 0; s < at->streams; s++)
        for (int i = 0; i < STRIP; i += 8)
            __builtin_prefetch(at->stream[s] + at->start + BLOCK + row + i, 0, 2);
}

TW_INLINE const double *group_values(const pass *at, ptrdiff_t g)
{
    return at->term_values[at->plan.group[g].member[0]];
}

TW_INLINE void add_rows(const uintptr_t *cell, const double *values, lanes (*turned)[LANES])
{
    UNROLLED(i, LANES) {
        double *sums = (double *)cell[i];
        UNROLLED(k, PANEL_PARTS) AT(sums + k * LANES) += (values ? values[i] : 1) * turned[k][i];
    }
}

/* Turn a few rows of eight summands on their side, and add each row to its cell in every group. */
static void add_panel(pass *at, ptrdiff_t panel)
{
    const double *const *summand = at->summand + panel * TW_PANEL;
    ptrdiff_t groups = at->plan.groups, plain = at->plan.plain_groups;
    uintptr_t(*cell)[BLOCK] = at->address;
    int rows = at->padded;
    for (ptrdiff_t g = 0; g < groups; g++) {
        const tw_group *group = &at->plan.group[g];
        const uint32_t *code = at->group_code[g];
        uintptr_t table = (uintptr_t)(group->panels + panel * group->cells * TW_PANEL);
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
            add_rows(cell[g] + row, group_values(at, g) + row, turned);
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

/* The weights times a group's values, if it has any. */
static const double *times_values(pass *at, ptrdiff_t g, const double *weight,
                                  double *restrict buffer)
{
    const double *values = group_values(at, g);
    if (!values)
        return weight;
    EACH(i, at->padded) buffer[i] = weight[i] * values[i];
    return buffer;
}

static void add_crosses(pass *at)
{
    const tw_design *design = at->design;
    const tw_plan *plan = &at->plan;
    for (ptrdiff_t g = 0, pair = 0; g < plan->groups; g++) {
        const tw_group *one = &plan->group[g];
        const double *half = times_values(at, g, at->summand[plan->vectors], at->buffer[0]);
        if (group_values(at, g))
            scatter(one->squares, at->group_code[g], 0, at->group_code[g],
                    times_values(at, g, half, at->buffer[1]), at->padded);
        for (ptrdiff_t h = 0; h < g; h++, pair++) {
            const tw_group *other = &plan->group[h];
            const double *weight = times_values(at, h, half, at->buffer[1]);
            if (plan->cross[pair]) {
                scatter(plan->cross[pair], at->group_code[g], other->cells, at->group_code[h],
                        weight, at->padded);
                continue;
            }
            for (int m = 0; m < one->members; m++) {
                for (int k = 0; k < other->members; k++) {
                    ptrdiff_t s = one->member[m], t = other->member[k];
                    ptrdiff_t late = s > t ? s : t, early = s > t ? t : s;
                    scatter(tw_entry(design, at->sums->matrix, design->term[late].first,
                                     design->term[early].first),
                            at->term_code[late], design->dense, at->term_code[early], weight,
                            at->padded);
                }
            }
        }
    }
}

/* A design with sparse columns has no terms, so they meet only each other and the numeric ones. */
static void add_sparse(pass *at)
{
    const tw_design *design = at->design;
    const tw_sums *sums = at->sums;
    ptrdiff_t first = 1 + design->numerics, vectors = at->plan.vectors;
    for (int i = 0; i < at->rows; i++) {
        int64_t begin = design->sparse_starts[at->start + i];
        for (int64_t k = begin; k < design->sparse_starts[at->start + i + 1]; k++) {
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
